"""CBF's choice of prior for many normal estimates, without the whole table of replicates for each.

The replicates and the criterion are those of `calibrate`. But the log Bayes factors and the replicates' probabilities
are read from `normal_marginals`, and a hypothesis is scored only if a bound on its score shows that it could win.

A place is an estimate in standard errors from the historical one. In the shapes of arrays, H is the number of
hypotheses and R the number of replicates.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._evidence.records import check_pool_size
from ..._math.arrays import Array
from ..._math.criterion import TIE, Criterion
from .exact_trials import Analyst
from .normal_algebra import NormalAlgebra
from .normal_marginals import STRIP, MarginalTables, Window
from .support import LatticeSupport, Support

_LIKELY = 1e-13
"""The posterior mass above which a point of the quadrature gives replicates, as in `Support.likely_points`."""
_STRIP_ERROR = 0.06
"""The most by which taking the predictive density as flat on a strip moves a survival, as a share of its mass."""


class _Bins(NamedTuple):
    """The bins into which the replicates of one estimate are grouped, in places."""

    places: Array
    """(R,): where each bin's log Bayes factor is taken."""
    widths: Array
    """(R,): each bin's width."""
    folded: bool
    """Whether a bin also holds the replicates at the same distance on the other side of the history."""

    @property
    def span(self) -> tuple[float, float]:
        """The lowest and the highest place of a replicate."""
        low, high = sorted(self.places[[0, -1]].tolist())
        return (min(low, -high), max(high, -low)) if self.folded else (low, high)


class _LikelyPoints:
    """The points of a support that `Support.likely_points` gives, with the work on the priors done once."""

    def __init__(self, support: Support) -> None:
        self.support, self.log_priors = support, support.log_priors[:-1]
        # Flooring both factors keeps subnormal numbers, which are slow, out of the product.
        self.priors = np.exp(np.maximum(self.log_priors, -340))

    def mask(self, model: NormalAlgebra) -> Array:
        """Return whether each point is likely under any hypothesis, given the model's outcome."""
        log_curve = self.support.at(model).observed_log_evidence(self.support.log_delta)
        curve = np.exp(np.maximum(log_curve - log_curve.max(), -340))
        marginals = self.priors @ curve
        if marginals.min() < 1e-120:  # the floors would show
            return self.support.likely_points(model)[1]
        return (self.priors * (1 / marginals)[:, None]).max(axis=0) * curve > _LIKELY


def _score_bounds(window: Window, place: float, observed: Array, bin_width: float) -> Array:
    """Return an upper bound (H,) on each hypothesis' score, given the log Bayes factors (H,) observed at a place.

    A survival is summed over strips. That sum errs only in the strips where the log Bayes factor changes sign.
    """
    rows, middles = np.flatnonzero(observed > TIE), window.strip_middles
    log_masses = window.interpolator((place + middles) / 2)(window.log_pair_marginals[rows])
    log_masses -= (middles - place) ** 2 / 4
    masses = np.exp(np.maximum(log_masses - log_masses.max(axis=1, keepdims=True), -300))
    shares = window.favourable_shares[rows]
    doubt = ((shares > 0) & (shares < 1)) * (_STRIP_ERROR + bin_width / STRIP)
    survival = np.minimum(np.vecdot(masses, shares + doubt) / masses.sum(axis=1) + 1e-5, 1)
    bounds = np.zeros(len(observed))
    bounds[rows] = np.where(survival > 0.5, survival * observed[rows], 0)
    return bounds


class NormalSelector:
    """The prior that calibration selects at any place, as `Analyst.choose` gives it."""

    def __init__(self, analyst: Analyst, model: NormalAlgebra) -> None:
        self.analyst, self.model = analyst, model
        support = analyst.selection_support
        self.tables = MarginalTables(model, support)
        coarse = [support.coarse] if isinstance(support, LatticeSupport) and support.coarse else []
        self.likely = [_LikelyPoints(points) for points in (support, *coarse)]

    def choose(self, place: float) -> int:
        """Return the index among the analyst's hypotheses of the prior that is selected at this place."""
        model = self.model.with_outcome(self.model.historical_estimate + self.model.se * place)
        bins = self._bins(model)
        low, high = bins.span
        window = self.tables.window(min(low, place), max(high, place))
        if window is None:
            return self.analyst.choose(model.outcome)
        observed = window.interpolator(np.array([place]))(window.log_bayes_factors)[:, 0]
        check_pool_size(len(observed), len(bins.places))
        bounds = _score_bounds(window, place, observed, float(bins.widths[-1]))
        criterion_of = self._criteria(window, place, observed, bins)
        best_score, choice = TIE, len(observed)  # the null follows the grid
        for index in np.argsort(-bounds, kind="stable").tolist():
            if bounds[index] <= best_score:
                break
            criterion = criterion_of(index)
            score = criterion.survival[0] * observed[index]
            if score > best_score and criterion.select(self.analyst.plan.calibration_settings.hpdi) == 0:
                best_score, choice = score, index
        return choice

    def _bins(self, model: NormalAlgebra) -> _Bins:
        """Return the bins that `Support.replicates` uses for the model's outcome."""
        points = [(likely.support, likely.mask(model)) for likely in self.likely]
        delta = np.exp(np.concatenate([support.log_delta[used] for support, used in points]))
        means = [support.lattice.mean[used] for support, used in points if isinstance(support, LatticeSupport)]
        if means:
            outcomes = model.with_historical_mean(np.concatenate(means)).even_outcomes(delta)
            places = (outcomes - model.historical_estimate) / model.se
            return _Bins(places, np.full(len(places), places[1] - places[0]), False)
        distances, edges = (values / model.se for values in model.distance_bins(delta))
        side = 1 if model.outcome >= model.historical_estimate else -1
        # Bins that stop short of the history are over five SDs from it, and its far side has no weight to speak of.
        return _Bins(side * distances, np.diff(edges), edges[0] == 0)

    def _criteria(self, window: Window, place: float, observed: Array, bins: _Bins) -> Callable[[int], Criterion]:
        """Return a function from the index of a hypothesis to the criterion of that hypothesis alone."""
        knots = np.array([window.knots, -window.knots] if bins.folded else [window.knots])
        at_bins, at_pairs = window.interpolator(bins.places), window.interpolator((place + knots) / 2)
        log_kernel = -((knots - place) ** 2) / 4

        def criterion_of(index: int) -> Criterion:
            log_density = at_pairs(window.log_pair_marginals[index]) + log_kernel
            density = np.exp(np.maximum(log_density - log_density.max(), -300)).sum(axis=0)
            excess = at_bins(window.log_bayes_factors[index] - observed[index])[None]
            self.model.restore_peaks(excess)
            return Criterion(observed[[index]], excess, (np.maximum(at_bins(density), 0) * bins.widths)[None])

        return criterion_of
