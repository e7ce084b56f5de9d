"""Third-order tail areas and the mixture of normals, against closed forms."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import special, stats

from cbf_stan._math.multivariate_mixture import MultivariateMixture
from cbf_stan._math.tail_areas import Marginals, Peaks, extrapolation_error, marginals

SHAPES = np.array([[8.0, 30.0], [40.0, 12.0], [100.0, 100.0]])


@dataclass
class LogGammas:
    """The logs of independent Gamma variables with these shapes (R, 2). Their difference is the logit of a Beta."""

    shapes: np.ndarray

    def curvature(self, theta, delta):
        size = np.exp(theta)
        return (self.shapes * theta - size).sum(axis=1), self.shapes - size, size[..., None] * np.eye(2)

    def take(self, index):
        return LogGammas(self.shapes[index])


def approximated(quantity, shapes=SHAPES):
    density = LogGammas(shapes)
    with np.errstate(all="ignore"):
        peaks = Peaks.of(density, 0.0, np.zeros_like(shapes))
        return peaks, marginals(density, 0.0, peaks, quantity)


@pytest.mark.parametrize("tail", [0.0001, 0.005, 0.025, 0.5, 0.975, 0.999])
@pytest.mark.parametrize("scale", [(special.logit, np.asarray), (np.asarray, special.expit)], ids=["linear", "curved"])
def test_tail_areas_of_a_beta(tail, scale):
    """A normal approximation misses the ends of the 95% interval by 0.1 to 0.4. Past them the cubic extrapolates."""
    of_rate, of_logit = scale
    _, found = approximated(lambda points: of_logit(points[0] - points[1]))
    at = of_rate(stats.beta.ppf(tail, *SHAPES.T))
    score = special.ndtri(tail)
    assert (abs(special.ndtri(found.cdf(at)) - score) < 0.025 + 2 * extrapolation_error(found.doubt, score)).all()


def test_the_mean_and_the_integral():
    peaks, found = approximated(lambda points: points[0] - points[1])
    # The approximation has the digamma function's series but for its term 1 / (12 × shape²).
    mean = (special.digamma(SHAPES) + 1 / (12 * SHAPES**2)) @ [1, -1]
    assert found.expectation(np.asarray) == pytest.approx(mean, abs=0.001)
    # Stirling's series has the next term, 1 / (12 × shape).
    exact = (special.gammaln(SHAPES) - 1 / (12 * SHAPES)).sum(axis=1)
    assert peaks.log_integral + np.log(2 * np.pi) == pytest.approx(exact, abs=0.005)


def test_doubt_grows_with_skewness_and_is_infinite_with_no_mode():
    _, found = approximated(lambda points: points[0] - points[1], np.array([[400.0, 400], [2, 400], [0, 400]]))
    assert found.doubt[0] < 0.02 < 0.3 < found.doubt[1] < found.doubt[2] == np.inf


def test_a_quantile_of_a_mixture_with_two_modes():
    zeros = np.zeros((1, 2))
    components = Marginals(np.array([[0.0, 9]]), np.log([[1.0, 2]]), zeros, zeros + 1, zeros, zeros, zeros)
    (found,) = components.mixture_quantile(np.array([[0.9, 0.1]]), 0.975)
    assert found == pytest.approx(9 + 2 * special.ndtri(0.75), abs=1e-3)


def test_a_mixture_of_normals_follows_a_sharp_peak_and_long_tails():
    rng = np.random.default_rng(1)
    draws = rng.laplace(size=(2**14, 2)) * [1, 50] + [0, 1000]
    fitted = MultivariateMixture.fitted(draws, np.ones(len(draws)), 16, rng)
    for at in (-4, -1, 0.2, 3):
        scores = (1000 + 50 * at - fitted.means[:, 1]) / np.sqrt(fitted.covariances[:, 1, 1])
        exact = stats.laplace.cdf(at)
        assert fitted.weights @ special.ndtr(scores) == pytest.approx(
            exact, abs=4 * (exact * (1 - exact) / 2**14) ** 0.5
        )
