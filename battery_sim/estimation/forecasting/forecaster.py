"""Walk-forward SOC forecasting with lag control (Hespeler and Fuqua, JEPT 3(1), 2021).

A forecaster reads the true SOC up to now and predicts it some steps ahead, so it is no estimator.
It learns the change in SOC, not its level, and scales its inputs by what it has seen so far.
"""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import Field, model_validator

from battery_sim.core.errors import InputError, check_choice
from battery_sim.core.files import Content
from battery_sim.core.progress import progress
from battery_sim.core.runs import MEASURED, check_run, describe, label, loaded_span, seconds
from battery_sim.core.settings import Settings, parse
from battery_sim.estimation.archive import Arrays
from battery_sim.estimation.base import Card, Trained, measured

if TYPE_CHECKING:
    from battery_sim.estimation.forecasting.regressors import Regressor
    from battery_sim.estimation.training import Task

FEATURES = (*MEASURED, "soc")
HORIZONS = (1, 3, 5)
LEARNERS = ("lstm", "lstm-fixed-lag", "svr-linear", "svr-poly", "svr-rbf")
NAIVE = ("persistence", "extrapolation")
MAX_HORIZON = 100
MAX_STEPS = 100_000
LEAST_SPREAD = np.array([1e-9, 0.01, 1.0])
"""A, V and K: a steady signal's noise must not be stretched into a feature."""


class ForecastSettings(Settings):
    period: float = Field(10.0, ge=1e-3, le=3600)
    units: int = Field(50, ge=1, le=1000)
    least_lag: int = Field(10, ge=2, le=1000)
    """The lag is the count of recent examples that it retrains on. It starts at the least."""
    most_lag: int = Field(40, ge=2, le=1000)
    sigmas: float = Field(2.0, gt=0)
    """The control limit, in standard deviations of the errors so far."""
    history: int = Field(4, ge=2, le=50)
    """Samples in each example."""
    epochs: int = Field(1, ge=1, le=1000)
    learning_rate: float = Field(0.001, gt=0, le=1)

    @model_validator(mode="after")
    def _ordered(self) -> "ForecastSettings":
        if self.least_lag > self.most_lag:
            raise ValueError("least_lag is over most_lag. Swap them.")
        return self


def next_lag(lag: int, errors: np.ndarray, settings: ForecastSettings) -> int:
    """A control chart: one more after an error past the limit, one fewer after three falls."""
    if errors.size < 4:
        return lag
    if abs(errors[-1] - errors[:-1].mean()) > settings.sigmas * errors[:-1].std():
        return min(lag + 1, settings.most_lag)
    if (np.diff(np.abs(errors[-4:])) < 0).all():
        return max(lag - 1, settings.least_lag)
    return lag


class Forecaster(Trained):
    """Holds settings only: it learns each run afresh, as the run arrives."""

    def __init__(self, card: Card) -> None:
        super().__init__(card)
        self.settings = parse(ForecastSettings, card.recipe, card.name)

    @property
    def parameters(self) -> int:
        units = self.settings.units
        return 4 * units * (len(FEATURES) + units + 1) + units + 1

    @property
    def operations(self) -> int:
        """Mostly retraining, where a backward pass costs two forward ones."""
        s = self.settings
        return 2 * self.parameters * s.history * (1 + 3 * s.epochs * s.most_lag)

    def contents(self) -> tuple[Content, Arrays]:
        return {}, {}

    def __repr__(self) -> str:
        return f"<{self.name}: a forecaster, with a step every {self.settings.period:g} s>"

    def estimate(self, run: xr.Dataset) -> NoReturn:
        raise InputError(
            f"{self.name} is a forecaster: it reads past SOC, so it cannot estimate it. "
            "Use `battery-sim forecast`, or its method forecast(run)."
        )

    def forecast(
        self,
        run: xr.Dataset,
        horizons: Iterable[int] = HORIZONS,
        models: Iterable[str] = ("lstm",),
    ) -> xr.Dataset:
        """`forecast` and `lag` on (model, horizon, time), beside the true `soc`.

        A forecast stands at the time that it is for. Persistence and linear extrapolation are
        always among the models, and every model starts at the same sample.
        """
        horizons = _checked(horizons)
        known = (*LEARNERS, *NAIVE)
        names = list(dict.fromkeys([*(check_choice(m, "model", known) for m in models), *NAIVE]))
        time, samples = self._sampled(run, max(horizons))
        shape = (len(names), len(horizons), time.size)
        forecast, lag = np.full(shape, np.nan), np.full(shape, np.nan)
        with progress("Forecasting", (len(names) - len(NAIVE)) * len(horizons)) as advance:
            for m, h in np.ndindex(shape[:2]):
                forecast[m, h], lag[m, h] = self._walk(samples, horizons[h], names[m])
                advance(names[m] in LEARNERS)
        dims = ("model", "horizon", "time")
        return xr.Dataset(
            {
                "soc": ("time", samples[:, -1], describe("soc")),
                "forecast": (dims, forecast, {"units": "1", "long_name": "forecast SOC"}),
                "lag": (dims, lag, {"units": "1", "long_name": "examples retrained on"}),
            },
            {"model": names, "horizon": horizons, "time": ("time", time, describe("time"))},
            {"name": label(run), "period": self.settings.period},
        )

    def rank_features(self, run: xr.Dataset) -> pd.DataFrame:
        """Random-forest importance of each input, for the next SOC and for its change.

        This reads the whole run, so it describes it; the forecasts make no use of it.
        """
        from sklearn.ensemble import RandomForestRegressor

        _, samples = self._sampled(run, 1)
        forest = RandomForestRegressor(50, min_samples_leaf=5, random_state=self.seed or 0)
        targets = {"next_soc": samples[1:, -1], "soc_change": np.diff(samples[:, -1])}
        shares = {k: forest.fit(samples[:-1], y).feature_importances_ for k, y in targets.items()}
        table = pd.DataFrame({"feature": FEATURES, **shares})
        return table.sort_values("soc_change", ascending=False, ignore_index=True)

    def _first_origin(self, horizon: int) -> int:
        """The first sample by which `least_lag` examples have met their outcome."""
        return self.settings.history + self.settings.least_lag + horizon - 2

    def _sampled(self, run: xr.Dataset, horizon: int) -> tuple[np.ndarray, np.ndarray]:
        """The latest reading at each tick, from first load to last, as (tick, feature)."""
        run, period = check_run(run, ("current", "voltage", "soc")), self.settings.period
        span = loaded_span(run)
        time = seconds(run)[span] - seconds(run)[span][0]
        steps, least = int(time[-1] / period) + 1, self._first_origin(horizon) + horizon + 2
        if not least <= steps <= MAX_STEPS:
            raise InputError(
                f"{label(run)} has {steps:,} steps of {period:g} s under load. A forecast "
                f"{horizon} ahead takes from {least} to {MAX_STEPS:,}. Give another run or period."
            )
        ticks = period * np.arange(steps)
        rows = np.searchsorted(time, ticks + 1e-6 * period, side="right") - 1
        return ticks, np.vstack([measured(run), run["soc"].values]).T[span][rows]

    def _walk(self, samples: np.ndarray, horizon: int, model: str) -> tuple[np.ndarray, np.ndarray]:
        soc, first = samples[:, -1], self._first_origin(horizon)
        forecast, lags = np.full((2, soc.size), np.nan)
        if model in NAIVE:
            slope = np.diff(soc, prepend=soc[0]) * (model == "extrapolation")
            forecast[first + horizon :] = (soc + horizon * slope)[first:-horizon]
            return forecast, lags
        predict, lag = self._regressor(model), self.settings.least_lag
        for now in range(first, soc.size - horizon):
            if model != "lstm-fixed-lag":
                lag = next_lag(lag, (forecast - soc)[first + horizon : now + 1], self.settings)
            change = _predict_change(
                samples[: now + 1], horizon, lag, self.settings.history, predict
            )
            forecast[now + horizon], lags[now + horizon] = soc[now] + change, lag
        return forecast, lags

    def _regressor(self, model: str) -> "Regressor":
        from battery_sim.estimation.forecasting import regressors

        if model.startswith("svr-"):
            return regressors.svr(model.removeprefix("svr-"))
        s = self.settings
        most = s.most_lag if model == "lstm" else s.least_lag
        return regressors.lstm(
            (s.history, len(FEATURES)), s.units, most, s.epochs, s.learning_rate, self.seed or 0
        )


def _predict_change(
    past: np.ndarray, horizon: int, lag: int, history: int, predict: "Regressor"
) -> float:
    """Retrain on the latest `lag` examples whose outcome is known, and predict from the newest."""
    signals, soc = past[:, :-1], past[:, -1]
    changes = soc[horizon:] - soc[:-horizon]
    usual, spread = changes.mean(), changes.std() + 1e-9
    steps = np.diff(soc, prepend=soc[0])
    features = np.column_stack(
        [
            (signals - signals.mean(0)) / np.maximum(signals.std(0), LEAST_SPREAD),
            (steps - steps.mean()) / (steps.std() + 1e-9),
        ]
    )
    windows = sliding_window_view(features, history, axis=0).transpose(0, 2, 1)
    targets = (changes[history - 1 :] - usual) / spread
    return usual + spread * predict(windows[:-horizon][-lag:], targets[-lag:], windows[-1])


def _checked(horizons: Any) -> Sequence[int]:
    chosen = list(dict.fromkeys(horizons)) if isinstance(horizons, Iterable) else [horizons]
    if not chosen or not all(step in range(1, MAX_HORIZON + 1) for step in chosen):
        raise InputError(f"The horizons are {chosen}. Give whole steps from 1 to {MAX_HORIZON}.")
    return [int(step) for step in chosen]


def forecast_errors(result: xr.Dataset) -> pd.DataFrame:
    """RMSE, MAE and maximum in SOC points, for each horizon and model of a forecast."""
    size = abs(100 * (result["forecast"] - result["soc"]))
    errors = {
        "rmse": (size**2).mean("time") ** 0.5,
        "mae": size.mean("time"),
        "max": size.max("time"),
        "mean_lag": result["lag"].mean("time"),
    }
    return xr.Dataset(errors).to_dataframe(["horizon", "model"]).reset_index()


def train(task: "Task") -> Forecaster:
    period = task.recipe.parse(ForecastSettings).period
    # It follows whichever SOC it is given, so the reference capacity plays no part.
    return Forecaster(task.plain_card(soc_reference_ah=1.0, seed=task.seed, period=period))


def load(card: Card, description: Content, arrays: Arrays) -> Forecaster:
    return Forecaster(card)
