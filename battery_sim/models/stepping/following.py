"""Takes any model through a job, sample by sample. The model says only how it takes one sample.

    take(system, rules, demand, dt, ambient, course, extra) -> Sample

chooses the current (`control.controller` makes a function for that), moves `system` on by `dt`
seconds, and fills the array `extra` with its own further signals. It may be plain Python.
"""

import math
from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np

from battery_sim.core.compiling import shared
from battery_sim.core.interfaces import Cell
from battery_sim.core.jobs import MAX_SAMPLES, Job, Step, Trace
from battery_sim.core.records import record_of
from battery_sim.models.stepping.control import Rules, System, step_rules
from battery_sim.models.stepping.ending import (
    EMPTY,
    FAILED,
    GOING,
    HEADWAY,
    STOP_REASONS,
    is_stuck,
    outcome,
    too_long,
)

BLOCK = 2048
"""Samples per call of a kernel: memory is claimed as the run goes, and Ctrl-C is heard."""
SIGNALS = 7
"""Columns of the output, in the order of `Trace`'s fields. A model's own follow."""
VOLTAGE_COLUMN = 2
DEMAND, PERIOD, AMBIENT = range(3)
"""Columns of a plan."""
COURSE = record_of(float, "time soc current voltage", float, " ".join(dict(HEADWAY)))
"""Where a run has got to: its last sample, and its step's headway."""

Follow = Callable[[Rules, np.ndarray, np.record, np.ndarray], tuple[int, int]]
"""A `sample_loop` with its system given."""
Blocks = Generator[tuple[Rules, np.ndarray, np.ndarray], tuple[int, int], tuple[Trace, np.ndarray]]
"""Yields what a `Follow` takes beside the course, and is sent what that returns."""


class Sample(NamedTuple):
    current: float
    asked: float
    bound: int
    """−1 or 1 if the current was cut back at the lower or upper bound."""
    voltage: float
    """NaN if the sample cannot be solved. The system should then be as it was."""
    temperature: float


def new_course(time: float, soc: float, voltage: float) -> np.record:
    return np.array([(time, soc, 0.0, voltage, math.inf, 0.0, 0.0)], COURSE)[0]


@shared
def note_sample(
    rules: Rules,
    sample: Sample,
    dt: float,
    ambient: float,
    course: np.record,
    out: np.ndarray,
    row: int,
) -> int:
    """Unless the sample has failed, write its row and move `course` on. Gives its outcome."""
    current, asked, bound, voltage, temperature = sample
    time, soc = course.time + dt, course.soc - current * dt / (3600 * rules.one_c)
    stuck = bound < 0 and is_stuck(rules, course, current, asked, soc, time, dt)
    status = outcome(rules, bound, current, voltage, soc, stuck)
    if status != FAILED:
        course.time, course.soc, course.current, course.voltage = time, soc, current, voltage
        signals = (time, current, voltage, temperature, soc, ambient, asked)
        for signal in range(SIGNALS):
            out[row, signal] = signals[signal]
    return status


def sample_loop(take: Callable[..., Sample]) -> Callable[..., tuple[int, int]]:
    """Make the loop for one kind of system. Call it from a `kernel` to have it compiled."""

    @shared
    def follow(
        system: System, rules: Rules, plan: np.ndarray, course: np.record, out: np.ndarray
    ) -> tuple[int, int]:
        """Fill a row of `out` for each of `plan`: demand, period and ambient.

        Stops where the step ends. Returns the count of rows and the last outcome.
        """
        for k in range(len(plan)):
            demand, dt, ambient = plan[k, DEMAND], plan[k, PERIOD], plan[k, AMBIENT]
            sample = take(system, rules, demand, dt, ambient, course, out[k, SIGNALS:])
            status = note_sample(rules, sample, dt, ambient, course, out, k)
            if status != GOING:
                return k + (status != FAILED), status
        return len(plan), GOING

    return follow


def follow_job(
    cell: Cell, job: Job, follow: Follow, course: np.record, capacity_ah: float, extra: int = 0
) -> tuple[Trace, np.ndarray]:
    """The trace of a cell with this run's capacity, and a row for each of its `extra` signals."""
    blocks = job_blocks(cell, job, course, capacity_ah, extra)
    try:
        rules, plan, out = next(blocks)
        while True:
            rules, plan, out = blocks.send(follow(rules, plan, course, out))
    except StopIteration as end:
        return end.value


def job_blocks(
    cell: Cell, job: Job, course: np.record, capacity_ah: float, extra: int, steady: int = BLOCK
) -> Blocks:
    """`follow_job`, for a model that follows several jobs at once.

    A step with only one demand comes in blocks of `steady` samples.
    """
    blocks, total, status = [np.empty((SIGNALS + extra, 0))], 0, GOING
    for step in job.steps:
        rules, course.low_soc = step_rules(cell, job, step, capacity_ah), math.inf
        size = steady if step.values.size == 1 else BLOCK
        for first in range(0, step.samples, size):
            plan = _plan(job, step, rules, first, min(size, step.samples - first), course.time)
            out = np.empty((len(plan), SIGNALS + extra))
            written, status = yield rules, plan, out
            # A step that ends early must not keep all its block's memory.
            blocks.append(out.T if written == len(out) else out[:written].T.copy())
            total += written
            if total > MAX_SAMPLES:
                raise too_long()
            if status != GOING:
                break
        if status > EMPTY:
            break
    rows = np.concatenate(blocks, axis=1, out=np.empty((SIGNALS + extra, total)))
    time, current, voltage, temperature, soc, ambient, asked = rows[:SIGNALS]
    facts = STOP_REASONS[status], capacity_ah, job.variation.health
    return Trace(time, current, voltage, temperature, soc, ambient, asked, *facts), rows[SIGNALS:]


def _plan(job: Job, step: Step, rules: Rules, first: int, count: int, time: float) -> np.ndarray:
    plan = np.empty((count, 3))
    demand, periods, ambient = plan.T
    demand[:], periods[:] = _part(step.values, first, count), _part(step.periods, first, count)
    times, celsius = job.ambient_trace()
    ambient[:] = np.interp(time + periods.cumsum(), times, celsius) if times.size > 1 else celsius
    if rules.no_charge_below > -math.inf:
        demand[(demand < 0) & (ambient < rules.no_charge_below)] = 0.0
    return plan


def _part(values: np.ndarray, first: int, count: int) -> np.ndarray:
    """Of values that start over when they run out. A single value stands for all."""
    if values.size == 1:
        return values
    first %= values.size
    laps = -(-(first + count) // values.size)
    if laps == 2 and count <= values.size:
        return np.concatenate([values[first:], values[: first + count - values.size]])
    return (values if laps == 1 else np.tile(values, laps))[first : first + count]
