"""The `generate` command."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from battery_sim.cli.common import CellOption, Scheduler, say
from battery_sim.core.errors import InputError

if TYPE_CHECKING:
    from battery_sim.synthesis.planning import Plan


def generate(
    recipe: Annotated[
        str,
        typer.Argument(metavar="RECIPE", help="A name from `battery-sim list`, or a TOML file."),
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="DATA.nc|.zarr",
            help="The dataset to write; a Zarr store may be s3://BUCKET/DATA.zarr.",
        ),
    ] = None,
    cell: CellOption = None,
    runs: Annotated[
        int | None, typer.Option(min=1, help="How many runs, spread over the recipe's grid.")
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="In place of the recipe's seed.")] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Threads to use. By default, one for each core.")
    ] = None,
    scheduler: Scheduler = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print runs, size and expected time; write nothing.")
    ] = False,
) -> None:
    """Simulate a recipe's runs into a dataset. If interrupted, the same command resumes."""
    from battery_sim.synthesis.generation import check_target, make_plan, write_dataset

    started = time.monotonic()
    if output is None and not dry_run:
        raise InputError("There is no output. Give -o DATA.nc or -o DATA.zarr, or --dry-run.")
    target = check_target(output) if output else None
    plan = make_plan(recipe, cell=cell, seed=seed, runs=runs)
    if dry_run or target is None:
        _print_forecast(plan, target or Path("data.zarr"), workers)
        return
    try:
        summary = write_dataset(plan, target, workers, scheduler)
    except KeyboardInterrupt:
        raise KeyboardInterrupt("The same command resumes from the finished runs.") from None
    if summary.resumed:
        say(f"Resumed: {summary.resumed:,} runs were already finished.")
    splits = ", ".join(f"{n:,} {split}" for split, n in summary.splits.most_common())
    hours = summary.samples * plan.recipe.period / 3600
    print(
        f"Wrote {target}: {summary.runs:,} runs ({splits}), {hours:,.1f} simulated hours, "
        f"in {time.monotonic() - started:,.1f} s."
    )


def _print_forecast(plan: "Plan", target: Path | str, workers: int | None) -> None:
    from battery_sim.synthesis import sizing
    from battery_sim.synthesis.workers import default_workers

    size = sizing.estimate_size(plan)
    layout = sizing.choose_layout(plan, size, target)
    hours = size.runs * size.mean_samples * layout.period / 3600
    print(f"runs  {size.runs:,}, about {hours:,.1f} simulated hours")
    print(
        f"size  about {sizing.in_units(size.stored_bytes)} on disk, "
        f"{sizing.in_units(size.memory_bytes)} if loaded whole"
    )
    workers = min(workers or default_workers(), size.runs)
    seconds = sizing.estimate_seconds(plan, size, layout) / workers
    span = f"{seconds:,.1f} s" if seconds < 600 else f"{seconds / 60:,.0f} min"
    print(f"time  about {span} on {workers} worker{'s' * (workers > 1)}, after start-up")
    if isinstance(target, Path):
        sizing.check_room(size, layout, target)
