import json
import shlex
import sys
import tomllib
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import ttest_rel
from sklearn.ensemble import RandomForestRegressor

import battery_sim as bs
from battery_sim.core.datasets import open_data, save_data
from battery_sim.evaluation.differences import interval
from battery_sim.evaluation.provenance import data_hash
from battery_sim.reports.paper import PaperTable, latex, markdown


class Line:
    """Least squares on windows of one sample, plus a bias that NumPy's global generator draws."""

    def fit(self, data, seed):
        assert set(data["split"].values) == {"train"}
        train = bs.windows(data, length=1, stride=50)
        rows = np.c_[train.x[:, 0, :2], np.ones(len(train.y))]
        self.scaling, self.weights = train.scaling, np.linalg.lstsq(rows, train.y)[0]
        self.weights[-1] += np.random.uniform(0, 0.01)

    def estimate(self, run):
        return self.scaling(run)[:, :2] @ self.weights[:2] + self.weights[2]


def test_an_estimator_with_a_fit_is_trained_afresh_for_each_seed(ideal_data):
    mine = Line()
    table = bs.benchmark({"class": Line, "object": mine}, ideal_data, scenario="full", seeds=3)
    drawn = [np.random.RandomState(seed).uniform(0, 1) for seed in range(3)]
    for _, own in table.groupby("estimator"):
        np.testing.assert_allclose(own.groupby("seed")["bias"].mean(), drawn, atol=1e-3)
    assert (table["training_seconds"] > 0).all()
    assert not vars(mine)
    with pytest.warns(bs.BatteryWarning, match="trained on 6 of the 9 runs"):
        bs.benchmark(Line, ideal_data, scenario="full", split="all")


def test_an_unfitted_scikit_learn_model_is_fitted_with_each_seed(ideal_data):
    forest = RandomForestRegressor(2, max_depth=6, max_samples=500)
    table = bs.benchmark(forest, ideal_data, scenario="full", seeds=[4, 5])
    assert table["rmse"].nunique() == 6
    assert table["rmse"].max() < 3


def test_an_estimator_that_is_already_fitted_is_left_as_it_is(ideal_data, exact):
    def spoil(self, data):
        self.change = lambda soc, run: 0 * soc

    def refuse(self, data):
        raise TypeError("I take a list of runs")

    def scored(fit, options=None, **attributes):
        estimator = type("Own", (exact,), {"fit": fit})(**attributes)
        return bs.benchmark(estimator, ideal_data, scenario="full", **options or {})["rmse"].max()

    assert scored(spoil) > 50
    assert scored(spoil, {"fit": False}) < 1e-3
    assert scored(spoil, fitted=True) < 1e-3
    assert scored(spoil, weights_=[1]) < 1e-3
    assert scored(spoil, lambda_=0.1) > 50
    with pytest.warns(bs.BatteryWarning, match="as it was given: the benchmark trains only"):
        assert scored(lambda self, x, y: spoil(self, x)) < 1e-3
    with pytest.warns(bs.BatteryWarning, match="as it was given.*I take a list of runs"):
        assert scored(refuse) < 1e-3


def test_with_one_seed_the_interval_is_that_of_a_paired_t_test():
    a, b = np.random.default_rng(0).uniform(1, 2, (2, 8))
    rows = [
        {"scenario": "road", "estimator": name, "seed": 0, "run": run, "rmse": rmse}
        for name, errors in {"a": a + 1, "b": b, "failed": [np.nan, *b[1:]]}.items()
        for run, rmse in enumerate(errors)
    ]
    (row,) = bs.compare(pd.DataFrame(rows)).itertuples()
    assert (row.estimator, row.other, row.runs) == ("a", "b", 8)
    assert (row.low, row.high) == pytest.approx(ttest_rel(a + 1, b).confidence_interval())


@pytest.mark.parametrize(("by_run", "by_seed"), [(0.3, 0.02), (0.02, 0.3), (0.3, 0.1)])
def test_the_interval_holds_the_true_difference_whether_runs_or_seeds_vary(by_run, by_seed):
    rng, held = np.random.default_rng(0), 0
    for _ in range(400):
        hardness = rng.normal(0, 2, 12)
        a, b = (
            hardness + rng.normal(0, by_run, 12) + rng.normal(0, by_seed, (3, 1)) for _ in range(2)
        )
        _, low, high = interval(a + 0.5, b)
        held += low < 0.5 < high
    assert 0.92 < held / 400 < 0.99


def test_tables_keep_any_name_as_text():
    table = PaperTable(
        "50 % of it", ["Estimator", "25 °C"], [["[a]_b|c\\input{x}\n$&<i>", "1.00 ± 0.10"]]
    )
    assert markdown(table).splitlines()[-1] == r"| \[a\]\_b\|c\\input{x} \$\&\<i\> | 1.00 ± 0.10 |"
    row = r"{[}a{]}\_b\textbar{}c\textbackslash{}input\{x\} \$\&\textless{}i\textgreater{} & 1.00"
    assert row in latex(table)
    assert r"\caption{50 \% of it}" in latex(table)
    assert latex(table).isascii()
    greek = latex(PaperTable("", ["Δλ--net"], [], notes=["a\n\\input{x}"]))
    assert r"$\Delta$$\lambda$-{}-net" in greek
    assert "\n% Note: a \\input{x}\n" in greek


def test_every_file_of_a_second_benchmark_says_what_flatters_it_or_is_stale(
    ideal_data, exact, tmp_path, monkeypatch, recwarn
):
    (tmp_path / "figures").mkdir()
    for name, text in (("sensor-cases", "Made by battery-sim"), ("mine", "My own")):
        (tmp_path / "figures" / f"{name}.pdf").write_text(text)
    monkeypatch.setitem(sys.modules, "__main__", ModuleType("as in a notebook"))
    monkeypatch.setattr(sys, "orig_argv", ["python", "-m", "ipykernel_launcher"])
    estimators = {"a": exact(), "b": exact(), "learnt": Line}
    data = ideal_data.isel(run=slice(3))
    bs.benchmark(estimators, data, scenario="full", split="all", output=tmp_path)
    assert str(recwarn[-1].message).endswith("an earlier benchmark's sensor-cases.")
    for table in ("ranking.md", "temperatures.tex"):
        assert "Note: learnt was trained on 2 of" in (tmp_path / "tables" / table).read_text()
    differences = pd.read_csv(tmp_path / "differences.csv")
    assert {*differences["estimator"], *differences["other"]} == {"a", "b"}
    assert json.loads((tmp_path / "record.json").read_text())["command"] == ""


def test_the_recorded_command_reproduces_the_scores(cli, ideal_data, ideal_cell, tmp_path):
    data, out = tmp_path / "my data.nc", tmp_path / "out"
    save_data(ideal_data.isel(run=slice(6)), data)
    (tmp_path / "mine.py").write_text("def mine(run):\n    return (run.voltage - 3) / 1.2\n")
    ideal_cell.save(tmp_path / "cell.json")
    own = ("-e", f"{tmp_path}/mine.py:mine", "ocv", "--cell", tmp_path / "cell.json")
    assert cli("benchmark", data, *own, "--scenario", "road", "-o", out).code == 0

    record = json.loads((out / "record.json").read_text())
    assert record["versions"]["numpy"] == np.__version__
    assert {"file_sha256", "cell_sha256"} < set(record["estimators"]["ocv"])
    assert (out / "figures" / "traces.pdf").read_bytes().startswith(b"%PDF")
    drawn = ElementTree.parse(out / "figures" / "traces.svg")
    assert drawn.findall(".//{*}path")
    assert not drawn.findall(".//{*}image")
    entries, traces = pd.read_csv(out / "entries.csv"), pd.read_parquet(out / "traces.parquet")
    squares = ((100 * (traces["soc"] - traces["soc_true"])) ** 2)[traces["scored"]]
    from_traces = squares.groupby([traces["estimator"], traces["run"]], observed=True).mean() ** 0.5
    first = entries.query("entry == 1").set_index(["estimator", "run"])["rmse"]
    assert dict(from_traces) == pytest.approx(dict(first), rel=1e-3)
    ranking = (out / "tables" / "ranking.tex").read_text()
    assert f"mine & {entries.groupby('estimator')['rmse'].mean()['mine']:.2f}" in ranking

    again = [word for word in shlex.split(record["command"])[1:] if "--output" not in word]
    results = (cli(*again, "--json").out, (out / "results.json").read_text())
    repeated, stored = ([row["rmse"] for row in json.loads(text)] for text in results)
    assert repeated == stored
    save_data(ideal_data.isel(run=slice(3)), data)
    assert "not the runs that were scored before" in cli(*again).err


def test_the_datas_hash_follows_its_numbers_and_splits_and_not_its_file(ideal_data, ideal_file):
    with open_data(ideal_file) as stored:
        assert data_hash([stored]) == data_hash([ideal_data])
    nudged = ideal_data.copy(deep=True)
    nudged["voltage"][0, 7] += 1e-6
    resplit = ideal_data.assign_coords(split=("run", ideal_data["split"].values[::-1]))
    assert len({data_hash([each]) for each in (ideal_data, nudged, resplit)}) == 3


def test_the_citation_file_is_of_this_release():
    root = Path(__file__).parents[2]
    lines = (root / "CITATION.cff").read_text().splitlines()
    licence = tomllib.loads((root / "pyproject.toml").read_text())["project"]["license"]
    assert {f"version: {bs.__version__}", f"license: {licence}"} < set(lines)


def simulated(cell, **more):
    load = "Discharge at 1C varying by 1C every 5 seconds for 10 minutes"
    return bs.generate({"cell": cell, "load": load, "soc": 0.9, "split": "test", **more})


def test_an_estimator_that_holds_the_model_behind_the_data_is_pointed_out(ideal_cell, recwarn):
    renamed = replace(ideal_cell, name="another name")
    noisy = simulated(ideal_cell, sensors={"voltage_noise": 0.01})
    with pytest.warns(bs.BatteryWarning, match="ocv holds the very model that made this data"):
        bs.benchmark("ocv", noisy, cell=renamed, scenario="full")
    other = simulated(ideal_cell, variation={"resistance": 1.1})
    bs.benchmark("ocv", other, cell=ideal_cell, scenario="full")
    assert not [each for each in recwarn if "very model" in str(each.message)]


def test_the_model_is_known_in_a_single_slow_log_that_pauses(ideal_cell):
    load = ["Drive us06 for 10 minutes", "Rest for 1 hour", "Discharge at 1C for 5 minutes"]
    run = bs.simulate(ideal_cell, load, soc=0.9, period=10, sleep_after=600)
    with pytest.warns(bs.BatteryWarning, match="ocv holds the very model"):
        bs.benchmark("ocv", run, cell=ideal_cell, scenario="life")


def test_a_test_run_with_a_twin_in_training_is_noticed(ideal_cell, exact):
    def sensed(split, seed, offset):
        return simulated(ideal_cell, split=split, seed=seed, sensors={"voltage_offset": offset})

    test, twin, other = sensed("test", 0, 0.001), sensed("train", 0, 0.002), sensed("train", 1, 0)
    with pytest.warns(bs.BatteryWarning, match="1 of the 1 test runs.*in their sensor errors"):
        bs.benchmark(exact(), xr.concat([twin, other, test], "run"), scenario="full")
    recipe = {"kind": "svr", "samples": 50}
    with pytest.warns(bs.BatteryWarning, match="was trained on 1 of the 1 runs"):
        bs.benchmark(bs.train(recipe, twin), test, scenario="full")
    assert not bs.benchmark(recipe, [other, test], scenario="full")["trained_on"].any()


def test_gauge_is_trained_from_the_cell_where_there_is_no_train_split(ideal_cell, ideal_data):
    recipe = {"kind": "gauge", "training": {"runs": 10, "steps": 0}}
    scored = ideal_data.isel(run=ideal_data["split"].values == "test")
    table = bs.benchmark(recipe, scored, cell=ideal_cell, scenario="full", seeds=[3])
    assert set(table["seed"]) == {3}
    assert (table["rmse"] < 2).all()
    with pytest.raises(bs.InputError, match="--cell"):
        bs.benchmark("gauge", scored)
