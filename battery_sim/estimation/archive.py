"""One file of arrays and JSON, with no pickle: safetensors, with the JSON as its metadata."""

import json
from collections.abc import Mapping

import numpy as np
from safetensors import safe_open
from safetensors.numpy import save

from battery_sim.core.errors import InputError
from battery_sim.core.files import Content, PathLike, atomic, check_version, existing_file

FORMAT_VERSION = 1
MAX_BYTES = 512 * 2**20
KEY = "battery_sim"

Arrays = dict[str, np.ndarray]


def write_archive(path: PathLike, content: Mapping[str, object], arrays: Arrays) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION, **content})
    packed = save({name: np.array(a, order="C") for name, a in arrays.items()}, {KEY: text})
    with atomic(path) as draft:
        draft.write_bytes(packed)


def read_archive(path: PathLike) -> tuple[Content, Arrays]:
    file = existing_file(path, MAX_BYTES)
    try:
        with safe_open(file, framework="numpy") as archive:
            content = dict(json.loads(archive.metadata()[KEY]))
            arrays = {name: archive.get_tensor(name) for name in archive.keys()}  # noqa: SIM118
    # safetensors has its own errors, and a foreign file fails in as many ways again.
    except Exception:
        raise InputError(
            f"{path} is not a whole battery-sim estimator. Make one with `battery-sim train`."
        ) from None
    check_version(content, FORMAT_VERSION, path)
    return content, arrays


def take(arrays: Arrays, name: str, *shape: int | None) -> np.ndarray:
    """A stored array as float64, checked: compiled code trusts its shape. None is any length."""
    if name not in arrays:
        raise ValueError(f"the array {name!r} is missing")
    found = arrays[name].shape
    if len(found) != len(shape) or any(
        n not in (m, None) for m, n in zip(found, shape, strict=True)
    ):
        raise ValueError(f"the array {name!r} has shape {found}, not {shape}")
    return np.array(arrays[name], dtype=float, order="C")
