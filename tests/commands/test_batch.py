"""Batches: checking the plan, resuming, and keeping failures and names in their place."""

import errno
import json
import os
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest
from helpers.batches import DEFAULTS, receipts, results, write_plan

import cbf_stan as cbf
from benchmarks.cases import arms
from cbf_stan._commands.batch import run as running
from cbf_stan._commands.cli import main
from cbf_stan._evidence import bridge_method, normalizer

pytestmark = pytest.mark.filterwarnings("ignore:.*choice of prior is open")
COUNTS = {"family": "binomial", "historical": (20, 100), "current": (22, 100)}


def batch(plan, out, jobs=1):
    return cbf.batch(plan, out, jobs=jobs, progress=False)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    """A plan of eight analyses, and its results from one worker."""
    folder = tmp_path_factory.mktemp("a batch")
    plan = write_plan(folder, 8)
    batch(plan, folder / "out")
    return plan, folder / "out"


def test_an_analysis_equals_the_same_one_run_alone(unbroken):
    plan, out = unbroken
    row = pd.read_csv(out / "summary.csv").iloc[3]
    model = cbf.GLM("y ~ x", plan.parent / "data/3.csv", plan.parent / "data/old.csv", "logistic")
    alone = cbf.calibrate(model, grid=[cbf.Beta(6, 0.5), cbf.Beta(0.5, 6)], replicates=200, seed=int(row.seed))
    pd.testing.assert_frame_equal(cbf.load(out / "trial-3").table, alone.table, check_exact=True)
    posterior = cbf.fit(model, alone.prior, draws=500, seed=int(row.seed))
    assert (row.status, row.prior) == ("done", str(alone.prior))
    assert row["mean"] == pytest.approx(posterior.summary().loc["x", "mean"], rel=1e-12)


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="signals a POSIX process group")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT"], ids=["kill", "ctrl-c"])
def test_a_stopped_batch_resumes_to_the_same_bytes(unbroken, tmp_path, name):
    how = signal.Signals[name]
    plan, whole = unbroken
    command = [sys.executable, "-m", "cbf_stan", "batch", plan, "--out", tmp_path, "--jobs", "2"]
    with subprocess.Popen(
        command,
        start_new_session=True,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while not receipts(tmp_path) and process.poll() is None:
            time.sleep(0.01)
        os.killpg(process.pid, how)
        errors = process.communicate()[1]
    before = receipts(tmp_path)
    assert 0 < len(before) < 8
    assert process.returncode == (130 if how == signal.SIGINT else -how)
    assert b"Traceback" not in errors
    batch(plan, tmp_path)
    assert before.items() < receipts(tmp_path).items()
    assert results(tmp_path) == results(whole)
    assert (tmp_path / "summary.csv").read_bytes() == (whole / "summary.csv").read_bytes()


def test_a_full_disk_loses_nothing_that_was_finished(unbroken, tmp_path, monkeypatch, capsys):
    plan, whole = unbroken

    def sync(_):
        if len(receipts(tmp_path)) == 2 and (tmp_path / "trial-2" / "calibration.npz").exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sync)
        assert main(["batch", str(plan), "--out", str(tmp_path), "--jobs", "1"]) == 1
    assert "No space left" in " ".join(capsys.readouterr().err.split())
    before = receipts(tmp_path)
    batch(plan, tmp_path)
    assert len(before) == 2 and before.items() < receipts(tmp_path).items()
    assert results(tmp_path) == results(whole)


def test_changes_and_damage_are_noticed(tmp_path):
    plan, out = write_plan(tmp_path, 4), tmp_path / "out"
    first, before, old = batch(plan, out), receipts(out), results(out)
    arms((18, 50), (12, 50)).to_csv(tmp_path / "data" / "0.csv", index=False)
    (out / "trial-1" / "posterior.npz").write_bytes(old["trial-1/posterior.npz"][:-9])
    plan.write_text(plan.read_text() + "initial_sd = 5\n")
    second = batch(plan, out)
    assert [name for name, when in receipts(out).items() if when == before[name]] == ["trial-2"]
    assert (first["mean"] != second["mean"]).tolist() == [True, False, False, True]
    assert (out / "trial-0/outdated/1/posterior.npz").read_bytes() == old["trial-0/posterior.npz"]


def test_log_c_is_computed_once_for_a_history(tmp_path, monkeypatch):
    calls, real = [], normalizer.history_ladder
    monkeypatch.setattr(normalizer, "history_ladder", lambda problem: calls.append(1) or real(problem))
    monkeypatch.setattr(normalizer, "_cache", type(normalizer._cache)())
    batch(write_plan(tmp_path, 3), tmp_path / "out")
    assert len(calls) == 1


def test_a_bridge_analysis_resumes_within_itself(tmp_path, monkeypatch):
    plan = write_plan(tmp_path, 1, DEFAULTS.replace("replicates = 200", 'replicates = 2\nmethod = "bridge"'))
    batch(plan, tmp_path / "whole")
    calls, real = [], bridge_method._replicate

    def interrupted_once(*arguments):
        calls.append(1)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(bridge_method, "_replicate", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        batch(plan, tmp_path / "out")
    batch(plan, tmp_path / "out")
    assert len(calls) == 5
    assert results(tmp_path / "out") == results(tmp_path / "whole")


def test_one_failure_stops_nothing_else(tmp_path, capsys):
    plan = write_plan(tmp_path, 3)
    (tmp_path / "data" / "1.csv").write_text("y,x\n1,0\n0,\n")
    assert main(["batch", str(plan), "--out", str(tmp_path / "out"), "--jobs", "1", "--json"]) == 1
    rows = json.loads(capsys.readouterr().out)["analyses"]
    assert [row["status"] for row in rows] == ["done", "failed", "done"]
    assert "missing" in rows[1]["error"]
    assert "missing" in (tmp_path / "out" / "index.html").read_text()


class Fatal:
    """Ends the process that unpickles it."""

    def __reduce__(self):
        return os._exit, (1,)


def test_an_analysis_that_kills_its_worker_fails_alone(tmp_path, monkeypatch):
    real = running._Batch._task

    def task(self, entry):
        return Fatal() if entry.name == "fatal" and entry.name in self.histories else real(self, entry)

    monkeypatch.setattr(running._Batch, "_task", task)
    plan = {"defaults": COUNTS, "analysis": [{"name": name} for name in ("first", "fatal", "last")]}
    with pytest.warns(cbf.ReliabilityWarning, match="fatal failed: Its worker died"):
        assert batch(plan, tmp_path, jobs=2).status.tolist() == ["done", "failed", "done"]


def test_names_stay_text_and_inside_the_folder(tmp_path):
    names = ["../outside", str(tmp_path / "absolute"), "=1+1", "@cmd", "<script>x</script>", "..", "NUL", "é" * 300]
    out = tmp_path / "deep" / "out"
    table = batch({"defaults": COUNTS, "analysis": [{"name": name} for name in names]}, out)
    assert table.name.tolist() == names and table.folder.nunique() == len(names)
    assert all(out in file.parents for file in tmp_path.rglob("*") if file.is_file())
    assert pd.read_csv(out / "summary.csv").name[2:4].tolist() == ["'=1+1", "'@cmd"]
    assert "<script>x" not in (out / "index.html").read_text()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("replicate = 5", "Did you mean 'replicates'"),
        ("hpdi = 75", "hpdi"),
        ('prior = "Beta(0, 1)"', "greater than 0"),
        ("jobs = 2", "--jobs"),
        ('[[analysis]]\nname = "TRIAL-0"\ncurrent = "a.csv"', "earlier analysis"),
        ('[[analysis]]\nname = "other"', "current is missing"),
        ("[default]", "Did you mean 'defaults'"),
        ("seed = “1”", "straight quotes"),
    ],
)
def test_the_whole_plan_is_checked_before_any_work(tmp_path, text, cause):
    plan = write_plan(tmp_path, 2)
    plan.write_text(plan.read_text() + text, encoding="utf-8")
    with pytest.raises(cbf.InputError, match=cause):
        batch(plan, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_plan_saved_on_windows(tmp_path, encoding):
    text = '[[analysis]]\r\nname = "étude"\r\nfamily = "binomial"\r\ncurrent = "22/100"\r\nhistorical = [20, 100]\r\n'
    (tmp_path / "plan.toml").write_bytes(text.encode(encoding))
    row = batch(tmp_path / "plan.toml", tmp_path / "out").iloc[0]
    assert (row["name"], row.prior) == ("étude", str(cbf.calibrate(cbf.Binomial((22, 100), (20, 100))).prior))


def test_tasks_beyond_the_memory_limit_are_built_again_to_the_same_result(tmp_path, monkeypatch):
    plan = {
        "defaults": {"family": "binomial", "historical": (20, 100)},
        "analysis": [{"current": (21, 100)}, {"current": (45, 100)}],
    }
    kept = cbf.batch(plan, tmp_path / "kept", jobs=1, progress=False)
    monkeypatch.setattr("cbf_stan._commands.batch.run._KEPT_BYTES", 0)
    assert cbf.batch(plan, tmp_path / "built", jobs=1, progress=False).equals(kept)
