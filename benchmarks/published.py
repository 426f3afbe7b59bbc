"""The published feed-forward, recurrent and voltage networks, each under its own protocol.

Finished trainings are kept, so it can be run in parts, or stopped at any time.
"""

import numpy as np
import pandas as pd
from charges import rising_ambient, with_charges
from pages import degrees, publish
from rivals import CELLS, circuit
from trainings import (
    beside,
    by_seed,
    compare,
    dataset,
    digest,
    judged,
    kept_table,
    resplit,
    run_parts,
    scores,
    select,
    spread,
    spreads,
    table,
    trained,
)

import battery_sim as bs
from battery_sim.core.datasets import iter_runs

ABOVE_COLDEST = (25, 10, 0, -10)
ALL_RUNS = {"training.hold_out": 0}
"""Where there is one run a temperature or so, none can be spared for validation."""
CLEAN = {"augmentation.sensor_errors": 0}
METRICS = {"rmse": "RMSE", "mae": "MAE", "max": "max"}


def _voltage_errors(cell):
    """The circuit sees the cell's pulse tests, and the networks its training cycles."""
    data = dataset(cell)
    runs = list(iter_runs(data, "test"))

    def errors(key, model, seed):
        made = kept_table(f"voltage-{digest(key)}", lambda: bs.validate(model, runs, soc=1.0))
        return made.assign(seed=seed)

    tables = {"circuit": errors(circuit(cell).to_dict(), circuit(cell), 0)}
    for name in ("lstm-voltage", "gru-voltage"):
        tables[f"`{name}`"] = pd.concat(errors(m.key, m, m.seed) for m in trained(name, data))
    return tables


def _voltage_table(cell, published):
    tables, rows = _voltage_errors(cell), {}
    ambients = sorted(set(tables["circuit"]["ambient"]), reverse=True)
    for name, found in tables.items():
        theirs, wins = published.get(name, [""] * (len(ambients) + 1)), ""
        *ours, seeds = beside(theirs, [by_seed(found, "rmse_mv", ambient=t) for t in ambients])
        if name != "circuit":
            seeded = found.groupby("seed")["rmse_mv"]
            better = [np.mean(own.values < tables["circuit"]["rmse_mv"]) for _, own in seeded]
            wins = judged(theirs[-1], 100 * np.array(better), higher_is_better=True)
        if name in published:
            rows[f"{name}, published"] = [*theirs, ""]
        rows[name] = [*ours, wins, seeds]
    columns = [*map(degrees, ambients), "runs won from the circuit, %", "seeds"]
    return table(["RMSE, mV"], columns, rows)


def voltage():
    """On the thesis's own cell, the Samsung 30T."""
    published = {
        "circuit": ["15–37", "15–37", "", "", "", "120–130", ""],
        "`lstm-voltage`": [*["13–46"] * 5, "43", "92"],
    }
    publish("voltage-samsung", _voltage_table("samsung-30t", published))


def voltage_panasonic():
    publish("voltage-panasonic", _voltage_table("panasonic", {}))


def dnn():
    data = dataset("panasonic-dnn")
    warm = select(data, ambient=[25])
    everywhere, augmented = trained("dnn", data, CLEAN), trained("dnn", data)
    found = scores(everywhere, data)

    def us06(estimators):
        return by_seed(scores(estimators, warm, "sensors"), "mae", cycle="US06")

    empty, full = (_seconds_to_forget(augmented, warm, rest) for rest in (0, 400))
    rows = [
        ("MAE at 25 °C", "1.10", by_seed(found, "mae", ambient=25)),
        ("MAE at −20 °C", "2.17", by_seed(found, "mae", ambient=-20)),
        ("MAE on US06 under sensor errors (ours are the 14 cases)", "2.67", us06(everywhere)),
        ("… trained with sensor errors", "1.59", us06(augmented)),
        ("seconds to forget a wrong first voltage, from an empty window", "10", empty),
        ("… after 400 s at rest", "10", full),
    ]
    compare("dnn", rows)


def _seconds_to_forget(nets, data, rest):
    """For how long a first reading of 3.6 V on a full cell moves the estimate by 2 points."""
    run = next(iter_runs(select(data, cycle=["US06"])))
    right = run.isel(time=np.maximum(np.arange(-rest, 600), 0))
    right = right.assign_coords(time=np.arange(rest + 600.0)).drop_vars("discharged_ah")
    wrong = right.copy(deep=True)
    wrong["voltage"][rest] = 3.6
    moved = [abs(net.estimate(wrong) - net.estimate(right)).values[rest:] for net in nets]
    return [np.flatnonzero(far > 0.02).max(initial=-1) + 1 for far in moved]


def dnn_small():
    """The 4-4-1 network at 25 °C. The paper gives its best, so ours is shown over many seeds."""
    warm = select(dataset("panasonic-dnn"), ambient=[25])
    small = {"network.hidden": [4, 4], "training.epochs": 40} | ALL_RUNS | CLEAN
    exact = small | {"training.optimiser": "levenberg-marquardt", "training.loss": "mse"}
    exact |= {"training.epochs": 100, "training.rows": 6000}
    cases = {
        "the paper's loss": (warm, small, 8),
        "least squares": (warm, exact, 12),
        "least squares, on the test runs too": (_with_test_runs(warm), exact, 12),
    }
    published = {"HWFET": "0.61", "US06": "0.84"}
    rows = {"published, its best network": [*published.values(), ""]}
    for case, (data, settings, seeds) in cases.items():
        found = scores(trained("dnn", data, settings, seeds=seeds), warm)
        errors = [by_seed(found, "mae", cycle=cycle) for cycle in published]
        rows[case] = beside(published.values(), errors)
    publish("dnn-small", table(["MAE"], [*published, "seeds"], rows))


def _with_test_runs(data):
    """To train on: what a network misses then, no other training data could have taught it."""
    return resplit(data, train=data["split"] != "")


def fnn():
    """As in the thesis, each drive cycle is followed by its charge, in training and in scoring."""
    data = select(with_charges("lg-hg2"), ambient=ABOVE_COLDEST)
    nets, rows = trained("fnn", data), {}
    found = scores(nets, data)
    published = {
        "rmse": ("1.14", "1.19", "1.18", "1.28"),
        "mae": ("0.66", "0.85", "0.78", "0.84"),
        "max": ("6.65", "9.15", "15.56", "15.73"),
    }
    for metric, theirs in published.items():
        ours = [by_seed(found, metric, ambient=t) for t in ABOVE_COLDEST]
        rows[f"{METRICS[metric]}, published"] = [*theirs, ""]
        rows[f"{METRICS[metric]}, ours"] = beside(theirs, ours)
    drives = scores(nets, select(dataset("lg-hg2"), ambient=ABOVE_COLDEST))
    alone = (by_seed(drives, "mae", ambient=t) for t in ABOVE_COLDEST)
    rows["our MAE on the drive cycles alone"] = spreads(*alone)
    publish("fnn", table([""], [*map(degrees, ABOVE_COLDEST), "seeds"], rows))


def fnn_sensors():
    data = select(with_charges("lg-hg2"), ambient=ABOVE_COLDEST)
    robust = trained("fnn", data, {"augmentation.sensor_errors": 0.9})
    ratio = by_seed(scores(robust, data, "sensors")) / by_seed(scores(trained("fnn", data), data))
    publish("fnn-sensors", spread(ratio.dropna()))


def fnn_butterworth():
    """The figures are published for an unnamed cell, so each of ours is tried."""
    cells = [select(dataset(cell), ambient=ABOVE_COLDEST) for cell in CELLS]
    cases = {
        "`lstm`, trained at every temperature": ("0.90", "lstm", map(dataset, CELLS)),
        "`fnn-butterworth`, likewise": ("0.66", "fnn-butterworth", map(dataset, CELLS)),
        "… from −10 to 25 °C, as published": ("0.66", "fnn-butterworth", cells),
        "… on the test runs too": ("0.66", "fnn-butterworth", map(_with_test_runs, cells)),
    }
    rows = {}
    for case, (theirs, recipe, sources) in cases.items():
        found = (scores(trained(recipe, a), b) for a, b in zip(sources, cells, strict=True))
        rows[case] = [theirs, *beside([theirs] * 3, [by_seed(f, ambient=-10) for f in found])]
    columns = ["published", *CELLS.values(), "seeds"]
    publish("fnn-butterworth", table(["RMSE at −10 °C"], columns, rows))


def fnn_hybrid_storage():
    data = dataset("hybrid-storage")
    estimators, runs = trained("fnn-hybrid-storage", data), list(iter_runs(data, "test"))

    def rmse(estimator, gain):
        errors = (
            estimator.estimate(run.assign(member_current=gain * run["member_current"])).values
            - run["member_soc"].values
            for run in runs
        )
        return np.mean([100 * np.sqrt(np.mean(error**2, axis=0)) for error in errors], axis=0)

    rows = []
    for case, gains in (("", [1]), (", ±3 % current gain", [0.97, 1.03])):
        errors = np.array([np.mean([rmse(e, gain) for gain in gains], axis=0) for e in estimators])
        rows += [
            (f"{name}, RMSE on WLTC{case}", figure, ours)
            for name, figure, ours in zip(
                ("LFP", "lead-acid"), ("0.33", "0.84"), errors.T, strict=True
            )
        ]
    compare("fnn-hybrid-storage", rows)


def recurrent():
    charged, data = with_charges("panasonic"), dataset("panasonic")
    rows = [
        (f"`{name}`, MAE with the charges", theirs, by_seed(found, "mae"))
        for name, theirs in (("lstm", "1.2–1.55"), ("fnn", "1.5–3.5"))
        for found in [scores(trained(name, charged), charged)]
    ]
    lstm, gru = (scores(trained(name, data), data) for name in ("lstm", "gru"))
    rows += [
        ("`lstm`, MAE at 10 °C", "0.57", by_seed(lstm, "mae", ambient=10)),
        ("`gru`, MAE on LA92 at 25 °C", "0.32", by_seed(gru, "mae", ambient=25, cycle="LA92")),
    ]
    compare("recurrent", rows)


def rising():
    """Trained at steady ambients, and scored while the chamber warms."""
    data, runs, rows = dataset("panasonic"), rising_ambient(), {}
    for name in ("dnn", "fnn", "fnn-butterworth", "lstm", "gru", "gru-hardened", "fusion"):
        nets = trained(name, data)
        errors = [by_seed(scores(nets, runs), "mae", ambient=start) for start in (10, -20)]
        rows[f"`{name}`"] = spreads(*errors, by_seed(scores(nets, data), "mae"))
    columns = ["from 10 °C", "from −20 °C", "the steady test runs", "seeds"]
    publish("rising", table(["MAE"], columns, rows))


PARTS = (
    *(voltage, voltage_panasonic, dnn, dnn_small, fnn, fnn_sensors),
    *(fnn_butterworth, fnn_hybrid_storage, recurrent, rising),
)

if __name__ == "__main__":
    run_parts(__doc__, {part.__name__.replace("_", "-"): part for part in PARTS})
