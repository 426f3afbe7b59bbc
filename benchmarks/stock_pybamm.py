"""Stock PyBaMM as a peer: its own mesh and tolerances, in each way that a user could run it."""

import logging
import time
from functools import partial
from typing import NamedTuple

import numpy as np

from battery_sim.models.physics.parameters import import_pybamm

pybamm = import_pybamm()
pybamm.logger.setLevel(logging.ERROR)

LUMPED = {"thermal": "lumped", "heat of mixing": "false"}


class SetUp(NamedTuple):
    solver: type
    form: str
    """Of the equations."""
    stops: bool
    voltage_only: bool = False
    """It keeps no states, which pays only where there are many more samples than steps."""

    @property
    def is_default(self):
        """The solver and form that `pybamm.Simulation` takes unless it is told otherwise."""
        return self.form == "casadi"


SET_UPS = {}
for name, solver, form in (
    ("IDAKLU", pybamm.IDAKLUSolver, "casadi"),
    ("IDAKLU on Rust", pybamm.IDAKLUSolver, "rust"),
    ("diffsol", pybamm.DiffsolSolver, "rust"),
):
    SET_UPS[f"{name}, stopping at each sample"] = SetUp(solver, form, True)
    SET_UPS[name] = SetUp(solver, form, False)
    SET_UPS[f"{name}, voltage only"] = SetUp(solver, form, False, True)


def cpu_time(work, repeats=1):
    """The least of so many times, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return min(times), result


def rested(values, model, options, taken_ah, celsius):
    """The equations, and their values at rest `taken_ah` below full, with wide limits."""
    values = values.copy()
    values.set_initial_state(1.0)
    equations = getattr(pybamm.lithium_ion, model)(options)
    for side, electrode, sign in (
        ("negative", equations.param.n, -1),
        ("positive", equations.param.p, 1),
    ):
        most = values[f"Maximum concentration in {side} electrode [mol.m-3]"]
        share = taken_ah / float(values.evaluate(electrode.Q_init))
        values[f"Initial concentration in {side} electrode [mol.m-3]"] += sign * share * most
    kelvin = celsius + 273.15
    values.update({"Ambient temperature [K]": kelvin, "Initial temperature [K]": kelvin})
    values.update({"Lower voltage cut-off [V]": 1.5, "Upper voltage cut-off [V]": 4.8})
    return equations, values


def _built(start, current, set_up):
    (equations, values), (solver, form, _, voltage_only) = start, SET_UPS[set_up]
    equations, values = equations.new_copy(), values.copy()
    equations.convert_to_format, values["Current function [A]"] = form, current
    chosen = solver(output_variables=["Voltage [V]"]) if voltage_only else solver()
    simulation = pybamm.Simulation(equations, parameter_values=values, solver=chosen)
    simulation.build()
    return simulation.solver, simulation.built_model


def driving(start, seconds, current, set_up):
    """A function that gives the voltage over so many samples of an interpolated current."""
    solver, model = _built(start, pybamm.Interpolant(seconds, current, pybamm.t), set_up)

    def solve(count):
        times = seconds[:count]
        stops = times if SET_UPS[set_up].stops else times[[0, -1]]
        return solver.solve(model, stops, t_interp=times)["Voltage [V]"].entries

    solve(2)  # Its set-up is part of building.
    return solve


def stepping(start, set_up):
    """A function that gives the voltage each second, over steps of (amperes, seconds)."""
    solver, model = _built(start, "[input]", set_up)

    def solve(steps):
        advance = partial(solver.step, model=model, save=False)
        solution, voltages = advance(None, dt=1e-6, inputs={"Current function [A]": 0.0}), []
        for amperes, seconds in steps:
            inputs, times = {"Current function [A]": amperes}, np.arange(seconds + 1.0)
            solution = advance(solution, dt=float(seconds), inputs=inputs, t_interp=times)
            voltages.append(solution["Voltage [V]"].entries[-seconds:])
        return np.concatenate(voltages)

    solve([(0.0, 1)])
    return solve
