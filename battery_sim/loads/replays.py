"""Replays another battery's log, such as a month of a vehicle's, at the same C-rates."""

import math
from dataclasses import replace

import numpy as np

from battery_sim.core.errors import InputError
from battery_sim.core.jobs import Action, Step
from battery_sim.loads.profiles import Profile, Sizing, count_samples, lap
from battery_sim.loads.sentences import Instruction
from battery_sim.loads.steps import check_steps

SHORTEST_STOP_S = 300.0
"""A charge or a rest is longer than this, and braking or a red light is not."""
LOWEST_SOC = 0.03
"""A trip is given up here, on a cell that holds less than the logged battery did."""


def in_c_rates(profile: Profile, order: Instruction) -> Profile:
    capacity = order.level.value or profile.capacity_ah
    if profile.unit != "A":
        raise InputError(f"{order.where}: only a log of current, in amperes, can be replayed.")
    if not capacity > 0:
        raise InputError(
            f"{order.where}: the log does not give its battery's capacity. Add it, as in "
            "'Replay log.csv from 150 Ah'."
        )
    return replace(profile, values=profile.values / capacity, unit="C")


def replay(profile: Profile, order: Instruction, sizing: Sizing) -> tuple[Step, ...]:
    """The log as trips, rests and charges, which are cut back at the cell's voltage limits.

    Over weeks a logged current adds up to tens of points of SOC that never flowed. So each charge
    ends where the log's own SOC says that it did, or else at full.
    """
    whole = lap(in_c_rates(profile, order), sizing._replace(on_grid=True))
    values = whole.values
    if order.duration is not None:
        values = values[: count_samples(order.duration, sizing.period, order.where)]
    # Averaging onto the grid leaves rounding errors where no current flowed.
    values = np.where(np.abs(values) > 1e-6 * sizing.capacity, values, 0.0)
    kinds = _kinds(values, math.ceil(SHORTEST_STOP_S / sizing.period))
    edges = np.flatnonzero(np.diff(kinds, prepend=np.inf, append=np.inf))
    check_steps((edges.size - 1) * (order.times or 1), order.where)
    steps = []
    for first, after in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True):
        step = replace(whole, values=values[first:after], samples=after - first)
        if kinds[first] > 0:
            step = replace(step, min_soc=LOWEST_SOC)
        elif kinds[first] < 0:
            step = replace(step, max_soc=_logged_soc(profile, after * sizing.period))
        steps.append(replace(step, at_limit=Action.DERATE))
    return tuple(steps) * (order.times or 1)


def _kinds(values: np.ndarray, shortest: int) -> np.ndarray:
    """For each sample: −1 in a charge, 0 in a rest, and 1 in a trip."""
    signs = np.sign(values)
    lengths = np.diff(np.flatnonzero(np.diff(signs, prepend=np.inf, append=np.inf)))
    return np.where(np.repeat(lengths >= shortest, lengths), signs, 1.0)


def _logged_soc(profile: Profile, elapsed: float) -> float:
    if profile.soc is None:
        return 1.0
    return min(float(np.interp(profile.time[0] + elapsed, profile.time, profile.soc)), 1.0)
