"""Finds the unknowns on the reduced model, in rounds that the real model corrects."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from battery_sim.core.jobs import Job
from battery_sim.core.progress import progress
from battery_sim.core.units import KELVIN
from battery_sim.fitting.physics.readings import Readings, joined
from battery_sim.fitting.physics.reduced import Groups, JoinedTests, ReducedModel, lagged
from battery_sim.fitting.physics.unknowns import BRANCH_KNOTS, PhysicsUnknowns, groups_of
from battery_sim.models.physics.cell import PhysicsCell
from battery_sim.models.physics.overrides import GAS_CONSTANT
from battery_sim.models.physics.to_bpx import Bpx
from battery_sim.models.trust import replaying

INDEPENDENT_READINGS = 150
"""A model's errors run on from row to row, so all the tests count as this many readings."""
USUAL_MISFIT, LEAST_MISFIT = 0.6, 0.05
"""As shares of the readings' doubt: of a real cell, and the least that is believed."""
LONG_LOADS = 2.0
"""Their weight over the tests' at the usual misfit. It fades where the model does fit the tests,
since its own physics is then a better guide to long loads than the circuit."""
WARM_SHARE, COLD_SHARE, COLD_C_RATE = 0.75, 0.5, 2.0
"""What the salt must bear for long, as shares of the largest pulse: at 25 °C, and at 0 °C."""
AT_THE_COLLECTOR = 1.35
"""The salt's profile is a parabola: at the foil it falls this much further than on average."""
BRANCH_RATE = 30.0
"""A cell moves to the other branch of its OCV over a thirtieth of its capacity."""
NUDGE = 3e-3
"""In doubts. It is large enough to step over the corners of the tables."""
MOST_ROUNDS, SETTLED = 6, 0.85
"""The rounds end once the real model's misfit stays above this share of the last."""
LARGEST_DEFECT = 0.05
"""In V. Beyond it the real model has run out of lithium or salt, and tells the search nothing."""


class Found(NamedTuple):
    x: np.ndarray
    cell: PhysicsCell
    voltage: np.ndarray
    """The real model's, at the tests' rows."""
    left: np.ndarray
    """The share of each unknown's doubt that the tests leave."""


@dataclass
class Search:
    unknowns: PhysicsUnknowns
    model: str
    tests: Readings
    long_loads: Readings
    finish: Callable[[Bpx], PhysicsCell]

    def __post_init__(self) -> None:
        self.both = joined([self.tests, self.long_loads])
        rows, whole = self.both.rows, self.unknowns.start["Parameterisation"]["Cell"]
        self.reference = whole["Reference temperature [K]"]
        self.reduced = ReducedModel(rows, self.reference)
        self.tested = np.arange(rows.soc.size) < self.tests.voltage.size
        moved = np.abs(rows.current) * rows.period / (3600 * self.unknowns.capacity_ah)
        charged = lagged((rows.current < 0).astype(float), BRANCH_RATE * moved)
        hats = [np.interp(rows.soc, BRANCH_KNOTS, hat) for hat in np.eye(BRANCH_KNOTS.size)]
        self.on_charge_branch = charged * np.array(hats)

    def run(self) -> Found:
        low, high = self.unknowns.bounds()
        x, defect = np.zeros(low.size).clip(low, high), np.zeros(self.tested.size)
        misfit, best = USUAL_MISFIT, math.inf
        with progress(f"Fitting the {self.model.upper()}", MOST_ROUNDS) as advance:
            for number in range(MOST_ROUNDS):
                x, left = self._round(x, defect, misfit)
                cell, rough = self.finish(self.unknowns.cell(x)), self._rough(x)
                true = replayed(cell, self.both.rows, self.unknowns.capacity_ah)
                defect = np.nan_to_num(true - rough).clip(-LARGEST_DEFECT, LARGEST_DEFECT)
                misfit = max(self._misfit(x, rough + defect), LEAST_MISFIT)
                # Where the real model could not follow, it counts as being at the lower limit.
                score = self._misfit(x, np.nan_to_num(true, nan=cell.voltage_limits[0]))
                if score < best:
                    found = Found(x, cell, true[self.tested], left)
                advance()
                if number and score > SETTLED * best:
                    break
                best = min(best, score)
        return found

    def _rough(self, x: np.ndarray) -> np.ndarray:
        return self.reduced.voltages(groups_of(self.unknowns.cell(x), self.model))

    def _errors(self, x: np.ndarray, voltage: np.ndarray) -> np.ndarray:
        """Hysteresis is allowed for, or the gap of a slow test would be read as slow diffusion."""
        return self.both.errors(voltage + self.unknowns.branch_gap(x) @ self.on_charge_branch)

    def _misfit(self, x: np.ndarray, voltage: np.ndarray) -> float:
        return float(np.linalg.norm(self._errors(x, voltage)[self.tested]))

    def _starvation(self, groups: Groups) -> float:
        """Pulses cannot tell whether the salt would run out under a long load. It must not."""
        peak, capacity = self.tests.rows.current.max(), self.unknowns.capacity_ah
        colder = math.exp(groups.salt_energy * (1 / KELVIN - 1 / self.reference) / GAS_CONSTANT)
        amperes = max(WARM_SHARE * peak, colder * max(COLD_SHARE * peak, COLD_C_RATE * capacity))
        depleted = -groups.positive.salt_share * groups.salt_gain * amperes
        return max(AT_THE_COLLECTOR * depleted - 1, 0.0) / 0.02

    def _round(
        self, start: np.ndarray, defect: np.ndarray, misfit: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """An unknown whose bounds are equal is held."""
        low, high = self.unknowns.bounds()
        free, guided = low < high, min(misfit / USUAL_MISFIT, 1) ** 2 / max(misfit, USUAL_MISFIT)
        scale = np.where(self.tested, 1 / misfit, math.sqrt(LONG_LOADS) * guided)
        scale *= math.sqrt(INDEPENDENT_READINGS)

        # SciPy's first step is as long as its start is far from zero, so it sees x + 1.
        def whole(moved: np.ndarray) -> np.ndarray:
            x = start.copy()
            x[free] = moved - 1
            return x

        def residuals(moved: np.ndarray) -> np.ndarray:
            x = whole(moved)
            groups = groups_of(self.unknowns.cell(x), self.model)
            misses = scale * self._errors(x, self.reduced.voltages(groups) + defect)
            return np.concatenate([misses, x[free], [guided * self._starvation(groups)]])

        def jacobian(moved: np.ndarray) -> np.ndarray:
            here = residuals(moved)
            nudged = [residuals(moved + nudge) for nudge in NUDGE * np.eye(moved.size)]
            return ((nudged - here) / NUDGE).T

        bounds = low[free] + 1, high[free] + 1
        first = (start[free] + 1).clip(bounds[0] + NUDGE, bounds[1] - NUDGE)
        found = least_squares(residuals, first, jacobian, bounds, ftol=2e-3, max_nfev=25)
        # The long loads are no measurement, so they take no doubt away.
        counted = np.concatenate([self.tested, np.ones(free.sum(), bool), [False]])
        evidence, left = found.jac[counted], np.ones(free.size)
        left[free] = np.sqrt(np.diag(np.linalg.inv(evidence.T @ evidence)))
        return whole(found.x), left


def replayed(cell: PhysicsCell, rows: JoinedTests, capacity_ah: float) -> np.ndarray:
    """The real model's voltage at each row; NaN from where it cannot follow a test."""
    openings = np.flatnonzero(np.isnan(rows.period))[1:]
    jobs, sizes = [], np.diff([0, *openings, rows.period.size])
    for period, current, kelvin, soc in zip(*(np.split(a, openings) for a in rows), strict=True):
        time, first = np.nancumsum(period), 1 - (1 - soc[0]) * capacity_ah / cell.soc_reference_ah
        job = Job((), float(first), (time, kelvin - KELVIN), isothermal=True)
        jobs.append(replaying(job, time, current))
    return np.concatenate(
        [
            np.pad(trace.voltage, (0, size - trace.voltage.size), constant_values=np.nan)
            for trace, size in zip(cell.run(jobs), sizes, strict=True)
        ]
    )
