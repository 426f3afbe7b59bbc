"""Under a rest or a steady load, one stride of the solver covers many samples.

The ends of strides are knots, and the samples between them are read off the parabola through the
last three. A stride is taken again, shorter, if that parabola bulges too far from its chord, or if
a limit or the step's end falls within it. So those are met by single samples, as without strides.
The current is a straight line over a stride, and the solver moves the charge of just its samples.
"""

import math

import numpy as np

from battery_sim.core.compiling import shared
from battery_sim.core.records import record_of
from battery_sim.models.stepping.following import AMBIENT, DEMAND, PERIOD

CURRENT, VOLTAGE, TEMPERATURE, OBSERVED = range(4)
"""Columns of the knots."""
BEFORE, LAST, NEW = range(3)
"""Their rows."""

VOLTS, KELVINS, CURRENT_SHARE = 2e-4, 5e-3, 5e-4
"""The bulges allowed. The parabola itself is several times nearer to the truth than its chord."""
CURRENT_NOISE = 1e-4
"""In C: about as near as the search finds the current of a hold."""
LEAST_SOC, MOST_SOC = 0.002, 0.02
AMBIENT_SPAN = 0.03
"""In K: the ambient counts as steady within this."""
GROWTH = 3.0

STRIDE = record_of(int, "samples knots bound", float, "seconds squares span wanted barrier demand")
"""This stride's `samples`, their `seconds`, and the sum of their `squares`. There are `knots` under
the present `demand` and `bound`, the last two a `span` apart. The next stride may be `wanted` long.
Before the time `barrier` lies something that a stride could not cross."""


def stride_soc(table_rows: int) -> float:
    """The most SOC in a stride, so that it cannot pass over a step in a potential unseen.

    A measured potential may turn at every row of its table.
    """
    return max(1 / max(table_rows, 1 / MOST_SOC), LEAST_SOC)


@shared
def choose_stride(
    stride: np.record, plan: np.ndarray, row: int, stop: int, course: np.record, charge: float
) -> None:
    """Find how many samples of the plan to take at once from `row`: at least one.

    Together they may move so much `charge`, in A·s.
    """
    samples, seconds, squares = 1, plan[row, PERIOD], plan[row, PERIOD] * plan[row, PERIOD]
    if plan[row, DEMAND] != stride.demand or seconds == 0:
        stride.knots, stride.demand, stride.barrier = 0, plan[row, DEMAND], -math.inf
    if stride.knots > NEW:
        most = min(stride.wanted, charge / (abs(course.current) + 1e-300))
        if course.time < stride.barrier:
            most = min(most, (stride.barrier - course.time) / 2)
        for k in range(row + 1, stop):
            dt, drift = plan[k, PERIOD], abs(plan[k, AMBIENT] - plan[row, AMBIENT])
            if (
                plan[k, DEMAND] != stride.demand
                or drift > AMBIENT_SPAN
                or not 0 < dt <= most - seconds
            ):
                break
            samples, seconds, squares = samples + 1, seconds + dt, squares + dt * dt
    stride.samples, stride.seconds, stride.squares = samples, seconds, squares


@shared
def foreseen(stride: np.record, knots: np.ndarray, column: int) -> float:
    """A first guess at the new knot."""
    rise = knots[LAST, column] - knots[BEFORE, column]
    return knots[LAST, column] + rise * stride.seconds / stride.span


@shared
def _bend(stride: np.record, knots: np.ndarray, column: int) -> float:
    """The parabola lies this times share·(1 − share) under its chord."""
    h = stride.seconds
    return (knots[NEW, column] - foreseen(stride, knots, column)) * h / (h + stride.span)


@shared
def is_smooth(stride: np.record, knots: np.ndarray, one_c: float) -> bool:
    """Judge the new knot, and choose the next stride's length."""
    if stride.knots <= LAST:
        return True
    amperes = CURRENT_SHARE * abs(knots[NEW, CURRENT]) + CURRENT_NOISE * one_c
    error = 1e-9
    for column, allowed in ((CURRENT, amperes), (VOLTAGE, VOLTS), (TEMPERATURE, KELVINS)):
        error = max(error, abs(_bend(stride, knots, column)) / (4 * allowed))
    # A stride that was cut short, as by the ambient, does not hold the next one back.
    longest = GROWTH * max(stride.seconds, stride.span)
    stride.wanted = min(longest, 0.85 * stride.seconds / math.sqrt(error))
    return error <= 1


@shared
def between(stride: np.record, knots: np.ndarray, column: int, share: float) -> float:
    """A signal at this share of the stride's time."""
    new, left = knots[NEW, column], 1 - share
    bend = 0.0 if column == CURRENT else _bend(stride, knots, column)
    return new - left * (new - knots[LAST, column] + share * bend)


@shared
def move_on(stride: np.record, knots: np.ndarray, columns: int, bound: int) -> None:
    for column in range(columns):
        knots[BEFORE, column], knots[LAST, column] = knots[LAST, column], knots[NEW, column]
    stride.knots = stride.knots + 1 if bound == stride.bound else 1
    stride.span, stride.bound = stride.seconds, bound
