"""One time axis that never falls, from test time, step time, dates or a sample period."""

import re

import numpy as np

from battery_sim.core.units import DAY
from battery_sim.cyclers import times, values
from battery_sim.cyclers.formats import LENGTH
from battery_sim.cyclers.log import Log, Mask, load_more, parser
from battery_sim.cyclers.repairs.order import drop_copies, falls, join, without_strays
from battery_sim.cyclers.signals import Floats, changes, thinned

TIME_UNITS = {
    "milliseconds": 1e-3,
    "microseconds": 1e-6,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": DAY,
}


def set_time(log: Log) -> None:
    """Leave seconds since the first row in `signals["time"]`, and that row's date in `start`."""
    if not log.options.period and "step_time" not in log.signals:
        drop_copies(log, "stamp" if "stamp" in log.signals else "time")
    if log.options.period:
        time = log.options.period * np.arange(len(log.rows))
        log.note(f"took one row every {log.options.period:g} s, as given")
        log.time_is_sure = True
    elif "stamp" in log.signals:
        time = _from_dates(log)
    else:
        time = _from_elapsed(log)
    log.signals["time"] = np.subtract(time, time[0], out=time if time.flags.c_contiguous else None)


def _from_dates(log: Log) -> Floats:
    time = _one_reading(log, log.signals.pop("stamp"), needed=True)
    log.time_is_sure = True
    autumn = falls(time)
    for row in np.flatnonzero(autumn):
        autumn[row] = _ends_summer_time(time, int(row))
    if autumn.any():
        log.note(
            f"added the hour that the clock lost at the end of summer time ({log.where(autumn)})"
        )
        time = time + 3600 * np.cumsum(autumn)
    time = without_strays(log, time)
    if (back := falls(time)).any():
        time = time[0] + join(log, time, back)
    log.start = float(time[0])
    return _spread(log, time)


def _ends_summer_time(time: Floats, row: int) -> bool:
    """The clock loses an hour at night and, unlike with garbled stamps, does not get it back."""
    lost = time[row - 1] - time[row]
    if not (3000 < lost <= 3600 and time[row] % DAY < 4 * 3600):
        return False
    margin = max(len(time) // 40, 3)
    steps = np.diff(time[max(row - margin, 0) : row + margin])
    return not ((steps < -lost).any() or np.isclose(steps, lost, rtol=0.1).any())


def _one_reading(log: Log, readings: Floats, needed: bool) -> Floats:
    """Choose between month first and day first, by what is valid and what runs on smoothly."""
    if readings.ndim == 1:
        return readings
    month_first, day_first = readings.T
    if np.array_equal(month_first, day_first):
        return month_first.copy()
    if log.options.dates:
        chosen = day_first if log.options.dates == "day-first" else month_first
        if needed and np.isnan(chosen).any():
            raise log.error(
                f"this is no date when read {log.options.dates}.", int(np.argmax(np.isnan(chosen)))
            )
        return chosen
    costs = [
        (np.isnan(r).sum(), np.round(np.nansum(np.abs(np.diff(r))) / DAY))
        for r in (month_first, day_first)
    ]
    if costs[0] != costs[1]:
        chosen = day_first if costs[1] < costs[0] else month_first
        if needed and np.isnan(chosen).any():
            raise log.error(
                "day and month change places here. Write all dates one way.",
                int(np.argmax(np.isnan(chosen))),
            )
        return chosen
    # Both readings give the same elapsed time, so only the reported start depends on the choice.
    first = str(log.table.sample(log.sources["stamp"].index)[0]).lower()
    if first.rstrip().endswith(("am", "pm")):
        return month_first
    order = "month-first" if "/" in first else "day-first"
    log.note(f"read the start date {order}; --dates sets the order")
    return month_first if order == "month-first" else day_first


def _from_elapsed(log: Log) -> Floats:
    role = "time" if "time" in log.signals else "step_time"
    source, time = log.sources[role], log.signals.pop(role)
    is_length = re.fullmatch(LENGTH, log.table.headings[source.index].name)
    if is_length and time.min() >= 0 and _never_climbs(time):
        log.note(f"added up {source.heading!r}, which holds each row's length", doubtful=True)
        time = np.cumsum(time)
    spelt = times.spelling(log.table.sample(source.index)) == "durations"
    short = spelt and re.fullmatch(r"\s*\d+:\d\d\s*", str(log.table.sample(source.index)[0]))
    may_be_hours = bool(short) and source.layout is None
    log.time_is_sure = source.settled or (spelt and not may_be_hours)
    is_bare, usual = not (source.unit or spelt), np.median(thinned(time), keepdims=True)
    counts_days = is_bare and 0 < np.median(thinned(time[1:]) - thinned(time[:-1])) < 5e-4
    dated = False
    if is_bare and role == "time" and (unpacked := times.packed_dates(time)) is not None:
        log.note(f"{source.heading!r} holds the digits of a date or a clock, judging by its values")
        time, dated, spelt, log.time_is_sure = unpacked, usual[0] >= 1e10, True, True
    elif (
        not source.settled
        and (usual[0] > 5e8 or counts_days)
        and np.isfinite(times.epochs(usual)[0])
    ):
        log.note(f"{source.heading!r} is in date numbers, judging by its values")
        time = np.nan_to_num(times.epochs(time))  # What is no date is then a stray.
        dated = log.time_is_sure = True
    elif "stamp" in log.sources:
        time = time * _check_against_dates(log, role, spelt)
    elif (start := _start_in_preamble(log)) is not None:
        log.start = start + time[0]
    if may_be_hours and not log.time_is_sure:
        log.note(
            f"read {source.heading!r} as minutes and seconds; if it holds hours and minutes, "
            f"give --unit {role}=h",
            doubtful=True,
        )
    if spelt and time.max() < DAY and (midnight := changes(time) < 3600 - DAY).any():
        log.note(f"carried the time of day past midnight ({log.where(midnight)})")
        time = time + DAY * np.cumsum(midnight)
    if role == "time":
        time = without_strays(log, time)
    if dated:
        log.start = float(time[0])
    back = falls(time)
    if back.any() or role == "step_time":
        time = _across_restarts(log, time, back, role == "step_time")
    return _spread(log, time)


def _never_climbs(time: Floats) -> bool:
    """Unlike a clock, however coarse, or however often it starts again."""
    rises = np.diff(time)
    return bool(not rises.any() or np.sum(rises < 0) > np.sum(rises > 0) / 3)


def _start_in_preamble(log: Log) -> float | None:
    found = (
        re.search(rf"{log.vendor.start}\W+(.+)", log.table.preamble) if log.vendor.start else None
    )
    if found is None:
        return None
    month_first, day_first = times.dates(values.strings([found[1]]))[0]
    start = day_first if np.isnan(month_first) or re.match(r"\d+\.", found[1]) else month_first
    return float(start) if np.isfinite(start) else None


def _check_against_dates(log: Log, role: str, spelt: bool) -> float:
    """Note the start, and give the factor that makes elapsed time agree with the dates."""
    table, source, stamp = log.table, log.sources[role], log.sources["stamp"]
    time = parser(table, role, source)(table.sample(source.index))
    readings = parser(table, "stamp", stamp)(table.sample(stamp.index))
    dates = _one_reading(log, readings, needed=False)
    known, first = np.isfinite(time) & np.isfinite(dates), time[np.argmax(np.isfinite(time))]
    time, dates = time[known], dates[known]
    if not dates.size or not (dates % DAY).any():
        if dates.size and spelt:  # Days only, with the time of day in the time column.
            log.start = float(dates[0] + time[0] % DAY)
        del log.sources["stamp"]
        return 1.0
    log.start = float(dates[0] - (time[0] - first))
    rising = _ordinary(np.diff(time)) & _ordinary(np.diff(dates))
    by_time, by_dates = np.diff(time)[rising].sum(), np.diff(dates)[rising].sum()
    if log.time_is_sure or by_time <= 0 or by_dates < 3:
        return 1.0
    for unit, factor in {"seconds": 1.0, **TIME_UNITS}.items():
        if abs(by_time * factor - by_dates) < 0.1 * by_dates + 1:
            log.time_is_sure = True
            if factor != 1:
                said = f"{source.heading!r} is in {unit}, as {stamp.heading!r} shows"
                log.note(said, doubtful=bool(source.unit))
            return factor
    return 1.0


def _ordinary(steps: Floats) -> Mask:
    """The steps of a clock, without those that restarts and garbled stamps make."""
    forward = steps[steps > 0]
    return (steps >= 0) & (steps <= 10 * np.quantile(forward, 0.8) if forward.size else True)


def _across_restarts(log: Log, time: Floats, back: Mask, is_step_time: bool) -> Floats:
    new_step = np.zeros(len(time), bool)
    if "step" in log.sources:
        step = np.nan_to_num(load_more(log, "step"))
        new_step = changes(step) != 0
    # A column named plain `Time` is step time if it starts again wherever the step changes.
    is_step_time |= back.sum() > max(1, 0.5 * new_step.sum()) and new_step[back].mean() > 0.8
    starts = back | new_step if is_step_time else back
    if not starts.any():
        return time
    if "stamp" in log.sources:
        dates = _one_reading(log, load_more(log, "stamp"), needed=False)
        first = np.concatenate([[0], np.flatnonzero(starts)])
        joined = time + (dates - time)[first][np.cumsum(starts)]
        # Dates in whole minutes, or with a change of summer time, are no guide.
        if np.isfinite(joined).all() and np.diff(joined).min() > -5:
            log.note(f"time starts again ({log.where(starts)}); placed each part by its date")
            return np.maximum.accumulate(joined)
        if np.diff(dates).min() >= 0 and (dates % 60).any():
            log.note(f"time starts again ({log.where(starts)}); took time from the dates instead")
            return dates
    if not is_step_time:
        return join(log, time, back)
    log.note(f"added up the step times of {starts.sum() + 1:,} steps")
    return time + np.cumsum(np.where(starts, np.roll(time, 1), 0))


def _spread(log: Log, time: Floats) -> Floats:
    """Spread out rows that were logged faster than their clock of seconds or minutes ticks."""
    fresh = np.concatenate([[True], time[1:] != time[:-1]])
    if fresh.all():
        return time
    first = np.flatnonzero(fresh)
    ticks = time[first[:1000]] - time[0]
    if len(first) > max(1, 0.4 * len(time)) or (np.abs(ticks - np.round(ticks)) > 1e-6).any():
        log.note(f"kept rows that repeat a time stamp ({log.where(~fresh)})")
        return time
    if not (ticks % 3600).any():
        raise log.error(
            "the clock stands still from row to row: it may hold days with no time of day. "
            "Choose another with --column time=NAME, or give --period SECONDS."
        )
    tick = 1.0 if (ticks % 60).any() else 60.0
    sizes = np.diff(first, append=len(time))
    log.note(f"spread rows that share a time stamp evenly over their {tick:g} s")
    spread = np.arange(len(time), dtype=float)
    spread -= first.repeat(sizes)
    spread *= (tick / sizes).repeat(sizes)
    return np.add(spread, time, out=spread)
