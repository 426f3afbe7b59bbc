"""Rows that no cell can have logged. They are found first, so that they decide nothing else."""

import numpy as np
from numpy.typing import NDArray

from battery_sim.cyclers.log import Log, Mask
from battery_sim.cyclers.signals import Floats, changes, peak_of, thinned

Places = NDArray[np.intp]

LEAST_OHMS = 5e-5  # Below the resistance of any cell that is made.
_HIGHEST_CELL_VOLTS = 6.0
_SPIKE_VOLTS = 0.5  # No cell's voltage leaps so far and back while its current stays.
_LONGEST_SPIKE = 3  # Rows that are interpolated; longer bursts are left out.
_WIDEST_HOLE = 10  # Garbled rows this close together are one burst, with those between them.
_BULK = 0.9  # The quantile of the current's size that garbled rows are taken to lie above.
_FEWEST_ROWS = 20  # In fewer, there is no bulk to judge by.


def bursts(rows: Places) -> tuple[Places, Places]:
    """The first and the last of each stretch of consecutive rows."""
    breaks = np.flatnonzero(np.diff(rows) > 1)
    return rows[np.append(0, breaks + 1)], rows[np.append(breaks, -1)]


def covered(first: Places, last: Places, length: int) -> Mask:
    """The rows of the stretches that `bursts` gives."""
    edges = np.bincount(first, minlength=length + 1) - np.bincount(last + 1, minlength=length + 1)
    return np.cumsum(edges[:-1]) > 0


def bridged(signal: Floats, unknown: Mask) -> Floats:
    """The signal with straight lines across its unknown rows."""
    return np.interp(np.arange(len(signal)), np.flatnonzero(~unknown), signal[~unknown])


def excursions(signal: Floats, leaps: Places, size: float) -> Mask:
    """Short stretches that one of `leaps` takes away from the usual values, and another back."""
    away, usual = np.zeros(len(signal), bool), np.median(thinned(signal))
    longest = max(_LONGEST_SPIKE, len(signal) // 20)
    for place, leap in enumerate(leaps if len(leaps) < len(signal) / 5 else ()):
        if away[leap] or abs(signal[leap + 1] - usual) < abs(signal[leap] - usual):
            continue
        later = leaps[place + 1 : place + 100]
        back = later[
            (np.abs(signal[later + 1] - signal[leap]) < size / 2) & (later <= leap + longest)
        ]
        if back.size:
            rows = slice(leap + 1, back[0] + 1)
            away[rows] = np.abs(signal[rows] - signal[leap]) > size / 2
    return away


def mend_voltage(log: Log) -> None:
    """Bridge garbled voltages, and mark their rows `unsound`. They stay until charge is counted."""
    voltage = log.signals["voltage"]
    usual = float(np.median(thinned(voltage)))
    highest = _HIGHEST_CELL_VOLTS if abs(usual) < 4.8 else 1.6 * abs(usual)
    # A half cell, or a cell that is run into reversal, may be a little below zero.
    lowest = 0.3 * usual if usual > 1.5 else -highest / 6 if usual > -0.5 else -highest
    unsound = np.zeros(len(voltage), bool)
    if voltage.min() < max(lowest, 0.01) or voltage.max() > highest:
        outside = (voltage > highest) | (voltage < lowest)
        dead = (np.abs(voltage) < 0.01) & (usual > 1)
        unsound = _entered_by_a_leap(voltage, outside | dead, max(0.3 * abs(usual), 0.5))
        dead &= unsound
        if (absurd := unsound & ~dead).any():
            log.note(
                f"left out voltages that the cell cannot have had ({log.where(absurd)})",
                doubtful=True,
            )
        if (
            beyond := (np.abs(voltage) > highest) & ~unsound
        ).any() and highest == _HIGHEST_CELL_VOLTS:
            log.note(
                f"the voltage rises past that of any sound cell ({log.where(beyond)})",
                doubtful=True,
            )
        if dead.any():
            log.note(f"left out readings of 0 V ({log.where(dead)})")
        if unsound.any():
            # At the ends of a log such rows are totals, and with no current either, a dropout.
            sound = np.flatnonzero(~unsound)
            void = dead & (log.signals.get("current", voltage) == 0)
            void[: sound[0]] = void[sound[-1] + 1 :] = True
            log.signals["voltage"] = bridged(voltage, unsound)
            log.drop(void)
            unsound = unsound[~void]
    unsound |= _bridge_spikes(log, _SPIKE_VOLTS * max(1, abs(usual) / 4))
    if unsound.any():
        log.signals["unsound"] = unsound.astype(float)
        log.suspect(unsound)


def _entered_by_a_leap(signal: Floats, outside: Mask, leap: float) -> Mask:
    """Those stretches of `outside` that the signal does not glide into and out of."""
    if not outside.any():
        return outside
    first, last = bursts(np.flatnonzero(outside))
    entry = np.abs(signal[first] - signal.take(first - 1, mode="clip"))
    sudden = np.maximum(entry, np.abs(signal[last] - signal.take(last + 1, mode="clip"))) > leap
    return covered(first[sudden], last[sudden], len(signal))


def _bridge_spikes(log: Log, size: float) -> Mask:
    """Bridge leaps of the voltage that the current does not explain; return the longer ones."""
    voltage, current = log.signals["voltage"], log.signals.get("current")
    long = np.zeros(len(voltage), bool)
    if current is None or np.ptp(voltage) < size:
        return long
    leaps = np.flatnonzero(np.abs(np.diff(voltage)) > size)
    around = current.take(leaps[:, None] + np.arange(-1, 3), mode="clip")
    steady = np.ptp(around, axis=1) <= 0.1 * np.quantile(np.abs(thinned(current)), _BULK)
    spikes = excursions(voltage, leaps[steady], size)
    # A cell whose load drops out cannot leap far beyond every voltage that it has otherwise.
    dropouts = excursions(voltage, leaps[(around[:, 1:3] == 0).any(axis=1)], size) & (current == 0)
    others = voltage[~(spikes | dropouts)]
    log.suspect(dropouts & (np.abs(voltage - voltage.clip(others.min(), others.max())) > size))
    if spikes.any():
        first, last = bursts(np.flatnonzero(spikes))
        lasting = last - first >= _LONGEST_SPIKE
        long = covered(first[lasting], last[lasting], len(voltage))
        for verb, rows in (("interpolated", spikes & ~long), ("left out", long)):
            if rows.any():
                log.note(
                    f"{verb} voltages that leap while the current stays ({log.where(rows)})",
                    doubtful=True,
                )
        log.signals["voltage"] = bridged(voltage, spikes)
        log.suspect(spikes)
    return long


def drop_unsound(log: Log) -> None:
    """Leave out the rows without a true voltage. A gap keeps the charge of any load in them."""
    if "unsound" not in log.signals:
        return
    unsound = log.signals.pop("unsound") > 0
    unsound[[0, -1]] = False
    if not unsound.any():
        return
    first, last = bursts(np.flatnonzero(unsound))
    time, charge, gap = (log.signals[name] for name in ("time", "discharged_ah", "gap"))
    counted = 3600 * (charge[last + 1] - charge[first - 1])
    held = log.signals["current"][last + 1] * (time[last + 1] - time[first - 1])
    gap[last + 1] = np.maximum(gap[last + 1], ~np.isclose(counted, held, rtol=0.02))
    log.drop(unsound)


def _jumps(voltage: Floats) -> tuple[Places, float]:
    """Rows at which the voltage jumps, clear of its noise, resolution and drift; and that noise."""
    moves = np.abs(changes(voltage))
    sample = thinned(moves)
    resolution = min(
        sample[sample > 0].min(initial=np.inf), 0.003 * abs(np.median(thinned(voltage)))
    )
    noise = max(5 * float(np.median(sample)), 2.5 * resolution)
    rows = np.flatnonzero(moves > noise)
    drift = moves.take(np.add.outer(rows, [-2, 2]), mode="clip").min(axis=1)
    return rows[moves[rows] > 3 * drift], noise


def conductance(log: Log, quantile: float, jumps: Places | None = None) -> float | None:
    """Amperes per volt at a quantile of the cell's steps; None if the voltage answers none."""
    current, voltage = log.signals["current"], log.signals["voltage"]
    jumps = (_jumps(voltage)[0] if jumps is None else jumps)[:20_000]
    jumps = jumps[~log.are_suspect(np.add.outer(jumps, range(-3, 3))).any(axis=1)]

    def levels(signal: Floats, offsets: range) -> Floats:
        return np.median(signal.take(np.add.outer(jumps, offsets), mode="clip"), axis=1)

    before, after = range(-3, 0), range(3)
    amperes = np.abs(levels(current, after) - levels(current, before))
    volts = np.abs(levels(voltage, after) - levels(voltage, before))
    steps = (amperes > 0.1 * np.median(np.abs(thinned(current)))) & (volts > 0)
    steps &= amperes > 0.1 * np.abs(levels(current, after))
    # The noise of a resting current steps too, but by far less than the loads do.
    steps &= amperes > 0.01 * np.quantile(amperes[steps], 0.8) if steps.any() else False
    return (
        float(np.quantile(amperes[steps] / volts[steps], quantile, method="lower"))
        if steps.any()
        else None
    )


def _movement(signal: Floats, starts: Places, ends: Places) -> Floats:
    """The signal's range within each window."""
    edges = np.stack([starts, ends], axis=1).clip(0, len(signal) - 1).ravel()
    return (np.maximum.reduceat(signal, edges) - np.minimum.reduceat(signal, edges))[::2]


def drop_garbled_current(log: Log) -> None:
    """Leave out currents far above the bulk, where the voltage shows that they never flowed."""
    current, voltage = log.signals["current"], log.signals["voltage"]
    median, bulk = np.quantile(np.abs(thinned(current)), [0.5, _BULK], method="lower")
    if len(current) < _FEWEST_ROWS or peak_of(current) <= 2 * bulk or not np.ptp(voltage):
        return
    size, padded = np.abs(current), np.append(voltage, voltage[-1])
    high = np.flatnonzero(size > 2 * bulk)
    jumps, noise = _jumps(voltage)
    siemens, garbled = conductance(log, 0.8, jumps), np.zeros(len(current), bool)
    # Garbled rows may lie within a true pulse, so each threefold level is looked at by itself.
    levels = np.floor(np.log(size[high]) / np.log(3))
    for level in np.unique(levels):
        rows = high[levels >= level]
        first, last = bursts(rows)
        least = np.minimum.reduceat(size[rows], np.searchsorted(rows, first))
        before = np.where(first > 0, size[first - 1], 0.0)
        after = np.where(last + 1 < len(size), size.take(last + 1, mode="clip"), 0.0)
        excess = least - np.maximum(before, after)
        entered, left = (
            np.searchsorted(jumps, edge + 2) > np.searchsorted(jumps, edge - 1)
            for edge in (first, last + 1)
        )
        length = last - first + 5
        moved, earlier, later = (
            _movement(padded, first - 2 + shift, last + 3 + shift) for shift in (0, -length, length)
        )
        stands_out = moved > 3 * (np.minimum(earlier, later) + noise)
        if siemens is None:
            shows = (median > bulk / 2 > 0) | (excess * LEAST_OHMS > noise)
            is_quiet = ~(entered | left | stands_out)
            false = shows & is_quiet & (excess > np.maximum(2 * bulk, least / 2))
        else:
            # Resistance varies with the load, so only a far smaller answer counts as none.
            is_pulse = stands_out & (last - first >= _LONGEST_SPIKE)
            answer = np.where((entered & left) | is_pulse, 100, 10) * (moved + noise)
            most = np.where(is_pulse, np.inf, 5 * np.abs(voltage).max())
            false = excess / siemens > np.minimum(answer, most)
        garbled |= covered(first[false], last[false], len(current))
    # Beside a garbled value the voltage is no witness, so such rows go by their size alone.
    suspect = log.are_suspect(np.arange(len(size)))
    doubted = suspect | np.append(garbled[1:], False) | np.append(False, garbled[:-1])
    found = np.flatnonzero(garbled)
    close = np.diff(found) <= _WIDEST_HOLE
    doubted |= covered(found[:-1][close], found[1:][close], len(size))
    too_large = size > 1.5 * size.max(where=~garbled & ~doubted, initial=0)
    garbled = (garbled & ~suspect) | (doubted & too_large)
    if garbled.any():
        log.note(
            f"left out currents that the voltage does not answer ({log.where(garbled)})",
            doubtful=True,
        )
        log.drop(garbled)
