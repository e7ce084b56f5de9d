"""Distribution functions from weighted draws, against closed forms."""

import numpy as np
import pytest
from scipy import stats

from cbf_stan._math.marginals import WeightedDraws, quadratic_cdf
from cbf_stan._math.student import Student, standard_points

SHAPE = 30
"""Each coordinate of the posterior is the log of an independent gamma variable of this shape, so it is skewed."""


def log_gamma_draws(dimension, seed):
    proposal = Student(np.full((1, dimension), np.log(SHAPE)), np.eye(dimension)[None] / np.sqrt(SHAPE))
    points = proposal.place(standard_points(dimension, 1024, 16, np.random.default_rng(seed)))
    theta = np.concatenate(points, axis=1)
    log_proposal = proposal.log_density(theta[None])[0]
    log_weight = (SHAPE * theta - np.exp(theta)).sum(axis=0) - log_proposal
    weights = np.exp(log_weight - log_weight.max())
    return theta, WeightedDraws(theta, weights / weights.sum(), log_proposal, 16)


def test_a_quadratic_form_has_the_noncentral_chi_square_distribution():
    # With c = 1 / (2 × 0.05), z₁ + 0.05 |z|² is 0.05 (|z + c e₁|² − c²).
    at = np.linspace(-3, 5, 33)
    expected = stats.ncx2.cdf(at / 0.05 + 100, 3, 100)
    assert quadratic_cdf(np.eye(3)[0], 0.05 * np.eye(3), at) == pytest.approx(expected, abs=1e-7)
    assert quadratic_cdf(np.eye(3)[0], -0.05 * np.eye(3), -at) == pytest.approx(1 - expected, abs=1e-7)


@pytest.mark.parametrize("curvature", [0.0, 1.0])
def test_a_quadratic_form_that_cannot_be_inverted_is_withheld(curvature):
    assert quadratic_cdf(np.zeros(1), np.full((1, 1), curvature), np.ones(1)) is None


@pytest.mark.parametrize("dimension", [2, 5, 17])
@pytest.mark.parametrize(
    ("quantity", "truth"),
    [
        (lambda theta: theta[0], stats.loggamma(SHAPE)),
        (lambda theta: np.exp(theta[0]) + np.exp(theta[1]), stats.gamma(2 * SHAPE)),
        (lambda theta: np.exp(theta[0] - theta[1]), stats.betaprime(SHAPE, SHAPE)),
    ],
    ids=["linear", "curved", "ratio"],
)
def test_probabilities_are_as_close_as_their_errors_say(dimension, quantity, truth):
    levels, misses = np.array([0.005, 0.025, 0.2, 0.5, 0.8, 0.975, 0.995]), []
    for seed in range(8):
        theta, draws = log_gamma_draws(dimension, seed)
        cdf = draws.cdf(quantity(theta))
        values, errors = np.array([cdf.below(threshold) for threshold in truth.ppf(levels)]).T
        misses.append((values - levels) / errors)
    assert np.sqrt(np.mean(np.square(misses))) < 1.5
