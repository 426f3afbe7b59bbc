"""Cells to seconds: durations, times of day and dates, however they are spelt.

What cannot be read becomes NaN.
"""

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from battery_sim.core.units import DAY
from battery_sim.cyclers.signals import Floats, changes, thinned
from battery_sim.cyclers.values import DATE, PADDING, Column, floats, numbers, strings, valid_floats

_YEAR_1995, _YEAR_2070 = 7.9e8, 3.2e9
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_DURATION = (
    r"^(?:(?P<d>\d+)(?:\s*d[a-z]*,?\s*|[-.:_ ]))??"
    r"(?P<h>\d+):(?P<m>\d+):(?P<s>\d+(?:\.\d*)?)\s*(?:(?P<half>[ap])m)?$"
)
_RESPELLINGS = (
    (r"(:\d\d:\d\d)[,:](\d+)", r"\1.\2"),
    (r"^(20\d\d)(\d\d)(\d\d)[ t_](\d\d):?(\d\d):?", r"\1-\2-\3 \4:\5:"),
    (r" (\d+:\d\d:[\d.]+) (\d{4})$", r" \2 \1"),  # As C's ctime writes it.
)


def durations(column: Column, layout: str | None = None) -> Floats:
    """Seconds from `26:03:04.5`, `1d 02:03:04.5` or a time of day; `03:04` is m:s by default."""
    if layout == "dhm":
        column = pc.replace_substring_regex(column, r"^\s*(\d+):(\d+:\d+)\s*$", r"\1d \2:00")
    with suppress(pa.ArrowInvalid):
        return _plain_clock(column)
    text = pc.replace_substring(pc.utf8_lower(pc.utf8_trim(column, PADDING)), ",", ".")
    text = pc.replace_substring_regex(
        text, r"^(\d+:\d+(\.\d*)?)$", r"\1:0" if layout in ("hm", "dhm") else r"0:\1"
    )
    text = pc.replace_substring_regex(text, r"^(\d+:\d\d) ?([ap]m)$", r"\1:0\2")
    text = pc.replace_substring_regex(text, r"^(\d+:\d\d:\d\d):(\d\d\d)$", r"\1.\2")
    parts = pc.extract_regex(text, _DURATION)
    return np.where(
        _part(parts, "h") >= 0, np.nan_to_num(_part(parts, "d")) * DAY + _clock(parts), np.nan
    )


def _pieces(column: Column, separator: str, counts: tuple[int, ...]) -> tuple[Column, int]:
    """The pieces of all cells in a row, if each cell has the same one of `counts`."""
    split = pc.split_pattern(column, separator)
    extremes = pc.min_max(pc.list_value_length(split)).as_py()
    if extremes["min"] != extremes["max"] or extremes["min"] not in counts:
        raise pa.ArrowInvalid("the cells are not spelt alike")
    return split.flatten(), extremes["min"]


def _plain_clock(column: Column) -> Floats:
    """`h:m:s` without patterns, which is ten times faster. Raises ArrowInvalid on anything else."""
    hours, minutes, seconds = floats(_pieces(column, ":", (3,))[0]).reshape(-1, 3).T
    total = hours * 3600 + minutes * 60 + seconds
    if not 0 <= total.min() <= total.max() < 1e11:
        raise pa.ArrowInvalid("not a clock")
    return np.asarray(total)


def _day_and_clock(column: Column) -> Floats:
    """`DAY h:m:s`, with or without AM and PM, parsing each day only once."""
    pieces, count = _pieces(pc.utf8_trim_whitespace(column), " ", (2, 3))
    day, clock, *half = (pieces.take(np.arange(k, len(pieces), count)) for k in range(count))
    seconds, days = _plain_clock(clock), day.dictionary_encode()
    if half:
        afternoon = floats(pc.index_in(half[0], strings(["AM", "PM"])))
        if np.isnan(afternoon).any():
            raise pa.ArrowInvalid("neither AM nor PM")
        seconds = seconds % (DAY / 2) + afternoon * DAY / 2
    midnights = _any_dates(days.dictionary)
    if np.isnan(midnights).all():
        raise pa.ArrowInvalid("no day stands alone")
    return np.asarray(midnights[days.indices.to_numpy()] + seconds[:, None])


def year_first_dates(column: Column) -> Floats:
    """Seconds since 1970 from dates that have only one reading."""
    with suppress(pa.ArrowInvalid):
        pc.cast(column[:1], pa.timestamp("us"))  # Failing on one cell is quicker than on all.
        return np.asarray(pc.cast(column, pa.timestamp("us")).view(pa.int64()).to_numpy() / 1e6)
    return dates(column)[:, 0]


def dates(column: Column) -> Floats:
    """Seconds since 1970 in two columns: read month first, and read day first."""
    with suppress(pa.ArrowInvalid):
        return _day_and_clock(column)
    return _any_dates(column)


def _any_dates(column: Column) -> Floats:
    text = pc.utf8_lower(pc.utf8_trim(column, PADDING))
    for pattern, respelt in _RESPELLINGS:
        text = pc.replace_substring_regex(text, pattern, respelt)
    parts = pc.extract_regex(text, DATE)
    (a, a_named), (b, b_named), c = _month(parts, "a"), _month(parts, "b"), _part(parts, "c")
    zone = np.nan_to_num(_part(parts, "zh"))
    clock = _clock(parts) - zone * 3600 - np.copysign(np.nan_to_num(_part(parts, "zm")), zone) * 60
    year_first = a > 31
    year = np.where(year_first, a, c)
    year = np.where(year < 100, year + np.where(year < 70, 2000, 1900), year)
    readings = []
    for month_first in (~b_named, a_named):
        month = np.where(month_first & ~year_first, a, b)
        day = np.where(year_first, c, np.where(month_first, b, a))
        readings.append(_days(year, month, day) * DAY + clock)
    return np.stack(readings, axis=1)


def epochs(numbers: Floats) -> Floats:
    """Seconds since 1970 from numeric dates: Unix time, or Excel's or MATLAB's count of days."""
    finite = thinned(numbers)[np.isfinite(thinned(numbers))]
    typical = float(np.median(finite)) if finite.size else np.nan
    scales = [(10.0**-power, 0.0) for power in (0, 3, 6, 9)] + [(DAY, 25_569.0), (DAY, 719_529.0)]
    for factor, origin in scales:
        if _YEAR_1995 < (typical - origin) * factor < _YEAR_2070:
            seconds = np.round((numbers - origin) * factor, 6 if factor <= 1 else 3)
            return np.where(np.abs(seconds) < 1e11, seconds, np.nan)
    return np.full(numbers.shape, np.nan)


def packed_dates(numbers: Floats) -> Floats | None:
    """Seconds from digits that read as hhmmss, after MMDD and a year if those are there."""
    sample = thinned(numbers)
    if not np.mean((sample % 1 == 0) & (sample % 100 < 60) & (sample < 1e14)) > 0.97:
        return None
    second, minute, hour, day, month = (numbers // 100**place % 100 for place in range(5))
    year, usual = numbers // 100**5, np.median(sample)
    seconds = np.where(
        (hour < 24) & (minute < 60) & (second < 60), 3600 * hour + 60 * minute + second, np.nan
    )
    if usual >= 1e10:
        seconds += DAY * _days(np.where(year < 100, year + 2000, year), month, day)
    elif usual >= 1e6:
        # With no year, only a 29th of February tells a leap year, and a fall of months a new one.
        year = 1971 + np.cumsum(changes(month) == -11)
        seconds += DAY * _days(
            year + 1972 - year[leap][0] if (leap := (month == 2) & (day == 29)).any() else year,
            month,
            day,
        )
    if np.isfinite(seconds).mean() < 0.97:
        return None
    # Plain seconds can look like such digits, but then they tick less evenly when read as those.
    plain, read = (
        np.unique(np.diff(t[:100_000]), return_counts=True)[1].max() for t in (numbers, seconds)
    )
    return np.nan_to_num(seconds) if read >= plain + 3 or usual > 1.9e13 else None


def spelling(column: Column) -> str:
    """Whether a sample of a time column holds `numbers`, `durations` or `dates`."""
    if isinstance(column, np.ndarray) or np.isfinite(numbers(column)).all():
        return "numbers"
    read = {"numbers": numbers(column), "dates": np.fmax.reduce(dates(column), axis=1)}
    if not np.isfinite(read["dates"]).all():
        read["durations"] = durations(column)
    return max(read, key=lambda kind: int(np.isfinite(read[kind]).sum()))


def _part(parts: pa.StructArray, name: str) -> Floats:
    text = pc.struct_field(parts, name)
    return floats(pc.if_else(pc.equal(text, ""), None, text))


def _clock(parts: pa.StructArray) -> Floats:
    hours, minutes, seconds = (np.nan_to_num(_part(parts, name)) for name in "hms")
    half = pc.fill_null(pc.struct_field(parts, "half"), "")
    morning, afternoon = (pc.equal(half, letter).to_numpy(zero_copy_only=False) for letter in "ap")
    hours = np.where(morning | afternoon, hours % 12 + 12 * afternoon, hours)
    return np.asarray(hours * 3600 + minutes * 60 + seconds)


def _month(parts: pa.StructArray, name: str) -> tuple[Floats, NDArray[np.bool_]]:
    """A date's part as a number, and where it was a month's name."""
    text = pc.struct_field(parts, name)
    index = floats(pc.index_in(pc.utf8_slice_codeunits(text, 0, 3), strings(_MONTHS)))
    named = np.isfinite(index)
    return np.where(named, index + 1, valid_floats(text)), named


def _days(year: Floats, month: Floats, day: Floats) -> Floats:
    valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31) & (year >= 1800)
    months = (
        np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64).astype("datetime64[M]")
    )
    return np.where(valid, months.astype("datetime64[D]").astype(np.int64) + day - 1, np.nan)
