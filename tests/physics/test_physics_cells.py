"""Opening, saving and refusing physics cells."""

import json
import pickle
import subprocess
import sys
import tempfile

import numpy as np
import pytest

import battery_sim as bs
from battery_sim.models.physics import building
from battery_sim.models.physics.bpx_files import arithmetic

PULSE = "Discharge at 1C for 1 minute"


def write(folder, content):
    file = folder / "cell.json"
    file.write_text(json.dumps(content))
    return file


def test_a_bpx_cell_rests_at_the_voltage_of_its_own_expressions_and_tables(bpx, tmp_path):
    cell = bs.load_cell(write(tmp_path, bpx), "spm")
    run = bs.simulate(cell, "Rest for 1 second", soc=0.4, states=True).isel(time=0)
    x = float(run.negative_surface_concentration) / 3e4
    y = float(run.positive_surface_concentration) / 4e4
    table = bpx["Parameterisation"]["Positive electrode"]["OCP [V]"]
    expected = np.interp(y, table["x"], table["y"]) - (0.1 + 0.9 * np.exp(-30 * x) - 0.02 * x)
    assert float(run.voltage) == pytest.approx(expected, abs=1e-4)
    assert cell.voltage_limits == (3.0, 4.1) and cell.is_isothermal


def test_reading_a_bpx_file_leaves_no_temporary_file(bpx, tmp_path, monkeypatch):
    (temporary := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    values = bs.load_cell(write(tmp_path, bpx)).parameters.values()
    assert callable(values["Negative electrode OCP [V]"])
    bpx["Parameterisation"]["Separator"]["Porosity"] = "x"
    with pytest.raises(bs.InputError, match="Porosity"):
        bs.load_cell(write(tmp_path, bpx))
    assert not list(temporary.iterdir())


def test_a_single_particle_file_runs_as_one_and_as_nothing_more(bpx, tmp_path):
    whole = bs.simulate(write(tmp_path, bpx), PULSE, model="spm")
    bpx["Header"]["Model"], parts = "SPM", bpx["Parameterisation"]
    del parts["Electrolyte"], parts["Separator"]
    for side in ("Negative electrode", "Positive electrode"):
        for key in ("Conductivity [S.m-1]", "Porosity", "Transport efficiency"):
            del parts[side][key]
    file = write(tmp_path, bpx)
    np.testing.assert_allclose(bs.simulate(file, PULSE).voltage, whole.voltage, atol=1e-6)
    with pytest.raises(bs.InputError, match=r'electrolyte.*"spm"'):
        bs.load_cell(file, "dfn")


@pytest.mark.parametrize(
    "expression",
    [
        *("open(x)", "print(1)", "exit(0)", "x.real", "exp(x, x)", "y + 1", "[x]", "'1'", "1e999"),
        *("x if x else 1", "x; 1", "lambda: 1", "exp(*x)", "2 ^ x", "1j", "", "x\0", "x+" * 9000),
        *("(" * 900 + "x" + ")" * 900, "-" * 4000 + "x"),
    ],
    ids=lambda text: ascii(text[:12]),
)
def test_an_expression_that_is_not_arithmetic_is_refused_by_name(bpx, tmp_path, expression):
    bpx["Parameterisation"]["Negative electrode"]["OCP [V]"] = expression
    with pytest.raises(bs.InputError, match=r"cell.json.*Negative electrode > OCP \[V\]"):
        bs.load_cell(write(tmp_path, bpx))


def test_expressions_are_checked_wherever_they_stand(bpx, tmp_path):
    bpx["Parameterisation"]["User-defined"] = {"description": "any text", "a": {"b": "print(1)"}}
    inside = {"format": "battery-sim-physics-cell", "bpx": bpx}
    for content in (bpx, inside):
        with pytest.raises(bs.InputError, match="User-defined > a > b is not arithmetic"):
            bs.load_cell(write(tmp_path, content))


def test_a_tower_of_whole_numbers_fails_at_once(bpx, tmp_path):
    assert arithmetic(" -2 ** x\n+ tanh( 1e-3*x )", "") == "-2.0 ** x + tanh(0.001 * x)"
    bpx["Parameterisation"]["Negative electrode"]["OCP [V]"] = "x + 9**9**9**9"
    with pytest.raises(bs.InputError, match="OverflowError"):
        bs.simulate(write(tmp_path, bpx), PULSE, model="spm")


@pytest.mark.parametrize(
    ("section", "key", "value", "message"),
    [
        ("Separator", "Porosity", None, "Porosity.*required"),
        ("Separator", "Porosity", 45, "Separator porosity.*fraction"),
        ("Negative electrode", "Particle radius [m]", -1e-6, "radius.*above zero"),
        ("Cell", "Lower voltage cut-off [V]", 5, "cut-offs"),
        ("Cell", "Volume [m3]", float("nan"), "Volume.*finite"),
    ],
)
def test_a_bad_bpx_value_is_named(bpx, tmp_path, section, key, value, message):
    bpx["Parameterisation"][section][key] = value
    if value is None:
        del bpx["Parameterisation"][section][key]
    with pytest.raises(bs.InputError, match=f"cell.json.*{message}"):
        bs.load_cell(write(tmp_path, bpx))


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("Chen220", {}, "Did you mean 'Chen2020'"),
        ("doyle", {}, "Did you mean 'doyle-lco'"),
        ("Chen2020", {"solver": "ida"}, "Unknown solver"),
        ("Chen2020", {"capacity": -1}, "above zero"),
        ("Chen2020", {"capasity": 1}, "Did you mean 'capacity'"),
        ("Chen2020", {"overrides": {"Separator porosty": 0.4}}, "'Separator porosity'"),
        ("Chen2020", {"overrides": {"Separator porosity": "[input]"}}, "finite number"),
        ("Chen2020", {"overrides": {"Ambient temperature [K]": 300}}, "`temperature` sets it"),
        ("Xu2019", {}, "half cell"),
        (3.7, {}, "Cannot make a cell of a float"),
    ],
)
def test_a_bad_request_is_refused_with_its_fix(source, options, message):
    with pytest.raises(bs.InputError, match=message):
        bs.simulate(bs.load_cell(source, **options), PULSE)


def test_an_override_changes_the_cell_and_survives_saving_and_pickling(tmp_path):
    overrides = {"Contact resistance [Ohm]": 0.01}
    plain, cell = (bs.load_cell("marquis2019", "spm", overrides=o) for o in (None, overrides))
    before, after = (bs.simulate(c, "Discharge at 2 A for 5 seconds") for c in (plain, cell))
    np.testing.assert_allclose((before.voltage - after.voltage)[1:], 0.02, atol=2e-4)
    cell.save(tmp_path / "saved.json")
    assert len(pickle.dumps(cell)) < 2000
    for again in (bs.load_cell(tmp_path / "saved.json"), pickle.loads(pickle.dumps(cell))):
        assert bs.simulate(again, "Discharge at 2 A for 5 seconds").voltage.equals(after.voltage)


def test_a_cell_file_of_the_first_format_opens(tmp_path):
    content = {"format": "battery-sim-physics-cell", "format_version": 1, "model": "spm"}
    content |= {"parameter_set": "Marquis2019", "capacity_ah": 3, "temperature_range": [5, 35]}
    cell = bs.load_cell(write(tmp_path, content))
    assert (cell.model, cell.soc_reference_ah, cell.temperature_range) == ("spm", 3, (5, 35))
    with pytest.raises(bs.InputError, match="Upgrade"):
        bs.load_cell(write(tmp_path, content | {"format_version": 2}))


def test_a_set_whose_transport_ignores_temperature_warns_away_from_its_own():
    assert bs.load_cell("Marquis2019", "spm").temperature_range == (0, 45)
    with pytest.warns(bs.BatteryWarning, match="ignores temperature|from 20 to 30") as heard:
        bs.simulate("Chen2020", PULSE, model="spm", temperature=0)
    assert len(heard) == 2


def test_a_later_process_runs_the_cell_without_importing_pybamm():
    building._built.clear()
    here = float(bs.simulate("doyle-lco", PULSE, model="spm").voltage[-1])
    script = (
        f"import sys, battery_sim as bs; run = bs.simulate('doyle-lco', {PULSE!r}, model='spm');"
        "print(float(run.voltage[-1]), 'pybamm' in sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout.split() == [str(here), "False"]


def test_a_damaged_or_unwritable_cache_costs_only_time(tmp_path, monkeypatch):
    def voltage(folder):
        monkeypatch.setenv("BATTERY_SIM_CACHE", str(folder))
        monkeypatch.setattr(building, "_built", {})
        return bs.simulate("doyle-lco", PULSE, model="spm").voltage

    first = voltage(tmp_path)
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:5000] + bytes(100) + file.read_bytes()[5100:])
    assert voltage(tmp_path).equals(first)
    assert voltage(file / "not-a-folder").equals(first)


def test_the_published_pouch_cell_matches_its_measured_discharge(lab_data):
    measured = lab_data / "bpx" / "nmc-pouch-validation" / "NMC_25degC_2C.csv"
    cell = bs.load_cell(lab_data / "bpx" / "nmc_pouch_cell_BPX.json", "spme")
    assert bs.validate(cell, measured, temperature=25).rmse_mv[0] < 40


def test_a_blend_of_two_particle_sizes_holds_the_same_charge(lab_data):
    names = ("nmc_pouch_cell_BPX_SPM.json", "nmc_pouch_cell_BPX_blended_electrode.json")
    single, blend = (bs.load_cell(lab_data / "bpx" / name, "spm") for name in names)
    assert blend.soc_reference_ah == pytest.approx(single.soc_reference_ah, rel=2e-3)
    assert bs.simulate(blend, PULSE, soc=0.5).stop_reason == "end_of_load"
