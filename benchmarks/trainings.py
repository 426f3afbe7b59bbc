"""Datasets and trainings that the estimator benchmarks share, each made once and then kept.

Everything goes to benchmarks/results/; delete that folder to start afresh. Each piece is kept under
a digest of its inputs and of the code that makes it, so whatever a change can touch is made again.
"""

import argparse
import hashlib
import json
import re
import time
import warnings
from functools import cache, partial
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from lab import RESULTS, digest_of, lab_data
from pages import publish

import battery_sim as bs
from battery_sim.core.catalog import find
from battery_sim.core.datasets import open_data
from battery_sim.estimation.recipes import kind_module, load_recipe

KEPT = RESULTS / "estimators"
FOLDERS = {
    "panasonic": "panasonic_18650pf",
    "lg": "lg_hg2",
    "samsung": "samsung_30t",
    "calce": "calce_a123",
}
SEEDS = [0, 1, 2]
"""`--seeds` changes this list in place."""

warnings.filterwarnings("ignore", category=bs.BatteryWarning)


class OutOfTime(Exception):
    pass


class Clock:
    deadline = float("inf")
    """The `time.monotonic()` after which no new training starts."""


@cache
def dataset(recipe, cell=None):
    """A lab recipe converted, or a synthetic one generated."""
    folder = FOLDERS.get(recipe.split("-")[0])
    version = code_of(bs.convert) if folder else digest(code_of(bs.generate), catalogs())
    file = KEPT / f"{recipe}-{digest(find('datasets', recipe).read_text(), cell, version)}.nc"
    if not file.exists():
        if folder:
            bs.convert([recipe, lab_data() / folder], file)
        else:
            bs.generate(recipe, output=file, cell=cell, seed=0)
    return open_data(file).load()


def select(data, **wanted):
    """The runs whose coordinates are among the wanted values."""
    keep = np.all([np.isin(data[key].values, values) for key, values in wanted.items()], axis=0)
    return data.isel(run=keep)


def resplit(data, **splits):
    """Each of `splits` is a mask of runs; a later one wins, and runs in none are dropped."""
    names = np.full(data.sizes["run"], "", object)
    for name, chosen in splits.items():
        names[np.asarray(chosen)] = name
    return data.assign_coords(split=("run", names.astype(str))).isel(run=names != "")


def validating(data):
    """For choosing settings: no test run, and one training cycle marked to be scored."""
    held_out = np.isin(data["cycle"], ["Cycle 4", "Mixed 4"])
    return resplit(data, train=data["split"] == "train", test=held_out)


def digest(*parts):
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:12]


def code_of(*functions, kinds=()):
    """A digest of all the code behind these functions and these kinds of estimator."""
    return digest_of(*functions, *map(kind_module, kinds))


@cache
def catalogs():
    """A digest of the shipped cells, cycles and dataset recipes, which recipes may name."""
    folders = (Path(__file__).parents[1] / n for n in ("cycles", "parameter_sets", "datasets"))
    return joblib.hash([file.read_bytes() for it in folders for file in sorted(it.iterdir())])


def contents(data):
    """A digest of every number and label in some datasets."""
    sources = data if isinstance(data, list) else [data]
    return joblib.hash([{key: part[key].values for key in part.variables} for part in sources])


def kept(files, make):
    """The estimator in each file. `make(seed)` trains the missing ones, side by side."""
    missing = [seed for seed, file in enumerate(files) if not file.exists()]
    if missing and time.monotonic() > Clock.deadline:
        raise OutOfTime
    workers = min(len(missing), len(SEEDS)) or 1
    Parallel(workers)(delayed(_make_timed)(make, seed, files[seed]) for seed in missing)
    estimators = [bs.load_estimator(file) for file in files]
    for estimator, file in zip(estimators, files, strict=True):
        estimator.key = file.stem
    return estimators


def _make_timed(make, seed, file):
    """With CPU time in place of wall time, which the other seeds stretch."""
    warnings.filterwarnings("ignore", category=bs.BatteryWarning)
    before = time.process_time()
    new = make(seed)
    new.card = new.card.model_copy(update={"training_seconds": time.process_time() - before})
    new.save(file)


def trained(recipe, data, settings=None, start_from=None, weights=None, seeds=None, cell=None):
    """One estimator for each of so many `seeds`. `start_from` is such a list too.

    By default they are `SEEDS`, and any further ones that an earlier run has kept.
    """
    changed, sources = load_recipe(recipe).override(settings or {}), [] if data is None else data
    inputs = changed.settings, contents(sources), weights, code_of(bs.train, kinds=[changed.kind])
    inputs += (cell.to_dict(),) if cell else ()

    def file(seed):
        return KEPT / f"{recipe}-{digest(inputs, start_from and start_from[seed].key)}-{seed}.est"

    def make(seed):
        options = {"settings": settings, "start_from": start_from and start_from[seed]}
        return bs.train(recipe, data, seed=seed, weights=weights, cell=cell, **options)

    count, most = seeds or len(SEEDS), seeds or len(start_from or ()) or np.inf
    while count < most and file(count).exists():
        count += 1
    return kept([file(seed) for seed in range(count)], make)


def kept_table(name, make):
    """A table made once for each state of the package, since `make` may use any of it."""
    file = KEPT / f"{name}-{code_of(*(getattr(bs, public) for public in bs.__all__))}.csv"
    if not file.exists():
        make().to_csv(file, index=False)
    return pd.read_csv(file)


def scores(estimators, data, scenario="full"):
    """The benchmark's rows on the test runs, with each run's cycle."""

    def score(estimator):
        table = bs.benchmark({"it": estimator}, data, split="test", scenario=scenario)
        if table["rmse"].isna().any():
            raise RuntimeError(f"{estimator.name}: {table['problem'].max()}")
        cycles = dict(zip(data["name"].values, data["cycle"].values, strict=True))
        return table.assign(cycle=table["run"].map(cycles))

    runs = contents(data)
    return pd.concat(
        kept_table(f"{each.name}-{scenario}-{digest(each.key, runs)}", partial(score, each))
        for each in estimators
    )


def by_seed(table, metric="rmse", **wanted):
    """For each seed, the mean over the wanted runs; of `max`, the greatest."""
    for key, values in wanted.items():
        table = table[table[key].isin(np.atleast_1d(values))]
    return table.groupby("seed")[metric].agg("max" if metric == "max" else "mean")


def spread(figures):
    """The median over seeds, with the least and the greatest."""
    digits = 0 if np.median(figures) >= 100 else 1 if np.median(figures) >= 10 else 2
    middle, low, high = (f"{f(figures):.{digits}f}" for f in (np.median, np.min, np.max))
    return middle if np.size(figures) == 1 else f"{middle} ({low}–{high})"


def table(labels, columns, rows):
    """For `publish`: `rows` gives the figures under `columns` for each row's `labels`."""
    index = pd.Index(list(rows)).set_names(labels)
    return pd.DataFrame(list(rows.values()), index, list(columns), dtype=object)


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)


def spreads(*figures):
    """A row of figures by seed, and last the count of seeds that stand behind each."""
    return [*map(spread, figures), min(map(np.size, figures))]


def judged(published, ours, higher_is_better=False):
    """Our figure, in bold if its median misses the published one. A range counts as its top."""
    figures = [float(number) for number in re.findall(r"[\d.]+", published)]
    gap = np.median(ours) - max(figures) if figures else 0
    return f"**{spread(ours)}**" if (-gap if higher_is_better else gap) > 0 else spread(ours)


def beside(published, ours):
    """As `spreads`, with each judged against its published figure."""
    return [*map(judged, published, ours), spreads(*ours)[-1]]


def compare(block, rows):
    """Publish rows of (what, the figure as published, ours by seed)."""
    figures = {what: [theirs, *beside([theirs], [ours])] for what, theirs, ours in rows}
    publish(block, table(["figure"], ["published", "ours", "seeds"], figures))


def run_parts(description, parts, on_request=()):
    """The command line: the parts named, or all but those `on_request`, within `--minutes`."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of: {', '.join(parts)}")
    parser.add_argument("--minutes", type=float, help="start no training after this long")
    parser.add_argument("--seeds", type=int, default=len(SEEDS), help="the least to train")
    arguments = parser.parse_args()
    SEEDS[:] = range(arguments.seeds)
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {min(unknown)!r}; choose from {', '.join(parts)}")
    if arguments.minutes is not None:
        Clock.deadline = time.monotonic() + 60 * arguments.minutes
    for name in arguments.parts or [part for part in parts if part not in on_request]:
        print(f"### {name}\n", flush=True)
        try:
            parts[name]()
        except OutOfTime:
            print("Not finished. Run the command again to go on.\n")
