"""What every trained model records, and what every estimator does the same way."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from pydantic import Field

from battery_sim.core.errors import InputError, check_number, check_temperature, warn
from battery_sim.core.files import Content, PathLike
from battery_sim.core.resampling import Resampler
from battery_sim.core.runs import (
    MEASURED,
    check_run,
    describe,
    interval_current,
    intervals,
    label,
    one_cell,
)
from battery_sim.core.settings import Settings
from battery_sim.core.units import ROOM_TEMPERATURE
from battery_sim.estimation.archive import Arrays, write_archive
from battery_sim.estimation.program import Program

RANGE_MARGIN = 0.1
"""Share of a trained range by which input may pass it without a warning."""
TEMPERATURE_MARGIN = 5.0
"""The least margin on temperature, in K: a sensor's offset, or a little self-heating."""
BESIDE_SOC = {
    "std": {"units": "1", "long_name": "standard deviation of the estimate"},
    "capacity_ah": {"units": "Ah", "long_name": "estimated capacity"},
    "energy_wh": {"units": "Wh", "long_name": "energy left at the recent load"},
    "discharge_power_w": {"units": "W", "long_name": "power that it can give for 10 s"},
    "charge_power_w": {"units": "W", "long_name": "power that it can take for 10 s"},
    "resistance": {"units": "1", "long_name": "resistance as a multiple of the fitted cell's"},
    "status": {"units": "1", "long_name": "sum of the flags of faults; zero if all is well"},
}


Opened: TypeAlias = Any
"""A `Trained` of its recipe's kind. Each kind has its own methods, so no narrower type serves."""


class Card(Settings):
    """Where a trained model came from, and what it holds for."""

    kind: str
    name: str
    soc_reference_ah: float = Field(gt=0)
    seed: int | None = None
    period: float = Field(1.0, ge=1e-3, le=3600)
    """Seconds between the model's own steps."""
    ranges: dict[str, tuple[float, float]] = Field(default_factory=dict)
    """Least and greatest current, voltage and temperature that it was trained on."""
    ambients: tuple[float, ...] = ()
    """Of the runs that it was trained on, in °C."""
    trained_on: tuple[str, ...] = ()
    """Fingerprints of the training and validation runs, those of earlier trainings included."""
    training_seconds: float = 0.0
    validation_rmse: float | None = None
    """In SOC points; for a voltage model, in mV."""
    repeats: dict[int, float] = Field(default_factory=dict)
    """Validation RMSE by seed, where this is the best of several trainings."""
    recipe: Content = Field(default_factory=dict)


class Trained(ABC):
    """An estimator or a voltage model that can be saved."""

    def __init__(self, card: Card) -> None:
        self.card = card

    @property
    def name(self) -> str:
        return self.card.name

    @property
    def seed(self) -> int | None:
        return self.card.seed

    @property
    def soc_reference_ah(self) -> float:
        return self.card.soc_reference_ah

    @property
    def trained_on(self) -> tuple[str, ...]:
        return self.card.trained_on

    @property
    def trained_ambients(self) -> tuple[float, ...]:
        return self.card.ambients

    @property
    def training_seconds(self) -> float:
        return self.card.training_seconds

    @property
    @abstractmethod
    def parameters(self) -> int:
        """How many numbers were fitted."""

    @property
    @abstractmethod
    def operations(self) -> int:
        """Arithmetic operations in one step; a multiply-add is two."""

    @abstractmethod
    def contents(self) -> tuple[Content, Arrays]:
        """The JSON description and the arrays that its kind's `load` is given back."""

    def save(self, path: PathLike) -> None:
        description, arrays = self.contents()
        card = self.card.model_dump(mode="json")
        write_archive(path, {"card": card, "description": description}, arrays)

    def __repr__(self) -> str:
        return (
            f"<{self.name}: {self.parameters:,} parameters, a step every {self.card.period:g} s, "
            f"SOC on {self.soc_reference_ah:.4g} Ah>"
        )


class StepEstimator(Trained):
    """An estimator written once, as `start` and `advance`; `estimate` and `step` both use them."""

    members = 0
    """Above zero, it reads a pack's `member_` signals, and each array gains that last axis."""

    def __init__(self, card: Card) -> None:
        super().__init__(card)
        self._stream: _Stream | None = None

    @abstractmethod
    def start(self) -> Any:
        """The state before the first sample."""

    @abstractmethod
    def advance(
        self, state: Any, current: np.ndarray, voltage: np.ndarray, temperature: np.ndarray
    ) -> tuple[Any, ...]:
        """Take one or more samples, `card.period` apart: the new state, SOC, and its std or None.

        A fourth item, if any, holds further estimates by name, such as `capacity_ah`.
        The very first sample closes no interval, so it moves no charge.
        """

    def estimate(self, run: xr.Dataset) -> xr.DataArray:
        """SOC at each time of the run, starting afresh. An error bar is the coordinate `std`."""
        run = check_run(run)
        if "voltage" in self.card.ranges and not self.members:
            run = one_cell(run, self.card.ranges["voltage"][1], self.name)
        outputs = _Stream(self).push(intervals(run), measured(run, self.members))
        soc = outputs.pop("soc")
        dims = ("time", "member")[: soc.ndim]
        coords = {dim: run.variables[dim] for dim in dims if dim in run.variables}
        for name, values in outputs.items():
            coords[name] = xr.Variable(dims, values, BESIDE_SOC.get(name))
        attrs = {**describe("soc"), "soc_reference_ah": self.soc_reference_ah}
        return xr.DataArray(soc, coords, dims, name="soc", attrs=attrs)

    def step(
        self, current: ArrayLike, voltage: ArrayLike, temperature: ArrayLike, dt: float = 1.0
    ) -> Any:
        """SOC after one more sample, taken `dt` seconds after the last. `reset` starts afresh."""
        if check_number(dt, "dt") < 0:
            raise InputError(f"dt is {dt} s. Give the time since the last sample, zero or more.")
        sample = []
        for name, value in zip(MEASURED, (current, voltage, temperature), strict=True):
            if np.size(value) != max(self.members, 1):
                raise InputError(f"step takes {max(self.members, 1)} {name} at a time.")
            check = check_temperature if name == "temperature" else check_number
            sample += [[check(number, name)] for number in np.ravel(value)]
        self._stream = self._stream or _Stream(self)
        self._stream.push(np.array([float(dt)]), np.array(sample))
        return self.latest["soc"]

    @property
    def latest(self) -> Content:
        """All that the last `step` estimated: `soc`, and `std` where there is an error bar."""
        held = self._stream.held if self._stream else {}
        return {name: v[0].copy() if self.members else float(v[0]) for name, v in held.items()}

    @property
    def std(self) -> Any:
        return self.latest.get("std")

    def reset(self) -> None:
        self._stream = None


class ProgramEstimator(StepEstimator):
    """An estimator whose step is a `Program`, and so exports to C, ONNX and McMaster's test."""

    @abstractmethod
    def program(self, period: float) -> Program:
        """For samples `period` seconds apart: the card's period, or a whole fraction of it."""

    @cached_property
    def _program(self) -> Program:
        return self.program(self.card.period)

    def start(self) -> np.ndarray:
        return self._program.start()

    def advance(
        self, state: np.ndarray, current: np.ndarray, voltage: np.ndarray, temperature: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, Arrays]:
        state = state.copy()
        outputs = self._program.run(state, current, voltage, temperature)
        return state, outputs.pop("soc"), outputs.pop("std", None), outputs


class _Stream:
    """One pass of an estimator over samples at any rate; between its steps the estimate is held."""

    def __init__(self, estimator: StepEstimator) -> None:
        self.estimator = estimator
        self.resampler = Resampler(estimator.card.period)
        self.state = estimator.start()
        self.unwarned = dict(estimator.card.ranges)
        self.held: Arrays = {}

    def push(self, dt: np.ndarray, signals: np.ndarray) -> Arrays:
        ticks, passed = self.resampler.push(dt, signals)
        outputs = self.held
        if ticks.size:
            channels = by_signal(ticks, self.estimator.members)
            self._check_ranges(channels)
            self.state, soc, std, *further = self.estimator.advance(self.state, *channels)
            outputs = {
                name: np.concatenate([self.held.get(name, values[:1]), values])
                for name, values in {"soc": soc, "std": std, **dict(*further)}.items()
                if values is not None
            }
        self.held = {name: values[-1:] for name, values in outputs.items()}
        return {name: values[passed] for name, values in outputs.items()}

    def _check_ranges(self, channels: np.ndarray) -> None:
        for name, values in zip(MEASURED, channels, strict=True):
            low, high = self.unwarned.get(name, (-math.inf, math.inf))
            margin = max(RANGE_MARGIN * (high - low), TEMPERATURE_MARGIN * (name == "temperature"))
            if values.min() < low - margin or values.max() > high + margin:
                del self.unwarned[name]
                unit = describe(name)["units"]
                warn(
                    f"The {name} goes outside the range that {self.estimator.name} was trained on "
                    f"({low:.3g} to {high:.3g} {unit}), so its SOC may be far off there. "
                    "Check the units and the cell, or train on data that covers it."
                )


def by_signal(channels: np.ndarray, members: int) -> np.ndarray:
    """(channel, sample) as (signal, sample), or for a pack as (signal, sample, member)."""
    if members:
        channels = channels.reshape(-1, members, channels.shape[1]).transpose(0, 2, 1)
    return np.ascontiguousarray(channels)


def measured(run: xr.Dataset, members: int = 0) -> np.ndarray:
    """Current, voltage and temperature as (channel, sample); a pack has a channel per member."""
    if members:
        return np.vstack([member_signal(run, name, members).T for name in MEASURED])
    if "temperature" in run.variables:
        temperature = check_run(run, ("temperature",)).variables["temperature"].values
        for extreme in (temperature.min(), temperature.max()):
            check_temperature(extreme, f"{label(run)}: temperature")
    else:
        assumed = float(run.attrs.get("ambient", math.nan))
        assumed = ROOM_TEMPERATURE if math.isnan(assumed) else assumed
        warn(f"{label(run)} has no temperature, so {assumed:g} °C is assumed. Give it if known.")
        temperature = np.full(run.sizes["time"], assumed)
    return np.array([interval_current(run), run.variables["voltage"].values, temperature], float)


def member_signal(run: xr.Dataset, name: str, members: int) -> np.ndarray:
    variable = run.variables.get(f"member_{name}")
    if variable is None or variable.shape != (run.sizes["time"], members):
        raise InputError(
            f"{label(run)} has no member_{name} of {members} batteries, and this estimator is for "
            "such a pack. Give a pack's run, as `battery-sim generate hybrid-storage` makes."
        )
    if not np.isfinite(variable.values).all():
        raise InputError(f"{label(run)}: member_{name} has missing values. Remove or fill them.")
    return variable.values.astype(float)


def soc_table(soc: xr.DataArray) -> pd.DataFrame:
    """The columns time, soc and what was estimated beside it; a pack has soc_1, soc_2 and so on."""
    columns = {"time": soc["time"].values}
    beside = {str(k): v for k, v in soc.coords.items() if k != "time" and "time" in v.dims}
    for name, values in {"soc": soc, **beside}.items():
        if values.ndim == 1:
            columns[name] = values.values.round(7)
        else:
            columns |= {f"{name}_{k}": v.round(7) for k, v in enumerate(values.values.T, 1)}
    return pd.DataFrame(columns)
