"""The commands `train` and `estimate`."""

import tomllib
from pathlib import Path
from typing import Annotated

import typer

from battery_sim.cli.common import Capacity, CellOption, Seed, say
from battery_sim.cli.reader_flags import Reading, reads_files
from battery_sim.core.errors import InputError


@reads_files()
def train(
    recipe: Annotated[str, typer.Argument(help="An estimator recipe: a name or a TOML file.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The estimator file to write.")],
    data: Annotated[
        list[Path] | None, typer.Argument(help="Datasets, lab files, folders or manifests.")
    ] = None,
    cell: CellOption = None,
    start_from: Annotated[
        str | None, typer.Option(metavar="ESTIMATOR", help="A trained network to go on from.")
    ] = None,
    seed: Seed = 0,
    capacity: Capacity = None,
    weight: Annotated[
        list[float] | None, typer.Option(help="Each DATA's share of the training, in order.")
    ] = None,
    change: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change the recipe: training.locked=[0]."),
    ] = None,
    repeats: Annotated[
        int, typer.Option(min=1, help="Train on this many seeds; keep the best on validation.")
    ] = 1,
    *,
    reading: Reading,
) -> None:
    """Train an SOC estimator or a voltage model.

    Runs of the test split are never read. After an interruption, the same command resumes.
    """
    from battery_sim.core.files import check_output
    from battery_sim.estimation import training

    check_output(output)
    trained = training.train(
        recipe,
        data or None,
        cell=cell,
        seed=seed,
        start_from=start_from,
        weights=weight or None,
        settings=dict(map(_setting, change or [])),
        repeats=repeats,
        capacity=capacity,
        checkpoint=output.with_name(f"{output.name}.checkpoint"),
        **reading,
    )
    trained.save(output)
    card, unit = trained.card, "SOC points" if hasattr(trained, "estimate") else "mV"
    for repeat, rmse in card.repeats.items():
        say(f"seed {repeat}: validation RMSE {rmse:.2f} {unit}{', kept' * (repeat == card.seed)}")
    summary = f"Wrote {output}: {card.name}, {trained.parameters:,} parameters"
    if card.trained_on:
        summary += f", {len(card.trained_on):,} runs, {card.training_seconds:,.0f} s"
    if card.validation_rmse is not None:
        summary += f", validation RMSE {card.validation_rmse:.2f} {unit}"
    print(summary)


@reads_files("soc")
def estimate(
    estimator: Annotated[
        str, typer.Argument(help="A saved estimator, or a recipe such as ekf with --cell.")
    ],
    file: Annotated[Path, typer.Argument(help="A cycler file or a saved run.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The CSV file to write.")],
    cell: CellOption = None,
    *,
    reading: Reading,
) -> None:
    """Estimate SOC over one file. Writes time, soc, and whatever else the estimator gives."""
    from battery_sim.core.files import atomic, check_output
    from battery_sim.cyclers.reading import read
    from battery_sim.estimation.base import soc_table
    from battery_sim.estimation.opening import load_estimator

    check_output(output, ".csv")
    loaded = load_estimator(estimator, cell=cell)
    if not hasattr(loaded, "estimate"):
        raise InputError(f"{estimator} is a voltage model. Score it with `battery-sim validate`.")
    run = read(file, **reading)
    table = soc_table(loaded.estimate(run))
    with atomic(output) as draft:
        table.to_csv(draft, index=False)
    print(f"Wrote {output}: {len(table):,} rows, SOC on {loaded.soc_reference_ah:.4g} Ah")


def _setting(text: str) -> tuple[str, object]:
    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--set {text}: write it as KEY=VALUE, such as training.epochs=20.")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key.strip(), value.strip()
