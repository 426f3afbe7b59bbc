"""`gauge`'s C and ONNX do all that its Python does."""

import runpy
import subprocess
from pathlib import Path

import numpy as np
import pytest
from exported import SANITIZED, compile_c, measured, needs_gcc

import battery_sim as bs
from battery_sim.estimation.gauge.running import OUTPUTS

EXAMPLE = Path(__file__).parents[2] / "examples/firmware/main.c"
DRIVER = """
#include <stdio.h>
#include "soc.h"
int main(void) {
    static soc_state s;
    static unsigned char saved[SOC_SAVED_BYTES(0)];
    float x[6];
    soc_init(&s);
    while (fread(x, sizeof x, 1, stdin) == 1) {
        soc_save(&s, NULL, 0, saved);
        saved[50] ^= 4;
        if (soc_restore(&s, NULL, 0, saved)) return 1;
        saved[50] ^= 4;
        if (!soc_restore(&s, NULL, 0, saved)) return 1;
        soc_wake(&s, x[4]);
        soc_set(&s, x[5], 0.01f);
        const float soc = soc_update(&s, x[0], x[1], x[2], x[3]);
        const float y[] = {soc, s.std, s.capacity_ah, s.energy_wh, s.discharge_power_w,
                           s.charge_power_w, s.resistance, (float)s.status};
        fwrite(y, sizeof y, 1, stdout);
    }
    soc_save(&s, NULL, 0, saved);
    return fwrite(saved, sizeof saved, 1, stdout) != 1;
}
"""
PACK_DRIVER = """
#include <stdio.h>
#include "soc.h"
int main(int words, char **word) {
    static soc_state s;
    static soc_cell cells[3];
    static unsigned char saved[SOC_SAVED_BYTES(3)];
    const float volts[] = {3.9f, 3.7f, 3.8f}, celsius[] = {25.0f, 25.0f, 25.0f};
    const int count = word[words - 1][0] - '0';
    for (int n = 0; n < 50; n++) soc_pack_update(&s, cells, count, 3.0f, volts, celsius, 1.0f);
    soc_save(&s, cells, count, saved);
    return fwrite(saved, SOC_SAVED_BYTES(count), 1, stdout) != 1;
}
"""
PORTS = ("current", "voltage", "temperature", "dt", "seconds_asleep", "known_soc")


@pytest.fixture(scope="module")
def script(sloping_cell):
    """Rows of `PORTS`: uneven steps, bad readings, two sleeps and a known SOC."""
    run, rng = bs.simulate(sloping_cell, "Drive us06 for 15 minutes"), np.random.default_rng(0)
    rows = np.column_stack([*measured(run), *np.tile([[1], [0], [-1]], run.sizes["time"])])
    rows = np.vstack([np.repeat(rows[:50], 4, 0), rows[50:]])
    rows[:200, 3], rows[300, 4], rows[500, 4], rows[700, 5] = 0.25, 3600, -1, 0.8
    for k, bad in enumerate(4 * [np.nan, np.inf, -3e38]):
        rows[rng.integers(len(rows)), k % 4] = bad
    return rows.astype("f4")


@pytest.fixture(scope="module")
def expected(gauge, script):
    gauge.reset()
    rows = []
    for *readings, dt, asleep, known in script.tolist():
        gauge.wake(asleep)
        if known >= 0:
            gauge.set(known, 0.01)
        gauge.step(*readings, dt if 0 <= dt < 1e9 else 0.0)
        rows.append([gauge.latest[name] for name in OUTPUTS])
    return np.array(rows)


def assert_agrees(got, expected):
    np.testing.assert_allclose(got[:, 0], expected[:, 0], atol=5e-4)
    np.testing.assert_allclose(got, expected, rtol=0.01, atol=1e-3)


def run_driver(gauge, folder, rows, flags):
    bs.export(gauge, "c", folder / "soc.c")
    (folder / "driver.c").write_text(DRIVER)
    program = compile_c(folder, "soc.c", "driver.c", flags=flags)
    printed = subprocess.run(
        [program], input=rows.tobytes(), capture_output=True, check=True
    ).stdout
    size = 4 * len(OUTPUTS) * len(rows)
    return np.frombuffer(printed[:size], "f4").reshape(len(rows), -1), printed[size:]


@needs_gcc
def test_its_c_matches_under_fast_math_and_python_reads_its_saved_state(
    gauge, script, expected, tmp_path
):
    got, saved = run_driver(gauge, tmp_path, script, "-O1 -ffast-math")
    assert_agrees(got, expected)
    gauge.restore_state(saved)
    assert gauge.latest["energy_wh"] == got[-1, 3]


@needs_gcc
def test_python_goes_on_from_the_state_of_a_pack_in_c(gauge, tmp_path):
    bs.export(gauge, "c", tmp_path / "soc.c")
    (tmp_path / "driver.c").write_text(PACK_DRIVER)
    program = compile_c(tmp_path, "soc.c", "driver.c", flags="-O0")
    for count in (1, 3):
        voltages = [3.9, 3.7, 3.8][:count]
        gauge.reset()
        expected = [gauge.step(3.0, voltages, 25.0) for _ in range(100)][-1]
        gauge.restore_state(subprocess.check_output([program, str(count)]))
        got = [gauge.step(3.0, voltages, 25.0) for _ in range(50)][-1]
        assert got == pytest.approx(expected, abs=1e-4)


@needs_gcc
def test_no_input_at_all_ruins_its_c(gauge, script, expected, tmp_path):
    rng = np.random.default_rng(0)
    wild = rng.normal([0, 3.7, 25, 1, 0, 0], [100, 1, 50, 1, 1, 1], (3000, 6))
    wild[:, 3:5] *= 10.0 ** rng.integers(-3, 10, (3000, 2)) * (rng.random((3000, 2)) < [1, 0.02])
    wild[rng.random(wild.shape) < 0.03] = np.nan
    rested = np.tile([0, 3.74, 25, 60, 0, -1], (600, 1))
    rested[0, 4] = -1
    got, _ = run_driver(gauge, tmp_path, np.vstack([wild, rested]).astype("f4"), SANITIZED)
    assert np.isfinite(got).all()
    assert got[-1, 0] == pytest.approx(0.5, abs=0.02)


def test_its_mcmaster_model_matches(gauge, script, tmp_path):
    model, z = runpy.run_path(*bs.export(gauge, "mcmaster", tmp_path))["Model"], None
    gauge.reset()
    for current, voltage, temperature in script[200:500, :3].tolist():
        soc, z = model([-current, voltage, temperature], z)
        assert soc == pytest.approx(gauge.step(current, voltage, temperature), abs=1e-4)


def session_of(gauge, folder, **options):
    runtime = pytest.importorskip("onnxruntime")
    settings = runtime.SessionOptions()
    settings.graph_optimization_level = runtime.GraphOptimizationLevel.ORT_DISABLE_ALL
    return runtime.InferenceSession(*bs.export(gauge, "onnx", folder, **options), settings)


def test_its_onnx_follows_a_pack_of_unlike_cells(gauge, script, tmp_path):
    session, apart = session_of(gauge, tmp_path, series=3), np.array([0, -0.06, -0.03], "f4")
    pytest.importorskip("onnx").checker.check_model(tmp_path / "soc.onnx")
    names = [port.name for port in session.get_outputs()]
    state = np.zeros(session.get_inputs()[-1].shape, "f4")
    gauge.reset()
    for n, (current, voltage, temperature, dt, asleep, _) in enumerate(script[:520]):
        feed = {"current": current[None], "dt": dt[None], "seconds_asleep": asleep[None]}
        feed |= {"state": state}
        feed |= {"voltage": voltage + apart, "temperature": temperature + 50 * apart}
        gauge.wake(float(asleep))
        if n == 400:
            feed["known_soc"] = np.array([-1, 0.8, -1], "f4")
            gauge.set(0.8, cell=1)
        got = dict(zip(names, session.run(None, feed), strict=True))
        state = got.pop("state_out")
        gauge.step(current, feed["voltage"], feed["temperature"], float(dt) if 0 <= dt < 1e9 else 0)
        assert got.keys() == gauge.latest.keys()
        for name, value in gauge.latest.items():
            np.testing.assert_allclose(got[name], value, rtol=0.01, atol=2e-3, err_msg=name)
    assert np.ptp(got["cell_soc"]) > 0.02


def test_only_a_gauge_in_onnx_takes_a_count_of_cells(gauge, sloping_cell, tmp_path):
    pytest.importorskip("onnx")
    for subject, to, series, cause in (
        (gauge, "c", 3, "C serves any pack"),
        (gauge, "onnx", 0, "series is 0. Give a whole number from 1 to 1,000"),
        (gauge, "onnx", 2.5, "series is 2.5. Give a whole number from 1 to 1,000"),
        (bs.train("ekf", cell=sloping_cell), "onnx", 3, "follows one cell"),
    ):
        with pytest.raises(bs.InputError, match=cause):
            bs.export(subject, to, tmp_path, series=series)
    assert not list(tmp_path.iterdir())


def test_its_onnx_matches(gauge, script, expected, tmp_path):
    session = session_of(gauge, tmp_path)
    assert [port.name for port in session.get_inputs()] == [*PORTS[:3], "state"]
    state, got = np.zeros(session.get_inputs()[-1].shape, "f4"), []
    for row in script:
        feed = dict(zip(PORTS, row[:, None], strict=True))
        soc, state, *others = session.run(None, feed | {"state": state})
        got.append(np.concatenate([soc, *others]))
    assert_agrees(np.array(got), expected)


@needs_gcc
def test_the_firmware_example_follows_fourteen_cells_through_their_sleeps(
    gauge, sloping_cell, tmp_path
):
    bs.export(gauge, "c", tmp_path / "soc.c")
    bs.export(sloping_cell, "c", tmp_path / "cell.c")
    program = compile_c(tmp_path, "-I.", EXAMPLE, "soc.c", "cell.c", flags="-O1")
    lines = subprocess.check_output([program], text=True).splitlines()
    assert len(lines) > 3
    assert float(lines[-1].split()[-2]) < 1.5
