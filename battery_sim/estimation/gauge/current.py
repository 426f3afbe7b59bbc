"""What `gauge` makes of the current and the clock, once for all the cells in series.

Samples are averaged into *beats* of a second or more, at which the circuit steps, so that nothing
depends on their rate. Beats are gathered into *ticks*, at which the network and the filter run.
"""

import math

from battery_sim.core.compiling import equation, procedure
from battery_sim.core.equations import clamp, each
from battery_sim.estimation.gauge.state import HOUR, IMPOSSIBLE, LAGS, MISSING, STUCK, Model, State
from battery_sim.estimation.readings import within

BEAT = 0.95
"""In seconds: a little under one, so that a clock's jitter does not halve the rate."""
INSTANT = 1e-3
"""The weight, in seconds, of a sample that closes no interval."""
LONGEST = 1e9
"""In seconds. A longer step or sleep is not believed."""
TICK_SHARE, LONGEST_TICK, TICK_CHARGE = 0.25, 120.0, 0.015
"""A tick ends after this share of the time awake, these seconds, or this much of the capacity."""
OLDEST = 1e5
"""Seconds are counted no further than this, where they no longer matter."""
SPANS = (60.0, 300.0, 1800.0)
"""Of the means of the current, in seconds."""
CALM_BAND, CALM_SPAN = 0.02, 600.0
"""A current is steady while it stays within this many C of its mean over these seconds."""
STILL_CURRENT, STILL_AFTER, STILL_SPAN = 0.09, 4.0, 1800.0
"""A standstill is under this many C and steady for these seconds. It is remembered for the last."""
LEAST_LOAD, LOAD_SPAN = 0.05, 1800.0
"""The recent load is the discharge beyond this many C, over these seconds."""
HEALTH_HOURS, NARROW_SWING, SURE = 36.0, 0.23, 0.05
"""The doubt in health is let in around that time, long after any single drive has ended, and as the
SOC's range grows from the second to twice that. Only an SOC known to the last counts for it."""
HEADING_SPAN = 0.25
"""The share of the capacity over which the direction of the charge is averaged."""
NOISE_STEP, NOISE_GAIN, NOISY, FROZEN_AFTER = 0.001, 0.005, 0.35, 60.0
"""A sensor is noisy if that share of its small changes are reversals of over this many C. Such a
sensor cannot read the same for these seconds. White noise reverses two times in three."""


@equation
def fault_of(reading: float, low: float, high: float) -> int:
    return 0 if within(reading, low, high) else IMPOSSIBLE if math.isfinite(reading) else MISSING


@equation
def share_of(seconds: float, span: float, age: float) -> float:
    """The gain of a running mean. While it is young, later samples count more."""
    return min(seconds / (min(span, age / 2) + seconds / 2), 1.0)


@equation
def read_current(model: Model, s: State, current: float, dt: float) -> None:
    fault = fault_of(current, -model.possible.most_current, model.possible.most_current)
    if fault == 0:
        change = (current - s.current) / model.tables.capacity_ah
        if s.frozen <= 0 and abs(change) < 2 * CALM_BAND:
            is_reversal = change * s.last_change < 0 and abs(change) > NOISE_STEP
            s.jitter += NOISE_GAIN * (int(is_reversal) - s.jitter)
        s.frozen = min(s.frozen + dt, OLDEST) if change == 0 else 0.0
        s.current, s.last_change, s.unread = current, change, 0.0
        # Many systems report a plain zero while their relays are open.
        if s.jitter > NOISY and s.frozen > max(FROZEN_AFTER, 10 * dt) and current != 0:
            fault = STUCK
    else:
        s.unread = min(s.unread + max(dt, INSTANT), OLDEST)
    s.current_status = fault


@equation
def follow_load(s: State, rate: float) -> None:
    """Take one beat's current, in C, into the sums of the tick and the running means."""
    seconds = s.beat_weight
    if s.lead_in >= s.since and abs(rate) < STILL_CURRENT:
        s.lead_in = min(s.since + s.beat, OLDEST)
    s.awake, s.since = min(s.awake + s.beat, OLDEST), min(s.since + s.beat, OLDEST)
    s.waited += s.beat
    s.weight += seconds
    s.charge += rate * s.beat / HOUR
    s.moved += abs(rate) * s.beat / HOUR
    s.currents += rate * seconds
    s.squares += rate**2 * seconds
    for k in each(len(SPANS)):
        s.means[k] += share_of(seconds, SPANS[k], s.since) * (rate - s.means[k])
    s.swing += share_of(seconds, SPANS[2], s.since) * ((rate - s.means[0]) ** 2 - s.swing)

    s.calm = min(s.calm + s.beat, OLDEST) if abs(rate - s.calm_mean) < CALM_BAND else 0.0
    s.calm_mean += share_of(seconds, CALM_SPAN, 2 * s.calm) * (rate - s.calm_mean)
    s.still /= 1 + seconds / STILL_SPAN
    if s.calm >= STILL_AFTER and abs(s.calm_mean) < STILL_CURRENT:
        s.still += seconds
        s.still_mean += (rate - s.still_mean) * seconds / s.still

    # Stops and braking belong to a drive. A rest or a charge leaves its record as it is.
    if rate > LEAST_LOAD or (s.calm < SPANS[0] and s.means[1] > LEAST_LOAD):
        share = share_of(seconds, LOAD_SPAN, s.load_seconds)
        s.load_seconds = min(s.load_seconds + seconds, OLDEST)
        s.load_mean += share * (rate - s.load_mean)
        s.load_square += share * (rate**2 - s.load_square)
        s.load_peak = max(rate, s.load_peak / (1 + seconds / (2 * LOAD_SPAN)))


@procedure
def open_sample(model: Model, s: State, current: float, dt: float) -> float:
    """Take in the current, and see if a beat and a tick end here. Gives the sample's weight."""
    # The very first sample closes no interval, so it moves no charge.
    seconds = dt if within(dt, 0.0, LONGEST) and s.started > 0 else 0.0
    weight = max(seconds, INSTANT)
    read_current(model, s, current, seconds)
    is_fresh = s.started <= 0 or s.asleep != 0
    if is_fresh:
        # Charge from before a sleep is still owed to the filter, but its voltage is stale.
        s.charge += s.beat_current / (HOUR * model.tables.capacity_ah)
        s.waited += s.beat
        s.beat = s.beat_weight = s.beat_current = s.weight = s.currents = s.squares = 0.0
        s.awake = s.calm = 0.0
        s.since = min(s.since + s.asleep, OLDEST) if s.asleep >= 0 else 0.0
        if s.asleep < 0:
            s.lead_in = s.counted = 0.0
            for k in each(LAGS):
                s.faded[k] = 0.0
        for k in each(len(SPANS)):
            s.means[k] /= 1 + abs(s.asleep) / SPANS[k]
        s.swing /= 1 + abs(s.asleep) / SPANS[2]
    s.beat += seconds
    s.beat_weight += weight
    s.beat_current += s.current * weight
    s.beating = int(is_fresh or s.beat >= BEAT)
    s.ticking = 0.0
    if s.beating > 0:
        follow_load(s, s.beat_current / s.beat_weight / model.tables.capacity_ah)
        due = clamp(TICK_SHARE * s.awake, 0.0, LONGEST_TICK) - INSTANT
        s.ticking = int(is_fresh or s.waited >= due or abs(s.charge) >= TICK_CHARGE)
    return weight


@equation
def let_in(s: State) -> float:
    """Over a short time or a narrow swing, the circuit's errors would pass for lost capacity."""
    share = s.lived / HEALTH_HOURS
    swing = clamp((s.highest + s.deepest - 1 - NARROW_SWING) / NARROW_SWING, 0.0, 1.0)
    return -math.expm1(-share * share**2) * swing**2


@equation
def heading(s: State) -> float:
    return (HEADING_SPAN * s.heading + s.charge) / (HEADING_SPAN + abs(s.charge))


@equation
def close_sample(s: State) -> None:
    if s.beating > 0:
        s.beat = s.beat_weight = s.beat_current = 0.0
    if s.ticking > 0:
        s.let_in, s.heading = max(s.let_in, let_in(s)), heading(s)
        if s.lived > 1 and s.std < SURE:
            s.highest, s.deepest = max(s.highest, s.soc), max(s.deepest, 1 - s.soc)
        s.lived += (s.waited + max(s.asleep, 0.0)) / HOUR
        s.counted = s.counted + s.charge if s.since > 0 else 0.0
        s.waited = s.weight = s.charge = s.moved = s.currents = s.squares = s.asleep = 0.0
    s.started = 1.0
