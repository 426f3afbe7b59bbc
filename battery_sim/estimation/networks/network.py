"""A trained network as a plain description (features, scaling, layers, arrays), and its output."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from battery_sim.core.files import Content
from battery_sim.core.settings import parse
from battery_sim.estimation.archive import Arrays, take
from battery_sim.estimation.networks.examples import TrainingExample
from battery_sim.estimation.networks.features import OPERATIONS, Feature, list_features
from battery_sim.estimation.networks.layers import KINDS, LAYER, LEAK, Layers, responses
from battery_sim.estimation.networks.settings import Architecture, Inputs

GATES = {"lstm": 4, "gru": 3, "bilstm": 4}
SCALING = ("input_offset", "input_scale", "output_offset", "output_scale")
ACTIVATION_OPERATIONS = {"linear": 0, "relu": 1, "leaky_relu": 2, "tanh": 5}
UNIT_OPERATIONS = {"lstm": 29, "gru": 22, "bilstm": 29}
"""Beyond the products with weights; a sigmoid or a tanh counts as five."""


class Shape(NamedTuple):
    """A layer without its numbers."""

    type: str
    activation: str
    inputs: int
    units: int

    def arrays(self) -> dict[str, tuple[int, ...]]:
        if self.type not in GATES:
            return {"weight": (self.inputs, self.units), "bias": (self.units,)}
        ways, gates = (2,) * (self.type == "bilstm"), GATES[self.type] * self.units
        return {
            "weight": (*ways, self.inputs, gates),
            "recurrent": (*ways, self.units, gates),
            "bias": (*ways, gates),
        }

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.arrays().values()))


class Layer(NamedTuple):
    """With a = x·weight + bias and u = h·recurrent, cut into equal parts; states start at zero.

    dense: activation(a).
    lstm: parts i, f, g, o of a + u; c = σ(f)·c + σ(i)·tanh(g); h = σ(o)·tanh(c).
    gru: parts r, z, n; h = (1 − σ(z))·tanh(aₙ + σ(r)·uₙ) + σ(z)·h, with r and z from a + u.
    conv: a dense layer on each stretch of rows of the window, flattened oldest first. A row is
        the inputs and the previous scaled estimate; at the start every row is the first one, and
        the estimate is `layers.UNKNOWN`.
    bilstm: an LSTM forward and one backward over the window, afresh at each step; their last h.
    """

    type: str
    activation: str
    weight: np.ndarray
    bias: np.ndarray
    recurrent: np.ndarray | None = None


def layer_shapes(inputs: Inputs, architecture: Architecture) -> tuple[Shape, ...]:
    width, hidden = len(list_features(inputs)), architecture.hidden
    outputs = max(inputs.members, 1)
    if architecture.type == "cnn-bilstm":
        return (
            Shape("conv", "relu", architecture.kernel * (width + 1), hidden[0]),
            Shape("bilstm", "linear", *hidden),
            Shape("dense", "linear", 2 * hidden[1], outputs),
        )
    given = architecture.activation if architecture.type == "dense" else "linear"
    activations = (given,) * len(hidden) if isinstance(given, str) else given
    sizes = zip(activations, (width, *hidden), hidden, strict=False)
    return (
        *(Shape(architecture.type, *size) for size in sizes),
        Shape("dense", "linear", hidden[-1], outputs),
    )


def unpack(shapes: tuple[Shape, ...], weights: np.ndarray) -> list[Layer]:
    """The layers, as views of one vector."""
    layers, start = [], 0
    for shape in shapes:
        arrays = {}
        for name, dims in shape.arrays().items():
            arrays[name] = weights[start : start + math.prod(dims)].reshape(dims)
            start += math.prod(dims)
        layers.append(Layer(shape.type, shape.activation, **arrays))
    return layers


def activate(name: str, x: np.ndarray) -> np.ndarray:
    if name == "tanh":
        return np.tanh(x)
    return x if name == "linear" else np.maximum(x, LEAK * x if name == "leaky_relu" else 0)


def initial_weights(shapes: tuple[Shape, ...], rng: np.random.Generator) -> np.ndarray:
    weights = np.zeros(sum(shape.size for shape in shapes))
    for shape, layer in zip(shapes, unpack(shapes, weights), strict=True):
        spread = (0.7 if shape.type in GATES else 1) / math.sqrt(shape.inputs)
        layer.weight[:] = rng.normal(0, spread, layer.weight.shape)
        if layer.recurrent is None:
            layer.bias[:] = rng.normal(0, 0.2 * (shape.activation != "linear"), shape.units)
            continue
        layer.recurrent[:] = rng.normal(0, 0.4 / math.sqrt(shape.units), layer.recurrent.shape)
        # Memories of many lengths from the start (Tallec and Ollivier, ICLR 2018).
        keep = rng.uniform(0, 1 if shape.type == "bilstm" else 4, shape.units)
        layer.bias[..., shape.units : 2 * shape.units] = keep
        if shape.type == "lstm":
            layer.bias[: shape.units] = -keep
    return weights


@dataclass(frozen=True, eq=False)
class Network:
    """output = output_offset + output_scale · layers((features − input_offset) / input_scale)."""

    inputs: Inputs
    architecture: Architecture
    weights: np.ndarray
    input_offset: np.ndarray
    input_scale: np.ndarray
    output_offset: np.ndarray
    output_scale: np.ndarray
    voltage_line: np.ndarray
    """The training data's voltage at SOC 0 and 1, to carry the scaling to another cell."""

    @cached_property
    def features(self) -> tuple[Feature, ...]:
        return list_features(self.inputs)

    @cached_property
    def shapes(self) -> tuple[Shape, ...]:
        return layer_shapes(self.inputs, self.architecture)

    @cached_property
    def layers(self) -> list[Layer]:
        return unpack(self.shapes, self.weights)

    @property
    def operations(self) -> int:
        total = sum(2 + OPERATIONS[feature.operation] for feature in self.features)
        places = self.architecture.window - self.architecture.kernel + 1
        for shape in self.shapes:
            per_unit = UNIT_OPERATIONS.get(shape.type, ACTIVATION_OPERATIONS[shape.activation])
            work = 2 * shape.size + per_unit * shape.units * (2 if shape.type == "bilstm" else 1)
            total += work * (places if shape.type in ("conv", "bilstm") else 1)
        return total + 2 * self.output_scale.size

    def with_weights(self, weights: np.ndarray) -> "Network":
        return replace(self, weights=np.array(weights, dtype=float))

    def scale(self, features: np.ndarray) -> np.ndarray:
        return (features - self.input_offset) / self.input_scale

    @cached_property
    def packed(self) -> tuple[Layers, int]:
        """The network as its step reads it, and the size of its memory."""
        rows, start, memory, design = [], 0, 0, self.architecture
        for shape in self.shapes:
            ways, gates = 1 + (shape.type == "bilstm"), GATES.get(shape.type, 1) * shape.units
            kind = shape.type.removeprefix("bi") if shape.type in GATES else shape.activation
            given, fed = shape.inputs * gates, shape.units * gates * (shape.type in GATES)
            for way in range(ways):
                weight, recurrent = start + way * given, start + ways * given + way * fed
                places = weight, recurrent, start + ways * (given + fed) + way * gates, memory
                ends = weight + given, recurrent + fed
                rows.append((KINDS.index(kind), shape.units, gates, *places, *ends))
            start += shape.size
            memory += {"lstm": 2, "gru": 1}.get(shape.type, 0) * shape.units
        window, width = design.window * (design.type == "cnn-bilstm"), len(self.features) + 1
        layers = Layers(
            np.array(rows, LAYER),
            **{name: np.array(getattr(self, name), float) for name in ("weights", *SCALING)},
            clipped=design.clip,
            widest=max(width, *(shape.units for shape in self.shapes)),
            window=window,
            places=window - design.kernel + 1,
        )
        return layers, 1 + window * width if window else memory

    def predict(self, features: np.ndarray) -> np.ndarray:
        """Features (sample, feature) to (sample, output), from the start."""
        layers, memory = self.packed
        return responses(layers, np.zeros(memory), np.require(features, float, ["C", "W"]))

    def errors(self, examples: Sequence[TrainingExample]) -> np.ndarray:
        """Each pass's RMSE, through the same code as any estimate."""
        stride = 7 if self.architecture.type == "dense" else 1
        errors = []
        for features, target, weight in (each.at(slice(None, None, stride)) for each in examples):
            squares = np.mean((self.predict(features) - target) ** 2, axis=1)
            errors.append(math.sqrt(squares @ weight**2 / max(weight @ weight, 1e-12)))
        return np.array(errors)

    def contents(self) -> tuple[Content, Arrays]:
        description = {
            "features": self.inputs.model_dump(mode="json"),
            "network": self.architecture.model_dump(mode="json"),
        }
        arrays = {name: getattr(self, name) for name in (*SCALING, "voltage_line")}
        for index, (shape, layer) in enumerate(zip(self.shapes, self.layers, strict=True)):
            arrays |= {f"layer{index}.{name}": getattr(layer, name) for name in shape.arrays()}
        return description, arrays


def load_network(description: Mapping[str, Any], arrays: Arrays) -> Network:
    inputs = parse(Inputs, description["features"], "features")
    architecture = parse(Architecture, description["network"], "network")
    shapes = layer_shapes(inputs, architecture)
    weights = [
        take(arrays, f"layer{index}.{name}", *dims).ravel()
        for index, shape in enumerate(shapes)
        for name, dims in shape.arrays().items()
    ]
    sizes = {"input": len(list_features(inputs)), "output": shapes[-1].units}
    scaling = {name: take(arrays, name, sizes[name.split("_")[0]]) for name in SCALING}
    if not (scaling["input_scale"] > 0).all():
        raise ValueError("input_scale is not above zero")
    line = take(arrays, "voltage_line", 2)
    return Network(inputs, architecture, np.concatenate(weights), **scaling, voltage_line=line)
