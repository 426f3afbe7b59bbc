"""A virtual HPPC test: a physics cell in, a circuit and its error on unseen loads out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from battery_sim.core.errors import InputError, check_temperature
from battery_sim.core.files import Content
from battery_sim.core.interfaces import Cell
from battery_sim.core.progress import progress
from battery_sim.fitting.fit import check_pairs, fit_with_diagnostics
from battery_sim.fitting.validation import replay
from battery_sim.models.cells import CellLike, load_cell
from battery_sim.models.ecm.cell import Circuit
from battery_sim.models.simulation import simulate

# Ten-second pulses barely show slow diffusion, so two whole discharges join them.
TESTS = (
    "hppc",
    *(
        f"Discharge at {rate} until the lower limit (5 second period); "
        "Rest for 1 hour (10 second period)"
        for rate in ("0.5C", "2C")
    ),
)
HELD_OUT = {"us06": "us06", "1C discharge": "Discharge at 1C until the lower limit"}
MAX_TEMPERATURES = 12


def reduce(
    cell: CellLike,
    *,
    temperatures: float | Sequence[float] | None = None,
    model: str | None = None,
    pairs: int = 3,
) -> Circuit:
    """Simulate an HPPC test and two discharges of a physics cell, and fit a circuit to them.

    The circuit keeps the cell's capacity and voltage limits, so SOC means the same in both.
    `notes["held_out"]` lists its errors on a drive cycle and a 1C discharge at each temperature:
    `rmse_mv` and `max_mv` under the physics cell's current, down to its lower voltage limit, and
    `soc_points`, the furthest that the two SOCs drift apart when each meets the load by itself.

    Args:
        cell: A physics cell, or anything that `load_cell` opens as one.
        temperatures: Ambient temperatures to test at, in °C. By default the cell's trusted range,
            in steps of at most 25 K.
        model: "spm", "spme" or "dfn".
        pairs: 1 to 3 RC pairs.
    """
    cell = load_cell(cell, model)
    if not hasattr(cell, "with_model"):
        raise InputError(
            f"{cell.name} is not a physics cell, so there is nothing to reduce. Give a physics "
            "cell from `battery-sim list`, a PyBaMM set's name or a BPX file."
        )
    check_pairs(pairs)
    ambients = _temperatures(cell, temperatures)
    with progress("Virtual HPPC test", 2 * len(ambients)) as advance:
        tests = []
        for ambient in ambients:
            tests += [_simulate(cell, load, ambient) for load in TESTS]
            advance()
        circuit, _ = fit_with_diagnostics(
            tests,
            capacity=cell.soc_reference_ah,
            soc=1.0,
            pairs=pairs,
            hysteresis=False,
            voltage_limits=cell.voltage_limits,
            name=f"{cell.name}-circuit",
        )
        held_out = []
        for ambient in ambients:
            held_out += [_score(cell, circuit, name, ambient) for name in HELD_OUT]
            advance()
    return replace(
        circuit,
        description=f"Fitted to a simulated HPPC test of {cell.name} ({cell.model.upper()})",
        notes={**circuit.notes, "held_out": held_out},
    )


def _temperatures(cell: Cell, given: ArrayLike | None) -> list[float]:
    if given is None:
        low, high = cell.temperature_range
        if high - low <= 10:
            return [(low + high) / 2]
        return np.linspace(low, high, int(np.ceil((high - low) / 25)) + 1).round().tolist()
    ambients = sorted({check_temperature(value, "temperatures") for value in np.ravel(given)})
    if not 1 <= len(ambients) <= MAX_TEMPERATURES:
        raise InputError(
            f"temperatures holds {len(ambients)} values. Give 1 to {MAX_TEMPERATURES}."
        )
    return ambients


def _simulate(cell: Cell, load: str, ambient: float, **options: Any) -> xr.Dataset:
    run = simulate(cell, load, temperature=ambient, **options)
    if run.stop_reason.startswith("failed"):
        raise InputError(
            f"{cell.name} cannot finish {load[:40]!r} at {ambient:g} °C ({run.stop_reason}). "
            "Leave that temperature out, or try another model."
        )
    return run


def _score(cell: Cell, circuit: Circuit, name: str, ambient: float) -> Content:
    truth, own = (_simulate(c, HELD_OUT[name], ambient, at_limit="derate") for c in (cell, circuit))
    # Past its first touch of the lower limit the cell is held there, and its voltage tells nothing.
    touches = np.flatnonzero(truth.voltage.values <= cell.voltage_limits[0])
    replayed = replay(
        circuit, truth.isel(time=slice(touches[0] + 1)) if touches.size else truth, 1.0
    )
    # The run that stops first rests from then on, so a wrong end of discharge counts too.
    length = max(truth.time.size, own.time.size)
    first, second = (np.pad(r.soc.values, (0, length - r.time.size), "edge") for r in (truth, own))
    return {
        "load": name,
        "ambient": ambient,
        "rmse_mv": round(replayed.rmse_mv, 2),
        "max_mv": round(replayed.max_mv, 2),
        "soc_points": round(100 * float(np.abs(first - second).max()), 2),
    }
