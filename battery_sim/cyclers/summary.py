"""What `inspect` reports about a file."""

import numpy as np
import xarray as xr

from battery_sim.core.datasets import is_stored
from battery_sim.core.files import Content, PathLike
from battery_sim.core.runs import discharged_ah, label, seconds
from battery_sim.cyclers.options import given
from battery_sim.cyclers.reading import read_all


def summarise(file: PathLike, **options: object) -> Content:
    """Extent, columns and repairs of a file's run, or the totals of a stored dataset's runs."""
    runs = read_all(file, given(options), single=not is_stored(file))
    attrs = runs[0].attrs if len(runs) == 1 else {"format": runs[0].attrs["format"]}
    summary = {
        **{key: attrs.get(key) or None for key in ("format", "sheet", "start_time")},
        "runs": [label(run) for run in runs] if len(runs) > 1 else [],
        "rows": int(attrs.get("rows", sum(run.sizes["time"] for run in runs))),
        "duration_s": sum(float(np.ptp(seconds(run))) for run in runs),
    }
    for name, unit in (("voltage", "v"), ("current", "a"), ("temperature", "c")):
        summary[f"{name}_min_{unit}"], summary[f"{name}_max_{unit}"] = _range(runs, name)
    columns = str(attrs.get("columns", "")).splitlines()
    return {
        **summary,
        "discharged_ah": sum(float(discharged_ah(run)[-1]) for run in runs),
        "columns": dict(line.partition(": ")[::2] for line in columns),
        "repairs": str(attrs.get("repairs", "")).splitlines(),
    }


def _range(runs: list[xr.Dataset], name: str) -> tuple[float | None, float | None]:
    ends = [(float(run[name].min()), float(run[name].max())) for run in runs if name in run]
    return (min(low for low, _ in ends), max(high for _, high in ends)) if ends else (None, None)
