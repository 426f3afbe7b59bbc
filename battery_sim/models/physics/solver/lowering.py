"""From PyBaMM's equations, through CasADi, to the compiled routines of an implicit step.

The equations are M·dy/dt = f(y), with M one on the differential rows and zero on the others. The
voltage is one more unknown, after the last, so that Newton's update carries it along.

    PREPARE       whatever depends only on the inputs that last through a call
    RESIDUAL      the right side f(y) − M·(y − base)/(γh), and the voltage
    JACOBIAN      ∂f/∂y at the last residual's y, in the lanes that ask
    FACTORS       of M/(γh) − ∂f/∂y
    SOLVE         the update for the right side, and its size
    UPDATE        adds a share of it to y
    BEGIN         the first stage's base and first guess
    SECOND_STAGE  its base and first right side; or, in a repeat, its first guess
    ESTIMATE      the right side whose update is the step's error, and the least concentrations
    OBSERVE       the observed quantities at y
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from battery_sim.models.physics.solver import elimination, memory
from battery_sim.models.physics.solver.differentiation import jacobian
from battery_sim.models.physics.solver.equations import Equations, RunInputs, StateLayout
from battery_sim.models.physics.solver.graph import (
    ONE,
    ZERO,
    Graph,
    UnsupportedError,
    Value,
    scaled,
)
from battery_sim.models.physics.solver.memory import GAMMA, MachineCode
from battery_sim.models.physics.solver.routines import Routine, compile_routines

if TYPE_CHECKING:
    from pybamm import Symbol

VOLTAGE_TOLERANCE = 1e-4
CHANGING = RunInputs._fields.index("ambient") + 1
"""The count of inputs that change from sample to sample."""


def lower(equations: Equations) -> MachineCode:
    layout = equations.layout
    mass = equations.model.mass_matrix.entries.toarray()
    if not np.array_equal(mass, np.diag(np.arange(layout.size) < layout.differential)):
        raise UnsupportedError("a mass matrix that is not diagonal")
    return _compile(layout, *_in_scalars(equations))


def _compile(layout: StateLayout, function: Any, tables: list[np.ndarray]) -> MachineCode:
    writer = _StepWriter(layout, function.nnz_in(1))
    graph, count = writer.graph, layout.observed.size
    finders = {id(table): graph.table(table) for table in {id(t): t for t in tables}.values()}
    places = [(k, column) for k, table in enumerate(tables) for column in range(table.shape[1])]

    def argument(which: int, element: int, outputs: list[list[Value]]) -> Value:
        if which < 2:
            return (writer.y, writer.inputs)[which][element]
        k, column = places[element]
        return finders[id(tables[k])](outputs[0][k])[column]

    _, rates, observed = graph.read(function, argument)
    slopes, pivots = writer.keep(jacobian(graph, rates, writer.y))
    seen = list(map(graph.store, writer.observed, observed))
    routines = [
        Routine(seen[count:]),
        Routine(writer.residual(rates)),
        Routine(slopes, after=memory.RESIDUAL),
        Routine(elimination.factors(pivots)),
        Routine(writer.solve(pivots), after=memory.FACTORS),
        Routine(writer.apply_update()),
        Routine(writer.begin()),
        Routine(writer.second_stage()),
        Routine([*writer.estimate(), *writer.least_concentrations()]),
        Routine(seen[:count]),
    ]
    code, rows = compile_routines(graph, routines, fixed=writer.inputs[CHANGING:])
    return MachineCode(np.frombuffer(code, np.uint8), rows, max(map(len, tables), default=0))


class _StepWriter:
    """Lays out the memory, and gives the nodes of each routine."""

    def __init__(self, layout: StateLayout, inputs: int) -> None:
        self.layout, self.graph = layout, Graph()
        slots, self.size = self.graph.slots, layout.size + 1
        self.single = slots(memory.SINGLE_ROWS)
        self.vectors = [slots(self.size) for _ in range(memory.VECTORS)]
        self.inputs, self.observed = slots(inputs), slots(layout.observed.size + layout.size)
        self.right_side, self.update = slots(self.size), slots(self.size)
        self.y, self.inverse_step = self.vectors[memory.Y], self.single[memory.INVERSE_STEP]

    def _over_step(self, a: Value, b: Value) -> Value:
        return self.graph.multiply(self.graph.subtract(a, b), self.inverse_step)

    def _set_right_side(self, values: Sequence[Value]) -> list[int]:
        padded = [*values, *[ZERO] * (self.size - len(values))]
        return list(map(self.graph.store, self.right_side, padded))

    def residual(self, rates: list[Value]) -> list[int]:
        *rates, voltage = rates
        for i, base in enumerate(self.vectors[memory.BASE][: self.layout.differential]):
            rates[i] = self.graph.subtract(rates[i], self._over_step(self.y[i], base))
        return [
            *self._set_right_side(rates),
            self.graph.store(self.single[memory.VOLTAGE], voltage),
        ]

    def keep(
        self, slopes: dict[tuple[int, int], Value]
    ) -> tuple[list[int], list[elimination.Pivot]]:
        """Give the Jacobian slots, so that each lane can keep its own, and factorise from those."""
        graph, last = self.graph, self.size - 1
        entries = {place: scaled(slope, -1.0) for place, slope in slopes.items()}
        changing = [entry for entry in dict.fromkeys(entries.values()) if entry.node]
        kept = dict(zip(changing, graph.slots(len(changing)), strict=True))
        stores = [
            graph.store(slot, graph.select(self.single[memory.REFRESH], entry, slot))
            for entry, slot in kept.items()
        ]
        matrix = {place: kept.get(entry, entry) for place, entry in entries.items()}
        matrix[last, last] = ONE
        for i in range(self.layout.differential):
            matrix[i, i] = graph.add(matrix.get((i, i), ZERO), self.inverse_step)
        return stores, elimination.factorise(graph, matrix, self.size)

    def solve(self, pivots: list[elimination.Pivot]) -> list[int]:
        graph, layout = self.graph, self.layout
        nodes, solution = elimination.solve(graph, pivots, self.right_side)
        weight = (1 / np.append(layout.tolerance, VOLTAGE_TOLERANCE)).tolist()
        potentials = set(np.flatnonzero(layout.is_potential).tolist())
        # The largest part is kept for each weight, which then has to be applied only once.
        largest: dict[tuple[float, bool], Value] = {}
        total = self.single[memory.VOLTAGE]
        for i, change in solution.items():
            kind = weight[i], i in potentials
            size = graph.size(change)
            largest[kind] = graph.larger(largest[kind], size) if kind in largest else size
            total = graph.add(total, change)
            nodes += [graph.store(self.update[i], change), largest[kind].node, total.node]
        size = swing = ZERO
        for (factor, is_potential), part in largest.items():
            size = graph.larger(size, scaled(part, factor))
            swing = graph.larger(swing, part) if is_potential else swing
        # A maximum passes over NaN. A sum does not.
        size = graph.add(size, graph.apply("sub", total, total))
        found = {memory.SIZE: size, memory.SWING: swing}
        return [*nodes, *(graph.store(self.single[row], value) for row, value in found.items())]

    def apply_update(self) -> list[int]:
        graph, share = self.graph, self.single[memory.SHARE]
        before = [*self.y[:-1], self.single[memory.VOLTAGE]]
        return [
            graph.store(y, graph.select(share, graph.add(old, graph.multiply(share, change)), y))
            for y, old, change in zip(self.y, before, self.update, strict=True)
        ]

    def begin(self) -> list[int]:
        graph, repeats = self.graph, self.single[memory.REPEAT]
        start, base, first = (
            self.vectors[k] for k in (memory.START, memory.BASE, memory.FIRST_STAGE)
        )
        nodes = []
        for i, y in enumerate(self.y):
            nodes += [graph.store(base[i], start[i])] if i < self.layout.differential else []
            nodes.append(graph.store(y, graph.select(repeats, first[i], start[i])))
        return nodes

    def second_stage(self) -> list[int]:
        """f(Y1) is known from the first stage, so the first iteration needs no evaluation."""
        graph, nodes = self.graph, []
        start, base, first, end = (
            self.vectors[k]
            for k in (memory.START, memory.BASE, memory.FIRST_STAGE, memory.LAST_END)
        )
        for i, y in enumerate(self.y):
            shift, gain = graph.subtract(y, first[i]), ZERO
            if i < self.layout.differential:
                shift = scaled(shift, 1 / GAMMA)
                gain = scaled(graph.subtract(y, start[i]), (1 - GAMMA) / GAMMA)
                nodes.append(graph.store(base[i], graph.add(start[i], gain)))
            guess = graph.select(self.single[memory.REPEAT], graph.add(end[i], shift), y)
            nodes.append(graph.store(self.right_side[i], graph.multiply(gain, self.inverse_step)))
            nodes += [guess.node, graph.store(first[i], y), graph.store(y, guess)]
        return nodes

    def estimate(self) -> list[int]:
        """The gap to the first-order y + h·f(Y1).

        The solve damps its stiff parts, as the method does, and finds its effect on the voltage.
        """
        graph, gaps = self.graph, []
        for i, start in enumerate(self.vectors[memory.START][: self.layout.differential]):
            rise = graph.subtract(self.vectors[memory.FIRST_STAGE][i], start)
            gaps.append(self._over_step(self.y[i], graph.add(start, scaled(rise, 1 / GAMMA))))
        return self._set_right_side(gaps)

    def least_concentrations(self) -> list[int]:
        graph, deficit, dryness = self.graph, ZERO, ZERO
        for first, stop in self.layout.particles.tolist():
            for y in self.y[first:stop]:
                deficit = graph.larger(deficit, scaled(y, -1.0))
        for y, driest in zip(self.y, self.layout.driest.tolist(), strict=False):
            dryness = graph.larger(dryness, graph.subtract(Value(driest), y)) if driest else dryness
        found = {memory.LEAST: scaled(deficit, -1.0), memory.DRYNESS: dryness}
        return [graph.store(self.single[row], value) for row, value in found.items()]


def _in_scalars(equations: Equations) -> tuple[Any, list[np.ndarray]]:
    """A scalar CasADi function, and each look-up's table.

    Its inputs are the state, the inputs and the table rows found. Its outputs are what is looked
    up, the rates with the voltage, and the observed quantities.
    """
    import casadi

    model, size = equations.model, equations.layout.size
    y, p = casadi.MX.sym("y", size), casadi.MX.sym("p", len(equations.inputs))
    given = dict(zip(equations.inputs, casadi.vertsplit(p), strict=True))
    converted: dict[Any, Any] = {}

    def convert(symbol: "Symbol") -> Any:
        return symbol.to_casadi(0.0, y, inputs=given, casadi_symbols=converted)

    rows = [model.concatenated_rhs, model.concatenated_algebraic, equations.voltage]
    rows = [symbol for symbol in rows if symbol.size]
    sought, found, tables = [], [], []
    for interpolant, table in _tables([*rows, *equations.observed]):
        x = convert(interpolant.children[0])
        row = casadi.MX.sym("row", table.shape[1], x.numel())
        value = row[1, :].T
        for power in range(2, table.shape[1]):
            value = value * (x - row[0, :].T) + row[power, :].T
        converted[interpolant] = value
        sought.append(x)
        found.append(row)
        tables += [table] * x.numel()

    def column(parts: Any) -> Any:
        return casadi.densify(casadi.vertcat(casadi.MX(0, 1), *parts))

    outputs = [column(sought), column(map(convert, rows)), column(map(convert, equations.observed))]
    try:
        whole = casadi.Function("whole", [y, p, column(map(casadi.vec, found))], outputs).expand()
    except RuntimeError:
        raise UnsupportedError("a function that CasADi cannot write out in scalars") from None
    return whole, tables


def _tables(symbols: list["Symbol"]) -> list[tuple["Symbol", np.ndarray]]:
    """Every interpolant, inner ones first, with rows of a knot and its polynomial's coefficients.

    CasADi cannot write a table out in scalars, so our code finds the row and CasADi sees only the
    polynomial.
    """
    import pybamm
    from scipy.interpolate import PPoly

    seen, found, shared = set(), [], dict[bytes, np.ndarray]()

    def visit(symbol: "Symbol") -> None:
        if symbol in seen:
            return
        seen.add(symbol)
        for child in symbol.children:
            visit(child)
        if isinstance(symbol, pybamm.Interpolant):
            pieces = symbol.function
            if not isinstance(pieces, PPoly) or pieces.c[0].size != pieces.x.size - 1:
                raise UnsupportedError("a table of more than one dimension")
            table = np.column_stack([pieces.x[:-1], pieces.c.reshape(len(pieces.c), -1).T])
            found.append((symbol, shared.setdefault(table.tobytes(), table)))

    for symbol in symbols:
        visit(symbol)
    return found
