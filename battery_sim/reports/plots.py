"""One-line plots of a run, a dataset or a cell."""

from collections.abc import Iterable

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure

from battery_sim.core.datasets import SPLITS, get_run, is_stored, open_data, run_indices
from battery_sim.core.errors import InputError
from battery_sim.core.files import PathLike, check_output
from battery_sim.core.interfaces import Cell
from battery_sim.core.jobs import Job, Mode, Step
from battery_sim.core.runs import check_run, describe, label, seconds
from battery_sim.models.ecm.cell import Circuit
from battery_sim.models.ecm.states import TABLES
from battery_sim.reports.page import BLUE, literal, new_figure, save_figure

MOST_POINTS = 4000
MOST_RUNS = 40
COLD_TO_HOT = LinearSegmentedColormap.from_list(
    "cold_to_hot", colormaps["turbo"](np.linspace(0.05, 0.95, 32))
)
SIGNALS = {
    "current": "Current / A",
    "voltage": "Voltage / V",
    "temperature": "Temperature / °C",
    "soc": "SOC",
}


def plot(subject: object, path: PathLike | None = None) -> Figure:
    """Draw a run, an overview of a dataset, a life, or a cell.

    The figure shows itself in a notebook. From a script, give `path` for a PNG file.
    """
    if path is not None:
        check_output(path, ".png")
    if is_stored(subject):
        with open_data(subject, "day") as data:
            return plot(data, path)
    if isinstance(subject, xr.Dataset) and "day" in subject.dims:
        figure = _life(subject)
    elif isinstance(subject, xr.Dataset):
        figure = _dataset(subject) if "run" in subject.dims else _run(check_run(subject))
    elif isinstance(subject, Circuit):
        figure = _circuit(subject)
    elif isinstance(subject, Cell):
        figure = _discharges(subject)
    else:
        raise InputError(
            f"Cannot plot {str(subject)[:80]}. Give a run (battery_sim.read), a dataset, or a "
            "cell (battery_sim.load_cell)."
        )
    if path is not None:
        save_figure(figure, path)
    return figure


def envelope(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fewer points that draw the same line: the lowest and highest of each stretch stay."""
    size = x.size // (MOST_POINTS // 2)
    if size < 3:
        return x, y
    starts = np.arange(0, x.size - size + 1, size)
    stretches = y[: starts.size * size].reshape(-1, size)
    ends = [0, x.size - 1]
    kept = np.unique([*ends, *starts + stretches.argmin(1), *starts + stretches.argmax(1)])
    return x[kept], y[kept]


def shade(ax: Axes, x: np.ndarray, one: np.ndarray, other: np.ndarray) -> None:
    """The band between two edges, with few enough points to draw."""
    starts = np.arange(0, x.size, -(-x.size // MOST_POINTS))
    low = np.minimum.reduceat(np.minimum(one, other), starts)
    high = np.maximum.reduceat(np.maximum(one, other), starts)
    ax.fill_between(x[starts], low, high, color=BLUE, alpha=0.2, lw=0)


def time_unit(longest_s: float) -> tuple[str, float]:
    """An axis label, and the seconds in its unit."""
    if longest_s > 3 * 3600:
        return "Time / h", 3600.0
    return ("Time / min", 60.0) if longest_s > 600 else ("Time / s", 1.0)


def temperature_colours(temperatures: Iterable[float]) -> ScalarMappable:
    low, high = np.nanmin([*temperatures, -20]), np.nanmax([*temperatures, 45])
    return ScalarMappable(Normalize(low, high), COLD_TO_HOT)


def table_unit(name: str) -> tuple[str, float]:
    """The unit in which to show a circuit's table, and the factor to it."""
    return TABLES[name].unit, TABLES[name].per_si


def _life(life: xr.Dataset) -> Figure:
    figure, axes = new_figure(3, height=2.3, sharex=True)
    (health,), (causes,), (resistance,) = axes
    day = life["day"].values
    health.plot(day, 100 * life["soh"], color=BLUE)
    health.set_ylabel("Health / %")
    stacked = [
        n for n in life.data_vars if str(n).startswith("lithium_") or str(n).endswith("_loss")
    ]
    labels = [life[name].long_name for name in stacked]
    causes.stackplot(day, [100 * life[name] for name in stacked], labels=labels, alpha=0.6)
    for name, style in (("lost_negative_material", "k--"), ("lost_positive_material", "k:")):
        if name in life and life[name].max() > 1e-6:
            causes.plot(day, 100 * life[name], style, lw=1, label=life[name].long_name)
    causes.set_ylabel("Lost / %")
    causes.legend(fontsize=8, loc="upper left")
    if "resistance" in life:
        resistance.plot(day, 100 * (life["resistance"] - 1), color=BLUE)
    else:
        resistance.plot(day, 1000 * life["added_resistance"], color=BLUE)
    resistance.set_ylabel(f"Added resistance / {'%' if 'resistance' in life else 'mΩ'}")
    resistance.set_xlabel("Day")
    facts = (life.attrs.get(key, "") for key in ("cell", "cycle", "ambient"))
    health.set_title(literal("{}, {:.60}, {:.4} °C".format(*facts)))
    return figure


def _run(run: xr.Dataset) -> Figure:
    names = [name for name in SIGNALS if name in run]
    figure, axes = new_figure(len(names), height=1.9, sharex=True)
    time = seconds(run)
    x_label, unit = time_unit(time[-1] - time[0])
    beside = {"current": "current_asked", "temperature": "ambient_temperature"}
    for name, ax in zip(names, axes.flat, strict=True):
        other = beside.get(name, "")
        lines = {}
        if other in run and not np.allclose(run[other], run[name]):
            lines[describe(other)["long_name"]] = run[other].values
        lines[name] = run[name].values
        if f"member_{name}" in run and run.sizes["member"] <= 8:
            members = run[f"member_{name}"].transpose("member", "time")
            lines |= {literal(member["member"].item()): member.values for member in members}
        for text, values in lines.items():
            colour = {name: BLUE, describe(other)["long_name"]: "0.7"}.get(text)
            ax.plot(*envelope(time / unit, values), lw=0.8, color=colour, label=text)
        if f"{name}_low" in run:
            shade(ax, time / unit, run[f"{name}_low"].values, run[f"{name}_high"].values)
        if len(lines) > 1:
            ax.legend(fontsize=8, ncols=5)
        ax.set_ylabel(SIGNALS[name])
    ending = f", ended by {run.attrs['stop_reason']}" if run.attrs.get("stop_reason") else ""
    axes[0, 0].set_title(literal(label(run) + ending))
    axes[-1, 0].set_xlabel(x_label)
    return figure


def _dataset(data: xr.Dataset) -> Figure:
    indices = run_indices(data)
    if not indices.size:
        raise InputError("The dataset holds no finished run, so there is nothing to draw.")
    shown = np.sort(np.random.default_rng(0).permutation(indices)[:MOST_RUNS])
    ambient = data["ambient"].values if "ambient" in data else np.full(data.sizes["run"], 25.0)
    colours = temperature_colours(ambient)
    figure, axes = new_figure(2, 2)
    x_label, unit = time_unit(float(data["time"][-1]))
    for index in shown:
        run = get_run(data, index)
        for name, ax in zip(("voltage", "soc", "temperature"), axes.flat, strict=False):
            if name in run:
                points = envelope(seconds(run) / unit, run[name].values)
                ax.plot(*points, lw=0.5, alpha=0.8, color=colours.to_rgba(ambient[index]))
            ax.set(xlabel=x_label, ylabel=SIGNALS[name])
    _count_runs(axes[1, 1], data, indices, ambient)
    figure.colorbar(colours, ax=axes, label="Ambient / °C", shrink=0.6)
    drawn = f", {shown.size} of them drawn" if shown.size < indices.size else ""
    figure.suptitle(f"{indices.size:,} runs{drawn}")
    return figure


def _count_runs(ax: Axes, data: xr.Dataset, indices: np.ndarray, ambient: np.ndarray) -> None:
    splits = data["split"].values[indices] if "split" in data else np.full(indices.size, "")
    names = sorted(set(splits), key=lambda name: (*SPLITS, name).index(name))
    groups = [np.nan_to_num(ambient[indices][splits == name], nan=25.0) for name in names]
    edges = np.arange(min(map(min, groups)) // 5 * 5 - 2.5, max(map(max, groups)) + 7.5, 5)
    labels = [literal(name or "no split") for name in names]
    ax.hist(groups, edges.tolist(), stacked=True, rwidth=0.8, label=labels)
    ax.set(xlabel="Ambient / °C", ylabel="Runs")
    ax.margins(y=0.25)
    ax.legend(fontsize=8, ncols=3)


def _circuit(cell: Circuit) -> Figure:
    names = [name for name, table in cell.tables.items() if np.ptp(table) > 0 or name == "r0"]
    columns = min(3, 1 + len(names))
    figure, axes = new_figure(len(names) // columns + 1, columns, height=2.5)
    colours = temperature_colours(cell.temperatures)
    for k, temperature in enumerate(cell.temperatures):
        colour = colours.to_rgba(temperature)
        axes[0, 0].plot(cell.ocv_soc, cell.ocv[:, k], color=colour, label=f"{temperature:.0f} °C")
        for name, ax in zip(names, axes.flat[1:], strict=False):
            unit, factor = table_unit(name)
            ax.plot(cell.soc, factor * cell.tables[name][:, k], color=colour)
            if name in cell.charge_tables:
                ax.plot(cell.soc, factor * cell.charge_tables[name][:, k], "--", color=colour)
            ax.set(xlabel="SOC", ylabel=f"{name} / {unit}")
            ax.set_yscale(
                "log" if cell.tables[name].max() > 10 * cell.tables[name].min() > 0 else "linear"
            )
    axes[0, 0].set(xlabel="SOC", ylabel="OCV / V", ylim=np.add(cell.voltage_limits, [-0.05, 0.05]))
    axes[0, 0].legend(fontsize=8, ncols=2)
    for ax in axes.flat[1 + len(names) :]:
        ax.remove()
    figure.suptitle(literal(cell.name) + (" (dashed: on charge)" if cell.charge_tables else ""))
    return figure


def _discharges(cell: Cell) -> Figure:
    """Any cell can be shown by its constant-current discharges."""
    figure, axes = new_figure(1, 2)
    ambient = float(np.clip(25, *cell.temperature_range))
    for rate in (0.2, 1.0, 2.0):
        step = Step(
            Mode.CURRENT, np.array([rate * cell.soc_reference_ah]), np.array([10 / rate]), 400
        )
        (trace,) = cell.run([Job((step,), ambient=ambient)])
        for name, ax in zip(("voltage", "temperature"), axes.flat, strict=True):
            ax.plot(trace.soc, getattr(trace, name), label=f"{rate:g}C")
            ax.set(xlabel="SOC", ylabel=SIGNALS[name], xlim=(1.02, -0.02))
    axes[0, 0].legend()
    figure.suptitle(f"{literal(cell.name)}: discharges at {ambient:.0f} °C")
    return figure
