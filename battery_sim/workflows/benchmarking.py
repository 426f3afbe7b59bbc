"""The benchmark as users call it: the scores, and on request all their files."""

from collections.abc import Iterable

import pandas as pd

from battery_sim.core.cluster import Scheduler
from battery_sim.core.files import PathLike, check_folder
from battery_sim.cyclers.collecting import Sources
from battery_sim.evaluation.benchmark import evaluate
from battery_sim.evaluation.opening_estimators import Estimators
from battery_sim.evaluation.tables import by_run
from battery_sim.models.cells import CellLike


def benchmark(
    estimators: Estimators,
    data: Sources,
    *,
    cell: CellLike | None = None,
    split: str | None = None,
    scenario: str | Iterable[str] | None = None,
    seeds: int | Iterable[int] = 1,
    entry_seed: int = 0,
    by_entry: bool = False,
    fit: bool = True,
    output: PathLike | None = None,
    scheduler: "Scheduler | None" = None,
) -> pd.DataFrame:
    """One row for each estimator, seed, scenario and run; errors are in SOC points.

    Args:
        estimators: One or a list of: an object with `estimate(run)`, a scikit-learn or PyTorch
            model, a function `Model(X, z)`, a saved estimator, an ONNX file, "file.py:object", or
            a recipe. A dict gives them names. Recipes are trained on the data's train split, and
            so is an estimator of your own with `fit(data, seed)`.
        data: A dataset or its file, runs, or lab files.
        cell: For the recipes that are built on a cell, such as "ekf".
        split: The test split if the data has one, otherwise all runs.
        scenario: One or several names, or "all". By default full, mid, sensors, field and road.
        seeds: How many seeds to train each on, or which.
        entry_seed: Of the random entries and their sensor errors; the same for every estimator.
        by_entry: One row for each entry into a run, in place of their mean.
        fit: False scores your own estimators as they are, though they have a `fit`.
        output: A folder for the report, the tables, the figures and the traces.
        scheduler: A Dask scheduler's address, or a `distributed.Client`, to train and score there.

    An estimator that crashes, returns NaN or looks ahead gets NaN for its figures, and the reason
    in the column `problem`.
    """
    if output is not None:
        from battery_sim.reports.benchmark_files import FILES, write_benchmark

        check_folder(output, FILES)
    board, entries = evaluate(
        estimators,
        data,
        cell=cell,
        split=split,
        scenario=scenario,
        seeds=seeds,
        entry_seed=entry_seed,
        fit=fit,
        keep_traces=output is not None,
        scheduler=scheduler,
    )
    if output is not None:
        write_benchmark(board, entries, output)
    return entries if by_entry else by_run(entries)
