"""The screen's analysis under a prior that has no δ, which is fitted once as a mixture of normals.

In shapes, R counts trials, K the mixture's components and p the parameters.
"""

import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._core.priors import SAM, Commensurate, Comparator, Robust, RobustMAP, informative_part
from ..._evidence.stan import Sampling
from ..._math.arrays import Array, normalize
from ..._math.multivariate_mixture import MultivariateMixture
from ..._math.normal_mixture import NormalMixtures
from ..._math.tail_areas import Marginals, Peaks, marginals
from ..._work.run import Run
from ..._work.sharing import shared
from ..screening import ScreenedPosteriors
from .comparators import informative_weight
from .density import RegressionDensity
from .likelihood import Curvature
from .prior_draws import prior_parts
from .problem import RegressionProblem
from .published_comparators import PublishedComparators
from .published_priors import Part
from .screen_block import Block
from .standard import Standard
from .vague import vague_problem

_MOST_DRAWS = 2**15
_COMPONENTS_PER_PARAMETER, _MOST_COMPONENTS = 8, 40


@dataclass(frozen=True)
class _UnderNormal:
    """The posteriors of R trials under one normal prior, with this mean (p,) and precision (p, p)."""

    trials: RegressionDensity
    mean: Array
    precision: Array

    def curvature(self, theta: Array, delta: float) -> Curvature:
        """Return the log density, its gradient and its negative Hessian at `theta` (R, p). `delta` plays no part."""
        value, gradient, information = self.trials.likelihood_curvature(theta, 0.0)
        pull = (self.mean - theta) @ self.precision
        log_prior = (np.linalg.slogdet(self.precision)[1] + np.vecdot(pull, theta - self.mean)) / 2
        return value + log_prior, gradient + pull, information + self.precision

    def take(self, index: Array) -> Self:
        """Return the posteriors of the trials at `index`."""
        return replace(self, trials=self.trials.take(index))


class MixturePrior:
    """A comparator as a mixture of normals, in the coordinates of the problem's target.

    `weights` (K,), `means` (K, p) and `precisions` (K, p, p) are its informative part. `vague` has the mean (p,) and
    the precision (p, p) of the vague part.
    """

    def __init__(self, problem: RegressionProblem, prior: Robust | Commensurate, run: Run) -> None:
        """Draw from the informative part given the history, and fit the mixture to the draws."""
        self.prior = prior
        part = prior if isinstance(prior, Commensurate) else informative_part(prior) or RobustMAP(1.0)
        assert isinstance(part, Robust | Commensurate)
        fitted = shared(("mixture", problem, part), lambda: _fitted_mixture(problem, part, run.fork("mixture", part)))
        basis, shown = problem.basis, problem.shown
        # The history's own copies of what is not borrowed are in no trial's likelihood, so any prior on them will do.
        means = np.tile(basis.mean, (len(fitted.weights), 1))
        precisions = np.tile(np.diag(1 / np.diag(basis.covariance)), (len(fitted.weights), 1, 1))
        means[:, shown] = fitted.means
        precisions[:, np.array(shown)[:, None], shown] = np.linalg.inv(fitted.covariances)
        self.weights, self.means = fitted.weights, basis.coordinates(means)
        self.precisions = basis.matrix.T @ precisions @ basis.matrix
        vague = basis if isinstance(prior, Commensurate) else vague_problem(problem, prior).basis
        self.vague = np.zeros(len(basis.mean)), np.diag(basis.prior_sd**-2.0)
        if vague is not basis:
            self.vague = basis.coordinates(vague.mean), basis.matrix.T @ np.linalg.solve(vague.covariance, basis.matrix)

    def _informative_weights(self, problem: RegressionProblem, outcomes: Array) -> Array:
        """Return the prior weight (R,) of the informative part in each trial. Only SAM's depends on the outcomes."""
        if not isinstance(self.prior, SAM):
            return np.full(len(outcomes), 1.0 if isinstance(self.prior, Commensurate) else self.prior.weight)
        trial, weights = copy.copy(problem), []
        for trial.observed in outcomes:
            weights.append(informative_weight(trial, self.prior))
        return np.array(weights)

    def posteriors(self, problem: RegressionProblem, block: Block) -> ScreenedPosteriors:
        """Return the block's posteriors, which have a component for each of the prior's."""
        informative = self._informative_weights(problem, block.outcomes)
        components = [
            *zip(np.outer(self.weights, informative), self.means, self.precisions, strict=True),
            (1 - informative, *self.vague),
        ]
        logs, parts = [], []
        for weight, mean, precision in components:
            if weight.any():
                density = _UnderNormal(block.target, mean, precision)
                peaks = Peaks.of(density, 0.0, block.start)
                logs.append(np.log(weight) + peaks.log_integral)
                parts.append(marginals(density, 0.0, peaks, block.quantity))
        weights, posteriors = normalize(np.column_stack(logs)), Marginals.stacked(parts)
        doubt = np.where(weights < 1e-6, 0, weights * posteriors.doubt).sum(axis=1)
        return ScreenedPosteriors(posteriors, weights, np.full(len(doubt), np.nan), doubt, block.logarithmic)


class PublishedMixture(MixturePrior):
    """The same for a published history, where only the prior of the one parameter φ is a mixture."""

    def __init__(self, comparators: PublishedComparators, prior: Comparator) -> None:
        self.comparators, self.comparator, priors = comparators, prior, comparators.priors
        components = [
            (share * weight, *rest) for share, part in priors.mixture(prior, 1.0) for weight, *rest in _normals(part)
        ]
        self.weights = np.array([weight for weight, _, _ in components])
        self.means, self.precisions = map(np.array, zip(*(self._normal(*rest) for _, *rest in components), strict=True))
        vague = priors.vague(prior).curve
        self.vague = self._normal(vague.centre, vague.scale)

    def _normal(self, mean: float, sd: float) -> tuple[Array, Array]:
        """Return the mean (p,) and the precision (p, p) of the initial prior, with φ's changed to this normal."""
        basis, priors = self.comparators.problem.basis, self.comparators.priors
        row = basis.matrix[priors.published.place]
        precision = np.diag(basis.prior_sd**-2.0) + (sd**-2 - priors.sd**-2) * np.outer(row, row)
        return basis.prior_sd**2 * row * (mean - priors.mean) / priors.sd**2, precision

    def _informative_weights(self, problem: RegressionProblem, outcomes: Array) -> Array:
        return self.comparators.weights(self.comparator, outcomes)


def _normals(part: Part) -> list[tuple[float, float, float]]:
    """Return the weight, the mean and the SD of each normal in a mixture that is close to this part."""
    if part.is_normal:
        return [(1.0, part.curve.centre, part.curve.scale)]
    phi, mass = part.curve.masses()
    fitted = NormalMixtures.fitted(phi[mass > 1e-9], mass[None, mass > 1e-9])
    return list(zip(fitted.weight[0] / fitted.weight.sum(), fitted.mean[0], fitted.sd[0], strict=True))


def _fitted_mixture(problem: RegressionProblem, prior: Robust | Commensurate, run: Run) -> MultivariateMixture:
    """Return a prior that has no vague part as a mixture, for the problem's parameters at the places `shown` of θ.

    A parameter that the history does not inform is one wide normal. A trial sees so little of that range that
    components fitted along it would only add noise.
    """
    (part,), rng = prior_parts(problem, prior, 1.0, [problem.historical], Sampling(), run), run.rng("EM")
    standard = Standard.of(problem.family, problem.design, problem.apart)
    theta = problem.family.unconstrain(problem.in_control_coding(part.values)[1])
    used = rng.permutation(theta.shape[1])[:_MOST_DRAWS]
    draws = np.linalg.solve(standard.matrix, theta[:, used]).T
    weights = np.ones(len(used)) if part.weights is None else part.weights[used]
    informed = np.flatnonzero(standard.borrowed)
    count = int(np.clip(_COMPONENTS_PER_PARAMETER * len(informed), 1, _MOST_COMPONENTS))
    covariance = np.atleast_2d(np.cov(draws.T, aweights=weights)) * np.outer(~standard.borrowed, ~standard.borrowed)
    shares, means = np.ones(1), np.tile(np.average(draws, axis=0, weights=weights), (count, 1))
    covariances = np.tile(covariance, (count, 1, 1))
    if len(informed):
        fitted = MultivariateMixture.fitted(draws[:, informed], weights, count, rng)
        shares, means[:, informed] = fitted.weights, fitted.means
        covariances[:, informed[:, None], informed] = fitted.covariances
    return MultivariateMixture(shares, means @ standard.matrix.T, standard.matrix @ covariances @ standard.matrix.T)
