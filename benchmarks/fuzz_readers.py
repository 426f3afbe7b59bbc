"""Damage small files of every kind at random: each must read, or be refused with one InputError.

    python benchmarks/fuzz_readers.py [CASES] [SEED]

Runs under a cap of 4 GB of memory and 10 s of CPU a case (Unix only). With BATTERY_SIM_LAB_DATA
set, the tops of real exports are damaged too. A case that fails is kept in benchmarks/results/fuzz.
"""

import gzip
import io
import os
import random
import re
import resource
import signal
import sys
import tempfile
import traceback
import warnings
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io
from lab import RESULTS, report
from pages import publish_measured

import battery_sim as bs
from battery_sim.core.runs import check_run
from battery_sim.cyclers.collecting import collect
from battery_sim.cyclers.containers.sources import kind_of
from battery_sim.cyclers.writing import write

CASES = 1000
MEMORY_BYTES, CPU_SECONDS = 4 * 2**30, 10
TOKENS = [
    *(b'"', b",", b";", b"\t", b"\n", b"\r", b"\0", b"\xff\xfe", b"-", b":", b" ", b"", b"0"),
    *(b"nan", b"inf", b"1e308", b"-1e29", b"1e-320", b"9" * 400, b"99/99/9999", b"1:2:3"),
    *(b"2024-01-01 00:00:00", b"Time", b"Current (mA)", b"D", b"(" * 300, b"1," * 3000),
]
MANIFEST = b"""capacity = 2.0
[[files]]
path = "seed*{T}.csv"
columns = { time = "Time (s)", current = 2 }
units = { current = "A" }
soc = 0.9
split = "test"
"""


def seeds(folder: Path) -> dict[str, bytes]:
    current = np.tile(np.repeat([0.0, -4, 0, 3], 10), 2)
    frame = pd.DataFrame({"Time (s)": np.arange(80.0), "Current (A)": current})
    frame["Voltage (V)"], frame["Ah"] = 4.15 + 0.01 * current, current.cumsum() / 3600
    frame["Temp"], frame["Step"] = 25.0, np.arange(80) // 10
    frame["Date"] = pd.date_range("2024-01-02", periods=80, freq="s").astype(str)
    frame.to_csv(folder / "seed_25.csv", index=False)
    frame.iloc[:, 1:].to_csv(folder / "dates.csv", index=False, sep=";", decimal=",")
    frame.to_excel(folder / "book.xlsx", index=False)
    fields = {re.sub(r"\W.*", "", name): column.to_numpy() for name, column in frame.items()}
    scipy.io.savemat(folder / "plain.mat", {"meas": fields})
    scipy.io.savemat(folder / "packed.mat", {"meas": fields}, do_compression=True)
    for name in ("run.parquet", "run.nc", "run.csv", "run.bdf.csv"):
        write(bs.read(frame, capacity=2), folder / name)
    found = {file.name: file.read_bytes() for file in sorted(folder.iterdir())}
    found |= {"text.gz": gzip.compress(found["run.csv"], mtime=0), "manifest.toml": MANIFEST}
    if lab := os.environ.get("BATTERY_SIM_LAB_DATA"):
        for file in sorted(Path(lab, "cyclers").glob("*/*")):
            if file.suffix == ".xls":
                found[file.name] = file.read_bytes()
            elif file.suffix not in (".mat", ".xlsx"):
                found[file.name] = b"".join(file.read_bytes().splitlines(True)[:130])
    return found


def damage(content: bytes, rng: random.Random) -> bytes:
    if content.startswith(b"PK") and rng.random() < 0.8:  # Get past the archive's checksums.
        packed = io.BytesIO()
        with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(packed, "w") as new:
            for name in old.namelist():
                part = old.read(name)
                new.writestr(name, damage(part, rng) if "sheet1" in name else part)
        return packed.getvalue()
    data = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at, other = (rng.randrange(len(data) + 1) for _ in range(2))
        match rng.randrange(6):
            case 0:
                data[at : at + 1] = rng.randbytes(1)
            case 1:
                data[at : at + 4] = rng.choice([b"\xff\xff\xff\x7f", bytes(4), b"\xff" * 4])
            case 2:
                del data[at : rng.choice([at + 1, other, len(data)])]
            case 3:
                data[at:at] = data[other : other + rng.randrange(300)]
            case 4:
                data[at:at] = rng.choice(TOKENS)
            case 5 if field := re.compile(rb"[^,;\t\n<>]+").search(data, at):
                data[field.start() : field.end()] = rng.choice(TOKENS)
    return bytes(data)


def attempt(path: Path, rng: random.Random) -> str:
    options = rng.choice([{}, {"capacity": 2}, {"missing": "drop", "restarts": "join"}])
    try:
        runs = collect(path, **options).runs
    except bs.InputError as error:
        if "\n" in str(error):
            raise AssertionError("a message of several lines") from error
        if error.__cause__ and kind_of(path) == "text":  # Only decoders may find damage.
            raise error.__cause__ from None
        return "refused"
    for run in runs:
        try:
            check_run(run, tuple(run.data_vars) if path.suffix != ".nc" else ("current", "voltage"))
        except bs.InputError as error:
            raise AssertionError("an unsound run") from error
    return "read"


def out_of_time(*_):
    raise SystemExit("a hang")  # No reader may catch this as damage.


def main(cases: int = CASES, seed: int = 0) -> None:
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGPROF, out_of_time)
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))
    outcomes, slowest = Counter(), 0.0
    with tempfile.TemporaryDirectory() as folder:
        originals = list(seeds(Path(folder)).items())
        for case in range(cases):
            rng = random.Random(f"{seed} {case}")
            name, content = rng.choice(originals)
            path = Path(folder, f"case{Path(name).suffix}")
            path.unlink(missing_ok=True)
            path.write_bytes(damage(content, rng))
            started = sum(os.times()[:4])
            signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS)
            try:
                outcomes[attempt(path, rng)] += 1
            except (Exception, SystemExit):
                outcomes["failed"] += 1
                kept = RESULTS / "fuzz" / f"{seed}-{case}-{name}"
                kept.parent.mkdir(parents=True, exist_ok=True)
                kept.write_bytes(path.read_bytes())
                print(kept, traceback.format_exc(limit=-1), sep="\n")
            signal.setitimer(signal.ITIMER_PROF, 0)
            slowest = max(slowest, sum(os.times()[:4]) - started)
    print(f"{cases:,} cases from {len(originals)} files: {dict(outcomes)}")
    report("crashes, hangs and unsound runs", outcomes["failed"], at_most=0)
    report("slowest case", slowest, at_most=CPU_SECONDS, unit="s")
    counts = ", ".join(f"{outcomes[key]:,} {key}" for key in ("read", "refused", "failed"))
    publish_measured("fuzzing", {"`fuzz_readers.py`: cyclers' files": counts}, whole=cases >= CASES)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
