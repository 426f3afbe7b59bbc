"""Finds what would make scores on some data better than the estimators deserve."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain, starmap
from typing import NamedTuple

import numpy as np
import xarray as xr

from battery_sim.core.datasets import get_run, run_indices
from battery_sim.core.interfaces import Cell
from battery_sim.core.jobs import Job, Mode, Step
from battery_sim.core.runs import intervals, label, loaded_span
from battery_sim.evaluation.drives import Drives, fact
from battery_sim.evaluation.guarded_estimator import Candidate

SAME_MODEL_MV = 1.0
"""No circuit follows a cell that it merely models this closely: good fits are at 10 mV or more."""
REPLAYED_RUNS, REPLAYED_SAMPLES = 3, 3000


class _Place(NamedTuple):
    data: xr.Dataset
    row: int
    learnt: bool


def twins_across_splits(drives: Drives) -> Iterator[str]:
    """A remark if a run that is scored is also there to learn from, under other sensor errors."""
    if drives.split != "test":
        return
    alike: dict[str, list[_Place]] = defaultdict(list)
    for data in (each for each in drives.datasets if "soc" in each):
        facts = [
            np.asarray(values)
            for name, values in data.coords.items()
            if values.dims == ("run",) and name not in ("name", "split", "sleep_after")
            if not str(name).startswith("sensors_")
        ]
        splits = fact(data, "split", "")
        for row in (row for row in run_indices(data) if splits[row]):
            key = repr([column[row] for column in facts])
            alike[key].append(_Place(data, row, splits[row] != "test"))
    twins = []
    # Only runs whose coordinates agree are read, and those are the same if their true SOC is.
    for places in (each for each in alike.values() if len({p.learnt for p in each}) == 2):
        learnt = {_soc_digest(place) for place in places if place.learnt}
        twins += [place for place in places if not place.learnt and _soc_digest(place) in learnt]
    if twins:
        yield (
            f"{len(twins):,} of the {len(drives):,} test runs, such as "
            f"{label(get_run(twins[0].data, twins[0].row))}, differ from a training or validation "
            "run in their sensor errors at most. That flatters whatever learnt from this data. "
            "Keep the copies of a run in one split."
        )


def _soc_digest(place: _Place) -> bytes:
    soc = place.data["soc"].isel(run=place.row).values
    return hashlib.sha256(soc[np.isfinite(soc)].astype("<f4").tobytes()).digest()


def holders_of_the_model(drives: Drives, candidates: Sequence[Candidate]) -> Iterator[str]:
    """A remark on the estimators whose own `cell` gives the voltage of the simulated runs.

    It goes by behaviour, since a copy of a cell may have another name, and a new fit the same.
    """
    # Putting a run on another grid changes it by more than a model may differ here.
    simulated = (
        run for run in drives.given_runs if run.attrs.get("model", "measured") != "measured"
    )
    runs = [run for run in simulated if drives.split in ("all", run.attrs.get("split"))]
    runs, places = runs[:REPLAYED_RUNS], []
    for data in drives.datasets[: -1 if drives.given_runs else None]:
        rows = run_indices(data, drives.split)
        rows = rows[fact(data, "model", "measured")[rows] != "measured"]
        _, first = np.unique(fact(data, "cell", "")[rows].astype(str), return_index=True)
        places += [(data, int(row)) for row in rows[first][:REPLAYED_RUNS]]
    cells = {each.name: getattr(each.estimator, "cell", None) for each in candidates}
    holders = [
        name
        for name, cell in cells.items()
        if isinstance(cell, Cell)
        if any(_follows(cell, run) for run in chain(runs, starmap(get_run, places)))
    ]
    if holders:
        yield (
            f"{', '.join(holders)} {'holds' if len(holders) == 1 else 'hold'} the very model that "
            "made this data, so the figures leave out the model's error on a real cell. Score on "
            "real runs, or on `battery-sim generate lab-like`."
        )


def _follows(cell: Cell, run: xr.Dataset) -> bool:
    if cell.model != run.attrs.get("model"):
        return False
    first = max(loaded_span(run).start - 1, 0)
    run = run.isel(time=slice(first, first + REPLAYED_SAMPLES))
    current, voltage, temperature = (
        run.get(f"{name}_true", run[name]).values for name in ("current", "voltage", "temperature")
    )
    steps = (Step(Mode.CURRENT, current, intervals(run), current.size),)
    time = np.cumsum(intervals(run))
    ambient = run["ambient_temperature"].values if "ambient_temperature" in run else temperature
    jobs = [
        Job(steps, float(run["soc"][0]), (time, around), held, voltage_limits=(-np.inf, np.inf))
        for around, held in ((ambient, False), (temperature, True))
    ]
    return any(
        trace.voltage.size == voltage.size
        and 1e3 * np.sqrt(np.mean((trace.voltage - voltage) ** 2)) < SAME_MODEL_MV
        for trace in cell.run(jobs)
    )
