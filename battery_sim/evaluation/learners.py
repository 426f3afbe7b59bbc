"""Users' estimators that learn: the benchmark trains a fresh copy of one for each seed."""

import copy
import inspect
import keyword
import random
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from battery_sim.core.datasets import iter_runs
from battery_sim.core.runs import MEASURED
from battery_sim.evaluation.adapters import Scikit, Torch, adapt
from battery_sim.evaluation.guarded_estimator import Scorable

MOST_ROWS = 200_000
"""That a scikit-learn model is fitted to: neighbouring seconds of a run are nearly alike."""


@dataclass(frozen=True)
class Learner:
    source: object
    """The user's class, or their object."""
    untrained: Scorable
    """With `estimate`, as the benchmark would score it if it were not trained here."""

    def trained(self, data: xr.Dataset, seed: int) -> Scorable:
        """Every generator that the user's code is likely to draw from is seeded first."""
        random.seed(seed)
        np.random.seed(seed % 2**32)
        if "torch" in sys.modules:
            sys.modules["torch"].manual_seed(seed)
        model: Any = self.source() if inspect.isclass(self.source) else copy.deepcopy(self.source)
        if isinstance(self.untrained, Scikit):
            _fit_to_rows(model, data, seed)
            return adapt(model)
        takes_seed = "seed" in inspect.signature(model.fit).parameters
        if not takes_seed and isinstance(getattr(model, "seed", None), int):
            model.seed = seed
        fitted = model.fit(data, **({"seed": seed} if takes_seed else {}))
        return adapt(fitted if hasattr(fitted, "estimate") else model)


def open_model(source: object) -> Scorable | Learner:
    """An estimator with `estimate`, or a `Learner` if it has yet to be fitted."""
    adapted = adapt(source)
    model = _own_object(adapted)
    if isinstance(adapted, Scikit):
        learns = _is_unfitted_scikit(model)
    else:
        learns = _fits_to_data(model) and not _says_fitted(model)
    return Learner(source, adapted) if learns else adapted


def has_other_fit(estimator: object) -> bool:
    """Whether one that is no `Learner` may still be waiting for a `fit` that we cannot call."""
    model = _own_object(estimator)
    # Only scikit-learn can tell whether its own are fitted: a pipeline bears no mark.
    is_scikit = hasattr(model, "__sklearn_tags__") or hasattr(model, "_get_tags")
    return callable(getattr(model, "fit", None)) and not is_scikit and not _says_fitted(model)


def _own_object(adapted: object) -> object:
    return adapted.model if isinstance(adapted, Scikit | Torch) else adapted


def _fits_to_data(model: Any) -> bool:
    """Whether it has `fit(data)` or `fit(data, seed)`, and not a `fit` of some other form."""
    try:
        signature = inspect.signature(model.fit)
        signature.bind(None, **({"seed": 0} if "seed" in signature.parameters else {}))
    except (AttributeError, TypeError, ValueError):
        return False
    return True


def _says_fitted(model: object) -> bool:
    """By `fitted = True`, or by scikit-learn's mark: an attribute that ends in an underscore."""
    # A setting such as `lambda_` ends so only because its name is one of Python's own.
    learnt = (
        value
        for name, value in getattr(model, "__dict__", {}).items()
        if name.endswith("_") and not keyword.iskeyword(name[:-1])
    )
    return getattr(model, "fitted", None) is True or any(value is not None for value in learnt)


def _is_unfitted_scikit(model: object) -> bool:
    from sklearn.base import BaseEstimator
    from sklearn.exceptions import NotFittedError
    from sklearn.utils.validation import check_is_fitted

    try:
        if isinstance(model, BaseEstimator) and hasattr(model, "fit"):
            check_is_fitted(model)
    except NotFittedError:
        return True
    return False


def _fit_to_rows(model: Any, data: xr.Dataset, seed: int) -> None:
    step = 1 + int(data["samples"].values.sum()) // MOST_ROWS if "samples" in data.coords else 1
    rows = np.concatenate(
        [
            np.stack([run[name].values[::step] for name in (*MEASURED, "soc")], axis=1)
            for run in iter_runs(data, "train")
        ]
    )
    model.set_params(**{key: seed for key in model.get_params() if key.endswith("random_state")})
    model.fit(rows[:, :-1], rows[:, -1])
