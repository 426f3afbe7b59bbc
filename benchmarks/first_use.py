"""The wait of a first `simulate`, in CPU time of a whole process: with empty caches, then again.

python benchmarks/first_use.py [circuit] [spm] [dfn] [--against ANOTHER_CHECKOUT]
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from lab import report
from pages import publish_rows

CELLS = {
    "circuit": ("a circuit", "'lg-hg2'"),
    "spm": ("the SPM", "'okane-nmc', model='spm'"),
    "dfn": ("the DFN", "'okane-nmc', model='dfn'"),
}


def cold_and_warm(checkout, cell):
    code = f"import battery_sim as bs; bs.simulate(bs.load_cell({cell}), 'us06')"
    times = []
    with tempfile.TemporaryDirectory() as folder:
        own = {"NUMBA_CACHE_DIR": folder, "BATTERY_SIM_CACHE": folder, "PYTHONPATH": str(checkout)}
        others = {name: value for name, value in os.environ.items() if "NUMBA" not in name}
        for _ in range(2):
            before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            subprocess.run([sys.executable, "-c", code], cwd=folder, env=others | own, check=True)
            times.append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)
    return times


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cells", nargs="*", default=list(CELLS))
    parser.add_argument("--against", type=Path)
    asked = parser.parse_args()
    for label, cell in (CELLS[name] for name in asked.cells):
        cold, warm = cold_and_warm(Path(__file__).resolve().parents[1], cell)
        row = pd.DataFrame({"the first time, s": cold, "from then on": warm}, [label])
        publish_rows("first-use", row.rename_axis("cell"), digits=1)
        if asked.against:
            other_cold, other_warm = cold_and_warm(asked.against.resolve(), cell)
            report(f"{label}: the other's wait for compiling", other_cold - other_warm, unit="s")
            report("  ours against it", (cold - warm) / (other_cold - other_warm), at_most=0.5)
