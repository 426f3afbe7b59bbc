"""What sets each test apart from the cell: its age, and the errors of its Ah counter.

A campaign lasts months, and its temperatures are tested one after the other. Were every test taken
to be of the same cell, the fade between them would be read as an effect of temperature.

A test's stretch (how much faster its SOC falls than the cell's) is the fade at its date plus its
counter's error. The fade is a random walk with a drift, and the resistances grow along with it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from battery_sim.core.errors import unknown
from battery_sim.core.units import DAY
from battery_sim.fitting.inputs import LabTest
from battery_sim.fitting.pulses import CONSTANT, DRIVE_CYCLE, PULSES, SLOW
from battery_sim.fitting.regressors import AGEING, GROWTH, OFFSET, OWN, START, STRETCH
from battery_sim.models.ecm.circuit import QUANTITIES, Tables

AGES = ("tested", "new", "latest")
AT_ROOM = "at room temperature"
"""What "tested" means for a physics cell, which has one age: that of its tests nearest 25 °C."""

WALK, DRIFT = 0.004, 0.0004
"""Standard deviations of the fade: over one day, and of its steady rate a day."""
GROWTH_PER_FADE, GROWTH_WALK = 1.5, 0.002
"""Resistances grow by this share for each share of the capacity lost, and wander on their own."""
COUNTER = {PULSES: 0.01, DRIVE_CYCLE: 0.005, SLOW: 0.01, CONSTANT: 0.005}
"""Of a counter's gain. Pulses are short beside its sampling, and a slow test is at the foot of
the sensor's range."""
UNDATED = 0.01, 0.03
"""Of the fade of pulses or cycles with no time stamps, and of such a capacity test, which is often
months apart from the rest. Most of a counter's error cannot be told from it."""
SLOW_OFFSET = 0.01
"""Of a slow test's current, in C."""
HELD, LOOSELY_HELD = 1e-6, 1e-4
"""Unknowns that tests share are held loosely, or their covariance could not be inverted."""
NOTABLE = 0.005
"""A smaller fade or counter error gets no remark."""


@dataclass(frozen=True, eq=False)
class Campaign:
    """A Gaussian prior on the tests' own unknowns, which are on (test, `OWN`)."""

    days: np.ndarray
    """Since the first test; NaN for one with no time stamps."""
    mean: np.ndarray
    covariance: np.ndarray
    age_covariance: np.ndarray
    """Of the cell's fade and growth at each test, on (test, 2), with the own unknowns."""

    def ages(self, own: np.ndarray) -> np.ndarray:
        """The fade and the growth at each test, without its counter's error."""
        return self.age_covariance @ np.linalg.solve(self.covariance, (own - self.mean).ravel())


def campaign(tests: list[LabTest], fullest: np.ndarray, doubts: np.ndarray) -> Campaign:
    """`fullest` is each test's highest SOC, and `doubts` its standard deviation."""
    stamps = np.array([test.record.started for test in tests], float)
    dated, count = np.isfinite(stamps), len(tests)
    days = (stamps - stamps[dated].min(initial=np.inf)) / DAY
    kinds = np.array([test.kind for test in tests])
    # The cell is the one of the middle of its pulse tests, or else of all its tests.
    pulsed = dated & (kinds == PULSES)
    centred = _centring(pulsed if pulsed.any() else dated, dated)
    since = np.nan_to_num(days)
    walk = centred @ np.minimum.outer(since, since) @ centred.T
    fade = WALK**2 * walk + DRIFT**2 * np.outer(centred @ since, centred @ since)
    ages = np.einsum("ij,a,b->iajb", fade, *[[1.0, GROWTH_PER_FADE]] * 2)
    # Without time stamps, any test may have come at any point of the campaign.
    dynamic = np.isin(kinds, (PULSES, DRIVE_CYCLE))
    centred = _centring(~dated & dynamic & ~(dated & dynamic).any(), ~dated)
    ages[:, 0, :, 0] += (centred * np.where(dynamic, *UNDATED) ** 2) @ centred.T
    ages[:, 1, :, 1] += GROWTH_WALK**2 * walk

    mean, alone = np.zeros((count, OWN)), np.full((count, OWN), HELD)
    mean[:, START], alone[:, START] = fullest, doubts
    alone[:, [STRETCH, GROWTH]] = LOOSELY_HELD
    alone[kinds == SLOW, OFFSET] = SLOW_OFFSET
    pick = np.eye(OWN)[[STRETCH, GROWTH]]
    with_own = ages @ pick
    shared = np.einsum("ac,iajd->icjd", pick, with_own).reshape(mean.size, mean.size)
    counters = np.kron(_counters(kinds, dated), np.outer(pick[0], pick[0]))
    covariance = shared + counters + np.diag(alone.ravel() ** 2)
    return Campaign(days, mean, covariance, with_own.reshape(count, 2, mean.size))


def _counters(kinds: np.ndarray, dated: np.ndarray) -> np.ndarray:
    """The covariance of the counters' errors."""
    variances = (np.array([COUNTER[kind] for kind in kinds]) * np.where(dated, 1, 0.1)) ** 2
    # On the whole they are right, or the cell's own axis of SOC would be free to stretch.
    return np.diag(variances) - 1 / np.sum(1 / variances)


def _centring(typical: np.ndarray, among: np.ndarray) -> np.ndarray:
    """The matrix that takes the mean of the `typical` tests off those `among`; the rest get 0."""
    return (np.eye(among.size) - typical / max(typical.sum(), 1)) * among[:, None]


def check_age(age: str) -> None:
    if age not in (*AGES, AT_ROOM):
        raise unknown("age", age, AGES)


def chosen_ages(
    age: str, tests: list[LabTest], days: np.ndarray, ages: np.ndarray, temperatures: np.ndarray
) -> np.ndarray:
    """The fade and growth, on (temperature, 2), that the cell is to have."""
    if age in ("new", "latest"):
        if not np.isfinite(days).any():
            return np.zeros((temperatures.size, 2))
        test = np.nanargmin(days) if age == "new" else np.nanargmax(days)
        return np.tile(ages[test], (temperatures.size, 1))
    dynamic = np.array([test.kind in (PULSES, DRIVE_CYCLE) for test in tests])
    nearest = np.array([np.abs(temperatures - t.record.ambient).argmin() for t in tests])
    tested = np.unique(nearest[dynamic])
    means = np.array([ages[dynamic & (nearest == column)].mean(axis=0) for column in tested])
    read_at = np.full(temperatures.size, 25.0) if age == AT_ROOM else temperatures
    return np.column_stack([np.interp(read_at, temperatures[tested], x) for x in means.T])


def at_ages(tables: Tables, ages: np.ndarray) -> Tables:
    """Each temperature's column at its own fade and growth, with SOC still over one capacity."""
    logs, ocv = tables.logs.copy(), tables.ocv.copy()
    for column, (fade, growth) in enumerate(ages):
        soc, ocv_soc = (1 - (1 - grid) * (1 + fade) for grid in (tables.soc, tables.ocv_soc))
        ocv[:, column] = make_interp_spline(tables.ocv_soc, ocv[:, column], k=1)(ocv_soc)
        # Interpolating differences leaves a table that is the same everywhere exactly so.
        level = logs[:, :1, column].copy()
        line = make_interp_spline(tables.soc, logs[:, :, column] - level, k=1, axis=1)
        logs[:, :, column] = level + line(soc.clip(*tables.soc[[0, -1]])) + growth * AGEING
        logs[:, :, column, QUANTITIES.index("lag_gain")] -= np.log1p(fade)
    return tables._replace(logs=logs, ocv=ocv)


def age_remarks(age: str, days: np.ndarray, ages: np.ndarray, chosen: np.ndarray) -> list[str]:
    if np.isfinite(days).sum() < 2:
        return ["The tests have too few time stamps to show the cell's age."] * (age in AGES[1:])
    first, last = np.nanargmin(days), np.nanargmax(days)
    lost = 1 - (1 + ages[first, 0]) / (1 + ages[last, 0])
    if abs(lost) < NOTABLE:
        return []
    kept = {
        "tested": "The circuit has each temperature at the age at which it was tested; "
        "--age new or --age latest gives all of them one age."
        if np.ptp(chosen[:, 0]) > NOTABLE
        else "The circuit has the age of its pulses and cycles; --age new gives the first test's.",
        AT_ROOM: "The cell has the age of its tests nearest 25 °C.",
        "new": "The circuit is the cell as it was at the first test.",
        "latest": "The circuit is the cell as it was at the last test.",
    }
    return [
        f"Ageing: over {days[last]:.0f} days of tests the capacity changed by {-lost:+.1%}, and "
        f"the resistance by about {np.expm1(ages[last, 1] - ages[first, 1]):+.0%}. {kept[age]}"
    ]
