"""`build`: lab tests in; a fitted cell, a trained estimator, C code and a report out."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from battery_sim.core.datasets import run_indices, stack
from battery_sim.core.errors import BatteryWarning, InputError, check_choice, check_whole, warn
from battery_sim.core.files import PathLike, check_folder
from battery_sim.core.runs import fingerprint, label
from battery_sim.cyclers.collecting import Sources, collect, warn_skipped
from battery_sim.cyclers.labelling import add_soc
from battery_sim.estimation.base import StepEstimator
from battery_sim.estimation.gauge.days import DAY_PERIOD, DUTIES, hours_of
from battery_sim.estimation.gauge.state import trained_range
from battery_sim.estimation.opening import load_estimator
from battery_sim.estimation.simulated_runs import DRIVING, MARGIN_K, MIX, lookalikes, simulated
from battery_sim.estimation.training import train
from battery_sim.fitting.diagnostics import Diagnostics
from battery_sim.fitting.fit import fit_with_diagnostics
from battery_sim.fitting.pulses import DRIVE_CYCLE
from battery_sim.fitting.validation import replay
from battery_sim.loads.compiler import HIGHEST_C_RATE
from battery_sim.loads.library import Library
from battery_sim.loads.profiles import Profile
from battery_sim.loads.resolve import Load, survey_load
from battery_sim.models.ecm.cell import Circuit
from battery_sim.reports.build import HELD_OUT, SIMULATED, TRAINED_ON, build_page
from battery_sim.workflows.benchmarking import benchmark

FEWEST_RUNS, MOST_RUNS = 40, 10_000
EFFORTS = {"gauge": (400, 2000), "fusion": (800, 2000)}
"""The simulated runs and the training steps of each kind, unless others are asked for."""
MOST_SCORED, SCORED_SHARE = 20, 0.05
"""Simulated runs that are only scored: at most, and as a share of those that are trained on."""
ANY_CELL = Circuit(
    capacity_ah=3, ocv=[3.0, 4.2], tables={"r0": 0.02}, voltage_limits=(0.01, 1e4), name="any cell"
)
CHECKPOINT = ".training"
REAL_SHARE = 0.3
FUSION_SETTINGS = {
    # A freer network leans on details of the circuit that the real cell does not share.
    "training.weight_decay": 0.3,
    "training.model_errors": 0.1,
    "training.twin_share": 0,  # the fitted circuit is the better stand-in
}
FILES = ("cell.json", "soc.est", "soc.c", "soc.h", "soc_test.c", "fit.html", "report.html")


@dataclass(frozen=True, eq=False)
class Build:
    cell: Circuit
    estimator: StepEstimator
    scores: pd.DataFrame = field(repr=False)
    """As from `benchmark`, for the estimator, `ekf` and `ukf`. The column `evidence` says whether a
    run is "simulated", "real, held out" or "real, trained on"."""
    files: tuple[Path, ...] = ()
    covers: str = ""
    """The duties and temperatures that the estimator was trained for."""


def build(
    sources: Sources,
    output: PathLike | None = None,
    *,
    capacity: float | None = None,
    test: Sources | None = None,
    ageing: bool = False,
    seed: int = 0,
    runs: int | None = None,
    steps: int | None = None,
    start_from: Any = None,
    estimator: str | None = None,
    duty: Load | None = None,
    **reading: Any,
) -> Build:
    """Fit a circuit to a cell's tests, and train `gauge` on simulations of cells much like it.

    Args:
        sources: HPPC tests and any other runs of the cell: files, folders, manifests or runs. Real
            drive cycles among them are trained on as well. Runs of the test split are only scored.
        output: A folder for cell.json, soc.est, the C code and report.html. After an
            interruption, the same call takes up the training of `gauge` where it stopped.
        capacity: The Ah that SOC refers to, such as the nominal; by default the measured.
        test: Further runs that are only scored, even if `sources` holds them too.
        ageing: Expect a cell of anywhere from new down to 76 % health, from its first hour.
        seed: On one machine, the same files and seed give the same numbers.
        runs: How many runs to simulate: by default 400, or 800 for `fusion`.
        steps: How many steps to train for: by default 2,000.
        start_from: A trained `gauge` or `fusion`, or its file or name, to go on from.
        estimator: "gauge" or "fusion"; by default the kind of `start_from`, or else "gauge".
        duty: A duty's name, or the file of any load or of a log of your own, to lean toward.

    Further keywords are those of `read`.
    """
    started = time.perf_counter()
    start_from = _check_start(start_from)
    kind = _check_kind(estimator, start_from, duty)
    runs, steps = (
        own if own is not None else usual
        for own, usual in zip((runs, steps), EFFORTS[kind], strict=True)
    )
    check_whole(runs, "runs", FEWEST_RUNS, MOST_RUNS)
    check_whole(steps, "steps", 1, 1_000_000)
    check_whole(seed, "seed", 0, 2**31)
    folder = None if output is None else check_folder(output, FILES)
    known, held_out, skipped = _read(sources, test, capacity=capacity, **reading)
    cell, diagnostics = fit_with_diagnostics(known, capacity=capacity)
    diagnostics = replace(diagnostics, skipped=[*skipped, *diagnostics.skipped])
    warn_skipped(diagnostics.skipped)
    _check_size(duty, cell.capacity_ah)
    names = {run.attrs["name"] for run in diagnostics.runs if run.attrs["kind"] == DRIVE_CYCLE}
    drives = _labelled([run for run in known if label(run) in names], cell, "trained on")
    tests = _labelled(held_out, cell, "scored")

    options = {"seed": seed, "start_from": start_from}
    if kind == "fusion":
        trained, unseen = _train_fusion(cell, drives, runs, steps, ageing, **options)
    else:
        options["checkpoint"] = folder and folder / CHECKPOINT
        trained, unseen = _train_gauge(cell, drives, runs, steps, ageing, duty, **options)
    evidence = {HELD_OUT: tests, TRAINED_ON: drives, SIMULATED: unseen}
    scored = {name: data for name, data in evidence.items() if data is not None}
    result = Build(cell, trained, _score(trained, cell, scored), covers=_covers(kind, cell, duty))
    if folder is None:
        return result
    facts = {
        "Trained for": result.covers,
        "Simulated runs": f"{runs:,}" + (", from new to 76 % health" if ageing else ""),
        "Seed": str(seed),
        "Time taken": f"{time.perf_counter() - started:,.0f} s",
    }
    return replace(result, files=_write(result, diagnostics, held_out, scored, facts, folder))


def _train_gauge(
    cell: Circuit,
    drives: xr.Dataset | None,
    runs: int,
    steps: int,
    ageing: bool,
    duty: Load | None,
    **options: Any,
) -> tuple[StepEstimator, xr.Dataset]:
    """The estimator, and some simulated runs that it has not seen."""
    settings = {"training.runs": runs, "training.steps": steps, "training.ageing": ageing}
    leaning = {} if duty is None else {"training.duty": str(duty)}
    gauge = train("gauge", drives, cell=cell, settings=settings | leaning, **options)
    count = min(max(round(SCORED_SHARE * runs), 4), MOST_SCORED)
    loads: dict[str, Any] = {"load": MIX} if duty is None else hours_of(str(duty))
    # No training draws this seed.
    return gauge, simulated(cell, count, 2**40 + options["seed"], ageing, **DRIVING | loads)


def _train_fusion(
    cell: Circuit, drives: xr.Dataset | None, runs: int, steps: int, ageing: bool, **options: Any
) -> tuple[StepEstimator, xr.Dataset]:
    """The estimator, and some simulated runs that it has not seen."""
    alike = lookalikes(cell, runs, options["seed"], ageing)
    data, weights = [alike], [1 - REAL_SHARE]
    if drives is not None:
        data, weights = [*data, drives], [*weights, REAL_SHARE]
    settings = FUSION_SETTINGS | {"training.steps": steps}
    estimator = train("fusion", data, weights=weights, settings=settings, **options)
    unseen = run_indices(alike, "test")
    return estimator, alike.isel(run=unseen[:: -(-unseen.size // MOST_SCORED)])


def _check_start(source: Any) -> StepEstimator | None:
    start = source if source is None or hasattr(source, "estimate") else load_estimator(source)
    if start is not None and getattr(getattr(start, "card", None), "kind", "") not in EFFORTS:
        raise InputError(f"{source} is no gauge and no fusion estimator. Start from one, or none.")
    return start


def _check_kind(asked: str | None, start: StepEstimator | None, duty: Load | None) -> str:
    kind = check_choice(asked or (start.card.kind if start else "gauge"), "estimator", EFFORTS)
    if start is not None and start.card.kind != kind:
        raise InputError(f"A {kind} cannot start from a {start.card.kind}. Leave one of them out.")
    if duty is not None:
        if kind != "gauge":
            raise InputError("Only gauge leans toward a duty. Leave out the duty, or train gauge.")
        if not isinstance(duty, str | Path):
            raise InputError("Give the duty as a name or a file. Save a run to a file first.")
        # A wrong name is refused now, and not after the fit.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", f".*{ANY_CELL.name}", BatteryWarning)
            survey_load(str(duty), ANY_CELL, DAY_PERIOD, Library())
    return kind


def _check_size(duty: Load | None, capacity_ah: float) -> None:
    """A log's amperes are played as they stand, so a vehicle's would only short the cell."""
    log = None if duty is None else Library().lookup(str(duty), None)
    peak = abs(log.values).max() if isinstance(log, Profile) and log.unit == "A" else 0.0
    if peak > HIGHEST_C_RATE * capacity_ah:
        raise InputError(
            f"{duty} draws up to {peak:,.0f} A, and the cell holds {capacity_ah:.3g} Ah. If it is "
            f"a larger battery's log, give its capacity, as in 'Replay {duty} from 150 Ah'."
        )


def _covers(kind: str, cell: Circuit, duty: Load | None) -> str:
    coldest, hottest = cell.temperature_range
    loads = "electric cars' drives, with rests and charges"
    if kind == "gauge":
        coldest, hottest = trained_range(coldest, hottest)
        loads = f"drives, steady loads and days of {', '.join(DUTIES)}"
        loads += f", leaning toward {duty}" if duty is not None else ""
    covers = f"{loads}; at {coldest - MARGIN_K:.0f} to {hottest + MARGIN_K:.0f} °C"
    if hottest - coldest > cell.temperature_range[1] - cell.temperature_range[0] + MARGIN_K:
        ends = dict.fromkeys(f"{celsius:.0f}" for celsius in cell.temperature_range)
        covers += f", though the cell was tested only at {' to '.join(ends)} °C"
    return covers


def _read(
    sources: Sources, test: Sources, **reading: Any
) -> tuple[list[xr.Dataset], list[xr.Dataset], list[tuple[str, str]]]:
    """The runs to learn from, those that are only scored, and the files that were left out."""
    runs, skipped = collect(sources, **reading)
    held = [run for run in runs if run.attrs.get("split") in ("test", "validation")]
    if test is not None and not (isinstance(test, list | tuple) and not test):
        more, more_skipped = collect(test, **reading)
        held, skipped = held + more, skipped + more_skipped
    held_out = {fingerprint(run): run for run in held}
    known = [run for run in runs if fingerprint(run) not in held_out]
    if not known:
        raise InputError("Every run is held out for testing. Add the cell's HPPC tests.")
    return known, list(held_out.values()), skipped


def _labelled(runs: Sequence[xr.Dataset], cell: Circuit, use: str) -> xr.Dataset | None:
    """Those of the runs whose true SOC is known without the voltage, which is under test."""
    usable = []
    for run in (add_soc(run, cell.capacity_ah) for run in runs):
        if "soc" not in run:
            warn(f"{label(run)} is not {use}: its SOC is unknown. Give `soc` in a manifest.")
        elif "temperature" not in run:
            warn(f"{label(run)} is not {use}: it has no temperature. Give one in a manifest.")
        else:
            usable.append(run.assign_attrs(split="", cell=cell.name))
    return stack(usable) if usable else None


def _score(
    estimator: StepEstimator, cell: Circuit, evidence: dict[str, xr.Dataset]
) -> pd.DataFrame:
    ekf, ukf, tables = train("ekf", cell=cell), train("ukf", cell=cell), []
    for name, data in evidence.items():
        with warnings.catch_warnings():
            if name != HELD_OUT:  # the report says what these figures are worth
                warnings.simplefilter("ignore", BatteryWarning)
            # The unscented filter is ten times slower, so it runs only where it is compared.
            for rivals, more in (([estimator, ekf], ["field"]), ([ukf], [])):
                table = benchmark(rivals, data, split="all", scenario=["full", *more, "road"])
                tables.append(table.assign(evidence=name))
    return pd.concat(tables, ignore_index=True)


def _write(
    result: Build,
    diagnostics: Diagnostics,
    held_out: Sequence[xr.Dataset],
    evidence: dict[str, xr.Dataset],
    facts: dict[str, str],
    folder: Path,
) -> tuple[Path, ...]:
    from battery_sim.exporters.export import export
    from battery_sim.reports.fit import fit_page

    page = build_page(result.cell, diagnostics, result.estimator, result.scores, evidence, facts)
    result.cell.save(folder / "cell.json")
    result.estimator.save(folder / "soc.est")
    export(result.estimator, "c", folder / "soc.c")
    replays = [replay(result.cell, run) for run in held_out]
    fit_page(result.cell, diagnostics, replays, folder / "fit.html")
    page.write(folder / "report.html")
    return tuple(folder / name for name in FILES)
