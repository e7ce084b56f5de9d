"""A simulated trial with a doubtful plateau: 2% of the cure model's posterior lies on a thin ridge."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.special import logsumexp

import cbf_stan as cbf
from benchmarks.survival import hard_cases
from cbf_stan._evidence.pooled import PooledEvidence
from cbf_stan._evidence.separate import SeparateEvidence
from cbf_stan._math.arrays import group_error
from cbf_stan._models.regression.separate import SeparateProblem
from cbf_stan._work.run import Run

CASE, DELTA, PRIORS = hard_cases()["heavy ties, cure"], 0.1, [cbf.Beta(1, 6), cbf.Beta(1, 1)]


@pytest.fixture(scope="module")
def truths():
    samples = (CASE.truth(seed, 2**11) for seed in range(4))
    return [logsumexp(each.base + each.own(each.theta)[0] + DELTA * each.history) for each in samples]


def pooled(model, run):
    sample = PooledEvidence(model._model.problem, PRIORS, 10, run).sampled.sample
    return sample.integrals(np.log([DELTA]))[:2]


def built_in(run):
    return pooled(CASE.model(), run)


def custom(run):
    studies = (each.assign(time=each.time / CASE.unit) for each in (CASE.current, CASE.historical))
    return pooled(cbf.CustomModel(Path(__file__).with_name("cure.stan"), *studies, ["time", "event"]), run)


def each_study(run):
    halves = [CASE.historical[:60], CASE.historical[60:]]
    model = cbf.Survival("Surv(time, event) ~ x", CASE.current, halves, "cure", deltas="each")._model
    evidence = SeparateEvidence(SeparateProblem(model.problem), PRIORS, 10, run)
    return evidence.surface.sample.integrals(np.array([DELTA]))


@pytest.mark.slow
@pytest.mark.parametrize("route", [built_in, each_study, custom])
def test_the_ridge_is_in_the_integral(route, truths):
    values, deviations = zip(*(route(Run(seed, jobs=1)) for seed in range(6)), strict=True)
    stated = np.array([group_error(each.ravel()) for each in deviations])
    error = np.hypot(np.linalg.norm(stated) / len(stated), np.std(truths, ddof=1) / np.sqrt(len(truths)))
    assert np.mean(values) == approx(np.mean(truths), abs=3 * error)
    assert np.ravel(values) == approx(np.mean(truths), abs=0.02 if route is custom else 0.01)
