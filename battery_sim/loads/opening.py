"""Opens a load that is a file, a Dataset or a DataFrame."""

import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from battery_sim.core.errors import InputError
from battery_sim.core.files import MAX_SETTINGS_BYTES, existing_file, read_text
from battery_sim.loads.profiles import Profile
from battery_sim.loads.sentences import VERBS
from battery_sim.loads.tables import UNITS, make_profile, run_profile

_SHIPPED_FORM = re.compile(r"(?:#.*\n)*time \[s\],speed \[(m/s|km/h|mph)\]\n((?:\d+,[\d.]+\n)+)")


def protocol_text(file: Path) -> str | None:
    """The text of a protocol file; None for a table."""
    with open(existing_file(file), "rb") as stream:
        start = stream.read(4096).replace(b"\0", b"").decode("ascii", "ignore")
    lines = [line for line in map(str.strip, start.splitlines()) if line and line[0] != "#"]
    if file.suffix.lower() != ".csv" and lines:
        begins = any(re.match(rf"(?i)({'|'.join(VERBS)}) [^\t,:]+:?$", line) for line in lines[:3])
        has_rows = any(re.match(r"[-+\d.]+\s*[,;\t ]\s*[-+\d.]", line) for line in lines)
        if not has_rows and (begins or (file.suffix.lower() == ".txt" and len(start) < 2000)):
            return read_text(file)
    return None


def profile_from_file(file: Path) -> Profile:
    # Cycles in the catalog's own form are read without the cost of importing the general reader.
    if file.suffix == ".csv" and os.path.getsize(file) < MAX_SETTINGS_BYTES // 100:
        text = file.read_bytes().decode("latin-1")
        if (match := _SHIPPED_FORM.fullmatch(text)) and not re.search(r"\.\d*\.|,\.\n", match[2]):
            time, speed = np.array(re.split("[,\n]", match[2])[:-1], float).reshape(-1, 2).T
            if (np.diff(time) > 0).all():
                return make_profile(str(file), "speed", match[1], time, speed)
    from battery_sim.loads.columns import read_profile

    return read_profile(file)


def profile_from_data(data: object) -> Profile:
    """From a run, or any Dataset, named DataArray or DataFrame with a demand over time."""
    if isinstance(data, Profile):
        return data
    if isinstance(data, pd.DataFrame):
        from battery_sim.loads.columns import read_profile

        return read_profile(data)
    if isinstance(data, xr.DataArray) and data.name in UNITS:
        data = data.to_dataset()
    if not isinstance(data, xr.Dataset):
        raise InputError(
            f"Cannot use {type(data).__name__} as a load. Give a cycle's name, a file, protocol "
            "steps, or a Dataset or DataFrame with time and one of current, power, speed, voltage."
        )
    return run_profile(data)
