"""How much lab time does pre-training save? Error on three real cells against hours of their tests.

Draws docs/lab_time.png. Finished trainings are kept, so it can be stopped and run again.
"""

import numpy as np
from pages import ROOT, TITLES, publish
from pretraining import CELLS, STARTS, as_test, best_way, drives, given, lab_tests
from trainings import SEEDS, by_seed, run_parts, scores, spread, table

from battery_sim.reports.page import new_figure, save_figure

AMOUNTS = {"tests at 25 °C": 0, "+ 1 drive": 1, "+ 4 drives": 4}
"""Drive cycles at each temperature, or as many as the cell has."""
WITH_DRIVES = "hardened, 1,000 updates, ±25 K"
COLOURS = {"scratch": "C7", "family": "C0"}


def lab_runs(cell, cycles):
    """The sources, and their weights: hours of rest must not drown the drive cycles."""
    tests = lab_tests(cell)
    return ([*tests, drives(cell, "cycles", cycles)], [1, 1, 1, 9]) if cycles else (tests, [1] * 3)


def errors(cell, start, amount):
    """Each seed's `road` RMSE."""
    data, weights = lab_runs(cell, amount)
    way = WITH_DRIVES if amount else best_way(start, "road")
    return by_seed(scores(given(start, way, data, weights), as_test(drives(cell)), "road"))


def plot():
    figure, axes = new_figure(1, len(CELLS), height=3.8)
    rows = {}
    for ax, cell in zip(axes.flat, CELLS, strict=True):
        hours = {
            name: sum(int(data["samples"].sum()) for data in lab_runs(cell, amount)[0]) / 3600
            for name, amount in AMOUNTS.items()
        }
        curves = {
            start: [errors(cell, start, each) for each in AMOUNTS.values()] for start in STARTS
        }
        for name, *both in zip(AMOUNTS, *curves.values(), strict=True):
            rows[TITLES[cell], name] = f"{hours[name]:.0f}", *map(spread, both)
        for start, curve in curves.items():
            low, middle, high = np.quantile(curve, [0, 0.5, 1], axis=1)
            ax.plot(middle, "o-", color=COLOURS[start], markersize=4, label=STARTS[start])
            ax.fill_between(range(len(curve)), low, high, color=COLOURS[start], alpha=0.2, lw=0)
        ax.set_xticks(range(len(hours)), [f"{h:.0f} h\n{n}" for n, h in hours.items()], fontsize=8)
        ax.set(title=TITLES[cell], ylim=(0, None))
    axes[0, 0].set_ylabel("SOC RMSE on the road (points)")
    axes[0, 0].legend(frameon=False, title="cnn-bilstm")
    figure.supxlabel("Logged test time (not to scale); drives are at each temperature", fontsize=9)
    whole = len(SEEDS) >= 3
    publish(
        "lab-time", table(["cell", "real data"], ["hours", *STARTS.values()], rows), whole=whole
    )
    if whole:
        save_figure(figure, ROOT / "docs" / "lab_time.png")


if __name__ == "__main__":
    run_parts(__doc__, {"plot": plot})
