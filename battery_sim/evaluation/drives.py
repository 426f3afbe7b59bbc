"""Opens the data of a benchmark, and reads its test runs one at a time."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from battery_sim.core.datasets import get_run, run_indices, stack
from battery_sim.core.errors import InputError, warn
from battery_sim.core.pauses import with_pauses_marked
from battery_sim.core.runs import check_run
from battery_sim.cyclers.collecting import Sources
from battery_sim.cyclers.opening import open_sources
from battery_sim.evaluation.entries import Drive


def fact(data: xr.Dataset, name: str, missing: str | float) -> np.ndarray:
    """One value for each run."""
    known = name in data.coords and data[name].dims == ("run",)
    values = data[name].values if known else np.full(data.sizes["run"], missing)
    # Zarr gives text in NumPy's new string type, which cannot be cast as the others can.
    return values.astype(object) if values.dtype.kind == "T" else values


@dataclass(frozen=True, eq=False)
class Drives:
    """The runs of one split."""

    datasets: list[xr.Dataset]
    split: str
    given_runs: Sequence[xr.Dataset] = ()
    """Those that came one by one, on their own clocks. The last dataset has them on its grid."""

    @classmethod
    def of(cls, data: Sources, split: str | None) -> "Drives":
        """With no split named: the test runs, or all where the data marks none."""
        opened = open_sources(data)
        runs = [with_pauses_marked(check_run(run)) for run in opened if "run" not in run.dims]
        datasets = [each for each in opened if "run" in each.dims] + ([stack(runs)] if runs else [])
        splits = {str(name) for each in datasets for name in fact(each, "split", "")} - {""}
        if split is None and splits and "test" not in splits:
            warn(f"With no test split, all runs are scored: {', '.join(sorted(splits))}.")
        drives = cls(datasets, split or ("test" if "test" in splits else "all"), runs)
        if not len(drives):
            raise InputError(
                f"The data has no runs of the split {drives.split!r}. "
                f"Choose from: {', '.join(sorted({'all', *splits}))}."
            )
        return drives

    def __len__(self) -> int:
        return sum(run_indices(data, self.split).size for data in self.datasets)

    def __iter__(self) -> Iterator[Drive]:
        seen: Counter[str] = Counter()
        for data in self.datasets:
            spreads = _spreads(data)
            cells = fact(data, "cell", "")
            for index in run_indices(data, self.split):
                drive = Drive.of(get_run(data, int(index)), spreads.get(cells[index]))
                seen[drive.name] += 1
                count = seen[drive.name]
                yield drive if count == 1 else replace(drive, name=f"{drive.name} ({count})")

    def ambients(self) -> np.ndarray:
        found = [fact(d, "ambient", np.nan)[run_indices(d, self.split)] for d in self.datasets]
        ambients = np.unique(np.concatenate(found))
        return ambients[np.isfinite(ambients)]


def _spreads(data: xr.Dataset) -> dict[str, tuple[float, float]]:
    """The range of each simulated cell's capacity when new."""
    fresh = fact(data, "soc_reference_ah", np.nan) / fact(data, "soh", 1.0)
    simulated = np.isfinite(fresh) & (fact(data, "model", "measured") != "measured")
    cells = fact(data, "cell", "")
    groups = {cell: fresh[simulated & (cells == cell)] for cell in set(cells[simulated])}
    return {cell: (group.min(), group.max()) for cell, group in groups.items()}
