"""Ordinal regression with proportional odds: P(y ≤ j) = expit(c_j − xβ).

The design's intercept stands for minus the cutpoints' mean, and the auxiliary parameters are the gaps between them. So
whatever moves or compares a GLM's intercept does the same to all the cutpoints. Results show the cutpoints themselves.

Between the cutpoints l and u, a category's probability is expit(eta − l) × expit(u − eta) × (1 − exp(l − u)). That is
two logistic terms and one in the gap alone. Shapes are as in `regression/likelihood.py`, and J counts the categories.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Self

import numpy as np
from scipy.special import expit, logit, xlogy

from ..._core.errors import InputError
from ..._data import Design, Rows
from ..._data.outcomes import ORDINAL
from ..._math.arrays import Array
from ..fitting import CategoryShares
from ..model import HistoricalSize
from ..regression.contrasts import Contrasts
from ..regression.likelihood import Curvature, Likelihood, MeanLikelihood, StanRows
from ..regression.mean_scales import Bounded
from ..regression.parameters import LOG, Block, Role
from ..regression.patterns import CollapsedRows, Patterns, weighted_products
from .logistic import Logistic
from .ordinal_checks import absent_category_warnings, check_statistics, proportional_odds_warnings
from .ordinal_contrasts import OrdinalContrasts, category_shares
from .ordinal_cutpoints import Cutpoints, MeanCategory, probabilities
from .ordinal_rows import Slots, SlottedRows, gap_loadings, sums_by_category

_LOGISTIC = Logistic()
_LOG_GAPS = (-300.0, 20.0)
"""The log of a gap is held within these, so that a likelihood stays finite. The Stan programs have the same cap."""
_BLOCK = 2**17
"""The sets of outcomes times their slots that `curvature` takes at once."""
_WHY_GAPS_ARE_SHARED = (
    "A gap is the distance between two neighbouring cutpoints. The studies would still share the cutpoints' mean, so a "
    "gap of the history's own would shift all its cutpoints and bias the effect. If the studies divide a part of the "
    'scale differently, merge those categories in both, as recode={"score": {6: 5}} (--recode score:6=5) does for 5 '
    "and 6 of an outcome named score."
)


def _gaps(log_gaps: Array) -> Array:
    """Return the gaps that have these logs."""
    return np.exp(np.clip(log_gaps, *_LOG_GAPS))


def _log_width(gaps: Array) -> Array:
    """Return the part of a middle category's log probability that holds its gap alone."""
    return np.log(-np.expm1(-gaps))


def _lowest_number(categories: Sequence[str]) -> int | None:
    """Return the first label if the labels are whole numbers that rise in steps of 1, and else None."""
    first = int(categories[0]) if categories[0].removeprefix("-").isdecimal() else 1
    return first if list(categories) == [str(first + step) for step in range(len(categories))] else None


class Ordinal(Likelihood):
    """A positive slope means higher categories, and is the log of the odds ratio at every cutpoint."""

    name = "ordinal"
    title = "Ordinal regression (proportional odds)"
    methods = (
        "The log odds of being in category j or a lower one are cutpoint[j] less the linear predictor, so a positive "
        "coefficient means higher categories. In the initial prior, Intercept is minus the cutpoints' "
        "mean, and log_gap[j] is the log of the distance between the two around category j."
    )
    outcome = ORDINAL
    ratio = "common odds ratio"
    map_baseline_prior = Logistic.map_baseline_prior
    cost = 2 * Logistic.cost

    def __init__(self, categories: Sequence[str] = ("0", "1")) -> None:
        """`categories` are the labels, lowest first."""
        self.categories, self.size, middle = tuple(categories), len(categories), categories[1:-1]
        own_number = _lowest_number(categories)
        self.loadings, self.lowest = gap_loadings(self.size), 1 if own_number is None else own_number
        self.padded_loadings = np.pad(self.loadings, ((1, 1), (0, 0)))
        """`loadings` with a row of zeros below the lowest category and above the highest."""
        self.mean_scale = Bounded(self.lowest, self.lowest + self.size - 1)
        self.mean_words = "the mean category" + f" (numbered 1 to {self.size})" * (own_number is None)
        """What a sentence calls the mean outcome."""
        of_gaps = (f"{what}[{label}]" for what in ("loadings", "within") for label in middle)
        self.stan_statistics = (*Logistic.stan_statistics, *of_gaps)
        if middle:
            gaps = tuple(f"gap[{label}]" for label in middle)
            meanings = tuple(
                f"the distance in log odds between the cutpoints on either side of category {label}" for label in middle
            )
            self.auxiliary_blocks = (Block(gaps, Role.NUISANCE, LOG, 1.5, _WHY_GAPS_ARE_SHARED, meanings),)
            # Where an end category is empty its gap can grow far, and the cutpoints' mean must follow along a curve.
            self.ridged = True
        else:
            self.name = Logistic.name  # with no gaps, the Stan function is the same

    def for_design(self, design: Design) -> Self:
        if design.intercepts != design.names[:1]:
            raise InputError(
                "An ordinal model's cutpoints take the place of the intercept, so the formula cannot leave that out. "
                "Remove the 0 or the -1 from the formula. No intercept is reported."
            )
        return type(self)(design.categories)

    @property
    def key(self) -> object:
        return Ordinal.name, self.size

    # Parameters

    def naming(self, design: Design) -> Cutpoints:
        return Cutpoints((*design.names, *self.auxiliary), self.categories)

    @classmethod
    def auxiliary_block(cls, name: str) -> Block | None:
        return Block((name,), Role.BASELINE) if name.startswith("cutpoint[") else None

    # The density

    def collapse(self, rows: Rows, places: list[int]) -> CollapsedRows:
        return SlottedRows(rows, self.size)

    def statistics(self, patterns: Patterns) -> Array:
        assert isinstance(patterns, Slots)
        if self.size == 2:  # as in a logistic model, the sums of the covariates in the higher category suffice
            return np.round((patterns.y * patterns.category) @ patterns.x, 9) + 0.0
        return patterns.y * self.size + patterns.category

    def log_likelihood(self, patterns: Patterns, theta: Array, rough: bool) -> Array:
        assert isinstance(patterns, Slots)
        count = patterns.x.shape[1]
        gaps = _gaps(theta[:, count:])
        points, widths = np.concatenate([theta[:, :count], gaps], axis=1), _log_width(gaps)
        if len(patterns.y) == 1:
            splits = patterns.first_splits
            return _LOGISTIC.log_likelihood(splits.patterns, points, rough) + splits.within @ widths
        values = np.empty((len(patterns.y), theta.shape[2]))
        for index in range(len(values)):
            splits, own = patterns.splits(index), index % len(theta)
            values[index] = _LOGISTIC.log_likelihood(splits.patterns, points[None, own], rough)[0]
            values[index] += splits.within @ widths[own]
        return values

    def curvature(self, patterns: Patterns, theta: Array, rough: bool = False) -> Curvature:
        assert isinstance(patterns, Slots)
        step = max(_BLOCK // len(patterns.count), 1)
        if len(theta) <= step:
            return self._curvature(patterns, theta)
        blocks = np.split(np.arange(len(theta)), range(step, len(theta), step))
        parts = [self._curvature(patterns.take(block), theta[block]) for block in blocks]
        value, gradient, information = map(np.concatenate, zip(*parts, strict=True))
        return value, gradient, information

    def _curvature(self, slots: Slots, theta: Array) -> Curvature:
        """Return what `curvature` does, for one block of the sets of outcomes."""
        x, size, loadings = slots.x, self.size, self.loadings
        count, sets = x.shape[1], np.arange(len(theta))[:, None]
        gaps, eta = _gaps(theta[:, count:]), theta[:, :count] @ x.T + slots.offset
        category, patients = np.broadcast_to(slots.category, eta.shape), np.broadcast_to(slots.y, eta.shape)
        # The lowest and the highest category each have one logistic term. The other has no patients.
        cutpoints = (gaps @ self.padded_loadings.T).ravel()
        lower, none = category + (size + 1) * sets, np.zeros(0)
        passed, stopped = patients * (category > 0), patients * (category < size - 1)
        value, slope, weight = _LOGISTIC.derivatives(eta - cutpoints[lower], passed, passed, none)
        upper_value, upper_slope, upper_weight = _LOGISTIC.derivatives(
            eta - cutpoints[lower + 1], np.zeros(1), stopped, none
        )

        def by_cutpoint(of_lower: Array, of_upper: Array) -> Array:
            """Return each cutpoint's sum (R, J − 1) of the terms (R, n) of the slots above it and below it."""
            sums = (np.bincount(lower.ravel(), terms.ravel(), len(cutpoints)) for terms in (of_lower, of_upper))
            above, below = (part.reshape(-1, size + 1) for part in sums)
            return above[:, 1:-1] + below[:, :-2]

        # The cutpoints' derivatives in the log gaps (R, J − 1, J − 2) carry everything over to those.
        chain, within = loadings * gaps[:, None], sums_by_category(category, patients, size)[:, 1:-1]
        pull = -(by_cutpoint(slope, upper_slope)[:, None] @ chain)[:, 0]
        side = -np.stack([by_cutpoint(weight * column, upper_weight * column) for column in x.T], axis=1) @ chain
        corner = chain.mT @ (by_cutpoint(weight, upper_weight)[..., None] * chain)
        width_slope = gaps * np.exp(-gaps) / -np.expm1(-gaps)
        # Near a mode the logistic terms pull each gap in. An outward pull is left out, so this stays positive.
        diagonal = np.arange(size - 2)
        corner[:, diagonal, diagonal] += within * width_slope * (width_slope + gaps - 1) + np.maximum(-pull, 0)
        information = np.empty((*theta.shape, theta.shape[1]))
        information[:, :count, :count] = weighted_products(slots, weight + upper_weight)
        information[:, :count, count:], information[:, count:, :count] = side, side.mT
        information[:, count:, count:] = corner
        return (
            (value + upper_value).sum(axis=1) + np.vecdot(within, _log_width(gaps)),
            np.column_stack([(slope + upper_slope) @ x, pull + within * width_slope]),
            information,
        )

    def stan_rows(self, patterns: Patterns) -> StanRows:
        assert isinstance(patterns, Slots)
        splits, count = patterns.first_splits, patterns.x.shape[1]
        rows = splits.patterns
        within = rows.y.T * (splits.cutpoint[:, None] == np.arange(self.size - 2))
        statistics = np.column_stack([rows.y[0], rows.count, self.loadings[splits.cutpoint], within])
        return StanRows(rows.x[:, :count], rows.offset, statistics, 0.0)

    # New outcomes

    def _predictors(self, x: Array, offset: Array, values: Array) -> tuple[Array, Array]:
        """Return the linear predictors (R, n) and the cutpoints (R, J − 1) on their scale, at `values` (p, R)."""
        count = x.shape[1]
        return values[:count].T @ x.T + offset, np.minimum(values[count:].T, 1e300) @ self.loadings.T

    def probabilities(self, x: Array, offset: Array, values: Array) -> Array:
        """Return each row's probability (R, n, J) of each category, at the likelihood's own `values` (p, R)."""
        eta, cutpoints = self._predictors(x, offset, values)
        return probabilities(eta, cutpoints[:, None])

    def replicate(self, x: Array, rows: Rows, observed: Array, values: Array, rng: np.random.Generator) -> Array:
        eta, cutpoints = self._predictors(x, rows.offset, values)
        # With two categories, these are the outcomes that a logistic model draws from the same seed.
        latent, outcomes = eta - logit(rng.random(eta.shape)), np.zeros(eta.shape)
        for cutpoint in cutpoints.T:
            outcomes += latent > cutpoint[:, None]
        return outcomes

    def pointwise(self, x: Array, rows: Rows, values: Array) -> Array:
        eta, cutpoints = self._predictors(x, rows.offset, values)
        category, ends = rows.y.astype(np.intp), np.full((len(eta), 1), np.inf)
        lower, upper = np.hstack([-ends, cutpoints])[:, category], np.hstack([cutpoints, ends])[:, category]
        widths = _log_width(np.hstack([ends, values[x.shape[1] :].T, ends]))[:, category]
        return widths - np.logaddexp(0, eta - upper) - np.logaddexp(0, lower - eta)

    # Means

    def mean_outcome(self, x: Array, rows: Rows) -> MeanCategory:
        """Return the rows' mean category (S,) as a function of the named quantities, had they the covariates `x`."""
        return MeanCategory(*self.averaged_patterns(x, rows), self.lowest)

    def make_contrasts(self, design: Design, taken: Sequence[str]) -> Contrasts:
        """Return the contrasts between the arms, under names that differ from those `taken`."""
        return OrdinalContrasts(lambda x: self.mean_outcome(x, design.current), self.mean_words, design, taken)

    def category_shares(self, design: Design, contrasts: Contrasts, named: Array) -> CategoryShares:
        return category_shares(design, contrasts, named)

    def arm_warnings(self, design: Design, where: str) -> tuple[str, ...]:
        return proportional_odds_warnings(design, where)

    def recording_warnings(self, design: Design) -> tuple[str, ...]:
        return absent_category_warnings(design)

    def check_statistics(self, design: Design, y: Array) -> dict[str, Array]:
        return check_statistics(design, y)

    def _counts(self, rows: Rows) -> Array:
        """Return the weighted number of patients (J,) in each category."""
        return np.bincount(rows.y.astype(np.intp), rows.weight, self.size)

    def _pooled_shares(self, rows: Rows) -> Array:
        """Return the categories' shares (J,), with two more patients spread evenly, as a logistic model's risk has."""
        counts = self._counts(rows) + 2 / self.size
        return counts / counts.sum()

    def mean_likelihood(self, current: Rows, history: Rows) -> MeanLikelihood:
        """The history's shares are moved to each mean category by one odds ratio at all the cutpoints."""
        counts, shares = self._counts(current), self._pooled_shares(history)

        def log_likelihood(mean: float) -> float:
            return float(xlogy(counts, _moved_shares(tuple(shares), mean - self.lowest)).sum())

        mean = self.lowest + float(shares @ np.arange(self.size))
        return MeanLikelihood(log_likelihood, mean, self.mean_scale.possible)

    def patient_information(self, history: Rows, values: Array, size: HistoricalSize) -> tuple[float, str]:
        """A patient tells more than one with a yes/no outcome, by as much as the categories vary less than 0 and 1."""
        shares, place = self._pooled_shares(history), np.linspace(0, 1, self.size)
        mean = shares @ place
        variance = shares @ (place - mean) ** 2
        words = f"patients whose categories have an SD of {(self.size - 1) * variance**0.5:.3g}, the pooled history's"
        return float(mean * (1 - mean) / variance), words


@lru_cache(maxsize=64)
def _moved_shares(shares: tuple[float, ...], mean: float) -> Array:
    """Return the shares (J,) whose odds are proportional to these, and whose mean category, counted from 0, is this."""
    from scipy.optimize import brentq

    top = len(shares) - 1
    if not 1e-12 < mean < top - 1e-12:
        return np.eye(top + 1)[0 if mean < top / 2 else top]
    cutpoints = logit(np.cumsum(shares)[:-1])
    shift = brentq(lambda eta: expit(eta - cutpoints).sum() - mean, cutpoints[0] - 40, cutpoints[-1] + 40)
    return probabilities(np.array(shift), cutpoints)
