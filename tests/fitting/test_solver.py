import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

from battery_sim.core.jobs import Job, Mode, Step
from battery_sim.fitting import grids
from battery_sim.fitting.ageing import Campaign
from battery_sim.fitting.parameters import Form, Unknowns
from battery_sim.fitting.regressors import Rows, add_normal_equations, aged, predict
from battery_sim.fitting.solver import quadratic_program
from battery_sim.models.ecm.cell import Circuit
from battery_sim.models.ecm.circuit import QUANTITIES


@pytest.mark.parametrize("seed", range(5))
def test_the_quadratic_program_agrees_with_slsqp(seed):
    rng = np.random.default_rng(seed)
    root, gradient, bounds = (
        rng.normal(size=(30, 12)),
        rng.normal(size=12),
        rng.normal(size=(20, 12)),
    )
    hessian, least = root.T @ root, bounds @ rng.normal(size=12) - rng.random(20)
    expected = scipy.optimize.minimize(
        lambda x: x @ hessian @ x / 2 + gradient @ x,
        np.zeros(12),
        jac=lambda x: hessian @ x + gradient,
        constraints=scipy.optimize.LinearConstraint(bounds, least),
        method="SLSQP",
        tol=1e-12,
    )
    found = quadratic_program(hessian, gradient, scipy.sparse.csr_array(bounds), least)
    np.testing.assert_allclose(found, expected.x, atol=1e-5)


@pytest.fixture(params=[2, 3])
def problem(request):
    rng, ocv_soc = np.random.default_rng(0), np.linspace(-0.1, 1.1, 30)
    form, temperatures = Form(request.param, True, True, True, True), np.array([0.0, 15, 30])
    own = Campaign(np.zeros(1), np.array([[0.913, 0.01, 0.0, 0.1]]), np.eye(4), np.zeros((1, 2, 4)))
    ocv, rise = 3.3 + ocv_soc**3, np.zeros(ocv_soc.size - 1)
    layout = Unknowns(
        form,
        grids.SOC[::2].copy(),
        temperatures,
        temperatures > 0,
        ocv_soc,
        ocv,
        rise,
        3.0,
        0.03,
        own,
    )
    unknowns = layout.start()
    unknowns[: layout.logarithms] += rng.normal(0, 0.3, layout.logarithms)
    dt, current = rng.uniform(0.1, 8, 600), rng.normal(3, 4, 60).repeat(10)
    dt[0] = 0
    used, hours = np.cumsum(current * dt) / 3600 / 3, np.cumsum(dt) / 3600
    return layout, unknowns, Rows(dt, current, np.zeros(600), np.linspace(-4, 33, 600), used, hours)


def test_regressors_are_the_derivatives_of_the_voltage(problem):
    layout, unknowns, rows = problem
    own, weights = layout.runs[0], np.arange(600) % 3 * 0.5

    def voltage(x):
        return predict(aged(layout.tables(x), x[own]), rows, x[own])[0]

    steps = 1e-7 * np.eye(unknowns.size)
    jacobian = np.array([voltage(unknowns + h) - voltage(unknowns - h) for h in steps]) / 2e-7
    normal = np.zeros((unknowns.size, unknowns.size + 1))
    columns = layout.columns, layout.ocv, np.append(own, layout.rate)
    tables = aged(layout.tables(unknowns), unknowns[own])
    add_normal_equations(tables, rows, unknowns[own], weights, columns, normal)
    expected = (jacobian * weights) @ np.column_stack([jacobian.T, voltage(unknowns)])
    # The hysteresis state's weak dependence on the stretch and the offset is left out.
    exact = np.delete(np.arange(unknowns.size), own[1:3])
    compared = np.ix_(exact, np.append(exact, -1))
    np.testing.assert_allclose(normal[compared], expected[compared], rtol=1e-3, atol=1e-4)


def test_the_fit_and_the_simulator_give_the_same_voltage(problem):
    layout, unknowns, rows = problem
    packed = layout.tables(unknowns)
    discharge, charge = (
        dict(zip(QUANTITIES, np.exp(np.moveaxis(side, -1, 0)), strict=True)) for side in packed.logs
    )
    cell = Circuit(
        capacity_ah=3,
        soc=layout.soc,
        temperatures=layout.temperatures,
        ocv_soc=layout.ocv_soc,
        ocv=packed.ocv,
        tables=discharge,
        charge_tables=charge,
        hysteresis_rate=packed.hysteresis_rate,
    )
    job = Job(
        (Step(Mode.CURRENT, rows.current, rows.dt, 600),),
        soc=0.913,
        ambient=(np.cumsum(rows.dt), rows.temperature),
        isothermal=True,
        voltage_limits=(-np.inf, np.inf),
    )
    fitted = predict(packed, rows, np.array([0.913, 0, 0, 0]))[0]
    np.testing.assert_allclose(cell.run([job])[0].voltage, fitted, atol=2e-5)
