"""Sampling on each engine."""

import logging
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
from helpers.engines import DATA, MODEL, NAMES, POINTS, SHORT, needs_cmdstan, run
from numpy.testing import assert_allclose, assert_array_equal

from cbf_stan import InputError
from cbf_stan._engines import Density, Program, SamplingError, require, sample, toolchain, versions

each_engine = pytest.mark.parametrize(
    "engine", ["stanli", pytest.param("cmdstan", marks=[needs_cmdstan, pytest.mark.slow])]
)


def test_no_stan_library_is_imported_until_needed():
    code = "import sys, cbf_stan._engines; assert not {'stanli', 'bridgestan', 'cmdstanpy'} & {*sys.modules}"
    subprocess.run([sys.executable, "-c", code], check=True)


@each_engine
def test_draws_match_the_closed_form_in_silence(engine, capfd, caplog):
    with caplog.at_level(logging.DEBUG, "cmdstanpy"):
        draws = run(engine, draws=2000, warmup=300)
    assert capfd.readouterr() == ("", "")
    assert not [record for record in caplog.records if record.name == "cmdstanpy"]
    assert draws.names == NAMES
    mean = np.array([4 / 12, 0, 3, 1, 4, 2, 5, 11, 21, 12, 22, 2])
    sd = np.array([np.sqrt(32 / (144 * 13)), *[1] * 11])
    # Four standard errors at an effective size of half the 4,000 draws; the exponential's kurtosis is 9.
    assert_allclose((draws.values.mean(axis=(0, 1)) - mean) / sd, 0, atol=4 / np.sqrt(2000))
    assert_allclose(draws.values.std(axis=(0, 1)) / sd, 1, atol=4 * np.sqrt(2 / 2000))
    points = draws.unconstrained.reshape(-1, 12)
    assert_allclose(Density(MODEL, DATA).log_density(points), draws.stats["lp"].ravel(), atol=1e-8)
    kinds = {key: array.dtype.kind for key, array in draws.stats.items() if array.shape == (2, 2000)}
    floats = dict.fromkeys(["lp", "acceptance_rate", "step_size", "energy"], "f")
    assert kinds == floats | {"tree_depth": "i", "n_steps": "i", "diverging": "b"}


@each_engine
def test_only_the_seed_decides_the_draws(engine):
    first = run(engine).values
    assert not np.array_equal(first[0], first[1])
    with ThreadPoolExecutor(2) as pool:
        parallel, other = pool.map(lambda seed: run(engine, seed=seed, jobs=2).values, [0, 2**31 - 1])
    assert_array_equal(parallel, first)
    assert not np.array_equal(other, first)


@pytest.mark.slow
@needs_cmdstan
def test_workers_share_a_compiled_program():
    task = joblib.delayed(sample)(MODEL, DATA, engine="cmdstan", **SHORT)
    for draws in joblib.Parallel(2)([task, task]):
        assert_array_equal(draws.values, run("cmdstan").values)


@each_engine
@pytest.mark.parametrize("chains", [1, 2])
def test_chains_start_at_their_inits(engine, chains):
    # So steep a slope makes the first step diverge, which leaves each chain where it started.
    draws = run(engine, DATA | {"tail": 1e6}, chains=chains, inits=POINTS[:chains], warmup=0, draws=1)
    assert_allclose(draws.unconstrained[:, 0], POINTS[:chains], atol=1e-12)


@each_engine
def test_tuning_reaches_the_sampler(engine):
    assert run(engine, max_depth=2).stats["tree_depth"].max() == 2
    small, large = (run(engine, adapt_delta=target).stats["step_size"].mean() for target in (0.99, 0.6))
    assert small < large / 2


@each_engine
def test_draws_that_round_onto_a_bound_are_kept(engine):
    draws = run(engine, DATA | {"tail": 1e15}, draws=200, warmup=200, max_depth=6)
    assert (draws.values[..., -1] == 1).any()
    assert np.isfinite(draws.unconstrained).all()


@each_engine
@pytest.mark.parametrize("inits", [None, POINTS[:2]])
def test_a_failed_start_gives_the_reason(engine, inits, capfd):
    with pytest.raises(SamplingError, match=r"'model'.*past the wall"):
        run(engine, DATA | {"wall": -100}, inits=inits)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    "source",
    [
        "parameters { unit_vector[3] u; }",
        "transformed data { real m = normal_rng(0, 1); } parameters { real x; } model { x ~ normal(m, 1); }",
    ],
)
def test_draws_from_another_density_are_refused(source):
    with pytest.raises(SamplingError, match="differs by"):
        run("stanli", {}, Program("other", source))


@pytest.mark.slow
@needs_cmdstan
def test_cmdstan_is_checked_against_the_density(monkeypatch):
    other = toolchain.executable(MODEL.through("model").source)
    monkeypatch.setattr(toolchain, "executable", lambda source: other)
    with pytest.raises(SamplingError, match=r"cmdstan sampled.*differs by"):
        run("cmdstan", program=Program("model", MODEL.source.replace("-tail", "-1.01 * tail")))


@pytest.mark.parametrize(
    "options", [{"seed": -1}, {"seed": 2**31}, {"draws": 0}, {"inits": POINTS[:3]}, {"adapt_delta": 1}]
)
def test_bad_settings_are_refused(options):
    with pytest.raises(InputError, match=next(iter(options))):
        run("stanli", **options)


def test_engine_names_and_versions():
    assert versions("stanli").keys() == {"stanli", "bridgestan"}
    with pytest.raises(InputError, match="Did you mean 'cmdstan'"):
        require("CmdStan")
