"""A benchmark's results as one offline page."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator

from battery_sim.core.files import Content
from battery_sim.evaluation.scenarios import SCENARIOS, SENSOR_CASES, headline_of
from battery_sim.evaluation.scoring import SOC_BINS, Scoreboard
from battery_sim.evaluation.tables import binned, summary
from battery_sim.reports.page import Page, literal, new_figure
from battery_sim.reports.paper import PaperTable

RMSE = "RMSE (SOC points)"
LONGEST_LABEL = 32

_STATISTICS = {
    "estimator": "Estimator",
    "rmse": "RMSE",
    "mae": "MAE",
    "max": "Max",
    "worst_max": "Worst max",
    "bias": "Bias",
    "std": "Std",
    "converge_s": "Converges after (s)",
    "converged": "Share converged",
    "coverage": "Share within 95 % bar",
    "capacity_error": "Capacity error, %",
    "rmse_seed_std": "RMSE std over seeds",
    "worst_case": "RMSE, worst case",
}


def benchmark_page(
    board: Scoreboard, entries: pd.DataFrame, tables: dict[str, PaperTable], record: Content
) -> Page:
    overall = summary(entries)
    scenarios = list(overall["scenario"].unique())
    headline = headline_of(scenarios)
    ranked = overall[overall["scenario"] == headline].set_index("estimator")
    styles = _styles(list(dict.fromkeys([*ranked.index, *overall["estimator"]])))

    page = Page("SOC estimator benchmark")
    page.facts(_facts(board, entries))
    for note in board.notes:
        page.warning(note)
    _ranking(page, overall, headline, list(styles))
    if overall["rmse"].isna().all():
        return page
    if len(tables["differences"].rows) > 1:
        page.heading("Differences")
        page.text(tables["differences"].caption)
        page.table(tables["differences"].header, tables["differences"].rows)
    styles = {k: v for k, v in styles.items() if overall["rmse"][overall["estimator"] == k].count()}
    _breakdown(page, entries, "ambient", "temperature", "Ambient (°C)", styles)
    if "aged" in scenarios:
        _breakdown(page, entries[entries["scenario"] == "aged"], "soh", "health", "SOH", styles)
    page.heading("Error by state of charge")
    page.figure(
        _by_soc(board, scenarios, styles),
        "Over all scored samples in each tenth of SOC.",
        name="error-by-soc",
    )
    page.heading("Traces")
    for scenario in sorted(scenarios, key=lambda name: name != headline):
        if any(key[0] == scenario for key in board.examples):
            caption = f"The first entry into the first run at each temperature: {scenario}."
            folded = None if scenario == headline else f"Traces: {scenario}"
            page.figure(
                _traces(board, scenario, styles), caption, folded, "" if folded else "traces"
            )
    if "sensors" in scenarios:
        _sensor_cases(page, entries, styles)
    if "faults" in scenarios:
        _faults(page, entries, list(styles))
    _costs(page, ranked.dropna(subset="rmse"), headline, styles)
    page.heading("To reproduce this")
    versions = ", ".join(f"{name} {version}" for name, version in record["versions"].items())
    command = record["command"] or "none: this was made in a notebook or at a prompt"
    page.facts({"Command": command, "Data hash": record["data_hash"], "With": versions})
    return page


def _facts(board: Scoreboard, entries: pd.DataFrame) -> dict[str, str]:
    origins = [name if name == "measured" else f"simulated ({name})" for name in board.origins]
    low, high = entries["ambient"].min(), entries["ambient"].max()
    return {
        "Test runs": f"{entries['run'].nunique():,}, {' and '.join(sorted(origins))}",
        "Ambient": f"{low:.3g} °C" if low == high else f"{low:.3g} to {high:.3g} °C",
        "Errors": "SOC points; the mean over entries, runs and seeds",
        "Seed of the entries": str(board.seed),
    }


def _ranking(page: Page, overall: pd.DataFrame, headline: str, names: list[str]) -> None:
    page.heading("Ranking")
    page.text(f"RMSE in each scenario, ranked on {headline}.")
    scenarios = sorted(overall["scenario"].unique(), key=lambda name: name != headline)
    rmse = overall.pivot(index="estimator", columns="scenario", values="rmse")
    rows, rank = [], 0
    for name in names:
        own = overall[overall["estimator"] == name]
        note = max(own["problem"]) or ("trained on runs scored" if own["trained_on"].any() else "")
        counts = not np.isnan(rmse.at[name, headline]) and not own["trained_on"].any()
        rank += counts
        rows.append([str(rank) if counts else "–", name, *rmse.loc[name, scenarios], note])
    columns = None if any(row[-1] for row in rows) else -1
    page.table(["Rank", "Estimator", *scenarios, "Note"][:columns], [r[:columns] for r in rows])
    for scenario in scenarios:
        own = overall[overall["scenario"] == scenario]
        shown = [key for key in _STATISTICS if own[key].notna().any()]
        page.table(
            [_STATISTICS[key] for key in shown],
            own[shown].itertuples(index=False),
            folded=f"{scenario}: {SCENARIOS[scenario].meaning}",
        )


def _styles(names: list[str]) -> dict[str, dict]:
    colours = colormaps["tab10"]
    return {
        name: {"color": colours(k % 10), "linestyle": ("-", "--", ":", "-.")[k // 10 % 4]}
        for k, name in enumerate(names)
    }


def _label(name: str, longest: int = LONGEST_LABEL) -> str:
    return literal(name if len(name) <= longest else f"…{name[1 - longest :]}")


def _legend(figure: Figure, styles: dict[str, dict]) -> Figure:
    lines = [Line2D([], [], **style) for style in styles.values()]
    labels = [_label(name) for name in styles]
    figure.legend(lines, labels, loc="outside upper center", ncols=5, frameon=False)
    return figure


def _panels(scenarios: list[str], x_label: str) -> tuple[Figure, dict]:
    columns = 3 if len(scenarios) in (5, 6) else min(len(scenarios), 4)
    figure, axes = new_figure(-(-len(scenarios) // columns), columns)
    for ax in axes.flat[len(scenarios) :]:
        ax.set_visible(False)
    for ax in axes[:, 0]:
        ax.set_ylabel(RMSE)
    for ax, scenario in zip(axes.flat, scenarios, strict=False):
        ax.set(title=scenario, xlabel=x_label)
    return figure, dict(zip(scenarios, axes.flat, strict=False))


def _fit_errors(figure: Figure) -> None:
    """Error axes start at zero, or are logarithmic where one estimator would flatten the rest."""
    for ax in figure.axes:
        low, high = ax.dataLim.intervaly
        if high > 20 * low and high > 5:
            ax.set_yscale("log")
            ax.set_ylim(max(low, high / 1000) / 1.3, high * 1.3)
            ax.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
            ax.yaxis.set_major_formatter("{x:g}")
            ax.minorticks_off()
        else:
            ax.set_ylim(bottom=0)


def _breakdown(
    page: Page, entries: pd.DataFrame, column: str, what: str, label: str, styles: dict[str, dict]
) -> None:
    table = summary(binned(entries, column), [column])
    figure, axes = _panels(list(table["scenario"].unique()), label)
    for (scenario, name), own in table.groupby(["scenario", "estimator"], sort=False):
        if name in styles:
            ax, colour = axes[scenario], styles[name]["color"]
            ax.plot(own[column], own["rmse"], marker="o", markersize=4, **styles[name])
            ax.vlines(own[column], own["rmse_seed_min"], own["rmse_seed_max"], colour)
    _fit_errors(figure)
    page.heading(f"Error by {what}")
    page.figure(
        _legend(figure, styles),
        "Vertical bars span the seeds, where there are several.",
        name=f"error-by-{what}",
    )
    shown = ["scenario", "estimator", column, "rmse", "mae", "max", "std", "converge_s"]
    page.table(
        ["Scenario", "Estimator", label, *(_STATISTICS[key] for key in shown[3:])],
        table[shown].itertuples(index=False),
        folded=f"Table by {what}",
    )


def _by_soc(board: Scoreboard, scenarios: list[str], styles: dict[str, dict]) -> Figure:
    figure, axes = _panels(scenarios, "True SOC")
    centres = (np.arange(SOC_BINS) + 0.5) / SOC_BINS
    for scenario, ax in axes.items():
        for name, style in styles.items():
            ax.plot(centres, board.rmse_by_soc(name, scenario), marker=".", **style)
        ax.set_xlim(0, 1)
    _fit_errors(figure)
    return _legend(figure, styles)


def _traces(board: Scoreboard, scenario: str, styles: dict[str, dict]) -> Figure:
    examples = [board.examples[key] for key in sorted(board.examples) if key[0] == scenario]
    figure, axes = new_figure(len(examples), 2, height=2.1 + 0.6 / len(examples))
    longest = max(example.time[-1] for example in examples)
    unit, seconds = ("days", 86_400) if longest > 86_400 else ("min", 60)
    for (left, right), example in zip(axes, examples, strict=True):
        time = example.time / seconds
        for name in reversed(styles):
            if name in example.estimates:
                soc = example.estimates[name]
                left.plot(time, soc, linewidth=0.9, **styles[name])
                right.plot(time, 100 * (soc - example.soc), linewidth=0.9, **styles[name])
        left.plot(time, example.soc, color="black")
        left.set_title(_label(example.run, 60), loc="left", fontsize=9)
        left.set_ylabel("SOC")
        right.axhline(0, color="black", linewidth=0.8)
        right.set_ylabel("Error (points)")
    for ax in axes[-1]:
        ax.set_xlabel(f"Time into the run ({unit})")
    return _legend(figure, {"true SOC": {"color": "black"}, **styles})


def _sensor_cases(page: Page, entries: pd.DataFrame, styles: dict[str, dict]) -> None:
    own = entries[entries["scenario"] == "sensors"]
    cases = own.groupby(["entry", "estimator"])["rmse"].agg(lambda x: x.mean(skipna=False))
    rmse = cases.unstack().reindex(columns=list(styles))
    figure, axes = new_figure()
    for name, style in styles.items():
        axes[0, 0].plot(rmse.index, rmse[name], marker="o", markersize=4, **style)
    axes[0, 0].set(xlabel="Case", ylabel=RMSE, xticks=rmse.index)
    _fit_errors(figure)
    page.heading("Sensor cases")
    page.figure(
        _legend(figure, styles),
        "Case 1 has clean sensors. Cases 3 to 5 and 7 to 14 offset the current.",
        name="sensor-cases",
    )
    page.table(
        ["Case", "Gain (%)", "Offset (mA per 3 Ah, to charge)", "mV", "°C", *styles],
        [[case, *SENSOR_CASES[case - 1], *row] for case, row in rmse.iterrows()],
        folded="Table of the cases",
    )


def _faults(page: Page, entries: pd.DataFrame, names: list[str]) -> None:
    own = entries[entries["scenario"] == "faults"]
    cases = own.groupby(["estimator", "case"])["rmse"].agg(lambda x: x.mean(skipna=False))
    rmse = cases.unstack().reindex(names)
    page.heading("Sensor faults")
    page.text("RMSE of the entries with each fault: over all of each, not only while it lasts.")
    page.table(["Estimator", *rmse.columns], rmse.itertuples())


def _costs(page: Page, ranked: pd.DataFrame, headline: str, styles: dict[str, dict]) -> None:
    if ranked.empty:
        return
    costs = {
        "parameters": "Parameters",
        "operations": "Operations per step",
        "step_us": "Time per step (µs)",
    }
    known = [key for key in costs if (ranked[key] > 0).any()]
    figure, axes = new_figure(1, len(known))
    for ax, key in zip(axes.flat, known, strict=True):
        for name, row in ranked[ranked[key] > 0].iterrows():
            ax.plot(row[key], row["rmse"], "o", color=styles[name]["color"])
        ax.set(
            xscale="log",
            xlabel=costs[key],
            xlim=(ranked[key][ranked[key] > 0].min() / 4, ranked[key].max() * 4),
        )
        ax.minorticks_off()
    axes[0, 0].set_ylabel(f"{RMSE}, {headline}")
    _fit_errors(figure)
    page.heading("Accuracy against cost")
    page.figure(
        _legend(figure, {name: styles[name] for name in ranked.index}),
        "Time per step is that of whole runs from Python, on the machine that made this page.",
        name="cost",
    )
    page.table(
        ["Estimator", f"RMSE, {headline}", *costs.values(), "Training (s)"],
        [
            [
                name,
                row["rmse"],
                *map(_whole, row[["parameters", "operations"]]),
                row["step_us"],
                row["training_seconds"],
            ]
            for name, row in ranked.iterrows()
        ],
    )


def _whole(count: float) -> float:
    return count if np.isnan(count) else round(count)
