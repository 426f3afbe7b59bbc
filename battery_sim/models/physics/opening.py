"""Opens a physics cell: its own file, a BPX file, or a PyBaMM set by its name or its values."""

import difflib
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from battery_sim.core import catalog
from battery_sim.core.errors import InputError, check_choice, check_positive
from battery_sim.core.files import Content, PathLike, check_version, read_json
from battery_sim.core.settings import Celsius, Settings, parse
from battery_sim.models.physics import bpx_files
from battery_sim.models.physics.building import was_built
from battery_sim.models.physics.cell import FORMAT, FORMAT_VERSION, MODELS, PhysicsCell
from battery_sim.models.physics.options import check_options
from battery_sim.models.physics.overrides import Overrides
from battery_sim.models.physics.parameters import Parameters, set_names

if TYPE_CHECKING:
    from pybamm import ParameterValues


class _CellFile(Settings):
    format: Literal["battery-sim-physics-cell"]
    format_version: int = FORMAT_VERSION
    name: str
    description: str = ""
    source: str = ""
    parameter_set: str | None = None
    bpx: Content | None = None
    overrides: Content = {}  # noqa: RUF012 (pydantic copies defaults)
    options: Content = {}  # noqa: RUF012
    model: Literal["spm", "spme", "dfn"] = "dfn"
    capacity_ah: float | None = None
    temperature_range: tuple[Celsius, Celsius] | None = None
    notes: Content = {}  # noqa: RUF012


def load_physics_cell(
    source: "PathLike | Content | ParameterValues",
    *,
    model: str | None = None,
    solver: str = "fast",
    overrides: Overrides | None = None,
    options: Mapping[str, object] | None = None,
    capacity: float | None = None,
    **unknown: object,
) -> PhysicsCell:
    """Open a physics cell's file, a BPX file, or a PyBaMM set by its name or its values.

    Args:
        source: A path, a name or a `pybamm.ParameterValues`.
        model: "spm", "spme" or "dfn". By default the file's own, otherwise "dfn".
        solver: "fast", or "pybamm" for PyBaMM's adaptive solver.
        overrides: New numbers or functions, by PyBaMM's parameter names.
        options: PyBaMM's model options, such as {"SEI": "reaction limited"}.
        capacity: Scale the cell to this slow capacity, in Ah.
    """
    for name in unknown:
        check_choice(name, "option", ("model", "solver", "overrides", "options", "capacity"))
    base, label, card = _describe(source)
    chosen = check_options(card.options, label) | check_options(options or {}, label)
    parameters = Parameters(base, label, options=chosen)
    for changes in (bpx_files.state_of(base, label), card.overrides, overrides or {}):
        parameters = parameters.changed(changes)
    size = card.capacity_ah if capacity is None else capacity
    size = None if size is None else check_positive(size, f"{label}: capacity", "Ah")
    cell = PhysicsCell(
        card.name,
        parameters,
        capacity_ah=size,
        trusted_range=card.temperature_range,
        description=card.description,
        notes=card.notes,
    )
    cell = cell.with_model(model or card.model, solver)
    # What a user wrote is checked now. A set taken as it is can wait, and may never need PyBaMM.
    is_known = any(was_built(parameters, model) for model in MODELS)
    if (parameters.overrides or not isinstance(base, str)) and not is_known:
        parameters.values()
    return cell


def cell_of_bpx(content: Content, name: str, model: str) -> PhysicsCell:
    return load_physics_cell({"format": FORMAT, "name": name, "model": model, "bpx": content})


def _describe(source: "PathLike | Content | ParameterValues") -> tuple[Any, str, _CellFile]:
    """The parameters before any overrides, what to call them in messages, and the rest."""

    def card(name: str, **fields: object) -> _CellFile:
        return parse(_CellFile, {"format": FORMAT, "name": name, **fields}, name)

    pybamm = sys.modules.get("pybamm")
    if pybamm is not None and isinstance(source, pybamm.ParameterValues):
        return source.copy(), "The parameter set", card("pybamm-values")
    if isinstance(source, dict) and source.get("format") == FORMAT:
        return _stored(source, str(source.get("name")))
    if not isinstance(source, str | Path):
        raise InputError(
            f"Cannot make a cell of a {type(source).__name__}. Give a name from `battery-sim "
            "list`, a cell file, a BPX file, or a PyBaMM set's name or ParameterValues."
        )
    file = catalog.lookup("parameter_sets", source)
    if file is None:
        if Path(source).suffix or len(Path(source).parts) > 1 or Path(source).is_dir():
            catalog.find("parameter_sets", source)
        name = _set_name(str(source), "cell", list(catalog.entries("parameter_sets")))
        return name, name, card(name)
    content = read_json(file)
    if bpx_files.is_bpx(content):
        bpx = bpx_files.checked(content, file)
        model = str(bpx["Header"].get("Model")).lower()
        return bpx, str(file), card(file.stem, model=model if model in MODELS else "dfn")
    if content.get("format") != FORMAT:
        raise InputError(
            f"{file} is neither a battery-sim cell nor a BPX file: it has no known 'format' and "
            "no 'Header'. Check the path."
        )
    return _stored({"name": file.stem, **content}, file)


def _stored(content: Mapping[str, object], file: object) -> tuple[Any, str, _CellFile]:
    check_version(content, FORMAT_VERSION, file)
    stored = parse(_CellFile, content, file)
    if (span := stored.temperature_range) and span[0] > span[1]:
        raise InputError(f"{file}: temperature_range is {list(span)}. Give the colder end first.")
    if stored.bpx is not None and stored.parameter_set is None:
        return bpx_files.checked(stored.bpx, file), str(file), stored
    if stored.parameter_set is not None and stored.bpx is None:
        return _set_name(stored.parameter_set, f"parameter_set in {file}:", []), str(file), stored
    raise InputError(f"{file} should hold one of 'parameter_set' and 'bpx'. Give exactly one.")


def _set_name(name: str, what: str, others: list[str]) -> str:
    sets = {known.lower(): known for known in set_names()}
    if name.lower() in sets:
        return sets[name.lower()]
    known = {other: other for other in others} | sets
    close = difflib.get_close_matches(name[:200].lower(), known, n=3)
    hint = f" Did you mean {' or '.join(repr(known[match]) for match in close)}?" if close else ""
    raise InputError(f"Unknown {what} {name[:200]!r}.{hint} Known: {', '.join(known.values())}.")
