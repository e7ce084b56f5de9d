"""What goes wrong around an analysis is reported by its true cause: an interrupt, a full disk, damage, or a limit."""

import json
import signal
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest

import cbf_stan as cbf
from benchmarks.generated import generated_trial
from cbf_stan._engines import Program, sample, tape
from cbf_stan._math import lattice
from cbf_stan._work.checkpoint import Journal


def short_fit(tmp_path, monkeypatch):
    """Sample while a Ctrl-C arrives after the sampler has last looked for one."""
    library = tape.library()._lib
    native = library.stanli_sample_multi_metric
    monkeypatch.setattr(
        library, "stanli_sample_multi_metric", lambda *given: (native(*given), signal.raise_signal(signal.SIGINT))[0]
    )
    (tmp_path / "normal.stan").write_text("parameters { real x; } model { target += -x * x; }")
    return sample(Program.from_file(tmp_path / "normal.stan"), {}, engine="stanli", seed=1, chains=1, draws=9, warmup=9)


@pytest.fixture
def handle_interrupts():
    before = signal.getsignal(signal.SIGINT)
    yield lambda handler: signal.signal(signal.SIGINT, handler)
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_at_the_end_of_a_fit_is_not_lost(tmp_path, monkeypatch, handle_interrupts):
    handle_interrupts(signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        short_fit(tmp_path, monkeypatch)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_process_that_ignores_ctrl_c_goes_on(tmp_path, monkeypatch, handle_interrupts):
    handle_interrupts(signal.SIG_IGN)
    assert short_fit(tmp_path, monkeypatch).values.shape == (1, 9, 1)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_failed_checkpoint_write_names_its_file():
    with pytest.raises(OSError, match="checkpoint /dev/full: No space left"):
        Journal(Path("/dev/full"), {}, format_version=2).put("step", 1)


def test_a_stored_field_that_is_null_is_refused_or_harmless(tmp_path):
    posterior = cbf.fit(cbf.Binomial((10, 40), (15, 60), treated=(36, 80)), cbf.Beta(1, 1), draws=100)
    with zipfile.ZipFile(posterior.save(tmp_path)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    index, refused = json.loads(members["result.json"]), []
    for field in index["result"]:
        with zipfile.ZipFile(tmp_path / "damaged.npz", "w") as archive:
            damaged = json.dumps(index | {"result": index["result"] | {field: None}})
            for name, content in (members | {"result.json": damaged}).items():
                archive.writestr(name, content)
        try:
            loaded = cbf.load(tmp_path / "damaged.npz")
        except cbf.InputError as error:
            refused += [field] * ("damaged" in str(error))
        else:
            assert loaded.probability("risk_difference", above=0) == posterior.probability("risk_difference", above=0)
    assert {"exact", "draws", "cdfs"} <= set(refused)


def test_an_absurd_range_of_drift_is_refused_before_any_trial():
    planned = cbf.Planned(60, allocation={"trt": {0: 1, 1: 1}})
    model = cbf.GLM("y ~ trt", planned, generated_trial("logistic", 1).historical, "logistic")
    with pytest.raises(cbf.InputError, match="drift_range is over 400 standard errors wide"):
        cbf.design(model, truth={"trt": 1}, above=0, drift_range=(-1000, 1000), trials=10, priors=[cbf.Fixed(0)])


def test_steps_of_the_lattice_that_are_made_again_give_the_same_posterior(monkeypatch):
    model = cbf.Binomial((10, 40), [(10, 50), (14, 60), (20, 70)], deltas="each")
    kept = cbf.fit(model, cbf.Beta(1, 1), seed=1).summary()
    monkeypatch.setattr(lattice, "_MOST_MOVES_KEPT", 0)
    np.testing.assert_array_equal(cbf.fit(model, cbf.Beta(1, 1), seed=1).summary(), kept)


@pytest.mark.slow
def test_ten_conflicting_studies_with_a_delta_each_fit_in_memory():
    tracemalloc.start()
    try:
        cbf.fit(cbf.Binomial((150, 200), [(40, 200)] * 10, deltas="each"), cbf.Beta(1, 1), seed=1)
        assert tracemalloc.get_traced_memory()[1] < 7e8
    finally:
        tracemalloc.stop()
