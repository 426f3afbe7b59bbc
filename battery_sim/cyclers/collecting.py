"""Files, folders, manifests and runs, in any mixture, as one list of runs."""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
import pandas as pd
import xarray as xr

from battery_sim.core import catalog
from battery_sim.core.errors import InputError, warn
from battery_sim.core.files import PathLike
from battery_sim.core.progress import progress
from battery_sim.cyclers.labelling import add_soc, nth_discharge, with_note
from battery_sim.cyclers.manifest import (
    Facts,
    files_under,
    listed_files,
    load_manifest,
    matching,
    overlay,
)
from battery_sim.cyclers.options import Options, given
from battery_sim.cyclers.reading import Readable, read_all

Sources: TypeAlias = Readable | Iterable[Readable | Iterable[Any]]
"""Runs: files, folders, manifests, a lab recipe and its folder, DataFrames, runs or datasets."""

NOT_DATA = "not a data file"
_OTHER_FILES = re.compile(
    r"(?i)\.(md|rst|pdf|docx?|pptx?|html|png|jpe?g|svg|gif|fig"
    r"|py|m|ipynb|c|h|json|toml|ya?ml|ini|est|onnx|fmu|tex|zarr)"
)


class Collection(NamedTuple):
    runs: list[xr.Dataset]
    skipped: list[tuple[str, str]]
    """Files of a folder that are no run, each with the reason."""


@dataclass(frozen=True)
class _Item:
    source: Readable
    facts: Facts
    name: str | None = None
    optional: bool = False  # Found in a folder, so it may be something else than a run.
    published: bool = False  # Listed by a lab recipe, whose folder may hold one test in two forms.
    cite: str = ""


def collect(sources: Sources, *, output: PathLike | None = None, **options: object) -> Collection:
    """Read every source with the options of `read`.

    A source is a file, a folder with its subfolders, a TOML manifest, a lab recipe followed by the
    folder of its files, a DataFrame, a run or a dataset. A file that was named must be readable;
    one found in a folder is skipped with the reason. What a manifest says of a file wins over
    `options`, but for `capacity`. `output`, the file about to be written, is never read.
    """
    items, skipped = [], []
    found = list(_expand(sources, given(options)))
    for item in found:
        path = Path(item.source) if isinstance(item.source, str | os.PathLike) else None
        is_output = path and output and os.path.realpath(path) == os.path.realpath(output)
        if item.optional and path and _OTHER_FILES.fullmatch(path.suffix):
            skipped += [] if is_output else [(str(path), NOT_DATA)]
        elif not is_output:
            items.append(item)
        elif not (item.optional and path and _is_made_of(path, found)):
            raise InputError(f"Cannot write {output}: it is also an input. Give another name.")
    runs = []
    seen: dict[tuple[object, object], Readable] = {}
    with progress("Reading", len(items)) as advance:
        for item in items:
            try:
                read = _read(item)
            except InputError as error:
                if not item.optional:
                    raise
                read = []
                skipped.append(
                    (str(item.source), str(error).removeprefix(str(item.source)).lstrip(":, "))
                )
            for run in read:
                key = (run.attrs.get("start_time"), run.attrs.get("cycle"))
                if item.published and key[0] and seen.setdefault(key, item.source) != item.source:
                    skipped.append((str(item.source), f"the same test as {seen[key]}"))
                else:
                    runs.append(run)
            advance()
    if not runs:
        reasons = [f"{file}: {why}" for file, why in skipped if why != NOT_DATA]
        raise InputError(
            "No run could be read. "
            f"{reasons[0] if reasons else 'Give cycler files, or a folder that holds some.'}"
        )
    return Collection(runs, skipped)


def each_source(sources: Sources) -> list[Readable]:
    """One source or many, in lists within lists too, as one list. Patterns are expanded."""
    if isinstance(sources, str | os.PathLike):
        return [*matching(sources)]
    if isinstance(
        sources, bytes | pd.DataFrame | xr.Dataset | xr.DataArray | np.ndarray
    ) or not isinstance(sources, Iterable):
        return [cast(Readable, sources)]
    return [source for part in sources for source in each_source(part)]


def _is_made_of(file: Path, items: list[_Item]) -> bool:
    """Whether `file` is an earlier conversion of files that are all still there to be read."""
    names = {Path(item.source).name for item in items if isinstance(item.source, str | Path)}
    try:
        with xr.open_dataset(file, engine="h5netcdf", decode_timedelta=False) as data:
            return "library_versions" in data.attrs and set(data["source"].values) <= names
    except (OSError, ValueError, KeyError):
        return False


def warn_skipped(skipped: Iterable[tuple[str, str]]) -> None:
    """Name each file that was left out; those that hold no data at all, in one warning."""
    others = []
    for file, reason in skipped:
        if reason == NOT_DATA:
            others.append(Path(file).name)
        else:
            warn(f"Skipped {file}: {reason}")
    if others:
        warn(f"Skipped {', '.join(others)}: {NOT_DATA}")


def _expand(sources: Sources, options: Options) -> Iterator[_Item]:
    waiting = each_source(sources)
    facts = overlay(options)
    while waiting:
        source = waiting.pop(0)
        if not isinstance(source, str | os.PathLike):
            yield _Item(source, facts)
        elif (manifest := _manifest_path(source, waiting)) is not None:
            yield from _manifest_items(manifest, waiting, options)
        elif os.path.isdir(source) and Path(source).suffix.lower() != ".zarr":
            yield from (_Item(path, facts, optional=True) for path in files_under(Path(source)))
        else:
            yield _Item(source, facts)


def _manifest_path(source: PathLike, waiting: list[Readable]) -> Path | None:
    if os.path.isfile(source):
        return Path(source) if Path(source).suffix.lower() == ".toml" else None
    # A path wins over a name, except in `convert panasonic panasonic`: the recipe, then its folder.
    following = [
        Path(path).resolve() for path in waiting[:1] if isinstance(path, str | os.PathLike)
    ]
    if os.path.exists(source) and following != [Path(source).resolve()]:
        return None
    return catalog.lookup("datasets", source)


def _manifest_items(path: Path, waiting: list[Readable], options: Options) -> Iterator[_Item]:
    manifest, root = load_manifest(path), path.parent
    if manifest.download:
        if (
            not waiting
            or not isinstance(waiting[0], str | os.PathLike)
            or not os.path.isdir(waiting[0])
        ):
            raise InputError(
                f"The lab recipe {path.stem} needs the folder of its files right after its name. "
                f"Get them from {manifest.download}."
            )
        root = Path(waiting.pop(0))
    capacity = Options(capacity=options.capacity) if options.capacity else Options()
    for listed in listed_files(manifest, path, root):
        yield _Item(
            listed.path,
            overlay(options, listed.facts, capacity),
            listed.name,
            published=bool(manifest.download),
            cite=manifest.cite,
        )


def _read(item: _Item) -> list[xr.Dataset]:
    facts = item.facts
    labels = {
        "name": item.name,
        "cell": facts.cell,
        "cycle": facts.cycle,
        "split": facts.split,
        "soh": facts.soh,
        "cite": item.cite or None,
    }
    if facts.discharge:
        whole = read_all(item.source, facts.model_copy(update={"capacity": None, "soc": None}))
        runs = [_discharge(run, facts, facts.discharge) for run in whole]
    else:
        runs = read_all(item.source, facts)
    return [
        run.assign_attrs({key: value for key, value in labels.items() if value is not None})
        for run in runs
    ]


def _discharge(run: xr.Dataset, facts: Facts, number: int) -> xr.Dataset:
    rows = nth_discharge(run, number)
    if rows is None:
        raise InputError(
            f"{run.attrs.get('source')} has no discharge after a full charge number {number}. "
            "Lower `discharge` in the manifest."
        )
    part = run.isel(time=rows)
    start, end = part["time"].values[[0, -1]]
    part = part.assign_coords(time=part["time"].copy(data=part["time"].values - start))
    if "discharged_ah" in part:
        part["discharged_ah"] = part["discharged_ah"].copy(
            data=part["discharged_ah"].values - part["discharged_ah"].values[0]
        )
    part.attrs = {
        **run.attrs,
        "name": f"{run.attrs['name']}: {facts.cycle or number}",
        "start_soc": facts.soc or 1.0,
    }
    if "start_time" in run.attrs:
        part.attrs["start_time"] = (
            pd.Timestamp(run.attrs["start_time"]) + pd.Timedelta(seconds=round(start, 3))
        ).isoformat()
    part = with_note(
        part, f"kept discharge {number} after a full charge, {start:,.0f} to {end:,.0f} s"
    )
    return add_soc(part, facts.capacity) if facts.capacity else part
