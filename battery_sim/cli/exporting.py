"""The `export` command."""

from pathlib import Path
from typing import Annotated

import typer

from battery_sim.cli.common import CellOption, say


def export(
    subject: Annotated[str, typer.Argument(metavar="CELL|ESTIMATOR|DATA")],
    to: Annotated[
        str,
        typer.Option(
            metavar="FORMAT",
            help="Circuit: c, fmu, pybamm, simscape, csv, mat. "
            "Estimator: c, fmu, onnx, mcmaster. Dataset: parquet, csv, mat. Physics cell: bpx.",
        ),
    ],
    output: Annotated[Path, typer.Option("-o", "--output", help="A file, or a folder for it.")],
    cell: CellOption = None,
    series: Annotated[int, typer.Option(help="Cells in series, for a gauge as onnx.")] = 1,
) -> None:
    """Write a circuit, an estimator or a dataset for another tool."""
    from battery_sim.exporters import export as exporting

    files = exporting.export(subject, to, output, cell=cell, series=series)
    say(f"Wrote {', '.join(map(str, files))}.")
    if to.lower() == "c":
        say(f"The flash, RAM and operations that it needs stand at the top of {files[1]}.")
