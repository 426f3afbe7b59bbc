"""Every recipe, plain and hardened, on three real cells and on days of simulated use.

`tune` is not run unless named. It compares trainings of the hardened recipes on validation runs.
Finished trainings are kept, so it can be run in parts, or stopped at any time.
"""

from functools import cache

import numpy as np
import pandas as pd
from gauge import circuit as panel_circuit
from pages import publish
from trainings import (
    FOLDERS,
    KEPT,
    by_seed,
    catalogs,
    code_of,
    dataset,
    digest,
    run_parts,
    scores,
    spreads,
    table,
    trained,
    validating,
)

import battery_sim as bs
from battery_sim.core.datasets import open_data
from battery_sim.estimation.recipes import load_recipe
from battery_sim.synthesis.recipe import load_recipe as load_dataset_recipe

CELLS = {"panasonic": "Panasonic", "lg-hg2": "LG", "samsung-30t": "Samsung"}
NETWORKS = ("gru", "lstm", "cnn-bilstm", "fnn", "fnn-butterworth", "dnn", "shallow-net", "lstm-ukf")
LEARNERS = (
    "fusion",
    *(name for network in NETWORKS for name in (f"{network}-hardened", network)),
    *("svr", "gpr"),
)
ON_A_CIRCUIT = ("gauge", "ekf", "ukf", "coulomb", "ocv")
RECIPES = (*LEARNERS, *ON_A_CIRCUIT)

TUNING_SHARE = 0.3
"""Of a recipe's epochs, for each trial."""
FIRST_TRY = {
    "augmentation.random_starts": 0.8,
    "augmentation.sensor_errors": 0.8,
    "augmentation.road": True,
}
LATER_SETTLING, DECAY = {"augmentation.settle_s": 250}, {"training.weight_decay": 0.05}
FIELD_BOUNDS = {
    "augmentation.current_gain": 0.02,
    "augmentation.current_offset": 0.11,
    "augmentation.voltage_offset": 0.004,
    "augmentation.noise": 0,
}
TRIALS = {
    "dnn": [LATER_SETTLING, FIELD_BOUNDS, DECAY, {"training.loss": "mse"}],
    "lstm-ukf": [{"filter.process_noise": noise} for noise in (1e-6, 1e-7, 1e-8)],
    "cnn-bilstm": [LATER_SETTLING, {"training.sequence": 100, "training.batch": 16}],
    "gru": [LATER_SETTLING, DECAY, {"augmentation.road": False}],
    "fnn": [LATER_SETTLING, DECAY],
}
"""`lstm` takes what wins for `gru`."""
STAND_INS = {"lstm-ukf": {"network.hidden": [32], "training.epochs": 60}}
"""A smaller network serves to tune the filter around it."""


def circuit(cell):
    """Fitted to the cell's pulse tests and slow discharges. It has seen no drive cycle."""
    return panel_circuit(FOLDERS[cell.split("-")[0]])


def estimators(recipe, data, cell):
    """One for each seed. Those that are built on the circuit `cell` get no data."""
    if recipe in LEARNERS:
        return trained(recipe, data)
    if recipe == "gauge":
        return trained(recipe, None, cell=cell)
    built = bs.train(recipe, cell=cell)
    built.key = digest(built.card.recipe, recipe, built.cell.to_dict())
    return [built]


def on_real_cells(recipe, scenario):
    """For each cell, the RMSE by seed."""
    made = (estimators(recipe, dataset(cell), circuit(cell)) for cell in CELLS)
    return [
        by_seed(scores(nets, dataset(cell), scenario))
        for nets, cell in zip(made, CELLS, strict=True)
    ]


def best_first(rows, errors):
    """`errors` holds, for each row, its figures by seed."""
    order = sorted(rows, key=lambda key: np.mean([np.median(each) for each in errors[key]]))
    return {key: rows[key] for key in order}


def real(recipes=RECIPES):
    """Trained on each cell's real training cycles."""
    road = {f"`{recipe}`": on_real_cells(recipe, "road") for recipe in recipes}
    rows = {f"`{r}`": spreads(*road[f"`{r}`"], *on_real_cells(r, "field")) for r in recipes}
    columns = [f"`{name}`, {cell}" for name in ("road", "field") for cell in CELLS.values()]
    publish("every-recipe", table(["recipe"], [*columns, "seeds"], best_first(rows, road)))
    for block, recipe in (("fusion-on-road", "`fusion`"), ("gru-on-road", "`gru-hardened`")):
        if recipe in road:
            publish(block, "{:.1f}, {:.1f} and {:.1f}".format(*map(np.median, road[recipe])))


def costs(recipes=RECIPES):
    """On the Panasonic, with the error on whole runs and clean sensors that papers report."""
    data, rows, errors = dataset("panasonic"), {}, {}
    for recipe in (each for each in recipes if not each.endswith("-hardened")):
        nets, key = estimators(recipe, data, circuit("panasonic")), f"`{recipe}`"
        sizes = (nets[0].parameters, nets[0].operations / nets[0].card.period)
        seconds = np.median([net.training_seconds for net in nets])
        errors[key] = [by_seed(scores(nets, data))]
        rows[key] = [*(f"{figure:,.0f}" for figure in (*sizes, seconds)), *spreads(*errors[key])]
    columns = ["parameters", "operations a second", "training, CPU s", "`full`", "seeds"]
    publish("recipe-costs", table(["recipe"], columns, best_first(rows, errors)))


@cache
def duties():
    """The recipe `life`, shortened: each duty for a day to learn from, and for three to test on."""
    file = KEPT / f"life-{digest(code_of(bs.generate), catalogs())}.nc"
    if not file.exists():
        groups = [
            {"split": "train", "repeat": 1, "ambient": [10, 30]},
            {"split": "test", "repeat": 4, "duration": 3 * 86_400, "ambient": 20},
        ]
        bs.generate(load_dataset_recipe("life").replace(groups=groups), output=file, seed=0)
    return open_data(file).load()


def _over_days(nets):
    """The RMSE on each duty and on all, and the count of seeds."""
    found = scores(nets, duties(), "life")
    each = {load: by_seed(found, cycle=load).median() for load in found["cycle"].unique()}
    return each | dict(zip(("mean", "seeds"), spreads(by_seed(found)), strict=True))


def _publish_days(block, made):
    errors = {key: [by_seed(scores(nets, duties(), "life"))] for key, nets in made.items()}
    rows = best_first({key: _over_days(nets) for key, nets in made.items()}, errors)
    publish(block, pd.DataFrame.from_dict(rows, orient="index").rename_axis("recipe"), digits=1)


def life(recipes=RECIPES):
    """On the shipped circuit of the LG, which made the data and which the filters are given.

    The networks have learnt from the LG's real drive cycles.
    """
    cell = bs.load_cell("lg-hg2")
    made = {f"`{recipe}`": estimators(recipe, dataset("lg-hg2"), cell) for recipe in recipes}
    _publish_days("every-recipe-life", made)


def life_trained(recipes=LEARNERS):
    """The same, with the networks trained on other days of these duties."""
    _publish_days("trained-on-duties", {f"`{name}`": trained(name, duties()) for name in recipes})


def tune():
    """Each change is kept for the next trials if it lowers the error over the three cells."""
    runs, rows = [validating(dataset(cell)) for cell in CELLS], {}
    for name, trials in TRIALS.items():
        epochs = round(TUNING_SHARE * load_recipe(name).settings["training"]["epochs"])
        best = {"training.epochs": epochs, "training.hold_out": 0} | STAND_INS.get(name, {})
        least = np.inf
        for change in [{}, FIRST_TRY, *trials]:
            nets = (trained(name, data, best | change, seeds=1) for data in runs)
            errors = [scores(*each, "road")["rmse"].mean() for each in zip(nets, runs, strict=True)]
            mean = np.exp(np.mean(np.log(errors)))
            kept = change is FIRST_TRY or mean < least
            if kept:
                best, least = best | change, mean
            rows[f"`{name}`", _described(change)] = [*errors, mean, "yes" * bool(kept and change)]
    columns = [*CELLS.values(), "geometric mean", "kept"]
    publish("hardening", table(["recipe", "change"], columns, rows))


def _described(change):
    named = {"as published": {}, "hardened": FIRST_TRY, "the bounds of `field`": FIELD_BOUNDS}
    spelt = ", ".join(f"`{key.split('.')[1]}={value}`".lower() for key, value in change.items())
    return next((name for name, each in named.items() if each == change), spelt)


if __name__ == "__main__":
    parts = {
        part.__name__.replace("_", "-"): part for part in (real, costs, life, life_trained, tune)
    }
    run_parts(__doc__, parts, on_request=["tune"])
