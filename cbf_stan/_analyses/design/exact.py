"""The exact route of `design`, for a conjugate model: chances of success are taken over every outcome."""

from bisect import bisect_left
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from ..._core.diagnostics import Diagnostics
from ..._math.arrays import Array
from ..._models.conjugate.exact import ExactModel
from ..._models.conjugate.operating import ALPHA_SLACK, Chances, Operating, lowest_level
from ..._models.trials import AnalysisPlan
from ..._results.design import Assessment
from ..._work.run import Run
from . import levels
from .question import Question, Values
from .summary import Power, averages, summarize

_BEYOND = 10
"""How far outside the range to look, in SDs of the gap between the studies' estimates."""


class ExactDesign:
    """The `Assessor` of a conjugate model at one size. A method's `prior` is an index into the plan's priors.

    `inside` is a grid over the range of drift. `null_drifts` are those of its drifts at which the effect can be on its
    threshold, and `nulls` are the true values there. `truths` are the true values under which power is found.
    """

    diagnostics = Diagnostics({"method": "exact"})

    def __init__(self, model: ExactModel, question: Question, plan: AnalysisPlan, run: Run) -> None:
        self.model, self.question, self.plan, self.run = model, question, plan, run
        historical_se, *arm_ses = model.standard_errors
        question.refuse_wide_range(min(arm_ses))
        self.inside = question.grid(min(arm_ses) / 8, 80, 1600)
        self.reach = _BEYOND * float(np.hypot(historical_se, arm_ses[0]))
        possible, self.nulls = question.on_grid(model, True, self.inside)
        self.null_drifts = self.inside[possible]
        self.truths = question.draw_values(model, False) or [model.true_values(question.truth, {})]

    def _error_peaks(self, operating: Operating, prior: int, level: float, errors: Array) -> tuple[Array, list[Values]]:
        """Return the drifts at the tops of the type I error's high peaks, and the true values there.

        `errors` is the type I error at `null_drifts`. A top may lie between those, so each is sought on a finer grid.
        """
        padded, drifts = np.pad(errors, 1, constant_values=-1), self.null_drifts
        peaks = np.flatnonzero((errors >= padded[:-2]) & (errors > padded[2:]) & (errors >= 0.9 * errors.max()))
        tops = []
        for peak in peaks[np.argsort(-errors[peaks])[:6]]:
            fine = np.linspace(drifts[max(peak - 1, 0)], drifts[min(peak + 1, len(drifts) - 1)], 41)
            fine[np.abs(fine) < 1e-9 * np.ptp(fine)] = 0
            possible, truths = self.question.on_grid(self.model, True, fine := np.unique(fine))
            tops.append(fine[possible][np.argmax(operating.chances(truths)(prior, level))])
        return np.array(tops), self.question.on_grid(self.model, True, np.array(tops))[1]

    def _lowest_level(self, steps: Array | None, chances: list[Chances], prior: int) -> float:
        """Return the lowest level that holds the type I error to alpha under all the truths of `chances`.

        `steps` has the rising posterior probabilities that counts can give, and is None for continuous outcomes.
        """

        def type_i_error(level: float) -> float:
            return float(max(chance(prior, level).max() for chance in chances))

        alpha = self.question.alpha
        if steps is not None:
            first = bisect_left(steps, True, key=lambda level: type_i_error(level) <= alpha * ALPHA_SLACK)
            return levels.within_step(steps[first], steps[first + 1] if first + 1 < len(steps) else 1.0)
        return levels.just_above(lowest_level(type_i_error, alpha))

    def _level(self, operating: Operating, prior: int) -> tuple[float, float, float]:
        """Return the prior's level, the highest type I error that it has in the range, and the drift of that.

        The level is chosen again, with the peaks between the grid's points included, until it holds at those too.
        """
        chances, steps = [operating.chances(self.nulls)], operating.steps(prior)
        while True:
            level = self.question.rule.level if self.question.fixed else self._lowest_level(steps, chances, prior)
            drifts, tops = self._error_peaks(operating, prior, level, chances[0](prior, level))
            chances.append(operating.chances(tops))
            errors = chances[-1](prior, level) * (level < 1)
            if self.question.fixed or errors.max() <= self.question.alpha * ALPHA_SLACK:
                return level, float(errors.max()), float(drifts[np.argmax(errors)])

    @staticmethod
    def _success_chances(operating: Operating, truths: list[Values], prior: int, level: float) -> Array:
        """Return the chance of success (truths,) under each truth, computed in blocks of 500."""
        blocks = (truths[start : start + 500] for start in range(0, len(truths), 500))
        return np.concatenate([operating.chances(block)(prior, level) for block in blocks]) * (level < 1)

    def power(self) -> Power:
        operating = self.model.operating(self.plan, self.nulls + self.truths, False, self.run)
        level = self._level(operating, 0)[0]

        def power_at(level: float) -> float:
            return averages(self.question, self.truths, self._success_chances(operating, self.truths, 0, level))[
                "power"
            ]

        if (steps := operating.steps(0)) is None:
            return Power(power_at(level))
        # An outcome that can hardly occur makes a step too, so the jump is the largest of the next few.
        nearby = [power_at(candidate) for candidate in (level, *steps[steps < level][::-1][1:4], -1.0)[:4]]
        return Power(nearby[0], jump=max(float(np.diff(ndtri(np.clip(nearby, 1e-4, 1 - 1e-4))).max()), 1e-4))

    def assessments(self) -> list[Assessment]:
        question, model = self.question, self.model
        drifts = np.sort(np.concatenate([self.inside, question.beyond(self.reach, 160)]))
        inside = np.isin(drifts, self.inside)
        grids = question.on_grid(model, True, drifts), question.on_grid(model, False, drifts)
        centre, null_draws = [model.true_values(question.truth, {})], question.draw_values(model, True)
        operating = model.operating(
            self.plan, grids[0][1] + grids[1][1] + centre + self.truths + null_draws, True, self.run
        )
        in_range = self.nulls + centre + question.on_grid(model, False, self.inside)[1]
        at_nulls, at_centre = operating.chances(self.nulls), operating.chances(centre)
        assessments = []
        for prior in range(len(self.plan.priors)):
            level, error, worst_drift = self._level(operating, prior)
            chances_under = partial(self._success_chances, operating, prior=prior, level=level)
            curves = np.full((2, 2, len(drifts)), np.nan)
            for curve, (possible, truths) in zip(curves, grids, strict=True):
                if truths:
                    curve[0, possible], curve[1, possible] = chances_under(truths), 0
            row = {
                "level": level,
                "level_se": 0.0,
                "type_i_error": error,
                "type_i_error_se": 0.0,
                "worst_drift": worst_drift,
            }
            row |= averages(
                question, self.truths, chances_under(self.truths), chances_under(null_draws) if null_draws else None
            )
            trade_off = np.array([(at_nulls(prior, at).max(), at_centre(prior, at)[0]) for at in levels.TRADE_OFF]).T
            assessment = summarize(model, row, drifts, inside, curves, trade_off, operating.successes(prior, level))
            assessments.append(
                replace(assessment, reversal=operating.reversal(prior, level, in_range) if level < 1 else None)
            )
        return assessments
