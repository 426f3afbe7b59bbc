"""The SPMe in its grouped parameters, for the fit's search.

    V = Up(y_surface) − Un(x_surface) − ηn − ηp + 2(1 − t₊)·RT/F·ln(cp / cn) − (Re + Rs)·I
    η = 2RT/F·asinh(I / (2·I0·√(c·x·(1 − x))))

Each particle is a sphere on PyBaMM's mesh, stepped by backward Euler. The salt, c as a share of its
own concentration, has one mode. Under a given current these parts do not act on each other, so a
change of one parameter works out only its own part again. The fit adds what the real model differs
from this by, so that only the search is rough, and not its result.
"""

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from battery_sim.core.compiling import equation, kernel
from battery_sim.models.physics.overrides import GAS_CONSTANT
from battery_sim.models.physics.solver.observed import FARADAY
from battery_sim.models.physics.to_bpx import STOICHIOMETRY

OVERDRAWN = 50.0
"""In V for each unit of stoichiometry beyond 0 or 1, so that the search keeps away from there."""
LEAST_SALT = 0.15
"""Likewise under this share of the salt, where the SPMe no longer holds."""
SHELLS = 20
_EDGES = np.linspace(0, 1, SHELLS + 1)
VOLUMES, CONDUCTANCES = np.diff(_EDGES**3) / 3, SHELLS * _EDGES[1:-1] ** 2
LONG_ROW_S = 20.0
"""A longer row takes two steps."""
EVEN = np.linspace(0, 1, 2001)
"""Tables are put on this grid of stoichiometry, where a look-up needs no search."""
KEPT_PARTS = 40


class JoinedTests(NamedTuple):
    """Tests, end to end. A period of NaN opens one, at rest."""

    period: np.ndarray
    current: np.ndarray
    kelvin: np.ndarray
    soc: np.ndarray


class Electrode(NamedTuple):
    potential: np.ndarray
    """In V, at `STOICHIOMETRY`."""
    entropic: np.ndarray
    slowness: np.ndarray
    """R²/D in s, on the same grid."""
    full: float
    """The stoichiometry at SOC 1."""
    per_soc: float
    exchange: float
    """I0 in A."""
    diffusion_energy: float
    reaction_energy: float
    salt_share: float
    """Of the difference in salt between the electrodes, how much this one rises by."""


class Groups(NamedTuple):
    negative: Electrode
    positive: Electrode
    salt_gain: float
    """The steady difference in salt, per A."""
    salt_time: float
    salt_energy: float
    salt_voltage: float
    """2(1 − t₊)."""
    electrolyte_ohms: float
    electrolyte_energy: float
    series_ohms: float


class ReducedModel:
    """The voltage at fixed rows, for any groups. `reference` is their temperature, in K."""

    def __init__(self, rows: JoinedTests, reference: float) -> None:
        self.rows, self.warmer = rows, rows.kelvin - reference
        self.cold = (1 / rows.kelvin - 1 / reference) / GAS_CONSTANT
        self.thermal = GAS_CONSTANT * rows.kelvin / FARADAY
        self._parts: dict[Hashable, np.ndarray] = {}

    def voltages(self, groups: Groups) -> np.ndarray:
        slower = self._slower(groups.electrolyte_energy)
        drop = self.rows.current * (groups.series_ohms + groups.electrolyte_ohms * slower)
        positive = self._electrode(groups, groups.positive, 1.0)
        return positive - self._electrode(groups, groups.negative, -1.0) - drop

    def _electrode(self, groups: Groups, e: Electrode, sign: float) -> np.ndarray:
        """Its potential under load, against lithium in salt of the resting concentration."""
        rows = self.rows
        particle = e.slowness.tobytes(), e.full, e.per_soc, e.diffusion_energy
        pores = groups.salt_gain, groups.salt_time, groups.salt_energy

        def surface() -> np.ndarray:
            paces, mean = 1 / self._slower(e.diffusion_energy), e.full + e.per_soc * (rows.soc - 1)
            return surfaces(_evenly(e.slowness), rows.period, paces, mean)

        def salt() -> np.ndarray:
            slower = self._slower(groups.salt_energy)
            elapsed = rows.period / (groups.salt_time * slower)
            return lagged(groups.salt_gain * slower * rows.current, elapsed)

        def losses() -> np.ndarray:
            inside, share = x.clip(1e-3, 1 - 1e-3), 1 + e.salt_share * self._kept(pores, salt)
            c = share.clip(min=LEAST_SALT)
            exchange = (
                e.exchange / self._slower(e.reaction_energy) * np.sqrt(c * inside * (1 - inside))
            )
            reaction = 2 * np.arcsinh(rows.current / (2 * exchange))
            penalty = OVERDRAWN * (x - inside + sign * (c - share) ** 2)
            return self.thermal * (groups.salt_voltage * np.log(c) - sign * reaction) - penalty

        def rested() -> np.ndarray:
            curves = (looked_up(_evenly(curve), x) for curve in (e.potential, e.entropic))
            return next(curves) + self.warmer * next(curves)

        x = self._kept(particle, surface)
        reaction = e.exchange, e.reaction_energy, e.salt_share, groups.salt_voltage
        return self._kept((particle, pores, reaction), losses) + self._kept(
            (particle, e.potential.tobytes(), e.entropic.tobytes()), rested
        )

    def _slower(self, energy: float) -> np.ndarray:
        return self._kept(energy, lambda: np.exp(energy * self.cold))

    def _kept(self, key: Hashable, make: Callable[[], np.ndarray]) -> np.ndarray:
        # Put in again, a part is the last to be forgotten.
        part = self._parts[key] = self._parts.pop(key) if key in self._parts else make()
        if len(self._parts) > KEPT_PARTS:
            del self._parts[next(iter(self._parts))]
        return part


def _evenly(table: np.ndarray) -> np.ndarray:
    return np.interp(EVEN, STOICHIOMETRY, table)


@equation
def _look_up(table: np.ndarray, x: float) -> float:
    place = min(max(x, 0.0), 1 - 1e-9) * (table.size - 1)
    i = int(place)
    return table[i] + (place - i) * (table[i + 1] - table[i])


@kernel
def looked_up(table: np.ndarray, x: np.ndarray) -> np.ndarray:
    out = np.empty(x.size)
    for k in range(x.size):
        out[k] = _look_up(table, x[k])
    return out


@kernel
def lagged(target: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
    """A first-order lag, `elapsed` time constants a row. It starts from zero where that is NaN."""
    out, x = np.empty(target.size), 0.0
    for k in range(target.size):
        x = 0.0 if math.isnan(elapsed[k]) else target[k] + (x - target[k]) * math.exp(-elapsed[k])
        out[k] = x
    return out


@kernel
def surfaces(
    slowness: np.ndarray, period: np.ndarray, pace: np.ndarray, mean: np.ndarray
) -> np.ndarray:
    """A sphere's surface stoichiometry, given its mean. `pace` multiplies the diffusivity."""
    out, x = np.empty(period.size), np.zeros(SHELLS)
    slow, outward, ahead = np.empty(SHELLS), np.zeros(SHELLS), np.empty(SHELLS)
    for k in range(period.size):
        if math.isnan(period[k]):
            x[:] = mean[k]
        else:
            steps = 1 + (period[k] > LONG_ROW_S)
            for _ in range(steps):
                for i in range(SHELLS):
                    slow[i] = _look_up(slowness, x[i])
                for i in range(SHELLS - 1):
                    seconds = pace[k] * period[k] / steps
                    outward[i] = 2 * seconds * CONDUCTANCES[i] / (slow[i] + slow[i + 1])
                x[-1] += (mean[k] - mean[k - 1]) / (3 * steps * VOLUMES[-1])
                # Thomas's algorithm, from the centre out and back.
                inward = share = solved = 0.0
                for i in range(SHELLS):
                    pivot = 1 / (VOLUMES[i] + outward[i] + inward * (1 - share))
                    share, solved = (
                        outward[i] * pivot,
                        (VOLUMES[i] * x[i] + inward * solved) * pivot,
                    )
                    ahead[i], x[i], inward = share, solved, outward[i]
                for i in range(SHELLS - 2, -1, -1):
                    x[i] += ahead[i] * x[i + 1]
        out[k] = 1.5 * x[-1] - 0.5 * x[-2]
    return out
