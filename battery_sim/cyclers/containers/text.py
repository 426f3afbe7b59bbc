"""Delimited text in any encoding and with any separator: what the top of a file shows."""

import codecs
import io
import re
from collections.abc import Sequence
from functools import cache
from typing import IO

import numpy as np

from battery_sim.core.errors import InputError
from battery_sim.cyclers import limits, values
from battery_sim.cyclers.containers.text_body import (
    SPACES,
    Body,
    Dialect,
    Opener,
    read_lines,
    unbroken,
)
from battery_sim.cyclers.formats import essential_role
from battery_sim.cyclers.header import DataPosition, find_data
from battery_sim.cyclers.table import SAMPLE_ROWS, Table
from battery_sim.cyclers.values import Column


def text_table(opener: Opener, source: str, size: int | None = None) -> Table:
    """The table in a text file, of `size` bytes if that is known without unpacking it."""
    with opener() as stream:
        head = stream.read(2**16)
    encoding = _encoding(head, source)
    is_bytewise = not encoding.startswith(("utf-16", "utf-32")) and not re.search(rb"\r[^\n]", head)
    dialect, rows, layout = _survey(opener, encoding, source)
    records = filter(layout.is_record, rows[layout.start :])
    data = [row for row in records if any(map(values.is_value, row))][:SAMPLE_ROWS]
    width = _width(layout, data, source)
    if dialect.delimiter == SPACES and layout.header is not None and width != len(layout.headings):
        raise InputError(
            f"{source}, row {layout.header + 1}: spaces part {len(layout.headings)} names here "
            f"but {width} values below. Export with tabs or commas, or take the spaces out of the "
            "names."
        )
    cells = (cell for row in data[:: 1 + len(data) // 20] for cell in row)
    decimal = values.decimal_mark(cells, unless_sure="." if dialect.delimiter == "," else "")

    @cache
    def sample(index: int) -> Column:
        return values.strings([row[index] if index < len(row) else "" for row in data])

    def is_numeric(index: int) -> bool:
        return bool(np.isfinite(values.numbers(sample(index), decimal)).all())

    line = np.mean([len(row) + sum(map(len, row)) for row in rows[-20:]]) + 0.5
    expected = int(1.1 * size / line) if size else limits.ROWS
    if expected > limits.ROWS / 2:
        expected = _count_lines(opener, source) + 1
    body = Body(opener, source, encoding, is_bytewise, dialect, layout, width, decimal, is_numeric)
    return Table(
        source,
        "text",
        layout.headings,
        body.batches,
        sample,
        preamble="\n".join(" ".join(row) for row in rows[: layout.header or 0]),
        decimal=decimal,
        has_header=layout.header is not None,
        repairs=body.repairs,
        expected_rows=expected,
    )


def _count_lines(opener: Opener, source: str) -> int:
    """Counting first refuses an endless file in a moment, before it takes any memory."""
    rows = size = 0
    with opener() as stream:
        while block := stream.read(2 * limits.LINE_BYTES):
            ends = np.count_nonzero(np.frombuffer(block, np.uint8) == 10) or block.count(b"\r")
            rows, size = rows + int(ends), size + len(block)
            limits.check(0 if ends else len(block), limits.LINE_BYTES, "bytes in a line", source)
            limits.check(rows, limits.ROWS, "rows", source)
            limits.check(size, limits.FILE_BYTES, "unpacked bytes", source)
    return rows


def _encoding(head: bytes, source: str) -> str:
    for mark, name in (
        (codecs.BOM_UTF32_LE, "utf-32"),
        (codecs.BOM_UTF16_LE, "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16"),
    ):
        if head.startswith(mark):
            return name
    for name, high, low in (
        ("utf-16-le", head[1::2], head[::2]),
        ("utf-16-be", head[::2], head[1::2]),
    ):
        if high.count(0) > 0.8 * len(high) and low.count(0) < 0.1 * len(low):
            return name
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > 0.01 * len(head) or not head.strip(b"\0"):
        raise InputError(
            f"{source}: this is a binary file of no known format. Export the test from the "
            "cycler's software as text or Excel."
        )
    # Chinese and Japanese exports are told from Western ones by the words for voltage and time.
    if any(word.encode("gb18030") in head for word in ("电压", "时间", "(℃)")):
        return "gb18030"
    if any(word.encode("cp932") in head for word in ("電圧", "時間")):
        return "cp932"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def _top_up(stream: IO[str], lines: list[str], count: int, source: str) -> None:
    """Bring `lines` up to `count`, or to a megabyte of text if they are very long."""
    size, more = sum(map(len, lines)), read_lines(stream, source)
    while len(lines) < count and size < 2**20 and (line := next(more, "")):
        lines.append(line[: 2**16].rstrip("\n").replace("\0", "").strip("\ufeff\x1a"))
        size += len(lines[-1])


def _survey(
    opener: Opener, encoding: str, source: str
) -> tuple[Dialect, list[list[str]], DataPosition]:
    """Read as much of the top of the file as it takes to get past the preamble."""
    lines: list[str] = []
    with io.TextIOWrapper(opener(), encoding, errors="replace") as stream:
        for count in (100, 500, limits.HEADER_LINES):
            _top_up(stream, lines, count, source)
            dialect = _dialect([line for line in lines if line.strip()][-20:])
            rows = [dialect.split(line) for line in unbroken(lines)]
            limits.check(max(map(len, rows), default=0), limits.COLUMNS, "columns", source)
            layout = find_data(rows)
            if len(lines) < count or (layout and _is_record(layout) and layout.start < count - 30):
                break
        _top_up(stream, lines, (layout.start if layout else 0) + SAMPLE_ROWS, source)
        rows += [dialect.split(line) for line in unbroken(lines[len(rows) :])]
    if not any(line.strip() for line in lines):
        raise InputError(f"{source}: the file is empty. Export the test again.")
    if lines[0].lstrip().lower().startswith(("<?xml", "<html", "<!doctype", "<table")):
        raise InputError(
            f"{source} is HTML or XML. Open it in a spreadsheet and save it as .xlsx or CSV."
        )
    if layout is None:
        raise InputError(
            f"{source}: no table of numbers was found. It needs columns of time, current and "
            "voltage."
        )
    return dialect, rows, layout


def _is_record(layout: DataPosition) -> bool:
    return {essential_role(heading.name) for heading in layout.headings} >= {"current", "voltage"}


def _dialect(lines: list[str]) -> Dialect:
    """The dialect that cuts these lines into the most values; of equals, the first tried."""

    def score(dialect: Dialect) -> float:
        rows = [dialect.split(line)[:200] for line in lines]
        if dialect.delimiter == SPACES and any("\t" in line or ";" in line for line in lines[-5:]):
            return 0
        cut = [cell for row in rows if len(row) > 1 for cell in row]
        whole = sum(
            values.is_value(cell) and not re.search(r",\d*,|\d {1,9}-?\d+,|,$", cell)
            for cell in cut
        )
        return whole + 0.5 * (bool(cut) and dialect.delimiter != SPACES)

    text = "".join(lines)
    candidates = [
        Dialect(delimiter, wrapped)
        for wrapped in ((False, True) if '"' in text else (False,))
        for delimiter in f"\t;,|{SPACES}"
        if delimiter in text
    ]
    scores = {candidate: score(candidate) for candidate in candidates}
    return max(scores, key=scores.__getitem__) if any(scores.values()) else Dialect(",")


def _filled(row: Sequence[str]) -> int:
    """The number of fields up to the last that holds a value."""
    return next((index for index in range(len(row), 0, -1) if values.is_value(row[index - 1])), 0)


def _width(layout: DataPosition, data: list[list[str]], source: str) -> int:
    named = len(layout.headings)
    if not data:
        return named
    used = int(np.median([_filled(row) for row in data[:50]]))
    if used > named + named // 8:
        raise InputError(
            f"{source}, row {layout.start + 1}: rows have {used} values but the header names "
            f"{named}. If decimal commas are the cause, export with semicolons or tabs; otherwise "
            "name every column."
        )
    return int(np.median([len(row) for row in data]))
