"""`gauge`, as `build` trains it, on the panel of real cells and over days of each duty.

The parts are panel, choosing, left-out, one-drive, room-only, with-physics, life, foresight, pack.

Fits and trainings are kept in benchmarks/results/ under a digest of their code.
"""

import argparse
import warnings
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from lab import RESULTS, digest_of, lab_data, report
from pages import TITLES, degrees, publish, publish_headline, publish_rows
from panel import CALCE_A123, EVERY_CELL, PANEL
from trainings import spread, trained

import battery_sim as bs
from battery_sim.core.datasets import iter_runs, stack
from battery_sim.core.pauses import logged, sleeping
from battery_sim.core.resampling import resample
from battery_sim.core.runs import MEASURED, discharged_ah, loaded_span, make_run
from battery_sim.core.sensors import Fault, SensorError, road_error
from battery_sim.cyclers.labelling import add_soc
from battery_sim.estimation.gauge.days import DUTIES
from battery_sim.estimation.simulated_runs import DRIVING, MIX
from battery_sim.fitting.pulses import DRIVE_CYCLE

CELLS = {**EVERY_CELL, CALCE_A123.name: CALCE_A123}
ROAD = dict(zip(PANEL, (1.1, 1.1, 1.4, 0.9, 4.0, 2.5), strict=True))
FULL = dict(zip(PANEL, (0.7, 0.7, 0.7, 0.7, 1.0, 1.0), strict=True))
LIFE = {"okane-nmc": 1.0, "prada-lfp": 3.0, "kim-nca": None}
CHEMISTRIES = {"okane-nmc": "NMC", "prada-lfp": "LFP", "kim-nca": "NCA"}
FADES = {"okane-nmc": 0.115, "prada-lfp": 0.14, "kim-nca": 0.135}
"""A recipe's `fade` takes both lithium and active material. These leave about 80 % health."""
DAY, PERIOD, SEEDS = 86_400, 5.0, [0, 1, 2]
MOMENTS = (
    *((f"Drive us06 for {minutes} minutes or until 5% SOC", 1.0) for minutes in (2, 10, 30, 50)),
    ("Discharge at 0.5C until 15% SOC; Rest for 10 minutes", 1.0),
    ("Charge at 0.5C until 90% SOC or until the upper limit", 0.3),
    *(("Rest for 1 minute", soc) for soc in (0.1, 0.5, 0.97)),
)
"""Loads after which the power is checked, each with its starting SOC."""
POWER_AMBIENTS = (25, 10)
USUAL, ONE_DRIVE, ROOM_ONLY = "given", "one-drive", "25C"
"""What a build sees: the given tests, those and one drive cycle, or those at 25 °C alone."""


def given(name, seen):
    cell = CELLS[name]
    if seen == ROOM_ONLY:
        return [run for run in cell.given if run.ambient == 25]
    return cell.given


def drives(name, seen):
    """The one nearest to room temperature."""
    cycles = CELLS[name].cycles if seen == ONE_DRIVE else []
    return sorted(cycles, key=lambda run: abs(run.ambient - 25))[:1]


@cache
def circuit(name, seen=USUAL):
    file = RESULTS / f"gauge-{name}-{seen}-{digest_of(bs.fit)}.json"
    if not file.exists():
        runs = [*given(name, seen), *drives(name, seen)]
        bs.fit(runs, capacity=CELLS[name].capacity).save(file)
    return bs.load_cell(file)


@cache
def gauge(name, seed=0, seen=USUAL):
    """As in `build`, the given runs that are drive cycles are trained on."""
    fitted = circuit(name, seen)
    driven = {test["name"] for test in fitted.notes["tests"] if test["kind"] == DRIVE_CYCLE}
    real = [add_soc(run, fitted.capacity_ah) for run in given(name, seen) if run.name in driven]
    real = [run for run in real if "soc" in run] + drives(name, seen)
    return trained("gauge", real or None, seeds=seed + 1, cell=fitted)[seed]


def is_whole():
    return OPTIONS.seeds == SEEDS and not OPTIONS.cells


def by_ambient(estimator, data, scenarios=("road", "full")):
    # Energy and power take half of the time, and change no SOC.
    if hasattr(estimator, "current_limits"):
        estimator = type(estimator)(
            estimator.card, estimator.cell, estimator.model._replace(foresees=False)
        )
    table = bs.benchmark(estimator, data, split="all", scenario=list(scenarios))
    return table.groupby(["scenario", "ambient"])[["rmse", "coverage"]].mean()


def scores(name, runs, seen=USUAL):
    """Each seed's mean `road` and `full`; and by ambient the median `road`, its bar, and `ekf`."""
    data = stack([resample(run) for run in runs])
    seeds = [by_ambient(gauge(name, seed, seen), data) for seed in OPTIONS.seeds]
    ekf = by_ambient(bs.train("ekf", cell=circuit(name, seen)), data, ["road"]).loc["road"]
    means = {it: [table.loc[it, "rmse"].mean() for table in seeds] for it in ("road", "full")}
    road = pd.concat([table.loc["road"] for table in seeds]).groupby("ambient").median()
    table = road.assign(inside=100 * road["coverage"], ekf=ekf["rmse"])[["rmse", "inside", "ekf"]]
    print(table.T.round(2), flush=True)
    return means, table


def summary(means, table):
    return {
        "`road`": spread(means["road"]),
        "`full`": spread(means["full"]),
        "inside the 95 % bar": f"{table['inside'].mean():.0f} %",
        "at the worst temperature": f"{table['inside'].min():.0f} %",
        "`ekf`, `road`": table["ekf"].mean(),
    }


def panel(part="scored"):
    found = {}
    for name in OPTIONS.cells or PANEL:
        if not (runs := getattr(CELLS[name], part)):
            continue
        means, table = found[name] = scores(name, runs)
        for scenario, targets in (("road", ROAD), ("full", FULL)):
            report(f"{name}: {scenario}", np.median(means[scenario]), at_most=targets.get(name))
        report(f"{name}: inside the bar", table["inside"].mean(), at_least=88, at_most=99, unit="%")
        report(f"{name}: the same, at the worst temperature", table["inside"].min(), at_least=75)
        report(f"{name}: behind ekf, at worst", (table["rmse"] - table["ekf"]).max(), at_most=0.2)
    if part != "scored" or not is_whole():
        return
    rows = {TITLES[name]: summary(*found[name]) for name in found}
    publish("gauge-panel", pd.DataFrame(rows).T)
    cold = {TITLES[name]: found[name][1]["rmse"] for name in list(PANEL)[:3]}
    publish("gauge-cold", pd.DataFrame(cold).sort_index(ascending=False).rename(degrees).T)
    headline = {
        "`build`'s `gauge`, entered mid-drive with real electronics": "{road:.1f}",
        "… the share of the time inside its 95 % bar": "{inside:.0f} %",
        "… from a full cell with clean sensors": "{full:.1f}",
        "an extended Kalman filter on the same circuit, mid-drive": "{ekf:.1f}",
    }
    figures = {
        name: {**table.mean(), **{it: np.median(means[it]) for it in means}}
        for name, (means, table) in found.items()
    }
    publish_headline(
        {row: {it: text.format(**figures[it]) for it in figures} for row, text in headline.items()}
    )


def left_out():
    means, table = scores(CALCE_A123.name, CALCE_A123.scored)
    row = {"CALCE's A123 LFP": summary(means, table)}
    publish("gauge-left-out", pd.DataFrame(row).T, whole=is_whole())


def room_only():
    rows = {}
    for name in OPTIONS.cells or list(PANEL)[:3]:
        runs = [run for run in PANEL[name].scored if run.ambient >= 0]
        means, table = scores(name, runs, ROOM_ONLY)
        report(f"{name}: from 25 °C alone", np.median(means["road"]), at_most=1.6)
        rows[TITLES[name]] = summary(means, table)
    publish("gauge-room-only", pd.DataFrame(rows).T, whole=is_whole())


def with_physics():
    """One seed. Half of the episodes come from the SPMe fitted to the same tests at 25 °C."""
    rows = {}
    for name in OPTIONS.cells or list(PANEL)[:3]:
        fitted, ah = circuit(name, ROOM_ONLY), PANEL[name].capacity
        spme = bs.fit(given(name, ROOM_ONLY), capacity=ah, model="spme")
        recipe = bs.Recipe(cell=spme, load=MIX, ambient={"uniform": [-3, 43]}, runs=40, **DRIVING)
        runs = [
            make_run(run["time"].values, {key: run[key].values for key in MEASURED})
            for run in iter_runs(bs.generate(recipe.replace(at_limit="derate", empty_c_rate=1)))
        ]
        runs = [bs.read(run, capacity=ah, soc=1.0) for run in runs]
        mixed = bs.train("gauge", runs, cell=fitted, settings={"training.real_share": 1})
        data = stack([resample(run) for run in PANEL[name].scored if run.ambient >= 0])
        rows[TITLES[name]] = [
            by_ambient(estimator, data, ["road"])["rmse"].mean()
            for estimator in (gauge(name, 0, ROOM_ONLY), mixed)
        ]
        print(name, rows[TITLES[name]], flush=True)
    table = pd.DataFrame(rows, index=["`road`", "with the SPMe's drives"])
    publish("gauge-with-physics", table, whole=not OPTIONS.cells)


def one_drive():
    rows = {}
    for name in OPTIONS.cells or list(PANEL)[:3]:
        data = stack([resample(run) for run in PANEL[name].scored])
        without, with_one = (
            [by_ambient(gauge(name, k, seen), data, ["road"])["rmse"].mean() for k in OPTIONS.seeds]
            for seen in (USUAL, ONE_DRIVE)
        )
        rows[TITLES[name]] = spread(without), spread(with_one)
        cost = np.median(with_one) - np.median(without)
        report(f"{name}: one drive cycle costs", cost, at_most=0.1)
    table = pd.DataFrame(rows, index=["`road`", "with one drive cycle"])
    publish("gauge-one-drive", table, whole=is_whole())


def days_of(name, duty, fade=0.0):
    """A fortnight of the stand-in's own physics."""
    key = digest_of(bs.generate)
    file = RESULTS / f"gauge-life-{name}-{OPTIONS.model}-{duty}-{fade}-{key}.npz"
    if not file.exists():
        recipe = bs.Recipe(
            cell=name, model=OPTIONS.model, load=duty, repeat=17, duration=14 * DAY, soc=0.7
        )
        ageing = {"ageing": {"fade": fade}} if fade else {}
        recipe = recipe.replace(period=PERIOD, ambient=20, **ageing)
        run = bs.generate(recipe).isel(run=0).dropna("time")
        np.savez(file, **{key: run[key].values for key in ("time", *MEASURED, "soc", "soh")})
    return dict(np.load(file))


def read(truth, error, sleeps=True):
    time, rng = truth["time"], np.random.default_rng(0)
    readings = error.apply(
        *(truth[name].astype(float) for name in MEASURED), time, rng.standard_normal
    )
    kept = logged(sleeping(time, truth["current"], 600)) if sleeps else slice(None)
    run = make_run(time[kept], {k: v[kept] for k, v in zip(MEASURED, readings, strict=True)})
    return run, truth["soc"][kept]


def fortnight(name, duty, fade=0.0):
    """RMSE, the share inside the bar and the error in health, in per cent: medians over seeds."""
    truth, ah, found = days_of(name, duty, fade), circuit(name).capacity_ah, []
    for seed in OPTIONS.seeds:
        # These draws are not those on which the filter was designed.
        error = road_error(np.random.default_rng([seed, DUTIES.index(duty), 1]), ah, 14 * DAY)
        run, true = read(truth, error)
        soc, scored = gauge(name, seed).estimate(run), run["time"].values >= 3600
        wrong = np.abs(soc.values - true)[scored]
        # No estimator can tell the sensor's gain from the capacity.
        health = float(soc["capacity_ah"][-1]) / ah / (1 + error.current_gain)
        inside = np.mean(wrong < 1.96 * soc["std"].values[scored])
        found.append([np.sqrt(np.mean(wrong**2)), inside, health - truth["soh"]])
    return 100 * np.median(found, axis=0)


def life():
    tables, others = {}, {}
    for name in OPTIONS.cells or LIFE:
        rows = {duty: fortnight(name, duty) for duty in DUTIES}
        rmse, inside, health = np.transpose(list(rows.values()))
        report(f"{name}: life, the worst duty", rmse.max(), at_most=LIFE[name])
        report(f"{name}: inside the bar, the worst duty", inside.min(), at_least=85, unit="%")
        report(f"{name}: false fade, the worst duty", -health.min(), at_most=2, unit="%")
        for duty in ("commuting", "storage"):
            row = rows[f"{duty}, at about 80 % health"] = fortnight(name, duty, FADES[name])
            title = f"{name}: {days_of(name, duty, FADES[name])['soh']:.0%} health under {duty}"
            report(f"{title}, off by", abs(row[2]), at_most=2)
        figures = ["RMSE", "inside, %", "error in health"]
        tables[CHEMISTRIES[name]] = pd.DataFrame(rows, index=figures).T
        estimator = gauge(name, OPTIONS.seeds[0])
        error = road_error(np.random.default_rng(0), circuit(name).capacity_ah, 14 * DAY)
        others[CHEMISTRIES[name]] = parked(name, estimator, error) | stuck(name, estimator, error)
    publish("gauge-life", pd.concat(tables, axis=1), whole=is_whole(), digits=1)
    publish_rows("gauge-trials", pd.DataFrame(others), whole=is_whole(), digits=1)


def parked(name, estimator, error):
    cell, found = bs.load_cell(name, OPTIONS.model), {}
    run = bs.simulate(cell, "Drive wltc for 1 hour; Rest for 25 hours", soc=0.9, period=PERIOD)
    truth = {key: run[key].values for key in ("time", *MEASURED, "soc")}
    for title, sensors, sleeps in (
        ("at 0 A", SensorError(), False),
        ("asleep, with `road` sensors", error, True),
        ("awake, with `road` sensors", error, False),
    ):
        soc = estimator.estimate(read(truth, sensors, sleeps)[0])
        moved = 100 * abs(float(soc[-1] - soc.sel(time=7200, method="pad")))
        report(f"{name}: a day parked {title}", moved, at_most=0.5, unit="points")
        found[f"points moved in a day parked {title}"] = moved
    return found


def stuck(name, estimator, error):
    truth, worst, shown = days_of(name, "storage"), [], []
    for start in DAY * np.array([3.2, 3.6, 3.8]):
        run, true = read(truth, replace(error, fault=Fault("current-stuck", start, 18_000)), False)
        soc, time = estimator.estimate(run), run["time"].values
        wrong, during = np.abs(soc.values - true), (time > start) & (time < start + 18_000)
        worst.append(100 * wrong[time > start + 18_000 + DAY / 2].max())
        shown.append(100 * np.mean(((wrong < 1.96 * soc["std"]) | (soc["status"] > 0))[during]))
    target = {"at_most": 3} if "nmc" in name else {}
    report(f"{name}: half a day after 5 h of stuck current, at worst", max(worst), **target)
    return {
        "largest error from 12 h after five hours of stuck current": max(worst),
        "% of those hours inside the bar or flagged": float(min(shown)),
    }


def foresight():
    powers, energies = {}, {}
    for name in LIFE:
        estimator, ratios = gauge(name, OPTIONS.seeds[0]), []
        cell, (charge, discharge) = bs.load_cell(name, OPTIONS.model), estimator.current_limits
        for (load, soc), ambient in product(MOMENTS, POWER_AMBIENTS):
            run = bs.simulate(cell, load, soc=soc, temperature=ambient)
            said = estimator.estimate(run)[-1]
            for side, most in (("discharge", discharge), ("charge", -charge)):
                ratios.append(float(said[f"{side}_power_w"]) / true_power(cell, run, most))
        wrong = 100 * (np.array(ratios) - 1)
        over, typical = wrong.max(), np.median(np.abs(wrong))
        report(f"{name}: power too high, at most", over, at_most=5, unit="%")
        report(f"{name}: power, the median error", typical, at_most=15, unit="%")
        powers[CHEMISTRIES[name]] = {
            "power: % too high, at most": over,
            "power: % of the cases that are over 5 % too high": 100 * np.mean(wrong > 5),
            "power: median error, %": typical,
        }
    publish_rows("gauge-trials", pd.DataFrame(powers), digits=1)
    for name in OPTIONS.cells or PANEL:
        estimator, errors = gauge(name, OPTIONS.seeds[0]), []
        for run in map(resample, CELLS[name].scored):
            run, floor = run.isel(time=loaded_span(run)), circuit(name).voltage_limits[0]
            low = np.flatnonzero(run["voltage"].values < floor + 0.03)
            if low.size and low[0] > 0.97 * run.sizes["time"]:
                left = np.cumsum((run["current"] * run["voltage"]).values[::-1])[::-1] / 3600
                said = estimator.estimate(run)["energy_wh"].values
                errors.append(100 * np.sqrt(np.mean((said - left)[600:] ** 2)) / left[0])
        if errors:
            report(f"{name}: energy, on {len(errors)} runs", np.mean(errors), at_most=3, unit="%")
            energies[TITLES[name]] = [str(len(errors)), np.mean(errors), max(errors)]
    table = pd.DataFrame(energies, index=["runs", "mean RMSE, % of full", "at worst"])
    publish("gauge-energy", table, whole=not OPTIONS.cells, digits=1)


def true_power(cell, run, most):
    """By bisection, the strongest steady current that stays within the limits for ten seconds."""
    within, beyond, current, power = 0.0, most, most, 1e-9
    for _ in range(10):
        load = f"{'Discharge' if most > 0 else 'Charge'} at {abs(current)} A for 10 seconds"
        pulse = bs.simulate(cell, load, start=run, at_limit="stop")
        low, high = cell.voltage_limits
        if pulse.sizes["time"] > 10 and low < pulse["voltage"][-1] < high:
            within, power = current, abs(current) * float(pulse["voltage"][-1])
        else:
            beyond = current
        if within == most:
            break
        current = (within + beyond) / 2
    return power


def pack():
    """Six pairs of Leaf cells in series, read by a gauge that has seen one cell of the kind."""
    estimator = gauge("nissan_leaf", OPTIONS.seeds[0])
    for file in sorted((lab_data() / "leaf_module").glob("*.csv")):
        run = bs.read(file).drop_vars("discharged_ah", errors="ignore")
        run = run.assign(current=run["current"] / 2).isel(time=loaded_span(run))
        soc, used = estimator.estimate(run), discharged_ah(run) / estimator.soc_reference_ah
        counted = soc.isel(time=0) - run["current"].copy(data=used)
        ends = soc.isel(time=int(used.argmax()))
        title = (
            f"{file.stem[-10:]}: cells end at {ends.min():.2f} to {ends.max():.2f}; from the count"
        )
        report(title, 100 * float(np.sqrt(((soc - counted) ** 2).mean())), unit="points")


if __name__ == "__main__":
    warnings.simplefilter("ignore", bs.BatteryWarning)
    parts = {"panel": panel, "choosing": lambda: panel("cycles"), "one-drive": one_drive}
    parts |= {
        "left-out": left_out,
        "room-only": room_only,
        "with-physics": with_physics,
        "life": life,
        "foresight": foresight,
        "pack": pack,
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", default=["panel", "life", "foresight"])
    parser.add_argument("--cells", nargs="+", choices=CELLS, metavar="CELL")
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    parser.add_argument("--model", default="spme", help="of the physics cells")
    OPTIONS = parser.parse_args()
    RESULTS.mkdir(exist_ok=True)
    for part in OPTIONS.parts:
        parts[part]()
