"""A worker's task: simulate some consecutive runs, measure them, and pack them for storage."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from battery_sim.core.interfaces import Cell
from battery_sim.core.jobs import Trace
from battery_sim.core.pauses import sleeping
from battery_sim.core.resampling import resample
from battery_sim.core.runs import make_run
from battery_sim.synthesis.planning import Run
from battery_sim.synthesis.sensors import measure

Container: TypeAlias = Literal["memory", ".zarr", ".nc"]
Signals = dict[str, np.ndarray]
Chunk: TypeAlias = Any
"""The bytes that a file stores; or an array, for a dataset in memory."""
Facts = dict[str, list[Any]]
"""Each coordinate of some runs."""


@dataclass(frozen=True)
class Chunking:
    """How a dataset is cut into chunks. A batch fills one row of them."""

    period: float
    runs: int
    samples: int
    members: int
    container: Container

    def batches(self, total_runs: int) -> int:
        return -(-total_runs // self.runs)

    def runs_of(self, batch: int, total_runs: int) -> range:
        return range(batch * self.runs, min((batch + 1) * self.runs, total_runs))

    def chunk_shape(self, name: str) -> tuple[int, ...]:
        return (self.runs, self.samples, self.members)[: 3 if name.startswith("member_") else 2]


@dataclass(frozen=True, eq=False)
class Batch:
    index: int
    runs: Sequence[Run]
    layout: Chunking


@dataclass(frozen=True, eq=False)
class Part:
    """A finished batch: its runs' coordinates, and each variable's chunks along time."""

    index: int
    facts: Facts
    chunks: dict[str, list[Chunk]]


def run_batch(cells: Sequence[Cell], batch: Batch) -> Part:
    traces: dict[int, Trace | str] = {}
    for cell in {run.cell for run in batch.runs}:
        rows = [k for k, run in enumerate(batch.runs) if run.cell == cell and run.job.steps]
        # The longest first, so that all the vector lanes finish at about the same time.
        rows.sort(key=lambda k: -sum(step.samples for step in batch.runs[k].job.steps))
        traces.update(zip(rows, _simulate(cells[cell], [batch.runs[k] for k in rows]), strict=True))
    facts, signals = [], []
    for row, run in enumerate(batch.runs):
        outcome, measured = _finish(run, traces.pop(row, ""), cells[run.cell], batch.layout.period)
        facts.append(outcome | run.facts)
        signals.append(measured)
    return Part(batch.index, _by_column(facts), _chunks(signals, batch.layout))


def failed_part(batch: Batch, reason: str) -> Part:
    return Part(batch.index, _by_column([_failure(reason) | run.facts for run in batch.runs]), {})


def _by_column(runs: Sequence[dict[str, object]]) -> Facts:
    return {key: [run[key] for run in runs] for key in runs[0]}


def _failure(reason: str) -> dict[str, object]:
    return {
        "samples": 0,
        "stop_reason": f"failed: {reason}",
        "soc_reference_ah": np.nan,
        "soh": 1.0,
    }


def _simulate(cell: Cell, runs: Sequence[Run]) -> Sequence[Trace | str]:
    """Each run's trace, or why it has none."""
    try:
        return cell.run([run.job for run in runs])
    except MemoryError:
        raise
    # Whatever a model raises belongs to one run, and must not take the others with it.
    except Exception as error:
        if len(runs) == 1:
            return [f"{type(error).__name__}: {error}"[:500]]
        return [trace for run in runs for trace in _simulate(cell, [run])]


def _finish(
    run: Run, trace: Trace | str, cell: Cell, period: float
) -> tuple[dict[str, object], Signals]:
    if isinstance(trace, str):
        return _failure(trace), {}
    signals, samples, reason = trace.signals(), trace.time.size, trace.stop_reason
    # Only a step that is no whole number of periods long takes a run off the grid.
    if samples and abs(trace.time[-1] - period * (samples - 1)) > 1e-3 * period:
        even = resample(make_run(trace.time, signals), period)
        signals, samples = {name: even[name].values for name in signals}, even.sizes["time"]
    if run.duration is not None and samples > (most := int(run.duration / period + 1e-9) + 1):
        signals = {name: values[:most] for name, values in signals.items()}
        samples, reason = most, "end_of_load"
    if run.sleep_after is not None:
        signals["gap"] = sleeping(period * np.arange(samples), signals["current"], run.sleep_after)
    if run.sensors:
        rng = np.random.default_rng(run.noise_seed)
        signals = measure(signals, run.sensors, cell.soc_reference_ah, rng, period)
    outcome = {
        "samples": samples,
        "stop_reason": reason,
        "soc_reference_ah": float(trace.soc_reference_ah),
        "soh": float(trace.soh),
    }
    return outcome, signals


def _chunks(runs: Sequence[Signals], layout: Chunking) -> dict[str, list[Chunk]]:
    longest = max((len(values) for run in runs for values in run.values()), default=0)
    chunks: dict[str, list[Chunk]] = {name: [] for run in runs for name in run}
    for name, encoded in chunks.items():
        for start in range(0, longest, layout.samples):
            block = np.full(layout.chunk_shape(name), np.nan, "<f4")
            for row, run in enumerate(runs):
                if len(run.get(name, ())) > start:
                    piece = run[name][start : start + layout.samples]
                    block[row][tuple(map(slice, piece.shape))] = piece
            encoded.append(_encode(block, layout))
    return chunks


def _encode(block: np.ndarray, layout: Chunking) -> Chunk:
    """A chunk's bytes as its container stores them, so that the writer has only to copy."""
    if layout.container == ".zarr":
        from numcodecs import blosc

        return blosc.compress(block, b"lz4", 5, blosc.SHUFFLE, typesize=4)
    if layout.container == ".nc":
        return zlib.compress(block.view(np.uint8).reshape(-1, 4).T.tobytes(), 1)
    return block


def decode_netcdf(chunk: bytes, shape: tuple[int, ...]) -> np.ndarray:
    shuffled = np.frombuffer(zlib.decompress(chunk), np.uint8).reshape(4, -1)
    return np.ascontiguousarray(shuffled.T).view("<f4").reshape(shape)
