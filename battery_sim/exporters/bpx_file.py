"""Writes a physics cell as a Battery Parameter eXchange (BPX) file."""

import json
from pathlib import Path

import numpy as np

from battery_sim.core.errors import warn
from battery_sim.core.files import write_text
from battery_sim.models.physics.cell import PhysicsCell
from battery_sim.models.physics.opening import cell_of_bpx
from battery_sim.models.physics.overrides import CONTACT
from battery_sim.models.physics.to_bpx import as_bpx, is_plain_bpx
from battery_sim.models.simulation import simulate

CHECK = "Discharge at 1C for 40 minutes (30 second period)"
NOTICEABLE = 0.002
"""In V."""


def write_bpx(cell: PhysicsCell, path: Path) -> None:
    content = as_bpx(cell)
    if not is_plain_bpx(cell):
        runs = (
            simulate(c, CHECK).voltage for c in (cell, cell_of_bpx(content, cell.name, cell.model))
        )
        if (error := float(np.sqrt(((next(runs) - next(runs)) ** 2).mean()))) > NOTICEABLE:
            warn(
                f"BPX cannot say all of {cell.name}: it has Arrhenius' law, symmetric kinetics and "
                f"an ideal electrolyte. At 1C the file is {1000 * error:.0f} mV RMS from the cell."
            )
    if CONTACT in content["Parameterisation"].get("User-defined", {}):
        warn(f'PyBaMM reads {cell.name}\'s {CONTACT} only with the option "contact resistance".')
    write_text(path, json.dumps(content, indent=1, ensure_ascii=False) + "\n")
