"""Units and sensors, checked against what a cell can do."""

import numpy as np

from battery_sim.core.errors import COLDEST
from battery_sim.core.units import KELVIN
from battery_sim.cyclers.formats import BDF, OWN, PLAIN
from battery_sim.cyclers.log import Log, Mask, load_more
from battery_sim.cyclers.repairs.charge import Counter, counter_ratio, long_steps
from battery_sim.cyclers.repairs.clock import TIME_UNITS
from battery_sim.cyclers.repairs.garbled import LEAST_OHMS, bridged, conductance, excursions
from battery_sim.cyclers.signals import Floats, peak_of, thinned

# Beyond any single cell that is made, with room to spare.
_MOST_AMPERES = 2_000.0
_IMPOSSIBLE_AMPERES = 50_000.0  # Beyond a short circuit of a pack.
_MOST_AMPERE_HOURS = 1_500.0
_LARGE_AMPERE_HOURS = 600.0  # Such cells exist, but nobody tests them at 4C or at C/50.
_MOST_VOLTS = 1_500.0
_HOTTEST_READING = 200.0
_HOTTEST_TEST = 64.0  # Few cells are tested above 60 °C, while a cool room is 64 °F.
_SPIKE_KELVIN = 15.0


def check_voltage(log: Log) -> None:
    source, voltage = log.sources["voltage"], log.signals["voltage"]
    if "counter_electrode" in log.signals:
        counter = log.signals.pop("counter_electrode")
        if np.isfinite(counter).mean() > 0.5:
            voltage = voltage - bridged(counter, ~np.isfinite(counter))
            log.note(
                f"the cell's voltage is {source.heading!r} less "
                f"{log.sources['counter_electrode'].heading!r}"
            )
    typical, top = np.quantile(thinned(voltage), [0.5, 0.95])
    if not source.settled:
        # A half cell spends most of its time at tens of millivolts, but starts near 3 V.
        is_rack = source.unit == "v" and typical > 800
        if typical > _MOST_VOLTS or (
            typical > 20 and 1000 < voltage[:2].min() < 5000 and not is_rack
        ):
            log.note(
                f"{source.heading!r} is in mV, judging by its values", doubtful=bool(source.unit)
            )
            voltage, typical = voltage / 1000, typical / 1000
        elif source.unit.startswith("m") and 0 < typical <= top < 0.006:
            log.note(f"{source.heading!r} is in V, judging by its values", doubtful=True)
            voltage, typical = voltage * 1000, typical * 1000
    if abs(typical) > _MOST_VOLTS:
        raise log.error(
            f"{source.heading!r} reads about {typical:,.0f} V, which no battery has. Give its unit "
            "with --unit voltage=UNIT, or choose another with --column voltage=NAME."
        )
    if typical < -0.5:
        log.note("the voltage is negative: check that the leads were not swapped", doubtful=True)
    log.signals["voltage"] = voltage


def check_temperatures(log: Log) -> None:
    for role in ("temperature", "ambient_temperature"):
        if role not in log.signals:
            continue
        source, reading = log.sources[role], log.signals.pop(role)
        if source.unit in ("f", "degf", "fahrenheit"):
            reading = (reading - 32) / 1.8
        elif source.unit in ("k", "kelvin"):
            reading = reading - KELVIN
        elif not source.settled and np.mean((reading > 220) & (reading < 380)) > 0.9:
            log.note(f"{source.heading!r} is in kelvin, judging by its values", doubtful=True)
            reading = reading - KELVIN
        elif not source.unit and _HOTTEST_TEST < np.nanmedian(np.append(thinned(reading), 0)) < 150:
            doubt = f"{source.heading!r} has no unit, and is hot for °C"
            log.note(f"{doubt}; if it is in °F, give --unit {role}=F", doubtful=True)
        live = (reading > COLDEST) & (reading < _HOTTEST_READING)
        all_zero = not reading[live].any() and log.options.temperature != 0
        # Cyclers write zeros for an idle channel, but in a table of one's own they may be true.
        if all_zero and live.all() and log.vendor in (PLAIN, OWN, BDF):
            log.zero_sensor = log.sources.pop(role).heading
            continue
        if all_zero or not live.any() or np.isfinite(reading[~live]).sum() > live.sum():
            log.note(f"ignored {source.heading!r}, which reads like an unconnected sensor")
            del log.sources[role]
            continue
        if not live.all() or np.ptp(reading) > _SPIKE_KELVIN:
            live &= ~_spikes(bridged(reading, ~live), log.signals["time"])
        if not live.all():
            log.note(
                f"interpolated {source.heading!r} where it has no true reading ({log.where(~live)})"
            )
            time = log.signals["time"]
            reading = np.interp(time, time[live], reading[live])
        log.signals[role] = reading


def _spikes(reading: Floats, time: Floats) -> Mask:
    """Codes such as −40 and 85, to which a sensor leaps faster than a cell can heat or cool."""
    leaps = np.abs(np.diff(reading))
    rows = np.flatnonzero(leaps > _SPIKE_KELVIN)
    return excursions(
        reading, rows[leaps[rows] > 0.2 * (time[rows + 1] - time[rows])], _SPIKE_KELVIN
    )


def check_scales(log: Log, counter: Counter | None) -> None:
    """Catch a current in mA or a time in ms under another heading, or under none."""
    _settle_scales(log, counter)
    current = log.signals["current"]
    if (peak := peak_of(current)) > _IMPOSSIBLE_AMPERES:
        raise log.error(
            f"no battery gives {peak:,.6g} A. Delete such rows, or give the unit with --unit "
            "current=UNIT.",
            int(np.argmax(np.abs(current))),
        )


def _settle_scales(log: Log, counter: Counter | None) -> None:
    ratio = counter_ratio(log, counter) if counter else None
    if ratio and _near(ratio, 1):
        return
    current_is_sure = log.sources["current"].settled
    if "power" in log.sources and not current_is_sure and (factor := _power_factor(log)):
        if factor != 1 and (ratio is None or _near(ratio, factor)):
            _rescale(
                log, "current", factor, f"is in {'mA' if factor < 1 else 'A'}, as the power shows"
            )
            return
        current_is_sure = factor == 1
    if counter and ratio and _check_against_counter(log, counter, ratio, current_is_sure):
        return
    if not current_is_sure:
        _check_peak(log)
    if not (current_is_sure and log.time_is_sure):
        _check_capacity(log)
    _check_pace(log)


def _check_peak(log: Log) -> None:
    """Thousands of amperes are milliamperes, unless the resistance is that of a very large cell."""
    current, voltage = log.signals["current"], log.signals["voltage"]
    peak = peak_of(current)
    if peak < 200 or log.sources["current"].unit == "ma":
        return
    size = np.abs(current)
    high = size > 0.1 * peak
    if peak > _MOST_AMPERES and high.sum() == 1:
        raise log.error(
            f"a lone current of {peak:,.6g} A is no measurement. Delete the row, or give "
            "--unit current=A to keep it.",
            int(np.argmax(high)),
        )
    rise = np.diff(current)
    steps = np.flatnonzero(np.abs(rise) > 0.1 * peak)
    jumps = np.abs(voltage[np.minimum(steps + 2, len(rise))] - voltage[np.maximum(steps - 1, 0)])
    too_stiff = steps.size > 1 and np.median(jumps / np.abs(rise[steps])) < LEAST_OHMS
    too_stiff = too_stiff and np.greater(conductance(log, 0.5) or np.inf, 1 / LEAST_OHMS)
    held = np.ptp(np.cumsum(current[1:] * np.diff(log.signals["time"]))) / 3600
    may_be_true = (
        log.sources["current"].unit and held < _LARGE_AMPERE_HOURS and peak < 4 * _MOST_AMPERES
    )
    if too_stiff or (peak > _MOST_AMPERES and not may_be_true):
        _rescale(log, "current", 1e-3, "is in mA, judging by its values")
    elif peak > _MOST_AMPERES:
        log.note(
            f"the current reaches {peak:,.0f} A; if it is in mA, give --unit current=mA",
            doubtful=True,
        )


def _check_capacity(log: Log) -> None:
    """With no other column as a witness, a wrong unit shows as a cell too large to be true."""
    current, time = log.signals["current"][1:], log.signals["time"]
    peak, stride = peak_of(current), 1 + len(time) // 1000
    is_sparse = np.median(time[1::stride] - time[:-1:stride]) >= 10
    if not is_sparse and peak < 100:
        return
    step = np.diff(time)
    step[long_steps(step, 10)] = 0.0  # What flowed while a system slept is not known.
    charge = np.cumsum(current * step) / 3600
    # The net charge of a long test drifts, so there only a single stretch of load counts.
    turns = np.concatenate([[0], np.flatnonzero(np.diff(np.sign(current))), [-1]])
    held = np.ptp(charge) if np.ptp(charge) > 0.2 * np.abs(current) @ step / 3600 else 0.0
    held = max(held, np.abs(np.diff(charge[turns])).max())
    size = f"as labelled, the cell would hold {held:,.{0 if held > 10 else 3}f} Ah"
    if held > _MOST_AMPERE_HOURS and (log.time_is_sure or (peak > 1000 and not is_sparse)):
        _rescale(log, "current", 1e-3, f"is in mA: {size}")
    elif held > _MOST_AMPERE_HOURS or (
        held > max(_LARGE_AMPERE_HOURS, 50 * peak) and not log.time_is_sure
    ):
        raise log.error(
            f"{size}. If time is in milliseconds give --unit time=ms; if current is in mA, "
            "--unit current=mA; if all is as labelled, --unit time=s --unit current=A."
        )
    elif is_sparse and not log.time_is_sure and held > min(max(50, 25 * peak), 2000 * peak):
        log.note(f"{size}; if time is in milliseconds, give --unit time=ms", doubtful=True)


def _check_pace(log: Log) -> None:
    """No cell crosses its voltage range in minutes over thousands of rows: is time in hours?"""
    clock, time = log.sources.get("time"), log.signals["time"]
    if clock is None or clock.unit or log.time_is_sure:
        return
    if time[-1] < 0.02 * len(time) and np.ptp(log.signals["voltage"]) > 0.5:
        doubt = f"{clock.heading!r} has no unit, and as seconds the test lasts {time[-1]:.3g} s"
        log.note(
            f"{doubt}; if it is in hours or minutes, give --unit time=h or time=min", doubtful=True
        )


def _near(ratio: float, expected: float) -> bool:
    return 0.7 < ratio / expected < 1.4


def _rescale(log: Log, role: str, factor: float, reason: str) -> None:
    source = log.sources.get(role) or log.sources["step_time"]
    log.note(f"{source.heading!r} {reason}", doubtful=bool(source.unit))
    log.signals[role] = log.signals[role] * factor


def _power_factor(log: Log) -> float | None:
    """The factor that a power column calls for in the current, if it is a clean one."""
    if not log.sources["power"].unit:
        return None
    product = np.abs(log.signals["current"] * log.signals["voltage"])
    loaded = product > 0.05 * product.max()
    ratios = np.nan_to_num(np.abs(load_more(log, "power")[loaded])) / product[loaded]
    ratio = float(np.median(thinned(ratios))) if loaded.any() else 0.0
    return next((factor for factor in (1, 1e-3, 1e3) if _near(ratio, factor)), None)


def _check_against_counter(log: Log, counter: Counter, ratio: float, current_is_sure: bool) -> bool:
    """Blame a clean factor between counter and current on the one column whose unit is in doubt."""
    counted = next(source for role, source in log.sources.items() if role.endswith("counter"))
    clock = log.sources.get("time") or log.sources.get("step_time")
    if _near(ratio, 1e3) and not counted.unit:
        log.note(f"{counted.heading!r} is in mAh, as the current shows")
        counter.change[:] /= 1000
        return True
    current_unit = log.sources["current"].unit
    if _near(ratio, 1e-3) and not current_is_sure:
        huge = np.abs(log.signals["current"]).max() > _MOST_AMPERES
        if log.time_is_sure or huge or (clock and clock.unit and not current_unit):
            _rescale(log, "current", 1e-3, "is in mA, as the charge counter shows")
            return True
    for unit, factor in TIME_UNITS.items():
        if clock and _near(ratio, factor) and not log.time_is_sure:
            if factor > 1 or current_is_sure or (current_unit and not clock.unit):
                _rescale(log, "time", factor, f"is in {unit}, as the charge counter shows")
                return True
            raise log.error(
                f"the current adds up to {1 / factor:,.0f} times what the charge counter shows. "
                f"If time is in {unit} give --unit time={unit}; if current is in mA, --unit "
                "current=mA."
            )
    return False
