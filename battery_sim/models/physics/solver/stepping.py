"""The fast solver: implicit steps on compiled routines, for a cell in each lane.

An adaptive multistep solver starts afresh at each change of current, and takes some fifteen steps
a second on a drive cycle. A one-step method has no history to lose. This is the two-stage,
L-stable SDIRK method of Alexander (SIAM J. Numer. Anal. 14, 1977), with γ = 1 − 1/√2:

    M·(Y1 − y) = γh·f(Y1)
    M·(Y2 − y) = (1 − γ)h·f(Y1) + γh·f(Y2)          Y2 is the new state

Both stages share the matrix M/(γh) − ∂f/∂y, whose factors are kept for as long as Newton's method
converges quickly with them. A step that does not converge, or is too inaccurate, is subdivided.

All lanes step together, but each has its own length of step and takes its own decisions. A lane
that has converged waits, unchanged, so that its numbers do not depend on its neighbours.
"""

import math
from typing import NamedTuple

import numpy as np

from battery_sim.core.compiling import procedure
from battery_sim.core.records import record_of
from battery_sim.models.physics.solver import memory as at
from battery_sim.models.physics.solver.memory import GAMMA, LANES, call

INSTANT = 1e-9
"""The length, in s, of a sample of length zero."""
ERROR_ALLOWED = 40.0
"""In tolerances. The estimate is that of a first-order method, many times the true error."""
LONG_STEP = 10.0
"""In s. A longer step is allowed half the error, for its errors are in slow states, and last."""
FIRST_STAGE_SLACK, LAST_STAGE_SLACK, INSTANT_SLACK = 10.0, 2.0, 0.1
"""In tolerances: the potentials of the first stage reach the result only through the rates."""
SLOW_CONTRACTION = 0.4
STALE_SWING = 0.01
"""In V. An update this large changes the kinetics by a fifth, and the Jacobian is taken anew."""
LARGEST_UPDATE = 0.1
"""In V. Kinetics are exponential in potential, so a full Newton update can overshoot far."""
FALSE_ROOT = -0.05
"""A long step's equations can have a further root, with concentrations far under zero."""
MAX_ITERATIONS = 14
MAX_STEPS = 1500
"""In one attempt."""
SHORTEST_STEP = 1e-3
"""In s. One this short is not subdivided again."""
OVERSHOOT = 0.5
"""In V: how far an attempt's floor and ceiling lie beyond the cell's limits."""
REPEAT_LENIENCE = 3.0
"""A repeat may have this much more error. Judged alike, the voltage would often jump between two
close currents; not judged at all, it could land beyond a particle's full surface."""

ATTEMPT = record_of(float, "dt current ramp ambient held floor ceiling", bool, "again limited")
"""What a solver is asked: to advance by `dt`, with a current that rises by `ramp` each second and
ends at `current`. The temperature's state is set to `held`, unless that is zero. The solver gives
up if the voltage passes `floor` or `ceiling`. If the current is `limited`, it also gives up where
the electrolyte runs out. With `again`, the last attempt was for the same sample and a similar
current, and succeeded."""

LANE = record_of(
    *(ATTEMPT, "attempt", int, "taken"),
    *(float, "left wanted next_step h error factored slack previous"),
    *(bool, "busy repeats afresh iterating new_jacobian"),
)
"""An attempt's progress. It has `taken` steps, with seconds `left`, and the next may be `wanted`
long. `next_step` is for the next attempt, and infinite if one step was enough. A step's `error` is
over the error allowed. The factors are of the 1/(γh) in `factored`, which is zero without any."""


class Machine(NamedTuple):
    """Where a model's routines are, and the sizes of what they work on."""

    address: int
    size: int
    """Of each vector."""
    temperature: int
    always_afresh: bool
    """Side reactions change speed a millionfold within a cycle, and barely touch the voltage. With
    a Jacobian kept from their fast phase, they would stand still and seem to have converged."""


@procedure
def first_row(machine: Machine, vector: int) -> int:
    """That of `VECTORS` is the first of the inputs: the current, and then the ambient."""
    return at.SINGLE_ROWS + vector * machine.size


@procedure
def copy(machine: Machine, memory: np.ndarray, lane: int, source: int, target: int) -> None:
    # Unsigned indices spare the test for a negative one.
    read, write = np.uint64(first_row(machine, source)), np.uint64(first_row(machine, target))
    for i in range(np.uint64(machine.size)):
        memory[write + i, np.uint64(lane)] = memory[read + i, np.uint64(lane)]


@procedure
def begin_attempt(machine: Machine, memory: np.ndarray, lane: int, own: np.record) -> None:
    attempt = own.attempt
    memory[first_row(machine, at.VECTORS) + 1, lane] = attempt.ambient
    if attempt.held:
        memory[first_row(machine, at.STATE) + machine.temperature, lane] = attempt.held
    own.repeats = attempt.again and attempt.dt > INSTANT and own.next_step == math.inf
    own.left, own.wanted, own.taken = max(attempt.dt, INSTANT), own.next_step, 0
    own.afresh = machine.always_afresh and not own.repeats
    # At a slightly different current, the last step's stages are good first guesses.
    if own.repeats:
        copy(machine, memory, lane, at.Y, at.LAST_END)
    copy(machine, memory, lane, at.STATE, at.START)


@procedure
def _converge(address: int, memory: np.ndarray, lanes: np.ndarray) -> None:
    """Solve M·(y − base)/(γh) = f(y) from the guess in y, in the lanes that are `iterating`."""
    for iteration in range(MAX_ITERATIONS):
        needs_jacobian = needs_factors = False
        for lane in range(LANES):
            own = lanes[lane].lane
            memory[at.REFRESH, lane] = asks = own.iterating and own.new_jacobian
            needs_jacobian |= asks
            if own.iterating and own.factored != memory[at.INVERSE_STEP, lane]:
                own.factored, needs_factors = memory[at.INVERSE_STEP, lane], True
        call(address, at.RESIDUAL, memory)
        if needs_jacobian:
            call(address, at.JACOBIAN, memory)
        if needs_jacobian or needs_factors:
            call(address, at.FACTORS, memory)
        call(address, at.SOLVE, memory)

        unfinished = False
        for lane in range(LANES):
            own, size, share = lanes[lane].lane, memory[at.SIZE, lane], 0.0
            if own.iterating and size < math.inf:
                swing = memory[at.SWING, lane]
                share = LARGEST_UPDATE / swing if swing > LARGEST_UPDATE else 1.0
                previous, left = own.previous if iteration else 0.0, size
                # What is left after this update is at most the sum of a geometric series.
                if 4 * size < previous:
                    left = 3 * size * size / (previous - size)
                if left < own.slack and share == 1:
                    own.iterating, own.error = False, 0.0
                is_slow = iteration > 0 and size > SLOW_CONTRACTION * previous
                own.new_jacobian, own.previous = swing > STALE_SWING or is_slow, size
            else:
                own.iterating = False
            memory[at.SHARE, lane] = share
            unfinished |= own.iterating
        call(address, at.UPDATE, memory)
        if not unfinished:
            break


@procedure
def step(machine: Machine, memory: np.ndarray, lanes: np.ndarray) -> None:
    """One step from the start in each busy lane, left in y. A failed one has an infinite error.

    Each of `lanes` is a record whose field `lane` is a `LANE`.
    """
    address, current = machine.address, first_row(machine, at.VECTORS)
    for lane in range(LANES):
        own = lanes[lane].lane
        own.iterating, own.error = own.busy, math.inf
        if own.busy:
            own.h = own.left
            if own.wanted < own.left:
                own.h /= np.ceil(own.left / own.wanted - 1e-6)
            memory[at.INVERSE_STEP, lane] = 1 / (GAMMA * own.h)
            early = own.left - GAMMA * own.h
            memory[current, lane] = own.attempt.current - own.attempt.ramp * early
            own.slack = FIRST_STAGE_SLACK if own.h > INSTANT else INSTANT_SLACK
            own.new_jacobian = own.afresh or own.factored == 0
            memory[at.REPEAT, lane] = own.repeats
    call(address, at.BEGIN, memory)
    _converge(address, memory, lanes)

    for lane in range(LANES):
        own = lanes[lane].lane
        own.iterating = own.error == 0 and own.h > INSTANT
        memory[at.REPEAT, lane] = own.iterating and own.repeats
        memory[at.SHARE, lane] = own.iterating and not own.repeats
        if own.iterating:
            own.error, own.slack, own.new_jacobian = math.inf, LAST_STAGE_SLACK, False
            memory[current, lane] = own.attempt.current - own.attempt.ramp * (own.left - own.h)
    call(address, at.SECOND_STAGE, memory)
    call(address, at.SOLVE, memory)
    call(address, at.UPDATE, memory)
    _converge(address, memory, lanes)

    call(address, at.ESTIMATE, memory)
    call(address, at.SOLVE, memory)
    for lane in range(LANES):
        own, size = lanes[lane].lane, memory[at.SIZE, lane]
        if own.error == 0 and own.h > INSTANT:
            allowed = ERROR_ALLOWED / 2 if own.h > LONG_STEP else ERROR_ALLOWED
            allowed *= REPEAT_LENIENCE if own.repeats else 1.0
            is_real = size < math.inf and memory[at.LEAST, lane] > FALSE_ROOT
            own.error = size / allowed if is_real else math.inf


@procedure
def after_step(
    machine: Machine, memory: np.ndarray, lane: int, own: np.record
) -> tuple[bool, float]:
    """Whether the attempt is over, and then its voltage.

    That is infinite if it went far past a limit on the way, or ran dry; NaN if it was not found.
    """
    h, error, voltage = own.h, own.error, memory[first_row(machine, at.Y + 1) - 1, lane]
    own.taken += 1
    going = own.taken < MAX_STEPS
    if error <= 1 or (error < math.inf and h < SHORTEST_STEP):
        if own.attempt.limited and memory[at.DRYNESS, lane] > 0:
            return True, math.inf
        own.left -= h
        if own.left <= 1e-9 * h and own.taken == 1:
            own.next_step = math.inf if h > INSTANT else own.next_step
            return True, voltage
        own.wanted, own.afresh = h * min(4.0, 0.9 / math.sqrt(error)), machine.always_afresh
        if own.left <= 1e-9 * h:
            own.next_step = 1.5 * own.wanted if h > INSTANT else own.next_step
            return True, voltage
        if not own.attempt.floor < voltage < own.attempt.ceiling:
            own.factored = 0.0
            return True, math.inf
        copy(machine, memory, lane, at.Y, at.START)
    elif own.repeats:
        own.repeats, own.afresh, own.taken = False, machine.always_afresh, 0
    elif error < math.inf:
        own.wanted = h * max(0.1, 0.8 / math.sqrt(error))
    elif not own.afresh:
        own.wanted, own.afresh = h, True
    else:
        own.wanted, going = h / 4, going and h > SHORTEST_STEP
    if going:
        return False, math.nan
    own.factored = 0.0
    # Where the voltage was well past a limit already, the solver's failure is the cell's own.
    reached, margin = memory[first_row(machine, at.START + 1) - 1, lane], 0.9 * OVERSHOOT
    is_inside = own.attempt.floor + margin < reached < own.attempt.ceiling - margin
    return True, math.nan if is_inside else math.inf
