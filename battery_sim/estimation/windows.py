"""Windows of signals and their targets, for a user's own training code."""

import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral
from types import EllipsisType
from typing import Any

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from battery_sim.core.datasets import SPLITS, iter_runs
from battery_sim.core.errors import InputError, check_choice, check_positive, unknown, warn
from battery_sim.core.pauses import with_pauses_marked
from battery_sim.core.resampling import resample
from battery_sim.core.runs import MEASURED, check_run, label, seconds
from battery_sim.cyclers.collecting import Sources
from battery_sim.cyclers.opening import open_sources

MAX_BYTES_IN_MEMORY = 2**30
"""Past this, windows are cut only when they are asked for."""
OVERLAP = 10
"""By default each sample is in this many windows: neighbours closer than that teach little."""


@dataclass(frozen=True, eq=False)
class Scaling:
    """The mean and the standard deviation of each input, over the training runs."""

    inputs: tuple[str, ...]
    mean: np.ndarray
    std: np.ndarray

    def __call__(self, run: xr.Dataset) -> np.ndarray:
        """A run's inputs as the windows hold them, on (time, input)."""
        return ((_columns(run, self.inputs) - self.mean) / self.std).astype(np.float32)


class Streamed:
    """Indexed like the array of all windows, which it never holds. A PyTorch `Dataset` too."""

    dtype = np.dtype(np.float32)

    def __init__(self, samples: np.ndarray, starts: np.ndarray, length: int) -> None:
        self._samples, self._starts, self._length = samples, starts, length
        self.shape = (starts.size, length, *samples.shape[1:])
        self.ndim = len(self.shape)

    def __len__(self) -> int:
        return self._starts.size

    def __getitem__(self, index: Any) -> np.ndarray:
        parts = index if isinstance(index, tuple) else (index,)
        which, *within = (slice(None), *parts) if not parts or parts[0] is Ellipsis else parts
        starts = self._starts[which]
        every = sliding_window_view(np.asarray(self._samples), self._length, axis=0)
        every = np.moveaxis(every, -1, 1)
        if not isinstance(which, slice):
            chosen = every[(starts, *within)]
        elif all(isinstance(part, Integral | slice | EllipsisType) for part in within):
            # Narrowed while it is still a view, so that x[:, -1] never holds the whole windows.
            chosen = every[(slice(None), *within)][starts]
        else:
            chosen = every[starts][(slice(None), *within)]
        return np.require(chosen, requirements=["C", "W"])

    def __array__(self, *_: object, **__: object) -> np.ndarray:
        raise InputError(
            f"These {len(self):,} windows are streamed. Index some, as x[:1000], go through "
            ".batches(), or ask for stream=False."
        )


@dataclass(frozen=True, eq=False)
class Windows:
    """Unpacks as `x, y`."""

    x: np.ndarray | Streamed
    """On (window, time, input)."""
    y: np.ndarray | Streamed
    """At each window's last sample, or for a `sequence` on (window, time). Never scaled."""
    scaling: Scaling
    run: np.ndarray
    """Each window's run, as an index into `names`."""
    names: tuple[str, ...]

    def __iter__(self) -> Iterator[np.ndarray | Streamed]:
        return iter((self.x, self.y))

    def batches(self, size: int, seed: int | None = 0) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """One pass over every window: shuffled by `seed`, or in order for None."""
        count, size = len(self.x), _whole(size, "size")
        order = np.arange(count) if seed is None else np.random.default_rng(seed).permutation(count)
        for first in range(0, count, size):
            yield self.x[order[first : first + size]], self.y[order[first : first + size]]


def windows(
    data: Sources,
    length: int = 500,
    split: str = "train",
    *,
    stride: int | None = None,
    inputs: Sequence[str] = MEASURED,
    target: str = "soc",
    sequence: bool = False,
    period: float | None = None,
    scaling: Scaling | None = None,
    stream: bool | None = None,
) -> Windows:
    """Windows and their targets, in float32: `x, y = bs.windows(data, length=500)`.

    No window spans two runs, or a gap in a log. Whatever the split, the inputs are standardised by
    the training runs alone. Runs that name no split count as training runs.

    Args:
        data: A dataset or its file, runs, or lab files.
        length: Samples in a window.
        split: "train", "validation", "test" or "all".
        stride: Samples from one window to the next; by default a tenth of the length.
        inputs: The variables along the last axis of `x`.
        target: The variable in `y`.
        sequence: A target for every sample of a window, and not for its last alone.
        period: Seconds between samples; by default the dataset's own, and 1 for single runs.
        scaling: The `.scaling` of earlier windows, for data that has no training runs.
        stream: Keep the samples in a temporary file, and cut windows as they are indexed. By
            default only where they would take over 1 GB.
    """
    length = _whole(length, "length")
    stride = max(length // OVERLAP, 1) if stride is None else _whole(stride, "stride")
    check_choice(split, "split", (*SPLITS, "all"))
    period = None if period is None else check_positive(period, "period", "s")
    if not isinstance(target, str):
        raise InputError(f"target is {str(target)[:40]}. Name one variable, such as 'soc'.")
    if not isinstance(scaling, Scaling | None):
        raise InputError(
            f"scaling is {str(scaling)[:40]}. Inputs are always standardised: leave it out, or "
            "give the `.scaling` of earlier windows."
        )
    sources = open_sources(data)
    names = (inputs,) if isinstance(inputs, str) else tuple(inputs)
    if scaling and names not in (MEASURED, scaling.inputs):
        raise InputError(
            f"inputs are {', '.join(names)}, but the scaling is of {', '.join(scaling.inputs)}. "
            "Leave out inputs, or give the scaling of windows with the same inputs."
        )
    scaling = scaling or _fit_scaling(_runs(sources, "train", period), names)
    starts, runs, total, width = [], [], 0, len(scaling.inputs)
    # The file has no name, so nothing is left behind; a mapping of it outlives its closing.
    with tempfile.TemporaryFile() as file:
        for run in _runs(sources, split, period):
            if target not in run and any(target in source for source in sources):
                warn(f"{label(run)} has no {target}, and is left out.")
                continue
            file.write(np.hstack([scaling(run), _columns(run, (target,))], dtype=np.float32).data)
            starts.append(total + _starts(run, length, stride))
            runs.append(label(run))
            total += run.sizes["time"]
        if not any(map(len, starts)):
            cause = f"none has {length:,} samples in a row" if runs else "there are none"
            raise InputError(
                f"The runs of the split {split!r} give no window: {cause}. "
                "Give a shorter length, or another split."
            )
        file.flush()
        samples = np.memmap(file, np.float32, "r", shape=(total, width + 1))
    first = np.concatenate(starts)
    x, y = Streamed(samples[:, :width], first, length), Streamed(samples[:, width], first, length)
    if stream is None:
        stream = 4 * first.size * length * (width + sequence) > MAX_BYTES_IN_MEMORY
    targets = (y if stream else y[:]) if sequence else np.array(samples[first + length - 1, width])
    numbers = np.repeat(np.arange(len(runs), dtype=np.int32), list(map(len, starts)))
    return Windows(x if stream else x[:], targets, scaling, numbers, tuple(runs))


def _whole(value: object, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{name} is {str(value)[:40]}. Give a whole number of samples, from 1.")
    return int(value)


def _runs(sources: list[xr.Dataset], split: str, period: float | None) -> Iterator[xr.Dataset]:
    """One at a time, all on one period."""
    met = set()
    for source in sources:
        if "run" in source.dims:
            marks = source["split"].values if "split" in source.coords else np.array([""])
            wanted = np.resize(_in_split(marks, split), source.sizes["run"])
            runs = iter_runs(source.isel(run=np.flatnonzero(wanted)))
        else:
            run = resample(with_pauses_marked(check_run(source)), period or 1.0)
            runs = iter([run] if _in_split(np.array(run.attrs.get("split", "")), split) else [])
        for run in runs:
            run = resample(run, period) if period else run
            met |= set(np.diff(seconds(run)[:2]).round(9))
            if len(met) > 1:
                found = " and ".join(f"{each:g} s" for each in sorted(met))
                raise InputError(f"The data has samples every {found}. Give one period.")
            yield run


def _in_split(marks: np.ndarray, split: str) -> np.ndarray:
    return (marks == split) | (split == "all") | ((marks == "") & (split == "train"))


def _columns(run: xr.Dataset, names: tuple[str, ...]) -> np.ndarray:
    for name in names:
        if name not in run.data_vars:
            raise unknown(f"variable of {label(run)}:", name, map(str, run.data_vars))
    run = check_run(run, names)
    return np.stack([run.variables[name].values for name in names], axis=1)


def _fit_scaling(runs: Iterator[xr.Dataset], inputs: tuple[str, ...]) -> Scaling:
    if not inputs:
        raise InputError("inputs is empty. Name at least one variable, such as 'voltage'.")
    counts, means, variances = [], [], []
    for run in runs:
        columns = _columns(run, inputs)[_is_logged(run)]
        if len(columns):
            counts.append(len(columns))
            means.append(columns.mean(axis=0))
            variances.append(columns.var(axis=0))
    if not counts:
        raise InputError(
            "The data has no training runs to scale the inputs by. Pass the `.scaling` of the "
            "training windows as `scaling`."
        )
    mean = np.average(means, axis=0, weights=counts)
    std = np.sqrt(np.average(variances + (means - mean) ** 2, axis=0, weights=counts))
    # An input that never varies, as the temperature of one isothermal test, is only centred.
    return Scaling(inputs, mean, np.where(std > 1e-6 * np.abs(mean) + 1e-12, std, 1.0))


def _is_logged(run: xr.Dataset) -> np.ndarray:
    return ~(run["gap"].values > 0) if "gap" in run else np.ones(run.sizes["time"], bool)


def _starts(run: xr.Dataset, length: int, stride: int) -> np.ndarray:
    edges = np.flatnonzero(np.diff(_is_logged(run), prepend=False, append=False)).reshape(-1, 2)
    stretches = [np.arange(first, after - length + 1, stride) for first, after in edges]
    return np.concatenate([np.zeros(0, int), *stretches])
