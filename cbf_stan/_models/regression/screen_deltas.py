"""The screen's analysis under priors on δ: each trial's evidence curve, and its posterior at every δ.

Both are computed at a few knots and interpolated. They are smooth in log(1 + gain × δ), where the gain is the most that
the history adds to the trial's information in any direction, so the knots are Chebyshev's on that scale.

In shapes, R counts trials, G the points of a grid of δ and H hypotheses.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial.chebyshev import chebpts2, chebvander
from scipy.special import ndtri

from ..._core.priors import Hypothesis, discretize
from ..._evidence.likely_choice import Quadratics, likely_choice
from ..._evidence.selection import stated_accuracy
from ..._evidence.settings import CalibrationSettings
from ..._math.arrays import Array
from ..._math.criterion import NULL
from ..._math.spline import Normalizer
from ..._math.tail_areas import Marginals, Peaks, marginals
from ..screening import Check, ScreenedPosteriors
from ..trials import FIELDS
from .screen_block import Block

_EVIDENCE_ERROR = 0.1
"""CBF is taken as able to select any prior whose screened log Bayes factor is no further below 0 than this."""

_discretized = lru_cache(maxsize=16)(discretize)


class DeltaCurves:
    """A block's evidence curves and posteriors, on a grid of δ from 0 to 1.

    `deltas` (G,) is the grid, and `components` (R, G) the effect's posterior there. `log_z` (R, G) is log Z(δ) less
    the normalizer's slope times δ, up to a constant for each trial.
    """

    def __init__(self, block: Block, log_c: Normalizer, informs_delta: bool) -> None:
        target = block.target
        self.block, self.log_c, self.informs_delta = block, log_c, informs_delta
        self.quadratics = Quadratics.of(target, block.start, target.prior_sd)
        self.gain = float(np.clip(np.median(self.quadratics.gain.max(axis=1)), 0.1, 1e6))
        span = np.log1p(self.gain)
        knots = chebpts2(4 + int(np.ceil(1.4 * span)))
        # A conflict piles the posterior up near δ = 0, so the grid is finer there.
        grid = 2 * np.linspace(0, 1, int(np.clip(25 * span, 32, 128))) ** 1.5 - 1
        knot_deltas, self.deltas = (np.minimum(np.expm1(span * (at + 1) / 2) / self.gain, 1) for at in (knots, grid))
        start, log_z, parts = block.start, [], []
        for delta in knot_deltas[::-1]:
            peaks = Peaks.of(target, delta, start)
            start = np.where(np.isfinite(peaks.height)[:, None], peaks.mode, block.start)
            log_z.append(peaks.log_integral + delta * (target.studies[0].constant[0] - log_c.slope))
            parts.append(marginals(target, delta, peaks, block.quantity))
        degree = len(knots) - 1
        interpolation = np.linalg.solve(chebvander(knots[::-1], degree).T, chebvander(grid, degree).T)
        at_knots = Marginals.stacked(parts)
        self.doubt = at_knots.doubt.max(axis=1)
        self.components = at_knots.mapped(lambda values: values @ interpolation)
        self.log_z = np.where(np.isfinite(self.doubt)[:, None], np.column_stack(log_z), 0) @ interpolation
        self.z = np.exp(np.maximum(self.log_z - self.log_z.max(axis=1, keepdims=True), -300))

    def _log_normalizer(self, log_delta: Array) -> Array:
        """Return log C(δ) less its slope times δ, in the shape of `log_delta`."""
        return self.log_c(log_delta) - self.log_c.slope * np.exp(log_delta)

    def _prior_masses(self, priors: tuple[Hypothesis, ...]) -> Array:
        """Return each prior's mass over C(δ) on the grid (priors, G), so that times `z` it gives the posterior of δ.

        C(δ) changes fast near 0, so it is taken at the quadrature's own nodes. Each node's mass is then shared between
        the two nearest points of the grid.
        """
        nodes, log_priors = _discretized(priors, self.block.target.dimension)
        logs = log_priors - self._log_normalizer(nodes.log_delta)
        place = np.interp(nodes.delta, self.deltas, np.arange(len(self.deltas)))
        shares = np.maximum(1 - np.abs(place[:, None] - np.arange(len(self.deltas))), 0)
        return np.exp(np.maximum(logs - logs.max(), -300)) @ shares

    def _posteriors(self, masses: Array) -> ScreenedPosteriors:
        """Return the posteriors in which δ has masses on the grid in these proportions (R, G)."""
        weights = masses / masses.sum(axis=1, keepdims=True)
        return ScreenedPosteriors(self.components, weights, weights @ self.deltas, self.doubt, self.block.logarithmic)

    def under(self, prior: Hypothesis) -> ScreenedPosteriors:
        """Return the posteriors under a Beta prior on δ, or a mixture of them."""
        return self._posteriors(self.z * self._prior_masses((prior,)))

    def at_best_delta(self) -> ScreenedPosteriors:
        """Return the posteriors at the point of the grid where each trial's evidence is highest."""
        best = np.argmax(self.log_z - self._log_normalizer(np.log(self.deltas)), axis=1)
        return self._posteriors(np.eye(len(self.deltas))[best * self.informs_delta])

    def calibrated_rows(
        self, settings: CalibrationSettings, threshold: float, truth: float, rng: np.random.Generator
    ) -> Array:
        """Return the rows (R, WIDTH) under CBF's likely choice, with bounds over all that it could select."""
        masses, least = self._prior_masses(settings.priors), stated_accuracy(settings.priors)
        under_null = self._posteriors(self.z * masses[NULL])
        if not self.informs_delta:
            return under_null.rows(threshold, truth)
        choices = np.full(len(self.z), NULL)
        for trial in np.flatnonzero(np.isfinite(self.doubt)).tolist():
            own = masses * self.z[trial]
            choices[trial] = likely_choice(self.quadratics, trial, self.deltas, own, settings.hpdi, least, rng)
        rows = self._posteriors(self.z * masses[choices]).rows(threshold, truth)
        checks, evidence = rows[:, len(FIELDS) :], self.z @ masses.T
        is_possible = evidence >= evidence[:, NULL:] * np.exp(-_EVIDENCE_ERROR)
        for value, lowest in ((threshold, Check.LOWEST_AT_THRESHOLD), (truth, Check.LOWEST_AT_TRUTH)):
            below = np.minimum((self.z * under_null.component_cdfs(value)) @ masses.T / evidence, 1)
            checks[:, lowest] = ndtri(below.min(axis=1, where=is_possible, initial=1))
            checks[:, lowest + 1] = ndtri(below.max(axis=1, where=is_possible, initial=0))
        checks[:, [Check.LOW_PROBE, Check.HIGH_PROBE]] = under_null.interval()
        return rows
