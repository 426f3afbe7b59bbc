"""The fast solver against PyBaMM, and against what must hold for any cell."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr

import battery_sim as bs
from battery_sim.core.jobs import Job, Mode, Step, Variation
from battery_sim.models.physics import building, running
from battery_sim.models.physics.legs import follow_legs
from battery_sim.models.stepping.ending import FAILED


def pulses(cell, count, seed=0, size=2.0):
    return cell.soc_reference_ah * np.random.default_rng(seed).uniform(-0.3, 1.0, count) * size


def as_load(values, name="current", period=1.0):
    time = period * np.arange(len(values) + 1)
    return xr.Dataset({name: ("time", np.append(0.0, values))}, {"time": time})


def steady(cell, rate, seconds, period=10.0, **options):
    current = np.full(1, rate * cell.soc_reference_ah)
    return Job((Step(Mode.CURRENT, current, np.full(1, period), int(seconds / period)),), **options)


@pytest.mark.parametrize(
    ("name", "model", "celsius"),
    [("Marquis2019", "SPM", 25), ("OKane2022", "SPMe", 0), ("Marquis2019", "DFN", 0)],
)
def test_voltage_temperature_and_states_match_stock_pybamm(pybamm, name, model, celsius):
    cell = bs.load_cell(name, model)
    current = np.abs(pulses(cell, 20))
    run = bs.simulate(cell, as_load(current), temperature=celsius, states=True).isel(
        time=slice(1, None)
    )

    values = pybamm.ParameterValues(name)
    values.set_initial_state(1.0)
    values.update({"Current function [A]": "[input]", "Upper voltage cut-off [V]": 5})
    values.update(
        {f"{which} temperature [K]": celsius + 273.15 for which in ("Ambient", "Initial")}
    )
    equations = getattr(pybamm.lithium_ion, model)({"thermal": "lumped", "heat of mixing": "false"})
    simulation = pybamm.Simulation(equations, parameter_values=values)
    ends = [simulation.step(1, inputs={"Current function [A]": i}, save=False) for i in current]

    def stock(variable):
        return np.array([end[variable].entries[-1] for end in ends])

    np.testing.assert_allclose(run.voltage, stock("Voltage [V]"), atol=1e-3)
    np.testing.assert_allclose(run.temperature, stock("X-averaged cell temperature [C]"), atol=0.01)
    at_separator = "Negative electrode surface potential difference at separator interface [V]"
    np.testing.assert_allclose(run.anode_potential, stock(at_separator), atol=1e-3)
    surface = stock("X-averaged positive particle surface concentration [mol.m-3]")
    np.testing.assert_allclose(run.positive_surface_concentration, surface, rtol=1e-3)


def test_both_solvers_agree_through_a_protocol_with_long_samples():
    steps = (
        "Discharge at 2C until 3.5 V (2 minute period); Rest for 10 minutes (5 minute period); "
        "Discharge at 2 W for 2 minutes (1 minute period); Charge at 1C until 4.1 V (5 minute "
        "period); Hold at 4.1 V until C/10 (5 minute period)"
    )
    fast, reference = (
        bs.simulate("doyle-lco", steps, model="spme", soc=0.7, solver=solver, states=True)
        for solver in ("fast", "pybamm")
    )
    np.testing.assert_array_equal(fast.time, reference.time)
    for name, tolerance in {"voltage": 1e-3, "soc": 1e-3, "anode_potential": 1e-3}.items():
        np.testing.assert_allclose(fast[name], reference[name], atol=tolerance)


def test_the_reference_capacity_is_what_pybamm_takes_out_at_c_over_20(pybamm):
    cell, values = bs.load_cell("Marquis2019", "spm"), pybamm.ParameterValues("Marquis2019")
    values["Current function [A]"] = cell.soc_reference_ah / 20
    simulation = pybamm.Simulation(pybamm.lithium_ion.SPM(), parameter_values=values)
    stock = simulation.solve([0, 1e5], initial_soc=1.0)["Discharge capacity [A.h]"].entries[-1]
    assert cell.soc_reference_ah == pytest.approx(stock, rel=5e-4)


@pytest.mark.parametrize(
    "name", ["doyle-lco", "okane-nmc", "kim-nca", "prada-lfp", "sulzer-lead-acid"]
)
def test_each_shipped_cell_keeps_its_limits_and_balances_charge_under_any_load(name):
    cell = bs.load_cell(name, "spm")
    low, high = cell.voltage_limits
    for seed, (soc, sign) in enumerate([(0.1, 1), (0.97, -1)]):
        asked = sign * pulses(cell, 200, seed, size=8)
        run = bs.simulate(cell, as_load(asked, period=3), soc=soc, at_limit="derate")
        assert run.stop_reason == "end_of_load"
        assert low <= run.voltage.min() and run.voltage.max() <= high
        share = run.current.values[1:] / asked
        assert 0 <= share.min() < 0.9 and share.max() == 1
        counted = soc - 3 * run.current.cumsum() / (3600 * cell.soc_reference_ah)
        np.testing.assert_allclose(run.soc, counted, atol=1e-12)
        assert run.soc.max() < 1.001


def test_a_run_stops_on_the_limit_and_says_so():
    run = bs.simulate("doyle-lco", "Discharge at 2C for 2 hours", model="dfn", period=10)
    assert run.stop_reason == "lower_voltage_limit"
    assert run.voltage[-1] == 3.105 and (run.voltage[:-1] > 3.105).all()
    assert run.current[-1] < run.current_asked[-1]


def test_power_is_met_and_more_than_the_cell_has_lands_on_the_lower_limit():
    cell = bs.load_cell("doyle-lco", "dfn")
    power = np.append(3.7 * pulses(cell, 40), 1e4)
    run = bs.simulate(cell, as_load(power, "power"), soc=0.6)
    np.testing.assert_allclose((run.current * run.voltage)[1:-1], power[:-1])
    assert (run.stop_reason, float(run.voltage[-1])) == ("lower_voltage_limit", 3.105)
    again = bs.simulate(cell, run[["current"]], soc=0.6, voltage_limits=(2, 5))
    np.testing.assert_allclose(again.voltage[:-1], run.voltage[:-1], atol=3e-4)


def test_a_sample_of_length_zero_moves_the_voltage_and_nothing_else():
    cell = bs.load_cell("doyle-lco", "dfn")
    step = Step(Mode.CURRENT, np.array([0.0, 2.0, 0.0]), np.zeros(1), 3)
    (trace,) = cell.run([Job((step,), soc=0.5, start_time=7.0)])
    assert trace.voltage[1] < trace.voltage[0] - 0.05
    assert trace.voltage[2] == pytest.approx(trace.voltage[0], abs=1e-5)
    assert set(trace.soc) == {0.5} and set(trace.time) == {7.0}


def test_a_rested_cell_shows_the_voltage_of_its_soc_at_any_temperature():
    cell = bs.load_cell("doyle-lco", "spm")
    run = bs.simulate(
        cell, "Discharge at 1C for 24 minutes; Rest for 10 hours", period=60, temperature=40
    )
    assert cell.soc_at(float(run.voltage[-1]), 40) == pytest.approx(0.6, abs=1e-3)
    start = bs.simulate(cell, "Rest for 1 minute", rest_voltage=3.8, temperature=5)
    np.testing.assert_allclose(start.voltage, 3.8, atol=3e-4)


def test_an_isothermal_cell_follows_a_measured_temperature():
    ramp = ([0, 600], [5, 40])
    load = "Discharge at 1C for 10 minutes"
    run = bs.simulate("okane-nmc", load, model="spm", temperature=ramp, isothermal=True)
    np.testing.assert_allclose(run.temperature, np.interp(run.time, *ramp))
    cold = bs.simulate("okane-nmc", load, model="spm", temperature=5, isothermal=True)
    assert run.voltage[-1] > cold.voltage[-1] + 0.02


def test_variations_equal_the_same_changes_to_the_parameters(pybamm):
    cell, values = bs.load_cell("Marquis2019", "spm"), pybamm.ParameterValues("Marquis2019")
    cooling = "Total heat transfer coefficient [W.m-2.K-1]"
    overrides = {cooling: values[cooling] / 5}
    for side in ("Negative", "Positive"):
        for name, factor in [
            (f"{side} electrode exchange-current density [A.m-2]", 1.5),
            (f"{side} particle diffusivity [m2.s-1]", 2.0),
        ]:
            overrides[name] = lambda *x, f=values[name], k=factor: f(*x) / k
    changed = bs.load_cell(values, "spm", overrides=overrides)
    variation = Variation(resistance=1.5, diffusion=2.0, thermal_resistance=5.0)
    plain, varied = cell.run([steady(cell, 2, 900), steady(cell, 2, 900, variation=variation)])
    (built,) = changed.run([steady(cell, 2, 900)])
    np.testing.assert_allclose(varied.voltage, built.voltage, atol=1e-4)
    np.testing.assert_allclose(varied.temperature, built.temperature, atol=0.01)
    assert np.abs(varied.voltage - plain.voltage).min() > 0.005


def test_an_aged_cell_has_the_capacity_of_pybamms_electrode_balance(pybamm):
    cell, values = bs.load_cell("Chen2020", "spm"), pybamm.ParameterValues("Chen2020")
    worn = Variation(lost_lithium=0.1, lost_active_material=0.05)
    (trace,) = cell.run([steady(cell, 0, 10, soc=0.5, variation=worn)])
    symbols = pybamm.LithiumIonParameters()
    fresh = {
        name: float(values.evaluate(symbol))
        for name, symbol in [
            ("Q_n", symbols.n.Q_init),
            ("Q_p", symbols.p.Q_init),
            ("Q_Li", symbols.Q_Li_particles_init),
        ]
    }
    aged = {name: 0.95 * ah * (0.9 if name == "Q_Li" else 1) for name, ah in fresh.items()}
    balance = pybamm.lithium_ion.ElectrodeSOHSolver(values)
    expected = balance.solve(aged)["Q"] / balance.solve(fresh)["Q"]
    assert trace.soh == pytest.approx(expected, abs=2e-3) and trace.soh < 0.9
    assert trace.soc_reference_ah == pytest.approx(trace.soh * cell.soc_reference_ah)


def test_a_scaled_cell_behaves_alike_at_the_same_c_rate():
    small, large = (bs.load_cell("doyle-lco", "spm", capacity=ah) for ah in (None, 58))
    first, second = (
        bs.simulate(c, "Discharge at 2C until 3.2 V", period=10) for c in (small, large)
    )
    assert large.soc_reference_ah == 58 and second.current.max() == 116
    for name in ("voltage", "temperature", "soc"):
        np.testing.assert_allclose(first[name], second[name], atol=1e-5)


@pytest.mark.parametrize("model", ["spme", "dfn"])
def test_threads_batches_and_order_do_not_change_the_numbers(model):
    cell = bs.load_cell("doyle-lco", model)
    jobs = [steady(cell, rate, 600, 1.0, soc=0.8) for rate in (0.5, 2, -0.2)]
    for seed, mode in enumerate([Mode.CURRENT, Mode.POWER] * 2):
        step = Step(mode, pulses(cell, 30, seed, size=8), np.ones(1), 40 + seed)
        options = {"ambient": 15.0 * seed - 10, "at_limit": "derate", "states": seed == 2}
        jobs.append(Job((step,), soc=0.3, variation=Variation(resistance=1 + seed), **options))
    with ThreadPoolExecutor(4) as pool:
        alone = list(pool.map(lambda job: cell.run([job])[0], jobs))
    for one, other in zip(alone, reversed(cell.run(jobs[::-1])), strict=True):
        np.testing.assert_equal(one.signals(), other.signals())
        np.testing.assert_array_equal(one.end, other.end)


@pytest.mark.parametrize(
    ("name", "model"), [("doyle-lco", "spme"), ("okane-nmc", "spm"), ("sulzer-lead-acid", "spm")]
)
def test_strides_give_the_samples_of_single_steps_with_far_fewer_steps(name, model, monkeypatch):
    cell = bs.load_cell(name, model)
    low, high = cell.voltage_limits
    steps = (
        f"Discharge at 0.5C until 70% SOC; Rest for 1 hour; Discharge at 0.5P until {1.1 * low} V; "
        f"Charge at 0.5C until {0.98 * high} V; Hold at {0.98 * high} V for 10 minutes"
    )
    options = {"temperature": ([0, 20_000], [20, 30]), "states": True}
    run = bs.simulate(cell, steps, **options)
    monkeypatch.setattr(building, "stride_soc", lambda _: 0.0)
    single = bs.simulate(cell, steps, **options)
    assert run.stop_reason == "end_of_load" and abs(run.time.size - single.time.size) <= 2
    # A step that ends a sample earlier or later shifts what follows, so the worst few are left out.
    error = abs(run - single).quantile(0.995)
    volts = 5e-4 * cell.specimen.ratings.series
    assert error.voltage < volts and error.open_circuit_voltage < volts
    assert error.temperature < 0.03 and error.soc < 3e-4
    assert error.current < 5e-3 * cell.soc_reference_ah
    # Within a stride the voltage is a parabola, so its third difference vanishes.
    bends = [np.abs(np.diff(x.voltage[:1500], 3)) < 1e-13 for x in (run, single)]
    assert bends[0].mean() > 0.5 > bends[1].mean()


def test_a_job_that_cannot_be_solved_fails_alone():
    cell = bs.load_cell("doyle-lco", "spm")
    past_empty = steady(cell, 1, 7200, 60, voltage_limits=(-np.inf, np.inf))
    failed, fine = cell.run([past_empty, steady(cell, 1, 60)])
    assert failed.stop_reason.startswith("failed:") and failed.soc[-1] < 0.02
    assert np.isfinite(failed.voltage).all() and fine.stop_reason == "end_of_load"


def test_a_sample_that_the_fast_solver_fails_on_goes_to_pybamm(monkeypatch):
    cell, solvers = bs.load_cell("doyle-lco", "spm"), []
    (expected,) = cell.run([steady(cell, 1, 50)])

    def fails_on_the_third(legs):
        (leg,) = legs
        solvers.append(type(leg.solver).__name__)
        if len(leg.plan) != 5:
            return follow_legs(legs)
        return [(follow_legs([leg._replace(plan=leg.plan[:2])])[0][0], FAILED)]

    monkeypatch.setattr(running, "follow_legs", fails_on_the_third)
    (trace,) = cell.run([steady(cell, 1, 50)])
    assert trace.stop_reason == "end_of_load" and solvers.count("ReferenceSolver") == 1
    np.testing.assert_allclose(trace.voltage, expected.voltage, atol=3e-4)


def test_charge_that_does_not_balance_fails_the_run(monkeypatch):
    cell = bs.load_cell("doyle-lco", "spm")
    assert cell.soc_reference_ah

    def leaks(legs):
        return follow_legs(
            [x._replace(rules=x.rules._replace(one_c=1.01 * x.rules.one_c)) for x in legs]
        )

    monkeypatch.setattr(running, "follow_legs", leaks)
    assert "charge does not balance" in cell.run([steady(cell, 1, 1800)])[0].stop_reason


def test_equations_that_cannot_be_compiled_run_on_pybamms_solver(pybamm, monkeypatch):
    def diffusivity(sto, kelvin):
        axes = [np.array([0.0, 1.0]), np.array([250.0, 350.0])]
        return pybamm.Interpolant(axes, np.full((2, 2), 3.9e-14), [sto, kelvin])

    name = "Negative particle diffusivity [m2.s-1]"
    cell, twin = (
        bs.load_cell("Marquis2019", "spm", overrides={name: d}) for d in (diffusivity, 3.9e-14)
    )
    rests = twin.specimen.rests
    monkeypatch.setattr(building, "measure_rests", lambda *_: rests)  # 800 solves, spared
    with pytest.warns(bs.BatteryWarning, match="slower solver"):
        assert building.built_model(cell.parameters, "spm").program is None
    slow, fast = (c.run([steady(c, 1, 60, soc=0.5)])[0] for c in (cell, twin))
    np.testing.assert_allclose(slow.voltage, fast.voltage, atol=3e-4)


@pytest.mark.filterwarnings("ignore:.*is a guess")
@pytest.mark.parametrize(
    ("name", "model", "load", "celsius"),
    [
        ("OKane2022", "spme", "Discharge at 70 W for 6 minutes", 20),
        ("OKane2022", "spm", "Discharge at 2C for 6 minutes", -40),
    ],
)
def test_a_cell_whose_electrolyte_or_surface_runs_out_is_derated_without_pybamms_help(
    name, model, load, celsius, monkeypatch
):
    cell = bs.load_cell(name, model)
    assert cell.soc_reference_ah
    monkeypatch.setattr(building.Built, "reference_solver", lambda *_: pytest.fail("fell back"))
    options = {"temperature": celsius, "isothermal": True, "at_limit": "derate"}
    run = bs.simulate(cell, f"{load}; Rest for 1 minute", **options)
    loaded = run.isel(time=slice(1, 361))
    assert run.stop_reason == "end_of_load" and run.voltage.min() >= 2.5
    assert 0.1 < (loaded.current / loaded.current_asked).min() < 0.95
    assert loaded.voltage.max() < run.voltage[0]
