"""Sparse LU factorisation, written out once for a fixed pattern as nodes of a graph.

Pivots are diagonal and chosen for sparsity alone. That suits these matrices, which come from
diffusion and conduction, and it finds their structure: particles are eliminated one by one, and a
narrow band across the electrodes is left. A poor pivot can only slow Newton's method, whose
convergence is checked on the equations themselves.
"""

from collections.abc import Mapping
from dataclasses import dataclass

from battery_sim.models.physics.solver.graph import ZERO, Graph, UnsupportedError, Value


@dataclass(frozen=True)
class Pivot:
    """One step of the elimination. The entries `below` are divided by the diagonal."""

    index: int
    inverse: Value
    below: dict[int, Value]
    beside: dict[int, Value]


def factorise(graph: Graph, matrix: Mapping[tuple[int, int], Value], size: int) -> list[Pivot]:
    """Eliminate in Markowitz's order: always the pivot that touches the fewest entries."""
    left = dict(matrix)
    rows: dict[int, set[int]] = {i: set() for i in range(size)}
    columns: dict[int, set[int]] = {i: set() for i in range(size)}
    for i, j in matrix:
        rows[i].add(j)
        columns[j].add(i)
    # Among equals, the pivot that waits on the fewest others: independent work overlaps.
    depth = dict.fromkeys(range(size), 0)
    pivots = []
    while rows:
        usable = [k for k in rows if k in rows[k]]
        if not usable:
            raise UnsupportedError("an equation that does not hold its own unknown")
        k = min(usable, key=lambda k: ((len(rows[k]) - 1) * (len(columns[k]) - 1), depth[k]))
        row, column = sorted(rows.pop(k) - {k}), sorted(columns.pop(k) - {k})
        inverse = graph.invert(left[k, k])
        below = {i: graph.multiply(left[i, k], inverse) for i in column}
        for i in column:
            rows[i].remove(k)
            rows[i].update(row)
            depth[i] = max(depth[i], depth[k] + 1)
            for j in row:
                taken = graph.multiply(below[i], left[k, j])
                left[i, j] = graph.subtract(left.get((i, j), ZERO), taken)
        for j in row:
            columns[j].remove(k)
            columns[j].update(column)
        pivots.append(Pivot(k, inverse, below, {j: left[k, j] for j in row}))
    return pivots


def factors(pivots: list[Pivot]) -> list[int]:
    """List the nodes that `solve` reads."""
    return [x.node for p in pivots for x in (p.inverse, *p.below.values(), *p.beside.values())]


def solve(
    graph: Graph, pivots: list[Pivot], right_side: list[Value]
) -> tuple[list[int], dict[int, Value]]:
    """Substitute forwards and backwards. Returns the forward nodes, and the solution as found."""
    forward = list(right_side)
    for pivot in pivots:
        for i, multiplier in pivot.below.items():
            forward[i] = graph.subtract(
                forward[i], graph.multiply(multiplier, forward[pivot.index])
            )
    solution: dict[int, Value] = {}
    found_at = {pivot.index: -k for k, pivot in enumerate(pivots)}
    for pivot in reversed(pivots):
        rest = forward[pivot.index]
        # The unknown that was found last comes last, so that the others need not wait for it.
        for j in sorted(pivot.beside, key=found_at.__getitem__):
            rest = graph.subtract(rest, graph.multiply(pivot.beside[j], solution[j]))
        solution[pivot.index] = graph.multiply(rest, pivot.inverse)
    return [forward[pivot.index].node for pivot in pivots], solution
