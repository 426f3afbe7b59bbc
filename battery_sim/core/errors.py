"""The one error and the one warning that users meet, and checks of the values that they type."""

import difflib
import math
import sys
import warnings
from collections.abc import Iterable
from importlib import import_module
from numbers import Integral
from pathlib import Path
from types import ModuleType
from typing import Any

from battery_sim.core.units import KELVIN

COLDEST, HOTTEST = -80.0, 150.0


class InputError(ValueError):
    """Bad input. The message says what was wrong, where, and what to do."""


class BatteryWarning(UserWarning):
    """The work went on, but its result needs care."""


def warn(message: str) -> None:
    """The warning names the user's own line, which is also where Python counts its repeats."""
    level, frame = 2, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("battery_sim."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, BatteryWarning, stacklevel=level)


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest match."""
    choices = sorted(known)
    close = difflib.get_close_matches(str(name).lower(), choices, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return InputError(f"Unknown {what} {str(name)[:200]!r}.{hint} Known: {', '.join(choices)}.")


def check_choice(value: str, what: str, known: Iterable[str]) -> str:
    choices = list(known)
    if value not in choices:
        raise unknown(what, value, choices)
    return value


def check_number(value: Any, field: str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{field} is {str(value)[:40]}. Give a finite number.")
    return number


def check_positive(value: object, field: str, unit: str = "") -> float:
    number = check_number(value, field)
    if number <= 0:
        raise InputError(f"{field} is {f'{number:g} {unit}'.strip()}. Give a number above zero.")
    return number


def check_whole(value: object, field: str, least: int, most: int) -> int:
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        shown = repr(value) if isinstance(value, str) else value
        raise InputError(f"{field} is {shown}. Give a whole number from {least} to {most:,}.")
    return int(value)


def check_soc(value: object, field: str = "soc") -> float:
    soc = check_number(value, field)
    if not 0 <= soc <= 1:
        hint = f": {soc:g} % is {soc / 100:g}" if 1 < soc <= 100 else ""
        raise InputError(f"{field} is {soc:g}. Give a fraction from 0 to 1{hint}.")
    return soc


def check_temperature(value: object, field: str = "temperature") -> float:
    celsius = check_number(value, field)
    if COLDEST <= celsius <= HOTTEST:
        return celsius
    if COLDEST <= celsius - KELVIN <= HOTTEST:
        raise InputError(
            f"{field} is {celsius:g}, which looks like kelvin. "
            f"Give it in °C: {celsius - KELVIN:.5g}."
        )
    raise InputError(f"{field} is {celsius:g} °C. Give one from {COLDEST:g} to {HOTTEST:g} °C.")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or give the command that installs it."""
    try:
        return import_module(module)
    except ImportError:
        checkout = Path(__file__).parents[2]
        where = checkout if (checkout / "pyproject.toml").exists() else "."
        raise InputError(
            f"{purpose} needs {module}, which is not installed. "
            f'In a clone of battery-sim, run: pip install "{where}[{extra}]"'
        ) from None
