"""Replays taped ticks through `gauge`'s filter, and takes the loss's gradient back through it."""

import math
from typing import Annotated, Any

import numpy as np

from battery_sim.core.compiling import equation, kernel
from battery_sim.core.equations import copy
from battery_sim.estimation.gauge.episodes import COUNTS, TRUE_OFFSET, TRUE_SOC, Episode
from battery_sim.estimation.gauge.filter import OUTPUTS, begin, correct, linearise, predict
from battery_sim.estimation.gauge.state import FEATURES, OFFSET, SOC, UNKNOWNS, Model, Tick, Trust
from battery_sim.estimation.gauge.step import LEAST_STD
from battery_sim.estimation.gauge.tick import fallback
from battery_sim.estimation.perceptron import backward
from battery_sim.estimation.program import Fields, layout, record_type, size_of
from battery_sim.estimation.translation.gradient import pullback
from battery_sim.models.ecm.circuit import Tables

POINT = 0.01
EMPHASIS, DEGREES = 0.8, 5.0
"""Errors are scored by a Student's t of these degrees, weighted by their bar to that power."""
OFFSET_HINT = 0.05
"""The weight on the error of the filter's offset."""
RESTRAINT = 0.003
"""The weight on the squared outputs, so that the network leaves alone what it cannot improve."""


class Taped(Fields):
    """The filter before a tick, and all that the tick takes."""

    x: Annotated[np.ndarray, UNKNOWNS]
    p: Annotated[np.ndarray, UNKNOWNS * UNKNOWNS]
    y: Annotated[np.ndarray, OUTPUTS]
    loss: float
    truth: Annotated[np.ndarray, COUNTS + 1]
    weight: float
    tick: Tick


_TAPED, _SIZE, _TICK_AT = record_type(Taped), size_of(Taped), layout(Taped)["tick"].start
_IS_FIRST = layout(Tick)["is_first"].start


def gradient(model: Model, batch: Episode) -> tuple[np.ndarray, list[np.ndarray]]:
    """The error of the SOC and its standard deviation at each tick, and the layers' gradients."""
    back = pullback(_scored, model.trust, Taped, fixed=("truth", "weight", "tick"))
    results = np.empty((2, len(batch.truth)))

    def through(outputs: np.ndarray, outside: np.ndarray) -> np.ndarray:
        return _replay(back, model.tables, model.trust, *batch, outputs, outside, results)

    layers, features = (model.first, model.second, model.last), batch.ticks[:, :FEATURES].copy()
    return results, backward(model.scaling, layers, features, through)


@equation
def _score(t: Taped) -> float:
    error, variance = t.x[SOC] - t.truth[TRUE_SOC], t.p[0] + LEAST_STD**2
    surprise = (DEGREES + 1) * math.log(1 + error**2 / (DEGREES * variance))
    loss = t.weight * (surprise + math.log(variance / POINT**2)) / 2
    loss += OFFSET_HINT * math.sqrt(((t.x[OFFSET] - t.truth[TRUE_OFFSET]) / POINT) ** 2 + 0.05)
    for k in range(OUTPUTS):
        loss += RESTRAINT * t.y[k] ** 2
    return t.truth[COUNTS] * loss


def _scored(trust: Trust, t: Taped) -> None:
    """The OCV's chord is held as the way forward found it."""
    predict(trust, t.x, t.p, t.tick, t.y)
    correct(trust, t.x, t.p, t.tick, t.y)
    t.loss = _score(t)


@kernel
def _replay(
    back: Any,
    tables: Tables,
    trust: Trust,
    ticks: np.ndarray,
    truth: np.ndarray,
    outputs: np.ndarray,
    outside: np.ndarray,
    results: np.ndarray,
) -> np.ndarray:
    """Forward and back over each episode in turn, while its ticks are in the processor's cache."""
    starts = np.append(np.flatnonzero(ticks[:, _IS_FIRST] > 0), len(ticks))
    numbers = np.empty((np.diff(starts).max() + 2) * _SIZE)
    tape, by_outputs = numbers.view(_TAPED), np.empty_like(outputs)
    for episode in range(starts.size - 1):
        start, count = starts[episode], starts[episode + 1] - starts[episode]
        numbers[: 2 * _SIZE] = 0.0
        now, by = tape[0], tape[1]
        for k in range(count):
            n, t = start + k, now.tick
            copy(ticks[n], numbers[_TICK_AT:_SIZE])
            copy(truth[n], now.truth)
            for j in range(OUTPUTS):
                now.y[j] = outputs[n, j] * fallback(outside[n]) * t.heeded
            if k == 0:
                begin(trust, now.x, now.p, t.first_soc)
            tape[2 + k] = now
            kept = tape[2 + k]
            predict(trust, now.x, now.p, t, now.y)
            linearise(tables, trust, now.x, now.p, t, now.y)
            correct(trust, now.x, now.p, t, now.y)
            kept.tick.surface, kept.tick.ocv, kept.tick.slope = t.surface, t.ocv, t.slope
            std = math.sqrt(now.p[0] + LEAST_STD**2)
            kept.weight = (std / POINT) ** EMPHASIS
            results[0, n], results[1, n] = now.x[SOC] - truth[n, TRUE_SOC], std
        for k in range(count - 1, -1, -1):
            by.loss = 1.0
            by.y.fill(0.0)
            back(tape.ctypes.data + 8 * _SIZE * (2 + k), tape.ctypes.data + 8 * _SIZE)
            weight = fallback(outside[start + k]) * tape[2 + k].tick.heeded
            for j in range(OUTPUTS):
                by_outputs[start + k, j] = by.y[j] * weight
    return by_outputs
