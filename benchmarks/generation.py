"""How fast datasets are made, in how much memory, and how well two workers share the work.

    python benchmarks/generation.py [drive_cycles] [speed] [memory] [workers] [doyle]

Each figure is of a whole `battery-sim generate` process, start-up included, with warm caches.
"""

import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr
from lab import best_time, measure_command, report
from pages import publish_measured

import battery_sim as bs

CIRCUITS = """
cell = "lg-hg2"
load = "Drive mix for 1 hour"
ambient = { uniform = [10, 40] }
discharge_scale = { uniform = [0.5, 1] }
at_limit = "derate"
variation.capacity = { normal = [1, 0.02] }
variation.resistance = { log_normal = [1, 0.05] }
"""
PHYSICS = """
cell = "okane-nmc"
model = "dfn"
load = "Drive mix for 1 hour"
discharge_scale = 0.7
runs = 16
"""


def generate(recipe, output, *options):
    """Wall seconds and peak memory in MB."""
    return measure_command("generate", recipe, "-o", output, *options)


def recipe_file(folder, text):
    (folder / "recipe.toml").write_text(text)
    generate(folder / "recipe.toml", folder / "warm.zarr", "--runs", 1)
    return folder / "recipe.toml"


def pybamm_seconds(current):
    """One warm solve of PyBaMM's three-RC Thevenin model, on one of the dataset's currents."""
    import pybamm

    model = pybamm.equivalent_circuit.Thevenin(options={"number of rc elements": 3})
    values, seconds = model.default_parameter_values, np.arange(current.size, dtype=float)
    scaled = current * values["Cell capacity [A.h]"] / 3.0
    values["Current function [A]"] = pybamm.Interpolant(seconds, scaled, pybamm.t)
    values.update({"Initial SoC": 0.95, "Upper voltage cut-off [V]": 5})
    values.update({"Lower voltage cut-off [V]": 2})
    for pair, tau in ((2, 30), (3, 600)):
        values[f"R{pair} [Ohm]"], values[f"C{pair} [F]"] = 3e-4, tau / 3e-4
        values[f"Element-{pair} initial overpotential [V]"] = 0
    simulation = pybamm.Simulation(model, parameter_values=values)
    return best_time(lambda: simulation.solve()["Voltage [V]"](seconds), repeats=3)


def drive_cycles(folder):
    output = folder / "drives.zarr"
    generate("drive-cycles", output, "--runs", 8)
    shutil.rmtree(output)
    whole, _ = generate("drive-cycles", output, "--runs", 5000, "--workers", 1)
    with xr.open_zarr(output) as data:
        hours = float(data.samples.sum()) / 3600
        peer = pybamm_seconds(data.current[4, :3600].values.astype(float))
    report("PyBaMM's Thevenin model, one hour", peer, unit="s")
    report(f"drive-cycles: 5,000 runs, {hours:,.0f} h, one worker, whole process", whole, unit="s")
    report("  times faster than PyBaMM", hours * peer / whole, at_least=1500)
    figure = f"{hours:,.0f} hours in {whole:.1f} s: {hours * peer / whole:,.0f} times faster"
    publish_measured("generation-speed", {"`drive-cycles`, 5,000 runs to Zarr, one worker": figure})


def speed(folder):
    recipe, output = recipe_file(folder, CIRCUITS), folder / "circuits.zarr"
    whole, peak = generate(recipe, output, "--runs", 10_000, "--workers", 1)
    with xr.open_zarr(output) as data:
        report("mean length of a run", float(data.samples.mean()), unit="s")
        peer = pybamm_seconds(data.current[0].values.astype(float))
    report("PyBaMM's Thevenin model, one hour", peer, unit="s")
    report("10,000 runs to Zarr, one worker, whole process", whole, unit="s")
    report("  times faster than PyBaMM", 10_000 * peer / whole, at_least=1000)
    report("  peak memory", peak, at_most=1000, unit="MB")
    report("  on disk", sum(f.stat().st_size for f in output.rglob("*")) / 1e6, unit="MB")
    both, _ = generate(recipe, folder / "two.zarr", "--runs", 10_000, "--workers", 2)
    report("the same with two workers", both, unit="s")
    figure = f"{whole:.1f} s in {peak:.0f} MB on one worker, and {both:.1f} s on two"
    publish_measured("generation-speed", {"10,000 one-hour circuit runs to Zarr": figure})


def memory(folder):
    recipe, peaks = recipe_file(folder, CIRCUITS), []
    for runs in (10_000, 100_000):
        peaks.append(generate(recipe, folder / "data.zarr", "--runs", runs, "--workers", 1)[1])
        shutil.rmtree(folder / "data.zarr")
        report(f"peak memory, {runs:,} runs", peaks[-1], at_most=1000, unit="MB")
    report("ten times the runs, times the memory", peaks[1] / peaks[0], at_most=1.05)
    figure = f"{peaks[0]:.0f} and {peaks[1]:.0f} MB"
    publish_measured("generation-speed", {"memory for 10,000 and 100,000 runs": figure})


def workers(folder):
    recipe = recipe_file(folder, PHYSICS)
    bs.generate(recipe, runs=1)
    results, seconds = [], []
    for count in (1, 2):
        start = time.perf_counter()
        results.append(bs.generate(recipe, output=folder / f"{count}.zarr", workers=count))
        seconds.append(time.perf_counter() - start)
        report(f"16 DFN hours, {count} worker(s), within a warm process", seconds[-1], unit="s")
    report("two workers against one", seconds[0] / seconds[1], at_least=1.7)
    print("identical numbers:", results[0].identical(results[1]))
    figure = f"{seconds[0]:.1f} s on one worker, and {seconds[1]:.1f} s on two"
    publish_measured("generation-speed", {"16 one-hour DFN runs, start-up apart": figure})


def doyle(folder):
    seconds, peak = generate("doyle", folder / "doyle.nc", "--workers", 2)
    with xr.open_dataset(folder / "doyle.nc") as data:
        report("doyle: simulated", float(data.samples.sum()) / 3600, unit="h")
        report("  runs that failed", sum("failed" in r for r in data.stop_reason.values), at_most=0)
    report("  on two workers", seconds, at_most=120, unit="s")
    report("  peak memory", peak, unit="MB")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (drive_cycles, speed, memory, workers, doyle)}
    for name in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[name](Path(scratch))
