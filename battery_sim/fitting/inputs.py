"""Decides which of the runs that it was handed a fit can use."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from battery_sim.core.errors import InputError, check_temperature, warn
from battery_sim.core.runs import (
    at_temperature,
    check_run,
    fingerprint,
    intervals,
    label,
    seconds,
)
from battery_sim.core.units import ROOM_TEMPERATURE
from battery_sim.fitting.merging import merge_logs
from battery_sim.fitting.pulses import DRIVE_CYCLE, PULSES, find_pulses, kind_of_test
from battery_sim.fitting.solver_rows import Record, make_record

FEWEST_ROWS = 10
MAX_TESTS = 500
DITHER_S, DITHER_BAND, FEWEST_DITHERS = 1800.0, 0.008, 50
"""A dither lasts this long, within this share of its voltage, and turns the current this often."""

Skipped = list[tuple[str, str]]


@dataclass(frozen=True, eq=False)
class LabTest:
    record: Record
    kind: str
    pulses: pd.DataFrame


def select_tests(
    runs: list[xr.Dataset], skipped: Skipped, held_out: Sequence[xr.Dataset]
) -> list[LabTest]:
    """The runs that can be fitted, with logs of one test merged. The rest join `skipped`."""
    tests = []
    for run in merge_logs(_with_known_temperature(_distinct(runs, skipped, held_out), skipped)):
        if (kept := _before_dither(run, skipped)) is None:
            continue
        record = make_record(kept)
        if record.measured.sum() < FEWEST_ROWS:
            skipped.append((record.name, f"it has fewer than {FEWEST_ROWS} usable rows"))
        elif not record.loaded.any() or not np.ptp(record.charge):
            skipped.append((record.name, "no current flows in it"))
        elif not np.ptp(record.voltage) or record.voltage.mean() <= 0:
            skipped.append((record.name, "its voltage is constant, or not above zero"))
        elif record.resistance <= 0 and record.steps > 2:
            reason = "its voltage does not fall on discharge: check the sign of its current"
            skipped.append((record.name, reason))
        else:
            pulses = find_pulses(record)
            tests.append(LabTest(record, kind_of_test(record, pulses), pulses))
    if packs := [run for run in runs if "cells_in_series" in run.attrs]:
        warn(
            f"{label(packs[0])} is of {packs[0].attrs['cells_in_series']} cells in series, so the "
            "circuit is that of them all. For one cell's, name it with --column voltage=NAME."
        )
    if len(tests) > MAX_TESTS:
        raise InputError(
            f"{len(tests):,} tests are over one fit's limit of {MAX_TESTS}. Use fewer."
        )
    if not any(test.kind in (PULSES, DRIVE_CYCLE) and test.record.resistance > 0 for test in tests):
        found = [
            (test.record.name, f"it is a {test.kind.removesuffix(' test')} test") for test in tests
        ] + skipped
        shown = "; ".join(f"{name}: {reason}" for name, reason in found[:5])
        raise InputError(
            f"No pulses were found ({shown}). A fit needs steps in current, to tell resistance "
            "from open-circuit voltage: add an HPPC test, a GITT or a drive cycle."
        )
    return tests


def _before_dither(run: xr.Dataset, skipped: Skipped) -> xr.Dataset | None:
    """Some tests end by shaking the voltage about a limit, to settle the cell's hysteresis.

    Such a current looks like pulses or a drive, but shows only the very end of the cell's range.
    """
    time, current, voltage = seconds(run), run["current"].values, run["voltage"].values
    level = np.median(voltage[time >= time[-1] - DITHER_S])
    away = np.abs(voltage - level) > DITHER_BAND * abs(level)
    # The log's very last rows may show the cycler letting go.
    first = np.flatnonzero(away & (time < time[-1] - DITHER_S / 10)).max(initial=0)
    loaded = np.abs(current) > 0.01 * np.abs(current).max()
    rows = first + np.flatnonzero(loaded[first:])
    turns = rows[:-1][np.diff(current[rows] > 0)]
    if (
        not first
        or turns.size < FEWEST_DITHERS
        or time[turns[-1]] - time[turns[0]] < DITHER_S
        or min(voltage.max() - level, level - voltage.min()) > 3 * DITHER_BAND * level
        # A noisy current at rest turns as often, but the voltage does not follow it.
        or np.abs(np.diff(voltage[turns[0] :])).sum() < turns.size * DITHER_BAND * level / 8
    ):
        return run
    if intervals(run)[:first] @ loaded[:first] < DITHER_S:
        skipped.append((label(run), f"it only dithers about {level:.2f} V"))
        return None
    skipped.append(
        (f"{label(run)} after {time[turns[0]]:,.0f} s", f"it dithers about {level:.2f} V")
    )
    return run.isel(time=slice(turns[0] + 1))


def _distinct(
    runs: list[xr.Dataset], skipped: Skipped, held_out: Sequence[xr.Dataset]
) -> list[xr.Dataset]:
    """Without repeats, and without runs that are marked as held out."""
    kept: dict[str, xr.Dataset] = {}
    reserved = {fingerprint(run) for run in held_out}
    for run in map(check_run, runs):
        key = fingerprint(run)
        if run.attrs.get("split") in ("test", "validation"):
            skipped.append((label(run), f"it is held out, in the {run.attrs['split']} split"))
        elif key in reserved:
            skipped.append((label(run), "it is held out, for validation"))
        elif key in kept:
            skipped.append((label(run), f"it holds the same data as {label(kept[key])}"))
        else:
            kept[key] = run
    return list(kept.values())


def _with_known_temperature(runs: list[xr.Dataset], skipped: Skipped) -> list[xr.Dataset]:
    """A run with no temperature takes that of the others if they agree, and else is skipped."""
    known = [check_run(run, ("temperature",)) for run in runs if "temperature" in run]
    unknown = [run for run in runs if "temperature" not in run]
    levels = [
        check_temperature(run["temperature"].median(), f"{label(run)}: temperature")
        for run in known
    ]
    if levels and np.ptp(levels) > 5:
        reason = "it has no temperature, and the other tests are at several: give it in a manifest"
        skipped += [(label(run), reason) for run in unknown]
        return known
    assumed = round(float(np.mean(levels))) if levels else ROOM_TEMPERATURE
    if unknown:
        warn(
            f"No temperature in {', '.join(map(label, unknown[:5]))}: took {assumed:g} °C. "
            "Set it with --temperature, or for each file in a manifest."
        )
    return known + [at_temperature(run, assumed) for run in unknown]
