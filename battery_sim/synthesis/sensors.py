"""What a battery management system would measure of the true signals."""

from collections.abc import Mapping, Sequence

import numpy as np

from battery_sim.core.errors import InputError, check_choice, warn
from battery_sim.core.interfaces import Cell
from battery_sim.core.runs import MEASURED
from battery_sim.core.sensors import FAULTS, Fault, SensorError
from battery_sim.synthesis.draws import Check, Given, within

NO_FAULT = "none"
IMPLAUSIBLE_VOLTAGE = 0.1
"""As a share of the nominal voltage: an error of that size is about a third of the OCV curve."""
_RANGES = {
    "gain": (-0.5, 0.5),
    "offset": (-1e3, 1e3),
    "drift": (-1e3, 1e3),
    "delay": (-1e4, 1e4),
    "noise": (0.0, 1e3),
    "resolution": (0.0, 1e3),
}
SENSOR_CHECKS: dict[str, Check] = {
    **{
        f"{signal}_{error}": within(*ends) for error, ends in _RANGES.items() for signal in MEASURED
    },
    "series_resistance": within(0, 1e3),
    "fault": lambda value: check_choice(value, "fault", (NO_FAULT, *FAULTS)),
    "fault_start": within(0, 1e10),
    "fault_duration": within(0, 1e10),
    "reference_ah": within(1e-6, 1e6),
}


def check_fault_is_named(keys: set[str]) -> None:
    """Of a grid's dotted keys: a fault's times without its name would do nothing."""
    if keys & {"sensors.fault_start", "sensors.fault_duration"} and "sensors.fault" not in keys:
        raise InputError(f"sensors: the fault has no name. Add `fault`: {', '.join(FAULTS)}.")


def doubt_units(cell: Cell, extremes: Mapping[str, Sequence[Given]]) -> None:
    """Warn of errors that no working sensor has, as when millivolts are given for volts.

    `extremes` has the least and the greatest value of each key of a recipe's sensors.
    """
    one_c = max(extremes.get("reference_ah", [cell.soc_reference_ah]))
    volts = IMPLAUSIBLE_VOLTAGE * cell.nominal_voltage
    limits = {"series_resistance": (volts / one_c, "Ω")}
    for error in ("offset", "noise", "resolution"):
        limits |= {f"current_{error}": (one_c, "A"), f"voltage_{error}": (volts, "V")}
    for key, (limit, unit) in limits.items():
        if abs(worst := max(extremes.get(key, [0]), key=abs)) > limit:
            warn(
                f"sensors.{key} of {worst:g} {unit} swamps the readings of {cell.name}. "
                f"If you meant m{unit}, write {worst / 1000:g}."
            )


def measure(
    signals: Mapping[str, np.ndarray],
    sensors: Mapping[str, Given],
    capacity_ah: float,
    rng: np.random.Generator,
    period: float = 1.0,
) -> dict[str, np.ndarray]:
    """The readings under the plain names, and the truth under names that end in `_true`.

    If `sensors` has `reference_ah`, its errors in amperes and ohms are for a cell of that size,
    and scale with capacity. Each member of a pack has sensors of its own, of the same make.
    """
    errors = dict(sensors)
    reference_ah = errors.pop("reference_ah", capacity_ah)
    times = errors.pop("fault_start", 0.0), errors.pop("fault_duration", np.inf)
    if (fault := errors.pop("fault", NO_FAULT)) != NO_FAULT:
        errors["fault"] = Fault(fault, *times)
    error, measured = SensorError(**errors).sized(capacity_ah, reference_ah), dict(signals)
    for prefix in ("", "member_") if "member_current" in signals else ("",):
        names = [prefix + signal for signal in MEASURED]
        current, voltage, temperature = (signals[name] for name in names)
        readings = error.apply(current, voltage, temperature, period, rng.standard_normal)
        for name, reading in zip(names, readings, strict=True):
            measured[name], measured[f"{name}_true"] = reading, signals[name]
    return measured
