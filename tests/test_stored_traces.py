"""Every stored cell and estimator gives the whole traces that it gave when it was released.

`python tests/test_stored_traces.py 2/new.est` pins a new sample. A pinned one is never rewritten.
"""

import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from exported import measured, needs_gcc, run_c, step_onnx

import battery_sim as bs

STORED = Path(__file__).parent / "stored"
TRACES = STORED / "traces"
SAMPLES = sorted(file.relative_to(TRACES).as_posix()[:-4] for file in TRACES.glob("*/*.npz"))
FIELDS = ("std", "capacity_ah")
pytestmark = pytest.mark.filterwarnings("ignore::battery_sim.BatteryWarning")


def drive():
    """A simulated half hour of driving, rest and charge, with noise."""
    signals = dict(np.load(TRACES / "drive.npz"))
    time = np.arange(float(signals["current"].size))
    return xr.Dataset({k: ("time", v.astype(float)) for k, v in signals.items()}, {"time": time})


def opened(name):
    return (bs.load_estimator if name.endswith(".est") else bs.load_cell)(STORED / name)


def traces(thing):
    if hasattr(thing, "estimate"):
        soc = thing.estimate(drive())
        return {"soc": soc.values} | {key: soc[key].values for key in FIELDS if key in soc.coords}
    load = ["Discharge at 1C for 5 minutes", "Rest for 2 minutes"]
    load += ["Discharge at 0.5 W for 1 minute", "Charge at 0.5C for 3 minutes"]
    run = bs.simulate(thing, load, soc=0.7, temperature=15)
    return {key: run[key].values for key in ("current", "voltage", "temperature", "soc")}


def pinned(name):
    return dict(np.load(TRACES / f"{name}.npz"))


def estimators(*without):
    named = (name for name in SAMPLES if name.endswith(".est"))
    return [name for name in named if not any(word in name for word in ("voltage", *without))]


def assert_single_precision_agrees(got, expected):
    np.testing.assert_allclose(got["soc"], expected["soc"], atol=2e-4)
    for key in got.keys() - {"soc"}:
        np.testing.assert_allclose(got[key], expected[key], rtol=5e-3, err_msg=key)


def test_every_stored_cell_and_estimator_is_pinned():
    files = (f for f in STORED.glob("[0-9]*/*") if f.suffix in (".est", ".json"))
    assert sorted(file.relative_to(STORED).as_posix() for file in files) == SAMPLES


@pytest.mark.parametrize("name", SAMPLES)
def test_python_gives_the_pinned_traces(name):
    got = traces(opened(name))
    for key, expected in pinned(name).items():
        np.testing.assert_allclose(got[key], expected, rtol=1e-4, atol=1e-5, err_msg=key)


@needs_gcc
@pytest.mark.parametrize("name", estimators("gpr"))
def test_c_gives_the_pinned_traces(name, tmp_path):
    expected = pinned(name)
    fields = [key for key in FIELDS if key in expected]
    rows = run_c(opened(name), tmp_path, measured(drive()), fields=fields)
    assert_single_precision_agrees(dict(zip(["soc", *fields], rows, strict=True)), expected)


@needs_gcc
def test_the_stored_circuit_in_c_gives_its_pinned_voltage(tmp_path):
    expected = pinned("1/circuit.json")
    dt = np.minimum(np.arange(expected["current"].size), 1)
    signals, start = [expected["current"], 15, dt], "soc_init(&s, 0.7f, 15.0f)"
    fields = ["soc", "temperature"]
    rows = run_c(opened("1/circuit.json"), tmp_path, signals, start, fields=fields)
    for key, got in zip(["voltage", *fields], rows, strict=True):
        np.testing.assert_allclose(got, expected[key], rtol=5e-5, err_msg=key)


# The filters of version 2 are slow to trace, so here only their C is held to the pins.
@pytest.mark.parametrize("name", estimators("gpr", "2/ekf", "2/ukf"))
def test_onnx_gives_the_pinned_traces(name, tmp_path):
    expected = pinned(name)
    (file,) = bs.export(opened(name), "onnx", tmp_path)
    columns = step_onnx(file, drive()).T
    ports = pytest.importorskip("onnxruntime").InferenceSession(file).get_outputs()
    assert [port.name for port in ports[:2]] == ["soc", "state_out"]
    got = dict(zip(["soc", *(port.name for port in ports[2:])], columns, strict=True))
    assert ("std" in got) == ("std" in expected)
    assert_single_precision_agrees({k: got[k] for k in got.keys() & expected.keys()}, expected)


if __name__ == "__main__":
    for sample in sys.argv[1:]:
        file = TRACES / f"{sample}.npz"
        file.parent.mkdir(exist_ok=True)
        with file.open("xb") as stream:
            found = traces(opened(sample))
            np.savez_compressed(stream, **{key: found[key].astype("f4") for key in found})
