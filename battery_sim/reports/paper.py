"""Tables and figures in the forms that a paper takes them: Markdown, LaTeX, PDF and SVG."""

import math
import re
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import matplotlib
from matplotlib.figure import Figure

from battery_sim import __version__
from battery_sim.core.files import atomic, write_text

MARK = f"Made by battery-sim {__version__}"
# pdfLaTeX stops at a Greek letter in text. It has commands for these.
_GREEK = {
    letter: unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
}
_LATEX = str.maketrans(
    {
        **{k: f"$\\{name.title() if k.isupper() else name}$" for k, name in _GREEK.items()},
        **{sign: f"\\{sign}" for sign in "&%$#_{}"},
        # In braces, or a row that starts with one would be read as part of the line break before.
        **{sign: f"{{{sign}}}" for sign in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "°": r"\textdegree{}",
        "±": r"$\pm$",
        "–": "--",
        "−": "$-$",
    }
)


class PaperTable(NamedTuple):
    """The first column holds names, and the others figures."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    """What whoever quotes the figures must know. LaTeX has them as comments."""


def figure_text(value: float) -> str:
    return "–" if math.isnan(value) else f"{round(value, 2) + 0:.2f}".replace("-", "−")


def _one_line(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def markdown(table: PaperTable) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&$~])", r"\\\1", _one_line(text))

    header, *rows = (" | ".join(map(escaped, row)) for row in (table.header, *table.rows))
    rule = " | ".join(["---", *["---:"] * (len(table.header) - 1)])
    lines = [f"| {line} |" for line in (header, rule, *rows)]
    parts = [f"<!-- {MARK} -->", escaped(table.caption), "\n".join(lines)]
    return "\n\n".join([*parts, *(f"Note: {escaped(note)}" for note in table.notes)]) + "\n"


def latex(table: PaperTable) -> str:
    def escaped(text: str) -> str:
        # The empty group keeps two hyphens from joining into a dash.
        return "-{}".join(part.translate(_LATEX) for part in re.split("-(?=-)", _one_line(text)))

    def line(row: Sequence[str]) -> str:
        return " & ".join(map(escaped, row)) + r" \\"

    lines = [
        f"% {MARK}. It needs the package booktabs.",
        *(f"% Note: {_one_line(note)}" for note in table.notes),
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{escaped(table.caption)}}}",
        rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}",
        r"\toprule",
        line(table.header),
        r"\midrule",
        *map(line, table.rows),
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join([*lines, ""])


def write_table(table: PaperTable, stem: Path) -> None:
    write_text(stem.with_suffix(".md"), markdown(table))
    write_text(stem.with_suffix(".tex"), latex(table))


def write_vector_figure(figure: Figure, stem: Path) -> None:
    """Without dates or random names, so that the same figure gives the same bytes."""
    # The page has laid the figure out already, which takes longer than to draw it.
    figure.set_layout_engine(None)
    # Publishers refuse the Type 3 fonts that Matplotlib embeds by default.
    settings = {"pdf.fonttype": 42, "svg.hashsalt": MARK}
    with matplotlib.rc_context(settings), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for form, date in (("pdf", "CreationDate"), ("svg", "Date")):
            with atomic(stem.with_suffix(f".{form}")) as draft:
                figure.savefig(draft, format=form, metadata={"Creator": MARK, date: None})
