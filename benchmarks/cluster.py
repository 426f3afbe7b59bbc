"""What a Dask cluster gains on circuit runs, and what its coordinator costs.

    python benchmarks/cluster.py [RUNS]

It starts a scheduler and its workers on loopback, and generates `drive-cycles` on one worker and
then on two. Times are within warm processes, from the recipe to the finished store.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import psutil
from distributed import Client
from lab import report
from pages import publish_measured

import battery_sim as bs
from battery_sim.synthesis.generation import make_plan

RUNS = 12_000
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def start(stack, *arguments):
    command = [sys.executable, "-m", "dask", *map(str, arguments), *LOOPBACK]
    process = psutil.Popen(command, stderr=subprocess.DEVNULL)
    stack.callback(process.wait)
    stack.callback(process.kill)
    return process


def measure(runs, output, client, processes):
    """Wall seconds, each process's CPU seconds, simulated hours, and bytes."""

    def cpu():
        return [sum(process.cpu_times()[:2]) for process in processes]

    before, started = cpu(), time.perf_counter()
    data = bs.generate("drive-cycles", runs=runs, output=output, scheduler=client)
    wall, used = time.perf_counter() - started, [b - a for a, b in zip(before, cpu(), strict=True)]
    size = sum(file.stat().st_size for file in output.rglob("*"))
    shutil.rmtree(output)
    return wall, used, float(data.samples.sum()) / 3600, size


def main(runs, folder, stack):
    contact, output = folder / "scheduler.json", folder / "data.zarr"
    processes = [
        psutil.Process(),
        start(stack, "scheduler", "--port", 0, "--scheduler-file", contact),
    ]
    while not (contact.exists() and contact.read_text().rstrip().endswith("}")):
        time.sleep(0.1)
    address, walls, works = json.loads(contact.read_text())["address"], [], []
    client = stack.enter_context(Client(address, set_as_default=False))
    for count in (1, 2):
        processes.append(start(stack, "worker", address, "--nthreads", 1, "--no-nanny"))
        client.wait_for_workers(count)
        measure(256, output, client, processes)
        wall, (own, scheduler, *workers), hours, size = measure(runs, output, client, processes)
        walls.append(wall)
        works.append(sum(workers))
        report(f"{runs:,} runs on {count} worker(s)", wall, unit="s")
    work, total = sum(workers), own + scheduler + sum(workers)
    report("two workers against one", walls[0] / walls[1], at_least=1.7)
    report("the coordinator's share of the CPU time", 100 * own / total, at_most=5, unit="%")
    started = time.process_time()
    make_plan("drive-cycles", runs=runs)
    # Opening the recipe and dealing its splits is done once, however many workers there are.
    own_runs = own - (time.process_time() - started)
    figures = {
        "two workers against one": f"{walls[0] / walls[1]:.2f} times as fast",
        "the CPU time of the same runs, on two over that on one": f"{works[1] / works[0]:.2f}",
        "the coordinator's / the scheduler's share of the CPU time": (
            f"{100 * own / total:.1f} / {100 * scheduler / total:.1f} %"
        ),
        "what a run costs a worker / the coordinator": (
            f"{1e6 * work / runs:,.0f} / {1e6 * own_runs / runs:.0f} µs"
        ),
        "workers that those two can feed": f"{work / max(own_runs, scheduler):.0f}",
        "a million cell-hours": (
            f"{work / hours * 1e6 / 60:.0f} core-minutes, and {size / hours * 1e6 / 1e9:.0f} GB"
        ),
    }
    publish_measured("cluster", figures, whole=runs == RUNS)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, ExitStack() as children:
        main(int(sys.argv[1]) if sys.argv[1:] else RUNS, Path(scratch), children)
