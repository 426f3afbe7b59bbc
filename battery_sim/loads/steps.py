"""Makes `Step`s of a protocol's instructions: their length, their end conditions, their repeats."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from battery_sim.core.errors import InputError
from battery_sim.core.jobs import MAX_SAMPLES, Action, Mode, Step
from battery_sim.loads.profiles import Sizing, check_samples, count_samples, laps_to_empty
from battery_sim.loads.sentences import EMPTY, Amount, Instruction

MAX_STEPS = 200_000
LONGEST_HOLD = 24 * 3600.0
LIMIT_TOLERANCE = 0.02
"""V. Limits measured from data fall a little short of the round numbers that protocols name."""

DERATING_MARGIN = 3.0
"""A load that is cut back may take this many times as long to empty the cell. Some never do:
regeneration returns all that a nearly empty cell can still give."""

CAPACITY_MARGIN = 1.6
"""A cell may hold this much more than its reference capacity."""


@lru_cache(maxsize=4096)
def constant_step(instruction: Instruction, sizing: Sizing) -> Step:
    """A discharge, charge, hold or rest."""
    if instruction.verb == "hold":
        mode, values = Mode.VOLTAGE, np.full(1, _held_voltage(instruction, sizing))
    else:
        mode, values = sizing.in_si(np.full(1, instruction.level.value), instruction.level.unit)
    period = sizing.period if sizing.on_grid else instruction.period or sizing.period
    step = Step(
        mode, values, np.full(1, period), 0, **_ends(instruction, instruction.until, sizing)
    )
    if instruction.duration is None:
        share = abs(sizing.share_used(step))
        samples = CAPACITY_MARGIN / share if share else LONGEST_HOLD / period
        return replace(step, samples=math.ceil(min(samples, MAX_SAMPLES - 1)))
    samples = count_samples(instruction.duration, period, instruction.where)
    last = instruction.duration - (samples - 1) * period
    if not math.isclose(last, period, rel_tol=1e-6):
        step = replace(step, periods=np.append(np.full(samples - 1, period), last))
    return replace(step, samples=samples)


def varying_step(instruction: Instruction, sizing: Sizing, rng: np.random.Generator) -> Step:
    """A demand that jumps, at random times, to levels drawn uniformly around the step's own.

    The jumps are drawn in seconds and then averaged, so any period samples the same load.
    """
    step = constant_step(instruction, sizing)
    (strays, every), duration = instruction.varying or (0.0, 1.0), instruction.duration or 0.0
    own = np.random.default_rng(rng.integers(2**63))
    jumps = own.random((2 * count_samples(duration, every, instruction.where) + 20, 2))
    time = np.append(0.0, np.cumsum(-every * np.log1p(-jumps[:, 0])))
    levels = instruction.level.value + strays * (2 * jumps[:, 1] - 1)
    _, demand = sizing.in_si(levels, instruction.level.unit)
    periods = np.resize(step.periods, step.samples)
    integral = np.append(0.0, np.cumsum(demand * np.diff(time)))
    means = np.diff(np.interp(np.append(0.0, np.cumsum(periods)), time, integral)) / periods
    return replace(step, values=means)


def _voltage(quantity: Amount, sizing: Sizing) -> float:
    low, high = sizing.voltage_limits
    if quantity.unit == "limit":
        return high if quantity.value else low
    nearest = min(max(quantity.value, low), high)
    return nearest if abs(nearest - quantity.value) <= LIMIT_TOLERANCE else quantity.value


def _held_voltage(instruction: Instruction, sizing: Sizing) -> float:
    voltage, (low, high) = _voltage(instruction.level, sizing), sizing.voltage_limits
    if not low <= voltage <= high:
        raise InputError(
            f"{instruction.where}: {voltage:g} V is outside this cell's limits, {low:g} to "
            f"{high:g} V. Change it, or write 'Hold at the upper limit'."
        )
    return voltage


def _ends(instruction: Instruction, until: Sequence[Amount], sizing: Sizing) -> dict[str, Any]:
    """The fields of a step that say when it ends early. Of two alike, the first met counts."""
    ends: dict[str, Any] = {}
    # A hold ends at a SOC on its way up if it is in the upper half of the voltage range.
    rising = instruction.verb == "charge"
    if instruction.verb == "hold":
        ends["at_limit"] = Action.DERATE
        rising = _voltage(instruction.level, sizing) > sizing.nominal_voltage
    for end in until:
        upward = end.side == ">" if end.side else rising
        if end.unit in ("A", "C"):
            field, value = "min_current", end.value * (sizing.capacity if end.unit == "C" else 1)
        elif end.unit == "soc":
            field, value = "max_soc" if upward else "min_soc", end.value
        else:
            upper = bool(end.value) if end.unit == "limit" else upward
            field, value = "max_voltage" if upper else "min_voltage", _voltage(end, sizing)
        first_met = min if field.startswith("max") else max
        ends[field] = first_met(ends.get(field, value), value)
    return ends


def played(lap: Step, instruction: Instruction, sizing: Sizing) -> Step:
    """A lap of a profile, repeated a number of times, for a time, or until a condition."""
    where, counts = instruction.where, []
    if instruction.times is not None:
        counts.append(check_samples(instruction.times * lap.samples, where))
    if instruction.duration is not None:
        counts.append(check_samples(_samples_within(lap, instruction.duration, where), where))
    if not counts:
        laps = math.ceil(DERATING_MARGIN * laps_to_empty(sizing.share_used(lap), where))
        counts.append(min(laps * lap.samples, MAX_SAMPLES - 1))
    # "Until empty" leaves the lower limit to the job, which may stop there or derate.
    ends = _ends(instruction, [end for end in instruction.until if end != EMPTY], sizing)
    return replace(lap, samples=min(counts), until_empty=EMPTY in instruction.until, **ends)


def _samples_within(lap: Step, duration: float, where: str) -> int:
    if lap.periods.size == 1:
        return count_samples(duration, float(lap.periods[0]), where)
    elapsed = np.cumsum(lap.periods)
    laps, left = divmod(duration, elapsed[-1])
    within = int(np.searchsorted(elapsed, left - 1e-9)) + 1 if left > 1e-9 else 0
    return int(laps) * lap.samples + within


@lru_cache(maxsize=8)
def repeated(body: tuple[Step, ...], instruction: Instruction, sizing: Sizing) -> tuple[Step, ...]:
    """Several steps, repeated as `instruction` says."""
    counted = instruction.duration is None and not instruction.until and not instruction.duty_cycle
    if counted and instruction.times == 1:
        return body
    # Within one step, charging is cut back at the upper limit; as a step of its own it would stop.
    stays_apart = counted and len(body) > 1 and any(step.values.max() < 0 for step in body)
    if not stays_apart and (lap := _as_one_lap(body)):
        return (played(lap, instruction, sizing),)
    if instruction.duration is not None or any(end != EMPTY for end in instruction.until):
        raise InputError(
            f"{instruction.where}: steps with end conditions of their own can repeat only a "
            "number of times, or until empty."
        )
    times = instruction.times
    if times is None:
        if any(step.until_empty for step in body):
            return body
        share = sum(_share_used(step, sizing) for step in body)
        times = math.ceil(CAPACITY_MARGIN * laps_to_empty(share, instruction.where))
    check_steps(times * len(body), instruction.where)
    return body * times


def check_steps(count: int, where: str) -> None:
    if count > MAX_STEPS:
        raise InputError(f"{where} makes {count:,} steps, over the limit of {MAX_STEPS:,}.")


def _share_used(step: Step, sizing: Sizing) -> float:
    return sizing.share_used(step) * step.samples / max(step.values.size, step.periods.size)


def _as_one_lap(body: Sequence[Step]) -> Step | None:
    """Steps that end only by the clock, and are all of current or all of power, as one step."""
    loaded = [step for step in body if step.values.any()] or body
    kinds = {(step.mode, step.no_charge_below) for step in loaded}
    if len(kinds) > 1 or not all(map(is_timed, body)) or sum(s.samples for s in body) > 10**6:
        return None
    values = np.concatenate([np.resize(step.values, step.samples) for step in body])
    periods = np.concatenate([np.resize(step.periods, step.samples) for step in body])
    return replace(loaded[0], values=values, periods=periods, samples=values.size)


def is_timed(step: Step) -> bool:
    bounds = (step.min_voltage, step.max_voltage, step.min_current, step.min_soc, step.max_soc)
    return not (step.until_empty or step.at_limit is not None or any(map(math.isfinite, bounds)))
