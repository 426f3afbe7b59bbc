"""FMUs, validated and run by FMPy."""

import shutil
import subprocess
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from exported import needs_gcc

import battery_sim as bs
from battery_sim.exporters.estimator_step import example_signals

fmpy = pytest.importorskip("fmpy")
pytestmark = needs_gcc
STORED = Path(__file__).parents[1] / "stored" / "1"


def exported(subject, path):
    from fmpy.validation import validate_fmu

    (file,) = bs.export(subject, "fmu", path)
    assert validate_fmu(str(file)) == []
    return str(file)


def run_fmu(file, inputs, step=1.0, **start):
    """The outputs at the end of each step, over which each row of the inputs is held."""
    count = len(next(iter(inputs.values())))
    table = np.rec.fromarrays([step * np.arange(count), *inputs.values()], names=["time", *inputs])
    options = {"stop_time": step * count, "output_interval": step, "start_values": start}
    return fmpy.simulate_fmu(file, input=table, validate=False, **options)[1:]


@pytest.fixture(scope="module")
def cell_fmu(tmp_path_factory):
    cell = replace(bs.load_cell("samsung-30t"), name='<"my" & cell>')
    return cell, exported(cell, tmp_path_factory.mktemp("fmu") / "1 cell.fmu")


@pytest.mark.parametrize("isothermal", [False, True])
def test_a_circuit_runs_as_it_does_in_python(cell_fmu, isothermal):
    cell, file = cell_fmu
    run = bs.simulate(cell, "us06", soc=0.8, temperature=5, repeat=1, isothermal=isothermal)
    inputs = {"current": run.current.values[1:]}
    result = run_fmu(file, inputs, initial_soc=0.8, ambient=5, isothermal=isothermal)
    for name, tolerance in {"voltage": 1e-4, "soc": 1e-6, "temperature": 1e-3}.items():
        np.testing.assert_allclose(result[name], run[name][1:], atol=tolerance)


def test_a_circuit_gives_the_same_in_long_steps_and_refuses_kelvin(cell_fmu):
    short, long = (
        run_fmu(cell_fmu[1], {"current": np.full(600 // step, 6.0)}, step) for step in (1, 200)
    )
    assert short[-1] == long[-1]
    with pytest.raises(Exception, match="fmi2ExitInitializationMode"):
        run_fmu(cell_fmu[1], {"current": np.zeros(2)}, ambient=298.15)


def test_a_unit_goes_back_to_a_stored_state(cell_fmu, tmp_path):
    description = fmpy.read_model_description(cell_fmu[1])
    assert description.modelName == cell_fmu[0].name
    ports = {variable.name: [variable.valueReference] for variable in description.modelVariables}
    unit = fmpy.instantiate_fmu(fmpy.extract(cell_fmu[1], tmp_path), description)
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    unit.setReal(ports["current"], [3.0])
    state, voltages = unit.serializeFMUstate(unit.getFMUstate()), []
    for _ in range(2):
        unit.setFMUstate(unit.deSerializeFMUstate(state))
        unit.doStep(0, 100)
        voltages += unit.getReal(ports["voltage"])
    assert voltages[0] == voltages[1] < 4.1


@pytest.mark.filterwarnings("ignore::battery_sim.BatteryWarning")
@pytest.mark.parametrize("name", ["ekf", "fusion"])
def test_an_estimator_runs_as_it_does_in_python_whatever_the_step(name, tmp_path):
    estimator = bs.load_estimator(STORED / f"{name}.est")
    file, run = exported(estimator, tmp_path), example_signals(estimator)
    expected = estimator.estimate(run)
    inputs = {key: signal.values for key, signal in run.data_vars.items()}
    result = run_fmu(file, inputs)
    np.testing.assert_allclose(result["soc"], expected, atol=5e-4)
    np.testing.assert_allclose(result["std"], expected["std"], atol=5e-4)
    # At 4 Hz, with a ripple on the current that averages out over each second.
    fast = {key: values.repeat(4)[3:] for key, values in inputs.items()}
    fast["current"][1:] += np.tile([1, -1, -2, 2], run.sizes["time"] - 1)
    np.testing.assert_allclose(run_fmu(file, fast, 0.25)["soc"][::4], expected, atol=5e-4)


def test_without_a_compiler_the_sources_build_against_the_standards_headers(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.warns(bs.BatteryWarning, match="no C compiler"):
        patch.setattr(shutil, "which", lambda _: None)
        files = [exported(STORED / name, tmp_path) for name in ("circuit.json", "ekf.est")]
    headers = Path(fmpy.__file__).parent / "c-code"
    for file in files:
        assert fmpy.supported_platforms(file) == ["c-code"]
        zipfile.ZipFile(file).extractall(tmp_path)
    strict = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "-fsyntax-only"]
    subprocess.run(["gcc", *strict, f"-I{headers}", *tmp_path.glob("sources/*.c")], check=True)
