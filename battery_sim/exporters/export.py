"""Chooses the exporter for a subject and a format."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from battery_sim.core import catalog
from battery_sim.core.datasets import is_stored, open_data
from battery_sim.core.errors import InputError, check_choice
from battery_sim.core.files import PathLike, check_output
from battery_sim.cyclers.writing import write
from battery_sim.exporters import tables
from battery_sim.models.cells import CellLike, load_cell
from battery_sim.models.ecm.cell import Circuit

FORMATS = {
    "circuit": ("c", "fmu", "pybamm", "simscape", "csv", "mat"),
    "physics cell": ("bpx",),
    "trained estimator": ("c", "fmu", "onnx", "mcmaster"),
    "dataset or run": ("parquet", "csv", "mat"),
}
SUFFIXES = {"bpx": ".json", "mcmaster": ".py", "pybamm": ".py", "simscape": ".mat"}
"""Where the suffix is not the format's name."""
OTHER_SUFFIXES = {"c": (".h",), "simscape": (".m",), "mcmaster": (".zip",)}
"""Of a format's further files or its package, which may be named in place of the first."""


def export(
    subject: object, to: str, path: PathLike, *, cell: CellLike | None = None, series: int = 1
) -> list[Path]:
    """Write a circuit, an estimator or a dataset for another tool. Returns the files written.

    Args:
        subject: The object, its file, or its catalog name.
        to: For a circuit "c", "fmu", "pybamm", "simscape", "csv" or "mat"; for an estimator "c",
            "fmu", "onnx" or "mcmaster"; for a dataset "parquet", "csv" or "mat"; for a physics
            cell "bpx".
        path: The file. With no suffix, a folder to put it in. C code is three files, and
            Simscape's two. For "mcmaster", a `.zip` is the package to upload.
        cell: The circuit for "ekf" or "coulomb", where these are given by name.
        series: For a gauge as "onnx", the cells in series that the graph follows.
    """
    to = check_choice(str(to).lower(), "format", {name for f in FORMATS.values() for name in f})
    if series != 1 and to != "onnx":
        raise InputError("Only ONNX takes `series`. Leave it out: a gauge's C serves any pack.")
    if is_stored(subject):
        with open_data(subject) as data:
            return export(data, to, path)
    subject, target = _open(subject, cell), Path(path)
    kind = _kind(subject)
    if to not in FORMATS[kind]:
        hint = " `battery-sim reduce` makes a circuit of it." * (kind == "physics cell")
        formats = ", ".join(FORMATS[kind])
        raise InputError(f"A {kind} has no {to} form. Export it to {formats}.{hint}")
    suffix = SUFFIXES.get(to, f".{to}")
    if target.is_dir() or not target.suffix:
        stem = {"circuit": "cell", "physics cell": "cell", "trained estimator": "soc"}.get(
            kind, "data"
        )
        target /= ("Model" if to == "mcmaster" else stem) + suffix
    check_output(target, suffix, *OTHER_SUFFIXES.get(to, ()))
    if to == "c":
        from battery_sim.exporters.c_code import write_c

        return write_c(subject, target)
    if to == "simscape":
        from battery_sim.exporters.simscape import write_simscape

        return write_simscape(subject, target)
    _writer(subject, to, series)(subject, target)
    return [target]


def _open(subject: object, cell: CellLike | None) -> Any:
    if not isinstance(subject, str | Path):
        return subject
    file = catalog.lookup("estimators", subject) or Path(subject)
    if file.suffix.lower() == ".json" or not (file.is_file() or file.suffix):
        return load_cell(subject)
    from battery_sim.estimation.opening import load_estimator

    return load_estimator(subject, cell)


def _kind(subject: object) -> str:
    if isinstance(subject, xr.Dataset):
        return "dataset or run"
    if isinstance(subject, Circuit):
        return "circuit"
    if hasattr(subject, "with_parameters"):
        return "physics cell"
    if hasattr(subject, "card"):
        return "trained estimator"
    raise InputError(
        f"Cannot export {getattr(subject, 'name', type(subject).__name__)}: give a single circuit, "
        "a physics cell, a trained estimator or a dataset."
    )


def _writer(subject: Any, to: str, series: int) -> Callable[..., object]:
    if to == "pybamm":
        from battery_sim.exporters.pybamm_set import write_pybamm

        return write_pybamm
    if to == "bpx":
        from battery_sim.exporters.bpx_file import write_bpx

        return write_bpx
    if to == "fmu":
        from battery_sim.exporters.fmu import write_fmu

        return write_fmu
    if to == "onnx":
        from battery_sim.exporters.onnx_graph import write_onnx

        return partial(write_onnx, series=series)
    if to == "mcmaster":
        from battery_sim.exporters.mcmaster import write_mcmaster

        return write_mcmaster
    if isinstance(subject, Circuit):
        return {"csv": tables.write_cell_csv, "mat": tables.write_cell_mat}[to]
    if "run" not in subject.dims:
        return write
    return {
        "csv": tables.write_dataset_csv,
        "mat": tables.write_dataset_mat,
        "parquet": tables.write_dataset_parquet,
    }[to]
