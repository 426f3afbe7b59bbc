"""The unknowns of a fit: where each sits in one vector, what is expected of it, and its bounds.

Resistances and time constants are fitted as logarithms, so that none can turn negative and one set
of expectations serves a coin cell and a 300 Ah cell alike.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from battery_sim.core.units import KELVIN
from battery_sim.fitting.ageing import Campaign
from battery_sim.models.ecm.cell import DEFAULTS, NEGLIGIBLE
from battery_sim.models.ecm.circuit import QUANTITIES, Tables

ROOM = 25 + KELVIN
TEN_KELVIN = 1.4e-4
"""A step in 1/T."""


class Scales(NamedTuple):
    """What tells a coin cell from a module."""

    ohms: float = 0.0
    """The resistance measured one second into a step."""
    ah: float = 0.0
    volts: float = 0.0


class Expected(NamedTuple):
    """What a table looks like where the data is silent."""

    value: float
    """At 25 °C, for a cell whose `Scales` are all 1."""
    powers: Scales
    """Of the cell's scales, that the value grows with."""
    activation: float = 0.0
    """Ea/R in kelvin: the value grows as exp(activation / T)."""
    over_soc: bool = True
    over_temperature: bool = True
    firmness: float = 0.03
    """1 / variance of the mean logarithm."""
    smoothness: float = 1.0
    """1 / variance of the logarithm's change over 0.1 of SOC."""
    part: str = "pairs"
    """The field of `Form` that asks for it."""


_OHMS, _VOLTS_AT_1C, _AMPS, _PER_AMP = Scales(ohms=1), Scales(1, 1), Scales(ah=1), Scales(ah=-1)

# Ten-second pulses hardly show the slowest pair and the lag, so those are held more firmly.
EXPECTED = {
    "r0": Expected(0.6, _OHMS, 1500),
    "r1": Expected(0.1, _OHMS, 3000),
    "r2": Expected(0.3, _OHMS, 3000),
    "r3": Expected(0.2, _OHMS, 3000, firmness=25),
    "a0": Expected(0.4, _VOLTS_AT_1C, 1500, part="nonlinear"),
    "a1": Expected(0.4, _VOLTS_AT_1C, 1500, part="nonlinear"),
    "a2": Expected(0.1, _VOLTS_AT_1C, 1500, part="nonlinear"),
    "a3": Expected(0.1, _VOLTS_AT_1C, 1500, firmness=25, part="nonlinear"),
    "tau1": Expected(0.3, Scales(), firmness=3),
    "tau2": Expected(10, Scales(), firmness=3),
    "tau3": Expected(100, Scales(), firmness=3),
    "current_scale": Expected(1.5, _AMPS, -4000, part="nonlinear"),
    "lag_gain": Expected(0.02, _PER_AMP, 4500, firmness=10, smoothness=10, part="diffusion"),
    "lag_tau": Expected(300, Scales(), 4500, over_soc=False, firmness=30, part="diffusion"),
    "lag_saturation": Expected(0.3, _PER_AMP, over_soc=False, firmness=3, part="diffusion"),
    "hysteresis": Expected(0.004, Scales(volts=1), over_temperature=False, part="hysteresis"),
    "hysteresis_memory": Expected(4, Scales(), 0, False, False, 0.3, part="hysteresis"),
    # 1.2 K/W and 150 s in an 18650: a winding of length L resists by 1 / (8π·L·k), k ≈ 0.5 W/m/K.
    "core_resistance": Expected(7.7, Scales(0, -0.5, -1), 0, False, False, 10, part="nonlinear"),
    "core_tau": Expected(87, Scales(ah=0.5), 0, False, False, 10, part="nonlinear"),
}
FEWER_PAIRS_S = {1: {"tau1": 30.0}, 2: {"tau1": 5.0, "tau2": 100.0}, 3: {}}
"""Their time constants, in place of those of three pairs."""
BESIDE_THE_LAG = 100.0
"""The firmness of `tau3` where the lag is there for slower relaxation. A pair would take that
over, and carry it to any current in proportion."""
HYSTERESIS_RATE = Expected(30.0, Scales(), firmness=10)
CHARGE_GROUPS = (("r0", "a0", "r1", "a1"), ("r2", "a2", "r3", "a3"))
"""The tables of a group share one ratio of charge to discharge."""
SLOWEST_PAIR_S = 2000.0
"""A slower pair cannot be told from the OCV's slope."""
WIDEST_HYSTERESIS = 0.035
"""As a share of the voltage."""
STEEPEST_KINETICS, LEAST_SCALE_C = 0.2, 0.005
"""Bounds on each Butler-Volmer term, as a share of the voltage, and on the current at which they
bend. Beyond them the terms would stand in for the knee, and give volts where no test went."""
SPHERE = 35 / 15
"""The lag grows no faster than in a sphere of radius R, whose gain is R²/15D and time R²/35D."""
FIRST_WIDEST_LAG = 0.02
"""In SOC. A search that starts from a lag that hardly saturates can miss that it does."""
OCV_SHIFT = 0.01
"""In V over 10 K, for a 3.7 V cell. It is more than entropy gives: cold rests end unsettled."""
KNEE_SOC = 0.3
ONE_TEMPERATURE = 10.0
"""1 / variance of a logarithm's departure from its usual slope over 10 K, if no test shows it."""
CHARGE_RATIO = Expected(1.0, Scales(), firmness=10)
BEND, TWIST, OCV_BEND = 10.0, 0.5, 0.2
"""Penalties, beside 1 on a table's slopes: on its bend in 1/T, its twist, and the OCV's bend."""


@dataclass(frozen=True)
class Form:
    """Which parts the circuit has."""

    pairs: int
    nonlinear: bool
    diffusion: bool
    hysteresis: bool
    asymmetric: bool
    varying_time_constants: bool = False
    """The slow pairs' too are tables, as the fastest one's is in a nonlinear circuit."""
    knee_on_discharge_only: bool = False
    """For tests with no charge: near empty, a cell resists discharge far more than charge."""

    def tables(self) -> dict[str, Expected]:
        # The first of three pairs is fast enough to carry the whole Butler-Volmer term.
        absent = {f"{kind}{k}" for kind in ("r", "a", "tau") for k in range(self.pairs + 1, 4)}
        tables = {
            name: expected
            for name, expected in EXPECTED.items()
            if getattr(self, expected.part) and name not in (absent or {"a0"})
        }
        for name in tables.keys() & {"tau1", "tau2", "tau3"}:
            fastest = name == "tau1" and self.nonlinear and self.pairs == 3
            varies = self.varying_time_constants or fastest
            seconds = FEWER_PAIRS_S[self.pairs].get(name, tables[name].value)
            tables[name] = tables[name]._replace(
                value=seconds, over_soc=varies, over_temperature=varies
            )
        if self.diffusion and self.pairs == 3:
            tables["tau3"] = tables["tau3"]._replace(firmness=BESIDE_THE_LAG)
        return tables


class Unknowns:
    """A vector of unknowns, with a Gaussian prior (`mean`, `precision`) and bounds·x ≥ least."""

    def __init__(
        self,
        form: Form,
        soc: np.ndarray,
        temperatures: np.ndarray,
        tested: np.ndarray,
        ocv_soc: np.ndarray,
        first_ocv: np.ndarray,
        least_rise: np.ndarray,
        capacity_ah: float,
        resistance: float,
        campaign: Campaign,
    ) -> None:
        """`tested` says of each temperature whether a test was run there."""
        self.campaign, self.tested = campaign, tested
        self.first_ocv = first_ocv
        self.form, self.soc, self.temperatures, self.ocv_soc = form, soc, temperatures, ocv_soc
        self.capacity_ah = capacity_ah
        self.coldness = -1 / (temperatures + KELVIN)
        self._means: list[np.ndarray] = []
        self._precisions: list[np.ndarray] = []
        self.columns = np.full((2, soc.size, temperatures.size, len(QUANTITIES), 2), -1)
        """Like `Tables.logs`, with the up to two unknowns whose sum gives each entry."""
        scales = np.array(Scales(resistance, capacity_ah, float(first_ocv.mean())))
        for name, expected in form.tables().items():
            scaled = expected._replace(value=expected.value * np.prod(scales**expected.powers))
            self.columns[..., QUANTITIES.index(name), 0] = self._add_table(scaled)
        above = min(int(np.searchsorted(soc, KNEE_SOC)), soc.size - 1)
        # A lag that grew toward empty would feed on itself under a harder load than was tested.
        lag = QUANTITIES.index("lag_gain")
        self.columns[:, :above, :, lag] = self.columns[:, above, None, :, lag]
        if form.knee_on_discharge_only:
            kinetic = slice(lag)
            self.columns[1, :above, :, kinetic] = self.columns[1, above, :, kinetic]
        for group in CHARGE_GROUPS if form.asymmetric else ():
            if members := [QUANTITIES.index(name) for name in group if name in form.tables()]:
                ratio = self._add_table(CHARGE_RATIO)
                self.columns[1, ..., 1][..., members] = ratio[..., None]
        self.rate = int(self._add(np.log([HYSTERESIS_RATE.value]), HYSTERESIS_RATE.firmness)[0])
        self.logarithms = self.rate + 1
        """How many of the unknowns, from the first, are logarithms."""
        self.ocv = self._add_ocv(first_ocv)
        self.runs = self._add(campaign.mean, np.linalg.inv(campaign.covariance))
        self.mean = np.concatenate(self._means)
        self.precision = scipy.linalg.block_diag(*self._precisions)
        self.bounds, self.least = self._bounds(least_rise)

    def _add(self, mean: np.ndarray, precision: np.ndarray | float) -> np.ndarray:
        first = sum(block.size for block in self._means)
        self._means.append(mean.ravel())
        self._precisions.append(np.atleast_2d(precision))
        return first + np.arange(mean.size).reshape(mean.shape)

    def _temperature_slopes(self) -> np.ndarray:
        return _differences(self.coldness / TEN_KELVIN, 1.0)

    def _add_table(self, expected: Expected) -> np.ndarray:
        """Departures from the expected table should be smooth in SOC, and straight in 1/T."""
        rows = self.soc.size if expected.over_soc else 1
        columns = self.temperatures.size if expected.over_temperature else 1
        arrhenius = -expected.activation * (self.coldness + 1 / ROOM)
        mean = np.full((rows, columns), np.log(expected.value)) + arrhenius[:columns]
        along_soc = expected.smoothness * _gram(_differences(self.soc[:rows] / 0.1, 0.5))
        slopes = self._temperature_slopes() if columns > 1 else np.zeros((0, 1))
        straight = ONE_TEMPERATURE if self.tested.sum() == 1 else 1.0
        along_t = straight * _gram(slopes) + BEND * _gram(np.diff(slopes, axis=0))
        # A pull on the level of a column with no test would tilt the table.
        level = np.tile(self.tested if columns > 1 else 1.0, rows)
        return self._add(
            mean,
            expected.firmness * np.diag(level) / level.sum()
            + np.kron(along_soc, np.eye(columns) / columns)
            + np.kron(np.eye(rows) / rows, along_t)
            + TWIST * np.kron(along_soc, _gram(slopes)),
        )

    def _add_ocv(self, first: np.ndarray) -> np.ndarray:
        """The OCV may bend where it is steep, and changes little and smoothly with temperature."""
        soc, columns, volt = self.ocv_soc, self.temperatures.size, float(first.mean()) / 3.7
        slopes = _differences(soc, 1.0)
        steepness = np.abs(slopes @ first)
        allowed = 0.4 * volt + 0.5 * np.maximum(steepness[1:], steepness[:-1])
        bends = _gram(np.diff(slopes, axis=0) / allowed[:, None]) * OCV_BEND
        shifts = np.eye(soc.size) / soc.size + _gram(_differences(soc / 0.1, 0.5))
        across = _gram(self._temperature_slopes()) / (OCV_SHIFT * volt) ** 2
        precision = np.kron(bends, np.eye(columns) / columns) + np.kron(shifts, across)
        level = np.full((soc.size, columns), first.mean())
        return self._add(level, precision + 1e-4 * np.eye(level.size) / volt**2)

    def _bounds(self, least_rise: np.ndarray) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        """The OCV rises with SOC; as the cell warms, no resistance rises and no kinetics slow."""
        tables = {q: self.columns[0, ..., QUANTITIES.index(q), 0] for q in self.form.tables()}
        # Each rule reads: first − second ≥ least. The index −1 stands for zero.
        rules: list[tuple[Any, Any, Any]] = [(self.ocv[1:], self.ocv[:-1], least_rise[:, None])]
        rules.append((self.ocv[0], -1, 0.7 * self.first_ocv[0]))
        for name, expected in self.form.tables().items():
            table = tables[name] if expected.activation > 0 else tables[name][:, ::-1]
            if expected.activation:
                rules.append((table[:, :-1], table[:, 1:], 0.0))
            if name.startswith("tau"):
                rules.append((-1, table, -np.log(SLOWEST_PAIR_S)))
            if name in ("a0", "a1", "a2", "a3"):
                rules.append((-1, table, -np.log(STEEPEST_KINETICS * self.first_ocv.mean())))
        if self.form.nonlinear:
            rules.append((tables["current_scale"], -1, np.log(LEAST_SCALE_C * self.capacity_ah)))
        if self.form.hysteresis:
            most = WIDEST_HYSTERESIS * self.first_ocv.mean()
            rules.append((-1, tables["hysteresis"], -np.log(most)))
        if self.form.diffusion:
            least = np.log(3600 * self.capacity_ah / SPHERE)
            rules.append((tables["lag_tau"], tables["lag_gain"], least))
        rows = [np.reshape(np.broadcast_arrays(*rule), (3, -1)) for rule in rules]
        first, second, least = np.unique(np.hstack(rows), axis=1)
        pick = scipy.sparse.eye_array(self.mean.size + 1, self.mean.size, format="csr")
        return pick[first.astype(int)] - pick[second.astype(int)], least

    def start(self) -> np.ndarray:
        unknowns = self.mean.copy()
        unknowns[self.ocv] = self.first_ocv[:, None]
        if self.form.diffusion:
            gain, saturation = (
                self.columns[0, -1, :, QUANTITIES.index(q), 0]
                for q in ("lag_gain", "lag_saturation")
            )
            unknowns[saturation] = unknowns[gain] - np.log(FIRST_WIDEST_LAG)
        return unknowns

    def tables(self, unknowns: np.ndarray) -> Tables:
        absent = np.log([DEFAULTS.get(name, NEGLIGIBLE) for name in QUANTITIES])
        logs = np.append(unknowns, 0.0)[self.columns].sum(axis=-1)
        return Tables(
            self.soc,
            self.coldness,
            np.ascontiguousarray(np.where(self.columns[..., 0] < 0, absent, logs)),
            self.ocv_soc,
            unknowns[self.ocv],
            self.capacity_ah,
            float(np.exp(unknowns[self.rate])) * self.form.hysteresis,
            heat_capacity=1.0,
            thermal_resistance=0.0,
            entropic_coefficient=0.0,
        )


def _differences(grid: np.ndarray, power: float) -> np.ndarray:
    """Differences of neighbours over their distance to a power: 1 for slopes, ½ for a walk."""
    return np.diff(np.eye(grid.size), axis=0) / np.diff(grid)[:, None] ** power


def _gram(matrix: np.ndarray) -> np.ndarray:
    return matrix.T @ matrix
