"""`age` against stock PyBaMM, which solves every one of 200 cycles.

    python benchmarks/ageing.py [--model spm|spme|dfn] [sei] [plating] [lam]

The SPMe takes a minute or more for each mechanism. Times are CPU time, without building the models.
Stock keeps only its last cycle, and finds its capacity only at the start and the end.
"""

import argparse
import time
import warnings

import pandas as pd
from lab import report
from pages import publish_rows

import battery_sim as bs
from battery_sim.models.ageing.mechanisms import MECHANISMS
from battery_sim.models.physics.overrides import times
from battery_sim.models.physics.parameters import import_pybamm

pybamm = import_pybamm()

CYCLES = 200
CYCLE = (
    "Discharge at 5 A until 2.5 V",
    "Rest for 10 minutes",
    "Charge at 2.5 A until 4.2 V",
    "Hold at 4.2 V until 0.25 A",
    "Rest for 10 minutes",
)
CASES = {
    "sei": ("SEI, 30 times as fast", {"sei": 30}, (25, 45)),
    "plating": ("SEI and plating", {"sei": 1, "plating": 1}, (5, 25)),
    "lam": ("SEI, and material lost 10 times as fast", {"sei": 1, "lam": 10}, (10, 35)),
}
"""Factors on O'Kane's rates, so that the cell loses some per cent; and two temperatures."""
MODELS = {"spm": "SPM", "spme": "SPMe", "dfn": "DFN"}
COLUMNS = ["model", "°C", "stock's loss, %", "ours", "error, % of the loss", "times faster"]


def stock(model, factors, celsius):
    values, options = pybamm.ParameterValues("OKane2022"), {"thermal": "lumped"}
    for mechanism, factor in factors.items():
        options |= MECHANISMS[mechanism][0]
        for name in [key for key in values if key.endswith(MECHANISMS[mechanism][1])]:
            values[name] = times(pybamm, values[name], factor)
    values.set_initial_state(1.0)
    values.update({f"{k} temperature [K]": celsius + 273.15 for k in ("Ambient", "Initial")})
    kind = getattr(pybamm.lithium_ion, MODELS[model])
    simulation = pybamm.Simulation(
        kind(options | {"heat of mixing": "false"}),
        parameter_values=values,
        experiment=pybamm.Experiment([CYCLE] * CYCLES),
    )
    simulation.build_for_experiment()
    start = time.process_time()
    solution = simulation.solve(calc_esoh=False, save_at_cycles=CYCLES)
    seconds = time.process_time() - start
    assert len(solution.cycles) == CYCLES
    balance = pybamm.lithium_ion.ElectrodeSOHSolver(values)
    names = {
        "Q_n": "Negative electrode capacity [A.h]",
        "Q_p": "Positive electrode capacity [A.h]",
        "Q_Li": "Total lithium capacity in particles [A.h]",
    }
    first, last = (
        balance.solve({key: cycle[name].entries[at] for key, name in names.items()})["Q"]
        for cycle, at in ((solution.cycles[0], 0), (solution.cycles[-1], -1))
    )
    return 1 - last / first, seconds


def ours(model, factors, celsius):
    options = {"model": model, "mechanisms": factors, "temperature": celsius}
    bs.age("okane-nmc", CYCLE, cycles=1, **options)
    start = time.process_time()
    life = bs.age("okane-nmc", CYCLE, cycles=CYCLES, **options)
    return 1 - float(life.soh[-1]), time.process_time() - start


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--model", default="spme")
    asked = parser.parse_args()
    warnings.simplefilter("ignore")
    for case in asked.cases:
        title, factors, temperatures = CASES[case]
        figures = []
        for celsius in temperatures:
            loss, our_seconds = ours(asked.model, factors, celsius)
            stock_loss, seconds = stock(asked.model, factors, celsius)
            error, faster = 100 * abs(loss / stock_loss - 1), seconds / our_seconds
            report(f"{case}, {celsius} °C: error, of the loss", error, at_most=5, unit="%")
            report("  times faster", faster, at_least=20)
            losses = f"{100 * stock_loss:.3f}", f"{100 * loss:.3f}"
            figures.append([f"{celsius}", *losses, f"{error:.1f}", f"{faster:.0f}"])
        row = [MODELS[asked.model], *map(" / ".join, zip(*figures, strict=True))]
        publish_rows("ageing", pd.DataFrame([row], pd.Index([title], name="mechanisms"), COLUMNS))
