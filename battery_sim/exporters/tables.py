"""A circuit as lookup tables, and a dataset as a table, for Simulink, MATLAB and data frames."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from battery_sim.core.compiling import kernel
from battery_sim.core.datasets import RUN_FACTS, get_run, run_indices
from battery_sim.core.errors import InputError
from battery_sim.core.files import atomic, spreadsheet_text
from battery_sim.core.runs import FORMAT_VERSION
from battery_sim.models.ecm.cell import DEFAULTS, Circuit
from battery_sim.models.ecm.circuit import QUANTITIES, Tables, open_circuit_voltage, place, quantity
from battery_sim.models.ecm.states import STATES, TERMS

MAX_MAT_BYTES = 2 * 2**30
"""A variable in a MATLAB v5 file can be no larger."""


def lookup_tables(
    cell: Circuit, soc: np.ndarray | None = None, temperatures: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """Every table on one (SOC, temperature) grid, as a 2-D Lookup Table block wants them.

    Such blocks interpolate linearly and the circuit geometrically, so the breakpoints, by default
    the cell's, are refined to steps of at most 0.025 in SOC and 2.5 K, where the two agree.
    """
    soc = np.append(cell.soc, cell.ocv_soc) if soc is None else soc
    soc = _refined(np.unique(soc.round(9)), 0.025)
    temperatures = _refined(cell.temperatures if temperatures is None else temperatures, 2.5)
    discharge, charge = _sample(cell.packed(), soc, temperatures)
    tables = {"soc": soc, "temperature": temperatures, "ocv": discharge[-1]}
    tables |= {name: discharge[QUANTITIES.index(name)] for name in _table_names(cell)}
    tables |= {f"{name}_charge": charge[QUANTITIES.index(name)] for name in cell.charge_tables}
    for pair in "123":
        if f"r{pair}" in tables:
            tables[f"c{pair}"] = tables[f"tau{pair}"] / tables[f"r{pair}"]
    return tables


def _table_names(cell: Circuit) -> list[str]:
    """The cell's own, and those at their defaults that its equations use."""
    held = {*cell.tables, *cell.charge_tables}
    formulas = " ".join(lag.elapsed for lag in STATES.values() if held & set(lag.needs))
    formulas += f" {TERMS['kinetic']}" * bool(held & {"a0", "a1", "a2", "a3"})
    return [*cell.tables, *(name for name in DEFAULTS if name in formulas)]


@kernel
def _sample(tables: Tables, soc: np.ndarray, temperatures: np.ndarray) -> np.ndarray:
    """On (discharge or charge, each quantity and then the OCV, SOC, temperature)."""
    out = np.empty((2, len(QUANTITIES) + 1, soc.size, temperatures.size))
    for side, i, j in np.ndindex(2, soc.size, temperatures.size):
        at = place(tables, soc[i], 1.0 - 2 * side, temperatures[j])
        for which in range(len(QUANTITIES)):
            out[side, which, i, j] = quantity(tables.logs, at, which)
        out[side, -1, i, j] = open_circuit_voltage(tables, soc[i], temperatures[j])
    return out


def _refined(grid: np.ndarray, widest: float) -> np.ndarray:
    pieces = [
        np.linspace(low, high, int(np.ceil((high - low) / widest - 1e-6)), endpoint=False)
        for low, high in pairwise(grid)
    ]
    return np.concatenate([*pieces, grid[-1:]])


def _constants(cell: Circuit) -> dict[str, float]:
    """Every plain number of the cell's file."""
    numbers = {k: v for k, v in cell.to_dict().items() if isinstance(v, float)}
    low, high = cell.voltage_limits
    return {"format_version": FORMAT_VERSION, "min_voltage": low, "max_voltage": high, **numbers}


def write_cell_csv(cell: Circuit, path: Path) -> None:
    """One row for each pair of temperature and SOC."""
    tables = lookup_tables(cell)
    soc, temperature = np.meshgrid(tables.pop("soc"), tables.pop("temperature"), indexing="ij")
    columns = {"temperature": temperature, "soc": soc, **tables}
    frame = pd.DataFrame({name: table.T.ravel() for name, table in columns.items()})
    with atomic(path) as draft:
        frame.assign(**_constants(cell)).to_csv(draft, index=False, float_format="%.8g")


def write_cell_mat(cell: Circuit, path: Path) -> None:
    save_mat({"name": cell.name, **lookup_tables(cell), **_constants(cell)}, path)


def save_mat(variables: Mapping[str, object], path: Path) -> None:
    from scipy.io import savemat

    with atomic(path) as draft, draft.open("wb") as file:
        savemat(file, variables, do_compression=True, long_field_names=True)
        file.seek(0)  # The first 116 bytes are free text, and the one place that is not compressed.
        file.write(b"MATLAB 5.0 MAT-file, written by battery-sim".ljust(116))


def _frames(data: xr.Dataset) -> Iterator[pd.DataFrame]:
    """Each run as rows of time, with the same columns, one run in memory at a time."""
    facts = [key for key in ("name", *RUN_FACTS) if key in data.coords]
    for index in _indices(data):
        run = get_run(data, index)
        columns: dict[str, Any] = {"run": index, "time": run["time"].values}
        for name, variable in data.data_vars.items():
            shape = (run.sizes["time"], *variable.shape[2:])
            values = (run[name].values if name in run else np.full(shape, np.nan)).astype("f4")
            if values.ndim == 1:
                columns[str(name)] = values
            else:
                columns |= {f"{name}_{k}": column for k, column in enumerate(values.T, 1)}
        yield pd.DataFrame(columns | {key: data[key].values[index] for key in facts})


def _indices(data: xr.Dataset) -> list[int]:
    indices = run_indices(data).tolist()
    if not indices:
        raise InputError("The dataset holds no finished run, so there is nothing to export.")
    return indices


def write_dataset_csv(data: xr.Dataset, path: Path) -> None:
    with atomic(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        for count, frame in enumerate(_frames(data)):
            texts = {
                key: spreadsheet_text(frame[key].iloc[0])
                for key in frame.select_dtypes(exclude="number")
            }
            frame.assign(**texts).to_csv(file, index=False, header=count == 0)


def write_dataset_parquet(data: xr.Dataset, path: Path) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    tables = (pa.Table.from_pandas(frame, preserve_index=False) for frame in _frames(data))
    first = next(tables)
    schema = first.schema.with_metadata({key: str(value) for key, value in data.attrs.items()})
    with atomic(path) as draft, pq.ParquetWriter(draft, schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def write_dataset_mat(data: xr.Dataset, path: Path) -> None:
    """A cell array `runs` of structs, each with its signals and its facts."""
    indices = _indices(data)
    samples = data["samples"].values.sum() if "samples" in data else data["voltage"].size
    size = 8 * int(samples) * (1 + sum(v[0, 0].size for v in data.data_vars.values()))
    if size > MAX_MAT_BYTES:
        raise InputError(
            f"The dataset is {size / 2**30:.1f} GB, and a .mat file holds 2 GB. Export it as "
            "Parquet, or read the NetCDF file with MATLAB's ncread."
        )
    runs = np.empty(len(indices), object)
    for k, index in enumerate(indices):
        run = get_run(data, index)
        signals = {str(name): run[name].values for name in ("time", *run.data_vars)}
        runs[k] = run.attrs | {name: v.reshape(len(v), -1) for name, v in signals.items()}
    save_mat({"runs": runs, "format_version": FORMAT_VERSION}, path)
