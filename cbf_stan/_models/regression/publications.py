"""A history that is only published: the likelihood of the one parameter φ that it informs, and its log C(δ).

φ is the treatment's coefficient, or the control arm's level. Each publication is one historical row, whose linear
predictor is φ. In shapes, K counts the publications, R data sets, p parameters and S points.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..._data import Design, Rows
from ..._math.arrays import Array, log_sum_exp
from .likelihood import Curvature, Kernel, Likelihood
from .links import IDENTITY_LINK, LOG_LINK, Link
from .patterns import LARGEST_ETA, Patterns
from .risk_link import RiskLink

_MOST_NODES = 200_000


class OneParameter(Kernel):
    """A term of the log density that depends on φ alone. Every row of its patterns has φ as its predictor."""

    cost = 0.0

    @abstractmethod
    def at(self, patterns: Patterns, phi: Array) -> Curvature:
        """Return the term, its derivative and minus its second derivative, each in the shape of `phi`."""

    def log_likelihood(self, patterns: Patterns, theta: Array, rough: bool) -> Array:
        return self.at(patterns, patterns.x[0] @ theta[:, : patterns.x.shape[1]] + patterns.offset[0])[0]

    def curvature(self, patterns: Patterns, theta: Array, rough: bool = False) -> Curvature:
        x = np.pad(patterns.x[0], (0, theta.shape[1] - patterns.x.shape[1]))
        value, slope, weight = self.at(patterns, theta @ x + patterns.offset[0])
        return value, slope[:, None] * x, weight[:, None, None] * np.outer(x, x)


class Summary(OneParameter):
    """The likelihood of published summaries, up to a constant. Each is a total `y` out of a `count`."""

    link: Link
    """It turns y / count into an estimate of φ."""

    @abstractmethod
    def derivatives(self, phi: Array, y: Array, count: Array) -> Curvature:
        """Return the log likelihood, its slope and minus its second derivative. The arguments broadcast."""

    def estimates(self, y: Array, count: Array, added: float = 0.5) -> tuple[Array, Array]:
        """Return estimates of φ and their precisions, in the shape of `y`. The `added` events keep them finite."""
        y, count = self.moderated(y, count, added)
        phi = self.link(y / count)
        return phi, self.derivatives(phi, y, count)[2]

    def moderated(self, y: Array, count: Array, added: float | Array) -> tuple[Array, Array]:
        """Return the totals with this many events added, and as many patients who had none."""
        return y, count

    def at(self, patterns: Patterns, phi: Array) -> Curvature:
        return self.derivatives(phi, patterns.y[0].sum(), patterns.count.sum())

    # These four make it the `Counts` of a MAP prior.

    def value(self, phi: Array, y: Array, count: Array) -> Array:
        return self.derivatives(phi, y, count)[0]

    def slope_and_curvature(self, phi: Array, y: Array, count: Array) -> tuple[Array, Array]:
        return self.derivatives(phi, y, count)[1:]

    def peak(self, y: Array, count: Array) -> Array:
        y, count = self.moderated(y, count, 1e-6 * np.maximum(1, 1e-6 * y))
        return self.link(y / count)

    def information(self, y: Array, count: Array) -> Array:
        return self.estimates(y, count)[1]

    def focus(self, y: Array, count: Array, mean: float, sd: float, delta: float = 1.0) -> tuple[float, float]:
        """Return roughly the mean and SD of the power prior at this δ, where the initial prior is N(mean, sd²)."""
        estimate, precision = self.estimates(y.sum(), count.sum())
        variance = 1 / (delta * precision + sd**-2)
        return float((delta * precision * estimate + mean / sd**2) * variance), float(variance**0.5)

    def nodes(self, y: Array, count: Array, mean: float, sd: float) -> tuple[Array, Array]:
        """Return rising values of φ, and their log masses under N(mean, sd²), that integrate any power prior.

        `y` and `count` are (K,). The nodes are closest at the pooled estimate, and spread out in proportion to their
        distance from it, as the power prior does when δ falls. They are closer still where the sources conflict.
        """
        (estimates, precisions), (centre, scale) = self.estimates(y, count), self.focus(y, count, mean, sd)
        conflict = max(np.abs(estimates - centre).max() * np.sqrt(precisions.sum()), abs(mean - centre) / sd, 10)
        top = np.arcsinh((np.abs(np.append(estimates, mean) - centre).max() + 12 * sd) / scale)
        t = np.linspace(-top, top, min(int(4 * top * conflict) + 2, _MOST_NODES))
        phi = centre + scale * np.sinh(t)
        log_mass = np.log(np.cosh(t)) - ((phi - mean) / sd) ** 2 / 2
        return phi, log_mass - log_sum_exp(log_mass)

    def log_normalizer(self, studies: Sequence[Patterns], mean: Array, sd: Array) -> Callable[[Array], float]:
        """Return log C by quadrature over φ."""
        x, offset = studies[0].x[0], studies[0].offset[0]
        y, count = np.array([(study.y.sum(), study.count.sum()) for study in studies]).T
        phi, log_mass = self.nodes(y, count, x @ mean[: len(x)] + offset, float(np.linalg.norm(x * sd[: len(x)])))
        logs = self.derivatives(phi, y[:, None], count[:, None])[0]
        return lambda deltas: float(log_sum_exp(log_mass + deltas @ logs))


class _Normal(Summary):
    """An estimate with a known standard error. `count` is its precision, and `y` the estimate times that."""

    name = "normal"
    link = IDENTITY_LINK

    def derivatives(self, phi: Array, y: Array, count: Array) -> Curvature:
        residual = y / count - phi
        return -count * residual**2 / 2, count * residual, count + 0 * residual


class _Poisson(Summary):
    """`y` events during the exposure `count`."""

    name = "poisson"
    link = LOG_LINK

    def derivatives(self, phi: Array, y: Array, count: Array) -> Curvature:
        expected = count * np.exp(np.minimum(phi, LARGEST_ETA))
        return y * phi - expected, y - expected, expected

    def moderated(self, y: Array, count: Array, added: float | Array) -> tuple[Array, Array]:
        return y + added, count


class _Binomial(Summary):
    """`y` events among `count` patients, through the link of the model's own family."""

    name = "family"

    def __init__(self, link: Link | None) -> None:
        assert isinstance(link, RiskLink)
        self.link, self.curve = link, link.curve

    def derivatives(self, phi: Array, y: Array, count: Array) -> Curvature:
        return self.curve.derivatives(phi, y, count, np.zeros(0))

    def moderated(self, y: Array, count: Array, added: float | Array) -> tuple[Array, Array]:
        return y + added, count + 2 * added


NORMAL_SUMMARY = _Normal()


@dataclass(frozen=True)
class Publications:
    """The published history of one regression."""

    summary: Summary
    place: int
    """Where φ is among the parameters."""
    is_effect: bool
    """Whether φ is the treatment's coefficient. If not, it is the control arm's level."""
    rows: Rows
    """A row for each publication, with its total as `y` and its count as `trials`."""

    @classmethod
    def of(cls, family: Likelihood, design: Design) -> Self | None:
        """Return the design's publications, or None if its history is patients' rows."""
        if (given := design.published) is None:
            return None
        summary: Summary = NORMAL_SUMMARY
        if given.kind in ("binomial", "poisson"):
            summary, y, count = _Binomial(family.link) if given.kind == "binomial" else _Poisson(), given.y, given.size
        else:
            y, count = given.y / given.se**2, given.se**-2.0
        place = design.names.index(given.coefficient)
        x = np.eye(len(design.names))[[place] * len(y)]
        rows = Rows.of(x, y, count, np.full(len(y), given.bias), np.arange(len(y)))
        return cls(summary, place, given.is_effect, rows)

    @cached_property
    def estimate(self) -> float:
        """The estimate of φ from all the publications, pooled."""
        return float(self.summary.estimates(self.rows.y.sum(), self.rows.trials.sum())[0])

    @property
    def disagreement(self) -> float:
        """The likelihood-ratio statistic for a φ in each publication, against one for all."""
        summary, y, count = self.summary, self.rows.y, self.rows.trials
        own, pooled = summary.peak(y, count), summary.peak(y.sum(), count.sum())
        return float(2 * (summary.value(own, y, count) - summary.value(pooled, y, count)).sum())

    def patterns(self, rows: Rows) -> Patterns:
        """Return the sufficient statistics of some of `rows`, which add up to a single pattern."""
        y, count = rows.y.sum(keepdims=True), rows.trials.sum(keepdims=True)
        return Patterns(rows.x[:1], rows.offset[:1], count, y[None], np.zeros(1))

    def as_estimate(self, value: float, se: float) -> Patterns:
        """Return the statistics that `NORMAL_SUMMARY` takes for this estimate of φ."""
        return Patterns(self.rows.x[:1], np.zeros(1), np.array([se**-2]), np.array([[value / se**2]]), np.zeros(1))
