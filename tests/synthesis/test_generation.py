import json
from collections import Counter
from dataclasses import fields, replace

import numpy as np
import pytest
import xarray as xr

import battery_sim as bs
from battery_sim.core.datasets import get_run, run_indices
from battery_sim.core.jobs import Variation
from battery_sim.synthesis.generation import make_plan
from battery_sim.synthesis.sizing import estimate_size

PULSE = "Discharge at 2 A for 100 s"


def test_lists_are_crossed_and_each_run_is_what_simulate_gives(cell):
    data = bs.generate({"cell": cell, "load": ["us06", "dst"], "ambient": [0, 25], "repeat": 1})
    assert data.cycle.values.tolist() == ["us06", "us06", "dst", "dst"]
    assert data.ambient.values.tolist() == [0, 25, 0, 25]
    for index in range(4):
        run = get_run(data, index)
        alone = bs.simulate(cell, run.cycle, temperature=run.ambient, repeat=1)
        assert run.voltage.values == pytest.approx(alone.voltage.values, abs=1e-6)
    assert np.isnan(data.voltage.values[2, 361:]).all()
    assert data.voltage.units == "V"


def test_the_seed_sets_the_numbers_and_the_workers_do_not(recipe):
    one = bs.generate(recipe, workers=1)
    xr.testing.assert_identical(one, bs.generate(recipe, workers=3))
    other = bs.generate(recipe, seed=1)
    assert not np.array_equal(one.starting_soc, other.starting_soc)
    assert (one.seed, other.seed) == (0, 1)


def test_the_recipe_stored_in_a_dataset_makes_it_again(recipe, cell):
    data = bs.generate(recipe, seed=7)
    xr.testing.assert_equal(data, bs.generate(json.loads(data.recipe), cell=cell))


def test_every_temperature_has_runs_in_every_split(cell):
    data = bs.generate("drive-cycles", cell=cell)
    assert sorted(set(data.ambient.values)) == [-20, -10, 0, 10, 25, 40]
    assert len(set(zip(data.ambient.values, data.split.values, strict=True))) == 18
    assert Counter(data.split.values) == {"train": 42, "validation": 6, "test": 12}
    assert len(set(data.name.values)) == 60


@pytest.mark.parametrize("runs", [3, 12, 70])
def test_any_count_of_runs_covers_the_splits_and_the_grid(cell, runs):
    made = make_plan("drive-cycles", cell=cell, runs=runs).sample(runs)
    assert {run.facts["split"] for run in made} == {"train", "validation", "test"}
    assert len({run.facts["ambient"] for run in made}) == min(runs, 6)


def test_draws_have_their_distributions(cell):
    variation = {
        "capacity": {"normal": [1, 0.02]},
        "resistance": {"log_uniform": [0.5, 2]},
        "diffusion": {"choice": [1, 2, 2, 2]},
    }
    recipe = bs.Recipe(cell=cell, load=PULSE, variation=variation, runs=1500)
    drawn = [run.job.variation for run in make_plan(recipe).sample(1500)]
    assert np.std([v.capacity for v in drawn]) == pytest.approx(0.02, rel=0.07)
    assert np.median([v.resistance for v in drawn]) == pytest.approx(1, abs=0.06)
    assert np.mean([v.diffusion for v in drawn]) == pytest.approx(1.75, abs=0.04)


def test_every_field_of_a_variation_can_be_drawn_and_is_recorded(cell):
    # Only a fitted cell has a doubt, which is tested with the fit.
    numbers = [f for f in fields(Variation) if f.type is float and f.name != "doubt"]
    spread = {f.name: {"uniform": [f.default, f.default + 0.01]} for f in numbers}
    data = bs.generate(bs.Recipe(cell=cell, load=PULSE, variation=spread, runs=4))
    assert all(np.ptp(data[f"variation_{name}"].values) > 0 for name in spread)
    assert data.soc_reference_ah.values == pytest.approx(
        2 * data.variation_capacity.values * data.variation_health.values
    )


def test_an_aged_cell_holds_less_and_resists_more(cell):
    data = bs.generate({"cell": cell, "load": PULSE, "ageing": {"fade": [0, 0.2]}})
    soc = 1 - 200 / 3600 / np.array([2, 1.6])
    assert data.soh.values == pytest.approx([1, 0.8])
    assert data.soc.values[:, -1] == pytest.approx(soc)
    assert data.voltage.values[:, -1] == pytest.approx(3 + 1.2 * soc - [0.1, 0.15])


def test_the_ambient_can_ramp(cell):
    ramp = {"ambient": 10, "ambient_change": 15, "ramp_duration": 50}
    data = bs.generate({"cell": cell, "load": PULSE, **ramp})
    assert data.ambient_temperature.values[0, [0, 10, 50, 100]] == pytest.approx([10, 13, 25, 25])


def test_sensors_change_the_readings_and_keep_the_truth(cell):
    sensors = {"current_gain": 0.02, "current_offset": 0.3, "reference_ah": 6}
    sensors |= {"voltage_noise": 0.002, "temperature_offset": 1.3, "temperature_resolution": 0.5}
    load = "Discharge at 1 A for 1 hour"
    data = bs.generate({"cell": cell, "load": load, "sensors": sensors}).isel(run=0)
    clean = bs.generate({"cell": cell, "load": load}).isel(run=0)
    assert data.current[1] == pytest.approx(1.02 + 0.1)
    assert np.std(data.voltage - data.voltage_true) == pytest.approx(0.002, rel=0.05)
    assert (data.temperature == 26.5).all()
    assert np.array_equal(data.voltage_true, clean.voltage)
    assert np.array_equal(data.soc, clean.soc)


def test_steps_off_the_grid_are_put_on_it_without_losing_charge(cell):
    load = [["Discharge at 9 A for 4 s", "Rest for 33 s", "Discharge at 1 A for 8 s"]]
    data = bs.generate({"cell": cell, "load": load, "period": 10})
    assert data.time.values.tolist() == [0, 10, 20, 30, 40, 50]
    assert 10 * data.current.sum() == pytest.approx(44)


def test_groups_replace_the_recipes_settings(cell):
    groups = [{"split": "train", "discharge_scale": [1, 2]}, {"split": "test", "ambient": 0}]
    data = bs.generate({"cell": cell, "load": PULSE, "ambient": 10, "groups": groups})
    assert data.split.values.tolist() == ["train", "train", "test"]
    assert data.ambient.values.tolist() == [10, 10, 0]
    assert data.current.values[:, 1].tolist() == [2, 4, 2]
    assert data.discharge_scale.values.tolist() == [1, 2, 1]


@pytest.mark.parametrize("output", [None, "pack.nc", "pack.zarr"])
def test_a_pack_adds_members_whose_currents_sum(cell, tmp_path, output):
    members = [{"cell": cell, "name": "new"}, {"cell": cell, "name": "old", "resistance": 3}]
    recipe = {"cell": [{"members": members, "connection": "parallel"}, cell], "load": PULSE}
    data = bs.generate(recipe, output=output and tmp_path / output)
    assert data.member.values.tolist() == ["new", "old"]
    assert data.member_soc.dims == ("run", "time", "member")
    assert data.member_current[0].sum("member").values == pytest.approx(data.current[0], abs=1e-5)
    assert data.member_current[0, 1].values == pytest.approx([1.5, 0.5], abs=0.01)
    assert np.isnan(data.member_current[1]).all()


@pytest.mark.parametrize("output", ["odd.nc", "odd.zarr"])
def test_any_name_can_be_stored(cell, tmp_path, output):
    odd = replace(cell, name="<b>电池\0\ud800")
    data = bs.generate({"cell": odd, "load": PULSE}, output=tmp_path / output)
    assert data.cell.item() == "<b>电池"


def test_a_run_can_be_a_recipes_load(cell):
    run = bs.simulate(cell, "us06", soc=0.8, repeat=1)
    data = bs.generate({"cell": cell, "load": run, "soc": 0.8})
    assert data.voltage.values[0] == pytest.approx(run.voltage.values, abs=1e-6)


def test_doyle_has_the_published_grid(cell):
    made = make_plan("doyle", cell=cell, model="ecm").sample(100)
    grid = {split: set() for split in ("train", "validation", "test")}
    for facts in (run.facts for run in made):
        grid[facts["split"]].add(
            (facts["ambient"], facts["charge_scale"], facts["discharge_scale"])
        )
    assert grid == {
        "train": {(0, 0.5, 0.5), (10, 0.5, 0.5), (10, 1, 4), (25, 0.5, 0.5)}
        | {(25, 1, 1), (25, 1, 4), (45, 1, 4)},
        "validation": {(0, 1, 2), (10, 1, 1)},
        "test": {(0, 1, 1), (10, 1, 2), (25, 1, 2), (45, 1, 2)},
    }


def test_hybrid_storage_shares_the_load_between_two_chemistries():
    data = bs.generate("hybrid-storage", runs=4)
    assert data.member.values.tolist() == ["lfp", "lead-acid"]
    assert set(data.stop_reason.values) == {"end_of_load"}
    assert 200 < data.current.max() < 400
    assert np.abs(data.member_current.sum("member") - data.current).max() < 1e-2
    lfp, lead_acid = (data.member_soc.max("time") - data.member_soc.min("time")).mean("run")
    assert lfp > 2 * lead_acid > 0


def test_a_physics_cells_runs_share_the_solvers_lanes(monkeypatch):
    kind, sizes = type(bs.load_cell("doyle-lco")), []
    run, socs = kind.run, {"soc": {"uniform": [0.4, 0.6]}, "runs": 8}
    monkeypatch.setattr(kind, "run", lambda cell, jobs: sizes.append(len(jobs)) or run(cell, jobs))
    bs.generate({"cell": "doyle-lco", "model": "spm", "load": "Rest for 1 min"} | socs)
    assert sizes[-2:] == [4, 4]


def test_a_physics_cell_ages_by_losing_lithium():
    recipe = {"cell": "doyle-lco", "model": "spm", "load": "Discharge at 1C for 1 min"}
    data = bs.generate(recipe | {"ageing": {"fade": [0, 0.2]}, "states": True})
    assert data.model.values.tolist() == ["spm", "spm"]
    assert data.soh.values == pytest.approx([1, 0.8], abs=0.04)
    assert "anode_potential" in data


class Fragile:
    """A cell whose solver raises in the cold."""

    def __init__(self, cell):
        self.cell = cell
        for name in ("name", "model", "soc_reference_ah", "voltage_limits", "nominal_voltage"):
            setattr(self, name, getattr(cell, name))
        self.temperature_range, self.soc_at = cell.temperature_range, cell.soc_at

    def run(self, jobs):
        if any(job.ambient < 0 for job in jobs):
            raise RuntimeError("frozen solid")
        return self.cell.run(jobs)


@pytest.mark.parametrize("output", [None, "some.nc", "some.zarr"])
def test_a_failed_run_is_recorded_and_loses_no_others(cell, tmp_path, output):
    recipe = {"cell": Fragile(cell), "load": PULSE, "ambient": [-10, 10, 20]}
    with pytest.warns(bs.BatteryWarning, match="1 of 3 runs failed"):
        data = bs.generate(recipe, output=output and tmp_path / output)
    assert data.stop_reason[0] == "failed: RuntimeError: frozen solid"
    assert run_indices(data).tolist() == [1, 2]
    assert np.isnan(data.voltage[0]).all()
    assert np.isfinite(data.voltage[1:]).all()


def test_nothing_is_written_if_every_run_fails(cell, tmp_path):
    with pytest.raises(bs.InputError, match=r"Every run.*frozen solid"):
        bs.generate({"cell": Fragile(cell), "load": PULSE, "ambient": -5}, output=tmp_path / "a.nc")
    assert not list(tmp_path.iterdir())


def test_copies_with_nothing_random_are_warned_of(cell):
    with pytest.warns(bs.BatteryWarning, match="are the same|too few runs"):
        bs.generate({"cell": cell, "load": PULSE, "runs": 5})


@pytest.mark.parametrize("load", ["udds", "hppc", "capacity-test", "multi-level", "gitt"])
def test_the_size_is_known_to_within_a_third_before_any_run(cell, load):
    recipe = bs.Recipe(cell=cell, load=load, period=5)
    actual = bs.generate(recipe).samples.item()
    assert estimate_size(make_plan(recipe)).longest == pytest.approx(actual, rel=0.33)
