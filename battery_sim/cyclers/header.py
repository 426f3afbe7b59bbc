"""Finds the header, the units and the first data among the top rows of a text file or a sheet."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from battery_sim.cyclers import values
from battery_sim.cyclers.formats import essential_role
from battery_sim.cyclers.headings import Heading, is_unit, parse_heading


def numbered(count: int) -> list[Heading]:
    """Headings for a table that has none."""
    return [Heading(str(number), "") for number in range(1, count + 1)]


@dataclass(frozen=True)
class DataPosition:
    """Where the data sits among the first rows of a text file or a worksheet."""

    headings: list[Heading]
    header: int | None
    start: int
    indent: int = 0
    """Records of a layered export start with this many empty cells; other rows are summaries."""

    def is_record(self, row: Sequence[object]) -> bool:
        return not self.indent or not "".join(map(str, row[: self.indent])).strip()


def find_data(rows: Sequence[Sequence[str]]) -> DataPosition | None:
    """Find the header, a units row and the first data, below any preamble. None if no numbers."""
    filled = [[cell for cell in row if cell.strip()] for row in rows]
    counts = [sum(map(values.is_value, row)) for row in filled]
    numeric = [count for count in counts if count]
    typical = int(np.median(numeric[-50:])) if numeric else 0
    is_data = [count >= max(min(typical, 2), typical / 3, 1) for count in counts]
    lines = [index for index, row in enumerate(filled) if row]
    best, header = (0, typical // 2, 0), None
    for place, index in enumerate(lines):
        if counts[index] > max(len(filled[index]) / 3, len(filled[index]) - 3):
            continue
        roles = len(_roles(filled[index]))
        if roles < 3 and counts[index] > len(filled[index]) / 3:
            continue
        leads_data = any(is_data[line] for line in lines[place + 1 : place + 7])
        rank = (roles, min(len(filled[index]), typical), -index)
        if (leads_data or roles == 3) and rank > best:
            best, header = rank, index
    if header is None or (not best[0] and sum(is_data[:header]) > 5):
        if not numeric:
            return None
        first = is_data.index(True)
        # With no names to write, pandas and spreadsheets head the columns 0, 1, 2 or 1, 2, 3.
        cells = [cell.strip().removesuffix(".0") for cell in filled[first]]
        counted = any(cells == [str(k + origin) for k in range(len(cells))] for origin in (0, 1))
        return DataPosition(
            numbered(max(len(row) for row, data in zip(rows, is_data, strict=True) if data)),
            None,
            first + (counted and len(cells) > 2),
        )
    return _below_header(rows, header, [line for line in lines if line > header], counts)


def _roles(cells: Sequence[str]) -> set[str | None]:
    names = (parse_heading(cell).name for cell in cells if not values.is_value(cell))
    return set(map(essential_role, names)) - {None}


def _below_header(
    rows: Sequence[Sequence[str]], header: int, lines: list[int], counts: list[int]
) -> DataPosition:
    names, start = list(rows[header]), header + 1
    units = [""] * len(names)
    for index, above in enumerate(rows[header - 1][: len(names)] if header else ()):
        if not names[index].strip() and _roles([above]) - _roles(names):
            names[index] = above  # A cell merged over a header of two rows.
    if lines and not counts[lines[0]]:
        cells = [cell for cell in rows[lines[0]] if cell.strip()]
        if sum(map(is_unit, cells)) >= min(2, len(cells) / 2):
            units, start = [*rows[lines[0]], *units], lines[0] + 1
    data = [rows[line] for line in lines if line >= start and counts[line]]
    for index, name in enumerate(names[1:], 1):
        if name.strip().lower() == "units" and data and index < len(data[0]):
            # Maccor writes an auxiliary channel's unit in the next column.
            units[index - 1] = data[0][index]
    indent = next(index for index, name in enumerate(names) if name.strip())
    layered = indent and any(not "".join(row[:indent]).strip() for row in data)
    headings = [parse_heading(name, unit) for name, unit in zip(names, units, strict=False)]
    return DataPosition(headings, header, start, indent if layered else 0)
