"""The circuit against PyBaMM's and NREL's Thevenin models, on one hour of US06 at 1 Hz.

Needs `pip install thevenin` for NREL's row. Run it on an otherwise idle machine.
"""

import importlib.util
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from lab import best_time, report
from pages import publish, publish_measured

CELL, BATCH = "panasonic-18650pf", 1024


def pybamm_thevenin(c_rate):
    """A function that solves PyBaMM's example cell with three RC pairs, and reads its voltage."""
    import pybamm

    model = pybamm.equivalent_circuit.Thevenin(options={"number of rc elements": 3})
    values, seconds = model.default_parameter_values, np.arange(float(c_rate.size))
    current = pybamm.Interpolant(seconds, c_rate * values["Cell capacity [A.h]"], pybamm.t)
    values.update({"Initial SoC": 0.95, "Current function [A]": current})
    values.update({"Lower voltage cut-off [V]": 2, "Upper voltage cut-off [V]": 5})
    for pair, tau in ((2, 20), (3, 400)):
        values.update({f"R{pair} [Ohm]": 4e-4, f"C{pair} [F]": tau / 4e-4})
        values.update({f"Element-{pair} initial overpotential [V]": 0})
    simulation = pybamm.Simulation(model, parameter_values=values)

    def solve():
        assert np.isfinite(simulation.solve()["Voltage [V]"](seconds)).all()

    return solve


def nrel_thevenin(c_rate):
    import thevenin

    seconds = np.arange(float(c_rate.size))
    values = {"num_RC_pairs": 3, "soc0": 0.95, "capacity": 3.0, "ce": 1.0, "gamma": 0.0}
    values |= {"mass": 0.045, "Cp": 1000.0, "T_inf": 298.15, "h_therm": 25.0, "A_therm": 0.004}
    values |= {"isothermal": False, "ocv": lambda z: 3.2 + z, "M_hyst": lambda z: 0.0}
    values |= {f"R{k}": lambda z, t: 0.01 for k in range(4)}
    values |= {f"C{k}": lambda z, t, c=c: c for k, c in ((1, 1e2), (2, 2e3), (3, 4e4))}
    experiment = thevenin.Experiment(max_step=1.0)
    experiment.add_step("current_A", lambda t: 3 * np.interp(t, seconds, c_rate), seconds)
    return lambda: thevenin.Simulation(values).run(experiment)


def kernels(cell, hour, peer):
    import battery_sim as bs
    from battery_sim.core.jobs import Job
    from battery_sim.loads.resolve import resolve_load
    from battery_sim.models.ecm.simd.batch import ROWS

    rng, loads = np.random.default_rng(0), {"current": hour[["current"]]}
    loads["power"] = (hour.current * hour.voltage).to_dataset(name="power")
    figures = {}
    for name, load in loads.items():
        targets = (500, 10_000) if name == "current" else (None, 8_000)
        alone = best_time(lambda load=load: bs.simulate(cell, load, soc=0.95), 20)
        report(
            f"one bs.simulate call by {name}, {1e3 * alone:.2f} ms",
            peer / alone,
            at_least=targets[0],
            unit="times",
        )
        steps = resolve_load(load, cell)
        starts = rng.uniform((0.92, 20), (0.97, 35), (BATCH, 2))
        jobs = [Job(steps, soc, ambient, at_limit="derate") for soc, ambient in starts.tolist()]

        def run(some):
            for first in range(0, len(some), 128):
                assert cell.run(some[first : first + 128])[-1].time.size == hour.time.size

        each = best_time(lambda jobs=jobs: run(jobs), 5) / BATCH
        report(
            f"batch by {name}, one core, {1e6 * each:.0f} µs a run",
            peer / each,
            at_least=targets[1],
            unit="times",
        )
        figures[f"one `simulate` call, by {name}"] = times_faster(peer, alone)
        figures[f"a batch on one core, by {name}"] = times_faster(peer, each)
        if name == "current":
            publish("circuit-times", f"{round(peer / each, -2):,.0f}")
            with ThreadPoolExecutor(2) as pool:
                both = best_time(lambda jobs=jobs: list(pool.map(run, [jobs, jobs])), 5) / (
                    2 * BATCH
                )
            report("two threads against one", each / both, at_least=1.8, unit="times")
            memory = np.zeros(ROWS * hour.time.size * BATCH)
            floor = best_time(lambda memory=memory: memory.fill(1.0)) / BATCH
            report("time against only writing its output to memory", each / floor, unit="times")
            figures["two threads"] = f"{each / both:.2f} times one"
    publish_measured("circuit-speed", figures)


def times_faster(peer, ours):
    return f"{1e3 * ours:.3g} ms for an hour: {peer / ours:,.0f} times faster"


def start_up(c_rate):
    """Whole processes, with warm caches."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder) / "load.npy", c_rate)
        ours = ["-m", "battery_sim", "simulate", CELL, "--cycle", "us06", "-o", f"{folder}/run.nc"]
        commands = {
            "ours": ours,
            "peer": [__file__, f"{folder}/load.npy"],
            "help": [*ours[:2], "--help"],
        }
        times = {
            name: best_time(
                lambda c=c: subprocess.run([sys.executable, *c], check=True, capture_output=True), 2
            )
            for name, c in commands.items()
        }
    what = f"`battery-sim simulate`, {times['ours']:.2f} s, against import pybamm and a solve"
    report(what, times["peer"] / times["ours"], at_least=1, unit="times")
    report("`battery-sim --help`", times["help"], unit="s")
    figure = f"{times['ours']:.1f} s; importing PyBaMM and solving takes {times['peer']:.1f} s"
    publish_measured("circuit-speed", {"`battery-sim simulate`, the whole process": figure})


def main():
    import battery_sim as bs

    cell = bs.load_cell(CELL)
    hour = bs.simulate(cell, "us06", soc=0.95).isel(time=slice(3600))
    c_rate = hour.current.values / cell.capacity_ah
    peer = best_time(pybamm_thevenin(c_rate), 3)
    report("PyBaMM's Thevenin model, built beforehand", peer, unit="s")
    if importlib.util.find_spec("thevenin"):
        started = time.perf_counter()
        nrel_thevenin(c_rate)()
        report("NREL's thevenin", time.perf_counter() - started, unit="s")
    kernels(cell, hour, peer)
    start_up(c_rate)


if __name__ == "__main__":
    pybamm_thevenin(np.load(sys.argv[1]))() if sys.argv[1:] else main()
