"""Manifests: TOML lists of lab files, each with what the file itself does not say."""

import fnmatch
import glob
import os
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from battery_sim.core.errors import InputError
from battery_sim.core.files import Content, PathLike, check_version, read_toml
from battery_sim.core.settings import parse
from battery_sim.cyclers import limits
from battery_sim.cyclers.options import Options

FORMAT_VERSION = 1
_TEMPERATURE = "{T}"


class Facts(Options):
    """Reading options and labels. At the top of a manifest they are every file's defaults."""

    cell: str | None = None
    cycle: str | None = None
    split: Literal["train", "validation", "test"] | None = None
    soh: Annotated[float, Field(gt=0, le=1.5)] | None = None
    discharge: Annotated[int, Field(ge=1)] | None = None


class ListedFiles(Facts):
    path: str | list[str]
    name: str | None = None
    exclude: list[str] = []  # noqa: RUF012


class Manifest(Facts):
    format_version: int = FORMAT_VERSION
    description: str = ""
    download: str = ""
    """Makes it a lab recipe, whose files are looked for in a folder given beside it."""
    cite: str = ""
    exclude: list[str] = []  # noqa: RUF012 (pydantic copies defaults)
    files: Annotated[list[ListedFiles], Field(min_length=1)]


@dataclass(frozen=True)
class Listed:
    path: Path
    facts: Facts
    name: str | None = None


def load_manifest(path: Path) -> Manifest:
    content = read_toml(path)
    check_version(content, FORMAT_VERSION, path)
    if "files" not in content and "file" not in content:
        raise InputError(
            f"{path} lists no [[files]], so it is no manifest of lab files. "
            "If it is a recipe for simulated data, use `battery-sim generate`."
        )
    return parse(Manifest, content, path)


def matching(source: PathLike) -> list[PathLike]:
    """What a Unix shell makes of `~` and `*.csv`, which Windows and Python hand on as typed."""
    text = os.path.expanduser(source)
    if os.path.lexists(source) or os.path.lexists(text):
        return [source if os.path.lexists(source) else text]
    pattern = text.replace("[", "[[]")  # Labs put brackets in names, and Windows takes them so.
    found = glob.iglob(pattern, recursive=True) if re.search("[*?]", text) else ()
    names = [name for name in islice(found, limits.FILES + 1) if not _is_clutter(Path(name).name)]
    limits.check(len(names), limits.FILES, "files", text)
    return [*sorted(names)] or [source]


def _is_clutter(name: str) -> bool:
    """Hidden files, Excel's lock files, and what Windows and macOS leave in folders."""
    return name.startswith((".", "~$", "__MACOSX")) or name.lower() in ("thumbs.db", "desktop.ini")


def files_under(folder: Path) -> list[Path]:
    """Every file under a folder, in order, but for the clutter. A Zarr store counts as one."""
    found: list[Path] = []
    for parent, folders, names in os.walk(folder):
        stores = [name for name in folders if name.lower().endswith(".zarr")]
        folders[:] = sorted(name for name in {*folders} - {*stores} if not _is_clutter(name))
        found += [Path(parent, name) for name in sorted(names + stores) if not _is_clutter(name)]
        limits.check(len(found), limits.FILES, "files", str(folder))
    return found


def overlay(*layers: Options) -> Facts:
    """Later layers win where they say something; column and unit maps are merged."""
    merged: Content = {}
    for layer in layers:
        for key in layer.model_fields_set & Facts.model_fields.keys():
            value = getattr(layer, key)
            merged[key] = {**merged.get(key, {}), **value} if isinstance(value, dict) else value
    return Facts(**merged)


def listed_files(manifest: Manifest, source: Path, root: Path) -> list[Listed]:
    """The manifest's files. A lab recipe's may lie at any depth under `root`, or be absent."""
    everything = files_under(root) if manifest.download else None
    listed = []
    for number, entry in enumerate(manifest.files):
        for pattern in [entry.path] if isinstance(entry.path, str) else entry.path:
            found = [
                Listed(path, overlay(manifest, named, entry), entry.name)
                for path, named in _matches(pattern.replace("\\", "/"), root, everything)
                if path != source
                and not any(
                    fnmatch.fnmatchcase(_folded(path.name), _folded(unwanted))
                    for unwanted in manifest.exclude + entry.exclude
                )
            ]
            if not found and not manifest.download:
                raise InputError(
                    f"{source}, files.{number}.path: nothing matches {pattern!r}. Paths start at "
                    "the manifest's folder."
                )
            listed += found
            limits.check(len(listed), limits.FILES, "files", str(source))
    if not listed:
        raise InputError(
            f"{root} holds none of the files of {source.stem}. Get them from {manifest.download}."
        )
    return listed


def _matches(
    pattern: str, root: Path, everything: list[Path] | None
) -> Iterator[tuple[Path, Options]]:
    """Files that fit a pattern, each with the temperature that stands in the place of `{T}`."""
    if everything is None and os.path.isfile(root / pattern):
        yield root / pattern, Options()
        return
    if everything is None:
        fixed = re.split(r"[*?\[{]", pattern)[0]
        if fixed == pattern:
            yield from ((path, Options()) for path in files_under(root / pattern))
            return
        folder, _, _ = fixed.rpartition("/")
        root, pattern = root / folder, pattern[len(folder) :].lstrip("/")
    parts = _folded(pattern).split("/")
    for path in files_under(root) if everything is None else everything:
        names = [_folded(name) for name in path.relative_to(root).parts]
        if everything is None and "**" not in parts and len(names) != len(parts):
            continue
        wanted = parts[parts.index("**") + 1 :] if "**" in parts else parts
        if (named := _fit(wanted, names[-len(wanted) :])) is not None:
            yield path, named


def _folded(name: str) -> str:
    """A name as every system would match it: macOS writes `ü` as two characters."""
    return unicodedata.normalize("NFC", name).lower()


def _fit(parts: list[str], names: list[str]) -> Options | None:
    named = Options()
    for part, name in zip(parts, names, strict=False):
        before, marker, after = part.partition(_TEMPERATURE.lower())
        if not marker:
            if not fnmatch.fnmatchcase(name, part):
                return None
            continue
        numbers = re.finditer(r"(?<!\d)(?=((n|m|-|)(\d{1,2}))(?!\d))", name)
        fits = [
            found
            for found in numbers
            if fnmatch.fnmatchcase(name[: found.start()], before)
            and fnmatch.fnmatchcase(name[found.end(1) :], after)
        ]
        if not fits:
            return None
        named = Options(temperature=-min(int(fits[0][3]), 80) if fits[0][2] else int(fits[0][3]))
    return named if len(parts) == len(names) else None
