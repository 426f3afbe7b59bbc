"""How well scores on simulated cycles predict those on the real cell.

Every recipe is trained and scored twice: on a cell's real cycles, and on a dataset generated from
the circuit that its pulse tests give. The filters and `gauge` hold that circuit both times.
Finished trainings are kept, and the real ones are those of `rivals.py`.
"""

from functools import cache

import numpy as np
import pandas as pd
from lab import report
from pages import publish
from rivals import CELLS, RECIPES, circuit, estimators
from trainings import (
    KEPT,
    by_seed,
    catalogs,
    code_of,
    dataset,
    digest,
    run_parts,
    scores,
    spread,
    table,
)

import battery_sim as bs
from battery_sim.core.datasets import open_data

DATASETS = ("lab-like", "drive-cycles")
"""The one that the manual recommends comes first."""
SLOW = ("fusion", "gauge", "lstm", "lstm-ukf", "fnn", "fnn-butterworth", "dnn")
QUICK = tuple(name for name in RECIPES if name.removesuffix("-hardened") not in SLOW)
"""Enough recipes of each kind to compare the datasets by."""
LEAST_SPEARMAN = 0.8
LABELS = ["dataset", "recipes", "figure"]


@cache
def simulated(name, cell):
    """At the temperatures that the real cell was tested at."""
    model = circuit(cell)
    file = KEPT / f"{name}-{digest(model.to_dict(), code_of(bs.generate), catalogs())}.nc"
    if not file.exists():
        bs.generate(name, cell=model, seed=0, output=file)
    data = open_data(file).load()
    return data.isel(run=np.isin(data["ambient"], dataset(cell)["ambient"]))


@cache
def error(recipe, source, cell):
    """RMSE on `road`, the median over seeds: on the real cell, or on the dataset `source`."""
    data = dataset(cell) if source == "real" else simulated(source, cell)
    return float(np.median(by_seed(scores(estimators(recipe, data, circuit(cell)), data, "road"))))


def errors(source, recipes):
    figures = {
        name: [error(each, source, cell) for each in recipes] for cell, name in CELLS.items()
    }
    return pd.DataFrame(figures, pd.Index(recipes, name="recipe"))


def agreement(source, recipes):
    """For each cell: Spearman's coefficient, that among the better half, and the ratios."""
    real, made = errors("real", recipes), errors(source, recipes)
    better = real.where(real.rank() <= len(real) / 2)
    over = f"`{source}`", len(recipes)
    return {
        (*over, "Spearman's coefficient"): list(real.corrwith(made, method="spearman")),
        (*over, "… among the better half"): list(better.corrwith(made, method="spearman")),
        (*over, "real error over simulated"): [spread(real[k] / made[k]) for k in real],
    }


def datasets():
    rows = {key: row for name in DATASETS for key, row in agreement(name, QUICK).items()}
    publish("prediction-datasets", table(LABELS, CELLS.values(), rows))


def ranking(recipes=RECIPES):
    rows = agreement(DATASETS[0], recipes)
    publish("prediction", table(LABELS, CELLS.values(), rows))
    both = pd.concat({name: errors(name, recipes) for name in ("real", DATASETS[0])}, axis=1)
    print(both.sort_values(("real", "LG")).round(2).to_string())
    for name, figure in zip(CELLS.values(), next(iter(rows.values())), strict=True):
        report(f"{name}: Spearman's coefficient", figure, at_least=LEAST_SPEARMAN)


if __name__ == "__main__":
    run_parts(__doc__, {"ranking": ranking, "datasets": datasets})
