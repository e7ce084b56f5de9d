"""The normal algebra of a mean θ whose estimates have known standard errors, and of a treated mean beside it."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from ..._core import checks
from ..._core.errors import InputError
from ..._core.priors import MAP, ControlPrior, Robust, informative_part
from ..._evidence.records import check_pool_size
from ..._math import spline
from ..._math.arrays import Array
from ..._math.conjugate import Components, Normals, moments
from ..._math.hierarchy import normal_predictive, tau_nodes
from ..._math.lattice import Lattice
from ..sam import MEAN
from .base import ConjugateModel
from .estimates import Estimates
from .updates import Mixture, Update

_BINS = 3000
"""The number of bins into which the replicated estimates are grouped."""
_FARTHEST = 1e7
"""The largest conflict, in historical standard errors. More would put δ below the lowest quadrature node."""
_LEAST_DELTA = 1e-100
"""A single-arm trial takes any smaller δ as this one, so that the control mean's variance does not overflow."""


def log_normal(distance: Array, log_variance: Array) -> Array:
    """Return the log density of a normal distribution at this distance from its mean."""
    return -(np.log(2 * np.pi) + log_variance) / 2 - distance**2 * (np.exp(-log_variance) / 2)


def normal_update(prior: Normals, estimate: Array | float, se: float) -> tuple[Normals, Array]:
    """Return the posterior and the log marginal likelihood of an estimate, under each component of the prior."""
    total = prior.variance + se**2
    posterior = Normals(estimate + (prior.mean - estimate) * (se**2 / total), prior.variance / total * se**2)
    return posterior, log_normal(estimate - prior.mean, np.log(total))


class NormalAlgebra(ConjugateModel):
    """The likelihood and the priors of normal estimates. The outcome is the current estimate of θ."""

    possible_means = MEAN
    estimates: Estimates
    """The user's data, checked."""
    se: float
    """The standard error of the outcome. In a single-arm trial it is the treated arm's, and only sets scales."""
    historical_estimate: Any
    """The studies' mean, weighted by precision. On a lattice it is an array, with a value for each point.

    With no history, it and `historical_se` are the first arm's, and only set the origin and the scale of quadratures.
    """
    historical_se: float
    treated: tuple[float, float] | None
    """The treated arm's estimate and its standard error."""

    @property
    def has_patient_information(self) -> bool:
        return self.patient_sd is not None

    def is_proper(self, log_delta: Array) -> Array:
        return log_delta > -200

    def check_reach(self, value: float, name: str) -> None:
        """Refuse a value of θ, called `name`, that is too large or too far from the history to compute with."""
        if max(abs(value), abs(self.historical_estimate)) > 1e10 * self.se:
            raise InputError(
                f"The current standard error, {self.se:g}, is lost in rounding beside values of "
                f"{value:g} and {self.historical_estimate:g}. Check the units, or subtract a constant from the "
                "estimates."
            )
        if abs(value - self.historical_estimate) > max(_FARTHEST * self.historical_se, 3 * self.se):
            raise InputError(
                f"{name}, {value:g}, is more than {_FARTHEST:,.0f} historical standard errors from the "
                f"historical estimate, {self.historical_estimate:g}. Check that both studies are in the same units."
            )

    @property
    def depth(self) -> float:
        """How far below 0 log δ can go.

        The evidence peaks where the history's variance over δ equals the squared distance from the history.
        """
        centres = self.deltas.prior_centres(
            self.historical_estimate, np.array([row[0] for row in self.estimates.studies])
        )
        distance = np.abs(self.outcome - centres).max() + 5 * self.se
        return float(2 * np.log(min(distance / self.historical_se, _FARTHEST)))

    @property
    def historical_mean(self) -> float:
        return self.historical_estimate

    def with_historical_mean(self, means: Array) -> Self:
        other = copy.copy(self)
        other.historical_estimate = means
        return other

    def expected(self, theta: float) -> float:
        return theta

    def log_evidence(self, outcomes: Array, log_delta: Array) -> Array:
        if self.single_arm:
            return np.zeros((len(outcomes), len(log_delta)))
        log_variance = np.logaddexp(2 * np.log(self.se), 2 * np.log(self.historical_se) - log_delta)
        return log_normal(outcomes[:, None] - self.historical_estimate, log_variance)

    def log_likelihood(self, mean: float) -> float:
        return -(((self.outcome - mean) / self.se) ** 2) / 2

    def components(self, delta: Array) -> Normals:
        if self.single_arm:
            return self.prior_components(np.maximum(delta, _LEAST_DELTA))
        current_share = 1 / (1 + delta * (self.se / self.historical_se) ** 2)
        return Normals(
            self.outcome + (1 - current_share) * (self.historical_estimate - self.outcome), current_share * self.se**2
        )

    def prior_components(self, delta: Array) -> Normals:
        return Normals(self.historical_estimate + 0 * delta, self.historical_se**2 / delta)

    def conjugate(self, prior: Components) -> tuple[Normals, Array]:
        assert isinstance(prior, Normals)
        if self.single_arm:
            return prior, np.zeros(prior.mean.shape)
        return normal_update(prior, self.outcome, self.se)

    def robust_deltas(self, prior: Robust) -> Array:
        """Return 1 and a small δ. A vague part that is centred on the history is also a power prior."""
        checks.number(prior.vague_mean or 0, "vague_mean", -1e50, 1e50)
        vague_sd = checks.number(prior.vague_sd or 10 * max(self.se, self.historical_se), "vague_sd", 1e-50, 1e51)
        return np.array([1.0, (self.historical_se / vague_sd) ** 2])

    def vague_part(self, prior: Robust, informative: Update) -> Normals:
        """Return a wide normal around `vague_mean`, or else around the informative part's mean.

        By default it has at least three times that part's SD, since ten standard errors of a large trial can be
        narrower than the part itself.
        """
        historical_se = self.historical_se if not isinstance(informative_part(prior), ControlPrior) else 0.0
        assert isinstance(informative, Mixture)
        mean, sd = moments(informative.weights, informative.components.mean, informative.components.variance)
        mean = mean if prior.vague_mean is None else prior.vague_mean
        return Normals(
            np.array([mean]), np.array([prior.vague_sd or max(10 * self.se, 10 * historical_se, 3 * sd)]) ** 2
        )

    def vague_settings(self, prior: Robust, informative: MAP) -> dict[str, float]:
        vague = self.vague_part(prior, self.map_distribution(informative, observed=False)[0])
        centre = {} if prior.vague_mean is None else {"vague_mean": prior.vague_mean}
        return centre | {"vague_sd": float(vague.variance[0] ** 0.5)}

    def vague_sentence(self, prior: Robust, informative: Update) -> str:
        vague = self.vague_part(prior, informative)
        sentence = f"The vague part is normal, with mean {vague.mean[0]:.4g} and SD {vague.variance[0] ** 0.5:.3g}."
        centre = " It is centred on the history. For a borrowed effect, give vague_mean=0, which means no effect."
        return sentence + centre * (prior.vague_mean is None and self.estimates.treated is None)

    def control_prior_mixture(self, prior: ControlPrior) -> tuple[Normals, Array]:
        if prior.normal is None:
            raise InputError("A prior on a mean is normal: give ControlPrior(normal=[(weight, mean, sd), ...]).")
        weights, means, sds = np.array(prior.normal).T
        return Normals(means, sds**2), weights

    def map_settings(self, prior: MAP) -> dict[str, float]:
        """Return the settings in the outcome's units.

        The default `tau_scale` is half of one patient's SD. Without that SD, it is twice the larger of the studies'
        largest standard error and the SD of their estimates.
        """
        if prior.mean is not None and prior.mean_sd is None:
            raise InputError("For Normal, MAP's mean needs a mean_sd too. With neither, the prior on the mean is flat.")
        estimates, errors = np.array(self.estimates.studies).T
        usual = self.patient_sd / 2 if self.patient_sd else 2 * float(max(errors.max(), estimates.std()))
        settings = {
            "mean": prior.mean or 0.0,
            "mean_sd": prior.mean_sd or np.inf,
            "tau_scale": prior.tau_scale or usual,
        }
        if not self._span(settings) / 1e5 < settings["tau_scale"] < 1e50:
            raise InputError(
                f"MAP's tau_scale, {settings['tau_scale']:g}, is out of all proportion to the estimates, which span "
                f"{self._span(settings):g}. For Normal it is in the outcome's units."
            )
        return settings

    def _span(self, settings: dict[str, float]) -> float:
        """Return the range of all the estimates, stretched to come within three SDs of the MAP prior's `mean`."""
        known = [self.outcome, *(estimate for estimate, _ in self.estimates.studies)]
        nearest = settings["mean"] + np.clip(
            known[-1] - settings["mean"], -3 * settings["mean_sd"], 3 * settings["mean_sd"]
        )
        return float(np.ptp([*known, nearest]))

    def map_distribution(self, prior: MAP, observed: bool) -> tuple[Mixture, Array]:
        settings = self.map_settings(prior)
        estimates, errors = np.array(sorted(self.estimates.studies)).T
        sharpest = min(self.historical_se, self.se, settings["mean_sd"])
        tau, log_prior = tau_nodes(settings["tau_scale"], sharpest, self._span(settings), len(errors))
        mean = settings["mean"] if settings["mean_sd"] < np.inf else self.historical_estimate
        return self.mixture(
            *normal_predictive(estimates, errors, mean, settings["mean_sd"], tau, log_prior), observed
        ), tau

    def lattice(self, for_posterior: bool, fineness: float) -> Lattice:
        estimates, errors = np.array(self.estimates.studies).T
        current_variance = 0.0 if for_posterior else self.se**2
        return Lattice.of(
            (self.historical_se / errors) ** 2,
            estimates,
            False,
            self.historical_se**2,
            current_variance,
            self.depth,
            fineness,
        )

    def _predictive(self, delta: Array) -> tuple[Array, Array]:
        """Return the mean and the SD of a replicated estimate at each δ."""
        posterior = self.components(delta)
        return posterior.mean, np.sqrt(posterior.variance + self.se**2)

    def distance_bins(self, delta: Array) -> tuple[Array, Array]:
        """Return the bins of a replicate's distance from the history at these δ: a distance for each, and the edges."""
        mean, sd = self._predictive(delta)
        centre = np.abs(mean - self.historical_estimate)
        low, high = max((centre - 5 * sd).min(), 0), (centre + 5 * sd).max()
        edges = np.linspace(low, high, _BINS + 3)
        # The log Bayes factor turns at distance 0, where its density is infinite. A wider bin, valued at
        # the turn, keeps that end in the shortest interval, as it is for the continuous distribution.
        edges = np.delete(edges, [1, 2])
        return np.concatenate([[low], (edges[1:-1] + edges[2:]) / 2]), edges

    def even_outcomes(self, delta: Array) -> Array:
        """Return evenly spaced outcomes that span the replicates at these points of a lattice."""
        mean, sd = self._predictive(delta)
        return np.linspace((mean - 5 * sd).min(), (mean + 5 * sd).max(), 2 * _BINS)

    def replicates_on_nodes(self, delta: Array, mass: Array) -> tuple[Array, Array]:
        """Return an outcome for each bin, and the bins' probabilities.

        A Bayes factor depends only on the distance from the history, so the bins are of that distance.
        """
        check_pool_size(len(mass), _BINS)
        mean, sd = self._predictive(delta)
        centre, (distance, edges) = np.abs(mean - self.historical_estimate), self.distance_bins(delta)
        # The bins are far narrower than any SD, so the density at the middle gives each one's mass.
        middle, scale = (edges[:-1] + edges[1:]) / 2, np.sqrt(0.5) / sd[:, None]
        density = sum(np.exp(-np.minimum(((middle + side[:, None]) * scale) ** 2, 300)) for side in (-centre, centre))
        weights = (mass / sd) @ density * np.diff(edges)
        return self.historical_estimate + distance, weights / weights.sum(axis=1, keepdims=True)

    def replicates_on_lattice(self, delta: Array, mass: Array) -> tuple[Array, Array]:
        """Return even outcomes and their probabilities. The history has no one mean to be symmetric about."""
        check_pool_size(len(mass), _BINS)
        (mean, sd), outcomes = self._predictive(delta), self.even_outcomes(delta)

        def chances(at: Array) -> Array:
            return np.exp(log_normal(at[:, None] - mean, 2 * np.log(sd))) @ mass.T

        weights = np.maximum(self.interpolate_over_outcomes(chances, outcomes).T, 0)
        return outcomes, weights / weights.sum(axis=1, keepdims=True)

    def interpolate_over_outcomes(self, function: Callable[[Array], Array], outcomes: Array) -> Array:
        knots = np.linspace(outcomes[0], outcomes[-1], min(int(6 * np.ptp(outcomes) / self.se), 1000))
        return spline.evaluate(knots, spline.cubic(knots, function(knots)), outcomes)

    def restore_peaks(self, excess: Array) -> None:
        """Give the bins nearest to a peak of the log Bayes factor the peak's value, since its density is infinite
        there.
        """
        peak = excess.argmax(axis=1)
        rows = np.flatnonzero((peak > 2) & (peak < excess.shape[1] - 2))[:, None]
        bins = peak[rows] + np.arange(-2, 3)
        # A parabola through the top three bins rises above the highest by at most an eighth of its curvature.
        _, left, top, right, _ = excess[rows, bins].T
        excess[rows, bins] = (top + (2 * top - left - right) / 8)[:, None]

    def treated_posterior(self, estimates: Array) -> Normals:
        """Return the posterior of the treated mean for each of these estimates of it."""
        assert self.treated
        if self.estimates.treated_initial is None:
            return Normals(estimates, np.full(estimates.shape, self.treated[1] ** 2))
        mean, sd = self.estimates.treated_initial
        return normal_update(Normals(mean + 0 * estimates, sd**2 + 0 * estimates), estimates, self.treated[1])[0]
