"""The run: one cell's signals over time, as an `xarray.Dataset`.

`time` is in seconds, as floats, and never falls. A sample's current is the mean over the interval
that ends at its time; its voltage, temperature and SOC are the values at that time.

Attributes, where known: `name`, `source` (file name), `cell`, `model`, `cycle`, `ambient`, `split`,
`stop_reason`, `soc_reference_ah`, `soh`, `start_time` (wall clock of the first row, ISO 8601) and
`repairs` (one per line), and for a pack's log `cells_in_series`. All are text or numbers, so that
any run can be stored as NetCDF.
"""

import hashlib
from collections.abc import Mapping

import numpy as np
import xarray as xr

from battery_sim.core.errors import InputError, warn
from battery_sim.core.jobs import Trace

FORMAT_VERSION = 1
MEASURED = ("current", "voltage", "temperature")
LEAST_LOAD = 0.002
"""As a share of a run's peak current. Under it lie the offset and the noise of a cycler at rest."""

VARIABLES = {
    "time": ("s", "time"),
    "current": ("A", "current, positive on discharge"),
    "voltage": ("V", "terminal voltage"),
    "temperature": ("°C", "cell temperature"),
    "soc": ("1", "state of charge"),
    "ambient_temperature": ("°C", "ambient temperature"),
    "current_asked": ("A", "current asked for, before any derating"),
    "discharged_ah": ("Ah", "net charge taken out since the first sample"),
    "gap": ("1", "the log has a hole in the interval that ends here"),
    "cell_voltage": ("V", "voltage of each cell in series"),
    "power": ("W", "power, positive on discharge"),
    "open_circuit_voltage": ("V", "open-circuit voltage"),
    "voltage_low": ("V", "lower edge of the voltage's 95 % band"),
    "voltage_high": ("V", "upper edge of the voltage's 95 % band"),
    "anode_potential": ("V", "anode potential against lithium, at the separator"),
    "negative_surface_concentration": ("mol/m3", "mean surface concentration, negative particles"),
    "positive_surface_concentration": ("mol/m3", "mean surface concentration, positive particles"),
    "lithium_in_sei_ah": ("Ah", "lithium bound in the SEI"),
    "lithium_plated_ah": ("Ah", "lithium plated as metal"),
    "lithium_in_lost_material_ah": ("Ah", "lithium cut off in lost active material"),
    "sei_thickness": ("m", "mean thickness of the SEI"),
    "sei_resistance": ("Ω", "resistance of the SEI"),
}


def describe(name: str) -> dict[str, str]:
    """`units` and `long_name` of a variable, also in its forms `x_true` and `member_x`."""
    plain = name.removesuffix("_true").removeprefix("member_")
    units, long_name = VARIABLES.get(plain, ("1", plain.replace("_", " ")))
    if name.startswith("member_"):
        long_name = f"each member's {long_name}"
    if name.endswith("_true"):
        long_name = f"{long_name} (without sensor errors)"
    return {"units": units, "long_name": long_name}


def _dimensions(name: str) -> tuple[str, str]:
    return "time", "series" if name == "cell_voltage" else "member"


def make_run(
    time: np.ndarray, signals: Mapping[str, np.ndarray | None], **attrs: object
) -> xr.Dataset:
    """Signals and attributes that are None are left out."""
    return xr.Dataset(
        {
            name: xr.Variable(_dimensions(name)[: values.ndim], values, describe(name))
            for name, values in signals.items()
            if values is not None
        },
        coords={"time": xr.Variable("time", np.asarray(time, dtype=float), describe("time"))},
        attrs={
            "format_version": FORMAT_VERSION,
            **{key: value for key, value in attrs.items() if value is not None},
        },
    )


def run_from_trace(trace: Trace, **attrs: object) -> xr.Dataset:
    return make_run(
        trace.time,
        trace.signals(),
        stop_reason=trace.stop_reason,
        soc_reference_ah=trace.soc_reference_ah,
        soh=trace.soh,
        **attrs,
    )


def label(run: xr.Dataset) -> str:
    """What to call a run in messages and tables."""
    return str(run.attrs.get("name") or run.attrs.get("source") or "the run")


def seconds(run: xr.Dataset) -> np.ndarray:
    """A run's time in seconds, also where a user gave it as dates or durations."""
    time = run.variables["time"].values
    if time.dtype.kind == "M":
        time = time - time[:1]
    return time / np.timedelta64(1, "s") if time.dtype.kind == "m" else time.astype(float)


def check_run(run: object, needs: tuple[str, ...] = ("current", "voltage")) -> xr.Dataset:
    """A run that a user handed in, checked, and without the padding of a dataset's row."""
    if not isinstance(run, xr.Dataset) or "time" not in run.variables:
        raise InputError(
            f"Expected a run (an xarray.Dataset with a time coordinate), got {type(run).__name__}. "
            "Make one with battery_sim.read or battery_sim.simulate."
        )
    if "run" in run.dims:
        raise InputError("This is a dataset of many runs. Choose one with .isel(run=0).")
    if "samples" in run.coords:
        facts = {key: value.item() for key, value in run.coords.items() if value.ndim == 0}
        run = run.drop_vars(list(facts)).isel(time=slice(int(facts.pop("samples"))))
        run = run.assign_attrs(facts)
    time = seconds(run)
    if time.ndim != 1 or time.size == 0:
        raise InputError(f"{label(run)} has no samples along time. Give a run with data.")
    for name in ("time", *needs):
        if name not in run.variables:
            raise InputError(f"{label(run)} has no {name}. It needs {', '.join(needs)}.")
        values = time if name == "time" else run.variables[name].values
        if values.shape != time.shape or values.dtype.kind not in "fiu":
            raise InputError(f"{label(run)}: {name} should be one number for each time.")
        if not np.isfinite(values).all():
            row = int(np.argmin(np.isfinite(values)))
            raise InputError(
                f"{label(run)}, sample {row:,}: {name} is {values[row]}. Remove or fill it."
            )
    if (back := np.flatnonzero(np.diff(time) < 0)).size:
        row = back[0] + 1
        raise InputError(
            f"{label(run)}, sample {row:,}: time steps back from {time[row - 1]:,g} s to "
            f"{time[row]:,g} s. If this is a second test, split the run."
        )
    return run


def one_cell(run: xr.Dataset, highest_volts: float, user: str) -> xr.Dataset:
    """The run for a `user` that knows cells of up to `highest_volts`: of a pack, its mean cell."""
    usual = float(np.median(run.variables["voltage"].values))
    count = run.attrs.get("cells_in_series", 1)
    if usual < 1.4 * highest_volts:
        return run
    if usual / count > 1.4 * highest_volts:
        raise InputError(
            f"{label(run)} stands at about {usual:.3g} V, and {user} is for at most "
            f"{highest_volts:.3g} V. If this is a pack's total, name one cell's with --column "
            "voltage=NAME, or divide it by the number of cells in series."
        )
    warn(f"{label(run)} is of {count} cells in series: {user} is given their mean voltage.")
    return run.assign(voltage=run["voltage"].copy(data=run["voltage"].values / count))


def at_temperature(run: xr.Dataset, celsius: float | np.ndarray) -> xr.Dataset:
    """The run with this as the cell's temperature: one value, or one for each sample."""
    values = np.full(run.sizes["time"], celsius)
    return run.assign(temperature=xr.Variable("time", values, describe("temperature")))


def intervals(run: xr.Dataset) -> np.ndarray:
    """Length of the interval that ends at each sample; zero for the first."""
    time = seconds(run)
    return np.diff(time, prepend=time[0])


def interval_current(run: xr.Dataset) -> np.ndarray:
    """The current, but across logging gaps the mean current that the Ah counter shows."""
    current = run.variables["current"].values.astype(float)
    if "gap" in run and "discharged_ah" in run:
        charge, dt = run.variables["discharged_ah"].values, intervals(run)
        holes = (run.variables["gap"].values > 0) & (dt > 0)
        current[holes] = 3600 * np.diff(charge, prepend=charge[0])[holes] / dt[holes]
    return current


def discharged_ah(run: xr.Dataset) -> np.ndarray:
    """Net charge taken out since the first sample."""
    if "discharged_ah" in run:
        charge = run.variables["discharged_ah"].values
        return charge - charge[0]
    return np.cumsum(run.variables["current"].values * intervals(run)) / 3600


def loaded_span(run: xr.Dataset) -> slice:
    """The samples from the first load to the last."""
    name = "current_true" if "current_true" in run else "current"
    size = np.abs(run.variables[name].values)
    loaded = np.flatnonzero(size > LEAST_LOAD * size.max())
    return slice(int(loaded[0]), int(loaded[-1]) + 1) if loaded.size else slice(0, size.size)


def convert_soc(soc: np.ndarray, from_ah: float, to_ah: float) -> np.ndarray:
    """The same charge since full, on another reference capacity."""
    return 1 - (1 - soc) * (from_ah / to_ah)


def fingerprint(run: xr.Dataset, as_read: bool = False) -> str:
    """Identifies a run by its signals, whatever its name, to tell if it was trained on.

    Simulated sensors make no other run of it, unless it is taken `as_read`.
    """
    span, names = loaded_span(run), ["current", "voltage"]
    names = [f"{name}_true" if f"{name}_true" in run and not as_read else name for name in names]
    signals = [run.variables[name].values[span].astype("<f4") for name in names]
    return hashlib.sha256(np.concatenate(signals).tobytes()).hexdigest()[:16]
