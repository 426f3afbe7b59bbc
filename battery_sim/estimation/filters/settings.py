"""The recipe of a Kalman filter."""

from collections import namedtuple
from typing import TYPE_CHECKING

from pydantic import Field

from battery_sim.core.settings import Settings


class KalmanSettings(Settings):
    """Mostly standard deviations; `kalman.py` has the equations.

    A setting that a recipe leaves out is off. Without them all, the filter starts as if the cell
    were rested, and takes the circuit and the current sensor as they are.
    """

    soc_std: float = Field(gt=0, le=1)
    """Of the SOC looked up from the first voltage."""
    usual_c_rate: float = Field(0.0, ge=0, le=10)
    """The load that the cell is taken to have had since it was full."""
    idle_share: float = Field(1.0, ge=0, le=1)
    """Of that load, if no current flows at the first sample: the cell may have been parked."""
    history_c_rate: float = Field(gt=0, le=10)
    """A harder load. How far it would move each polarisation is the doubt at the start."""
    history_correlation: float = Field(0.0, ge=0, lt=1)
    """Between those doubts, since one unknown load is behind them all."""
    history_steps: int = Field(1, ge=1, le=100)
    """Steps of up to an hour in which these loads are simulated."""
    entry_s: float = Field(0.0, ge=0, le=3600)
    """How long the first sample's current is taken to have flowed."""
    soc_drift: float = Field(ge=0, le=10)
    """Of the charge count, after one hour."""
    polarisation_error: float = Field(0.0, ge=0, le=100)
    """Of each polarisation, as a share of what the current alone would have made it."""
    load_error: float = Field(0.0, ge=0, le=100)
    """Likewise, as a share of where the present load would take it."""
    state_error: float = Field(0.0, ge=0, le=100)
    """Likewise, as a share of its estimate. A wrong estimate then feeds itself, and can diverge."""
    voltage_std: float = Field(ge=1e-5, le=100)
    overpotential_error: float = Field(ge=0, le=1000)
    """Added to the voltage's, as a share of OCV − V."""
    fast_error: float = Field(0.0, ge=0, le=1000)
    """Likewise, of the drop in the series resistance and the quickest pair."""
    change_error: float = Field(0.0, ge=0, le=1000)
    """Likewise, of the change in OCV − V since the last sample."""
    outlier_sigmas: float = Field(1e9, gt=0, le=1e9)
    """A voltage that misses by more than this counts for less."""
    widest_secant: float = Field(0.0, ge=0, le=0.5)
    """ekf: the OCV's slope is taken over the doubt in SOC, up to this much on either side."""
    offset_std: float = Field(0.0, ge=0, le=1)
    """Of the current sensor's offset, as a C-rate."""
    resistance_std: float = Field(0.0, ge=0, le=1)
    capacity_std: float = Field(0.0, ge=0, le=1)
    """Of the fitted values, as shares of them."""
    offset_drift: float = Field(0.0, ge=0, le=1)
    resistance_drift: float = Field(0.0, ge=0, le=1)
    capacity_drift: float = Field(0.0, ge=0, le=1)
    """Of the change in those three, after one hour."""
    ocv_std: float = Field(0.0, ge=0, le=1)
    """Of the OCV curve, in V. No length of rest averages it away."""
    bar_scale: float = Field(1.0, gt=0, le=100)
    """The error bar over the filter's own doubt. The filter takes the circuit's errors to average
    out, and a real cell's last all through a run. The estimate does not depend on it."""


if TYPE_CHECKING:
    Noise = KalmanSettings
else:
    # Compiled code needs the same settings as a tuple.
    Noise = namedtuple("Noise", KalmanSettings.model_fields)
