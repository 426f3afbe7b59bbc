"""An estimator or a voltage model as a stateful one-step ONNX model."""

import inspect
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from battery_sim import __version__
from battery_sim.core.errors import InputError, check_whole, import_extra
from battery_sim.core.files import atomic
from battery_sim.estimation.program import Equation, InSeries, Program, layout, size_of
from battery_sim.estimation.translation.graph import Node, Vector, VectorGraph, carried, needed
from battery_sim.estimation.translation.tracing import Count, SymbolicState, trace
from battery_sim.exporters.estimator_step import Exportable, program_of, sample_period

OPSET, IR_VERSION, FORMAT_VERSION = 13, 7, 1
Ports = tuple[list[Vector], dict[str, Vector]]
"""The inputs, and the outputs by name."""


def write_onnx(trained: Exportable, path: Path, series: int = 1) -> None:
    onnx = import_extra("onnx", "onnx", "Export to ONNX")
    program, graph, helper = program_of(trained, "ONNX"), VectorGraph(), onnx.helper
    if series == 1:
        inputs, outputs = _trace(program, graph)
    elif program.series is None:
        raise InputError(f"{trained.name} follows one cell. Leave out `series`, or export a gauge.")
    else:
        count = check_whole(series, "series", 1, program.series.most)
        inputs, outputs = _trace_pack(program, program.series, count, graph)

    nodes, read = needed(graph.nodes, [vector.name for vector in outputs.values()])
    nodes += [Node("Identity", (v.name,), Vector(name, v.size)) for name, v in outputs.items()]
    stored = {name: values for name, values in graph.constants.items() if name in read}
    # An input that has a stored value may be left out.
    defaults = {p.name: p.default for p in _inputs(program.onnx_step or program.step)}
    optional = (x for x in inputs[:-1] if defaults[x.name] is not inspect.Parameter.empty)
    stored |= {x.name: np.full(x.size, defaults[x.name]) for x in optional}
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


def _trace(program: Program, graph: VectorGraph) -> Ports:
    step = program.onnx_step or program.step
    inputs = [Vector(parameter.name, program.members or 1) for parameter in _inputs(step)]
    given = [graph.entries(x) for x in inputs] if program.members else inputs
    state = Vector("state", program.start().size)
    memory = graph.entries(state)
    trace(graph, step, program.model, SymbolicState(memory, program.fields), *given)
    return [*inputs, state], _outputs(program, graph, memory)


def _trace_pack(program: Program, pack: InSeries, count: int, graph: VectorGraph) -> Ports:
    fields, own = layout(pack.cell), program.start().size
    state = Vector("state", own + count * size_of(pack.cell))
    memory = graph.entries(state)
    cells = memory[own:].reshape(count, -1)
    sizes = {p.name: count if p.annotation is np.ndarray else 1 for p in _inputs(pack.step)[2:]}
    inputs = [Vector(name, size) for name, size in sizes.items()]
    given = [graph.entries(x) if x.size > 1 else x for x in inputs]
    each = Count(count, (cells, *(x for x in given if isinstance(x, np.ndarray))))
    states = SymbolicState(memory[:own], program.fields), SymbolicState(cells, fields)
    trace(graph, pack.step, program.model, *states, each, *given)
    of_cells = {f"cell_{name}": graph.vector(cells[:, fields[name].start]) for name in pack.outputs}
    return [*inputs, state], _outputs(program, graph, memory) | of_cells


def _inputs(step: Equation) -> list[inspect.Parameter]:
    return list(inspect.signature(step).parameters.values())[2:]


def _outputs(program: Program, graph: VectorGraph, memory: np.ndarray) -> dict[str, Vector]:
    parts = (program.fields[name] for name in program.outputs)
    first, *others = ((f.name, graph.vector(memory[f.start : f.start + f.size])) for f in parts)
    return dict([first, ("state_out", graph.vector(memory)), *others])


def _port(onnx: ModuleType, vector: Vector) -> Any:
    return onnx.helper.make_tensor_value_info(vector.name, onnx.TensorProto.FLOAT, [vector.size])


def _nodes(onnx: ModuleType, nodes: Sequence[Node]) -> Iterator[Any]:
    casts = {"ToFloat": onnx.TensorProto.FLOAT, "ToIndex": onnx.TensorProto.INT64}
    for operation, inputs, output, branches in nodes:
        attributes: dict[str, Any] = {"axis": 0} if operation == "Concat" else {}
        if operation in casts:
            operation, attributes = "Cast", {"to": casts[operation]}
        sides = ("body",) if operation == "Loop" else ("then_branch", "else_branch")
        for side, (inner, result) in zip(sides, branches, strict=False):
            end = Node("Identity", (result.name,), Vector(f"{output.name}_{side}", result.size))
            body = list(_nodes(onnx, [*inner, end]))
            takes, gives = [], [_port(onnx, end.output)]
            if operation == "Loop":
                scalar = onnx.helper.make_tensor_value_info
                turn = scalar(f"{output.name}_turn", onnx.TensorProto.INT64, [])
                going = scalar(f"{output.name}_going", onnx.TensorProto.BOOL, [])
                takes = [turn, going, _port(onnx, Vector(carried(inputs[1]), output.size))]
                gives, inputs = [going, *gives], (inputs[0], "", inputs[1])
            attributes[side] = onnx.helper.make_graph(body, side, takes, gives)
        yield onnx.helper.make_node(operation, inputs, [output.name], **attributes)
