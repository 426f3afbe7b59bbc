"""Has a solver follow legs: the fast one several at once, in its lanes, and PyBaMM's one by one."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from battery_sim.core.compiling import kernel, procedure
from battery_sim.models.physics import control
from battery_sim.models.physics.control import LEG, Setup
from battery_sim.models.physics.solver import memory as at
from battery_sim.models.physics.solver import stepping
from battery_sim.models.physics.solver.memory import LANES, call, new_memory
from battery_sim.models.physics.solver.reference import ReferenceSolver
from battery_sim.models.physics.solver.stepping import Machine, first_row
from battery_sim.models.physics.strides import NEW, OBSERVED
from battery_sim.models.stepping.control import Rules
from battery_sim.models.stepping.following import SIGNALS

RESISTANCE, CHARGE = range(2)
"""What is carried beside the state: the voltage's fall with current, and then as many of the
observed quantities as there is room for, of which the first is the charge held."""


class FastSolver(NamedTuple):
    """It keeps nothing but the cell's state, whose last entry is the voltage, and its inputs."""

    state: np.ndarray
    inputs: np.ndarray
    routines: at.Routines
    machine: Machine


class Leg(NamedTuple):
    """A row of `out` is filled for each of `plan`: demand, period and ambient."""

    solver: FastSolver | ReferenceSolver
    setup: Setup
    carried: np.ndarray
    rules: Rules
    plan: np.ndarray
    course: np.record
    out: np.ndarray


def follow_legs(legs: Sequence[Leg]) -> list[tuple[int, int]]:
    """Each leg's count of samples and its last outcome. They share one solver's equations."""
    stops = np.cumsum([len(leg.plan) for leg in legs])
    starts = stops - [len(leg.plan) for leg in legs]
    records = np.zeros(len(legs), LEG)
    records["setup"], records["rules"] = [x.setup for x in legs], [x.rules for x in legs]
    records["course"] = [leg.course.item() for leg in legs]
    records["resistance"] = [leg.carried[RESISTANCE] for leg in legs]
    records["observed"] = [leg.out.shape[1] - SIGNALS for leg in legs]
    records["row"], records["stop"] = starts, stops
    plan = np.concatenate([leg.plan for leg in legs])
    columns = max(leg.out.shape[1] for leg in legs)
    out = np.empty((len(plan), columns))
    knots = np.zeros((len(legs), NEW + 1, OBSERVED + columns - SIGNALS))
    observed = np.empty((len(legs), max(leg.carried.size for leg in legs) - CHARGE))
    states, inputs = (
        np.array([x.solver.state for x in legs]),
        np.array([x.solver.inputs for x in legs]),
    )

    if isinstance(solver := legs[0].solver, FastSolver):
        # The longest go first, so that the lanes finish together.
        order = np.argsort(starts - stops, kind="stable")
        room = new_memory(solver.routines.rows), np.zeros(LANES, LEG), np.zeros(LANES, np.int64)
        work = records, order, plan, knots, out, states, inputs, observed
        _in_lanes(tuple(solver.machine), *room, *work)
        for k, leg in enumerate(legs):
            leg.solver.state[:], leg.solver.inputs[:] = states[k], inputs[k]
    else:
        for k, leg in enumerate(legs):
            assert isinstance(leg.solver, ReferenceSolver)
            _by_pybamm(leg.solver, records[k], plan, knots[k], out)
            leg.solver.observe(observed[k])

    ends = []
    found: list[Any] = records[["row", "status", "resistance", "course"]].tolist()
    for leg, start, seen, (row, status, resistance, course) in zip(
        legs, starts.tolist(), observed, found, strict=True
    ):
        leg.carried[RESISTANCE], leg.carried[CHARGE:] = (
            resistance,
            seen[: leg.carried.size - CHARGE],
        )
        leg.out[: row - start] = out[start:row, : leg.out.shape[1]]
        for field, value in enumerate(course):
            leg.course[field] = value
        ends.append((row - start, status))
    return ends


def _by_pybamm(
    solver: ReferenceSolver, leg: np.record, plan: np.ndarray, knots: np.ndarray, out: np.ndarray
) -> None:
    leg.setup.stride_soc = 0.0  # It is the reference, and takes every sample as it is.
    while control.has_sample(leg, plan, knots):
        while not control.has_answer(leg, solver.advance(leg.lane.attempt)):
            pass
        if control.is_taken(leg, knots, solver.temperature):
            solver.state[:] = solver.candidate
            if leg.observed:
                solver.observe(knots[NEW, OBSERVED:][: leg.observed])
            control.write_samples(leg, plan, knots, out)


@procedure
def _observe(machine: Machine, memory: np.ndarray, lane: int, first: int, out: np.ndarray) -> None:
    """The observed quantities stand in memory from the row `first`."""
    stepping.copy(machine, memory, lane, at.STATE, at.Y)
    call(machine.address, at.OBSERVE, memory)
    for i in range(out.size):
        out[i] = memory[first + i, lane]


@kernel
def _in_lanes(
    fields: Any,
    memory: np.ndarray,
    lanes: np.ndarray,
    holds: np.ndarray,
    legs: np.ndarray,
    order: np.ndarray,
    plan: np.ndarray,
    knots: np.ndarray,
    out: np.ndarray,
    states: np.ndarray,
    inputs: np.ndarray,
    observed: np.ndarray,
) -> None:
    """Each lane `holds` a copy of one of the legs, and takes the next when that ends.

    `Machine` comes as a plain tuple, which Numba takes in much faster.
    """
    machine = Machine(*fields)
    state_row, input_row = first_row(machine, at.STATE), first_row(machine, at.VECTORS)
    observed_row, waiting, busy = input_row + inputs.shape[1], 0, 1
    while busy:
        busy = 0
        for lane in range(LANES):
            leg, k, own = lanes[lane], holds[lane], lanes[lane].lane
            if own.busy:
                is_over, voltage = stepping.after_step(machine, memory, lane, own)
                if not is_over:
                    busy += 1
                    continue
                if not control.has_answer(leg, voltage):
                    stepping.begin_attempt(machine, memory, lane, own)
                    busy += 1
                    continue
                temperature = memory[first_row(machine, at.Y) + machine.temperature, lane]
                if control.is_taken(leg, knots[k], temperature):
                    stepping.copy(machine, memory, lane, at.Y, at.STATE)
                    if leg.observed:
                        _observe(machine, memory, lane, observed_row, knots[k, NEW, OBSERVED:])
                    control.write_samples(leg, plan, knots[k], out)
            while not (own.busy and control.has_sample(leg, plan, knots[k])):
                if own.busy:
                    _observe(machine, memory, lane, observed_row, observed[k])
                    for i in range(machine.size):
                        states[k, i] = memory[state_row + i, lane]
                    inputs[k, 0], inputs[k, 1] = (
                        memory[input_row, lane],
                        memory[input_row + 1, lane],
                    )
                    own.busy = False
                    legs[k] = leg
                if waiting == order.size:
                    break
                holds[lane] = k = order[waiting]
                lanes[lane], waiting = legs[k], waiting + 1
                own.busy, own.next_step = True, math.inf
                for i in range(machine.size):
                    memory[state_row + i, lane] = states[k, i]
                for i in range(inputs.shape[1]):
                    memory[input_row + i, lane] = inputs[k, i]
                call(machine.address, at.PREPARE, memory)
            if own.busy:
                stepping.begin_attempt(machine, memory, lane, own)
                busy += 1
        if busy:
            stepping.step(machine, memory, lanes)
