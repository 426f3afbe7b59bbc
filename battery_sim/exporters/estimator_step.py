"""What every exported estimator shares: its program, its sample period, and input to test it on."""

from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from battery_sim.core.errors import InputError
from battery_sim.core.runs import MEASURED, make_run
from battery_sim.estimation.program import Program

Exportable: TypeAlias = Any
"""A trained estimator or a voltage model; for C, a circuit too."""

EXAMPLE_SAMPLES = 320


def program_of(trained: Exportable, form: str) -> Program:
    """A voltage model has an ONNX form only."""
    if not hasattr(trained, "program") or not (form == "ONNX" or hasattr(trained, "estimate")):
        raise InputError(
            f"{trained.name} has no {form} form. These do: the filters, gauge, fusion, and the "
            "feed-forward and recurrent SOC networks."
        )
    return trained.program(sample_period(trained))


def sample_period(estimator: Exportable) -> float:
    """One second, where the estimator steps every whole number of seconds; else its own period."""
    period = estimator.card.period
    return 1.0 if period == round(period) else period


def example_signals(estimator: Exportable) -> xr.Dataset:
    """Pulses and a falling voltage, inside the ranges that the estimator knows."""
    rng, ranges, one_c = np.random.default_rng(0), estimator.card.ranges, estimator.soc_reference_ah
    pulses = rng.uniform(-0.3, 1, EXAMPLE_SAMPLES // 8).repeat(8)
    progress = np.linspace(0, 1, EXAMPLE_SAMPLES)
    signals = {
        "current": np.clip(one_c * pulses, *ranges.get("current", (-one_c, one_c))),
        "voltage": np.interp(0.75 - 0.05 * (pulses + progress), (0, 1), ranges["voltage"]),
        "temperature": np.interp(0.6 + 0.02 * progress, (0, 1), ranges["temperature"]),
    }
    if estimator.members:
        signals |= {
            f"member_{n}": np.tile(signals[n][:, None], estimator.members) for n in MEASURED
        }
    time = sample_period(estimator) * np.arange(EXAMPLE_SAMPLES)
    return make_run(time, {name: values.astype("f4") for name, values in signals.items()})
