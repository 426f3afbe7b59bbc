"""Fits heat capacity and thermal resistance to the warming that the fitted losses explain."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from battery_sim.fitting.solver_rows import Record, lagged

WINDOW_S = 6000.0
"""The ambient is taken as steady, but unknown, for this long."""
TIME_CONSTANTS_S = (10.0, 20_000.0)
LEAST_EXPLAINED = 0.15
"""Share of the temperature's variance, in the windows with the most heat."""


class ThermalFit(NamedTuple):
    heat_capacity: float
    thermal_resistance: float


def fit_thermal(records: list[Record], heats: list[np.ndarray]) -> ThermalFit | None:
    """Cth·dT/dt = heat − (T − Tamb) / Rth. None if the temperature does not follow the heat.

    For a given time constant this is linear in Rth, and in each window's ambient and starting
    temperature. Windows in which the chamber moved fit badly, and count for less.
    """
    warming = [(r, heat) for r, heat in zip(records, heats, strict=True) if np.ptp(r.temperature)]
    if not warming:
        return None
    numbers = [
        np.unique((r.time - r.time[0]) // WINDOW_S, return_inverse=True)[1] for r, _ in warming
    ]
    firsts = np.cumsum([0] + [number[-1] + 1 for number in numbers])
    window = np.concatenate(
        [number + first for number, first in zip(numbers, firsts, strict=False)]
    )
    since = np.concatenate([(r.time - r.time[0]) % WINDOW_S for r, _ in warming])
    since -= since[np.searchsorted(window, window)]
    weight = np.concatenate([r.dt.clip(1e-6, 60) * (r.measured + 1e-6) for r, _ in warming])
    temperature = np.concatenate([r.temperature for r, _ in warming])

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(window, weight * values) / np.bincount(window, weight)

    def without(values: np.ndarray, part: np.ndarray) -> np.ndarray:
        return values - part * (mean(values * part) / (mean(part**2) + 1e-12))[window]

    def regress(log_tau: float) -> tuple[float, np.ndarray, np.ndarray]:
        """Rth, and each window's variance before and after the heat explains some of it."""
        tau, level = np.exp(log_tau), np.ones(window.size)
        rise = np.concatenate([lagged(heat, r.dt, tau) for r, heat in warming])
        settling = without(np.exp(-since / tau), level)
        x, y = (without(without(values, level), settling) for values in (rise, temperature))
        resistance = float(trust @ mean(x * y) / (trust @ mean(x * x) + 1e-300))
        return resistance, mean(y**2), mean((y - resistance * x) ** 2)

    lengths = np.bincount(window, weight)
    trust = lengths / (mean(without(temperature, np.ones(window.size)) ** 2) + 0.1)
    for _ in range(3):
        best = minimize_scalar(
            lambda log_tau: trust @ regress(log_tau)[2],  # noqa: B023
            bounds=np.log(TIME_CONSTANTS_S),
            options={"xatol": 0.01},
        )
        resistance, before, after = regress(best.x)
        trust = lengths / (after + np.median(after) + 1e-8)
    heat = np.concatenate([heat for _, heat in warming])
    warmest = mean(heat**2) >= np.quantile(mean(heat**2), 0.75)
    explained = np.median(1 - (after[warmest] + 1e-12) / (before[warmest] + 1e-12))
    if resistance <= 0 or explained < LEAST_EXPLAINED:
        return None
    return ThermalFit(float(np.exp(best.x)) / resistance, resistance)
