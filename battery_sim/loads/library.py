"""Finds loads by name or path, and reads each file once."""

import os
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from battery_sim.core import catalog
from battery_sim.core.errors import InputError, unknown
from battery_sim.core.files import check_version, note_input, read_toml
from battery_sim.loads.opening import profile_from_data, profile_from_file, protocol_text
from battery_sim.loads.profiles import Profile
from battery_sim.loads.protocols import MAX_LINES, parse_protocol
from battery_sim.loads.sentences import Instruction
from battery_sim.loads.vehicle import DEFAULT_VEHICLE, Vehicle, adjusted


class Protocol(NamedTuple):
    """A protocol from a file, with the settings that the file gives it."""

    instructions: tuple[Instruction, ...]
    folder: Path
    vehicle: Vehicle | None = None
    repeat: int | None = None
    """How often it plays, unless its user says."""
    derate: bool = False
    """At a voltage limit it is cut back, and never stops the run."""


Content = Profile | Protocol


@dataclass
class Library:
    """Remembers what each name led to, so that all runs of a dataset see the same files."""

    folder: Path | None = None
    """Where relative paths are looked for first."""
    _found: dict[tuple[str, Path | None], Content | None] = field(default_factory=dict)
    _data: dict[int, tuple[object, Profile]] = field(default_factory=dict)

    def lookup(self, name: str, folder: Path | None) -> Content | None:
        if (key := (name, folder)) not in self._found:
            self._found[key] = _lookup(name, folder)
        return self._found[key]

    def find(self, name: str, folder: Path | None) -> Content:
        return self.lookup(name, folder) or _read_afresh(catalog.find("cycles", name))

    def keep(self, profile: Profile) -> str:
        """A name by which a protocol can run this table."""
        name = f"{profile.name} no. {len(self._found)}"
        self._found[name, self.folder] = profile
        return name

    def profile(self, data: object) -> Profile:
        # The object is compared too, since the ids are stale once the library is on a worker.
        if id(data) not in self._data or self._data[id(data)][0] is not data:
            self._data[id(data)] = data, profile_from_data(data)
        return self._data[id(data)][1]


def _lookup(name: str, folder: Path | None) -> Content | None:
    if folder is not None and os.path.isfile(os.path.join(folder, name)):
        return _read_afresh(folder / name)
    if os.environ.get("BATTERY_SIM_PATH") or os.path.isfile(name):
        file = catalog.lookup("cycles", name)
        return _read_afresh(file) if file else None
    file = _shipped().get(name.lower())
    return _read(file, ()) if file else None


@lru_cache(maxsize=1)
def _shipped() -> dict[str, Path]:
    """The catalog that comes with the package, which does not change while it runs."""
    return catalog.entries("cycles")


def _read_afresh(file: Path) -> Content:
    note_input(file)
    status = os.stat(file)
    return _read(file, (status.st_ino, status.st_size, status.st_mtime_ns))


@lru_cache(maxsize=32)
def _read(file: Path, version: tuple[int, ...]) -> Content:
    if file.suffix.lower() == ".toml":
        return _read_cycle(file)
    if text := protocol_text(file):
        return Protocol(parse_protocol(text, str(file)), file.parent)
    return profile_from_file(file)


def _read_cycle(file: Path) -> Protocol:
    """A TOML cycle: a protocol, with the vehicle that drives it and how it is played."""
    content = read_toml(file)
    check_version(content, 1, file)
    keys = ("format_version", "description", "load", "vehicle", "repeat", "derate")
    try:
        for key in content:
            if key not in keys:
                raise unknown("key", key, keys)
        if "load" not in content:
            raise InputError("'load' is missing. Add it.")
        text = as_text(content["load"])
        vehicle = adjusted(DEFAULT_VEHICLE, content["vehicle"]) if "vehicle" in content else None
        repeat, derate = content.get("repeat"), content.get("derate", False)
        if repeat is not None and (type(repeat) is not int or repeat < 1):
            raise InputError(f"repeat is {str(repeat)[:40]}. Give a count from 1.")
        if not isinstance(derate, bool):
            raise InputError(f"derate is {str(derate)[:40]}. Give true or false.")
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    return Protocol(parse_protocol(text, f"{file}, load"), file.parent, vehicle, repeat, derate)


def as_text(items: object) -> str:
    """The text of a list of steps, in which PyBaMM's users group cycles as tuples."""
    lines: list[str] = []
    pending = [items]
    for _ in range(2 * MAX_LINES):
        if not pending:
            return "\n".join(lines)
        item = pending.pop()
        if isinstance(item, list | tuple):
            pending += reversed(item)
        elif isinstance(item, str | os.PathLike):
            lines.append(os.fspath(item))
        else:
            raise InputError(
                f"A protocol is a list of text, and this one holds {type(item).__name__}. "
                "For a table of current, give a Dataset or DataFrame with `time` and `current`."
            )
    raise InputError(f"The protocol is over the limit of {MAX_LINES:,} steps. Use `repeat`.")
