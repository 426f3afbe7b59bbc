"""What `gauge` makes of logs and calls as users give them."""

import numpy as np
import pytest

import battery_sim as bs
from battery_sim.core.datasets import stack
from battery_sim.core.runs import MEASURED, discharged_ah
from battery_sim.estimation.gauge.state import IMPOSSIBLE


@pytest.fixture(scope="module")
def drive(sloping_cell):
    return bs.simulate(sloping_cell, "Drive us06 for 10 minutes")


def test_a_padded_row_of_a_dataset_is_the_run_that_it_holds(gauge, drive):
    short = drive.isel(time=slice(200))
    row = stack([short, drive]).isel(run=0)
    np.testing.assert_allclose(gauge.estimate(row), gauge.estimate(short), atol=1e-5)


def test_an_impossible_temperature_is_flagged_and_a_log_in_kelvin_is_refused(gauge, drive):
    celsius = drive["temperature"]
    soc = gauge.estimate(drive.assign(temperature=celsius.where(drive["time"] != 50, -273.15)))
    assert np.flatnonzero(soc["status"] & IMPOSSIBLE).tolist() == [50]
    with pytest.raises(bs.InputError, match="kelvin"):
        gauge.estimate(drive.assign(temperature=celsius + 273.15))


def test_signals_of_the_wrong_form_are_refused(gauge, drive):
    volts = drive["voltage"]
    for change, cause in (
        ({"voltage": volts.astype(str)}, "one number for each time"),
        ({"cell_voltage": volts}, r"on \(time, series\)"),
        ({"voltage": (3 * volts).where(drive["time"] % 3 == 0)}, "pack's total"),
    ):
        with pytest.raises(bs.InputError, match=cause):
            gauge.estimate(drive.assign(change))


def test_a_log_that_slows_down_under_load_has_not_slept(gauge, sloping_cell, tmp_path):
    run = bs.simulate(
        sloping_cell, "Rest for 1 minute; Discharge at 0.2C for 2 hours (15 minute period)"
    )
    bs.write(run[list(MEASURED)], tmp_path / "log.csv")
    soc = gauge.estimate(bs.read(tmp_path / "log.csv"))
    np.testing.assert_allclose(soc[60:], run["soc"][60:], atol=0.01)


def test_the_voltage_after_a_gap_goes_with_the_current_beside_it(gauge, sloping_cell):
    load = "Rest for 10 minutes; Discharge at 0.5C for 30 minutes; Rest for 1 hour"
    run = bs.simulate(sloping_cell, f"{load}; Discharge at 3C for 1 minute")
    run = run.assign(discharged_ah=("time", discharged_ah(run)), gap=run["time"] == 6010)
    run = run.isel(time=np.r_[:600, 6010:6060])
    soc = gauge.estimate(run)
    np.testing.assert_allclose(soc[600:], run["soc"][600:], atol=0.01)
    assert not soc["status"][600]


def test_a_steady_current_of_the_wrong_sign_earns_a_warning(gauge, sloping_cell):
    run = bs.simulate(sloping_cell, "Rest for 1 minute; Discharge at 0.5C for 90 minutes", soc=0.9)
    with pytest.warns(bs.BatteryWarning, match="contradicted the count"):
        gauge.estimate(run.assign(current=-run["current"]))


def test_one_cell_can_be_set_before_the_first_sample(gauge):
    for cell in (0, 2):
        gauge.reset()
        gauge.set(0.5, 0.002, cell=cell)
        gauge.step(0.0, [3.74] * 3, 25.0)
        assert np.flatnonzero(gauge.latest["cell_std"] < 0.003).tolist() == [cell]
        assert not (gauge.latest["cell_status"] & IMPOSSIBLE).any()
    gauge.reset()
    gauge.set(0.5, cell=3)
    with pytest.raises(bs.InputError, match="Cell 3 was set"):
        gauge.step(0.0, [3.74] * 3, 25.0)


def test_step_takes_arrays_of_one_as_other_estimators_do_and_a_state_must_be_bytes(gauge):
    gauge.reset()
    assert gauge.step(*np.array([[0.0], [3.74], [25.0]])) == pytest.approx(0.5, abs=0.02)
    gauge.set(0.3, cell=0)
    assert gauge.latest["soc"] == 0.3
    with pytest.raises(bs.InputError, match="bytes of a saved state"):
        gauge.restore_state("state.bin")
