"""Cells to numbers and directions: decimal commas, digit groups and states, however they are spelt.

A column is either a float array or an Arrow string array. What cannot be read becomes NaN.
"""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from battery_sim.cyclers.signals import Floats

Column = Any  # Floats or pyarrow.StringArray, which has no type stubs.

PADDING = " \t\u00a0\u202f\"'="
_NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_CLOCK = r"(?P<h>\d+):(?P<m>\d+)(?::(?P<s>\d+(?:\.\d*)?))?\s*(?P<half>[ap])?\.?m?\.?"
DATE = (
    r"^(?:[a-z]{3,9},? )??(?P<a>\d{1,4}|[a-z]{3,9})[-/. ]+"
    r"(?P<b>\d{1,2}|[a-z]{3,9})[-/., ]+(?P<c>\d{1,4})"
    rf"(?:[t_, ]+{_CLOCK})?\s*(?:z|utc|gmt)?(?:(?P<zh>[-+]\d\d):?(?P<zm>\d\d)?)?$"
)
_VALUE = re.compile(
    r"[-+−]?[.,]?\d[\d.,:/' \u00a0\u202f+-]*([eE][-+]?\d+|[mµu]?[AVs]|°C)?"
    r"|\d+ ?d[a-z]*,? ?[\d:.,]+"
)
_DATE_CELL = re.compile(DATE)


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number, a duration or a date rather than a label."""
    cell = cell.strip(PADDING)
    return len(cell) < 64 and bool(_VALUE.fullmatch(cell) or _DATE_CELL.match(cell.lower()))


def decimal_mark(cells: Iterable[str], unless_sure: str = "") -> str:
    """The decimal mark of some cells. `1,234` could be either, so it counts least."""
    sure, possible = {".": 0, ",": 0}, {".": 0, ",": 0}
    for cell in cells:
        found = re.fullmatch(
            r"[-+−]?([\d.,' \u00a0\u202f]*)([.,])(\d+)([eE][-+]?\d+)?", cell.strip(PADDING)[:64]
        )
        if groups := re.fullmatch(r"-?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})+", cell.strip(PADDING)):
            sure["." if groups[1] == "," else ","] += 1
        elif found and found[2] not in found[1]:
            grouped = (
                re.fullmatch(r"[1-9]\d{0,2}", found[1]) and len(found[3]) == 3 and not found[4]
            )
            (possible if grouped else sure)[found[2]] += 1
    for counts in (sure,) if unless_sure else (sure, possible):
        if counts["."] != counts[","]:
            return max(counts, key=counts.__getitem__)
    return unless_sure or "."


def strings(cells: Iterable[str]) -> Column:
    """A column of text."""
    return pa.array(list(cells), pa.string())


def numbers(column: Column, decimal: str = ".") -> Floats:
    """Plain numbers."""
    if isinstance(column, np.ndarray):
        return column
    with suppress(pa.ArrowInvalid):
        if decimal == ".":
            return floats(column)
        if not pc.any(pc.match_substring(column, ".")).as_py():
            return floats(pc.replace_substring(column, ",", "."))
    text = pc.utf8_trim(column, PADDING)
    if decimal == ".":
        with suppress(pa.ArrowInvalid):  # Padded and empty cells are common, and need no patterns.
            return floats(pc.if_else(pc.equal(text, ""), None, text))
    text = pc.replace_substring_regex(pc.utf8_normalize(text, "NFKC"), "[−–]", "-")
    # Accountants' spreadsheets write a negative number in brackets, or with the sign behind it.
    text = pc.replace_substring_regex(text, r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2")
    group = r"[.' \x{a0}\x{202f}’]" if decimal == "," else r"[,' \x{a0}\x{202f}’]"
    grouped = pc.match_substring_regex(
        text, rf"^[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+(\{decimal}\d*)?$"
    )
    text = pc.if_else(grouped, pc.replace_substring_regex(text, group, ""), text)
    return valid_floats(pc.replace_substring(text, ",", "."))


def without(column: Column, suffix: str) -> Column:
    return pc.replace_substring(column, suffix, "")


def directions(column: Column) -> Floats:
    """+1 where a state column says discharge, −1 for charge, 0 for rest, otherwise NaN."""
    if isinstance(column, np.ndarray):
        return np.full(len(column), np.nan)
    encoded = column.dictionary_encode()
    signs = np.array([_direction(state) for state in encoded.dictionary.to_pylist()], dtype=float)
    return np.asarray(signs[encoded.indices.to_numpy()])


def _direction(state: str) -> float:
    state = state.strip(PADDING).lower()
    if re.search(
        r"^d$|^dis$|dch|disch|dsch|dsg|^ela$|entlad|放电|^(cc|cv|cp|cccv)[_ -]?d$|^d[_ -]c", state
    ):
        return 1.0
    if re.search(r"^c$|chg|chrg|^cha$|charg|^lad|充电|^(cc|cv|cp|cccv)[_ -]?c$|^c[_ -]c", state):
        return -1.0
    return 0.0 if re.search(r"^r$|rest|^pau|ocv|idle|搁置", state) else np.nan


def floats(text: Column) -> Floats:
    return np.asarray(pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False))


def valid_floats(text: Column) -> Floats:
    return floats(pc.if_else(pc.match_substring_regex(text, f"^{_NUMBER}$"), text, None))
