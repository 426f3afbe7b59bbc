"""Small measures that the checks take of a column, cheap even on millions of rows."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def changes(signal: Floats) -> Floats:
    """Each value less the one before; zero for the first."""
    change = np.empty(len(signal))
    change[:1] = 0.0
    np.subtract(signal[1:], signal[:-1], out=change[1:])
    return change


def thinned(signal: Floats) -> Floats:
    """A few thousand evenly spaced rows, which tell what the bulk is like as well as all do."""
    return signal[:: 1 + len(signal) // 5000]


def peak_of(signal: Floats) -> float:
    """The largest size, in either direction."""
    return max(signal.max(), -signal.min())
