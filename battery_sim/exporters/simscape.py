"""A circuit for Simscape's Battery (Table-Based) block: its tables, and a script that loads them.

The block has an OCV, a series resistance and RC pairs, each over SOC from 0 to 1 and temperature in
kelvin. Its resistances and time constants are positive, and none depends on the current's size.
"""

import re
import textwrap
from dataclasses import replace
from pathlib import Path
from string import Template

import numpy as np

from battery_sim import __version__
from battery_sim.core.errors import HOTTEST, InputError, warn
from battery_sim.core.files import write_text
from battery_sim.core.units import KELVIN
from battery_sim.exporters.pybamm_set import describe_errors, further_parts, plain_circuit
from battery_sim.exporters.tables import lookup_tables, save_mat
from battery_sim.models.ecm.cell import DEFAULTS, Circuit

TEMPLATE = Path(__file__).parent / "templates" / "simscape.m"
SELF_HEATING_K = 15.0
"""The block holds its tables beyond their ends, so they go this far past the warmest test."""
LEAST_OHMS, LEAST_SECONDS = 1e-9, 1e-3
_UNITS = {"S": "1", "T": "K", "V": "V", "R": "Ohm", "A": "A*hr", "tau": "s", "thermal": "J/K"}
"""Of the block's parameters, by how their names begin."""


def write_simscape(cell: Circuit, path: Path) -> list[Path]:
    """`path` names the tables, NAME.mat, beside which goes load_NAME.m; or else that script."""
    named_script = path.suffix.lower() == ".m"
    function = path.stem if named_script else "load_" + re.sub(r"[^A-Za-z0-9]", "_", path.stem)
    if not re.fullmatch(r"[A-Za-z]\w{0,62}", function, re.ASCII) or not path.name.isprintable():
        raise InputError(f"{path.name} cannot name a MATLAB function. Use letters, digits and _.")
    script = path if named_script else path.with_name(f"{function}.m")
    tables = path.with_suffix(".mat") if named_script else path
    parameters, loss = block_parameters(cell), _describe_loss(cell)
    pairs = sum(name.startswith("tau") for name in parameters)
    settings = [
        f"    '{name}', mat2str(tables.{name}), '{name}_unit', '{_unit(name)}'"
        for name in parameters
    ]
    text = Template(TEMPLATE.read_text(encoding="utf-8")).substitute(
        function=function,
        FUNCTION=function.upper(),
        version=__version__,
        tables=tables.name.replace("'", "''"),
        loss=textwrap.indent(textwrap.fill(loss or "Nothing is left out.", 96), "%   "),
        dynamics=f"rc{pairs}" if pairs else "off",
        settings=", ...\n".join(settings),
    )
    save_mat(parameters, tables)
    write_text(script, text.replace("°C", "degC"))
    if loss:
        warn(f"{loss} `--to fmu` leaves nothing out.")
    return [tables, script]


def linear_circuit(cell: Circuit) -> Circuit:
    """The nearest that the block can express. A Butler-Volmer term becomes its resistance at 1C."""
    plain, one_c = plain_circuit(cell), cell.capacity_ah
    scale = plain.tables.get("current_scale", DEFAULTS["current_scale"])
    per_volt = np.arcsinh(one_c / scale) / one_c
    tables = {
        f"r{k}": plain.tables.get(f"r{k}", 0.0) + plain.tables.get(f"a{k}", 0.0) * per_volt
        for k in "0123"
        if {f"r{k}", f"a{k}"} & plain.tables.keys()
    }
    tables |= {f"tau{k}": plain.tables[f"tau{k}"] for k in "123" if f"r{k}" in tables}
    return replace(plain, ocv=cell.ocv, tables=tables, charge_tables={})


def block_parameters(cell: Circuit) -> dict[str, np.ndarray | float]:
    """Under the block's own names. RC pairs are numbered without gaps."""
    knots = np.union1d(cell.soc, cell.ocv_soc).clip(0, 1)
    warmest = min(cell.temperatures[-1] + SELF_HEATING_K, HOTTEST + 1)
    tables = lookup_tables(
        linear_circuit(cell), np.append(knots, [0, 1]), np.append(cell.temperatures, warmest)
    )
    parameters: dict[str, np.ndarray | float] = {
        "SOC_vec": tables["soc"],
        "T_vec": tables["temperature"] + KELVIN,
        "V0_mat": tables["ocv"].clip(min=0),
        "R0_mat": tables.get("r0", 0 * tables["ocv"]).clip(min=LEAST_OHMS),
        "AH": cell.capacity_ah,
    }
    for number, pair in enumerate((k for k in "123" if f"r{k}" in tables), 1):
        parameters[f"R{number}_mat"] = tables[f"r{pair}"].clip(min=LEAST_OHMS)
        parameters[f"tau{number}_mat"] = tables[f"tau{pair}"].clip(min=LEAST_SECONDS)
    return parameters | ({"thermal_mass": cell.heat_capacity} if cell.heat_capacity else {})


def _unit(name: str) -> str:
    return next(unit for start, unit in _UNITS.items() if name.startswith(start))


def _describe_loss(cell: Circuit) -> str:
    parts = further_parts(cell)
    parts += ["Butler-Volmer terms"] * any(f"a{k}" in cell.tables for k in "0123")
    parts += ["other tables on charge"] * bool(cell.charge_tables)
    return describe_errors("Simscape's block", parts, "its cell", cell, linear_circuit(cell))
