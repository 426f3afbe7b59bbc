"""A circuit or an estimator as C99, with test vectors."""

import inspect
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import get_args, get_type_hints

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from battery_sim import __version__
from battery_sim.core.equations import Equation
from battery_sim.core.errors import BatteryWarning, InputError
from battery_sim.core.files import write_together
from battery_sim.core.jobs import Job, Mode, Step
from battery_sim.estimation.filters.estimator import CIRCUIT_OPERATIONS
from battery_sim.estimation.program import Fields, Program
from battery_sim.exporters.c_translation.expressions import Code, comment, literal
from battery_sim.exporters.c_translation.functions import translate
from battery_sim.exporters.c_translation.unit import Array, StructPointer, Unit
from battery_sim.exporters.circuit_step import circuit_program
from battery_sim.exporters.estimator_step import (
    Exportable,
    example_signals,
    program_of,
    sample_period,
)
from battery_sim.models.ecm.cell import Circuit

STEP = """Call every {P}_PERIOD_S seconds, with the mean current since the last call. Gives the SOC.
An impossible reading, such as NaN, is replaced by the last possible one."""
FRAMES = 400
"""Bytes of stack allowed for all but arrays."""


def write_c(subject: Exportable, path: Path) -> list[Path]:
    """NAME.c, NAME.h and NAME_test.c, beside `path`."""
    files = {path.with_name(name): text for name, text in c_files(subject, path.stem).items()}
    write_together(files)
    return list(files)


def c_files(subject: Exportable, stem: str) -> dict[str, str]:
    """The text of each file, by its name."""
    if not re.fullmatch(r"[A-Za-z0-9_][A-Za-z0-9_. -]*", stem):
        raise InputError(f"{stem}.c cannot name C files. Use letters, digits and underscores.")
    is_cell = isinstance(subject, Circuit)
    prefix = re.sub(r"^(?=[\d_])", "bs", re.sub(r"\W", "_", stem))
    program = circuit_program(subject) if is_cell else program_of(subject, "C")
    unit, functions = Unit(prefix, program.state, program.fields), {}
    for name, function in (program.functions or {"step": program.step}).items():
        unit.public[function] = f"{prefix}_{name}"
        signature = translate(unit, function, list(_arguments(function, program))).signature
        about = inspect.getdoc(function) if program.functions else STEP.format(P=prefix.upper())
        functions[name] = f"{comment(about or name)}\n{signature};"
    code = unit.text()
    tables = re.findall(r"^static const \w+ \w+\[([\d *]+)\]", code, re.MULTILINE)
    numbers = sum(np.prod([int(size) for size in shape.split("*")]) for shape in tables)
    stack = 4 * max(unit.local_floats.values()) + FRAMES
    operations = CIRCUIT_OPERATIONS if is_cell else subject.operations
    context = {
        "stem": stem,
        "p": prefix,
        "P": prefix.upper(),
        "version": __version__,
        "title": re.sub(r"[^A-Za-z0-9 ._+-]", "_", subject.name)[:60],
        "reference_ah": subject.soc_reference_ah,
        "period": None if is_cell else sample_period(subject),
        "members": program.members,
        "types": unit.state_types(),
        "functions": functions,
        "code": code,
        "flags": program.flags,
        "saving": program.saving,
        "needs": (
            f"{4 * numbers:,} bytes of flash for its numbers, and more for code and the maths "
            f"library;\n * {4 * program.start().size:,} bytes of RAM for its state, and about "
            f"{stack:,} of stack;\n * about {operations:,} operations a step"
        ),
        **(_cell_vectors(subject) if is_cell else _estimator_vectors(subject)),
    }
    templates = Environment(
        loader=PackageLoader("battery_sim.exporters"),
        trim_blocks=True,
        keep_trailing_newline=True,
        undefined=StrictUndefined,
    )
    templates.filters["f"] = literal
    names = {".c": "source.c", ".h": "header.h", "_test.c": "test.c"}
    return {stem + end: templates.get_template(name).render(context) for end, name in names.items()}


def _arguments(function: Equation, program: Program) -> Iterator[object]:
    """What a caller in C may pass, by the parameters' annotations. The first is the model."""
    yield program.model
    hints = get_type_hints(inspect.unwrap(function), include_extras=True)
    for name in list(inspect.signature(function).parameters)[1:]:
        kind = hints[name]
        if kind is np.ndarray or get_args(kind):
            yield Array(name, (program.members,), get_args(kind)[1] if get_args(kind) else float)
        elif kind is program.state or issubclass(kind, Fields):
            yield StructPointer(name, name, kind, name)
        else:
            yield Code(name, kind)


def _cell_vectors(cell: Circuit) -> dict[str, object]:
    current = cell.capacity_ah * np.random.default_rng(0).uniform(-0.5, 1.5, 40).repeat(8)
    start = 0.7, float(np.clip(25, *cell.temperature_range))
    step = Step(Mode.CURRENT, current, np.ones(1), current.size)
    (trace,) = cell.run([Job((step,), *start, voltage_limits=(-np.inf, np.inf))])
    return {"vectors": np.column_stack([current, trace.voltage]), "start": start}


def _estimator_vectors(estimator: Exportable) -> dict[str, object]:
    run = example_signals(estimator)
    signals = [
        run[name].values for name in run.data_vars if run[name].ndim == 1 + bool(estimator.members)
    ]
    with warnings.catch_warnings():
        # These signals are made up, so what the estimator thinks of them is no news to the user.
        warnings.simplefilter("ignore", BatteryWarning)
        return {"vectors": np.column_stack([*signals, estimator.estimate(run).values])}
