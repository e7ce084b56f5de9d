"""The public calls from other threads, and inside users' own pools. A crash must not take the tests with it."""

import subprocess
import sys
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from helpers import ROOT

import cbf_stan as cbf
from cbf_stan._commands.analysis import Analysis
from cbf_stan._core.errors import WorkerDied
from cbf_stan._work.workers import one_blas_thread, spread

PREAMBLE = """
import concurrent.futures as futures, multiprocessing, warnings
import joblib, psutil
import cbf_stan as cbf
from benchmarks.cases import arms
warnings.simplefilter("ignore", cbf.ReliabilityWarning)

def model():
    return cbf.GLM("y ~ x", arms((18, 50), (9, 50)), arms((22, 60), (13, 60)), "logistic")

def simulated(prior=cbf.Fixed(0.5), trials=4):
    found = cbf.simulate(model(), below=0, priors=[prior], trials=trials, seed=1, jobs=2, progress=False)
    return found.table.bias[0]

def workers_left():
    simulated()
    return [each for each in psutil.Process().children() if "popen" in " ".join(each.cmdline())]
"""


def printed(tmp_path, script):
    body = textwrap.indent(textwrap.dedent(script), "    ")
    (tmp_path / "user.py").write_text(
        f"import sys; sys.path.insert(0, {str(ROOT)!r})\n{PREAMBLE}\nif __name__ == '__main__':{body}"
    )
    done = subprocess.run([sys.executable, tmp_path / "user.py"], capture_output=True, text=True, timeout=250)
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout.split()


@pytest.mark.slow
def test_every_thread_gets_the_same_results(tmp_path):
    script = f"""
        def work(_=None):
            quick = dict(seed=1, jobs=1, progress=False)
            custom = cbf.CustomModel({str(ROOT / "tests" / "rate.stan")!r}, arms((4, 10)), arms((9, 30)), "y")
            fits = [cbf.fit(each, cbf.Beta(1, 1), draws=100, warmup=100, **quick) for each in (model(), custom)]
            fits.append(cbf.fit(model(), cbf.RobustMAP(), chains=1, draws=100, warmup=100, **quick))
            return str([*fits, cbf.calibrate(model(), replicates=20, **quick), simulated()])

        with futures.ThreadPoolExecutor(1) as pool:  # the thread that loads Stan is gone afterwards
            first = pool.submit(work).result()
        filters = list(warnings.filters)
        with futures.ThreadPoolExecutor(2) as pool:
            print(*(each == first for each in [*pool.map(work, range(2)), work()]), warnings.filters == filters)
    """
    assert printed(tmp_path, script) == ["True"] * 4


@pytest.mark.slow
def test_users_own_pools(tmp_path):
    script = """
        expected = simulated()
        with joblib.parallel_config(backend="multiprocessing"):
            print(simulated() == expected)
        with multiprocessing.Pool(1) as pool:
            print(pool.apply(simulated) == expected)
        with futures.ProcessPoolExecutor(1) as pool:
            print(pool.submit(workers_left).result() == [])
        found = joblib.Parallel(2, backend="threading")([joblib.delayed(simulated)(cbf.RobustMAP(0), 2)])
        print(found[0] == found[0] != expected)
    """
    assert printed(tmp_path, script) == ["True"] * 4


def test_a_batch_does_not_silence_other_threads(tmp_path, monkeypatch):
    inside, leave, real = threading.Event(), threading.Event(), Analysis.run

    def waiting(*arguments):
        inside.set()
        leave.wait()
        return real(*arguments)

    monkeypatch.setattr(Analysis, "run", waiting)
    plan = {"analysis": [{"family": "binomial", "current": (2, 10), "historical": (20, 100)}]}
    thread = threading.Thread(target=cbf.batch, args=(plan, tmp_path), kwargs={"jobs": 1, "progress": False})
    thread.start()
    inside.wait()
    try:
        with pytest.raises(cbf.ReliabilityWarning, match="informative"):
            cbf.GLM("y ~ x", *[pd.DataFrame({"y": [0, 1, 1], "x": [0, 1, 2]})] * 2, "logistic", initial_sd=0.01)
    finally:
        leave.set()
        thread.join()


@pytest.mark.skipif(sys.platform == "win32", reason="names a POSIX signal")
def test_a_dead_worker_is_an_error_with_its_cause():
    import signal

    with pytest.raises(WorkerDied, match="SIGKILL"):
        list(spread(signal.raise_signal, [(0, signal.SIGKILL)], 2))
    assert dict(spread(abs, [(0, -1), (1, -2)], 2)) == {0: 1, 1: 2}


def test_windows_needs_no_download(tmp_path):
    script = """
        import bridgestan.compile as setup
        setup.IS_WINDOWS, asked = True, []
        setup.get_bridgestan_path = lambda *a, **k: asked.append(1)
        cbf.fit(model(), cbf.Fixed(1), draws=100, jobs=1)
        print(len(asked), setup.WINDOWS_PATH_SET)
    """
    assert printed(tmp_path, script) == ["0", "False"]


def test_a_program_is_built_on_any_thread(tmp_path):
    """Some densities need Stan's autodiff tape even in transformed data."""
    source = (ROOT / "tests" / "rate.stan").read_text()
    constant = "real c = multi_normal_cholesky_lpdf([1, 1]' | [0, 0]', identity_matrix(2)); print(c);"
    (tmp_path / "a.stan").write_text(source.replace("parameters {", f"transformed data {{ {constant} }} parameters {{"))
    script = f"""
        def work():
            custom = cbf.CustomModel({str(tmp_path / "a.stan")!r}, arms((4, 10)), arms((9, 30)), "y")
            return str(cbf.fit(custom, cbf.Fixed(1), draws=100, seed=1, jobs=1))

        first = work()
        with futures.ThreadPoolExecutor(1) as pool:
            print(pool.submit(work).result() == first)
    """
    assert printed(tmp_path, script) == ["True"]


def test_any_thread_can_limit_blas_and_any_can_lift_the_limit():
    """threadpoolctl 3.8 ignores every thread but the one that last set a limit, until that thread lets go."""
    from threadpoolctl import threadpool_info, threadpool_limits

    def threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    def limited():
        with one_blas_thread():
            return threads()

    before = threads()
    assert limited() == {1}
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limited).result() == {1}
        context = one_blas_thread()
        context.__enter__()
        pool.submit(context.__exit__, None, None, None).result()
    assert threads() == before
    with threadpool_limits(2, "blas"):
        assert limited() == {1}
