"""An estimator or a voltage model as a stateful one-step ONNX model."""

import inspect
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from battery_sim import __version__
from battery_sim.core.errors import import_extra
from battery_sim.core.files import atomic
from battery_sim.estimation.translation.graph import Node, Vector, VectorGraph, needed
from battery_sim.estimation.translation.tracing import SymbolicState, trace
from battery_sim.exporters.estimator_step import Exportable, program_of, sample_period

OPSET, IR_VERSION, FORMAT_VERSION = 13, 7, 1


def write_onnx(trained: Exportable, path: Path) -> None:
    onnx = import_extra("onnx", "onnx", "Export to ONNX")
    program, graph, helper = program_of(trained, "ONNX"), VectorGraph(), onnx.helper
    step = program.onnx_step or program.step
    parameters = list(inspect.signature(step).parameters.values())[2:]
    inputs = [Vector(parameter.name, program.members or 1) for parameter in parameters]
    given = [graph.entries(x) for x in inputs] if program.members else inputs
    inputs = [*inputs, Vector("state", program.start().size)]
    memory = graph.entries(inputs[-1])
    trace(graph, step, program.model, SymbolicState(memory, program.fields), *given)
    parts = (program.fields[name] for name in program.outputs)
    first, *others = ((f.name, graph.vector(memory[f.start : f.start + f.size])) for f in parts)
    outputs = dict([first, ("state_out", graph.vector(memory)), *others])

    nodes, read = needed(graph.nodes, [vector.name for vector in outputs.values()])
    nodes += [Node("Identity", (v.name,), Vector(name, v.size)) for name, v in outputs.items()]
    stored = {name: values for name, values in graph.constants.items() if name in read}
    # An input that has a stored value may be left out.
    stored |= {p.name: np.array([p.default]) for p in parameters if p.default is not p.empty}
    body = helper.make_graph(
        list(_nodes(onnx, nodes)),
        "step",
        [_port(onnx, vector) for vector in inputs],
        [_port(onnx, node.output) for node in nodes[-len(outputs) :]],
        [
            onnx.numpy_helper.from_array(v.astype("f4") if v.dtype.kind == "f" else v, name)
            for name, v in stored.items()
        ],
    )
    model = helper.make_model(
        body,
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
        producer_name="battery-sim",
        producer_version=__version__,
        doc_string="One sample every period_s seconds: A (positive on discharge), V, °C. "
        "Start `state` at zero, and feed `state_out` back to it.",
    )
    facts = {"name": trained.name, "format_version": FORMAT_VERSION}
    facts |= {"period_s": sample_period(trained), "soc_reference_ah": trained.soc_reference_ah}
    helper.set_model_props(model, {key: str(value) for key, value in facts.items()})
    with atomic(path) as draft:
        draft.write_bytes(model.SerializeToString())


def _port(onnx: ModuleType, vector: Vector) -> Any:
    return onnx.helper.make_tensor_value_info(vector.name, onnx.TensorProto.FLOAT, [vector.size])


def _nodes(onnx: ModuleType, nodes: Sequence[Node]) -> Iterator[Any]:
    casts = {"ToFloat": onnx.TensorProto.FLOAT, "ToIndex": onnx.TensorProto.INT64}
    for operation, inputs, output, branches in nodes:
        attributes: dict[str, Any] = {"axis": 0} if operation == "Concat" else {}
        if operation in casts:
            operation, attributes = "Cast", {"to": casts[operation]}
        for side, (inner, result) in zip(("then_branch", "else_branch"), branches, strict=False):
            end = Node("Identity", (result.name,), Vector(f"{output.name}_{side}", result.size))
            body = list(_nodes(onnx, [*inner, end]))
            attributes[side] = onnx.helper.make_graph(body, side, [], [_port(onnx, end.output)])
        yield onnx.helper.make_node(operation, inputs, [output.name], **attributes)
