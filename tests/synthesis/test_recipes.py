import pytest

import battery_sim as bs
from battery_sim.core import catalog
from battery_sim.core.files import read_toml
from battery_sim.synthesis.generation import make_plan
from battery_sim.synthesis.recipe import load_recipe

GOOD = 'cell = "lg-hg2"\nload = "us06"\n'


def test_the_synthetic_recipes_of_the_catalog_are_valid():
    names = [n for n, file in catalog.entries("datasets").items() if "files" not in read_toml(file)]
    assert {"drive-cycles", "drive-cycles-dfn", "doyle", "ageing", "hybrid-storage"} <= set(names)
    assert all(load_recipe(name).description for name in names)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GOOD + "ambiant = 25", "unknown key 'ambiant'. Did you mean 'ambient'?"),
        (GOOD + "temperatures = [25]", "Did you mean 'ambient'?"),
        (GOOD + "ambient = [10, 298.15]", "looks like kelvin"),
        (GOOD + 'ambient = "25 °C"', "without quotes"),
        (GOOD + "ambient = nan", "finite"),
        (GOOD + "ambient = []", "empty"),
        (GOOD + "soc = 80", "80 % is 0.8"),
        (GOOD + "soc = { normal = [0.9, 0.1] }", "at 3 standard deviations"),
        (GOOD + "soc = { uniform = [1, 0] }", "[lowest, highest]"),
        (GOOD + "soc = { unifrom = [0, 1] }", "Did you mean 'uniform'?"),
        (GOOD + "repeat = { uniform = [1, 3] }", "repeat"),
        (GOOD + "runs = 0", "runs"),
        (GOOD + "runs = 99999999999", "10000000"),
        (GOOD + "split = { train = 0.9, test = 0.3 }", "add up to 1.2"),
        (GOOD + "split = { train = 0.9, valid = 0.1 }", "Did you mean 'validation'?"),
        (GOOD + "[variation]\ncapacity = -1", "variation.capacity: got -1"),
        (GOOD + "[sensors]\nvoltage_nois = 1", "Did you mean 'voltage_noise'?"),
        (GOOD + "[[groups]]\n[[groups]]\nsoc = 2", "group 2, soc"),
        (GOOD + "[[groups]]\nsok = 1", "unknown key"),
        (GOOD + "format_version = 2", "Upgrade"),
        (GOOD + "ambient = [", "not valid TOML"),
        (GOOD + 'model = "dfn"', "cannot run as dfn"),
        ('cell = "lg-hg2"', "'load' is missing"),
        ('load = "us06"', "give --cell"),
        ('cell = "lg-hg2"\nload = ["us06", "la29"]', "Unknown cycle 'la29'"),
        (
            GOOD + "".join(f"{k} = {[1] * 99}\n" for k in ("soc", "ambient", "duration", "repeat")),
            "96,059,601",
        ),
        (GOOD + "repeat = 9\nperiod = 1e-6", "over the limit"),
    ],
)
def test_a_bad_recipe_is_explained_and_leaves_the_old_output(cli, tmp_path, text, message):
    (tmp_path / "mine.toml").write_text(text, encoding="utf-8")
    (tmp_path / "data.nc").write_text("earlier")
    result = cli("generate", tmp_path / "mine.toml", "-o", tmp_path / "data.nc")
    assert result.code == 2
    assert "mine.toml" in result.err
    assert message in result.err
    assert (tmp_path / "data.nc").read_text() == "earlier"
    assert len(list(tmp_path.iterdir())) == 2


def test_python_recipes_are_checked_like_files():
    with pytest.raises(bs.InputError, match="Did you mean 'ambient'"):
        bs.Recipe(load="us06", ambiant=25)


def test_a_lab_recipe_is_sent_to_convert():
    with pytest.raises(bs.InputError, match="battery-sim convert"):
        bs.generate("panasonic")


def test_a_recipe_finds_the_files_beside_it(cell, tmp_path):
    cell.save(tmp_path / "cell.json")
    (tmp_path / "duty.csv").write_text("time,current\n0,0\n30,1\n")
    (tmp_path / "mine.toml").write_text('cell = "cell.json"\nload = "duty.csv"\n')
    assert bs.generate(tmp_path / "mine.toml").samples.item() == 31


def test_a_dry_run_prints_runs_size_and_time_and_writes_nothing(cli, tmp_path):
    result = cli("generate", "drive-cycles", "--runs", 8, "-o", tmp_path / "a.zarr", "--dry-run")
    assert result.code == 0
    assert [line.split()[0] for line in result.out.splitlines()] == ["runs", "size", "time"]
    assert not list(tmp_path.iterdir())


def test_a_recipe_too_large_for_the_disk_or_the_memory_is_refused_with_its_size(cli, tmp_path):
    (tmp_path / "huge.toml").write_text(
        GOOD + "period = 0.01\nruns = 9000000\nsoc = {uniform = [0.9, 1]}"
    )
    result = cli("generate", tmp_path / "huge.toml", "-o", tmp_path / "huge.zarr")
    assert result.code == 2
    assert "TB of disk" in result.err
    assert [file.name for file in tmp_path.iterdir()] == ["huge.toml"]
    with pytest.raises(bs.InputError, match="GB of memory"):
        bs.generate("drive-cycles", runs=100_000)


@pytest.mark.parametrize(
    ("sensors", "message"),
    [
        ({"voltage_noise": 1}, "voltage_noise of 1 V .* write 0.001"),
        ({"current_offset": {"uniform": [-110, 50]}}, "If you meant mA, write -0.11"),
        ({"series_resistance": [0, 0.5]}, "If you meant mΩ, write 0.0005"),
    ],
)
def test_sensor_errors_in_the_wrong_unit_are_pointed_out(sensors, message):
    with pytest.warns(bs.BatteryWarning, match=message):
        make_plan({"cell": "lg-hg2", "load": "us06", "split": "test", "sensors": sensors})
