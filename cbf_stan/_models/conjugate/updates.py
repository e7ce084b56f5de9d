"""A distribution of θ, before or after the current data: a conjugate mixture, a grid, or a blend of the two."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import betaln, expit, log_expit

from ..._math.arrays import Array, log_sum_exp, normalize
from ..._math.conjugate import Betas, Components, LogOdds, LogRates, merged, moments, tabulate
from ..._math.distribution import SCORES, Tabulated, mix_tables
from ..._math.hierarchy import LogitPredictive, log_kernel
from .rates import log_choose

Scale = type[LogOdds] | type[LogRates] | None
"""The scale on which a rate is expressed. None stands for θ itself."""
Shape = tuple[Array, Array, Array]
"""A log density with its first and second derivatives, in the logit of a rate or in a mean."""


@dataclass(frozen=True, kw_only=True)
class Update(ABC):
    """A distribution of θ: a prior, or the posterior that it is updated to."""

    log_marginal: float = 0.0
    """For a posterior, the log marginal likelihood of the outcome."""

    @property
    def mean(self) -> float:
        return self.table().mean

    @abstractmethod
    def table(self, scale: Scale = None, scores: Array = SCORES) -> Tabulated:
        """Return the distribution on this scale as a table. A mixture is tabulated near these normal scores."""

    @abstractmethod
    def sharpest(self, scale: Scale) -> float:
        """Return the variance of the distribution's narrowest feature on this scale."""

    @abstractmethod
    def inverse_moment(self, odds: bool, power: int) -> float:
        """Return E[odds^−power] if `odds`, and else E[rate^−power]. With too few events it is infinite."""

    @abstractmethod
    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> tuple[Array, Array]:
        """Return draws of θ in this shape, and for each draw the index of its component: its δ or its τ."""

    @abstractmethod
    def node_mass(self) -> Array:
        """Return the probability of each of the indices that `draw` gives."""

    @abstractmethod
    def shape(self, at: Array) -> Shape:
        """Return the log density and its two derivatives at these points, which are logits for a rate."""

    @abstractmethod
    def density(self, logit: Array) -> Array:
        """Return the density of a rate's logit at these points."""

    def flat_weight(self) -> float:
        """Return the total weight of the uniform components of a prior on a rate."""
        return 0.0


def _mixed_shape(log_density: Array, slope: Array, curvature: Array) -> Shape:
    """Return a mixture's `Shape` from its parts', each (points, parts). The log densities include the weights."""
    share = normalize(log_density)
    mean = (share * slope).sum(axis=1)
    return log_sum_exp(log_density), mean, (share * (curvature + (slope - mean[:, None]) ** 2)).sum(axis=1)


@dataclass(frozen=True, kw_only=True)
class Mixture(Update):
    """A weighted mixture of Beta distributions, or of normal ones."""

    components: Components
    weights: Array
    delta: Array = field(default_factory=lambda: np.zeros(0))
    """Each component's δ, if it has one. With a δ for each study, it is their mean weighted by information."""

    @property
    def has_one_delta(self) -> bool:
        """Whether the components come from the power priors of one history, at the values `delta`."""
        return len(self.delta) > 0

    @property
    def mean(self) -> float:
        return float(self.weights @ self.components.mean)

    def compact(self) -> tuple[Components, Array]:
        """Return the components and their weights, merged where that is worth the work."""
        return self.components, self.weights

    def _negligible_weight(self, at_edge: Array) -> Array:
        """Return the weight up to which each component is ignored, given which have a moment that just diverges."""
        return np.zeros(at_edge.shape)

    def _on_scale(self, scale: Scale) -> tuple[Components | LogOdds | LogRates, Array]:
        """Return the compact components on this scale, and their weights."""
        components, weights = self.compact()
        return scale(components.a, components.b) if scale and isinstance(components, Betas) else components, weights

    def table(self, scale: Scale = None, scores: Array = SCORES) -> Tabulated:
        return tabulate(*self._on_scale(scale), scores, thorough=not self.has_one_delta)

    def sharpest(self, scale: Scale) -> float:
        components, weights = self._on_scale(scale)
        return float(components.variance[weights > 1e-9].min())

    def inverse_moment(self, odds: bool, power: int) -> float:
        """Return the moment from its closed form for each Beta(a, b).

        With i = 1..k, E[odds^−k] = Π (b + i − 1) / (a − i) and E[rate^−k] = Π (a + b − i) / (a − i).
        """
        assert isinstance(self.components, Betas)
        steps, a, b = np.arange(1, power + 1)[:, None], self.components.a, self.components.b
        used = self.weights > self._negligible_weight(a == power)
        if (spare := a[used] - steps).min() <= 0:
            return np.inf
        return float(self.weights[used] @ ((b[used] + (steps - 1 if odds else spare)) / spare).prod(axis=0))

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> tuple[Array, Array]:
        picks = rng.choice(len(self.weights), shape, p=self.weights)
        return self.components.take(picks).draw(rng), picks

    def node_mass(self) -> Array:
        return self.weights

    def shape(self, at: Array) -> Shape:
        components, weights = self.compact()
        used = weights > 1e-30
        parts, log_weight = components.take(used), np.log(weights[used])
        x = at[:, None]
        if isinstance(parts, Betas):
            log_density = parts.a * log_expit(x) + parts.b * log_expit(-x) - betaln(parts.a, parts.b)
            slope, curvature = parts.a * expit(-x) - parts.b * expit(x), -(parts.a + parts.b) * expit(x) * expit(-x)
        else:
            slope, curvature = (parts.mean - x) / parts.variance, -1 / parts.variance
            log_density = -(np.log(2 * np.pi * parts.variance) + slope**2 * parts.variance) / 2
        return _mixed_shape(log_density + log_weight, slope, curvature)

    def density(self, logit: Array) -> Array:
        components, weights = self.compact()
        parts = components.take(used := weights > 1e-13)
        assert isinstance(parts, Betas)
        logs = np.column_stack([log_expit(logit), log_expit(-logit), np.ones(len(logit))])
        terms = logs @ np.array([parts.a, parts.b, -betaln(parts.a, parts.b)])
        relevant = terms.max(axis=1) > -60
        density = np.zeros(len(logit))
        density[relevant] = np.exp(np.maximum(terms[relevant], -200)) @ weights[used]
        return density

    def flat_weight(self) -> float:
        parts = self.components
        return float(self.weights @ ((parts.a == 1) & (parts.b == 1))) if isinstance(parts, Betas) else 0.0


@dataclass(frozen=True, kw_only=True)
class LatticeMixture(Mixture):
    """A mixture with a component for each point of a lattice. They are so many that alike ones are worth merging."""

    @property
    def has_one_delta(self) -> bool:
        return False

    def compact(self) -> tuple[Components, Array]:
        return merged(self.components, self.weights)

    def _negligible_weight(self, at_edge: Array) -> Array:
        # A lattice has a trace of mass at no borrowing, which the prior itself has not.
        return np.where(at_edge, 1e-9, 0)


_FROM_LOGIT: dict[Scale, Callable[[Array], Array]] = {None: expit, LogOdds: np.asarray, LogRates: log_expit}


@dataclass(frozen=True, kw_only=True)
class Grid(Update):
    """A rate under the MAP prior, as masses at rising logits."""

    prior: LogitPredictive
    logit: Array
    log_mass: Array
    counts: tuple[float, float] = (0, 0)
    """The events and the patients that it has been updated with."""

    def density(self, logit: Array) -> Array:
        events, size = self.counts
        log_likelihood = log_kernel(events, size, logit) + (log_choose(size, np.array(events)) - self.log_marginal)
        return np.exp(self.prior(logit) + log_likelihood)

    def table(self, scale: Scale = None, scores: Array = SCORES) -> Tabulated:
        values, mass = _FROM_LOGIT[scale](self.logit), np.exp(self.log_mass)
        gaps, density = np.diff(self.logit), mass / np.gradient(self.logit)
        cdf = np.append(0, np.cumsum(gaps * (density[1:] + density[:-1])))
        return Tabulated.from_cdf(values, cdf / cdf[-1], *moments(mass, values, 0 * mass))

    def sharpest(self, scale: Scale) -> float:
        ends = _FROM_LOGIT[scale](self.prior.centre + np.array([-0.5, 0.5]) * self.prior.scale)
        return float(min(np.ptp(ends), self.table(scale).sd) ** 2 / 2)

    def inverse_moment(self, odds: bool, power: int) -> float:
        terms = self.log_mass - power * (self.logit if odds else log_expit(self.logit))
        far = self.logit < (self.logit[0] + self.prior.centre) / 2
        return np.inf if normalize(terms)[far].sum() > 1e-3 else float(np.exp(log_sum_exp(terms)))

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> tuple[Array, Array]:
        logit = self.table(LogOdds).quantile(rng.random(shape))
        blocks = np.array_split(logit.ravel(), 1 + logit.size // 10_000)
        picks = [(self.prior.tau_at(x).cumsum(axis=1)[:, :-1] < rng.random((len(x), 1))).sum(axis=1) for x in blocks]
        return np.clip(expit(logit), 1e-300, 1 - 1e-16), np.concatenate(picks).reshape(shape)

    def node_mass(self) -> Array:
        return np.exp(self.log_mass) @ self.prior.tau_at(self.logit)

    def shape(self, at: Array) -> Shape:
        """Return the `Shape` of the MAP prior, by finite differences. Any counts are ignored."""
        step = np.hypot(self.prior.scale, at - self.prior.centre) / 200
        left, middle, right = (self.prior(at + side * step) for side in (-1, 0, 1))
        inside = np.minimum(left, right) > -1e29
        return middle, inside * (right - left) / (2 * step), inside * (left + right - 2 * middle) / step**2


@dataclass(frozen=True, kw_only=True)
class Blend(Update):
    """A mixture of two distributions: an informative part, then a vague one."""

    parts: tuple[Update, Update]
    weights: Array
    prior_node_mass: Array
    """The distribution of τ in the vague part, which says nothing of τ and so leaves it as it was."""

    @classmethod
    def of(cls, informative: Update, vague: Update, weight: float, prior_node_mass: Array) -> "Blend":
        """Return the blend whose prior weight on `informative` is `weight`, updated by the marginal likelihoods."""
        with np.errstate(divide="ignore"):
            terms = np.log([weight, 1 - weight]) + np.array([informative.log_marginal, vague.log_marginal])
        total = float(log_sum_exp(terms))
        return cls(
            parts=(informative, vague),
            weights=np.exp(terms - total),
            prior_node_mass=prior_node_mass,
            log_marginal=total,
        )

    def _weighted_parts(self) -> list[tuple[float, Update]]:
        """Return the parts that have any weight, each after its weight."""
        return [(float(weight), part) for weight, part in zip(self.weights, self.parts, strict=True) if weight > 0]

    def table(self, scale: Scale = None, scores: Array = SCORES) -> Tabulated:
        return mix_tables([(weight, part.table(scale, scores)) for weight, part in self._weighted_parts()])

    def sharpest(self, scale: Scale) -> float:
        return min(part.sharpest(scale) for weight, part in self._weighted_parts() if weight > 1e-9)

    def inverse_moment(self, odds: bool, power: int) -> float:
        return sum(weight * part.inverse_moment(odds, power) for weight, part in self._weighted_parts())

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> tuple[Array, Array]:
        (theta, picks), (vague, _) = (part.draw(shape, rng) for part in self.parts)
        first = rng.random(shape) < self.weights[0]
        others = rng.choice(len(self.prior_node_mass), shape, p=self.prior_node_mass / self.prior_node_mass.sum())
        return np.where(first, theta, vague), np.where(first, picks, others)

    def node_mass(self) -> Array:
        return self.weights[0] * self.parts[0].node_mass() + self.weights[1] * self.prior_node_mass

    def shape(self, at: Array) -> Shape:
        weights, parts = zip(*self._weighted_parts(), strict=True)
        log_density, slope, curvature = np.array([part.shape(at) for part in parts]).transpose(1, 2, 0)
        return _mixed_shape(log_density + np.log(weights), slope, curvature)

    def density(self, logit: Array) -> Array:
        return np.sum([weight * part.density(logit) for weight, part in self._weighted_parts()], axis=0)

    def flat_weight(self) -> float:
        return sum(weight * part.flat_weight() for weight, part in self._weighted_parts())
