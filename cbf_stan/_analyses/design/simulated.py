"""A design of a regression or a custom model, from simulated trials.

The level comes from trials across the range of drift, with more wherever the type I error could be highest. New trials
at the worst drift then check it, and theirs is the error that is reported.
"""

from functools import cached_property

import numpy as np

from ..._core.diagnostics import Diagnostics
from ..._math.arrays import Array
from ..._models.sampled import SampledModel
from ..._models.sampled_trials import true_point
from ..._models.trials import AnalysisPlan
from ..._results.design import Assessment
from ..._results.simulation import is_null
from ..._work.run import Run
from ..scenarios import trial_warnings
from . import levels
from .bank import Bank
from .question import Question, Values
from .summary import Power, averages, mean_of, summarize

_ROUNDS = 6
_SKETCH = 480
"""The most trials for a curve that decides nothing: power across the range, and the error outside it."""
_BEYOND = 6
"""How far outside the range to look, in the trial's own standard errors of what drifts."""
_LISTED = (
    "These trials cannot be reweighted to other drifts, as where each draws parameters of its own. So the type I error "
    "was found only at drifts about one standard error apart, and may be a little higher between them."
)


class SimulatedDesign:
    """See `Assessor`."""

    def __init__(
        self, model: SampledModel, question: Question, plan: AnalysisPlan, trials: int, run: Run, name: str
    ) -> None:
        """`name` must be unique in the run."""
        self.model, self.question, self.plan, self.trials, self.run, self.name = (
            model,
            question,
            plan,
            trials,
            run,
            name,
        )
        self.banks: list[Bank] = []
        self.warnings: list[str] = []
        self.priors, self.scale = range(len(plan.priors)), self._scale()
        question.refuse_wide_range(self.scale)
        self.inside = question.grid(self.scale / 4, 8, 160)
        possible, self.nulls = question.on_grid(model, True, self.inside)
        self.null_drifts, self.choosing = self.inside[possible], self._bank(True, self.nulls, "level")
        self._spread(self.choosing, trials // 2, 4)
        self._sharpen()

    def _bank(self, null: bool, truths: list[Values], purpose: str) -> Bank:
        self.banks.append(Bank(self.model, self.plan, null, truths, self.run, f"{self.name}: {purpose}"))
        return self.banks[-1]

    def _spread(self, bank: Bank, total: int, stride: int) -> None:
        counts = np.zeros_like(bank.counts)
        places = np.unique([*range(0, counts.shape[1] - stride // 2, stride), counts.shape[1] - 1])
        counts[:, places] = max(total // len(places), min(self.trials, 20))
        bank.extend(counts)

    def _scale(self) -> float:
        """The standard error with which the trial alone would estimate the drift, were all else known."""
        question, problem = self.question, self.model.problem
        step = (question.high - question.low) / 100 or 1e-4
        centre = question.values(self.model, True, 0.0)
        moved = question.drifting and (
            question.values(self.model, True, step) or question.values(self.model, True, -step)
        )
        if not centre or not moved:
            return 100 * step
        theta = true_point(self.model, centre)
        way = (true_point(self.model, moved) - theta) / step
        outcome = problem.new_trial(theta, self.run.fork("scale"))
        information = way @ problem.target(outcome[None]).curvature(theta[None], 0.0)[2][0] @ way
        return float(information**-0.5) if 0 < information < np.inf else 25 * step

    def _exceeding(self, prior: int) -> tuple[Array, Array]:
        """Falling probabilities, and the highest type I error in the range once each of them succeeds."""
        found, weights = self.choosing.probabilities(prior), self.choosing.weights(prior)
        order = np.argsort(-found, kind="stable")
        return found[order], np.cumsum(weights[order], axis=0).max(axis=1)

    def _level(self, prior: int, alpha: float | None = None) -> float:
        if self.question.fixed:
            return self.question.rule.level
        found, errors = self._exceeding(prior)
        allowed = int(np.searchsorted(errors, (self.question.alpha if alpha is None else alpha) + 1e-12, side="right"))
        return levels.just_above(float(found[min(allowed, len(found) - 1)]))

    def _sharpen(self) -> None:
        """Add trials until each drift that could be the worst is known as if it had `trials` of its own."""
        bank, wanted = self.choosing, self.trials * (0.5 if self.question.fixed else 0.9)
        for _ in range(_ROUNDS):
            counts = bank.counts.copy()
            for prior in self.priors:
                errors = np.nan_to_num(bank.curve(prior, self._level(prior))[0], nan=-1)
                size, top = 1 / np.maximum((bank.weights(prior) ** 2).sum(axis=0), 1e-300), errors.max()
                room = errors + 2 * np.sqrt(np.maximum(errors, top / 4) / size) - top
                due = (room >= 0) & (size < wanted) & (errors >= 0)
                while due.any():
                    place = np.flatnonzero(due)[np.argmax(room[due])]
                    counts[prior, place] += int(np.clip(wanted - size[place], self.trials / 20, self.trials / 2)) + 1
                    due &= np.abs(self.null_drifts - self.null_drifts[place]) > 1.5 * self.scale * bank.reweights
            if (counts == bank.counts).all():
                return
            bank.extend(counts)

    def _level_span(self, prior: int) -> tuple[float, float]:
        """The level that a type I error one standard error higher, and lower, would give."""
        alpha = self.question.alpha
        se = np.sqrt(alpha * (1 - alpha) / self.trials)
        return self._level(prior, alpha + se), self._level(prior, max(alpha - se, 0))

    def _at_draws(self, null: bool) -> tuple[list[Values], Bank]:
        """One trial for each of `trials` draws, taken in a random order and again from the start if they run out."""
        question = self.question
        order = np.resize(self.run.rng("draws").permutation(len(question.draws)), self.trials)
        used, counts = np.unique(order, return_counts=True)
        truths = question.draw_values(self.model, null, used)
        bank = self._bank(null, truths, "average type I error" if null else "assurance")
        bank.extend(np.tile(counts, (len(self.priors), 1)), reweighted=False)
        return [truths[place] for place in np.repeat(np.arange(len(used)), counts)], bank

    @cached_property
    def _powering(self) -> tuple[list[Values], Bank]:
        """Each trial's truth, and the trials."""
        if self.question.draws:
            return self._at_draws(False)
        truths = [self.model.true_values(self.question.truth, {})]
        bank = self._bank(False, truths, "power")
        bank.extend(np.full_like(bank.counts, count := max(3 * self.trials // 4, 2)))
        return truths * count, bank

    def _averages(self, prior: int, nulls: Bank | None = None) -> dict[str, float]:
        """Their errors include the level's."""
        truths, bank = self._powering

        def at(level: float) -> dict[str, float]:
            errors = None if nulls is None else nulls.probabilities(prior) > level
            return averages(self.question, truths, bank.probabilities(prior) > level, errors)

        row, lower, higher = map(at, (self._level(prior), *self._level_span(prior)))
        for name in row.keys() & {"power", "assurance"}:
            row[f"{name}_se"] = float(np.hypot(row[f"{name}_se"], (lower[name] - higher[name]) / 2))
        return row

    def power(self) -> Power:
        row = self._averages(0)
        return Power(row["power"], row["power_se"])

    def _checked(self) -> list[dict[str, float]]:
        """A level that fails its check is chosen again from twice the trials, and checked on new ones."""
        alpha, rows, due = self.question.alpha, dict[int, dict[str, float]](), list(self.priors)
        allowed = alpha + 2.5 * np.sqrt(alpha * (1 - alpha) / self.trials)
        for attempt in ("check", "second check"):
            bank = self._bank(True, self.nulls, attempt)
            worst = {prior: np.nanargmax(self.choosing.curve(prior, self._level(prior))[0]) for prior in due}
            counts = np.zeros_like(bank.counts)
            counts[due, list(worst.values())] = self.trials
            bank.extend(counts, reweighted=False)
            for prior in due:
                level, (lower, higher) = self._level(prior), self._level_span(prior)
                error, se = mean_of(bank.probabilities(prior) > level)
                rows[prior] = {"level": level, "level_se": (higher - lower) / 2, "type_i_error": error}
                rows[prior] |= {"type_i_error_se": se, "worst_drift": float(self.null_drifts[worst[prior]])}
            due = [prior for prior in due if rows[prior]["type_i_error"] > allowed and not self.question.fixed]
            if not due or attempt != "check":
                break
            self.choosing.extend(self.choosing.counts * (1 + np.isin(self.priors, due))[:, None])
        self.warnings += [
            f"Under {self.plan.priors[prior]}, new trials give the level a type I error of "
            f"{rows[prior]['type_i_error']:.3f}, which is clearly above {alpha:g}. Raise trials."
            for prior in due
        ]
        return [rows[prior] for prior in self.priors]

    def _on_grid(self, null: bool, drifts: Array, total: int, purpose: str) -> tuple[Array, Bank | None]:
        """The drifts that have a truth, and trials spread over them."""
        possible, truths = self.question.on_grid(self.model, null, drifts)
        if not truths:
            return drifts[possible], None
        self._spread(bank := self._bank(null, truths, purpose), total, 4)
        return drifts[possible], bank

    def assessments(self) -> list[Assessment]:
        question, rows = self.question, self._checked()
        outside = question.beyond(_BEYOND * self.scale, 2 * _BEYOND)
        drifts, sweep = np.sort(np.concatenate([self.inside, outside])), self.inside.any() or bool(question.draws)
        parts = [
            (0, self.null_drifts, self.choosing),
            *(
                (0, *self._on_grid(True, side, min(self.trials // 6, _SKETCH // 3), name))
                for side, name in zip(np.split(outside, 2), ("below", "above"), strict=True)
            ),
            (
                1,
                *(
                    self._on_grid(False, self.inside, min(self.trials // 2, _SKETCH), "power by drift")
                    if sweep
                    else (self.inside, self._powering[1])
                ),
            ),
        ]
        nulls, found = self._at_draws(True)[1] if question.draws else None, []
        real = np.array([not is_null(each, question.rule) for each in self._powering[0]])
        for prior, row in enumerate(rows):
            curves = np.full((2, 2, len(drifts)), np.nan)
            for kind, at, bank in parts:
                if bank:
                    curves[kind][:, np.searchsorted(drifts, at)] = bank.curve(prior, row["level"])
            probabilities, errors = self._exceeding(prior)
            worst = np.append(0, errors)[np.searchsorted(-probabilities, -levels.TRADE_OFF)]
            power = (self._powering[1].probabilities(prior)[real] > levels.TRADE_OFF[:, None]).mean(axis=1)
            row |= self._averages(prior, nulls)
            found.append(
                summarize(self.model, row, drifts, np.isin(drifts, self.inside), curves, np.array([worst, power]))
            )
        return found

    @property
    def diagnostics(self) -> Diagnostics:
        analyses, failed, flagged = np.sum([bank.troubles() for bank in self.banks], axis=0).T
        warnings = self.warnings + trial_warnings(int(failed.sum()), float((flagged / analyses).max()))
        warnings += [_LISTED] * (len(self.nulls) > 1 and not self.choosing.reweights)
        values = {"method": "simulation", "analyses": int(analyses.sum())}
        return Diagnostics(values | {"failed": int(failed.sum()), "flagged": int(flagged.sum())}, tuple(warnings))
