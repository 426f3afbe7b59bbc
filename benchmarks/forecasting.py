"""The online forecaster beside Hespeler and Fuqua's figures, on CALCE's A123 cell.

Their runs are DST, US06 and FUDS at 0 °C. DST is to be had at 20 °C only, which stands in for it.
The recipe's settings were chosen on the runs at 40 °C.
"""

from functools import partial

import numpy as np
import pandas as pd
from pages import publish
from trainings import SEEDS, dataset, digest, kept_table, run_parts, select, table

import battery_sim as bs
from battery_sim.core.datasets import get_run
from battery_sim.core.runs import MEASURED
from battery_sim.estimation.forecasting.forecaster import LEARNERS, forecast_errors
from battery_sim.estimation.recipes import load_recipe

AMBIENTS = {"DST": 20, "US06": 0, "FUDS": 0}
COLUMNS = [f"{cycle}, {ambient} °C" for cycle, ambient in AMBIENTS.items()]
PUBLISHED = {
    "lstm": "0.076 / 0.102 / 0.166",
    **dict.fromkeys(("svr-linear", "svr-poly", "svr-rbf"), "0.10–0.13 / 0.12–0.16 / 0.19–0.21"),
}


def run_of(cycle):
    return get_run(select(dataset("calce-a123"), cycle=[cycle], ambient=[AMBIENTS[cycle]]), 0)


def hindsight(run):
    """RMSE of least squares that is fitted to the very run that it scores, by what it reads."""
    *signals, soc = (run[name].values[::10] for name in (*MEASURED, "soc"))
    steps = np.diff(soc, prepend=soc[0])

    def past(values, count):
        return [values[k : soc.size - count + k] for k in range(count)]

    ours = [column for values in (*signals, steps) for column in past(values, 4)]
    inputs = {
        "our inputs": ours,
        "those, and the signals at the forecast's own time": ours + [s[4:] for s in signals],
        "the last 40 steps of SOC": past(steps, 40),
    }
    found = {}
    for name, columns in inputs.items():
        x = np.column_stack([*columns, np.ones_like(columns[0])])
        y = steps[-len(x) :]
        found[name] = 100 * np.std(y - x @ np.linalg.lstsq(x, y)[0])
    return found


def errors(horizons=(1,), models=("lstm",), **settings):
    """The errors on each run, for each seed. Only the LSTMs depend on it."""
    recipe = load_recipe("lstm-online").override(settings)

    def score(cycle, seed):
        seeded = [model for model in models if seed == 0 or model.startswith("lstm")]
        forecasts = bs.train(recipe, seed=seed).forecast(run_of(cycle), horizons, seeded)
        return forecast_errors(forecasts).assign(cycle=cycle, seed=seed)

    key = digest(recipe.settings, horizons, models)
    return pd.concat(
        kept_table(f"lstm-online-{key}-{cycle}-{seed}", partial(score, cycle, seed))
        for cycle in AMBIENTS
        for seed in SEEDS
    )


def _figures(table):
    """For each run, the median RMSE over the seeds, with the least and the greatest."""
    by_cycle = (table.loc[table["cycle"] == cycle, "rmse"] for cycle in AMBIENTS)
    return [
        f"{rmse.median():.3f}" + f" ({rmse.min():.3f}–{rmse.max():.3f})" * (rmse.nunique() > 1)
        for rmse in by_cycle
    ]


def _table(found, published):
    rows = {
        (horizon, f"`{model}`"): [published.get(model, "") * (horizon == 1), *_figures(own)]
        for (horizon, model), own in found.groupby(["horizon", "model"])
    }
    shown = table(["steps ahead", "model"], ["published", *COLUMNS], rows)
    return shown.assign(seeds=found.groupby(["horizon", "model"])["seed"].nunique().values)


def models():
    found = pd.concat([errors(models=LEARNERS), errors(horizons=(3, 5))])
    publish("forecaster", _table(found, PUBLISHED))
    floors = pd.DataFrame([hindsight(run_of(cycle)) for cycle in AMBIENTS], COLUMNS).T
    publish("forecaster-hindsight", floors.rename_axis("least squares on"), digits=3)


def caps():
    """The paper's own ablation: the most samples that the lag may grow to."""
    tables = {cap: errors(most_lag=cap).query("model == 'lstm'") for cap in (10, 20, 30, 40)}
    rows = {cap: [*_figures(own), f"{own['mean_lag'].mean():.1f}"] for cap, own in tables.items()}
    publish("forecaster-caps", table(["cap"], [*COLUMNS, "mean lag"], rows))


def every_second():
    """The paper says 10 s, but its counts of iterations suggest that a step is 1 s."""
    publish("forecaster-every-second", _table(errors(period=1.0), PUBLISHED))


if __name__ == "__main__":
    run_parts(__doc__, {"models": models, "caps": caps, "every-second": every_second})
