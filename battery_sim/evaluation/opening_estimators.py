"""Turns what users name as estimators into candidates: loads files, trains recipes."""

import hashlib
import os
import re
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from battery_sim.core import catalog
from battery_sim.core.cluster import Mapper
from battery_sim.core.datasets import iter_runs, run_indices, stack
from battery_sim.core.errors import InputError
from battery_sim.core.interfaces import Cell
from battery_sim.estimation.data import gather
from battery_sim.estimation.opening import load_estimator
from battery_sim.estimation.recipes import EstimatorRecipe, load_recipe
from battery_sim.estimation.training import train
from battery_sim.evaluation.adapters import Adapter, Onnx, from_python_file
from battery_sim.evaluation.drives import Drives, fact
from battery_sim.evaluation.guarded_estimator import (
    SAME_AMBIENT_K,
    Candidate,
    EstimatorFailure,
    describe_error,
)
from battery_sim.evaluation.learners import Learner, open_model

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
    cell: Any
    seeds: Sequence[int]
    leave_one_ambient_out: bool
    fit: bool = True
    """Whether users' own estimators are trained too."""
    remarks: list[str] = field(default_factory=list)
    """On those of them that could not be."""


def candidates(estimators: Any, training: TrainingInputs, share: Mapper = map) -> list[Candidate]:
    """Everything is opened before anything is trained, so that a typo costs no time."""
    cell = _origin(training.cell, "cell")
    opened = [
        (
            name or own,
            model,
            _origin(source, "file") | (cell if isinstance(model, EstimatorRecipe) else {}),
        )
        for name, source in _named(estimators)
        for own, model in [_open(source)]
    ]
    if not opened:
        raise InputError("No estimator is given. Name at least one, such as -e ekf.")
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


def _seeds_by_task(model: Any, seeds: Sequence[int]) -> list[Sequence[int]]:
    """A user's learner is one task, since it is scored untrained if any of its seeds fails."""
    return (
        [[seed] for seed in seeds]
        if isinstance(model, EstimatorRecipe) and _learns(model)
        else [seeds]
    )


def _built_on(
    training: TrainingInputs, task: tuple[str, Any, Sequence[int]]
) -> tuple[list[Candidate], list[str]]:
    """With its remarks, since it may run on a worker."""
    name, model, seeds = task
    own = replace(training, seeds=seeds, remarks=[])
    return list(_built(name, model, own)), own.remarks


def _origin(source: Any, what: Literal["file", "cell"]) -> dict[str, str]:
    if not isinstance(source, str | os.PathLike):
        return {}
    match = _PYTHON_FILE.fullmatch(os.fspath(source))
    kind: catalog.Kind = "parameter_sets" if what == "cell" else "estimators"
    file = catalog.lookup(kind, match[1] if match else source)
    digest = {f"{what}_sha256": hashlib.sha256(file.read_bytes()).hexdigest()} if file else {}
    return {what: os.fspath(source), **digest}


def _named(estimators: Any) -> list[tuple[str, Any]]:
    if isinstance(estimators, Mapping) and "kind" not in estimators:
        groups = {k: v if isinstance(v, list | tuple) else [v] for k, v in estimators.items()}
        return [(str(name), source) for name, group in groups.items() for source in group]
    return [("", s) for s in (estimators if isinstance(estimators, list | tuple) else [estimators])]


def _open(source: Any) -> tuple[str, Any]:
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


def check_estimates_soc(source: Any) -> None:
    kind = getattr(getattr(source, "card", source), "kind", None)
    if isinstance(kind, str) and kind in NOT_ESTIMATORS:
        raise InputError(f"{source.name} {NOT_ESTIMATORS[kind]}.")


def _open_file(source: str) -> tuple[str, Any]:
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
    file = catalog.find("estimators", source)
    if file.suffix.lower() == ".toml":
        return "", load_recipe(file)
    return file.stem, load_estimator(file)


def _learns(model: Any) -> bool:
    return isinstance(model, Learner) or (
        isinstance(model, EstimatorRecipe) and model.kind not in CELL_KINDS
    )


def _built(name: str, model: Any, training: TrainingInputs) -> Iterator[Candidate]:
    has_train_split = any((fact(d, "split", "") == "train").any() for d in training.drives.datasets)
    if isinstance(model, Learner) and training.fit and has_train_split:
        try:
            yield from list(_trained(model, training))
            return
        except EstimatorFailure as failure:
            training.remarks.append(f"{name} is scored as it was given, since its fit {failure}.")
    elif isinstance(model, Learner) and training.fit:
        training.remarks.append(f"{name} is scored as it was given: the data has no train split.")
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
    facts: dict[str, Any] = {"trained_on": runs.survey()[0], "trained_ambients": runs.ambients}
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
