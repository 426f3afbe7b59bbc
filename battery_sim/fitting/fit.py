"""`fit`: lab tests in, one cell out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from battery_sim.core.errors import InputError, check_choice, check_positive
from battery_sim.core.interfaces import Cell
from battery_sim.core.units import KELVIN
from battery_sim.cyclers.collecting import Sources, collect, warn_skipped
from battery_sim.fitting import grids
from battery_sim.fitting.ageing import AT_ROOM, campaign, check_age
from battery_sim.fitting.alignment import PLATEAU, Alignment, align
from battery_sim.fitting.diagnostics import Diagnostics
from battery_sim.fitting.evidence import with_doubt
from battery_sim.fitting.fitted_cell import describe_fit
from battery_sim.fitting.inputs import LabTest, select_tests
from battery_sim.fitting.limits import check_limits
from battery_sim.fitting.parameters import EXPECTED, ROOM, Form, Unknowns
from battery_sim.fitting.pulses import DRIVE_CYCLE, PULSES, SLOW
from battery_sim.fitting.regressors import Rows
from battery_sim.fitting.solver import Solution, solve
from battery_sim.fitting.solver_rows import LONGEST_ROW_S, noise_level
from battery_sim.models.cells import MODELS, CellLike
from battery_sim.models.ecm.cell import Circuit

if TYPE_CHECKING:
    from battery_sim.models.physics.cell import PhysicsCell
else:
    PhysicsCell = Cell  # So that annotations resolve without the slow import.

FULL_LOAD_C = 0.3
REST_S = 5.0
WEIGHTS = {SLOW: 0.15, DRIVE_CYCLE: 4.0}
"""Of a second of each kind of test, beside a pulse test's."""
POOLED, POOLED_WITH_CYCLES = 0.6, 1.5
"""See `solve`. Drive cycles differ more in how hard they are than in how good."""
END_SOC, END_SHARE = 0.05, 0.5
"""Beyond the tests, the OCV keeps this share of the slope over the last of their SOC range."""
MOST_ROWS = 8000
"""Of one test, that the fit compares with."""


def fit(
    sources: Sources,
    *,
    capacity: float | None = None,
    temperature: float | None = None,
    soc: float | None = None,
    pairs: int = 3,
    nonlinear: bool | None = None,
    diffusion: bool | None = None,
    hysteresis: bool | None = None,
    asymmetric: bool | None = None,
    soc_breakpoints: int | Sequence[float] | None = None,
    voltage_limits: tuple[float, float] | None = None,
    age: str = "tested",
    name: str = "fitted",
    model: str = "ecm",
    start: CellLike | None = None,
    **reading: Any,
) -> "Circuit | PhysicsCell":
    """Fit one circuit, or a physics cell, to a cell's tests: files, folders, manifests or runs.

    At least one must have pulses or a drive cycle; slow OCV tests and constant-current discharges
    may join them. Everything else comes from the data unless given, and `cell.notes` says how.

    - `model`: "spm", "spme" or "dfn" for a physics cell. `start` is then a PyBaMM set, a BPX file
      or a cell to begin from, in place of the library of electrodes.
    - `capacity`: the Ah that SOC refers to. `soc`: where each test starts.
    - `temperature`: in °C, for files that have none.
    - `pairs`: 1 to 3 RC pairs.
    - `nonlinear` (Butler-Volmer resistance), `diffusion` (a lag of the surface SOC), `hysteresis`,
      `asymmetric` (other resistances on charge): each is used where the tests can show it, unless
      set to True or False.
    - `soc_breakpoints`: a count, or the breakpoints of the tables.
    - `voltage_limits`: the lower and the upper, in V.
    - `age`: of a cell that aged over its tests. "tested" gives each temperature the age at which
      it was tested; "new" and "latest" give all of them that of the first or the last test.

    Further keywords are those of `read`.
    """
    cell, diagnostics = fit_model(
        sources,
        model,
        start,
        capacity=capacity,
        temperature=temperature,
        soc=soc,
        pairs=pairs,
        nonlinear=nonlinear,
        diffusion=diffusion,
        hysteresis=hysteresis,
        asymmetric=asymmetric,
        soc_breakpoints=soc_breakpoints,
        voltage_limits=voltage_limits,
        age=age,
        name=name,
        **reading,
    )
    warn_skipped(diagnostics.skipped)
    return cell


def fit_model(
    sources: Sources, model: str, start: CellLike | None, *, age: str = "tested", **options: Any
) -> "tuple[Circuit | PhysicsCell, Diagnostics]":
    """A physics cell is fitted after the circuit. It has one age for all temperatures."""
    if (model := check_choice(str(model).lower(), "model", MODELS)) == "ecm":
        if start is not None:
            raise InputError("A circuit needs no start. Leave it out, or choose a physics model.")
        return fit_with_diagnostics(sources, age=age, **options)
    from battery_sim.fitting.physics.fit import fit_physics, starting_cell

    first = starting_cell(start)
    circuit = fit_with_diagnostics(sources, age=AT_ROOM if age == "tested" else age, **options)
    return fit_physics(*circuit, model, first)


def fit_with_diagnostics(
    sources: Sources,
    *,
    capacity: float | None = None,
    pairs: int = 3,
    nonlinear: bool | None = None,
    diffusion: bool | None = None,
    hysteresis: bool | None = None,
    asymmetric: bool | None = None,
    soc_breakpoints: int | Sequence[float] | None = None,
    voltage_limits: tuple[float, float] | None = None,
    age: str = "tested",
    name: str = "fitted",
    held_out: Sequence[xr.Dataset] = (),
    **reading: Any,
) -> tuple[Circuit, Diagnostics]:
    """As `fit`, with what the report shows. `held_out` runs are left out, if among the sources."""
    check_pairs(pairs)
    check_age(age)
    capacity = None if capacity is None else check_positive(capacity, "capacity", "Ah")
    breakpoints, limits = grids.check_breakpoints(soc_breakpoints), check_limits(voltage_limits)
    runs, skipped = collect(sources, **reading)
    tests = select_tests(runs, skipped, held_out)
    del runs
    alignment = align([test.record for test in tests], [test.kind for test in tests], capacity)
    asked = {
        "nonlinear": nonlinear,
        "diffusion": diffusion,
        "hysteresis": hysteresis,
        "asymmetric": asymmetric,
    }
    chosen = {part: bool(wish) for part, wish in asked.items() if wish is not None}
    form = replace(_visible_form(int(pairs), tests, alignment), **chosen)
    if asymmetric is False:
        form = replace(form, knee_on_discharge_only=False)
    rows = [_rows(test, alignment.capacity_ah) for test in tests]
    # Without a pulse test's rests, slow tests are all that tells the OCV from the slow losses.
    weights = WEIGHTS if any(test.kind == PULSES for test in tests) else WEIGHTS | {SLOW: 4.0}
    seconds = [weights.get(t.kind, 1.0) * _seconds(t, alignment.capacity_ah) for t in tests]
    pooled = POOLED_WITH_CYCLES if any(t.kind == DRIVE_CYCLE for t in tests) else POOLED
    solution = solve(_layout(form, tests, alignment, breakpoints), rows, seconds, pooled)
    if _only_noise_is_left(solution, rows):
        linear = (Form(int(pairs), False, False, h, False) for h in (False, form.hysteresis))
        for plain in dict.fromkeys(replace(each, **chosen) for each in linear):
            if plain == form:
                break
            simpler = solve(_layout(plain, tests, alignment, breakpoints), rows, seconds, pooled)
            if simpler.misfit < 1.03 * solution.misfit + 2e-5:
                solution = simpler
                break
    cell, diagnostics = describe_fit(solution, tests, alignment, skipped, limits, str(name), age)
    return with_doubt(cell, diagnostics.runs), diagnostics


def check_pairs(pairs: int) -> None:
    if pairs not in (1, 2, 3):
        raise InputError(f"pairs is {pairs}. Give 1, 2 or 3 RC pairs.")


def _visible_form(pairs: int, tests: list[LabTest], alignment: Alignment) -> Form:
    """The parts of the circuit that these tests can show."""
    capacity, longest_charge, brisk_charge = alignment.capacity_ah, 0.0, False
    for test in tests:
        charge = test.record.charge
        longest_charge = max(longest_charge, (np.maximum.accumulate(charge) - charge).max())
        brisk_charge |= test.kind != SLOW and test.record.current.min() < -0.1 * capacity
    low, high = np.interp([0.3, 0.8], alignment.ocv_soc, alignment.ocv)
    # One slow charge cannot tell hysteresis from a drifting counter, but on a plateau it need not.
    hysteresis = longest_charge > 0.3 * capacity and (brisk_charge or high < PLATEAU * low)
    return Form(
        pairs,
        nonlinear=True,
        diffusion=True,
        hysteresis=bool(hysteresis),
        asymmetric=bool(brisk_charge),
        varying_time_constants=any(test.kind == DRIVE_CYCLE for test in tests),
        knee_on_discharge_only=not brisk_charge,
    )


def _only_noise_is_left(solution: Solution, rows: list[Rows]) -> bool:
    """Then a plainer circuit may do as well, and its tables are better determined."""
    errors = (p[0] - r.voltage for p, r in zip(solution.predictions, rows, strict=True))
    return solution.misfit < 1.5 * float(np.median([noise_level(e) for e in errors])) + 5e-4


def _rows(test: LabTest, capacity: float) -> Rows:
    record = test.record
    hours_loaded = np.cumsum(record.dt * record.loaded) / 3600
    signals = record.current, record.voltage, record.temperature
    return Rows(record.dt, *signals, (record.charge - record.charge.min()) / capacity, hours_loaded)


def _seconds(test: LabTest, capacity: float) -> np.ndarray:
    """The time that each row stands for in the fit.

    Cells are used under load, so loads count in full, and rests by the logarithm of their length.
    """
    record = test.record
    firm = min(
        FULL_LOAD_C * capacity, np.inf if test.kind == SLOW else np.abs(record.current).max()
    )
    share = np.maximum(1 / (1 + record.age / REST_S), (record.current / firm).clip(-1, 1) ** 2)
    seconds = record.dt.clip(max=LONGEST_ROW_S) * share * record.measured
    seconds[0] = record.measured[0] * REST_S * (not record.loaded[0])
    rejected = test.pulses[~test.pulses["used"]]
    for first, last in zip(rejected["first"], rejected["last"], strict=True):
        seconds[first : last + 1] = 0
    # A drive cycle repeats itself, so a sample of its rows is as good as all of them.
    if seconds.size < MOST_ROWS:
        return seconds
    chance = (MOST_ROWS * seconds / seconds.sum()).clip(max=1)
    drawn = np.diff(np.floor(np.cumsum(chance) + 1e-9), prepend=0) > 0
    return np.divide(seconds, chance, np.zeros(seconds.size), where=drawn & (chance > 0))


def _first_ocv(grid: np.ndarray, alignment: Alignment) -> tuple[np.ndarray, np.ndarray]:
    """An OCV to start from, and the least that it must rise over each interval of the grid.

    Beyond the tests it has to keep a slope. Were it flat there, a slow discharge or a hold would
    never reach the voltage limit.
    """
    soc, ocv = alignment.ocv_soc, alignment.ocv
    end = min(END_SOC, np.ptp(soc))
    below, above = np.interp([soc[0] + end, soc[-1] - end], soc, ocv)
    mean = np.clip(np.ptp(ocv) / np.ptp(soc), 1e-3, 0.6 * ocv.max())
    slopes = END_SHARE * np.maximum(np.array([below - ocv[0], ocv[-1] - above]) / end, mean)
    beyond = slopes[0] * (grid - soc[0]).clip(max=0) + slopes[1] * (grid - soc[-1]).clip(min=0)
    deepest = 0.2 * max(ocv[0], 1e-3)
    beyond = np.where(beyond < 0, beyond * deepest / max(-beyond[0], deepest), beyond)
    return np.interp(grid, soc, ocv) + beyond, np.diff(beyond)


def _layout(
    form: Form, tests: list[LabTest], alignment: Alignment, breakpoints: np.ndarray | None
) -> Unknowns:
    records = [test.record for test in tests]
    ocv_soc = grids.ocv_grid(alignment.ocv_soc, alignment.ocv)
    first_ocv, least_rise = _first_ocv(ocv_soc, alignment)
    at_room = [
        r.resistance * np.exp(EXPECTED["r0"].activation * (1 / ROOM - 1 / (r.ambient + KELVIN)))
        for r in records
        if r.resistance > 0 and r.steps >= min(max(r.steps for r in records), 5)
    ]
    fullest = alignment.start_soc - [r.charge.min() / alignment.capacity_ah for r in records]
    temperatures = grids.temperature_grid(tests)
    nearest = np.abs(temperatures[:, None] - [r.ambient for r in records]).argmin(axis=0)
    return Unknowns(
        form,
        grids.soc_grid(alignment.ocv_soc[0]) if breakpoints is None else breakpoints,
        temperatures,
        np.isin(np.arange(temperatures.size), nearest),
        ocv_soc,
        first_ocv,
        least_rise,
        alignment.capacity_ah,
        float(np.median(at_room or [max(np.nan_to_num(r.resistance) for r in records)])),
        campaign(tests, fullest, alignment.start_doubts),
    )
