"""Which way the current flows, from the state column and from how the voltage answers it."""

import numpy as np

from battery_sim.cyclers.formats import PLAIN
from battery_sim.cyclers.log import Log
from battery_sim.cyclers.repairs.charge import Counter
from battery_sim.cyclers.signals import Floats, peak_of, thinned

_ENOUGH_ROWS = 300_000
_MOST_GARBLED = 0.03  # Of the rows.


def set_sign(log: Log, counter: Counter | None) -> None:
    """Make the current positive on discharge."""
    current, state = log.signals["current"], log.signals.pop("state", None)
    peak = peak_of(current)
    if not peak:
        return
    one_signed = min(current.max(), -current.min()) < 0.01 * peak
    sample = thinned(current)
    odd_share = min(np.mean(sample > 0.01 * peak), np.mean(sample < -0.01 * peak))
    direction = (
        _directions(log, state, counter) if one_signed or odd_share < _MOST_GARBLED else None
    )
    stated = 0.0 if state is None else float(np.nansum(state * current))
    if direction is not None:
        current, as_it_is = np.abs(current) * direction, True
    elif log.options.sign:
        as_it_is = log.options.sign == "discharge-positive"
    else:
        as_it_is = stated > 0 if stated else log.vendor.discharge_positive
    if not as_it_is:
        np.subtract(0.0, current, out=current)  # Unlike negation, this makes no negative zeros.
    # A few rows far above the others must not be the only steps that count.
    bulk = np.quantile(np.abs(sample), 1 - _MOST_GARBLED)
    large = min(peak, 2 * bulk) if bulk > 0.01 * peak else peak
    right, wrong = _votes(log, current[:_ENOUGH_ROWS], large)
    if right + wrong < 20 and len(current) > _ENOUGH_ROWS:
        right, wrong = _votes(log, current, large)
    if one_signed and direction is None and not log.options.sign:
        _check_signed(log, current, peak, (right, wrong))
    if wrong > 2 * right and log.options.sign:
        log.note(f"took the current as {log.options.sign}, against the voltage", doubtful=True)
    elif wrong > 2 * right:
        positive = "charge" if as_it_is else "discharge"
        log.note(f"the current is {positive}-positive, as the voltage shows")
        current = 0.0 - current
    elif (
        right <= 2 * wrong
        and log.vendor is PLAIN
        and not (log.options.sign or stated or direction is not None)
    ):
        doubt = "the voltage does not show the current's sign"
        log.note(f"{doubt}: assumed charge-positive; --sign sets it", doubtful=True)
    log.signals["current"] = current


def _check_signed(log: Log, current: Floats, peak: float, votes: tuple[int, int]) -> None:
    """A current of one sign must move the voltage one way."""
    fix = "Name the column that says charge or discharge with --column state=NAME"
    from_rest = _votes(log, current, peak, from_rest=True)
    edges = np.flatnonzero(np.diff(np.abs(current) > 0.01 * peak, prepend=False, append=False))
    first, last, voltage = edges[::2], edges[1::2] - 1, log.signals["voltage"]
    steady = np.abs(current[last] - current[first]) < 0.05 * np.abs(current[first])
    steady |= log.signals["time"][last] - log.signals["time"][first] > 3600
    sweeps = np.append((voltage[last] - voltage[first])[steady], 0.0)
    if min(from_rest) >= max(2, sum(from_rest) / 5) or min(sweeps.max(), -sweeps.min()) > 0.5:
        raise log.error(
            "the current has one sign, yet it moves the voltage both ways: it looks unsigned. "
            f"{fix}, or overrule this with --sign."
        )
    if min(votes) >= max(10, sum(votes) / 12):
        doubt = "the voltage often moves against the current, which may be unsigned"
        log.note(f"{doubt}. {fix}", doubtful=True)


def _directions(log: Log, state: Floats | None, counter: Counter | None) -> Floats | None:
    """+1 on discharge and −1 on charge for an unsigned current, if another column tells."""
    size, witness = np.abs(log.signals["current"]), "state"
    if state is None and counter and log.sources.keys() >= {"charge_counter", "discharge_counter"}:
        state, witness = np.sign(counter.change) * ~counter.reset, "discharge_counter"
        if min((state == 1).sum(), (state == -1).sum()) < 3:
            return None
    if state is None:
        return None
    usual = [np.median(size[state == way]) if (state == way).any() else 0 for way in (1, -1)]
    signs = {np.sign(log.signals["current"][state == way].sum()) for way in (1, -1)}
    if min(usual) < 1e-3 * size.max() or len(signs) > 1:
        return None
    # A row that only closes a step, such as Maccor's `O`, keeps the direction of the row before.
    known = np.abs(state) == 1
    last = np.maximum.accumulate(np.where(known, np.arange(len(state)), np.argmax(known)))
    log.note(f"the current is unsigned: took its direction from {log.sources[witness].heading!r}")
    return state[last]


def _votes(log: Log, current: Floats, peak: float, from_rest: bool = False) -> tuple[int, int]:
    """How often the voltage falls as `current` rises, as it must, and how often it rises."""
    voltage = log.signals["voltage"][: len(current)]
    rise, jump = np.diff(current), np.diff(voltage)
    noise = 5 * float(np.median(np.abs(jump[:: 1 + len(jump) // 1000]))) + 1e-4
    steps = np.flatnonzero((rise > 0.1 * peak) | (rise < -0.1 * peak))[:20_000]
    steps = steps[~(log.are_suspect(steps) | log.are_suspect(steps + 1))]
    if from_rest:
        steps = steps[np.minimum(np.abs(current[steps]), np.abs(current[steps + 1])) < 0.01 * peak]
    response = jump[steps]
    for side in (np.maximum(steps - 1, 0), np.minimum(steps + 1, len(rise) - 1)):
        # Some cyclers log the voltage one row before the current, or one after.
        late = (np.abs(response) < noise) & (np.abs(rise[side]) < 0.02 * peak)
        response = np.where(late, jump[side], response)
    # Where most rows are steps, what looks like noise is the answer to them.
    largest = np.abs(response).max(initial=0) if len(steps) > len(jump) / 20 else np.inf
    clear = np.abs(response) > min(noise, 0.5 * largest)
    # At a knee the voltage moves fast whatever the current does.
    clear &= np.abs(response) > 2 * np.abs(
        jump.take(np.add.outer(steps, [-2, 2]), mode="clip")
    ).min(axis=1, initial=np.inf) * (len(jump) > 20)
    product = (response * rise[steps])[clear]
    right, wrong = int((product < 0).sum()), int((product > 0).sum())
    if from_rest or right + wrong >= 10 or max(right, wrong) > 2 * min(right, wrong):
        return right, wrong
    # Too few steps to tell, but over time the voltage also falls on discharge.
    suspect = log.are_suspect(np.arange(len(current)))
    drift = float(current[1:] @ (jump * ~(suspect[1:] | suspect[:-1]))) / peak
    enough = 2 * noise if log.vendor is PLAIN else 0.05
    return int(drift < -min(enough, 0.05)), int(drift > min(enough, 0.05))
