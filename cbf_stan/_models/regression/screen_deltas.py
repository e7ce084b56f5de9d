"""The screen's analysis under priors on δ: each trial's evidence, and its posterior, at every δ.

Both are computed at a few knots and interpolated. They are smooth in log(1 + gain × δ), where the gain is the most that
the history adds to the trial's information in any direction, so the knots are Chebyshev's on that scale.

In shapes, R counts trials, K the δ, G the points of their grid and H hypotheses.
"""

import numpy as np
from numpy.polynomial.chebyshev import chebpts2, chebvander
from scipy.special import ndtri

from ..._core.priors import Hypothesis
from ..._evidence.likely_choice import Quadratics, likely_choice
from ..._evidence.selection import stated_accuracy
from ..._evidence.settings import CalibrationSettings
from ..._math import tensor
from ..._math.arrays import Array
from ..._math.criterion import NULL
from ..._math.tail_areas import Marginals, Peaks, marginals
from ..screening import Check, ScreenedPosteriors
from ..trials import FIELDS
from .screen_block import Block
from .screen_normalizers import GridNormalizer, SharedNormalizer

_EVIDENCE_ERROR = 0.1
"""CBF is taken as able to select any prior whose screened log Bayes factor is no further below 0 than this."""
_MOST_KNOTS, _MOST_POINTS = (24, 9, 6), (128, 24, 10)
"""The most knots and the most points of the grid along one axis, with one δ, with two and with three."""


class DeltaCurves:
    """A block's evidence and posteriors, on a grid of each δ from 0 to 1.

    `axis` has the values of one δ, `deltas` (G, K) the whole grid, and `components` (R, G) the effect's posteriors.
    `log_z` (R, G) is log Z less the normalizer's slopes times δ, up to a constant for each trial, and `z` its exp.
    """

    def __init__(self, block: Block, normalizer: GridNormalizer, informs_delta: bool) -> None:
        self.block, self.normalizer, self.informs_delta = block, normalizer, informs_delta
        target, count = normalizer.target(block), len(normalizer.slopes)
        alone = [target.weighted(weights[None]) for weights in np.eye(count)]
        self.quadratics = Quadratics.of(alone, block.start, target.prior_sd)
        gain = float(np.clip(np.median(self.quadratics.gain), 0.1, 1e6))
        span = np.log1p(gain)
        knots = chebpts2(min(4 + int(np.ceil(1.4 * span)), _MOST_KNOTS[count - 1]))[::-1]
        # A conflict piles the posterior up near δ = 0, so the grid is finer there.
        grid = 2 * np.linspace(0, 1, min(max(int(25 * span), 32), _MOST_POINTS[count - 1])) ** 1.5 - 1
        knot_axis, self.axis = (np.minimum(np.expm1(span * (at + 1) / 2) / gain, 1) for at in (knots, grid))
        self.deltas = tensor.cells(self.axis, count)
        linear = np.array([study.constant[0] for study in target.studies]) - normalizer.slopes
        start, log_z, parts = block.start, [], []
        for deltas in tensor.cells(knot_axis, count):
            density = target.weighted(deltas[None])
            peaks = Peaks.of(density, 1.0, start)
            start = np.where(np.isfinite(peaks.height)[:, None], peaks.mode, block.start)
            log_z.append(peaks.log_integral + deltas @ linear)
            parts.append(marginals(density, 1.0, peaks, block.quantity))
        matrix = np.linalg.solve(chebvander(knots, len(knots) - 1).T, chebvander(grid, len(knots) - 1).T).T

        def on_grid(values: Array) -> Array:
            """Return the polynomials (R, G) through values at the knots (R, any)."""
            return tensor.along(values.reshape(-1, *[len(knots)] * count), matrix, count).reshape(len(values), -1)

        at_knots = Marginals.stacked(parts)
        self.doubt, self.components = at_knots.doubt.max(axis=1), at_knots.mapped(on_grid)
        self.log_z = on_grid(np.where(np.isfinite(self.doubt)[:, None], np.column_stack(log_z), 0))
        self.z = np.exp(np.maximum(self.log_z - self.log_z.max(axis=1, keepdims=True), -300))

    def _posteriors(self, masses: Array) -> ScreenedPosteriors:
        """Return the posteriors in which the δ have masses on the grid in these proportions (R, G)."""
        weights = masses / masses.sum(axis=1, keepdims=True)
        mean_delta = weights @ (self.deltas @ self.normalizer.shares)
        return ScreenedPosteriors(self.components, weights, mean_delta, self.doubt, self.block.logarithmic)

    def under(self, prior: Hypothesis) -> ScreenedPosteriors:
        """Return the posteriors under a Beta prior on δ, or a mixture of them."""
        return self._posteriors(self.z * self.normalizer.prior_masses((prior,), self.axis))

    def at_best_delta(self) -> ScreenedPosteriors:
        """Return the posteriors at the point of the grid where each trial's evidence is highest, for one shared δ."""
        assert isinstance(self.normalizer, SharedNormalizer)
        best = np.argmax(self.log_z - self.normalizer.gentle(np.log(self.axis)), axis=1)
        return self._posteriors(np.eye(len(self.axis))[best * self.informs_delta])

    def calibrated_rows(
        self, settings: CalibrationSettings, threshold: float, truth: float, rng: np.random.Generator
    ) -> Array:
        """Return the rows (R, WIDTH) under CBF's likely choice, with bounds over all that it could select."""
        masses, least = self.normalizer.prior_masses(settings.priors, self.axis), stated_accuracy(settings.priors)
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
