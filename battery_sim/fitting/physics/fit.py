"""The physics fit. A circuit is fitted first: it places the tests, and gives the OCV and limits."""

import json
import math
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from battery_sim.core.errors import InputError, warn
from battery_sim.fitting.diagnostics import Diagnostics
from battery_sim.fitting.physics.electrodes import first_cell
from battery_sim.fitting.physics.readings import of_long_loads, of_tests
from battery_sim.fitting.physics.search import Found, Search
from battery_sim.fitting.physics.unknowns import WINDOW, WINDOW_DOUBTS, PhysicsUnknowns, groups_of
from battery_sim.fitting.solver_rows import LONGEST_ROW_S
from battery_sim.models.cells import CellLike, load_cell
from battery_sim.models.ecm.cell import Circuit
from battery_sim.models.physics.cell import PhysicsCell
from battery_sim.models.physics.opening import cell_of_bpx
from battery_sim.models.physics.to_bpx import (
    FULL_VOLTAGE,
    STOICHIOMETRY,
    Bpx,
    as_bpx,
    header_model,
    set_thermal,
)

WELL_KNOWN, LEARNT = 0.25, 0.7
"""The share of its doubt that is left of a parameter that the tests fix, and of one they bound."""
CLOSE = 0.1
"""A parameter that the tests fix is also known to this share of its value."""
POOR_FIT, NOTABLE_GAP = 0.05, 0.005
"""In V."""


def starting_cell(start: CellLike | None) -> Bpx | None:
    if start is None:
        return None
    if not isinstance(cell := load_cell(start), PhysicsCell):
        raise InputError(f"{cell.name} is no physics cell. Start from a PyBaMM set or a BPX file.")
    return as_bpx(cell.with_model("spm"), as_tables=True)


def fit_physics(
    circuit: Circuit, diagnostics: Diagnostics, model: str, start: Bpx | None
) -> tuple[PhysicsCell, Diagnostics]:
    """The cell, and the circuit's diagnostics with this cell's voltages and remarks."""
    search, electrodes = prepare(circuit, diagnostics.runs, model, start)
    try:
        found, unknowns = search.run(), search.unknowns
    except InputError as error:
        raise InputError(
            f"The tests lead to a {model.upper()} that cannot be run, with the electrodes "
            f"{electrodes}. Start from a set of this chemistry, or use the circuit. ({error})"
        ) from None
    parameters = _parameters(unknowns, found)
    runs = _refitted(diagnostics.runs, found.voltage)
    remarks = _remarks(found, unknowns, runs, electrodes, parameters)
    notes = {"remarks": remarks, "parameters": parameters.to_dict("records")}
    kept = [remark for remark in diagnostics.remarks if "circuit" not in remark]
    return replace(found.cell, notes=notes), replace(diagnostics, runs=runs, remarks=kept + remarks)


def prepare(
    circuit: Circuit, runs: list[xr.Dataset], model: str, start: Bpx | None
) -> tuple[Search, str]:
    """The search over the runs that the circuit was fitted to, and what its electrodes are."""
    tests = of_tests(runs, circuit)
    soc = np.linspace(max(tests.rows.soc.min(), 0.0), min(tests.rows.soc.max(), 1.0), 100)
    ocv = np.interp(soc, circuit.ocv_soc, circuit.ocv_at(np.clip(25, *circuit.temperature_range)))
    electrodes = "of the starting cell"
    if start is None:
        start, electrodes = first_cell(soc, ocv, circuit.capacity_ah)
    unknowns = PhysicsUnknowns.of(start, model, soc, ocv, circuit.capacity_ah)
    finish = partial(_cell, circuit=circuit, model=model)
    return Search(unknowns, model, tests, of_long_loads(circuit, tests.rows), finish), electrodes


def _cell(content: Bpx, circuit: Circuit, model: str) -> PhysicsCell:
    """With the circuit's limits and thermal constants, and full where its window ends."""
    content = json.loads(json.dumps(content, default=np.ndarray.tolist))
    groups, (low, high) = groups_of(content, model), circuit.voltage_limits
    below = np.linspace(-0.1, 0, 201)
    x, y = (e.full + e.per_soc * below for e in (groups.negative, groups.positive))
    ocv = np.interp(y, STOICHIOMETRY, groups.positive.potential)
    ocv -= np.interp(x, STOICHIOMETRY, groups.negative.potential)
    full = min(float(ocv[-1]), high)
    content["Header"] |= {"Title": circuit.name, "Model": header_model(model)}
    parts = content["Parameterisation"]
    parts["User-defined"][FULL_VOLTAGE] = full
    # Other programs start from the window's end, so it may not lie above the upper limit.
    parts["Negative electrode"]["Maximum stoichiometry"] = float(np.interp(full, ocv, x))
    parts["Positive electrode"]["Minimum stoichiometry"] = float(np.interp(full, ocv, y))
    parts["Cell"] |= {
        "Lower voltage cut-off [V]": low,
        "Upper voltage cut-off [V]": high,
        "Nominal cell capacity [A.h]": circuit.capacity_ah,
    }
    cooling = 1 / circuit.thermal_resistance if circuit.thermal_resistance else None
    cell = cell_of_bpx(set_thermal(content, circuit.heat_capacity, cooling), circuit.name, model)
    return replace(cell, trusted_range=circuit.temperature_range)


def _parameters(unknowns: PhysicsUnknowns, found: Found) -> pd.DataFrame:
    """`doubt` is one standard deviation: as a share of the value, or else in its unit."""
    fitted = unknowns.cell(found.x)
    rows: list[tuple[object, ...]] = [
        (
            name,
            u.key.partition("[")[2][:-1],
            unknowns.typical(unknowns.start, u),
            unknowns.typical(fitted, u),
            u.doubt,
            not u.is_energy,
        )
        for name, u in unknowns.rates.items()
    ]
    window = zip(WINDOW, unknowns.window, unknowns.window_of(found.x), WINDOW_DOUBTS, strict=True)
    rows += [(name, "", *map(float, numbers), False) for name, *numbers in window]
    table = pd.DataFrame(rows, columns=["name", "unit", "start", "value", "doubt", "relative"])
    left = found.left[: len(table)]
    doubt = table["doubt"] * left
    # A stoichiometry's doubt is already a share, of the electrode's capacity.
    close = doubt < CLOSE * table["value"].where(table["unit"] == "J.mol-1", 1)
    sources = np.select(
        [close & (left < WELL_KNOWN), left < LEARNT], ["the tests", "partly the tests"], "the start"
    )
    return table.assign(doubt=doubt, source=sources)


def _refitted(runs: list[xr.Dataset], voltage: np.ndarray) -> list[xr.Dataset]:
    refitted = []
    for run, fitted in zip(
        runs, np.split(voltage, np.cumsum([r.time.size for r in runs])[:-1]), strict=True
    ):
        error, dt = (
            fitted - run["voltage"].values,
            np.diff(run["time"], prepend=run["time"][0]).clip(max=LONGEST_ROW_S),
        )
        rmse = math.sqrt(np.nansum(dt * error**2) / max(dt @ np.isfinite(error), 1e-9))
        refitted.append(
            run.assign(voltage_fitted=("time", fitted)).assign_attrs(rmse_mv=round(1000 * rmse, 2))
        )
    return refitted


def _remarks(
    found: Found,
    unknowns: PhysicsUnknowns,
    runs: list[xr.Dataset],
    electrodes: str,
    parameters: pd.DataFrame,
) -> list[str]:
    cell, correction = found.cell, unknowns.correction(found.x)
    guessed = "; ".join(parameters.loc[parameters["source"] == "the start", "name"].str.lower())
    remarks = [
        f"Electrodes: {electrodes}, corrected by {1000 * np.median(np.abs(correction)):.0f} mV at "
        "the median. They fit the OCV, which does not prove what the cell is made of.",
        f"The {cell.model.upper()}'s SOC refers to its C/20 capacity, "
        f"{cell.soc_reference_ah:.4g} Ah.",
        f"The tests do not fix these, so they are near the start's: {guessed or 'none'}.",
    ]
    if (gap := np.median(unknowns.branch_gap(found.x))) > NOTABLE_GAP:
        remarks.append(
            f"The {cell.model.upper()} has no hysteresis, and follows the OCV after a discharge. "
            f"After a long charge the tests lie about {1000 * gap:.0f} mV above it."
        )
    doubts = [
        f"The {cell.model.upper()} runs out of lithium or salt in {run.attrs['name']}, and is "
        "scored only up to there."
        for run in runs
        if np.isnan(run["voltage_fitted"].values[-1])
    ]
    if (typical_mv := np.median([run.attrs["rmse_mv"] for run in runs])) > 1000 * POOR_FIT:
        doubts.append(
            f"The {cell.model.upper()} misses the tests by {typical_mv:.0f} mV at the median. "
            "Start from a set of this chemistry, or use the circuit."
        )
    for doubt in doubts:
        warn(doubt)
    return remarks + doubts
