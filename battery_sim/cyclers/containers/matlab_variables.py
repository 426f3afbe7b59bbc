"""The variables of a MATLAB file, as nested dicts, lists and arrays, within the limits.

Version 5 is walked here rather than by `scipy.io.loadmat`, which unpacks without a bound, can crash
the interpreter on a damaged file, and builds every time stamp of a cell array when a few are
needed. The layout is that of MathWorks' "MAT-File Format".
"""

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from battery_sim.core.errors import InputError
from battery_sim.cyclers import limits

if TYPE_CHECKING:
    import h5py

Node: TypeAlias = Any
"""A variable: an array, text, a struct as a dict, a cell array as a list, or None."""

_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
    16: "u1",
    17: "u2",
    18: "u4",
}
_MATRIX, _COMPRESSED = 14, 15
_CELL, _STRUCT, _CHAR, _NUMERIC, _OBJECT = 1, 2, 4, range(6, 16), 17
_TABLE_CLASSES = (b"table", b"timetable")
_LONGEST_LIST = 1_000  # A longer cell array is taken for a column, not for a list of records.


@dataclass(frozen=True)
class Texts:
    """A column of text, decoded only as far as it is read."""

    size: int
    items: Callable[[], Iterator[str]]


class _Reader:
    """Counts what a file makes us hold, and stops at the limits."""

    def __init__(self, source: str, order: str = "<") -> None:
        self.source, self.order = source, order
        self.bytes = self.arrays = 0
        self.has_tables = False

    def spend(self, size: int, depth: int) -> None:
        self.bytes += size
        self.arrays += 1
        limits.check(self.bytes, limits.UNPACKED_BYTES, "unpacked bytes", self.source)
        limits.check(self.arrays, limits.RECORDS, "arrays", self.source)
        limits.check(depth, limits.NESTING, "levels of nesting", self.source)


class _Version5(_Reader):
    def variables(self, content: memoryview) -> dict[str, Node]:
        found = {}
        for kind, body in self.elements(content):
            if kind == _COMPRESSED:
                size = struct.unpack_from(
                    f"{self.order}II", zlib.decompressobj().decompress(body, 8)
                )[1]
                self.spend(size, 0)
                kind, body = next(
                    self.elements(memoryview(zlib.decompressobj().decompress(body, size + 8)))
                )
            if kind == _MATRIX:
                name, value = self.matrix(body, 0)
                found[name] = value
        return found

    def elements(self, content: memoryview) -> Iterator[tuple[int, memoryview]]:
        at = 0
        while at + 8 <= len(content):
            kind, size = struct.unpack_from(f"{self.order}II", content, at)
            if kind >> 16:  # A small element keeps its data inside the tag.
                yield kind & 0xFFFF, content[at + 4 : at + 4 + min(kind >> 16, 4)]
                at += 8
                continue
            if at + 8 + size > len(content) or not kind:
                raise ValueError("an array is cut off")
            yield kind, content[at + 8 : at + 8 + size]
            at += 8 + size + (-size % 8 if kind != _COMPRESSED else 0)

    def array(self, element: tuple[int, memoryview]) -> np.ndarray:
        return np.frombuffer(element[1], self.order + _TYPES[element[0]])

    def matrix(self, body: memoryview, depth: int, counted: bool = True) -> tuple[str, Node]:
        if counted:
            self.spend(0, depth)
        parts = self.elements(body)
        kind = int(self.array(next(parts))[0]) & 0xFF if len(body) else 0
        if kind == _OBJECT:  # Its name, its system of types and its class come first.
            self.has_tables |= any(bytes(text) in _TABLE_CLASSES for _, text in islice(parts, 3))
        if kind not in (_CELL, _STRUCT, _CHAR, *_NUMERIC) or (not counted and kind != _CHAR):
            return "", None
        shape = self.array(next(parts)).tolist()
        name, size = bytes(next(parts)[1]).decode("latin-1"), math.prod(shape)
        if not 0 < size <= len(body):
            return name, None
        if kind == _STRUCT:
            return name, self.struct(parts, size, depth)
        if kind == _CELL:
            return name, self.cell(body, size, depth)
        data = self.array(next(parts))
        if kind == _CHAR:
            return name, _characters(
                data.reshape(shape[0], -1, order="F") if data.size == size else data[None]
            )
        return name, data.reshape(shape, order="F").squeeze()

    def struct(self, parts: Iterator[tuple[int, memoryview]], size: int, depth: int) -> Node:
        width, packed = int(self.array(next(parts))[0]), bytes(next(parts)[1])
        names = [
            packed[at : at + width].split(b"\0")[0].decode("latin-1")
            for at in range(0, len(packed), width)
        ]
        items = [
            {name: self.matrix(next(parts)[1], depth + 1)[1] for name in names}
            for _ in range(size * bool(names))
        ]
        return items[0] if len(items) == 1 else items

    def cell(self, body: memoryview, size: int, depth: int) -> Node:
        def items(counted: bool) -> Iterator[Node]:
            for _, item in islice(self.elements(body), 3, 3 + size):
                yield self.matrix(item, depth + 1, counted)[1]

        if size > _LONGEST_LIST or isinstance(next(items(counted=False), None), str):
            return Texts(
                size,
                lambda: (item if isinstance(item, str) else "" for item in items(counted=False)),
            )
        return list(items(counted=True))


class _Version73(_Reader):
    def node(self, node: "h5py.HLObject", depth: int) -> Node:
        import h5py

        if isinstance(node, h5py.Group):
            self.spend(0, depth)
            # Links can lead to other files, which a data file has no business to open.
            names = [
                n
                for n in node
                if n[0] != "#" and isinstance(node.get(n, getlink=True), h5py.HardLink)
            ]
            fields = {name: self.node(node[name], depth + 1) for name in names}
            if fields and all(isinstance(field, list) for field in fields.values()):
                return [
                    dict(zip(fields, item, strict=True))
                    for item in zip(*fields.values(), strict=False)
                ]
            return fields
        self.has_tables |= np.bytes_(node.attrs.get("MATLAB_class", b"")) in _TABLE_CLASSES
        if (
            not isinstance(node, h5py.Dataset)
            or node.external
            or node.is_virtual
            or "MATLAB_object_decode" in node.attrs
        ):
            return None
        self.spend((node.size or 0) * 8, depth)
        if not node.size or "MATLAB_empty" in node.attrs:
            return None
        if h5py.check_ref_dtype(node.dtype):
            references = node[()].ravel()
            if _is_char(node.file[references[0]]):
                return Texts(len(references), partial(_referenced, node.file.filename, references))
            return [self.node(node.file[reference], depth + 1) for reference in references]
        if node.dtype.kind not in "fiu":
            return None
        return _characters(node[()].T) if _is_char(node) else np.asarray(node[()]).T.squeeze()

    def count_all(self, file: "h5py.File") -> None:
        """Count the hidden groups too, which hold the objects, before a library loads them all."""
        import h5py

        def refusal(name: str, link: object) -> str | None:
            node = file[name] if isinstance(link, h5py.HardLink) else None
            if isinstance(node, h5py.Dataset):
                sizes.append((node.size or 0) * node.dtype.itemsize)
                return name if node.external or node.is_virtual else None
            return name if node is None else None

        sizes: list[int] = []
        if linked := file.visititems_links(refusal):
            raise InputError(
                f"{self.source}: {linked} is a link to data elsewhere, which is not followed. "
                "Save the table again from MATLAB."
            )
        self.bytes = 0
        self.spend(sum(sizes), 0)


def _referenced(path: str, references: np.ndarray) -> Iterator[str]:
    """Opens the file anew, because Windows lets nobody move or replace one that stays open."""
    import h5py

    with h5py.File(path, "r") as file:
        for reference in references:
            yield _characters(file[reference][()].T)


def _is_char(node: "h5py.HLObject") -> bool:
    return node.attrs.get("MATLAB_class") in (b"char", "char")


def _characters(codes: np.ndarray) -> Node:
    def row(index: int) -> str:
        return codes[index].astype("<u2").tobytes().decode("utf-16-le", "replace")

    return row(0) if len(codes) == 1 else Texts(len(codes), lambda: map(row, range(len(codes))))


def variables(path: Path, source: str, hdf5: bool) -> tuple[Node, int]:
    """The variables; and the file's unpacked size if it also holds table objects, or else zero."""
    reader: _Version5 | _Version73
    if hdf5:
        import h5py

        with h5py.File(path, "r") as file:
            reader = _Version73(source)
            tree = reader.node(file, 0)
            if reader.has_tables:
                reader.count_all(file)
    else:
        limits.check(path.stat().st_size, limits.UNPACKED_BYTES, "bytes", source)
        content = memoryview(path.read_bytes())
        reader = _Version5(source, "<" if content[126:128] == b"IM" else ">")
        tree = reader.variables(content[128:])
    return tree, max(reader.bytes, path.stat().st_size) if reader.has_tables else 0
