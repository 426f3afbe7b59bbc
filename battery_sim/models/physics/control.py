"""Takes a physics cell through a leg: some samples of one step. Either solver follows it so:

    while has_sample(leg, plan, knots):
        while not has_answer(leg, the voltage after leg.attempt): pass
        if is_taken(leg, knots, the temperature's state):
            keep the new state, and observe it into the new knot
            write_samples(leg, plan, knots, out)

All that it remembers is in the record `leg`, so that several legs can take turns in one solver.
"""

import math
from typing import NamedTuple

import numpy as np

from battery_sim.core.compiling import shared
from battery_sim.core.records import record_of
from battery_sim.core.units import KELVIN
from battery_sim.models.physics import strides
from battery_sim.models.physics.search import (
    SEARCH,
    begin_search,
    current_asked,
    is_settled,
    voltage_that_meets,
)
from battery_sim.models.physics.solver.stepping import LANE, OVERSHOOT
from battery_sim.models.physics.strides import NEW, OBSERVED, STRIDE
from battery_sim.models.stepping.control import CURRENT, VOLTAGE, Rules
from battery_sim.models.stepping.ending import FAILED, GOING, outcome
from battery_sim.models.stepping.following import (
    AMBIENT,
    COURSE,
    PERIOD,
    SIGNALS,
    Sample,
    note_sample,
)

ABSURD = 8.0
"""In V for one cell. Over this, as under zero, the equations have lost their meaning."""
STRIDE_TRIES = 6
"""A stride whose current takes more is too long."""


class Setup(NamedTuple):
    """How a run's cell relates to the equations."""

    parallel: float
    """A larger cell is several of the modelled one, side by side."""
    series: float
    capacity_ah: float
    temperature_scale: float
    """Zero if the equations hold no temperature."""
    isothermal: bool
    stops_when_full: bool
    """Lead-acid without its side reactions has no voltage rise to end a charge."""
    last_resort: bool
    """No other solver is left: a current that cannot be solved for is more than the cell gives."""
    stride_soc: float = 0.0
    """The most SOC in a stride. With zero, every sample is taken by itself."""


LEG = record_of(
    *(np.dtype(list(Setup.__annotations__.items()), align=True), "setup"),
    *(record_of(float, " ".join(Rules._fields)), "rules", COURSE, "course", float, "resistance"),
    *(SEARCH, "search", STRIDE, "stride", LANE, "lane"),
    *(int, "row stop observed status plan out", bool, "filling"),
)
"""It is at a `row` of its `plan` and `out`, which are given by their addresses. They have `stop`
rows, and `out` has so many `observed` quantities. `resistance` is the voltage's fall with current.
The cell is `filling` in a try that just fills it."""


@shared
def has_sample(leg: np.record, plan: np.ndarray, knots: np.ndarray) -> bool:
    """If the leg goes on, set the first attempt at its next sample or stride."""
    if leg.row == leg.stop or leg.status != GOING:
        return False
    setup, stride, attempt = leg.setup, leg.stride, leg.lane.attempt
    last = leg.stop if setup.stride_soc else leg.row + 1
    most_charge = 3600 * setup.capacity_ah * setup.stride_soc
    strides.choose_stride(stride, plan, leg.row, last, leg.course, most_charge)
    current, voltage = leg.course.current, leg.course.voltage
    if stride.samples > 1:
        current = strides.foreseen(stride, knots, strides.CURRENT)
        voltage = strides.foreseen(stride, knots, strides.VOLTAGE)
    leg.search.demand, leg.search.resistance, leg.filling = stride.demand, leg.resistance, False
    begin_search(leg.search, leg.rules, current, voltage)
    attempt.dt, attempt.ambient = (
        stride.seconds,
        plan[leg.row + stride.samples - 1, AMBIENT] + KELVIN,
    )
    is_held = setup.isothermal and setup.temperature_scale > 0
    attempt.held = attempt.ambient / setup.temperature_scale if is_held else 0.0
    _set_current(leg)
    return True


@shared
def _set_current(leg: np.record) -> None:
    setup, stride, attempt, current = leg.setup, leg.stride, leg.lane.attempt, leg.search.current
    attempt.current, attempt.again, attempt.ramp = current / setup.parallel, leg.search.again, 0.0
    if stride.samples > 1:
        # Each sample holds the current of its end, so the same charge takes a gentler ramp.
        slope = (current - leg.course.current) / (setup.parallel * stride.seconds)
        attempt.ramp = slope * (1 - stride.squares / (stride.seconds * stride.seconds))
    attempt.floor, attempt.ceiling = 0.0, ABSURD
    if current > 0:
        attempt.floor = max(leg.rules.lowest / setup.series - OVERSHOOT, 0.0)
    elif current < 0:
        attempt.ceiling = min(leg.rules.highest / setup.series + OVERSHOOT, ABSURD)
    attempt.limited = attempt.floor > 0 or attempt.ceiling < ABSURD


@shared
def has_answer(leg: np.record, voltage: float) -> bool:
    """Take in the modelled cell's voltage. Unless it will do, set a new attempt."""
    setup, search, stride = leg.setup, leg.search, leg.stride
    found = setup.series * voltage if not (voltage <= 0 or voltage >= ABSURD) else math.inf
    if leg.filling:
        search.voltage = found if found < math.inf else math.nan
        return True
    settled = is_settled(search, leg.rules, setup, found)
    room = 3600 * setup.capacity_ah * max(1 - leg.course.soc, 0.0)
    overfills = setup.stops_when_full and -search.current * stride.seconds > room
    if stride.samples > 1:
        strayed = (
            not found < math.inf or search.bound != stride.bound or search.tries > STRIDE_TRIES
        )
        if strayed or overfills:
            search.voltage, settled = math.nan, True
    elif settled and overfills:
        search.current, search.bound = -room / stride.seconds, int(leg.rules.mode != VOLTAGE)
        leg.filling, search.again, settled = True, False, False
    if not settled:
        _set_current(leg)
    return settled


@shared
def is_taken(leg: np.record, knots: np.ndarray, temperature: float) -> bool:
    """If not, the leg has failed, or tries a shorter stride."""
    search, stride, course, rules = leg.search, leg.stride, leg.course, leg.rules
    if stride.samples == 1 and math.isnan(search.voltage):
        leg.status = FAILED
        return False
    if stride.samples > 1:
        moved = search.current - leg.lane.attempt.ramp * leg.setup.parallel * stride.seconds / 2
        soc = course.soc - moved * stride.seconds / (3600 * rules.one_c)
        # Only single samples can tell whether a cell at its lower limit is stuck there.
        status = outcome(rules, search.bound, search.current, search.voltage, soc, search.bound < 0)
        if status != GOING or (rules.min_current >= 0 and search.current * course.current < 0):
            stride.barrier = course.time + stride.seconds
            return False
    knots[NEW, strides.CURRENT], knots[NEW, strides.VOLTAGE] = search.current, search.voltage
    kelvin = temperature * leg.setup.temperature_scale
    knots[NEW, strides.TEMPERATURE] = 0.0 if leg.setup.isothermal else kelvin - KELVIN
    return strides.is_smooth(stride, knots, leg.setup.capacity_ah) or stride.samples == 1


@shared
def write_samples(leg: np.record, plan: np.ndarray, knots: np.ndarray, out: np.ndarray) -> None:
    search, stride, rules = leg.search, leg.stride, leg.rules
    current, voltage, elapsed = search.current, search.voltage, 0.0
    is_met = search.bound == 0 and search.demand != 0 and CURRENT != rules.mode != VOLTAGE
    # The parabola may bulge past a limit that its knots keep.
    lowest, highest = min(rules.lowest, voltage), max(rules.highest, voltage)
    for row in range(leg.row, leg.row + stride.samples):
        dt, ambient = plan[row, PERIOD], plan[row, AMBIENT]
        temperature = knots[NEW, strides.TEMPERATURE]
        if stride.samples > 1:
            elapsed += dt
            share = elapsed / stride.seconds
            current = strides.between(stride, knots, strides.CURRENT, share)
            voltage = min(
                max(strides.between(stride, knots, strides.VOLTAGE, share), lowest), highest
            )
            voltage = voltage_that_meets(rules, search.demand, current) if is_met else voltage
            temperature = strides.between(stride, knots, strides.TEMPERATURE, share)
            for k in range(leg.observed):
                out[row, SIGNALS + k] = strides.between(stride, knots, OBSERVED + k, share)
        else:
            for k in range(leg.observed):
                out[row, SIGNALS + k] = knots[NEW, OBSERVED + k]
        asked = current_asked(search, rules, current, voltage)
        temperature = ambient if leg.setup.isothermal else temperature
        sample = Sample(current, asked, search.bound, voltage, temperature)
        leg.status = note_sample(rules, sample, dt, ambient, leg.course, out, row)
    leg.row, leg.resistance = leg.row + stride.samples, search.resistance
    strides.move_on(stride, knots, OBSERVED + leg.observed, search.bound)
