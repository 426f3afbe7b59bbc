"""One sample of several runs at once, each in a lane of the processor's vectors.

Everything about the lanes stands in one array `w`, on (field, lane). A lane keeps the corner values
of the patch of its tables that it is in, so that no sample needs a search or a gather.
"""

import math
from typing import NamedTuple

import numpy as np

from battery_sim.core.compiling import equation, routine
from battery_sim.core.units import KELVIN
from battery_sim.models.ecm.circuit import (
    QUANTITIES,
    State,
    Tables,
    Values,
    as_state,
    core_temperature,
    locate,
    respond,
    surface_soc,
)
from battery_sim.models.ecm.simd.vectors import (
    WIDTH,
    Lanes,
    lanes_of,
    load,
    load_rows,
    store,
    two_to_the,
    where,
)
from battery_sim.models.stepping.control import Rules

CONSTANT, VARYING, SIDED = range(3)
"""How a quantity is read: once; from its patch; from the patch of charge or of discharge."""

NEAR = 2e-4
"""As a share of a patch. Over so little, a quantity is a straight line to 1e-7."""
_LN_2 = math.log(2)

_COUNT, _STATES = len(QUANTITIES), len(State._fields)
_FIELD_SIZES = [_STATES, _STATES, len(Rules._fields), 5, 4, 4, 4, 4, _COUNT, _COUNT, 8 * _COUNT]
_FIELD_SIZES += [1] * 9
_STARTS = np.cumsum([0, *_FIELD_SIZES]).tolist()
STATE, AFTER, RULES, CONSTANTS = _STARTS[:4]
SOC_SPAN, COLDNESS_SPAN, OCV_SPAN, OCV_PATCH, VALUES, NUDGED, PATCHES = _STARTS[4:11]
TEMPERATURE, ISOTHERMAL, CURRENT, ASKED, VOLTAGE, OCV, SLOPE, SHARE, SIDE, FIELDS = _STARTS[11:]


class Stack(NamedTuple):
    """The variants of one cell that a batch runs: `Tables`, with a first axis where they differ."""

    soc: np.ndarray
    coldness: np.ndarray
    logs: np.ndarray
    ocv_soc: np.ndarray
    ocv: np.ndarray
    constants: np.ndarray
    reading: np.ndarray
    """For each quantity: `CONSTANT`, `VARYING` or `SIDED`."""


class Thermal(NamedTuple):
    """What `heat_up` reads of `Tables`."""

    heat_capacity: Lanes
    thermal_resistance: Lanes
    entropic_coefficient: Lanes


@equation
def tables_of(stack: Stack, variant: int) -> Tables:
    c, logs, ocv = stack.constants[variant], stack.logs[variant], stack.ocv[variant]
    return Tables(stack.soc, stack.coldness, logs, stack.ocv_soc, ocv, c[0], c[1], c[2], c[3], c[4])


@routine
def enter(w: np.ndarray, lane: int, stack: Stack, variant: int) -> None:
    """Give a lane a cell, with no patch yet."""
    for k in range(5):
        w[CONSTANTS + k, lane] = stack.constants[variant, k]
    for q in range(_COUNT):
        w[VALUES + q, lane] = math.exp(stack.logs[variant, 0, 0, 0, q])
    w[SOC_SPAN, lane] = w[OCV_SPAN, lane] = np.inf


@equation
def _set_span(w: np.ndarray, span: int, lane: int, grid: np.ndarray, x: float) -> int:
    """A span is where its interval holds, from and to, then its origin and 1 / width."""
    i = locate(grid, x)[0]
    w[span, lane] = grid[i] if i > 0 else -np.inf
    w[span + 1, lane] = grid[i + 1] if i + 2 < grid.size else np.inf
    w[span + 2, lane], w[span + 3, lane] = grid[i], 1 / (grid[i + 1] - grid[i])
    return i


@equation
def _set_patch(w: np.ndarray, patch: int, lane: int, table: np.ndarray, i: int, j: int) -> None:
    w[patch, lane] = table[i, j]
    w[patch + 1, lane] = table[i, j + 1] - table[i, j]
    w[patch + 2, lane] = table[i + 1, j] - table[i, j]
    w[patch + 3, lane] = table[i + 1, j + 1] - table[i + 1, j] - w[patch + 1, lane]


@equation
def _move_patches(w: np.ndarray, lanes: int, stack: Stack, variants: np.ndarray) -> None:
    """The lanes' surface SOC and coldness wait in `AFTER`."""
    for lane in range(WIDTH):
        if lanes >> lane & 1:
            i = _set_span(w, SOC_SPAN, lane, stack.soc, w[AFTER, lane])
            j = _set_span(w, COLDNESS_SPAN, lane, stack.coldness, w[AFTER + 1, lane])
            w[OCV_SPAN, lane] = np.inf
            for q in range(_COUNT):
                for side in range(stack.reading[q]):
                    table = stack.logs[variants[lane], side, :, :, q]
                    patch = PATCHES + 8 * q + 4 * side
                    _set_patch(w, patch, lane, table, i, j)
                    for k in range(4):  # Powers of two are quicker than those of e.
                        w[patch + k, lane] /= _LN_2


@equation
def _move_ocv_patch(w: np.ndarray, lanes: int, stack: Stack, variants: np.ndarray) -> None:
    for lane in range(WIDTH):
        if lanes >> lane & 1:
            i = _set_span(w, OCV_SPAN, lane, stack.ocv_soc, surface_soc(as_state(w[AFTER:, lane])))
            j = locate(stack.coldness, w[COLDNESS_SPAN + 2, lane])[0]
            _set_patch(w, OCV_PATCH, lane, stack.ocv[variants[lane]], i, j)


@equation
def _outside(w: np.ndarray, span: int, x: Lanes) -> Lanes:
    return (x < load(w, span)) | (x >= load(w, span + 1))


@equation
def _share(w: np.ndarray, span: int, x: Lanes) -> Lanes:
    return (x - load(w, span + 2)) * load(w, span + 3)


@equation
def _held(share: Lanes) -> Lanes:
    return where(share < 0.0, 0.0, where(share > 1.0, 1.0, share))


@equation
def _bilinear(w: np.ndarray, patch: int, f: Lanes, g: Lanes) -> Lanes:
    return (
        load(w, patch) + g * load(w, patch + 1) + f * (load(w, patch + 2) + g * load(w, patch + 3))
    )


@equation
def _read_tables(w: np.ndarray, stack: Stack, f: Lanes, g: Lanes, charging: Lanes) -> None:
    for q in range(_COUNT):
        if stack.reading[q] != CONSTANT:
            log = _bilinear(w, PATCHES + 8 * q, f, g)
            if stack.reading[q] == SIDED:
                log = where(charging, _bilinear(w, PATCHES + 8 * q + 4, f, g), log)
            store(w, VALUES + q, two_to_the(log))


@equation
def _nudge_values(w: np.ndarray, stack: Stack, shift: Lanes, g: Lanes, charging: Lanes) -> None:
    """Move them along their slopes in SOC, by this share of the patch."""
    step = shift * _LN_2
    for q in range(_COUNT):
        value, patch = load(w, VALUES + q), PATCHES + 8 * q
        if stack.reading[q] != CONSTANT:
            slope = load(w, patch + 2) + g * load(w, patch + 3)
            if stack.reading[q] == SIDED:
                slope = where(charging, load(w, patch + 6) + g * load(w, patch + 7), slope)
            store(w, VALUES + q, value + value * slope * step)


@equation
def advance_lanes(
    w: np.ndarray, stack: Stack, variants: np.ndarray, current: Lanes, dt: Lanes, again: bool
) -> Lanes:
    """`circuit.advance` from `STATE` to `AFTER`, `OCV` and `VOLTAGE`, which it also returns.

    With `again`, the last call was for the same sample. A lane whose current is nearly the same is
    at nearly the same `SHARE` of its patch, on the same `SIDE`, and need not read the tables anew.
    """
    state = State(*load_rows(w, STATE, _STATES))
    used = current * (dt / (3600 * load(w, CONSTANTS)))
    surface = surface_soc(state) - used
    coldness = -1 / (core_temperature(state, load(w, TEMPERATURE)) + KELVIN)
    outside = _outside(w, SOC_SPAN, surface) | _outside(w, COLDNESS_SPAN, coldness)
    moved = lanes_of(outside)
    if moved:
        store(w, AFTER, surface)
        store(w, AFTER + 1, coldness)
        _move_patches(w, moved, stack, variants)
    f, g = _held(_share(w, SOC_SPAN, surface)), _share(w, COLDNESS_SPAN, coldness)
    shift, side = f - load(w, SHARE), where(current < 0.0, 1.0, 0.0)
    is_far = outside | ~(abs(shift) + abs(side - load(w, SIDE)) < NEAR)
    is_mixed = again and lanes_of(is_far) != 0
    store(w, SHARE, f)
    store(w, SIDE, side)
    if again:
        _nudge_values(w, stack, shift, g, current < 0.0)
    for q in range(_COUNT * is_mixed):
        store(w, NUDGED + q, load(w, VALUES + q))
    if is_mixed or not again:
        _read_tables(w, stack, f, g, current < 0.0)
    for q in range(_COUNT * is_mixed):
        store(w, VALUES + q, where(is_far, load(w, VALUES + q), load(w, NUDGED + q)))
    values = Values(*load_rows(w, VALUES, _COUNT))
    after, overpotential = respond(values, state, current, dt, used, load(w, CONSTANTS + 1))
    for k in range(len(after)):
        store(w, AFTER + k, after[k])
    surface = surface_soc(after)
    moved = lanes_of(_outside(w, OCV_SPAN, surface))
    if moved:
        _move_ocv_patch(w, moved, stack, variants)
    ocv = _bilinear(w, OCV_PATCH, _share(w, OCV_SPAN, surface), _held(g))
    store(w, OCV, ocv)
    store(w, VOLTAGE, ocv + overpotential)
    return ocv + overpotential
