"""Tables that already have typed columns: DataFrames, Parquet, NetCDF and vendors' binary files."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from battery_sim.core.errors import InputError, import_extra
from battery_sim.cyclers import limits, values
from battery_sim.cyclers.containers import isolated
from battery_sim.cyclers.formats import essential_role
from battery_sim.cyclers.headings import Heading, parse_heading
from battery_sim.cyclers.table import SAMPLE_ROWS, Batch, Table, from_columns
from battery_sim.cyclers.values import Column


def _column(series: pd.Series) -> Column:
    if series.dtype.kind == "M":
        series = series - pd.Timestamp(0, tz=series.dt.tz)
    if series.dtype.kind == "m":
        series = series.dt.total_seconds()
    if series.dtype.kind in "fiub":
        return series.to_numpy(dtype=float, na_value=np.nan)
    return values.strings(map(str, series))


def _headings(frame: pd.DataFrame, units: Mapping[str, str]) -> list[Heading]:
    headings = []
    for name, kind in zip(frame.columns, frame.dtypes, strict=True):
        text = " ".join(map(str, name)) if isinstance(name, tuple) else str(name)
        heading = parse_heading(text, units.get(text, ""))
        headings.append(Heading(heading.text, heading.name, "s") if kind.kind in "mM" else heading)
    return headings


def frame_table(
    frame: pd.DataFrame,
    source: str,
    container: str = "DataFrame",
    units: Mapping[str, str] | None = None,
    **more: object,
) -> Table:
    """A DataFrame's columns, and its index too if that has a name or holds times."""
    if any(frame.index.names) or frame.index.dtype.kind in "mM":
        names = [name or "time" for name in frame.index.names]
        frame = frame.reset_index(names=names, allow_duplicates=True)

    def column(index: int, count: int) -> Column:
        return _column(frame.iloc[:count, index])

    cells = frame.head(40).select_dtypes(exclude="number").to_numpy().ravel()
    decimal = values.decimal_mark(map(str, cells))
    return from_columns(
        source,
        container,
        _headings(frame, units or {}),
        column,
        len(frame),
        decimal=decimal,
        **more,
    )


def parquet_table(path: Path, source: str) -> Table:
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        limits.check(file.metadata.num_rows, limits.ROWS, "rows", source)
        limits.check(file.metadata.num_columns, limits.COLUMNS, "columns", source)
        names = file.schema_arrow.names
        first = next(file.iter_batches(SAMPLE_ROWS), file.schema_arrow.empty_table())
    head = first.to_pandas(ignore_metadata=True)

    def batches(indices: Sequence[int]) -> Iterator[Batch]:
        row = 1
        with pyarrow.parquet.ParquetFile(path) as file:
            for batch in file.iter_batches(
                2**18, columns=sorted({names[index] for index in indices})
            ):
                frame = batch.to_pandas(ignore_metadata=True)
                yield (
                    np.arange(row, row + len(frame), dtype=np.int32),
                    [_column(frame[names[index]]) for index in indices],
                )
                row += len(frame)

    return Table(
        source, "Parquet", _headings(head, {}), batches, lambda index: _column(head.iloc[:, index])
    )


def dataset_table(data: xr.Dataset, source: str) -> Table:
    """The variables along the longest dimension of an `xarray.Dataset` that is not one of ours."""
    dimension = max(data.sizes, key=lambda name: data.sizes[name], default=None)
    along = {
        str(name): variable
        for name, variable in data.variables.items()
        if variable.dims == (dimension,)
    }
    limits.check(
        8 * len(along) * data.sizes.get(dimension, 0),
        limits.UNPACKED_BYTES,
        "unpacked bytes",
        source,
    )
    frame = pd.DataFrame({name: variable.values for name, variable in along.items()})
    units = {name: str(variable.attrs.get("units", "")) for name, variable in along.items()}
    return frame_table(frame, source, "NetCDF", units)


def neware_table(path: Path, source: str, size: int, zipped: bool) -> Table:
    import_extra("NewareNDA", "binary", f"Reading {source}")
    limits.check(size, limits.UNPACKED_BYTES, "unpacked bytes", source)
    frame = isolated.run(isolated.neware, size, str(path), zipped)
    frame = frame.rename(columns={"Time": "Step Time (s)"})
    return frame_table(frame, source, "binary", preamble="Neware")


def biologic_table(path: Path, source: str) -> Table:
    import_extra("galvani", "binary", f"Reading {source}")
    size = path.stat().st_size
    limits.check(size, limits.UNPACKED_BYTES, "bytes", source)
    frame, unknown = isolated.run(isolated.biologic, size, str(path))
    table = frame_table(frame, source, "binary")
    if unknown:
        cause = f"columns that galvani does not know (numbers {', '.join(map(str, unknown))})"
        roles = {essential_role(heading.name) for heading in table.headings}
        if not roles >= {"time", "voltage"} or not {"I/mA", "<I>/mA", "(Q-Qo)/mA.h"} & set(frame):
            raise InputError(
                f"{source} is whole, but its measurements lie among {cause}. Update galvani, or "
                "export the file as text from EC-Lab."
            )
        table.repairs.append(f"passed over {cause}, and any between them")
    return table
