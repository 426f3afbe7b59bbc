"""The compiled loop for circuits joined in series and parallel.

A pack is a tree, listed children first: its leaves are the members, its last node the terminals.
Each sample is solved by Newton's method: every member becomes a source behind a resistance, these
combine up the tree, and the current divides on the way down, so that it always sums exactly.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.typed import List

from battery_sim.core.compiling import kernel, routine
from battery_sim.models.ecm.circuit import State, Tables, advance, as_state, heat_up
from battery_sim.models.stepping.control import CURRENT, Rules, controller
from battery_sim.models.stepping.following import Sample, sample_loop

STATE_COUNT = len(State._fields)
MEMBER_ROWS = ("member_current", "member_voltage", "member_soc", "member_temperature")


class Wiring(NamedTuple):
    parent: np.ndarray
    """For each node but the last."""
    in_series: np.ndarray
    """For each node: how its children are joined."""
    leaf: np.ndarray
    """For each member: its node."""
    series: np.ndarray
    parallel: np.ndarray
    """For each member: how many identical cells it stands for."""
    limits: np.ndarray
    """On (member, lower or upper), for one cell."""
    heats: np.ndarray
    """For each member: whether it has a temperature of its own in this run."""


class Members(NamedTuple):
    """What changes as a pack runs. The first two are on members, the others on nodes."""

    tables: Any
    states: np.ndarray
    """A circuit's state in each row, and then its temperature."""
    current: np.ndarray
    proposed: np.ndarray
    source: np.ndarray
    resistance: np.ndarray


System = tuple[Wiring, Members, float, float]
"""With the sample's length, and 0, or the direction of its current to watch the members' limits."""


@kernel
def first_member(tables: Tables) -> Any:
    return List([tables])


@kernel
def add_member(all_tables: Any, tables: Tables) -> None:
    all_tables.append(tables)


@routine
def _member_voltage(system: System, k: int, current: float) -> float:
    wiring, m, dt, _ = system
    each = current / wiring.parallel[k]
    return (
        wiring.series[k] * advance(m.tables[k], as_state(m.states[k]), each, m.states[k, -1], dt)[1]
    )


@routine
def _pack_voltage(system: System, current: float) -> float:
    wiring, m, _, _ = system
    root = wiring.parent.size
    # From zero, where resistance is highest, Newton's steps fall short and do not overshoot.
    m.current[:] = 0.0
    for iteration in range(100):
        m.source[:], m.resistance[:] = 0.0, 0.0
        for k, node in enumerate(wiring.leaf):
            at = m.current[node]
            nudge = 1e-5 * m.tables[k].capacity_ah * wiring.parallel[k] * (-1 if at < 0 else 1)
            voltage = _member_voltage(system, k, at)
            slope = (voltage - _member_voltage(system, k, at + nudge)) / nudge
            m.resistance[node] = max(slope, 1e-9)
            m.source[node] = voltage + m.resistance[node] * at
        for node in range(root + 1):
            if not wiring.in_series[node]:  # it holds sums of E/R and 1/R so far
                m.resistance[node] = 1 / m.resistance[node]
                m.source[node] *= m.resistance[node]
            if node < root:
                parent = wiring.parent[node]
                weight = 1.0 if wiring.in_series[parent] else 1 / m.resistance[node]
                m.source[parent] += m.source[node] * weight
                m.resistance[parent] += m.resistance[node] if wiring.in_series[parent] else weight
        m.proposed[root] = current
        for node in range(root - 1, -1, -1):
            parent = wiring.parent[node]
            m.proposed[node] = m.proposed[parent]
            if not wiring.in_series[parent]:
                across = m.source[parent] - m.resistance[parent] * m.proposed[parent]
                m.proposed[node] = (m.source[node] - across) / m.resistance[node]
        # A kink in a table can make full steps circle; shorter ones settle.
        share, moved = 1.0 if iteration < 10 else 0.3, 0.0
        for node in range(root + 1):
            change = m.proposed[node] - m.current[node]
            m.current[node] += share * change
            moved = max(moved, abs(change) * m.resistance[node])
        if moved < 1e-9:
            break
    return m.source[root] - m.resistance[root] * current


@routine
def _watched_voltage(system: System, current: float) -> float:
    """With no direction, the pack's; else that of the member nearest its limit, less the limit."""
    wiring, m, _, direction = system
    voltage, margin = _pack_voltage(system, current), np.inf
    if direction == 0:
        return voltage
    for k in range(wiring.leaf.size):
        voltage = _member_voltage(system, k, m.current[wiring.leaf[k]]) / wiring.series[k]
        margin = min(margin, direction * (voltage - wiring.limits[k, int(direction < 0)]))
    return direction * margin


_choose = controller(_watched_voltage)


@routine
def _take(
    pack: tuple[Wiring, Members],
    rules: Rules,
    demand: float,
    dt: float,
    ambient: float,
    course: np.record,
    extra: np.ndarray,
) -> Sample:
    """The extra signals are each of `MEMBER_ROWS`, for every member."""
    wiring, m = pack
    count = wiring.leaf.size
    for k in range(count):
        if not wiring.heats[k]:
            m.states[k, -1] = ambient
    current, asked, bound = _choose((wiring, m, dt, 0.0), rules, demand, course.voltage)
    system = (wiring, m, dt, -1.0 if current < 0 else 1.0)
    within_limits = Rules(float(CURRENT), 0.0, 0.0, *rules[3:])
    current, _, member_bound = _choose(system, within_limits, current, course.voltage)
    voltage = _pack_voltage(system, current)
    for k, node in enumerate(wiring.leaf):
        tables, each = m.tables[k], m.current[node] / wiring.parallel[k]
        after, volts, ocv = advance(tables, as_state(m.states[k]), each, m.states[k, -1], dt)
        for field in range(STATE_COUNT):
            m.states[k, field] = after[field]
        if wiring.heats[k]:
            m.states[k, -1] = heat_up(tables, m.states[k, -1], ambient, each, ocv - volts, dt)
        member = (m.current[node], volts * wiring.series[k], after.soc, m.states[k, -1])
        for signal in range(len(member)):
            extra[signal * count + k] = member[signal]
    return Sample(current, asked, member_bound or bound, voltage, m.states[:, -1].mean())


_follow = sample_loop(_take)


@kernel
def follow_pack(
    pack: tuple[Wiring, Members], rules: Rules, plan: np.ndarray, course: np.record, out: np.ndarray
) -> tuple[int, int]:
    return _follow(pack, rules, plan, course, out)
