"""Transfer learning on real cells: from simulation, and from cell to cell.

Settings were chosen on the Panasonic's training cycles. Finished trainings are kept, so it can be
run in parts, or stopped at any time.
"""

from collections import defaultdict
from functools import cache

import numpy as np
import pandas as pd
from lab import lab_data
from pages import publish
from rivals import CELLS
from trainings import (
    FOLDERS,
    KEPT,
    beside,
    by_seed,
    dataset,
    resplit,
    run_parts,
    scores,
    select,
    spread,
    table,
    trained,
)

import battery_sim as bs
from battery_sim.core.datasets import iter_runs, open_data
from battery_sim.core.resampling import Resampler
from battery_sim.core.runs import intervals, loaded_span
from battery_sim.cyclers.collecting import collect
from battery_sim.estimation.base import measured
from battery_sim.estimation.networks.adam import with_previous
from battery_sim.estimation.networks.features import compute
from battery_sim.estimation.networks.lanes import Lanes
from battery_sim.estimation.recipes import load_recipe
from battery_sim.fitting.merging import merge_logs

CAPACITIES = {"panasonic": 2.9, "lg-hg2": 3.0}
CAPACITY_TESTS = {"panasonic": "25degC/*3349_Dis1C*", "lg-hg2": "*/*_Cap_1C.csv"}
PART = {
    "panasonic": ["Cycle 1", "Cycle 2", "Cycle 3"],
    "lg-hg2": ["Mixed 1", "Mixed 2", "Mixed 4"],
    "samsung-30t": ["Mixed 1", "Mixed 2", "Mixed 4"],
}
LITTLE_DATA = {"training.epochs": 20, "training.hold_out": 0}
FED_TRUTH = {"training.teacher_forcing": True, "training.hold_out": 0}
"""No run validates, since validation would score the network on its own estimates."""
SMALL_LSTM = {"network.hidden": [10], "training.epochs": 30, "training.learning_rate": 0.03}
LOCKED = {"training.locked": [0]}
BRIEF = {"training.epochs": 2, "training.hold_out": 0}
"""So few updates that a network from scratch is about as poor as the thesis's."""
PERIOD = load_recipe("cnn-bilstm").settings["features"]["period"]


@cache
def characterisation(cell):
    """The HPPC, C/20 and 1C capacity tests, apart, so that each kind can be given a weight."""
    files = [KEPT / f"{cell}-{kind}.nc" for kind in ("hppc", "ocv", "capacity")]
    if not all(file.exists() for file in files):
        folder = lab_data() / FOLDERS[cell.split("-")[0]]
        logs = collect([f"{cell}-characterisation", folder]).runs
        slow = [run for run in logs if run.attrs["cycle"] == "C/20"]
        pulses = merge_logs([run for run in logs if run.attrs["cycle"] != "C/20"])
        capacity = sorted(folder.glob(CAPACITY_TESTS[cell]))
        for sources, file in zip((pulses, slow, capacity), files, strict=True):
            bs.convert(sources, file, capacity=CAPACITIES[cell], soc=1.0)
    return [open_data(file).load() for file in files]


def _steps(run):
    """The signals as the network steps through them, and the true SOC at each step."""
    run = run.isel(time=loaded_span(run))
    signals, _ = Resampler(PERIOD).push(intervals(run), measured(run))
    time = run["time"].values
    return signals, np.interp(time[0] + PERIOD * np.arange(signals.shape[1]), time, run["soc"])


def _given_the_truth(network, signals, socs):
    """The network's answers, when it reads the true SOC of each step before. Runs are lanes."""
    x = np.zeros((max(map(len, socs)), len(socs), len(network.features)))
    truth, starts = np.zeros((*x.shape[:2], 1)), np.zeros((*x.shape[:2], 1))
    for lane, (own, soc) in enumerate(zip(signals, socs, strict=True)):
        x[: soc.size, lane] = network.scale(compute(network.features, PERIOD, own))
        truth[: soc.size, lane, 0] = (soc - network.output_offset) / network.output_scale
    starts[0] = 1
    design, starts = network.architecture, np.ascontiguousarray(starts[..., 0], bool)
    lanes = Lanes(network.shapes, *starts.shape, design.window, design.kernel)
    fed = np.ascontiguousarray(with_previous(x, truth, starts).swapaxes(1, 2), np.float32)
    scaled = lanes.forward(lanes.arrange(network.weights), fed, starts)
    answers = network.output_offset + network.output_scale * scaled[:, 0]
    return [answers[: soc.size, lane] for lane, soc in enumerate(socs)]


def scores_given_the_truth(nets, data):
    """As `scores`, for networks that read the truth; with `nets` None, for copying it."""
    signals, socs = zip(*map(_steps, iter_runs(data, "test")), strict=True)
    answers = [_given_the_truth(net.network, signals, socs) for net in nets or ()]
    copied = [np.append(soc[0], soc[:-1]) for soc in socs]
    return pd.DataFrame(
        {"seed": seed, "mae": error.mean(), "max": error.max()}
        for seed, own in enumerate(answers or [copied])
        for error in (100 * abs(answer - soc) for answer, soc in zip(own, socs, strict=True))
    )


def doyle():
    """cnn-bilstm under both readings of the study. The real cells are tested on drive cycles."""
    synthetic = dataset("doyle")
    sources = (
        trained("cnn-bilstm", resplit(synthetic, train=synthetic["split"] == "train"), FED_TRUTH),
        trained("cnn-bilstm", synthetic),
    )
    rows = {}

    def add(cell, case, theirs, data, taught=None, closed=None):
        tables = [scores_given_the_truth(taught, data)]
        tables += [scores(nets, data) for nets in (taught, closed) if nets]
        *ours, seeds = beside([theirs, "", ""], [by_seed(found, "mae") for found in tables])
        rows[cell, case] = [theirs, *ours, *[""] * (3 - len(ours)), seeds if taught else ""]

    copied = "nothing: the previous SOC, copied"
    add("`doyle`", copied, "", synthetic)
    add("`doyle`", "its training split", "0.077", synthetic, *sources)
    for cell in CAPACITIES:
        data, name = dataset(cell), CELLS[cell]
        tests = [select(each, ambient=[25]) for each in characterisation(cell)]
        add(name, copied, "", data)
        for origin, theirs, starts in (
            ("scratch", "3.17", (None, None)),
            ("`doyle`", "0.243", sources),
        ):
            pair = [
                trained("cnn-bilstm", tests, LITTLE_DATA | reading, start, weights=[1, 1, 1])
                for reading, start in zip((FED_TRUTH, {}), starts, strict=True)
            ]
            add(name, f"the tests, from {origin}", theirs, data, *pair)
            warm = select(data, ambient=[25])
            add(name, f"the tests, from {origin}; scored at 25 °C", theirs, warm, *pair)
        pair = (trained("cnn-bilstm", data, reading) for reading in (FED_TRUTH, {}))
        add(name, "all the training cycles, from scratch", "0.494", data, *pair)
    readings = ["fed the truth", "the same network in closed loop", "trained in closed loop"]
    columns = ["published", *readings, "seeds"]
    publish("transfer-doyle", table(["MAE on", "trained on"], columns, rows))


def part(cell):
    """Three mixed cycles at each temperature."""
    return select(dataset(cell), cycle=PART[cell])


def cell_to_cell():
    """The LSTM of 10 units, as RMSE."""

    def lstm(data, start=None, **changes):
        return trained("lstm", data, SMALL_LSTM | changes, start)

    rows = defaultdict(list)
    for cell, other, third in (np.roll(list(CELLS), -k).tolist() for k in range(len(CELLS))):
        data, few = dataset(cell), part(cell)
        source, several = lstm(dataset(other)), lstm([part(other), part(third)])
        cases = {
            ("all", "scratch"): lstm(data),
            ("all", "the next cell"): lstm(data, source),
            ("all", "parts of the other two"): lstm(data, several),
            ("a part", "scratch"): lstm(few),
            ("a part", "the next cell"): lstm(few, source),
            ("a part", "the same, LSTM layer locked"): lstm(few, source, **LOCKED),
            ("all, briefly", "scratch"): lstm(data, **BRIEF),
            ("all, briefly", "the next cell"): lstm(data, source, **BRIEF),
        }
        for case, nets in cases.items():
            found = scores(nets, data)
            errors, cut = by_seed(found), ""
            if case[1] == "scratch":
                baseline = errors.median()
            else:
                cut = f", {100 * (errors.median() / baseline - 1):+.0f} %".replace("-", "−")
            rows[case].append((f"{spread(errors)}{cut}", len(nets)))
            if case[0] != "a part" and case[1] == "scratch":
                warm = by_seed(found, ambient=25)
                rows[case[0], "scratch; scored at 25 °C"].append((spread(warm), len(nets)))
    figures = {k: [*(text for text, _ in row), min(n for _, n in row)] for k, row in rows.items()}
    labels = ["trained on", "starting from"]
    publish("cell-to-cell", table(labels, [*CELLS.values(), "seeds"], figures))


if __name__ == "__main__":
    run_parts(__doc__, {"doyle": doyle, "cell-to-cell": cell_to_cell})
