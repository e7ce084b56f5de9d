"""A design of a conjugate model, over every outcome."""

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
    """See `Assessor`."""

    diagnostics = Diagnostics({"method": "exact"})

    def __init__(self, model: ExactModel, question: Question, plan: AnalysisPlan, run: Run) -> None:
        self.model, self.question, self.plan, self.run = model, question, plan, run
        past, *own = model.standard_errors
        question.refuse_wide_range(min(own))
        self.inside, self.reach = question.grid(min(own) / 8, 80, 1600), _BEYOND * float(np.hypot(past, own[0]))
        possible, self.nulls = question.on_grid(model, True, self.inside)
        self.null_drifts = self.inside[possible]
        self.truths = question.draw_values(model, False) or [model.true_values(question.truth, {})]

    def _worst(self, operating: Operating, prior: int, level: float, errors: Array) -> tuple[Array, list[Values]]:
        """The drift at the top of each high peak of the type I error, which may lie between the grid's points."""
        padded, drifts = np.pad(errors, 1, constant_values=-1), self.null_drifts
        peaks = np.flatnonzero((errors >= padded[:-2]) & (errors > padded[2:]) & (errors >= 0.9 * errors.max()))
        tops = []
        for peak in peaks[np.argsort(-errors[peaks])[:6]]:
            fine = np.linspace(drifts[max(peak - 1, 0)], drifts[min(peak + 1, len(drifts) - 1)], 41)
            fine[np.abs(fine) < 1e-9 * np.ptp(fine)] = 0
            possible, truths = self.question.on_grid(self.model, True, fine := np.unique(fine))
            tops.append(fine[possible][np.argmax(operating.chances(truths)(prior, level))])
        return np.array(tops), self.question.on_grid(self.model, True, np.array(tops))[1]

    def _lowest(self, steps: Array | None, chances: list[Chances], prior: int) -> float:
        def type_i_error(level: float) -> float:
            return float(max(each(prior, level).max() for each in chances))

        alpha = self.question.alpha
        if steps is not None:
            first = bisect_left(steps, True, key=lambda level: type_i_error(level) <= alpha * ALPHA_SLACK)
            return levels.within_step(steps[first], steps[first + 1] if first + 1 < len(steps) else 1.0)
        return levels.just_above(lowest_level(type_i_error, alpha))

    def _level(self, operating: Operating, prior: int) -> tuple[float, float, float]:
        """With the highest type I error in the range, and its drift."""
        chances, steps = [operating.chances(self.nulls)], operating.steps(prior)
        while True:
            level = self.question.rule.level if self.question.fixed else self._lowest(steps, chances, prior)
            drifts, tops = self._worst(operating, prior, level, chances[0](prior, level))
            chances.append(operating.chances(tops))
            errors = chances[-1](prior, level) * (level < 1)
            if self.question.fixed or errors.max() <= self.question.alpha * ALPHA_SLACK:
                return level, float(errors.max()), float(drifts[np.argmax(errors)])

    @staticmethod
    def _each(operating: Operating, truths: list[Values], prior: int, level: float) -> Array:
        blocks = (truths[start : start + 500] for start in range(0, len(truths), 500))
        return np.concatenate([operating.chances(block)(prior, level) for block in blocks]) * (level < 1)

    def power(self) -> Power:
        operating = self.model.operating(self.plan, self.nulls + self.truths, False, self.run)
        level = self._level(operating, 0)[0]

        def at(level: float) -> float:
            return averages(self.question, self.truths, self._each(operating, self.truths, 0, level))["power"]

        if (steps := operating.steps(0)) is None:
            return Power(at(level))
        # An outcome that can hardly occur makes a step too, so the jump is the largest of the next few.
        nearby = [at(each) for each in (level, *steps[steps < level][::-1][1:4], -1.0)[:4]]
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
        within, at_centre, found = operating.chances(self.nulls), operating.chances(centre), []
        for prior in range(len(self.plan.priors)):
            level, error, worst = self._level(operating, prior)
            each = partial(self._each, operating, prior=prior, level=level)
            curves = np.full((2, 2, len(drifts)), np.nan)
            for curve, (possible, truths) in zip(curves, grids, strict=True):
                if truths:
                    curve[0, possible], curve[1, possible] = each(truths), 0
            row = {"level": level, "level_se": 0.0, "type_i_error": error, "type_i_error_se": 0.0, "worst_drift": worst}
            row |= averages(question, self.truths, each(self.truths), each(null_draws) if null_draws else None)
            trade_off = np.array([(within(prior, at).max(), at_centre(prior, at)[0]) for at in levels.TRADE_OFF]).T
            assessment = summarize(model, row, drifts, inside, curves, trade_off, operating.successes(prior, level))
            found.append(
                replace(assessment, reversal=operating.reversal(prior, level, in_range) if level < 1 else None)
            )
        return found
