"""The one model of sensor errors, for generation, training and the benchmark alike."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from battery_sim.core.runs import MEASURED
from battery_sim.core.units import HOUR

REFERENCE_AH = 3.0
"""Published current offsets are for a cell of this size, and scale with capacity."""


White = Callable[[tuple[int, ...]], np.ndarray]
"""Gives white noise of unit variance in a shape, as `Generator.standard_normal` does."""

FAULTS = (
    "current-stuck",
    "current-dropout",
    "current-wrong-sign",
    "voltage-stuck",
    "voltage-dropout",
    "temperature-stuck",
    "temperature-dropout",
)
DROPPED_OUT = {"current": 0.0, "voltage": 0.0, "temperature": -40.0}
"""What an open wire reads: nothing, or for a thermistor the cold end of its range."""


class Fault(NamedTuple):
    """One of `FAULTS`, from `start` seconds after the first sample."""

    name: str
    start: float = 0.0
    duration: float = np.inf

    def during(self, time: np.ndarray) -> slice:
        first, after = np.searchsorted(time - time[0], [self.start, self.start + self.duration])
        return slice(int(first), int(after))

    def spoil(self, readings: dict[str, np.ndarray], time: np.ndarray) -> None:
        signal, kind = self.name.split("-", 1)
        reading, span = readings[signal], self.during(time)
        if kind == "stuck":
            reading[span] = reading[max(span.start - 1, 0)]
        else:
            reading[span] = DROPPED_OUT[signal] if kind == "dropout" else -reading[span]


@dataclass(frozen=True)
class SensorError:
    """reading(t) = truth(t − delay)·(1 + gain) + offset + drift·t + noise, to the resolution.

    Gains are fractions, drifts are per hour, and noise is Gaussian. A delay is in seconds, and
    under zero for a reading that comes early. Current is positive toward discharge.
    """

    current_gain: float = 0.0
    current_offset: float = 0.0
    voltage_offset: float = 0.0
    temperature_offset: float = 0.0
    voltage_gain: float = 0.0
    temperature_gain: float = 0.0
    current_noise: float = 0.0
    voltage_noise: float = 0.0
    temperature_noise: float = 0.0
    current_resolution: float = 0.0
    voltage_resolution: float = 0.0
    temperature_resolution: float = 0.0
    current_drift: float = 0.0
    voltage_drift: float = 0.0
    temperature_drift: float = 0.0
    current_delay: float = 0.0
    voltage_delay: float = 0.0
    temperature_delay: float = 0.0
    series_resistance: float = 0.0
    """Ω of tabs and bus bars between the cell and the points where its voltage is read."""
    fault: Fault | None = None

    def sized(self, capacity_ah: float, reference_ah: float = REFERENCE_AH) -> "SensorError":
        """The errors of a cell of `reference_ah`, for one of `capacity_ah`."""
        amperes = ("current_offset", "current_noise", "current_resolution", "current_drift")
        return replace(
            self,
            series_resistance=self.series_resistance * reference_ah / capacity_ah,
            **{name: getattr(self, name) * capacity_ah / reference_ah for name in amperes},
        )

    def apply(
        self,
        current: np.ndarray,
        voltage: np.ndarray,
        temperature: np.ndarray,
        time: np.ndarray | float = 1.0,
        white: White | None = None,
    ) -> tuple[np.ndarray, ...]:
        """The three readings, as new arrays, on (sample,) or on (sample, member).

        `time` is that of each sample, or the period between them. Without `white`, no noise.
        """
        if not isinstance(time, np.ndarray):
            time = time * np.arange(len(current), dtype=float)
        if self.series_resistance:
            voltage = voltage - self.series_resistance * current
        truths = zip(MEASURED, (current, voltage, temperature), strict=True)
        readings = {signal: self._read(signal, truth, time, white) for signal, truth in truths}
        if self.fault and time.size:
            self.fault.spoil(readings, time)
        return tuple(readings.values())

    def _read(
        self, signal: str, truth: np.ndarray, time: np.ndarray, white: White | None
    ) -> np.ndarray:
        gain, offset, drift, delay, noise, step = (
            getattr(self, f"{signal}_{error}")
            for error in ("gain", "offset", "drift", "delay", "noise", "resolution")
        )
        if delay and time.size:
            late = [np.interp(time - delay, time, row) for row in np.atleast_2d(truth.T)]
            truth = np.transpose(late).reshape(truth.shape)
        reading = truth * (1 + gain) + offset
        if drift:
            reading = (reading.T + drift * (time - time[:1]) / HOUR).T
        if noise and white:
            reading += noise * white(truth.shape)
        return np.rint(reading / step) * step if step > 1e-12 else reading


FIELD = SensorError(0.02, 0.110, 0.004, 5.0)
"""The bounds of the errors that Vidal tests (PhD thesis, McMaster University, ch. 4)."""

ROAD = SensorError(
    current_drift=0.030,
    current_noise=0.015,
    series_resistance=0.001,
    voltage_gain=0.001,
    voltage_delay=0.5,
    voltage_noise=0.001,
    voltage_resolution=0.001,
)
"""What a vehicle's electronics add: bounds, but for the noise and the resolution."""


def field_error(
    rng: np.random.Generator, capacity_ah: float, bounds: SensorError = FIELD, size: float = 1.0
) -> SensorError:
    """A current gain and the three offsets, each uniform within `size` times its bound."""
    own = bounds.sized(capacity_ah)
    most = np.array(
        [own.current_gain, own.current_offset, own.voltage_offset, own.temperature_offset]
    )
    return SensorError(*(size * rng.uniform(-most, most)).tolist())


def road_error(
    rng: np.random.Generator,
    capacity_ah: float,
    seconds: float,
    size: float = 1.0,
    field: SensorError | None = None,
) -> SensorError:
    """`field`, or a new draw of it, with `size` times what `ROAD` adds, for a log of `seconds`.

    The offset takes the whole log to drift by its bound, or an hour if the log is shorter.
    """
    field, most = field or field_error(rng, capacity_ah, size=size), ROAD.sized(capacity_ah)
    drift, gain, delay, resistance = (size * rng.uniform((-1, -1, -1, 0), 1)).tolist()
    return replace(
        field,
        current_drift=drift * most.current_drift * HOUR / max(seconds, HOUR),
        current_noise=size * most.current_noise,
        series_resistance=resistance * most.series_resistance,
        voltage_gain=gain * most.voltage_gain,
        voltage_delay=delay * most.voltage_delay,
        voltage_noise=size * most.voltage_noise,
        voltage_resolution=size * most.voltage_resolution,
    )


FAULT_STARTS, FAULT_SHARES = (0.2, 0.5), (0.05, 0.2)
"""As shares of the log, so that an estimator has settled before a fault and can recover after."""
LONGEST_FAULT = 5 * HOUR


def random_fault(rng: np.random.Generator, seconds: float, name: str | None = None) -> Fault:
    """A passing fault in a log of `seconds`; any of `FAULTS`, unless `name` says which."""
    start, duration = rng.uniform(*FAULT_STARTS), rng.uniform(*FAULT_SHARES)
    name = name or FAULTS[rng.integers(len(FAULTS))]
    return Fault(name, start * seconds, min(duration * seconds, LONGEST_FAULT))
