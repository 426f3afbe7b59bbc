"""The fit on the panel of real cells, with one set of defaults: mean voltage RMSE in mV.

scored      the reported figures, and the share of the time inside the 95 % band
choosing    the same on the runs that designs are chosen on, the stand-ins' included
more-data   whether a cell's discharges, or two of its drive cycles, make its fit worse
"""

import argparse
import time
import warnings
from dataclasses import replace
from functools import cache

import pandas as pd
from lab import report
from pages import TITLES, degrees, publish, publish_headline
from panel import EVERY_CELL, PANEL, untold, up_to_empty

import battery_sim as bs

AT_MOST = {
    "samsung_30t": {40: 13, 25: 15, 10: 22, 0: 38, -10: 60, -20: 95},
    "lg_hg2": {40: 12, 25: 13, 10: 24, 0: 24, -10: 38, -20: 55},
    "panasonic_18650pf": {25: 12, 10: 16, 0: 21, -10: 30, -20: 47},
    "calce_20r": {"all": 20},
    "eve_280_lfp": {"all": 12},
    "plett_a123": {"all": 12},
    "nissan_leaf": {"all": 35},
}
WITHIN_BAND = (85, 99)
MOST_RISE = 1.1
TITLES = TITLES | {"nissan_leaf": "Nissan Leaf"}


@cache
def fitted(name):
    cell, started = EVERY_CELL[name], time.process_time()
    circuit = bs.fit(cell.given, capacity=cell.capacity)
    print(f"\n{name}: fitted in {time.process_time() - started:.0f} s of CPU", flush=True)
    return circuit


def errors(circuit, runs):
    """Means at each temperature, and over the temperatures as `all`."""
    table = bs.validate(circuit, runs).filter(["ambient", "rmse_mv", "within_band"])
    means = table.groupby("ambient").mean().sort_index(ascending=False)
    return pd.concat([means, means.mean().to_frame("all").T])


def scored(names):
    rows, headline = {}, {}
    for name in (name for name in names if name in AT_MOST):
        table = errors(fitted(name), EVERY_CELL[name].scored)
        mv, share = table["rmse_mv"], 100 * table["within_band"]["all"]
        for ambient, error in mv.items():
            where = "mean" if ambient == "all" else degrees(ambient)
            report(f"{name}, {where}", error, at_most=AT_MOST[name].get(ambient), unit="mV")
        least, most = WITHIN_BAND
        report(f"{name}, inside the 95 % band", share, at_least=least, at_most=most, unit="%")
        shown = [ambient for ambient in AT_MOST[name] if ambient != "all"]
        rows[TITLES[name]] = {
            "scored on": ", ".join(sorted({run.attrs["cycle"] for run in EVERY_CELL[name].scored})),
            **{degrees(ambient): mv[ambient] for ambient in shown},
            "mean": mv["all"],
            "in the band": f"{share:.0f} %",
        }
        headline[name] = f"{mv[25]:.0f} / {mv[-20]:.0f}" if shown else f"{mv['all']:.0f}"
    if rows:
        columns = ["scored on", *map(degrees, AT_MOST["lg_hg2"]), "mean", "in the band"]
        publish("fit-panel", pd.DataFrame(rows).T.reindex(columns=columns), digits=1)
        publish_headline({"the circuit's voltage RMSE, mV, at 25 / −20 °C or overall": headline})


def choosing(names):
    for name in names:
        cell = EVERY_CELL[name]
        discharges = [up_to_empty(run) for run in cell.discharges]
        for kind, runs in {"cycles": cell.cycles, "discharges": discharges}.items():
            if runs:
                table = errors(fitted(name), runs)
                print(f"{name}, {kind}\n{table.T.to_string(float_format='%.2f')}", flush=True)


def more_data(names):
    found = {"its constant-current discharges": {}, "two kinds of drive cycle or pulse train": {}}
    for name in (name for name in names if name in PANEL):
        cell = PANEL[name]
        two = list(dict.fromkeys(run.attrs["cycle"] for run in cell.cycles))[:2]
        cycles = [run for run in cell.cycles if run.attrs["cycle"] in two]
        for what, runs in zip(found, (cell.discharges, cycles), strict=True):
            if not runs:
                continue
            before = errors(replace(fitted(name), doubt=None), cell.scored)["rmse_mv"]
            circuit = bs.fit([*cell.given, *map(untold, runs)], capacity=cell.capacity)
            after = errors(replace(circuit, doubt=None), cell.scored)["rmse_mv"]
            print(pd.DataFrame({"before": before, "after": after}).T.to_string(float_format="%.1f"))
            found[what][TITLES[name]] = worst = (after / before).max()
            report(f"{name} with {what}, worst ratio", worst, at_most=MOST_RISE)
    publish("fit-more-data", pd.DataFrame(found).T.rename_axis("added"))


if __name__ == "__main__":
    warnings.simplefilter("ignore", bs.BatteryWarning)
    parts = {"scored": scored, "choosing": choosing, "more-data": more_data}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="scored and more-data by default")
    parser.add_argument("--cells", nargs="+", choices=EVERY_CELL, metavar="CELL")
    arguments = parser.parse_args()
    if strangers := set(arguments.parts) - parts.keys():
        parser.error(f"no part is called {strangers.pop()}")
    for part in arguments.parts or ("scored", "more-data"):
        parts[part](arguments.cells or EVERY_CELL)
