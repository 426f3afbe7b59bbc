"""The physics fit: its error on real cells beside the circuit's, and on a simulated one.

panel      the SPMe of three real cells, from all their characterisation tests
room       the same from their 25 °C tests alone
models     the SPM, the SPMe and the DFN of one cell
recovery   a simulated cell's parameters
pybop      time and error against PyBOP; set PYBOP_PYTHON to a Python that has PyBOP and bpx

`--choosing` scores the runs that designs are chosen on, and leaves the manual as it is.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from fit_panel import errors
from lab import RESULTS, report
from pages import TITLES, degrees, publish
from panel import PANEL

import battery_sim as bs
from battery_sim.core.units import KELVIN
from battery_sim.fitting.fit import fit_with_diagnostics
from battery_sim.fitting.physics.fit import prepare, starting_cell
from battery_sim.fitting.physics.search import replayed
from battery_sim.fitting.physics.unknowns import PARTICLES, PORES, PhysicsUnknowns
from battery_sim.models.physics.opening import cell_of_bpx

CELLS = ("panasonic_18650pf", "lg_hg2", "samsung_30t")
RATES = PARTICLES | PORES
CHANGES = dict(zip(RATES, np.resize([-0.5, 0.4, 0.3, -0.3, -0.4], len(RATES)), strict=True))
"""How the simulated cell differs from the start, in each parameter's doubts."""
RACED = [name for name, rate in RATES.items() if not rate.is_energy and name != "Porosity"]
PATIENCE = 20
"""PyBOP is stopped after this many times our time."""


def timed(work):
    start = time.process_time()
    return work(), time.process_time() - start


def at_room(runs):
    return [run for run in runs if abs(run.attrs["ambient"] - 25) < 4]


def drives(name):
    runs = PANEL[name].cycles if ASKED.choosing else PANEL[name].scored
    return [run for run in runs if run.attrs["ambient"] >= 0]


def millivolts(cell, runs):
    plain = replace(cell, doubt=None) if isinstance(cell, bs.Circuit) else cell
    return errors(plain, runs)["rmse_mv"].drop("all")


def compared(block, choose):
    """Each cell's SPMe and circuit, fitted to the tests that `choose` picks."""
    rows = {}
    for name in CELLS:
        tests, capacity = choose(PANEL[name].given), PANEL[name].capacity
        for model, title in (("spme", "SPMe"), ("ecm", "circuit")):
            start = time.process_time()
            cell = bs.fit(tests, capacity=capacity, model=model, name=name)
            seconds = time.process_time() - start
            cell.save(RESULTS / f"{block}-{name}-{model}.json")
            rows[TITLES[name], title] = {**millivolts(cell, drives(name)), "s": seconds}
    table = pd.DataFrame(rows).T.rename_axis(["cell", "model"])[[40, 25, 10, 0, "s"]]
    heads = {ambient: degrees(ambient) for ambient in (40, 25, 10, 0)} | {"s": "CPU time, s"}
    publish(block, table.rename(columns=heads), whole=not ASKED.choosing, digits=1)
    return table


def panel():
    for title, both in compared("physics-fit", list).groupby("cell", sort=False):
        spme, circuit = (row for _, row in both.iterrows())
        report(f"{title}, at 25 °C", spme[25], at_most=20, unit="mV")
        report(f"{title}, over the circuit's", (spme / circuit)[[40, 25, 10]].max(), at_most=1.5)
        report(f"{title}, CPU time", spme["s"], at_most=300, unit="s")


def room():
    compared("physics-fit-room", at_room)


def models():
    cell, rows = PANEL["lg_hg2"], {}
    for model, title in {"spm": "SPM", "spme": "SPMe", "dfn": "DFN"}.items():
        start = time.process_time()
        fitted = bs.fit(at_room(cell.given), capacity=cell.capacity, model=model)
        seconds = time.process_time() - start
        error = millivolts(fitted, at_room(drives(cell.name)))[25]
        rows[title] = {"RMSE, mV": error, "CPU time, s": seconds}
    publish("physics-fit-models", pd.DataFrame(rows).T, whole=not ASKED.choosing, digits=1)


def recovery():
    start = starting_cell("okane-nmc")
    true = json.loads(json.dumps(start))
    for name, steps in CHANGES.items():
        for part in map(true["Parameterisation"].get, RATES[name].sections):
            part[RATES[name].key] = RATES[name].changed(part[RATES[name].key], steps)
    cell = cell_of_bpx(json.loads(json.dumps(true, default=np.ndarray.tolist)), "true", "spme")
    rng, tests = np.random.default_rng(0), []
    for load, ambient in (("c20-ocv", 25), ("hppc", 10), ("hppc", 25), ("hppc", 40)):
        run = bs.simulate(cell, load, temperature=ambient)[["current", "voltage", "temperature"]]
        noisy = run["voltage"] + rng.normal(0, 5e-4, run["time"].size)
        tests.append(run.assign(voltage=noisy).assign_attrs(name=f"{load} at {ambient} °C"))
    fitted = bs.fit(tests, model="spme", start="okane-nmc")
    found = pd.DataFrame(fitted.notes["parameters"]).set_index("name").loc[list(RATES)]
    truth = [RATES[name].changed(found["start"][name], CHANGES[name]) for name in RATES]
    table = pd.DataFrame(
        {
            "the start's error, %": 100 * (found["start"] / truth - 1).replace(np.inf, np.nan),
            "the fit's, %": 100 * (found["value"] / truth - 1),
            "its stated doubt, %": 100 * found["doubt"] / found["value"].mask(found["relative"], 1),
            "comes from": found["source"],
        }
    )
    publish("physics-fit-recovery", table.rename_axis("parameter"), digits=1)
    fixed = table.loc[table["comes from"] == "the tests", "the fit's, %"]
    report("Largest error of a parameter that the tests fix", fixed.abs().max(), at_most=10)


class Raced(PhysicsUnknowns):
    """Only `RACED` are free. The others are held at `others`."""

    others: np.ndarray

    def bounds(self):
        free = np.isin(np.arange(self.others.size), [list(self.rates).index(n) for n in RACED])
        return tuple(np.where(free, bound, self.others) for bound in super().bounds())


def race():
    """The search on the Panasonic's HPPC test at 25 °C, with its curves already fitted."""
    cell = PANEL["panasonic_18650pf"]
    circuit, diagnostics = fit_with_diagnostics(at_room(cell.given), capacity=cell.capacity)
    pulses = [run for run in diagnostics.runs if run.attrs["kind"] == "pulse test"]
    whole = prepare(circuit, pulses, "spme", None)[0]
    unknowns = Raced(**vars(whole.unknowns))
    unknowns.others = whole.run().x
    unknowns.others[: len(RATES)] = unknowns.others[-5:] = 0
    # Each level of current is made steady, so that PyBOP's solver need stop only between them.
    rows = whole.tests.rows
    level = np.cumsum(np.abs(np.diff(rows.current, prepend=0)) > 0.05 * cell.capacity)
    period = np.nan_to_num(rows.period)
    means = np.bincount(level, period * rows.current) / np.bincount(level, period).clip(1e-9)
    soc = rows.soc[0] - np.cumsum(period * means[level]) / (3600 * cell.capacity)
    rows = rows._replace(current=means[level], soc=soc, kelvin=np.full(soc.size, 25 + KELVIN))
    nothing = whole.long_loads._replace(rows=rows._make(column[:0] for column in rows))
    nothing = nothing._make([nothing.rows, *(column[:0] for column in nothing[1:])])
    return replace(
        whole, unknowns=unknowns, tests=whole.tests._replace(rows=rows), long_loads=nothing
    )


def pybop():
    python = os.environ.get("PYBOP_PYTHON") or sys.exit("Set PYBOP_PYTHON to a Python with PyBOP.")
    search = race()
    tests, unknowns = search.tests, search.unknowns
    # With a cache of its own, our time includes PyBaMM's builds, as PyBOP's does.
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["BATTERY_SIM_CACHE"] = scratch
        ours, seconds = timed(search.run)
        bs.export(search.finish(unknowns.cell(unknowns.others)), "bpx", Path(scratch, "start.json"))
        weight = tests.weight / tests.doubt**2
        np.savez(
            Path(scratch, "test.npz"),
            time=np.nancumsum(tests.rows.period),
            current=tests.rows.current,
            voltage=tests.voltage,
            weight=weight,
            seconds=PATIENCE * seconds,
            reach=[3 * RATES[name].doubt for name in RACED],
        )
        peer = Path(__file__).with_name("fit_physics_peer.py")
        subprocess.run([python, peer, scratch], check=True, stdout=sys.stderr)
        peer = json.loads(Path(scratch, "found.json").read_text())
    places, doubts = [list(RATES).index(n) for n in RACED], [RATES[n].doubt for n in RACED]

    def row(x, seconds):
        cell = search.finish(unknowns.cell(x))
        misses = replayed(cell, tests.rows, unknowns.capacity_ah) - tests.voltage
        return {
            "CPU time, s": seconds,
            "on the test, mV": 1000 * np.sqrt(np.average(misses**2, weights=weight)),
            "on drive cycles, mV": millivolts(cell, at_room(drives("panasonic_18650pf")))[25],
        }

    x = unknowns.others.copy()
    x[places] = np.log(min(peer["tries"], key=lambda each: each["cost"])["factors"]) / doubts
    title = f"PyBOP {peer['version']}, {'converged' if peer['finished'] else 'stopped'}"
    rows = {"battery-sim": row(ours.x, seconds), title: row(x, peer["tries"][-1]["seconds"])}
    publish("physics-fit-pybop", pd.DataFrame(rows).T, whole=not ASKED.choosing, digits=1)


PARTS = {part.__name__: part for part in (panel, room, models, recovery, pybop)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=list(PARTS)[:-1], metavar="PART")
    parser.add_argument("--choosing", action="store_true")
    ASKED = parser.parse_args()
    warnings.simplefilter("ignore", bs.BatteryWarning)
    RESULTS.mkdir(exist_ok=True)
    for part in ASKED.parts:
        PARTS[part]()
