import sys

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import uniform_filter1d

import battery_sim as bs
from battery_sim.evaluation.tables import summary


def test_statistics_match_their_closed_forms(ideal_run, exact):
    wobbling = exact(lambda soc, run: soc + np.resize([0.03, -0.01], soc.size))
    row = bs.benchmark(wobbling, ideal_run(), scenario="full").iloc[0]
    expected = {"rmse": 5**0.5, "mae": 2, "max": 3, "bias": 1, "std": 2, "ambient": 25}
    assert dict(row[list(expected)]) == pytest.approx(expected, abs=1e-4)


def test_sensors_gives_the_mean_and_the_worst_of_its_cases(ideal_run):
    def thermometer(run):
        return run["temperature"].values / 100

    run = ideal_run().assign(soc=("time", np.full(2500, 0.25)))
    entries = bs.benchmark(thermometer, run, scenario="sensors", by_entry=True)
    row = summary(entries).iloc[0]
    assert (row["rmse"], row["worst_case"]) == pytest.approx((5 * 5 / 14, 5))


def test_coverage_is_the_share_inside_the_95_per_cent_bar(ideal_run, exact):
    def with_bar(run):
        soc = exact().estimate(run)
        off = np.resize([0.019, 0.019, 0.019, 0.02], soc.size)
        return (soc + off).assign_coords(std=("time", np.full(soc.size, 0.01)))

    assert bs.benchmark(with_bar, ideal_run(), scenario="full")["coverage"].item() == 0.75


def test_soc_on_another_reference_capacity_is_converted_before_scoring(ideal_run, exact):
    def on_slow_capacity(soc, run):
        return 1 - (1 - soc) * 3.0 / 2.8

    both = [exact(on_slow_capacity, soc_reference_ah=2.8), exact(on_slow_capacity)]
    stated, silent = bs.benchmark(both, ideal_run(), scenario="full")["rmse"]
    assert stated < 1e-3
    assert silent > 2


def test_spread_between_simulated_cells_is_not_converted_away(ideal_run, exact):
    runs = [ideal_run(k, capacity=ah, model="ecm", cell="a") for k, ah in enumerate((2.8, 3.2))]
    assert bs.benchmark(exact(soc_reference_ah=3.0), runs, scenario="full")["rmse"].max() < 1e-3


@pytest.mark.parametrize(
    "cheat",
    [
        lambda soc, run: np.linspace(1, 0.27, soc.size),
        lambda soc, run: np.append(soc[1:], soc[-1]) + np.diff(run["voltage"], append=3) * 0.1,
        lambda soc, run: uniform_filter1d(soc, 61),
        lambda soc, run: (soc - soc.min()) / np.ptp(soc),
    ],
    ids=["clock", "one sample ahead", "centred window", "whole-run scaling"],
)
def test_an_estimator_that_looks_ahead_is_not_scored(ideal_data, exact, cheat):
    with pytest.warns(bs.BatteryWarning, match="cheat looks ahead"):
        table = bs.benchmark({"cheat": exact(cheat), "fair": exact()}, ideal_data, scenario="full")
    assert list(table["rmse"].isna()) == [True] * 3 + [False] * 3
    assert list(summary(bs.benchmark(exact(), ideal_data, by_entry=True))["problem"]) == [""] * 5


def test_a_random_estimator_is_told_apart_from_one_that_looks_ahead(ideal_run, exact):
    rng = np.random.default_rng(0)
    noisy = exact(lambda soc, run: soc + rng.normal(0, 0.01, soc.size))
    with pytest.warns(bs.BatteryWarning, match="does not repeat"):
        table = bs.benchmark(noisy, ideal_run(), scenario="full")
    assert table["rmse"].item() == pytest.approx(1, abs=0.1)
    clock = exact(lambda soc, run: np.linspace(1, 0.27, soc.size) + rng.normal(0, 0.01, soc.size))
    with pytest.warns(bs.BatteryWarning, match="looks ahead"):
        bs.benchmark(clock, ideal_run(), scenario="full")


def test_an_estimator_of_a_packs_members_gets_a_row_for_each(ideal_run):
    class EachMember:
        members = 2

        def estimate(self, run):
            assert "member_soc" not in run
            return (run["member_voltage"] + 0.02 * run["member_current"] - 3) / 1.2 + [0, 0.03]

    members = xr.concat([ideal_run(1), ideal_run(2)], "member").transpose("time", "member")
    pack = ideal_run().assign({f"member_{name}": members[name] for name in members})
    table = bs.benchmark(EachMember(), pack, scenario="full")
    assert dict(table[["run", "rmse"]].values) == pytest.approx(
        {"run 0: 0": 0, "run 0: 1": 3}, abs=1e-3
    )


@pytest.mark.parametrize(
    ("fault", "problem"),
    [
        (lambda soc, run: run["soc"], "crashed: KeyError"),
        (lambda soc, run: sys.exit(3), "crashed: SystemExit"),
        (lambda soc, run: np.where(soc < 0.5, np.nan, soc), "returned NaN"),
        (lambda soc, run: soc[1:], "returned shape"),
        (lambda soc, run: None, "returned shape"),
        (lambda soc, run: "full", "returned a str"),
    ],
)
def test_a_broken_estimator_is_reported_and_loses_no_others(ideal_run, exact, fault, problem):
    with pytest.warns(bs.BatteryWarning, match=problem):
        table = bs.benchmark([exact(fault), exact()], ideal_run(), scenario="full")
    assert problem in table["problem"][0]
    assert np.isnan(table["rmse"][0])
    assert table["rmse"][1] < 1e-3


def test_failing_on_the_hard_runs_gives_no_overall_figure(ideal_data, exact):
    fair_weather = exact(lambda soc, run: np.where(run["temperature"] > 5, soc, np.nan))
    both = {"fair weather": fair_weather, "steady": exact(lambda soc, run: soc + 0.05)}
    with pytest.warns(bs.BatteryWarning, match="failed in 1 of 3 trials"):
        entries = bs.benchmark(both, ideal_data, scenario="full", by_entry=True)
    assert list(summary(entries)["estimator"]) == ["steady", "fair weather"]
    assert np.isnan(summary(entries)["rmse"][1])
    assert summary(entries, ["ambient"])["rmse"].count() == 5


def test_an_estimator_that_overwrites_its_input_harms_no_other(ideal_run, exact):
    def overwrite(soc, run):
        run["voltage"].values[:] = 0
        return soc

    table = bs.benchmark([exact(overwrite), exact()], ideal_run(), scenario="full,mid")
    assert table["rmse"].max() < 1e-3


def test_soc_in_per_cent_is_pointed_out(ideal_run, exact):
    with pytest.warns(bs.BatteryWarning, match="per cent"):
        bs.benchmark(exact(lambda soc, run: 100 * soc), ideal_run(), scenario="full")


def test_a_counter_that_drifts_for_days_is_not_taken_to_give_per_cent(ideal_run, exact, recwarn):
    drifted = exact(lambda soc, run: soc + 3)
    assert bs.benchmark(drifted, ideal_run(samples=3700), scenario="life")["bias"].item() > 150
    assert not [each for each in recwarn if "per cent" in str(each.message)]


def test_runs_that_were_trained_on_are_noticed_under_any_name(ideal_run):
    runs = [ideal_run(k) for k in range(2)]
    trained = bs.train({"kind": "svr", "samples": 100}, runs)
    with pytest.warns(bs.BatteryWarning, match="trained on 1 of the 2 runs"):
        table = bs.benchmark(trained, [ideal_run(1, name="other"), ideal_run(5)], scenario="full")
    assert list(table["trained_on"]) == [True, False]


def test_recipes_learn_from_the_train_split_once_for_each_seed(ideal_data, ideal_cell):
    recipes = [{"kind": "svr", "samples": 150}, "coulomb"]
    entries = bs.benchmark(
        recipes, ideal_data, cell=ideal_cell, scenario="full", seeds=3, by_entry=True
    )
    assert not entries["trained_on"].any()
    table = summary(entries).set_index("estimator")
    assert dict(table["seeds"]) == {"coulomb": 1, "svr": 3}
    by_seed = entries[entries["estimator"] == "svr"].groupby("seed")["rmse"].mean()
    assert table.loc["svr", "rmse_seed_std"] == pytest.approx(by_seed.std())
    assert table.loc["svr", ["parameters", "operations", "training_seconds", "step_us"]].gt(0).all()


def test_a_plain_dataset_with_few_coordinates_can_be_scored(ideal_run, exact):
    bare = xr.concat([ideal_run(k).drop_attrs() for k in range(2)], "run")
    table = bs.benchmark(exact(), bare, scenario="full")
    assert list(table["ambient"]) == [25, 25]
    assert table["rmse"].max() < 1e-9


@pytest.mark.parametrize(
    ("estimators", "options", "message"),
    [
        ("ekf", {}, "no cell is given"),
        ("efk", {}, "Unknown estimator"),
        ([], {}, "No estimator"),
        (3.5, {}, "not an estimator"),
        ("model.pkl", {}, "is a pickle"),
        ("lstm-online", {}, "is a forecaster"),
        ("lstm-voltage", {}, "predicts voltage"),
        ("svr", {"scenario": "feild"}, "Did you mean 'field'"),
        ("svr", {"split": "validation"}, "no runs of the split"),
        ("svr", {"seeds": 0}, "The seeds are 0"),
    ],
)
def test_bad_requests_are_refused_with_the_cause(ideal_data, estimators, options, message):
    with pytest.raises(bs.InputError, match=message):
        bs.benchmark(estimators, ideal_data, **options)


def test_data_that_cannot_serve_is_refused(ideal_run, exact):
    with pytest.raises(bs.InputError, match="no true SOC"):
        bs.benchmark(exact(), ideal_run().drop_vars("soc"))
    with pytest.raises(bs.InputError, match="no train split"):
        bs.benchmark("svr", ideal_run())
