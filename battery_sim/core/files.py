"""Reading settings files with good errors, and writing outputs whole or not at all."""

import json
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from battery_sim.core import ownership, staging, transactions
from battery_sim.core.errors import InputError
from battery_sim.core.object_stores import address

PathLike = str | os.PathLike[str]
Content = dict[str, Any]
"""Named values as a JSON or TOML file holds them, of any depth and not yet checked."""

MAX_SETTINGS_BYTES = 32 * 2**20
MAX_NESTING = 32
_NOT_ON_WINDOWS = re.compile(r'(?i)[<>:"|?*]|[. ]$|^(con|prn|aux|nul|com\d|lpt\d)(\.|$)')


def note_input(path: PathLike) -> None:
    """Say that a file or a store is about to be read, so that the command cannot replace it."""
    if (transaction := transactions.current()) is not None:
        transaction.will_read(Path(path))


def note_working_file(path: PathLike) -> None:
    """Say that a file, such as a checkpoint or a cache, is no input and is written at once."""
    if (transaction := transactions.current()) is not None:
        transaction.exempt(Path(path))


def existing_file(path: PathLike, max_bytes: int | None = None) -> Path:
    """`path`, if it is an ordinary file, not empty and not over `max_bytes`."""
    file = Path(path)
    if os.path.isdir(file):
        raise InputError(f"{file} is a folder. Give a file.")
    note_input(file)
    if not os.path.isfile(file):
        raise InputError(f"{file}: no such file. Check the path.")
    size = file.stat().st_size
    if size == 0:
        raise InputError(f"{file} is empty. Save or export it again.")
    if max_bytes is not None and size > max_bytes:
        raise InputError(
            f"{file} is {size / 2**20:,.0f} MB, over the limit of {max_bytes / 2**20:,.0f} MB "
            "for this kind of file. Check that it is the file you meant, or split it."
        )
    return file


def read_text(path: PathLike) -> str:
    """A settings file's text, as editors save it: UTF-8 or UTF-16 with a BOM, or Windows-1252."""
    raw = existing_file(path, MAX_SETTINGS_BYTES).read_bytes()
    encodings = ["utf-16"] if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        try:
            text = raw.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path} is a binary file, where text was expected. Check the path.")


def read_toml(path: PathLike) -> Content:
    return _parse(path, "TOML")


def read_json(path: PathLike) -> Content:
    return _parse(path, "JSON")


def _unique_keys(pairs: list[tuple[str, object]]) -> Content:
    table: Content = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r} appears twice")
        table[key] = value
    return table


def _parse(path: PathLike, language: str) -> Content:
    text = read_text(path)
    too_deep = InputError(f"{path} nests deeper than {MAX_NESTING} levels. Flatten it.")
    try:
        if language == "TOML":
            content = tomllib.loads(text)
        else:
            content = json.loads(text, object_pairs_hook=_unique_keys)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(f"{path} is not valid {language}: {error}. Correct it there.") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} should hold one object with named fields. Check the path.")
    level: list[Any] = [content]
    for _ in range(MAX_NESTING):
        children = (node.values() if isinstance(node, dict) else node for node in level)
        level = [item for items in children for item in items if isinstance(item, dict | list)]
    if level:
        raise too_deep
    return content


def check_version(content: Mapping[str, object], supported: int, source: object) -> None:
    """Refuse a file from a later release. One with no `format_version` is of version 1."""
    version = content.get("format_version", 1)
    if str(version).removesuffix(".0") not in map(str, range(1, supported + 1)):
        raise InputError(
            f"{source} has format_version {str(version)[:20]}, and this release reads up to "
            f"{supported}. Upgrade battery-sim."
        )


def check_output(path: PathLike, *suffixes: str, folder: bool = False) -> Path:
    """Refuse, before any long work, an output that could not or must not be written."""
    target = Path(path)
    if url := address(path):
        raise InputError(f"Cannot write {url}: only `generate` writes to an object store.")
    if suffixes and target.suffix.lower() not in suffixes:
        raise InputError(f"Cannot write {target}: end its name in {' or '.join(suffixes)}.")
    if staging.WINDOWS and target.name != ".." and _NOT_ON_WINDOWS.search(target.name):
        raise InputError(f"Cannot write {target}: Windows allows no such name. Give another.")
    if os.path.exists(target) and not (target.is_dir() if folder else target.is_file()):
        kind = "a folder" if folder else "an ordinary file"
        raise InputError(f"Cannot write {target}: it exists and is not {kind}. Give another name.")
    parent = next((p for p in target.absolute().parents if os.path.exists(p)), target)
    is_store = folder and target.suffix.lower() == ".zarr"
    if folder and not is_store and target.is_dir():
        parent = target
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise InputError(f"Cannot write {target}: {parent} is not a folder that you can write to.")
    if (is_store or not folder) and (transaction := transactions.current()) is not None:
        transaction.will_write(target)
    if is_store and (stranger := ownership.stranger_in_store(target)):
        raise InputError(
            f"Cannot write {target}: it holds {stranger.relative_to(target)}, which is not part "
            "of a Zarr store and would be lost. Move that, or give another name."
        )
    if staging.WINDOWS and target.is_file():
        try:
            staging.move(target, target)  # This fails while Excel, say, has the file open.
        except OSError as error:
            raise transactions.cannot_write(target, error) from None
    return target


def check_folder(path: PathLike, names: Iterable[str]) -> Path:
    """As `check_output`, for a folder and the files that will go into it, which all bear marks."""
    folder, transaction = check_output(path, folder=True), transactions.current()
    for file in (check_output(folder / name) for name in names):
        if transaction and transaction.is_side_file(file) and not ownership.is_marked(file):
            raise transactions.not_ours(file)
    return folder


@contextmanager
def atomic(path: PathLike, *, folder: bool = False) -> Iterator[Path]:
    """Yield a hidden path to write, which takes the place of `path` when the command succeeds.

    Outside a command or a public function, it does so as the block ends. `folder` is for a Zarr
    store, which is replaced whole.
    """
    with _joined(path) as transaction:
        target = check_output(path, folder=folder)
        try:
            with transaction.draft(target) as draft:
                yield draft
        except OSError as error:
            raise transactions.cannot_write(path, error) from None


def _joined(path: PathLike) -> AbstractContextManager[transactions.Transaction]:
    """The transaction under way; or, if there is none or `path` is exempt from it, a new one."""
    transaction = transactions.current()
    if transaction is None or transaction.is_exempt(Path(path)):
        return transactions.transaction(path)
    return nullcontext(transaction)


def write_text(path: PathLike, text: str) -> None:
    write_together({Path(path): text})


def write_together(texts: Mapping[Path, str]) -> None:
    """Files that belong together, of which the user named the first."""
    with _joined(next(iter(texts))):
        for path, text in texts.items():
            with atomic(path) as draft:
                draft.write_text(text, encoding="utf-8", newline="\n", errors="replace")


def spreadsheet_text(value: object) -> object:
    """A cell for a CSV file: text that a spreadsheet would run as a formula gets an apostrophe."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return value
