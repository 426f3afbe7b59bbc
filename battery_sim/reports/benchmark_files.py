"""Everything that a benchmark writes into its folder."""

import json
from pathlib import Path

import pandas as pd

from battery_sim.core.errors import warn
from battery_sim.core.files import PathLike, atomic, spreadsheet_text, write_text
from battery_sim.core.ownership import is_marked
from battery_sim.evaluation.differences import compare
from battery_sim.evaluation.provenance import record
from battery_sim.evaluation.scoring import Scoreboard
from battery_sim.evaluation.tables import by_run, summary
from battery_sim.reports.benchmark import benchmark_page
from battery_sim.reports.benchmark_tables import paper_tables
from battery_sim.reports.paper import write_table, write_vector_figure

FORMAT_VERSION = 1
FILES = (
    *("results.csv", "results.json", "summary.csv", "entries.csv", "differences.csv"),
    *("traces.parquet", "record.json", "report.html"),
)


def write_csv(table: pd.DataFrame, path: PathLike) -> None:
    table = table.map(spreadsheet_text).assign(format_version=FORMAT_VERSION)
    write_text(path, table.to_csv(index=False, lineterminator="\n"))


def write_benchmark(
    board: Scoreboard, entries: pd.DataFrame, folder: PathLike, command: list[str] | None = None
) -> Path:
    """Write the tables, the figures and the page into `folder`, and return the page's path."""
    folder, runs, recorded = Path(folder), by_run(entries), record(board, command)
    tables = paper_tables(entries)
    page = benchmark_page(board, entries, tables, recorded)
    plain = runs.astype(object).where(runs.notna(), None)
    version = {"format_version": FORMAT_VERSION}
    write_csv(runs, folder / "results.csv")
    write_csv(summary(entries, ["ambient"]), folder / "summary.csv")
    write_csv(entries, folder / "entries.csv")
    flattered = runs.groupby("estimator")["trained_on"].transform("any")
    write_csv(compare(runs[~flattered]), folder / "differences.csv")
    for name, content in (
        ("results.json", plain.assign(**version).to_dict("records")),
        ("record.json", version | recorded),
    ):
        write_text(folder / name, json.dumps(content, indent=1) + "\n")
    with atomic(folder / "traces.parquet") as draft:
        board.traces.table().assign(**version).to_parquet(draft, index=False)
    for name, table in tables.items():
        write_table(table._replace(notes=board.notes), folder / "tables" / name)
    for name, figure in page.named_figures.items():
        write_vector_figure(figure, folder / "figures" / name)
    page.write(folder / "report.html")
    drawn = (file for file in (folder / "figures").glob("*.pdf") if is_marked(file))
    if stale := sorted({file.stem for file in drawn} - page.named_figures.keys()):
        warn(f"{folder / 'figures'} still holds an earlier benchmark's {', '.join(stale)}.")
    return folder / "report.html"
