"""A benchmark's main tables, ready for print."""

import pandas as pd

from battery_sim.evaluation.differences import by_seed_and_run, interval
from battery_sim.evaluation.scenarios import headline_of
from battery_sim.evaluation.tables import binned, by_run, summary
from battery_sim.reports.paper import PaperTable, figure_text


def paper_tables(entries: pd.DataFrame) -> dict[str, PaperTable]:
    """By the name of their files. An estimator that was trained on runs scored says so."""
    runs, overall = by_run(entries), summary(entries)
    headline = headline_of(overall["scenario"])
    first = overall.sort_values("scenario", key=lambda names: names != headline, kind="stable")
    flattered = set(overall.loc[overall["trained_on"], "estimator"])
    names = {
        name: f"{name} (trained on runs scored)" if name in flattered else name
        for name in sorted(first["estimator"].unique(), key=flattered.__contains__)
    }
    scored = runs[(runs["scenario"] == headline) & ~runs["estimator"].isin(flattered)]
    return {
        "ranking": _ranking(first, names),
        "temperatures": _temperatures(entries[entries["scenario"] == headline], names, headline),
        "differences": _differences(scored, headline),
    }


def _ranking(overall: pd.DataFrame, names: dict[str, str]) -> PaperTable:
    scenarios = list(overall["scenario"].unique())
    cells = {
        (row.estimator, row.scenario): figure_text(row.rmse)
        + (f" ± {figure_text(row.rmse_seed_std)}" if row.rmse_seed_std >= 0 else "")
        for row in overall.itertuples()
    }
    seeds = " After ±, the standard deviation over seeds." * bool(overall["seeds"].max() > 1)
    return PaperTable(
        f"RMSE in SOC points in each scenario: the mean over runs.{seeds}",
        ["Estimator", *scenarios],
        [[shown, *(cells.get((name, s), "–") for s in scenarios)] for name, shown in names.items()],
    )


def _temperatures(entries: pd.DataFrame, names: dict[str, str], headline: str) -> PaperTable:
    table = summary(binned(entries, "ambient"), ["ambient"])
    rmse = table.pivot(index="estimator", columns="ambient", values="rmse").reindex(list(names))
    return PaperTable(
        f"RMSE in SOC points at each ambient temperature, in the scenario {headline}.",
        ["Estimator", *(f"{ambient:.3g} °C".replace("-", "−") for ambient in rmse.columns)],
        [[names[name], *map(figure_text, row)] for name, row in rmse.iterrows()],
    )


def _differences(runs: pd.DataFrame, headline: str) -> PaperTable:
    def text(mean: float, low: float, high: float) -> str:
        ends = f" ({figure_text(low)} to {figure_text(high)})" if low <= high else ""
        return figure_text(mean) + ends

    grids = by_seed_and_run(runs)
    ranked, rows = list(grids.values()), []
    for place, (name, grid) in enumerate(grids.items()):
        behind = ["–", "–"]
        for column, better in enumerate((ranked[0], ranked[place - 1]) if place else ()):
            shared = grid.columns.intersection(better.columns)
            if shared.size:
                behind[column] = text(*interval(grid[shared].to_numpy(), better[shared].to_numpy()))
        rows.append([name, str(len(grid)), figure_text(grid.to_numpy().mean()), *behind])
    return PaperTable(
        f"Differences in RMSE in the scenario {headline}, in SOC points, with 95 % intervals over "
        "runs and seeds. An interval that holds zero does not show which is better.",
        ["Estimator", "Seeds", "RMSE", "Behind the best", "Behind the one above"],
        rows,
    )
