"""MATLAB files, v5 and v7.3, as tables: every struct with vectors of one length is a record.

The layout of `table` and `timetable` objects is not published, so they are left to mat-io, in a
process of its own.
"""

from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from battery_sim.core.errors import InputError
from battery_sim.cyclers import limits, values
from battery_sim.cyclers.containers import frames, isolated
from battery_sim.cyclers.containers.matlab_variables import Node, Texts, variables
from battery_sim.cyclers.formats import essential_role
from battery_sim.cyclers.header import numbered
from battery_sim.cyclers.headings import Heading, parse_heading
from battery_sim.cyclers.table import Table, from_columns
from battery_sim.cyclers.values import Column


def matlab_tables(path: Path, source: str, hdf5: bool) -> list[Table]:
    """Every record in a MATLAB file, or in a plain HDF5 file."""
    tree, object_bytes = variables(path, source, hdf5)
    tables = list(_tables(tree, "", source, "HDF5" if hdf5 else "MATLAB"))
    if object_bytes:
        tables += [
            frames.frame_table(frame, source, "MATLAB", frame.attrs, name=name)
            for name, frame in isolated.run(isolated.matlab_frames, object_bytes, str(path)).items()
        ]
    if not tables:
        raise InputError(
            f"{source} holds no vectors of numbers and no table that can be read. Save the "
            "columns as a struct of vectors, or use writetable."
        )
    return tables


def _vectors(fields: dict[str, Node]) -> dict[str, Node]:
    """The columns of a struct: its vectors of the length that the current or voltage has."""
    vectors = {
        name: field
        for name, field in fields.items()
        if isinstance(field, Texts) or (isinstance(field, np.ndarray) and field.ndim == 1)
    }
    sizes: Counter[int] = Counter()
    for name, vector in vectors.items():
        sizes[vector.size] += 100 if essential_role(parse_heading(name).name) else 1
    return {
        name: vector
        for name, vector in vectors.items()
        if vector.size == sizes.most_common(1)[0][0]
    }


def _laps_joined(items: list[Node]) -> dict[str, Node] | None:
    """A struct array as one struct, if a time field runs on from each element to the next."""
    if not items or not all(
        isinstance(item, dict) and item.keys() == items[0].keys() for item in items
    ):
        return None
    fields = {
        name: np.concatenate([np.atleast_1d(item[name]) for item in items]).astype(float)
        for name in items[0]
        if all(isinstance(item[name], np.ndarray) and item[name].ndim < 2 for item in items)
    }
    clocks = [name for name in fields if essential_role(parse_heading(name).name) == "time"]
    restarting = [name for name in clocks if (np.diff(fields[name]) < 0).any()]
    return (
        {n: f for n, f in fields.items() if n not in restarting}
        if len(restarting) < len(clocks)
        else None
    )


def _tables(node: Node, name: str, source: str, container: str) -> Iterator[Table]:
    if isinstance(node, list) and (joined := _laps_joined(node)):
        for table in _tables(joined, name, source, container):
            table.repairs.append(f"joined the {len(node):,} elements of {name}, whose time runs on")
            yield table
    elif isinstance(node, list):
        for number, item in enumerate(node, 1):
            yield from _tables(item, f"{name}({number})", source, container)
    elif isinstance(node, dict):
        if len(vectors := _vectors(node)) > 1:
            headings = [parse_heading(field) for field in vectors]
            yield _table(list(vectors.values()), source, container, headings, name=name)
        for field, child in node.items():
            yield from _tables(child, f"{name}.{field}".lstrip("."), source, container)
    elif isinstance(node, np.ndarray) and node.ndim == 2 and min(node.shape) <= limits.COLUMNS:
        columns = list(node.T if node.shape[0] >= node.shape[1] else node)
        yield _table(
            columns, source, container, numbered(len(columns)), name=name, has_header=False
        )


def _table(
    vectors: list[Node], source: str, container: str, headings: list[Heading], **more: Any
) -> Table:
    def column(index: int, count: int) -> Column:
        vector = vectors[index]
        if isinstance(vector, Texts):
            texts = [str(text) for text in islice(vector.items(), count)]
            return values.strings(texts + [""] * (count - len(texts)))
        return vector[:count].astype(float)

    return from_columns(source, container, headings, column, vectors[0].size, **more)
