"""What users rely on: the public names and flags, and the files that earlier releases stored."""

import inspect
import json
from pathlib import Path
from typing import get_type_hints

import pandas as pd
import pytest
import typer.main

import battery_sim as bs
from battery_sim.cli.main import make_app
from battery_sim.core.datasets import open_data

STORED = Path(__file__).parent / "stored"


def public_surface():
    """One line for each name, argument, method and flag."""
    for name in bs.__all__:
        thing = getattr(bs, name)
        yield f"bs.{name}"
        if inspect.isclass(thing) and issubclass(thing, BaseException):
            continue
        fields = getattr(thing, "model_fields", None)
        for k, argument in enumerate(inspect.signature(thing).parameters.values()):
            place = f" at {k}" if argument.kind == argument.POSITIONAL_OR_KEYWORD else ""
            if not fields and argument.kind != argument.VAR_KEYWORD:
                yield f"bs.{name}({argument.name}{place})"
        yield from (f"bs.{name}({field})" for field in fields or ())
        if inspect.isclass(thing):
            own = (key for key in vars(thing) if not key.startswith(("_", "model_")))
            yield from (
                f"bs.{name}.{key}" for key in own if key not in inspect.get_annotations(thing)
            )
    for name, command in typer.main.get_command(make_app()).commands.items():
        yield f"battery-sim {name}"
        flags = (flag for p in command.params for flag in (*p.opts, *p.secondary_opts))
        yield from (f"battery-sim {name} {flag}" for flag in flags if flag.startswith("-"))


def test_the_public_surface_is_the_pinned_one():
    pinned = set((Path(__file__).parent / "public_surface.txt").read_text().splitlines())
    present = set(public_surface())
    assert not pinned - present, "users rely on these"
    assert not present - pinned, "add these to public_surface.txt, if they are meant to stay"


def test_the_annotations_of_public_functions_resolve():
    """Wrappers such as pydantic's `validate_call` read them."""
    for name in bs.__all__:
        if not inspect.isclass(function := getattr(bs, name)):
            assert "return" in get_type_hints(function), name


def figure(file):
    """One number that depends on all of a stored file."""
    drive = bs.read(STORED / "1" / "run.nc")
    if file.name.endswith("recipe.toml"):
        return bs.generate(file).voltage.mean()
    if file.name.endswith("manifest.toml"):
        return bs.convert(file).soc.mean()
    if file.name.endswith("estimator.toml"):
        return bs.train(file, STORED / "1" / "dataset.nc").parameters
    if file.stem == "dataset":
        with open_data(file) as data:
            return (data.voltage * data.soc * data.ambient).mean()
    if file.stem == "paused":
        return bs.simulate(file.with_name("circuit.json"), "Rest for 1 minute", start=file).voltage[
            -1
        ]
    if file.stem == "life":
        return bs.cell_at(file, 20).soh * bs.cell_at(file, 20).soc_reference_ah
    if file.stem == "duty":
        return bs.simulate(file.with_name("circuit.json"), file, soc=0.7).current.sum()
    if file.suffix == ".state":
        gauge = bs.load_estimator(file.with_suffix(".est"))
        gauge.restore_state(file.read_bytes())
        return gauge.step(1.0, 3.7, 25.0, dt=60) * gauge.latest["energy_wh"]
    if file.stem == "results":
        return bs.compare(pd.read_csv(file))["difference"].item()
    if file.stem == "run":
        return (bs.read(file).voltage * bs.read(file).current).mean()
    thing = (bs.load_estimator if file.suffix == ".est" else bs.load_cell)(file)
    if hasattr(thing, "estimate"):
        return thing.estimate(drive).mean()
    if getattr(thing, "doubt", None):
        (thing,) = thing.samples(1)
    return bs.simulate(thing, "Discharge at 1C for 1 minute", soc=0.7).voltage.mean()


@pytest.mark.filterwarnings("ignore::battery_sim.BatteryWarning")
@pytest.mark.parametrize(
    ("name", "expected"), json.loads((STORED / "expected.json").read_text()).items()
)
def test_a_file_of_every_format_version_opens_with_the_same_numbers(name, expected):
    assert float(figure(STORED / name)) == pytest.approx(expected, rel=1e-4)
