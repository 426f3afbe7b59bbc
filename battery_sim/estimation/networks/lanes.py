"""A whole network over many sequences at once, and its gradient, from the layers of `taped.py`."""

import numpy as np

from battery_sim.core.compiling import kernel, procedure, routine
from battery_sim.core.equations import flat
from battery_sim.estimation.networks.layers import KINDS, LINEAR, LSTM, RELU, UNKNOWN
from battery_sim.estimation.networks.network import Shape, unpack
from battery_sim.estimation.networks.taped import add, backward, forward, move

NO_DROPOUT = np.empty((0, 0, 0), np.float32)


class Lanes:
    """Steps through pieces of `steps` samples on (step, signal, lane), and keeps the state between.

    Weights and gradients are in the order of `arrange`. Only a closed loop has a `window` and a
    `kernel`.
    """

    def __init__(
        self, shapes: tuple[Shape, ...], steps: int, lanes: int, window: int = 1, kernel: int = 1
    ) -> None:
        matrices = _matrices(shapes)
        self.order = np.concatenate([matrix.ravel() for _, matrix in matrices])
        """Where each number lies among the network's weights, from 1. At 0 it is always zero."""
        begins = np.cumsum([0, *(matrix.size for _, matrix in matrices)])
        self.table = np.array(
            [(k, b, *m.shape) for (k, m), b in zip(matrices, begins, strict=False)]
        )
        self.closed, self.width = shapes[0].type == "conv", shapes[0].inputs // kernel
        places = window - kernel + 1 if self.closed else 1
        count, units = len(matrices), max(shape.units for shape in shapes)
        rows = max(sum(m.shape) + m.shape[1] // 2 * (kind >= LSTM) for kind, m in matrices)
        self.state = np.zeros((count, max(2 * units, places * units, rows), lanes), np.float32)
        stretches = (count, steps, places) if self.closed else (count, steps)
        self.tape = np.zeros((*stretches, rows, lanes), np.float32)

    def arrange(self, weights: np.ndarray) -> np.ndarray:
        return np.append(0, weights).astype(np.float32)[self.order]

    def restore(self, arranged: np.ndarray) -> np.ndarray:
        weights = np.zeros(self.order.max() + 1, np.float32)
        weights[self.order] = arranged
        return weights[1:]

    def forward(
        self, weights: np.ndarray, x: np.ndarray, starts: np.ndarray, kept: np.ndarray = NO_DROPOUT
    ) -> np.ndarray:
        """`Network.predict` in scaled units. `kept` multiplies the last layer's inputs.

        A closed loop that is given one input more takes that as its previous estimate.
        """
        self.piece = starts, kept, x.shape[1]
        if self.closed:
            return _loop_forward(self.table, weights, x, starts, self.state, self.tape, self.width)
        return _forward(self.table, weights, x, starts, kept, self.state, self.tape)

    def gradient(self, weights: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Of a loss with these slopes against the outputs of the last piece. Call it once."""
        starts, kept, inputs = self.piece
        if self.closed:
            own = inputs < self.width
            return _loop_backward(self.table, weights, slopes, starts, self.tape, self.width, own)
        return _backward(self.table, weights, slopes, starts, kept, self.tape)


def _matrices(shapes: tuple[Shape, ...]) -> list[tuple[int, np.ndarray]]:
    """Each layer's kind, and its matrix of places among the weights. A `bilstm` is two layers."""
    matrices = []
    for layer in unpack(shapes, 1 + np.arange(sum(shape.size for shape in shapes))):
        if layer.recurrent is None:
            matrices.append((KINDS.index(layer.activation), np.vstack([layer.weight, layer.bias])))
            continue
        matrix = np.concatenate([layer.weight, layer.recurrent, layer.bias[..., None, :]], axis=-2)
        if layer.type == "gru":
            inputs, units = len(layer.weight), len(layer.recurrent)
            matrix = np.pad(matrix, [(0, 0), (0, units)])
            matrix[inputs:-1, 2 * units :] = np.roll(matrix[inputs:-1, 2 * units :], units, axis=1)
        kind = KINDS.index(layer.type.removeprefix("bi"))
        matrices += [(kind, way) for way in matrix.reshape(-1, *matrix.shape[-2:])]
    return matrices


@routine
def _matrix(weights: np.ndarray, layer: np.ndarray) -> np.ndarray:
    return weights[layer[1] : layer[1] + layer[2] * layer[3]].reshape(layer[2], layer[3])


@procedure
def _multiply(factors: np.ndarray, target: np.ndarray) -> None:
    given, product = flat(factors), flat(target)
    for j in range(given.size):
        product[j] *= given[j]


@kernel
def _forward(
    table: np.ndarray,
    weights: np.ndarray,
    x: np.ndarray,
    starts: np.ndarray,
    kept: np.ndarray,
    state: np.ndarray,
    tape: np.ndarray,
) -> np.ndarray:
    for k in range(len(table)):
        if k == len(table) - 1:
            _multiply(kept, x)
        x = forward(table[k, 0], _matrix(weights, table[k]), x, starts, state[k], tape[k])
    return x


@kernel
def _backward(
    table: np.ndarray,
    weights: np.ndarray,
    slopes: np.ndarray,
    starts: np.ndarray,
    kept: np.ndarray,
    tape: np.ndarray,
) -> np.ndarray:
    gradient = np.zeros(weights.size, np.float32)
    for k in range(len(table) - 1, -1, -1):
        matrix, own = _matrix(weights, table[k]), _matrix(gradient, table[k])
        slopes = backward(table[k, 0], matrix, slopes, starts, tape[k], own)
        if k == len(table) - 1:
            _multiply(kept, slopes)
    return gradient


@procedure
def _slide(window: np.ndarray, newest: np.ndarray, starts: np.ndarray) -> None:
    """Drop the oldest rows of a window and add the newest. A lane that starts has only those."""
    for place in range(len(window)):
        move(window[place + 1] if place + 1 < len(window) else newest, window[place])
    for lane in range(starts.size):
        if starts[lane]:
            for place in range(len(window)):
                for row in range(len(newest)):
                    window[place, row, lane] = newest[row, lane]


@procedure
def _slide_back(window: np.ndarray, newest: np.ndarray, starts: np.ndarray) -> None:
    """From the slopes against a window, to those against `newest` and the window before."""
    move(window[-1], newest)
    for place in range(len(window) - 1, 0, -1):
        move(window[place - 1], window[place])
    oldest = flat(window[0])
    for j in range(oldest.size):
        oldest[j] = 0
    for lane in range(starts.size):
        if starts[lane]:
            for place in range(len(window)):
                for row in range(len(newest)):
                    newest[row, lane] += window[place, row, lane]
                    window[place, row, lane] = 0


@kernel
def _loop_forward(
    table: np.ndarray,
    weights: np.ndarray,
    x: np.ndarray,
    starts: np.ndarray,
    state: np.ndarray,
    tape: np.ndarray,
    width: int,
) -> np.ndarray:
    """The window slides by one row, so only its newest stretch is convolved; the rest is kept."""
    (steps, inputs, lanes), places = x.shape, tape.shape[2]
    conv, last = _matrix(weights, table[0]), _matrix(weights, table[3])
    stretch, filters, units = len(conv) - 1, conv.shape[1], len(last) // 2
    rows = state[0][:stretch].reshape(stretch // width, width, lanes)
    seen = state[1][: places * filters].reshape(places, filters, lanes)
    y, row = np.empty((steps, 1, lanes), np.float32), np.empty((width, lanes), np.float32)
    ends = np.empty((1, 2 * units, lanes), np.float32)
    ordered = np.empty((places, filters, lanes), np.float32)
    afresh = np.zeros((places, lanes), np.bool_)
    for lane in range(lanes):
        afresh[0, lane] = True
    for t in range(steps):
        for lane in range(lanes):
            row[-1, lane] = UNKNOWN if starts[t, lane] else state[3, 0, lane]
        move(x[t], row[:inputs])
        _slide(rows, row, starts[t])
        given = rows.reshape(1, stretch, lanes)
        _slide(seen, forward(RELU, conv, given, afresh, state[2], tape[0, t])[0], starts[t])
        for way in range(2):
            for place in range(places):
                move(seen[places - 1 - place if way else place], ordered[place])
            matrix = _matrix(weights, table[1 + way])
            outputs = forward(LSTM, matrix, ordered, afresh, state[2], tape[1 + way, t])
            move(outputs[-1], ends[0][way * units : (way + 1) * units])
        move(forward(LINEAR, last, ends, afresh, state[2], tape[3, t])[0], y[t])
        move(y[t], state[3][:1])
    return y


@kernel
def _loop_backward(
    table: np.ndarray,
    weights: np.ndarray,
    slopes: np.ndarray,
    starts: np.ndarray,
    tape: np.ndarray,
    width: int,
    own_estimate: bool,
) -> np.ndarray:
    (steps, _, lanes), places = slopes.shape, tape.shape[2]
    conv, last = _matrix(weights, table[0]), _matrix(weights, table[3])
    filters, units = conv.shape[1], len(last) // 2
    gradient, row = np.zeros(weights.size, np.float32), np.empty((width, lanes), np.float32)
    rows = np.zeros(((len(conv) - 1) // width, width, lanes), np.float32)
    seen = np.zeros((places, filters, lanes), np.float32)
    newest = np.empty((1, filters, lanes), np.float32)
    outputs = np.zeros((places, units, lanes), np.float32)
    never = np.zeros((places, lanes), np.bool_)
    for t in range(steps - 1, -1, -1):
        own = _matrix(gradient, table[3])
        ends = backward(LINEAR, last, slopes[t : t + 1], never, tape[3, t], own)[0]
        for way in range(2):
            move(ends[way * units :], outputs[-1])
            matrix, own = _matrix(weights, table[1 + way]), _matrix(gradient, table[1 + way])
            ordered = backward(LSTM, matrix, outputs, never, tape[1 + way, t], own)
            for place in range(places):
                add(ordered[place], seen[places - 1 - place if way else place])
        _slide_back(seen, newest[0], starts[t])
        add(backward(RELU, conv, newest, never, tape[0, t], _matrix(gradient, table[0])), rows)
        _slide_back(rows, row, starts[t])
        for lane in range(lanes):
            if own_estimate and t > 0 and not starts[t, lane]:
                slopes[t - 1, 0, lane] += row[-1, lane]
    return gradient
