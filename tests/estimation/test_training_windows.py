import tracemalloc

import numpy as np
import pytest

import battery_sim as bs
from battery_sim.core.datasets import save_data, stack
from battery_sim.core.runs import make_run
from battery_sim.estimation import windows as module


def ramp(start, samples, split="train", **more):
    """Every sample has a value of its own, so that a window shows where it came from."""
    value = start + np.arange(samples, dtype=float)
    signals = {"current": value, "voltage": -2 * value, "temperature": 0 * value + 25}
    signals |= {"soc": value / 1000, **more}
    return make_run(np.arange(samples), signals, name=f"from {start}", split=split)


@pytest.fixture(scope="module")
def data():
    return stack([ramp(0, 50), ramp(100, 30), ramp(500, 40, "test"), ramp(900, 5)])


def test_windows_stay_within_a_run_and_end_at_their_target(data):
    made = bs.windows(data, length=20, stride=10)
    x, y = made
    assert (x.shape, x.dtype, y.dtype) == ((6, 20, 3), np.float32, np.float32)
    current = x[..., 0] * made.scaling.std[0] + made.scaling.mean[0]
    np.testing.assert_allclose(
        current, np.add.outer([0, 10, 20, 30, 100, 110], range(20)), atol=1e-3
    )
    np.testing.assert_allclose(1000 * y, current[:, -1], atol=1e-3)
    assert [made.names[k] for k in made.run] == ["from 0"] * 4 + ["from 100"] * 2
    np.testing.assert_array_equal(bs.windows(data, 20, stride=10, sequence=True).y[:, -1], y)


def test_every_split_is_scaled_by_the_training_runs_alone(data):
    learnt = np.r_[0:50, 100:130, 900:905]
    test = bs.windows(data, length=40, split="test")
    scaled = (np.arange(500, 540) - learnt.mean()) / learnt.std()
    np.testing.assert_allclose(test.x[0], np.c_[scaled, -scaled, 0 * scaled], atol=1e-5)
    alone = bs.windows(ramp(500, 40, "test"), 40, "test", scaling=test.scaling)
    np.testing.assert_array_equal(alone.x, test.x)


def test_a_scaling_brings_its_inputs_and_refuses_others(data):
    scaling = bs.windows(data, length=20, inputs=["voltage", "current"]).scaling
    assert bs.windows(data, 40, "test", scaling=scaling).x.shape == (1, 40, 2)
    with pytest.raises(bs.InputError, match="the scaling is of voltage, current"):
        bs.windows(data, 40, "test", inputs=["current", "voltage"], scaling=scaling)


def test_no_window_spans_a_gap():
    run = ramp(0, 60, split=None, gap=np.r_[np.zeros(25), np.ones(10), np.zeros(25)])
    _, y = bs.windows(run, length=24, stride=1)
    np.testing.assert_allclose(1000 * y, [23, 24, 58, 59], atol=1e-3)


def test_streamed_windows_are_the_same_and_batches_meet_each_once(data, tmp_path):
    save_data(data, tmp_path / "data.nc")
    held = bs.windows(data, length=8, sequence=True)
    streamed = bs.windows(tmp_path / "data.nc", length=8, sequence=True, stream=True)
    simple = (3, -1, np.s_[2:9], [5, 1], np.s_[:, -1], np.s_[4, :2])
    for index in (*simple, np.s_[..., 0], np.s_[:, :, [1, 0]], np.s_[[1, 2], [3, 4]], ()):
        np.testing.assert_array_equal(streamed.x[index], held.x[index], strict=True)
    targets = np.concatenate([y[:, 0] for _, y in streamed.batches(16, seed=1)])
    assert list(targets) != sorted(targets) == list(held.y[:, 0])
    with pytest.raises(bs.InputError, match="streamed"):
        np.asarray(streamed.x)


def test_windows_that_outgrow_memory_are_streamed():
    run = ramp(0, 200_000)
    tracemalloc.start()
    x, y = bs.windows(run, length=5000, stride=1)
    assert x[:, -1].shape == (len(y), 3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 4 * np.prod(x.shape) > 10 * module.MAX_BYTES_IN_MEMORY > 100 * peak
    assert x[len(y) - 1].shape == (5000, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"length": 0}, "length is 0"),
        ({"length": 51}, "none has 51 samples in a row"),
        ({"split": "validation"}, "there are none"),
        ({"split": "tset"}, "Unknown split"),
        ({"inputs": ["volts"]}, "Did you mean 'voltage'"),
        ({"period": 0}, "period is 0 s"),
        ({"scaling": "minmax"}, "always standardised"),
        ({"target": ["soc", "voltage"]}, "Name one variable"),
        ({"target": "sox"}, "Did you mean 'soc'"),
    ],
)
def test_windows_that_cannot_be_cut_are_refused(data, options, message):
    with pytest.raises(bs.InputError, match=message):
        bs.windows(data, **{"length": 10, **options})
