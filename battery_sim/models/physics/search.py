"""A physics cell's search for a sample's current, one try at a time.

It has its own search because a try costs a whole implicit step here, and can fail. The voltage is
taken as a line through the last two tries. The tries bracket the answer, and where the line leads
outside the bracket, or a try fails, the bracket is halved instead.

`rules` is a record with the fields of `Rules`, and `setup` one with those of `control.Setup`.
"""

import math

import numpy as np

from battery_sim.core.compiling import shared
from battery_sim.core.records import record_of
from battery_sim.models.stepping.control import CONDUCTANCE, CURRENT, DERATE, POWER, VOLTAGE

HOLD_TOLERANCE = 1e-5
POWER_TOLERANCE = 1e-4
"""Both in V: how near a try must come to the voltage that is then reported."""
FAR_PAST = 0.02
"""In V beyond a limit: too far to be reported as the limit."""
MAX_TRIES, USUAL_TRIES = 80, 6
CLIFF, STEEP = 1e-2, 2e-3
"""Shares of the current. Where a particle's surface fills or empties, the voltage falls off a
cliff, and each try takes dozens of steps. A derated cell can stay there for many samples, so its
current is found only so nearly: to one that fails, or to the one that lands on the limit."""

SEARCH = record_of(
    *(float, "demand current known voltage resistance low high failed_at"),
    *(int, "bound tries solved", bool, "overloaded again unsolved"),
)
"""`current` is to be tried next. The last try that was solved gave `voltage` at the current
`known`. `bound` is −1 or 1 if the current is cut back at the lower or upper bound. The try
at `failed_at` went far past a bound, or else was `unsolved`."""


@shared
def begin_search(search: np.record, rules: np.record, known: float, voltage: float) -> None:
    """For the search's `demand` and `resistance`, from a current and voltage that go together."""
    search.known, search.voltage = known, voltage
    search.low, search.high, search.failed_at = -math.inf, math.inf, math.nan
    search.tries, search.solved, search.overloaded, search.again = 0, 0, False, False
    search.current, search.bound, _ = _aim(search, rules)


@shared
def _aim(search: np.record, rules: np.record) -> tuple[float, int, bool]:
    """The current for a cell with V = source − resistance·I, its bound, and if power is lacking."""
    demand, resistance = search.demand, search.resistance
    source = search.voltage + resistance * search.known
    if rules.mode == VOLTAGE:
        target = min(max(demand, rules.lowest), rules.highest)
        return (source - target) / resistance, int(demand > target) - int(demand < target), False
    current, most = demand, (source - rules.lowest) / resistance
    if rules.mode == POWER and demand != 0:
        root = source * source - 4 * resistance * demand
        if demand > 0 and (search.overloaded or root < 0 or source <= 0):
            return max(most if most < math.inf else source / (2 * resistance), 0.0), -1, True
        current = 2 * demand / (source + math.sqrt(root))
    elif rules.mode == CONDUCTANCE:
        current = demand * source / (1 + demand * resistance)
    if current > 0 and current > most:
        return max(most, 0.0), -1, False
    least = (source - rules.highest) / resistance
    if current < 0 and current < least:
        return min(least, 0.0), 1, False
    return current, 0, False


@shared
def is_settled(search: np.record, rules: np.record, setup: np.record, found: float) -> bool:
    """Take in a try's voltage: infinite if far past a bound, and NaN if unsolved.

    Once the search is settled, its `voltage` is the one to report, or NaN.
    """
    current = search.current
    search.tries += 1
    if not found < math.inf:
        return _back_off(search, rules, math.isnan(found))

    fall, rise = search.voltage - found, current - search.known
    # From one sample to the next, only a large step shows the slope through the drift.
    if abs(fall) > 1e-6 if search.solved else abs(rise) > setup.capacity_ah / 5:
        slope = fall / rise
        if 0 < slope < math.inf:
            search.resistance = max(slope, search.resistance / 20)
    search.known, search.voltage = current, found
    search.solved += 1
    wanted, search.bound, lacking = _aim(search, rules)
    landed = _landed(search, rules, wanted)
    if lacking and search.solved > 3 and not search.overloaded:
        search.overloaded = True
        search.high = search.failed_at if search.failed_at > 0 else math.inf
    low, high = (current, search.high) if wanted > current else (search.low, current)
    closed = math.isnan(landed) and _is_closed(search, rules, low, high)
    if closed:
        # The voltage jumps within the bracket. The cell must not be left on the far side of that.
        past = rules.lowest - found if current > 0 else found - rules.highest
        if past > FAR_PAST and current != 0:
            return _back_off(search, rules, False)
        landed = min(max(found, rules.lowest), rules.highest)
        limit = rules.lowest if search.bound < 0 else rules.highest
        if search.failed_at == low or search.failed_at == high:
            search.bound = -1 if search.failed_at > 0 else 1
            landed = math.nan if search.unsolved and not setup.last_resort else landed
        elif search.bound and math.isfinite(limit):
            landed = limit
    if closed or not math.isnan(landed) or search.tries >= MAX_TRIES:
        search.voltage = landed
        return True
    reach = 4 * abs(current) + setup.capacity_ah if rules.mode == VOLTAGE else math.inf
    wanted = min(max(wanted, -reach), reach)
    stalled = search.tries > 9 and search.tries % 2 == 1 and high - low < math.inf
    search.current = wanted if low < wanted < high and not stalled else (low + high) / 2
    search.low, search.high = low, high
    search.again = abs(search.current - current) < 0.1 * setup.capacity_ah
    return False


@shared
def _back_off(search: np.record, rules: np.record, unsolved: bool) -> bool:
    """After a try that failed. Returns whether the search has failed with it."""
    current = search.current
    unbounded = math.isinf(rules.lowest if current > 0 else rules.highest)
    if current == 0 or (unbounded and rules.mode == CURRENT) or search.tries >= MAX_TRIES:
        search.voltage = math.nan
        return True
    if current > 0:
        search.high, safe = current, max(search.low, 0.0)
    else:
        search.low, safe = current, min(search.high, 0.0)
    # If the last sample gave nearly as much, the cell is at a cliff, and a little less will do.
    is_near = search.tries == 1 and 0 < current * search.known > 0.8 * current * current
    search.failed_at, search.again, search.unsolved = current, False, unsolved
    search.current = 0.9 * current if is_near else (safe + current) / 2
    if _is_closed(search, rules, safe, current):
        # A current that was solved once and now fails shows that the state itself is too near.
        if safe == current:
            search.low, search.high, safe = min(current, 0.0), max(current, 0.0), current / 2
        search.current = safe
    return False


@shared
def _is_closed(search: np.record, rules: np.record, one: float, other: float) -> bool:
    """Whether two currents are too near each other to try between them."""
    share = 1e-7
    if (rules.at_lowest if search.current > 0 else rules.at_highest) == DERATE:
        if search.failed_at == one or search.failed_at == other:
            share = CLIFF
        elif search.bound and search.tries > USUAL_TRIES:
            share = STEEP
    return abs(one - other) < max(1e-6 / search.resistance, share * min(abs(one), abs(other)))


@shared
def _landed(search: np.record, rules: np.record, wanted: float) -> float:
    """The voltage to report if the last try is near enough to what was wanted; otherwise NaN."""
    current, voltage, bound = search.known, search.voltage, search.bound
    if rules.mode == VOLTAGE:
        target, tolerance = min(max(search.demand, rules.lowest), rules.highest), HOLD_TOLERANCE
    elif wanted == 0 or (bound == 0 and rules.mode == CURRENT):
        return voltage if current == wanted else math.nan
    elif bound == 0:
        target = voltage_that_meets(rules, search.demand, current) if current != 0 else math.nan
        tolerance = POWER_TOLERANCE if rules.lowest <= target <= rules.highest else 0.0
    elif bound < 0 and rules.lowest == -math.inf:
        return voltage if abs(wanted - current) * search.resistance < 0.01 * voltage else math.nan
    else:
        target, tolerance = rules.lowest if bound < 0 else rules.highest, HOLD_TOLERANCE
    return target if abs(voltage - target) < tolerance else math.nan


@shared
def voltage_that_meets(rules: np.record, demand: float, current: float) -> float:
    """Of a power or a conductance."""
    return current / demand if rules.mode == CONDUCTANCE else demand / current


@shared
def current_asked(search: np.record, rules: np.record, current: float, voltage: float) -> float:
    if rules.mode == CURRENT:
        return search.demand
    if rules.mode == VOLTAGE:
        return current + (voltage - search.demand) / search.resistance
    if not search.bound:
        return current
    return search.demand / voltage if rules.mode == POWER else search.demand * voltage
