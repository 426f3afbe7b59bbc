"""What `gauge` learns from: drives, and days of every duty, each on another sample of the cell."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from battery_sim.core.datasets import iter_runs
from battery_sim.core.errors import BatteryWarning
from battery_sim.core.runs import MEASURED, seconds
from battery_sim.estimation.gauge.bends import Bendable, bendable
from battery_sim.estimation.gauge.state import trained_range
from battery_sim.estimation.simulated_runs import DOUBT, DRIVING, MARGIN_K, MIX, simulated
from battery_sim.loads.library import Content, Library
from battery_sim.loads.profiles import Profile
from battery_sim.loads.protocols import parse_protocol
from battery_sim.loads.replays import in_c_rates
from battery_sim.models.ecm.cell import Circuit

DUTIES = (
    *("commuting", "hybrid", "storage", "frequency-regulation", "power-tool", "drone", "standby"),
)
BRISK = ("hybrid", "frequency-regulation", "power-tool", "drone")
"""Their loads change by the second, so some hours of each are also simulated at that rate."""
STEADY = (
    "Discharge at 0.02 to 0.1C for 4 hours or until empty",
    "Discharge at 0.1 to 1.5C until empty; Rest for 30 minutes",
    "Repeat 12 times:\n  Discharge at 0.3 to 2C for 2 to 10 minutes or until empty\n"
    "  Rest for 2 to 30 minutes",
)
DRIVE_SHARE, DAY_SHARE, OWN_SHARE = 0.7, 0.12, 0.4
"""Of the runs: electric cars' drives, whole days, and those of a duty that is asked for."""
CAR_PEAK, MOST_HARDER = 5.0, 3.0
"""The peak of an electric car's hardest drive in C, and the most times that a cell is given it."""
FEW_RUNS = 3
"""This many real runs get half the share of the training that many would."""
PIECES = 40
HOURS_S, DAYS_S, DAY_PERIOD = 14_400, 172_800, 10.0


class Log(NamedTuple):
    """A run with clean sensors, at a fixed period."""

    period: float
    signals: np.ndarray
    """Rows: current, voltage, temperature and SOC."""
    bendable: Bendable | None
    """None for a real run."""
    weight: float = 1.0


def log_of(run: xr.Dataset, cell: Circuit | None = None, weight: float = 1.0) -> Log:
    """`cell` is that of which a simulated run is a sample."""
    signals = np.array([run.variables[name].values for name in (*MEASURED, "soc")], np.float32)
    period = float(np.diff(seconds(run)[:2]).sum() or 1.0)
    return Log(period, signals, None if cell is None else bendable(cell, signals, period), weight)


def _table_of(load: str) -> Content | None:
    """The table that a load names. That of a plain `Replay` is in C-rates."""
    library = Library()
    if (named := library.lookup(load, None)) or not load.lower().startswith("replay "):
        return named
    order, *more = parse_protocol(load)
    log = library.lookup(order.name, None)
    if more or order.duration or not isinstance(log, Profile):
        return None
    return in_c_rates(log, order)


def pieces_of(load: str | None, seconds: float) -> Any:
    """A recipe's `load`. A longer table becomes pieces from all over it, most where it is busy."""
    table = load and _table_of(load)
    if not isinstance(table, Profile) or np.ptp(table.time) <= seconds:
        return load
    used = np.cumsum(np.abs(table.values[1:]) * table.periods)
    firsts = np.unique(np.searchsorted(used, used[-1] * (np.arange(PIECES) + 0.5) / PIECES))
    lasts = np.searchsorted(table.time, table.time[firsts] + seconds)
    return {"choice": [table.part(slice(a, b + 1)) for a, b in zip(firsts, lasts, strict=True)]}


def hours_of(load: str | None) -> dict[str, Any]:
    """A recipe's settings for some hours of a load. To plan a duty's whole fortnight is slow."""
    once = {"repeat": 1} if load in DUTIES else {}
    anywhere = {"soc": {"uniform": [0.3, 1.0]}}
    return {"load": pieces_of(load, HOURS_S), "duration": HOURS_S, **anywhere, **once}


def drive_scales(cell: Circuit) -> list[float]:
    """A cell that is tested at high currents is made for them, and will be driven harder."""
    gentlest, hardest = DRIVING["discharge_scale"]["log_uniform"]
    peak = cell.measured_loads["peak"][1] / cell.capacity_ah if cell.measured_loads else 0.0
    return [gentlest, hardest * float(np.clip(peak / CAR_PEAK, 1, MOST_HARDER))]


def simulate_logs(
    cell: Circuit, runs: int, seed: int, ageing: bool, duty: str | None
) -> Iterator[Log]:
    """`duty` is a load to lean toward, or None."""
    own = round(OWN_SHARE * runs) if duty is not None else 0
    days = max(round(DAY_SHARE * (runs - own)), len(DUTIES))
    drives = round(DRIVE_SHARE * (runs - own))
    anywhere = {"soc": {"uniform": [0.2, 1.0]}}
    sized = {"discharge_scale": {"log_uniform": [0.7, 1.5]}}
    daily = {"repeat": 2, "duration": DAYS_S, "period": DAY_PERIOD}
    parked = f"Rest for 10 minutes; Drive {MIX} until empty"
    driving = DRIVING | {"discharge_scale": {"log_uniform": drive_scales(cell)}}
    plans: list[tuple[int, dict[str, Any]]] = [
        (drives, {**driving, "groups": [{"load": MIX, "copies": 7}, {"load": parked}]}),
        (
            max(runs - own - days - drives, len(BRISK) + len(STEADY)),
            {"load": [*BRISK, *STEADY], "repeat": 1, "duration": HOURS_S, **anywhere, **sized},
        ),
        (days, {"load": list(DUTIES), **daily, **anywhere, **sized}),
        (own * 3 // 4, {**hours_of(duty), **sized}),
        (own // 4, {"load": pieces_of(duty, DAYS_S), **daily, **anywhere, **sized}),
    ]
    spans = _spans(cell)
    widths = np.cumsum([0] + [high - low for low, high, _ in spans])
    for number, (count, plan) in enumerate(plans):
        counts = np.diff(np.rint(count * widths / widths[-1]).astype(int)).tolist()
        for k in np.flatnonzero(counts).tolist():
            low, high, doubt = spans[k]
            own_seed, there = (len(plans) * seed + number) * len(spans) + k, [low, high]
            with warnings.catch_warnings():
                # To go beyond the tests is the purpose here, and the doubt allows for it.
                warnings.filterwarnings("ignore", ".* is a guess", BatteryWarning)
                data = simulated(
                    cell, counts[k], own_seed, ageing, doubt, ambient={"uniform": there}, **plan
                )
            yield from (log_of(run, cell) for run in iter_runs(data))


def _spans(cell: Circuit) -> list[tuple[float, float, float]]:
    """Ambients below those tested, among them and above, each with its share of the doubt."""
    coldest, hottest = cell.temperature_range
    least, most = trained_range(coldest, hottest)
    ends = least - MARGIN_K, coldest - MARGIN_K, hottest + MARGIN_K, most + MARGIN_K
    return list(zip(ends[:-1], ends[1:], (1.0, DOUBT, 1.0), strict=True))
