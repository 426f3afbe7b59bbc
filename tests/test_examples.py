"""Runs every example, and the code of the manual, as a user would."""

import json
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import typer.main

import battery_sim as bs
from battery_sim.cli.main import make_app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BRIEF = {"epochs": 1, "updates": 20, "runs": 20, "steps": 5}
"""The most that a page's recipes train for here."""


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda file: file.stem)
def test_an_example_runs_and_prints_its_result(script, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    if "pytorch" in script.stem:
        pytest.importorskip("torch")
    if "dask" in script.stem:  # its workers import the script as the main module
        pytest.importorskip("distributed")
        subprocess.run([sys.executable, script], check=True)
    else:
        runpy.run_path(str(script), run_name="__main__")
    assert re.search(r"\d", capfd.readouterr().out)


def code_of(page):
    """Its blocks of Python, each on the lines that it has in the page."""
    parts = re.split(r"(?s)(?<=```python\n)(.*?)(?=```)", page.read_text(encoding="utf-8"))
    return "".join(part if k % 2 else "\n" * part.count("\n") for k, part in enumerate(parts))


def brief(setting):
    return f"{setting[1]} = {min(int(setting[2]), BRIEF[setting[1]])}"


@pytest.fixture(scope="module")
def readers_things(tmp_path_factory):
    """The files and variables that the pages take a reader to have."""
    folder = tmp_path_factory.mktemp("reader")
    cell = bs.Circuit(
        capacity_ah=2.9,
        ocv=[3.0, 3.42, 3.52, 3.6, 3.66, 3.74, 3.83, 3.92, 4.0, 4.08, 4.19],
        tables={"r0": 0.02, "r1": 0.015, "tau1": 40},
        voltage_limits=(2.9, 4.2),
    )
    for load, celsius, names in (
        ("hppc", 25, ["hppc", "hppc_25degC", "hppc/25degC"]),
        ("hppc", 0, ["hppc_0degC"]),
        ("us06", 25, ["us06", "us06_25degC", "drive", "log"]),
        ("udds", 25, ["udds"]),
    ):
        run = bs.simulate(cell, load, temperature=celsius)
        for name in names:
            bs.write(run[["current", "voltage", "temperature"]], folder / f"{name}.csv")
    data = bs.generate(bs.Recipe(cell=cell, load="mix", runs=10, duration=1500))
    cell.save(folder / "cell.json")
    (folder / "recipes").mkdir()
    for recipe in ROOT.glob("estimators/*.toml"):
        text = re.sub(rf"(?m)^({'|'.join(BRIEF)}) = (\d+)", brief, recipe.read_text("utf-8"))
        (folder / "recipes" / recipe.name).write_text(text, "utf-8")
    estimator = bs.train(folder / "recipes/fnn-butterworth.toml", data)
    return folder, {"bs": bs, "cell": cell, "data": data, "run": run, "estimator": estimator}


@pytest.mark.filterwarnings("ignore::battery_sim.BatteryWarning")
@pytest.mark.parametrize("page", [p for p in PAGES if code_of(p).strip()], ids=lambda p: p.stem)
def test_the_code_of_a_page_runs(page, readers_things, tmp_path, monkeypatch):
    for module in re.findall(r"(?m)^import (onnxruntime|torch)", code_of(page)):
        pytest.importorskip(module)
    folder, names = readers_things
    monkeypatch.chdir(shutil.copytree(folder, tmp_path / "here"))
    monkeypatch.setenv("BATTERY_SIM_PATH", str(folder / "recipes"))
    monkeypatch.setattr(bs, "build", partial(bs.build, runs=40, steps=BRIEF["steps"]))
    exec(compile(code_of(page), page, "exec"), dict(names))


def test_every_command_on_a_page_is_one_that_parses():
    commands = typer.main.get_command(make_app()).commands
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES).replace("\\\n", "")
    lines = re.findall(r"(?m)^ *battery-sim (.*)", text)
    assert len(lines) > len(commands)
    for line in lines:
        name, *arguments = shlex.split(line, comments=True)
        assert commands[name].make_context(name, arguments).params, line


def test_the_site_builds_with_a_searchable_reference(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    index = json.loads((tmp_path / "search" / "search_index.json").read_text(encoding="utf-8"))
    expected = {f"bs.{name}" for name in bs.__all__} | {"gauge.wake", "battery-sim fit"}
    assert expected <= {entry["title"] for entry in index["docs"]}


def test_every_link_between_pages_leads_somewhere():
    def anchors(file):
        headings = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings}

    broken = []
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {name}#{anchor}")
    assert not broken
