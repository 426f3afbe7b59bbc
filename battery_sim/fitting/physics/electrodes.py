"""Chooses two electrodes from published half-cell curves, and builds a first cell around them."""

from functools import cache
from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import least_squares

from battery_sim.core.units import KELVIN
from battery_sim.models.physics.bpx_files import PAIRS
from battery_sim.models.physics.parameters import import_pybamm
from battery_sim.models.physics.solver.observed import FARADAY_AH
from battery_sim.models.physics.to_bpx import SALT, STOICHIOMETRY, Bpx, sampled, table

LIBRARY = {
    "Negative": {
        "graphite with SiOx (Chen 2020)": "Chen2020",
        "graphite (Ai 2020)": "Ai2020",
        "graphite (Ecker 2015)": "Ecker2015",
        "graphite MCMB (Dualfoil)": "Marquis2019",
    },
    "Positive": {
        "NMC811 (Chen 2020)": "Chen2020",
        "NMC532 (Mohtat 2020)": "Mohtat2020",
        "NCA (Kim 2011)": "NCA_Kim2011",
        "NCA (About:Energy 2026)": "MolicelP45B_AboutEnergy2026",
        "NCO (Ecker 2015)": "Ecker2015",
        "LCO (Ai 2020)": "Ai2020",
        "LFP (Afshar 2017)": "Prada2013",
    },
}
"""Each curve is read from this parameter set of PyBaMM's."""
WINDOW_BOUNDS = np.array([[0.003, 0.5, 0.6, 0.003], [0.15, 0.93, 0.99, 0.6]])
"""Stoichiometry of the negative when empty and full, then of the positive."""
AH_PER_M2, SOLID, RADIUS, POROSITY = 30.0, 0.55, 5e-6, 0.25
"""A commonplace design. The tests see only groups of these with the fitted rates."""
MOST_LITHIUM = {"Negative": 31_000.0, "Positive": 50_000.0}
KNEES = {
    "Negative": 0.5 * np.exp(-STOICHIOMETRY / 0.005),
    "Positive": -0.3 * np.exp((STOICHIOMETRY - 1) / 0.02),
}
"""In V. Some published curves stop short of the knee that ends a discharge, and some have a cliff.
With these, the voltage reaches its limit smoothly, before an electrode runs out."""
DIFFUSIVITY = 1e-14
"""In m²/s, where the potential has its median slope."""
LEAST_SLOPE, MOST_SLOPE = 0.3, 12.0
"""In V, of a potential over stoichiometry. Lithium moves on a plateau too, and a diffusivity that
rose as steeply as a cliff would only trouble the solver."""


@cache
def curve(side: str, name: str) -> np.ndarray:
    """At `STOICHIOMETRY`, never rising, and held where a formula strays from all sense."""
    values = import_pybamm().ParameterValues(LIBRARY[side][name])
    volts = sampled(values, f"{side} electrode OCP [V]", STOICHIOMETRY.clip(1e-4, 1 - 1e-4))
    return np.maximum.accumulate((volts + KNEES[side])[::-1])[::-1].clip(-0.2, 5.0)


def _diffusivity(potential: np.ndarray) -> np.ndarray:
    """Lithium moves down the gradient of its potential, so it diffuses fastest where that is steep.

    This thermodynamic factor keeps a particle's surface from running dry long before its core.
    """
    even = np.linspace(0, 1, 1001)
    slope = -np.gradient(np.interp(even, STOICHIOMETRY, potential), even)
    factor = LEAST_SLOPE + gaussian_filter1d(slope.clip(max=MOST_SLOPE), 10, mode="nearest")
    return DIFFUSIVITY * np.interp(STOICHIOMETRY, even, factor / np.median(factor))


def best_window(
    negative: np.ndarray, positive: np.ndarray, soc: np.ndarray, ocv: np.ndarray
) -> tuple[float, np.ndarray]:
    """The RMS error in V of the best window of two curves, and that window."""
    # A steep OCV is uncertain in voltage, by what half a point of SOC does to it.
    doubt = 1 + np.abs(np.gradient(ocv, soc))

    def errors(window: np.ndarray) -> np.ndarray:
        x, y = (empty + soc * (full - empty) for empty, full in window.reshape(2, 2))
        volts = np.interp(y, STOICHIOMETRY, positive) - np.interp(x, STOICHIOMETRY, negative)
        return (volts - ocv) / doubt * np.median(doubt)

    starts = ([0.02, 0.85, 0.9, full] for full in (0.05, 0.25, 0.45))
    tries = (least_squares(errors, start, bounds=WINDOW_BOUNDS, max_nfev=25) for start in starts)
    best = min(tries, key=lambda result: result.cost)
    return float(np.sqrt(np.mean(best.fun**2))), best.x


def first_cell(soc: np.ndarray, ocv: np.ndarray, capacity_ah: float) -> tuple[Bpx, str]:
    """A cell with the two curves that best make this OCV, and what they are."""
    pairs = {
        names: best_window(curve("Negative", names[0]), curve("Positive", names[1]), soc, ocv)
        for names in product(*LIBRARY.values())
    }
    names = min(pairs, key=lambda key: pairs[key][0])
    pores = {"Porosity": POROSITY, "Transport efficiency": POROSITY**1.5}
    parts: Bpx = {
        "Cell": {
            "Electrode area [m2]": capacity_ah / AH_PER_M2,
            PAIRS: 1,
            "Reference temperature [K]": 25 + KELVIN,
        },
        "Electrolyte": {
            "Cation transference number": 0.3,
            "Diffusivity [m2.s-1]": 4e-10,
            "Diffusivity activation energy [J.mol-1]": 17_000.0,
            "Conductivity [S.m-1]": 1.0,
            "Conductivity activation energy [J.mol-1]": 17_000.0,
        },
        "Separator": {"Thickness [m]": 1.5e-5, "Porosity": 0.45, "Transport efficiency": 0.3},
        "User-defined": {},
    }
    for side, name, window in zip(LIBRARY, names, pairs[names][1].reshape(2, 2), strict=True):
        per_metre = FARADAY_AH * MOST_LITHIUM[side] * SOLID * np.ptp(window)
        parts[f"{side} electrode"] = pores | {
            "Thickness [m]": float(AH_PER_M2 / per_metre),
            "Conductivity [S.m-1]": 0.1,
            "Particle radius [m]": RADIUS,
            "Surface area per unit volume [m-1]": 3 * SOLID / RADIUS,
            "Maximum concentration [mol.m-3]": MOST_LITHIUM[side],
            "OCP [V]": table(STOICHIOMETRY, curve(side, name)),
            "Entropic change coefficient [V.K-1]": 0.0,
            "Diffusivity [m2.s-1]": table(STOICHIOMETRY, _diffusivity(curve(side, name))),
            "Diffusivity activation energy [J.mol-1]": 30_000.0,
            "Reaction rate constant [mol.m-2.s-1]": 6e-5,
            "Reaction rate constant activation energy [J.mol-1]": 45_000.0,
        }
    content = {"Header": {"BPX": "1.0.0"}, "Parameterisation": parts}
    return content | {"State": {"Initial conditions": {SALT: 1000.0}}}, " against ".join(
        names[::-1]
    )
