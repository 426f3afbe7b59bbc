"""What it takes to repeat a benchmark: its data, its settings, and the software's versions."""

import hashlib
import platform
import shlex
import sys
from collections.abc import Iterable
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from battery_sim import __version__
from battery_sim.core.datasets import get_run, run_indices
from battery_sim.core.files import Content
from battery_sim.evaluation.scoring import Scoreboard

LIBRARIES = (
    *("numpy", "scipy", "pandas", "xarray", "numba", "casadi", "scikit-learn"),
    *("torch", "onnxruntime"),
)
HASHED_FACTS = ("name", "split", "ambient", "soc_reference_ah", "soh")
HASH_DIGITS = 16


def data_hash(datasets: Iterable[xr.Dataset]) -> str:
    """Of the runs' numbers and of the facts that scores depend on, whatever file holds them."""
    digest = hashlib.sha256()
    for data in datasets:
        for index in run_indices(data):
            run = get_run(data, int(index))
            digest.update(ascii([run.attrs.get(key) for key in HASHED_FACTS]).encode())
            for name in ("time", *sorted(map(str, run.data_vars))):
                digest.update(name.encode() + np.asarray(run[name].values, "<f4").tobytes())
    return digest.hexdigest()[:HASH_DIGITS]


def _python_command() -> list[str]:
    """Nothing in a notebook or at a prompt, where no command would repeat what was typed."""
    script = getattr(sys.modules["__main__"], "__file__", "")
    repeats = Path(script).is_file() or "-c" in sys.orig_argv
    return ["python", *sys.orig_argv[1:]] if repeats else []


def record(board: Scoreboard, command: list[str] | None = None) -> Content:
    """`command` is the battery-sim command's words; without it, those that started Python."""
    versions = {"battery-sim": __version__, "python": platform.python_version()}
    for library in LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[library] = metadata.version(library)
    hashed = data_hash(board.drives.datasets)
    words = [*command, "--data-hash", hashed] if command else _python_command()
    estimators: dict[str, dict[str, Any]] = {}
    for candidate in board.candidates:
        known = estimators.setdefault(candidate.name, {"seeds": [], **candidate.origin})
        known["seeds"] = sorted({*known["seeds"], candidate.seed})
    return {
        "command": shlex.join(words),
        "data_hash": hashed,
        "split": board.drives.split,
        "scenarios": list(board.scenarios),
        "entry_seed": board.seed,
        "estimators": estimators,
        "versions": versions,
        "platform": f"{platform.system()} {platform.machine()}",
        "notes": board.notes,
    }
