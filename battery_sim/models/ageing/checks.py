"""Fits a circuit's law of ageing to a table of the user's capacity checks."""

import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from battery_sim.core.errors import COLDEST, HOTTEST, InputError, unknown, warn
from battery_sim.core.files import PathLike, read_text
from battery_sim.core.units import KELVIN
from battery_sim.models.ageing.laws import Law, Stress

Checks: TypeAlias = PathLike | pd.DataFrame | Mapping[str, Sequence[float]]

RANGES = {
    "day": (0, 1e5, "days"),
    "soh": (0.05, 1.2, "a fraction"),
    "capacity_ah": (1e-9, 1e9, "Ah"),
    "resistance": (0.5, 50, "a factor on the new cell's"),
    "temperature": (COLDEST, HOTTEST, "°C"),
    "cycles": (0, 1e6, "equivalent full cycles"),
    "soc": (0, 1, "a fraction"),
    "depth": (0, 1, "a fraction"),
    "c_rate": (0, 100, "C"),
}
_OTHER_NAMES = {
    "days": "day",
    "capacity": "capacity_ah",
    "cycle": "cycles",
    "ambient": "temperature",
}
MAX_ROWS = 10_000
CHECK_DOUBT = 0.003
"""How well a capacity check repeats, as a share of the capacity."""
PRIOR_DOUBTS = np.array([1.5, 1.5, 3000.0])
"""How far cells differ from a published law: in the logarithms of its two rates, and in K."""
POOR_FIT = 0.02


def fitted_law(law: Law, checks: Checks, duty: Stress, new_ah: float) -> tuple[Law, float]:
    """The law with its rates scaled to the checks, and its RMS error there.

    A table that says nothing of how the cells were used is taken to be of `duty`.
    """
    table = _read(checks)
    at_first = table.loc[table["day"] == 0, "capacity_ah"] if "capacity_ah" in table else []
    reference = np.mean(at_first) if len(at_first) else new_ah
    fade = 1 - (table["soh"] if "soh" in table else table["capacity_ah"] / reference).to_numpy()
    if not -0.1 < fade.min() <= fade.max() < 0.95 or fade[table["day"] > 0].max(initial=0) <= 0:
        raise InputError(
            f"The checks show from {1 - fade.max():.3g} to {1 - fade.min():.3g} of {reference:.4g} "
            "Ah. Give checks of this cell, with one after day 0 that has lost capacity."
        )
    stresses = [_stress(row, duty) for row in table.to_dict("records")]

    def scaled(x: np.ndarray) -> Law:
        calendar, cycling, activation = x * PRIOR_DOUBTS
        return replace(
            law, calendar=np.exp(calendar), cycling=np.exp(cycling), activation=activation
        )

    def errors(x: np.ndarray) -> np.ndarray:
        trial = scaled(x)
        return np.array([trial.fade(trial.damage(stress)).sum() for stress in stresses]) - fade

    best = least_squares(lambda x: np.append(errors(x) / CHECK_DOUBT, x), np.zeros(3)).x
    law, rmse = scaled(best), float(np.sqrt(np.mean(errors(best) ** 2)))
    if "resistance" in table:
        growth = (table["resistance"].to_numpy() - 1) @ fade / (fade @ fade)
        law = replace(law, resistance_growth=max(float(growth), 0.0))
    if rmse > POOR_FIT:
        warn(
            f"The {law.name} law misses the checks by {100 * rmse:.1f} points of capacity: it has "
            "no knee, and no plating in the cold. Do not trust it beyond them."
        )
    return law, rmse


def _stress(row: Mapping[object, float], duty: Stress) -> Stress:
    if not row.keys() & {"cycles", "soc"}:
        repeats, kelvin = row["day"] / duty.days.sum(), duty.kelvin
        if "temperature" in row:
            kelvin = kelvin - kelvin[0] + row["temperature"] + KELVIN
        return duty._replace(days=repeats * duty.days, kelvin=kelvin, cycles=repeats * duty.cycles)
    level = row["temperature"] + KELVIN if "temperature" in row else duty.kelvin[0]
    soc, cycles, depth = row.get("soc", 0.5), row.get("cycles", 0.0), row.get("depth", 1.0)
    columns = np.array([[row["day"], level, soc, cycles, depth, soc]]).T
    return Stress._make([*columns, row.get("c_rate", 1.0)])


def _read(checks: Checks) -> pd.DataFrame:
    where = str(checks) if isinstance(checks, str | Path) else "checks"
    try:
        if isinstance(checks, str | Path):
            text = read_text(checks)
            separator = max(",;\t", key=text.partition("\n")[0].count)
            table = pd.read_csv(io.StringIO(text), sep=separator, dtype=str)
            table = table.replace(",", ".", regex=True) if separator == ";" else table
        else:
            table = pd.DataFrame(checks)
    except InputError:
        raise
    except (ValueError, TypeError):
        raise InputError(f"{where} is not a table. Give a CSV file with a row of names.") from None
    plain = (re.sub(r"\s*[\[(].*", "", str(name)).strip().lower() for name in table.columns)
    table.columns = pd.Index([_OTHER_NAMES.get(name, name) for name in plain])
    for name in set(table.columns) - RANGES.keys():
        raise InputError(f"{where}: {unknown('column', name, RANGES)}")
    complete = "day" in table and {"soh", "capacity_ah"} & set(table.columns)
    if not complete or table.columns.has_duplicates or not 0 < len(table) <= MAX_ROWS:
        raise InputError(
            f"{where} needs `day` and `soh` or `capacity_ah`, in 1 to {MAX_ROWS:,} rows."
        )
    numbers = table.apply(pd.to_numeric, errors="coerce")
    for name in table.columns:
        low, high, unit = RANGES[name]
        for row in np.flatnonzero(~numbers[name].between(low, high)):
            raise InputError(
                f"{where}, row {row + 1}: {name} is {table[name].iloc[row]}. Give {unit}, from "
                f"{low:g} to {high:g}."
            )
    return numbers
