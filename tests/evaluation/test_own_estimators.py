import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

import battery_sim as bs
from battery_sim.evaluation.adapters import adapt

# SOC of the ideal cell, from current, voltage and temperature.
WEIGHTS, BIAS = np.array([0.02, 1, 0]) / 1.2, -2.5

MCMASTER = """
def Model(X, z=None):
    calls, soc = z or (0, 0.0)
    soc = (X[1] - 0.02 * X[0] - 3) / 1.2 if calls == 3600 else soc + X[0] / 3600 / 3
    return soc, (calls + 1, soc)
"""


def rmse(estimator, run):
    return bs.benchmark(estimator, run, scenario="full")["rmse"].item()


def test_a_scikit_learn_model_gets_its_columns_by_name_or_in_order(ideal_run):
    table = ideal_run(1).to_dataframe()
    named = LinearRegression().fit(table[["voltage", "current"]], table["soc"])
    plain = LinearRegression().fit(table.values[:, :3], table["soc"])
    assert rmse(named, ideal_run()) < 1e-3
    assert rmse(plain, ideal_run()) < 1e-3
    with pytest.raises(bs.InputError, match="fitted on soc"):
        rmse(LinearRegression().fit(table[["soc"]], table["soc"]), ideal_run())


def test_pytorch_modules_are_scored_in_evaluation_mode_along_time(ideal_run):
    torch = pytest.importorskip("torch")
    linear = torch.nn.Linear(3, 1)
    linear.weight.data, linear.bias.data = torch.tensor(WEIGHTS[None]).float(), torch.tensor([BIAS])
    module = torch.nn.Sequential(torch.nn.BatchNorm1d(3, eps=1e-12), linear, torch.nn.Dropout())
    assert rmse(module, ideal_run()) < 1e-3
    assert module.training

    run = ideal_run(samples=300)
    inputs = torch.tensor(run.to_dataframe().values[:, :3]).float()
    for batch_first in (True, False):
        torch.manual_seed(0)
        recurrent = torch.nn.RNN(3, 1, nonlinearity="relu", batch_first=batch_first)
        for weights in recurrent.parameters():
            weights.data = weights.data.abs() / 50
        error = recurrent(inputs)[0].detach().numpy()[:, 0] - run["soc"].values
        table = bs.benchmark(recurrent, run, scenario="full")
        assert table["rmse"].item() == pytest.approx(100 * np.sqrt(np.mean(error**2)), rel=1e-5)


@pytest.mark.parametrize("period", [1, 5])
def test_a_mcmaster_model_gets_charge_as_positive_once_a_second(ideal_run, tmp_path, period):
    (tmp_path / "Model.py").write_text(MCMASTER)
    run = ideal_run().isel(time=slice(4, None, period))
    data = run.expand_dims("run").assign_attrs(soc_reference_ah=3.0)
    assert rmse(tmp_path / "Model.py", data) < 1e-3


def test_a_mcmaster_model_first_gets_an_hour_of_the_first_sample_at_rest(ideal_run):
    run, given = ideal_run(samples=10), []
    adapt(lambda sample, z=None: (given.append(sample) or 0.5, 0)).estimate(run)
    assert np.array_equal(given[:3600], [[0, run["voltage"][0], 25]] * 3600)
    assert np.array_equal(np.array(given[3600:])[:, 0], -run["current"])


def test_an_exported_model_file_is_converted_from_its_own_capacity(ideal_run, tmp_path):
    soc = "1 - (1 - (X[1] - 0.02 * X[0] - 3) / 1.2) * 3 / SOC_REFERENCE_AH"
    text = f"SOC_REFERENCE_AH = 3.3\ndef Model(X, z=None):\n    return {soc}, z\n"
    (tmp_path / "Model.py").write_text(text)
    table = bs.benchmark(tmp_path / "Model.py", ideal_run(samples=600), scenario="full")
    assert table["rmse"].item() < 1e-3


def test_a_python_file_gives_a_class_an_instance_or_a_function(ideal_run, tmp_path):
    (tmp_path / "own_constants.py").write_text("OHM = 0.02\n")
    (tmp_path / "mine.py").write_text(
        "from dataclasses import dataclass\nfrom own_constants import OHM\n"
        "def look_up(run):\n    return (run.voltage + OHM * run.current - 3) / 1.2\n"
        "@dataclass\nclass Mine:\n    def estimate(self, run):\n        return look_up(run)\n"
        "mine = Mine()\n"
    )
    names = ["Mine", "mine", "look_up"]
    table = bs.benchmark([f"{tmp_path}/mine.py:{n}" for n in names], ideal_run(), scenario="full")
    assert list(table["estimator"]) == names
    assert table["rmse"].max() < 1e-3
    with pytest.raises(bs.InputError, match="Did you mean 'look_up'"):
        rmse(f"{tmp_path}/mine.py:lookup", ideal_run())


def test_a_python_file_that_cannot_be_imported_names_its_line(ideal_run, tmp_path):
    (tmp_path / "broken.py").write_text("x = 1\nimport not_installed_anywhere\n")
    with pytest.raises(bs.InputError, match=r"broken\.py, line 2"):
        rmse(f"{tmp_path}/broken.py:x", ideal_run())


def onnx_file(path, text):
    onnx = pytest.importorskip("onnx")
    onnx.save(onnx.parser.parse_model(f'<ir_version: 8, opset_import: ["" : 17]> {text}'), path)
    return path


@pytest.mark.parametrize("shape", ["N", "1", "B, T", "T, 1"])
def test_an_onnx_graph_takes_the_three_signals_on_its_last_axis(ideal_run, tmp_path, shape):
    graph = f"""g (float[{shape}, 3] x) => (float[{shape}, 1] y)
        <float[3, 1] w = {{{", ".join(map(str, WEIGHTS))}}}, float b = {{{BIAS}}}>
        {{ product = MatMul(x, w) y = Add(product, b) }}"""
    assert rmse(onnx_file(tmp_path / "net.onnx", graph), ideal_run(samples=500)) < 1e-3


def test_a_one_step_onnx_graph_gets_its_state_back(ideal_run, tmp_path):
    graph = """g (float[1] current, float[1] state) => (float[1] soc, float[1] state_out)
        <float one = {1}, float charge = {10800}>
        { state_out = Add(state, current) used = Div(state_out, charge) soc = Sub(one, used) }"""
    assert rmse(onnx_file(tmp_path / "counter.onnx", graph), ideal_run(samples=500)) < 0.06


def test_an_onnx_state_is_found_by_its_name_among_further_outputs(ideal_run, tmp_path):
    graph = """g (float[1] current, float[1] state)
        => (float[1] soc, float[1] state_out, float[1] status)
        <float one = {1}, float charge = {10800}>
        { state_out = Add(state, current)
          status = Div(state_out, charge) soc = Sub(one, status) }"""
    assert rmse(onnx_file(tmp_path / "counter.onnx", graph), ideal_run(samples=500)) < 0.06
    with pytest.raises(bs.InputError, match="several batteries"):
        rmse(onnx_file(tmp_path / "pack.onnx", graph.replace("[1]", "[4]")), ideal_run())


def test_an_onnx_file_that_cannot_serve_is_refused(ideal_run, tmp_path):
    wide = onnx_file(tmp_path / "a.onnx", "g (float[N, 5] x) => (float[N, 5] y) { y = Relu(x) }")
    with pytest.raises(bs.InputError, match="last axis is current, voltage, temperature"):
        rmse(wide, ideal_run())
    wide.write_text("not a model")
    with pytest.raises(bs.InputError, match="not an ONNX model"):
        rmse(wide, ideal_run())


def test_an_exported_network_scores_as_the_original_does(ideal_run, tmp_path):
    pytest.importorskip("onnxruntime")
    settings = {"training.epochs": 3, "network.hidden": [4], "features.period": 5}
    trained = bs.train("fnn-butterworth", ideal_run(1, capacity=2.9), settings=settings)
    bs.export(trained, "onnx", tmp_path / "net.onnx")
    run = ideal_run(samples=600)
    assert rmse(tmp_path / "net.onnx", run) == pytest.approx(rmse(trained, run), abs=1e-3)
