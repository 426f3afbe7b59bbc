"""Reading a large CSV: time against pandas.read_csv, and peak memory.

    python benchmarks/reading.py [ROWS]

Each reader runs in a process of its own, so that its peak memory is its own (Unix only).
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from lab import report
from pages import publish

ROWS = 5_000_000
MEASURE = """
import re, resource, sys, time
import pandas
from battery_sim import read
work = {"pandas": pandas.read_csv, "read": read}[sys.argv[1]]
times = []
for _ in range(2):
    start = time.perf_counter(), time.process_time()
    work(sys.argv[2])
    times.append((time.perf_counter() - start[0], time.process_time() - start[1]))
try:  # ru_maxrss would count what the parent held when this process was started.
    peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 2**10
except OSError:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
print(*min(times), peak)
"""


def tables(rows: int) -> dict[str, dict]:
    rng = np.random.default_rng(0)
    time = np.arange(rows) / 10
    current = np.resize(np.repeat([0.0, -3, 0, 3], 3000), rows)
    current = (current * (1 + rng.normal(0, 1e-3, rows))).round(4)
    voltage = (3.7 + 0.03 * current + rng.normal(0, 2e-4, rows)).round(5)
    plain = {"Time (s)": time, "Current (A)": current, "Voltage (V)": voltage}
    dates = (pd.Timestamp("2024-03-28") + pd.to_timedelta(time // 1, "s")).as_unit("s")
    cycler = {
        "Data Point": np.arange(rows),
        "Date Time": dates,
        **plain,
        "Step Index": np.arange(rows) // 3000,
        "Power (W)": (current * voltage).round(4),
        "Charge Capacity (Ah)": (current.clip(min=0).cumsum() / 36000).round(6),
        "Discharge Capacity (Ah)": (-current.clip(max=0).cumsum() / 36000).round(6),
        "Aux_Temperature_1 (C)": rng.normal(25, 0.1, rows).round(2),
    }
    dated = {"Date Time": dates, "Current (A)": current, "Voltage (V)": voltage}
    pieces = (np.arange(rows) // 36000, np.arange(rows) // 600 % 60, np.arange(rows) % 600 / 10)
    clock = pc.binary_join_element_wise(*(pa.array(piece).cast("string") for piece in pieces), ":")
    clocked = {"Total Time": clock, "Current (A)": current, "Voltage (V)": voltage}
    return {
        "3 columns": plain,
        "10 columns, as a cycler's": cycler,
        "ISO dates as the only clock": dated,
        "h:m:s as the only clock": clocked,
    }


def measure(reader: str, path: Path) -> list[float]:
    output = subprocess.check_output([sys.executable, "-c", MEASURE, reader, path], text=True)
    return [float(figure) for figure in output.split()]


def main(rows: int = ROWS) -> None:
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "large.csv")
        for name, columns in tables(rows).items():
            pyarrow.csv.write_csv(pa.table(columns), path)
            ours, our_cpu, peak = measure("read", path)
            theirs, their_cpu, _ = measure("pandas", path)
            print(f"{name}: {rows:,} rows, {path.stat().st_size / 2**20:,.0f} MB")
            print(f"  read {ours:.2f} s ({our_cpu:.2f} s of CPU)", end=", ")
            print(f"pandas.read_csv {theirs:.2f} s ({their_cpu:.2f} s of CPU)")
            report("  time over pandas.read_csv's", ours / theirs, at_most=2)
            report("  peak memory of the process", peak, at_most=1000, unit="MB")
            found[name] = ours, ours / theirs, peak / 1000
    table = pd.DataFrame(found, ["seconds", "times `pandas.read_csv`'s", "peak memory, GB"]).T
    publish("reading-speed", table, whole=rows == ROWS, digits=1)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
