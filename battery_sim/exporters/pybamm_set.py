"""A circuit as a Python file that PyBaMM's Thevenin model runs.

That model takes R and C as functions of temperature, current and SOC, which covers the tables, the
Butler-Volmer terms and other resistances on charge. It has no surface lag and no hysteresis, and
its OCV is of SOC alone. The file holds a plain set without these, and a model that has them.
"""

import math
import re
import textwrap
from dataclasses import replace
from pathlib import Path
from pprint import pformat
from string import Template
from typing import Any

import numpy as np

from battery_sim import __version__
from battery_sim.core.errors import warn
from battery_sim.core.files import PathLike, write_text
from battery_sim.core.jobs import Job, Mode, Step
from battery_sim.core.metrics import summarise
from battery_sim.core.units import KELVIN
from battery_sim.loads.resolve import resolve_load
from battery_sim.models.ecm.cell import DEFAULTS, Circuit, used_states
from battery_sim.models.ecm.formulas import spelt_out, weighted
from battery_sim.models.ecm.states import STATES, TERMS

TEMPLATE = Path(__file__).parent / "templates" / "pybamm_set.py.txt"
FURTHER = {name: lag for name, lag in STATES.items() if name not in ("v1", "v2", "v3")}
"""The states that PyBaMM's Thevenin model does not have."""
LABELS = {"lag": "Surface SoC lag", "hysteresis": "Hysteresis state"}
"""Their names among PyBaMM's variables, where these are not our own."""
PLAIN_TABLE = re.compile(r"(r|a|tau)\d|current_scale")
HORIZON = np.linspace(0, 3600, 61)
"""The times into a load, in s, over which an RC pair stands in for the surface lag."""
USUAL_C_RATE = 0.7
"""The load at which it does, since the lag saturates and a pair does not."""
SLOPE_SPAN = 0.05
"""The OCV's slope is taken over this much SOC on either side."""


def write_pybamm(cell: Circuit, path: PathLike) -> None:
    """Write the file. If the plain set falls short of the circuit, warn, and say by how much."""
    plain, loss = plain_circuit(cell), describe_loss(cell)
    pairs = [int(pair) for pair in "123" if f"tau{pair}" in plain.tables]
    # PyBaMM interpolates only between two or more temperatures.
    columns = 2 if cell.temperatures.size == 1 else 1
    fields = {
        "elements": len(pairs),
        "pairs": pairs,
        "constants": _constants(cell),
        "hysteresis_rate": cell.hysteresis_rate,
        "states": {name: LABELS.get(name, name) for name in FURTHER},
        "soc": cell.soc.tolist(),
        "celsius": np.add.outer(cell.temperatures, np.arange(columns)).ravel().tolist(),
        "ocv_soc": cell.ocv_soc.tolist(),
        "ocv": cell.ocv.repeat(columns, 1).tolist(),
        "plain_celsius": _room(cell),
        "plain_tables": _tables(plain, columns),
        "exact_tables": _tables(cell, columns),
    }
    text = Template(TEMPLATE.read_text(encoding="utf-8")).substitute(
        {name: pformat(value, width=96, compact=True) for name, value in fields.items()},
        **_further_equations(),
        version=__version__,
        name=ascii(str(cell.name)),
        loss=textwrap.fill(loss or "This is the whole circuit: nothing is left out.", 100),
    )
    write_text(path, text)
    if loss:
        warn(f"{loss} The file's exact_model() leaves nothing out.")


def _further_equations() -> dict[str, str]:
    names = 'x["{}"]', 'table("{}")'
    lines = [f"{name} = {spelt_out(formula, *names)}" for name, formula in TERMS.items()]
    for name, lag in FURTHER.items():
        own = names[0].format(name)
        target, rate = (spelt_out(formula, *names, own) for formula in (lag.target, lag.elapsed))
        lines.append(f"model.rhs[{own}] = ({rate}) * ({target} - {own})")
    sums = {"surface": "surface", "warming": "warming", "added": "voltage"}
    return {"equations": textwrap.indent("\n".join(lines), "    ")} | {
        key: weighted("0", weight, *names, FURTHER) for key, weight in sums.items()
    }


def plain_circuit(cell: Circuit) -> Circuit:
    """The nearest circuit that PyBaMM's Thevenin model can express.

    The surface lag, made linear in the OCV's slope, joins the resistance of the slowest RC pair.
    """
    tables, charge_tables = (
        {name: table for name, table in side.items() if PLAIN_TABLE.fullmatch(name)}
        for side in (cell.tables, cell.charge_tables)
    )
    ocv = cell.ocv_at(_room(cell))
    if "lag_gain" in cell.tables:
        haste = 1 + cell.tables.get("lag_saturation", 0.0) * USUAL_C_RATE * cell.capacity_ah
        gain = cell.tables["lag_gain"] / haste
        lag_tau = cell.tables.get("lag_tau", np.full_like(gain, DEFAULTS["lag_tau"])) / haste
        pairs = [pair for pair in "123" if f"tau{pair}" in tables] or ["1"]
        slowest = max(pairs, key=lambda pair: tables.setdefault(f"tau{pair}", lag_tau).mean())
        lag, pair = (
            1 - np.exp(-HORIZON / np.maximum(tau, 1e-9)[..., None])
            for tau in (lag_tau, tables[f"tau{slowest}"])
        )
        share = (lag * pair).sum(-1) / (pair**2).sum(-1)
        ends = np.clip(cell.soc[:, None] + [-SLOPE_SPAN, SLOPE_SPAN], *cell.ocv_soc[[0, -1]])
        slope = np.diff(np.interp(ends, cell.ocv_soc, ocv)) / np.maximum(np.diff(ends), 1e-9)
        extra, name = share * slope * gain, f"r{slowest}"
        tables[name] = tables.get(name, 0.0) + extra
        if name in charge_tables:
            charge_tables[name] = charge_tables[name] + extra
    return replace(cell, ocv=ocv, tables=tables, charge_tables=charge_tables)


def further_parts(cell: Circuit) -> list[str]:
    """What the cell has beyond its RC pairs."""
    return [FURTHER[name].meaning for name in used_states(cell) if name in FURTHER]


def describe_loss(cell: Circuit) -> str:
    """What the plain set leaves out and what that costs; empty if it is the whole circuit."""
    parts = further_parts(cell)
    parts += ["an OCV that depends on temperature"] * bool(np.ptp(cell.ocv, axis=1).any())
    tool, form = "PyBaMM's Thevenin model", "the plain parameter set"
    return describe_errors(tool, parts, form, cell, plain_circuit(cell))


def describe_errors(tool: str, parts: list[str], form: str, cell: Circuit, plain: Circuit) -> str:
    if not parts:
        return ""
    *others, last = parts
    missing = f"{', '.join(others)} or {last}" if others else last
    errors = ", ".join(
        f"{rmse:.1f} mV at {celsius:.0f} °C" for celsius, rmse in plain_errors(cell, plain).items()
    )
    return (
        f"{tool} cannot express {missing}. On US06 from full to empty, {form} differs from the "
        f"circuit by an RMSE of {errors}."
    )


def plain_errors(cell: Circuit, plain: Circuit | None = None) -> dict[float, float]:
    """A plainer circuit's RMSE in mV under this one's US06 current, by ambient temperature."""
    plain, steps, errors = plain or plain_circuit(cell), resolve_load("us06", cell), {}
    for celsius in sorted({_room(cell), float(round(cell.temperature_range[0]))}, reverse=True):
        (run,) = cell.run([Job(steps, ambient=celsius)])
        same = Step(Mode.CURRENT, run.current, np.diff(run.time, prepend=0.0), run.time.size)
        (other,) = plain.run([Job((same,), ambient=celsius, voltage_limits=(-math.inf, math.inf))])
        errors[celsius] = 1000 * summarise(other.voltage - run.voltage).rmse
    return errors


def _room(cell: Circuit) -> float:
    return float(np.clip(25.0, *cell.temperature_range).round())


def _tables(cell: Circuit, columns: int) -> dict[str, Any]:
    named = {**cell.tables, **{f"charge_{name}": t for name, t in cell.charge_tables.items()}}
    return DEFAULTS | {
        name: table.repeat(columns, 1).tolist() if np.ptp(table) else float(table[0, 0])
        for name, table in named.items()
    }


def _constants(cell: Circuit) -> dict[str, Any]:
    # With no thermal constants, the cell is tied to the ambient. The jig always is.
    conductance = 1 / cell.thermal_resistance if cell.thermal_resistance else 1e3 * cell.capacity_ah
    heat_capacity, kelvin = cell.heat_capacity or conductance, _room(cell) + KELVIN
    return {
        "chemistry": "ecm",
        "Initial SoC": 0.99,
        "Initial temperature [K]": kelvin,
        "Ambient temperature [K]": kelvin,
        "Cell capacity [A.h]": cell.capacity_ah,
        "Nominal cell capacity [A.h]": cell.capacity_ah,
        "Current function [A]": cell.capacity_ah,
        "Lower voltage cut-off [V]": cell.voltage_limits[0],
        "Upper voltage cut-off [V]": cell.voltage_limits[1],
        "Cell thermal mass [J/K]": heat_capacity,
        "Cell-jig heat transfer coefficient [W/K]": conductance,
        "Jig thermal mass [J/K]": heat_capacity,
        "Jig-air heat transfer coefficient [W/K]": 1e4 * conductance,
        "Entropic change [V/K]": cell.entropic_coefficient,
    }
