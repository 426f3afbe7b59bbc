"""Takes a physics cell through a job, and measures its full state, capacity and OCV.

Rested states come from the cell's own equations, by a charge or discharge so slow that the cell
stays in equilibrium. That works alike for blends, lead-acid and aged cells.
"""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from battery_sim.core.interfaces import Cell
from battery_sim.core.jobs import Job, Trace, Variation
from battery_sim.core.units import KELVIN
from battery_sim.models.physics.control import Setup
from battery_sim.models.physics.legs import CHARGE, RESISTANCE, FastSolver, Leg, follow_legs
from battery_sim.models.physics.solver.equations import RunInputs, StateLayout
from battery_sim.models.physics.solver.observed import PRIVATE
from battery_sim.models.physics.solver.reference import ReferenceSolver
from battery_sim.models.stepping.control import CURRENT, VOLTAGE, Rules
from battery_sim.models.stepping.ending import FAILED, GOING
from battery_sim.models.stepping.following import SIGNALS, VOLTAGE_COLUMN, job_blocks, new_course

AGES = 1e6
"""In s: long enough for any cell to come to rest."""
SLOW_C_RATE = 1 / 20
ROOM, COLD = 25.0, 0.0
FULL_MARGIN = 5e-5
"""In V under the full voltage, so that rounding leaves a full cell within its limit."""
NEARLY_FULL = 2e-3
"""In V."""
BALANCE = 2e-4
"""How far the electrodes may differ from the counted charge, per capacity and turnover."""
REST_SOC = (1 + np.cos(np.linspace(np.pi, 0, 201))) / 2
STEADY_BLOCK = 16_384
"""Samples of a steady load in one leg. Each leg begins with short strides again."""

Legs = Generator[Leg, tuple[int, int], Trace]
"""A run, which is sent each leg's count of samples and last outcome."""


class SolveError(Exception):
    """The cell could not be brought to a state."""


class Ratings(NamedTuple):
    series: float
    nominal_ah: float
    voltage_limits: tuple[float, float]
    full_voltage: float
    """At rest; NaN where the initial state is the full one."""


class Full(NamedTuple):
    state: np.ndarray
    capacity_ah: float
    """From full to the lower limit, at C/20 and 25 °C."""


class Rests(NamedTuple):
    """The unworn cell at rest, at each of `REST_SOC`."""

    states: np.ndarray
    ocv: np.ndarray
    """A row for `ROOM` and one for `COLD`."""

    def state_at(self, soc: float) -> np.ndarray:
        """Charge is linear in the state, so this has exactly the charge asked for."""
        i = np.clip(np.searchsorted(REST_SOC, soc), 1, REST_SOC.size - 1)
        share = (REST_SOC[i] - soc) / (REST_SOC[i] - REST_SOC[i - 1])
        return self.states[i] + share * (self.states[i - 1] - self.states[i])


@dataclass(frozen=True)
class Bench:
    """One cell's solver, the one to fall back on, and where the cell has got to."""

    solver: FastSolver | ReferenceSolver
    fallback: Callable[[], ReferenceSolver] | None
    layout: StateLayout
    ratings: Ratings
    setup: Setup
    carried: np.ndarray = field(default_factory=lambda: np.zeros(CHARGE + 1))
    course: np.record = field(default_factory=lambda: new_course(0.0, 1.0, 0.0))

    def leg(self, rules: Rules, plan: np.ndarray, course: np.record, out: np.ndarray) -> Leg:
        return Leg(self.solver, self.setup, self.carried, rules, plan, course, out)

    def follow(self, leg: Leg) -> tuple[int, int]:
        return self.rescue(leg, *follow_legs([leg])[0])

    def rescue(self, leg: Leg, done: int, status: int) -> tuple[int, int]:
        """A sample that the fast solver failed on goes to PyBaMM's. If that fails, the run ends."""
        while status == FAILED and self.fallback is not None:
            other, one = self.fallback(), slice(done, done + 1)
            other.state[:], other.inputs[:] = leg.solver.state, leg.solver.inputs
            lenient = leg._replace(solver=other, setup=leg.setup._replace(last_resort=True))
            ((count, status),) = follow_legs(
                [lenient._replace(plan=leg.plan[one], out=leg.out[one])]
            )
            leg.solver.state[:], done = other.state, done + count
            if status != GOING:
                break
            ((count, status),) = follow_legs(
                [leg._replace(plan=leg.plan[done:], out=leg.out[done:])]
            )
            done += count
        return done, status

    def hold(self, mode: int, value: float, seconds: float, celsius: float = ROOM) -> np.ndarray:
        """One sample with no limits, at a fixed temperature; returns its signals."""
        return self.repeat((mode, value, seconds, celsius), 1, -math.inf)[0]

    def repeat(
        self, sample: tuple[int, float, float, float], count: int, lowest: float
    ) -> np.ndarray:
        """Hold a mode, value, period and temperature `count` times, or to the lowest voltage."""
        leg = self.steady_leg(sample, count, lowest)
        written, status = self.follow(leg)
        if status == FAILED:
            raise SolveError
        return leg.out[:written]

    def steady_leg(self, sample: tuple[int, float, float, float], count: int, lowest: float) -> Leg:
        mode, _, period, _ = sample
        rules = Rules(float(mode), lowest, math.inf, self.setup.capacity_ah)
        setup = self.setup._replace(isothermal=True, stops_when_full=False, stride_soc=0.0)
        self.carried[RESISTANCE] = self.ohms(period)
        plan, out = np.full((count, 3), sample[1:], float), np.empty((count, SIGNALS))
        return Leg(self.solver, setup, self.carried, rules, plan, self.course, out)

    def settle(self, taken_ah: float = 0.0) -> None:
        """Take out this charge, and leave the cell at rest with each material uniform."""
        if taken_ah:
            self.hold(CURRENT, 3600 * taken_ah / AGES, AGES)
        self.hold(CURRENT, 0.0, AGES)
        # Where a measured potential is not monotonic, an electrode rests with its particles apart.
        for start, stop in self.layout.particles:
            self.solver.state[start:stop] = self.solver.state[start:stop].mean()

    def ohms(self, period: float) -> float:
        """A first guess at how the voltage that ends a sample falls with current."""
        return self.setup.series * (0.15 + period / 3600) / self.setup.capacity_ah

    def give(self, **inputs: float) -> None:
        """Change some of the `RunInputs`."""
        for name, value in inputs.items():
            self.solver.inputs[RunInputs._fields.index(name)] = value

    def observe(self) -> dict[str, float]:
        names = self.layout.observed.tolist()
        return dict(zip(names, self._observed(len(names)).tolist(), strict=True))

    def initial_state(self) -> np.ndarray:
        """As the parameters describe it."""
        return self._observed(self.layout.observed.size + self.layout.size)[-self.layout.size :]

    def _observed(self, count: int) -> np.ndarray:
        """The loop ends by observing as much as it has room to carry, also after no samples."""
        leg = self.leg(
            Rules(0.0, 0.0, 0.0, 1.0), np.empty((0, 3)), self.course, np.empty((0, SIGNALS))
        )
        follow_legs([leg := leg._replace(carried=np.zeros(CHARGE + count))])
        return leg.carried[CHARGE:]

    def charge_held_ah(self) -> float:
        """After the last sample, from the lithium in the negative electrode and its losses."""
        return float(self.carried[CHARGE]) * self.setup.parallel


def inputs_of(variation: Variation) -> RunInputs:
    return RunInputs(
        kinetics=1 / variation.resistance,
        diffusion=1 / variation.diffusion,
        active_material=1 - variation.lost_active_material,
        cooling=1 / variation.thermal_resistance,
    )


def measure_full(
    bench: Bench, start: np.ndarray, lithium: float = 1.0, guess_ah: float | None = None
) -> Full:
    """Charge to full from `start`, with this share of its lithium, and measure the capacity."""
    layout, ratings, state = bench.layout, bench.ratings, bench.solver.state
    state[:-1] = start
    for first, stop in layout.particles:
        state[first:stop] *= lithium
    bench.hold(CURRENT, 0.0, 0.0)
    bench.settle()
    if math.isfinite(ratings.full_voltage):
        _charge_to(bench, ratings.full_voltage)
    full, capacity = state.copy(), guess_ah or ratings.nominal_ah
    # C/20 is of the capacity itself, so without a guess a first discharge finds the current.
    for _ in range(1 if guess_ah else 2):
        state[:] = full
        bench.hold(CURRENT, 0.0, 0.0)
        current, lowest, moved = SLOW_C_RATE * capacity, ratings.voltage_limits[0], 0.0
        for period in (1800.0, 30.0, 0.5):
            before = state.copy()
            signals = bench.repeat((CURRENT, current, period, ROOM), 4000, lowest)
            # The last sample was cut back. Leave it out, and go over it in finer samples.
            # As one step of many hours, the others could settle on a false root of the equations.
            state[:], whole = before, len(signals) - 1
            if whole:
                bench.repeat((CURRENT, current, period, ROOM), whole, -math.inf)
            moved += current * whole * period / 3600
        capacity = moved
        if capacity <= 0:
            raise SolveError
    return Full(full[:-1], capacity)


def _charge_to(bench: Bench, voltage: float) -> None:
    """A measured potential may end in a cliff, which takes more tries, and some that fail."""
    lenient = replace(bench, setup=bench.setup._replace(last_resort=True))
    for _ in range(4):
        for _ in range(3):
            lenient.hold(VOLTAGE, voltage - FULL_MARGIN, AGES)
        bench.settle()
        if 0 <= voltage - bench.hold(CURRENT, 0.0, 0.0)[VOLTAGE_COLUMN] < NEARLY_FULL:
            return


def measure_rests(bench: Bench, full: Full) -> Rests:
    bench.solver.state[:-1] = full.state
    rests = Rests(np.empty((REST_SOC.size, full.state.size)), np.empty((2, REST_SOC.size)))
    taken = np.diff(REST_SOC, append=1.0) * full.capacity_ah
    for i in reversed(range(REST_SOC.size)):
        bench.settle(taken[i])
        rests.ocv[::-1, i] = [
            bench.hold(CURRENT, 0.0, 0.0, t)[VOLTAGE_COLUMN] for t in (COLD, ROOM)
        ]
        rests.states[i] = bench.solver.state[:-1]
    return rests


def run_job(cell: Cell, job: Job, bench: Bench, soh: float, pace: float = 1.0) -> Trace:
    """Follow the job's steps from its start, or else from the rested state of the bench.

    Side reactions run `pace` times as fast as they really do.
    """
    return run_together([(bench, job_legs(cell, job, bench, soh, pace))])[0]


def run_together(runs: Sequence[tuple[Bench, Legs]]) -> list[Trace]:
    """Follow a leg of each run in turn. All the benches have one built model and kind of solver."""
    traces: dict[int, Trace] = {}
    waiting = {k: next(legs) for k, (_, legs) in enumerate(runs)}
    while waiting:
        ends = follow_legs(list(waiting.values()))
        for (k, leg), end in zip(list(waiting.items()), ends, strict=True):
            bench, legs = runs[k]
            try:
                waiting[k] = legs.send(bench.rescue(leg, *end))
            except StopIteration as finished:
                traces[k] = finished.value
                del waiting[k]
    return [traces[k] for k in range(len(runs))]


def unrested(cell: Cell, job: Job) -> Trace:
    reason, none = f"failed: the cell cannot be brought to rest at SOC {job.soc:g}", np.empty(0)
    return Trace(none, none, none, none, none, none, none, reason, cell.soc_reference_ah)


def job_legs(cell: Cell, job: Job, bench: Bench, soh: float, pace: float = 1.0) -> Legs:
    capacity, state, layout = bench.setup.capacity_ah, bench.solver.state, bench.layout
    state[:] = job.restored(state)
    celsius = float(np.interp(job.start_time, *job.ambient_trace()))
    if job.start is not None and not bench.setup.isothermal:
        celsius = state[layout.temperature] * layout.temperature_scale - KELVIN
    opening = bench.steady_leg((CURRENT, 0.0, 0.0, celsius), 1, -math.inf)
    _, status = yield opening
    if status == FAILED:
        return unrested(cell, job)
    course = new_course(job.start_time, job.soc, opening.out[0, VOLTAGE_COLUMN])
    bench.carried[RESISTANCE] = bench.ohms(0.0)
    held = bench.charge_held_ah()
    bench.give(
        ageing=pace, heating=0.0 if bench.setup.isothermal else 1 / job.variation.heat_capacity
    )
    names = layout.observed.tolist() if job.states else []
    blocks = job_blocks(cell, job, course, capacity, len(names), STEADY_BLOCK)
    try:
        rules, plan, out = next(blocks)
        while True:
            rules, plan, out = blocks.send((yield bench.leg(rules, plan, course, out)))
    except StopIteration as finished:
        trace, rows = finished.value
    reason = trace.stop_reason
    if not reason.startswith("failed"):
        imbalance = abs(held - bench.charge_held_ah() - (job.soc - course.soc) * capacity)
        turnover = np.abs(np.diff(trace.soc, prepend=job.soc)).sum()
        if not imbalance <= BALANCE * capacity * (1 + turnover):
            reason = f"failed: charge does not balance, by {imbalance:.3g} Ah"
    extra = {name: row for name, row in zip(names, rows, strict=True) if name not in PRIVATE}
    return replace(trace, stop_reason=reason, soh=soh, extra=extra, end=state)
