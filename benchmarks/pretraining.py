"""What pre-training on the `family` of physics cells gives `cnn-bilstm` on three real cells.

gain   both starts are given the tests at 25 °C, and scored on drive cycles from 0 to 40 °C
tune   the ways of training that each start may choose from, on the cycles that are not scored
ship   writes the first seed's pre-trained network to estimators/

Finished trainings are kept, so it can be run in parts, or stopped at any time.
"""

from functools import cache
from itertools import product

import numpy as np
from lab import report
from pages import ROOT, TITLES, publish
from panel import PANEL, up_to_empty
from trainings import SEEDS, by_seed, dataset, run_parts, scores, spread, table, trained

import battery_sim as bs
from battery_sim.fitting.merging import merge_logs

CELLS = ("panasonic_18650pf", "lg_hg2", "samsung_30t")
SHIPPED = "cnn-bilstm-pretrained"
STARTS = {"scratch": "from scratch", "family": "pre-trained"}
SCENARIOS = ("full", "road")


def training(**settings):
    return {f"training.{key}": value for key, value in settings.items()}


PRETRAINING = training(teacher_forcing="after-start", epochs=25, updates=200, sequence=20)
ANY_TEMPERATURE = {"augmentation.temperature_offset": 25}
"""So that tests at one temperature do not leave its effect to chance."""
PLAIN = {"augmentation.random_starts": 0, "augmentation.sensor_errors": 0}
WAYS = {
    "none: they set the scaling": training(epochs=0),
    "20 gentle updates": PLAIN
    | training(epochs=1, updates=20, batch=8, sequence=400, transfer_rate=0.001),
    "hardened, 300 updates": training(epochs=6, batch=16, sequence=60, transfer_rate=0.05),
    "hardened, 1,000 updates, ±25 K": ANY_TEMPERATURE | training(epochs=20, batch=16),
    "hardened, 3,000 updates, ±25 K": ANY_TEMPERATURE | training(epochs=60, batch=16),
    "as in pre-training, ±25 K": PRETRAINING
    | ANY_TEMPERATURE
    | training(epochs=5)
    | {"augmentation.random_starts": 0},
}
ONLY_AFTER_PRETRAINING = list(WAYS)[:2]


def is_room(run):
    return abs(run.attrs["ambient"] - 25) < 4


@cache
def lab_tests(cell):
    """The pulse test, the C/20 test and the first 1C capacity test at 25 °C, each kind apart."""
    panel = PANEL[cell]
    given = [run for run in panel.given if is_room(run)]
    slow = [run for run in given if run.attrs["cycle"] == "C/20"]
    pulses = merge_logs([run for run in given if run.attrs["cycle"] != "C/20"])
    capacity = next(r for r in panel.discharges if is_room(r) and r.attrs["cycle"] == "1C")
    kinds = pulses, slow, up_to_empty(capacity)
    return [bs.convert(runs, capacity=panel.capacity, soc=1.0) for runs in kinds]


@cache
def drives(cell, part="scored", each=None):
    """From 0 °C up: the `scored` runs, or the first of the other `cycles` at `each` temperature."""
    runs = [run for run in getattr(PANEL[cell], part) if run.attrs["ambient"] >= 0]
    ambients = [run.attrs["ambient"] for run in runs]
    kept = [run for k, run in enumerate(runs) if ambients[:k].count(ambients[k]) < (each or 99)]
    return bs.convert(kept, capacity=PANEL[cell].capacity)


def as_test(data):
    return data.assign_coords(split=("run", np.full(data.sizes["run"], "test")))


@cache
def pretrained():
    """On the drives. With the family's charges, which start anywhere, it counts far less well."""
    family = dataset("family")
    return trained("cnn-bilstm", family.isel(run=family["starting_soc"] == 1), PRETRAINING)


def given(start, way, data, weights=(1, 1, 1), seeds=None):
    """The networks that `data` makes of a start, trained in one of the `WAYS`."""
    earlier = pretrained() if start == "family" else None
    settings = {"training.hold_out": 0} | WAYS[way]
    return trained("cnn-bilstm-hardened", data, settings, earlier, list(weights), seeds)


@cache
def choosing_errors():
    """For each start and way, the first seed's mean RMSE over the cells in each scenario."""
    rows = {}
    for start, way in product(STARTS, WAYS):
        if start == "scratch" and way in ONLY_AFTER_PRETRAINING:
            continue
        made = {cell: given(start, way, lab_tests(cell), seeds=1) for cell in CELLS}
        rows[start, way] = [
            np.mean(
                [scores(made[c], as_test(drives(c, "cycles", 2)), name).rmse.mean() for c in CELLS]
            )
            for name in SCENARIOS
        ]
    return table(["start", "training on the tests"], SCENARIOS, rows).astype(float)


def best_way(start, scenario):
    return choosing_errors().loc[start, scenario].idxmin()


def tune():
    publish("pretraining-ways", choosing_errors().rename(index=STARTS))


def gain():
    rows = {}
    for scenario, cell in product(SCENARIOS, CELLS):
        made = (given(start, best_way(start, scenario), lab_tests(cell)) for start in STARTS)
        scratch, family = (by_seed(scores(nets, as_test(drives(cell)), scenario)) for nets in made)
        cut = scratch.median() / family.median()
        rows[f"`{scenario}`", TITLES[cell]] = spread(scratch), spread(family), f"{cut:.1f}"
        report(f"{cell}, {scenario}, times lower", cut, at_least=3 if scenario == "full" else None)
    columns = [*STARTS.values(), "times lower"]
    publish("pretraining", table(["scenario", "cell"], columns, rows), whole=len(SEEDS) >= 3)


def ship():
    first = pretrained()[0]
    first.card = first.card.model_copy(update={"name": SHIPPED})
    first.save(ROOT / "estimators" / f"{SHIPPED}.est")


if __name__ == "__main__":
    run_parts(__doc__, {"tune": tune, "gain": gain, "ship": ship}, on_request=["ship"])
