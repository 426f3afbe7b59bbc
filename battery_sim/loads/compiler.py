"""Follows a load through the files and protocols that it names, and writes out its steps."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from battery_sim.core.errors import InputError, warn
from battery_sim.core.files import PathLike
from battery_sim.core.interfaces import Cell
from battery_sim.core.jobs import MAX_SAMPLES, Action, Mode, Step
from battery_sim.loads.experiments import experiment_text, is_experiment
from battery_sim.loads.library import Library, as_text
from battery_sim.loads.profiles import Profile, Sizing, check_samples, lap, mix
from battery_sim.loads.protocols import drawn, parse_protocol
from battery_sim.loads.replays import replay
from battery_sim.loads.sentences import EMPTY, Amount, Instruction
from battery_sim.loads.steps import (
    check_steps,
    constant_step,
    is_timed,
    played,
    repeated,
    varying_step,
)
from battery_sim.loads.vehicle import VehicleLike, adjusted

_OneLoad: TypeAlias = PathLike | xr.Dataset | xr.DataArray | pd.DataFrame | Profile
Load: TypeAlias = _OneLoad | Sequence[_OneLoad | Sequence[Any]]
"""A catalog name, a file, a protocol (text, steps or `pybamm.Experiment`), or a table."""
Repeat = int | Literal["empty"] | None
HIGHEST_C_RATE = 40
"""More than any cell gives, so that a table which asks for it was meant for another."""
MAX_DEPTH = 8
MAX_INSTRUCTIONS = 400_000
_OPENING_REST = Step(Mode.CURRENT, np.zeros(1), np.zeros(1), 1, at_limit=Action.DERATE)
_MIX = re.compile(r"(?:a )?mix of (.+)", re.IGNORECASE)


@dataclass(frozen=True)
class Scope:
    """What a file passes down to the loads that it names."""

    sizing: Sizing
    folder: Path | None
    depth: int = 0


@dataclass
class LoadCompiler:
    cell: Cell
    vehicle: VehicleLike | None
    seed: int
    library: Library
    mixes: int = 0
    draws: int = 0
    instructions: int = 0
    numbers: int = 0
    tables: set[str] = field(default_factory=set)
    opening: Step = _OPENING_REST

    @cached_property
    def _rng(self) -> np.random.Generator:
        return np.random.default_rng([self.seed, 1])

    def chance(self) -> np.random.Generator:
        """For one more draw, which is counted."""
        self.draws += 1
        return self._rng

    def load(self, load: Load, repeat: Repeat, scope: Scope) -> tuple[Step, ...]:
        if is_experiment(load):
            load = experiment_text(load, self.library.keep)
        elif isinstance(load, list | tuple):
            load = as_text(load)
        if isinstance(load, str | os.PathLike):
            text = os.fspath(load)
            order = _order(text, repeat)
            if self.library.lookup(text, scope.folder) or isinstance(load, os.PathLike):
                steps = self.named(order, scope)
            else:
                steps = self.protocol(parse_protocol(text), order, scope)
        else:
            profile = self.library.profile(load)
            order = _order(profile.name, repeat)
            steps = self.profile(profile, order, scope, cached=False)
        if sum(step.samples for step in steps) > MAX_SAMPLES:
            check_samples(sum(step.samples for step in steps if is_timed(step)), order.where)
        return (self.opening, *steps)

    def protocol(
        self, instructions: tuple[Instruction, ...], order: Instruction, scope: Scope
    ) -> tuple[Step, ...]:
        if _is_open(order):
            return self.block(instructions, scope)
        first = instructions[0]
        if len(instructions) == 1 and (first.duty_cycle or (first.name and _is_open(first))):
            # The whole protocol is a duty cycle or one name: the order says how long it goes on.
            loop = replace(first, times=order.times, duration=order.duration, until=order.until)
            return self.block((loop,), scope)
        return self.loop(instructions, order, scope)

    def loop(
        self, body: tuple[Instruction, ...], order: Instruction, scope: Scope
    ) -> tuple[Step, ...]:
        """A body that draws anything is drawn anew for each of a counted number of passes."""
        if order.chance < 1 and self.chance().random() >= order.chance:
            return ()
        draws, steps = self.draws, list(self.block(body, scope))
        if self.draws == draws or order.times is None or order.duration or order.until:
            return repeated(tuple(steps), order, scope.sizing) if steps else ()
        check_steps(order.times * len(body), order.where)
        for _ in range(order.times - 1):
            steps += self.block(body, scope)
            check_steps(len(steps), order.where)
        return tuple(steps)

    def block(self, instructions: tuple[Instruction, ...], scope: Scope) -> tuple[Step, ...]:
        steps: list[Step] = []
        for instruction in instructions:
            self.instructions += 1
            if self.instructions > MAX_INSTRUCTIONS:
                check_steps(self.instructions, instruction.where)
            instruction = self.in_volts(self.settled(instruction, scope.sizing))
            if instruction.body:
                steps += self.loop(instruction.body, instruction, scope)
            elif instruction.name:
                steps += self.named(instruction, scope)
            elif instruction.varying:
                steps.append(varying_step(instruction, scope.sizing, self.chance()))
            else:
                steps.append(constant_step(instruction, scope.sizing))
            check_steps(len(steps), instruction.where)
            self.numbers += max(steps[-1].values.size, steps[-1].periods.size) if steps else 0
            check_samples(self.numbers, instruction.where)
        return tuple(steps)

    def settled(self, instruction: Instruction, sizing: Sizing) -> Instruction:
        """With its ranges drawn. Its time is a whole number of periods, to stay on the grid."""
        if not instruction.ranged:
            return instruction
        instruction = drawn(instruction, self.chance())
        if instruction.duration is None:
            return instruction
        period = sizing.period if sizing.on_grid else instruction.period or sizing.period
        return replace(instruction, duration=max(round(instruction.duration / period), 1) * period)

    def in_volts(self, instruction: Instruction) -> Instruction:
        quantities = (instruction.level, *instruction.until)
        if all(quantity.unit != "ocv" for quantity in quantities):
            return instruction
        level, *until = (
            Amount(_rest_voltage(self.cell, q.value), "V") if q.unit == "ocv" else q
            for q in quantities
        )
        return replace(instruction, level=level, until=tuple(until))

    def named(self, order: Instruction, scope: Scope) -> tuple[Step, ...]:
        if order.period and not scope.sizing.on_grid:
            scope = replace(scope, sizing=scope.sizing._replace(period=order.period))
        content = self.library.lookup(order.name, scope.folder)
        if content is None and (match := _MIX.fullmatch(order.name)):
            return self.mix(re.split(r",? +and +| *, *", match[1]), order, scope)
        try:
            content = content or self.library.find(order.name, scope.folder)
        except InputError as error:
            raise InputError(f"{order.where}: {error}" if scope.depth else str(error)) from None
        if order.verb == "replay":
            if not isinstance(content, Profile) or order.until:
                raise InputError(f"{order.where}: name a log to replay, and end it by time alone.")
            self.tables.add(content.name)
            return replay(content, order, scope.sizing)
        if isinstance(content, Profile):
            return self.profile(content, order, scope)
        if scope.depth == MAX_DEPTH:
            raise InputError(f"{order.where}: loads name each other in a circle, or too deeply.")
        sizing = scope.sizing
        if content.vehicle:
            sizing = sizing._replace(vehicle=adjusted(content.vehicle, self.vehicle))
        inner = Scope(sizing, content.folder, scope.depth + 1)
        order = replace(order, times=content.repeat) if _is_open(order) else order
        steps = self.protocol(content.instructions, order, inner)
        if content.derate:
            return tuple(replace(step, at_limit=Action.DERATE) for step in steps)
        return steps

    def profile(
        self, profile: Profile, order: Instruction, scope: Scope, cached: bool = True
    ) -> tuple[Step, ...]:
        if profile.unit != "m/s" and not self.instructions:
            mode, value = scope.sizing.in_si(profile.values[:1], profile.unit)
            self.opening = replace(_OPENING_REST, mode=mode, values=value)
        self.tables.add(profile.name)
        peak = np.abs(profile.values).max() * max(scope.sizing.scale) / scope.sizing.capacity
        if profile.unit == "A" and peak > HIGHEST_C_RATE:
            warn(
                f"{profile.name} asks {self.cell.name} for over {HIGHEST_C_RATE}C. If it is a "
                "larger battery's log, give that one's capacity, as in 'Replay FILE from 150 Ah'."
            )
        # Long logs are not worth the memory that a cache of every sizing would hold.
        play = _play_cached if cached and profile.time.size < 100_000 else _play
        return (play(profile, order, scope.sizing),)

    def mix(self, names: list[str], order: Instruction, scope: Scope) -> tuple[Step, ...]:
        contents = tuple(self.library.find(name, scope.folder) for name in names)
        unscaled = scope.sizing._replace(on_grid=True, scale=(1.0, 1.0))
        laps = _laps(contents, order.where, unscaled)
        self.tables |= {content.name for content in contents if isinstance(content, Profile)}
        # Each mix of a protocol is a different one.
        pieces = mix(laps, self.seed + self.mixes * 2**64, scope.sizing, order.duration)
        self.mixes += 1
        order = _order(order.where, "empty") if _is_open(order) else order
        return (played(pieces, order, scope.sizing),)


@lru_cache(maxsize=32)
def _laps(contents: tuple[Any, ...], where: str, sizing: Sizing) -> list[Step]:
    if not all(isinstance(content, Profile) for content in contents):
        raise InputError(f"{where}: a protocol cannot be mixed. Name only speed traces and tables.")
    laps = [lap(profile, sizing) for profile in contents]
    if {step.mode for step in laps} not in ({Mode.CURRENT}, {Mode.POWER}):
        raise InputError(f"{where}: mix either tables of current, or those of speed and power.")
    return laps


@lru_cache(maxsize=256)
def _order(name: str, repeat: Repeat) -> Instruction:
    """A load given from outside a protocol, as if a protocol had named it."""
    if repeat == "empty":
        return Instruction(name[:80], "run", name=name, until=(EMPTY,))
    return Instruction(name[:80], "run", name=name, times=repeat)


def _is_open(order: Instruction) -> bool:
    return order.times is None and order.duration is None and not order.until


def _play(profile: Profile, order: Instruction, sizing: Sizing) -> Step:
    if _is_open(order):
        order = _order(profile.name, "empty" if profile.unit == "m/s" else 1)
    return played(lap(profile, sizing), order, sizing)


_play_cached = lru_cache(maxsize=128)(_play)


def _rest_voltage(cell: Cell, soc: float) -> float:
    low, high = cell.voltage_limits
    for _ in range(16):
        middle = (low + high) / 2
        low, high = (middle, high) if cell.soc_at(middle) < soc else (low, middle)
    return (low + high) / 2
