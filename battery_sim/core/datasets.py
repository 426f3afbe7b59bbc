"""The dataset: many runs on one uniform grid, as (run, time), NaN after each run's end.

Signals are float32. What a run holds as attributes, a dataset holds as coordinates along `run`:
always `name` (unique), `samples` and the keys of `RUN_FACTS`; with a pack's log, `cells_in_series`.
"""

import json
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np
import xarray as xr

from battery_sim.core.errors import InputError, unknown
from battery_sim.core.files import (
    PathLike,
    atomic,
    check_output,
    check_version,
    existing_file,
    note_input,
)
from battery_sim.core.object_stores import address, check_reachable
from battery_sim.core.resampling import resample
from battery_sim.core.runs import FORMAT_VERSION, describe

SPLITS = ("train", "validation", "test")
RUN_FACTS: dict[str, Any] = {
    "cell": "",
    "model": "measured",
    "cycle": "",
    "ambient": np.nan,
    "split": "",
    "stop_reason": "",
    "soc_reference_ah": np.nan,
    "soh": 1.0,
}
"""With the value that stands for "not known"."""

CHUNK_SAMPLES = 16_384
MAX_BYTES_IN_MEMORY = 8 * 2**30


def dataset_attrs(**attrs: object) -> dict[str, Any]:
    """Format and library versions, with `attrs` (such as recipe and seed) that are not None."""
    versions = {}
    for library in ("battery-sim", "numpy", "numba", "xarray", "pybamm", "casadi"):
        try:
            versions[library] = metadata.version(library)
        except metadata.PackageNotFoundError:
            continue
    given = {key: value for key, value in attrs.items() if value is not None}
    return {"format_version": FORMAT_VERSION, "library_versions": json.dumps(versions), **given}


def stack(runs: Sequence[xr.Dataset], period: float = 1.0, **attrs: object) -> xr.Dataset:
    """Resample runs, each from time 0, into one dataset in memory."""
    runs = [resample(run, period) for run in runs]
    samples = np.array([run.sizes["time"] for run in runs])
    templates = {str(name): run[name] for run in runs for name in run.data_vars}
    size = 4 * len(runs) * int(samples.max()) * len(templates)
    if size > MAX_BYTES_IN_MEMORY:
        raise InputError(
            f"{len(runs):,} runs of up to {samples.max():,} samples need {size / 2**30:,.0f} GB, "
            f"over the limit of {MAX_BYTES_IN_MEMORY / 2**30:.0f} GB. Use a longer period, or "
            "keep the longest runs in a dataset of their own."
        )
    signals = {}
    for name, template in templates.items():
        if len({run[name].shape[1:] for run in runs if name in run}) > 1:
            raise InputError(
                "These runs are of packs of several sizes. Make a dataset for each size."
            )
        values = np.full((len(runs), samples.max(), *template.shape[1:]), np.nan, np.float32)
        for row, run in zip(values, runs, strict=True):
            if name in run:
                row[: run.sizes["time"]] = run[name].values
        signals[name] = (("run", *template.dims), values, describe(name))
    facts = {
        key: ("run", np.array([run.attrs.get(key, missing) for run in runs], type(missing)))
        for key, missing in RUN_FACTS.items()
    }
    if any("cells_in_series" in run.attrs for run in runs):
        counts = [run.attrs.get("cells_in_series", 1) for run in runs]
        facts["cells_in_series"] = ("run", np.array(counts))
    return xr.Dataset(
        signals,
        coords={
            "time": ("time", period * np.arange(samples.max(), dtype=float), describe("time")),
            "name": ("run", _unique_names(runs)),
            "samples": ("run", samples),
            **facts,
        },
        attrs=dataset_attrs(**attrs),
    )


def _unique_names(runs: Sequence[xr.Dataset]) -> list[str]:
    names = [str(run.attrs.get("name") or run.attrs.get("source") or "run") for run in runs]
    counts = Counter(names)
    return [name if counts[name] == 1 else f"{name} #{k}" for k, name in enumerate(names)]


def run_indices(data: xr.Dataset, split: str | None = None) -> np.ndarray:
    """The runs of one split (of all, for None or "all") that have samples and did not fail."""
    keep = np.ones(data.sizes["run"], bool)
    if "samples" in data.coords:
        keep &= data["samples"].values > 1
    if "stop_reason" in data.coords:
        reasons = data["stop_reason"].values
        keep &= np.array([not str(reason).startswith("failed") for reason in reasons], bool)
    if split not in (None, "all"):
        splits = data["split"].values if "split" in data.coords else np.full(keep.size, "")
        if split not in SPLITS and split not in splits:
            raise unknown("split", split, {"all", *SPLITS, *filter(None, map(str, splits))})
        keep &= splits == split
    return np.flatnonzero(keep)


def get_run(data: xr.Dataset, index: int) -> xr.Dataset:
    """One run, in memory as float64, with its coordinates as attributes. Reads only that run."""
    facts = {
        str(key): np.asarray(coordinate.variable[index].values).item()
        for key, coordinate in data.coords.items()
        if coordinate.dims == ("run",)
    }
    length = facts.pop("samples", None)
    if length is None:
        length = np.isfinite(data["voltage"].isel(run=index).values).sum()
    row = data.drop_vars([key for key in (*facts, "samples") if key in data.coords])
    with _damage_explained(data.encoding.get("source", "The dataset")):
        row = row.isel(run=index, time=slice(int(length))).astype(float)
    known = {key: value for key, value in facts.items() if value != "" and value == value}
    absent = [name for name, variable in row.data_vars.items() if np.isnan(variable.values).all()]
    run = row.drop_vars(absent)
    run.attrs = {"format_version": FORMAT_VERSION, "name": f"run {index}", **known}
    if "soc_reference_ah" in data.attrs:
        run.attrs.setdefault("soc_reference_ah", data.attrs["soc_reference_ah"])
    return run


def iter_runs(data: xr.Dataset, split: str | None = None) -> Iterator[xr.Dataset]:
    return (get_run(data, int(index)) for index in run_indices(data, split))


def is_stored(source: object) -> TypeGuard[str | Path]:
    """Whether `source` names a NetCDF file or a Zarr store."""
    return isinstance(source, str | Path) and Path(source).suffix.lower() in (".nc", ".zarr")


def open_data(path: PathLike, *along: str) -> xr.Dataset:
    """A stored run, or a stored dataset, whose signals are read only when they are used.

    `along` are the dimensions that may take the place of `time`.
    """
    note_input(path)
    source, options = _backend(path)
    with _damage_explained(path):
        data = xr.open_dataset(source, decode_timedelta=False, cache=False, **options)
        data.encoding["source"] = address(path) or os.path.abspath(path)
        for variable in (data.coords if "run" in data.dims else data.variables).values():
            variable.load()
    check_version(data.attrs, FORMAT_VERSION, path)
    if {"time", *along}.isdisjoint(data.dims):
        raise InputError(f"{path} has no dimension `time`, so it is neither a run nor a dataset.")
    return data


def _backend(path: PathLike) -> tuple[Any, dict[str, Any]]:
    """What xarray is to open, and with which engine. Its own guess could be any installed one."""
    url = address(path)
    if url is None and not os.path.isdir(path):
        with existing_file(path).open("rb") as file:
            return path, {"engine": "scipy" if file.read(3) == b"CDF" else "h5netcdf"}
    from zarr.storage import FsspecStore, LocalStore

    from battery_sim.core.zarr_codecs import KnownCodecsOnly

    if url is not None:
        check_reachable(url)
    store = (
        FsspecStore.from_url(url, read_only=True, storage_options={"use_listings_cache": False})
        if url
        else LocalStore(Path(path).absolute(), read_only=True)
    )
    return KnownCodecsOnly(store), {"engine": "zarr", "consolidated": False}


@contextmanager
def _damage_explained(source: object) -> Iterator[None]:
    """The storage libraries raise nearly every kind of error on a damaged file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{source} is not a whole NetCDF file or Zarr store. "
            "Make it again with `battery-sim generate` or `battery-sim convert`."
        ) from error


def save_data(data: xr.Dataset, path: PathLike) -> None:
    """Write a dataset or a run as NetCDF, compressed in chunks of one run."""
    encoding = {
        name: {
            "zlib": True,
            "complevel": 1,
            "shuffle": True,
            "chunksizes": tuple(
                1 if dim == "run" else min(size, CHUNK_SAMPLES)
                for dim, size in variable.sizes.items()
            ),
        }
        for name, variable in data.data_vars.items()
        if variable.size > 1 and variable.dtype.kind in "fiub"
    }
    with atomic(check_output(path, ".nc")) as draft:
        # Through memory: HDF5 cannot recover from a failed write, as on a full disk.
        draft.write_bytes(data.drop_encoding().to_netcdf(engine="h5netcdf", encoding=encoding))
