"""What a fit could not pin down, and the circuits that follow from it.

A sample departs from the fitted circuit part by part: a factor on some tables, or an offset of the
OCV, that varies smoothly over SOC and temperature. The departures are Gaussian. Their prior says
how far cells differ, and the tests narrow it wherever a departure would have shown.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from battery_sim.core.errors import InputError
from battery_sim.core.files import Content
from battery_sim.core.jobs import Variation
from battery_sim.core.units import KELVIN
from battery_sim.models.ecm.circuit import QUANTITIES, Tables

OCV, CHARGE = "ocv", "charge"
"""The parts that are no list of tables: the OCV, and every resistance while the cell is charged."""
DRIFTS = (
    "capacity",
    "resistance",
    "slow_resistance",
    "diffusion",
    "ocv_offset",
    "heat_capacity",
    "thermal_resistance",
)
"""Those that are fields of `Variation`."""
SHIFT = "soc_shift"
"""The drift of the OCV along the SOC: no two full charges end at quite the same point."""
SOC_REACH, KELVIN_REACH = 0.6, 50.0
"""Over about these spans, a part's departure changes by as much as its size."""
OWN_SHARE = 0.03
"""Of a departure's variance, the share that no neighbouring temperature or SOC has in common."""
GROWTH = 2.5
"""As a cell ages, its resistance grows by this many times the share of capacity that it loses."""
MOST_DEPARTURES = 4000


@dataclass(frozen=True, eq=False, kw_only=True)
class Doubt:
    parts: Mapping[str, float]
    """Table names joined by spaces, `OCV` or `CHARGE`, each with its prior standard deviation: of
    the logarithm, or in V."""
    soc: np.ndarray
    temperatures: np.ndarray
    evidence: np.ndarray
    """On (soc, temperatures, parts, parts): triangles R, where RᵀR is what the tests add to the
    precision of the parts' departures at that point."""
    drift: Mapping[str, float]
    """Standard deviations of what changes from one day to another, however good the tests."""
    fade: float
    """The mean share of its capacity that the cell has lost since its tests, by the time of use."""

    def factor(self, information: np.ndarray) -> np.ndarray:
        """F, where F·Fᵀ is the covariance of the departures on (soc, temperatures, parts)."""
        from scipy.linalg import block_diag, solve_triangular

        over_soc = _smooth(self.soc / SOC_REACH)
        over_temperature = _smooth(self.temperatures / KELVIN_REACH)
        prior = np.kron(np.kron(over_soc, over_temperature), np.diag(list(self.parts.values())))
        known = block_diag(*information.reshape(-1, *information.shape[2:]))
        lower = np.linalg.cholesky(np.eye(len(prior)) + prior.T @ known @ prior)
        return solve_triangular(lower, prior.T, lower=True).T

    @property
    def information(self) -> np.ndarray:
        return self.evidence.swapaxes(-1, -2) @ self.evidence

    @cached_property
    def _factor(self) -> np.ndarray:
        return self.factor(self.information)

    @cached_property
    def _log_variances(self) -> np.ndarray:
        """Of the departures of resistances; zero for the others."""
        resists = [bool({*tables_of(part)} & {*tables_of(CHARGE)}) for part in self.parts]
        return np.resize(resists, len(self._factor)) * (self._factor**2).sum(axis=1)

    def sample(self, tables: Tables, number: int, size: float) -> tuple[Tables, Variation]:
        """One sample's tables, and its drift. `size` scales every departure."""
        rng = np.random.default_rng(number)
        age, *normals = size * rng.standard_normal(1 + len(DRIFTS))
        departures = size * self._factor @ rng.standard_normal(len(self._factor))
        # Factors on resistances have a mean of 1, or those that trade off would sum to too much.
        departures -= size**2 * self._log_variances / 2
        lost = self.fade * abs(age) * np.sqrt(np.pi / 2)
        drift = {
            name: self.drift.get(name, 0.0) * z for name, z in zip(DRIFTS, normals, strict=True)
        }
        drift["capacity"] -= lost
        drift["resistance"] += GROWTH * lost
        varied: dict[str, Any] = {name: np.exp(value) for name, value in drift.items()}
        varied["ocv_offset"] = drift["ocv_offset"]
        shifted = tables.ocv_soc + self.drift.get(SHIFT, 0.0) * size * rng.standard_normal()
        tables = tables._replace(ocv=hats(tables.ocv_soc, shifted, beyond=True) @ tables.ocv)
        return self.departed(tables, departures.reshape(self.evidence.shape[:3])), Variation(
            **varied
        )

    def departed(self, tables: Tables, departures: np.ndarray) -> Tables:
        """The tables, at more temperatures, moved by departures on (soc, temperatures, parts)."""
        own = -1 / (self.temperatures + KELVIN)
        apart = np.abs(own[:, None] / tables.coldness - 1).min(axis=1) > 1e-9
        coldness = np.union1d(tables.coldness, own[apart])
        logs = hats(tables.coldness, coldness, beyond=True) @ tables.logs
        ocv = tables.ocv @ hats(tables.coldness, coldness).T
        departures = hats(own, coldness) @ departures
        on_tables = np.tensordot(hats(self.soc, tables.soc), departures, 1)
        for k, part in enumerate(self.parts):
            if part == OCV:
                ocv = ocv + hats(self.soc, tables.ocv_soc) @ departures[..., k]
            else:
                moved = [QUANTITIES.index(name) for name in tables_of(part)]
                logs[int(part == CHARGE) :, ..., moved] += on_tables[..., k, None]
        # On a plateau, an offset that changes with SOC could make the OCV fall.
        rising = np.maximum.accumulate(ocv) + np.minimum.accumulate(ocv[::-1])[::-1]
        return tables._replace(coldness=coldness, logs=logs, ocv=np.ascontiguousarray(rising / 2))

    def to_dict(self) -> Content:
        """Each point that has evidence is one row: its two indices, then its triangle."""
        upper = np.triu_indices(len(self.parts))
        rows = [
            [int(i), int(j), *(float(f"{x:.3g}") or 0 for x in self.evidence[i, j][upper])]
            for i, j in np.argwhere(self.evidence.any(axis=(2, 3)))
        ]
        return {name: getattr(self, name) for name in self.__annotations__} | {"evidence": rows}

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> "Doubt":
        try:
            soc, celsius = (np.array(content[key], float) for key in ("soc", "temperatures"))
            parts, drift = (
                {name: float(size) for name, size in content[key].items()}
                for key in ("parts", "drift")
            )
            fade, shape = float(content["fade"]), (soc.size, celsius.size, len(parts))
            sizes = np.array([*parts.values(), *drift.values(), fade])
            sound = (
                0 < np.prod(shape) <= MOST_DEPARTURES
                and all(x.ndim == 1 < x.size and (np.diff(x) > 0).all() for x in (soc, celsius))
                and max(np.abs(soc).max(), np.abs(celsius).max()) < KELVIN
                and ((sizes >= 0) & (sizes < 10)).all()
                and {name for part in parts for name in tables_of(part)} <= set(QUANTITIES)
            )
            evidence = np.zeros((*shape, len(parts)) if sound else 0)
            for i, j, *triangle in content["evidence"]:
                evidence[i, j][np.triu_indices(len(parts))] = triangle
            sound = sound and (np.abs(evidence) < 1e6).all()
        except (AttributeError, IndexError, KeyError, OverflowError, TypeError, ValueError):
            sound = False
        if not sound:
            raise InputError("doubt is not as `fit` wrote it. Remove it, or fit the cell again.")
        return cls(
            parts=parts, soc=soc, temperatures=celsius, evidence=evidence, drift=drift, fade=fade
        )


def tables_of(part: str) -> list[str]:
    if part == CHARGE:
        return [f"{kind}{pair}" for kind in "ra" for pair in "0123"]
    return [] if part == OCV else part.split()


def hats(grid: np.ndarray, at: np.ndarray, beyond: bool = False) -> np.ndarray:
    """Weights on (at, grid) that interpolate linearly; past the ends they hold, or go `beyond`."""
    low = (np.searchsorted(grid, at) - 1).clip(0, grid.size - 2)
    share = (at - grid[low]) / (grid[low + 1] - grid[low])
    share = share if beyond else share.clip(0, 1)
    weights, rows = np.zeros((at.size, grid.size)), np.arange(at.size)
    weights[rows, low], weights[rows, low + 1] = 1 - share, share
    return weights


def _smooth(points: np.ndarray) -> np.ndarray:
    """A Cholesky factor of the Matérn 3/2 correlation between these points."""
    distance = np.sqrt(3) * np.abs(points[:, None] - points)
    shared = (1 + distance) * np.exp(-distance)
    return np.linalg.cholesky((1 - OWN_SHARE) * shared + OWN_SHARE * np.eye(points.size))
