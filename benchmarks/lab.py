"""What the benchmarks share: the lab files, a stopwatch, and one way to print a result."""

import inspect
import os
import subprocess
import sys
import time
from pathlib import Path

os.environ.setdefault("PYBAMM_DISABLE_TELEMETRY", "true")

RESULTS = Path(__file__).parent / "results"
"""Finished pieces of long benchmarks, so that they can be run in parts. Not in git."""


def lab_data() -> Path:
    folder = os.environ.get("BATTERY_SIM_LAB_DATA")
    if not folder or not Path(folder).is_dir():
        sys.exit("Set BATTERY_SIM_LAB_DATA to the folder of lab files (see docs/results.md).")
    return Path(folder)


def best_time(work, repeats: int = 3) -> float:
    """The shortest wall time of `work()`, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=sys.stderr)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def measure_command(*arguments) -> tuple[float, float]:
    """Wall seconds and peak MB of a `battery-sim` command.

    A child's peak starts at its parent's, so it is started from a small Python.
    """
    command = [sys.executable, "-c", _LAUNCHER, sys.executable, "-m", "battery_sim", *arguments]
    seconds, peak = map(float, subprocess.check_output(list(map(str, command))).split())
    return seconds, peak / (1e6 if sys.platform == "darwin" else 1e3)


def digest_of(*code) -> str:
    """Of these functions' and modules' source, and of all that it imports from the package."""
    from battery_sim.core.code_digest import code_digest

    # A public function is a wrapper, which has no module of its own.
    return code_digest(*(inspect.getmodule(inspect.unwrap(each)).__name__ for each in code))


def report(what: str, figure: float, *, at_most=None, at_least=None, unit: str = "") -> None:
    """Print a figure beside its target, and whether it meets it."""
    line = f"{what:64} {figure:12,.{0 if figure >= 1000 else 2}f} {unit:6}"
    if at_most is not None:
        line += f" at most {at_most:,g}: {'met' if figure <= at_most else 'MISSED'}"
    if at_least is not None:
        line += f" at least {at_least:,g}: {'met' if figure >= at_least else 'MISSED'}"
    print(line.rstrip(), flush=True)
