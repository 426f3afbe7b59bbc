"""The physics fit on a simulated cell, and BPX files against the `bpx` package and PyBaMM."""

import json
import warnings

import numpy as np
import pytest

import battery_sim as bs
from battery_sim.fitting.physics.electrodes import curve, first_cell
from battery_sim.fitting.physics.reduced import surfaces
from battery_sim.models.physics.parameters import import_pybamm
from battery_sim.models.physics.to_bpx import STOICHIOMETRY

pytestmark = pytest.mark.filterwarnings("ignore::battery_sim.BatteryWarning")

TEST = """
Rest for 10 seconds
Repeat 8 times:
    Discharge at 2.5C for 10 seconds
    Rest for 1 minute
    Discharge at 1C for 6 minutes (4 second period)
    Rest for 1 minute
    Rest for 1 hour (30 second period)
"""
CHANGES = {"Positive diffusivity": 0.3, "Positive rate constant": 0.4}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A cell in BPX's terms, and one that differs from it."""
    folder = tmp_path_factory.mktemp("bpx")
    bs.export(bs.load_cell("Chen2020", "spme"), "bpx", folder / "start.json")
    content = json.loads((folder / "start.json").read_text())
    positive = content["Parameterisation"]["Positive electrode"]
    positive["Diffusivity [m2.s-1]"] *= CHANGES["Positive diffusivity"]
    positive["Reaction rate constant [mol.m-2.s-1]"] *= CHANGES["Positive rate constant"]
    (folder / "true.json").write_text(json.dumps(content))
    bs.write(bs.simulate(folder / "true.json", TEST), folder / "test.csv")
    return folder


def test_an_exported_set_is_the_same_cell(files):
    original, exported = (
        bs.simulate(cell, "Discharge at 5 A for 30 minutes", model="spme", period=30)
        for cell in ("Chen2020", files / "start.json")
    )
    np.testing.assert_allclose(exported.voltage, original.voltage, atol=2e-3)
    np.testing.assert_allclose(exported.temperature, original.temperature, atol=0.1)


def test_the_fit_recovers_a_cell_that_bpx_validates_and_pybamm_runs(files, cli):
    arguments = ("--model", "spme", "--start", files / "start.json", "--report", files / "fit.html")
    assert cli("fit", files / "test.csv", *arguments, "-o", files / "cell.json").code == 0
    cell = bs.load_cell(files / "cell.json")
    found = {row["name"]: row for row in cell.notes["parameters"]}
    for name, factor in CHANGES.items():
        assert found[name]["source"] != "the start"
        assert found[name]["value"] / found[name]["start"] == pytest.approx(factor, rel=0.1)
    assert found["Electronic conductivity"]["source"] == "the start"
    assert "Comes from" in (files / "fit.html").read_text()
    drive = bs.simulate(files / "true.json", "Drive us06 for 30 minutes", soc=0.9)
    assert bs.validate(cell, drive).rmse_mv[0] < 3

    assert cli("export", files / "cell.json", "--to", "bpx", "-o", files / "out.json").code == 0
    pybamm = import_pybamm()
    with warnings.catch_warnings(action="ignore"):
        pytest.importorskip("bpx").parse_bpx_file(files / "out.json")
        values = pybamm.ParameterValues.create_from_bpx(files / "out.json")
    values["Current function [A]"] = 5
    stock = pybamm.Simulation(pybamm.lithium_ion.SPMe(), parameter_values=values).solve([0, 1800])
    ours = bs.simulate(cell, "Discharge at 5 A for 30 minutes", period=30, isothermal=True)
    np.testing.assert_allclose(
        ours.voltage[1:], stock["Voltage [V]"](ours.time.values[1:]), atol=1e-3
    )


@pytest.mark.parametrize("positive", ["LFP (Afshar 2017)", "NCA (Kim 2011)"])
def test_the_library_gives_the_electrodes_that_made_an_ocv(positive):
    soc, negative = np.linspace(0.02, 1, 100), "graphite (Ecker 2015)"
    upper, lower = (
        np.interp(empty + soc * (full - empty), STOICHIOMETRY, curve(side, name))
        for side, name, empty, full in (
            ("Positive", positive, 0.9, 0.35),
            ("Negative", negative, 0.03, 0.8),
        )
    )
    assert first_cell(soc, upper - lower, 2.0)[1] == f"{positive} against {negative}"


def test_a_steadily_drained_sphere_has_its_surface_a_fifteenth_of_its_time_ahead():
    period, slowness, rate = np.append(np.nan, np.full(300, 5.0)), 1500.0, -4e-4
    mean = 0.9 + rate * np.nancumsum(period)
    surface = surfaces(np.full(2, slowness), period, np.ones(mean.size), mean)
    assert surface[-1] - mean[-1] == pytest.approx(rate * slowness / 15, rel=0.01)


def test_what_cannot_be_fitted_or_exported_is_refused_before_any_work(tmp_path):
    for options, cause in [
        ({"model": "p2d"}, "Unknown model"),
        ({"start": "Chen2020"}, "needs no start"),
        ({"model": "spm", "start": "lg-hg2"}, "no physics cell"),
    ]:
        with pytest.raises(bs.InputError, match=cause):
            bs.fit("no-such-file.csv", **options)
    with pytest.raises(bs.InputError, match="lead-acid"):
        bs.export("sulzer-lead-acid", "bpx", tmp_path / "cell.json")
