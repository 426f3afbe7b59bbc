"""The true size of exported C on a Cortex-M4, linked with newlib's maths library.

    python benchmarks/microcontroller.py [ESTIMATOR.est ...]

Needs arm-none-eabi-gcc (Debian: gcc-arm-none-eabi and libnewlib-arm-none-eabi). Size does not
depend on the weights' values, so the default recipes are trained only briefly, on simulated runs.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from lab import report
from pages import publish

import battery_sim as bs
from battery_sim.estimation.gauge.state import Cell
from battery_sim.estimation.program import size_of

CELL = "samsung-30t"
"""Its six temperatures make the largest tables of any shipped cell."""
FLAGS = "-mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16 -std=c99 -Os -Wall -Werror"
LINK = "-ffunction-sections -fdata-sections -nostartfiles --specs=nano.specs"
LINK += " -Wl,--gc-sections,--gc-keep-exported"
LIBRARY_STACK = 128
"""Bytes allowed for the maths library's own frames, which gcc cannot report."""
MAIN = """#include "soc.h"
soc_state state;
volatile float io[4];
void _start(void) { START; for (;;) io[3] = soc_step(&state, io[0], io[1], io[2]); }
"""


def deepest(graph):
    """The most stack that any chain of calls takes, from gcc's call graph."""
    frames = dict(re.findall(r'title: "([^"]+)" label: "[^"]*?(\d+) bytes', graph))
    calls = re.findall(r'sourcename: "([^"]+)" targetname: "([^"]+)"', graph)

    def below(name):
        called = (below(target) for source, target in set(calls) if source == name)
        return int(frames.get(name, 0)) + max(called, default=0)

    return max(map(below, frames))


def sizes(subject):
    """Flash, and RAM with the deepest chain of stack frames. Every function counts."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        bs.export(subject, "c", folder / "soc.c")
        start = "soc_init(&state, 1, 25)" if isinstance(subject, bs.Circuit) else "soc_init(&state)"
        (folder / "main.c").write_text(MAIN.replace("START", start))
        command = (
            f"arm-none-eabi-gcc {FLAGS} {LINK} -fcallgraph-info=su soc.c main.c -lm -o soc.elf"
        )
        subprocess.run(command.split(), cwd=folder, check=True)
        table = subprocess.check_output(["arm-none-eabi-size", "soc.elf"], cwd=folder, text=True)
        text, data, bss = map(int, table.splitlines()[1].split()[:3])
        graph = "".join(file.read_text() for file in folder.glob("*.ci"))
        stack = deepest(graph) + LIBRARY_STACK
    return text + data, data + bss + stack


def defaults():
    yield from (bs.load_cell(CELL), bs.train("ekf", cell=CELL))
    data = bs.generate("drive-cycles", cell=CELL, runs=10)
    yield bs.train("gauge", cell=CELL, settings={"training.runs": 10, "training.steps": 5})
    yield bs.train("fusion", data, settings={"training.steps": 20})
    for recipe in ("fnn-butterworth", "fnn", "lstm"):
        yield bs.train(recipe, data, settings={"training.epochs": 0})


found = {}
for subject in map(bs.load_estimator, sys.argv[1:]) if sys.argv[1:] else defaults():
    flash, ram = (size / 1000 for size in sizes(subject))
    limits = {"fusion": (32, 2), "gauge": (48, 2)}.get(subject.name, (None, None))
    report(f"{subject.name}: flash", flash, at_most=limits[0], unit="kB")
    report(f"{subject.name}: RAM, with the stack", ram, at_most=limits[1], unit="kB")
    title = "the circuit" if isinstance(subject, bs.Circuit) else f"`{subject.name}`"
    found[title] = f"{flash:.1f}", f"{ram:.2f}"
further = 4 * size_of(Cell)
report("gauge: each further cell", further, at_most=256, unit="bytes")
if not sys.argv[1:]:
    publish("firmware-size", pd.DataFrame(found, ["flash, kB", "RAM, kB"]))
    publish("further-cell", f"{further} bytes")
    publish("gauge-size", "{} kB of flash and {} kB of RAM".format(*found["`gauge`"]))
