"""The one density of every regression: a normal prior, a current study, and weighted historical studies.

In shapes, R counts sets of outcomes or of weights, K historical studies, p parameters and S points.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._math.arrays import Array
from ..._math.newton import laplace
from ..._math.target import LOWEST_HISTORY
from .control_level import ControlLevel
from .likelihood import Curvature, Kernel, Likelihood
from .patterns import Patterns

_LEVEL_PASSES = 3
"""Finding the intercept that gives a level takes about as long as this many passes over the rows."""


@dataclass(frozen=True, kw_only=True)
class RegressionDensity:
    """The density prior(θ) × L(θ | current) × Π L(θ | study k) ^ (δ × weight k), for R data sets at once.

    It is the `Target` of a model with one δ, and the `JointTarget` of one with a δ for each study. The prior is of
    independent normals.
    """

    family: Likelihood
    prior_mean: Array
    """(p,)"""
    prior_sd: Array
    """(p,)"""
    current: Patterns | None = None
    """The current study, or None for a density of the history alone."""
    studies: tuple[Patterns, ...] = ()
    """The historical studies."""
    summary: Kernel | None = None
    """The historical studies' likelihood, unless it is `family`."""
    level: ControlLevel | None = None
    """The way to the current study's coefficients, if the control arm's level stands in for the intercept."""
    weights: Array
    """(R, K), or (1, K) for all the data sets."""
    rescaling: tuple[Array, Array] | None = None
    """A shift (p,) and a scale (p,) that turn θ into the likelihood's parameters, unless they are the same."""
    places: Array | None = None
    """(K, any): where in θ each historical study's parameters are. By default each study has all of them."""
    current_places: Array | None = None
    """The same for the current study. It is set where the history has its own copy of an auxiliary parameter."""
    reach: float = np.inf
    """The distance from the prior mean, in prior SDs, within which a mode is sought."""
    rough: bool = False
    """Whether errors near 1e-3 in the log density are allowed."""
    tilt: Array | None = None
    """(R, p): the slopes of a linear term in the log density. Only a thinned density has one."""

    @staticmethod
    def of_studies(
        family: Likelihood,
        studies: Sequence[Patterns],
        mean: Array,
        sd: Array,
        places: Array | None = None,
        reach: float = np.inf,
    ) -> "RegressionDensity":
        """Return the density of studies that each have a weight of 1, under a prior with these means and SDs (p,)."""
        return RegressionDensity(
            family=family,
            prior_mean=mean,
            prior_sd=sd,
            studies=tuple(studies),
            weights=np.ones((1, len(studies))),
            places=places,
            reach=reach,
        )

    @property
    def dimension(self) -> int:
        """Return p, the number of parameters."""
        return len(self.prior_mean)

    @property
    def history_kernel(self) -> Kernel:
        """Return the likelihood of the historical studies."""
        return self.summary or self.family

    @property
    def cost(self) -> float:
        """Return roughly the nanoseconds that one point takes."""
        rows = sum(patterns.work for patterns in (self.current, *self.studies) if patterns)
        rows += _LEVEL_PASSES * len(self.level.share) if self.level and self.current else 0
        return self.family.cost * rows * (1 + self.dimension / 40)

    @property
    def ridged(self) -> bool:
        """Return whether the density may have a thin ridge."""
        return self.family.ridged

    @property
    def own(self) -> Self:
        """Return the density without the history: the prior times the current likelihood."""
        return replace(self, studies=(), weights=np.ones((1, 0)))

    def weighted(self, weights: Array) -> Self:
        """Return the density with these weights (R, K) or (1, K) on the historical studies."""
        return replace(self, weights=weights)

    def take(self, index: Array) -> Self:
        """Return the density of the data sets at `index`, which may repeat."""
        return replace(
            self,
            current=self.current and self.current.take(index),
            studies=tuple(patterns.take(index) for patterns in self.studies),
            weights=self.weights if len(self.weights) == 1 else self.weights[index],
            tilt=None if self.tilt is None else self.tilt[index],
        )

    def thinned(self) -> Self:
        """Return a cheaper density from a sample of the rows of any large study. Only its `curvature` is of use."""
        rows, current, tilt = 200 + 20 * self.dimension, self.current, None
        studies = [
            self.history_kernel.thinned(study, rows) if len(study.count) > 1.5 * rows else study
            for study in self.studies
        ]
        if current and len(current.count) > 4 * rows:
            current, tilt = self.family.thinned_with_slope(current, rows)
        return replace(self, current=current, studies=tuple(studies), tilt=tilt)

    def exact_log_integral(self) -> Callable[[Array], float] | None:
        """Return log C as a function of the studies' δ (K,), or None if it needs sampling. It ignores `current`."""
        shift, scale = self.rescaling or (0.0, 1.0)
        mean, sd = shift + scale * self.prior_mean, scale * self.prior_sd
        if self.places is None:
            return self.history_kernel.log_normalizer(self.studies, mean, sd)
        # A parameter that is in no study's likelihood integrates to 1.
        used, is_same = self.places[0], (self.places == self.places[0]).all()
        return self.history_kernel.log_normalizer(self.studies, mean[used], sd[used]) if is_same else None

    def _parameters(self, theta: Array) -> Array:
        """Return the likelihood's parameters (R, p, S) at the points `theta` (R, p, S)."""
        if self.rescaling is None:
            return theta
        shift, scale = self.rescaling
        return shift[:, None] + scale[:, None] * theta

    def _log_likelihood(self, kernel: Kernel, patterns: Patterns, parameters: Array) -> Array:
        """Return one study's whole log likelihood (R, S)."""
        return kernel.log_likelihood(patterns, parameters, self.rough) + patterns.constant[:, None]

    def _current_log_likelihood(self, patterns: Patterns, theta: Array) -> Array:
        """Return the current study's whole log likelihood (R, S), at `theta` (R, p, S)."""
        parameters = self._parameters(theta)
        if self.level:
            parameters = self.level.coefficients(parameters.swapaxes(0, 1), self.rough).swapaxes(0, 1)
        if self.current_places is not None:
            parameters = parameters[:, self.current_places]
        return self._log_likelihood(self.family, patterns, parameters)

    def histories(self, theta: Array) -> Array:
        """Return each historical study's log likelihood (K, R, S), without its weight, at `theta` (R, p, S)."""
        parameters, values = self._parameters(theta), np.empty((len(self.studies), *theta[:, 0].shape))
        with np.errstate(over="ignore", invalid="ignore"):
            for index, patterns in enumerate(self.studies):
                own = parameters if self.places is None else parameters[:, self.places[index]]
                np.fmax(self._log_likelihood(self.history_kernel, patterns, own), LOWEST_HISTORY, out=values[index])
        return values

    @cached_property
    def _log_prior_height(self) -> float:
        """Return the log of the prior's density at its mean."""
        return float(-np.log(self.prior_sd * np.sqrt(2 * np.pi)).sum())

    def terms(self, theta: Array) -> tuple[Array, Array]:
        """Return two log densities (R, S) at `theta` (R, p, S): the prior times the current study, and the history."""
        with np.errstate(over="ignore", invalid="ignore"):
            centred = theta - self.prior_mean[:, None] if self.prior_mean.any() else theta
            current = self._current_log_likelihood(self.current, theta) if self.current else 0.0
            base = current + self._log_prior_height - (self.prior_sd**-2.0 / 2) @ centred**2
            history = (self.weights.T[..., None] * self.histories(theta)).sum(axis=0)
        return np.fmax(base, -np.inf), np.fmax(history, LOWEST_HISTORY)

    def _curvature_of(
        self,
        kernel: Kernel,
        patterns: Patterns,
        theta: Array,
        place: Array | None = None,
        level: ControlLevel | None = None,
    ) -> Curvature:
        """Return one study's log likelihood less its constant, with its derivatives in θ, at `theta` (R, p)."""
        parameters = self._parameters(theta[..., None])[..., 0]
        if level:
            gamma = level.coefficients(parameters.T, self.rough).T
            in_gamma = kernel.curvature(patterns, gamma, self.rough)
            value, gradient, information = level.chained(parameters, gamma, in_gamma, self.rough)
        elif place is None:
            value, gradient, information = kernel.curvature(patterns, parameters, self.rough)
        else:
            curvature = kernel.curvature if self.current_places is None else kernel.own_curvature
            gradient, information = np.zeros_like(theta), np.zeros((*theta.shape, self.dimension))
            value, gradient[:, place], information[:, place[:, None], place] = curvature(
                patterns, parameters[:, place], self.rough
            )
        if self.rescaling is None:
            return value, gradient, information
        scale = self.rescaling[1]
        return value, scale * gradient, np.outer(scale, scale) * information

    def study_curvature(self, index: int, theta: Array) -> Curvature:
        """Return one historical study's log likelihood less its constant, with its derivatives, at `theta` (R, p)."""
        with np.errstate(over="ignore", invalid="ignore"):
            place = None if self.places is None else self.places[index]
            return self._curvature_of(self.history_kernel, self.studies[index], theta, place)

    def likelihood_curvature(self, theta: Array, delta: float | Array = 1.0) -> Curvature:
        """Return what `curvature` does, without the prior."""
        value, gradient = np.zeros(len(theta)), np.zeros_like(theta)
        information = np.zeros((*theta.shape, self.dimension))
        with np.errstate(over="ignore", invalid="ignore"):
            terms = []
            if self.current:
                own = self._curvature_of(self.family, self.current, theta, self.current_places, self.level)
                terms.append((np.ones(1), own))
            for index, weight in enumerate((self.weights * delta).T):
                if weight.any():
                    terms.append((weight, self.study_curvature(index, theta)))
            for weight, (own_value, own_gradient, own_information) in terms:
                value += weight * own_value
                gradient += weight[:, None] * own_gradient
                information += weight[:, None, None] * own_information
        if self.tilt is not None:
            value, gradient = value + np.vecdot(self.tilt, theta), gradient + self.tilt
        if self.reach < np.inf:
            # A hazard's factors are capped one by one, so far out a Newton step could find a gain that is not real.
            value[(np.abs(theta - self.prior_mean) > self.reach * self.prior_sd).any(axis=1)] = -np.inf
        return np.fmax(value, -np.inf), gradient, information

    def curvature(self, theta: Array, delta: float | Array) -> Curvature:
        """Return the log density up to a constant, its gradient and its negative Hessian, at `theta` (R, p).

        `delta` multiplies the weights. It is one number, or one for each study.
        """
        value, gradient, information = self.likelihood_curvature(theta, delta)
        precision, centred = self.prior_sd**-2.0, theta - self.prior_mean
        information += np.diag(precision)
        return np.fmax(value - centred**2 @ precision / 2, -np.inf), gradient - centred * precision, information

    def modes(self, start: Array | None = None) -> tuple[Array, Array]:
        """Return the modes (R, p) at δ = 1 and roots (R, p, p) of their covariances, searching from `start`.

        The default start is the prior mean.
        """
        sets = max(len(self.weights), *(len(patterns.y) for patterns in (self.current, *self.studies) if patterns))
        with np.errstate(all="ignore"):
            return laplace(
                self, 1.0, np.broadcast_to(self.prior_mean if start is None else start, (sets, self.dimension))
            )
