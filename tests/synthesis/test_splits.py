from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import battery_sim as bs
from battery_sim.synthesis.generation import make_plan

LOADS = ["us06", "hwfet", "udds", "wltc", "nedc"]


def facts(recipe, count=1000, **changes):
    return pd.DataFrame([run.facts for run in make_plan(recipe, **changes).sample(count)])


@pytest.mark.parametrize(
    "repeats",
    [
        {"copies": 4, "sensors": {"voltage_noise": 0.001}},
        {"sensors": {"current_offset": [-0.1, 0, 0.1]}},
        {"runs": 200_000, "sensors": {"current_gain": {"uniform": [-0.02, 0.02]}}},
        {"runs": 99, "load": {"choice": LOADS}, "sensors": {"voltage_noise": 0.001}},
        {"groups": [{}, {"sensors": {"fault": "current-stuck"}}, {"sleep_after": 60}]},
    ],
    ids=["copies", "crossed", "very many", "chosen", "groups"],
)
def test_runs_that_differ_only_in_their_sensors_stay_in_one_split(cell, repeats):
    table = facts({"cell": cell, "load": LOADS, "ambient": [0, 25], **repeats}, 300)
    assert (table.groupby(["cycle", "ambient"])["split"].nunique() == 1).all()
    assert set(table["split"]) == {"train", "validation", "test"}


def test_runs_of_a_mix_are_dealt_one_by_one_in_exact_shares(cell):
    table = facts({"cell": cell, "load": "mix", "copies": 20, "sensors": {"voltage_noise": 0.001}})
    assert Counter(table["split"]) == {"train": 14, "validation": 3, "test": 3}


def test_one_run_under_many_sensors_cannot_fill_the_splits(cell):
    with pytest.warns(bs.BatteryWarning, match="too few runs that differ in more than"):
        table = facts({"cell": cell, "load": "us06", "runs": 9, "sensors": {"current_noise": 0.1}})
    assert set(table["split"]) == {"train"}


@pytest.mark.filterwarnings("ignore::battery_sim.BatteryWarning")
@pytest.mark.parametrize("recipe", ["drive-cycles", "drive-cycles-dfn", "ageing", "lab-like"])
def test_shipped_recipes_test_the_same_loads_at_every_temperature(cell, recipe):
    runs = make_plan(recipe, cell=cell, model="ecm").sample(1000)
    loads = {"train": {}, "validation": {}, "test": {}}
    for run in runs:
        demand = run.job.steps[1].values.tobytes()
        loads[run.facts["split"]].setdefault(run.facts["ambient"], set()).add(demand)
    tested, learnt = list(loads["test"].values()), list(loads["train"].values())
    assert len(tested) >= 4
    assert all(each == tested[0] for each in tested)
    assert not tested[0] & set.union(*learnt)
    assert not learnt[0] & learnt[1]


@pytest.mark.parametrize(("by", "column"), [("load", "cycle"), ("cell",) * 2, ("ambient",) * 2])
def test_a_split_holds_out_whole_cycles_cells_or_temperatures(cell, by, column):
    recipe = {
        "cell": [replace(cell, name=name) for name in "abcd"],
        "load": LOADS,
        "ambient": [0, 10, 25],
        "soc": {"uniform": [0.5, 1]},
        "split": {"by": by},
    }
    table = facts(recipe)
    assert (table.groupby(column)["split"].nunique() == 1).all()
    assert set(table["split"]) == {"train", "validation", "test"}


def test_what_is_held_out_can_be_named(cell):
    recipe = {"cell": cell, "load": LOADS, "ambient": [0, 10, 25]}
    table = facts(recipe, split={"by": "temperature", "test": [0], "validation": [25]})
    assert dict(table[["ambient", "split"]].values) == {0: "test", 10: "train", 25: "validation"}
    table = facts(recipe, split={"by": "cycle", "test": "us06", "validation": 0.25})
    assert set(table.query("split == 'test'")["cycle"]) == {"us06"}
    assert np.sum(table["split"] == "validation") == 3


def test_a_held_out_cycle_that_a_training_mix_draws_on_is_pointed_out(cell):
    recipe = {"cell": cell, "load": ["us06", "mix"], "split": {"by": "load", "test": ["us06"]}}
    with pytest.warns(bs.BatteryWarning, match="us06 is in both the training and the test loads"):
        make_plan(recipe)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"split": {"by": "lod"}}, "Did you mean 'load'"),
        ({"split": {"by": "load", "test": ["us07"]}}, "Did you mean 'us06'"),
        ({"split": {"by": "load", "test": ["us06"], "train": ["us06"]}}, "named in two splits"),
        ({"split": {"test": ["us06"]}}, "split: got.*To hold out whole loads"),
        ({"split": {"by": "ambient", "test": 0}}, r"add up to 0.*test = \[0\]"),
        ({"split": {"by": "ambient", "test": 25}}, r"got 25.*test = \[0\]"),
        ({"split": {"by": "ambient"}, "ambient": {"uniform": [0, 9]}}, "cannot be held out"),
    ],
)
def test_a_split_that_cannot_be_made_is_refused(cell, changes, message):
    with pytest.raises(bs.InputError, match=message):
        make_plan({"cell": cell, "load": LOADS, **changes})
