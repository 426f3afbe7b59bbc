"""Scores a forecaster on test runs, apart from the estimators."""

from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd
import xarray as xr

from battery_sim.core.errors import InputError
from battery_sim.core.runs import MEASURED, make_run
from battery_sim.cyclers.collecting import Sources
from battery_sim.estimation.base import Trained
from battery_sim.estimation.forecasting.forecaster import Forecaster, forecast_errors
from battery_sim.evaluation.drives import Drives


class Forecasts(NamedTuple):
    results: list[xr.Dataset]
    errors: pd.DataFrame
    features: pd.DataFrame


def score_forecasts(
    forecaster: Trained,
    data: Sources,
    horizons: Iterable[int],
    models: Iterable[str],
    split: str | None = None,
    only: str = "",
) -> Forecasts:
    """On each run of the split whose name holds the text `only`."""
    if not isinstance(forecaster, Forecaster):
        raise InputError(f"{forecaster.name} is no forecaster. Give one, such as lstm-online.")
    results, errors, features, names = [], {}, {}, []
    for drive in Drives.of(data, split):
        names.append(drive.name)
        if only.lower() in drive.name.lower():
            signals = {name: getattr(drive, name) for name in (*MEASURED, "soc")}
            run = make_run(drive.time, signals, name=drive.name)
            results.append(forecaster.forecast(run, horizons, models))
            errors[drive.name] = forecast_errors(results[-1])
            features[drive.name] = forecaster.rank_features(run)
    if not results:
        raise InputError(f"No run's name holds {only!r}. They begin: {'; '.join(names[:5])}.")
    return Forecasts(results, _joined(errors), _joined(features))


def _joined(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, names=["run"]).reset_index("run").reset_index(drop=True)
