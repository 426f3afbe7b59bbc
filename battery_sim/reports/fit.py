"""The page that shows what a fit did, and how far its cell can be trusted."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from battery_sim.core.files import PathLike
from battery_sim.core.jobs import Job, Mode, Step
from battery_sim.core.runs import label, seconds
from battery_sim.fitting.diagnostics import Diagnostics
from battery_sim.models.ecm.cell import Circuit
from battery_sim.models.ecm.states import TABLES
from battery_sim.reports.doubt import add_doubt
from battery_sim.reports.page import BLUE, Page, literal, new_figure
from battery_sim.reports.physics_fit import physics_page
from battery_sim.reports.plots import envelope, shade, table_unit, temperature_colours, time_unit

if TYPE_CHECKING:
    from battery_sim.models.physics.cell import PhysicsCell

MOST_RUNS_DRAWN = 24
FEWEST_CLOSE_ROWS = 8
MOST_PULSES_LISTED = 2000


def fit_page(
    cell: "Circuit | PhysicsCell",
    diagnostics: Diagnostics,
    validation: Sequence[xr.Dataset],
    path: PathLike,
) -> None:
    """`validation` holds replayed runs that the fit did not see."""
    if not isinstance(cell, Circuit):
        page = physics_page(cell)
        _validation(page, validation)
        _tests(page, diagnostics)
        _pulses(page, diagnostics)
        page.write(path)
        return
    page = Page(f"Circuit fit: {cell.name}")
    _summary(page, cell, diagnostics)
    _validation(page, validation)
    add_doubt(page, cell)
    _tests(page, diagnostics)
    _pulses(page, diagnostics)
    page.heading("Open-circuit voltage")
    marks = "Bands are ±2 standard deviations. Dotted lines have no data near them."
    page.figure(_ocv_figure(cell, diagnostics), f"OCV, and how it moves with temperature. {marks}")
    page.heading("Tables")
    page.text(
        "V = OCV + hysteresis·h − r0·I − a0·s − v1 − v2 − v3, where s = asinh(I / current_scale) "
        "and each vj relaxes toward rj·I + aj·s with the time constant tauj. The tables are read "
        "at the surface SOC, which lags the mean SOC by up to lag_gain·I. Tables that can stand in "
        "for each other, such as r1 and a1, are each less certain than the voltage that they give."
    )
    page.figure(_tables_figure(cell, diagnostics), f"Each table over SOC and temperature. {marks}")
    _constants(page, cell, diagnostics)
    page.heading("Power capability")
    page.figure(
        _power_figure(cell),
        "Power at the end of the largest constant current that the rested cell holds for 10 s "
        "within its voltage limits. It may be far above any current that was tested.",
    )
    page.write(path)


def _summary(page: Page, cell: Circuit, diagnostics: Diagnostics) -> None:
    coldest, hottest = cell.temperature_range
    socs = np.concatenate([run["soc"].values for run in diagnostics.runs])
    thermal = "none: the cell stays at the ambient temperature"
    if cell.heat_capacity is not None:
        thermal = f"{cell.heat_capacity:.4g} J/K, {cell.thermal_resistance:.3g} K/W"
    page.facts(
        {
            "Capacity that SOC refers to": f"{cell.capacity_ah:.4g} Ah",
            "Voltage limits": "{:.3f} to {:.3f} V".format(*cell.voltage_limits),
            "Temperatures measured": f"{coldest:.0f} to {hottest:.0f} °C",
            "SOC measured": f"{socs.min():.2f} to {socs.max():.2f}",
            **{
                f"Largest {kind} load": f"{discharge:.3g} A on discharge, {charge:.3g} A on charge"
                for kind, (charge, discharge) in (cell.measured_loads or {}).items()
            },
            "Thermal constants": thermal,
        }
    )


def _validation(page: Page, runs: Sequence[xr.Dataset]) -> None:
    page.heading("Validation")
    if not runs:
        page.warning(
            "No validation runs were given, so every error on this page is on data that the fit "
            "saw. Expect more on a drive cycle; add one with --validate."
        )
        return
    page.text("The fit did not see these runs. Measured current and temperature are replayed.")
    keys = ("ambient", "rmse_mv", "mae_mv", "max_mv")
    page.table(
        ("Run", "Ambient / °C", "RMSE / mV", "MAE / mV", "Max / mV", "In the band / %", "Start"),
        [
            (
                label(run),
                *(float(run.attrs[key]) for key in keys),
                100 * run.within_band,
                f"{run.start_soc:.3f}, {run.start_soc_source}",
            )
            for run in runs
        ],
        digits=1,
    )
    _draw_runs(page, runs)


def _tests(page: Page, diagnostics: Diagnostics) -> None:
    page.heading("Tests used")
    page.table(
        ("Test", "Kind", "Ambient / °C", "Starting SOC", "From", "RMSE / mV"),
        [
            (
                label(run),
                run.kind,
                float(run.ambient),
                f"{run.start_soc:.3f}",
                run.start_soc_source,
                float(run.rmse_mv),
            )
            for run in diagnostics.runs
        ],
        digits=1,
    )
    for remark in diagnostics.remarks:
        page.text(remark)
    if diagnostics.skipped:
        count = len(diagnostics.skipped)
        page.table(("File", "Why"), diagnostics.skipped, folded=f"Files left out: {count}")
    _draw_runs(page, diagnostics.runs)


def _draw_runs(page: Page, runs: Sequence[xr.Dataset]) -> None:
    for count, run in enumerate(runs[:MOST_RUNS_DRAWN]):
        folded = label(run) if count >= 3 else None
        band = ", and the 95 % band" if "voltage_low" in run else ""
        page.figure(_run_figure(run), f"{label(run)}: measured and fitted voltage{band}.", folded)
    if len(runs) > MOST_RUNS_DRAWN:
        page.text(f"The first {MOST_RUNS_DRAWN} of {len(runs)} runs are drawn.")


def _run_figure(run: xr.Dataset) -> Figure:
    time, measured, fitted = seconds(run), run["voltage"].values, run["voltage_fitted"].values
    known = np.isfinite(measured)
    x_label, unit = time_unit(np.ptp(time))
    views = [(known, time / unit, x_label)]
    # The close-up is on the heaviest load of the run's middle third, if the load changes there.
    middle = np.abs(time - time[[0, -1]].mean()) <= np.ptp(time) / 6
    current = run["current"].values
    peak = time[np.argmax(np.abs(current) * middle)]
    close = known & (np.abs(time - peak - 20) < 60)
    if close.sum() >= FEWEST_CLOSE_ROWS and np.ptp(current[close]) > 0.1 * np.abs(current).max():
        views.append((close, time - peak, "Close-up / s"))
    ratios = {"width_ratios": (3, 1)[: len(views)], "height_ratios": (2, 1)}
    figure, axes = new_figure(2, len(views), height=1.9, sharex="col", **ratios)
    for (top, bottom), (shown, x, text) in zip(axes.T, views, strict=True):
        top.plot(*envelope(x[shown], measured[shown]), color="0.25", lw=1.2, label="measured")
        top.plot(*envelope(x[shown], fitted[shown]), color="#e4572e", lw=0.7, label="fitted")
        bottom.plot(*envelope(x[shown], 1e3 * (fitted - measured)[shown]), color=BLUE, lw=0.6)
        if "voltage_low" in run:
            # The residual is inside these edges while the measured voltage is inside the band.
            edges = (1e3 * (fitted - run[f"voltage_{side}"].values) for side in ("low", "high"))
            seen = bottom.get_ylim()
            shade(bottom, x[shown], *(edge[shown] for edge in edges))
            bottom.set_ylim(1.3 * min(seen[0], -seen[1] / 2), 1.3 * max(seen[1], -seen[0] / 2))
        bottom.set_xlabel(text)
    axes[0, 0].set(ylabel="Voltage / V", title=literal(label(run)))
    axes[0, 0].legend(fontsize=8)
    axes[1, 0].set_ylabel("Residual / mV")
    return figure


def _pulses(page: Page, diagnostics: Diagnostics) -> None:
    page.heading("Pulses")
    pulses = diagnostics.pulses
    used, rejected = pulses[pulses["used"].astype(bool)], pulses[~pulses["used"].astype(bool)]
    page.text(f"{len(pulses):,} found: {len(used):,} used, {len(rejected):,} rejected.")
    measurable = used[used["resistance_ohm"] > 0]
    if len(measurable):
        figure, ((ax,),) = new_figure()
        colours = temperature_colours(measurable["temperature"])
        for marker, sign, name in (("o", 1, "discharge"), ("^", -1, "charge")):
            some = measurable[sign * measurable["current_a"] > 0]
            if len(some):
                colour = colours.to_rgba(some["temperature"].to_numpy(float))
                ax.scatter(
                    some["soc"], 1e3 * some["resistance_ohm"], 14, colour, marker=marker, label=name
                )
        ax.set(xlabel="SOC", ylabel="Resistance / mΩ")
        _log_scale_if_wide(ax, measurable["resistance_ohm"].to_numpy())
        ax.legend(fontsize=8)
        figure.colorbar(colours, ax=ax, label="Cell temperature / °C")
        page.figure(figure, "Measured resistance of each pulse, after 10 s or at its end.")
    header = ("Test", "Start / s", "Length / s", "Current / A", "SOC", "°C", "mΩ", "Remark")
    columns = ["run", "start_s", "duration_s", "current_a", "soc", "temperature", "mohm", "reason"]
    for some, name in ((rejected, "Rejected"), (used, "Used")):
        if len(some):
            rows = some.assign(mohm=1e3 * some["resistance_ohm"])[columns][:MOST_PULSES_LISTED]
            count = f"{len(some):,}" + (
                f", the first {len(rows):,}" if len(rows) < len(some) else ""
            )
            page.table(header, rows.itertuples(index=False), folded=f"{name} pulses: {count}")


def _curve(
    ax: Axes, x: np.ndarray, y: np.ndarray, band: np.ndarray, supported: np.ndarray, **style: object
) -> None:
    ax.plot(x, y, ":", lw=1, color=style["color"])
    ax.plot(x, np.where(supported, y, np.nan), lw=1.3, marker=".", ms=3, **style)  # type: ignore[arg-type]
    ax.fill_between(
        x, band[0], band[1], where=supported.tolist(), color=style["color"], alpha=0.15, lw=0
    )


def _log_scale_if_wide(ax: Axes, values: np.ndarray) -> None:
    if values.max() > 8 * values.min() > 0:
        ax.set_yscale("log")
        ticks = (1, 2, 5) if values.max() < 300 * values.min() else (1,)
        ax.yaxis.set_major_locator(LogLocator(subs=ticks))
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        ax.yaxis.set_minor_formatter(NullFormatter())


def _measured_columns(cell: Circuit, diagnostics: Diagnostics) -> list[int]:
    return np.flatnonzero(diagnostics.supported.any(0)).tolist() or [0]


def _ocv_figure(cell: Circuit, diagnostics: Diagnostics) -> Figure:
    figure, ((whole, shift),) = new_figure(1, 2)
    colours, columns = temperature_colours(cell.temperatures), _measured_columns(cell, diagnostics)
    room = min(columns, key=lambda k: abs(cell.temperatures[k] - 25))
    for k in columns:
        style = {
            "color": colours.to_rgba(cell.temperatures[k]),
            "label": f"{cell.temperatures[k]:.0f} °C",
        }
        spread = np.outer([-2, 2], diagnostics.uncertainty["ocv"][:, k])
        known, ocv = diagnostics.ocv_supported[:, k], cell.ocv[:, k]
        _curve(whole, cell.ocv_soc, ocv, ocv + spread, known, **style)
        moved = ocv - cell.ocv[:, room]
        _curve(shift, cell.ocv_soc, 1e3 * moved, 1e3 * (moved + spread), known, **style)
    whole.set(xlabel="SOC", ylabel="OCV / V", ylim=np.add(cell.voltage_limits, [-0.05, 0.05]))
    whole.legend(fontsize=8, ncols=2)
    shift.set(xlabel="SOC", ylabel=f"OCV less that at {cell.temperatures[room]:.0f} °C / mV")
    return figure


def _tables_figure(cell: Circuit, diagnostics: Diagnostics) -> Figure:
    names = [name for name, table in cell.tables.items() if np.ptp(table) > 0 or name == "r0"]
    figure, axes = new_figure(-(-len(names) // 3), 3, height=2.7)
    colours, columns = temperature_colours(cell.temperatures), _measured_columns(cell, diagnostics)
    for name, ax in zip(names, axes.flat, strict=False):
        unit, factor = table_unit(name)
        for k in columns:
            colour, values = colours.to_rgba(cell.temperatures[k]), factor * cell.tables[name][:, k]
            std = diagnostics.uncertainty[name][:, k].clip(max=1.0)
            band, text = values * np.exp(np.outer([-2, 2], std)), f"{cell.temperatures[k]:.0f} °C"
            _curve(
                ax, cell.soc, values, band, diagnostics.supported[:, k], color=colour, label=text
            )
            if name in cell.charge_tables:
                ax.plot(
                    cell.soc, factor * cell.charge_tables[name][:, k], "--", lw=0.8, color=colour
                )
        ax.set(xlabel="SOC", ylabel=f"{name} / {unit}")
        ax.set_title(
            TABLES[name].meaning + ("; dashed: charge" if name in cell.charge_tables else ""),
            size=9,
        )
        _log_scale_if_wide(ax, cell.tables[name][:, columns])
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=8)
    for ax in axes.flat[len(names) :]:
        ax.remove()
    return figure


def _constants(page: Page, cell: Circuit, diagnostics: Diagnostics) -> None:
    rows, known = [], diagnostics.supported | ~diagnostics.supported.any()
    for name, table in cell.tables.items():
        unit, factor = table_unit(name)
        low, high = (float(f"{factor * end(table[known]):.3g}") for end in (np.min, np.max))
        values = f"{low:g} {unit}" if low == high else f"{low:g} to {high:g} {unit}"
        spread = 100 * np.median(diagnostics.uncertainty[name][known])
        rows.append((name, TABLES[name].meaning, values, spread))
    page.table(
        ("Table", "Meaning", "Where measured", "Median standard deviation / %"), rows, digits=1
    )


def power_capability(cell: Circuit, soc: np.ndarray, temperature: float, sign: int) -> np.ndarray:
    """In W, for a discharge (`sign` 1) or a charge (−1): one 10 s sample, derated to the limit."""
    pulse = (Step(Mode.CURRENT, np.array([sign * 1e3 * cell.capacity_ah]), np.array([10.0]), 1),)
    traces = cell.run([Job(pulse, soc=z, ambient=temperature, isothermal=True) for z in soc])
    return np.array([abs(trace.current[0] * trace.voltage[0]) for trace in traces])


def _power_figure(cell: Circuit) -> Figure:
    figure, (axes,) = new_figure(1, 2)
    colours, soc = temperature_colours(cell.temperatures), np.linspace(0, 1, 41)
    for temperature in np.unique(cell.temperatures.clip(*cell.temperature_range)):
        for ax, sign, name in zip(axes, (1, -1), ("Discharge", "Charge"), strict=True):
            power = power_capability(cell, soc, temperature, sign)
            ax.plot(soc, power, color=colours.to_rgba(temperature), label=f"{temperature:.0f} °C")
            ax.set(xlabel="SOC", ylabel=f"{name} power / W")
    axes[0].legend(fontsize=8, ncols=2)
    return figure
