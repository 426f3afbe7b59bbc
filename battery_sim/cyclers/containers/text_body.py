"""The body of a text file: blocks of lines, cut into columns by Arrow's CSV parser."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice, pairwise
from typing import IO, Any, AnyStr

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from battery_sim.core.errors import InputError
from battery_sim.cyclers import limits, values
from battery_sim.cyclers.header import DataPosition
from battery_sim.cyclers.table import Batch, ahead
from battery_sim.cyclers.values import Column

Opener = Callable[[], IO[bytes]]
_BLOCK = 4 * 2**20
_OPEN_QUOTE = re.compile(r'(^|[,;\t|])"[^"]*$')
_WRAPPED = re.compile(r'"((?:[^"]|"")*+)"[,;]*')
SPACES = " "
_UNIT_SEPARATOR = "\x1f"


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    wrapped: bool = False
    """Each line is in quotes as a whole, as when a spreadsheet took it for one cell."""

    def split(self, line: str) -> list[str]:
        if self.wrapped and (whole := _WRAPPED.fullmatch(line)):
            line = whole[1].replace('""', '"')
        if self.delimiter == SPACES:
            line = re.sub(
                r"(?i)(?<=\d) (?=\d\d?:\d\d)|(?<=date) (?=time\b)", "_", line.lstrip(" #%")
            )
            if re.search(r"[A-Za-z] [A-Za-z].*\S {2,}\S|\S {2,}\S.*[A-Za-z] [A-Za-z]", line[:2000]):
                # These columns are aligned, and have spaces in their names.
                return re.split(" {2,}", line.strip())
            return [
                cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+(?: (?:[(\[]|/ )\S+)?', line)
            ]
        if '"' not in line:
            return line.split(self.delimiter)
        try:
            return next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        except csv.Error:
            return line.split(self.delimiter)


def read_lines(stream: IO[AnyStr], source: str) -> Iterator[AnyStr]:
    while line := stream.readline(limits.LINE_BYTES + 1):
        limits.check(len(line), limits.LINE_BYTES, "characters in a line", source)
        yield line


def unbroken(lines: list[str]) -> list[str]:
    """Join a quoted cell that runs over a few lines, and leave empty lines to keep the count."""
    lines = list(lines)
    odd = [index for index, line in enumerate(lines) if line.count('"') % 2]
    for first, last in pairwise(odd):
        if last - first <= 4 and lines[first].count('"') % 2 and _OPEN_QUOTE.search(lines[first]):
            lines[first : last + 1] = [" ".join(lines[first : last + 1])] + [""] * (last - first)
    return lines


@dataclass(frozen=True)
class Body:
    """What the top of a file has shown about the rest."""

    opener: Opener
    source: str
    encoding: str
    is_bytewise: bool  # Lines end in the byte 10, so the file can be cut before it is decoded.
    dialect: Dialect
    layout: DataPosition
    width: int
    decimal: str
    is_numeric: Callable[[int], bool]
    repairs: list[str] = field(default_factory=list)

    def batches(self, indices: Sequence[int]) -> Iterator[Batch]:
        """Chosen columns, one entry per line."""
        first, wanted = self.layout.start + 1, [*indices, *range(self.layout.indent)]
        numeric = [index for index in indices if self.is_numeric(index) and not self.layout.indent]
        blocks = filter(None, (self._ended(block, max(indices)) for block in self._blocks()))
        for block, parsed in ahead(
            lambda text: (text, self._at_once(text, wanted, numeric)), blocks
        ):
            columns = parsed or self._by_line(_decoded(block), wanted, first)
            numbers = np.arange(first, first + len(columns[0]), dtype=np.int32)
            first += len(numbers)
            yield _records(numbers, columns, len(indices))

    def _blocks(self) -> Iterator[bytes]:
        """The text below the header as UTF-8, in pieces of whole lines."""
        with self.opener() as raw:
            stream: IO[Any] = (
                raw if self.is_bytewise else io.TextIOWrapper(raw, self.encoding, errors="replace")
            )
            lines = read_lines(stream, self.source)
            for _ in islice(lines, self.layout.start):
                pass
            while block := stream.read(_BLOCK):
                block += next(lines, block[:0])
                if self.is_bytewise and not block.isascii():
                    block = block.decode(self.encoding, "replace")
                block = block if isinstance(block, bytes) else block.encode(errors="replace")
                yield (block.replace(b"\0", b"") if b"\0" in block else block).rstrip(b"\x1a")

    def _ended(self, block: bytes, last_used: int) -> bytes:
        if block.endswith(b"\n") or not block:
            return block
        return _finish(_decoded(block), self.dialect, last_used, self.repairs).encode()

    def _at_once(self, block: bytes, indices: list[int], numeric: list[int]) -> list[Column] | None:
        """The fast way, for blocks whose lines all have the same number of fields."""
        delimiter, spaced = self.dialect.delimiter, self.dialect.delimiter == SPACES
        if self.dialect.wrapped or (spaced and b":" in block) or max(indices) >= self.width:
            return None
        block = _squeezed(_decoded(block)).encode() if spaced else block
        for floats in (numeric, []):
            with suppress(pa.ArrowInvalid):
                columns = _arrow(block, delimiter, self.width, indices, floats, self.decimal)
                if b'"' not in block or len(columns[0]) == block.count(b"\n"):
                    return columns
        return None

    def _by_line(self, block: str, indices: list[int], first: int) -> list[Column]:
        lines = []
        for number, line in enumerate(
            unbroken(block[:-1].replace(_UNIT_SEPARATOR, " ").split("\n")), first
        ):
            row = self.dialect.split(line)
            chosen = [row[index] if index < len(row) else "" for index in indices]
            is_long = len(row) > self.width and values.is_value(row[self.width])
            if is_long and values.is_value(chosen[0]) and not self.layout.indent:
                raise InputError(
                    f"{self.source}, row {number:,}: {len(row)} fields where the rows above have "
                    f"{self.width}. Mend or delete that row; if another table starts there, split "
                    "the file."
                )
            lines.append(_UNIT_SEPARATOR.join(chosen) + "\n")
        return _arrow("".join(lines).encode(), _UNIT_SEPARATOR, len(indices), range(len(indices)))


def _decoded(block: bytes) -> str:
    return block.decode().replace("\r\n", "\n").replace("\r", "\n")


def _finish(block: str, dialect: Dialect, last_used: int, repairs: list[str]) -> str:
    """End a file that has no final line break, without its last row if that is cut off."""
    if block.endswith("\n"):
        return block
    *above, last = (dialect.split(line) for line in block.rsplit("\n", 12)[-12:])
    cut = bool(above) and len(last) < min(map(len, above[-3:])) and any(map(values.is_value, last))
    if above and len(last) == last_used + 1 and all(len(row) == len(last) for row in above):
        # A number cut short shows only against neighbours that all have the same count of decimals.
        decimals = [len(re.sub(r"^[^.,]*", "", row[-1].strip())) for row in (*above, last)]
        varied = len({row[-1] for row in above}) > 3 or not last[-1].strip("-. ")
        cut = (
            len(set(decimals[:-1])) == 1
            and decimals[-1] < decimals[0]
            and varied
            and len(above) > 10
        )
    if not cut:
        return block + "\n"
    note = "left out the last row, which is cut off"
    if note not in repairs:
        repairs.append(note)
    return block[: block.rfind("\n") + 1]


def _squeezed(block: str) -> str:
    """Columns aligned with spaces, parted by one space each."""
    while "  " in block:
        block = block.replace("    ", " ").replace("  ", " ")
    return block.replace("\n ", "\n").replace(" \n", "\n").lstrip(" ")


def _arrow(
    data: bytes,
    delimiter: str,
    width: int,
    indices: Sequence[int],
    floats: Sequence[int] = (),
    decimal: str = ".",
) -> list[Column]:
    """The columns at `indices`: those in `floats` as numbers, the others as text."""
    types = {str(index): pa.float64() if index in floats else pa.string() for index in indices}
    quote = '"' if delimiter != _UNIT_SEPARATOR and b'"' in data else False
    table = pyarrow.csv.read_csv(
        pa.BufferReader(data),
        pyarrow.csv.ReadOptions(
            column_names=list(map(str, range(width))), block_size=len(data) + 1, use_threads=False
        ),
        pyarrow.csv.ParseOptions(delimiter=delimiter, quote_char=quote, ignore_empty_lines=False),
        pyarrow.csv.ConvertOptions(
            include_columns=list(types), column_types=types, decimal_point=decimal, check_utf8=False
        ),
    )
    return [
        table[str(i)].to_numpy() if i in floats else table[str(i)].combine_chunks() for i in indices
    ]


def _records(numbers: np.ndarray, columns: list[Column], count: int) -> Batch:
    """The first `count` columns, where the others, a layered export's margin, are empty."""
    if len(columns) == count:
        return numbers, columns
    keep = np.all(
        [pc.equal(pc.utf8_trim_whitespace(margin), "") for margin in columns[count:]], axis=0
    )
    return numbers[keep], [column.filter(keep) for column in columns[:count]]
