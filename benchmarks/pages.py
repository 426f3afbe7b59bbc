"""Writes a benchmark's figures into the manual, so that none is copied by hand.

A block is what stands between `<!-- name -->` and `<!-- /name -->` on any one page. If both
marks are on one line, it is part of a sentence. BATTERY_SIM_PAGES names another checkout to write
to, for a benchmark that runs from a copy of the code.
"""

import os
import re
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

ROOT = Path(os.environ.get("BATTERY_SIM_PAGES") or Path(__file__).parents[1])
PAGES = (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
BLOCK = re.compile(r"<!-- (?P<name>[\w-]+) -->(?P<body>.*?)<!-- /(?P=name) -->", re.DOTALL)

TITLES = {
    "panasonic_18650pf": "Panasonic 18650PF",
    "lg_hg2": "LG HG2",
    "samsung_30t": "Samsung 30T",
    "calce_20r": "Samsung 20R",
    "eve_280_lfp": "280 Ah LFP",
    "plett_a123": "A123 LFP",
}
"""What the pages call the panel's cells."""

Rows = list[list[str]]
"""A table's cells as text, the header first."""


def publish(name: str, figures: str | pd.DataFrame, *, whole: bool = True, digits: int = 2) -> None:
    """Print the figures, and make them the block `name`.

    A run of fewer seeds, cells or rows than the page speaks of passes `whole=False`, and only
    prints. So does a table that fills only some of the places that the page's table fills.
    A table's index gives its first columns, and its floats get `digits` decimals.
    """
    if isinstance(figures, str):
        _write(name, figures.strip(), whole)
        return
    rows, labels = _cells(figures, digits), figures.index.nlevels
    partial = _filled(rows, labels) < _filled(_parse(_find(name)[1]["body"]), labels)
    _write(name, _markdown(rows), whole and not partial)


def publish_rows(name: str, table: pd.DataFrame, *, whole: bool = True, digits: int = 2) -> None:
    """Replace or add some rows of a table that several runs fill, by the labels in their index."""
    header, *rows = _cells(table, digits)
    old_header, *old_rows = _parse(_find(name)[1]["body"]) or [header]
    labels = table.index.nlevels
    if header[labels:] != old_header[labels:]:
        print(_markdown([header, *rows]), flush=True)
        if whole:
            raise ValueError(f"The block {name} has the columns {old_header}, not {header}.")
        return
    merged = {tuple(row[:labels]): row for row in (*old_rows, *rows)}
    _write(name, _markdown([old_header, *merged.values()]), whole)


def publish_headline(rows: Mapping[str, Mapping[str, str]], *, whole: bool = True) -> None:
    """Rows of the README's table, each with a figure for every cell of the panel."""
    table = pd.DataFrame(rows).T.reindex(columns=list(TITLES)).rename(columns=TITLES)
    publish_rows("headline", table, whole=whole and table.notna().all(axis=None))


def publish_measured(name: str, figures: Mapping[str, str], *, whole: bool = True) -> None:
    """Rows of a table with two columns: what was measured, and the result in words."""
    publish_rows(name, pd.DataFrame({"measured": figures}), whole=whole)


def degrees(celsius: float) -> str:
    """A temperature as the pages head a column with it."""
    return f"{celsius:g} °C".replace("-", "−")


def _find(name: str) -> tuple[Path, re.Match[str]]:
    for page in PAGES:
        for block in BLOCK.finditer(page.read_text(encoding="utf-8")):
            if block["name"] == name:
                return page, block
    raise KeyError(f"No page has a block {name}. Add <!-- {name} --> and <!-- /{name} --> to one.")


def _write(name: str, text: str, whole: bool) -> None:
    print(f"\n{text}\n", flush=True)
    page, block = _find(name)
    if not whole:
        print(f"This is a partial run, so {name} in {page.name} is left as it is.", flush=True)
        return
    body = f"\n\n{text}\n\n" if "\n" in block["body"] else text
    before, after = block.string[: block.start("body")], block.string[block.end("body") :]
    page.write_text(before + body + after, encoding="utf-8", newline="\n")
    print(f"Written to {name} in {page.name}.", flush=True)


def _cells(table: pd.DataFrame, digits: int) -> Rows:
    def figure(value: object) -> str:
        if isinstance(value, float) and not pd.isna(value):
            return f"{value:,.{digits}f}"
        return label(value)

    def label(value: object) -> str:
        if isinstance(value, tuple):
            return ", ".join(filter(None, map(label, value)))
        if pd.isna(value):
            return ""
        text = f"{value:g}" if isinstance(value, float) else str(value)
        return " ".join(text.replace("|", r"\|").split())

    index = table.index.to_frame().itertuples(index=False)
    rows = zip(index, table.itertuples(index=False), strict=True)
    header = [*map(label, table.index.names), *map(label, table.columns)]
    return [header, *([*map(label, names), *map(figure, values)] for names, values in rows)]


def _markdown(rows: Rows) -> str:
    header, *lines = ("| " + " | ".join(row) + " |" for row in rows)
    return "\n".join([header, "|---" * len(rows[0]) + "|", *lines])


def _parse(body: str) -> Rows:
    lines = [line for line in body.splitlines() if re.match(r"\|(?!---)", line)]
    return [[cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in lines]


def _filled(rows: Rows, labels: int) -> set[tuple[str, ...]]:
    """The places that hold a figure, each as its row's labels and its column's."""
    return {
        (*row[:labels], column)
        for row in rows[1:]
        for column, cell in zip(rows[0][labels:], row[labels:], strict=False)
        if cell
    }
