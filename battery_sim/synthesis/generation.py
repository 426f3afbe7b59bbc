"""From a recipe to a dataset."""

from collections.abc import Collection, Generator
from contextlib import AbstractContextManager, closing
from numbers import Integral
from pathlib import Path

import xarray as xr

from battery_sim.core import staging
from battery_sim.core.cluster import Scheduler
from battery_sim.core.datasets import dataset_attrs, open_data
from battery_sim.core.errors import InputError, warn
from battery_sim.core.files import PathLike, atomic, check_output, note_working_file
from battery_sim.core.object_stores import address
from battery_sim.core.progress import progress
from battery_sim.core.transactions import transaction
from battery_sim.models.cells import CellLike
from battery_sim.synthesis import assembly, sizing
from battery_sim.synthesis.assembly import Contents, Frame
from battery_sim.synthesis.batches import Chunking, Part
from battery_sim.synthesis.draws import Given
from battery_sim.synthesis.partial_output import Draft, open_draft
from battery_sim.synthesis.planning import Plan
from battery_sim.synthesis.recipe import RecipeLike, load_recipe
from battery_sim.synthesis.remote_output import RemoteDraft, open_remote_draft
from battery_sim.synthesis.workers import MAX_WORKERS, Work, default_workers, on_cluster, on_threads


def generate(
    recipe: RecipeLike,
    *,
    cell: CellLike | None = None,
    seed: int | None = None,
    runs: int | None = None,
    output: PathLike | None = None,
    workers: int | None = None,
    scheduler: "Scheduler | None" = None,
) -> xr.Dataset:
    """Simulate a recipe's runs, and return them as a dataset on (run, time).

    The same recipe and seed give the same numbers, however the work is shared out.

    Args:
        recipe: A catalog name, a TOML file, a `Recipe`, or a dict of a recipe's keys.
        cell: In place of the recipe's cell, or cells.
        seed: In place of the recipe's own, which is 0 unless it says otherwise.
        runs: How many in all, spread over the recipe's grid.
        output: A name that ends in .zarr or .nc. Runs stream to it, an interrupted call resumes,
            and the dataset returned reads from it lazily. Without one, all is held in memory.
            A Zarr store may be in an object store, as "s3://bucket/data.zarr".
        workers: Threads on this machine; by default, one for each core.
        scheduler: A Dask scheduler's address, or a `distributed.Client`, to run on a cluster.
    """
    target = None if output is None else check_target(output)
    plan = make_plan(recipe, cell=cell, seed=seed, runs=runs)
    if target is not None:
        write_dataset(plan, target, workers, scheduler)
        return open_data(target)
    size = sizing.estimate_size(plan)
    layout = sizing.choose_layout(plan, size, None)
    sizing.check_room(size, layout, None)
    parts = sorted(_parts(Work(plan, layout, None), (), workers, scheduler), key=lambda p: p.index)
    summary = Contents()
    for part in parts:
        summary.add(part.facts, part.chunks)
    return assembly.in_memory(parts, _frame(plan, layout, summary))


def make_plan(recipe: RecipeLike, **overrides: Given) -> Plan:
    """Of a recipe, with those of `overrides` that are not None in place of its own settings."""
    changes = {key: value for key, value in overrides.items() if value is not None}
    recipe = load_recipe(recipe)
    return Plan(recipe.replace(**changes) if changes else recipe)


def check_target(output: PathLike) -> Path | str:
    """A local path, or an object store's address."""
    is_zarr = Path(output).suffix.lower() == ".zarr"
    if (url := address(output)) is None:
        return check_output(output, ".nc", ".zarr", folder=is_zarr)
    if not is_zarr or "/" not in url.partition("://")[2]:
        raise InputError(f"Cannot write {url}: give a bucket and a name that ends in .zarr.")
    return url


def write_dataset(
    plan: Plan, target: Path | str, workers: int | None, scheduler: "Scheduler | None"
) -> Contents:
    size = sizing.estimate_size(plan)
    layout = sizing.choose_layout(plan, size, target)
    opening: AbstractContextManager[tuple[Draft | RemoteDraft, set[int]]]
    if isinstance(target, str):
        sizing.check_working_memory(size, layout)
        opening = open_remote_draft(target, plan, layout)
    else:
        # Hours of work must not wait on the rest of the command, so the dataset appears at once.
        note_working_file(check_target(target))
        opening = open_draft(target.resolve(), plan, size, layout)
    with opening as (draft, finished):
        with closing(_parts(Work(plan, layout, draft), finished, workers, scheduler)) as parts:
            for part in parts:
                if not draft.is_open():
                    raise OSError("another process has taken it over, or it is out of reach")
                draft.add(part)
        with draft.gathered() as whole:
            summary = _assemble(whole, plan, layout, target, finished)
    return summary


def _assemble(
    draft: Draft, plan: Plan, layout: Chunking, target: Path | str, resumed: Collection[int]
) -> Contents:
    summary = Contents(resumed=sum(len(layout.runs_of(batch, plan.size)) for batch in resumed))
    for batch in range(draft.batches):
        receipt = draft.receipt(batch)
        summary.add(receipt["facts"], receipt["sizes"])
    if summary.failed == summary.runs:
        draft.clear()
    write = assembly.write_zarr if layout.container == ".zarr" else assembly.write_netcdf
    whole = write(draft, _frame(plan, layout, summary))
    if isinstance(target, Path):
        _publish(whole, target)
    return summary


def _publish(whole: Path, target: Path) -> None:
    """If the old dataset cannot be moved, as when it is open on Windows, the runs are kept."""
    with transaction(target) as own:
        with atomic(target, folder=whole.is_dir()) as place:
            staging.move(whole, place)
        try:
            own.commit()
        finally:
            if place.exists():
                staging.move(place, whole)


def _parts(
    work: Work, finished: Collection[int], workers: int | None, scheduler: "Scheduler | None"
) -> Generator[Part, None, None]:
    """Make every batch but the finished ones, and yield those that no worker has written."""
    workers = default_workers() if workers is None else workers
    if not isinstance(workers, Integral) or not 1 <= workers <= MAX_WORKERS:
        raise InputError(f"workers is {workers!r}. Give a count from 1 to {MAX_WORKERS:,}.")
    layout, runs = work.layout, work.plan.size
    batches = [batch for batch in range(layout.batches(runs)) if batch not in finished]
    if scheduler is None:
        outcomes = on_threads(work, batches, int(workers))
    else:
        outcomes = on_cluster(work, batches, scheduler)
    left = runs - sum(len(layout.runs_of(batch, runs)) for batch in finished)
    with progress("Generating runs", left) as advance, closing(outcomes):
        for batch, part in outcomes:
            if part is not None:
                yield part
            advance(len(layout.runs_of(batch, runs)))


def _frame(plan: Plan, layout: Chunking, summary: Contents) -> Frame:
    cause = summary.first_failure.removeprefix("failed: ").rstrip(".")
    if summary.failed == summary.runs:
        raise InputError(f"Every run of {plan.recipe.source} failed. The first: {cause}.")
    if summary.failed:
        warn(
            f"{summary.failed:,} of {summary.runs:,} runs failed, and `stop_reason` says why. "
            f"The first: {cause}."
        )
    attrs = dataset_attrs(recipe=plan.recipe.to_json(), seed=plan.recipe.seed)
    return Frame(summary, layout, sizing.member_names(plan), attrs)
