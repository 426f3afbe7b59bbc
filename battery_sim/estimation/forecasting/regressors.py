"""The regressors that a forecaster retrains at each sample.

Each is called with its training windows (example, history, feature), their targets, and the newest
window, and returns the prediction for that one.
"""

import itertools
from collections.abc import Callable

import numpy as np

from battery_sim.estimation.networks.adam import update
from battery_sim.estimation.networks.lanes import Lanes
from battery_sim.estimation.networks.network import Shape, unpack

Regressor = Callable[[np.ndarray, np.ndarray, np.ndarray], float]


def svr(kernel: str) -> Regressor:
    from sklearn.svm import SVR

    def predict(windows: np.ndarray, targets: np.ndarray, newest: np.ndarray) -> float:
        model = SVR(kernel=kernel, C=0.3, coef0=1.0).fit(windows.reshape(len(windows), -1), targets)
        return float(model.predict(newest.reshape(1, -1))[0])

    return predict


def lstm(
    window: tuple[int, int], units: int, most: int, epochs: int, rate: float, seed: int
) -> Regressor:
    """Lowers the mean absolute error, and keeps its weights between samples.

    `window` is the shape of one, and `most` the greatest count of them.
    """
    (history, features), rng = window, np.random.default_rng(seed)
    shapes = Shape("lstm", "linear", features, units), Shape("dense", "linear", units, 1)
    drawn = np.zeros(sum(shape.size for shape in shapes))
    layer = unpack(shapes, drawn)[0]
    assert layer.recurrent is not None
    layer.weight[:] = rng.normal(0, features**-0.5, layer.weight.shape)
    layer.recurrent[:] = rng.normal(0, units**-0.5, layer.recurrent.shape)
    layer.bias[units : 2 * units] = 1  # The cell starts by keeping most of what it holds.
    batch, single = Lanes(shapes, history, most), Lanes(shapes, history, 1)
    weights, free = batch.arrange(drawn), batch.arrange(np.ones(drawn.size))
    mu, nu, counts = 0 * weights, 0 * weights, itertools.count(1)

    def outputs(lanes: Lanes, windows: np.ndarray) -> np.ndarray:
        x = np.zeros((history, features, lanes.state.shape[-1]), np.float32)
        x[..., : len(windows)] = windows.transpose(1, 2, 0)
        starts = np.zeros(x[:, 0].shape, bool)
        starts[0] = True
        return lanes.forward(weights, x, starts)[-1, 0, : len(windows)]

    def predict(windows: np.ndarray, targets: np.ndarray, newest: np.ndarray) -> float:
        for _ in range(epochs):
            slopes = np.zeros((history, 1, most), np.float32)
            slopes[-1, 0, : len(windows)] = np.sign(outputs(batch, windows) - targets) / len(
                windows
            )
            update(weights, mu, nu, batch.gradient(weights, slopes), free, next(counts), rate, 0.0)
        return float(outputs(single, newest[None])[0])

    return predict
