"""One self-contained HTML page from headings, text, tables and figures. All text is escaped."""

import base64
import io
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from jinja2 import Environment, PackageLoader
from matplotlib.figure import Figure

from battery_sim import __version__
from battery_sim.core.files import PathLike, atomic, write_text

BLUE = "#1459a8"
"""Of a figure's main line."""


class _NotebookFigure(Figure):
    """Shows itself in a notebook without pyplot, whose global state a library should not touch."""

    def _repr_png_(self) -> bytes:
        return png(self)


def new_figure(
    rows: int = 1, columns: int = 1, height: float = 3.2, **subplots: Any
) -> tuple[Figure, Any]:
    """A page-wide figure and its axes, on (rows, columns). `height` is in inches for each row."""
    figure = _NotebookFigure(figsize=(10, rows * height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **subplots)
    for ax in axes.flat:
        ax.grid(alpha=0.25)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def literal(text: object) -> str:
    """A user's text for a figure, where Matplotlib would read $...$ as mathematics."""
    return str(text).replace("$", r"\$")


def png(figure: Figure) -> bytes:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(image, format="png", dpi=110, metadata={"Software": None})
    return image.getvalue()


def save_figure(figure: Figure, path: PathLike) -> None:
    with atomic(path) as draft:
        draft.write_bytes(png(figure))


class Page:
    """Collects blocks in reading order; `write` puts them in one file that needs no network."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._blocks: list[dict[str, Any]] = []
        self.named_figures: dict[str, Figure] = {}
        """Those that are worth a file of their own."""

    def heading(self, text: str) -> None:
        self._blocks.append({"kind": "heading", "text": text})

    def text(self, text: str) -> None:
        self._blocks.append({"kind": "text", "text": text})

    def warning(self, text: str) -> None:
        self._blocks.append({"kind": "warning", "text": text})

    def facts(self, facts: Mapping[str, object]) -> None:
        self._blocks.append({"kind": "facts", "facts": facts})

    def table(
        self,
        header: Sequence[str],
        rows: Iterable[Sequence[object]],
        digits: int = 2,
        folded: str | None = None,
    ) -> None:
        """With `folded`, the table hides behind that line until it is clicked."""

        def cell(value: object) -> str:
            if isinstance(value, float):
                return "–" if math.isnan(value) else f"{value:,.{digits}f}"
            return f"{value:,}" if isinstance(value, int) else str(value)

        body = [[v.item() if hasattr(v, "item") else v for v in row] for row in rows]
        numeric = [any(isinstance(r[k], int | float) for r in body) for k in range(len(header))]
        texts = [[cell(value) for value in row] for row in body]
        self._blocks.append(
            {"kind": "table", "header": header, "rows": texts, "numeric": numeric, "folded": folded}
        )

    def figure(
        self, figure: Figure, caption: str, folded: str | None = None, name: str = ""
    ) -> None:
        if name:
            self.named_figures[name] = figure
        image = base64.b64encode(png(figure)).decode()
        self._blocks.append({"kind": "figure", "image": image, "text": caption, "folded": folded})

    def write(self, path: PathLike) -> None:
        templates = Environment(loader=PackageLoader("battery_sim.reports"), autoescape=True)
        page = templates.get_template("page.html")
        write_text(path, page.render(title=self._title, blocks=self._blocks, version=__version__))
