"""The chamber's temperature of a run: as given, from its sensor, or from the name of its file."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from battery_sim.core.errors import warn
from battery_sim.core.runs import at_temperature, discharged_ah, label, loaded_span
from battery_sim.core.units import ROOM_TEMPERATURE
from battery_sim.cyclers.labelling import with_note

_SIGN = (
    r"(?:(?:^|[\s_(])(?P<minus>-)?|(?<![a-z])(?P<word>n|m|minus|neg)"
    r"|(?<=[a-z]{2}[a-fh-lo-rt-z]))"
)
# `25degC`, `n10degC`, `-10 °C`; but in `hppc-10degC` the dash could be a sign or a separator.
_DEGREES = re.compile(rf"(?i){_SIGN}(?P<degrees>\d{{1,2}})\s?(?:deg(?:rees)?_?c?|°c)(?![a-z])")
# `25C` and `n10C`. A lone digit is left to mean a C-rate, and so is `05C`.
_BARE = re.compile(rf"(?i){_SIGN}(?P<degrees>0|[1-8]\d|(?<=[-nmsg])\d)c(?![a-z\d])")
# What stands before the `0C` of `2_0C`, which is 2.0C; the `-2` of `SP20-2_0C` ends a cell's name.
_WHOLE_PART = re.compile(r"(?<!\d)(?<!\d-)\d_$")
# `P25` and `N15` end a name. Molicel's cells are named alike.
_LETTERED = re.compile(r"^(?!(?i:.*moli))(?:.*[\s_-])?(?:P|(?P<word>N))(?P<degrees>[0-6][05])$")
# In the ESC toolbox's tests, these scripts empty and fill the cell at room temperature.
_AT_ROOM_TEMPERATURE = re.compile(r"OCVData\.script[24]|DYNData\.script[23]")
_SELF_HEATING = 8.0  # At some time under load, the cell is within this many K of its chamber.
_CHAMBER_ERROR = 3.0


def with_temperature(
    run: xr.Dataset, given: float | None, path: Path | None, zero_sensor: str = ""
) -> xr.Dataset:
    """The run with its `ambient`, which also stands in for a missing temperature of the cell.

    `zero_sensor` is a column that read 0 throughout. It is believed if nothing else tells.
    """
    ambient, origin = given, "as given"
    if ambient is None and "ambient" not in run.attrs:
        named = _named_temperature(run, path) if path else None
        if "ambient_temperature" in run:
            ambient = round(float(np.median(run["ambient_temperature"].values)), 1)
        if named is not None and (
            "temperature" not in run
            or np.abs(run["temperature"].values[loaded_span(run)] - named).min() < _SELF_HEATING
        ):
            ambient = named if ambient is None or abs(ambient - named) < _CHAMBER_ERROR else ambient
        origin = "from the name of the file or its folder"
    if "temperature" not in run and _AT_ROOM_TEMPERATURE.fullmatch(run.attrs.get("sheet", "")):
        ambient, origin = ROOM_TEMPERATURE, "at which the ESC toolbox's procedure runs this script"
    if zero_sensor and ambient is None and "temperature" not in run:
        ambient, origin = 0.0, f"as {zero_sensor!r} reads throughout"
        warn(
            f"{path or label(run)}: {zero_sensor!r} reads 0 throughout, which was taken for "
            "0 °C. If the sensor was not connected, give --temperature."
        )
    elif zero_sensor and ambient != 0:
        run = with_note(run, f"ignored {zero_sensor!r}, which reads like an unconnected sensor")
    if ambient is None:
        return run
    run = run.assign_attrs(ambient=ambient)
    if "temperature" in run:
        return run
    filled: float | np.ndarray = ambient
    if "ambient_temperature" in run and given is None:
        filled, origin = run["ambient_temperature"].values, "from the ambient sensor"
    run = at_temperature(run, filled)
    return with_note(run, f"there is no cell temperature: took {ambient:g} °C, {origin}")


def _named_temperature(run: xr.Dataset, path: Path) -> float | None:
    names = [path.stem, *(parent.name for parent in list(path.absolute().parents)[:2])]
    for name in names:
        if found := _DEGREES.search(name):
            return _degrees(found)
    for name in names:
        bare = {_degrees(found) for found in _BARE.finditer(name) if not _may_be_rate(found, run)}
        if len(bare) == 1:
            return bare.pop()
        if found := _LETTERED.search(name):
            return _degrees(found)
    return None


def _degrees(found: re.Match[str]) -> float:
    below_zero = found["word"] or found.groupdict().get("minus")
    return float(found["degrees"]) * (-1 if below_zero else 1) + 0.0


def _may_be_rate(found: re.Match[str], run: xr.Dataset) -> bool:
    """Whether the `25C` of a name could be a current of this run."""
    before, degrees = found.string[: found.start("degrees")], _degrees(found)
    if degrees < 0:
        return False
    # After a word, as in `cell1_25C`, the digit is a number of that word, unless a zero follows.
    if _WHOLE_PART.search(before) and not (degrees and re.search(r"(?i)[a-z]\d_$", before)):
        return True
    # The cell holds at least the charge that the run moves, which bounds the run's C-rate.
    peak, moved = np.abs(run["current"].values).max(), np.ptp(discharged_ah(run))
    return bool(degrees and degrees * moved < 1.5 * peak)
