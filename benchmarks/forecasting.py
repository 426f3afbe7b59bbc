"""The online forecaster beside Hespeler and Fuqua's figures, on CALCE's A123 cell.

Their runs are DST, US06 and FUDS at 0 °C. DST is to be had at 20 °C only, which stands in for it.
The recipe's settings were chosen on the runs at 40 °C.
"""

from functools import partial

import pandas as pd
from pages import publish
from trainings import SEEDS, dataset, digest, kept_table, run_parts, select, table

import battery_sim as bs
from battery_sim.core.datasets import get_run
from battery_sim.core.runs import MEASURED, loaded_span
from battery_sim.estimation.forecasting.forecaster import LEARNERS, forecast_errors
from battery_sim.estimation.recipes import load_recipe

AMBIENTS = {"DST": 20, "US06": 0, "FUDS": 0}
COLUMNS = [f"{cycle}, {ambient} °C" for cycle, ambient in AMBIENTS.items()]
PUBLISHED = {
    "lstm": "0.076 / 0.102 / 0.166",
    **dict.fromkeys(("svr-linear", "svr-poly", "svr-rbf"), "0.10–0.13 / 0.12–0.16 / 0.19–0.21"),
}


def run_of(cycle):
    run = get_run(select(dataset("calce-a123"), cycle=[cycle], ambient=[AMBIENTS[cycle]]), 0)
    return run[[*MEASURED, "soc"]].isel(time=loaded_span(run))


def _means(run):
    return run.coarsen(time=10, boundary="trim").mean()


def _with_coming_signals(run):
    return run.assign({name: run[name].shift(time=-10) for name in MEASURED}).dropna("time")


def as_logged(run):
    return run


def errors(horizons=(1,), models=("lstm",), read=as_logged, **settings):
    """The errors on each run, for each seed. Only the LSTMs depend on it."""
    recipe = load_recipe("lstm-online").override(settings)

    def score(cycle, seed):
        seeded = [model for model in models if seed == 0 or model.startswith("lstm")]
        forecasts = bs.train(recipe, seed=seed).forecast(read(run_of(cycle)), horizons, seeded)
        return forecast_errors(forecasts).assign(cycle=cycle, seed=seed)

    key = digest(recipe.settings, horizons, models, read.__name__)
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


def models():
    found = pd.concat([errors(models=LEARNERS), errors(horizons=(3, 5))])
    rows = {
        (horizon, f"`{model}`"): [
            PUBLISHED.get(model, "") * (horizon == 1),
            *_figures(own),
            own["seed"].nunique(),
        ]
        for (horizon, model), own in found.groupby(["horizon", "model"])
    }
    publish("forecaster", table(["steps ahead", "model"], ["published", *COLUMNS, "seeds"], rows))


def caps():
    """The paper's own ablation: the most samples that the lag may grow to."""
    tables = {cap: errors(most_lag=cap).query("model == 'lstm'") for cap in (10, 20, 30, 40)}
    rows = {cap: [*_figures(own), f"{own['mean_lag'].mean():.1f}"] for cap, own in tables.items()}
    publish("forecaster-caps", table(["cap"], [*COLUMNS, "mean lag"], rows))


def readings():
    """The same LSTM, under each way in which the paper's protocol may differ from ours."""
    cases = {
        "every tenth sample, as above": errors(),
        "the mean of every ten samples": errors(read=_means),
        "every sample, as its counts of iterations suggest": errors(period=1.0),
        "every tenth, with inputs that span the greatest lag": errors(history=40),
        "every tenth, with the signals at the forecast's own time": errors(
            read=_with_coming_signals
        ),
    }
    rows = {"published": [*PUBLISHED["lstm"].split(" / "), ""]}
    for case, found in cases.items():
        rows[case] = [*_figures(found.query("model == 'lstm'")), len(SEEDS)]
    publish("forecaster-readings", table(["a step is"], [*COLUMNS, "seeds"], rows))


if __name__ == "__main__":
    run_parts(__doc__, {"models": models, "caps": caps, "readings": readings})
