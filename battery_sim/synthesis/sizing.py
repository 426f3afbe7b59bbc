"""How large a dataset will be, and how long it will take, before any of it is made."""

import math
import os
import shutil
import time
from dataclasses import dataclass, replace
from pathlib import Path

from battery_sim.core.datasets import MAX_BYTES_IN_MEMORY
from battery_sim.core.errors import InputError
from battery_sim.core.interfaces import Cell
from battery_sim.core.jobs import Mode, Step
from battery_sim.models.ecm.cell import Circuit
from battery_sim.models.physics.solver.memory import LANES as PHYSICS_LANES
from battery_sim.synthesis.batches import Batch, Chunking, Container, run_batch
from battery_sim.synthesis.planning import Plan, Run

SAMPLED_RUNS = 48
CHUNK_SAMPLES = 4096
BATCH_RUNS = 32
LANES = 8
"""Circuits are simulated this many at a time."""

BATCH_SAMPLES = 900_000
COMPRESSED_SHARE = 0.6
HOLD_SECONDS = 1800.0
"""A typical voltage hold that ends by its current."""

WORKING_COPIES = 6
"""Of a run's float32 signals, that a worker holds while it simulates and packs them."""


@dataclass(frozen=True)
class Size:
    """Estimated from a sample of the runs, without simulating them."""

    runs: int
    mean_samples: float
    longest: int
    signals: int
    """Numbers in each sample."""

    @property
    def stored_bytes(self) -> float:
        return self.runs * (4 * self.mean_samples * self.signals * COMPRESSED_SHARE + 600)

    @property
    def memory_bytes(self) -> float:
        return 4.0 * self.runs * self.longest * self.signals


def estimate_size(plan: Plan) -> Size:
    runs = plan.sample(SAMPLED_RUNS)
    lengths = [_expected_samples(run, plan.cells[run.cell], plan.recipe.period) for run in runs]
    sensed = any(run.sensors for run in runs)
    signals = 6 + 3 * sensed + 3 * plan.recipe.states + (4 + 3 * sensed) * len(member_names(plan))
    signals += any(run.sleep_after is not None for run in runs)
    return Size(plan.size, sum(lengths) / len(lengths), max(lengths), signals)


def member_names(plan: Plan) -> tuple[str, ...]:
    """The coordinate `member`: names if all packs agree on them, and otherwise numbers."""
    names = {tuple(cell.member_names) for cell in plan.cells if hasattr(cell, "member_names")}
    if len(names) == 1:
        return names.pop()
    return tuple(str(k + 1) for k in range(max(map(len, names), default=0)))


def choose_layout(plan: Plan, size: Size, target: Path | str | None) -> Chunking:
    """Runs that share a processor's lanes go in batches. Any other is worth saving on its own."""
    container: Container = "memory"
    if target is not None:
        container = ".zarr" if Path(target).suffix.lower() == ".zarr" else ".nc"
    most = lanes = 1
    if all(isinstance(cell, Circuit) for cell in plan.cells):
        most, lanes = BATCH_RUNS, LANES
    elif all(getattr(cell, "solver", None) == "fast" for cell in plan.cells):
        most = lanes = PHYSICS_LANES
    runs = max(1, min(most, BATCH_SAMPLES // size.longest, size.runs))
    runs -= runs % lanes if runs > lanes else 0
    samples = min(CHUNK_SAMPLES, 2 ** math.ceil(math.log2(max(size.longest, 256))))
    return Chunking(plan.recipe.period, runs, samples, len(member_names(plan)), container)


def _expected_samples(run: Run, cell: Cell, period: float) -> int:
    """Follows the SOC through the steps, as if the cell had no voltage limits."""
    soc, total, variation = run.job.soc, 0.0, run.job.variation
    coulombs = 3600 * cell.soc_reference_ah * variation.capacity * variation.health
    voltage, rates = cell.nominal_voltage, {}
    for step in run.job.steps:
        if step not in rates:
            amperes = _mean_demand(step, run) * step.amperes_per_unit(voltage)
            rates[step] = amperes * period / coulombs
        rate, samples = rates[step], float(step.samples)
        bounded = math.isfinite(step.min_voltage if rate > 0 else step.max_voltage)
        if step.mode == Mode.VOLTAGE and step.min_current > 0:
            samples = min(samples, HOLD_SECONDS / period)
        elif rate:
            end = max(step.min_soc, 0.0) if rate > 0 else min(step.max_soc, 1.0)
            room = max((soc - end) / rate, 1.0)
            goes_on = (run.job.at_limit == "derate" or rate < 0 < step.values.max()) and not bounded
            if room < samples and (step.until_empty or not goes_on):
                if end == 0 and not (bounded or step.until_empty):
                    total += room
                    break
                samples = room
        total, soc = total + samples, min(max(soc - rate * samples, 0.0), 1.0)
    return max(1, int(min(total, (run.duration or math.inf) / period + 1)))


def _mean_demand(step: Step, run: Run) -> float:
    too_cold = run.facts["ambient"] < step.no_charge_below
    return float((step.values.clip(min=0) if too_cold else step.values).mean())


def check_working_memory(size: Size, layout: Chunking) -> None:
    working = 4.0 * WORKING_COPIES * layout.runs * size.longest * size.signals
    if working > (memory := _total_memory()):
        raise InputError(
            f"A run of {size.longest:,} samples needs about {in_units(working)} of memory, and "
            f"there are {in_units(memory)}. Ask for shorter runs, or a longer period."
        )


def check_room(size: Size, layout: Chunking, target: Path | None, share_left: float = 1.0) -> None:
    """Refuse a dataset that the memory, or the disk, could not hold."""
    what = f"{size.runs:,} runs of about {size.mean_samples:,.0f} samples"
    fix = "ask for fewer or shorter runs, or a longer period"
    check_working_memory(size, layout)
    if target is None:
        limit = min(MAX_BYTES_IN_MEMORY, _total_memory() / 2)
        if size.memory_bytes > limit:
            raise InputError(
                f"{what} need about {in_units(size.memory_bytes)} of memory, over the limit of "
                f"{in_units(limit)}. Give an output to stream them to, or {fix}."
            )
        return
    # A NetCDF file is put together from the finished chunks, which stay until it is whole.
    needed = size.stored_bytes * (share_left + (layout.container == ".nc"))
    folder = next(parent for parent in target.absolute().parents if parent.exists())
    if needed > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{what} need about {in_units(needed)} of disk, and {folder} has {in_units(free)} "
            f"free. Make room, or {fix}."
        )


def _total_memory() -> float:
    """Of the machine or its container, where the system tells."""
    limits = [math.inf]
    if hasattr(os, "sysconf") and "SC_PHYS_PAGES" in os.sysconf_names:
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    container_limit = Path("/sys/fs/cgroup/memory.max")
    if container_limit.exists() and (text := container_limit.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(limits)


def in_units(size: float) -> str:
    power = min(max(int(math.log10(max(size, 1)) // 3), 1), 5)
    return f"{size / 1000**power:,.1f} {'kMGTP'[power - 1]}B"


def estimate_seconds(plan: Plan, size: Size, layout: Chunking) -> float:
    """For one worker, from timing the start of a few runs."""
    slow = any(not isinstance(cell, Circuit) for cell in plan.cells)
    samples = 300 if slow else 20_000
    runs = [_beginning(run, samples) for run in plan.sample(4 if slow else layout.runs)]
    batch = Batch(0, runs, replace(layout, runs=len(runs)))
    run_batch(plan.cells, batch)  # Building and compiling are done once, and are not counted.
    start = time.perf_counter()
    plan.sample(len(runs))
    done = sum(run_batch(plan.cells, batch).facts["samples"])
    return (time.perf_counter() - start) / max(done, 1) * size.mean_samples * size.runs


def _beginning(run: Run, samples: int) -> Run:
    steps = []
    for step in run.job.steps:
        if samples > 0:
            steps.append(replace(step, samples=min(step.samples, samples)))
            samples -= step.samples
    return replace(run, job=replace(run.job, steps=tuple(steps)))
