"""Transfer learning on real cells: from simulation, and from cell to cell.

Settings were chosen on the Panasonic's training cycles. Finished trainings are kept, so it can be
run in parts, or stopped at any time.
"""

from functools import cache

import numpy as np
import pandas as pd
from lab import lab_data
from trainings import (
    FOLDERS,
    KEPT,
    by_seed,
    dataset,
    print_table,
    resplit,
    run_parts,
    scores,
    select,
    spread,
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

CELLS = {"panasonic": 2.9, "lg-hg2": 3.0}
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
            bs.convert(sources, file, capacity=CELLS[cell], soc=1.0)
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
    rows = []

    def add(cell, case, data, taught=None, closed=None):
        tables = [scores_given_the_truth(taught, data)]
        tables += [scores(nets, data) for nets in (taught, closed) if nets]
        figures = [[spread(by_seed(table, key)) for key in ("mae", "max")] for table in tables]
        rows.append([cell, case, *map(" / ".join, figures), *[""] * (3 - len(tables))])

    add("doyle", "nothing: the previous SOC, copied", synthetic)
    add("doyle", "its training split", synthetic, *sources)
    for cell in CELLS:
        data = dataset(cell)
        tests = [select(each, ambient=[25]) for each in characterisation(cell)]
        add(cell, "nothing: the previous SOC, copied", data)
        for origin, starts in (("scratch", (None, None)), ("doyle", sources)):
            pair = [
                trained("cnn-bilstm", tests, LITTLE_DATA | reading, start, weights=[1, 1, 1])
                for reading, start in zip((FED_TRUTH, {}), starts, strict=True)
            ]
            add(cell, f"tests at 25 °C, from {origin}", data, *pair)
            add(cell, "the same, scored from 0 °C up", data.isel(run=data["ambient"] >= 0), *pair)
        pair = (trained("cnn-bilstm", data, reading) for reading in (FED_TRUTH, {}))
        add(cell, "all training cycles, from scratch", data, *pair)
    readings = ["fed the truth", "the same network in closed loop", "trained in closed loop"]
    print_table(["MAE / max on", "trained on", *readings], rows)


def part(cell):
    """Three mixed cycles at each temperature."""
    return select(dataset(cell), cycle=PART[cell])


def cell_to_cell():
    """The LSTM of 10 units, as RMSE."""

    def lstm(data, start=None, **changes):
        return trained("lstm", data, SMALL_LSTM | changes, start)

    rows = []
    for cell in PART:
        data, (other, third) = dataset(cell), (each for each in PART if each != cell)
        source, several = lstm(dataset(other)), lstm([part(other), part(third)])
        locked = {"training.locked": [0]}
        cases = {
            "all, from scratch": lstm(data),
            f"all, from all of {other}": lstm(data, source),
            "all, from parts of the other two": lstm(data, several),
            "a part, from scratch": lstm(part(cell)),
            f"a part, from all of {other}": lstm(part(cell), source),
            "the same, LSTM layer locked": lstm(part(cell), source, **locked),
            "all, briefly, from scratch": lstm(data, **BRIEF),
            f"all, briefly, from all of {other}": lstm(data, source, **BRIEF),
        }
        for case, nets in cases.items():
            table = scores(nets, data)
            if case.endswith("scratch"):
                baseline = by_seed(table).median()
            cut = 100 * (1 - by_seed(table).median() / baseline)
            figures = spread(by_seed(table, ambient=25)), spread(by_seed(table))
            rows.append([cell, case, *figures, "" if case.endswith("scratch") else f"{cut:.0f}"])
    print_table(["cell", "trained on", "RMSE at 25 °C", "RMSE", "cut against scratch, %"], rows)


if __name__ == "__main__":
    run_parts(__doc__, {"doyle": doyle, "cell-to-cell": cell_to_cell})
