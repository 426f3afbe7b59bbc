"""`read`: any cycler's file as a run."""

import re
from contextlib import closing, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from battery_sim.core.datasets import iter_runs, open_data
from battery_sim.core.errors import InputError, unknown
from battery_sim.core.files import PathLike, existing_file
from battery_sim.core.runs import check_run
from battery_sim.cyclers import limits
from battery_sim.cyclers.advice import NotARecord
from battery_sim.cyclers.columns import assign
from battery_sim.cyclers.conditions import with_temperature
from battery_sim.cyclers.containers import frames
from battery_sim.cyclers.containers.sources import damage_explained, kind_of, open_tables
from battery_sim.cyclers.finishing import end_to_end, run_of
from battery_sim.cyclers.formats import ESC, recognise
from battery_sim.cyclers.labelling import add_soc
from battery_sim.cyclers.log import load
from battery_sim.cyclers.manifest import matching
from battery_sim.cyclers.options import Options, given
from battery_sim.cyclers.refusals import with_every_fix
from battery_sim.cyclers.table import Table

Readable: TypeAlias = PathLike | pd.DataFrame | xr.Dataset


def read(source: Readable, **options: object) -> xr.Dataset:
    """Read a cycler's file, a DataFrame or a stored run, as a run on its own time stamps.

    The format, columns, units and current sign are worked out from the content. `run.attrs` says
    what was recognised (`format`, `columns`) and lists every repair (`repairs`). Options:

    - `columns`: roles to headings or column numbers from 1, as `{"current": "I_meas", "time": 2}`.
    - `units`: as `{"current": "mA", "time": "ms"}`.
    - `sign`: `"charge-positive"` or `"discharge-positive"`, as the file has it.
    - `sheet`: a worksheet, a MATLAB struct or a dataset's run, by name or by number from 1.
    - `period`: seconds between the rows of a file that has no time column.
    - `dates`: `"day-first"` or `"month-first"`.
    - `missing="drop"` leaves out rows that lack a value; `restarts="join"` joins a restarted test.
    - `temperature`: the chamber's, in °C; also the cell's, if the file has no sensor.
    - `capacity` in Ah adds `soc`, from the starting `soc` or else from where the cell is full.
    """
    return read_all(source, given(options), single=True)[0]


def read_all(source: Readable, options: Options, single: bool = False) -> list[xr.Dataset]:
    """Every record in a source. With `single`, several are refused unless `sheet` chooses."""
    path = None if isinstance(source, pd.DataFrame | xr.Dataset) else _path(source)
    where = (
        str(source if path == Path(str(source)) else path)
        if path
        else f"the {type(source).__name__}"
    )
    with np.errstate(all="ignore"):
        with damage_explained(where):
            opened = _open(source if path is None else path, path, options)
            if isinstance(opened, xr.Dataset):
                with closing(opened) if path else nullcontext():
                    stored = _stored_runs(opened, path, options, single, where)
        if isinstance(opened, xr.Dataset):
            runs = [with_temperature(run, options.temperature, path) for run in stored]
        else:
            runs = with_every_fix(partial(_lab_runs, opened, path, single, where), options, where)
        return [_with_soc(run, options) for run in runs]


def _lab_runs(
    tables: list[Table], path: Path | None, single: bool, where: str, options: Options
) -> list[xr.Dataset]:
    with damage_explained(where):
        records = _records(tables, options, where)
        scripts = single and all(recognise(table.headings) is ESC for table in records)
        _refuse_several([table.name for table in records], single and not scripts, where)
        logs = [load(table, *assign(table, options), options) for table in records]
    named = len(logs) > 1 or options.sheet is not None
    runs = [run_of(log, path, named) for log in logs]
    return [end_to_end(runs)] if single and len(runs) > 1 else runs


def _path(source: Any) -> Path:
    try:
        first, *others = matching(Path(source))
    except TypeError:
        raise InputError(
            f"Cannot read a {type(source).__name__}. Give a path, a DataFrame or a run."
        ) from None
    if others:
        raise InputError(f"{source} fits {len(others) + 1:,} files, and one is read here. Name it.")
    return Path(first)


def _open(source: Readable, path: Path | None, options: Options) -> xr.Dataset | list[Table]:
    """Tables, or a dataset if it is one of ours and so needs no interpreting."""
    if isinstance(source, pd.DataFrame):
        return [frames.frame_table(source, "the DataFrame")]
    if isinstance(source, xr.Dataset):
        data = source
    elif path is not None and path.suffix.lower() == ".zarr" and path.is_dir():
        data = open_data(path)
    elif not _is_netcdf(existing_file(source, limits.FILE_BYTES)):
        return open_tables(source, every_sheet=options.sheet is not None)
    else:
        data = xr.open_dataset(source, decode_timedelta=False)
        if "format_version" in data.attrs:
            data.close()
            data = open_data(source)
    ours = "format_version" in data.attrs or "run" in data.dims or "samples" in data.coords
    if ours or (
        path is None
        and {"time", "current", "voltage"} <= set(data.variables)
        and not options.units
        and not options.sign
    ):
        return data
    with data:
        return [frames.dataset_table(data, str(path or "the Dataset"))]


def _is_netcdf(path: Path) -> bool:
    kind = kind_of(path)
    if kind != "hdf5":
        return kind == "netcdf"
    import h5py

    with h5py.File(path, "r") as file:
        return "_NCProperties" in file.attrs


def _refuse_several(names: list[str], single: bool, where: str) -> None:
    if single and len(names) > 1:
        shown = ", ".join(names[:4]) + (", …" if len(names) > 4 else "")
        raise InputError(
            f"{where} holds {len(names):,} records ({shown}). Choose one with --sheet NAME."
        )


def _choose(names: list[str], options: Options, single: bool, where: str) -> list[int]:
    sheet = options.sheet
    if sheet is None:
        _refuse_several(names, single, where)
        return list(range(len(names)))
    wanted = str(sheet).lower()
    chosen = [i for i, name in enumerate(names) if name.lower() == wanted]
    if not chosen and re.fullmatch("[0-9]{1,9}", wanted) and 0 < int(wanted) <= len(names):
        chosen = [int(wanted) - 1]
    chosen = chosen or [i for i, name in enumerate(names) if f".{wanted}." in f".{name.lower()}."]
    if not chosen:
        raise InputError(
            f"{where}: {unknown('sheet', sheet, [name or '1' for name in names[:30]])}"
        )
    _refuse_several([names[i] for i in chosen], single, where)
    return chosen


def _stored_runs(
    data: xr.Dataset, path: Path | None, options: Options, single: bool, where: str
) -> list[xr.Dataset]:
    if "run" in data.dims:
        names = data["name"].values if "name" in data.coords else range(1, data.sizes["run"] + 1)
        runs = list(
            iter_runs(data.isel(run=_choose(list(map(str, names)), options, single, where)))
        )
    else:
        limits.check(data.sizes.get("time", 0), limits.ROWS, "rows", where)
        runs = [data.compute()]
    if not runs:
        raise InputError(f"{where} holds no run with samples. Make it again.")
    if path is None:
        return [check_run(run) for run in runs]
    origin = {"source": path.name, "format": "battery-sim (NetCDF)"}
    return [check_run(run.assign_attrs({"name": path.stem, **run.attrs, **origin})) for run in runs]


def choose_tables(tables: list[Table], options: Options, where: str) -> list[Table]:
    """Those that the option `sheet` names, or else all."""
    return [tables[i] for i in _choose([table.name for table in tables], options, False, where)]


def _records(tables: list[Table], options: Options, where: str) -> list[Table]:
    """The tables to read: those chosen with `sheet`, or all that have a current and a voltage."""
    tables = choose_tables(tables, options, where)
    records, refusals = [], []
    for table in tables:
        named = (
            replace(table, source=f"{table.source}, {table.name}")
            if table.name and len(tables) > 1
            else table
        )
        try:
            assign(named, options)
            records.append(named)
        except NotARecord as refusal:
            refusals.append((table.has_header, len(table.headings), refusal))
    if not records:
        nothing = InputError(
            f"{where}: no table of numbers was found. It needs time, current and voltage."
        )
        raise max(refusals, key=lambda refusal: refusal[:2])[2] if refusals else nothing
    return records


def _with_soc(run: xr.Dataset, options: Options) -> xr.Dataset:
    if options.soc is not None:
        run = run.assign_attrs(start_soc=options.soc)
    return add_soc(run, options.capacity) if options.capacity else run
