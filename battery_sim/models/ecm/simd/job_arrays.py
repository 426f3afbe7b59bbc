"""Packs circuit jobs into flat arrays for the compiled loop, and unpacks their traces."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from battery_sim.core.jobs import Job, Mode, Step, Trace, Variation
from battery_sim.models.ecm.circuit import State
from battery_sim.models.ecm.scalar import Packable
from battery_sim.models.ecm.simd import alone, batch, lanes
from battery_sim.models.stepping.control import step_rules
from battery_sim.models.stepping.ending import STOP_REASONS, too_long

JOBS_PER_CALL = 256
"""Between calls, Ctrl-C is heard."""
ARENA_SAMPLES = 8200
"""The most for each job. One allocation is far cheaper than many; and if it is no larger than it
need be, the allocator can hand the same pages out again, which spares their first touch.
It is no power of two, or a job's rows would compete for the same cache lines."""

_IDLE = Job(
    (Step(Mode.CURRENT, np.zeros(1), np.zeros(1), 2**62),), voltage_limits=(-np.inf, np.inf)
)
_solver = [0]
"""The last is the address of `solve_alone`, once a batch has needed that."""


def run_circuit(cell: Packable, jobs: Sequence[Job]) -> list[Trace]:
    traces: dict[int, Trace] = {}
    # Samples have tables at more temperatures than their cell, so they go in batches of their own.
    for sampled in (False, True):
        alike = [k for k, job in enumerate(jobs) if bool(job.variation.doubt) == sampled]
        for start in range(0, len(alike), JOBS_PER_CALL):
            batched = alike[start : start + JOBS_PER_CALL]
            traces.update(zip(batched, _run(cell, [jobs[k] for k in batched]), strict=True))
    return [traces[k] for k in range(len(jobs))]


def _run(cell: Packable, jobs: Sequence[Job]) -> list[Trace]:
    variants: dict[Variation, int] = {}
    packed = _pack(cell, [*jobs, replace(_IDLE, variation=jobs[0].variation)], variants)
    stack = _stack(cell, list(variants))
    ends = np.cumsum([0, *packed.steps["samples"].clip(max=ARENA_SAMPLES)])
    longest = ends[packed.jobs["end_step"]] - ends[packed.jobs["step"]]
    packed.jobs["room"] = longest.clip(max=ARENA_SAMPLES)
    arena = np.empty(batch.ROWS * packed.jobs["room"][:-1].sum())
    work, solver = batch.new_room(len(jobs)), _solver[-1]
    rooms = batch.run_batch(tuple(packed), tuple(stack), work, arena, solver)
    lengths, outcomes = work[-2:]
    if outcomes[0] == batch.NEEDS_SOLVER:
        _solver.append(alone.solver_address(work[0], stack))
        return _run(cell, jobs)
    results = [room[:, :length] for room, length in zip(rooms, lengths.tolist(), strict=True)]
    if batch.TOO_LONG in outcomes:
        raise too_long()
    capacities, soh = stack.constants[packed.jobs["variant"], 0].tolist(), cell.soh
    return [
        Trace(
            *(out[0], out[1], out[2], out[3], out[4], out[5], out[6]),
            STOP_REASONS[outcome],
            capacity,
            job.variation.health * soh,
            {"open_circuit_voltage": out[7]} if job.states else {},
            end,
        )
        for job, out, outcome, capacity, end in zip(
            jobs, results, outcomes.tolist(), capacities, packed.states, strict=False
        )
    ]


def _pack(cell: Packable, jobs: Sequence[Job], variants: dict[Variation, int]) -> batch.PackedJobs:
    """Jobs that share their steps, and steps that share their arrays, share them here too."""
    arrays: list[Any] = []
    starts: dict[int, int] = {}
    size = 0

    def place(values: Any) -> int:
        nonlocal size
        arrays.append(values)
        size += len(values)
        return size - len(values)

    def shared(values: np.ndarray) -> tuple[int, int]:
        if id(values) not in starts:
            starts[id(values)] = place(values)
        return starts[id(values)], values.size

    steps: list[tuple[Any, ...]] = []
    programs: dict[tuple[Any, ...], tuple[int, int]] = {}
    rows = []
    for job in jobs:
        key = (id(job.steps), job.at_limit, job.empty_c_rate, *(job.voltage_limits or ()))
        if key not in programs:
            first = len(steps)
            # Each lane puts its own variant's capacity into the rules.
            steps += [
                (*shared(s.values), *shared(s.periods), s.samples, step_rules(cell, job, s, 1.0))
                for s in job.steps
                if s.samples > 0
            ]
            programs[key] = first, len(steps)
        times, ambient = job.ambient if isinstance(job.ambient, tuple) else ([0], [job.ambient])
        variant = variants.setdefault(job.variation, len(variants))
        isothermal = job.isothermal or cell.heat_capacity is None
        facts = isothermal, job.start_time, batch.ROWS if job.states else batch.ROWS - 1
        rows.append((*programs[key], place(times), len(times), variant, 0, *facts))
        place(ambient)
    numbers = np.concatenate(arrays, dtype=float)
    states = np.zeros((len(jobs), len(State._fields) + 1))
    states[:, 0], states[:, -1] = [job.soc for job in jobs], np.nan
    for k, job in enumerate(jobs):
        if job.start is not None:
            states[k] = job.restored(states[k])
    return batch.PackedJobs(np.array(rows, batch.JOB), np.array(steps, batch.STEP), numbers, states)


def _stack(cell: Packable, variations: list[Variation]) -> lanes.Stack:
    variants = [cell.packed(variation) for variation in variations]
    nominal = variants[0] if variations[0].doubt else cell.packed()
    discharge, charge = nominal.logs.reshape(2, -1, nominal.logs.shape[-1])
    varying = np.where((discharge != discharge[0]).any(0), lanes.VARYING, lanes.CONSTANT)
    return lanes.Stack(
        np.ascontiguousarray(nominal.soc),
        np.ascontiguousarray(nominal.coldness),
        np.array([tables.logs for tables in variants], order="C"),
        np.ascontiguousarray(nominal.ocv_soc),
        np.array([tables.ocv for tables in variants], order="C"),
        np.array([tables[5:] for tables in variants]),
        np.where((discharge != charge).any(0), lanes.SIDED, varying),
    )
