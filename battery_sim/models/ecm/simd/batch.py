"""The compiled loop that takes a batch of jobs through their steps, `WIDTH` jobs at a time.

Samples are computed for all lanes at once, also those that are cut back at a voltage limit. A lane
that does not settle so, as past its peak power, is solved alone with the plain equations.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from battery_sim.core.compiling import equation, kernel, routine
from battery_sim.core.jobs import MAX_SAMPLES
from battery_sim.core.machine_code import aligned_rows
from battery_sim.models.ecm.circuit import State, heat_up, locate
from battery_sim.models.ecm.simd.alone import solve_at
from battery_sim.models.ecm.simd.lanes import (
    AFTER,
    ASKED,
    CONSTANTS,
    CURRENT,
    FIELDS,
    ISOTHERMAL,
    OCV,
    RULES,
    SLOPE,
    STATE,
    TEMPERATURE,
    VALUES,
    VOLTAGE,
    Stack,
    Thermal,
    advance_lanes,
    enter,
)
from battery_sim.models.ecm.simd.vectors import (
    WIDTH,
    Lanes,
    copy_spaced,
    lanes_of,
    load,
    prefetch,
    store,
    where,
)
from battery_sim.models.stepping import control
from battery_sim.models.stepping.control import Rules
from battery_sim.models.stepping.ending import EMPTY, FAILED, GOING, HEADWAY, is_stuck, outcome

ROWS = 8
"""Time, current, voltage, temperature, SOC, ambient, current asked and OCV."""
CHUNK = 128
"""Samples staged at a time: they stay in the processor's cache."""
TOO_LONG, NEEDS_SOLVER = -1, -2
VOLTS, POWER_SHARE = 1e-7, 1e-5
"""How nearly a voltage and a power are met."""
MOST_TRIES = 8

JOB = np.dtype(
    [(name, "i8") for name in ("step", "end_step", "ambient", "ambient_size", "variant", "room")]
    + [(name, "f8") for name in ("isothermal", "time")]
    + [("rows", "i8")]
)
STEP = np.dtype(
    [(name, "i8") for name in ("values", "values_size", "periods", "periods_size", "samples")]
    + [("rules", "f8", len(Rules._fields))]
)
"""Arrays are given by where they start in the batch's `numbers`. A job's `room` is the samples that
it has in the arena, and it wants the first so many `rows` of the signals."""
_LANE = np.dtype(
    [(name, "i8") for name in ("job", "step", "done", "written", "status", "out", "gap")]
    + [("time", "f8"), *HEADWAY]
)
"""`out` is the address at which a lane's next time goes, and `gap` the bytes to its next signal."""
_RULE_COUNT, _STATE_COUNT = len(Rules._fields), len(State._fields)
_RULE: Any = Rules(*range(RULES, RULES + _RULE_COUNT))
"""The row of each rule."""


class PackedJobs(NamedTuple):
    jobs: np.ndarray
    steps: np.ndarray
    numbers: np.ndarray
    states: np.ndarray
    """For each job its `State`, then its temperature (NaN: the ambient). The run moves them on."""


@equation
def _outcome(w: np.ndarray, lane: int, at: np.record, bound: int, time: float, dt: float) -> int:
    rules = Rules(*to_fixed_tuple(w[RULES:, lane], _RULE_COUNT))  # type: ignore[call-arg]
    current, soc = w[CURRENT, lane], w[AFTER, lane]
    stuck = bound < 0 and is_stuck(rules, at, current, w[ASKED, lane], soc, time, dt)
    return outcome(rules, bound, current, w[VOLTAGE, lane], soc, stuck)


@equation
def _next_try(w: np.ndarray, demand: Lanes, aim: Lanes, current: Lanes, voltage: Lanes) -> Lanes:
    """The current that would do, if the voltage were a line of `SLOPE` through this try.

    `aim` is the voltage to hold: the demand itself, or the limit that the demand runs toward.
    """
    mode, ohms = load(w, _RULE.mode), load(w, SLOPE)
    source, sign = voltage + ohms * current, where(demand < 0.0, -1.0, 1.0)
    root = source * source - 4 * ohms * demand
    by_power = 2 * demand / (source + math.sqrt(where(root > 0.0, root, 0.0)))
    wanted, allowed = where(mode > control.CURRENT, by_power, demand), (source - aim) / ohms
    cut = where(sign * allowed < sign * wanted, allowed, wanted)
    return where(mode > control.POWER, allowed, where(sign * cut > 0.0, cut, 0.0))


@equation
def _meet_demand(
    w: np.ndarray, stack: Stack, variants: np.ndarray, demand: Lanes, dt: Lanes
) -> tuple[int, int]:
    """Advance by the secant method, from the last sample's current, voltage and slope.

    Returns the lanes that are left to be solved alone, and those that are held at a limit.
    """
    mode, lowest, highest = load(w, _RULE.mode), load(w, _RULE.lowest), load(w, _RULE.highest)
    solving, by_voltage = mode > control.CURRENT, mode > control.POWER
    rare = lanes_of(mode < control.CURRENT)  # A conductance is left to the plain equations.
    # A hold at a limit aims just inside it.
    held_volts = where(by_voltage, demand, where(demand < 0.0, highest, lowest))
    inward = where(held_volts >= highest, -VOLTS, where(held_volts <= lowest, VOLTS, 0.0))
    aim, current = held_volts + inward, demand
    warm = solving | (abs(load(w, CURRENT)) < abs(load(w, ASKED)))
    if lanes_of(warm):
        guess = _next_try(w, demand, aim, load(w, CURRENT), load(w, VOLTAGE))
        current = where(warm, guess, demand)
    last, last_voltage, held = current, current, warm
    for tries in range(MOST_TRIES):
        voltage = advance_lanes(w, stack, variants, current, dt, tries > 0)
        inside = (voltage >= lowest) & (voltage <= highest)
        if tries == 0 and not lanes_of(warm | ~inside):
            store(w, CURRENT, current)
            store(w, ASKED, current)
            return rare, 0
        given = where(solving, current * voltage, current)
        at_aim = abs(voltage - aim) <= VOLTS
        met = abs(given - demand) <= where(solving, POWER_SHARE * abs(demand), 0.0)
        met = inside & ((by_voltage & at_aim) | (~by_voltage & met))
        # A cell that is past its limit even at rest gives nothing. Past its peak power it is not
        # the limit that stops it, and such a lane is left unmet.
        refuses = (abs(current) <= 0.0) & (demand * (voltage - aim) < 0.0)
        rising = ~solving | (voltage > current * load(w, SLOPE))
        held = ~met & ~by_voltage & rising & (abs(given) < abs(demand)) & (at_aim | refuses)
        unmet = ~(met | held)
        if tries == MOST_TRIES - 1 or not lanes_of(unmet):
            break
        if tries:
            ohms = (last_voltage - voltage) / (current - last)
            usable = unmet & (ohms > 1e-9) & (ohms < 1e9)
            store(w, SLOPE, where(usable, ohms, load(w, SLOPE)))
        last, last_voltage = current, voltage
        current = where(unmet, _next_try(w, demand, aim, current, voltage), current)
    store(w, CURRENT, current)
    store(w, ASKED, where(held, where(solving, demand / voltage, demand), current))
    return lanes_of(unmet) | rare, lanes_of(held)


@equation
def _run_chunk(
    w: np.ndarray,
    stack: Stack,
    variants: np.ndarray,
    staged: np.ndarray,
    samples: int,
    lanes: np.ndarray,
    solver: int,
) -> int:
    """Turn staged inputs into outputs, until some lane's step ends. Returns the samples done."""
    thermal: Any = Thermal(load(w, CONSTANTS + 2), load(w, CONSTANTS + 3), load(w, CONSTANTS + 4))
    isothermal, ended = load(w, ISOTHERMAL) > 0.0, False
    for k in range(samples):
        # Over a chunk, this brings in the lines of memory that its output will go to.
        ahead = lanes[k % WIDTH]
        for signal in range(ROWS - 1):
            prefetch(ahead.out + signal * ahead.gap + k // WIDTH * WIDTH * staged.itemsize)
        row = ROWS * k
        demand, dt, around = load(staged, row + 1), load(staged, row + 2), load(staged, row + 5)
        demand = where((demand < 0.0) & (around < load(w, _RULE.no_charge_below)), 0.0, demand)
        store(w, TEMPERATURE, where(isothermal, around, load(w, TEMPERATURE)))
        solve, held = _meet_demand(w, stack, variants, demand, dt)
        soc = load(w, AFTER)
        ending = (soc <= load(w, _RULE.min_soc)) | (soc >= load(w, _RULE.max_soc))
        ending = ending | (abs(load(w, CURRENT)) <= load(w, _RULE.min_current))
        ending = ending | ((soc <= 0.0) & (load(w, _RULE.empty_c_rate) > 0.0))
        alone = solve | held | lanes_of(ending)
        if alone:
            if solve and not solver:
                return NEEDS_SOLVER
            store(staged, row + 1, demand)
            for lane in range(WIDTH):
                if alone >> lane & 1:
                    at, asked, period = lanes[lane], staged[row + 1, lane], staged[row + 2, lane]
                    bound = (held >> lane & 1) * (-1 if asked > 0 else 1)
                    if solve >> lane & 1:
                        bound = solve_at(solver, (w, lane, stack, variants[lane], asked, period))
                    at.status = _outcome(w, lane, at, bound, staged[row, lane], period)
                    ended |= at.status != GOING
        current, voltage, ocv = load(w, CURRENT), load(w, VOLTAGE), load(w, OCV)
        warmed = heat_up(thermal, load(w, TEMPERATURE), around, current, ocv - voltage, dt)
        store(w, TEMPERATURE, where(isothermal, around, warmed))
        for field in range(AFTER - STATE):
            store(w, STATE + field, load(w, AFTER + field))
        store(staged, row + 1, current)
        store(staged, row + 2, voltage)
        store(staged, row + 3, load(w, TEMPERATURE))
        store(staged, row + 4, load(w, STATE))
        store(staged, row + 6, load(w, ASKED))
        store(staged, row + 7, ocv)
        if ended:
            return k + 1
    return samples


@equation
def _ambient(batch: PackedJobs, job: np.record) -> tuple[np.ndarray, np.ndarray]:
    middle = job.ambient + job.ambient_size
    return batch.numbers[job.ambient : middle], batch.numbers[middle : middle + job.ambient_size]


@equation
def _ambient_at(ambient: tuple[np.ndarray, np.ndarray], time: float) -> float:
    times, values = ambient
    if times.size == 1 or time >= times[-1]:  # a log may end on a repeated time stamp
        return values[-1]
    i, f = locate(times, time)
    return values[i] + min(max(f, 0.0), 1.0) * (values[i + 1] - values[i])


@equation
def _stage(staged: np.ndarray, lane: int, at: np.record, batch: PackedJobs, samples: int) -> None:
    step, ambient, time = batch.steps[at.step], _ambient(batch, batch.jobs[at.job]), at.time
    value, period = at.done % step.values_size, at.done % step.periods_size
    values, periods = batch.numbers[step.values :], batch.numbers[step.periods :]
    values_size, periods_size, last = step.values_size, step.periods_size, ambient[1][-1]
    # Unsigned indices spare the test for a negative one.
    for k in range(samples):
        dt = periods[np.uint64(period)]
        time += dt
        for row, number in ((0, time), (1, values[np.uint64(value)]), (2, dt), (5, last)):
            staged[np.uint64(ROWS * k + row), np.uint64(lane)] = number
        value = value + 1 if value + 1 < values_size else 0
        period = period + 1 if period + 1 < periods_size else 0
    if ambient[0].size > 1:
        for row in range(0, ROWS * samples, ROWS):
            staged[row + 5, lane] = _ambient_at(ambient, staged[row, lane])


@equation
def _unstage(
    staged: np.ndarray, lane: int, out: np.ndarray, rows: int, first: int, samples: int
) -> None:
    whole, step = samples - samples % WIDTH, ROWS * WIDTH
    for row in range(rows):
        start, at = row * WIDTH + lane, row * out.shape[1] + first
        for k in range(0, whole, WIDTH):
            copy_spaced(staged, start + k * step, step, out, at + k)
        for k in range(whole, samples):
            out[row, first + k] = staged[ROWS * k + row, lane]


@equation
def _begin_step(w: np.ndarray, lane: int, at: np.record, batch: PackedJobs, step: int) -> None:
    at.step, at.done, at.low_soc = step, 0, np.inf
    for k in range(_RULE_COUNT):
        w[RULES + k, lane] = batch.steps[step].rules[k]
    w[_RULE.one_c, lane] = w[CONSTANTS, lane]


@equation
def _begin_job(
    w: np.ndarray, lane: int, at: np.record, batch: PackedJobs, stack: Stack, index: int
) -> None:
    job = batch.jobs[index]
    at.job, at.written, at.time = index, 0, job.time
    for field in range(FIELDS):
        w[field, lane] = 0.0
    enter(w, lane, stack, job.variant)
    for k in range(_STATE_COUNT):
        w[STATE + k, lane] = batch.states[index, k]
    w[TEMPERATURE, lane], w[ISOTHERMAL, lane] = batch.states[index, -1], job.isothermal
    if np.isnan(w[TEMPERATURE, lane]):
        w[TEMPERATURE, lane] = _ambient_at(_ambient(batch, job), job.time)
    w[VOLTAGE, lane] = stack.ocv[job.variant, stack.ocv_soc.size // 2, 0]
    w[SLOPE, lane] = 2 * w[VALUES, lane] + 1e-6  # Twice r0 is a fair first guess.
    _begin_step(w, lane, at, batch, job.step)


@routine
def _widened(source: np.ndarray, samples: int) -> np.ndarray:
    target = np.empty((ROWS, 2 * samples + CHUNK + 8))
    for row in range(ROWS):
        for k in range(samples):
            target[row, k] = source[row, k]
    return target


def new_room(jobs: int) -> tuple[np.ndarray, ...]:
    """What `run_batch` works in; and for each job, the samples that it wrote and its outcome."""
    lanes = np.zeros(WIDTH, _LANE), np.zeros(WIDTH, np.int64)
    rows = aligned_rows(FIELDS, WIDTH), aligned_rows(CHUNK * ROWS, WIDTH)
    return *rows, *lanes, np.zeros(jobs, np.int64), np.zeros(jobs, np.int64)


@kernel
def run_batch(
    batch_fields: Any, stack_fields: Any, room: Any, arena: np.ndarray, solver: int
) -> list[np.ndarray]:
    """Each job's signals in `ROWS` rows, but for the OCV of a job that does not want its states.

    `solver` is the address of `solve_alone`. If that is needed but zero, the first job's outcome
    is `NEEDS_SOLVER`, and the batch is spoilt.
    A job writes to its room in `arena`, and moves out if it outgrows that.
    The last job must be a rest without end: lanes with nothing to do run that.
    `PackedJobs` and `Stack` come as plain tuples, which Numba takes in much faster.
    """
    batch, stack = PackedJobs(*batch_fields), Stack(*stack_fields)
    idle = batch.jobs.size - 1
    w, staged, lanes, variants, lengths, outcomes = room
    results = []
    waiting = finished = used = 0
    for job in batch.jobs[:idle]:
        results.append(arena[used : used + ROWS * job.room].reshape((ROWS, job.room)))
        used += ROWS * job.room
    free = (1 << WIDTH) - 1
    while finished < idle:
        samples = CHUNK
        for lane in range(WIDTH):
            at = lanes[lane]
            if free >> lane & 1:
                _begin_job(w, lane, at, batch, stack, waiting)
                variants[lane], waiting = batch.jobs[waiting].variant, min(waiting + 1, idle)
            samples = min(samples, batch.steps[at.step].samples - at.done)
        for lane in range(WIDTH):
            at = lanes[lane]
            _stage(staged, lane, at, batch, samples)
            at.status = GOING
            if at.job != idle:
                out = results[at.job]
                at.out, at.gap = (
                    np.int64(out.ctypes.data) + at.written * out.itemsize,
                    out.strides[0],
                )
        samples, free = _run_chunk(w, stack, variants, staged, samples, lanes, solver), 0
        if samples == NEEDS_SOLVER:
            outcomes[0] = NEEDS_SOLVER
            break
        for lane in range(WIDTH):
            at = lanes[lane]
            if at.job == idle:
                continue
            if at.written + samples > results[at.job].shape[1]:
                results[at.job] = _widened(results[at.job], at.written)
            _unstage(staged, lane, results[at.job], batch.jobs[at.job].rows, at.written, samples)
            at.done += samples
            at.written += samples - (at.status == FAILED)
            at.time = staged[ROWS * (samples - 1), lane]
            ending = TOO_LONG if at.written > MAX_SAMPLES else at.status
            if ending == GOING and at.done < batch.steps[at.step].samples:
                continue
            if GOING <= ending <= EMPTY and at.step + 1 < batch.jobs[at.job].end_step:
                _begin_step(w, lane, at, batch, at.step + 1)
                continue
            lengths[at.job], outcomes[at.job] = at.written, ending
            for k in range(_STATE_COUNT):
                batch.states[at.job, k] = w[STATE + k, lane]
            batch.states[at.job, -1] = w[TEMPERATURE, lane]
            finished, free = finished + 1, free | 1 << lane
    return results
