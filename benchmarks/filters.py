"""The Kalman filters: speed against FilterPy, and accuracy on real drive cycles.

`tune` is not run unless named. It searches the filters' noise on runs that are never reported.
"""

from dataclasses import replace

import numba
import numpy as np
from filterpy.kalman import ExtendedKalmanFilter
from lab import best_time, lab_data, report
from pages import degrees, publish
from rivals import CELLS, circuit, estimators
from scipy.optimize import minimize
from trainings import dataset, print_table, run_parts, scores, table

import battery_sim as bs
from battery_sim.estimation.base import measured
from battery_sim.estimation.filters import kalman
from battery_sim.estimation.filters.kalman import COUNT, OCV_ERROR, OFFSET, RESISTANCE, SIZE
from battery_sim.estimation.recipes import load_recipe
from battery_sim.evaluation.drives import Drives
from battery_sim.evaluation.scenarios import SCENARIOS, SETTLING_S
from battery_sim.models.ecm.circuit import voltage_slopes

TUNED = (
    *("soc_std", "usual_c_rate", "idle_share", "history_c_rate", "polarisation_error"),
    *("load_error", "voltage_std", "fast_error", "change_error", "offset_std", "resistance_std"),
)
WEIGHTS = {"road": 1.0, "full": 0.2, "parked": 0.2, "life": 0.2}
CALIBRATION_WEIGHT = 0.1
"""Of the squared logarithm of the error over its bar, beside the logarithm of the RMSE."""
NEGLIGIBLE_POINTS = 0.3
"""Added to each RMSE before its logarithm is taken: the labels are no better than this."""


@numba.njit
def _linearised(model, s, hours):
    """F, Q, H, the expected voltage and R. `s.x` moves on, and `s.p` comes in as zero."""
    response = kalman.predict(model, s)
    used = kalman.cell_current(model, s) * hours / model.tables.capacity_ah
    f, h = np.eye(SIZE), np.zeros((1, SIZE))
    slopes = voltage_slopes(response.values, kalman.ocv_slope(model, s))
    for k in range(OFFSET):
        f[k, k], h[0, k] = 1 - response.shares[k], slopes[k]
    f[0, OFFSET], f[0, COUNT] = hours, -used
    f[OCV_ERROR, OCV_ERROR] = np.exp(-abs(used) / kalman.OCV_ERROR_SPAN)
    shown = kalman.shown_by(model, s.x, response, s.held[2])
    h[0, RESISTANCE], h[0, OCV_ERROR] = -shown.scaled_drop, 1.0
    return f, s.p, h, shown.voltage, kalman.voltage_variance(model, s, response, shown)


def filterpy_twin(ekf):
    """The same filter in FilterPy. It gets the circuit compiled, so only the filter is Python."""
    program = ekf.program(1.0)

    def estimate(run):
        samples, memory = measured(run), ekf.start()
        soc = [program.run(memory, *samples[:, :1])["soc"][0]]
        own, peer = program.view(memory), ExtendedKalmanFilter(SIZE, 1)
        peer.x, peer.P, peer.B = own["x"].copy(), own["p"].copy(), np.eye(SIZE)
        for sample in samples.T[1:]:
            own["x"], own["p"], own["held"] = peer.x, 0, sample
            peer.F, peer.Q, h, expected, r = _linearised(program.model, own, 1 / 3600)
            peer.predict(own["x"] - peer.F @ peer.x)
            peer.update(sample[1], lambda _, h=h: h, lambda _, v=expected: v, r)
            soc.append(peer.x[0])
        return np.array(soc)

    return estimate


def speed():
    cell = bs.load_cell("panasonic-18650pf")
    textbook = {"outlier_sigmas": 1e9, "widest_secant": 0}
    run, ekf = bs.simulate(cell, "udds", soc=0.9), bs.train("ekf", cell=cell, settings=textbook)
    twin, samples = filterpy_twin(ekf), run.sizes["time"]
    apart = 100 * np.abs(twin(run) - ekf.estimate(run).values).max()
    ours, theirs = best_time(lambda: ekf.estimate(run), 20), best_time(lambda: twin(run))
    report(f"ekf.estimate on {samples:,} samples, per sample", 1e6 * ours / samples, unit="µs")
    report("the same filter in FilterPy, per sample", 1e6 * theirs / samples, unit="µs")
    report("largest difference in SOC", apart, unit="points", at_most=0.01)
    report("ekf against FilterPy", theirs / ours, unit="times", at_least=100)


def accuracy():
    rows, ambients = {}, (40, 25, 10, 0, -10, -20)
    for cell, name in CELLS.items():
        ekf = estimators("ekf", None, circuit(cell))
        full, field, road = (scores(ekf, dataset(cell), k) for k in ("full", "field", "road"))
        each = road.groupby("ambient")[["rmse", "coverage"]].mean().reindex(ambients)
        inside = f"{100 * road['coverage'].mean():.0f} ({100 * each['coverage'].min():.0f})"
        rows[name] = [*each["rmse"], full["rmse"].mean(), inside]
        if cell == "panasonic":
            report("ekf on the Panasonic, field", field["rmse"].mean(), at_most=2.2)
    columns = [*map(degrees, ambients), "`full`", "inside the bar, % (worst temperature)"]
    publish("kalman-filter", table(["`road`"], columns, rows))
    folder = lab_data() / "calce_20r"
    ekf = bs.train("ekf", cell=bs.fit(["calce-20r-characterisation", folder], capacity=2))
    run = bs.read(next(folder.glob("25C/*FUDS*")), capacity=2)
    worst = 100 * abs(ekf.estimate(run) - run["soc"])[run["time"] > 300].max()
    report("ekf's worst error on the 20R, charged from empty and driven", worst, at_most=5)


def trials():
    """Entries by cell and kind: real training cycles, and simulated parked starts and days."""
    circuits = {cell: circuit(cell) for cell in CELLS} | {"calce-a123": bs.load_cell("a123")}

    def entries(drives, scenario, count, whole=False):
        chosen = (e for drive in drives for e in SCENARIOS[scenario].entries(drive, 0)[:count])
        if whole:
            chosen = (replace(e, start=0, scored=e.drive.time >= SETTLING_S) for e in chosen)
        return [(measured(entry.measured()), entry.soc, entry.scored) for entry in chosen]

    found = {}
    for name, cell in circuits.items():
        drives = list(Drives([dataset(name)], "train"))
        found[name, "road"] = entries(drives, "road", 1 + 25 // len(drives))
        found[name, "full"] = entries(drives[::5], "full", 1)
        if name in ("panasonic", "lg-hg2"):
            parked = [
                bs.simulate(cell, load, soc=soc, temperature=celsius, repeat=2)
                for celsius in (-10, 5, 25)
                for load, soc in (("udds", 0.5), ("wltc", 0.8))
            ]
            found[name, "parked"] = entries(Drives.of(parked, None), "road", 1, whole=True)
    for name, duty in (("lg-hg2", "storage"), ("calce-a123", "commuting")):
        day = bs.simulate(circuits[name], duty, soc=0.6, repeat=1, seed=1)
        found[name, "life"] = entries(Drives.of(day, None), "life", 1)
    return circuits, found


def tune():
    circuits, found = trials()
    first = np.array([load_recipe("ekf").settings[name] for name in TUNED])

    def figures(logs):
        """For each cell and kind: the mean RMSE, and the RMS of the error over its bar."""
        settings = dict(zip(TUNED, first * np.exp(logs), strict=True))
        settings["idle_share"] = min(settings["idle_share"], 1.0)
        filters = {k: bs.train("ekf", cell=cell, settings=settings) for k, cell in circuits.items()}
        table = {}
        for (name, kind), entries in found.items():
            rows = []
            for signals, truth, scored in entries:
                _, soc, std, _ = filters[name].advance(filters[name].start(), *signals)
                error = (soc - truth)[scored]
                rows.append([np.mean(error**2), np.mean((error / std[scored]) ** 2)])
            rmse, sigmas = np.sqrt(rows).T
            table[name, kind] = 100 * rmse.mean(), np.sqrt(np.mean(sigmas**2))
        return table

    def cost(logs):
        return sum(
            WEIGHTS[kind]
            * (np.log(rmse + NEGLIGIBLE_POINTS) + CALIBRATION_WEIGHT * np.log(sigmas) ** 2)
            for (_, kind), (rmse, sigmas) in figures(logs).items()
        )

    options = {"maxfev": 90, "initial_tr_radius": 0.6}
    best = minimize(cost, np.zeros(first.size), method="COBYQA", options=options).x
    before, after = figures(0 * best), figures(best)
    rows = [[*key, *(f"{x:.2f}" for x in (before[key][0], *after[key]))] for key in after]
    print_table(["cell", "runs", "RMSE before", "after", "error over its bar"], rows)
    for name, value in zip(TUNED, first * np.exp(best), strict=True):
        print(f"{name} = {value:.2g}")


if __name__ == "__main__":
    run_parts(__doc__, {"speed": speed, "accuracy": accuracy, "tune": tune}, on_request=["tune"])
