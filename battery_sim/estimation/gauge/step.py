"""`gauge`'s functions, for one cell and for cells in series. Its C has them under these names."""

import math
from typing import Annotated

import numpy as np

from battery_sim.core.compiling import equation, procedure
from battery_sim.core.equations import clamp, each, scratch
from battery_sim.estimation.gauge.current import LONGEST, OLDEST, close_sample, open_sample
from battery_sim.estimation.gauge.filter import FIRST_STD, WARP_LEFT, expected_lag, ripeness
from battery_sim.estimation.gauge.foresight import capacity_ah, foresee
from battery_sim.estimation.gauge.state import (
    DISAGREES,
    FLAGS,
    OFFSET,
    PAST,
    SCALE,
    SOC,
    STUCK,
    UNKNOWNS,
    UNTRAINED,
    WRONG_SIGN,
    Cell,
    Model,
    State,
)
from battery_sim.estimation.gauge.tick import first_soc, gather, recall, tick
from battery_sim.estimation.gauge.voltage import (
    UNMOVED,
    beat,
    is_backward,
    is_frozen,
    read_cell,
    soc_now,
    table_temperature,
    warp,
)
from battery_sim.estimation.readings import within

LEAST_STD = 0.001
"""No estimate is surer than this."""
LASTING = 0.005
"""Of the SOC. Over days the filter averages errors of the circuit that in truth repeat."""
EVERY_FLAG = tuple(flag for flag, _ in FLAGS.values())
"""Of `status`."""
HELD, ROOM, LEFT, GIVES, TAKES, LEASTS = range(6)
"""Least among the cells: Ah held, Ah of room, Ah left at the recent load, and the two currents."""
VOLTAGE, UNLOADED, GIVING_OHMS, TAKING_OHMS, TOTALS = range(LEASTS, LEASTS + 5)
"""Summed over the cells."""


@equation
def either(status: int, other: int) -> int:
    """The flags of both."""
    flags = 0
    for k in range(len(EVERY_FLAG)):
        flag = EVERY_FLAG[k]
        flags += flag * max(status // flag % 2, other // flag % 2)
    return flags


@equation
def add_up(
    model: Model, s: State, cell: Cell, unloaded: float, soc: float, totals: np.ndarray
) -> None:
    """The weakest cell limits them all."""
    own = scratch(TOTALS)
    is_first = totals[UNLOADED] <= 0
    own[HELD], own[ROOM] = cell.soc * cell.capacity_ah, (1 - cell.soc) * cell.capacity_ah
    own[UNLOADED] = max(unloaded, model.possible.least_voltage)
    if model.foresees:
        own[LEFT] = max(soc - cell.end_soc, 0.0) * cell.capacity_ah
        gives = (unloaded - model.least_voltage) / cell.discharge_ohms
        own[GIVES] = clamp(gives, 0.0, model.most_discharge)
        own[TAKES] = clamp(
            (model.most_voltage - unloaded) / cell.charge_ohms, 0.0, model.most_charge
        )
        own[VOLTAGE] = cell.mean_voltage
        own[GIVING_OHMS], own[TAKING_OHMS] = cell.discharge_ohms, cell.charge_ohms
    for k in each(LEASTS):
        totals[k] = own[k] if is_first else min(totals[k], own[k])
    for k in each(LEASTS, TOTALS):
        totals[k] += own[k]
    s.std = cell.std if is_first else max(s.std, cell.std)
    s.resistance = cell.resistance if is_first else max(s.resistance, cell.resistance)


@procedure
def follow(
    model: Model,
    s: State,
    cell: Cell,
    voltage: float,
    temperature: float,
    weight: float,
    totals: np.ndarray,
) -> None:
    """One sample of one cell."""
    is_fresh = s.started <= 0 or s.asleep != 0
    if is_fresh:
        cell.beat_voltage = cell.rest_voltage = cell.fast = cell.slow = cell.behind = 0.0
        cell.deaf = 0.0
    status = read_cell(model, s, cell, voltage, temperature, weight)
    is_untrained = int(cell.status) // UNTRAINED % 2 > 0
    cell.beat_voltage += weight * cell.voltage
    if s.beating > 0:
        if cell.capacity_ah <= 0:
            cell.resistance = 1.0
        if cell.p[0] <= 0:
            shown = first_soc(model, cell.voltage, table_temperature(model, cell))
            cell.x[SOC] = shown if cell.deaf <= 0 else 0.5
        unloaded = beat(model, s, cell, totals[UNLOADED] <= 0)
        cell.beat_voltage = 0.0
        soc = soc_now(s, cell)
        if s.ticking > 0:
            past = expected_lag(s.tick, cell.x[SOC])
            gather(model, s, cell, s.tick)
            recall(model, s, cell, s.tick)
            is_untrained = tick(model, s, cell, past)
            cell.rest_voltage = cell.fast = cell.slow = cell.behind = cell.deaf = 0.0
            soc = cell.x[SOC]
            if model.foresees:
                foresee(model, s, cell)
        cell.soc, cell.capacity_ah = clamp(soc, 0.0, 1.0), capacity_ah(model, cell)
        unlearnt = 1 - (1 - WARP_LEFT) * ripeness(s.lived)
        variance = cell.p[0] + LEAST_STD**2 + (unlearnt * warp(model, cell)) ** 2
        variance += ripeness(s.lived) * LASTING**2
        cell.std = min(model.spread * math.sqrt(variance), 2 * FIRST_STD)
        add_up(model, s, cell, unloaded, soc, totals)
    is_untrained = is_untrained or not model.coldest <= cell.temperature <= model.hottest
    status += STUCK * int(is_frozen(s, cell) or cell.unmoved >= UNMOVED)
    status += WRONG_SIGN * int(is_backward(s, cell)) + UNTRAINED * int(is_untrained)
    status += DISAGREES * int(cell.surprise > 1)
    if s.current_status > 0:
        status = either(status, int(s.current_status))
    cell.status = status
    s.status = either(int(s.status), status) if s.status > 0 else status


@equation
def conclude(s: State, totals: np.ndarray) -> None:
    if s.beating > 0:
        s.capacity_ah = totals[HELD] + totals[ROOM]
        s.soc = totals[HELD] / s.capacity_ah if totals[HELD] > 0 else 0.0
        s.energy_wh = totals[LEFT] * totals[VOLTAGE]
        gives, takes = totals[GIVES], totals[TAKES]
        s.discharge_power_w = gives * (totals[UNLOADED] - gives * totals[GIVING_OHMS])
        s.charge_power_w = takes * (totals[UNLOADED] + takes * totals[TAKING_OHMS])
    close_sample(s)


def update(
    model: Model, s: State, current: float, voltage: float, temperature: float, dt: float
) -> float:
    """Take a sample `dt` seconds after the last, with the mean current since then. Gives the SOC.

    Any step from 10 ms to minutes will do, regular or not. Pass NaN for a reading that is missing.
    """
    totals = scratch(TOTALS)
    s.status = 0
    weight = open_sample(model, s, current, dt)
    follow(model, s, s.cell, voltage, temperature, weight, totals)
    conclude(s, totals)
    return s.soc


def step(model: Model, s: State, current: float, voltage: float, temperature: float) -> float:
    """The same, one second after the last sample."""
    return update(model, s, current, voltage, temperature, 1.0)


@procedure
def pack_update(
    model: Model,
    s: State,
    cells: Annotated[np.ndarray, Cell],
    count: int,
    current: float,
    voltages: np.ndarray,
    temperatures: np.ndarray,
    dt: float,
) -> float:
    """The same for `count` cells in series, which must be all zero at the start.

    Gives the pack's usable SOC: zero when its emptiest cell is empty, one when its fullest is full.
    """
    totals = scratch(TOTALS)
    s.status = 0
    weight = open_sample(model, s, current, dt)
    for k in range(count):
        follow(model, s, cells[k], voltages[k], temperatures[k], weight, totals)
    conclude(s, totals)
    return s.soc


@equation
def wake(model: Model, s: State, seconds_asleep: float) -> None:
    """Call before the first sample after a sleep, for a pack too. Negative: of unknown length.

    If that sample is taken before the load is switched on, it shows the current sensor's offset.
    """
    is_known = within(seconds_asleep, 0.0, LONGEST) and s.asleep >= 0
    if s.started > 0:
        s.asleep = s.asleep + seconds_asleep if is_known else -1.0


@equation
def cell_set(model: Model, s: State, cell: Cell, soc: float, std: float) -> None:
    """Tell one cell of a pack its SOC, and how sure that is. Impossible values are ignored."""
    if within(soc, 0.0, 1.0) and within(std, 0.0, 1.0):
        if cell.p[0] <= 0:
            cell.x[SCALE] = model.trust.fade / (1 - model.trust.fade)
            cell.p[OFFSET * (OFFSET + 3) // 2] = model.trust.offset**2
            cell.p[SCALE * (SCALE + 3) // 2] = model.trust.scale**2 + model.trust.fade**2
            for k in range(PAST, UNKNOWNS):
                cell.p[k * (k + 3) // 2] = 1.0
        # What has been counted since the last tick is still to be added.
        shift = soc - soc_now(s, cell)
        cell.x[SOC] += shift
        for k in range(UNKNOWNS):
            cell.p[k * (k + 1) // 2] = 0.0
        cell.soc, cell.std = soc, max(std, LEAST_STD)
        cell.p[0] = (cell.std / model.spread) ** 2
        cell.surprise = 0.0
        # What an unknown sleep did to the SOC is now known.
        s.asleep = OLDEST if s.asleep < 0 else s.asleep


def set_soc(model: Model, s: State, soc: float, std: float) -> None:
    """Tell it the SOC, and how sure that is. Impossible values are ignored."""
    cell_set(model, s, s.cell, soc, std)
    s.soc, s.std = s.cell.soc, s.cell.std


def onnx_step(
    model: Model,
    s: State,
    current: float,
    voltage: float,
    temperature: float,
    dt: float = 1.0,
    seconds_asleep: float = 0.0,
    known_soc: float = -1.0,
    known_std: float = 0.01,
) -> None:
    wake(model, s, seconds_asleep)
    set_soc(model, s, known_soc, known_std)
    update(model, s, current, voltage, temperature, dt)


def onnx_pack_step(
    model: Model,
    s: State,
    cells: np.ndarray,
    count: int,
    current: float,
    voltage: np.ndarray,
    temperature: np.ndarray,
    dt: float,
    seconds_asleep: float,
    known_soc: np.ndarray,
    known_std: np.ndarray,
) -> None:
    wake(model, s, seconds_asleep)
    for k in range(count):
        cell_set(model, s, cells[k], known_soc[k], known_std[k])
    pack_update(model, s, cells, count, current, voltage, temperature, dt)
