"""Builds each cell and model once per process, or takes it from the store."""

import math
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from battery_sim.core.errors import InputError, warn
from battery_sim.core.jobs import NOMINAL, Variation
from battery_sim.models.physics import store
from battery_sim.models.physics.control import Setup
from battery_sim.models.physics.legs import FastSolver
from battery_sim.models.physics.overrides import FACTOR, LOST_LITHIUM, WEAR
from battery_sim.models.physics.parameters import Parameters, check_cut_offs, explained, set_names
from battery_sim.models.physics.running import (
    Bench,
    Full,
    Ratings,
    Rests,
    SolveError,
    inputs_of,
    measure_full,
    measure_rests,
)
from battery_sim.models.physics.solver.equations import (
    RATINGS,
    Equations,
    StateLayout,
    build_equations,
)
from battery_sim.models.physics.solver.graph import UnsupportedError
from battery_sim.models.physics.solver.lowering import lower
from battery_sim.models.physics.solver.memory import MachineCode, Routines
from battery_sim.models.physics.solver.reference import (
    PYBAMM_LOCK,
    ReferenceSolver,
    make_integrator,
)
from battery_sim.models.physics.solver.stepping import Machine
from battery_sim.models.physics.strides import stride_soc

MAX_IN_MEMORY, MAX_SPECIMENS = 16, 64
MANY_STATES = 200
"""A model with more takes long enough to compile to say so."""

_built: dict[tuple[str, str], "Built"] = {}
_building = threading.Lock()


@dataclass(eq=False)
class Built:
    """A model ready to run, for any values of its `Parameters.numbers`."""

    parameters: Parameters
    model: str
    layout: StateLayout
    program: MachineCode | None
    """None where the equations cannot be compiled."""
    equations: Equations | None = None
    """Built only when PyBaMM's solver is called for."""
    specimens: dict[tuple[float, ...], "Specimen"] = field(default_factory=dict)
    lock: threading.Lock = field(default_factory=threading.Lock)

    @cached_property
    def _integrator(self) -> Any:
        return make_integrator()

    @cached_property
    def _routines(self) -> tuple[Routines, Machine]:
        assert self.program is not None
        routines, layout = Routines(self.program), self.layout
        ages = "lithium_plated_ah" in layout.observed
        return routines, Machine(routines.address, layout.size + 1, layout.temperature, ages)

    def fast_solver(self, inputs: np.ndarray) -> FastSolver:
        with self.lock:
            return FastSolver(np.zeros(self.layout.size + 1), inputs, *self._routines)

    def reference_solver(self, inputs: np.ndarray) -> ReferenceSolver:
        with PYBAMM_LOCK:
            self.equations = self.equations or build_equations(self.parameters, self.model)
            return ReferenceSolver(self.equations, self._integrator, inputs)

    def specimen(self, numbers: Mapping[str, float]) -> "Specimen":
        key = tuple(numbers.values())
        with self.lock:
            # Put in again, it is the last to be forgotten.
            self.specimens[key] = self.specimens.pop(key, Specimen(self, numbers))
            if len(self.specimens) > MAX_SPECIMENS:
                del self.specimens[next(iter(self.specimens))]
            return self.specimens[key]


@dataclass(eq=False)
class Specimen:
    """A built model with its numbers. Its capacity and rested states are measured when needed."""

    built: Built
    numbers: Mapping[str, float]
    _full: Full | None = None
    _rests: Rests | None = None

    @cached_property
    def ratings(self) -> Ratings:
        layout, given = self.built.layout, self.numbers
        series, nominal, low, high, full = (
            given.get(name, own) * given.get(FACTOR + name, 1.0)
            for name, own in zip(RATINGS, layout.ratings.tolist(), strict=True)
        )
        check_cut_offs(low, high, self.built.parameters.label)
        limits = round(series * low, 9), round(series * high, 9)
        full = math.nan if layout.starts_full else series * min(full, high)
        return Ratings(series, nominal, limits, full)

    @property
    def new(self) -> "Specimen":
        """The same cell before any wear."""
        return self.built.specimen({k: 0.0 if k in WEAR else v for k, v in self.numbers.items()})

    @property
    def full(self) -> Full:
        if self._full is None:
            with self._explained():
                self._full = measure_full(self.bench(self.ratings.nominal_ah), *self._start())
        return self._full

    @property
    def rests(self) -> Rests:
        if self._rests is None:
            with self._explained():
                self._rests = measure_rests(self.bench(self.full.capacity_ah), self.full)
        return self._rests

    def _start(self) -> tuple[np.ndarray, float]:
        """A state to charge from, and the factor that gives it this cell's lithium."""
        new, bench = self.new, self.bench(self.ratings.nominal_ah)
        if new.numbers == self.numbers:
            return bench.initial_state(), 1.0
        # Half full, both electrodes have room for the lithium that lost material leaves over.
        before = new.bench(new.full.capacity_ah)
        before.solver.state[:-1] = new.full.state
        before.settle(new.full.capacity_ah / 2)
        state = bench.solver.state
        state[:-1] = bench.initial_state()
        for first, stop in self.built.layout.particles:
            state[first:stop] = before.solver.state[first:stop]
        wanted = before.observe()["lithium"] * (1 - self.numbers.get(LOST_LITHIUM, 0.0))
        return state[:-1], wanted / bench.observe()["lithium"]

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except SolveError:
            (low, high), full = self.ratings.voltage_limits, self.ratings.full_voltage
            raise InputError(
                f"{self.built.parameters.label} cannot be charged to {min(high, full):g} V and "
                f"slowly discharged to {low:g} V. Check its cut-offs, initial concentrations and "
                "open-circuit potentials."
            ) from None

    def bench(
        self,
        capacity_ah: float,
        parallel: float = 1.0,
        variation: Variation = NOMINAL,
        fast: bool = True,
        isothermal: bool = True,
    ) -> Bench:
        built, layout = self.built, self.built.layout
        inputs = np.array([*inputs_of(variation), *self.numbers.values()])
        solver: FastSolver | ReferenceSolver
        if fast and built.program is not None:
            solver = built.fast_solver(inputs)
            fallback = partial(built.reference_solver, inputs)
        else:
            solver, fallback = built.reference_solver(inputs), None
        setup = Setup(
            *(float(parallel), self.ratings.series, float(capacity_ah)),
            temperature_scale=layout.temperature_scale if layout.temperature >= 0 else 0.0,
            isothermal=bool(isothermal or layout.temperature < 0),
            stops_when_full=layout.starts_full,
            last_resort=fallback is None,
            stride_soc=stride_soc(built.program.longest_table) if built.program else 0.0,
        )
        return Bench(solver, fallback, layout, self.ratings, setup)

    def aged(self, variation: Variation) -> Full:
        """The full state and capacity after losing lithium and active material."""
        lithium, material = variation.lost_lithium, variation.lost_active_material
        if not (lithium or material) or not self.built.layout.particles.size:
            return self.full
        worn = replace(NOMINAL, lost_active_material=material)
        return measure_full(
            self.bench(self.full.capacity_ah, 1, worn), self.full.state, 1 - lithium
        )


def built_model(parameters: Parameters, model: str) -> Built:
    key = parameters.identity, model
    if (built := _built.get(key)) is not None:
        return built
    with _building:
        if key not in _built:
            if len(_built) >= MAX_IN_MEMORY:
                del _built[next(iter(_built))]
            _built[key] = _load(parameters, model) or _build(parameters, model)
        return _built[key]


def was_built(parameters: Parameters, model: str) -> bool:
    file = _place(parameters, model)
    return (parameters.identity, model) in _built or (file is not None and file.exists())


def _place(parameters: Parameters, model: str) -> Path | None:
    """None for parameters whose content could change under the same identity."""
    foreign = isinstance(parameters.base, str) and not set_names().get(parameters.base)
    return store.place(parameters.identity, model) if parameters.is_plain and not foreign else None


def _load(parameters: Parameters, model: str) -> Built | None:
    file = _place(parameters, model)
    arrays = None if file is None else store.load(file)
    if arrays is None:
        return None

    def take(kind: Any) -> Any:
        parts = (arrays[f"{kind.__name__}.{name}"] for name in kind._fields)
        return kind(*(part if part.ndim else part.item() for part in parts))

    try:
        built = Built(parameters, model, take(StateLayout), take(MachineCode))
        first = built.specimen(
            dict(zip(parameters.numbers, arrays["numbers"].tolist(), strict=True))
        )
        first._full, first._rests = take(Full), take(Rests)
    except KeyError:
        return None
    return built


def _build(parameters: Parameters, model: str) -> Built:
    with PYBAMM_LOCK:
        equations, program, reason = build_equations(parameters, model), None, None
        if equations.layout.size > MANY_STATES:
            what = f"Compiling the {model.upper()} of {parameters.label} for this machine."
            print(what, "It takes some seconds.", file=sys.stderr, flush=True)
        with explained(parameters.label, "cannot be handed to CasADi"):
            try:
                program = lower(equations)
            except UnsupportedError as error:
                reason = str(error)
    if reason:
        warn(f"{parameters.label} holds {reason}, so it runs on PyBaMM's own, slower solver.")
    built = Built(parameters, model, equations.layout, program, equations)
    if program is not None and (file := _place(parameters, model)) is not None:
        first = built.specimen(parameters.numbers)
        arrays = {
            f"{type(part).__name__}.{name}": np.asarray(value)
            for part in (built.layout, program, first.full, first.rests)
            for name, value in zip(part._fields, part, strict=True)
        }
        store.save(file, arrays | {"numbers": np.array(list(first.numbers.values()))})
    return built
