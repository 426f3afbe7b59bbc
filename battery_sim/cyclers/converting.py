"""`convert`: lab files to one dataset on a uniform grid, with true SOC wherever it can be known."""

import fnmatch
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from battery_sim.core import resampling
from battery_sim.core.datasets import stack
from battery_sim.core.errors import InputError, check_positive, warn
from battery_sim.core.files import PathLike, check_output
from battery_sim.core.runs import at_temperature, discharged_ah, label, loaded_span
from battery_sim.core.units import ROOM_TEMPERATURE
from battery_sim.cyclers.collecting import Sources, collect, warn_skipped
from battery_sim.cyclers.labelling import (
    GIVEN,
    NO_SOC,
    add_soc,
    charge_since_full,
    find_start,
    with_note,
)
from battery_sim.cyclers.options import given
from battery_sim.cyclers.writing import DATASET_SUFFIXES, RUN_SUFFIXES, write


def convert(
    sources: Sources,
    output: PathLike | None = None,
    *,
    resample: float = 1.0,
    test: str | Sequence[str] = (),
    **options: object,
) -> xr.Dataset:
    """Lab files as one dataset, `resample` seconds apart; also saved if `output` is given.

    `sources` are files, folders, manifests, runs, or a lab recipe and its folder, as
    `["panasonic", "downloads"]`. Runs whose names fit a pattern in `test` form the test split, and
    the rest then the training split. `options` are those of `read`. With no `capacity`, SOC
    refers to the deepest discharge from full among the files. The coordinate `repairs` lists what
    was assumed.
    """
    check_positive(resample, "resample", "s")
    if output is not None:
        check_output(output, *DATASET_SUFFIXES, folder=Path(output).suffix.lower() == ".zarr")
    runs = _with_soc(_collect(sources, output, options))
    if blind := [
        label(run) for run in runs if "temperature" not in run and "ambient" not in run.attrs
    ]:
        warn(
            f"No temperature in {_some(blind)}: assumed {ROOM_TEMPERATURE:g} °C. Give "
            "--temperature if it was another."
        )
    runs = _with_splits(
        [_with_temperatures(run) for run in runs], [test] if isinstance(test, str) else test
    )
    recipe = json.dumps(
        {"resample": resample, "test": test, **given(options).model_dump(exclude_defaults=True)}
    )
    cited = "\n".join(dict.fromkeys(run.attrs["cite"] for run in runs if "cite" in run.attrs))
    data = stack(runs, resample, recipe=recipe, references=cited or None)
    for key in ("source", "start_time", "repairs"):
        data.coords[key] = ("run", np.array([str(run.attrs.get(key, "")) for run in runs]))
    if output is not None:
        write(data, output)
    return data


def convert_run(
    sources: Sources, output: PathLike, *, resample: float | None = None, **options: object
) -> xr.Dataset:
    """Write the one run in `sources` as a table, on its own time stamps unless resampled."""
    check_output(output, *dict.fromkeys(DATASET_SUFFIXES + RUN_SUFFIXES))
    run, *others = _collect(sources, output, options)
    if others:
        raise InputError(
            f"Cannot write {len(others) + 1} runs to {output}, which holds one. "
            "Write a .nc dataset, convert the files one by one, or choose a record with --sheet."
        )
    if resample is not None:
        run = resampling.resample(run, resample)
    write(run, output)
    return run


def _collect(
    sources: Sources, output: PathLike | None, options: dict[str, Any]
) -> list[xr.Dataset]:
    runs, skipped = collect(sources, output=output, **options)
    warn_skipped(skipped)
    return runs


def _depth(run: xr.Dataset) -> float:
    """The capacity that a run shows at least."""
    start = find_start(run)
    if start is None or start.level <= 0:
        return 0.0
    if start.source == GIVEN:
        return float(discharged_ah(run).max() / start.level)
    return float(charge_since_full(run, start).max())


def _with_soc(runs: list[xr.Dataset]) -> list[xr.Dataset]:
    """Label the runs that no capacity was given for, and say which stay without SOC."""
    runs = list(runs)
    for cell in dict.fromkeys(run.attrs.get("cell") for run in runs):
        places = [k for k, run in enumerate(runs) if run.attrs.get("cell") == cell]
        pending = [
            k
            for k in places
            if "soc" not in runs[k] and NO_SOC not in runs[k].attrs.get("repairs", "")
        ]
        if pending and (capacity := _capacity([runs[k] for k in places])):
            for k in pending:
                runs[k] = add_soc(runs[k], capacity)
    if unlabelled := [label(run) for run in runs if "soc" not in run]:
        warn(
            f"No SOC for {_some(unlabelled)}: the cell is nowhere evidently full. To train or "
            "score on them, give the starting SOC with --soc, or for each file in a manifest."
        )
    return runs


def _capacity(runs: list[xr.Dataset]) -> float:
    """The reference of one cell's runs: one that a run has, or the deepest discharge; else 0."""
    for run in runs:
        if "soc_reference_ah" in run.attrs:
            return float(run.attrs["soc_reference_ah"])
    deepest = max(runs, key=_depth)
    capacity = max(float(f"{_depth(deepest):.4g}"), 0.0)
    if capacity:
        warn(
            f"SOC refers to {capacity:g} Ah, the deepest discharge from full ({label(deepest)}). "
            "If that did not empty the cell, give --capacity."
        )
    return capacity


def _some(names: list[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if len(names) > 3 else "")


def _with_temperatures(run: xr.Dataset) -> xr.Dataset:
    """Estimators read a temperature and reports group by `ambient`, so each run needs both."""
    if "temperature" not in run:
        ambient = run.attrs.get("ambient", ROOM_TEMPERATURE)
        run = at_temperature(run, ambient)
        return with_note(run.assign_attrs(ambient=ambient), f"assumed {ambient:g} °C")
    if "ambient" not in run.attrs:
        ambient = 5.0 * round(
            float(np.quantile(run["temperature"].values[loaded_span(run)], 0.02)) / 5
        )
        return with_note(
            run.assign_attrs(ambient=ambient),
            f"ambient of about {ambient:g} °C, by the cell's coolest readings under load",
        )
    return run


def _with_splits(runs: list[xr.Dataset], patterns: Sequence[str]) -> list[xr.Dataset]:
    if not patterns:
        return runs
    is_test = np.zeros(len(runs), bool)
    for pattern in patterns:
        fits = [
            any(
                fnmatch.fnmatchcase(str(run.attrs.get(key, "")).lower(), f"*{pattern.lower()}*")
                for key in ("name", "source")
            )
            for run in runs
        ]
        if not any(fits):
            raise InputError(
                f"No run's name holds {pattern!r}. Choose test runs among "
                f"{_some([label(run) for run in runs])}."
            )
        is_test |= fits
    return [
        run.assign_attrs(split="test" if test else "train")
        for run, test in zip(runs, is_test, strict=True)
    ]
