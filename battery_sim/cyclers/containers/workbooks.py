"""Excel and OpenDocument workbooks as tables, one for each sheet of records."""

import datetime
import io
import re
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np

from battery_sim.cyclers import limits, values
from battery_sim.cyclers.containers import isolated
from battery_sim.cyclers.containers.text import text_table
from battery_sim.cyclers.header import find_data
from battery_sim.cyclers.table import SAMPLE_ROWS, Table, from_columns, joined
from battery_sim.cyclers.values import Column

_SUMMARY = r"(?i)statis|summary|info$|^acim|chart|^(cycle|step)(_\d+_\d+_\d+)?$"
# Arbin and Neware go on in a new sheet when one is full.
_CONTINUED = re.compile(r"(channel_\d+-\d+|channel[_-]\d+|detail_\d+_\d+_\d+|record)(_\d+)*", re.I)


def workbook_tables(path: Path, source: str, size: int, every_sheet: bool) -> list[Table]:
    """The sheets with numbers in them; summaries of steps and cycles only if `every_sheet`."""
    limits.check(size, limits.UNPACKED_BYTES, "unpacked bytes", source)
    unwanted = "^$" if every_sheet else _SUMMARY
    sheets = isolated.run(isolated.sheets, size, str(path), unwanted, limits.CELLS)
    for name, rows in sheets.items():
        # Neware keeps the thermocouples in a sheet of their own, row for row beside the records.
        sensors = sheets.get(
            "auxTemp" if name == "record" else name.replace("Detail_", "DetailTemp_")
        )
        if rows and sensors and sensors is not rows and len(sensors) - len(rows) in (0, 1):
            _add_sensors(rows, sensors[-len(rows) :])
    tables = [table for name, rows in sheets.items() if (table := _sheet(rows, name, source))]
    return tables if every_sheet else [joined(list(parts)) for _, parts in groupby(tables, _family)]


def _add_sensors(records: list[list[object]], sensors: list[list[object]]) -> None:
    wanted = [i for i, name in enumerate(sensors[0]) if re.search(r"^T\d|C\)|℃", str(name))]
    for record, readings in zip(records, sensors, strict=False):
        record.extend(readings[index] for index in wanted)


def _family(table: Table) -> tuple[str, list[str]]:
    continued = _CONTINUED.fullmatch(table.name)
    return continued[1] if continued else table.name, [heading.text for heading in table.headings]


def _text(cell: object) -> str:
    if isinstance(cell, datetime.date) and cell.year == 1900:  # A duration of a day or more.
        cell = datetime.datetime.fromisoformat(str(cell)) - datetime.datetime(1899, 12, 31)
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(cell)


def _sheet(rows: list[list[object]], name: str, source: str) -> Table | None:
    limits.check(len(rows[0]) if rows else 0, limits.COLUMNS, "columns", source)
    if len(rows) > 2 and len(rows[0]) == 1 and re.search("[,;\t]", str(rows[-1][0])):
        # A CSV file that a spreadsheet opened with the wrong separator, all in column A.
        text = "".join(f"{row[0]}\n" for row in rows).encode()
        return replace(text_table(lambda: io.BytesIO(text), source), name=name, container="Excel")
    layout = find_data([[_text(cell) for cell in row] for row in rows[:SAMPLE_ROWS]])
    if layout is None:
        return None
    data = [row if layout.is_record(row) else [""] * len(row) for row in rows[layout.start :]]
    decimal = values.decimal_mark(
        cell for row in data[:40] for cell in row if isinstance(cell, str)
    )

    def column(index: int, count: int) -> Column:
        cells = [row[index] for row in data[:count]]
        if all(type(cell) in (float, int) for cell in cells):
            return np.array(cells, dtype=float)
        # Among numbers stored as text, true numbers take the same decimal mark.
        return values.strings(
            str(cell).replace(".", decimal) if type(cell) is float else _text(cell)
            for cell in cells
        )

    return from_columns(
        source,
        "Excel",
        layout.headings,
        column,
        len(data),
        first_row=layout.start + 1,
        name=name,
        decimal=decimal,
        has_header=layout.header is not None,
    )
