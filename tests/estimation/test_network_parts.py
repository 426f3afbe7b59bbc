"""Features, layers, resampling and optimisers, each against something independent."""

import numpy as np
import pandas as pd
import pytest
import scipy.signal

from battery_sim.core.resampling import Resampler
from battery_sim.estimation.base import Card
from battery_sim.estimation.networks import adam, marquardt
from battery_sim.estimation.networks.estimator import NetworkEstimator
from battery_sim.estimation.networks.features import Feature, compute, list_features
from battery_sim.estimation.networks.lanes import Lanes
from battery_sim.estimation.networks.network import Network, initial_weights, layer_shapes, unpack
from battery_sim.estimation.networks.settings import Architecture, Filter, Inputs, NetworkRecipe
from battery_sim.estimation.recipes import load_recipe

SIGNALS = np.random.default_rng(0).normal([[1], [3.7], [25]], [[2], [0.1], [1]], (3, 900))


def feature(signal, operation, value=0.0, period=1.0):
    one = Feature(signal=signal, operation=operation, value=value)
    return compute([one], period, SIGNALS)[:, 0]


def as_estimator(network, noise=None):
    return NetworkEstimator(Card(kind="network", name="net", soc_reference_ah=1), network, noise)


def random_network(inputs=None, **design):
    inputs, architecture = inputs or Inputs(), Architecture(**design)
    count = len(list_features(inputs))
    weights = initial_weights(layer_shapes(inputs, architecture), np.random.default_rng(1))
    weights += np.random.default_rng(2).normal(0, 0.2, weights.size)
    unscaled = np.zeros(count), np.ones(count), np.zeros(1), np.ones(1)
    return Network(inputs, architecture, weights, *unscaled, np.array([3.0, 4.2]))


@pytest.mark.parametrize("period", [1.0, 5.0])
def test_lowpass_is_scipys_butterworth_started_from_rest(period):
    b, a = scipy.signal.butter(1, 0.005, fs=1 / period)
    current, voltage = SIGNALS[:2]
    rested = scipy.signal.lfilter(b, a, voltage - voltage[0]) + voltage[0]
    assert feature("voltage", "lowpass", 0.005, period) == pytest.approx(rested)
    assert feature("current", "lowpass", 0.005, period) == pytest.approx(
        scipy.signal.lfilter(b, a, current)
    )


def test_mean_is_pandas_rolling_mean():
    expected = pd.Series(SIGNALS[1]).rolling(80, min_periods=1).mean()
    assert feature("voltage", "mean", 400, period=5) == pytest.approx(expected.values)


def test_the_first_sample_moves_no_charge():
    assert feature("current", "charge")[[0, -1]] == pytest.approx([0, SIGNALS[0, 1:].sum() / 3600])


def test_an_estimate_is_the_same_however_the_run_is_cut():
    inputs = Inputs(lowpass_hz=[0.01], mean_s=[50], differences=True, charge=True)
    estimator = as_estimator(random_network(inputs, type="gru", hidden=[4]))
    state, pieces = estimator.start(), []
    for piece in np.split(SIGNALS, [1, 2, 30, 400], axis=1):
        state, soc, *_ = estimator.advance(state, *piece)
        pieces.append(soc)
    network = estimator.network
    whole = network.predict(compute(network.features, 1.0, SIGNALS))[:, 0]
    assert np.concatenate(pieces) == pytest.approx(whole)


@pytest.mark.parametrize("seed", range(5))
def test_resampling_conserves_charge_and_ignores_how_samples_arrive(seed):
    rng = np.random.default_rng(seed)
    dt = np.append(0, rng.choice([0, 0.1, 0.7, 1, 13.0], 299))
    dt[-1] += 2 - dt.sum() % 2
    signals = SIGNALS[:, :300]
    ticks, passed = Resampler(2.0).push(dt, signals)
    assert 2 * ticks[0, 1:].sum() == pytest.approx(signals[0] @ dt)
    assert passed[-1] == ticks.shape[1]
    stream = Resampler(2.0)
    singly = [stream.push(dt[k : k + 1], signals[:, k : k + 1])[0] for k in range(300)]
    assert np.hstack(singly) == pytest.approx(ticks)


@pytest.mark.parametrize(
    ("name", "published"),
    [("fnn", 3466), ("lstm", 3376), ("lstm-voltage", 571), ("gru-voltage", 589)],
)
def test_recipes_have_the_published_number_of_parameters(name, published):
    recipe = load_recipe(name).parse(NetworkRecipe)
    assert sum(s.size for s in layer_shapes(recipe.features, recipe.network)) == published


each_design = pytest.mark.parametrize(
    "design",
    [
        {"hidden": [5, 4, 3], "activation": ["tanh", "leaky_relu", "relu"]},
        {"type": "lstm", "hidden": [5, 4]},
        {"type": "gru", "hidden": [5]},
        {"type": "cnn-bilstm", "hidden": [4, 3], "window": 4, "kernel": 2},
    ],
    ids=lambda design: design.get("type", "dense"),
)
STARTS = np.array([np.isin(np.arange(30), at) for at in ([0, 12], [0, 1, 29])]).T.copy()
PIECE = np.random.default_rng(3).normal(size=(30, 3, 2)).astype("f4")


def lanes_of(network, steps):
    design = network.architecture
    lanes = Lanes(network.shapes, steps, 2, design.window, design.kernel)
    return lanes, lanes.arrange(network.weights)


def one_at_a_time(network):
    """The outputs for `PIECE`, from the code that an estimator runs."""
    runs = (np.split(PIECE[..., k], np.flatnonzero(STARTS[:, k])[1:]) for k in range(2))
    return np.dstack([np.vstack([network.predict(run) for run in lane]) for lane in runs])


@each_design
def test_a_network_runs_as_it_was_trained_and_forgets_at_a_new_run(design):
    network = random_network(**design)
    lanes, weights = lanes_of(network, 10)
    pieces = zip(np.split(PIECE, 3), np.split(STARTS, 3), strict=True)
    output = np.vstack([lanes.forward(weights, *piece) for piece in pieces])
    assert output == pytest.approx(one_at_a_time(network), abs=2e-5)


@each_design
def test_the_gradient_agrees_with_finite_differences(design):
    network = random_network(**design)
    lanes, weights = lanes_of(network, 30)
    slopes = np.random.default_rng(5).normal(size=(30, 1, 2)).astype("f4")
    lanes.forward(weights, PIECE, STARTS)
    gradient = lanes.restore(lanes.gradient(weights, slopes.copy()))
    nudged = (network.with_weights(w) for w in network.weights + 1e-7 * np.eye(gradient.size))
    changes = np.array([one_at_a_time(each) for each in nudged]) - one_at_a_time(network)
    assert gradient == pytest.approx((changes * slopes).sum(axis=(1, 2, 3)) / 1e-7, abs=1e-3)


@pytest.mark.parametrize("case", ["dropout", "fed the truth"])
def test_the_gradient_agrees_with_the_outputs_that_only_training_has(case):
    rng, dropout = np.random.default_rng(6), case == "dropout"
    network = random_network(type="lstm" if dropout else "cnn-bilstm", hidden=[4, 3])
    lanes, weights = lanes_of(network, 30)
    kept = 2 * rng.integers(2, size=(30, 3, 2)).astype("f4")
    piece = (PIECE, STARTS, kept) if dropout else (np.hstack([PIECE, kept[:, :1]]), STARTS)
    nudge = lanes.arrange(rng.normal(0, 2e-4, network.weights.size))
    change = lanes.forward(weights + nudge, *piece) - lanes.forward(weights - nudge, *piece)
    output = lanes.forward(weights, *piece)
    assert 2 * lanes.gradient(weights, 1 + 0 * output) @ nudge == pytest.approx(change.sum(), 0.01)
    assert output != pytest.approx(one_at_a_time(network), abs=0.01)


def test_the_loss_adds_the_greatest_square_to_the_mean():
    output, weight = np.array([[[1, -3, 8]]], "f4"), np.array([[[1, 1, 0.25]]], "f4")
    mean = np.array([2, -6, 1]) / 3
    assert adam.loss_slopes(output, 0 * output, weight, False).ravel() == pytest.approx(mean)
    assert adam.loss_slopes(output, 0 * output, weight, True).ravel() == pytest.approx(
        np.add(mean, [0, -6, 0])
    )


def test_a_steady_gradient_moves_each_free_weight_by_the_rate():
    weights, mu, nu = np.zeros((3, 3), "f4")
    for count in range(1, 6):
        gradient, free = np.array([[30, -0.01, 5], [1, 1, 0]], "f4")
        adam.update(weights, mu, nu, gradient, free, count, 0.1, 0.0)
    assert weights == pytest.approx([-0.5, 0.5, 0], abs=1e-4)


def test_the_jacobian_agrees_with_finite_differences():
    network = random_network(hidden=[5, 4, 3], activation=["tanh", "leaky_relu", "relu"])
    x = np.random.default_rng(4).normal(size=(20, 3))
    layers = unpack(network.shapes, network.weights)
    slopes = marquardt.jacobian(layers, marquardt.layer_values(layers, x), 0, np.ones((20, 1)))
    for nudge, slope in zip(1e-7 * np.eye(len(slopes)), slopes, strict=True):
        change = network.with_weights(network.weights + nudge).predict(x) - network.predict(x)
        assert slope == pytest.approx(change[:, 0] / 1e-7, abs=1e-5)


def test_the_filter_is_filterpys_unscented_filter():
    kalman = pytest.importorskip("filterpy.kalman")
    network, drop = random_network(hidden=[3]), SIGNALS[0] / 3600
    measured = network.predict(compute(network.features, 1.0, SIGNALS))[:, 0]
    points = kalman.MerweScaledSigmaPoints(1, alpha=1, beta=0, kappa=2)
    ukf = kalman.UnscentedKalmanFilter(1, 1, 1.0, lambda z: z, lambda z, dt, d: z - d, points)
    ukf.x, ukf.P, ukf.Q, ukf.R = measured[:1], 1e-2 * np.eye(1), 1e-5 * np.eye(1), 1e-2 * np.eye(1)
    for reading, fall in zip(measured[1:], drop[1:], strict=True):
        ukf.predict(d=fall)
        ukf.sigmas_f = points.sigma_points(ukf.x, ukf.P)  # FilterPy's leave the process noise out
        ukf.update(reading)
    filtered = as_estimator(network, Filter(process_noise=1e-5, measurement_noise=1e-2))
    _, soc, std, _ = filtered.advance(filtered.start(), *SIGNALS)
    assert (soc[-1], std[-1] ** 2) == pytest.approx((ukf.x[0], ukf.P[0, 0]))
