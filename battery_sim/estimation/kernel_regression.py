"""Kernel baselines on one sample's current, voltage and temperature (Yang et al., Energy 2020).

scikit-learn fits them. Both come down to SOC = bias + Σ weight·k(|x − centre|), so that is what is
stored and run: k(d) = exp(−d²) for `svr`, and exp(−d) for `gpr`.
"""

import math
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import Field

from battery_sim.core.compiling import equation, kernel
from battery_sim.core.errors import InputError
from battery_sim.core.files import Content
from battery_sim.core.metrics import summarise
from battery_sim.core.settings import Settings
from battery_sim.estimation.archive import Arrays, take
from battery_sim.estimation.base import Card, StepEstimator, measured
from battery_sim.estimation.data import Runs

if TYPE_CHECKING:
    from battery_sim.estimation.training import Task

BLOCK = 256
FARTHEST, HALVINGS = 40.0, 5
TAYLOR = tuple(1 / math.factorial(power) for power in range(7, -1, -1))
"""Of the exponential. Where the series is poor, its 32nd power is as good as zero."""
LEAST_SPAN = np.array([1e-6, 1e-3, 10.0])
"""A, V and K: a steady temperature's noise must not be stretched into a signal."""


class SvrSettings(Settings):
    samples: int = Field(4000, ge=10, le=50_000)
    """Drawn at random from the training runs: the cost grows faster than their square."""
    cost: float = Field(10.0, gt=0, le=1e4)
    gamma: float = Field(0.5, gt=0)
    epsilon: float = Field(0.02, ge=0, lt=1)


class GprSettings(Settings):
    samples: int = Field(1500, ge=10, le=10_000)
    tuning_samples: int = Field(500, ge=10, le=5000)
    """On which the length scales and the noise are set, by marginal likelihood."""


class KernelRegression(StepEstimator):
    def __init__(self, card: Card, arrays: Arrays) -> None:
        super().__init__(card)
        self.centres = take(arrays, "centres", None, 3)
        self.weights = take(arrays, "weights", len(self.centres))
        self.scale, self.bias = take(arrays, "scale", 3), take(arrays, "bias", 1)

    @property
    def parameters(self) -> int:
        return sum(array.size for array in self.contents()[1].values())

    @property
    def operations(self) -> int:
        return 3 + 12 * self.weights.size

    def contents(self) -> tuple[Content, Arrays]:
        return {}, {name: getattr(self, name) for name in ("centres", "weights", "scale", "bias")}

    def start(self) -> None:
        return None

    def advance(
        self, state: None, current: np.ndarray, voltage: np.ndarray, temperature: np.ndarray
    ) -> tuple[None, np.ndarray, None]:
        inputs = np.column_stack([current, voltage, temperature]) * self.scale
        scaled = np.ascontiguousarray(inputs.T), self.centres * self.scale
        sums = _weighted_sums(*scaled, self.weights, self.card.kind == "gpr")
        return None, (self.bias + sums).clip(0, 1), None


@equation
def _decay(x: float) -> float:
    """exp(−x) for x ≥ 0, within 1e-11. Unlike the library's, it runs in the processor's vectors."""
    y, series = min(x, FARTHEST) / -(2.0**HALVINGS), 0.0
    for coefficient in TAYLOR:
        series = series * y + coefficient
    for _ in range(HALVINGS):
        series *= series
    return series


@kernel
def _weighted_sums(
    inputs: np.ndarray, centres: np.ndarray, weights: np.ndarray, rooted: bool
) -> np.ndarray:
    """For inputs on (signal, sample), a block at a time so that they stay in the cache."""
    sums = np.zeros(inputs.shape[1])
    for first in range(0, sums.size, BLOCK):
        own = sums[first : first + BLOCK]
        a, b, c = inputs[0][first:], inputs[1][first:], inputs[2][first:]
        for k in range(weights.size):
            x, y, z, weight = centres[k, 0], centres[k, 1], centres[k, 2], weights[k]
            for n in range(own.size):
                square = (a[n] - x) ** 2 + (b[n] - y) ** 2 + (c[n] - z) ** 2
                own[n] += weight * _decay(math.sqrt(square) if rooted else square)
    return sums


def draw(runs: Runs, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """About `count` samples, in random order: their inputs and their SOC."""
    shares = runs.samples * runs.weights
    rows = []
    for index, wanted in enumerate(rng.multinomial(count, shares / shares.sum())):
        if wanted:
            run = runs[index]
            table = np.vstack([measured(run), run["soc"].values]).T
            rows.append(rng.choice(table, min(wanted, len(table)), replace=False))
    table = rng.permutation(np.vstack(rows))
    return table[:, :3], table[:, 3]


def _unit_scale(inputs: np.ndarray) -> np.ndarray:
    """To a span of two, as from −1 to 1. Both kernels ignore a shift."""
    return 2 / np.maximum(np.ptp(inputs, axis=0), LEAST_SPAN)


def fit_svr(inputs: np.ndarray, soc: np.ndarray, settings: SvrSettings) -> Arrays:
    from sklearn.svm import SVR

    scale = _unit_scale(inputs) * np.sqrt(settings.gamma)
    model = SVR(C=settings.cost, gamma=1.0, epsilon=settings.epsilon).fit(inputs * scale, soc)
    return {
        "centres": inputs[model.support_],
        "weights": model.dual_coef_[0],
        "scale": scale,
        "bias": model.intercept_,
    }


def fit_gpr(inputs: np.ndarray, soc: np.ndarray, settings: GprSettings) -> Arrays:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import Matern, WhiteKernel

    scale, few = _unit_scale(inputs), slice(settings.tuning_samples)
    scaled, centred = inputs * scale, soc - soc.mean()
    prior = 0.1 * Matern(np.ones(3), (1e-2, 1e3), nu=0.5) + WhiteKernel(1e-3, (1e-8, 1))
    with warnings.catch_warnings():
        # An input that says nothing, such as a steady temperature, ends on its bound.
        warnings.simplefilter("ignore", ConvergenceWarning)
        tuned = GaussianProcessRegressor(prior).fit(scaled[few], centred[few]).kernel_
    model = GaussianProcessRegressor(tuned, optimizer=None).fit(scaled, centred)
    variance, lengths = tuned.k1.k1.constant_value, tuned.k1.k2.length_scale
    return {
        "centres": inputs,
        "weights": variance * model.alpha_,
        "scale": scale / lengths,
        "bias": soc.mean(keepdims=True),
    }


def train(task: "Task") -> KernelRegression:
    kinds: dict[str, Any] = {"svr": (SvrSettings, fit_svr), "gpr": (GprSettings, fit_gpr)}
    model, fit = kinds[task.recipe.kind]
    settings = task.recipe.parse(model)
    if task.start_from is not None:
        raise InputError(f"{task.recipe.name} is fitted afresh each time. Leave out --start-from.")
    training, validation = task.runs.split(hold_out=0)  # nothing here stops early
    rng = np.random.default_rng(task.seed)
    estimator = KernelRegression(task.card(), fit(*draw(training, settings.samples, rng), settings))
    if len(validation):
        inputs, soc = draw(validation, 5000, np.random.default_rng(0))
        error = estimator.advance(None, *inputs.T)[1] - soc
        estimator.card = task.card(validation_rmse=100 * summarise(error).rmse)
    return estimator


def load(card: Card, description: Content, arrays: Arrays) -> KernelRegression:
    return KernelRegression(card, arrays)
