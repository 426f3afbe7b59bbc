"""PyBaMM's own adaptive solver, behind the same few operations as the fast one."""

import math
import threading
from typing import Any

import numpy as np

from battery_sim.models.physics.parameters import import_pybamm
from battery_sim.models.physics.solver.equations import Equations

PYBAMM_LOCK = threading.RLock()
"""PyBaMM's models and solvers hold state, so one thread at a time uses them."""

SHORTEST = 1e-6
"""In s: what stands in for a sample of length zero."""


def make_integrator() -> Any:
    options = {"silence_sundials_errors": True, "max_num_steps": 5_000}
    return import_pybamm().IDAKLUSolver(
        rtol=1e-6, atol=1e-8, on_extrapolation="ignore", options=options
    )


class ReferenceSolver:
    """Takes `state` to `candidate`. The last entry of each is the voltage."""

    def __init__(self, equations: Equations, integrator: Any, inputs: np.ndarray) -> None:
        self._equations, self._integrator = equations, integrator
        self.state = np.zeros(equations.layout.size + 1)
        self.candidate = self.state.copy()
        self.inputs = np.array(inputs, float)

    @property
    def temperature(self) -> float:
        """The candidate's state that holds it."""
        return float(self.candidate[self._equations.layout.temperature])

    def advance(self, attempt: np.record) -> float:
        """The voltage after a `stepping.ATTEMPT` with no ramp, as `after_step` gives it."""
        import pybamm

        self.inputs[:2] = attempt.current, attempt.ambient
        if attempt.held:
            self.state[self._equations.layout.temperature] = attempt.held
        model = self._equations.model
        inputs = self._named() | {"floor": float(attempt.floor), "ceiling": float(attempt.ceiling)}
        dt = max(float(attempt.dt), SHORTEST)
        with PYBAMM_LOCK:
            start = pybamm.Solution(np.zeros(1), self.state[:-1, None].copy(), model, inputs)
            try:
                end = self._integrator.step(
                    start, model, dt, inputs=inputs, save=False, t_interp=np.array([0.0, dt])
                )
            except pybamm.SolverError:
                return math.nan
            if end.termination != "final time":
                return math.inf
            self.candidate[:-1] = np.ravel(end.last_state.all_ys[0])
            self.candidate[-1] = end["Voltage [V]"].entries[-1]
        return float(self.candidate[-1])

    def observe(self, out: np.ndarray) -> None:
        y, inputs = self.state[:-1, None], self._named()
        with PYBAMM_LOCK:
            symbols = self._equations.observed[: out.size]
            out[:] = np.concatenate([np.ravel(s.evaluate(0.0, y, inputs=inputs)) for s in symbols])

    def _named(self) -> dict[str, float]:
        return dict(zip(self._equations.inputs, self.inputs.tolist(), strict=True))
