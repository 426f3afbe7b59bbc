"""A `pybamm.Experiment` as a load: its steps, written out as a protocol."""

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from battery_sim.core.errors import InputError, check_temperature
from battery_sim.core.units import KELVIN
from battery_sim.loads.profiles import Profile

if TYPE_CHECKING:
    from pybamm import Experiment
    from pybamm.step import BaseStep

_UNITS = {"Current": "A", "CRate": "C", "Power": "W", "Voltage": "V", "Resistance": "Ohm"}


def is_experiment(load: object) -> bool:
    """Whoever has one has imported PyBaMM already."""
    return isinstance(load, getattr(sys.modules.get("pybamm"), "Experiment", ()))


def own_temperature(load: Any) -> float | None:
    """In °C, if the load is an experiment that names one."""
    if not is_experiment(load):
        return None
    kelvin = {step.temperature or load.temperature for step in load.steps}
    if len(kelvin) > 1:
        raise InputError(
            "The experiment's steps are at different temperatures. Simulate each part on its own "
            "and join them with `start=`, or give `temperature` as (times, values)."
        )
    return None if None in kelvin else check_temperature(kelvin.pop() - KELVIN)


def experiment_text(experiment: "Experiment", keep: Callable[[Profile], str]) -> str:
    """`keep` gives a name to each drive cycle, by which the protocol can run it."""
    if experiment.termination or any(step.start_time for step in experiment.steps):
        raise InputError(
            "An experiment's own `termination` and `start_time` are not supported. Give each step "
            "its end, and use `age` to cycle to a capacity."
        )
    lines = {id(step): step for step in experiment.steps}
    texts = {key: _line(step, experiment.period, keep) for key, step in lines.items()}
    return "\n".join(texts[id(step)] for step in experiment.steps)


def _line(step: "BaseStep", usual_period: float | None, keep: Callable[[Profile], str]) -> str:
    kind, value = type(step).__name__, step.input_value
    unit = _UNITS.get(kind)
    ends = [
        (_UNITS.get(type(end).__name__.removesuffix("Termination")), end)
        for end in step.termination
    ]
    is_table = isinstance(value, np.ndarray) and unit != "Ohm"
    known = kind == "Rest" or (unit and (is_table or isinstance(value, int | float)))
    if not known or any(end_unit is None for end_unit, _ in ends):
        raise InputError(
            f"The experiment's step {str(step)[:80]!r} holds a function or an input. Give steps of "
            "numbers or tables, which end at a time, a voltage or a current."
        )
    if is_table:
        # PyBaMM joins the rows by straight lines, and a load holds each interval's mean.
        time, level = np.asarray(value, float).T
        means = np.append(level[0], (level[1:] + level[:-1]) / 2)
        text = f"Run {keep(Profile('drive cycle', time, means, str(unit)))}"
    elif kind == "Rest" or value == 0:
        text = "Rest"
    else:
        verb = "Hold" if unit == "V" else "Discharge" if value > 0 else "Charge"
        text = f"{verb} at {abs(float(value))!r} {unit}"
    clauses = [] if step.uses_default_duration and ends else [f"for {float(step.duration)!r} s"]
    clauses += [f"until {end.operator or ''} {abs(float(end.value))!r} {u}" for u, end in ends]
    period = None if is_table else step.period or usual_period
    return f"{text} {' or '.join(clauses)}" + (f" ({float(period)!r} s period)" if period else "")
