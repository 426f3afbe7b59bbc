"""A circuit ages by a calendar and a cycle law, as published or fitted to capacity checks.

    fade = a·t^z + b·√N

t is in days and N in equivalent full cycles. Under changing stress each term goes on from the age
at which the new stress would have done the same harm, so a^(1/z)·dt and b²·dN add up.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import rainflow

from battery_sim.core.errors import InputError, check_choice
from battery_sim.core.jobs import RESISTANCE_GROWTH, Job, Trace, Variation
from battery_sim.core.units import DAY, KELVIN
from battery_sim.models.ecm.cell import Circuit, unpacked

LEAST_SOH = 0.05
"""A long skip may overshoot, and a cell needs some capacity to be simulated."""


class Stress(NamedTuple):
    """Stretches of time, and the cycles within them."""

    days: np.ndarray
    kelvin: np.ndarray
    soc: np.ndarray
    cycles: np.ndarray
    """Equivalent full cycles of the new cell, for each kind of cycle."""
    depth: np.ndarray
    middle: np.ndarray
    """The SOC about which it swings."""
    c_rate: float

    @classmethod
    def of(cls, trace: Trace, new_ah: float) -> "Stress":
        seconds = np.diff(trace.time, prepend=trace.time[0])
        # The end is given twice, since a lone rise or fall would not be counted.
        swings = list(rainflow.extract_cycles([*trace.soc.tolist(), trace.soc[-1]]))
        depth, middle, count = np.array(swings).reshape(-1, 5).T[:3]
        moved = np.abs(trace.current) * seconds
        c_rate = moved @ np.abs(trace.current) / max(moved.sum(), 1e-12) / new_ah
        cycles = count * depth * trace.soc_reference_ah / new_ah
        kelvin = trace.temperature + KELVIN
        return cls(seconds / DAY, kelvin, trace.soc.clip(0, 1), cycles, depth, middle, c_rate)


Ocv = Callable[[np.ndarray], np.ndarray]


def _schmalstieg(s: Stress, ocv: Ocv) -> tuple[np.ndarray, np.ndarray]:
    """J. Power Sources 257 (2014) 325, for a 2.05 Ah NMC 18650. Its b is per √Ah, both ways."""
    a = np.maximum(7.543 * ocv(s.soc) - 23.75, 0) * 1e6 * np.exp(-6976 / s.kelvin)
    b = 7.348e-3 * (ocv(s.middle) - 3.667) ** 2 + 7.6e-4 + 4.081e-3 * s.depth
    return a, b * np.sqrt(2 * 2.05)


def _naumann(s: Stress, _: Ocv) -> tuple[np.ndarray, np.ndarray]:
    """J. Energy Storage 17 (2018) 153 and J. Power Sources 451 (2020) 227666, for an LFP 26650."""
    arrhenius = np.exp(-17126 / 8.3145 * (1 / s.kelvin - 1 / 298.15))
    a = 1.2571e-5 * np.sqrt(DAY) * arrhenius * (2.8575 * (s.soc - 0.5) ** 3 + 0.60225)
    b = (0.063 * s.c_rate + 0.0971) * (4.0253 * (s.depth - 0.6) ** 3 + 1.0923) / 100
    return a, b


PUBLISHED = {"nmc": (_schmalstieg, 0.75, (3.45, 3.95)), "lfp": (_naumann, 0.5, (3.1, 3.45))}
"""Each law, its exponent z, and the mean OCVs of the cells that it is taken for."""


@dataclass(frozen=True)
class Law:
    """A published law, and how far a cell differs from it."""

    name: str
    ocv: Ocv
    calendar: float = 1.0
    cycling: float = 1.0
    activation: float = 0.0
    """In K: added to the calendar law's activation energy over R, about 25 °C."""
    resistance_growth: float = RESISTANCE_GROWTH

    @classmethod
    def of(cls, cell: Circuit, name: str | None) -> "Law":
        nominal = cell.nominal_voltage
        fitting = [key for key, (*_, (low, high)) in PUBLISHED.items() if low <= nominal < high]
        if name is None and not fitting:
            raise InputError(
                f"{cell.name} rests at {nominal:.3g} V on average, like no cell with a published "
                "law of ageing. Name the `law` to start from, nmc or lfp, and give `checks`."
            )
        name = check_choice(name or fitting[0], "law", PUBLISHED)
        # The law reads the voltage of one cell of its own kind.
        scale = 1.0 if name in fitting else np.mean(PUBLISHED[name][2]) / nominal
        curve = scale * cell.ocv_at(25.0)
        return cls(name, lambda soc: np.interp(soc, cell.ocv_soc, curve))

    def damage(self, stress: Stress) -> np.ndarray:
        """Of the calendar and of cycling, in the measure that adds up."""
        rates, z, _ = PUBLISHED[self.name]
        a, b = rates(stress, self.ocv)
        a = self.calendar * a * np.exp(-self.activation * (1 / stress.kelvin - 1 / (25 + KELVIN)))
        return np.array([a ** (1 / z) @ stress.days, (self.cycling * b) ** 2 @ stress.cycles])

    def fade(self, damage: np.ndarray) -> np.ndarray:
        return damage ** np.array([PUBLISHED[self.name][1], 0.5])


class CircuitAgeing:
    most_pace = np.inf

    def __init__(self, cell: Circuit, law: Law, soc: float) -> None:
        self.cell, self.law, self._soc = cell, law, soc
        self._damage = np.zeros(2)
        self._state: np.ndarray | None = None

    def run(self, job: Job, pace: float) -> Trace:
        worn = variation_of(self.health(), self.cell.soh)
        (trace,) = self.cell.run([replace(job, soc=self._soc, start=self._state, variation=worn)])
        if trace.time.size:
            self._damage += pace * self.law.damage(Stress.of(trace, self.cell.capacity_ah))
            self._state, self._soc = trace.end, trace.soc[-1]
        return trace

    def health(self) -> dict[str, float]:
        calendar, cycling = self.law.fade(self._damage).tolist()
        left = max(1 - calendar - cycling, LEAST_SOH)
        return {
            "soh": self.cell.soh * left,
            "capacity_ah": self.cell.capacity_ah * left,
            "calendar_loss": calendar,
            "cycle_loss": cycling,
            "resistance": 1 + self.law.resistance_growth * (1 - left),
        }


def variation_of(health: Mapping[str, float], starting_soh: float) -> Variation:
    return Variation(health=health["soh"] / starting_soh, resistance=health["resistance"])


def worn_circuit(cell: Circuit, health: Mapping[str, float], name: str) -> Circuit:
    worn = unpacked(cell, cell.packed(variation_of(health, cell.soh)), name)
    return replace(worn, notes={"aged_from": cell.name, "soh": health["soh"]})
