"""The kind "voltage-network": a recurrent network from SOC, current and temperature to voltage.

It is a cell like any other, so it can be simulated, validated and used to generate data. It has
no thermal model: its temperature is the one that it is given.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Final, NamedTuple

import numpy as np

from battery_sim.core.compiling import kernel, routine
from battery_sim.core.equations import copy
from battery_sim.core.errors import InputError
from battery_sim.core.files import Content
from battery_sim.core.jobs import Job, Trace
from battery_sim.core.resampling import TOLERANCE
from battery_sim.estimation.archive import Arrays
from battery_sim.estimation.base import Card, Trained
from battery_sim.estimation.networks.layers import affine, recurrent_step
from battery_sim.estimation.networks.network import Network, load_network
from battery_sim.estimation.networks.settings import Architecture, Inputs, NetworkRecipe
from battery_sim.estimation.networks.step import VoltageModel, VoltageState, step_voltage
from battery_sim.estimation.program import Program
from battery_sim.models.stepping.control import Rules, controller
from battery_sim.models.stepping.following import Sample, follow_job, new_course, sample_loop

if TYPE_CHECKING:
    from battery_sim.estimation.training import Task

SIGNALS: Final = ("soc", "current", "temperature")
REST_STEPS = 120
"""Steps without current after which the output is taken as the rest voltage."""
SOC, PENDING, CHARGE, STARTED = range(4)
"""The head of a state. PENDING seconds and their CHARGE (A·s) have not yet reached the network."""
HEAD = 4
IN_SOC, IN_CURRENT, IN_TEMPERATURE, SECONDS, OUT_VOLTAGE = range(5)
"""The entries of a sample. The network reads the first three."""


class VoltageNetwork(Trained):
    def __init__(self, card: Card, network: Network, voltage_limits: tuple[float, float]) -> None:
        super().__init__(card)
        self.network, self.voltage_limits = network, voltage_limits
        self.model = network.architecture.type
        self.temperature_range = card.ranges["temperature"]
        self.nominal_voltage = float(network.voltage_line.mean())

    @property
    def parameters(self) -> int:
        return self.network.weights.size

    @property
    def operations(self) -> int:
        return self.network.operations

    def contents(self) -> tuple[Content, Arrays]:
        description, arrays = self.network.contents()
        return description | {"voltage_limits": self.voltage_limits}, arrays

    def program(self, period: float) -> Program:
        layers, memory = self.network.packed
        model = VoltageModel(layers, round(self.card.period / period))
        return Program(step_voltage, model, VoltageState, ("voltage",), {"layers": memory})

    def soc_at(self, rest_voltage: float, temperature: float = 25.0) -> float:
        socs = np.linspace(1, 0, 51)
        rests = (np.tile([soc, 0.0, temperature], (REST_STEPS, 1)) for soc in socs)
        voltages = np.minimum.accumulate([self.network.predict(x)[-1, 0] for x in rests])
        return float(np.interp(-rest_voltage, -voltages, socs))

    def run(self, jobs: Sequence[Job]) -> list[Trace]:
        return [self._run_one(job) for job in jobs]

    def _run_one(self, job: Job) -> Trace:
        network, (layer, dense) = self.network, self.network.layers
        assert layer.recurrent is not None
        capacity = self.soc_reference_ah * job.variation.capacity * job.variation.health
        weight = layer.weight / network.input_scale[:, None]
        state = np.zeros(HEAD + 2 * len(layer.recurrent))
        state[SOC] = job.soc
        state = job.restored(state)
        system = _Folded(
            weight,
            layer.bias - network.input_offset @ weight,
            layer.recurrent,
            dense.weight * network.output_scale,
            dense.bias * network.output_scale + network.output_offset,
            self.card.period,
            capacity,
            state,
            state.copy(),
            np.zeros((2, layer.bias.size)),
            np.zeros(OUT_VOLTAGE + 1),
        )
        course = new_course(job.start_time, job.soc, self.nominal_voltage)
        trace, _ = follow_job(self, job, partial(_follow_compiled, system), course, capacity)
        return replace(trace, end=state)


class _Folded(NamedTuple):
    """The network with its scaling folded in, its state, and room to work."""

    weight: np.ndarray
    bias: np.ndarray
    recurrent: np.ndarray
    output_weight: np.ndarray
    output_bias: np.ndarray
    period: float
    capacity_ah: float
    state: np.ndarray
    trial: np.ndarray
    gates: np.ndarray
    sample: np.ndarray


@routine
def _feed(system: _Folded, current: float) -> None:
    system.sample[IN_SOC], system.sample[IN_CURRENT] = system.trial[SOC], current
    affine(system.sample, system.weight, system.bias, system.gates[0])
    recurrent_step(system.gates[0], system.recurrent, system.trial[HEAD:], system.gates[1])


@routine
def _pass_time(system: _Folded, current: float) -> None:
    """Move the trial state over the sample, feeding the network every period but the last."""
    trial, left = system.trial, system.sample[SECONDS]
    copy(system.state, trial)
    while True:
        beyond = trial[PENDING] + left > system.period * (1 + TOLERANCE)
        part = system.period - trial[PENDING] if beyond else left
        trial[SOC] -= current * part / 3600 / system.capacity_ah
        trial[PENDING] += part
        trial[CHARGE] += current * part
        if not beyond:
            return
        _feed(system, trial[CHARGE] / system.period)
        trial[PENDING], trial[CHARGE], left = 0.0, 0.0, left - part


@routine
def _respond(system: _Folded, current: float) -> float:
    """The voltage at the sample's end: one more step of the network, at this current."""
    _pass_time(system, current)
    _feed(system, current)
    affine(
        system.trial[HEAD:], system.output_weight, system.output_bias, system.sample[OUT_VOLTAGE:]
    )
    return system.sample[OUT_VOLTAGE]


_choose = controller(_respond)


@routine
def _take(
    system: _Folded,
    rules: Rules,
    demand: float,
    dt: float,
    ambient: float,
    course: np.record,
    extra: np.ndarray,
) -> Sample:
    system.sample[IN_TEMPERATURE], system.sample[SECONDS] = ambient, dt
    current, asked, bound = _choose(system, rules, demand, course.voltage)
    voltage = _respond(system, current)
    # As in training, a run's first sample is a whole step: it stays in the network's state.
    if system.state[STARTED]:
        _pass_time(system, current)
    copy(system.trial, system.state)
    system.state[STARTED] = 1.0
    return Sample(current, asked, bound, voltage, ambient)


_follow = sample_loop(_take)


@kernel
def _follow_compiled(
    system: _Folded, rules: Rules, plan: np.ndarray, course: np.record, out: np.ndarray
) -> tuple[int, int]:
    return _follow(system, rules, plan, course, out)


def _suits(inputs: Inputs, architecture: Architecture) -> bool:
    recurrent = architecture.type in ("lstm", "gru") and len(architecture.hidden) == 1
    plain = inputs == Inputs(period=inputs.period, signals=SIGNALS)
    return recurrent and plain and not architecture.clip


def train(task: "Task") -> VoltageNetwork:
    from battery_sim.estimation.networks.learning import learn

    recipe = task.recipe.parse(NetworkRecipe)
    if recipe.filter or not _suits(recipe.features, recipe.network):
        raise InputError(
            f"{task.recipe.source}: a voltage model is one lstm or gru layer on features.signals = "
            f"{list(SIGNALS)}, with no other feature, clip or filter. Start from lstm-voltage."
        )
    card, network = learn(task, recipe, "voltage")
    limits = task.cell.voltage_limits if task.cell else card.ranges["voltage"]
    return VoltageNetwork(card, network, limits)


def load(card: Card, description: Content, arrays: Arrays) -> VoltageNetwork:
    network = load_network(description, arrays)
    low, high = map(float, description["voltage_limits"])
    if not _suits(network.inputs, network.architecture) or not low < high:
        raise ValueError("it does not describe a voltage model")
    return VoltageNetwork(card, network, (low, high))
