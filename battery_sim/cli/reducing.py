"""`reduce`."""

from pathlib import Path
from typing import Annotated

import typer

from battery_sim.cli.common import Json, print_json, print_table, say


def reduce(
    cell: Annotated[
        str,
        typer.Argument(
            metavar="CELL", help="A physics cell's name or file, a PyBaMM set's name or a BPX file."
        ),
    ],
    output: Annotated[
        Path, typer.Option("-o", "--output", metavar="CELL.json", help="The circuit.")
    ],
    temperature: Annotated[
        list[float] | None,
        typer.Option(metavar="C", help="Test at this °C. Repeatable. Default: the trusted range."),
    ] = None,
    model: Annotated[str | None, typer.Option(metavar="M", help="spm, spme or dfn.")] = None,
    pairs: Annotated[int, typer.Option(metavar="N", help="RC pairs: 1, 2 or 3.")] = 3,
    json: Json = False,
) -> None:
    """Make a circuit of a physics cell by a simulated HPPC test, and score it on other loads."""
    from dataclasses import replace

    from battery_sim.core.files import check_output
    from battery_sim.workflows import virtual_hppc

    check_output(output, ".json")
    circuit = virtual_hppc.reduce(cell, temperatures=temperature or None, model=model, pairs=pairs)
    replace(circuit, name=output.stem).save(output)
    scores = circuit.notes["held_out"]
    if json:
        print_json(scores)
    else:
        header = ("held-out load", "°C", "RMSE mV", "max mV", "SOC points")
        print_table(header, (score.values() for score in scores), digits=1)
    say(f"Wrote {output}")
