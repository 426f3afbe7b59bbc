"""The commands that score: benchmark, sweep and forecast."""

import re
import sys
import tomllib
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from battery_sim.cli.common import (
    Capacity,
    CellOption,
    Json,
    Scheduler,
    Seed,
    print_json,
    print_table,
    say,
)
from battery_sim.cli.reader_flags import Reading, as_flags, reads_files
from battery_sim.core.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

MOST_AMBIENTS = 12

Seeds = Annotated[int, typer.Option(min=1, metavar="N", help="Train each on N seeds.")]
Split = Annotated[
    str | None, typer.Option(metavar="S", help="test (the default), validation, train or all.")
]
Folder = Annotated[
    Path | None,
    typer.Option("--output", "-o", metavar="DIR", help="Folder for the tables and the figures."),
]


@reads_files()
def benchmark(
    data: Annotated[
        list[str], typer.Argument(metavar="DATA", help="Datasets, or a lab recipe and its folder.")
    ],
    estimator: Annotated[
        list[str],
        typer.Option(
            "--estimator",
            "-e",
            metavar="ESTIMATOR...",
            help="Saved estimators, recipes (trained on the train split), ONNX files or "
            "file.py:object.",
        ),
    ],
    cell: CellOption = None,
    split: Split = None,
    scenario: Annotated[
        list[str] | None,
        typer.Option(
            metavar="S",
            help="full, mid, sensors, field, road (the default is these five), life, faults, "
            "charging, unseen-temperature, wrong-start, aged, or all. Repeat it, or use commas.",
        ),
    ] = None,
    seeds: Seeds = 1,
    entry_seed: Seed = 0,
    fit: Annotated[
        bool, typer.Option(help="Train those of your own estimators that have fit(data, seed).")
    ] = True,
    data_hash: Annotated[
        str | None,
        typer.Option(metavar="HASH", help="Refuse any data but that of an earlier record.json."),
    ] = None,
    capacity: Capacity = None,
    output: Folder = None,
    scheduler: Scheduler = None,
    json: Json = False,
    *,
    reading: Reading,
) -> None:
    """Score estimators on test runs. Errors are in SOC points."""
    from battery_sim.core.files import check_folder
    from battery_sim.evaluation.benchmark import evaluate
    from battery_sim.evaluation.scenarios import SCENARIOS
    from battery_sim.evaluation.tables import by_run, summary

    if output is not None:
        from battery_sim.reports.benchmark_files import FILES, write_benchmark

        check_folder(output, FILES)
    # The parser hands over all but the first word after -e or --scenario as further arguments.
    first, *rest = data
    scenarios = [*(scenario or ()), *(word for word in data if scenario and word in SCENARIOS)]
    sources = list(filter(_is_data, rest))
    if not sources or not (first in scenarios or _is_estimator(first)):
        sources.insert(0, first)
    estimators = [*estimator, *(word for word in data if word not in (*scenarios, *sources))]
    with redirect_stdout(sys.stderr):  # users' estimators may print
        board, entries = evaluate(
            estimators,
            _labelled(sources, capacity, reading),
            cell=cell,
            split=split,
            scenario=scenarios,
            seeds=seeds,
            entry_seed=entry_seed,
            fit=fit,
            keep_traces=output is not None,
            expected_hash=data_hash,
            scheduler=scheduler,
        )
    if output is not None:
        flags = {
            "--cell": cell,
            "--split": board.drives.split,
            "--scenario": ",".join(board.scenarios),
            "--seeds": seeds,
            "--entry-seed": entry_seed,
            "--capacity": capacity,
            "--output": output,
        }
        command = [
            *("battery-sim", "benchmark", *sources),
            *(word for each in estimators for word in ("-e", each)),
            *(f"{flag}={value}" for flag, value in flags.items() if value is not None),
            *as_flags(reading),
            *(() if fit else ("--no-fit",)),
        ]
        page = write_benchmark(board, entries, output, command)
        say(f"Wrote {page}, with tables, figures and traces beside it.")
    if json:
        print_json(by_run(entries).to_dict("records"))
        return
    ambients = entries["ambient"].nunique()
    if ambients <= MOST_AMBIENTS:
        by_ambient = summary(entries, ["ambient"])
        _print_scores(by_ambient.assign(ambient=by_ambient["ambient"].map("{:.3g} °C".format)))
        print()
    if ambients > 1:
        _print_scores(summary(entries).assign(ambient="all"))
        print()
    print("Errors are in SOC points: the mean over runs and entries.")


def _labelled(
    sources: Sequence[str | Path], capacity: float | None, reading: Reading
) -> "list[xr.Dataset]":
    """The data, opened. A capacity that is given also replaces that of a stored dataset."""
    from battery_sim.cyclers.converting import convert
    from battery_sim.cyclers.opening import open_sources

    if capacity is None:
        return open_sources(sources, **reading)
    return [convert(sources, capacity=capacity, **reading)]


def _is_estimator(word: str) -> bool:
    """Beyond doubt: a TOML file may be a manifest, and an unknown name a lab recipe."""
    from battery_sim.core.catalog import entries

    by_name = word.lower() in entries("estimators") and not Path(word).exists()
    return by_name or bool(re.search(r"\.(est|onnx|py(:\w*)?)$", word, re.IGNORECASE))


def _is_data(word: str) -> bool:
    """Any folder, and any file that is not an estimator's. Common kinds count even if missing."""
    from battery_sim.evaluation.opening_estimators import PICKLES, is_submission

    if is_submission(word):
        return False
    path, suffix = Path(word), Path(word).suffix.lower()
    common = (".nc", ".zarr", ".csv", ".mat", ".parquet", ".txt", ".xls", ".xlsx")
    of_estimators = ("", ".est", ".onnx", ".toml", ".py", *PICKLES)
    return suffix in common or path.is_dir() or (path.is_file() and suffix not in of_estimators)


def _print_scores(table: "pd.DataFrame") -> None:
    table = table.assign(note=table["problem"].str.split(":").str[0].str.split(" for ").str[0])
    table.loc[table["trained_on"] & (table["note"] == ""), "note"] = "trained on these runs"
    headings = {
        "scenario": "scenario",
        "estimator": "estimator",
        "ambient": "ambient",
        "rmse": "RMSE",
        "mae": "MAE",
        "max": "max",
        "rmse_seed_std": "RMSE std over seeds",
        "worst_case": "RMSE of worst case",
        "note": "note",
    }
    optional = ("rmse_seed_std", "worst_case", "note")
    shown = [
        key for key in headings if key not in optional or table[key].fillna(0).astype(bool).any()
    ]
    print_table([headings[key] for key in shown], table[shown].itertuples(index=False))


@reads_files()
def sweep(
    recipe: Annotated[str, typer.Argument(help="An estimator recipe: a name or a TOML file.")],
    data: Annotated[list[Path], typer.Argument(metavar="DATA...", help="Datasets or lab files.")],
    size: Annotated[str, typer.Option(metavar="8,16", help="Units in each layer.")] = "",
    depth: Annotated[str, typer.Option(metavar="1,2", help="Hidden layers.")] = "",
    window: Annotated[
        str, typer.Option(metavar="200,400", help="Of the means, in s; or cnn-bilstm's, in steps.")
    ] = "",
    corners: Annotated[
        str, typer.Option(metavar="[HZ,HZ],[HZ]", help="Sets of low-pass corners.")
    ] = "",
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=A,B", help="Any key of the recipe, and its values. Repeatable."),
    ] = None,
    one_at_a_time: Annotated[
        bool, typer.Option("--one-at-a-time", help="Keep each setting's best before the next.")
    ] = False,
    cell: CellOption = None,
    scenario: Annotated[str, typer.Option(help="full, mid, sensors, field or road.")] = "field",
    seeds: Seeds = 1,
    capacity: Capacity = None,
    output: Folder = None,
    scheduler: Scheduler = None,
    json: Json = False,
    *,
    reading: Reading,
) -> None:
    """Search a recipe's settings on validation runs.

    With no values given, it tries size, depth, window and corners around the recipe's own.
    """
    from battery_sim.workflows.sweep import sweep as search

    given = {"size": size, "depth": depth, "window": window, "corners": corners}
    given = {key: text for key, text in given.items() if text}
    given |= {key.strip(): text for key, _, text in (item.partition("=") for item in vary or ())}
    axes = {key: _values(key, text) for key, text in given.items()}
    table = search(
        recipe,
        _labelled(data, capacity, reading),
        axes,
        cell=cell,
        scenario=scenario,
        seeds=seeds,
        one_at_a_time=one_at_a_time,
        output=output,
        scheduler=scheduler,
    )
    if output is not None:
        say(f"Wrote sweep.csv, sweep.png and the recipe best.toml in {output}.")
    if json:
        print_json(table.to_dict("records"))
        return
    varied = table.loc[:, :"parameters"].map(lambda v: f"{v:g}" if isinstance(v, float) else v)
    shown = varied.join(table[["rmse", "mae", "max", "training_seconds"]])
    header = [*varied.columns, "RMSE", "MAE", "max", "training (s)"]
    print_table(header, shown.itertuples(index=False))
    print(f"\nErrors are in SOC points, on validation runs, in the scenario {scenario}.")


def _values(option: str, text: str) -> list[Any]:
    """Comma-separated values as TOML spells them; words need no quotes."""
    try:
        values = tomllib.loads(f"values = [{text}]")["values"]
    except (ValueError, RecursionError):
        values = (
            [word.strip() for word in text.split(",")] if re.match(r"\s*[A-Za-z]", text) else []
        )
    if not values:
        raise InputError(
            f"Cannot read the values of {option} from {text[:60]!r}. Separate them with commas: "
            "8,16 or [8,8],[16]."
        )
    return values


@reads_files()
def forecast(
    data: Annotated[list[Path], typer.Argument(metavar="DATA...", help="Datasets or lab files.")],
    recipe: Annotated[str, typer.Option(help="A forecaster's recipe.")] = "lstm-online",
    horizon: Annotated[str, typer.Option(metavar="1,3,5", help="Steps ahead.")] = "1,3,5",
    model: Annotated[
        str,
        typer.Option(
            metavar="M,M", help="lstm, lstm-fixed-lag, svr-linear, svr-poly, svr-rbf, or all."
        ),
    ] = "lstm",
    split: Split = None,
    run: Annotated[str, typer.Option(metavar="TEXT", help="Only runs whose name holds it.")] = "",
    seed: Seed = 0,
    capacity: Capacity = None,
    output: Folder = None,
    json: Json = False,
    *,
    reading: Reading,
) -> None:
    """Forecast SOC a few steps ahead from its past, retraining as each sample arrives."""
    from battery_sim.core.files import check_folder
    from battery_sim.estimation.forecasting.forecaster import LEARNERS
    from battery_sim.estimation.training import train
    from battery_sim.evaluation.forecasts import score_forecasts

    if output is not None:
        check_folder(output, ("errors.csv", "features.csv", "forecasts.csv", "report.html"))
    models = LEARNERS if model == "all" else _values("--model", model)
    horizons = _values("--horizon", horizon)
    found = score_forecasts(
        train(recipe, seed=seed), _labelled(data, capacity, reading), horizons, models, split, run
    )
    if output is not None:
        from battery_sim.reports.forecast import write_forecasts

        say(f"Wrote {write_forecasts(*found, output)}, with CSV beside it.")
    if json:
        print_json(found.errors.to_dict("records"))
        return
    header = ["run", "steps ahead", "model", "RMSE", "MAE", "max", "mean lag"]
    print_table(header, found.errors.itertuples(index=False), digits=3)
    print("\nErrors are in SOC points. A forecaster reads past SOC, which no estimator may.")
