"""Runs other libraries' decoders in a process of their own, with caps on memory and time.

On a damaged file the workbook library can abort its process and the Neware one can loop for ever;
neither may take a user's session with it. This file is also the child's script, so it imports
nothing from the package.
"""

import io
import os
import pickle
import re
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

SPARE_SECONDS = 8
_WIDEST_RECORD = 512  # Bytes.


class NoDecoder(Exception):
    """The decoder could not be run, which is no fault of the file."""


def sheets(path: str, unwanted: str, most_cells: int) -> dict[str, list[list[Any]]]:
    """A workbook's sheets as rows of cells, without those whose names fit `unwanted`."""
    from python_calamine import CalamineWorkbook

    with open(path, "rb") as stream:
        workbook = CalamineWorkbook.from_filelike(stream)
    names = workbook.sheet_names
    found = {}
    for name in [name for name in names if not re.search(unwanted, name)] or names:
        sheet = workbook.get_sheet_by_name(name)
        if (sheet.total_height + 1) * (sheet.total_width + 1) > most_cells:
            raise ValueError(f"a sheet has more than the limit of {most_cells:,} cells")
        found[name] = sheet.to_python(skip_empty_area=False)
    return found


def neware(path: str, zipped: bool) -> "pd.DataFrame":
    from NewareNDA.NewareNDA import read_nda, read_ndax

    return (read_ndax if zipped else read_nda)(path, False, "chg")


def biologic(path: str) -> tuple["pd.DataFrame", list[int]]:
    """The records of an .mpr file, and the numbers of those columns that galvani does not know.

    A column's width follows from its number, so only the columns before the first unknown one and
    after the last can be found. The rest of a record is passed over as one field.
    """
    import pandas as pd
    from galvani import BioLogic

    known = BioLogic.VMPdata_colID_dtype_map.keys() | BioLogic.VMPdata_colID_flag_map.keys()
    layout = BioLogic.VMPdata_dtype_from_colIDs
    unknown: list[int] = []

    def with_padding(width: int, numbers: Sequence[int]) -> object:
        numbers = [int(number) for number in numbers]
        places = [place for place, number in enumerate(numbers) if number not in known]
        unknown[:] = [numbers[place] for place in places]
        BioLogic.VMPdata_colID_dtype_map[-1] = ("unknown", f"V{width}")
        return layout(
            [*numbers[: places[0]], -1, *numbers[places[-1] + 1 :]] if places else numbers
        )

    with open(path, "rb") as stream:
        content = stream.read()
    # galvani checks that the records fill the file exactly, which only the true width does.
    for width in range(1, _WIDEST_RECORD):
        BioLogic.VMPdata_dtype_from_colIDs = partial(with_padding, width)
        try:
            records = BioLogic.MPRfile(io.BytesIO(content)).data
        except (ValueError, AssertionError):
            if not unknown or width == _WIDEST_RECORD - 1:
                raise
        else:
            break
    names = [name for name in records.dtype.names if name != "unknown"]
    return pd.DataFrame({name: records[name] for name in names}), unknown


def matlab_frames(path: str) -> dict[str, "pd.DataFrame"]:
    """The tables and timetables of a MATLAB file, at any depth, as DataFrames by name."""
    import numpy as np
    import pandas as pd
    from matio import load_from_mat  # Importing it changes options of pandas for the whole process.

    def frames(node: object, name: str) -> Iterator[tuple[str, "pd.DataFrame"]]:
        if isinstance(node, pd.DataFrame):
            units = node.attrs.get("VariableUnits") or node.attrs.get("varUnits") or []
            node.attrs = (
                dict(zip(node.columns, units, strict=True)) if len(units) == node.shape[1] else {}
            )
            for column in node.columns[node.dtypes == np.dtype(object)]:
                node[column] = [
                    str(c.item() if np.size(c) == 1 else "") for c in map(np.asarray, node[column])
                ]
            yield name, node
        elif isinstance(node, np.ndarray) and node.dtype.hasobject:
            for number, item in enumerate(node.ravel(order="F"), 1):
                place = f"{name}({number})" if node.size > 1 else name
                for field in node.dtype.names or [""]:
                    yield from frames(
                        item[field] if field else item, f"{place}.{field}".rstrip(".")
                    )

    variables = load_from_mat(path, add_table_attrs=True)
    return dict(pair for name, node in variables.items() for pair in frames(node, name))


def run(decoder: Callable[..., Any], size: int, *arguments: object) -> Any:
    """`decoder(*arguments)` for a file of `size` unpacked bytes. Raises ValueError if it fails."""
    seconds, memory = SPARE_SECONDS + size // 2**20, 2**30 + 40 * size
    environment = {
        "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
        "OPENBLAS_NUM_THREADS": "1",
    }
    exceeded = ValueError("it passes the limit on memory or time for its size")
    try:
        child = subprocess.run(
            [sys.executable, "-P", __file__],
            input=pickle.dumps((decoder.__name__, arguments, seconds, memory)),
            capture_output=True,
            timeout=15 * seconds,  # Windows has no cap on CPU time.
            env={**os.environ, **environment, "RUST_BACKTRACE": "0"},
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
    except subprocess.TimeoutExpired:
        raise exceeded from None
    except OSError as error:
        raise NoDecoder(f"{sys.executable!r} does not start: {error}") from None
    if child.returncode:
        said = child.stderr.decode(errors="replace").strip().splitlines() or [""]
        if said[-1].startswith(("ImportError", "ModuleNotFoundError")):
            raise NoDecoder(said[-1])
        # A process that is killed has a negative code on Unix, and a very large one on Windows.
        stopped = not 0 < child.returncode < 256 or not said[-1] or "MemoryError" in said[-1]
        raise exceeded if stopped else ValueError(said[-1])
    return pickle.loads(child.stdout)  # Written by `_serve`, never by the file.


def _serve() -> None:
    name, arguments, seconds, memory = pickle.load(sys.stdin.buffer)
    if sys.platform != "win32":
        import resource

        caps = {resource.RLIMIT_CPU: seconds, resource.RLIMIT_DATA: memory, resource.RLIMIT_CORE: 0}
        for kind, cap in caps.items():
            soft, hard = resource.getrlimit(kind)
            with suppress(ValueError, OSError):  # macOS refuses a cap on memory.
                resource.setrlimit(
                    kind, (cap if soft == resource.RLIM_INFINITY else min(cap, soft), hard)
                )
    output, sys.stdout = sys.stdout.buffer, sys.stderr
    pickle.dump(globals()[name](*arguments), output)
    output.flush()


if __name__ == "__main__":
    _serve()
