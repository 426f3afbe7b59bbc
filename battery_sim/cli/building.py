"""`build`."""

from pathlib import Path
from typing import Annotated

import typer

from battery_sim.cli.common import Capacity, Seed, print_table, say
from battery_sim.cli.reader_flags import Reading, reads_files


@reads_files()
def build(
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...",
            help="HPPC tests and any other runs of the cell: files, folders or a manifest.",
        ),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="Where to write.")],
    capacity: Capacity = None,
    test: Annotated[
        list[str] | None,
        typer.Option(metavar="FILE", help="A real run, or a folder, to hold out and score on."),
    ] = None,
    ageing: Annotated[
        bool, typer.Option("--ageing", help="Expect a faded cell from its first hour.")
    ] = False,
    seed: Seed = 0,
    runs: Annotated[
        int | None, typer.Option(help="How many runs to simulate: 400, or 800 for fusion.")
    ] = None,
    steps: Annotated[
        int | None, typer.Option(help="How many steps to train for: by default 2000.")
    ] = None,
    start_from: Annotated[
        str | None, typer.Option(metavar="ESTIMATOR", help="A gauge or a fusion to go on from.")
    ] = None,
    estimator: Annotated[
        str | None, typer.Option(metavar="KIND", help="gauge, or fusion; by default gauge.")
    ] = None,
    duty: Annotated[
        str | None,
        typer.Option(metavar="NAME|FILE", help="A duty, or a log of your own, to lean toward."),
    ] = None,
    *,
    reading: Reading,
) -> None:
    """From HPPC files to a fitted cell, a trained SOC estimator, its C code and a report."""
    from battery_sim.reports.build import HELD_OUT, NO_REAL_TEST, SECTIONS, by_ambient, verdict
    from battery_sim.workflows import build as workflow

    result = workflow.build(
        files,
        output,
        capacity=capacity,
        test=test,
        ageing=ageing,
        seed=seed,
        runs=runs,
        steps=steps,
        start_from=start_from,
        estimator=estimator,
        duty=duty,
        **reading,
    )
    for evidence, scores in result.scores.groupby("evidence", sort=False):
        print(f"{SECTIONS[str(evidence)][0]}; errors in SOC points")
        print_table(*by_ambient(scores))
        print(f"{verdict(scores)}\n")
    print(f"{result.estimator.name} is trained for {result.covers}.")
    if HELD_OUT not in set(result.scores["evidence"]):
        say(NO_REAL_TEST)
    say(f"Wrote {', '.join(file.name for file in result.files)} to {output}.")
