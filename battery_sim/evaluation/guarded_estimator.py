"""An estimator as the benchmark holds it: what is known about it, and a guarded way to call it."""

import math
import time
import traceback
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from battery_sim.evaluation.entries import Entry

SAME_AMBIENT_K = 2.5


class Scorable(Protocol):
    """All that the benchmark asks of an estimator, which may give a plain array."""

    def estimate(self, run: xr.Dataset, /) -> ArrayLike: ...


class EstimatorFailure(Exception):
    """The estimator crashed, or gave something that is not one SOC for each sample."""


class Estimate(NamedTuple):
    soc: np.ndarray
    std: np.ndarray | None
    seconds: float
    capacity_ah: float = math.nan
    """At the last sample, if the estimator tracks it."""


@dataclass(frozen=True, eq=False)
class Candidate:
    name: str
    estimator: Scorable
    seed: int = 0
    only_unseen: bool = False
    """Trained with one temperature left out, to be scored at that temperature alone."""
    training: Mapping[str, Any] = field(default_factory=dict)
    """What the benchmark knows from training it, in place of the estimator's own attributes."""
    origin: Mapping[str, str] = field(default_factory=dict)
    """Its file and its cell's, each with a hash of its bytes."""

    def _stated(self, attribute: str) -> Any:
        return self.training.get(attribute, getattr(self.estimator, attribute, None))

    def fact(self, attribute: str) -> float:
        """A number that the estimator states about itself, or NaN."""
        value = self._stated(attribute)
        return float(value) if isinstance(value, int | float | np.number) else math.nan

    def was_trained_on(self, fingerprints: frozenset[str]) -> bool:
        return not fingerprints.isdisjoint(self._stated("trained_on") or ())

    def never_met(self, ambient: float) -> bool:
        """False also where the estimator does not say what it was trained at."""
        met = self._stated("trained_ambients") or ()
        return bool(met) and all(abs(ambient - other) > SAME_AMBIENT_K for other in met)

    def estimate(self, entry: Entry, samples: int | None = None) -> Estimate:
        """On the entry, or on its first `samples`."""
        run = entry.measured(samples)
        samples = run.sizes["time"]
        started = time.perf_counter()
        try:
            result: Any = self.estimator.estimate(run)
            if entry.member is not None:
                result = result[:, entry.member]
        # Users' code may raise anything, or call sys.exit; the other estimators still count.
        except (Exception, SystemExit) as error:
            raise EstimatorFailure(f"crashed: {describe_error(error)}") from error
        elapsed = time.perf_counter() - started
        soc = _one_per_sample(result, samples)
        has_std = isinstance(result, xr.DataArray) and "std" in result.coords
        std = np.broadcast_to(result.coords["std"].values, samples) if has_std else None
        capacity = result.coords.get("capacity_ah") if isinstance(result, xr.DataArray) else None
        return Estimate(
            soc, std, elapsed, math.nan if capacity is None else capacity.values.flat[-1]
        )


def _one_per_sample(result: object, samples: int) -> np.ndarray:
    try:
        soc = np.array(result, dtype=float)
    except (TypeError, ValueError):
        raise EstimatorFailure(f"returned a {type(result).__name__}, not numbers") from None
    if soc.size != samples or samples not in soc.shape:
        raise EstimatorFailure(
            f"returned shape {soc.shape} for {samples:,} samples, not one SOC for each"
        )
    soc = soc.reshape(samples)
    bad = np.flatnonzero(~(np.abs(soc) < 1e30))
    if bad.size:
        raise EstimatorFailure(
            f"returned NaN or infinity for {bad.size:,} of {samples:,} samples, "
            f"first at sample {bad[0]:,}"
        )
    return soc


def describe_error(error: BaseException) -> str:
    """One line, with the innermost place in the user's own code."""
    package = str(Path(__file__).parents[1])
    own = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith((package, "<")) and "site-packages" not in frame.filename
    ]
    where = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}{where}"
