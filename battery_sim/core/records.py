"""NumPy records, which compiled code can change in place, and which cost it little to pass."""

from typing import Any

import numpy as np


def record_of(*parts: Any) -> np.dtype:
    """A type of record, from each type in turn and then the names of its fields, spaced.

    Put flags last: NumPy does not align a record that follows them within another.
    """
    kinds, names = parts[::2], parts[1::2]
    fields = [(n, kind) for kind, some in zip(kinds, names, strict=True) for n in some.split()]
    return np.dtype((np.record, np.dtype(fields, align=True)))
