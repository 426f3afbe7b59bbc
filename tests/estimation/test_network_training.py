"""Training, using, storing and transferring networks, on a cell with a closed form."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.signal
from safetensors.numpy import save_file

import battery_sim as bs
from battery_sim.core.datasets import get_run, save_data, stack
from battery_sim.core.runs import fingerprint, make_run
from battery_sim.estimation import data as selection
from battery_sim.estimation.archive import read_archive, write_archive
from battery_sim.estimation.networks import adam, examples, marquardt
from battery_sim.estimation.networks.settings import Augmentation, Inputs, NetworkRecipe
from battery_sim.estimation.recipes import load_recipe

QUICK = {"training.epochs": 12, "training.rows": 1500, "network.hidden": [6, 6]}
RECURRENT = {"training.epochs": 12, "training.batch": 8, "training.sequence": 20}


def drive(seed, capacity=1.0, volts=(3.2, 1.0), samples=1200, **attrs):
    """A discharge of a one-RC cell with a straight OCV, at about 2.4C."""
    rng = np.random.default_rng(seed)
    rate = np.repeat(rng.uniform(-1, 5.8, samples // 10), 10) * 1200 / samples
    soc = 1 - (np.cumsum(rate) - rate[0]) / 3600
    polarisation = scipy.signal.lfilter([0.001], [1, -0.95], rate)
    signals = {
        "current": capacity * rate,
        "voltage": volts[0] + volts[1] * (soc - 0.02 * rate - polarisation),
        "temperature": np.full(samples, 20.0 + seed % 3),
        "soc": soc,
    }
    facts = {"name": f"drive {seed}", "ambient": 20.0 + seed % 3, "soc_reference_ah": capacity}
    return make_run(np.arange(samples), signals, **facts | attrs)


def rmse(estimator, run):
    return 100 * float(np.sqrt(((estimator.estimate(run) - run["soc"]) ** 2).mean()))


@pytest.fixture(scope="module")
def data():
    return stack([drive(seed, split="test" if seed >= 8 else "train") for seed in range(10)])


@pytest.fixture(scope="module")
def fnn(data):
    return bs.train("fnn-butterworth", data, settings=QUICK)


@pytest.fixture(scope="module")
def lstm(data):
    changes = {"network.hidden": [6], "features.period": 5, "training.learning_rate": 0.03}
    return bs.train("lstm-ukf", data, settings=RECURRENT | changes | {"training.dropout": 0.01})


@pytest.fixture(params=["fnn", "lstm"])
def estimator(request):
    return request.getfixturevalue(request.param)


def test_a_network_learns_soc_on_runs_that_it_never_saw(estimator):
    assert rmse(estimator, drive(20)) < 2


def test_step_agrees_with_estimate_at_uneven_rates(estimator):
    run = drive(20).isel(time=np.cumsum(np.random.default_rng(0).integers(0, 8, 150)))
    dt = np.diff(run["time"], prepend=run["time"][0])
    samples = zip(*(run[k].values for k in ("current", "voltage", "temperature")), dt, strict=True)
    estimator.step(0.0, 3.5, 20.0)
    estimator.reset()
    assert [estimator.step(*s) for s in samples] == pytest.approx(estimator.estimate(run).values)


def test_an_estimate_reads_neither_the_future_nor_the_true_soc(estimator):
    run = drive(20)
    early = estimator.estimate(run.isel(time=slice(333)).drop_vars("soc"))
    assert early.values == pytest.approx(estimator.estimate(run).values[:333], abs=1e-12)


def test_a_log_at_ten_hertz_gives_the_estimate_at_one(estimator):
    run = drive(20)
    fast = run.isel(time=np.ceil(np.arange(11_991) / 10).astype(int))
    fast = fast.assign_coords(time=1e4 + np.arange(11_991) / 10)
    assert estimator.estimate(fast).values[::10] == pytest.approx(estimator.estimate(run).values)


def test_only_a_filtered_network_has_an_error_bar(fnn, lstm):
    assert "std" not in fnn.estimate(drive(20)).coords
    assert float(lstm.estimate(drive(20))["std"][-1]) == pytest.approx(0.0171, abs=1e-3)


def test_input_outside_the_trained_range_warns(fnn):
    with pytest.warns(bs.BatteryWarning, match="temperature goes outside"):
        fnn.estimate(drive(20).assign(temperature=lambda run: run["temperature"] - 30))


def test_bad_samples_are_refused(fnn):
    with pytest.raises(bs.InputError, match="kelvin"):
        fnn.estimate(drive(20).assign(temperature=lambda run: run["temperature"] + 273))
    with pytest.raises(bs.InputError, match="kelvin"):
        fnn.step(1.0, 3.7, 298.0)
    with pytest.raises(bs.InputError, match="voltage is nan"):
        fnn.step(1.0, np.nan, 20.0)
    with pytest.raises(bs.InputError, match="dt is -1"):
        fnn.step(1.0, 3.7, 20.0, dt=-1)


def test_a_saved_estimator_gives_the_same_numbers(estimator, tmp_path):
    estimator.save(tmp_path / "a.est")
    loaded = bs.load_estimator(tmp_path / "a.est")
    assert loaded.estimate(drive(20)).identical(estimator.estimate(drive(20)))
    assert loaded.card == estimator.card


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda c, a: a.pop("layer0.bias"), "layer0.bias' is missing"),
        (lambda c, a: a.update(input_scale=np.ones(2)), "has shape"),
        (lambda c, a: a.update(input_offset=np.full(5, np.nan)), "finite"),
        (lambda c, a: c["description"]["network"].update(hidden=[900, 900]), "has shape"),
        (lambda c, a: c["card"].update(kind="os"), "Unknown kind"),
        (lambda c, a: c.update(description=3), "damaged"),
        (lambda c, a: c.update(format_version=2), "Upgrade"),
    ],
)
def test_a_damaged_file_is_refused(fnn, tmp_path, damage, message):
    fnn.save(tmp_path / "a.est")
    content, arrays = read_archive(tmp_path / "a.est")
    damage(content, arrays)
    write_archive(tmp_path / "a.est", content, arrays)
    with pytest.raises(bs.InputError, match=message):
        bs.load_estimator(tmp_path / "a.est")


def test_a_cut_or_foreign_file_is_refused(fnn, tmp_path):
    fnn.save(tmp_path / "cut.est")
    (tmp_path / "cut.est").write_bytes((tmp_path / "cut.est").read_bytes()[:-9])
    save_file({"weight": np.ones(3)}, tmp_path / "foreign.est")
    for name in ("cut.est", "foreign.est"):
        with pytest.raises(bs.InputError, match="not a whole battery-sim estimator"):
            bs.load_estimator(tmp_path / name)


def test_test_runs_change_nothing(data, fnn):
    spoilt = data.where(data["split"] != "test")
    again = bs.train("fnn-butterworth", spoilt, settings=QUICK)
    assert np.array_equal(again.network.weights, fnn.network.weights)
    assert set(fnn.trained_on) == {fingerprint(get_run(data, k)) for k in range(8)}


def test_validation_runs_are_the_named_ones_or_else_whole_runs_held_out(data):
    training, held = selection.gather(data).split(0.25)
    assert (len(training), len(held)) == (6, 2)
    assert not {run.attrs["name"] for run in training} & {run.attrs["name"] for run in held}
    named = selection.gather([data, drive(30, split="validation")]).split(0.25)[1]
    assert [run.attrs["name"] for run in named] == ["drive 30"]


def test_early_stopping_keeps_the_best_epoch():
    unlike = drive(30, volts=(3.3, 0.8), split="validation")
    errors = [
        bs.train("shallow-net", [drive(0), unlike], settings=QUICK | {"training.epochs": n})
        for n in (1, 3, 10)
    ]
    first, second, third = (trained.card.validation_rmse for trained in errors)
    assert first >= second >= third


def test_repeats_keep_the_best_seed_on_validation(data, fnn):
    best = bs.train("fnn-butterworth", data, settings=QUICK, repeats=3)
    assert best.card.repeats[0] == fnn.card.validation_rmse
    assert len(set(best.card.repeats.values())) == 3
    assert best.card.repeats[best.seed] == min(best.card.repeats.values())


@pytest.mark.parametrize("name", ["fnn", "lstm"])
def test_an_interrupted_training_resumes_to_the_same_numbers(
    name, request, data, tmp_path, monkeypatch
):
    whole = request.getfixturevalue(name)
    optimiser = adam.Adam if name == "lstm" else marquardt.Marquardt
    epoch, calls = optimiser.epoch, []

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 5:
            raise KeyboardInterrupt
        return epoch(*arguments)

    monkeypatch.setattr(optimiser, "epoch", interrupted)
    recipe = {"kind": "network", **whole.card.recipe}
    with pytest.raises(KeyboardInterrupt):
        bs.train(recipe, data, checkpoint=tmp_path / "progress")
    resumed = bs.train(recipe, data, checkpoint=tmp_path / "progress")
    assert np.array_equal(resumed.network.weights, whole.network.weights)
    assert len(calls) == 12 + 1 + 2  # the epochs, the one cut short, and the refit
    assert not list(tmp_path.iterdir())


def test_a_checkpoint_never_replaces_another_file(data, tmp_path):
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(bs.InputError, match="not a training's checkpoint"):
        bs.train("fnn-butterworth", data, checkpoint=tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "mine"


def test_memory_does_not_grow_with_a_stored_dataset(tmp_path, monkeypatch, fnn):
    monkeypatch.setattr(selection, "CACHED_SAMPLES", 0)
    monkeypatch.setattr(examples, "CACHED_SAMPLES", 0)
    monkeypatch.setattr("battery_sim.estimation.networks.learning.VALIDATION_PASSES", 1)
    monkeypatch.setattr("battery_sim.estimation.networks.learning.SCALING_PASSES", 2)
    monkeypatch.setattr("battery_sim.estimation.networks.transfer.SURVEYED_RUNS", 2)
    peaks = []
    for count in (4, 12):
        save_data(stack([drive(k, samples=30_000) for k in range(count)]), tmp_path / "d.nc")
        tracemalloc.start()
        bs.train("shallow-net", tmp_path / "d.nc", settings=QUICK | {"training.rows": 80})
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


def test_augmentation_teaches_a_network_to_start_in_mid_run(data, fnn):
    changes = {"augmentation.random_starts": 0.7, "augmentation.sensor_errors": 0.5}
    augmented = bs.train("fnn-butterworth", data, settings=QUICK | changes)
    late = drive(20).isel(time=slice(700, None))
    assert rmse(augmented, late) < rmse(fnn, late) / 2


def test_sensor_errors_spare_the_target_and_stay_within_their_bounds(data):
    runs, rng = selection.gather(data), np.random.default_rng(0)
    drawn = examples.Examples(runs, Inputs(), Augmentation(sensor_errors=1), "soc")
    passes = [drawn.draw(0, rng) for _ in range(50)]
    offsets = [(one.features[:, 0] - runs[0]["voltage"].values).mean() for one in passes]
    assert 0.003 < np.abs(offsets).max() <= 0.004
    assert all(np.array_equal(one.target[:, 0], runs[0]["soc"]) for one in passes)


def test_road_errors_add_noise_and_steps_to_the_sensors_biases(data):
    runs, limits = selection.gather(data), Augmentation(sensor_errors=1, road=True)
    drawn = examples.Examples(runs, Inputs(), limits, "soc").draw(0, np.random.default_rng(0))
    millivolts, current = 1000 * drawn.features[:, 0], drawn.features[:, 1]
    assert np.allclose(millivolts, millivolts.round())
    steady = np.diff(runs[0]["current"].values) == 0
    noise = np.diff(current)[steady].std() / np.sqrt(2)
    assert noise == pytest.approx(0.005 * runs.soc_reference_ah, rel=0.1)


def test_every_published_network_has_a_hardened_recipe_with_its_inputs_and_layers():
    files = (Path(__file__).parents[2] / "estimators").glob("*.toml")
    recipes = {file.stem: load_recipe(file) for file in files}
    for name, plain in recipes.items():
        if plain.kind == "network" and not name.endswith("-hardened"):
            ours, theirs = (
                each.parse(NetworkRecipe) for each in (recipes[f"{name}-hardened"], plain)
            )
            assert (ours.features, ours.network) == (theirs.features, theirs.network)
            assert ours.augmentation.road
            assert ours.augmentation.random_starts > 0.5


@pytest.mark.parametrize("forcing", [True, "after-start"])
def test_teacher_forcing_gives_each_step_the_true_soc_of_the_one_before(data, monkeypatch, forcing):
    fed, aims, forward, slopes = [], [], adam.Lanes.forward, adam.loss_slopes
    monkeypatch.setattr(adam.Lanes, "forward", lambda *args: fed.append(args) or forward(*args))
    monkeypatch.setattr(adam, "loss_slopes", lambda *args: aims.append(args[1]) or slopes(*args))
    short = {"training.epochs": 1, "training.hold_out": 0, "training.teacher_forcing": forcing}
    bs.train("cnn-bilstm", data, settings=short)
    x, starts = (np.vstack([args[k] for args in fed]) for k in (2, 3))
    previous, target = x[:, -1], np.vstack(aims)[:, 0]
    first = target[1:] if forcing is True else adam.UNKNOWN
    assert np.array_equal(previous[1:], np.where(starts[1:], first, target[:-1]))
    with pytest.raises(bs.InputError, match="Only cnn-bilstm"):
        bs.train("gru", data, settings=short)


@pytest.mark.parametrize("name", ["fnn", "lstm"])
def test_locked_layers_stay_as_they_were(name, request):
    start = request.getfixturevalue(name)
    recipe = {"kind": "network", **start.card.recipe}
    tuned = bs.train(recipe, drive(40), start_from=start, settings={"training.locked": [0]})
    before, after = start.network.layers, tuned.network.layers
    assert np.allclose(before[0].weight, after[0].weight, rtol=1e-7, atol=0)
    assert not np.allclose(before[-1].weight, after[-1].weight)
    assert set(start.trained_on) < set(tuned.trained_on)


def test_scaling_carries_a_network_to_a_cell_of_another_size_and_voltage(fnn):
    other = {"capacity": 50.0, "volts": (2.0, 0.6)}
    runs = [drive(seed, **other) for seed in range(3)]
    untrained = QUICK | {"training.epochs": 0}
    carried = bs.train("fnn-butterworth", runs, start_from=fnn, settings=untrained)
    assert carried.soc_reference_ah == 50
    assert rmse(carried, drive(20, **other)) < rmse(fnn, drive(20)) + 0.3


def test_weights_decide_between_sources_that_disagree():
    many, one = [drive(k) for k in range(3)], drive(5, volts=(3.25, 1.0))
    small = QUICK | {"network.hidden": [2], "training.hold_out": 0}
    plain = bs.train("shallow-net", [many, one], settings=small)
    weighted = bs.train("shallow-net", [many, one], settings=small, weights=[1, 9])
    like_one = drive(20, volts=(3.25, 1.0))
    assert rmse(weighted, like_one) < rmse(plain, like_one) / 2


def test_labels_on_another_reference_of_the_same_cell_are_converted():
    run = drive(0)
    relabelled = run.assign(soc=1 - (1 - run["soc"]) / 1.05).assign_attrs(soc_reference_ah=1.05)
    runs = selection.gather([drive(1), drive(2), relabelled])
    assert runs[2]["soc"].values == pytest.approx(run["soc"].values)


def test_a_missing_reference_is_read_from_soc_and_current():
    with pytest.warns(bs.BatteryWarning, match="no soc_reference_ah"):
        runs = selection.gather(drive(0, capacity=4.2, soc_reference_ah=None))
    assert runs.soc_reference_ah == pytest.approx(4.2)


def test_one_network_gives_the_soc_of_both_batteries_of_a_pack(fnn):
    def pack(seed):
        members = drive(seed), drive(seed + 50, capacity=6.0, volts=(11.5, 1.3))
        pairs = {f"member_{k}": np.column_stack([m[k] for m in members]) for k in members[0]}
        return members[0].assign({k: (("time", "member"), v) for k, v in pairs.items()})

    trained = bs.train("fnn-hybrid-storage", [pack(k) for k in range(3)])
    run = pack(20)
    soc = trained.estimate(run)
    assert float(abs(soc - run["member_soc"]).mean()) < 0.01
    first = (run[f"member_{k}"].values[0] for k in ("current", "voltage", "temperature"))
    assert trained.step(*first) == pytest.approx(soc.values[0])
    with pytest.raises(bs.InputError, match="no member_current"):
        trained.estimate(drive(20))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"settings": {"training.epoch": 3}}, "Did you mean 'epochs'"),
        ({"settings": {"features.signals": ["soc"]}}, "cannot read the true soc"),
        ({"settings": {"features.lowpass_hz": [0.7]}}, "half the sample rate"),
        ({"settings": {"network.type": "lstm"}}, "need training.optimiser"),
        ({"settings": {"network.hidden": [1000] * 9}}, "over the limit"),
        ({"settings": {"training.locked": [0]}}, "--start-from"),
        ({"weights": [1, 2]}, "2 weights for 1 sources"),
        ({"seed": -1}, "whole number"),
        ({"data": None}, "learns from data"),
        ({"data": drive(0, split="test")}, "no runs to train on"),
        ({"data": drive(0).drop_vars("soc")}, "no true SOC"),
        ({"data": drive(0, split="val")}, "Unknown split 'val'"),
        ({"data": drive(0).assign(soc=lambda run: 100 * run["soc"])}, "as a fraction"),
        ({"data": drive(0).isel(time=slice(5))}, "too short"),
    ],
)
def test_bad_requests_are_refused_with_the_cause(data, options, message):
    with pytest.raises(bs.InputError, match=message):
        bs.train("fnn-butterworth", **{"data": data} | options)


def test_a_network_of_another_shape_is_no_starting_point(data, fnn):
    with pytest.raises(bs.InputError, match="differ"):
        bs.train("lstm", data, start_from=fnn)


def test_the_commands_train_and_estimate(cli, data, tmp_path):
    save_data(data, tmp_path / "data.nc")
    run = drive(20)
    run[["current", "voltage", "temperature"]].to_dataframe().to_csv(tmp_path / "log.csv")
    changes = [text for k, v in QUICK.items() for text in ("--set", f"{k}={json.dumps(v)}")]
    trained = cli("train", "fnn-butterworth", tmp_path / "data.nc", "-o", tmp_path / "a", *changes)
    assert (trained.code, "validation RMSE" in trained.out) == (0, True)
    assert cli("estimate", tmp_path / "a", tmp_path / "log.csv", "-o", tmp_path / "s.csv").code == 0
    table = pd.read_csv(tmp_path / "s.csv")
    assert list(table) == ["time", "soc"]
    assert np.abs(table["soc"] - run["soc"].values).mean() < 0.02
    assert {file.name for file in tmp_path.iterdir()} == {"data.nc", "log.csv", "a", "s.csv"}
    refused = cli("estimate", tmp_path / "a", tmp_path / "log.csv", "-o", tmp_path / "log.csv")
    assert (refused.code, "also an input" in refused.err) == (2, True)


@pytest.fixture(scope="module")
def voltage_model(data):
    changes = {"training.epochs": 30, "network.hidden": [4]}
    return bs.train("gru-voltage", data, settings=RECURRENT | changes)


def test_a_voltage_model_is_validated_like_a_circuit(voltage_model, tmp_path):
    voltage_model.save(tmp_path / "v.est")
    loaded = bs.load_estimator(tmp_path / "v.est")
    assert bs.validate(loaded, drive(20), soc=1.0)["rmse_mv"].item() < 12
    assert loaded.soc_at(3.8, 21) == pytest.approx(0.6, abs=0.04)


def test_a_voltage_model_simulates_the_network_that_was_trained(voltage_model):
    load = drive(20)[["current"]].isel(time=slice(600))
    run = bs.simulate(voltage_model, load, temperature=21, voltage_limits=(0, 9))
    inputs = np.column_stack([run[name] for name in ("soc", "current", "temperature")])
    expected = voltage_model.network.predict(inputs)[:, 0]
    assert run["voltage"].values == pytest.approx(expected)


def test_a_voltage_model_follows_power_and_stops_at_a_limit(voltage_model):
    run = bs.simulate(voltage_model, "Discharge at 9 W until 3.6 V", temperature=21, period=2.5)
    assert (run["current"] * run["voltage"]).values[1:-1] == pytest.approx(9, rel=1e-4)
    assert float(run["voltage"][-1]) == pytest.approx(3.6, abs=1e-6)
    charge = (run["current"][1:] * run["time"].diff("time")).sum() / 3600
    assert float(run["soc"][-1]) == pytest.approx(1 - float(charge))
