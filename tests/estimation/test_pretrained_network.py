"""The shipped `cnn-bilstm-pretrained`."""

import numpy as np
import pytest

import battery_sim as bs

pytestmark = pytest.mark.filterwarnings("ignore::battery_sim.BatteryWarning")


def test_the_shipped_start_follows_a_drive_of_a_cell_that_it_knows_only_by_a_discharge():
    discharge = bs.simulate("samsung-30t", "Discharge at 1C until empty")
    drive = bs.simulate("samsung-30t", "Drive us06 until 20% SOC", temperature=10)
    start = {"start_from": "cnn-bilstm-pretrained", "settings": {"training.epochs": 0}}
    error = bs.train("cnn-bilstm", discharge, **start).estimate(drive) - drive.soc
    assert np.sqrt((error**2).mean()) < 0.04
