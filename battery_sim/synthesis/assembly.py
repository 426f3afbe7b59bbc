"""Puts finished batches together as a dataset: in memory, as a Zarr store or as a NetCDF file."""

import io
import shutil
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from battery_sim.core.runs import describe
from battery_sim.synthesis.batches import Chunking, Facts, Part, decode_netcdf
from battery_sim.synthesis.partial_output import Draft

DIMENSIONS = ("run", "time", "member")
BLOCK_RUNS = 4096
"""Coordinates are written this many runs at a time, so that memory does not grow with the runs."""


@dataclass
class Contents:
    """What a dataset holds."""

    runs: int = 0
    samples: int = 0
    longest: int = 0
    variables: dict[str, None] = field(default_factory=dict)
    splits: Counter[str] = field(default_factory=Counter)
    failed: int = 0
    first_failure: str = ""
    resumed: int = 0
    """Runs that an earlier, interrupted call had finished."""

    def add(self, facts: Facts, variables: Iterable[str]) -> None:
        self.variables |= dict.fromkeys(variables)
        self.runs += len(facts["samples"])
        self.samples += sum(facts["samples"])
        self.longest = max(self.longest, *facts["samples"])
        self.splits.update(facts["split"])
        if failures := [reason for reason in facts["stop_reason"] if reason.startswith("failed")]:
            self.failed += len(failures)
            self.first_failure = self.first_failure or failures[0]


@dataclass(frozen=True)
class Frame:
    """A dataset's dimensions and attributes."""

    summary: Contents
    layout: Chunking
    members: Sequence[str]
    attrs: Mapping[str, Any]

    def shape(self, name: str) -> tuple[int, ...]:
        sizes = (self.summary.runs, self.summary.longest, len(self.members))
        return sizes[: len(self.layout.chunk_shape(name))]

    def axes(self) -> dict[str, np.ndarray]:
        time = {"time": self.layout.period * np.arange(self.summary.longest, dtype=float)}
        return time | ({"member": _text(self.members)} if self.members else {})

    def place(
        self, name: str, batch: int, column: int, block: np.ndarray
    ) -> tuple[tuple[slice, slice], np.ndarray]:
        """Where a chunk belongs in its variable, and the part of it that lies inside."""
        run, time = batch * self.layout.runs, column * self.layout.samples
        block = block[: self.summary.runs - run, : self.summary.longest - time]
        return np.s_[run : run + block.shape[0], time : time + block.shape[1]], block


def in_memory(parts: list[Part], frame: Frame) -> xr.Dataset:
    signals = {}
    for name in frame.summary.variables:
        values = np.full(frame.shape(name), np.nan, np.float32)
        for part in parts:
            for column, chunk in enumerate(part.chunks.pop(name, ())):
                where, block = frame.place(name, part.index, column, chunk)
                values[where] = block
        signals[name] = (DIMENSIONS[: values.ndim], values, describe(name))
    facts = _columns([part.facts for part in parts])
    coordinates = {key: ("run", values, _attrs(key)) for key, values in facts.items()}
    coordinates |= {key: (key, values, _attrs(key)) for key, values in frame.axes().items()}
    return xr.Dataset(signals, coordinates, dict(frame.attrs))


def write_zarr(draft: Draft, frame: Frame) -> Path:
    """The chunks are already in place; they become a store when it has its descriptions."""
    import zarr
    from zarr.codecs import BloscCodec

    for entry in draft.store.iterdir():  # An earlier try may have been killed here.
        if entry.is_file():
            entry.unlink()
        elif entry.name in frame.summary.variables:
            (entry / "zarr.json").unlink(missing_ok=True)
        else:
            shutil.rmtree(entry)
    root = zarr.create_group(str(draft.store), zarr_format=3, attributes=dict(frame.attrs))
    for key, values in frame.axes().items():
        root.create_array(
            key,
            **_zarr_form(values),
            shape=values.shape,
            dimension_names=[key],
            attributes=_attrs(key),
        )[:] = values
    arrays: dict[str, Any] = {}
    for start, facts in _fact_blocks(draft):
        for key, values in facts.items():
            if key not in arrays:
                arrays[key] = root.create_array(
                    key,
                    **_zarr_form(values),
                    shape=(frame.summary.runs,),
                    chunks=(min(BLOCK_RUNS, frame.summary.runs),),
                    dimension_names=["run"],
                    attributes=_attrs(key),
                )
            arrays[key][start : start + values.size] = values
    for name in frame.summary.variables:
        root.create_array(
            name,
            shape=frame.shape(name),
            dtype="<f4",
            chunks=frame.layout.chunk_shape(name),
            compressors=BloscCodec(cname="lz4", clevel=5, shuffle="shuffle", typesize=4),
            fill_value=np.nan,
            chunk_key_encoding={"name": "default", "separator": "."},
            dimension_names=DIMENSIONS[: len(frame.shape(name))],
            attributes={**describe(name), "coordinates": " ".join(arrays)},
        )
    with warnings.catch_warnings():
        # Zarr notes that consolidation is not yet in its specification; xarray expects it.
        warnings.simplefilter("ignore", UserWarning)
        zarr.consolidate_metadata(str(draft.store))
    return draft.store


class _FailSafeFile(io.FileIO):
    """HDF5 crashes after a failed write, as on a full disk; so it is not told until it is done."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        left = memoryview(data).cast("B")
        size = len(left)
        try:
            while left and self.failure is None:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return 0


def write_netcdf(draft: Draft, frame: Frame) -> Path:
    # Built inside the draft, so that a kill leaves nothing else behind.
    whole = draft.store / "whole.nc"
    with _FailSafeFile(whole, "w+") as file:
        try:
            for write in (_describe_netcdf, _fill_netcdf):
                if file.failure is None:
                    write(file, draft, frame)
        finally:
            if file.failure is not None:
                file.truncate(0)
                raise file.failure
    return whole


def _describe_netcdf(file: _FailSafeFile, draft: Draft, frame: Frame) -> None:
    import h5netcdf
    import h5py

    with h5netcdf.File(file, "w") as root:
        root.attrs.update(frame.attrs)
        axes = frame.axes()
        root.dimensions = {"run": frame.summary.runs} | {k: v.size for k, v in axes.items()}

        def create(key: str, dimension: str, like: np.ndarray) -> Any:
            dtype = h5py.string_dtype() if like.dtype == object else like.dtype
            variable = root.create_variable(key, (dimension,), dtype)
            variable.attrs.update(_attrs(key))
            return variable

        for key, values in axes.items():
            create(key, key, values)[:] = values
        variables: dict[str, Any] = {}
        for start, facts in _fact_blocks(draft):
            for key, values in facts.items():
                if key not in variables:
                    variables[key] = create(key, "run", values)
                variables[key][start : start + values.size] = values
        for name in frame.summary.variables:
            root.create_variable(
                name,
                DIMENSIONS[: len(frame.shape(name))],
                "<f4",
                fillvalue=np.float32("nan"),
                chunks=tuple(map(min, frame.layout.chunk_shape(name), frame.shape(name))),
                compression="gzip",
                compression_opts=1,
                shuffle=True,
            ).attrs.update({**describe(name), "coordinates": " ".join(variables)})


def _fill_netcdf(file: _FailSafeFile, draft: Draft, frame: Frame) -> None:
    import h5py

    with h5py.File(file, "r+") as root:
        signals = {name: root[name] for name in frame.summary.variables}
        for batch in range(draft.batches):
            if file.failure is not None:
                return
            for name, sizes in draft.receipt(batch)["sizes"].items():
                for column in range(len(sizes)):
                    chunk = Path(draft.chunk(name, batch, column)).read_bytes()
                    _copy_chunk(signals[name], frame, (name, batch, column), chunk)


def _copy_chunk(variable: Any, frame: Frame, key: tuple[str, int, int], chunk: bytes) -> None:
    name, batch, column = key
    shape = frame.layout.chunk_shape(name)
    if variable.chunks == shape:
        corner = (batch * shape[0], column * shape[1], 0)[: len(shape)]
        variable.id.write_direct_chunk(corner, chunk)
    else:  # HDF5 has no chunks longer than their variable.
        where, block = frame.place(*key, decode_netcdf(chunk, shape))
        variable[where] = block


def _fact_blocks(draft: Draft) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
    start, runs, batches = 0, 0, []
    for batch in range(draft.batches):
        batches.append(draft.receipt(batch)["facts"])
        runs += len(batches[-1]["samples"])
        if runs >= BLOCK_RUNS or batch == draft.batches - 1:
            yield start, _columns(batches)
            start, runs, batches = start + runs, 0, []


def _columns(batches: Sequence[Facts]) -> dict[str, np.ndarray]:
    columns = {key: [value for facts in batches for value in facts[key]] for key in batches[0]}
    return {
        key: _text(values)
        if isinstance(values[0], str)
        else np.array(values, int if key == "samples" else float)
        for key, values in columns.items()
    }


def _text(values: Sequence[str]) -> np.ndarray:
    """Without the characters that a file cannot hold, such as NUL."""
    printable = (v if v.isprintable() else "".join(filter(str.isprintable, v)) for v in values)
    return np.array(list(printable), object)


def _zarr_form(values: np.ndarray) -> dict[str, Any]:
    if values.dtype.kind == "f":
        return {"dtype": values.dtype, "fill_value": np.nan}
    return {"dtype": str if values.dtype == object else values.dtype}


def _attrs(key: str) -> dict[str, Any]:
    units = {"ambient": "°C", "ambient_change": "K", "soc_reference_ah": "Ah"}
    if key == "time":
        return describe(key)
    return {"units": units[key]} if key in units else {}
