"""Packs: circuits in series and in parallel, alike or not."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, Literal

import numpy as np

from battery_sim.core import catalog
from battery_sim.core.errors import InputError, check_choice, check_positive, check_soc, unknown
from battery_sim.core.files import Content, PathLike, check_version, read_json, write_text
from battery_sim.core.jobs import NOMINAL, Job, Trace, Variation
from battery_sim.models.ecm.cell import Circuit
from battery_sim.models.packs import current_sharing
from battery_sim.models.stepping.following import follow_job, new_course

FORMAT, FORMAT_VERSION = "battery-sim-pack", 1
MAX_MEMBERS = 2000


@dataclass(frozen=True)
class _Member:
    """One cell, or a block of `series` by `parallel` identical ones."""

    cell: Circuit
    name: str = ""
    series: float = 1.0
    parallel: float = 1.0
    capacity: float = 1.0
    resistance: float = 1.0
    soc: float | None = None

    def varied(self, run: Variation) -> Variation:
        return replace(
            run, capacity=run.capacity * self.capacity, resistance=run.resistance * self.resistance
        )

    def charge(self, soc: float, run: Variation) -> tuple[float, float]:
        capacity = self.cell.capacity_ah * self.parallel * self.capacity * run.capacity * run.health
        return capacity, capacity * (1 - (soc if self.soc is None else self.soc))

    def voltages(self, soc: float, temperature: float) -> np.ndarray:
        rest = np.interp(soc, self.cell.ocv_soc, self.cell.ocv_at(temperature))
        return self.series * np.array([*self.cell.voltage_limits, rest])


class Pack:
    """Circuits joined in series or in parallel. It runs wherever a cell does.

    Each of `members` is a circuit, its name or file, another pack, or a dict with `cell` and any
    of: `name`; `series` and `parallel`, for a block of identical cells; `capacity` and
    `resistance`, as factors; and `soc`, to start there and not at the run's SOC.

    The pack reaches a voltage limit when any member does. Its capacity is the sum in parallel and
    the least in series, and its temperature is the members' mean.
    """

    model: ClassVar[str] = "ecm"

    def __init__(
        self,
        members: Sequence[object],
        connection: Literal["series", "parallel"],
        *,
        name: str = "pack",
        description: str = "",
    ) -> None:
        self.connection = check_choice(str(connection), "connection", ("series", "parallel"))
        self.name, self.description = str(name), str(description)
        too_many = InputError(
            f"A pack holds 1 to {MAX_MEMBERS:,} members, given as a list. "
            "Use `series` and `parallel` for blocks of identical cells."
        )
        if not isinstance(members, list | tuple) or not 0 < len(members) <= MAX_MEMBERS:
            raise too_many
        self._children: list[Pack | _Member] = []
        self._leaves: list[_Member] = []
        for member in members:
            child = _child(member)
            self._children.append(child)
            self._leaves += child._leaves if isinstance(child, Pack) else [child]
            if len(self._leaves) > MAX_MEMBERS:
                raise too_many
        low, high, self.nominal_voltage = self._voltages(0.55, 25.0).tolist()
        if low >= high:
            raise InputError(
                f"The members of {name} share no voltage range, so they cannot be in parallel. "
                "Put the lower-voltage cell in series first, with `series`."
            )
        self.voltage_limits = low, high
        self.soc_reference_ah = self._charge(1.0, NOMINAL)[0]
        lows, highs = zip(*(leaf.cell.temperature_range for leaf in self._leaves), strict=True)
        self.temperature_range = max(lows), max(min(highs), *lows)

    @property
    def member_names(self) -> tuple[str, ...]:
        names = [leaf.name or leaf.cell.name for leaf in self._leaves]
        if len(set(names)) == len(names):
            return tuple(names)
        return tuple(f"{name} {k}" for k, name in enumerate(names, 1))

    def _voltages(self, soc: float, temperature: float) -> np.ndarray:
        """Lower limit, upper limit, and rest voltage with every member at `soc`."""
        each = np.array(
            [
                (c._voltages if isinstance(c, Pack) else c.voltages)(soc, temperature)
                for c in self._children
            ]
        )
        if self.connection == "series":
            return each.sum(0)
        return np.array([each[:, 0].max(), each[:, 1].min(), each[:, 2].mean()])

    def _charge(self, soc: float, run: Variation) -> tuple[float, float]:
        """Capacity, and the charge that would fill the pack, in Ah."""
        each = [(c._charge if isinstance(c, Pack) else c.charge)(soc, run) for c in self._children]
        capacity, missing = (np.min if self.connection == "series" else np.sum)(each, axis=0)
        return float(capacity), float(missing)

    def soc_at(self, rest_voltage: float, temperature: float = 25.0) -> float:
        socs = np.linspace(0, 1, 201)
        return float(
            np.interp(rest_voltage, [self._voltages(z, temperature)[2] for z in socs], socs)
        )

    def _nodes(self) -> Iterator[tuple["Pack | _Member", int]]:
        """Every node, children first, with its depth."""
        for child in self._children:
            below = child._nodes() if isinstance(child, Pack) else [(child, 0)]
            yield from ((node, depth + 1) for node, depth in below)
        yield self, 0

    def _wiring(self, job: Job) -> current_sharing.Wiring:
        nodes, depths = zip(*self._nodes(), strict=True)
        leaves, protected = self._leaves, job.voltage_limits is None
        limits = [leaf.cell.voltage_limits if protected else (-np.inf, np.inf) for leaf in leaves]
        return current_sharing.Wiring(
            np.array([depths.index(depth - 1, k) for k, depth in enumerate(depths[:-1])]),
            np.array([getattr(node, "connection", "series") == "series" for node in nodes]),
            np.flatnonzero([isinstance(node, _Member) for node in nodes]).copy(),
            np.array([leaf.series for leaf in leaves]),
            np.array([leaf.parallel for leaf in leaves]),
            np.array(limits),
            np.array(
                [leaf.cell.heat_capacity is not None and not job.isothermal for leaf in leaves]
            ),
        )

    def run(self, jobs: Sequence[Job]) -> list[Trace]:
        return [self._run_one(job) for job in jobs]

    def _run_one(self, job: Job) -> Trace:
        wiring, count = self._wiring(job), len(self._leaves)
        first, *others = (m.cell.packed(m.varied(job.variation)) for m in self._leaves)
        tables = current_sharing.first_member(first)
        for other in others:
            current_sharing.add_member(tables, other)
        capacity, missing = self._charge(job.soc, job.variation)
        rested = np.zeros((count, current_sharing.STATE_COUNT + 1))
        rested[:, 0] = [job.soc if m.soc is None else m.soc for m in self._leaves]
        rested[:, -1] = np.interp(job.start_time, *job.ambient_trace())
        states = job.restored(rested)
        members = current_sharing.Members(tables, states, *np.zeros((4, wiring.in_series.size)))
        soc = 1 - missing / capacity if job.start is None else job.soc
        course = new_course(job.start_time, soc, self.nominal_voltage)
        follow = partial(current_sharing.follow_pack, (wiring, members))
        names = current_sharing.MEMBER_ROWS
        trace, rows = follow_job(self, job, follow, course, capacity, len(names) * count)
        each = np.split(rows.T, len(names), axis=1)
        return replace(trace, extra=dict(zip(names, each, strict=True)), end=states)

    def to_dict(self) -> Content:
        """With every cell written out, so that the file stands alone."""
        return {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "name": self.name,
            "description": self.description,
            "connection": self.connection,
            "members": [
                child.to_dict()
                if isinstance(child, Pack)
                else vars(child) | {"cell": child.cell.to_dict()}
                for child in self._children
            ],
        }

    @classmethod
    def from_dict(cls, content: Mapping[str, Any], source: object) -> "Pack":
        check_version(content, FORMAT_VERSION, source)
        given = {k: v for k, v in content.items() if k not in ("format", "format_version")}
        try:
            _check_keys(given, ("members", "connection", "name", "description"), needed=2)
            if isinstance(source, Path):
                given["members"] = _beside(given["members"], source.parent)
            return cls(**given)
        except InputError as error:
            raise InputError(f"{source}: {error}") from None

    def save(self, path: PathLike) -> None:
        write_text(path, json.dumps(self.to_dict(), indent=1, ensure_ascii=False) + "\n")

    def __repr__(self) -> str:
        return (
            f"<Pack {self.name!r}: {len(self._children)} in {self.connection}, "
            f"{self.soc_reference_ah:.4g} Ah, "
            f"{self.voltage_limits[0]:.4g} to {self.voltage_limits[1]:.4g} V>"
        )


def _check_keys(given: Mapping[str, object], known: Sequence[str], needed: int) -> None:
    for key in given.keys() - set(known):
        raise unknown("key", key, known)
    for key in set(known[:needed]) - given.keys():
        raise InputError(f"{key!r} is missing. Add it.")


def _beside(content: object, folder: Path) -> Any:
    """Cell files that a pack file names are looked for beside it first."""
    if isinstance(content, list):
        return [_beside(item, folder) for item in content]
    if isinstance(content, dict):
        return content | {k: _beside(content[k], folder) for k in {"cell", "members"} & {*content}}
    if isinstance(content, str) and content.lower().endswith(".json"):
        return catalog.lookup("parameter_sets", folder / content) or content
    return content


def _child(given: object) -> Pack | _Member:
    if isinstance(given, Pack):
        return given
    if not isinstance(given, Mapping):
        return _Member(_circuit(given))
    if "members" in given:
        return Pack.from_dict(given, "inner pack")
    _check_keys(given, [f.name for f in fields(_Member)], needed=1)
    factors = {
        key: check_positive(given.get(key, 1), key)
        for key in ("series", "parallel", "capacity", "resistance")
    }
    soc = None if given.get("soc") is None else check_soc(given["soc"])
    return _Member(_circuit(given["cell"]), str(given.get("name", "")), soc=soc, **factors)


def _circuit(given: object) -> Circuit:
    if isinstance(given, Circuit):
        return given
    if isinstance(given, Mapping):
        return Circuit.from_dict(given, "member")
    if isinstance(given, str | Path):
        file = catalog.find("parameter_sets", given)
        if "tables" in (content := read_json(file)):
            return Circuit.from_dict({"name": file.stem, **content}, file)
    raise InputError(
        f"{str(given)[:80]} is not a circuit, and only circuits can be members of a pack. "
        "`battery-sim reduce` makes one of a physics cell."
    )
