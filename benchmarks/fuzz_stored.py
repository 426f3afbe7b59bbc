"""Damages stored cells, packs, lives, estimators and datasets, then opens and uses them.

    python benchmarks/fuzz_stored.py [CASES] [SEED]

Anything but success or an InputError is printed, and its file kept in benchmarks/results/fuzz.
Each case has 20 s, and the process 6 GB. Unix only.
"""

import copy
import json
import random
import resource
import shutil
import signal
import struct
import sys
import traceback
import warnings
from collections import Counter
from pathlib import Path

from lab import RESULTS
from pages import publish_measured

import battery_sim as bs

CASES = 600
SAMPLES = Path(__file__).parents[1] / "tests" / "stored"
ODD = [
    None,
    True,
    0,
    -1,
    1e-320,
    1e308,
    10**30,
    float("nan"),
    "",
    "x",
    "../..",
    [],
    {},
    [[]],
    [None],
]


def damage_json(content, rng):
    content = copy.deepcopy(content)
    parent, key = None, None
    node = content
    while isinstance(node, dict | list) and node and (parent is None or rng.random() < 0.75):
        parent, key = node, rng.choice(list(node) if isinstance(node, dict) else range(len(node)))
        node = parent[key]
    if rng.random() < 0.2:
        del parent[key]
    else:
        parent[key] = rng.choice([*ODD, [node], [node, node], {"a": node}])
    return content


def damage(raw, suffix, rng):
    if suffix == ".json" and rng.random() < 0.9:
        return json.dumps(damage_json(json.loads(raw), rng)).encode()
    if suffix == ".est" and rng.random() < 0.8:
        (size,) = struct.unpack("<Q", raw[:8])
        header = json.loads(raw[8 : 8 + size])
        notes = header["__metadata__"]
        key = max(notes, key=lambda name: len(notes[name]))
        notes[key] = json.dumps(damage_json(json.loads(notes[key]), rng))
        text = json.dumps(header).encode()
        return struct.pack("<Q", len(text)) + text + raw[8 + size :]
    if rng.random() < 0.2:
        return raw[: rng.randrange(len(raw))]
    damaged = bytearray(raw)
    for _ in range(rng.choice([1, 4, 30])):
        damaged[rng.randrange(len(raw))] = rng.randrange(256)
    return bytes(damaged)


def use(file, run):
    if file.suffix == ".json":
        cell = bs.load_cell(file)
        repr(cell)
        bs.simulate(cell, run, soc=0.5)
        if getattr(cell, "doubt", None):
            bs.simulate(*cell.samples(1), run, soc=0.5)
    elif file.suffix == ".est":
        estimator = bs.load_estimator(file)
        repr(estimator)
        estimator.estimate(run) if hasattr(estimator, "estimate") else bs.simulate(estimator, run)
    elif file.stem == "life":
        bs.simulate(bs.cell_at(file, 20), run, soc=0.5)
    else:
        bs.export(file, "csv", file.with_suffix(".csv"))


def too_slow(*_):
    raise TimeoutError


def main(cases=CASES, seed=0):
    resource.setrlimit(resource.RLIMIT_DATA, (6 * 2**30,) * 2)
    signal.signal(signal.SIGALRM, too_slow)
    warnings.simplefilter("ignore")
    sys.unraisablehook = lambda _: None  # as on the command line
    folder, rng, outcomes = RESULTS / "fuzz", random.Random(seed), Counter()
    folder.mkdir(parents=True, exist_ok=True)
    run = bs.simulate("lg-hg2", "us06", soc=0.5, repeat=1).isel(time=slice(40))
    samples = sorted(p for p in SAMPLES.glob("*/*") if p.suffix in (".json", ".est", ".nc"))
    samples = [p for p in samples if "physics" not in p.stem]  # each change would build a model
    for sample in samples:
        use(Path(shutil.copy(sample, folder)), run)
    for case in range(cases):
        sample = rng.choice(samples)
        file = folder / sample.name
        file.unlink()
        file.write_bytes(damage(sample.read_bytes(), sample.suffix, rng))
        signal.alarm(20)
        try:
            use(file, run)
            outcomes["opened"] += 1
        except bs.InputError:
            outcomes["refused"] += 1
        except Exception as error:
            outcomes["failed"] += 1
            shutil.copy(file, folder / f"{seed}-{case}-{sample.name}")
            frames = [
                f for f in traceback.extract_tb(error.__traceback__) if "battery_sim" in f.filename
            ]
            print(f"{case} {sample.name}: {error!r:.120} at {frames[-1].name}:{frames[-1].lineno}")
        finally:
            signal.alarm(0)
    counts = ", ".join(f"{outcomes[key]:,} {key}" for key in ("opened", "refused", "failed"))
    what = "`fuzz_stored.py`: cells, estimators and datasets"
    publish_measured("fuzzing", {what: counts}, whole=cases >= CASES)
    return outcomes["failed"]


if __name__ == "__main__":
    sys.exit(bool(main(*map(int, sys.argv[1:]))))
