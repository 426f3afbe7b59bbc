"""Voltage error of fitted circuits beyond the panel's own figures, which fit_panel.py gives.

others      fewer tests than the panel gives, and cells that are not on it
features    what each part of the circuit buys, on the drive cycles that designs are chosen on
"""

import sys
import warnings
from dataclasses import replace

import pandas as pd
from lab import lab_data
from pages import TITLES, publish, publish_measured
from panel import PANEL

import battery_sim as bs

PARTS = ("nonlinear", "diffusion", "hysteresis", "asymmetric")
ROWS = {
    0: "three RC pairs",
    1: "Butler-Volmer resistance and the warm core",
    2: "the saturating lag",
    4: "hysteresis and other values on charge, where the tests show them",
}
"""By how many of the parts are on."""


def errors(cell, runs):
    """Mean RMSE in mV at each temperature, the warmest first. The band is not needed."""
    table = bs.validate(replace(cell, doubt=None), runs)
    return table.groupby("ambient")["rmse_mv"].mean().sort_index(ascending=False)


def files(folder, *patterns):
    return sorted(file for pattern in patterns for file in (lab_data() / folder).glob(pattern))


def others():
    folder = "cyclers/lg-m50t-stanford"
    found = {}
    for what, patterns in [("HPPC and C/20", ("HPPC*", "capacity*")), ("HPPC alone", ("HPPC*",))]:
        error = errors(bs.fit(files(folder, *patterns)), files(folder, "UDDS*")).mean()
        found[f"LG M50T from {what}, on UDDS"] = f"{error:.1f} mV"

    cell = bs.fit(["calce-a123-characterisation", lab_data() / "calce_a123"])
    error = errors(cell, files("calce_a123", "*/*FUDS*")).mean()
    found["CALCE's A123 from OCV tests and US06, on FUDS at 0 to 50 °C"] = f"{error:.1f} mV"

    cell = bs.fit(files("panasonic_18650pf", "*/*HPPC*"), capacity=2.9)
    each = " / ".join(f"{error:.1f}" for error in errors(cell, PANEL["panasonic_18650pf"].scored))
    found["Panasonic from HPPC alone, from 25 to −20 °C"] = f"{each} mV"
    publish_measured("fit-others", found)


def features():
    """Each row adds one part to the row above; the last are the defaults."""
    table = pd.DataFrame()
    for name in ("panasonic_18650pf", "lg_hg2", "samsung_30t"):
        cell = PANEL[name]
        for added, label in ROWS.items():
            options = dict.fromkeys(PARTS[added:], False)
            found = errors(bs.fit(cell.given, capacity=cell.capacity, **options), cell.cycles)
            print(f"{name:18} {added} parts", *(f"{x:6.1f}" for x in found), flush=True)
            table.loc[label, TITLES[name]] = f"{found[25]:.0f} / {found[-20]:.0f}"
    publish("fit-features", table)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bs.BatteryWarning)
    parts = {"others": others, "features": features}
    for part in sys.argv[1:] or parts:
        parts[part]()
