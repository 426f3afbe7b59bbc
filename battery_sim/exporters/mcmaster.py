"""An estimator as the `Model.py` of McMaster's blind SOC test: one file that needs only NumPy."""

import ast
import inspect
import zipfile
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np

from battery_sim import __version__
from battery_sim.core import equations
from battery_sim.core.equations import Equation
from battery_sim.core.errors import InputError
from battery_sim.core.files import atomic, write_text
from battery_sim.estimation.program import Fields, record_type
from battery_sim.estimation.translation.reader import source_of
from battery_sim.evaluation.adapters import MCMASTER_PADDING
from battery_sim.exporters.estimator_step import Exportable, program_of, sample_period

HEAD = '''"""An SOC estimator exported by battery-sim {version}, for McMaster's blind test.

Call `soc, z = Model(X)` on the first sample and `soc, z = Model(X, z)` once a second after it.
X is current in A (positive on charge), voltage in V and temperature in degrees Celsius.
"""

import math
from collections import namedtuple

import numpy as np

NAME = {name!a}
SOC_REFERENCE_AH = {reference!r}
'''
RECORD = """

class Record(np.record):
    # In NumPy's own record, a method such as `std` would hide the field of that name.
    def __getattribute__(self, name):
        fields = np.void.__getattribute__(self, "dtype").fields
        return self[name] if name in fields else super().__getattribute__(name)


STATE = np.dtype((Record, {fields}))"""
MODEL = """

def Model(X, z=None):
    charging, voltage, temperature = sample = np.asarray(X, dtype=float).reshape(3).tolist()
    state, first, copies = (np.zeros({size}), sample, 0) if z is None else z
    # The evaluator opens with an hour of copies of one sample. The cell did not rest for that
    # hour, and its voltage may be a loaded one, so the estimate starts afresh after it.
    state = np.zeros({size}) if copies == {padding} else state.copy()
    copies = copies + 1 if sample == first and 0 <= copies < {padding} else -1
    soc = {step}(MODEL, {view}, -charging, voltage, temperature)
    return float(soc), (state, first, copies)
"""
TAKEN = "Model MODEL Record STATE NAME X z sample state first copies soc"
IN_NUMPY = {
    equations.scratch: "np.zeros",
    equations.tanh: "math.tanh",
    equations.add_product: "lambda x, w, out: np.add(out, x[: w.size // out.size] @ "
    "w.reshape(-1, out.size), out)",
}


def write_mcmaster(estimator: Exportable, path: Path) -> None:
    """The file itself, or for a `.zip` the package that the test's site takes."""
    if getattr(estimator, "members", 1) or sample_period(estimator) != 1:
        raise InputError(
            f"{estimator.name} does not estimate one cell's SOC from a sample a second, which the "
            "blind test asks for. Export another estimator."
        )
    program, script = program_of(estimator, "mcmaster"), _Script()
    step = script.name(program.step, "step")
    script.lines.append(f"MODEL = {script.spelt(program.model)}")
    if issubclass(program.state, Fields):
        script.lines.append(RECORD.format(fields=record_type(program.state).descr))
        view = "state.view(STATE)[0]"
    else:
        starts = [part.start for part in program.fields.values()][1:]
        view = f"{script.name(program.state, 'State')}(*np.split(state, {starts}))"
    head = HEAD.format(
        version=__version__, name=estimator.name, reference=estimator.soc_reference_ah
    )
    tail = MODEL.format(size=program.start().size, step=step, view=view, padding=MCMASTER_PADDING)
    text = head + "\n".join(script.lines) + "\n" + tail
    if path.suffix.lower() == ".zip":
        with atomic(path) as draft, zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("Model.py", text)
    else:
        write_text(path, text)


class _Script:
    """The source of a step and of all that it uses, which is plain Python without Numba."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.named: dict[str, Any] = dict.fromkeys(TAKEN.split())

    def name(self, value: object, wanted: str) -> str:
        """Define it, under a longer name if another module has used this one."""
        while wanted in self.named and self.named[wanted] is not value:
            wanted += "_"
        if wanted not in self.named:
            self.named[wanted] = value
            if callable(value) and value not in IN_NUMPY and not isinstance(value, type):
                self.lines.append(f"\n\n{self._function(value, wanted)}\n\n")
            else:
                self.lines.append(f"{wanted} = {self.spelt(value)}")
        return wanted

    def spelt(self, value: Any) -> str:
        if callable(value):
            return IN_NUMPY.get(value) or f"namedtuple({value.__name__!r}, {value._fields})"
        if isinstance(value, np.ndarray):
            return f"np.array({value.tolist()}, {value.dtype.descr if value.dtype.names else None})"
        if hasattr(value, "_fields"):
            kind = self.name(type(value), type(value).__name__)
            return f"{kind}({', '.join(map(self.spelt, value))})"
        return repr(np.asarray(value).tolist())

    def _function(self, function: Equation, name: str) -> str:
        source = source_of(function)
        tree: Any = deepcopy(source.tree)
        tree.name, tree.decorator_list, tree.returns = name, [], None
        for argument in tree.args.args:
            argument.annotation = None
        uses = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
        own = {node.id for node in uses if isinstance(node.ctx, ast.Store)}
        own |= {argument.arg for argument in tree.args.args}
        for node in (node for node in uses if node.id not in own):
            value = source.names[node.id]
            if not inspect.ismodule(value) and getattr(value, "__module__", "") != "builtins":
                node.id = self.name(value, node.id)
            elif node.id == "each":
                node.id = "range"
        return ast.unparse(tree)
