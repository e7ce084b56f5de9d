"""Batches and simulations on a real Dask cluster of worker processes, on loopback."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from distributed import Client, LocalCluster
from test_batch import receipts, results, write_plan

import cbf_stan as cbf
from benchmarks.cases import arms

pytestmark = pytest.mark.filterwarnings("ignore:.*choice of prior is open")


@pytest.fixture(scope="module")
def cluster():
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(**settings, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


def with_a_worker_killed(client, work, under_way):
    client.wait_for_workers(2)
    victim = min(client.run(os.getpid).values())
    with ThreadPoolExecutor(1) as thread:
        future = thread.submit(work, client.scheduler.address)
        while not under_way() and not future.done():
            time.sleep(0.01)
        assert not future.done(), future.result()
        os.kill(victim, signal.SIGKILL)
        return future.result()


def test_a_batch_equals_the_local_run(cluster, tmp_path, monkeypatch):
    write_plan(tmp_path, 8)
    # The workers started in another folder, so they could not open these relative paths.
    monkeypatch.chdir(tmp_path)
    local = cbf.batch("plan.toml", "local", jobs=1, progress=False)
    remote = with_a_worker_killed(
        cluster,
        lambda address: cbf.batch("plan.toml", "remote", progress=False, scheduler=address),
        lambda: receipts(tmp_path / "remote"),
    )
    pd.testing.assert_frame_equal(remote, local, check_exact=True)
    assert results(tmp_path / "remote") == results(tmp_path / "local")


def test_a_simulation_equals_the_local_run(cluster, tmp_path):
    model, checkpoint = cbf.GLM("y ~ x", arms((18, 50), (9, 50)), arms((22, 60), (13, 60)), "logistic"), tmp_path / "c"
    settings = {"below": 0, "trials": 24, "replicates": 50, "priors": ["CBF"], "seed": 1, "progress": False}
    remote = with_a_worker_killed(
        cluster,
        lambda address: cbf.simulate(model, **settings, checkpoint=checkpoint, scheduler=address),
        lambda: checkpoint.exists() and checkpoint.read_bytes().count(b"\n") > 2,
    )
    pd.testing.assert_frame_equal(remote.table, cbf.simulate(model, **settings, jobs=1).table, check_exact=True)
