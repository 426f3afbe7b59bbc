"""One layer over many sequences at once, forward and backward, in single precision.

Signals lie on (step, row, lane), so each gate is one stretch of memory that the processor's vectors
fill, however few units a layer has. A layer is one matrix, whose rows meet its inputs, then its own
last output if it is recurrent, then a one. A GRU has four gates like an LSTM: the two parts of its
third stay apart. The forward pass writes a tape of those rows and of the gates, and the backward
pass uses it up. `layers.py` has the same layers for one sample, which is what an estimator runs.
"""

import numpy as np

from battery_sim.core.compiling import procedure, routine
from battery_sim.core.equations import copy, flat
from battery_sim.estimation.networks.layers import LEAK, LEAKY_RELU, LINEAR, LSTM, TANH

ZERO, ONE, LEAK_SLOPE = np.float32(0), np.float32(1), np.float32(LEAK)
AS_TANH, AS_SIGMOID = np.float32(1), np.float32(0.5)
ABOVE = tuple(map(np.float32, (34_459_425, 4_729_725, 135_135, 990)))
BELOW = tuple(map(np.float32, (34_459_425, 16_216_200, 945_945, 13_860, 45)))
"""Lambert's continued fraction for tanh, cut after 17: it is within 7e-6, and needs no library."""
SATURATED = np.float32(6.297)
"""Where that fraction reaches one."""


@procedure
def move(source: np.ndarray, target: np.ndarray) -> None:
    copy(flat(source), flat(target))


@procedure
def add(source: np.ndarray, target: np.ndarray) -> None:
    given, total = flat(source), flat(target)
    for j in range(total.size):
        total[j] += given[j]


@procedure
def _lay_beside(source: np.ndarray, target: np.ndarray, column: int) -> None:
    for row in range(len(target)):
        copy(source[row], target[row][column : column + source.shape[1]])


@procedure
def _forget(state: np.ndarray, starts: np.ndarray) -> None:
    for lane in range(starts.size):
        if starts[lane]:
            for row in range(len(state)):
                state[row, lane] = ZERO


@procedure
def _squash(values: np.ndarray, slope: np.float32) -> None:
    for j in range(values.size):
        x = min(max(slope * values[j], -SATURATED), SATURATED)
        s = x * x
        above = ABOVE[0] + s * (ABOVE[1] + s * (ABOVE[2] + s * (ABOVE[3] + s)))
        below = BELOW[0] + s * (BELOW[1] + s * (BELOW[2] + s * (BELOW[3] + s * BELOW[4])))
        values[j] = slope * x * above / below + (ONE - slope)


@procedure
def _dense(kind: int, values: np.ndarray) -> None:
    if kind == TANH:
        _squash(values, AS_TANH)
    elif kind != LINEAR:
        leak = LEAK_SLOPE if kind == LEAKY_RELU else ZERO
        for j in range(values.size):
            values[j] = max(values[j], leak * values[j])


@procedure
def _dense_back(kind: int, values: np.ndarray, slopes: np.ndarray) -> None:
    if kind == TANH:
        for j in range(values.size):
            values[j] = slopes[j] * (ONE - values[j] * values[j])
    else:
        leak = ONE if kind == LINEAR else LEAK_SLOPE if kind == LEAKY_RELU else ZERO
        for j in range(values.size):
            values[j] = slopes[j] * (ONE if values[j] > ZERO else leak)


@procedure
def _lstm(tape: np.ndarray, state: np.ndarray) -> None:
    """The tape takes the four gates, the cell before, and tanh of the cell after."""
    n = state.size // 2
    enter, keep, new, show, cell = tape, tape[n:], tape[2 * n :], tape[3 * n :], state[n:]
    before, shown = tape[4 * n :], tape[5 * n :]
    _squash(enter[: 2 * n], AS_SIGMOID)
    _squash(new[:n], AS_TANH)
    _squash(show[:n], AS_SIGMOID)
    for j in range(n):
        before[j] = cell[j]
        cell[j] = shown[j] = keep[j] * cell[j] + enter[j] * new[j]
    _squash(shown[:n], AS_TANH)
    for j in range(n):
        state[j] = show[j] * shown[j]


@procedure
def _lstm_back(tape: np.ndarray, slopes: np.ndarray) -> None:
    n = slopes.size // 2
    enter, keep, new, show, cell = tape, tape[n:], tape[2 * n :], tape[3 * n :], slopes[n:]
    before, shown = tape[4 * n :], tape[5 * n :]
    for j in range(n):
        output, gate, value = slopes[j], show[j], shown[j]
        cell[j] += output * gate * (ONE - value * value)
        show[j] = output * value * gate * (ONE - gate)
        slopes[j] = ZERO
    for j in range(n):
        slope, entered, kept, value = cell[j], enter[j], keep[j], new[j]
        enter[j] = slope * value * entered * (ONE - entered)
        keep[j] = slope * before[j] * kept * (ONE - kept)
        new[j] = slope * entered * (ONE - value * value)
        cell[j] = slope * kept


@procedure
def _gru(tape: np.ndarray, state: np.ndarray) -> None:
    """The tape takes the four gates and the output before."""
    n = state.size // 2
    reset, keep, new, fed, before = tape, tape[n:], tape[2 * n :], tape[3 * n :], tape[4 * n :]
    _squash(reset[: 2 * n], AS_SIGMOID)
    for j in range(n):
        new[j] += reset[j] * fed[j]
    _squash(new[:n], AS_TANH)
    for j in range(n):
        before[j] = state[j]
        state[j] = new[j] + keep[j] * (state[j] - new[j])


@procedure
def _gru_back(tape: np.ndarray, slopes: np.ndarray) -> None:
    n = slopes.size // 2
    reset, keep, new, fed, before = tape, tape[n:], tape[2 * n :], tape[3 * n :], tape[4 * n :]
    for j in range(n):
        slope, kept, value = slopes[j], keep[j], new[j]
        new[j] = slope * (ONE - kept) * (ONE - value * value)
        keep[j] = slope * (before[j] - value) * kept * (ONE - kept)
        slopes[j] = slope * kept
    for j in range(n):
        gate = reset[j]
        reset[j] = new[j] * fed[j] * gate * (ONE - gate)
        fed[j] = new[j] * gate


@routine
def forward(
    kind: int,
    matrix: np.ndarray,
    x: np.ndarray,
    starts: np.ndarray,
    state: np.ndarray,
    tape: np.ndarray,
) -> np.ndarray:
    """The layer's outputs. A lane's `state` is cleared where it `starts`, and is carried on."""
    (steps, inputs, lanes), (rows, gates) = x.shape, matrix.shape
    fed = rows - 1 - inputs
    y, state = np.empty((steps, fed or gates, lanes), np.float32), state[: 2 * fed]
    for t in range(steps):
        given, after = tape[t][:rows], tape[t][rows:]
        _forget(state, starts[t])
        move(x[t], given[:inputs])
        move(state, given[inputs : rows - 1])
        for lane in range(lanes):
            given[rows - 1, lane] = ONE
        np.dot(matrix.T, given, after[:gates])
        if kind < LSTM:
            _dense(kind, flat(after[:gates]))
        elif kind == LSTM:
            _lstm(flat(after), flat(state))
        else:
            _gru(flat(after), flat(state))
        move(state if fed else after, y[t])
    return y


@routine
def backward(
    kind: int,
    matrix: np.ndarray,
    slopes: np.ndarray,
    starts: np.ndarray,
    tape: np.ndarray,
    gradient: np.ndarray,
) -> np.ndarray:
    """The loss's slopes against the inputs, from those against the outputs. `gradient` adds up."""
    (steps, units, lanes), (rows, gates) = slopes.shape, matrix.shape
    fed = units * (kind >= LSTM)
    inputs = rows - 1 - fed
    found = np.empty((steps, inputs, lanes), np.float32)
    carried, before = np.zeros((2 * fed, lanes), np.float32), np.empty((rows, lanes), np.float32)
    together = np.empty((rows + gates, steps * lanes), np.float32)
    for t in range(steps - 1, -1, -1):
        after = tape[t][rows:]
        add(slopes[t], carried[:fed])
        if kind < LSTM:
            _dense_back(kind, flat(after[:gates]), flat(slopes[t]))
        elif kind == LSTM:
            _lstm_back(flat(after), flat(carried))
        else:
            _gru_back(flat(after), flat(carried))
        np.dot(matrix, after[:gates], before)
        _lay_beside(tape[t], together, t * lanes)
        move(before, found[t])
        add(before[inputs:], carried[:fed])
        _forget(carried, starts[t])
    add(np.dot(together[:rows], together[rows:].T), gradient)
    return found
