"""Batches and simulations on a real Dask cluster of worker processes, on loopback."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import dask
import pandas as pd
import psutil
import pytest
import scipy
from distributed import Client, LocalCluster
from helpers.batches import receipts, results, write_plan

import cbf_stan as cbf
from benchmarks.cases import arms
from cbf_stan._work import cluster as dask_cluster

pytestmark = pytest.mark.filterwarnings("ignore:.*choice of prior is open")


@contextmanager
def started(workers, threads=1):
    settings = {"n_workers": workers, "threads_per_worker": threads, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(**settings, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def cluster():
    with started(2, threads=2) as client:
        yield client


def tasks_done(client):
    return client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)


def with_a_worker_killed(client, work, under_way):
    client.wait_for_workers(2)
    victim = min(client.run(os.getpid).values())
    with ThreadPoolExecutor(1) as thread:
        future = thread.submit(work, client.scheduler.address)
        while not under_way() and not future.done():
            time.sleep(0.01)
        assert not future.done(), future.result()
        psutil.Process(victim).kill()
        return future.result()


@pytest.mark.slow
def test_a_batch_equals_the_local_run(cluster, tmp_path, monkeypatch):
    write_plan(tmp_path, 8)
    # The workers started in another folder, so they could not open these relative paths.
    monkeypatch.chdir(tmp_path)
    local = cbf.batch("plan.toml", "local", jobs=1, progress=False)
    before = tasks_done(cluster)
    remote = with_a_worker_killed(
        cluster,
        lambda address: cbf.batch("plan.toml", "remote", progress=False, scheduler=address),
        lambda: receipts(tmp_path / "remote"),
    )
    assert tasks_done(cluster) - before >= 8
    pd.testing.assert_frame_equal(remote, local, check_exact=True)
    assert results(tmp_path / "remote") == results(tmp_path / "local")


def test_a_simulation_equals_the_local_run(cluster, tmp_path):
    model, checkpoint = cbf.GLM("y ~ x", arms((18, 50), (9, 50)), arms((22, 60), (13, 60)), "logistic"), tmp_path / "c"
    settings = {"below": 0, "trials": 24, "replicates": 50, "priors": ["CBF"], "seed": 1, "progress": False}
    before = tasks_done(cluster)
    remote = with_a_worker_killed(
        cluster,
        lambda address: cbf.simulate(model, **settings, checkpoint=checkpoint, scheduler=address),
        lambda: checkpoint.exists() and checkpoint.read_bytes().count(b"\n") > 2,
    )
    assert tasks_done(cluster) - before >= 24
    pd.testing.assert_frame_equal(remote.table, cbf.simulate(model, **settings, jobs=1).table, check_exact=True)


@pytest.mark.filterwarnings("ignore::cbf_stan.ReliabilityWarning")
def test_a_design_equals_the_local_run(cluster):
    model = cbf.GLM("y ~ x", arms((18, 50), (9, 50)), arms((22, 60), (13, 60)), "logistic")
    settings = {"truth": {"x": -1}, "below": 0, "trials": 10, "priors": [cbf.Fixed(0)], "seed": 1, "progress": False}
    before, remote = tasks_done(cluster), cbf.design(model, **settings, scheduler=cluster.scheduler.address)
    assert tasks_done(cluster) - before > remote.diagnostics["in_full"]
    pd.testing.assert_frame_equal(remote.table, cbf.design(model, **settings, jobs=1).table, check_exact=True)


COUNTS = {
    "defaults": {"family": "binomial", "historical": (20, 100), "prior": "Fixed(0.5)"},
    "analysis": [{"name": "a", "current": (21, 100)}, {"name": "b", "current": (13, 100)}],
}


def with_another_scipy():
    from importlib import metadata

    real = metadata.version
    metadata.version = lambda name: real(name) + ".1" * (name == "scipy")


def with_a_fatal_analysis():
    from cbf_stan._commands.analysis import Analysis

    real = Analysis.run
    Analysis.run = lambda self, model, run: os._exit(1) if "13/100" in repr(model) else real(self, model, run)


def test_one_late_worker_with_other_libraries_does_the_work_once(tmp_path, monkeypatch):
    with started(0) as client, ThreadPoolExecutor(1) as thread:
        address = client.scheduler.address
        with monkeypatch.context() as patch, pytest.raises(cbf.InputError, match="has no workers"):
            patch.setattr(dask_cluster, "_WORKER_SECONDS", 0.1)
            cbf.batch(COUNTS, tmp_path, scheduler=address)
        client.register_worker_callbacks(with_another_scipy)
        first = thread.submit(cbf.batch, COUNTS, tmp_path, scheduler=address, progress=False)
        client.cluster.scale(1)
        assert list(first.result().status) == ["done", "done"]
        assert cbf.load(tmp_path / "a").provenance["versions"]["scipy"] == f"{scipy.__version__}.1"
        done = tasks_done(client)
        cbf.batch(COUNTS, tmp_path, scheduler=address, progress=False)
        assert tasks_done(client) == done == 2
        assert not list(tmp_path.glob("*/outdated"))


@pytest.mark.slow
def test_an_analysis_that_keeps_killing_workers_fails_alone(tmp_path):
    with dask.config.set({"distributed.scheduler.allowed-failures": 0}), started(1) as client:
        client.register_worker_callbacks(with_a_fatal_analysis)
        with pytest.warns(cbf.ReliabilityWarning, match="b failed: Its worker died .KilledWorker"):
            table = cbf.batch(COUNTS, tmp_path, scheduler=client.scheduler.address, progress=False)
    assert list(table.status) == ["done", "failed"]
