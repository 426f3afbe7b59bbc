"""How a real cell's voltage departs from its circuit, in ways that no fit of that form can follow.

The sizes come from regressing the circuit's error on the parts of its drop, for the mixed drive
cycles of the Panasonic, the LG and the Samsung 30T at each temperature.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from battery_sim.fitting.pulses import DRIVE_CYCLE
from battery_sim.models.ecm.cell import Circuit

SLOWER = (60.0, 1200.0)
"""In seconds: the drop is split into what is faster than the first, between, and slower."""
REVERSAL = 0.05
"""A cell's hysteresis turns over within about this much SOC."""
DROP_SPREADS = np.array([0.035, 0.16, 0.08])
"""Standard deviations, as shares of those three parts, under a mean load of `USUAL_RATE`."""
USUAL_RATE, LEAST_GROWTH, MOST_GROWTH = 0.5, 0.7, 2.0
"""In C. The spreads grow with the root of the load, which takes a circuit beyond its tests."""
REST_SPREADS = np.array([0.003, 0.0015])
"""Standard deviations in V, of the hysteresis and of the OCV."""
EASED, TILT, PIVOT = 0.05, 0.3, 0.6
"""In the cold, all three cells depart one way from what their pulses foretell. Their fast drop is
less by the first share. Their slower drop builds up late: it is less above the last SOC and more
below, by the second share for each unit of SOC."""
WARM, COLD, DRIVE_REACH = 25.0, -5.0, 12.0
"""In °C: that sets in between the first two, but not within the last of a fitted drive cycle."""
_SOC = np.linspace(0, 1, 500)
_BETWEEN_KNOTS = np.array([np.interp(_SOC, np.linspace(0, 1, 11), row) for row in np.eye(11)])


class Bendable(NamedTuple):
    parts: np.ndarray
    """Rows: the three parts of the drop, and the side of the hysteresis, ±1."""
    growth: float
    lean: float
    """From 0 to 1: how much of the one-way departure to expect."""


def bendable(cell: Circuit, signals: np.ndarray, period: float) -> Bendable:
    """Of a simulation of the cell, whose rows are current, voltage, temperature and SOC."""
    current, voltage, temperature, soc = signals
    ambient = float(temperature[0])
    drop = np.interp(soc, cell.ocv_soc, cell.ocv_at(ambient)) - voltage
    middle, slow = (lfilter([g], [1, g - 1], drop) for g in -np.expm1(-period / np.array(SLOWER)))
    moved = np.cumsum(np.abs(np.diff(soc, prepend=soc[0])))
    side = (soc - np.interp(moved - REVERSAL, moved, soc)) / REVERSAL
    growth = np.sqrt(abs(current.mean()) / cell.capacity_ah / USUAL_RATE)
    unproven = 1 - np.exp(-(((ambient - _driven(cell)) / DRIVE_REACH) ** 2)).max(initial=0)
    return Bendable(
        np.array([drop - middle, middle - slow, slow, side], "f4"),
        float(np.clip(growth, LEAST_GROWTH, MOST_GROWTH)),
        float(unproven * np.clip((WARM - ambient) / (WARM - COLD), 0, 1)),
    )


def _driven(cell: Circuit) -> np.ndarray:
    """The temperatures of the drive cycles among its tests. Notes may hold anything."""
    tests = cell.notes.get("tests")
    records = [it for it in tests if isinstance(it, dict)] if isinstance(tests, list) else []
    ambients = [test.get("ambient") for test in records if test.get("kind") == DRIVE_CYCLE]
    return np.array([ambient for ambient in ambients if isinstance(ambient, int | float)])


def bend(log: Bendable, span: slice, soc: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Volts to add. Each error is half the same at every SOC, and half a function of it."""
    spreads = np.append(log.growth * DROP_SPREADS, REST_SPREADS)[:, None]
    at_knots = rng.normal(size=spreads.shape) + rng.normal(size=(len(spreads), len(_BETWEEN_KNOTS)))
    sizes = spreads * at_knots @ _BETWEEN_KNOTS / np.sqrt(2)
    sizes[0] += log.lean * EASED
    sizes[1:3] += log.lean * TILT * rng.normal(1, 0.5) * (_SOC - PIVOT)
    sizes = sizes.astype("f4").take((soc * _SOC.size).astype(int), axis=1, mode="clip")
    return sizes[-1] + np.einsum("kn,kn->n", sizes[:-1], log.parts[:, span])
