"""Replicated Bayes factors by Laplace's approximation, and the audit that decides where they may be used."""

import numpy as np
import pytest

import cbf_stan as cbf
from benchmarks import accuracy, trials
from benchmarks.cases import hard_cases
from cbf_stan._evidence.replicates import ROUTES, replicated_log_bfs
from cbf_stan._math.laplace_path import LaplacePath
from cbf_stan._work.run import Run

pytestmark = pytest.mark.filterwarnings("ignore:The choice of prior is open")


def rms(values):
    return np.sqrt((values**2).mean())


def test_the_audit_turns_away_replicates_with_no_events_in_an_arm():
    case = hard_cases()["all-zero counts"]
    evidence = accuracy.fresh_evidence(case.model(), Run(1))
    outcomes, found = accuracy.replicates(evidence, 100, Run(2))
    truth, unaudited = case.quadrature().log_bfs(accuracy.SHAPES, outcomes), evidence.shortcut.log_bfs
    assert rms(unaudited(evidence.problem, outcomes, Run(3))[0] - truth) > accuracy.REPLICATED_LIMIT
    assert evidence.shortcut.share < 1
    assert rms(found - truth) < accuracy.REPLICATED_LIMIT


def test_the_audit_turns_away_separation():
    found = cbf.calibrate(hard_cases()["separated replicates"].model(), replicates=100, seed=1, jobs=1).diagnostics
    assert found["replicate_routes"]["laplace"] < 0.9 * found["replicates"]


def test_a_wrong_shortcut_is_caught(monkeypatch):
    real = LaplacePath.differences

    def tilted(self, target, size):
        log_z, strain = real(self, target, size)
        return log_z * 1.2, strain

    monkeypatch.setattr(LaplacePath, "differences", tilted)
    found = cbf.calibrate(hard_cases()["historical controls only"].model(), replicates=100, seed=1, jobs=1).diagnostics
    assert not found["laplace_audit"]["passed"] and found["replicate_routes"]["laplace"] == 0


def test_a_thinned_history_agrees_with_importance_sampling_within_the_stated_error():
    evidence = accuracy.fresh_evidence(trials.large_history(), Run(1))
    outcomes, _ = accuracy.replicates(evidence, 40, Run(2))
    found, errors, routes = evidence.log_bfs(outcomes, Run(3))
    sampled, own_errors, _ = replicated_log_bfs(evidence.problem, evidence.reference, outcomes, Run(4))
    assert (routes == ROUTES.index("laplace")).mean() > 0.9
    assert rms(found - sampled) < 1.5 * np.hypot(rms(errors), rms(own_errors)) < accuracy.REPLICATED_LIMIT


@pytest.mark.parametrize("spread", [0.1, 3, 1000])
def test_single_precision_keeps_the_log_likelihood(spread):
    target = trials.rare_events()._model.problem.history_target()
    theta = spread * np.random.default_rng(1).normal(size=(1, 5, 500))
    patterns = target.studies[0]
    eta = patterns.x @ theta[0] + patterns.offset[:, None]
    exact = patterns.y[0] @ eta - patterns.count @ np.logaddexp(0, eta)
    np.testing.assert_allclose(target.terms(theta)[1][0], exact, rtol=2e-6, atol=1e-3)
