"""Time and memory of a fit: against PyBOP, and as a file grows.

    python benchmarks/fit_speed.py [samsung] [pybop] [scaling] [memory] [cycle-memory]

PyBOP pins its own PyBaMM, so it lives in another environment: set PYBOP_PYTHON to that Python.
The drive cycles step every second, so the fit can thin few of their rows: `scaling` takes a few
minutes, and `cycle-memory` five times as long.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
from lab import lab_data, measure_command, report
from pages import publish_measured
from panel import PANEL

import battery_sim as bs
from battery_sim.core.jobs import Job, Mode, Step

LONG_S = 30.0
"""Longer than compiling the fit takes, which a second call is there to leave out."""


def cpu_time(work):
    """The result, and the least processor time of two calls; of one, if that takes long."""
    times = []
    while len(times) < 2 and sum(times) < LONG_S:
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return result, min(times)


def samsung():
    cell = PANEL["samsung_30t"]
    tests = cell.given
    _, seconds = cpu_time(lambda: bs.fit(tests, capacity=cell.capacity))
    publish_measured("fit-speed", {"the Samsung 30T's six temperatures": f"{seconds:.1f} s of CPU"})


def pybop():
    python = os.environ.get("PYBOP_PYTHON") or sys.exit("Set PYBOP_PYTHON to a Python with PyBOP.")
    folder = lab_data() / "panasonic_18650pf" / "25degC"
    run = bs.read(next(folder.glob("*HPPC*")))
    ours, seconds = cpu_time(lambda: bs.fit(run, capacity=2.9))
    with tempfile.TemporaryDirectory() as scratch:
        names = ("time", "current", "voltage", "discharged_ah", "gap")
        np.savez(Path(scratch, "hppc.npz"), **{name: run[name].values for name in names})
        peer = Path(__file__).with_name("fit_pybop_peer.py")
        subprocess.run([python, peer, scratch], check=True, stdout=sys.stderr)
        found = json.loads(Path(scratch, "found.json").read_text())
    theirs = bs.Circuit(capacity_ah=2.9, **found["cell"])
    print(f"PyBOP {found['version']}: {found['seconds']:.1f} s; battery-sim: {seconds:.2f} s")
    report("Times faster than PyBOP", found["seconds"] / seconds, at_least=20)
    cycles = ("US06", "HWF", "LA92", "NN")
    tests = [bs.read(next(folder.glob(f"*{cycle}*Pan18650PF.mat"))) for cycle in cycles]
    error = bs.validate(theirs, tests)["rmse_mv"].mean()
    report("RMSE on the drive cycles, PyBOP", error, unit="mV")
    own = bs.validate(ours, tests)["rmse_mv"].mean()
    report("RMSE on the drive cycles, battery-sim", own, at_most=round(error, 2), unit="mV")
    against = (
        f"{seconds:.2f} s, and {own:.1f} mV on drive cycles; "
        f"PyBOP {found['version']}: {found['seconds']:.0f} s, and {error:.1f} mV"
    )
    publish_measured("fit-speed", {"the Panasonic's HPPC file at 25 °C": against})


def write_test(path, rows, kind):
    """A simulated test of `rows` rows: an HPPC logged ever faster, or ever more drive cycles."""
    if kind == "HPPC":
        steps = [
            (0, 600),
            (2.9, 10),
            (0, 600),
            (8.7, 10),
            (0, 600),
            (-2.9, 10),
            (0, 600),
            (2.9, 300),
        ]
        amperes, seconds = np.array(steps * 10).T
        period = seconds.sum() / rows
        current = amperes[np.searchsorted(seconds.cumsum(), period * np.arange(rows))]
    else:
        period, swing = 0.1, np.random.default_rng(0).normal(0, 2, (rows // 100_000, 5000))
        down_and_up = np.hstack([swing + 1.4, -swing[:, ::-1] - 1.4])
        current = down_and_up.ravel().repeat(10)
        current[:100] = 0
    step = Step(Mode.CURRENT, current, np.full(1, period), rows)
    job = Job((step,), soc=0.95, voltage_limits=(-np.inf, np.inf))
    trace = bs.load_cell("panasonic-18650pf").run([job])[0]
    columns = {
        "Time (s)": trace.time.round(5),
        "Current (A)": trace.current.round(4),
        "Voltage (V)": (trace.voltage + np.random.default_rng(1).normal(0, 5e-4, rows)).round(5),
        "Temperature (degC)": trace.temperature.round(2),
    }
    pyarrow.csv.write_csv(pa.table(columns), path)


def scaling():
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "test.csv")
        for kind in ("HPPC", "drive cycles"):
            times = []
            for rows in (100_000, 1_000_000):
                write_test(file, rows, kind)
                times.append(cpu_time(lambda: bs.fit(file))[1])
            what = f"{kind}, 100,000 to 1,000,000 rows ({times[0]:.1f} to {times[1]:.1f} s)"
            report(what, times[1] / times[0], at_most=12, unit="times")
            seconds = f"{times[0]:.1f} / {times[1]:.1f} s of CPU"
            publish_measured("fit-speed", {f"{kind}, 100,000 / a million rows": seconds})


def memory(kind="HPPC"):
    with tempfile.TemporaryDirectory() as scratch:
        file = Path(scratch, "test.csv")
        write_test(file, 5_000_000, kind)
        seconds, peak = measure_command("fit", file, "-o", f"{scratch}/cell.json")
    what = f"{kind}, 5,000,000 rows read and fitted in {seconds:.0f} s"
    report(what, peak / 1000, at_most=2, unit="GB")
    what = f"{kind}, five million rows, from process start"
    publish_measured("fit-speed", {what: f"{seconds:.0f} s, in {peak / 1000:.1f} GB"})


if __name__ == "__main__":
    warnings.simplefilter("ignore", bs.BatteryWarning)
    parts = {"samsung": samsung, "pybop": pybop, "scaling": scaling, "memory": memory}
    parts["cycle-memory"] = lambda: memory("drive cycles")
    for part in sys.argv[1:] or parts:
        parts[part]()
