"""What the papers sweep: a feed-forward network's window, filter, depth and width, and its seed.

The sweeps are scored on the Panasonic's Cycle 4, which their trainings do not see. Finished
trainings are kept, so it can be run in parts, or stopped at any time.
"""

import math

from charges import with_charges
from pages import publish
from trainings import (
    by_seed,
    compare,
    dataset,
    run_parts,
    scores,
    select,
    spreads,
    table,
    trained,
    validating,
)

BASE = {
    "network.hidden": [12, 12],
    "training.rows": 6000,
    "training.epochs": 40,
    "training.hold_out": 0,
}
"""`fnn-butterworth`, small enough to train in a second or two."""
WINDOWS_S = (50, 100, 200, 400, 800, 1600)
MANY_SEEDS = 30


def _corner(window):
    """The first-order filter that delays its input as much as a mean over `window` does."""
    return 1 / (math.pi * window)


def _summaries(**features):
    """The present V, I and T, and these summaries of the past."""
    given = {"signals": ["voltage", "current", "temperature"], "lowpass_hz": []} | features
    return {f"features.{key}": value for key, value in given.items()}


SWEEPS = {
    "running mean, s": {w: _summaries(mean_s=[w]) for w in WINDOWS_S},
    "low-pass of the same delay, s": {w: _summaries(lowpass_hz=[_corner(w)]) for w in WINDOWS_S},
    "filters": {
        "none": _summaries(),
        "two means": _summaries(mean_s=[64, 640]),
        "two low-passes": _summaries(lowpass_hz=[_corner(64), _corner(640)]),
        "two low-passes, no present V or I": {},
    },
    "layers of 12": {depth: {"network.hidden": [12] * depth} for depth in (1, 2, 3, 4)},
    "units in two layers": {width: {"network.hidden": [width] * 2} for width in (3, 6, 12, 24)},
}


def sweeps():
    data, rows = validating(dataset("panasonic")), {}
    for title, points in SWEEPS.items():
        nets = (trained("fnn-butterworth", data, BASE | changes) for changes in points.values())
        *errors, count = spreads(*(by_seed(scores(each, data)) for each in nets))
        rows[title] = ["; ".join(map(str, points)), "; ".join(errors), count]
    publish("sweeps", table(["what varies"], ["values", "RMSE", "seeds"], rows))


def seeds():
    """Vidal's network of 100 neurons on the LG at 25 °C, charges included."""
    data = select(with_charges("lg-hg2"), ambient=[25])
    short = {"network.hidden": [50, 50], "training.epochs": 10, "training.hold_out": 0}
    errors = by_seed(scores(trained("fnn", data, short, seeds=MANY_SEEDS), data))
    compare("many-seeds", [("RMSE at 25 °C", "0.90–1.45", errors)])


if __name__ == "__main__":
    run_parts(__doc__, {"sweeps": sweeps, "seeds": seeds})
