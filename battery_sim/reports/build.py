"""The report of `build`. Figures from simulation and from real runs never share a table."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from battery_sim.core.datasets import get_run, run_indices
from battery_sim.core.runs import MEASURED, label, loaded_span, make_run
from battery_sim.core.sensors import field_error
from battery_sim.estimation.base import StepEstimator
from battery_sim.fitting.diagnostics import Diagnostics
from battery_sim.models.ecm.cell import Circuit
from battery_sim.reports.page import Page, literal, new_figure

HELD_OUT, TRAINED_ON, SIMULATED = "real, held out", "real, trained on", "simulated"
SECTIONS = {
    HELD_OUT: (
        "Real runs, held out",
        "Measured on the cell, and used neither in the fit nor in training. These are the figures "
        "to judge the estimator by.",
    ),
    TRAINED_ON: (
        "Real runs that it was trained on",
        "Measured on the cell, but used in the fit and in training, so these figures flatter the "
        "estimator.",
    ),
    SIMULATED: (
        "Simulated runs",
        "From the fitted circuit with its uncertain parameters drawn at random, and held out of "
        "training. They show what was learnt, not how the real cell behaves.",
    ),
}
FILTERS = ("ekf", "ukf")
MOST_AMBIENTS, TRACES, ENTRY = 8, 3, 0.25
LEAST_COVERAGE = 0.85
"""Errors last for hours, so a sound 95 % bar may hold this little over a few runs."""
NO_REAL_TEST = (
    "No real run was held out, so nothing here shows the accuracy on the real cell. "
    "Give a drive cycle with --test to measure it."
)


def best_filter(scores: pd.DataFrame) -> str:
    """On `road`, for one kind of evidence."""
    means = {name: _mean(scores[scores["estimator"] == name], "road", "rmse") for name in FILTERS}
    return min(FILTERS, key=lambda name: np.nan_to_num(means[name], nan=np.inf))


def verdict(scores: pd.DataFrame) -> str:
    """Says plainly which wins and whether the error bar fails, for one kind of evidence."""
    own, name = scores[~scores["estimator"].isin(FILTERS)], best_filter(scores)
    ours, theirs = (_mean(s, "road", "rmse") for s in (own, scores[scores["estimator"] == name]))
    kind = own["estimator"].iloc[0]
    if np.isnan(ours + theirs):
        return "These runs are too short to compare the estimator with a filter."
    said = f"{kind} scores {ours:.2f} on road, and the best filter, {name}, {theirs:.2f}."
    if theirs < ours:
        said = f"The filter wins here: {name} scores {theirs:.2f} on road, and {kind} {ours:.2f}."
    if (held := _mean(own, "road", "coverage")) < LEAST_COVERAGE:
        said += f" The 95 % error bar of {kind} is too narrow here: it holds {100 * held:.0f} %."
    return said


def by_ambient(scores: pd.DataFrame) -> tuple[list[str], list[list]]:
    """Headings and rows for one kind of evidence; many temperatures are rounded to 10 K."""
    if scores["ambient"].nunique() > MOST_AMBIENTS:
        scores = scores.assign(ambient=10 * (scores["ambient"] / 10).round())
    name, rows = best_filter(scores), []
    for ambient, group in scores.groupby("ambient"):
        own, rival = group[~group["estimator"].isin(FILTERS)], group[group["estimator"] == name]
        rows.append(
            [
                round(ambient),
                group["run"].nunique(),
                *(_mean(own, scenario, "rmse") for scenario in ("full", "field", "road")),
                100 * _mean(own, "road", "coverage"),
                *(_mean(rival, scenario, "rmse") for scenario in ("full", "road")),
            ]
        )
    headings = ["Ambient (°C)", "Runs", "RMSE, full", "RMSE, field", "RMSE, road"]
    return [*headings, "Within the error bar (%)", f"{name}, full", f"{name}, road"], rows[::-1]


def _mean(scores: pd.DataFrame, scenario: str, figure: str) -> float:
    return float(scores.loc[scores["scenario"] == scenario, figure].mean(skipna=False))


def build_page(
    cell: Circuit,
    diagnostics: Diagnostics,
    estimator: StepEstimator,
    scores: pd.DataFrame,
    evidence: Mapping[str, xr.Dataset],
    facts: Mapping[str, str],
) -> Page:
    page = Page("SOC estimator")
    if HELD_OUT not in evidence:
        page.warning(NO_REAL_TEST)
    coldest, hottest = cell.temperature_range
    real_drives = evidence[TRAINED_ON].sizes["run"] if TRAINED_ON in evidence else 0
    page.facts(
        {
            "SOC refers to": f"{cell.capacity_ah:.4g} Ah",
            "Temperatures tested": f"{coldest:.0f} to {hottest:.0f} °C",
            "Estimator": f"{estimator.name}, {estimator.parameters:,} parameters",
            "Real drive cycles trained on": str(real_drives),
            **facts,
        }
    )
    page.text(
        "Errors are in SOC points. Full: each run whole, with clean sensors. Field: entered at "
        "random points with no history and with sensor errors, and scored after 300 s. Road: "
        "field, with the noise, drift and delay of real electronics. The error bar is the "
        "estimator's own 95 % interval, on road."
        " Beside it stands the better of the extended and the unscented "
        "Kalman filter (ekf, ukf) on the same fitted cell."
    )
    for name, data in evidence.items():
        title, meaning = SECTIONS[name]
        page.heading(title)
        page.text(meaning)
        page.table(*by_ambient(scores[scores["evidence"] == name]))
        page.text(verdict(scores[scores["evidence"] == name]))
        caption = f"{title}: entered a quarter of the way in, with sensor errors."
        page.figure(_traces(estimator, data), caption, None if name != TRAINED_ON else "Traces")
    _fit_section(page, diagnostics)
    return page


def _fit_section(page: Page, diagnostics: Diagnostics) -> None:
    page.heading("The fitted circuit")
    page.text("Voltage error on the real tests that it was fitted to. fit.html has the details.")
    keys = ("name", "kind", "ambient", "rmse_mv")
    rows = [[run.attrs[key] for key in keys] for run in diagnostics.runs]
    page.table(("Test", "Kind", "Ambient (°C)", "RMSE (mV)"), rows, digits=1)
    for remark in diagnostics.remarks:
        page.text(remark)
    if diagnostics.skipped:
        page.table(("Left out", "Why"), diagnostics.skipped)


def _traces(estimator: StepEstimator, data: xr.Dataset) -> Figure:
    """The warmest run, the coldest and one between."""
    indices = run_indices(data)
    indices = indices[np.argsort(-data["ambient"].values[indices], kind="stable")]
    chosen = indices[np.unique(np.linspace(0, indices.size - 1, TRACES).astype(int))]
    figure, axes = new_figure(chosen.size, 2, height=2.3)
    rng = np.random.default_rng(0)
    for (left, right), index in zip(axes, chosen, strict=True):
        run = get_run(data, int(index))
        span = loaded_span(run)
        run = run.isel(time=slice(int(span.start + ENTRY * (span.stop - span.start)), span.stop))
        time, truth = run["time"].values - run["time"].values[0], run["soc"].values
        error = field_error(rng, estimator.soc_reference_ah)
        measured = error.apply(*np.array([run[name].values for name in MEASURED]))
        soc = estimator.estimate(make_run(time, dict(zip(MEASURED, measured, strict=True))))
        bar = 196 * soc["std"].values
        left.plot(time / 60, truth, color="black", label="true")
        left.plot(time / 60, soc.values, linewidth=1, label="estimated")
        title = f"{label(run)[-50:]}, {float(run['temperature'][0]):.0f} °C"
        left.set_title(literal(title), loc="left", fontsize=9)
        left.set_ylabel("SOC")
        right.fill_between(time / 60, -bar, bar, alpha=0.2, linewidth=0, label="95 % error bar")
        right.plot(time / 60, 100 * (soc.values - truth), linewidth=1, label="error")
        reach = 1.5 * np.quantile(np.maximum(bar, 100 * np.abs(soc.values - truth)), 0.9)
        right.set(ylabel="Points", ylim=(-reach, reach))
    for top, bottom in zip(axes[0], axes[-1], strict=True):
        top.legend(frameon=False, ncols=2, loc="best")
        bottom.set_xlabel("Time since entry (min)")
    return figure
