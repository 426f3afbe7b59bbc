"""The three forms of a recipe's value: fixed, a list to cross with the others, or a random draw."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from battery_sim.core.errors import InputError, check_number, unknown

DISTRIBUTIONS = ("uniform", "log_uniform", "normal", "log_normal", "choice")
SIGMAS = 3.0
"""Normal draws stay within this many standard deviations, so that their range can be checked."""

Given: TypeAlias = Any
"""A setting as a recipe gives it: a value of its own kind, a list of them, or a draw."""
Check = Callable[[Given], Given]


@dataclass(frozen=True)
class Draw:
    distribution: str
    arguments: tuple[Given, ...]

    def sample(self, rng: np.random.Generator) -> Given:
        if self.distribution == "choice":
            return self.arguments[int(rng.random() * len(self.arguments))]
        if self.distribution.endswith("uniform"):
            return self._at(rng.random())
        while abs(deviation := rng.standard_normal()) > SIGMAS:
            pass
        return self._at(deviation)

    def extremes(self) -> tuple[Given, ...]:
        """The ends of the range, or every choice."""
        if self.distribution.startswith(("choice", "uniform", "log_uniform")):
            return self.arguments
        return self._at(-SIGMAS), self._at(SIGMAS)

    def _at(self, position: float) -> float:
        a, b = self.arguments
        match self.distribution:
            case "uniform":
                return a + position * (b - a)
            case "log_uniform":
                return a * (b / a) ** position
            case "normal":
                return a + position * b
        return a * math.exp(min(position * b, 700))


def options(given: Given, check: Check) -> tuple[Given, ...]:
    """The points of one axis of the grid: each a checked value or a `Draw`."""
    items: list[Given] = (
        list(given) if isinstance(given, list | tuple | range | np.ndarray) else [given]
    )
    if not items:
        raise InputError("the list is empty. Give at least one value.")
    return tuple(_draw(item, check) if _is_draw(item) else check(item) for item in items)


def possibilities(axis: tuple[Given, ...]) -> list[Given]:
    """Every value on an axis, with each random range as its two ends."""
    return [v for point in axis for v in (point.extremes() if isinstance(point, Draw) else [point])]


def number(value: object) -> float:
    if isinstance(value, Mapping):
        if len(value) == 1:
            raise unknown("distribution", next(iter(value)), DISTRIBUTIONS)
        raise InputError("a draw has one key, as in { uniform = [0, 1] }.")
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"got {str(value)[:40]!r}. Give a number, without quotes or a unit.")
    return check_number(value, "the value")


def within(low: float, high: float) -> Check:
    def check(value: object) -> float:
        if not low <= (checked := number(value)) <= high:
            raise InputError(f"got {checked:g}. Give a number from {low:g} to {high:g}.")
        return checked

    return check


def _is_draw(item: object) -> bool:
    return isinstance(item, Mapping) and len(item) == 1 and next(iter(item)) in DISTRIBUTIONS


def _draw(table: Mapping[str, Given], check: Check) -> Draw:
    ((distribution, arguments),) = table.items()
    if not isinstance(arguments, list | tuple | np.ndarray) or not len(arguments):
        raise InputError(f"{distribution} takes a list, as in {{ {distribution} = [1, 2] }}.")
    if distribution == "choice":
        return Draw(distribution, tuple(map(check, arguments)))
    spread = distribution.endswith("normal")
    form = "[centre, standard deviation]" if spread else "[lowest, highest]"
    numbers = tuple(map(number, arguments))
    if len(numbers) != 2 or numbers[1] < (0 if spread else numbers[0]):
        raise InputError(f"{distribution} takes {form}, and got {list(numbers)[:4]}.")
    if distribution.startswith("log") and numbers[0] <= 0:
        raise InputError(f"{distribution} takes {form}, the first above zero.")
    draw = Draw(distribution, numbers)
    try:
        checked = [check(end) for end in draw.extremes()]
    except InputError as error:
        if not spread:
            raise
        raise InputError(f"at {SIGMAS:g} standard deviations, {error}") from None
    if not all(isinstance(end, float) for end in checked):
        raise InputError(f"{distribution} draws any number. Use `choice` here.")
    return draw
