"""PyBOP's side of `fit_physics.py pybop`: factors on seven rates of the SPMe.

It runs L-BFGS-B on their logarithms, and notes every try. Finite differences are quicker here than
the solver's own sensitivities.
"""

import json
import os
import sys
import time
from pathlib import Path

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"

import numpy as np
import pybamm
import pybop

SIDES = ("Negative", "Positive")
FACTORS = [
    *([f"{side} particle diffusivity [m2.s-1]"] for side in SIDES),
    *([f"{side} electrode exchange-current density [A.m-2]"] for side in SIDES),
    ["Electrolyte diffusivity [m2.s-1]"],
    ["Electrolyte conductivity [S.m-1]"],
    [f"{side} electrode conductivity [S.m-1]" for side in SIDES],
]
RAMP_S = 1e-3


class OutOfTime(BaseException):
    """PyBOP would take an ordinary exception for a failed solve."""


def scaled(value, factor):
    return (lambda *arguments: factor * value(*arguments)) if callable(value) else factor * value


def problem_of(folder, test):
    values = pybamm.ParameterValues.create_from_bpx(folder / "start.json")
    for k, (names, reach) in enumerate(zip(FACTORS, test["reach"], strict=True)):
        values.update({n: scaled(values[n], pybamm.Parameter(f"factor {k}")) for n in names})
        values[f"factor {k}"] = pybop.Parameter(
            bounds=np.exp([-reach, reach]).tolist(),
            initial_value=1.0,
            transformation=pybop.LogTransformation(),
        )
    kept = np.diff(test["time"], prepend=-1) > 2 * RAMP_S
    seconds, current = test["time"][kept], test["current"][kept]
    # A row's current flowed since the row before.
    last = np.flatnonzero(np.diff(current))
    corners = np.r_[0, np.c_[seconds[last], seconds[last] + RAMP_S].ravel(), seconds[-1]]
    levels = np.r_[current[0], np.c_[current[last], current[last + 1]].ravel(), current[-1]]
    corners, first = np.unique(corners, return_index=True)
    values["Current function [A]"] = pybamm.Interpolant(corners, levels[first], pybamm.t)
    # The solver reports at the corners too, so they join the data, with no weight.
    times = np.union1d(seconds, corners)
    simulator = pybop.pybamm.Simulator(pybamm.lithium_ion.SPMe(), values, protocol=times)
    # Left to itself the solver jumps over the pulses, and a cap on its step would slow it down.
    simulator._t_eval = corners
    signals = {"Current [A]": current, "Voltage [V]": test["voltage"][kept]}
    signals = {name: np.interp(times, seconds, signal) for name, signal in signals.items()}
    data = pybop.Dataset({"Time [s]": times, **signals})
    weight = np.interp(times, seconds, test["weight"][kept]) * np.isin(times, seconds)
    weight *= 1e6 / weight.mean()
    return pybop.Problem(simulator, pybop.RootMeanSquaredError(data, weighting=weight.tolist()))


def main(folder):
    test, start, tries = dict(np.load(folder / "test.npz")), time.process_time(), []
    problem = problem_of(folder, test)
    evaluate = problem.cost.evaluate

    def noted(solution, inputs=None, calculate_sensitivities=False):
        result = evaluate(solution, inputs, calculate_sensitivities)
        cost = float(np.squeeze(result[0] if calculate_sensitivities else result))
        factors = [float(np.squeeze(inputs[f"factor {k}"])) for k in range(len(FACTORS))]
        tries.append({"seconds": time.process_time() - start, "cost": cost, "factors": factors})
        print(f"{tries[-1]['seconds']:.0f} s: {cost:.2f} mV", flush=True)
        if tries[-1]["seconds"] > test["seconds"]:
            raise OutOfTime
        return result

    problem.cost.evaluate = noted
    options = pybop.SciPyMinimizeOptions(method="L-BFGS-B", tol=1e-3, solver_options={"eps": 0.01})
    try:
        finished = bool(pybop.SciPyMinimize(problem, options=options).run())
    except OutOfTime:
        finished = False
    found = {"version": pybop.__version__, "finished": finished, "tries": tries}
    (folder / "found.json").write_text(json.dumps(found))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
