"""A step written once: its functions, its constants and its named state."""

import hashlib
import inspect
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from types import FunctionType
from typing import Any, NamedTuple, get_args, get_type_hints

import numpy as np

from battery_sim.core.compiling import kernel
from battery_sim.core.equations import Equation
from battery_sim.core.runs import MEASURED


class Fields:
    """Named state. Annotate each field: float, int, `Annotated[np.ndarray, *shape]` or `Fields`.

    Compiled code gets a record over one flat array of floats; an int is an integer only in C.
    """


class Field(NamedTuple):
    name: str
    kind: type
    shape: tuple[int, ...]
    start: int
    """Its place in the flat array."""
    size: int


def layout(state: type, sizes: Mapping[str, int] | None = None) -> dict[str, Field]:
    """The fields of a `Fields`, or of a NamedTuple of arrays that have these sizes or else one."""
    found, start = {}, 0
    for name, kind in get_type_hints(state, include_extras=True).items():
        shape: tuple[int, ...] = ()
        if kind is np.ndarray or get_args(kind):
            kind, shape = float, get_args(kind)[1:] or ((sizes or {}).get(name, 1),)
        size = size_of(kind) if issubclass(kind, Fields) else math.prod(shape)
        found[name] = Field(name, kind, shape, start, size)
        start += size
    return found


def size_of(state: type) -> int:
    return sum(part.size for part in layout(state).values())


def record_type(state: type) -> np.dtype:
    parts = [
        (name, record_type(kind) if issubclass(kind, Fields) else float, shape)
        for name, kind, shape, *_ in layout(state).values()
    ]
    return np.dtype(parts, align=True)


class Saving(NamedTuple):
    """What stands before a saved state."""

    version: int
    mark: int


class InSeries(NamedTuple):
    """How ONNX steps a pack."""

    step: Equation
    """As `Program.onnx_step`, with the cells and their count after the state. An input that is
    annotated as an array has an entry for each cell."""
    cell: type
    """The `Fields` of each. They follow the pack's own in the flat state."""
    outputs: tuple[str, ...]
    most: int


@dataclass(frozen=True, eq=False)
class Program:
    """All that Python, C, ONNX and McMaster's Model.py are made from. The state starts as zeros."""

    step: Equation
    """step(model, state, *inputs) takes one sample. Inputs with defaults are optional in ONNX."""
    model: tuple[Any, ...]
    """The constants, as a NamedTuple of numbers, arrays and other such tuples."""
    state: type
    outputs: tuple[str, ...] = ("soc",)
    """The fields of the state that are results."""
    sizes: Mapping[str, int] = field(default_factory=dict)
    """Where `state` is a NamedTuple of arrays, so that one compilation serves every size."""
    members: int = 0
    """Above zero, each input is an array of this length."""
    functions: Mapping[str, Equation] = field(default_factory=dict)
    """The C functions by name, if these are other than `step` and an `init` that clears."""
    onnx_step: Equation | None = None
    """In place of `step`, where that one call must do the work of several C functions."""
    series: InSeries | None = None
    flags: Mapping[str, tuple[int, str]] = field(default_factory=dict)
    """Of the field `status`, with their meanings."""
    saving: Saving | None = None
    """Gives the C code functions that save and restore the state, and that of a pack's cells."""

    @cached_property
    def fields(self) -> dict[str, Field]:
        return layout(self.state, self.sizes)

    @cached_property
    def _record(self) -> np.dtype:
        return record_type(self.state)

    def start(self) -> np.ndarray:
        return np.zeros(sum(part.size for part in self.fields.values()))

    def view(self, memory: np.ndarray) -> Any:
        """The flat state under its names."""
        if issubclass(self.state, Fields):
            return memory.view(self._record)[0]
        return self.state(*(memory[f.start : f.start + f.size] for f in self.fields.values()))

    def run(self, memory: np.ndarray, *signals: np.ndarray) -> dict[str, np.ndarray]:
        """The outputs after each sample of current, voltage and temperature. `memory` moves on."""
        parts = [self.fields[name] for name in self.outputs]
        places = np.concatenate([np.arange(part.size) + part.start for part in parts])
        given = (np.require(signal, float, ["C", "W"]) for signal in signals[: len(MEASURED)])
        rows = _compiled(self.step)(self.model, self.view(memory), memory, places, *given)
        return {"soc": rows.T} if self.members else dict(zip(self.outputs, rows, strict=True))


_step: Any = None  # each copy of `_run` has its own


def _run(
    model: Any,
    state: Any,
    memory: np.ndarray,
    places: np.ndarray,
    current: np.ndarray,
    voltage: np.ndarray,
    temperature: np.ndarray,
) -> np.ndarray:
    rows = np.empty((places.size, len(current)))
    for n in range(len(current)):
        _step(model, state, current[n], voltage[n], temperature[n])
        for k in range(places.size):
            rows[k, n] = memory[places[k]]
    return rows


@cache
def _compiled(step: Equation) -> Equation:
    """`_run` for this step. Numba would not find a closure in its cache again."""
    run = FunctionType(_run.__code__, globals() | {"_step": step})
    source = inspect.getsource(inspect.getmodule(inspect.unwrap(step)) or step)
    run.__module__ = step.__module__
    run.__qualname__ = f"{step.__name__}_{hashlib.sha256(source.encode()).hexdigest()[:8]}"
    return kernel(run)
