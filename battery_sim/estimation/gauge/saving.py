"""`gauge`'s state as bytes, the same as its C writes.

Little-endian: the version, a mark of the layout and the cell's size, the state in single precision
(its cells after it, for a pack), and the CRC-32 of all that.
"""

import struct
import zlib

import numpy as np

from battery_sim.core.errors import InputError
from battery_sim.estimation.gauge.state import Cell, State
from battery_sim.estimation.program import Fields, layout, record_type, size_of

VERSION = 1
_HEAD = struct.Struct("<II")


def mark(capacity_ah: float) -> int:
    """A state suits any gauge with the same mark, so it outlives a retraining."""
    return zlib.crc32(f"{record_type(State).descr} {capacity_ah:.4g}".encode())


def _integers(kind: type) -> list[bool]:
    nested = (
        _integers(f.kind) if issubclass(f.kind, Fields) else [f.kind is int] * f.size
        for f in layout(kind).values()
    )
    return [flag for flags in nested for flag in flags]


def _which_are_integers(size: int) -> np.ndarray:
    return np.array(_integers(State) + _integers(Cell) * ((size - size_of(State)) // size_of(Cell)))


def to_bytes(memory: np.ndarray, capacity_ah: float) -> bytes:
    words, integers = memory.astype("<f4"), _which_are_integers(memory.size)
    words.view("<i4")[integers] = memory[integers]
    body = _HEAD.pack(VERSION, mark(capacity_ah)) + words.tobytes()
    return body + zlib.crc32(body).to_bytes(4, "little")


def from_bytes(saved: bytes, capacity_ah: float) -> np.ndarray:
    body = saved[:-4]
    if len(body) < _HEAD.size or zlib.crc32(body) != int.from_bytes(saved[-4:], "little"):
        raise InputError("The saved state is damaged: its checksum is wrong. Start afresh.")
    cells = ((len(body) - _HEAD.size) // 4 - size_of(State)) // size_of(Cell)
    is_whole = len(body) == _HEAD.size + 4 * (size_of(State) + max(cells, 0) * size_of(Cell))
    if _HEAD.unpack_from(body) != (VERSION, mark(capacity_ah)) or not is_whole:
        raise InputError("The saved state is of another version or another cell. Start afresh.")
    words = np.frombuffer(body, "<f4", offset=_HEAD.size)
    memory = np.where(_which_are_integers(words.size), words.view("<i4"), words)
    # The C keeps a pack of one after the state. Here it takes the place of the state's own cell.
    return np.delete(memory, np.s_[-2 * size_of(Cell) : -size_of(Cell)]) if cells == 1 else memory
