"""Charge over a log: the cycler's counter where it agrees with the current, and logging gaps."""

from typing import NamedTuple

import numpy as np

from battery_sim.cyclers.log import Log, Mask
from battery_sim.cyclers.signals import Floats, changes, peak_of, thinned

_ROLES = ("counter", "discharge_counter", "charge_counter")
_AGREEMENT = 0.02  # Of the charge's range.
_RECHARGED_VOLTS = 0.2
_PAUSE_S = 600.0  # A logger that is silent for longer was switched off, and did not just drop rows.
_COARSE_S = 20.0


def current_from_counter(log: Log) -> None:
    time, counter = log.signals["time"], np.nan_to_num(log.signals["counter"])
    step = changes(time)
    moved = 3600 * changes(counter)
    log.signals["current"] = np.divide(moved, step, out=np.zeros(len(time)), where=step > 0)
    log.sources["current"] = log.sources["counter"]
    log.note(f"there is no current column: took the slope of {log.sources['counter'].heading!r}")


class Counter(NamedTuple):
    """A charge counter, interval by interval."""

    change: Floats  # In the counter's own sign.
    reset: Mask  # Where it was zeroed, or has no reading.
    comparable: Mask  # Where it can be held against the current.


def counter_of(log: Log) -> Counter | None:
    """The cycler's charge counter, or its pair of them. Takes their columns out of the log."""
    net, out, into = (log.signals.pop(role, None) for role in _ROLES)
    if out is not None and into is not None:
        change, inward = changes(np.abs(out, out=out)), changes(np.abs(into, out=into))
        reset = ~((change >= 0) & (inward >= 0))
        change -= inward
    elif (level := out if net is None else net) is not None:
        change = changes(level)
        sample = np.abs(thinned(change))
        usual = np.quantile(sample[sample > 0], 0.9) if (sample > 0).any() else 0.0
        reset = ~(np.abs(change) <= np.maximum(4 * np.abs(level), 5 * usual))
    else:
        return None
    change[~np.isfinite(change)] = 0.0
    step = changes(log.signals["time"])
    comparable = ~reset & ~long_steps(step, 3)
    # A garbled reading makes the counter race, far faster than it would at the highest current.
    current = log.signals["current"]
    rates, amperes = np.abs(thinned(change)) / thinned(step), np.abs(thinned(current))
    if (counting := (rates > 0) & np.isfinite(rates) & (amperes > 0)).any():
        per_ampere = np.quantile(rates[counting], 0.8) / np.quantile(amperes[counting], 0.8)
        step *= 5 * per_ampere * peak_of(current)
        comparable &= np.abs(change) <= step
    return Counter(change, reset, comparable) if change.any() else None


def long_steps(step: Floats, factor: float) -> Mask:
    """Intervals that are many times longer than three of the four around them."""
    long = step > factor * np.median(thinned(step))
    places = np.flatnonzero(long)
    near: np.ndarray = places[:, None] + [-2, -1, 1, 2]
    # One neighbour may be long too, as when a parked vehicle wakes for a single row.
    around = np.sort(step.take(near, mode="clip") * (near < len(step)), axis=1)[:, -2]
    long[places] = step[places] > factor * around
    return long


def counter_ratio(log: Log, counter: Counter) -> float | None:
    """Charge moved by the counter over charge moved by the current, whatever their signs."""
    step = changes(log.signals["time"])
    step *= counter.comparable
    by_current = np.abs(log.signals["current"]) @ step / 3600
    return (
        float(np.abs(counter.change).sum(where=counter.comparable) / by_current)
        if by_current
        else None
    )


def count_charge(log: Log, counter: Counter | None) -> tuple[Floats, Mask]:
    """Net charge taken out since the first row, and the rows that end a logging gap."""
    current, step = log.signals["current"], changes(log.signals["time"])
    charge = current * step
    charge *= 1 / 3600
    places = np.flatnonzero(long_steps(step, 10))
    resting = 0.005 * peak_of(current) if places.size else 0.0
    was_loaded, is_loaded = (np.abs(current[rows]) > resting for rows in (places - 1, places))
    gap = np.zeros(len(step), bool)
    gap[places] = step[places] > np.where(was_loaded | is_loaded, 30, 1800)
    if "gap" in log.signals:
        gap = log.signals["gap"] > 0
    if counter and _orient(log, counter, charge):
        charge = _use_counter(log, charge, step, gap, counter.change, counter.reset)
    elif gap.any():
        # The current that ends a long silence did not flow during it, unless the load just went on.
        charge[places[gap[places] & (step[places] > _PAUSE_S) & ~_carried_on(log, places)]] = 0.0
        log.note(
            f"marked logging gaps ({log.where(gap)}); with no charge counter, what flowed in them "
            "is uncertain",
            doubtful=bool((was_loaded | is_loaded)[gap[places]].any()),
        )
    return np.cumsum(charge, out=charge), gap


def _carried_on(log: Log, rows: np.ndarray) -> Mask:
    """Whether these rows have the current of the row before, and a voltage that it has moved."""
    current, voltage = log.signals["current"], log.signals["voltage"]
    usual = np.abs(voltage[rows - 1] - voltage.take(rows - 2, mode="clip"))
    moved = (voltage[rows - 1] - voltage[rows]) * np.sign(current[rows]) > 3 * usual
    return moved & np.isclose(current[rows - 1], current[rows], rtol=0.02, atol=0)


def _coarseness(log: Log, rows: Mask) -> float:
    """The Ah by which rows can miscount a current that changes between them, as in a CV hold."""
    step = changes(log.signals["time"])
    return (
        float(np.abs(changes(log.signals["current"])) @ (step * rows * (step > _COARSE_S))) / 3600
    )


def _orient(log: Log, counter: Counter, charge: Floats) -> bool:
    """Make the counter's changes positive on discharge; False if they do not follow the current."""
    change, reset, comparable = counter
    out, into = comparable & (charge > 0), comparable & (charge < 0)
    total = charge.sum(where=out) - charge.sum(where=into)
    if not total:
        return False
    on_discharge, on_charge = change.sum(where=out), change.sum(where=into)
    followed = on_discharge - on_charge
    if on_discharge + on_charge > 1.05 * abs(followed):  # It counts up both ways.
        reset |= change < 0
        change[(charge < 0) | ((charge == 0) & (changes(log.signals["voltage"]) > 0))] *= -1
        followed = on_discharge + on_charge
    miss = abs(abs(followed) - total)
    if miss > 0.1 * total and miss > min(0.1 * total + _coarseness(log, comparable), 0.4 * total):
        log.note("ignored the charge counter, which does not follow the current")
        return False
    change *= np.sign(followed)
    return True


def _use_counter(
    log: Log, charge: Floats, step: Floats, gap: Mask, change: Floats, reset: Mask
) -> Floats:
    """Charge per interval. Those in which the counter saw what the current missed join `gap`."""
    span = np.ptp(np.cumsum(change * ~reset))
    if "gap" not in log.signals:
        rows = np.flatnonzero(long_steps(step, 3) & ~reset)
        larger = np.maximum(np.abs(change[rows]), np.abs(charge[rows]))
        gap[rows] |= np.abs(change[rows] - charge[rows]) > np.maximum(0.002 * span, 0.5 * larger)
    rows, voltage = np.flatnonzero(gap), log.signals["voltage"]
    # A counter zeroed at full charge is right if the voltage shows that the cell was recharged.
    recharged = (voltage[rows - 1] - voltage[rows]) * np.sign(change[rows]) > _RECHARGED_VOLTS
    charge[rows] = change[rows] = np.where(reset[rows] & ~recharged, 0.0, change[rows])
    if rows.size:
        shown = f"the charge counter shows {charge[rows].sum():.4g} Ah taken out in them"
        log.note(f"marked logging gaps ({log.where(gap)}); {shown}")
    if (reset & ~gap).any():
        return charge
    # Summing rounded or thinned currents drifts, so a fine counter that never restarts is better.
    drift = np.ptp(np.cumsum(change - charge))
    counts = np.diff(np.unique(np.append(thinned(change), 0.0)))
    resolution = counts.min(where=counts > 1e-6 * counts.max(initial=0), initial=np.inf)
    agrees = drift < _AGREEMENT * span or drift < _AGREEMENT * span + _coarseness(log, ~gap)
    return change if agrees and resolution < 1e-3 * span else charge
