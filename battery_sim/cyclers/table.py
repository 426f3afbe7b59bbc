"""A table from any kind of file: headings now, and columns only when they are asked for."""

import os
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from battery_sim.core.errors import InputError
from battery_sim.cyclers import limits, values
from battery_sim.cyclers.headings import Heading, parse_heading
from battery_sim.cyclers.signals import Floats
from battery_sim.cyclers.values import Column

Rows = NDArray[np.int32]
Batch = tuple[Rows, list[Column]]
Parser = Callable[[Column], Floats]
SAMPLE_ROWS = 400
_Given = TypeVar("_Given")
_Made = TypeVar("_Made")


@dataclass(frozen=True)
class Table:
    """Headings, and a way to stream chosen columns in batches, each with its row numbers."""

    source: str
    container: str
    headings: list[Heading]
    batches: Callable[[Sequence[int]], Iterator[Batch]]
    sample: Callable[[int], Column]  # The first rows of a column.
    name: str = ""  # Of the sheet or record, in a file that holds several.
    preamble: str = ""
    decimal: str = "."
    has_header: bool = True
    expected_rows: int = 0  # A guess, to make room for.
    repairs: list[str] = field(default_factory=list)

    def find(self, name: str) -> int:
        """The index of a column, given its heading or its number counted from 1."""
        texts = [heading.text for heading in self.headings]
        wanted = parse_heading(name).name
        for matches in (
            [index for index, text in enumerate(texts) if text == " ".join(name.split())],
            [int(name) - 1]
            if re.fullmatch(r"[0-9]{1,9}", name) and 0 < int(name) <= len(texts)
            else [],
            [
                index
                for index, heading in enumerate(self.headings)
                if wanted and heading.name == wanted
            ],
        ):
            if len(matches) == 1:
                return matches[0]
            if matches:
                numbers = " and ".join(str(index + 1) for index in matches)
                raise InputError(
                    f"{self.source}: {name!r} fits columns {numbers}. Give the column's number "
                    "instead."
                )
        raise InputError(f"{self.source}: there is no column {name!r}. {self.listing()}")

    def listing(self) -> str:
        """A sentence that lists the columns, for messages."""
        texts = [repr(heading.text[:40]) for heading in self.headings if heading.text]
        return f"Its columns are {', '.join(texts[:24])}{', …' if len(texts) > 24 else ''}."

    def numbers(self, column: Column) -> Floats:
        """Parse a column with this table's decimal mark."""
        return values.numbers(column, self.decimal)

    def load(self, parsers: Mapping[str, tuple[int, Parser]]) -> tuple[Rows, dict[str, Floats]]:
        """Row numbers, and for each key the column at an index, parsed. Bad cells are NaN."""

        def parse(batch: Batch) -> list[np.ndarray]:
            pairs = zip(parsers.values(), batch[1], strict=True)
            return [batch[0], *(parser(column) for (_, parser), column in pairs)]

        filled: list[np.ndarray] = []
        count = 0
        for pieces in ahead(parse, self.batches([index for index, _ in parsers.values()])):
            end = count + len(pieces[0])
            limits.check(end, limits.ROWS, "rows", self.source)
            filled = filled or [piece[:0] for piece in pieces]
            for place, piece in enumerate(pieces):
                if end > len(filled[place]):  # Room that is never written to costs no memory.
                    room = max(self.expected_rows, end + count)
                    larger = np.empty((room, *piece.shape[1:]), piece.dtype)
                    larger[:count], filled[place] = filled[place][:count], larger
                filled[place][count:end] = piece
            count = end
        if not count:
            raise InputError(
                f"{self.source}: there are headings but no rows of data. Export the test's "
                "records again."
            )
        rows, *columns = (array[:count] for array in filled)
        return rows, dict(zip(parsers, columns, strict=True))


def ahead(work: Callable[[_Given], _Made], items: Iterable[_Given]) -> Iterator[_Made]:
    """`map`, in order, with threads working a few items ahead."""
    workers = min(os.cpu_count() or 1, 6)
    with ThreadPoolExecutor(workers) as threads:
        waiting: deque[Future[_Made]] = deque()
        for item in items:
            waiting.append(threads.submit(np.errstate(all="ignore")(work), item))
            if len(waiting) > workers:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def from_columns(
    source: str,
    container: str,
    headings: list[Heading],
    column: Callable[[int, int], Column],
    length: int,
    **more: Any,
) -> Table:
    """A table over data in memory. `column(index, count)` gives a column's first values."""
    limits.check(len(headings), limits.COLUMNS, "columns", source)
    limits.check(length, limits.ROWS, "rows", source)
    first = more.pop("first_row", 1)

    def batches(indices: Sequence[int]) -> Iterator[Batch]:
        yield (
            np.arange(first, first + length, dtype=np.int32),
            [column(index, length) for index in indices],
        )

    return Table(
        source,
        container,
        headings,
        batches,
        lambda index: column(index, min(length, SAMPLE_ROWS)),
        **more,
    )


def joined(tables: Sequence[Table]) -> Table:
    """Tables with the same headings, one after the other."""

    def batches(indices: Sequence[int]) -> Iterator[Batch]:
        for table in tables:
            yield from table.batches(indices)

    note = f"joined {len(tables)} consecutive parts, {tables[0].name} to {tables[-1].name}"
    return tables[0] if len(tables) == 1 else replace(tables[0], batches=batches, repairs=[note])
