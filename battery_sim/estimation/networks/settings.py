"""The tables of a network's recipe."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from battery_sim.core.settings import Settings

Activation = Literal["linear", "tanh", "relu", "leaky_relu"]
Positive = Annotated[float, Field(gt=0)]
Share = Annotated[float, Field(ge=0, le=1)]
MAX_WINDOW = 100_000
"""Samples in a moving mean."""


class Inputs(Settings):
    period: float = Field(default=1.0, ge=1e-3, le=3600)
    """Seconds per step of the network. Faster input is averaged over each step."""
    signals: tuple[Literal["voltage", "current", "temperature", "soc"], ...] = Field(
        default=("voltage", "current", "temperature"), max_length=4
    )
    lowpass_hz: tuple[Positive, ...] = Field(default=(), max_length=16)
    """Voltage and current, each through a first-order Butterworth filter at each corner."""
    mean_s: tuple[Positive, ...] = Field(default=(), max_length=16)
    """The means of voltage and current over each window."""
    differences: bool = False
    """The change in voltage and current since the last step."""
    charge: bool = False
    """Ah discharged since the first sample."""
    members: int = Field(default=0, ge=0, le=64)
    """Above zero: all of this for each battery of a pack, and one output for each."""

    @model_validator(mode="after")
    def _fits_the_period(self) -> Self:
        if any(corner >= 0.5 / self.period for corner in self.lowpass_hz):
            raise ValueError(
                f"Keep lowpass_hz under half the sample rate, {0.5 / self.period:g} Hz."
            )
        if any(not 1 <= window / self.period <= MAX_WINDOW for window in self.mean_s):
            raise ValueError(f"Keep mean_s from 1 to {MAX_WINDOW:,} periods of {self.period:g} s.")
        if not (self.signals or self.lowpass_hz or self.mean_s or self.differences or self.charge):
            raise ValueError("The network has no inputs. Name some signals.")
        return self


class Architecture(Settings):
    type: Literal["dense", "lstm", "gru", "cnn-bilstm"] = "dense"
    hidden: tuple[Annotated[int, Field(ge=1, le=1024)], ...] = Field(min_length=1, max_length=16)
    """Units in each layer. For cnn-bilstm: filters, then units in each direction."""
    activation: Activation | tuple[Activation, ...] = "tanh"
    """Of dense layers: one for all, or one for each."""
    clip: bool = False
    """Keep the estimate within 0 and 1."""
    window: int = Field(default=6, ge=1, le=64)
    """cnn-bilstm: steps that it looks back over, the present one included."""
    kernel: int = Field(default=3, ge=1)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not isinstance(self.activation, str) and len(self.activation) != len(self.hidden):
            raise ValueError("Give one activation, or one for each hidden layer.")
        if self.type == "cnn-bilstm" and (len(self.hidden) != 2 or self.kernel > self.window):
            raise ValueError("Give cnn-bilstm hidden = [filters, units], and kernel <= window.")
        return self


class NetworkTraining(Settings):
    optimiser: Literal["adam", "levenberg-marquardt"] = "adam"
    epochs: int = Field(default=100, ge=0, le=1_000_000)
    """Each is one Levenberg-Marquardt iteration or `updates` steps of Adam."""
    patience: int | None = Field(default=None, ge=1)
    """Stop after this many epochs without a better validation error. The best epoch is kept."""
    hold_out: float = Field(default=0.15, ge=0, le=0.5)
    """Share of the runs that validate, where the data names none."""
    refit: Share = 0.2
    """Then go on for this share of `epochs` with the held-out runs put back."""
    locked: tuple[int, ...] = ()
    """Layers that stay as they are in `start_from`: 0 is the first, -1 the output layer."""
    weight_decay: Annotated[float, Field(ge=0)] | Literal["bayesian"] = 0.0
    rows: int = Field(default=12_000, ge=10, le=1_000_000)
    """Levenberg-Marquardt: samples, spread evenly over the runs."""
    loss: Literal["mse", "max+mse"] = "mse"
    learning_rate: float = Field(default=0.01, gt=0, le=1)
    """Adam's, at the peak of a cosine schedule."""
    transfer_rate: Positive = 0.3
    """Factor on the learning rate when going on from a trained network."""
    updates: int = Field(default=50, ge=1, le=10_000)
    batch: int = Field(default=32, ge=1, le=65_536)
    sequence: int = Field(default=50, ge=1, le=10_000)
    """Steps that gradients flow back over. The state is carried on from one piece to the next."""
    dropout: float = Field(default=0.0, ge=0, lt=1)
    teacher_forcing: bool | Literal["after-start"] = False
    """cnn-bilstm: learn from the true previous SOC. The estimator still runs on its own.
    With "after-start" it is not told a run's first SOC, and so learns to begin as it later must."""

    @model_validator(mode="after")
    def _suits_the_optimiser(self) -> Self:
        if self.optimiser == "adam" and self.weight_decay == "bayesian":
            raise ValueError("Bayesian regularisation needs optimiser = 'levenberg-marquardt'.")
        if self.optimiser != "adam" and (self.loss != "mse" or self.dropout):
            raise ValueError("Dropout and the max+mse loss need optimiser = 'adam'.")
        return self


class Augmentation(Settings):
    sensor_errors: Share = 0.0
    """Share of the passes over a run that get errors, each uniform within its bound below."""
    current_gain: Share = 0.02
    current_offset: float = Field(default=0.11, ge=0)
    """A, for a 3 Ah cell; it scales with capacity."""
    voltage_offset: float = Field(default=0.004, ge=0)
    temperature_offset: float = Field(default=5.0, ge=0)
    noise: Share = 0.0
    """Gaussian, as a share of each signal's standard deviation over the run."""
    road: bool = False
    """Those passes also get the drift, noise, delay and series resistance of `road`."""
    random_starts: Share = 0.0
    """Share of the passes that enter the run with no history, within its first 80 %."""
    settle_s: float = Field(default=100.0, ge=0)
    """Errors count little for this long after such a start."""


class Filter(Settings):
    """Charge counting, with the network as its measurement. Variances are for 1 s samples."""

    process_noise: Positive = 1e-5
    measurement_noise: Positive = 1e-2


class NetworkRecipe(Settings):
    features: Inputs = Inputs()
    network: Architecture
    training: NetworkTraining = NetworkTraining()
    augmentation: Augmentation = Augmentation()
    filter: Filter | None = None

    @model_validator(mode="after")
    def _parts_fit(self) -> Self:
        if self.training.optimiser != "adam" and self.network.type != "dense":
            raise ValueError("Recurrent networks need training.optimiser = 'adam'.")
        if self.training.teacher_forcing and self.network.type != "cnn-bilstm":
            raise ValueError("Only cnn-bilstm reads an earlier SOC. Remove teacher_forcing.")
        if self.features.members and (self.filter or self.network.type == "cnn-bilstm"):
            raise ValueError("A filter and cnn-bilstm are for one cell. Remove features.members.")
        return self
