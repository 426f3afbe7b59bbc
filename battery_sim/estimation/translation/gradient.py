"""The gradient through an equation: CasADi differentiates its graph, and LLVM compiles the result.

CasADi's own evaluator is too slow to train with, and its C would need a compiler at hand.
"""

import ctypes
import operator
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import casadi
import numpy as np

from battery_sim.core.equations import Equation
from battery_sim.core.machine_code import Loaded, assemble
from battery_sim.estimation.program import layout, size_of
from battery_sim.estimation.translation.graph import Node, Vector, VectorGraph
from battery_sim.estimation.translation.reader import source_of
from battery_sim.estimation.translation.tracing import SymbolicState, trace

CASADI: dict[str, Callable[..., Any]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mul": operator.mul,
    "Div": operator.truediv,
    "Less": casadi.lt,
    "LessOrEqual": casadi.le,
    "Equal": casadi.eq,
    "Neg": operator.neg,
    "Greater": casadi.gt,
    "GreaterOrEqual": casadi.ge,
    "Not": casadi.logic_not,
    "And": operator.mul,
    "Or": casadi.fmax,
    "Min": casadi.fmin,
    "Max": casadi.fmax,
    "Sqrt": casadi.sqrt,
    "Exp": casadi.exp,
    "Log": casadi.log,
    "Tanh": casadi.tanh,
    "Abs": casadi.fabs,
    "Floor": casadi.floor,
    "Asinh": casadi.asinh,
    "Where": casadi.if_else,
    "Concat": casadi.vertcat,
    "ToFloat": casadi.SX,
    "ToIndex": casadi.SX,
}
INTRINSICS = ("SQRT", "EXP", "LOG", "FABS", "FLOOR")
_TEST = "%t{n} = fcmp {} double {{a}}, {{b}}\n{{out}} = uitofp i1 %t{n} to double"
_SELECT = "%t{n} = fcmp {} double {}\n{{out}} = select i1 %t{n}, double {}, double {}"
LLVM = {
    **{op: f"{{out}} = f{op.lower()} contract double {{a}}, {{b}}" for op in ("ADD", "SUB", "MUL")},
    **{op: f"{{out}} = call double @{op.lower()}(double {{a}})" for op in ("TANH", "ASINH")},
    **{op: f"{{out}} = call double @llvm.{op.lower()}.f64(double {{a}})" for op in INTRINSICS},
    **{op: _TEST.format(f"o{op.lower()}", n="{n}") for op in ("LT", "LE", "EQ")},
    "DIV": "{out} = fdiv arcp double {a}, {b}",
    "INV": "{out} = fdiv double 1.0, {a}",
    "NEG": "{out} = fneg double {a}",
    "SQ": "{out} = fmul contract double {a}, {a}",
    "TWICE": "{out} = fadd double {a}, {a}",
    "SIGN": "{out} = call double @llvm.copysign.f64(double 1.0, double {a})",
    "NOT": _SELECT.format("oeq", "{a}, 0.0", "1.0", "0.0", n="{n}"),
    "IF_ELSE_ZERO": _SELECT.format("one", "{a}, 0.0", "{b}", "0.0", n="{n}"),
    "FMIN": _SELECT.format("olt", "{a}, {b}", "{a}", "{b}", n="{n}"),
    "FMAX": _SELECT.format("ogt", "{a}, {b}", "{a}", "{b}", n="{n}"),
}
"""For each of CasADi's operations, its instructions."""
DECLARATIONS = "declare double @tanh(double)\ndeclare double @asinh(double)\n"


@cache
def pullback(function: Equation, *arguments: Any, fixed: tuple[str, ...]) -> Any:
    """A compiled function that takes a gradient from after a call of `function` to before it.

    Each argument is a `Fields` or the length of an array, which `function` changes in place, or
    else a NamedTuple of constants, which the result does not take.
    The result takes the address of each as it was before the call, then the address of the
    gradient by each, which it updates. Parameters and fields named in `fixed` have no gradient.
    """
    graph, symbols, given, varied = VectorGraph(), {}, list[Any](), []
    names = [argument.arg for argument in source_of(function).tree.args.args]
    for name, kind in zip(names, arguments, strict=True):
        if isinstance(kind, tuple):
            given.append(kind)
            continue
        size = kind if isinstance(kind, int) else size_of(kind)
        symbols[name], memory = casadi.SX.sym(name, size), graph.entries(Vector(name, size))
        given.append(memory if isinstance(kind, int) else SymbolicState(memory, layout(kind)))
        free = np.full(size, name not in fixed)
        for part in () if isinstance(kind, int) else layout(kind).values():
            free[part.start : part.start + part.size] = part.name not in fixed
        varied.append(np.flatnonzero(free).tolist())
    trace(graph, function, *given)
    changed = (x for x, kind in zip(given, arguments, strict=True) if not isinstance(kind, tuple))
    after = [graph.vector(getattr(x, "memory", x)).name for x in changed]
    before = list(symbols.values())
    symbols |= {name: casadi.SX(casadi.DM(values)) for name, values in graph.constants.items()}
    _evaluate(graph.nodes, symbols)

    seeds = [casadi.SX.sym("by", x.numel()) for x in before]
    pairs = zip(after, seeds, varied, strict=True)
    total = sum(casadi.dot(symbols[name][at], seed[at]) for name, seed, at in pairs if at)
    results = [casadi.SX(x.numel(), 1) for x in before]
    for result, x, at in zip(results, before, varied, strict=True):
        if at:
            result[at] = casadi.densify(casadi.gradient(total, x[at]))
    return _compile(casadi.Function("back", before + seeds, results, {"cse": True}))


def _evaluate(nodes: Sequence[Node], symbols: dict[str, Any]) -> None:
    for operation, inputs, output, branches in nodes:
        operands = [symbols[name] for name in inputs]
        if operation == "If":
            for branch in branches:
                _evaluate(branch.nodes, symbols)
            value = casadi.if_else(*operands, *(symbols[b.result.name] for b in branches))
        elif operation == "Gather":
            table, places = operands
            rows = casadi.DM(range(table.numel()))
            picked = (casadi.sum1(table * (rows == at)) for at in casadi.vertsplit(places))
            value = casadi.vertcat(*picked)
        elif operation == "MatMul":
            value = operands[1].T @ operands[0]
        else:
            value = CASADI[operation](*operands)
        symbols[output.name] = value


def _compile(function: Any) -> Any:
    """Each output overwrites one of the last inputs, once all have been read."""
    names = {value: name[3:] for name, value in vars(casadi).items() if name.startswith("OP_")}
    held: dict[int, str] = {}
    lines, stores = [], []
    for n in range(function.n_instructions()):
        operation = names[function.instruction_id(n)]
        inputs, outputs = function.instruction_input(n), function.instruction_output(n)
        if operation == "OUTPUT":
            place = function.sparsity_out(outputs[0]).row(outputs[1])
            pointer = f"%a{function.n_in() - function.n_out() + outputs[0]}"
            stores.append(f"%p{n} = getelementptr double, double* {pointer}, i64 {place}")
            stores.append(f"store double {held[inputs[0]]}, double* %p{n}")
        elif operation == "CONST":
            held[outputs[0]] = f"0x{np.float64(function.instruction_constant(n)).view('u8'):016X}"
        else:
            if operation == "INPUT":
                lines.append(
                    f"%p{n} = getelementptr double, double* %a{inputs[0]}, i64 {inputs[1]}"
                )
                lines.append(f"%v{n} = load double, double* %p{n}")
            else:
                a, b = held[inputs[0]], held[inputs[-1]]
                lines.append(LLVM[operation].format(out=f"%v{n}", a=a, b=b, n=n))
            held[outputs[0]] = f"%v{n}"
    parameters = ", ".join(f"double* noalias %a{k}" for k in range(function.n_in()))
    body = "\n".join(lines + stores)
    used = [f"declare double @llvm.{op.lower()}.f64(double)" for op in INTRINSICS]
    used.append("declare double @llvm.copysign.f64(double, double)")
    text = DECLARATIONS + "\n".join(
        [*used, f"define void @back({parameters}) {{", body, "ret void }"]
    )
    loaded = Loaded(assemble(text), "back")
    compiled: Any = ctypes.CFUNCTYPE(None, *[ctypes.c_size_t] * function.n_in())(loaded.address)
    compiled.loaded = loaded  # which owns the machine code
    return compiled
