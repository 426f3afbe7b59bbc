import ctypes

import casadi
import numpy as np
import pytest

from battery_sim.core.machine_code import aligned_rows
from battery_sim.models.physics.solver import elimination, routines
from battery_sim.models.physics.solver.differentiation import jacobian
from battery_sim.models.physics.solver.graph import ONE, ZERO, Graph, UnsupportedError, scaled
from battery_sim.models.physics.solver.memory import LANES, MachineCode, Routines
from battery_sim.models.physics.solver.routines import Routine, compile_routines


def run(graph, outputs, values, before=(), fixed=()):
    """The graph's first slots are its inputs. Arrays have a column for each lane."""
    first = graph.rows
    stores = list(map(graph.store, graph.slots(len(outputs)), outputs))
    parts = [Routine([]), Routine(before), Routine(stores, after=1)]
    code, rows = compile_routines(graph, parts, fixed)
    loaded, memory = (
        Routines(MachineCode(np.frombuffer(code, np.uint8), rows, 0)),
        aligned_rows(rows, LANES),
    )
    memory[: len(values)] = values
    for part in range(len(parts)):
        ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_void_p)(loaded.address)(
            part, memory.ctypes.data
        )
    return memory[first : first + len(outputs)]


def run_casadi(x, terms, values, fixed=0, slopes=False):
    function, graph = casadi.Function("f", [x], [casadi.vertcat(*terms)]), Graph()
    inputs = graph.slots(x.numel())
    (outputs,) = graph.read(function, lambda _, element, __: inputs[element])
    if slopes:
        found = jacobian(graph, outputs, inputs)
        outputs = [found.get((i, j), ZERO) for j in range(len(inputs)) for i in range(len(terms))]
        dense = casadi.densify(casadi.jacobian(casadi.vertcat(*terms), x))
        function = casadi.Function("slopes", [x], [casadi.vec(dense)])
    return run(graph, outputs, values, fixed=inputs[:fixed]), function(values).full()


@pytest.mark.parametrize("seed", range(3))
def test_the_routines_compute_the_values_and_slopes_that_casadi_does(seed, monkeypatch):
    monkeypatch.setattr(routines, "PIECE", 7 + 50 * seed)
    x = casadi.SX.sym("x", 3)
    a, b, c = casadi.vertsplit(x)
    unary = "exp tanh sinh cosh asinh fabs sign atan erf sin cos floor".split()  # noqa: SIM905
    terms = [getattr(casadi, name)(k * (3 * a - b)) for name in unary for k in (1, -2)]
    terms += [a / b, 1 / c, c**1.5, c**0.7, c**a, casadi.log(c), casadi.sqrt(c), casadi.hypot(a, b)]
    terms += [casadi.fmin(a, b), casadi.fmax(a, b), casadi.if_else(a < b, a * c, -b), a <= b]
    terms += [2 * (a - 3 * (b + c / 7)) - (a * b - c * c), casadi.ne(a, b), c**-0.5, c**-1.5]
    terms += [casadi.fmax(-3 * a, 0.5), casadi.fmin(2 * a, -5 * b), casadi.sqrt(-2 * (a - 3))]
    terms += [a / (b * c), casadi.exp(casadi.exp(a) - casadi.log(c)), a ** casadi.floor(c + 1)]
    values = np.random.default_rng(seed).uniform([-1, -1, 0.1], 2, (LANES, 3)).T
    np.testing.assert_allclose(*run_casadi(x, terms, values, fixed=seed), rtol=1e-11)
    np.testing.assert_allclose(*run_casadi(x, terms, values, slopes=True), rtol=1e-9, atol=1e-12)


def test_extreme_arguments_stay_finite_and_impossible_ones_give_nan():
    x = casadi.SX.sym("x")
    terms = [casadi.tanh(x), casadi.log(x), casadi.exp(casadi.log(x)), casadi.fmax(x, 0) ** 0.3]
    found, expected = run_casadi(x, terms, np.resize([-1e4, 1e-200, 0.9, 1e4], (1, LANES)))
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-60)
    assert np.isnan(found[1:3, 0]).all()


def test_an_operation_that_the_graph_lacks_is_named():
    x = casadi.SX.sym("x")
    with pytest.raises(UnsupportedError, match="acos"):
        Graph().read(casadi.Function("f", [x], [casadi.acos(x)]), lambda *_: ONE)


@pytest.mark.parametrize("seed", range(3))
def test_the_written_out_factorisation_solves_a_sparse_system(seed):
    random, size = np.random.default_rng(seed), 30
    matrix = random.normal(size=(size, size)) * (random.random((size, size)) < 0.1)
    matrix += np.diag(1 + np.abs(matrix).sum(1))
    places, right_sides, graph = np.nonzero(matrix), random.normal(size=(size, LANES)), Graph()
    entries, unknowns = graph.slots(places[0].size), graph.slots(size)
    pivots = elimination.factorise(
        graph, dict(zip(zip(*places, strict=True), entries, strict=True)), size
    )
    _, solution = elimination.solve(graph, pivots, unknowns)
    values = np.vstack([np.outer(matrix[places], np.ones(LANES)), right_sides])
    found = run(graph, [solution[i] for i in range(size)], values, elimination.factors(pivots))
    np.testing.assert_allclose(found, np.linalg.solve(matrix, right_sides), atol=1e-12)


def test_a_table_gives_the_row_that_holds_the_value_or_its_nearest_end():
    graph, x = Graph(), np.array([-5, 0.5, 1, 2.9, 3, 99])
    look_up = graph.table(np.array([[0.0, 10.0], [1.0, 11.0], [3.0, 13.0]]))
    rows = [column for slot in graph.slots(x.size) for column in look_up(scaled(slot, 2.0))]
    found = run(graph, rows, np.outer(x / 2, np.ones(LANES)))
    assert found[:, -1].reshape(-1, 2).tolist() == [[k, 10 + k] for k in (0, 0, 1, 1, 3, 3)]
