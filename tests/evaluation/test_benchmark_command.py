import json
import zipfile

import pandas as pd
import pytest

import battery_sim as bs

ODD_NAME = "=<script>alert(1)</script> $x^$"
OWN = f"""
print("loading")
class Odd:
    name = {ODD_NAME!r}
    def estimate(self, run):
        print("estimating")
        return (run.voltage - 3) / 1.2
def broken(run):
    raise RuntimeError("<b>no</b>")
"""


@pytest.fixture
def arguments(ideal_file, ideal_cell, tmp_path):
    ideal_cell.save(tmp_path / "cell.json")
    (tmp_path / "own.py").write_text(OWN)
    own = [f"{tmp_path}/own.py:{name}" for name in ("Odd", "broken")]
    return ["benchmark", ideal_file, "-e", *own, "-e", "ekf", "--cell", tmp_path / "cell.json"]


def test_json_stands_alone_on_stdout_whatever_an_estimator_prints(cli, arguments):
    done = cli(*arguments, "--scenario", "full", "field", "--json")
    rows = json.loads(done.out)
    assert done.code == 0
    assert len(rows) == 3 * 2 * 3
    assert {"estimator", "seed", "scenario", "run", "ambient", "rmse", "mae", "max"} < set(rows[0])
    assert {row["rmse"] for row in rows if row["estimator"] == "broken"} == {None}
    assert "own.py, line 9" in done.err


def test_every_lab_file_is_data_whatever_its_ending(cli, ideal_run, ideal_cell, tmp_path):
    ideal_cell.save(cell := tmp_path / "cell.json")
    files = [tmp_path / "first.bdf", tmp_path / "second.bdf.gz"]
    for seed, file in enumerate(files):
        bs.write(ideal_run(seed), file)
    flags = ("--cell", cell, "--soc", 1, "--capacity", 3, "--scenario", "full", "--json")
    rows = json.loads(cli("benchmark", *files, "-e", "coulomb", "ocv", *flags).out)
    assert [row["estimator"] for row in rows] == 2 * ["coulomb"] + 2 * ["ocv"]


def test_the_data_may_come_after_the_estimators_and_the_scenarios(cli, arguments):
    command, data, *options = arguments
    rows = json.loads(cli(command, "--scenario", "full", "mid", *options, data, "--json").out)
    assert {row["estimator"] for row in rows} == {ODD_NAME, "broken", "ekf"}
    assert {row["scenario"] for row in rows} == {"full", "mid"}


def test_a_zip_for_mcmasters_test_is_not_taken_for_data(cli, ideal_file, tmp_path):
    with zipfile.ZipFile(package := tmp_path / "entry.zip", "w") as archive:
        archive.writestr("Model.py", "")
    assert "Unzip it" in cli("benchmark", ideal_file, "-e", "ocv", package).err


def test_the_printed_table_has_a_row_for_each_estimator_and_temperature(cli, arguments):
    lines = cli(*arguments, "--scenario", "full").out.splitlines()
    assert lines[1].split() == ["full", "ekf", "0", "°C", "0.00", "0.00", "0.00"]
    assert sum("crashed" in line for line in lines) == 4


def test_the_page_and_the_tables_agree_and_keep_names_as_text(cli, arguments, tmp_path, browser):
    assert cli(*arguments, "--scenario", "sensors,field", "-o", tmp_path / "out").code == 0
    table = pd.read_csv(tmp_path / "out" / "results.csv")
    stored = pd.DataFrame(json.loads((tmp_path / "out" / "results.json").read_text()))
    pd.testing.assert_series_equal(table["rmse"], stored["rmse"])
    assert {*table["format_version"], *stored["format_version"]} == {1}
    assert f"'{ODD_NAME}" in set(table["estimator"])

    page = browser(tmp_path / "out" / "report.html")
    assert page.locator("h2").all_inner_texts() == [
        "Ranking",
        "Differences",
        "Error by temperature",
        "Error by state of charge",
        "Traces",
        "Sensor cases",
        "Accuracy against cost",
        "To reproduce this",
    ]
    ranking = page.locator("table", has_text="Rank").first.locator("tbody tr").all_inner_texts()
    cells = [row.split("\t") for row in ranking]
    assert [row[:2] for row in cells] == [["1", "ekf"], ["2", ODD_NAME], ["–", "broken"]]
    field = table.query("estimator == 'ekf' and scenario == 'field'")["rmse"].mean()
    assert cells[0][2] == f"{field:.2f}"
    assert "<b>no</b>" in cells[2][-1]
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 500)")
    cases = page.locator("details", has_text="Table of the cases")
    cases.locator("summary").click()
    assert cases.locator("tbody tr:visible").count() == 14


def test_bad_input_exits_with_2_and_writes_nothing(cli, ideal_file, tmp_path):
    done = cli("benchmark", ideal_file, "-e", "ekf", "-o", tmp_path / "out")
    assert (done.code, done.out) == (2, "")
    assert "--cell" in done.err
    assert not (tmp_path / "out").exists()
