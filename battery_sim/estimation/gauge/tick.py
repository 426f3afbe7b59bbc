"""One tick of `gauge` for one cell: its features, its network and its filter."""

import math

import numpy as np

from battery_sim.core.compiling import equation, procedure
from battery_sim.core.equations import clamp, each, flat, scratch
from battery_sim.estimation.gauge.current import OLDEST, SPANS, STILL_CURRENT, heading, let_in
from battery_sim.estimation.gauge.filter import (
    GATE,
    IDLE_STD,
    MOST_SOC,
    OUTPUTS,
    STEADY,
    TINY,
    begin,
    correct,
    counted,
    expected_lag,
    linearise,
    predict,
    ripeness,
    settled,
    soc_at,
)
from battery_sim.estimation.gauge.state import (
    FEATURES,
    HOUR,
    LAGS,
    OFFSET,
    SOC,
    UNKNOWNS,
    Cell,
    Features,
    Model,
    State,
    Tick,
)
from battery_sim.estimation.gauge.voltage import (
    AT_LIMIT,
    MEAN_SPANS,
    QUIET,
    circuit_now,
    excess,
    excitation,
    is_blind,
    is_deaf,
    possible_fade,
    table_temperature,
    warp,
)
from battery_sim.estimation.perceptron import layer, standardise
from battery_sim.models.ecm.circuit import (
    as_state,
    changes,
    open_circuit_voltage,
    overpotential,
    respond,
    rested,
    surface_soc,
)
from battery_sim.models.ecm.small_steps import STATES, values_at

PAST_RATE, PAST_SECONDS, LEAST_PAST_RATE = 0.5, 120.0, 0.1
"""The load before the start is taken to be the mean since, with that many C for these seconds
thrown in, and at least the last."""
USUAL_BRANCH = 0.6
"""Of a resting cell's hysteresis: four stops in five follow a discharge."""
LEAD_IN = 90.0
"""A stop in traffic is seldom longer than these seconds, so a start after one is from rest."""
NEAR_FULL, LEAST_DRIVING = 0.12, 0.03
"""A cell within this much of full cannot have been driven for long: at full, by that share."""
IDLE_CURRENT, IDLE_AFTER = 7e-4, 300.0
"""A steady reading under this many C, for these seconds or since waking, is a true zero."""
TAPER = 0.1
"""A charge at the upper limit is complete under this many C."""
LIGHT, LIGHT_AFTER = 0.3, 10_000.0
"""Under less than this many C, once these seconds have passed since the start, the circuit needs no
correcting. The network's own small errors would add up over days, so it fades out."""
TAIL = 5.0
"""A real cell relaxes for longer than its circuit. At a standstill, the mean load of the last half
hour spoils the voltage this many times as much as a load that is about to start."""
USUAL_SWING, STRANGE = 0.1, 150.0
"""A resistance further than the first from the one learnt shows a cell beyond its circuit, as when
its electrolyte runs dry. The load then counts as stray, the second times for each unit of that."""
SHALLOW, DEEP = 0.3, 0.5
"""Of the heading. In shallow cycles, or under a hard load, slow polarisation that the circuit lacks
looks like lost capacity. So the capacity learns from long, light stretches of one direction."""
RESISTANCE_HOURS = 6.0
"""Hours of varying load over which the resistance is learnt."""
STILL_HOURS, BUSY = 0.1, 0.05
"""Standstills count once in that time, between loads that swing by this many C."""
SURPRISE_HOURS = 0.5
"""How long a contradiction is remembered."""
UNTRAINED_BEYOND = 1.0
"""At this squared distance from the trained range, in deviations, the network counts half."""
FIRST_DOUBT = 0.02
"""In V. The first SOC is the middle of all those within this of the voltage."""
LEAST_EXCESS, MOST_EXCESS = -0.7, 1.6
"""No usable cell's resistance is further from the fitted one, as a share of it."""
USUAL_C_RATE, USUAL_DROP, USUAL_LAG, LEAST_STILL = 0.5, 0.03, 0.02, 0.003
"""Below these sizes, in C, V, SOC and C, a feature is linear; above them it is compressed."""
LEAST_VARIANCE = 1e-10
"""It keeps rounding from making a variance negative."""


@equation
def fallback(outside: float) -> float:
    """The weight of the network's outputs. Far from its training only the filter is left."""
    return 1 / (1 + outside / UNTRAINED_BEYOND)


@procedure
def first_soc(model: Model, voltage: float, temperature: float) -> float:
    low = soc_at(model.tables, voltage - FIRST_DOUBT, temperature)
    return (low + soc_at(model.tables, voltage + FIRST_DOUBT, temperature)) / 2


@procedure
def gather(model: Model, s: State, cell: Cell, t: Tick) -> None:
    """Turn the sums over this tick into what the filter takes."""
    x = scratch(STATES)
    tables, blind = model.tables, is_blind(s, cell)
    t.is_first, t.is_blind, t.is_deaf = int(cell.p[0] <= 0), int(blind), int(is_deaf(s, cell))
    t.hours, t.moved, t.slept = s.waited / HOUR, s.moved, s.asleep / HOUR
    t.charge = clamp(s.charge, -1.0, 1.0)
    t.lived = s.lived
    t.ageing = max(let_in(s) - s.let_in, 0.0)
    t.current = s.currents / s.weight
    t.ripple = math.sqrt(max(s.squares / s.weight - t.current**2, 0.0))
    is_zero = abs(t.current) < IDLE_CURRENT and abs(s.calm_mean) < IDLE_CURRENT
    # A trickle may cancel a known offset. Only a reading of exactly zero is open relays even so.
    doubt = cell.p[OFFSET * (OFFSET + 3) // 2] + IDLE_STD**2
    is_zero = is_zero and (cell.x[OFFSET] ** 2 < GATE**2 * doubt or t.ripple + abs(s.current) == 0)
    is_lasting = s.calm >= IDLE_AFTER or (s.calm >= s.awake and s.current == 0)
    t.is_idle = int(is_zero and is_lasting and t.ripple < STEADY and not blind)
    t.still_current = s.still_mean
    t.still_weight = t.hours / STILL_HOURS * s.still / (s.still + SPANS[0])
    t.still_weight *= s.swing / (s.swing + BUSY**2) if t.slept == 0 else 0.0
    t.temperature = table_temperature(model, cell)
    t.rest_voltage = cell.rest_voltage / s.weight
    t.fast, t.slow = cell.fast / s.weight, cell.slow / s.weight
    t.excess = clamp(excess(s, cell, 0), LEAST_EXCESS, MOST_EXCESS)
    change = 0.0 if blind else counted(cell.x, t.charge, t.hours)
    t.behind = cell.behind / s.weight - change
    circuit_now(cell, cell.x[SOC] + change, x)
    state = as_state(x)
    t.lag = 0.0 if blind else state.soc - surface_soc(state)
    shown = t.rest_voltage + t.excess * t.fast
    t.voltage_soc = min(soc_at(tables, shown, t.temperature) - t.behind, 1.0)
    is_tapered = s.means[2] < t.current < 0 and t.current > -TAPER and s.awake > SPANS[1]
    is_held = cell.voltage > model.most_voltage - AT_LIMIT and t.is_deaf <= 0
    t.is_full = int(is_tapered and is_held and not blind)

    t.warp, t.fade = warp(model, cell), possible_fade(model, cell)
    resting = s.calm * int(abs(s.calm_mean) < STILL_CURRENT)
    t.stray_load = TAIL * abs(s.means[2] - s.calm_mean) * resting / (resting + SPANS[0])
    t.stray_load += s.load_peak if t.slept != 0 else 0.0
    strange = max(abs(1 + t.excess - cell.resistance) - USUAL_SWING, 0.0) * ripeness(s.lived)
    t.stray_load += STRANGE * strange * abs(t.current)
    lightness = LIGHT**2 / (s.swing + s.means[2] ** 2 + t.current**2 + LIGHT**2)
    t.depth = lightness * clamp((abs(heading(s)) - SHALLOW) / (DEEP - SHALLOW), 0.0, 1.0)
    if model.trust.fade > 0:  # Of a used cell, even a biased first reading beats none.
        t.depth = max(t.depth, 1 - ripeness(s.lived))
    t.heeded = (1 - t.is_blind) * (1 - lightness * s.since / (s.since + LIGHT_AFTER))
    t.ceiling = open_circuit_voltage(tables, MOST_SOC + max(t.behind, 0.0), t.temperature)


@procedure
def recall(model: Model, s: State, cell: Cell, t: Tick) -> None:
    """What would be left by now of a drive from full to the start, at the mean load since."""
    x = scratch(STATES)
    tables, ah = model.tables, model.tables.capacity_ah
    t.counted = s.counted + t.charge
    rate = (HOUR * t.counted + PAST_RATE * PAST_SECONDS) / (s.since + PAST_SECONDS)
    rate = PAST_RATE if t.is_blind > 0 else max(rate, LEAST_PAST_RATE)
    circuit_now(cell, t.voltage_soc, x)
    values = values_at(tables, as_state(x), 0.0, rate * ah, t.temperature)
    steady, beyond = respond(values, rested(0.0), rate * ah, OLDEST, 0.0, 0.0)
    t.volts_per_c, t.hysteresis = -beyond / rate, values.hysteresis
    first, _ = changes(values, rested(0.0), rate * ah, 1.0, 0.0, 0.0)
    opening = -surface_soc(first) * HOUR / rate
    t.past_pace = min(opening / max(-surface_soc(steady), TINY), 1 / USUAL_LAG**2)

    driving = clamp((1 - cell.x[SOC] - s.counted) / NEAR_FULL, LEAST_DRIVING, 1.0)
    x[0] = 0.0
    for k in range(LAGS):
        x[k + 1] = 1 - s.faded[k]
    t.past_branch = driving * as_state(x).hysteresis * t.hysteresis
    for k in range(LAGS):
        x[k + 1] *= steady[k + 1]
    left = as_state(x)
    t.past_drop, t.past_lag = -driving * overpotential(values, left, 0.0), -surface_soc(left)
    busy = s.swing + max(s.means[2], 0.0) ** 2
    t.was_driven = busy / (busy + (2 * BUSY) ** 2) / (1 + (s.lead_in / LEAD_IN) ** 2)
    # No rest undoes the hysteresis, and a cell that is not full has most likely come down.
    charging = min(s.means[2], 0.0) ** 2
    t.branch = USUAL_BRANCH + (1 - USUAL_BRANCH) * t.was_driven
    t.branch -= (1 + USUAL_BRANCH) * charging / (charging + s.swing + (2 * BUSY) ** 2)
    if t.is_blind > 0:
        # An unknown load takes the place of the unknown past.
        t.was_driven, t.past_drop = 0.0, t.volts_per_c
    t.first_soc = 0.5
    if t.is_first > t.is_deaf:
        shown = t.rest_voltage + t.was_driven * t.past_drop + t.branch * t.past_branch
        t.first_soc = first_soc(model, shown, t.temperature)
        t.first_soc += expected_lag(t, t.first_soc)


@procedure
def describe(model: Model, s: State, cell: Cell, t: Tick) -> None:
    """The network's inputs. None is the filter's estimate, so no loop through it can run away."""
    soc, surface = t.voltage_soc, t.voltage_soc + t.behind
    rise = open_circuit_voltage(model.tables, surface + USUAL_LAG, t.temperature)
    rise -= open_circuit_voltage(model.tables, surface - USUAL_LAG, t.temperature)
    t.voltage_slope = rise / (2 * USUAL_LAG)
    features = Features(
        temperature=cell.temperature,
        warming=math.asinh(t.temperature - cell.mean_temperature),
        youth=1 / math.sqrt(1 + s.since),
        settling=s.since / (s.since + SPANS[1]),
        maturity=s.since / (s.since + HOUR),
        lead_in=s.lead_in / (s.lead_in + SPANS[0]),
        counted=math.asinh(clamp(t.counted, -1.0, 1.0) / NEAR_FULL),
        current=math.asinh(t.current / USUAL_C_RATE),
        ripple=math.asinh(t.ripple / USUAL_C_RATE),
        swing=math.sqrt(s.swing),
        recent_current=math.asinh(s.means[0] / USUAL_C_RATE),
        middle_current=math.asinh(s.means[1] / USUAL_C_RATE),
        long_current=math.asinh(s.means[2] / USUAL_C_RATE),
        fast_drop=math.asinh(t.fast / USUAL_DROP),
        slow_drop=math.asinh(t.slow / USUAL_DROP),
        lag=math.asinh(t.lag / USUAL_LAG),
        past_lag=math.asinh(t.past_lag * settled(t, soc) / USUAL_LAG),
        excess=t.excess,
        slow_excess=clamp(excess(s, cell, 1) - t.excess, -1.0, 1.0),
        excitation=excitation(cell),
        volts_per_c=math.log(max(t.volts_per_c, QUIET)),
        voltage_soc=soc,
        slope=math.log(max(rise, QUIET / 4)),
        emptiness=math.exp(-max(soc, 0.0) / NEAR_FULL),
        fullness=math.exp((soc - 1) / USUAL_LAG),
        began_full=math.exp(min(soc + t.counted - 1, 0.0) / (2 * USUAL_LAG)),
        stillness=s.still / (s.still + SPANS[0]),
        still_current=s.still_mean,
        still_size=math.asinh(abs(s.still_mean) / LEAST_STILL),
        calm=s.calm / (s.calm + SPANS[1]),
    )
    for k in range(FEATURES):
        t.features[k] = features[k]


@procedure
def think(model: Model, t: Tick, y: np.ndarray) -> float:
    """Fill in the outputs. Gives the features' squared distance from the trained range."""
    a = scratch(max(FEATURES, model.second.shape[1]))
    b = scratch(model.first.shape[1])
    outside = standardise(model.scaling, t.features, a)
    layer(flat(model.first), a, b, True)
    layer(flat(model.second), b, a[: model.second.shape[1]], True)
    layer(flat(model.last), a, y, False)
    for k in each(OUTPUTS):
        y[k] *= fallback(outside) * t.heeded
    return outside


@procedure
def tick(model: Model, s: State, cell: Cell, past: float) -> bool:
    """After `gather` and `recall`. Gives whether the input was unlike the training.

    `past` is the lag that was expected until now.
    """
    y, p = scratch(OUTPUTS), scratch(UNKNOWNS * UNKNOWNS)
    t = s.tick
    describe(model, s, cell, t)
    outside = think(model, t, y)
    for j in range(UNKNOWNS):
        for k in range(j + 1):
            p[j * UNKNOWNS + k] = p[k * UNKNOWNS + j] = cell.p[j * (j + 1) // 2 + k]
    if t.is_first > 0:
        for k in each(UNKNOWNS * UNKNOWNS):
            p[k] = 0.0
        begin(model.trust, cell.x, p, t.first_soc)
    predict(model.trust, cell.x, p, t, y)
    before = open_circuit_voltage(model.tables, cell.x[SOC] - t.lag - past, t.temperature)
    linearise(model.tables, model.trust, cell.x, p, t, y)
    surprise = correct(model.trust, cell.x, p, t, y)
    cell.x[SOC] = max(cell.x[SOC], model.lowest_soc)
    for j in range(UNKNOWNS):
        p[j * UNKNOWNS + j] = max(p[j * UNKNOWNS + j], LEAST_VARIANCE)
        for k in range(j + 1):
            cell.p[j * (j + 1) // 2 + k] = p[j * UNKNOWNS + k]
    # Should rounding ever break the filter, it starts again at the next tick.
    if not (math.isfinite(surprise) and math.isfinite(p[0] + cell.x[SOC])):
        for k in each(UNKNOWNS):
            cell.x[k] = 0.0
        cell.p[0] = surprise = 0.0

    # A correction of the SOC is no step of the cell's voltage.
    surface = cell.x[SOC] - t.lag - expected_lag(t, cell.x[SOC])
    step = open_circuit_voltage(model.tables, surface, t.temperature) - before
    for k in each(len(MEAN_SPANS)):
        cell.misses[k] -= step
    cell.surprise = max(cell.surprise / (1 + t.hours / SURPRISE_HOURS), min(surprise, 3.0))
    evidence = excitation(cell) * t.hours * (1 - t.is_blind) * (1 - t.is_deaf)
    cell.resistance += min(evidence / RESISTANCE_HOURS, 1.0) * (1 + t.excess - cell.resistance)
    return outside > UNTRAINED_BEYOND
