"""Has a solver follow legs: the fast one several at once, in its lanes, and PyBaMM's one by one."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from battery_sim.core.compiling import kernel, procedure
from battery_sim.core.machine_code import aligned_rows
from battery_sim.models.physics import control
from battery_sim.models.physics.control import LEG, Setup
from battery_sim.models.physics.solver import memory as at
from battery_sim.models.physics.solver import stepping
from battery_sim.models.physics.solver.memory import LANES, array_at, call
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
    assert all(leg.plan.flags.c_contiguous and leg.out.flags.c_contiguous for leg in legs)
    records = np.zeros(len(legs), LEG)
    records[["setup", "rules", "course", "resistance"]] = [
        (x.setup, x.rules, x.course.item(), x.carried[RESISTANCE]) for x in legs
    ]
    records[["stop", "observed", "plan", "out"]] = [
        (len(x.plan), x.out.shape[1] - SIGNALS, x.plan.ctypes.data, x.out.ctypes.data) for x in legs
    ]
    knots = np.zeros((len(legs), NEW + 1, OBSERVED + records["observed"].max()))
    observed = np.empty((len(legs), max(leg.carried.size for leg in legs) - CHARGE))

    if isinstance(solver := legs[0].solver, FastSolver):
        states = np.array([leg.solver.state for leg in legs])
        inputs = np.array([leg.solver.inputs for leg in legs])
        # The longest go first, so that the lanes finish together.
        order = np.argsort(-records["stop"], kind="stable")
        memory, holds = aligned_rows(solver.routines.rows, LANES), np.zeros(LANES, np.int64)
        work = records, order, knots, states, inputs, observed
        _in_lanes(tuple(solver.machine), memory, np.zeros(LANES, LEG), holds, *work)
        for k, leg in enumerate(legs):
            leg.solver.state[:], leg.solver.inputs[:] = states[k], inputs[k]
    else:
        for k, leg in enumerate(legs):
            assert isinstance(leg.solver, ReferenceSolver)
            _by_pybamm(leg.solver, records[k], leg.plan, knots[k], leg.out)
            leg.solver.observe(observed[k])

    found: list[Any] = records[["resistance", "course"]].tolist()
    for leg, seen, (resistance, course) in zip(legs, observed, found, strict=True):
        leg.carried[RESISTANCE] = resistance
        leg.carried[CHARGE:] = seen[: leg.carried.size - CHARGE]
        for field, value in enumerate(course):
            leg.course[field] = value
    return list(zip(records["row"].tolist(), records["status"].tolist(), strict=True))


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
    knots: np.ndarray,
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
                    out = array_at(leg.out, leg.stop, SIGNALS + leg.observed)
                    control.write_samples(leg, array_at(leg.plan, leg.stop, 3), knots[k], out)
            while not (
                own.busy and control.has_sample(leg, array_at(leg.plan, leg.stop, 3), knots[k])
            ):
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
