"""A quick, seeded part of the accuracy benchmarks, and each route that a failing estimate takes."""

import numpy as np
import pytest

import cbf_stan as cbf
from benchmarks import accuracy, families, ranks
from benchmarks.cases import Case, arms, hard_cases
from cbf_stan._evidence import curves, normalizer, replicates
from cbf_stan._math.importance import draw

pytestmark = pytest.mark.filterwarnings("ignore:The choice of prior is open")
CASES = {name: case for name, case in hard_cases().items() if name != "30 coefficients"}
GRID = [cbf.Beta(6, 0.5), cbf.Beta(0.5, 6)]
QUICK = {"grid": GRID, "seed": 1, "jobs": 1, "progress": False}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_bayes_factors_match_quadrature(name):
    errors = accuracy.measure(CASES[name], seeds=1, count=40)
    assert errors.truth < 0.001
    assert np.abs(errors.observed).max() < accuracy.OBSERVED_LIMIT
    assert (np.abs(errors.observed) < 4 * np.hypot(errors.se, errors.truth)).all()
    assert np.sqrt((errors.replicated**2).mean()) < accuracy.REPLICATED_LIMIT


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "name", ["counts, a dispersion that is not borrowed", "ordinal, a middle category with one patient"]
)
def test_a_familys_own_parameters_match_a_weighted_sample(name):
    case = families.hard_cases()[name]
    found = cbf.calibrate(case.model(), replicates=100, **QUICK).table
    truth = case.truth(1).log_bfs(found[["a", "b"]].to_numpy().tolist())[0]
    assert found.log_bf.to_numpy() == pytest.approx(truth, abs=accuracy.OBSERVED_LIMIT)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "prior"), [("logistic", cbf.Beta(1, 1)), ("poisson", cbf.Fixed(0.3))])
def test_ranks_of_true_values_are_uniform(family, prior):
    assert min(ranks.uniformity(ranks.ranks(family, prior, 100)).values()) > 0.001


@pytest.mark.slow
def test_a_wrong_normalizing_constant_shows_in_the_ranks(monkeypatch):
    real = curves.normalizer

    def tilted(problem, thorough=False):
        known = real(problem, thorough)
        return type(known)(**vars(known) | {"slope": known.slope - 6})

    monkeypatch.setattr(curves, "normalizer", tilted)
    assert ranks.uniformity(ranks.ranks("logistic", cbf.Beta(1, 1), 40))["delta"] < 0.001


def test_observed_curves_fall_back_to_stan(monkeypatch):
    """Importance sampling is starved of draws, for both log C and the evidence."""

    def starved(target, rungs, tolerance, rng, relevance=None):
        return draw(target, [rung.proposal for rung in rungs], np.ones(len(rungs), int), rng)

    for module in (curves, normalizer):
        monkeypatch.setattr(module, "refine", starved)
    case = Case(arms((18, 50), (10, 50)), arms((23, 61), (14, 61)))
    with pytest.warns(cbf.ReliabilityWarning, match="standard error of the log Bayes factors"):
        found = cbf.calibrate(case.model(), replicates=20, **QUICK)
    assert found.diagnostics["stan_used_for"] == ["log C", "evidence"]
    truth = case.quadrature().log_bfs([(prior.a, prior.b) for prior in GRID])[0]
    assert (np.abs(found.table.log_bf - truth) < 4 * found.table.log_bf_se).all()


@pytest.mark.parametrize("route", ["more_draws", "own_ladder", "stan"])
def test_a_failed_replicate_is_redone_and_counted(route, monkeypatch):
    """The first replicate gets nonsense from every route before this one."""
    model = Case(arms((18, 50), (10, 50)), arms((22, 60), (13, 60))).model()
    before = cbf.calibrate(model, replicates=20, **QUICK)
    batch, alone = replicates._batch_with_modes, replicates.importance_curve

    first = []

    def failing(target, size, reference, counts, tune, run):
        found, errors, modes = batch(target, size, reference, counts, tune, run)
        first.append(counts.sum())
        if counts.sum() == first[0] or route != "more_draws":
            found[0], errors[0] = 50 * reference.nodes.delta, np.inf
        return found, errors, modes

    def failing_alone(*arguments):
        curve = alone(*arguments)
        curve.numerator.ess[:] = 1
        return curve

    monkeypatch.setattr(replicates, "_batch_with_modes", failing)
    if route == "stan":
        monkeypatch.setattr(replicates, "importance_curve", failing_alone)
    after = cbf.calibrate(model, replicates=20, **QUICK)
    counts = after.diagnostics["replicate_routes"]
    assert counts[route] >= 1 and sum(counts.values()) == before.diagnostics["replicates"]
    np.testing.assert_allclose(
        after._record.criterion.excess, before._record.criterion.excess, atol=4 * replicates.TYPICAL_ERROR
    )
