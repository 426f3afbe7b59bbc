"""Estimator recipes: a `kind`, a `description`, and the settings that the kind defines."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from importlib import import_module
from types import ModuleType
from typing import Any

from battery_sim.core import catalog
from battery_sim.core.errors import InputError, check_choice
from battery_sim.core.files import Content, PathLike, check_version, read_toml
from battery_sim.core.settings import Model, parse

FORMAT_VERSION = 1

KINDS = {
    "coulomb": "filters.estimator",
    "ocv": "filters.estimator",
    "ekf": "filters.estimator",
    "ukf": "filters.estimator",
    "svr": "kernel_regression",
    "gpr": "kernel_regression",
    "forecaster": "forecasting.forecaster",
    "gauge": "gauge.estimator",
    "fusion": "fusion.estimator",
    "network": "networks.estimator",
    "voltage-network": "networks.voltage",
}
"""The module of each kind. It has `train(task)` and `load(card, description, arrays)`."""


def kind_module(kind: str) -> ModuleType:
    return import_module(f"battery_sim.estimation.{KINDS[check_choice(kind, 'kind', KINDS)]}")


@dataclass(frozen=True)
class EstimatorRecipe:
    name: str
    kind: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    description: str = ""
    source: str = "the recipe"
    """What to call it in errors."""

    def parse(self, model: type[Model]) -> Model:
        return parse(model, self.settings, self.source)

    def override(self, changes: Mapping[str, object]) -> "EstimatorRecipe":
        """The recipe with other values, by dotted key: `{"network.hidden": [8, 8]}`."""
        settings = copy.deepcopy(dict(self.settings))
        for key, value in changes.items():
            *tables, last = str(key).split(".")
            table = settings
            for name in tables:
                table = table.setdefault(name, {})
                if not isinstance(table, dict):
                    raise InputError(f"Cannot set {key!r}: in {self.source}, {name} is no table.")
            table[last] = _plain(value)
        return replace(self, settings=settings)


def _plain(value: object) -> object:
    """NumPy's numbers and arrays as Python's, since a recipe is stored as JSON."""
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


RecipeLike = EstimatorRecipe | PathLike | Mapping[str, object]


def load_recipe(source: RecipeLike) -> EstimatorRecipe:
    """A recipe from its catalog name, its TOML file, or a dict of the same keys."""
    if isinstance(source, EstimatorRecipe):
        return source
    if isinstance(source, Mapping):
        return _recipe(dict(source), str(source.get("kind")), "the recipe")
    if not isinstance(source, str) and not hasattr(source, "__fspath__"):
        raise InputError(
            f"Expected a recipe's name, file or dict, got {type(source).__name__}. "
            "The recipe comes first: train('fnn', data)."
        )
    file = catalog.find("estimators", source)
    if file.suffix.lower() == ".est":
        raise InputError(
            f"{source} is a trained estimator. To go on training it, name a recipe and give it "
            "as --start-from (start_from= in Python)."
        )
    return _recipe(read_toml(file), file.stem, file.name)


def _recipe(content: Content, name: str, source: str) -> EstimatorRecipe:
    check_version(content, FORMAT_VERSION, source)
    content.pop("format_version", None)
    if "kind" not in content:
        raise InputError(f"{source}: 'kind' is missing. Add one of {', '.join(KINDS)}.")
    kind = check_choice(str(content.pop("kind")), f"kind in {source}:", KINDS)
    name, description = str(content.pop("name", name)), str(content.pop("description", ""))
    return EstimatorRecipe(name, kind, content, description, source)
