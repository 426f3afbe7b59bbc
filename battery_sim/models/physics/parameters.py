"""What a physics cell is made from, and its PyBaMM parameter values."""

import hashlib
import json
import os
import uuid
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from importlib import metadata
from types import ModuleType
from typing import TYPE_CHECKING, Any

from pydantic import ValidationError

from battery_sim.core.errors import InputError
from battery_sim.models.physics import bpx_files
from battery_sim.models.physics.options import borrow_side_reactions
from battery_sim.models.physics.overrides import (
    Overrides,
    apply_overrides,
    check_name,
    check_overrides,
    check_value,
)

if TYPE_CHECKING:
    from pybamm import ParameterValues, Symbol

LEAD = "Molar volume of lead [m3.mol-1]"
BUILT_IN = ("Reference temperature [K]",)
"""PyBaMM scales its states by this number, so it alone cannot be left open in a built model."""


@dataclass(frozen=True, eq=False)
class Parameters:
    """A set's name, a checked BPX file's content or a `ParameterValues`, and changes to it."""

    base: Any
    label: str
    """What messages call it."""
    overrides: Overrides = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    """PyBaMM's model options."""
    token: str = field(default_factory=lambda: uuid.uuid4().hex)
    """Stands for what cannot be spelt out: a `ParameterValues`, and functions."""

    @property
    def is_plain(self) -> bool:
        """Whether names and numbers say it all, so that it can be written to a file."""
        numbers = all(isinstance(value, float) for value in self.overrides.values())
        return numbers and isinstance(self.base, str | dict)

    @cached_property
    def numbers(self) -> dict[str, float]:
        """The overrides that are inputs of the built model, in its order."""
        given = {name: self.overrides[name] for name in sorted(self.overrides)}
        return {k: v for k, v in given.items() if isinstance(v, float) and k not in BUILT_IN}

    @cached_property
    def identity(self) -> str:
        """Equal, in any process, for parameters that differ only in the values of `numbers`."""
        content = self.base if self.is_plain else self.token
        fixed = [self.overrides.get(name) for name in BUILT_IN]
        spelt = json.dumps([content, list(self.numbers), fixed, self.options], sort_keys=True)
        return hashlib.sha256(spelt.encode()).hexdigest()

    def changed(self, overrides: object) -> "Parameters":
        new = check_overrides(overrides, self.label)
        touches_function = any(callable(new[k]) or callable(self.overrides.get(k)) for k in new)
        token = uuid.uuid4().hex if touches_function else self.token
        return replace(self, overrides={**self.overrides, **new}, token=token)

    def base_values(self) -> "ParameterValues":
        """A fresh `pybamm.ParameterValues`, without the overrides."""
        pybamm = import_pybamm()
        with explained(self.label, "cannot be read by PyBaMM"):
            if isinstance(self.base, dict):
                content = bpx_files.for_pybamm(self.base)
                with bpx_files.leaving_no_files():
                    values = pybamm.ParameterValues.create_from_bpx_obj(content)
            else:
                values = pybamm.ParameterValues(self.base).copy()
        borrow_side_reactions(pybamm, values, self.options, self.label)
        return values

    def values(self, stand_ins: Mapping[str, "Symbol"] | None = None) -> "ParameterValues":
        """With the overrides, or for some of them their `stand_ins`."""
        values = self.base_values()
        # An option may call for parameters that the set lacks. Those are checked after the build.
        for name in () if self.options else self.overrides:
            check_name(name, list(values.keys()), self.label)
        overrides = {**self.overrides, **(stand_ins or {})}
        with explained(self.label, "cannot take its overrides"):
            apply_overrides(import_pybamm(), values, overrides, isinstance(self.base, dict))
        _check_values(values, self.label)
        return values


def import_pybamm() -> ModuleType:
    """PyBaMM asks on the terminal whether it may report usage, unless it is told not to."""
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    import pybamm

    pybamm.telemetry.disable()
    return pybamm


@cache
def set_names() -> dict[str, bool]:
    """Each installed parameter set, and whether it is PyBaMM's own, without importing PyBaMM."""
    entries = metadata.entry_points(group="pybamm_parameter_sets")
    return {entry.name: entry.module.startswith("pybamm.") for entry in entries}


@contextmanager
def explained(label: str, problem: str) -> Iterator[None]:
    """Turn whatever PyBaMM raises over a cell's parameters into one message.

    Its warnings go unheard: they are about defaults that a run sets for itself.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except ValidationError as error:
        # The schema tries each kind of electrode in turn; the deepest complaint is the real one.
        worst = max(error.errors(), key=lambda problem: len(problem["loc"]))
        place = " > ".join(str(part) for part in worst["loc"] if "function-" not in str(part))
        raise InputError(
            f"{label} is not valid BPX: {place[:200]}: {worst['msg'][:300]}. Correct it there."
        ) from None
    except Exception as error:
        cause = str(error.args[0] if error.args else "")
        cause = "".join(cause.partition(" not found")[:2])
        cause = " ".join(cause.split())[:300].rstrip(".")
        fix = "Correct or add that parameter, in the file or with `overrides`."
        if type(error).__name__ == "OptionError":
            fix = "Correct `options`."
        raise InputError(f"{label} {problem} ({type(error).__name__}: {cause}). {fix}") from None


def transport_ignores_temperature(values: "ParameterValues") -> bool:
    """Whether every diffusivity, and the electrolyte's conductivity, is the same cold and warm."""
    pybamm = import_pybamm()
    kelvin = pybamm.InputParameter("temperature")
    for name, function in values.items():
        if "diffusivity [" in name or name == "Electrolyte conductivity [S.m-1]":
            try:
                amount = pybamm.Scalar(1000.0 if name.startswith("Electrolyte") else 0.5)
                expression = values.process_symbol(function(amount, kelvin))
                cold, warm = (expression.evaluate(inputs={"temperature": t}) for t in (273, 313))
            except (TypeError, AttributeError, KeyError):  # a constant, or of concentration alone
                continue
            if cold != warm:
                return False
    return True


def _check_values(values: "ParameterValues", label: str) -> None:
    anodes = ("Maximum concentration in negative electrode [mol.m-3]", LEAD)
    if not any(name.endswith(anodes) for name in values):
        raise InputError(
            f"{label} has no porous negative electrode: it is a half cell or a circuit. "
            "Give the parameters of a full electrochemical cell."
        )
    for name, value in values.items():
        if isinstance(value, int | float):
            check_value(name, value, label)
    low, high = (values.get(f"{end} voltage cut-off [V]") for end in ("Lower", "Upper"))
    if not any(isinstance(end, import_pybamm().Symbol) for end in (low, high)):
        check_cut_offs(low, high, label)


def check_cut_offs(low: object, high: object, label: str) -> None:
    if not (isinstance(low, int | float) and isinstance(high, int | float) and low < high):
        raise InputError(
            f"{label} has voltage cut-offs of {low} and {high} V. Give two numbers, lower first."
        )
