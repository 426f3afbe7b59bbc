"""Opens any kind of cell."""

from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from battery_sim.core import catalog
from battery_sim.core.errors import InputError, check_choice
from battery_sim.core.files import PathLike, read_json
from battery_sim.core.interfaces import Cell

if TYPE_CHECKING:
    from pybamm import ParameterValues
else:
    ParameterValues = Mapping  # So that annotations resolve without the slow import.

CellLike: TypeAlias = Cell | PathLike | ParameterValues
MODELS = ("ecm", "spm", "spme", "dfn")


def load_cell(source: CellLike, model: str | None = None, **options: Any) -> Cell:
    """A cell from a catalog name, a cell or BPX file, a voltage model's file, or a PyBaMM set.

    Physics cells take `model` ("spm", "spme" or "dfn") and the options `solver`, `overrides`,
    `options` (PyBaMM's) and `capacity`. A cell that is already open is passed through.
    """
    model = None if model is None else check_choice(str(model).lower(), "model", MODELS)
    # Not isinstance(source, Cell): that reads every property, and so builds a physics model.
    cell: Any = source if hasattr(source, "soc_at") else _open_file(source)
    if cell is None:
        from battery_sim.models.physics.opening import load_physics_cell

        cell, options = load_physics_cell(source, **options), {}
    if hasattr(cell, "with_model") and options.keys() <= {"solver"}:
        if model == "ecm":
            raise InputError(
                f"{cell.name} is a physics cell, with models spm, spme and dfn. "
                "`battery-sim reduce` makes a circuit of it."
            )
        return cell.with_model(model or cell.model, **options) if model or options else cell
    if model not in (None, cell.model):
        raise InputError(
            f"{cell.name} has no physical parameters, so it cannot run as {model}. Leave the "
            "model out, or choose a physics cell from `battery-sim list`."
        )
    if options:
        raise InputError(
            f"{', '.join(options)} applies only where a physics cell is opened from its name or "
            f"file, not to {cell.name}. Leave it out."
        )
    return cell


def _open_file(source: CellLike) -> Cell | None:
    """The circuit, pack or voltage model that `source` names; None if it is something else."""
    if not isinstance(source, str | Path):
        return None
    if Path(source).suffix.lower() == ".est":
        # Voltage models are trained in a later layer, so they are reached by the public name.
        trained = import_module("battery_sim").load_estimator(source)
        if not hasattr(trained, "soc_at"):
            raise InputError(f"{source} estimates SOC. Give a cell or a voltage model here.")
        return trained
    is_path = Path(source).suffix.lower() == ".json"
    file = (catalog.find if is_path else catalog.lookup)("parameter_sets", source)
    if file is None:
        return None
    content = read_json(file)
    if content.get("format") == "battery-sim-circuit" or "tables" in content:
        from battery_sim.models.ecm.cell import Circuit

        return Circuit.from_dict({"name": file.stem, **content}, file)
    if content.get("format") == "battery-sim-pack":
        from battery_sim.models.packs.pack import Pack

        return Pack.from_dict({"name": file.stem, **content}, file)
    return None
