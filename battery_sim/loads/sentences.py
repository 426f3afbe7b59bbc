"""Reads one step of a protocol, such as "Discharge at 2C for 10 minutes or until 3 V"."""

import difflib
import math
import re
from dataclasses import dataclass
from typing import NamedTuple

from battery_sim.core.errors import InputError

VERBS = ("discharge", "charge", "hold", "rest", "drive", "run", "replay", "repeat")
_EXAMPLES = {
    "discharge": "Discharge at 2C for 10 minutes or until 3 V",
    "charge": "Charge at 500 mA until 4.2 V",
    "hold": "Hold at 4.2 V until C/20",
    "rest": "Rest for 1 hour",
    "drive": "Drive us06 until 20% SOC",
    "run": "Run cccv-charge",
    "replay": "Replay car.csv from 150 Ah for 7 days",
    "repeat": "Repeat 3 times:",
}
NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?"
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6}
_SECONDS = {
    **dict.fromkeys(("ms", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("m", "min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
}
_LIMITS = {"empty": 0.0, "lower limit": 0.0, "full": 1.0, "upper limit": 1.0}
_CLAUSE = re.compile(r" (?:or )?(for|until) ", re.IGNORECASE)


class Amount(NamedTuple):
    value: float
    unit: str
    """A, W, V, S; C and P (the current and the power that empty the cell in an hour); soc; ocv (the
    rest voltage at that SOC); or limit (the lower voltage limit for 0, the upper for 1)."""
    side: str = ""
    """Of an end condition: "<" or ">", where it says on which side the step ends."""


@dataclass(frozen=True, eq=False)
class Instruction:
    where: str
    """File, line and text, for errors."""
    verb: str
    level: Amount = Amount(0.0, "A")  # noqa: RUF009
    """Positive on discharge."""
    duration: float | None = None
    period: float | None = None
    until: tuple[Amount, ...] = ()
    name: str = ""
    """What to drive or run."""
    times: int | None = None
    body: tuple["Instruction", ...] = ()
    """What to repeat."""
    duty_cycle: bool = False
    """Written to go on until empty, so that its charging is a vehicle's regeneration."""
    chance: float = 1.0
    """That the body is run at all."""
    varying: tuple[float, float] | None = None
    """How far the demand strays from the level, in its unit, and the mean seconds between jumps."""
    ranged: str = ""
    """The text of a step with ranges such as "20 to 50 minutes", which `drawn` settles."""


EMPTY = Amount(0.0, "limit")


def folded(text: str) -> str:
    return " ".join(text.lower().split())


def parse_step(text: str, where: str) -> Instruction:
    verb = text.split()[0].lower()
    if verb not in VERBS:
        if not re.search(r"\s(at|for|until)\s", text, re.IGNORECASE):
            return Instruction(where, "run", name=text)
        close = difflib.get_close_matches(verb, VERBS, n=1)
        hint = f"Did you mean {close[0].title()!r}? " if close else ""
        verbs = ", ".join(map(str.title, VERBS))
        raise InputError(f"{where}: unknown step. {hint}A step begins with one of {verbs}.")
    try:
        return _sentence(verb, " ".join(text.rstrip(".,").split())[len(verb) :], where)
    except ValueError as error:
        raise InputError(f"{where}: {error}. For example: {_EXAMPLES[verb]!r}.") from None


def _sentence(verb: str, text: str, where: str) -> Instruction:
    duration, period, until = None, None, []
    if match := re.search(r" ?\(([^()]*) period\)$", text, re.IGNORECASE):
        text, period = text[: match.start()], _seconds(match[1])
    head, *clauses = _CLAUSE.split(text)
    for word, value in zip(clauses[::2], clauses[1::2], strict=True):
        if word.lower() == "until":
            until += [_end(part, verb) for part in value.split(" or ")]
        elif duration is not None:
            raise ValueError("it has two durations")
        else:
            duration = _seconds(value)
    _check_ends("resistor" if re.search("(?i)ohm|Ω", head) else verb, until)
    if verb == "replay":
        name, times = _name_and_count(head.strip())
        name, size = _name_and_capacity(name)
        return Instruction(where, verb, size, duration, period, (*until,), name, times)
    if verb in ("drive", "run"):
        name, times = _name_and_count(head.strip())
        return Instruction(
            where, "run", duration=duration, period=period, until=(*until,), name=name, times=times
        )
    head, _, strays = re.sub("(?i) varying by ", " varying by ", head).partition(" varying by ")
    level = _level(verb, head.strip())
    if strays:
        varying = _varying(strays, level, duration)
        return Instruction(where, verb, level, duration, period, tuple(until), varying=varying)
    if duration is None and not until:
        raise ValueError("it never ends. Add 'for' and a time, or 'until' and a condition")
    if duration is None and level.value == 0 and verb != "hold":
        raise ValueError("it never ends, since no current flows")
    return Instruction(where, verb, level, duration, period, tuple(until))


def _varying(text: str, level: Amount, duration: float | None) -> tuple[float, float]:
    amount, _, every = text.lower().partition(" every ")
    if not every or duration is None or level.unit not in ("A", "C", "W", "P"):
        raise ValueError("write a varying load as '... varying by 1C every 5 seconds for 1 hour'")
    if (strays := _quantity(amount)).unit != level.unit:
        raise ValueError(f"it varies in another unit than its level's, {level.unit}")
    return strays.value, _seconds(every)


def _name_and_count(text: str) -> tuple[str, int | None]:
    match = re.fullmatch(r"(.+) (?:(\d{1,9}) times?|(once))", text, re.IGNORECASE)
    name, times = (match[1], int(match[2] or 1)) if match else (text, None)
    if not name or times == 0:
        raise ValueError("it has nothing to run")
    return name, times


def _name_and_capacity(text: str) -> tuple[str, Amount]:
    """Zero stands for the capacity that the log itself records."""
    match = re.fullmatch(rf"(.+) from ({NUMBER}) ?(m?)ah", text, re.IGNORECASE)
    if match is None:
        return text, Amount(0.0, "Ah")
    if not 0 < float(match[2]) <= 1e9:
        raise ValueError("the capacity should be above zero")
    return match[1], Amount(float(match[2]) * _PREFIXES[match[3].lower()], "Ah")


def _level(verb: str, text: str) -> Amount:
    if verb == "rest":
        if text:
            raise ValueError(f"{text!r} has no place in a rest")
        return Amount(0.0, "A")
    if not text.lower().startswith("at "):
        raise ValueError(f"{verb.title()!r} needs 'at' and a level")
    level = _quantity(text[3:])
    if verb == "hold":
        if level.unit not in ("V", "ocv", "limit"):
            raise ValueError("a hold is at a voltage")
        return level
    if level.unit not in ("A", "C", "W", "P", "S"):
        raise ValueError("the level should be a current, a C-rate, a power or a resistance")
    return level if verb == "discharge" else Amount(-level.value, level.unit)


def _end(text: str, verb: str) -> Amount:
    side = text[:1] if text.startswith(("<", ">")) else ""
    end = _quantity(text.removeprefix(side).removeprefix("="))._replace(side=side)
    falls = end.unit in ("A", "C") or verb == "discharge"
    if side and (falls or verb == "charge") and falls != (side == "<"):
        raise ValueError(
            f"this step moves the other way, so {text!r} would end it at once or never"
        )
    return end


def _check_ends(verb: str, until: list[Amount]) -> None:
    allowed: tuple[str, ...] = {"rest": (), "hold": ("A", "C", "soc")}.get(
        verb, ("V", "ocv", "limit", "soc")
    )
    if verb == "resistor":
        allowed += ("A", "C")
    if any(end.unit not in allowed for end in until):
        ends = {"rest": "a time only", "hold": "a time, a current or a SOC"}
        raise ValueError(f"this step can end at {ends.get(verb, 'a time, a voltage or a SOC')}")
    if any(end.value == 0 and end.unit in ("A", "C") for end in until):
        raise ValueError("the current never falls to zero. Give a small one")


def _seconds(text: str) -> float:
    match = re.fullmatch(rf"({NUMBER}) ?([a-z]+)", folded(text))
    if not match or match[2] not in _SECONDS:
        raise ValueError(f"{text!r} is not a time in seconds, minutes, hours or days")
    seconds = float(match[1]) * _SECONDS[match[2]]
    if not 1e-6 <= seconds <= 1e10:
        raise ValueError(f"{text!r} is outside the range from a microsecond to 300 years")
    return seconds


def _quantity(text: str) -> Amount:
    plain = folded(text).removeprefix("the ").replace("voltage limit", "limit")
    if plain in _LIMITS:
        return Amount(_LIMITS[plain], "limit")
    if match := re.fullmatch(rf"({NUMBER}) ?% ?(soc|ocv)", plain):
        if not 0 <= float(match[1]) <= 100:
            raise ValueError(f"{text!r} is outside 0 to 100 %")
        return Amount(float(match[1]) / 100, match[2])
    if match := re.fullmatch(rf"({NUMBER}) ?([km]?) ?(?:ohms?|ω)", plain):
        if re.search("(?i:\\d ?)M ?[OoΩΩ]", text):
            raise ValueError("'M' could be meant as milli. Write mOhm or kOhm")
        ohms = float(match[1]) * _PREFIXES[match[2]]
        value, unit = 1 / ohms if ohms else math.inf, "s"
    elif match := re.fullmatch(rf"({NUMBER})? ?([cp]) ?/ ?({NUMBER})", plain):
        value = float(match[1] or 1) / float(match[3]) if float(match[3]) else math.inf
        unit = match[2]
    elif match := re.fullmatch(rf"({NUMBER}) ?([kmuµμ]?)([awv])|({NUMBER}) ?([cp])", plain):
        if "MW" in text:
            raise ValueError("'MW' could be meant as mW. Write mW or kW")
        value = float(match[1] or match[4]) * _PREFIXES[match[2] or ""]
        unit = match[3] or match[5]
    else:
        raise ValueError(
            f"cannot read {text!r}. Write a number, with a decimal point, and one of the units "
            "A, mA, C, W, mW, P, Ohm, V, % SOC and % OCV"
        )
    if not 0 <= value <= 1e9:
        raise ValueError(f"{text!r} is negative or too large. The verb gives the direction")
    return Amount(value, unit.upper())
