import math
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import block_diag
from scipy.optimize import brentq

import battery_sim as bs
from battery_sim.estimation.base import measured
from battery_sim.estimation.filters.kalman import COUNT, OFFSET, RESISTANCE
from battery_sim.models.ecm.circuit import State

KINDS = ["coulomb", "ocv", "ekf", "ukf"]
OCV_SOC = np.linspace(0, 1, 21)
OCV = 3.2 + 0.6 * OCV_SOC + 0.4 * OCV_SOC**3
R, TAU = np.array([0.004, 0.01, 0.02]), np.array([2.0, 30.0, 400.0])
LAG_GAIN, LAG_TAU, HYSTERESIS, RATE = 0.01, 200.0, 0.008, 20.0


@pytest.fixture(scope="module")
def cell():
    tables = {"r0": 0.02, "lag_gain": LAG_GAIN, "lag_tau": LAG_TAU, "hysteresis": HYSTERESIS}
    for pair in range(3):
        tables |= {f"r{pair + 1}": R[pair], f"tau{pair + 1}": TAU[pair]}
    return bs.Circuit(capacity_ah=3, ocv=OCV, tables=tables, hysteresis_rate=RATE)


@pytest.fixture(scope="module")
def run(cell):
    current = np.random.default_rng(0).uniform(-2, 5, 300).repeat(10)
    load = xr.Dataset({"current": ("time", current)}, {"time": np.arange(3000.0)})
    return bs.simulate(cell, load, soc=0.75)


def linear_step(current, dt):
    """x' = F·x + u for the cell above, written from the circuit's differential equations."""
    used = current * dt / 10_800
    decay = np.exp(-np.array([0, *(dt / TAU), dt / LAG_TAU, RATE * abs(used)]))
    target = np.array([0, *(R * current), LAG_GAIN * current, -np.sign(current)])
    return decay, (1 - decay) * target - np.eye(6)[0] * used


def ocv(soc):
    ends = np.diff(OCV)[[0, -1]] * 20
    return np.interp(soc, OCV_SOC, OCV) + ends @ [min(soc, 0), max(soc - 1, 0)]


def overpotential(x, current):
    return HYSTERESIS * x[5] - 0.02 * current - x[1:4].sum()


def driven(soc, c_rate):
    """The state that a steady discharge from full leaves."""
    return np.array([soc, *linear_step(3 * c_rate, 3600 * (1 - soc) / c_rate)[1][1:]])


def entered(soc, current, noise):
    decay, push = linear_step(current, noise.entry_s)
    return decay * driven(soc, noise.usual_c_rate) + push


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_the_filter_agrees_with_filterpy(cell, run, kind):
    kalman = pytest.importorskip("filterpy.kalman")
    ours = bs.train(kind, cell=cell, settings={"outlier_sigmas": 1e9, "soc_std": 0.1})
    noise, run = ours.noise, run.isel(time=slice(1000, 1300))
    samples = run[["current", "voltage"]].to_dataframe().values
    offset, resistance, count, ocv_error = range(6, 10)

    def drops(x, current):
        fast = 0.02 * current + x[1]
        return fast, fast + 0.6 * (x[2] + x[3] + ocv(x[0]) - ocv(x[0] - x[4]))

    def voltage(x, current):
        plain = ocv(x[0] - x[4]) + overpotential(x, current)
        return np.array([plain - x[resistance] * drops(x, current)[1] + x[ocv_error]])

    def jacobian(x, current):
        doubt = min(peer.P[0, 0] ** 0.5, noise.widest_secant)
        top, width = x[0] - x[4] + doubt, 0.02 + 2 * doubt
        slope = (ocv(top) - ocv(top - width)) / width
        return np.array([[slope, -1, -1, -1, -slope, HYSTERESIS, 0, -drops(x, current)[1], 0, 1]])

    def first_miss(soc):
        x = np.append(entered(soc, samples[0, 0], noise), np.zeros(4))
        return voltage(x, samples[0, 0])[0] - samples[0, 1]

    if kind == "ekf":
        peer = kalman.ExtendedKalmanFilter(10, 1)
    else:
        points = kalman.MerweScaledSigmaPoints(10, alpha=1, beta=0, kappa=-4)
        peer = kalman.UnscentedKalmanFilter(10, 1, 1, voltage, lambda x, _: x, points)
    first = brentq(first_miss, 0.1, 0.99)
    doubt = driven(first, noise.history_c_rate) - driven(first, noise.usual_c_rate)
    together = np.where(np.eye(6), 1, noise.history_correlation) * np.outer(doubt, doubt)
    together += np.diag(noise.polarisation_error * driven(first, noise.usual_c_rate)) ** 2
    together[0, 0] = noise.soc_std**2
    stds = noise.offset_std, noise.resistance_std, noise.capacity_std, noise.ocv_std
    peer.x = np.array([first, *entered(first, samples[0, 0], noise)[1:], 0, 0, 0, 0])
    peer.P = block_diag(together, np.diag(stds) ** 2)
    drifts = [noise.soc_drift, *[0] * 5, noise.offset_drift, noise.resistance_drift]
    drifts, expected, last = np.array([*drifts, noise.capacity_drift, 0]), [], 0.0
    uncorrected = peer.x[:6].copy()
    for k, (read, volts) in enumerate(samples):
        current, dt = read - 3 * peer.x[offset], min(k, 1)
        used = current * dt / 10_800
        decay, push = linear_step(current, dt)
        decay = np.array([*decay, 1, 1, 1, np.exp(-abs(used) / 0.2)])
        after = decay * peer.x + [push[0] - used * peer.x[count], *push[1:], 0, 0, 0, 0]
        target = np.array([0, *linear_step(current, 1e12)[1][1:]])
        uncorrected = decay[:6] * uncorrected + push
        error = np.hypot(noise.polarisation_error * uncorrected, noise.load_error * target)
        q = np.array([*error, 0, 0, 0, noise.ocv_std]) ** 2 * (1 - decay**2) + drifts**2 * dt / 3600
        f = np.diag(decay)
        f[0, offset], f[0, count] = dt / 3600, -used
        peer.x, peer.P = after, f @ peer.P @ f.T + np.diag(q)
        now, fast = overpotential(after, current), drops(after, current)[0]
        parts = noise.overpotential_error * now, noise.fast_error * fast
        r, last = math.hypot(noise.voltage_std, *parts, noise.change_error * (now - last)) ** 2, now
        if kind == "ekf":
            peer.update(volts, jacobian, voltage, r, args=current, hx_args=current)
        else:
            peer.sigmas_f = points.sigma_points(peer.x, peer.P)
            peer.update(volts, r, current=current)
        expected.append((peer.x[0], noise.bar_scale * peer.P[0, 0] ** 0.5))
    soc = ours.estimate(run)
    np.testing.assert_allclose(np.column_stack([soc, soc["std"]]), expected, atol=2e-5)


def test_the_filter_learns_the_offset_the_resistance_and_the_capacity(cell):
    ohms = {name: 1.3 * cell.tables[name] for name in ("r0", "r1")}
    aged = replace(cell, capacity_ah=2.8, tables=cell.tables | ohms)
    cycle = np.concatenate([np.resize([2.0, 0.0], 600), np.zeros(300)]).repeat(10)
    current = np.tile(np.append(cycle, -cycle), 5)
    load = xr.Dataset({"current": ("time", current)}, {"time": np.arange(float(current.size))})
    run, ekf = bs.simulate(aged, load, soc=0.85), bs.train("ekf", cell=cell)
    read = measured(run.assign(current=run["current"] + 0.09))
    state, soc, *_ = ekf.advance(ekf.start(), *read)
    x = ekf.program(1.0).view(state)["x"]
    assert 3 * x[OFFSET] == pytest.approx(0.09, abs=0.015)
    assert x[RESISTANCE] == pytest.approx(0.3, abs=0.1)
    assert 3 / (1 + x[COUNT]) == pytest.approx(2.8, abs=0.08)
    assert abs(soc - run["soc"].values)[-18_000:].max() < 0.015


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_a_start_at_the_steep_empty_end_leaves_the_filter_open_to_correction(cell, kind):
    steep = replace(cell, ocv=np.append(2.5, OCV[1:] + 0.15), voltage_limits=(2.5, 4.35))
    charge = xr.Dataset({"current": ("time", np.full(3000, -1.5))}, {"time": np.arange(3000.0)})
    run = bs.simulate(steep, charge, soc=0.4)
    run["voltage"][:5] = 2.6
    soc = bs.train(kind, cell=steep).estimate(run)
    assert abs(soc - run["soc"])[-1] < 0.03


@pytest.mark.filterwarnings("ignore::battery_sim.BatteryWarning")
def test_the_filter_follows_the_real_20r_from_empty_to_full_and_back(lab_data):
    folder = lab_data / "calce_20r" / "25C"
    cell = bs.fit(sorted(folder.glob("*DST*")), capacity=2)
    run = bs.read(next(folder.glob("*FUDS*")), capacity=2)
    error = bs.train("ekf", cell=cell).estimate(run) - run["soc"]
    assert abs(error[run["time"] > 300]).max() < 0.05


def test_charge_counting_from_a_rested_cell_is_exact(cell, run):
    np.testing.assert_allclose(bs.train("coulomb", cell=cell).estimate(run), run["soc"], atol=1e-6)


def test_ocv_look_up_is_exact_on_a_cell_with_no_slow_polarisation(ideal_cell, ideal_run):
    soc = bs.train("ocv", cell=ideal_cell).estimate(ideal_run())
    np.testing.assert_allclose(soc, ideal_run()["soc"], atol=1e-6)


def test_filters_recover_mid_drive_with_biased_sensors_where_counting_cannot(cell, run):
    table = bs.benchmark(KINDS, run, cell=cell, scenario="field").set_index("estimator")
    assert table.loc[["ekf", "ukf"], "rmse"].max() < 1.5
    assert table.loc[["coulomb", "ocv"], "rmse"].min() > 4


@pytest.mark.parametrize("kind", KINDS)
def test_stepping_and_a_saved_copy_agree_with_the_whole_run(cell, run, tmp_path, kind):
    estimator, run = bs.train(kind, cell=cell), run.isel(time=slice(60))
    estimator.save(tmp_path / "saved.est")
    loaded = bs.load_estimator(tmp_path / "saved.est")
    samples = run[["current", "voltage", "temperature"]].to_dataframe().values
    stepped = [loaded.step(*sample) for sample in samples]
    np.testing.assert_allclose(stepped, estimator.estimate(run), atol=1e-12)


@pytest.mark.filterwarnings("ignore::battery_sim.BatteryWarning")
@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_filters_stay_finite_and_in_range_on_nonsense(cell, run, kind):
    rng, size = np.random.default_rng(1), run.sizes["time"]
    wild = run.assign(
        current=("time", rng.normal(0, 100, size) * rng.integers(0, 2, size)),
        voltage=("time", rng.uniform(0, 10, size)),
    )
    flat = replace(cell, ocv=np.full(21, 3.3), tables={"r0": 0.01}, voltage_limits=(2, 4))
    for circuit in (cell, flat):
        soc = bs.train(kind, cell=circuit).estimate(wild)
        assert ((soc >= 0) & (soc <= 1) & np.isfinite(soc["std"])).all()


@pytest.mark.filterwarnings("ignore::battery_sim.BatteryWarning")
@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_a_current_of_the_wrong_sign_cannot_make_hysteresis_run_away(kind):
    run = bs.simulate("lg-hg2", "udds", temperature=0, soc=0.7, repeat=2)
    estimator = bs.train(kind, cell="lg-hg2")
    misread = run.assign(current=run["current"] * np.where(run["time"] < 600, 1, -1))
    state, soc, *_ = estimator.advance(estimator.start(), *measured(misread))
    assert abs(estimator.program(1.0).view(state)["x"][State._fields.index("hysteresis")]) < 1.36
    assert abs(soc - run["soc"].values)[300:].max() < 0.1


def test_a_filter_needs_a_circuit_and_sound_settings(cell):
    with pytest.raises(bs.InputError, match="single circuit"):
        bs.train("ekf", cell=bs.Pack([cell, cell], "series"))
    with pytest.raises(bs.InputError, match="voltage_std"):
        bs.train("ekf", cell=cell, settings={"voltage_std": 0})
