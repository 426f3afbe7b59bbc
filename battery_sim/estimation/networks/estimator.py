"""The kind "network": an SOC estimator made of features, a network and perhaps a filter."""

from typing import TYPE_CHECKING

from battery_sim.core.errors import InputError
from battery_sim.core.files import Content
from battery_sim.core.settings import parse
from battery_sim.estimation.archive import Arrays
from battery_sim.estimation.base import Card, ProgramEstimator
from battery_sim.estimation.networks import step
from battery_sim.estimation.networks.features import feature_table
from battery_sim.estimation.networks.network import Network, load_network
from battery_sim.estimation.networks.settings import Filter, NetworkRecipe
from battery_sim.estimation.program import Program
from battery_sim.estimation.readings import possible

if TYPE_CHECKING:
    from battery_sim.estimation.training import Task

FILTER_OPERATIONS = 10


class NetworkEstimator(ProgramEstimator):
    def __init__(self, card: Card, network: Network, filter: Filter | None = None) -> None:
        super().__init__(card)
        self.network, self.filter, self.members = network, filter, network.inputs.members

    @property
    def parameters(self) -> int:
        return self.network.weights.size

    @property
    def operations(self) -> int:
        return self.network.operations + (FILTER_OPERATIONS if self.filter else 0)

    def program(self, period: float) -> Program:
        (layers, memory), own, noise = self.network.packed, self.card.period, self.filter
        features, members = feature_table(self.network.features, own, 3), max(self.members, 1)
        model = step.Model(
            features,
            layers,
            possible(self.soc_reference_ah, self.card.ranges),
            round(own / period),
            own / 3600 / self.soc_reference_ah,
            noise.process_noise * own if noise else 0.0,
            noise.measurement_noise / own if noise else 0.0,
        )
        sizes = dict.fromkeys(("std", "variance", "lost"), int(noise is not None))
        sizes |= {"soc": members, "held": 3 * members, "sums": 3 * members, "layers": memory}
        sizes["features"] = int(features[-1]["memory_end"])
        if self.members:
            functions = {"step": step.step_pack}
            return Program(
                step.step_members, model, step.State, ("soc",), sizes, members, functions
            )
        return Program(step.step, model, step.State, ("soc", "std")[: 1 + bool(noise)], sizes)

    def contents(self) -> tuple[Content, Arrays]:
        description, arrays = self.network.contents()
        return description | {"filter": self.filter and self.filter.model_dump()}, arrays


def train(task: "Task") -> NetworkEstimator:
    from battery_sim.estimation.networks.learning import learn

    recipe = task.recipe.parse(NetworkRecipe)
    if "soc" in recipe.features.signals:
        raise InputError(f"{task.recipe.source}: an estimator cannot read the true soc. Remove it.")
    return NetworkEstimator(*learn(task, recipe, "soc"), recipe.filter)


def load(card: Card, description: Content, arrays: Arrays) -> NetworkEstimator:
    network, given = load_network(description, arrays), description.get("filter")
    if "soc" in network.inputs.signals or network.inputs.period != card.period:
        raise ValueError("its features do not suit an estimator of this period")
    if network.inputs.members and (given or network.architecture.type == "cnn-bilstm"):
        raise ValueError("a pack's network has no filter and no closed loop")
    return NetworkEstimator(card, network, parse(Filter, given, "filter") if given else None)
