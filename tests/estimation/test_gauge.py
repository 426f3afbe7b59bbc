from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import battery_sim as bs
from battery_sim.core.runs import MEASURED, make_run
from battery_sim.core.sensors import Fault, SensorError, road_error
from battery_sim.estimation.archive import read_archive, write_archive
from battery_sim.estimation.gauge import learning
from battery_sim.estimation.gauge.days import hours_of, log_of
from battery_sim.estimation.gauge.estimator import Gauge, model_of
from battery_sim.estimation.gauge.state import FLAGS
from battery_sim.estimation.simulated_runs import simulated

FLAG = {name: flag for name, (flag, _) in FLAGS.items()}
NOISY = SensorError(current_noise=0.015, voltage_noise=0.001)
DAY = (
    "Drive wltc for 50 minutes; Rest for 8 hours; Drive wltc for 50 minutes; Rest for 1 hour; "
    "Charge at 0.3C until the upper limit; Hold at the upper limit until C/20; Rest for 10 hours"
)
pytestmark = pytest.mark.filterwarnings("ignore::battery_sim.BatteryWarning")


def read(run, error=NOISY, start=0):
    time, signals = run["time"].values[start:], (run[name].values[start:] for name in MEASURED)
    readings = error.apply(*signals, time, np.random.default_rng(0).standard_normal)
    return make_run(time, dict(zip(MEASURED, readings, strict=True)))


def points(soc, run):
    return 100 * np.abs(soc.values - run["soc"].values[-soc.size :])


@pytest.fixture(scope="module")
def drive(sloping_cell):
    return bs.simulate(sloping_cell, "us06")


@pytest.fixture(scope="module")
def flat_cell(sloping_cell):
    ocv = {"ocv": [2.6, 3.2, 3.28, 3.3, 3.33, 3.55], "ocv_soc": [0, 0.08, 0.3, 0.7, 0.97, 1]}
    return replace(sloping_cell, voltage_limits=(2.6, 3.6), **ocv)


@pytest.fixture(scope="module")
def flat_gauge(gauge, flat_cell):
    """With no network: what these tests ask is the filter's own work."""
    model = model_of(
        flat_cell,
        gauge.model.trust,
        (6, 12),
        1.3,
        learning.untrained((2, 2), np.random.default_rng(0)),
    )
    return Gauge(gauge.card, flat_cell, model)


def test_it_finds_the_soc_in_mid_drive_on_the_road_and_knows_how_well(gauge, drive):
    table = bs.benchmark(gauge, [drive], scenario="road")
    assert table["rmse"].mean() < 0.8
    assert table["coverage"].mean() > 0.88


def test_training_improves_on_the_plain_filter(gauge, sloping_cell):
    plain = Gauge(gauge.card, sloping_cell, gauge.model._replace(last=0 * gauge.model.last))
    run = bs.simulate(sloping_cell, "udds")
    ours, theirs = (bs.benchmark(e, [run], scenario="road")["rmse"].mean() for e in (gauge, plain))
    assert ours < theirs


def test_any_rate_of_sampling_gives_much_the_same(gauge, sloping_cell):
    load = "Discharge at 1C for 10 minutes; Rest for 10 minutes; Discharge at 0.5C for 20 minutes"
    for period in (0.01, 1.0, 120.0):
        run = bs.simulate(sloping_cell, load, soc=0.8, period=period)
        assert points(gauge.estimate(run), run)[-1] < 0.5, period
    run = bs.simulate(sloping_cell, "Discharge at 0.5C for 1 hour", soc=0.8, period=0.5)
    steps = np.random.default_rng(0).choice([1, 2, 7, 240], 200)
    run = run.isel(time=np.cumsum(steps)[np.cumsum(steps) < run.sizes["time"]])
    assert points(gauge.estimate(run), run)[-1] < 1.0


def test_on_a_flat_ocv_a_small_steady_current_is_a_load_and_parking_moves_nothing(
    flat_gauge, flat_cell
):
    load = "Rest for 1 minute; Discharge at 0.05C for 8 hours; Rest for 24 hours"
    run = bs.simulate(flat_cell, load, period=10)
    soc = flat_gauge.estimate(read(run, SensorError(voltage_offset=0.004)))
    assert points(soc, run).max() < 2.0
    assert 100 * np.ptp(soc.values[-8640:]) < 0.5


@pytest.mark.parametrize("noise", [0.001, 0.003])
def test_noise_on_a_flat_ocv_is_no_fault_and_moves_no_known_soc(flat_gauge, noise):
    flat_gauge.reset()
    flat_gauge.step(0.0, np.nan, 25.0)
    flat_gauge.wake()
    flat_gauge.set(0.45, 0.01)
    for voltage in np.random.default_rng(0).normal(3.2835, noise, 3000):
        flat_gauge.step(0.0, voltage, 25.0, dt=10)
        assert flat_gauge.latest["status"] == 0
    assert (flat_gauge.latest["soc"], flat_gauge.std) == pytest.approx((0.45, 0.01), abs=0.005)


def test_a_trickle_that_cancels_the_sensors_offset_is_still_counted(flat_gauge, flat_cell):
    load = "Rest for 2 hours; Discharge at 0.015C for 10 hours"
    run = bs.simulate(flat_cell, load, period=10)
    soc = flat_gauge.estimate(read(run, SensorError(current_offset=-0.045, current_noise=0.002)))
    assert points(soc, run)[-1] < 3


def test_a_steep_top_that_the_circuit_has_wrong_moves_nothing_on_the_plateau(flat_gauge, flat_cell):
    steeper = replace(flat_cell, ocv_soc=[0, 0.08, 0.3, 0.7, 0.997, 1])
    run = bs.simulate(steeper, "Discharge at 0.5C for 1 hour")
    soc = flat_gauge.estimate(run)
    assert points(soc, run).max() < 2.5
    assert not (soc["status"] & FLAG["wrong_sign"]).any()


def test_entered_in_mid_drive_it_allows_for_the_lag_from_before(gauge, sloping_cell):
    slow = replace(sloping_cell, tables={**sloping_cell.tables, "lag_gain": 0.1, "lag_tau": 3000})
    network = learning.untrained((2, 2), np.random.default_rng(0))
    plain = Gauge(gauge.card, slow, model_of(slow, gauge.model.trust, (6, 12), 1.3, network))
    run = bs.simulate(slow, "Discharge at 0.5C for 70 minutes")
    # By the entry the surface is 0.15 × (1 − 1/e), or 9.5 points, below the mean.
    assert points(plain.estimate(read(run, start=3000)), run)[300:].max() < 2


def test_a_completed_charge_ends_the_doubt_of_a_flat_ocv(flat_gauge, flat_cell):
    load = "Charge at 0.5C until the upper limit; Hold at the upper limit until C/20"
    soc = flat_gauge.estimate(bs.simulate(flat_cell, load, soc=0.5))
    assert soc["std"][600] > 0.03
    assert (soc[-1] > 0.985, soc["std"][-1] < 0.015) == (True, True)


@pytest.mark.parametrize("health", [1.0, 0.8])
def test_over_a_week_it_learns_the_capacity_and_the_resistance(gauge, sloping_cell, health):
    growth = 1 + 2 * (1 - health)
    tables = {k: v * growth ** k.startswith("r") for k, v in sloping_cell.tables.items()}
    aged = replace(sloping_cell, capacity_ah=3 * health, tables=tables)
    run = bs.simulate(aged, "; ".join([DAY] * 7), period=5)
    soc = gauge.estimate(read(run, replace(NOISY, current_offset=0.06)))
    assert float(soc["capacity_ah"][-1]) == pytest.approx(3 * health, rel=0.02)
    assert float(soc["resistance"][-1]) == pytest.approx(growth, abs=0.15)
    assert points(soc, run)[-17_000:].max() < 1.5


def test_it_learns_the_ocv_of_a_cell_that_has_lost_lithium(gauge, sloping_cell):
    """The cathode's curve stays put in Ah from full, and the knee comes a fifth sooner."""
    soc = np.linspace(0, 1, 101)
    as_new = np.interp(soc, [0, 0.05, 0.25, 1], [0, 0.05, 0.4, 1])
    ocv = np.interp(as_new, sloping_cell.ocv_soc, sloping_cell.ocv_at(25))
    aged = replace(sloping_cell, capacity_ah=2.4, ocv=ocv, ocv_soc=soc)
    day = "Discharge at 0.15C until 3% SOC; Rest for 5 hours; Charge at 0.15C until full; "
    run = bs.simulate(aged, f"{day}Rest for 5 hours", repeat=10, period=10)
    estimate = gauge.estimate(read(run))
    assert float(estimate["capacity_ah"][-1]) == pytest.approx(2.4, rel=0.02)
    assert points(estimate, run)[-17_000:].max() < 4  # By the new cell's OCV, up to 15.


def test_expecting_a_used_cell_it_finds_a_new_ones_capacity_in_one_run(gauge, sloping_cell):
    model = gauge.model._replace(trust=gauge.model.trust._replace(fade=0.12))
    run = bs.simulate(sloping_cell, "Rest for 1 minute; Discharge at 1C until 10% SOC")
    estimate = Gauge(gauge.card, sloping_cell, model).estimate(read(run))
    assert float(estimate["capacity_ah"][-1]) == pytest.approx(3, rel=0.03)


def test_slow_polarisation_in_shallow_cycles_is_not_taken_for_fade(gauge, sloping_cell):
    slower = replace(sloping_cell, tables={**sloping_cell.tables, "r2": 0.015, "tau2": 2500})
    shallow = (
        "Repeat 300 times:\n  Discharge at 0.5C for 12 minutes\n  Charge at 0.5C for 12 minutes"
    )
    run = bs.simulate(slower, f"Discharge at 0.1C for 6 hours\n{shallow}", period=10)
    assert float(gauge.estimate(read(run))["capacity_ah"][-1]) > 0.98 * 3


def test_a_voltage_that_is_read_late_on_waking_does_not_undo_the_count(gauge, sloping_cell):
    burst = "Discharge at 3C for 20 seconds; Rest for 3 hours"
    run = bs.simulate(sloping_cell, burst, soc=0.9, repeat=12, period=2, sleep_after=1800)
    estimate = gauge.estimate(read(run, replace(NOISY, voltage_delay=-0.4)))
    assert points(estimate, run)[2000:].max() < 1.5
    assert not (estimate["status"][2000:] & FLAG["disagrees"]).any()


def test_a_pause_in_the_log_is_a_sleep_even_if_charge_was_lost_in_it(gauge, sloping_cell):
    before = bs.simulate(sloping_cell, "Drive us06 for 20 minutes")
    soc = float(before["soc"][-1]) - 0.1
    after = bs.simulate(sloping_cell, "Rest for 5 seconds; Drive us06 for 10 minutes", soc=soc)
    run = xr.concat([before, after.assign_coords(time=after["time"] + 30_000)], "time")
    estimate = gauge.estimate(read(run))
    assert points(estimate, run)[-300:].max() < 1.5
    assert estimate["status"][-590] & FLAG["disagrees"]


@pytest.mark.parametrize(
    ("fault", "flag"),
    [
        ("current-stuck", "stuck"),
        ("current-dropout", "stuck"),
        ("current-wrong-sign", "wrong_sign"),
        ("voltage-stuck", "stuck"),
        ("voltage-dropout", "impossible"),
        ("temperature-dropout", "impossible"),
    ],
)
def test_a_failed_sensor_is_flagged_and_then_forgotten(gauge, sloping_cell, fault, flag):
    run = bs.simulate(sloping_cell, "udds")
    soc = gauge.estimate(read(run, replace(NOISY, fault=Fault(fault, 3100, 3000))))
    flagged = soc["status"].values & FLAG[flag] > 0
    assert not flagged[:3100].any()
    assert flagged[3700:6000].mean() > 0.9
    assert not flagged[7500:].any()
    assert points(soc, run)[8000:].max() < 2.0


def test_a_voltage_that_freezes_under_a_steady_load_is_flagged(gauge, sloping_cell):
    run = bs.simulate(
        sloping_cell, "Rest for 1 minute; Discharge at 0.5C for 5000 seconds", soc=0.9
    )
    estimate = gauge.estimate(read(run, replace(NOISY, fault=Fault("voltage-stuck", 1000, 5000))))
    assert (estimate["status"][2000:] & FLAG["stuck"]).all()
    assert points(estimate, run)[1000:].max() < 8  # To believe it costs 56.


def test_months_parked_with_a_noisy_offset_teach_no_capacity(gauge, sloping_cell):
    parked = bs.simulate(sloping_cell, "Rest for 200 days", soc=0.6, period=120)
    estimate = gauge.estimate(read(parked, replace(NOISY, current_offset=0.03)))
    assert float(estimate["capacity_ah"][-1]) == pytest.approx(3, rel=0.02)
    assert points(estimate, parked)[-1] < 1


def test_missing_readings_are_flagged_and_bridged(gauge, drive):
    run = read(drive)
    for k, name in enumerate(MEASURED):
        run[name][500 * k + 400 : 500 * k + 403] = np.nan
    run["voltage"][:30] = np.nan
    soc = gauge.estimate(run)
    assert np.flatnonzero(soc["status"] & ~FLAG["untrained"] & ~FLAG["disagrees"]).size == 39
    assert points(soc, drive)[300:].max() < 1.5


def test_outside_its_training_it_says_so_and_the_filter_carries_on(gauge, drive):
    run = read(drive, replace(NOISY, temperature_offset=60), start=1000)
    with pytest.warns(bs.BatteryWarning, match="outside the trained range"):
        soc = gauge.estimate(run)
    assert points(soc, drive)[600:].max() < 2.0


@pytest.mark.parametrize("soc", [0.08, 0.5, 0.97])
def test_the_power_is_what_the_cell_can_hold_for_ten_seconds(gauge, sloping_cell, soc):
    before = bs.simulate(sloping_cell, "Rest for 5 minutes", soc=soc)
    estimate, (charge, discharge) = gauge.estimate(before)[-1], gauge.current_limits
    for name, load in (
        ("discharge", f"Discharge at {discharge} A"),
        ("charge", f"Charge at {charge} A"),
    ):
        pulse = bs.simulate(sloping_cell, f"{load} for 10 seconds", start=before, at_limit="derate")
        true = abs(float(pulse["current"][-1] * pulse["voltage"][-1]))
        assert 0.7 * true < estimate[f"{name}_power_w"] < 1.05 * true


def test_near_a_steep_top_the_charge_power_allows_for_the_doubt(flat_gauge, flat_cell):
    before = bs.simulate(flat_cell, "Rest for 1 second", soc=0.975)
    pulse = bs.simulate(flat_cell, "Charge at 6 A for 10 seconds", start=before, at_limit="derate")
    flat_gauge.reset()
    flat_gauge.set(0.96, 0.02)
    flat_gauge.step(0.0, float(before["voltage"][-1]) - 0.04, 25.0)
    true = -float(pulse["current"][-1] * pulse["voltage"][-1])
    assert 0.3 * true < flat_gauge.latest["charge_power_w"] < 1.05 * true


def test_the_energy_is_what_the_drive_goes_on_to_take(gauge, drive):
    left = np.cumsum((drive["current"] * drive["voltage"]).values[::-1])[::-1] / 3600
    assert np.abs(gauge.estimate(drive)["energy_wh"].values - left)[700:].max() < 0.03 * left[0]


def test_the_weakest_cells_limit_a_series_pack(gauge, sloping_cell):
    load = bs.simulate(sloping_cell, "Drive us06 for 20 minutes")[["current"]]
    cells = [bs.simulate(sloping_cell, load, soc=soc) for soc in (0.9, 0.7, 0.8)]
    voltages = np.column_stack([cell["voltage"] for cell in cells])
    pack = read(cells[0], SensorError()).assign(voltage=("time", voltages.sum(1)))
    with pytest.raises(bs.InputError, match="pack's total"):
        gauge.estimate(pack)
    soc = gauge.estimate(pack.assign(cell_voltage=(("time", "series"), voltages)))[-1]
    true = [float(cell["soc"][-1]) for cell in cells]
    assert soc.values == pytest.approx(true, abs=0.01)
    assert float(soc["pack_soc"]) == pytest.approx(true[1] / (true[1] + 1 - true[0]), abs=0.015)
    weakest = gauge.estimate(cells[1])[-1]
    assert float(soc["energy_wh"]) == pytest.approx(3 * float(weakest["energy_wh"]), rel=0.06)


def test_stepping_with_a_saved_state_and_a_saved_file_agrees_with_the_whole_run(
    gauge, drive, tmp_path
):
    run = read(drive, road_error(np.random.default_rng(1), 3, 200)).isel(time=slice(200))
    gauge.save(tmp_path / "soc.est")
    one, other = (bs.load_estimator(tmp_path / "soc.est") for _ in range(2))
    samples = np.column_stack([run[name] for name in MEASURED])
    stepped = [one.step(*sample) for sample in samples[:100]]
    other.restore_state(saved := one.save_state())
    stepped += [other.step(*sample) for sample in samples[100:]]
    np.testing.assert_allclose(stepped, gauge.estimate(run), atol=1e-5)
    with pytest.raises(bs.InputError, match="checksum"):
        other.restore_state(saved[:40] + bytes([saved[40] ^ 1]) + saved[41:])


def test_a_known_soc_is_kept_and_a_sleep_of_unknown_length_widens_the_bar(flat_gauge):
    flat_gauge.reset()
    flat_gauge.set(0.45, 0.01)
    for _ in range(100):
        soc = flat_gauge.step(0.0, 3.291, 25.0)
    assert (soc, flat_gauge.std) == pytest.approx((0.45, 0.01), abs=0.002)
    flat_gauge.wake(86_400)
    assert flat_gauge.step(0.0, 3.291, 25.0) == pytest.approx(0.45, abs=0.002)
    flat_gauge.wake()
    flat_gauge.step(0.0, 3.291, 25.0)
    assert flat_gauge.std > 0.05


def test_an_interrupted_training_goes_on_to_the_same_weights(gauge, drive, tmp_path, monkeypatch):
    logs, settings = [log_of(drive.isel(time=slice(300)))], learning.GaugeTraining(steps=10)
    whole, descend, begun = (
        learning.descended(gauge.model, logs, settings, 0),
        learning.descend,
        [],
    )

    def interrupted(*arguments):
        begun.append(arguments[-1].start)
        if begun == [0, 2]:
            raise KeyboardInterrupt
        descend(*arguments)

    monkeypatch.setattr(learning, "descend", interrupted)
    with pytest.raises(KeyboardInterrupt):
        learning.descended(gauge.model, logs, settings, 0, tmp_path / "kept")
    resumed = learning.descended(gauge.model, logs, settings, 0, tmp_path / "kept")
    assert begun == [0, 2, 2, 6]
    np.testing.assert_array_equal(resumed.first, whole.first)


def test_a_training_that_fails_leaves_the_plain_filter(gauge, sloping_cell, drive, monkeypatch):
    ruined = gauge.model._replace(last=0 * gauge.model.last + 3)
    monkeypatch.setattr(learning, "descended", lambda *arguments: ruined)
    logs = [log_of(drive, sloping_cell)]
    with pytest.warns(bs.BatteryWarning, match="plain filter"):
        model, _ = learning.learn(gauge.model, logs, learning.GaugeTraining(steps=1), 0, None)
    assert not model.last.any()


@pytest.mark.parametrize("name", ["first", "second", "last", "scaling"])
def test_a_file_with_an_array_cut_short_is_refused(gauge, tmp_path, name):
    gauge.save(tmp_path / "soc.est")
    content, arrays = read_archive(tmp_path / "soc.est")
    write_archive(tmp_path / "soc.est", content, arrays | {name: arrays[name][:-1]})
    with pytest.raises(bs.InputError, match="damaged"):
        bs.load_estimator(tmp_path / "soc.est")


@pytest.mark.parametrize("duty", ["{}", "Replay {} from 3 Ah"])
def test_a_long_log_is_learnt_from_end_to_end(sloping_cell, tmp_path, duty):
    """Its first days are parked, and only its last hours have a load."""
    time = np.arange(0, 5 * 86_400, 10.0)
    current = np.where(time > 4.5 * 86_400, np.resize([0.77, -0.77], time.size), 0.0)
    pd.DataFrame({"time [s]": time, "current [A]": current}).to_csv(
        tmp_path / "log.csv", index=False
    )
    own = hours_of(duty.format(tmp_path / "log.csv")) | {"period": 10}
    peaks = simulated(sloping_cell, 4, 0, False, **own)["current"].max("time")
    np.testing.assert_allclose(peaks, 0.77, rtol=0.05)


def test_long_steps_under_a_steady_load_are_no_frozen_voltage(gauge, sloping_cell):
    run = bs.simulate(sloping_cell, "Discharge at 1C for 50 minutes", period=300)
    assert not (gauge.estimate(run)["status"] & FLAG["stuck"]).any()


def test_a_real_thermometer_is_no_stranger_to_a_cell_that_never_warmed(gauge, drive):
    estimate = gauge.estimate(read(drive, replace(NOISY, temperature_noise=0.2)))
    assert np.mean(estimate["status"] & FLAG["untrained"] > 0) < 0.05
