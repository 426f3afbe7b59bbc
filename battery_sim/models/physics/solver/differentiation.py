"""The sparse Jacobian of part of a graph, as further nodes of it.

Each operation is linked to its operands by its partial derivatives. The inner nodes are then
eliminated, the one with the fewest products first (Griewank and Reese, 1991). Unlike CasADi's, this
Jacobian is of the graph as it was simplified, and shares its exponentials and divisions.
"""

import heapq
import math
from collections.abc import Sequence

from battery_sim.models.physics.solver.graph import ONE, ZERO, Graph, Value, scaled

Links = dict[int, dict[int, Value]]
"""For each node, its slope by each of those that it is computed from."""


def jacobian(
    graph: Graph, outputs: Sequence[Value], inputs: Sequence[Value]
) -> dict[tuple[int, int], Value]:
    """The slope of output i by the slot that is input j, at (i, j), wherever there is one."""
    column = {slot.node: j for j, slot in enumerate(inputs)}
    links = _link(graph, [output.node for output in outputs], set(column))
    inner = list(links)
    for i, (factor, node) in enumerate(outputs):
        # An output is a node of its own, numbered down from −1. Only those are left at the end.
        links[-1 - i] = {node: Value(factor)} if node in links or node in column else {}
    users: dict[int, set[int]] = {n: set() for n in (*inner, *column)}
    for n, operands in links.items():
        for x in operands:
            users[x].add(n)

    def cost(n: int) -> int:
        """The links that eliminating it would make, less those that it would remove."""
        return (len(links[n]) - 1) * (len(users[n]) - 1)

    waiting = sorted((cost(n), n) for n in inner)
    while waiting:
        expected, n = heapq.heappop(waiting)
        if cost(n) > expected:
            heapq.heappush(waiting, (cost(n), n))
            continue
        operands = links.pop(n)
        for user in sorted(users[n]):
            onward = links[user].pop(n)
            for x, slope in operands.items():
                through = graph.multiply(onward, slope)
                links[user][x] = graph.add(links[user].get(x, ZERO), through)
        for x in operands:
            users[x] |= users[n]
            users[x].remove(n)
    return {(-1 - n, column[x]): slope for n, row in links.items() for x, slope in row.items()}


def _link(graph: Graph, outputs: list[int], inputs: set[int]) -> Links:
    needed = set(outputs)
    for n in range(max(outputs), 0, -1):
        if n in needed:
            needed.update(graph.nodes[n].operands)
    links: Links = {}
    for n in sorted(needed):
        for k, x in enumerate(graph.nodes[n].operands):
            if (x in links or x in inputs) and (slope := _partial(graph, n, k)).factor:
                own = links.setdefault(n, {})
                own[x] = graph.add(own.get(x, ZERO), slope)
    return links


def _partial(graph: Graph, n: int, k: int) -> Value:
    """The slope of a node by its operand k. Comparisons, and the rows of tables, have none."""
    operation, operands, _ = graph.nodes[n]
    result, a, b = Value(1.0, n), graph.value(operands[0]), graph.value(operands[-1])
    apply, multiply, invert = graph.apply, graph.multiply, graph.invert
    match operation:
        case "add" | "sub":
            return Value(-1.0) if k and operation == "sub" else ONE
        case "mul":
            return a if k else b
        case "invert":
            return scaled(multiply(result, result), -1.0)
        case "sqrt":
            return scaled(invert(result), 0.5)
        case "exp":
            return result
        case "log":
            return invert(a)
        case "fabs":
            return graph.sign(a)
        case "max" | "min":
            is_second = apply("le", a, b) if operation == "max" else apply("le", b, a)
            return is_second if k else graph.subtract(ONE, is_second)
        case "select" if k:
            return graph.select(a, ONE, ZERO) if k == 1 else graph.select(a, ZERO, ONE)
        case "pow" if k:
            return multiply(result, apply("log", a))
        case "pow":
            return multiply(b, apply("pow", a, graph.subtract(b, ONE)))
        case "atan":
            return invert(graph.add(multiply(a, a), ONE))
        case "erf":
            return scaled(apply("exp", scaled(multiply(a, a), -1.0)), 2 / math.sqrt(math.pi))
        case "sin":
            return apply("cos", a)
        case "cos":
            return scaled(apply("sin", a), -1.0)
    return ZERO
