"""Built models on disk, so that a later process need not import PyBaMM to run one.

Files hold plain arrays, one of which is the model's machine code for this processor.
The store is only a short cut: one that cannot be read or written is
passed over, and it can be deleted at any time.
"""

import hashlib
import os
import zipfile
import zlib
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

import numpy as np

from battery_sim.core.code_digest import code_digest
from battery_sim.core.errors import InputError
from battery_sim.core.files import atomic, note_working_file
from battery_sim.core.machine_code import processor

MAX_FILES = 200


def folder() -> Path:
    if chosen := os.environ.get("BATTERY_SIM_CACHE"):
        return Path(chosen)
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return Path(base or os.path.expanduser("~/.cache")) / "battery-sim"


def place(identity: str, model: str) -> Path:
    digest = hashlib.sha256(f"{_builder()} {identity} {model}".encode()).hexdigest()
    return folder() / f"physics-{digest[:32]}.npz"


@cache
def _builder() -> str:
    """Changes with anything that could change a built model."""
    source = b"".join(file.read_bytes() for file in sorted(Path(__file__).parent.rglob("*.py")))
    source += code_digest(processor.__module__).encode()
    versions = [metadata.version(name) for name in ("pybamm", "casadi", "bpx", "llvmlite")]
    return " ".join([hashlib.sha256(source).hexdigest(), *versions, *processor()])


def load(file: Path) -> dict[str, np.ndarray] | None:
    try:
        with open(file, "rb") as stream, np.load(stream, allow_pickle=False) as stored:
            return {name: stored[name] for name in stored.files}
    except (OSError, ValueError, EOFError, NotImplementedError, zipfile.BadZipFile, zlib.error):
        return None


def save(file: Path, arrays: dict[str, np.ndarray]) -> None:
    note_working_file(file)
    with suppress(InputError, OSError):
        with atomic(file) as draft:
            np.savez_compressed(draft, allow_pickle=False, **arrays)
        for old in sorted(file.parent.glob("physics-*.npz"), key=os.path.getmtime)[:-MAX_FILES]:
            old.unlink()
