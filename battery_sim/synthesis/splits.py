"""What a recipe says of its train, validation and test splits."""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from battery_sim.core.datasets import SPLITS
from battery_sim.core.errors import InputError, check_choice
from battery_sim.synthesis.draws import number, within

HELD_OUT_BY = {
    **dict.fromkeys(("load", "cycle"), "load"),
    **dict.fromkeys(("ambient", "temperature"), "ambient"),
    "cell": "cell",
}
"""What a split can hold out whole, by each name that users know it under."""


@dataclass(frozen=True)
class Split:
    """A recipe's `split`."""

    shares: tuple[float, ...] = (0.7, 0.15, 0.15)
    """For each of `SPLITS`, of all that is not named."""
    by: str | None = None
    named: Mapping[Hashable, int] = field(default_factory=dict, hash=False)
    """The number of the split of each load, cell or ambient that is named."""

    @classmethod
    def of(cls, given: Mapping[str, object]) -> "Split":
        table = dict(given)
        by = None
        if "by" in table:
            by = HELD_OUT_BY[check_choice(str(table.pop("by")), "thing to split by", HELD_OUT_BY)]
        for name in table:
            check_choice(name, "split", SPLITS)
        lists = {k: v for k, v in table.items() if isinstance(v, list | tuple | str)} if by else {}
        # A lone temperature reads as a share, and a list means nothing until `by` says of what.
        hint = (
            ' To hold out whole loads, cells or temperatures, write { by = "ambient", test = [0] }.'
        )
        try:
            shares = {k: within(0, 1)(value) for k, value in table.items() if k not in lists}
        except InputError as error:
            raise InputError(f"{error}{hint}") from None
        if by and not table:
            return cls(by=by)
        rest = "test" if "train" in lists else "train"
        if lists and rest not in shares:
            shares[rest] = max(1 - sum(shares.values()), 0.0)
        if not math.isclose(sum(shares.values()), 1, abs_tol=0.011):
            raise InputError(f"the shares add up to {sum(shares.values()):g}. Make it 1.{hint}")
        named: list[tuple[Hashable, int]] = [
            (number(value) if by == "ambient" else str(value), SPLITS.index(name))
            for name, values in lists.items()
            for value in ([values] if isinstance(values, str) else values)
        ]
        if len(dict(named)) < len(set(named)):
            raise InputError(f"one {by} is named in two splits. Keep it in one.")
        return cls(tuple(shares.get(name, 0.0) for name in SPLITS), by, dict(named))


def dealt(count: int, shares: Iterable[float]) -> np.ndarray:
    """A sequence of splits in which every stretch has about the given shares."""
    wanted = np.array(list(shares))
    edges = np.round(np.cumsum(wanted) / wanted.sum() * count).astype(int)
    counts = np.diff(edges, prepend=0)
    for split in np.flatnonzero((counts == 0) & (wanted > 0))[::-1]:
        if counts.max() > 1:
            counts[counts.argmax()] -= 1
            counts[split] = 1
    positions = np.concatenate([(np.arange(n) + 0.5) / n for n in counts])
    return np.repeat(np.arange(counts.size), counts)[np.argsort(positions, kind="stable")]
