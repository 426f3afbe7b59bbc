"""Parses a test protocol: its lines, repeats and chances, and the ranges that a seed settles."""

import re
from dataclasses import replace
from functools import lru_cache

import numpy as np

from battery_sim.core.errors import InputError
from battery_sim.loads.sentences import EMPTY, NUMBER, Instruction, folded, parse_step

MAX_LINES = 100_000
MAX_LINE_LENGTH = 1_000
MAX_NESTING = 8


_RANGE = re.compile(rf"\b(for|until|or|at|by|repeat) +({NUMBER}) to ({NUMBER})", re.IGNORECASE)
_CHANCE = re.compile(rf"with a chance of ({NUMBER}) ?% ?:?")


@lru_cache(maxsize=256)
def parse_protocol(text: str, source: str = "") -> tuple[Instruction, ...]:
    """One step per line, or between semicolons. The steps under a `Repeat` are indented."""
    lines = []
    for number, line in enumerate(text.expandtabs(4).replace("\xa0", " ").split("\n"), 1):
        line = re.split(r"(?:^|\s)#", line, maxsplit=1)[0]
        place = f"{source or 'The protocol'}, line {number:,}"
        indent = len(line) - len(line.lstrip())
        lines += [(indent, step.strip(), place) for step in line.split(";") if step.strip()]
        if len(lines) > MAX_LINES:
            raise InputError(f"{place}: over the limit of {MAX_LINES:,} steps. Use `Repeat`.")
    if not lines:
        raise InputError(f"{source or 'The protocol'} has no steps. Add one: 'Rest for 1 hour'.")
    return _block(lines, 0)


def _block(lines: list[tuple[int, str, str]], depth: int) -> tuple[Instruction, ...]:
    steps, start = [], 0
    while start < len(lines):
        indent, text, place = lines[start]
        where, end = f"{place} ({text[:80]!r})", start + 1
        if len(text) > MAX_LINE_LENGTH:
            raise InputError(f"{where}: over the limit of {MAX_LINE_LENGTH:,} characters a step.")
        body: tuple[Instruction, ...] = ()
        if _opens_block(text):
            while end < len(lines) and lines[end][0] > indent:
                end += 1
            if depth == MAX_NESTING:
                raise InputError(f"{where}: repeats nest deeper than {MAX_NESTING}. Flatten them.")
            body = _block(lines[start + 1 : end], depth + 1)
        steps.append(_checked(text, where, body))
        start = end
    return tuple(steps)


def _opens_block(text: str) -> bool:
    return text.lower().split()[0].rstrip(":") == "repeat" or folded(text)[:13] == "with a chance"


def _checked(text: str, where: str, body: tuple[Instruction, ...]) -> Instruction:
    """A step with ranges is tried at both of their ends, so that no draw can be refused later."""
    ranges = [(float(low), float(high)) for _, low, high in _RANGE.findall(text)]
    if any(low > high for low, high in ranges):
        raise InputError(f"{where}: a range runs backward. Put the smaller number first.")
    if not ranges:
        return _instruction(text, where, body)
    _, highest = (_instruction(_RANGE.sub(rf"\1 \{end}", text), where, body) for end in (2, 3))
    return replace(highest, ranged=text)


def drawn(instruction: Instruction, rng: np.random.Generator) -> Instruction:
    """The step with each of its ranges replaced by a uniform draw."""

    def draw(match: re.Match[str]) -> str:
        if match[1].lower() == "repeat":
            return f"repeat {rng.integers(int(match[2]), int(match[3]), endpoint=True)}"
        return f"{match[1]} {rng.uniform(float(match[2]), float(match[3]))!r}"

    return _instruction(_RANGE.sub(draw, instruction.ranged), instruction.where, instruction.body)


def _instruction(text: str, where: str, body: tuple[Instruction, ...]) -> Instruction:
    if not _opens_block(text):
        return parse_step(text, where)
    return (_repeat if text[0] in "rR" else _sometimes)(text, where, body)


def _sometimes(text: str, where: str, body: tuple[Instruction, ...]) -> Instruction:
    match = _CHANCE.fullmatch(folded(text))
    if not (match and 0 <= float(match[1]) <= 100 and body):
        raise InputError(f"{where}: write 'With a chance of 30%:', and indent its steps below it.")
    return Instruction(where, "repeat", times=1, body=body, chance=float(match[1]) / 100)


def _repeat(text: str, where: str, body: tuple[Instruction, ...]) -> Instruction:
    match = re.fullmatch(r"repeat (?:(\d{1,9}) times?|until empty) ?:?", folded(text))
    if not match or (match[1] and int(match[1]) == 0):
        raise InputError(f"{where}: write 'Repeat 3 times:' or 'Repeat until empty:'.")
    if not body:
        raise InputError(f"{where}: nothing to repeat. Put its steps on indented lines below it.")
    if match[1]:
        return Instruction(where, "repeat", times=int(match[1]), body=body)
    return Instruction(where, "repeat", until=(EMPTY,), body=body, duty_cycle=True)
