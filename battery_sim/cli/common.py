"""Options and printing that several commands share."""

import json
import math
import sys
from collections.abc import Iterable, Sequence
from typing import Annotated

import typer

CELL_HELP = "A cell: a catalog name, a cell file, a PyBaMM set, a BPX file or a voltage model."

Json = Annotated[bool, typer.Option("--json", help="Print JSON alone on stdout.")]
Seed = Annotated[int, typer.Option(min=0, help="Seed of every random choice.")]
Capacity = Annotated[
    float | None,
    typer.Option(metavar="AH", help="Capacity that SOC refers to, such as the nominal one."),
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]
CellArgument = Annotated[str, typer.Argument(metavar="CELL", help=CELL_HELP)]
CellOption = Annotated[str | None, typer.Option("--cell", metavar="CELL", help=CELL_HELP)]


def say(message: str) -> None:
    """Progress and remarks go to stderr, so that stdout holds only the result."""
    print(message, file=sys.stderr, flush=True)


def print_json(content: object) -> None:
    """Strict JSON: NaN becomes null."""

    def plain(value: object) -> object:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if hasattr(value, "tolist"):
            value = value.tolist()
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(plain(content), indent=2))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], digits: int = 2) -> None:
    """Aligned columns, numbers to the right. Nothing is cut or wrapped."""

    def text(value: object) -> str:
        if isinstance(value, float):
            return "-" if math.isnan(value) else f"{value:.{digits}f}"
        return "".join(c if c.isprintable() else " " for c in str(value))

    body = [list(row) for row in rows]
    lines = [list(header), *([text(value) for value in row] for row in body)]
    for column in range(len(header)):
        width = max(len(line[column]) for line in lines)
        numeric = any(isinstance(row[column], int | float) for row in body)
        for line in lines:
            line[column] = line[column].rjust(width) if numeric else line[column].ljust(width)
    print("\n".join("  ".join(line).rstrip() for line in lines))
