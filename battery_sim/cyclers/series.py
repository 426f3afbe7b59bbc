"""The log of a module or a pack: its cells' voltages, and how many cells stand in series."""

import re

import numpy as np

from battery_sim.cyclers import limits
from battery_sim.cyclers.columns import cell_columns
from battery_sim.cyclers.headings import UNITS
from battery_sim.cyclers.log import Log, load_columns
from battery_sim.cyclers.signals import Floats, thinned

# Vehicles log only the highest and the lowest of their cells.
_ANY_CELL = re.compile(r".*(cell.*volt.*|volt.*cell.*)")
_SAME_VOLTS = 0.002  # Cells in parallel differ by no more than their leads do.


def read_cells(log: Log) -> list[int]:
    """Add `cell_voltage` to the signals, and return the columns that it came from."""
    columns, total = cell_columns(log.table), log.sources["voltage"]
    is_total = total.index not in columns
    if not columns or (not is_total and "voltage" in log.options.columns):
        return []
    limits.check(
        8 * len(columns) * len(log.rows),
        limits.UNPACKED_BYTES,
        "bytes of cell voltages",
        log.table.source,
    )
    cells, valid = _cell_volts(log, columns)
    live = valid.mean(axis=0) > 0.5  # A logger has more channels than the pack has cells.
    cells, valid, columns = cells[:, live], valid[:, live], np.array(columns)[live].tolist()
    if len(columns) < 2:
        return []
    for cell, known in zip(cells.T, valid.T, strict=True):
        cell[~known] = np.interp(np.flatnonzero(~known), np.flatnonzero(known), cell[known])
    if is_total and np.median(thinned(log.signals["voltage"])) < 1.5 * np.median(thinned(cells)):
        return []
    if not is_total:
        if np.ptp(cells, axis=1).max() < _SAME_VOLTS:
            return []
        log.signals["voltage"] = cells.sum(axis=1)
        log.note(
            f"there is no total voltage: took the sum of {len(columns)} cells, as in series; "
            f"--column voltage={columns[0] + 1} reads one of them",
            doubtful=True,
        )
    if not valid.all():
        log.note(
            "interpolated cell voltages where they have no true reading "
            f"({log.where((~valid).sum(axis=1) > 0)})"
        )
    log.signals["cell_voltage"] = cells
    return columns


def count_cells(log: Log) -> int | None:
    """How many cells in series make up the voltage, where a column of a cell's voltage shows it."""
    total = np.median(thinned(log.signals["voltage"]))
    if "cell_voltage" in log.signals:
        each = np.median(thinned(log.signals["cell_voltage"]).mean(axis=1))
    else:
        named = [
            k for k, heading in enumerate(log.table.headings) if _ANY_CELL.fullmatch(heading.name)
        ]
        columns = [index for index in named if index != log.sources["voltage"].index][:4]
        if not columns or total < 2:
            return None
        cells, valid = _cell_volts(log, columns)
        each = np.median(cells[valid]) if valid.any() else total
    count = round(total / each)
    if count < 2:
        return None
    log.note(f"the voltage is that of {count} cells in series")
    return count


def _cell_volts(log: Log, columns: list[int]) -> tuple[Floats, np.ndarray]:
    """The columns in V, and where they hold a reading rather than a code such as 0 or 65535."""
    cells = np.stack(load_columns(log, [(index, log.table.numbers) for index in columns]), axis=1)
    cells *= [UNITS["voltage"].get(log.table.headings[index].unit, 1) for index in columns]
    if np.mean((cells > 500) & (cells < 6000)) > np.mean((cells > 0.5) & (cells < 6)):
        cells /= 1000
    return cells, (cells > 0.3) & (cells < 6)
