"""Simulated runs of cells that a fit cannot tell from the one it was made for.

Each run is of another of the fit's samples, so an estimator learns what it can rely on.
"""

from typing import Any

import numpy as np
import xarray as xr

from battery_sim.core.runs import describe
from battery_sim.models.ecm.cell import Circuit
from battery_sim.synthesis.generation import generate
from battery_sim.synthesis.recipe import Recipe

TRACES = ("wltc", "nedc", "hwfet", "artemis-urban", "artemis-road", "artemis-motorway")
"""None of UDDS, US06 and LA92, so that lab runs of those stay a fair test."""
MIX = f"mix of {', '.join(TRACES)}"
CHARGE = "Charge at {rate}C until the upper limit; Hold at the upper limit until C/20"
DAYS = (
    f"Drive {MIX} for 40 minutes; Rest for 2 hours; Drive {MIX} until empty",
    f"Rest for 10 minutes; Drive {MIX} for 15 minutes; Rest for 20 minutes; "
    f"{CHARGE.format(rate=0.5)}; "
    f"Rest for 1 hour; Drive {MIX} until empty",
    f"{CHARGE.format(rate=1)}; Rest for 30 minutes; Discharge at 1C until empty; "
    "Rest for 30 minutes",
    "Discharge at 0.4C for 30 minutes; Rest for 1 hour; Discharge at 0.03C for 2 hours; "
    "Discharge at 0.7C until empty",
)
LONGEST_S = 20_000
MARGIN_K = 3.0
MOST_FADE = 0.24
DOUBT = 0.5
"""The share of a fit's doubt to train on, where the cell was tested. Each training bends the
voltages for the rest; given all of it too, an estimator learns to trust the voltage too little."""

EMPTY_C_RATE = 1.0
"""A drive ends once the cell cannot give this: no vehicle crawls on along the lower limit."""


DRIVING: dict[str, Any] = {
    "duration": LONGEST_S,
    "discharge_scale": {"log_uniform": [0.55, 1.9]},
    "charge_scale": {"uniform": [0.6, 1.3]},
    "vehicle": {
        "mass": {"uniform": [1800, 3200]},
        "auxiliary_power": {"uniform": [0, 900]},
        "no_regeneration_below": {"uniform": [-35, 25]},
    },
}
SPREAD = {
    "resistance": {"log_normal": [1, 0.05]},
    "slow_resistance": {"log_normal": [1, 0.15]},
    "diffusion": {"log_normal": [1, 0.15]},
}
"""For a circuit that records no doubt, such as one typed in by hand."""


def lookalikes(cell: Circuit, runs: int, seed: int = 0, ageing: bool = False) -> xr.Dataset:
    """Drives, rests and charges over the cell's temperatures, with some held out for testing."""
    groups = [
        {"load": MIX, "copies": 6},
        {"load": f"Rest for 20 minutes; Drive {MIX} until empty"},
        {"load": {"choice": list(DAYS)}, "soc": {"uniform": [0.15, 1.0]}, "copies": 2},
    ]
    split = {"train": 0.88, "validation": 0.07, "test": 0.05}
    return _with_ocv(
        simulated(cell, runs, seed, ageing, DOUBT, groups=groups, split=split, **DRIVING), cell
    )


def simulated(
    cell: Circuit, runs: int, seed: int, ageing: bool, doubt: float = 1.0, **settings: Any
) -> xr.Dataset:
    """`settings` are those of a recipe, and name the loads."""
    coldest, hottest = cell.temperature_range
    fade = {"fade": {"uniform": [0, MOST_FADE]}, "resistance_growth": {"uniform": [1, 4]}}
    recipe = Recipe(
        cell=cell,
        variation=SPREAD if cell.doubt is None else {"doubt": doubt},
        runs=runs,
        seed=seed,
        at_limit="derate",
        empty_c_rate=EMPTY_C_RATE,
        ageing=fade if ageing else None,
        **{"ambient": {"uniform": [coldest - MARGIN_K, hottest + MARGIN_K]}} | settings,
    )
    return _on_one_reference(generate(recipe), cell.soc_reference_ah)


def _with_ocv(data: xr.Dataset, cell: Circuit) -> xr.Dataset:
    ocv = np.empty_like(data["soc"].values)
    for row, soc, ambient in zip(ocv, data["soc"].values, data["ambient"].values, strict=True):
        row[:] = np.interp(soc, cell.ocv_soc, cell.ocv_at(ambient))
    data["open_circuit_voltage"] = (("run", "time"), ocv, describe("open_circuit_voltage"))
    return data


def _on_one_reference(data: xr.Dataset, reference_ah: float) -> xr.Dataset:
    """Here a drawn capacity is a doubt about the fit, not another cell: SOC keeps its reference."""
    reference = reference_ah * data["soh"]
    soc = 1 - (1 - data["soc"]) * (data["soc_reference_ah"] / reference).astype(np.float32)
    kept = data[["current", "voltage", "temperature"]]
    return kept.assign(soc=soc.assign_attrs(data["soc"].attrs)).assign_coords(
        soc_reference_ah=reference.variable
    )
