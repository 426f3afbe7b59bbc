"""The estimators that are built on a circuit and learn nothing: coulomb, ocv, ekf and ukf."""

from typing import TYPE_CHECKING, Any

import numpy as np

from battery_sim.core.files import Content
from battery_sim.core.settings import Settings, parse
from battery_sim.estimation.archive import Arrays
from battery_sim.estimation.base import Card, ProgramEstimator
from battery_sim.estimation.filters import counting, kalman
from battery_sim.estimation.filters.settings import KalmanSettings, Noise
from battery_sim.estimation.program import Program
from battery_sim.estimation.readings import possible
from battery_sim.models.ecm.cell import Circuit

if TYPE_CHECKING:
    from battery_sim.estimation.training import Task

CIRCUIT_OPERATIONS = 190
"""In one call of `advance`, counting each exponential as one."""
SELF_HEATING_K = 10.0
"""How far a cell may warm past its circuit's hottest table before a warning."""


class NoSettings(Settings):
    """Charge counting and OCV look-up have nothing to set."""


class CircuitEstimator(ProgramEstimator):
    noise = Noise(**dict.fromkeys(KalmanSettings.model_fields, 0))

    def __init__(self, card: Card, cell: Circuit) -> None:
        super().__init__(card)
        self.cell, self.tables = cell, cell.packed()

    @property
    def trained_ambients(self) -> tuple[float, ...]:
        return tuple(self.cell.temperatures.tolist())

    @property
    def parameters(self) -> int:
        """The distinct entries of the circuit's tables."""
        tables = (self.cell.ocv, *self.cell.tables.values(), *self.cell.charge_tables.values())
        return 1 + sum(np.unique(table).size for table in tables)

    def contents(self) -> tuple[Content, Arrays]:
        return {"cell": self.cell.to_dict()}, {}

    def model(self, period: float) -> counting.Model:
        return counting.Model(
            self.tables,
            possible(self.cell.capacity_ah, self.card.ranges),
            float(period),
            min(float(self.cell.ocv_soc[0]), 0.0),
            self.noise,
        )


class OcvLookup(CircuitEstimator):
    """Each sample's voltage, less its instant drop, read back through the OCV curve."""

    operations = counting.BISECTIONS * CIRCUIT_OPERATIONS

    def program(self, period: float) -> Program:
        return Program(counting.look_up_soc, self.model(period), counting.Count)


class CoulombCounter(CircuitEstimator):
    """Counts charge from the SOC that the first voltage shows."""

    operations = 2

    def program(self, period: float) -> Program:
        return Program(counting.count, self.model(period), counting.Count)


class KalmanFilter(CircuitEstimator):
    """Extended or unscented, on the circuit's states and on what it and the sensor get wrong."""

    def __init__(self, card: Card, cell: Circuit) -> None:
        super().__init__(card, cell)
        self.noise = Noise(**parse(KalmanSettings, card.recipe, card.name).model_dump())

    @property
    def operations(self) -> int:
        size = kalman.SIZE
        if self.card.kind == "ekf":
            return CIRCUIT_OPERATIONS + 10 * size + 7 * size**2
        return (1 + 2 * size) * CIRCUIT_OPERATIONS + 14 * size**2 + size**3 // 3

    def program(self, period: float) -> Program:
        update = kalman.extended if self.card.kind == "ekf" else kalman.unscented
        return Program(update, self.model(period), kalman.Kalman, ("soc", "std"))


_CLASSES: dict[str, Any] = {
    "coulomb": CoulombCounter,
    "ocv": OcvLookup,
    "ekf": KalmanFilter,
    "ukf": KalmanFilter,
}


def train(task: "Task") -> CircuitEstimator:
    recipe = task.recipe
    recipe.parse(KalmanSettings if _CLASSES[recipe.kind] is KalmanFilter else NoSettings)
    cell = task.circuit
    (coldest, hottest), (low, high) = cell.temperature_range, cell.voltage_limits
    ranges = {"voltage": (low, high), "temperature": (coldest, hottest + SELF_HEATING_K)}
    card = task.plain_card(soc_reference_ah=cell.soc_reference_ah, ranges=ranges)
    return _CLASSES[recipe.kind](card, cell)


def load(card: Card, description: Content, arrays: Arrays) -> CircuitEstimator:
    return _CLASSES[card.kind](card, Circuit.from_dict(dict(description["cell"]), "its cell"))
