"""One refusal with every flag that a file needs, in place of one refusal for each."""

import shlex
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

from battery_sim.core.errors import InputError
from battery_sim.cyclers.options import Options

_Read = TypeVar("_Read")
_MOST_FIXES = 6


class Fixable(InputError):
    """A refusal that advises certain options, so that reading can be tried with them."""

    def __init__(self, message: str, **fix: object) -> None:
        super().__init__(message)
        self.fix = fix


def flags(fix: dict[str, Any]) -> str:
    """Options as they are typed on the command line."""
    columns = [
        f"--column {shlex.quote(f'{r}={name}')}" for r, name in fix.get("columns", {}).items()
    ]
    return " ".join(
        columns + [f"--{key} {value}" for key, value in fix.items() if key != "columns"]
    )


def with_every_fix(read: Callable[[Options], _Read], options: Options, source: str) -> _Read:
    """`read(options)`. If that is refused, its advice is followed to find what else would be."""
    try:
        return read(options)
    except Fixable as refusal:
        first = refusal
    latest: InputError = first
    causes: list[str] = []
    fix: dict[str, Any] = {"columns": {}}
    while isinstance(latest, Fixable) and len(causes) < _MOST_FIXES:
        fix |= {**latest.fix, "columns": fix["columns"] | latest.fix.get("columns", {})}
        try:
            with warnings.catch_warnings(action="ignore"):
                read(
                    options.model_copy(update={**fix, "columns": options.columns | fix["columns"]})
                )
        except InputError as refusal:
            if str(refusal) == str(latest):
                break
            latest = refusal
            causes.append(str(refusal).removeprefix(source).lstrip(":, "))
        else:
            break
    if not causes:
        raise first
    together = "All together" if isinstance(latest, Fixable) else "Give that beside"
    raise InputError(f"{first} Also, {' Also, '.join(causes)} {together}: {flags(fix)}") from None
