"""Gives users' own models the one method that the benchmark calls, `estimate(run)`.

Where a model takes one array, its columns are current (positive on discharge), voltage and
temperature, unscaled. McMaster's `Model` has that order too, but counts charge as positive.
"""

import hashlib
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from battery_sim.core.cluster import USERS_MODULE
from battery_sim.core.errors import InputError, check_positive, import_extra, unknown
from battery_sim.core.files import existing_file
from battery_sim.core.resampling import Resampler
from battery_sim.core.runs import MEASURED, intervals
from battery_sim.evaluation.guarded_estimator import Scorable, describe_error

MAX_ONNX_BYTES = 2**31
MCMASTER_PADDING = 3600
"""Copies of the first sample that McMaster's evaluator puts before each cycle, unscored."""


def _columns(run: xr.Dataset) -> np.ndarray:
    return np.stack([run.variables[name].values for name in MEASURED], axis=1)


def _at_period(
    run: xr.Dataset, period: float, estimate: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """For a model with a fixed step: its latest answer at each of the run's own times."""
    ticks, passed = Resampler(period).push(intervals(run), _columns(run).T)
    return estimate(ticks.T)[passed - 1]


class Predictor(Protocol):
    def predict(self, rows: Any, /) -> ArrayLike: ...


class Adapter:
    name: str
    """Of the model's class or function; a name that the user typed is better."""


class Function(Adapter):
    def __init__(self, function: Callable[[xr.Dataset], ArrayLike]):
        self.name, self.estimate = getattr(function, "__name__", "function"), function


class Scikit(Adapter):
    """Anything with `predict`. One fitted on a DataFrame gets its columns by name."""

    def __init__(self, model: Predictor):
        self.model, self.name = model, type(model).__name__
        self.columns = [str(name) for name in getattr(model, "feature_names_in_", ())]
        strange = [name for name in self.columns if name.lower() not in MEASURED]
        width = getattr(model, "n_features_in_", len(MEASURED))
        if strange or (not self.columns and width != len(MEASURED)):
            raise InputError(
                f"The {self.name} was fitted on {', '.join(self.columns) or f'{width} columns'}, "
                "and the benchmark has only current, voltage and temperature. Fit it on those, or "
                "wrap it in an object whose estimate(run) makes its features."
            )

    def estimate(self, run: xr.Dataset) -> ArrayLike:
        named = {name: run[name.lower()].values for name in self.columns}
        return self.model.predict(pd.DataFrame(named) if named else _columns(run))


class Torch(Adapter):
    """A module that maps (1, time, 3), or failing that (time, 3), to one SOC for each time."""

    def __init__(self, module: Any):
        self.model, self.name = module, type(module).__name__
        self.parameters = sum(weights.numel() for weights in module.parameters())

    def estimate(self, run: xr.Dataset) -> np.ndarray:
        torch = sys.modules["torch"]
        layers = list(self.model.modules())
        inputs = torch.as_tensor(_columns(run)).to(next(self.model.parameters(), torch.zeros(1)))
        time_first = any(getattr(layer, "batch_first", True) is False for layer in layers)
        modes = [layer.training for layer in layers]
        self.model.eval()
        try:
            with torch.no_grad():
                try:
                    output = self.model(inputs.unsqueeze(1 if time_first else 0))
                except (RuntimeError, ValueError):
                    output = self.model(inputs)
        finally:
            for layer, training in zip(layers, modes, strict=True):
                layer.training = training
        return (output[0] if isinstance(output, tuple | list) else output).double().cpu().numpy()


class McMaster(Adapter):
    """`soc, z = Model(X, z)`, called once a second; the first call has no `z`.

    As in their blind test, an hour of the first sample comes first. Its current is zero, as theirs
    is but for a sensor's offset: their whole runs begin at rest, and ours at the first load.
    """

    def __init__(self, model: Callable[..., Any]):
        self.model, self.name = model, getattr(model, "__name__", "Model")
        self.first_state = (None,) if _required_arguments(model) == 2 else ()
        # A file that we exported says which capacity its SOC refers to.
        self.soc_reference_ah = getattr(model, "__globals__", {}).get("SOC_REFERENCE_AH")

    def estimate(self, run: xr.Dataset) -> np.ndarray:
        return _at_period(run, 1.0, self._step_through)

    def _step_through(self, samples: np.ndarray) -> np.ndarray:
        padding = np.tile((0.0, *samples[0, 1:]), (MCMASTER_PADDING, 1))
        soc = np.empty(MCMASTER_PADDING + len(samples))
        state: tuple[Any, ...] = self.first_state
        for k, sample in enumerate(np.vstack([padding, samples * (-1, 1, 1)])):
            answer, memory = self.model(sample, *state)
            soc[k], state = np.asarray(answer).item(), (memory,)
        return soc[MCMASTER_PADDING:]


class Onnx(Adapter):
    """A graph over whole runs, or a one-step graph whose further outputs feed its further inputs.

    The signals are three inputs named after them, or else the last axis of the first input. States
    start at zero, and go on from the outputs named `<input>_out`, or else from the last ones. The
    output named `soc`, or else the first, is the estimate.
    """

    def __init__(self, path: Path):
        runtime = import_extra("onnxruntime", "onnx", "Scoring an ONNX file")
        options = runtime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = 1, 4
        runtime.disable_telemetry_events()
        file = existing_file(path, MAX_ONNX_BYTES)
        try:
            self.session = runtime.InferenceSession(str(file), options, ["CPUExecutionProvider"])
        # ONNX Runtime's errors share no base class but this.
        except Exception as error:
            raise InputError(
                f"{path} is not an ONNX model that ONNX Runtime can load "
                f"({' '.join(str(error).split())[-160:]}). Export it again."
            ) from None
        self.name, self._path = path.stem, path.resolve()
        inputs = self.session.get_inputs()
        self.signals = [port for port in inputs if port.name in MEASURED]
        self.packed = not self.signals
        if self.packed:
            self.signals = inputs[:1]
        self.states = [port for port in inputs if port not in self.signals]
        outputs = [port.name for port in self.session.get_outputs()]
        soc = "soc" if "soc" in outputs else outputs[0]
        others = [name for name in outputs if name not in (soc, "std")]
        named = [f"{port.name}_out" for port in self.states]
        last = others[len(others) - len(self.states) :]
        self.outputs = [soc, *(named if set(named) <= set(others) else last)]
        width = [3, *self.signals[0].shape][-1] if self.packed and self.signals else 3
        if not self.signals or len(others) < len(self.states) or width not in (3, None):
            raise InputError(
                f"{path} takes {', '.join(f'{p.name} {p.shape}' for p in inputs) or 'no input'}. "
                "Give it one input whose last axis is current, voltage, temperature (or three "
                "inputs of those names), and one output for each further input that holds state."
            )
        if self.states and not self.packed and any(np.prod(_sizes(p)) > 1 for p in self.signals):
            raise InputError(
                f"{path} takes several batteries at each step, and the benchmark feeds it one. "
                "Export it for a single cell, or score the saved estimator."
            )
        stated = self.session.get_modelmeta().custom_metadata_map
        self.soc_reference_ah = _stated_number(stated, "soc_reference_ah", np.nan, path)
        self.period = _stated_number(stated, "period_s", 1.0, path)

    def __reduce__(self) -> tuple[type["Onnx"], tuple[Path]]:
        """A session cannot be sent to a worker, which opens the file itself."""
        return Onnx, (self._path,)

    def estimate(self, run: xr.Dataset) -> np.ndarray:
        shape = self.signals[0].shape
        free = [axis for axis, size in enumerate(shape) if not isinstance(size, int)]
        if self.states or not free:
            return _at_period(run, self.period, self._step_through)
        return self.session.run(self.outputs[:1], self._feed(_columns(run), free[-1]))[0]

    def _feed(self, samples: np.ndarray, time_axis: int | None = None) -> dict[str, np.ndarray]:
        return {
            port.name: _shaped(
                samples if self.packed else samples[..., MEASURED.index(port.name)], port, time_axis
            )
            for port in self.signals
        }

    def _step_through(self, samples: np.ndarray) -> np.ndarray:
        soc = np.empty(len(samples))
        states = {port.name: _shaped(np.zeros(_sizes(port)), port) for port in self.states}
        for k, sample in enumerate(samples):
            answer, *after = self.session.run(self.outputs, self._feed(sample) | states)
            soc[k], states = answer.flat[0], dict(zip(states, after, strict=True))
        return soc


def _sizes(port: Any) -> list[int]:
    return [size if isinstance(size, int) else 1 for size in port.shape]


def _shaped(values: np.ndarray, port: Any, time_axis: int | None = None) -> np.ndarray:
    shape = [-1 if axis == time_axis else size for axis, size in enumerate(_sizes(port))]
    return np.asarray(values, "f8" if "double" in port.type else "f4").reshape(shape)


def _stated_number(stated: dict[str, str], key: str, default: float, path: Path) -> float:
    return check_positive(stated[key], f"{path}, metadata {key}") if key in stated else default


def _required_arguments(function: Callable[..., Any]) -> int:
    parameters = inspect.signature(function).parameters.values()
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)


def adapt(model: Any) -> Scorable:
    """`model` itself if it has `estimate`, or else the adapter for its kind."""
    if inspect.isclass(model):
        try:
            model = model()
        except Exception as error:
            raise InputError(
                f"Cannot make a {model.__name__} with no arguments: {describe_error(error)}. "
                "Give an instance."
            ) from None
    if callable(getattr(model, "estimate", None)):
        return model
    if "torch" in sys.modules and isinstance(model, sys.modules["torch"].nn.Module):
        return Torch(model)
    if callable(getattr(model, "predict", None)):
        return Scikit(model)
    if callable(model):
        names = list(inspect.signature(model).parameters)
        stepwise = getattr(model, "__name__", "") == "Model" or names[1:2] == ["z"]
        return McMaster(model) if stepwise or _required_arguments(model) == 2 else Function(model)
    raise InputError(
        f"A {type(model).__name__} is not an estimator. Give an object with estimate(run), a "
        "scikit-learn or PyTorch model, a function Model(X, z), a file or a recipe's name."
    )


def _import_file(file: Path) -> ModuleType:
    """Runs the file. Its folder joins the import path, as when Python runs a script."""
    name = USERS_MODULE + hashlib.sha256(bytes(file.resolve())).hexdigest()[:12]
    module = ModuleType(name)
    module.__file__ = str(file.resolve())
    sys.modules[name] = module
    if (folder := str(file.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    try:
        exec(compile(file.read_bytes(), str(file), "exec", dont_inherit=True), module.__dict__)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"{file} cannot be imported: {describe_error(error)}. Fix it there."
        ) from None
    return module


def from_python_file(path: str, name: str) -> object:
    """The object `name` of a Python file; with no name, its `Model` or its `estimator`."""
    members = vars(_import_file(existing_file(path)))
    name = name or next((key for key in ("Model", "estimator") if key in members), "")
    if not name:
        raise InputError(f"Say which object of {path} is the estimator: {path}:NAME.")
    if name not in members:
        public = [k for k, v in members.items() if k[0] != "_" and not inspect.ismodule(v)]
        raise unknown(f"object in {path}:", name, public)
    return members[name]
