"""Rows whose time is out of order: strays, parts exported twice, and clocks that start again."""

from bisect import bisect_right

import numpy as np

from battery_sim.cyclers.log import Log, Mask
from battery_sim.cyclers.repairs.garbled import bridged, bursts, covered
from battery_sim.cyclers.signals import Floats, changes, thinned

_LONGEST_STRAY = 3  # Rows that may stray with no room left for them between their neighbours.
_MOST_STRAYS = 1 / 15  # Of the rows.
_FAR = 20  # A first or last row this many times the rest's span away from it is a stray.


def falls(time: Floats) -> Mask:
    return np.concatenate([[False], time[1:] < time[:-1]])


def drop_copies(log: Log, role: str) -> None:
    """Where the clock goes back and the same readings come again, keep the fuller copy of them."""
    for _ in range(100):
        time = log.signals[role].reshape(len(log.rows), -1)[:, 0]
        back = np.flatnonzero(falls(time))
        if len(back) > 100 or (copy := _first_copy(log, time, back)) is None:
            return
        log.drop(copy)


def _first_copy(log: Log, time: Floats, back: np.ndarray) -> Mask | None:
    signals = [time, *(log.signals[r] for r in ("current", "voltage") if r in log.signals)]
    for start, fall, end in zip([0, *back], back, [*back[1:], len(time)], strict=False):
        first = start + int(np.searchsorted(time[start:fall], time[fall]))
        length = min(fall - first, end - fall)
        same = np.all(
            [s[first : first + length] == s[fall : fall + length] for s in signals], axis=0
        )
        agreed = length if same.all() else int(np.argmin(same))
        # Two tests can open with the same rest, but never with the same detail.
        if len(np.unique(signals[-1][fall : fall + agreed])) < (3 if same.all() else 20):
            continue
        copy = np.zeros(len(time), bool)
        covered = fall + int(np.searchsorted(time[fall:end], time[fall - 1], "right"))
        is_fuller = covered - fall > fall - first and time[end - 1] >= time[fall - 1]
        copy[slice(first, fall) if is_fuller else slice(fall, covered)] = True
        log.note(
            f"left out a copy of rows that the file holds twice ({log.where(copy)})",
            doubtful=not same.all(),
        )
        return copy
    return None


def without_strays(log: Log, time: Floats) -> Floats:
    """Give rows that leave the sequence, and return to it, a time between their neighbours'."""
    stray = np.zeros(len(time), bool)
    if (back := falls(time)).any():
        if back.mean() > _MOST_STRAYS or _out_of_order(thinned(time)).mean() > 2 * _MOST_STRAYS:
            return time
        stray = _out_of_order(time)
    far = _far_ends(time, stray) | _idle_ends(log, time, stray)
    if not (stray.any() or far.any()):
        return time
    stray |= far
    first, last = bursts(np.flatnonzero(stray))
    steps = np.diff(time[~stray])
    room = time.take(last + 1, mode="clip") - time.take(first - 1, mode="clip")
    for a, b, seconds in zip(first, last, room, strict=True):
        if b - a < _LONGEST_STRAY or far[a : b + 1].any():
            continue
        own = np.diff(time[a : b + 1])
        fits = a > 0 and b < len(time) - 1 and seconds >= 0.5 * (b - a) * np.quantile(steps, 0.1)
        if not fits and np.mean((own > 0) & (own <= steps.max())) > 0.8:
            return time  # These rows tick like a clock, so the clock started again.
    if stray.sum() > max(_LONGEST_STRAY, _MOST_STRAYS * len(time)):
        return time
    if (current := log.signals.get("current")) is not None:
        # Some cyclers stamp each step's first row wrongly, though its current is that of the next.
        odd = stray & ~np.isclose(current, np.roll(current, -1), rtol=0.1, atol=0)
        spoilt = np.logical_or.reduceat(odd, first)
        log.suspect(covered(first[spoilt], last[spoilt], len(time)))
    mended = bridged(time, stray)
    for a, b in zip(first, last, strict=True):
        if a > 0 and b - a < _LONGEST_STRAY:
            mended[a : b + 1] = time[a - 1]
    log.note(
        f"placed stray time stamps among their neighbours ({log.where(stray)})",
        doubtful=bool(far.any()),
    )
    return mended


def _out_of_order(time: Floats) -> Mask:
    """The fewest rows without which time never falls: all but a longest rising subsequence."""
    ends: list[float] = []
    lengths = []
    for value in time.tolist():
        length = bisect_right(ends, value) if ends and value < ends[-1] else len(ends)
        ends[length : length + 1] = (value,)
        lengths.append(length)
    stray, wanted = np.ones(len(time), bool), len(ends) - 1
    for row in range(len(time) - 1, -1, -1):
        if lengths[row] == wanted:
            stray[row], wanted = False, wanted - 1
    return stray


def _far_ends(time: Floats, stray: Mask) -> Mask:
    """Garbled stamps at either end never make time fall, but they lie far from all the others."""
    far, margin = np.zeros(len(time), bool), max(len(time) // 40, 1)
    sound = time[~stray] if stray.any() else time
    if len(sound) > 20:
        low, high = sound[margin], sound[-1 - margin]
        reach = _FAR * (high - low)
        if reach and (sound[0] < low - reach or sound[-1] > high + reach):
            far = ~stray & ((time < low - reach) | (time > high + reach))
    return far


def _idle_ends(log: Log, time: Floats, stray: Mask) -> Mask:
    """End rows that an even clock leaps to, while the cell under load shows that no time passed.

    At rest the cell shows nothing, so there the leap is kept, and named among the repairs.
    """
    idle, margin = np.zeros(len(time), bool), max(len(time) // 40, 1)
    sound = time[~stray] if stray.any() else time
    if len(sound) <= 20 or not log.signals.keys() >= {"current", "voltage"}:
        return idle
    current, voltage = log.signals["current"], log.signals["voltage"]
    usual = np.median(thinned(sound[1:]) - thinned(sound[:-1]))
    for places in (np.arange(margin + 1), -1 - np.arange(margin + 1)):
        if np.abs(np.diff(sound[places])).max() <= _FAR * usual:
            continue
        end = np.flatnonzero(~stray)[places]
        steps = np.abs(np.diff(time[end]) / np.diff(end))
        leaps = np.flatnonzero(steps > _FAR * usual)
        if not leaps.size or np.diff(sound[margin:-margin]).max() > _FAR * usual:
            continue
        outer, (a, b) = end[: leaps[-1] + 1], end[leaps[-1] : leaps[-1] + 2]
        if np.isclose(steps[: leaps[-1]], usual, rtol=0.5).sum() > leaps[-1] / 2:
            continue  # These rows tick like the rest, so the pause is true.
        is_loaded = bool(abs(current[b]) > 0.05 * np.quantile(np.abs(thinned(current)), 0.98))
        is_steady = np.isclose(current[a], current[b], rtol=0.02, atol=0)
        near = voltage.take(b + np.sign(b - a) * np.arange(10), mode="clip")
        if is_loaded and is_steady and abs(voltage[a] - voltage[b]) <= 2 * np.ptp(near):
            idle[outer] = True
        else:
            doubt = f"time leaps by {abs(time[a] - time[b]):,.6g} s at the log's end"
            row = log.rows[a]
            log.note(f"{doubt} (row {row:,}); if that is no pause, delete the row", is_loaded)
    return idle


def join(log: Log, time: Floats, back: Mask) -> Floats:
    """The parts end to end, if the user asked for that."""
    step = changes(time)
    if log.options.restarts == "refuse" or back.sum() > len(time) / 2:
        index, origin = int(np.argmax(back)), time[0] if time[0] > 5e8 else 0.0
        cause = (
            f"time steps back from {time[index - 1] - origin:,.10g} s to "
            f"{time[index] - origin:,.10g} s."
        )
        if back.sum() > len(time) / 4:
            raise log.error(f"{cause} Sort the rows by time, earliest first.", index)
        fix = "If this is a second test, split the file; if the test went on, give --restarts join."
        raise log.error(f"{cause} {fix}", index, restarts="join")
    log.note(f"time starts again ({log.where(back)}); joined the parts end to end, as asked")
    usual = float(np.median(step[1:][~back[1:]]))
    if (returns := _returns(step, usual)).any():
        log.note(
            f"the clock leaps ahead by what it goes back ({log.where(returns)}), which is no gap"
        )
    step[back | returns] = usual
    return np.cumsum(step)


def _returns(step: Floats, usual: float) -> Mask:
    """Leaps forward that only make up for falls of the clock, earlier or later."""
    returns = np.zeros(len(step), bool)
    odd = np.flatnonzero((step < 0) | (step > 3 * usual))
    excess = step[odd] - usual
    for place in np.flatnonzero(excess > 0):
        # With the falls next to it, one by one, the leap must come to nothing.
        for others in (excess[:place][::-1][:20], excess[place + 1 : place + 2]):
            sums = excess[place] + np.cumsum(others[others < 0])
            returns[odd[place]] |= bool((np.abs(sums) <= usual / 2).any())
    return returns
