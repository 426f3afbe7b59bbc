"""Turns what users name as estimators into candidates: loads files, trains recipes."""

import hashlib
import os
import re
import time
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
import xarray as xr

from battery_sim.core import catalog
from battery_sim.core.cluster import Mapper
from battery_sim.core.datasets import iter_runs, run_indices, stack
from battery_sim.core.errors import InputError
from battery_sim.core.interfaces import Cell
from battery_sim.estimation.data import gather
from battery_sim.estimation.opening import load_estimator
from battery_sim.estimation.recipes import EstimatorRecipe, RecipeLike, load_recipe
from battery_sim.estimation.training import train
from battery_sim.evaluation.adapters import Adapter, Onnx, Predictor, from_python_file
from battery_sim.evaluation.drives import Drives, fact
from battery_sim.evaluation.guarded_estimator import (
    SAME_AMBIENT_K,
    Candidate,
    EstimatorFailure,
    Scorable,
    describe_error,
)
from battery_sim.evaluation.learners import Learner, has_other_fit, open_model
from battery_sim.models.cells import CellLike, load_cell

EstimatorLike: TypeAlias = Scorable | Predictor | Callable[..., object] | RecipeLike
"""A class, a function and a PyTorch module are callable, and a file is named as a recipe is."""
Estimators: TypeAlias = (
    EstimatorLike | Sequence[EstimatorLike] | Mapping[str, EstimatorLike | Sequence[EstimatorLike]]
)
_Opened: TypeAlias = Scorable | Learner | EstimatorRecipe

CELL_KINDS = ("coulomb", "ocv", "ekf", "ukf")
"""Built from a cell alone, so they are the same for every seed."""
SELF_TAUGHT = ("gauge",)
"""They learn from simulations of the cell, so they can do without a train split."""
NOT_ESTIMATORS = {
    "forecaster": "is a forecaster: it reads past SOC, so it cannot be ranked with estimators. "
    "Score it with `battery-sim forecast`",
    "voltage-network": "predicts voltage, not SOC. Score it with `battery-sim validate`",
}
PICKLES = (".pkl", ".pickle", ".joblib", ".pt", ".pth")
_PYTHON_FILE = re.compile(r"(.+\.py)(?::(\w*))?", re.IGNORECASE)


@dataclass(frozen=True)
class TrainingInputs:
    """What recipes are trained with."""

    drives: Drives
    cell: CellLike | None
    seeds: Sequence[int]
    leave_one_ambient_out: bool
    fit: bool = True
    """Whether users' own estimators are trained too."""
    remarks: list[str] = field(default_factory=list)
    """On those of them that could not be."""


def candidates(
    estimators: Estimators, training: TrainingInputs, share: Mapper = map
) -> list[Candidate]:
    """Everything is opened before anything is trained, so that a typo costs no time."""
    cell, opened = _origin(training.cell, "cell"), []
    for name, source in _named(estimators):
        own, model = _open(source)
        origin = _origin(source, "file") | (cell if isinstance(model, EstimatorRecipe) else {})
        opened.append((name or own, model, origin))
    if not opened:
        raise InputError("No estimator is given. Name at least one, such as -e ekf.")
    if training.cell is not None and any(isinstance(each[1], EstimatorRecipe) for each in opened):
        # A cell's file is opened here, since the workers may not see it.
        training = replace(training, cell=load_cell(training.cell))
    opened.sort(key=lambda each: _learns(each[1]))
    taken: Counter[tuple[str, int]] = Counter()
    found = []
    tasks = [
        (name, model, seeds, origin)
        for name, model, origin in opened
        for seeds in _seeds_by_task(model, training.seeds)
    ]
    trained = share(partial(_built_on, training), [t[:3] for t in tasks if _learns(t[1])])
    for name, model, seeds, origin in tasks:
        built, remarks = (
            next(trained) if _learns(model) else _built_on(training, (name, model, seeds))
        )
        training.remarks.extend(remarks)
        for candidate in built:
            taken[name, candidate.seed] += not candidate.only_unseen
            count = taken[name, candidate.seed]
            unique = name if count < 2 else f"{name} ({count})"
            found.append(replace(candidate, name=unique, origin=origin))
    return found


def _seeds_by_task(model: _Opened, seeds: Sequence[int]) -> list[Sequence[int]]:
    """A user's learner is one task, since it is scored untrained if any of its seeds fails."""
    apart = isinstance(model, EstimatorRecipe) and _learns(model)
    return [[seed] for seed in seeds] if apart else [seeds]


def _built_on(
    training: TrainingInputs, task: tuple[str, _Opened, Sequence[int]]
) -> tuple[list[Candidate], list[str]]:
    """With its remarks, since it may run on a worker."""
    name, model, seeds = task
    own = replace(training, seeds=seeds, remarks=[])
    return list(_built(name, model, own)), own.remarks


def _origin(source: object, what: Literal["file", "cell"]) -> dict[str, str]:
    if not isinstance(source, str | os.PathLike):
        return {}
    match = _PYTHON_FILE.fullmatch(os.fspath(source))
    kind: catalog.Kind = "parameter_sets" if what == "cell" else "estimators"
    file = catalog.lookup(kind, match[1] if match else source)
    digest = {f"{what}_sha256": hashlib.sha256(file.read_bytes()).hexdigest()} if file else {}
    return {what: os.fspath(source), **digest}


def _named(estimators: Estimators) -> list[tuple[str, object]]:
    if isinstance(estimators, Mapping) and "kind" not in estimators:
        groups = {k: v if isinstance(v, list | tuple) else [v] for k, v in estimators.items()}
        return [(str(name), source) for name, group in groups.items() for source in group]
    return [("", s) for s in (estimators if isinstance(estimators, list | tuple) else [estimators])]


def _open(source: object) -> tuple[str, _Opened]:
    """A name, and an estimator or a recipe."""
    name, in_python_file = "", None
    if isinstance(source, str | os.PathLike):
        in_python_file = _PYTHON_FILE.fullmatch(os.fspath(source))
        name, source = _open_file(os.fspath(source))
    elif isinstance(source, Mapping):
        source = load_recipe(source)
    check_estimates_soc(source)
    if isinstance(source, Cell):
        raise InputError(f"{source.name} is a cell. Give it as the cell, with the estimator ekf.")
    model = source if isinstance(source, EstimatorRecipe) else open_model(source)
    estimator = model.untrained if isinstance(model, Learner) else model
    own = getattr(estimator, "name", None)
    own = own if isinstance(own, str) else ""
    if in_python_file and own and not isinstance(estimator, Adapter):
        name = own
    return name or own or type(estimator).__name__, model


def check_estimates_soc(source: object) -> None:
    kind = getattr(getattr(source, "card", source), "kind", None)
    if isinstance(kind, str) and kind in NOT_ESTIMATORS:
        raise InputError(f"{getattr(source, 'name', kind)} {NOT_ESTIMATORS[kind]}.")


def _open_file(source: str) -> tuple[str, object]:
    if match := _PYTHON_FILE.fullmatch(source):
        return match[2] or Path(match[1]).stem, from_python_file(match[1], match[2] or "")
    suffix = Path(source).suffix.lower()
    if suffix == ".onnx":
        return "", Onnx(Path(source))
    if suffix in PICKLES:
        raise InputError(
            f"{source} is a pickle, and opening one can run any code. If you trust it, load it in "
            "a Python file of your own and give that as file.py:object; or export it to ONNX."
        )
    if is_submission(source):
        raise InputError(f"{source} is a package for McMaster's test. Unzip it, and give Model.py.")
    file = catalog.find("estimators", source)
    if file.suffix.lower() == ".toml":
        return "", load_recipe(file)
    return file.stem, load_estimator(file)


def is_submission(source: str) -> bool:
    if Path(source).suffix.lower() != ".zip":
        return False
    try:
        with zipfile.ZipFile(source) as archive:
            return any(Path(name).name == "Model.py" for name in archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return False


def _learns(model: _Opened) -> bool:
    return isinstance(model, Learner) or (
        isinstance(model, EstimatorRecipe) and model.kind not in CELL_KINDS
    )


def _built(name: str, model: _Opened, training: TrainingInputs) -> Iterator[Candidate]:
    has_train_split = any((fact(d, "split", "") == "train").any() for d in training.drives.datasets)
    if isinstance(model, Learner) and training.fit and has_train_split:
        try:
            yield from list(_trained(model, training))
            return
        except EstimatorFailure as failure:
            training.remarks.append(f"{name} is scored as it was given, since its fit {failure}.")
    elif isinstance(model, Learner) and training.fit:
        training.remarks.append(f"{name} is scored as it was given: the data has no train split.")
    elif training.fit and has_train_split and has_other_fit(model):
        training.remarks.append(
            f"{name} is scored as it was given: the benchmark trains only an object with "
            "estimate(run) and fit(data, seed). If it is trained already, set its `fitted = True`."
        )
    model = model.untrained if isinstance(model, Learner) else model
    if not isinstance(model, EstimatorRecipe):
        seed = getattr(model, "seed", None)
        yield Candidate(name, model, int(seed) if isinstance(seed, int | np.integer) else 0)
    elif not _learns(model):
        yield Candidate(name, train(model, cell=training.cell))
    elif has_train_split:
        yield from _trained(model, training)
    elif model.kind in SELF_TAUGHT:
        for seed in training.seeds:
            yield Candidate(name, train(model, cell=training.cell, seed=seed), seed)
    else:
        raise InputError(
            f"{model.name} is a recipe that learns from data, and this data has no train split. "
            f"Train it first (battery-sim train {model.name} DATA -o {model.name}.est), and "
            "give the saved estimator."
        )


def _trained(model: EstimatorRecipe | Learner, training: TrainingInputs) -> Iterator[Candidate]:
    ambients = training.drives.ambients()
    for seed in training.seeds:
        candidate = _train_once(model, training, seed)
        yield candidate
        all_met = not any(map(candidate.never_met, ambients))
        if training.leave_one_ambient_out and all_met and ambients.size >= 3:
            without = _train_once(model, training, seed, ambients[ambients.size // 2])
            yield replace(without, only_unseen=True)


def _train_once(
    model: EstimatorRecipe | Learner, training: TrainingInputs, seed: int, left_out: float = np.inf
) -> Candidate:
    # Runs with no split may be among those scored, so only marked runs are learnt from.
    datasets = [
        data.isel(run=np.isin(fact(data, "split", ""), ("train", "validation")) & ~near)
        for data in training.drives.datasets
        for near in [np.abs(fact(data, "ambient", np.nan) - left_out) <= SAME_AMBIENT_K]
    ]
    if isinstance(model, EstimatorRecipe):
        return Candidate("", train(model, datasets, cell=training.cell, seed=seed), seed)
    runs = gather(datasets)
    facts: dict[str, object] = {"trained_on": runs.survey()[0], "trained_ambients": runs.ambients}
    data, started = _as_one(datasets), time.perf_counter()
    try:
        estimator = model.trained(data, seed)
    # Users' code may raise anything, or call sys.exit; the other estimators still count.
    except (Exception, SystemExit) as error:
        raise EstimatorFailure(f"crashed: {describe_error(error)}") from error
    facts["training_seconds"] = time.perf_counter() - started
    return Candidate("", estimator, seed, training=facts)


def _as_one(datasets: list[xr.Dataset]) -> xr.Dataset:
    """One dataset, without failed runs, and no longer than its longest."""
    first, *others = (data for data in datasets if data.sizes["run"])
    if others:
        period = float(np.diff(first["time"].values[:2])[0])
        return stack([run for data in datasets for run in iter_runs(data)], period)
    first = first.isel(run=run_indices(first))
    return first.isel(time=slice(int(fact(first, "samples", first.sizes["time"]).max())))
