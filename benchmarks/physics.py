"""The fast physics solver against stock PyBaMM: speed and agreement.

    python benchmarks/physics.py [spm] [spme] [dfn] [steady] [agreement] [cold] [bpx] [circuits]

Each part takes up to a minute or so, nearly all of it in stock PyBaMM. Times are CPU time on one
core, without building the model.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from lab import lab_data, report
from pages import degrees, publish, publish_rows
from stock_pybamm import LUMPED, SET_UPS, cpu_time, driving, pybamm, rested, stepping

import battery_sim as bs
from battery_sim.core.jobs import Job
from battery_sim.loads.resolve import resolve_load

SETS = ("Marquis2019", "OKane2022")
MODELS = {"spm": ("SPM", 250, 600), "spme": ("SPMe", 500, 150), "dfn": ("DFN", 900, 60)}
"""PyBaMM's name, the target, and the samples on which stock's set-ups are tried."""
START, PLAY, BATCH = 0.95, 600, 32
USUAL, BEST = "times faster than the default", "than the quickest"
REFERENCE = "IDAKLU on Rust, stopping at each sample"
STEADY = {
    "1C for 55 minutes": [(1.0, 3300)],
    "a day with two ten-hour rests": [(0.4, 7200), (0.0, 36_000), (-0.35, 7200), (0.0, 36_000)],
}
"""Steps of a C-rate and its seconds."""


def rmse_mv(one, other):
    return 1000 * float(np.sqrt(np.mean((one - other) ** 2)))


def _number(text):
    return float(text.replace(",", ""))


def stock_start(cell, name, soc, celsius):
    taken, kind = (1 - soc) * cell.soc_reference_ah, MODELS[cell.model][0]
    return rested(pybamm.ParameterValues(name), kind, LUMPED, taken, celsius)


def us06(cell, celsius, plays):
    options = {"temperature": celsius, "soc": START, "at_limit": "derate"}
    return bs.simulate(
        cell, bs.simulate(cell, "us06", repeat=plays, **options)[["current"]], **options
    )


def quickest(trials):
    """Of each set-up's time and voltage: the quickest of the default solver's, and of all.

    One counts only if it is within 1 mV of the first.
    """
    first = next(iter(trials.values()))[1]
    times = {name: time for name, (time, volts) in trials.items() if rmse_mv(volts, first) < 1}
    usual = [name for name in times if SET_UPS[name].is_default]
    return min(usual, key=times.get), min(times, key=times.get)


def ratios(ours, usual, best, set_up, target):
    report("  times faster than stock's default solver", usual / ours, at_least=target)
    report(f"  than its quickest: {set_up}", best / ours, at_least=target)
    return {
        USUAL: f"{usual / ours:,.0f}",
        BEST: f"{best / ours:,.0f}",
        "which is": set_up,
    }


def batch_of_hours(model):
    (kind, target, samples), rows = MODELS[model], {}
    for name in SETS:
        cell = bs.load_cell(name, model)
        hour = us06(cell, 25.0, 6)
        seconds, current = hour.time.values, hour.current.values
        assert seconds[-1] == 6 * PLAY
        # Each run starts elsewhere in the cycle, at its own SOC and ambient, so no lanes are alike.
        jobs = []
        for k in range(BATCH):
            load = xr.Dataset({"current": ("time", np.roll(current, 113 * k))}, {"time": seconds})
            steps = resolve_load(load, cell)
            jobs.append(Job(steps, START - k / 400, 15.0 + k * 7 % 21, at_limit="derate"))
        ours, traces = cpu_time(partial(cell.run, jobs), 1 if model == "dfn" else 5)
        assert all(trace.time.size == seconds.size for trace in traces)
        alone, _ = cpu_time(partial(cell.run, jobs[:1]), 3)

        start = stock_start(cell, name, START, 25.0)
        ways = [way for way, set_up in SET_UPS.items() if not set_up.voltage_only]
        solvers = {way: driving(start, seconds, current, way) for way in ways}
        usual, best = quickest({way: cpu_time(partial(solvers[way], samples + 1)) for way in ways})
        # The hour is six plays of one cycle, so for the slower models one play stands for all.
        plays, repeats = (6, 3) if model == "spm" else (1, 1)
        stock = [
            6 / plays * cpu_time(partial(solvers[way], PLAY * plays + 1), repeats)[0]
            for way in (usual, best)
        ]
        print(f"{kind}, {name}: stock takes {stock[0]:.3g} s ({usual}), and {stock[1]:.3g} s")
        rows[kind, f"`{name}`"] = {
            "an hour alone, ms": 1000 * alone,
            "in the batch": 1000 * ours / BATCH,
            **ratios(ours / BATCH, *stock, best, target),
        }
    if model == "dfn":
        for block, column in {"dfn-times": USUAL, "dfn-times-quickest": BEST}.items():
            publish(block, " to ".join(sorted({row[column] for row in rows.values()}, key=_number)))
    publish_rows("physics-speed", pd.DataFrame(rows).T.rename_axis(["model", "set"]), digits=1)


def steady_loads():
    rows = {}
    for name in SETS:
        cell = bs.load_cell(name, "dfn")
        start = stock_start(cell, name, 1.0, 25.0)
        solvers = {way: stepping(start, way) for way in SET_UPS if not SET_UPS[way].stops}
        for label, rates in STEADY.items():
            steps = [(rate * cell.soc_reference_ah, seconds) for rate, seconds in rates]
            load = "; ".join(
                f"{'Discharge' if amperes > 0 else 'Charge'} at {abs(amperes)} A for {seconds} s"
                if amperes
                else f"Rest for {seconds} s"
                for amperes, seconds in steps
            )
            ours, run = cpu_time(partial(bs.simulate, cell, load), 5)
            trials = {way: cpu_time(partial(solve, steps)) for way, solve in solvers.items()}
            usual, best = quickest(trials)
            print(f"{label}, {name}:", {way: round(time, 3) for way, (time, _) in trials.items()})
            rows[label, f"`{name}`"] = {
                "ms": 1000 * ours,
                "RMSE, mV": f"{rmse_mv(run.voltage.values[1:], trials[usual][1]):.2f}",
                **ratios(ours, trials[usual][0], trials[best][0], best, 15),
            }
    publish("physics-steady", pd.DataFrame(rows).T.rename_axis(["load", "set"]), digits=1)


def agreement():
    """Stock holds each current for its second, as we do."""
    rows = {}
    for model, (kind, *_) in MODELS.items():
        for name in SETS:
            cell, row = bs.load_cell(name, model), rows.setdefault((kind, f"`{name}`"), {})
            for celsius in (25.0, 0.0):
                run = us06(cell, celsius, 1).isel(time=slice(1, None))
                solve = stepping(stock_start(cell, name, START, celsius), REFERENCE)
                stock = solve([(amperes, 1) for amperes in run.current.values])
                rmse, worst = rmse_mv(run.voltage, stock), 1000 * abs(run.voltage - stock).max()
                report(f"{kind}, {name}, {celsius:g} °C: RMSE", rmse, at_most=1, unit="mV")
                row[degrees(celsius)] = f"{rmse:.2f} ({float(worst):.1f})"
    publish("physics-agreement", pd.DataFrame(rows).T.rename_axis(["model", "set"]))


def cold():
    """The particles' surfaces fill, and the cell is derated at the edge of that."""
    cell, rows = bs.load_cell("okane-nmc", "dfn"), {}
    bs.simulate(cell, "Rest for 1 second")
    for label, load in {"US06": "us06", "2C": "Discharge at 2C for 10 minutes"}.items():
        for celsius in (-20, -30, -40):
            options = {"temperature": celsius, "at_limit": "derate", "repeat": 1}
            seconds, run = cpu_time(partial(bs.simulate, cell, load, **options))
            assert run.stop_reason == "end_of_load"
            rows.setdefault(label, {})[degrees(celsius)] = seconds
    publish("physics-cold", pd.DataFrame(rows).T.rename_axis("load"))


def measured_drive_cycle():
    folder = lab_data() / "bpx"
    file = folder / "nmc_pouch_cell_BPX.json"
    seconds, charging, measured = np.loadtxt(
        folder / "nmc-pouch-validation" / "NMC_25degC_DriveCycle.csv", delimiter=",", skiprows=1
    ).T
    load = xr.Dataset({"current": ("time", -charging)}, {"time": seconds})
    cell = bs.load_cell(file, "dfn")
    bs.simulate(cell, "Rest for 1 second")
    our_time, ours = cpu_time(lambda: bs.simulate(cell, load, voltage_limits=(1.5, 4.8)))
    values = pybamm.ParameterValues.create_from_bpx(file)
    solve = driving(rested(values, "DFN", {}, 0.0, 25.0), seconds, -charging, REFERENCE)
    stock_time, voltage = cpu_time(lambda: solve(seconds.size))
    mine, theirs = (1000 * np.sqrt(np.mean((v - measured) ** 2)) for v in (ours.voltage, voltage))
    print(f"DFN from BPX, measured drive cycle: stock {stock_time:.1f} s, ours {our_time:.2f} s")
    report("  RMSE of stock PyBaMM", theirs, unit="mV")
    report("  our RMSE", float(mine), unit="mV")
    report("  ours less stock's", float(mine) - theirs, at_most=1, unit="mV")


def circuits():
    from battery_sim.exporters.pybamm_set import plain_errors
    from battery_sim.workflows.virtual_hppc import reduce

    rows = {}
    for name in ("doyle-lco", "prada-lfp"):
        for score in reduce(name).notes["held_out"]:
            row = rows.setdefault((f"`{name}`", degrees(score["ambient"])), {})
            row[f"{score['load']}, mV"] = score["rmse_mv"]
            row[f"{score['load']}, points"] = score["soc_points"]
    publish("reduced-circuits", pd.DataFrame(rows).T.rename_axis(["DFN of", "at"]), digits=1)
    for name in ("panasonic-18650pf", "lg-hg2"):
        for celsius, rmse in plain_errors(bs.load_cell(name)).items():
            report(f"Plain PyBaMM set of {name}, {celsius:g} °C: RMSE", rmse, unit="mV")


if __name__ == "__main__":
    parts = {model: partial(batch_of_hours, model) for model in MODELS}
    parts |= {"steady": steady_loads, "agreement": agreement, "cold": cold}
    parts |= {"bpx": measured_drive_cycle, "circuits": circuits}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    warnings.simplefilter("ignore")
    for part in parser.parse_args().parts:
        parts[part]()
