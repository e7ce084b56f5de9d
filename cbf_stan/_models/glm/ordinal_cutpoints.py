"""An ordinal model's cutpoints: how results name them, and the categories' shares that follow from them.

In shapes, J counts categories, n rows, k coefficients with the intercept, and S points. The model's own `values` are
the intercept, which is minus the cutpoints' mean, the slopes and the gaps. Its `named` quantities are the slopes and
then the cutpoints.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
from scipy.special import expit, logit

from ..._core.errors import InputError
from ..._math.arrays import Array
from ..regression.parameters import Naming
from ..regression.patterns import LARGEST_SINGLE, over_predictors
from .ordinal_rows import gap_loadings

_ROUNDING = 0.005
"""How far each share may be from one that makes the sum 1, as it is when it is printed with two decimals."""
_MOST_PATTERNS = 24
"""With more covariate patterns than this, many draws are averaged in single precision."""


def probabilities(eta: Array, cutpoints: Array) -> Array:
    """Return each category's probability (..., J), for predictors (...) and cutpoints (..., J − 1)."""
    ends = np.full((*cutpoints.shape[:-1], 1), np.inf)
    lower, upper = np.concatenate([-ends, cutpoints], axis=-1), np.concatenate([cutpoints, ends], axis=-1)
    # A difference of two cumulative probabilities would lose its digits in the upper tail.
    return expit(upper - eta[..., None]) * expit(eta[..., None] - lower) * -np.expm1(lower - upper)


class Cutpoints(Naming):
    """The slopes and then the cutpoints, each of which is named by the category below it."""

    def __init__(self, own: tuple[str, ...], categories: Sequence[str]) -> None:
        super().__init__(own, own[:1])
        self.loadings, self.slopes = gap_loadings(len(categories)), len(own) - len(categories) + 1
        self.baseline = {f"cutpoint[{label}]": -1.0 for label in categories[:-1]}
        self.names = (*own[1 : 1 + self.slopes], *self.baseline)
        self.summaries = tuple(f"control_share[{label}]" for label in categories)

    def named(self, values: Array) -> Array:
        cutpoints = np.tensordot(self.loadings, np.minimum(values[1 + self.slopes :], 1e300), 1) - values[0]
        return np.concatenate([values[1 : 1 + self.slopes], cutpoints])

    def values(self, named: Array) -> Array:
        cutpoints = named[self.slopes :]
        # A draw from a prior with heavy tails can have a gap that is lost in the cutpoints' rounding.
        gaps = np.maximum(np.diff(cutpoints, axis=0), 1e-300)
        return np.concatenate([-cutpoints.mean(axis=0, keepdims=True), named[: self.slopes], gaps])

    def checked(self, named: Mapping[str, float]) -> Array:
        for lower, upper in pairwise(self.baseline):
            if not named[lower] < named[upper]:
                raise InputError(
                    f"The true cutpoints must rise, but {lower} would be {named[lower]:.4g} and {upper} "
                    f"{named[upper]:.4g}. Give all of them in rising order, or each category's control_share instead."
                )
        return super().checked(named)

    def matching(self, summaries: Mapping[str, float], x: Array, offset: Array, values: Array) -> Array:
        from scipy.optimize import brentq

        slopes = values[1 : 1 + self.slopes]
        eta = x[:, 1:] @ slopes + offset

        def cutpoint(share: float) -> float:
            low, high = logit(share) + eta.min() - 1, logit(share) + eta.max() + 1
            return float(brentq(lambda at: expit(at - eta).mean() - share, low, high, xtol=1e-14))

        return self.values(np.append(slopes, [cutpoint(share) for share in self._shares(summaries).cumsum()[:-1]]))

    def _shares(self, given: Mapping[str, float]) -> Array:
        """Return every category's share (J,), or raise an `InputError` if those given cannot be a control arm's."""
        missing = [name for name in self.summaries if name not in given]
        if len(missing) > 1:
            raise InputError(f"truth must give the share of every category but one. It lacks {', '.join(missing)}.")
        for name, share in given.items():
            if not 1e-9 <= share < 1:
                raise InputError(
                    f"{name} must be above 0 and below 1, not {share:g}. Give a proportion, and not a percentage. "
                    "For a category that is not expected, give a small one, such as 0.001."
                )
        total = sum(given.values())
        if total > 1 - 1e-9 if missing else abs(total - 1) > _ROUNDING * len(given) + 1e-9:
            wanted = f"leave a share for {missing[0]}" if missing else "add up to 1"
            raise InputError(f"The control arm's true shares add up to {total:.4g}. They must {wanted}.")
        shares = np.array([given.get(name, 1 - total) for name in self.summaries])
        return shares / shares.sum()


class MeanCategory:
    """Some patients' outcomes, as functions of the named quantities (names, S). A call gives the mean category (S,)."""

    def __init__(self, design: Array, share: Array, lowest: float) -> None:
        """`design` (n, k + 1) has the patients' distinct covariates and offsets, and `share` (n,) their weights.

        `lowest` is the number of the lowest category.
        """
        centre = share @ design[:, 1:]
        self.centre, self.design, self.share, self.lowest = centre, design[:, 1:] - centre, share, lowest

    def _centred(self, named: Array) -> tuple[Array, Array]:
        """Return the slopes (k − 1, S), and the cutpoints (J − 1, S) less the patients' mean linear predictor.

        Where a covariate is far from 0, as a calendar year is, either of those two alone may be in the hundreds.
        """
        slopes, cutpoints = np.split(named, [len(self.centre) - 1])
        return slopes, cutpoints - (self.centre[:-1] @ slopes + self.centre[-1])

    def log_odds(self, named: Array) -> Array:
        """Return the log odds (S,) of being above a cutpoint, averaged over the patients and the cutpoints."""
        return -self._centred(named)[1].mean(axis=0)

    def above(self, named: Array) -> Array:
        """Return the patients' mean probability (J − 1, S) of being above each cutpoint."""
        slopes, cutpoints = self._centred(named)
        # A search for a true value needs every digit. Many draws need only speed.
        kind = np.float32 if named.shape[1] > 100 and len(self.share) > _MOST_PATTERNS else np.float64
        share, largest = self.share.astype(kind), LARGEST_SINGLE

        def averaged(log_odds: Array, _: slice) -> Array:
            odds = np.exp(np.clip(log_odds, -largest, largest, out=log_odds), out=log_odds)
            odds += 1
            return share @ np.reciprocal(odds, out=odds)

        points = [np.vstack([cutpoint, slopes]) for cutpoint in cutpoints]
        design = np.column_stack([np.ones(len(share)), -self.design]).astype(kind)
        return np.minimum(over_predictors(design, np.clip(points, -1e30, 1e30), averaged), 1)

    def shares(self, named: Array) -> Array:
        """Return the patients' mean probability (J, S) of each category."""
        return np.maximum(-np.diff(self.above(named), axis=0, prepend=1, append=0), 0)

    def __call__(self, named: Array) -> Array:
        return self.lowest + self.above(named).sum(axis=0)
