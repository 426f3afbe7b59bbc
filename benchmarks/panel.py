"""The panel: real cells that one set of defaults must serve, and simulated stand-ins.

    cell = PANEL["samsung_30t"]
    circuit = bs.fit(cell.given, capacity=cell.capacity)
    bs.validate(circuit, cell.choosing)

Designs and settings are chosen on `choosing` and on the stand-ins, across cells. `scored` is only
for the figures that are reported.

Runs are read or simulated once, and kept in benchmarks/results/ under a digest of the code that
made them. BATTERY_SIM_PANEL names another folder, whose files are trusted whatever the code:
several checkouts can share it, and emptying it starts afresh.
"""

import hashlib
import json
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import xarray as xr
from lab import RESULTS, digest_of, lab_data

import battery_sim as bs
from battery_sim.core.files import atomic
from battery_sim.core.runs import make_run
from battery_sim.cyclers.collecting import collect
from battery_sim.cyclers.labelling import COUNTED

Runs = list[xr.Dataset]
ROOT = Path(__file__).parents[1]


@dataclass(frozen=True)
class PanelCell:
    """Every run has the attributes `name`, `cycle` and `ambient`, on its file's own time stamps.

    The given runs are told nothing. All others have their true `soc`, and the scored start full.
    """

    name: str
    rated_ah: float | None
    makers: dict[str, Callable[[], Runs]] = field(repr=False)
    made_by: Callable = field(default=collect, repr=False)

    @cached_property
    def capacity(self) -> float | None:
        """The Ah that SOC refers to; None where the fit is to measure it."""
        return self.rated_ah or next((run.soc_reference_ah for run in self.discharges), None)

    @cached_property
    def given(self) -> Runs:
        """What a fit or a build may see."""
        return [untold(run) for run in self._part("given")]

    @cached_property
    def scored(self) -> Runs:
        return self._part("scored")

    @cached_property
    def cycles(self) -> Runs:
        """Drive cycles and pulse trains that are neither given nor scored."""
        return self._part("cycles")

    @cached_property
    def discharges(self) -> Runs:
        """Constant-current discharges that are neither given nor scored."""
        return self._part("discharges")

    @property
    def choosing(self) -> Runs:
        """The runs to choose designs on. The 20R and the Leaf have none."""
        return self.cycles + [up_to_empty(run) for run in self.discharges]

    def _part(self, part: str) -> Runs:
        if part not in self.makers:
            return []
        file = _folder(self.made_by) / f"{self.name}-{part}.npz"
        if not file.exists():
            _save(self.makers[part](), file)
        return _load(file)


def up_to_empty(run: xr.Dataset) -> xr.Dataset:
    """Some logs of a discharge go on through days of rest, which would swamp its score."""
    soc = run["soc"].values
    return run.isel(time=slice(np.argmax(soc < soc.min() + 0.002) + 1))


def untold(run: xr.Dataset) -> xr.Dataset:
    run = run.drop_vars("soc", errors="ignore")
    told = ("start_soc", "soc_source", "soc_reference_ah")
    run.attrs = {key: value for key, value in run.attrs.items() if key not in told}
    return run


def _folder(made_by: Callable) -> Path:
    if shared := os.environ.get("BATTERY_SIM_PANEL"):
        return Path(shared)
    catalogs = (ROOT / name for name in ("cycles", "datasets", "parameter_sets"))
    files = [Path(__file__), *(file for it in catalogs for file in sorted(it.iterdir()))]
    data = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:8]
    return RESULTS / "panel" / f"{digest_of(made_by)}-{data}"


def _save(runs: Runs, file: Path) -> None:
    arrays = {
        f"{k}/{name}": run[name].values for k, run in enumerate(runs) for name in run.variables
    }
    file.parent.mkdir(parents=True, exist_ok=True)
    with atomic(file) as draft, draft.open("wb") as stream:
        np.savez(stream, attrs=json.dumps([run.attrs for run in runs], default=float), **arrays)


def _load(file: Path) -> Runs:
    runs = []
    with np.load(file) as kept:
        for k, attrs in enumerate(json.loads(str(kept["attrs"]))):
            signals = {key.split("/")[1]: kept[key] for key in kept if key.startswith(f"{k}/")}
            runs.append(make_run(signals.pop("time"), signals, **attrs))
    return runs


def _recipe(recipe: str, folder: str, split: str | None = None) -> Runs:
    runs = collect([recipe, lab_data() / folder]).runs
    return [run for run in runs if split in (None, run.attrs.get("split"))]


def _files(folder: str, capacity: float, patterns: dict[str, str], **options) -> Runs:
    """Each starts full, unless its own recharge shows otherwise."""
    runs = []
    for cycle, pattern in patterns.items():
        for file in sorted((lab_data() / folder).glob(pattern)):
            run = bs.read(file, capacity=capacity, **options)
            if run.attrs.get("soc_source") != COUNTED:
                run = bs.read(run, capacity=capacity, soc=1.0)
            runs.append(run.assign_attrs(cycle=cycle))
    return runs


def _lab_cell(folder: str, recipe: str, capacity: float, **others: Callable[[], Runs]) -> PanelCell:
    def split(name: str) -> Runs:
        # Without its split, a run can be added to a fit.
        runs = _recipe(recipe, folder, name)
        for run in runs:
            del run.attrs["split"]
        return runs

    makers = {
        "given": partial(_recipe, f"{recipe}-characterisation", folder),
        "scored": partial(split, "test"),
        "cycles": partial(split, "train"),
    }
    return PanelCell(folder, capacity, makers | others)


def _plett_discharges() -> Runs:
    """The slow discharges at the temperatures that the fit is not given."""
    return [
        run
        for name, celsius in {"N15": -15, "P05": 5, "P25": 25, "P35": 35}.items()
        for run in _files(
            "plett_a123", 2.06, {"C/30": f"*OCV_{name}.mat"}, sheet="script1", temperature=celsius
        )
    ]


def _leaf_discharges() -> Runs:
    """Each discharge that follows a rest at full, with that rest's last row."""
    runs = []
    for rate in ("1C", "2C", "3C"):
        file = lab_data() / LEAF / f"cell-discharge-bitrode-{rate.lower()}.csv"
        whole = bs.read(file, temperature=25)
        edges = np.diff((whole.current.values > 1).astype(int), append=0)
        starts, ends = np.flatnonzero(edges > 0), np.flatnonzero(edges < 0)
        for number, start in enumerate(starts, 1):
            run = whole.isel(time=slice(start, ends[ends > start][0] + 1))
            runs.append(run.assign_attrs(name=f"{rate} #{number}", cycle=rate, start_soc=1.0))
    return runs


LEAF = "cyclers/nissan-leaf-bitrode"
_SAMSUNG_RATES = {"0.5C": "*/*Dis_0p5C*", "1C": "*/*Cap_1C*", "2C": "*/*Dis_2C*"}
_CELLS = [
    _lab_cell(
        "panasonic_18650pf",
        "panasonic",
        2.9,
        # Those from the end of the campaign are of a cell that had lost 13 % of its capacity.
        discharges=partial(_files, "panasonic_18650pf", 2.9, {"1C": "*/*3349_Dis1C*"}),
    ),
    _lab_cell(
        "lg_hg2", "lg-hg2", 3.0, discharges=partial(_files, "lg_hg2", 3.0, {"1C": "*/*Cap_1C*"})
    ),
    _lab_cell(
        "samsung_30t",
        "samsung-30t",
        3.0,
        discharges=partial(_files, "samsung_30t", 3.0, _SAMSUNG_RATES),
    ),
    _lab_cell("calce_20r", "calce-20r", 2.0, cycles=list),
    _lab_cell(
        "eve_280_lfp",
        "eve-280-lfp",
        280.0,
        cycles=partial(_files, "eve_280_lfp", 280.0, {"Pulses": "PUL*_1min.mat"}, temperature=25),
        discharges=partial(_files, "eve_280_lfp", 280.0, {"C/2": "CAP*.mat"}, temperature=25),
    ),
    _lab_cell("plett_a123", "plett-a123", 2.06, cycles=list, discharges=_plett_discharges),
]
PANEL = {cell.name: cell for cell in _CELLS}
"""The six cells, each by the name of its folder of lab files."""

NISSAN_LEAF = PanelCell(
    "nissan_leaf",
    None,
    {"given": partial(_recipe, "leaf-characterisation", LEAF), "scored": _leaf_discharges},
)
"""For the fit alone: it has no drive cycle, and so its runs have `start_soc` but no `soc`."""

CALCE_A123 = _lab_cell("calce_a123", "calce-a123", 1.1, cycles=list)
"""It played no part in the design of `gauge`."""


def _simulated(cell: str, ambients: tuple[int, ...], loads: dict[str, str], **options) -> Runs:
    """What a cycler would log of a DFN cell."""
    physics = bs.load_cell(cell)
    return [
        bs.simulate(physics, load, temperature=ambient, **options)[
            ["current", "voltage", "temperature", "soc"]
        ].assign_attrs(name=f"{cycle} at {ambient} °C", cycle=cycle, ambient=ambient, start_soc=1.0)
        for ambient in ambients
        for cycle, load in loads.items()
    ]


def _stand_in(cell: str, *ambients: int) -> PanelCell:
    """A DFN cell under a virtual HPPC test. It has no scored runs: all serve for choosing."""
    simulated = partial(_simulated, cell, ambients)
    sustained = {rate: f"Discharge at {rate} until the lower limit" for rate in ("1C", "2C", "3C")}
    makers = {
        "given": partial(simulated, {"HPPC": "hppc", "C/20": "c20-ocv"}),
        "cycles": partial(simulated, {"US06": "us06", "WLTC": "wltc"}),
        "discharges": partial(simulated, sustained),
    }
    return PanelCell(cell, None, makers, bs.simulate)


STAND_INS = {
    cell.name: cell
    for cell in (
        _stand_in("okane-nmc", 0, 25),
        _stand_in("kim-nca", 0, 25),
        _stand_in("doyle-lco", 0, 25),
        _stand_in("prada-lfp", 25),
    )
}
EVERY_CELL = {**PANEL, NISSAN_LEAF.name: NISSAN_LEAF, **STAND_INS}
