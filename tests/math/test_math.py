"""The array mathematics, against closed forms and brute force."""

import arviz
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import cbf_stan as cbf
from cbf_stan._core.priors import PAPER_GRID, discretize
from cbf_stan._math import spline
from cbf_stan._math.arrays import distinct_rows
from cbf_stan._math.bridge import bridge_sample
from cbf_stan._math.criterion import NULL, Criterion
from cbf_stan._math.intervals import hpdi
from cbf_stan._math.mcmc import diagnose
from cbf_stan._math.pool import pool_proposal
from cbf_stan._math.quadrature import log_marginals, posteriors

shapes = st.floats(np.log(0.0101), np.log(9999)).map(np.exp)
weighted_points = st.lists(st.tuples(st.integers(-20, 20), st.integers(1, 9)), min_size=1, max_size=25)


@given(shapes, shapes, st.integers(0, 8), st.integers(0, 3))
def test_quadrature_gives_the_moments_of_any_beta(a, b, i, j):
    nodes, log_priors = discretize([cbf.Beta(a, b)], 2 * i)
    found = log_marginals((i * nodes.log_delta + j * nodes.log_complement)[None], log_priors)[0, 0]
    assert found == pytest.approx(special.betaln(a + i, b + j) - special.betaln(a, b), abs=1e-6)


@given(st.sampled_from(PAPER_GRID), st.floats(2.5, 6), st.integers(1, 30))
def test_quadrature_follows_a_posterior_piled_up_near_zero(prior, power, dimension):
    """Under conflict the evidence is δ^(p/2) exp(-rate δ), whose integral is Kummer's function."""
    rate, a = 10**power, prior.a + dimension / 2
    nodes, log_priors = discretize([prior], dimension)
    found = log_marginals((dimension / 2 * nodes.log_delta - rate * nodes.delta)[None], log_priors)[0, 0]
    series = sum(special.poch(a, n) * special.poch(1 - prior.b, n) / special.factorial(n) / rate**n for n in range(12))
    expected = special.gammaln(a) - a * np.log(rate) + np.log(series) - special.betaln(prior.a, prior.b)
    assert found == pytest.approx(expected, abs=1e-6)


def brute_hpdi_width(values, weights, mass):
    return min(
        high - low
        for low in values
        for high in values
        if weights[(values >= low) & (values <= high)].sum() >= mass * weights.sum() - 1e-9
    )


@given(weighted_points, st.floats(0.05, 0.99))
def test_the_weighted_hpdi_is_the_shortest_interval_with_its_mass(points, mass):
    values, weights = np.array(points).T
    low, high = hpdi(values, mass, weights)
    assert weights[(values >= low) & (values <= high)].sum() >= mass * weights.sum() - 1e-9
    assert high - low == brute_hpdi_width(values, weights, mass)
    assert (low, high) == hpdi(np.repeat(values, weights), mass)


@given(st.integers(0, 10_000), st.floats(0.3, 0.95))
def test_the_criterion_is_the_papers(seed, mass):
    rng = np.random.default_rng(seed)
    observed = rng.normal(0.3, 0.6, 6)
    replicated, weights = rng.normal(0.4, 0.5, (6, 30)), rng.integers(1, 4, (6, 30))
    expected = []
    for value, row, counts in zip(observed, replicated, weights, strict=True):
        draws = np.sort(np.repeat(row, counts))
        inside = int(np.ceil(mass * len(draws) - 1e-9))
        start = np.argmin(draws[inside - 1 :] - draws[: len(draws) - inside + 1])
        survival = (draws > 0).mean()
        expected.append(survival * value * (survival > 0.5) * (draws[start] <= value <= draws[start + inside - 1]))
    criterion = Criterion(observed, replicated - observed[:, None], weights.astype(float))
    np.testing.assert_allclose(criterion.scores(mass)[2], expected)
    assert criterion.select(mass) == (np.argmax(expected) if max(expected) > 0 else NULL)


def test_a_survival_of_one_half_scores_nothing():
    replicated = np.array([[-1.0, -0.5, 0.5, 1.0]])
    assert Criterion(np.array([0.5]), replicated - 0.5, np.ones((1, 4))).select(0.95) == NULL
    assert Criterion(np.array([0.5]), replicated - 0.5, np.array([[1, 1, 1, 1.1]])).select(0.95) == 0


def test_the_pool_serves_the_worst_hypothesis_better_than_the_average_does():
    nodes, log_priors = discretize(PAPER_GRID, 5)
    mass = posteriors(2.5 * nodes.log_delta, log_priors)
    proposal, efficiency = pool_proposal(mass)
    assert efficiency == pytest.approx(1 / (mass**2 / proposal).sum(axis=1).max())
    assert efficiency > 1 / (mass**2 / (mass.mean(axis=0) + 1e-300)).sum(axis=1).max()


@pytest.mark.parametrize("information", [1e2, 1e9, 1e20])
def test_the_spline_adapts_until_it_is_accurate_between_knots(information):
    def log_c(log_delta):
        value = -2.5 * np.log1p(information * np.exp(log_delta)) - 70 * np.exp(log_delta)
        return value, np.zeros((2, len(value))), np.ones(len(value))

    fitted, at = spline.fit_normalizer(log_c, -70), np.linspace(-80, 0, 20_001)
    miss = np.abs(fitted(at) - log_c(at)[0]).max()
    assert fitted.error <= spline.TOLERANCE
    assert miss < 1.5 * spline.TOLERANCE  # the largest miss in a piece lies a little off its midpoint


def test_bridge_sampling_finds_a_known_constant_with_an_honest_error():
    """Log-gamma margins are skewed, so the normal proposal does not fit."""
    rng, shape, scores = np.random.default_rng(1), np.array([1.5, 4.0, 9.0]), []
    for _ in range(100):
        draws = np.log(rng.gamma(shape, size=(4, 600, 3)))
        found = bridge_sample(lambda x: (shape * x - np.exp(x)).sum(axis=1), draws, rng)
        assert found.converged
        scores.append((found.value - special.gammaln(shape).sum()) / found.se)
    assert abs(np.mean(scores)) < 4 / np.sqrt(100)
    assert stats.chi2.ppf(1e-4, 100) < np.sum(np.square(scores)) < stats.chi2.isf(1e-4, 100)


def test_bridge_sampling_flags_draws_that_miss_the_density():
    rng = np.random.default_rng(2)
    found = bridge_sample(lambda x: -((x - 6) ** 2).sum(axis=1) * 50, rng.normal(size=(4, 300, 3)), rng)
    assert not found.converged


@pytest.mark.parametrize(("correlation", "shift"), [(0, 0), (0.9, 0), (-0.5, 0), (0.5, 1)])
def test_mcmc_diagnostics_are_those_of_arviz(correlation, shift):
    draws = np.random.default_rng(3).normal(size=(4, 1000))
    for step in range(1, 1000):
        draws[:, step] += correlation * draws[:, step - 1]
    draws[0] += shift
    found = diagnose(draws)
    assert found["r_hat"] == pytest.approx(float(arviz.rhat(draws)), abs=1e-6)
    assert found["ess_bulk"] == pytest.approx(float(arviz.ess(draws)), rel=0.02)
    assert found["mcse_mean"] == pytest.approx(float(arviz.mcse(draws)), rel=0.02)


@pytest.mark.parametrize("shape", [(0, 2), (1, 1), (500, 1), (500, 4)])
def test_distinct_rows_are_numpys(shape):
    table = np.random.default_rng(1).choice([-1.5, -0.0, 0.0, 2.0], shape)
    expected, places = np.unique(table, axis=0, return_inverse=True)
    found = distinct_rows(table)
    assert np.array_equal(found[0], expected) and np.array_equal(found[1], places.ravel())
