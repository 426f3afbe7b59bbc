"""What the physics fit varies, how that changes the starting cell, and the groups that it makes."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from battery_sim.fitting.physics.electrodes import WINDOW_BOUNDS, best_window
from battery_sim.fitting.physics.reduced import Electrode, Groups
from battery_sim.models.physics.overrides import CONTACT
from battery_sim.models.physics.solver.observed import FARADAY, FARADAY_AH
from battery_sim.models.physics.to_bpx import SALT, STOICHIOMETRY, Bpx

BpxValue: TypeAlias = Any
"""A number, or a table of `x` and `y`."""

NEGATIVE, POSITIVE = ELECTRODES = ("Negative electrode", "Positive electrode")
LAYERS = (*ELECTRODES, "Separator")
DIFFUSIVITY, CONDUCTIVITY = "Diffusivity [m2.s-1]", "Conductivity [S.m-1]"
RATE, OCP = "Reaction rate constant [mol.m-2.s-1]", "OCP [V]"
ENTROPIC = "Entropic change coefficient [V.K-1]"


class Unknown(NamedTuple):
    """A factor on a BPX quantity in some sections, or for an energy a sum added to it."""

    sections: tuple[str, ...]
    key: str
    doubt: float
    """One standard deviation before the fit: of the logarithm, or in J/mol."""

    @property
    def is_energy(self) -> bool:
        return "energy" in self.key

    def changed(self, old: BpxValue, steps: float) -> BpxValue:
        change = steps * self.doubt
        return old + change if self.is_energy else _times(old, np.exp(change))


def _with_energy(name: str, section: str, key: str, doubt: float) -> dict[str, Unknown]:
    energy = f"{key.partition(' [')[0]} activation energy [J.mol-1]"
    return {
        name: Unknown((section,), key, doubt),
        f"{name}, activation energy": Unknown((section,), energy, 20_000.0),
    }


PARTICLES = {
    **_with_energy("Negative diffusivity", NEGATIVE, DIFFUSIVITY, 1.5),
    **_with_energy("Positive diffusivity", POSITIVE, DIFFUSIVITY, 1.5),
    **_with_energy("Negative rate constant", NEGATIVE, RATE, 1.5),
    **_with_energy("Positive rate constant", POSITIVE, RATE, 1.5),
}
PORES = {
    **_with_energy("Electrolyte diffusivity", "Electrolyte", DIFFUSIVITY, 1.0),
    **_with_energy("Electrolyte conductivity", "Electrolyte", CONDUCTIVITY, 1.0),
    # BPX has no contact resistance, so the electrodes' conductivity stands for all metal too.
    "Electronic conductivity": Unknown(ELECTRODES, CONDUCTIVITY, 2.0),
    "Porosity": Unknown(LAYERS, "Porosity", 0.18),
}
"""The SPM has none of these."""
WINDOW = (
    "Negative stoichiometry, empty",
    "Negative stoichiometry, full",
    "Positive stoichiometry, empty",
    "Positive stoichiometry, full",
)
WINDOW_DOUBTS = np.array([0.02, 0.08, 0.05, 0.05])
KNOTS = np.array([0, 0.02, 0.04, 0.06, 0.09, 0.12, 0.16, *np.linspace(0.2, 1, 17)])
"""In SOC, of a correction to the OCV. Under `NEGATIVE_BELOW` it goes to the negative's curve."""
NEGATIVE_BELOW, KNOT_DOUBT, KNEE_DOUBT = 0.15, 0.008, 0.04
SHAPE_KNOTS, SHAPE_DOUBT = np.linspace(0, 1, 5), 0.7
"""In SOC, and in the logarithm, of a correction to each particle's diffusivity."""
BRANCH_KNOTS, BRANCH_DOUBT = np.array([0, 0.15, 0.3, 0.6, 1]), 0.025
"""In SOC and in V, of how far the OCV after a charge lies above that after a discharge."""
REACH = 3.0
"""The search keeps within this many of its doubts."""


class _Parts(NamedTuple):
    rates: np.ndarray
    window: np.ndarray
    shapes: np.ndarray
    correction: np.ndarray
    branch_gap: np.ndarray


@dataclass
class PhysicsUnknowns:
    """Each is counted in its doubts from the start. `_parts` names them."""

    start: Bpx
    rates: Mapping[str, Unknown]
    window: np.ndarray
    capacity_ah: float

    @classmethod
    def of(
        cls, start: Bpx, model: str, soc: np.ndarray, ocv: np.ndarray, capacity_ah: float
    ) -> "PhysicsUnknowns":
        curves = (_on_grid(start["Parameterisation"][name][OCP]) for name in ELECTRODES)
        window = best_window(next(curves), next(curves), soc, ocv)[1]
        return cls(start, PARTICLES if model == "spm" else PARTICLES | PORES, window, capacity_ah)

    def _parts(self, x: np.ndarray) -> _Parts:
        sizes = len(self.rates), len(WINDOW), 2 * SHAPE_KNOTS.size, KNOTS.size
        return _Parts(*np.split(x, np.cumsum(sizes)))

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        size = len(self.rates) + len(WINDOW) + 2 * SHAPE_KNOTS.size + KNOTS.size + BRANCH_KNOTS.size
        bounds = np.full(size, -REACH), np.full(size, REACH)
        low, high = map(self._parts, bounds)
        for k, unknown in enumerate(self.rates.values()):
            if unknown.is_energy:
                own = self.start["Parameterisation"][unknown.sections[0]][unknown.key]
                low.rates[k] = -own / unknown.doubt
        low.window[:], high.window[:] = (WINDOW_BOUNDS - self.window) / WINDOW_DOUBTS
        # The cell is full as a charge leaves it, so there the gap is closed.
        low.branch_gap[:] = high.branch_gap[-1] = 0
        return bounds

    def window_of(self, x: np.ndarray) -> np.ndarray:
        return self.window + WINDOW_DOUBTS * self._parts(x).window

    def correction(self, x: np.ndarray) -> np.ndarray:
        """In V, at `KNOTS`."""
        return self._parts(x).correction * np.where(KNOTS < NEGATIVE_BELOW, KNEE_DOUBT, KNOT_DOUBT)

    def branch_gap(self, x: np.ndarray) -> np.ndarray:
        """In V, at `BRANCH_KNOTS`. It is no part of the cell."""
        return BRANCH_DOUBT * self._parts(x).branch_gap

    def typical(self, content: Bpx, unknown: Unknown) -> float:
        """Of a table, its geometric mean over the window, or its value in the resting salt."""
        section = unknown.sections[0]
        value = content["Parameterisation"][section][unknown.key]
        if not isinstance(value, dict):
            return float(value)
        if section not in ELECTRODES:
            return float(_at(value, content["State"]["Initial conditions"][SALT]))
        empty, full = self.window.reshape(2, 2)[ELECTRODES.index(section)]
        return float(np.exp(np.log(_at(value, np.linspace(empty, full, 201))).mean()))

    def cell(self, x: np.ndarray) -> Bpx:
        """Its tables are arrays. What it does not change, it shares with the start."""
        parts = {name: copy(part) for name, part in self.start["Parameterisation"].items()}
        for unknown, value in zip(self.rates.values(), x, strict=False):
            for part in map(parts.get, unknown.sections):
                assert part is not None
                part[unknown.key] = unknown.changed(part[unknown.key], value)
        area, correction = parts["Cell"]["Electrode area [m2]"], self.correction(x)
        shares = (-correction * (KNOTS < NEGATIVE_BELOW), correction * (KNOTS >= NEGATIVE_BELOW))
        windows, shapes = self.window_of(x).reshape(2, 2), self._parts(x).shapes.reshape(2, -1)
        for name, (empty, full), share, shape in zip(
            ELECTRODES, windows, shares, shapes, strict=True
        ):
            part, soc = parts[name], (STOICHIOMETRY - empty) / (full - empty)
            volts = _on_grid(part[OCP]) + np.interp(soc, KNOTS, share)
            # The shape's mean is taken off, so that the level is the rate's alone.
            logs = np.interp(soc, SHAPE_KNOTS, shape - np.trapezoid(shape, SHAPE_KNOTS))
            diffusivity = _on_grid(part[DIFFUSIVITY]) * np.exp(SHAPE_DOUBT * logs)
            solid = part["Surface area per unit volume [m-1]"] * part["Particle radius [m]"] / 3
            per_concentration = (
                FARADAY_AH * area * part["Thickness [m]"] * solid * abs(full - empty)
            )
            part |= {
                OCP: {"x": STOICHIOMETRY, "y": np.minimum.accumulate(volts)},
                DIFFUSIVITY: {"x": STOICHIOMETRY, "y": diffusivity},
                "Maximum concentration [mol.m-3]": self.capacity_ah / per_concentration,
                "Minimum stoichiometry": min(empty, full),
                "Maximum stoichiometry": max(empty, full),
            }
        return self.start | {"Parameterisation": parts}


def _times(value: BpxValue, factor: float) -> BpxValue:
    return (
        value | {"y": factor * np.asarray(value["y"])}
        if isinstance(value, dict)
        else factor * value
    )


def _at(value: BpxValue, x: Any) -> Any:
    return np.interp(x, value["x"], value["y"]) if isinstance(value, dict) else value + 0.0 * x


def _on_grid(value: BpxValue) -> np.ndarray:
    return _at(value, STOICHIOMETRY)


def groups_of(content: Bpx, model: str) -> Groups:
    parts, salt = content["Parameterisation"], content["State"]["Initial conditions"][SALT]
    area, liquid = parts["Cell"]["Electrode area [m2]"], parts["Electrolyte"]
    thickness = np.array([parts[name]["Thickness [m]"] for name in LAYERS])
    # The current fades linearly through an electrode, so a third of its thickness counts.
    path = thickness * [1 / 3, 1 / 3, 1]
    tortuous = path @ [1 / parts[name]["Transport efficiency"] for name in LAYERS]
    negative, positive, between = thickness * [parts[name]["Porosity"] for name in LAYERS]
    negative, positive = negative + between / 2, positive + between / 2
    share = positive / (negative + positive)

    def electrode(name: str, salt_share: float) -> Electrode:
        part, sign = parts[name], 1 if name == NEGATIVE else -1
        ends = part["Minimum stoichiometry"], part["Maximum stoichiometry"]
        surface = area * part["Thickness [m]"] * part["Surface area per unit volume [m-1]"]
        return Electrode(
            _on_grid(part[OCP]),
            _on_grid(part[ENTROPIC]),
            part["Particle radius [m]"] ** 2 / _on_grid(part[DIFFUSIVITY]),
            float(ends[sign > 0]),
            float(sign * (ends[1] - ends[0])),
            float(FARADAY * part[RATE] * surface),
            float(part["Diffusivity activation energy [J.mol-1]"]),
            float(part["Reaction rate constant activation energy [J.mol-1]"]),
            float(salt_share),
        )

    anions, slowness = (
        1 - liquid["Cation transference number"],
        tortuous / _at(liquid[DIFFUSIVITY], salt),
    )
    pores = float(model != "spm")
    electronic = path[:2] @ [1 / parts[name][CONDUCTIVITY] for name in ELECTRODES] / area
    return Groups(
        electrode(NEGATIVE, share),
        electrode(POSITIVE, share - 1),
        float(pores * anions * slowness / (FARADAY * area * salt)),
        float(slowness * negative * share),
        float(liquid["Diffusivity activation energy [J.mol-1]"]),
        float(2 * anions),
        float(pores * tortuous / (area * _at(liquid[CONDUCTIVITY], salt))),
        float(liquid["Conductivity activation energy [J.mol-1]"]),
        float(pores * electronic + parts["User-defined"].get(CONTACT, 0.0)),
    )
