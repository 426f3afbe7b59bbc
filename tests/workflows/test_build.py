import io
import re
from contextlib import redirect_stdout

import numpy as np
import pandas as pd
import pytest

import battery_sim as bs
from battery_sim.cli.main import main
from battery_sim.core.datasets import get_run
from battery_sim.core.runs import MEASURED, discharged_ah, fingerprint
from battery_sim.cyclers.writing import write
from battery_sim.estimation.simulated_runs import lookalikes
from battery_sim.reports.build import verdict

CELL = bs.Circuit(
    capacity_ah=3.0,
    ocv=[3.0, 3.42, 3.52, 3.6, 3.66, 3.74, 3.83, 3.92, 4.0, 4.08, 4.19],
    tables={"r0": 0.02, "r1": 0.015, "tau1": 40},
    voltage_limits=(2.9, 4.2),
)
HELD_OUT = "<b>us06 $x^$.csv"
QUICK = ("--capacity", 3, "--soc", 1, "--runs", 40, "--steps", 250)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    for load, name in (("hppc", "hppc"), ("us06", "<b>us06 $x^$"), ("hwfet", "hwfet")):
        write(bs.simulate(CELL, load)[list(MEASURED)], folder / f"{name}.csv")
    return folder


@pytest.fixture(scope="module")
def built(lab, tmp_path_factory):
    """The folder that the command wrote, and what it printed."""
    folder = tmp_path_factory.mktemp("built")
    arguments = ("build", lab, "-o", folder, "--test", lab / HELD_OUT, *QUICK)
    with redirect_stdout(io.StringIO()) as printed, pytest.raises(SystemExit) as stopped:
        main([str(argument) for argument in arguments])
    assert not stopped.value.code
    return folder, printed.getvalue()


def test_pulse_tests_become_an_estimator_that_works_on_a_drive_it_never_saw(lab, built):
    folder, _ = built
    estimator, drive = bs.load_estimator(folder / "soc.est"), bs.simulate(CELL, "us06")
    assert bs.benchmark(estimator, [drive], scenario="field")["rmse"].mean() < 2.0
    cell = bs.load_cell(folder / "cell.json")
    assert bs.validate(cell, [drive], soc=1.0)["rmse_mv"].item() < 5
    assert "_step(" in (folder / "soc.h").read_text()

    assert {test["name"] for test in cell.notes["tests"]} == {"hppc", "hwfet"}
    assert fingerprint(bs.read(lab / HELD_OUT)) not in estimator.trained_on


def test_the_report_keeps_real_and_simulated_evidence_apart(built, browser):
    folder, printed = built
    text = browser(folder / "report.html").inner_text("body")
    for title in ("Real runs, held out", "Real runs that it was trained on", "Simulated runs"):
        assert title in text
        assert title in printed
    assert "No real run was held out" not in text


def test_it_says_what_it_covers_and_how_the_best_filter_compares(built):
    folder, printed = built
    assert bs.load_estimator(folder / "soc.est").card.kind == "gauge"
    assert re.search(r"gauge is trained for .*storage.* at -3 to 43 °C, .* only at 25 °C", printed)
    assert re.search(r"gauge scores [\d.]+ on road, and the best filter|filter wins", printed)


def test_a_filter_that_wins_is_said_to():
    rows = {"estimator": ["gauge", "ekf", "ukf"], "scenario": "road", "rmse": [1.0, 1.2, 0.8]}
    said = verdict(pd.DataFrame(rows).assign(coverage=0.95))
    assert said == "The filter wins here: ukf scores 0.80 on road, and gauge 1.00."
    assert verdict(pd.DataFrame(rows).assign(coverage=0.7)).endswith("narrow here: it holds 70 %.")


@pytest.mark.filterwarnings("error:.*for over 40C")
def test_a_larger_batterys_log_is_refused_as_a_duty_with_the_way_to_scale_it(lab, tmp_path):
    (tmp_path / "bus.csv").write_text("time [s],current [A]\n0,0\n10,400\n20,150\n")
    with pytest.raises(bs.InputError, match=r"up to 400 A.*Replay .*bus.csv from"):
        bs.build(lab / "hppc.csv", duty=tmp_path / "bus.csv")


def test_a_duty_is_not_judged_by_another_cells_voltages():
    with pytest.raises(bs.InputError, match=r"nowhere\.csv"):
        bs.build("nowhere.csv", duty="Hold at 2.6 V for 1 hour")


def test_it_leans_toward_a_log_of_ones_own(lab):
    built = bs.build(lab / "hppc.csv", duty=lab / "hwfet.csv", runs=40, steps=5)
    assert "leaning toward" in built.covers
    assert built.scores["run"].str.contains("hwfet").all()


def test_starting_from_a_fusion_gives_a_fusion(lab):
    built = bs.build(lab / "hppc.csv", runs=40, steps=5, start_from="fusion-pretrained")
    assert built.estimator.card.kind == "fusion"
    assert {"fusion", "ekf"} <= set(built.scores["estimator"])


def test_without_real_drives_every_figure_is_marked_as_simulated(lab, tmp_path):
    built = bs.build(lab / "hppc.csv", tmp_path, runs=40, steps=5)
    assert set(built.scores["evidence"]) == {"simulated"}
    assert sorted(built.files) == sorted(tmp_path.iterdir())
    report = (tmp_path / "report.html").read_text()
    assert "No real run was held out" in report
    assert "Real runs, held out" not in report


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--runs", 3), "runs is 3"),
        (("--steps", 0), "steps is 0"),
        (("--capacity", -1), "capacity"),
        (("--start-from", "fusion"), "Train it first"),
        (("--estimator", "gage"), "Did you mean 'gauge'"),
        (("--duty", "storrage"), "storage"),
        (("--duty", "storage", "--estimator", "fusion"), "Only gauge"),
        (("--test", "nowhere.csv"), "nowhere.csv"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(lab, cli, tmp_path, arguments, message):
    done = cli("build", lab / "hppc.csv", "-o", tmp_path / "out", *arguments)
    assert done.code == 2
    assert message in done.err
    assert not (tmp_path / "out").exists()


def test_something_must_be_left_to_fit_and_the_output_must_be_a_folder(lab):
    with pytest.raises(bs.InputError, match="Every run is held out"):
        bs.build(lab / "hppc.csv", test=lab)
    with pytest.raises(bs.InputError, match="not a folder"):
        bs.build(lab, lab / "hppc.csv")


@pytest.mark.parametrize("ageing", [False, True])
def test_soc_of_the_lookalikes_is_counted_on_the_fitted_capacity_less_fade(lab, ageing):
    data = lookalikes(bs.fit(lab / "hppc.csv", capacity=3), 12, ageing=ageing)
    assert (data["soh"].min() < 0.9) == ageing
    for run in (get_run(data, k) for k in range(12)):
        counted = run["soc"].values[0] - discharged_ah(run) / (3.0 * run.attrs["soh"])
        np.testing.assert_allclose(run["soc"].values, counted, atol=1e-4)
