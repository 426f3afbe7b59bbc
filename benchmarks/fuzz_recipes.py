"""Seeded fuzzing of the protocol parser, load tables and the recipe loader.

    python benchmarks/fuzz_recipes.py [CASES] [SEED]

Every mutated input must work, or be refused with an InputError, within two seconds of CPU and 4 GB.
"""

import random
import re
import resource
import signal
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from pages import publish_measured

import battery_sim as bs
from battery_sim.core import catalog
from battery_sim.loads.resolve import resolve_load
from battery_sim.synthesis import sizing
from battery_sim.synthesis.generation import make_plan

CASES = 1000
CELL = bs.Circuit(capacity_ah=3, ocv=[3.0, 4.2], tables={"r0": 0.03}, temperatures=(-20, 45))
NUMBERS = [
    *("0", "-1", "1e-6", "1e-320", "1e308", "1e999", "nan", "inf", "999999999"),
    *("0.5", "1,5", "٣", "1e9", "1e6", "9" * 400),
]
WORDS = [
    *("until", "for", "or", "at", "empty", "full", "times", "once", "Repeat", "Drive", "Run"),
    *("Hold", "Rest", "mix of", "hppc", "us06", "C/", "%"),
    *("; ", "\n", "\n    ", ":", "(", ")", "#", ",", "\0", "\t", "é", "~", "..", "/", " " * 5000),
    *("% SOC", "% OCV", " (1 ms period)", "Repeat 9999 times:\n ", "Repeat until empty:\n "),
]
VALUES = [
    *NUMBERS[:9],
    *(
        "[]",
        "{}",
        '""',
        "true",
        "[[]]",
        "[[1]]",
        '"x"',
        '"empty"',
        "1979-05-27",
        "[{}]",
        '"\\u0000"',
    ),
    *("{ choice = [] }", "{ choice = [[1], {}] }", "{ uniform = [0, 1e308] }", "{ normal = 1 }"),
    *("{ log_normal = [1, 1e308] }", "{ log_uniform = [1e-320, 1e9] }", "{ cell = 1 }"),
    *('{ members = [1], connection = "series" }', "{ members = 1 }", str(list(range(1, 3000)))),
]
KEYS = [
    *bs.Recipe.model_fields,
    *("vehicle.mass", "vehicle.pack_kwh", "variation.capacity", "ageing.fade", "split.train"),
]
PROTOCOLS = [
    "Drive us06 for 1 hour or until 20% SOC; Run cccv-charge 2 times",
    "Repeat 3 times:\n  Discharge at 2 W for 1 min (2 s period)\n  Drive mix of udds, wltc once",
    *(file.read_text() for file in catalog.entries("cycles").values() if file.suffix == ".txt"),
]
TABLES = [
    "time [s],speed [km/h]\n0,0\n1,4.5\n2,9\n3,0\n",
    "Time (s);Current (mA);grade\n0;0;0\n1,5;400;0\n2;-90;0\n30;10;0\n",
    "time,power\n00:00:00,0\n00:00:10,4\n00:01:00,2\n",
]
RECIPES = [
    catalog.find("datasets", name).read_text(encoding="utf-8").replace('model = "dfn"', "")
    for name in ("drive-cycles", "ageing", "doyle")
]


def mutate(text, rng):
    for _ in range(rng.choice([1, 1, 2, 4])):
        start = rng.randrange(len(text) + 1)
        end = start + rng.choice([0, 0, 1, 5, 40])
        numbers = list(re.finditer(r"\d+(\.\d+)?", text))
        if numbers and rng.random() < 0.5:
            (start, end), new = rng.choice(numbers).span(), rng.choice(NUMBERS)
        else:
            new = rng.choice(["", text[start:end] * rng.choice([2, 300]), f" {rng.choice(WORDS)} "])
        text = text[:start] + new + text[end:]
    return text


def check(steps):
    for step in set(steps):
        assert step.samples > 0 and step.values.size and (step.periods >= 0).all()
        assert np.isfinite(step.values).all() and np.isfinite(step.periods).all()


def protocol(rng, folder):
    text, repeat = mutate(rng.choice(PROTOCOLS), rng), rng.choice([None, None, 2, "empty"])
    return text, lambda: check(resolve_load(text, CELL, repeat=repeat))


def table(rng, folder):
    text, file = mutate(rng.choice(TABLES), rng), folder / f"{rng.random()}.csv"
    file.write_text(text, encoding="utf-8")
    options = {"on_grid": rng.random() < 0.5, "repeat": rng.choice([None, 2, "empty"])}
    return text, lambda: check(resolve_load(file, CELL, **options))


def recipe(rng, folder):
    if rng.random() < 0.3:
        text = mutate(rng.choice(RECIPES), rng)
    else:
        settings = {"load": '"us06"'} | {
            rng.choice(KEYS): rng.choice(VALUES) for _ in range(rng.choice([1, 1, 2]))
        }
        text = "\n".join(f"{key} = {value}" for key, value in settings.items())
    (file := folder / "recipe.toml").write_text(text, encoding="utf-8")

    def plan():
        made = make_plan(file, cell=None if re.search('(?m)^cell = [^"]', text) else CELL)
        made.recipe.to_json()
        size = sizing.estimate_size(made)
        sizing.check_room(size, sizing.choose_layout(made, size, None), None)

    return text, plan


class Hang(BaseException):
    pass


def hang(*_):
    raise Hang


def main(cases=CASES, seed=0):
    warnings.simplefilter("ignore", bs.BatteryWarning)
    warnings.simplefilter("error", RuntimeWarning)
    resource.setrlimit(resource.RLIMIT_DATA, (4 * 2**30, 4 * 2**30))
    signal.signal(signal.SIGPROF, hang)
    faults = Counter()
    with tempfile.TemporaryDirectory() as folder:
        for make in (protocol, table, recipe):
            outcomes = Counter()
            for case in range(cases):
                text, work = make(random.Random(f"{seed} {case}"), Path(folder))
                signal.setitimer(signal.ITIMER_PROF, 2 if case > 20 else 20)
                try:
                    work()
                    outcomes["accepted"] += 1
                except bs.InputError:
                    outcomes["refused"] += 1
                except (Exception, Hang) as error:
                    outcomes["failed"] += 1
                    frames = traceback.extract_tb(error.__traceback__)
                    own = [f for f in frames if "battery_sim" in f.filename] or frames
                    kind = (
                        f"{type(error).__name__} in {Path(own[-1].filename).name}:{own[-1].lineno}"
                    )
                    faults[kind] += 1
                    if faults[kind] == 1:
                        print(f"  case {case}: {kind}: {str(error)[:80]}\n    {text[:160]!r}")
                finally:
                    signal.setitimer(signal.ITIMER_PROF, 0)
            counts = ", ".join(f"{outcomes[k]:,} {k}" for k in ("accepted", "refused", "failed"))
            what = f"`fuzz_recipes.py`: {make.__name__}s"
            publish_measured("fuzzing", {what: counts}, whole=cases >= CASES)
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
