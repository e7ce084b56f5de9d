"""The screen of a regression: Laplace's approximation to a block of simulated trials, under any prior."""

from functools import cache, partial

import numpy as np

from ..._core.priors import CBF, Comparator, ControlPrior, EmpiricalBayes, Fixed, Hypothesis
from ..._math.arrays import Array
from ..._math.newton import laplace
from ..._math.tail_areas import Peaks, marginals
from ..._work.run import Run
from ..integrators import Integrator
from ..screening import ScreenedPosteriors, unscreened
from ..trials import AnalysisPlan
from .problem import RegressionProblem
from .published_comparators import PublishedComparators
from .screen_block import Block
from .screen_comparators import MixturePrior, PublishedMixture
from .screen_deltas import DeltaCurves
from .screen_normalizers import GridNormalizer, SeparateNormalizer, SharedNormalizer
from .separate_fit import DeltaPerStudy


class RegressionScreen:
    """The `Screen` of a regression."""

    def __init__(
        self,
        problem: RegressionProblem,
        plan: AnalysisPlan,
        informs_delta: bool,
        integrator: Integrator,
        published: PublishedComparators | None,
        run: Run,
    ) -> None:
        """Fit the history once for each prior that has no δ. `informs_delta` is whether the design can inform δ."""
        self.problem, self.plan, self.informs_delta = problem, plan, informs_delta
        self.shared = SharedNormalizer(problem)
        self.under_beta: GridNormalizer = self.shared
        if isinstance(integrator, DeltaPerStudy) and any(isinstance(prior, str | Hypothesis) for prior in plan.priors):
            self.under_beta = SeparateNormalizer(problem, integrator.sizes)
        self.mixtures = {
            prior: _mixture(problem, published, prior, run) for prior in plan.priors if isinstance(prior, Comparator)
        }

    def __call__(self, outcomes: Array, truth: float, run: Run) -> Array:
        problem, plan, threshold = self.problem, self.plan, self.plan.rule.threshold
        rows = unscreened(len(plan.priors), len(outcomes))
        with np.errstate(all="ignore"):
            block = self._block(outcomes)
            curves = cache(partial(DeltaCurves, block, informs_delta=self.informs_delta))
            for index, prior in enumerate(plan.priors):
                if isinstance(prior, Fixed):
                    rows[index] = _at_fixed_delta(block, prior.delta).rows(threshold, truth)
                elif isinstance(prior, EmpiricalBayes):
                    rows[index] = curves(self.shared).at_best_delta().rows(threshold, truth)
                elif isinstance(prior, Comparator):
                    rows[index] = self.mixtures[prior].posteriors(problem, block).rows(threshold, truth)
                elif isinstance(prior, Hypothesis):
                    rows[index] = curves(self.under_beta).under(prior).rows(threshold, truth)
                elif prior == CBF:
                    settings, rng = plan.calibration_settings, run.rng(CBF)
                    rows[index] = curves(self.under_beta).calibrated_rows(settings, threshold, truth, rng)
        return rows

    def _block(self, outcomes: Array) -> Block:
        """Return these trials' density, with their modes at δ = 1/2, from which every other search starts."""
        problem, effect = self.problem, self.plan.rule.effect
        target = problem.target(outcomes)
        first, _ = laplace(target.take(np.zeros(1, int)), 0.5, problem.typical_point()[None])
        start, _ = laplace(target, 0.5, np.repeat(first, len(outcomes), axis=0), iterations=40)
        logarithmic = problem.contrasts.no_effect.get(effect) == 1

        def quantity(points: Array) -> Array:
            values = problem.one_effect(problem.quantities(target, points), effect)
            return np.log(values) if logarithmic else values

        return Block(outcomes, target, start, quantity, logarithmic)


def _mixture(
    problem: RegressionProblem, published: PublishedComparators | None, prior: Comparator, run: Run
) -> MixturePrior:
    """Return a prior that has no δ as a mixture of normals. `published` is None for a history of patients' rows."""
    if published:
        return PublishedMixture(published, prior)
    assert not isinstance(prior, ControlPrior)
    return MixturePrior(problem, prior, run)


def _at_fixed_delta(block: Block, delta: float) -> ScreenedPosteriors:
    """Return the posteriors under a power prior with this δ."""
    marginal = marginals(block.target, delta, Peaks.of(block.target, delta, block.start), block.quantity)
    ones = np.ones((len(block.start), 1))
    components = marginal.mapped(lambda values: values[:, None])
    return ScreenedPosteriors(components, ones, delta * ones[:, 0], marginal.doubt, block.logarithmic)
