"""Real `dask scheduler` and `dask worker` processes, and an S3 server, all on loopback."""

import json
import os
import socket
from contextlib import ExitStack
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from processes import start, wait_for

import battery_sim as bs
from battery_sim.core import cluster
from battery_sim.core.object_stores import file_system
from battery_sim.synthesis import workers
from battery_sim.synthesis.partial_output import Draft
from battery_sim.synthesis.remote_output import RemoteDraft
from battery_sim.workflows import sweep

distributed = pytest.importorskip("distributed")
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@pytest.fixture(scope="module")
def s3_port(tmp_path_factory):
    """Every process that starts from here on knows only this endpoint, and dummy credentials."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    nothing = str(tmp_path_factory.mktemp("aws") / "none")
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith(("AWS_", "FSSPEC_")) or name.lower().endswith("_proxy"):
                patch.delenv(name)
        for name, value in {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": nothing,
            "AWS_SHARED_CREDENTIALS_FILE": nothing,
            "BOTO_CONFIG": nothing,
        }.items():
            patch.setenv(name, value)
        yield port


@pytest.fixture(scope="module")
def s3(s3_port):
    """The file system of a server with the bucket `lab`."""
    s3fs = pytest.importorskip("s3fs")
    pytest.importorskip("moto")

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", s3_port)) == 0

    with ExitStack() as stack:
        start(stack, "moto.server", "-H", "127.0.0.1", "-p", s3_port)
        wait_for(listening)
        s3fs.S3FileSystem.clear_instance_cache()
        store = file_system("s3://lab")
        assert store.s3.meta.endpoint_url == f"http://127.0.0.1:{s3_port}"
        store.mkdir("lab")
        yield store


def add_worker(stack, address, count):
    worker = start(stack, "dask", "worker", address, *LOOPBACK, "--nthreads", 1, "--no-nanny")
    with distributed.Client(address, set_as_default=False) as client:
        client.wait_for_workers(count, timeout=180)
    return worker


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory, s3_port):
    """The address of a scheduler with one worker."""
    contact = tmp_path_factory.mktemp("dask") / "scheduler.json"
    with ExitStack() as stack:
        start(stack, "dask", "scheduler", *LOOPBACK, "--port", 0, "--scheduler-file", contact)
        wait_for(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        add_worker(stack, address, 1)
        yield address


def after_tasks(monkeypatch, count, event):
    """Let something happen when `count` tasks have come back."""
    learn, heard = workers._Pace.learn, []

    def counted(pace, done):
        heard.append(learn(pace, done))
        if len(heard) == count:
            event()

    monkeypatch.setattr(workers._Pace, "learn", counted)


def interrupt():
    raise KeyboardInterrupt


def test_workers_write_the_same_numbers_themselves_though_one_is_killed(
    scheduler, recipe, tmp_path, monkeypatch
):
    recipe = recipe.replace(runs=640)
    with ExitStack() as stack:
        doomed = add_worker(stack, scheduler, 2)
        after_tasks(monkeypatch, 6, doomed.kill)
        monkeypatch.delattr(Draft, "add")  # From this process only.
        data = bs.generate(recipe, output=tmp_path / "data.zarr", scheduler=scheduler)
        assert doomed.poll() is not None
    xr.testing.assert_identical(data, bs.generate(recipe))
    assert os.listdir(tmp_path) == ["data.zarr"]


def test_workers_that_share_no_files_send_their_runs_back(scheduler, recipe, tmp_path, monkeypatch):
    def elsewhere(draft):
        return Draft, (Path(tmp_path, "another machine"), draft.batches, draft.word)

    monkeypatch.setattr(Draft, "__reduce__", elsewhere, raising=False)
    table = pd.DataFrame({"time": [0, 30, 60], "current": [0, 1, 2.0]})
    (tmp_path / "mine.txt").write_text("Discharge at 1C for 30 s")
    recipe = recipe.replace(load=[table, str(tmp_path / "mine.txt")])
    data = bs.generate(recipe, output=tmp_path / "data.nc", scheduler=scheduler)
    xr.testing.assert_identical(data, bs.generate(recipe))


def test_workers_write_to_an_object_store_and_resume(s3, scheduler, recipe, monkeypatch):
    url = "s3://lab/sets/data.zarr"
    monkeypatch.delattr(RemoteDraft, "add")
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        after_tasks(patch, 1, interrupt)
        bs.generate(recipe, output=url, scheduler=scheduler)
    assert not s3.exists(f"{url}/zarr.json")
    finished, tasks, asked = RemoteDraft(url, 3).finished(), workers._Pace.tasks, []
    monkeypatch.setattr(workers._Pace, "tasks", lambda p, k: tasks(p, asked.extend(k) or k))
    data = bs.generate(recipe, output=url, scheduler=scheduler)
    assert finished and finished.isdisjoint(asked)
    xr.testing.assert_identical(data, bs.generate(recipe))
    assert s3.ls("lab/sets") == ["lab/sets/data.zarr"]


def test_nothing_in_an_object_store_is_replaced(s3, cli):
    recipe = Path(__file__).parents[1] / "stored" / "1" / "recipe.toml"
    s3.pipe("lab/mine.zarr/notes.txt", b"mine")
    assert "Wrote s3://lab/new.zarr" in cli("generate", recipe, "-o", "s3://lab/new.zarr").out
    before = s3.find("lab", detail=True)
    for name in ("mine", "new"):
        assert "it exists" in cli("generate", recipe, "-o", f"s3://lab/{name}.zarr").err
    assert "bucket does not exist" in cli("generate", recipe, "-o", "s3://none/a.zarr").err
    assert s3.find("lab", detail=True) == before


MINE = """
import os

def estimator(run):
    assert os.getpid() != {pid}, "it must run on a worker"
    return (run.voltage.values - 3) / 1.2

def cheat(run):
    return run.voltage.values[::-1] / 4.2
"""
TIMES = ["step_us", "training_seconds"]


@pytest.mark.filterwarnings("ignore::battery_sim.BatteryWarning")
def test_a_benchmark_trains_and_scores_on_a_cluster_as_it_does_here(
    scheduler, recipe, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)  # The worker is elsewhere, and cannot see this cell.
    bs.load_cell("lg-hg2").save("own-cell.json")
    data = bs.generate(recipe, runs=12, output=tmp_path / "data.zarr")
    tables = []
    for address, pid in ((scheduler, os.getpid()), (None, 0)):
        (tmp_path / "mine.py").write_text(MINE.format(pid=pid))
        estimators = ["svr", f"{tmp_path}/mine.py", f"{tmp_path}/mine.py:cheat"]
        table = bs.benchmark(
            estimators, data, cell="own-cell.json", seeds=2, scenario="full", scheduler=address
        )
        tables.append(table.drop(columns=TIMES, errors="ignore"))
    pd.testing.assert_frame_equal(*tables)
    assert set(table.loc[table["problem"] != "", "estimator"]) == {"cheat"}


def test_a_sweep_on_a_cluster_gives_the_same_table(scheduler, recipe, tmp_path, cli, monkeypatch):
    bs.generate(recipe, runs=12, output=tmp_path / "data.nc").close()
    command = ["sweep", "svr", tmp_path / "data.nc", "--vary", "samples=50,100", "--json"]
    here = cli(*command, "--scenario", "full")
    monkeypatch.delattr(sweep, "train")
    there = cli(*command, "--scenario", "full", "--scheduler", scheduler)
    figures = [[row["rmse"] for row in json.loads(each.out)] for each in (here, there)]
    assert figures[0] == figures[1] and len(set(figures[0])) == 2


def test_an_address_where_no_scheduler_answers_is_explained(recipe, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf, pytest.raises(bs.InputError, match="dask scheduler"):
        deaf.bind(("127.0.0.1", 0))
        bs.generate(recipe, scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
