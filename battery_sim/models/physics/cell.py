"""A cell simulated from its physics: the SPM, the SPMe or the Doyle-Fuller-Newman model."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from battery_sim.core.errors import InputError, check_choice, warn
from battery_sim.core.files import Content, PathLike, check_output, write_text
from battery_sim.core.jobs import Job, Trace
from battery_sim.models.physics import bpx_files
from battery_sim.models.physics.building import Built, Specimen, built_model
from battery_sim.models.physics.overrides import Overrides
from battery_sim.models.physics.parameters import Parameters
from battery_sim.models.physics.running import (
    COLD,
    REST_SOC,
    ROOM,
    Bench,
    Legs,
    SolveError,
    job_legs,
    run_together,
    unrested,
)

FORMAT, FORMAT_VERSION = "battery-sim-physics-cell", 1
MODELS = ("spm", "spme", "dfn")
SOLVERS = ("fast", "pybamm")
JOBS_AT_ONCE = 32
"""Enough to keep the solver's lanes full, and few enough for Ctrl-C to be heard."""


@dataclass(frozen=True, eq=False, repr=False)
class PhysicsCell:
    """Made by `load_cell`. It holds only a description: the model is built when first needed."""

    name: str
    parameters: Parameters
    model: str = "dfn"
    solver: str = "fast"
    capacity_ah: float | None = None
    """Scales the cell, as if its electrodes were larger or smaller, to this capacity when new."""
    trusted_range: tuple[float, float] | None = None
    description: str = ""
    notes: Mapping[str, Any] = field(default_factory=dict)
    """Of a fitted cell: its `remarks`, and where each of its `parameters` comes from."""

    def __repr__(self) -> str:
        size = f", {self.capacity_ah:g} Ah" if self.capacity_ah else ""
        return f"<PhysicsCell {self.name}: {self.model.upper()}{size}, {self.solver} solver>"

    @property
    def specimen(self) -> Specimen:
        return built_model(self.parameters, self.model).specimen(self.parameters.numbers)

    @property
    def soh(self) -> float:
        """The share of its capacity that wear has left it."""
        return self.specimen.full.capacity_ah / self.specimen.new.full.capacity_ah

    @property
    def parallel(self) -> float:
        """How many of the modelled cell, side by side, make this one."""
        return self.capacity_ah / self.specimen.new.full.capacity_ah if self.capacity_ah else 1.0

    @property
    def soc_reference_ah(self) -> float:
        """What a C/20 discharge from full takes out at 25 °C."""
        return self.capacity_ah * self.soh if self.capacity_ah else self.specimen.full.capacity_ah

    @property
    def voltage_limits(self) -> tuple[float, float]:
        return self.specimen.ratings.voltage_limits

    @property
    def nominal_voltage(self) -> float:
        return float(np.trapezoid(self.specimen.rests.ocv[0], REST_SOC))

    @property
    def temperature_range(self) -> tuple[float, float]:
        low, high = self.trusted_range or self.specimen.built.layout.temperature_range.tolist()
        return low, high

    @property
    def is_isothermal(self) -> bool:
        """A cell whose parameters say nothing of its cooling stays at the ambient temperature."""
        return self.specimen.built.layout.temperature < 0

    def soc_at(self, rest_voltage: float, temperature: float = 25.0) -> float:
        warm, cold = self.specimen.rests.ocv
        curve = warm + (warm - cold) * (temperature - ROOM) / (ROOM - COLD)
        return float(np.interp(rest_voltage, np.maximum.accumulate(curve), REST_SOC))

    def with_model(self, model: str, solver: str | None = None) -> "PhysicsCell":
        model, base = (
            check_choice(str(model).lower(), "physics model", MODELS),
            self.parameters.base,
        )
        if model != "spm" and isinstance(base, dict) and bpx_files.is_single_particle(base):
            raise InputError(
                f"{self.parameters.label} does not describe its electrolyte, which the model "
                f'{model} needs. Use the model "spm".'
            )
        solver = check_choice(solver or self.solver, "solver", SOLVERS)
        return replace(self, model=model, solver=solver)

    def with_parameters(self, overrides: Overrides) -> "PhysicsCell":
        """The cell with further overrides. Cells that override the same names share one build."""
        return replace(self, parameters=self.parameters.changed(overrides))

    def unread(self) -> str:
        """What to say of the overrides that this model never reads; empty if there are none."""
        names = ", ".join(map(repr, self.specimen.built.layout.unread.tolist()))
        return names and (
            f"The {self.model.upper()} of {self.name} never reads {names}, so that changes "
            "nothing. Remove it, or choose a model or `options` that use it."
        )

    def run(self, jobs: Sequence[Job]) -> list[Trace]:
        layout = self.specimen.built.layout
        low, high = layout.temperature_range
        if message := self.unread():
            warn(message)
        ambients = (job.ambient_trace()[1] for job in jobs)
        if layout.ignores_temperature and any(
            ambient.min() < low - 5 or ambient.max() > high + 5 for ambient in ambients
        ):
            warn(
                f"{self.name} ignores temperature in its diffusion and conduction, so cold and "
                "heat change it far less than a real cell. Try okane-nmc, kim-nca or doyle-lco."
            )
        traces: dict[int, Trace] = {}
        for first in range(0, len(jobs), JOBS_AT_ONCE):
            by_model: dict[Built, dict[int, tuple[Bench, Legs]]] = {}
            for k, job in enumerate(jobs[first : first + JOBS_AT_ONCE], first):
                changes = dict(job.variation.parameters)
                cell = self.with_parameters(changes) if changes else self
                try:
                    by_model.setdefault(cell.specimen.built, {})[k] = self._begin(cell, job)
                except SolveError:
                    traces[k] = unrested(self, job)
            for runs in by_model.values():
                traces |= zip(runs, run_together(list(runs.values())), strict=True)
        return [traces[k] for k in range(len(jobs))]

    def _begin(self, cell: "PhysicsCell", job: Job) -> tuple[Bench, Legs]:
        """`cell` is this one with the job's own parameters."""
        variation, specimen = job.variation, cell.specimen
        full, parallel = specimen.aged(variation), variation.capacity * self.parallel
        soh = full.capacity_ah / specimen.new.full.capacity_ah
        capacity, fast = parallel * full.capacity_ah, self.solver == "fast"
        bench = specimen.bench(capacity, parallel, variation, fast, job.isothermal)
        if cell is self and full is specimen.full:
            bench.solver.state[:-1] = specimen.rests.state_at(job.soc)
        else:
            bench.solver.state[:-1] = full.state
            bench.settle((1 - job.soc) * capacity)
        return bench, job_legs(cell, job, bench, soh)

    def to_dict(self) -> Content:
        if not self.parameters.is_plain:
            raise InputError(
                f"{self.name} holds Python functions, which a cell file cannot. Start from a "
                "set's name or a BPX file, and override only numbers."
            )
        base = self.parameters.base
        return {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "name": self.name,
            "description": self.description,
            **({"notes": self.notes} if self.notes else {}),
            "model": self.model,
            "capacity_ah": self.capacity_ah,
            "temperature_range": self.trusted_range,
            "overrides": dict(self.parameters.overrides),
            **({"options": self.parameters.options} if self.parameters.options else {}),
            "parameter_set" if isinstance(base, str) else "bpx": base,
        }

    def save(self, path: PathLike) -> None:
        """Write the description as JSON, for `load_cell`."""
        check_output(path, ".json")
        write_text(path, json.dumps(self.to_dict(), indent=2, ensure_ascii=False) + "\n")
