"""`gauge` as an estimator that can be trained, saved, and run on a log or sample by sample."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from battery_sim.core.errors import InputError, check_number, check_positive, check_whole, warn
from battery_sim.core.runs import MEASURED, check_run, describe, label
from battery_sim.estimation.archive import Arrays, take
from battery_sim.estimation.base import BESIDE_SOC, TEMPERATURE_MARGIN, Card, ProgramEstimator
from battery_sim.estimation.gauge import running, saving, step
from battery_sim.estimation.gauge.filter import OUTPUTS
from battery_sim.estimation.gauge.logs import samples_of
from battery_sim.estimation.gauge.state import (
    FEATURES,
    FLAGS,
    Cell,
    Model,
    State,
    Trust,
    trained_range,
)
from battery_sim.estimation.program import Equation, InSeries, Program, Saving
from battery_sim.estimation.readings import possible
from battery_sim.models.ecm.cell import Circuit

if TYPE_CHECKING:
    from battery_sim.estimation.training import Task

BEAT_OPERATIONS, TICK_OPERATIONS, USUAL_TICK = 600, 12_000, 60
"""Of a beat; of a tick, but for the network's layers; and the beats in a tick of a drive."""
USUAL_C_RATES = (2.0, 4.0)
"""The limits on charge and on discharge, for a cell whose tests are not on record."""
PLATEAU, PLATEAU_VOLTS = (0.3, 0.9), 0.15
"""Between these SOCs LFP's OCV rises by under 0.1 V, and that of other cathodes by over 0.2."""
MOST_CELLS = 1000
ARRAYS = ("scaling", "first", "second", "last")
FUNCTIONS: dict[str, Equation] = {
    "update": step.update,
    "step": step.step,
    "wake": step.wake,
    "set": step.set_soc,
    "pack_update": step.pack_update,
    "cell_set": step.cell_set,
}
LASTING, LASTING_DISAGREEMENT = 1 / 20, 1 / 3
"""The share of a run for which a flag earns a warning. A healthy log disagrees now and then."""


class Gauge(ProgramEstimator):
    _memory: np.ndarray
    _told: dict[int, tuple[float, float]]
    """The SOC and std of single cells, as set before the first sample."""

    def __init__(self, card: Card, cell: Circuit, model: Model) -> None:
        super().__init__(card)
        self.cell, self.model = cell, model
        self.reset()

    @property
    def parameters(self) -> int:
        return self.model.first.size + self.model.second.size + self.model.last.size

    @property
    def operations(self) -> int:
        return BEAT_OPERATIONS + (TICK_OPERATIONS + 2 * self.parameters) // USUAL_TICK

    @property
    def current_limits(self) -> tuple[float, float]:
        """The A on charge and on discharge within which the power is given."""
        return self.model.most_charge, self.model.most_discharge

    def program(self, period: float) -> Program:
        saved = Saving(saving.VERSION, saving.mark(self.soc_reference_ah))
        return Program(
            step.step,
            self.model,
            State,
            running.OUTPUTS,
            functions=FUNCTIONS,
            onnx_step=step.onnx_step,
            series=InSeries(step.onnx_pack_step, Cell, running.CELL_OUTPUTS, MOST_CELLS),
            flags=FLAGS,
            saving=saved,
        )

    def advance(
        self, state: np.ndarray, current: np.ndarray, voltage: np.ndarray, temperature: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, Arrays]:
        state, dt = state.copy(), np.ones(len(current))
        samples = running.Samples(dt, 0 * dt, current, voltage[:, None], temperature[:, None])
        soc, std, *others = running.run(self.model, state, samples).outputs
        return state, soc, std, dict(zip(running.OUTPUTS[2:], others, strict=True))

    def estimate(self, run: xr.Dataset) -> xr.DataArray:
        """SOC at each time of the run, starting afresh, with all else that it gives as coordinates.

        A pause in the log is a sleep. With `cell_voltage` the result is each cell's SOC, on
        (time, series), and the pack's figures are pack_soc, energy_wh and the two powers.
        """
        run = check_run(run, needs=())
        samples, own = samples_of(run, self.model)
        outputs, cells, _, _ = running.run(self.model, _fresh(samples.voltages.shape[1]), samples)
        outputs, cells = outputs[:, own], cells[:, own]
        found = {name: ("time", row) for name, row in zip(running.OUTPUTS, outputs, strict=True)}
        self._warn(run, samples.dt[own], outputs[-1].astype(int))
        if cells.size:
            shared = (name for name in found if name in running.CELL_OUTPUTS)
            found |= {f"pack_{name}": found[name] for name in list(shared)}
            each = zip(running.CELL_OUTPUTS, cells, strict=True)
            found |= {name: (("time", "series"), values) for name, values in each}  # type: ignore[misc]
        dims, soc = found.pop("soc")
        coords = {dim: run.variables[dim] for dim in np.atleast_1d(dims) if dim in run.variables}
        for name, (on, values) in found.items():
            plain = name.removeprefix("pack_")
            values = values.astype(np.int32) if plain == "status" else values
            coords[name] = xr.Variable(on, values, BESIDE_SOC.get(plain))
        attrs = {**describe("soc"), "soc_reference_ah": self.soc_reference_ah}
        return xr.DataArray(soc, coords, dims, name="soc", attrs=attrs)

    def _warn(self, run: xr.Dataset, dt: np.ndarray, status: np.ndarray) -> None:
        for name, (flag, meaning) in FLAGS.items():
            share = np.average(status & flag > 0, weights=dt + 1e-9)
            if share > (LASTING_DISAGREEMENT if name == "disagrees" else LASTING):
                warn(
                    f"For {share:.0%} of {label(run)}, {meaning}, so the SOC of {self.name} may be "
                    "far off there. `status` says where. Check the sensors, units and sign."
                )

    def step(self, current: Any, voltage: Any, temperature: Any, dt: float = 1.0) -> float:
        """SOC after one more sample, `dt` seconds after the last. NaN is a missing reading.

        For cells in series give each one's voltage; the result is then the pack's usable SOC.
        """
        if check_number(dt, "dt") < 0:
            raise InputError(f"dt is {dt} s. Give the time since the last sample, zero or more.")
        try:
            amperes = np.array(current, float).reshape(1)
            voltages = np.array(voltage, float).reshape(1, -1)
            temperatures = np.broadcast_to(np.array(temperature, float), voltages.shape)
        except (TypeError, ValueError):
            raise InputError(
                "step takes one current, each cell's voltage, and one temperature or each cell's."
            ) from None
        if self._is_unsized():
            self._size(voltages.size)
        if voltages.size != (cells := running.records(self._memory)[1].size):
            raise InputError(f"step has been given {cells} voltages at a time. Call reset first.")
        samples = running.Samples(np.array([dt]), np.zeros(1), amperes, voltages, temperatures)
        return float(running.run(self.model, self._memory, samples).outputs[0, 0])

    def _is_unsized(self) -> bool:
        """Only the first sample says how many cells there are."""
        state, cells = running.records(self._memory)
        return not state["started"] and cells.size == 1

    def _size(self, count: int) -> None:
        if (last := max(self._told, default=-1)) >= count > 0:
            raise InputError(f"Cell {last} was set, and step has {count} voltages. Call reset.")
        known, self._memory = running.records(self._memory)[1], _fresh(count)
        state, cells = running.records(self._memory)
        cells[:] = known
        for k, (soc, std) in self._told.items():
            step.cell_set(self.model, state, cells[k], soc, std)

    @property
    def latest(self) -> dict[str, Any]:
        """All that the last `step` gave. For a pack, `cell_soc` and its like hold each cell's."""
        state, cells = running.records(self._memory)
        found: dict[str, Any] = {name: float(state[name]) for name in running.OUTPUTS}
        found["status"] = int(found["status"])
        if cells.size > 1:
            found |= {f"cell_{name}": cells[name].copy() for name in running.CELL_OUTPUTS}
            found["cell_status"] = found["cell_status"].astype(int)
        return found if self._memory.any() else {}

    def reset(self) -> None:
        self._memory, self._told = running.fresh(), {}

    def wake(self, seconds_asleep: float | None = None) -> None:
        """Call before the first `step` after a sleep. None or negative: of unknown length."""
        seconds = -1.0 if seconds_asleep is None else check_number(seconds_asleep, "seconds_asleep")
        step.wake(self.model, running.records(self._memory)[0], float(seconds))

    def set(self, soc: float, std: float = 0.01, cell: int | None = None) -> None:
        """Tell it the SOC and how sure that is: of every cell, or of one, counted from zero."""
        for name, value in (("soc", soc), ("std", std)):
            if not 0 <= check_number(value, name) <= 1:
                raise InputError(f"{name} is {value}. Give a fraction from 0 to 1.")
        state, cells = running.records(self._memory)
        if cell is not None:
            check_whole(cell, "cell", 0, (MOST_CELLS if self._is_unsized() else cells.size) - 1)
            if self._is_unsized():
                self._told[cell] = float(soc), float(std)
                return
        self._told = {}
        for k in range(cells.size) if cell is None else [cell]:
            step.cell_set(self.model, state, cells[k], float(soc), float(std))
        if cell is None or cells.size == 1:
            state["soc"], state["std"] = soc, cells["std"][0]

    def save_state(self) -> bytes:
        """What `step` has learnt so far, with a version and a checksum, as the C code saves it."""
        return saving.to_bytes(self._memory, self.soc_reference_ah)

    def restore_state(self, saved: bytes) -> None:
        if not isinstance(saved, bytes | bytearray | memoryview | np.ndarray):
            raise InputError(f"Give the bytes of a saved state, not {type(saved).__name__}.")
        self._memory, self._told = saving.from_bytes(bytes(saved), self.soc_reference_ah), {}

    def contents(self) -> tuple[dict[str, Any], Arrays]:
        model = self.model
        description = {"cell": self.cell.to_dict(), "trust": model.trust._asdict()}
        description |= {"spread": model.spread, "current_limits": self.current_limits}  # type: ignore[dict-item]
        return description, {name: getattr(model, name) for name in ARRAYS}


def _fresh(cells: int) -> np.ndarray:
    if not 1 <= cells <= MOST_CELLS:
        raise InputError(f"There are {cells:,} cell voltages. Give from 1 to {MOST_CELLS:,}.")
    return running.fresh(cells)


def model_of(
    cell: Circuit, trust: Trust, limits: tuple[float, float], spread: float, network: Arrays
) -> Model:
    (coldest, hottest), (low, high) = trained_range(*cell.temperature_range), cell.voltage_limits
    arrays: Any = {name: network[name].astype(np.float32) for name in ARRAYS}
    return Model(
        cell.packed(),
        trust,
        possible(cell.capacity_ah, {"voltage": (low, high)}),
        min(float(cell.ocv_soc[0]), 0.0),
        least_voltage=float(low),
        most_voltage=float(high),
        most_discharge=float(limits[1]),
        most_charge=float(limits[0]),
        coldest=coldest - 2 * TEMPERATURE_MARGIN,
        hottest=hottest + 4 * TEMPERATURE_MARGIN,  # A hard load warms a cell past its chamber.
        is_flat=bool(np.ptp(np.interp(PLATEAU, cell.ocv_soc, cell.ocv_at(25.0))) < PLATEAU_VOLTS),
        spread=spread,
        **arrays,
    )


def train(task: "Task") -> Gauge:
    from battery_sim.estimation.gauge import days, learning
    from battery_sim.estimation.simulated_runs import MOST_FADE

    recipe, cell = task.recipe.parse(learning.GaugeRecipe), task.circuit
    settings, ah = recipe.training, cell.capacity_ah
    tested = cell.measured_loads["peak"] if cell.measured_loads else ah * np.array(USUAL_C_RATES)
    given = recipe.limits.charge_a, recipe.limits.discharge_a
    charge, discharge = (own or max(most, ah) for own, most in zip(given, tested, strict=True))
    network = learning.untrained(recipe.network.hidden, np.random.default_rng(task.seed))
    if isinstance(task.start_from, Gauge):
        network = task.start_from.contents()[1]
    trust = Trust(fade=MOST_FADE / 2 * settings.ageing)
    model = model_of(cell, trust, (charge, discharge), 1.0, network)

    logs = list(days.simulate_logs(cell, settings.runs, task.seed, settings.ageing, settings.duty))
    facts: dict[str, Any] = {"soc_reference_ah": ah, "seed": task.seed}
    if task.data is not None:
        real = task.data.whole()
        if abs(real.soc_reference_ah / ah - 1) > 1e-3:
            raise InputError(
                f"The runs count SOC on {real.soc_reference_ah:.4g} Ah, and {cell.name} on "
                f"{ah:.4g} Ah. Fit the cell with the same --capacity as the runs."
            )
        # A few runs of one cell on one day must not outweigh all the days that it may have.
        share = settings.real_share * len(real) / (len(real) + days.FEW_RUNS)
        logs += [days.log_of(run, weight=share * settings.runs / len(real)) for run in real]
        facts["trained_on"] = task.card().trained_on
    model, rmse = learning.learn(model, logs, settings, task.seed, task.checkpoint)
    ends = np.array([[log.signals[:3].min(1), log.signals[:3].max(1)] for log in logs], float)
    ranges = zip(ends[:, 0].min(0).tolist(), ends[:, 1].max(0).tolist(), strict=True)
    facts |= {"ranges": dict(zip(MEASURED, ranges, strict=True)), "validation_rmse": rmse}
    return Gauge(task.plain_card(ambients=tuple(cell.temperatures.tolist()), **facts), cell, model)


def load(card: Card, description: dict[str, Any], arrays: Arrays) -> Gauge:
    first = take(arrays, "first", FEATURES + 1, None)
    second = take(arrays, "second", first.shape[1] + 1, None)
    take(arrays, "last", second.shape[1] + 1, OUTPUTS)
    take(arrays, "scaling", 4, FEATURES)
    trust = Trust(**{k: float(check_number(v, k)) for k, v in dict(description["trust"]).items()})
    if not all(0 <= value < 10 for value in trust):
        raise ValueError("its filter's settings are out of range")
    charge, discharge = (check_positive(x, "current_limits") for x in description["current_limits"])
    cell = Circuit.from_dict(dict(description["cell"]), "its cell")
    spread = check_positive(description["spread"], "spread")
    return Gauge(card, cell, model_of(cell, trust, (charge, discharge), spread, arrays))
