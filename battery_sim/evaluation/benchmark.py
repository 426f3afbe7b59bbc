"""Scores estimators on test runs, and says whatever makes a figure untrustworthy."""

import numbers
from collections.abc import Iterable
from functools import partial
from itertools import repeat

import pandas as pd

from battery_sim.core.cluster import Scheduler, mapper
from battery_sim.core.errors import InputError, warn
from battery_sim.core.progress import progress
from battery_sim.cyclers.collecting import Sources
from battery_sim.evaluation.drives import Drives
from battery_sim.evaluation.flattery import holders_of_the_model, twins_across_splits
from battery_sim.evaluation.opening_estimators import Estimators, TrainingInputs, candidates
from battery_sim.evaluation.provenance import data_hash
from battery_sim.evaluation.scenarios import SCENARIOS, UNSEEN, choose
from battery_sim.evaluation.scoring import Scoreboard
from battery_sim.evaluation.trials import all_answers
from battery_sim.models.cells import CellLike

MAX_SEEDS = 1000
IMPOSSIBLE_POINTS = 150.0


def evaluate(
    estimators: Estimators,
    data: Sources,
    *,
    cell: CellLike | None = None,
    split: str | None = None,
    scenario: str | Iterable[str] | None = None,
    seeds: int | Iterable[int] = 1,
    entry_seed: int = 0,
    fit: bool = True,
    keep_traces: bool = False,
    expected_hash: str | None = None,
    scheduler: "Scheduler | None" = None,
) -> tuple[Scoreboard, pd.DataFrame]:
    """The benchmark with all that a report needs, and one row for each entry."""
    scenarios = choose(scenario)
    training_seeds = check_seeds(seeds)
    (entry_seed,) = check_seeds([entry_seed])
    drives = Drives.of(data, split)
    next(iter(drives))  # data that cannot be scored is refused before anything is trained
    if expected_hash is not None and (found := data_hash(drives.datasets)) != expected_hash:
        raise InputError(
            f"The data's hash is {found}, and not {expected_hash[:40]}: these are not the runs "
            "that were scored before. Give those, or leave out --data-hash."
        )
    training = TrainingInputs(drives, cell, training_seeds, UNSEEN in scenarios, fit)
    count = len(drives)
    checks = [k in (0, count // 2, count - 1) for k in range(count)]
    with mapper(scheduler) as share:
        ready = candidates(estimators, training, share)
        board = Scoreboard(ready, drives, scenarios, entry_seed, keep_traces)
        asked = partial(all_answers, ready, scenarios, entry_seed)
        answers = (
            repeat(()) if scheduler is None else share(asked, zip(drives, checks, strict=True))
        )
        with progress("Scoring runs", len(drives)) as advance:
            for drive, check, given in zip(drives, checks, answers, strict=False):
                board.score(drive, check, given)
                advance()
    entries = board.entries()
    scored = set(entries["scenario"])
    missing = [
        f"The scenario {name} has nothing to score: it needs {SCENARIOS[name].needs}."
        for name in scenarios
        if name not in scored
    ]
    if not scored:
        raise InputError(f"{missing[0]} Give other data, or choose another scenario.")
    remarks = [
        f"{name}, on {run}: {text}"
        for name, own in board.remarks.items()
        for text, run in own.items()
    ]
    flattery = [*twins_across_splits(drives), *holders_of_the_model(drives, board.candidates)]
    board.notes = [*_doubts(entries), *training.remarks, *flattery, *remarks, *missing]
    for note in board.notes:
        warn(note)
    return board, entries


def check_seeds(seeds: int | Iterable[int]) -> list[int]:
    """Seeds from their count, or as listed."""
    listed = range(min(int(seeds), MAX_SEEDS + 1)) if isinstance(seeds, numbers.Integral) else seeds
    chosen = list(dict.fromkeys(listed)) if isinstance(listed, Iterable) else []
    whole = all(isinstance(seed, numbers.Integral) and int(seed) >= 0 for seed in chosen)
    if not whole or not 0 < len(chosen) <= MAX_SEEDS:
        raise InputError(
            f"The seeds are {str(seeds)[:40]}. Give a count from 1 to {MAX_SEEDS:,}, or a list of "
            "whole numbers from zero up."
        )
    return [int(seed) for seed in chosen]


def _doubts(entries: pd.DataFrame) -> Iterable[str]:
    for name, own in entries.groupby("estimator", sort=False):
        failed = own[own["problem"] != ""]
        if len(failed) == len(own):
            yield f"{name} {failed['problem'].iloc[0]}. It is not scored."
        elif len(failed):
            first = failed.iloc[0]
            yield (
                f"{name} failed in {len(failed):,} of {len(own):,} trials, so those runs have no "
                f"figures. On {first['run']} ({first['scenario']}) it {first['problem']}."
            )
        seen = own.loc[own["trained_on"], "run"].unique()
        if seen.size:
            yield (
                f"{name} was trained on {seen.size} of the {own['run'].nunique()} runs scored, "
                f"such as {seen[0]}, so its figures flatter it. Score it on other runs."
            )
        # Over weeks, a charge counter drifts that far in the right unit.
        if own.loc[own["scenario"] != "life", "bias"].median() > IMPOSSIBLE_POINTS:
            yield f"{name} seems to give SOC in per cent. Return a fraction from 0 to 1."
