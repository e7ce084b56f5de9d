"""The simulated route of `design`, for a regression or a custom model.

The level comes from trials across the range of drift, with more wherever the type I error could be highest. New trials
at the worst drift then check it, and theirs is the error that is reported.
"""

import math
from dataclasses import asdict
from functools import cached_property, reduce

import numpy as np

from ..._core.diagnostics import Diagnostics
from ..._math.arrays import Array
from ..._models.sampled import SampledModel
from ..._models.trial_analyser import TrialAnalyser
from ..._models.trials import AnalysisPlan, Routes
from ..._results.design import Assessment
from ..._work.run import Run
from ..scenarios import trial_warnings
from . import levels
from .bank import Bank
from .question import Question, Values
from .summary import Power, averages, have_effect, mean_of, summarize

_MOST_ROUNDS = 6
"""The most times that trials are added at the drifts that could be the worst."""
_MOST_CURVE_TRIALS, _MOST_SCREENED_CURVE_TRIALS = 480, 4000
"""The most trials for a curve that decides nothing, if all are analysed in full and if they are screened.

Those curves are the power across the range, and the type I error outside it, which has a share on each side.
"""
_BEYOND = 6
"""How far outside the range to look, in the trial's own standard errors of what drifts."""
_NOT_REWEIGHTED = (
    "These trials cannot be reweighted to other drifts, as where each draws parameters of its own. So the type I error "
    "was found only at drifts about one standard error apart, and may be a little higher between them."
)


class SimulatedDesign:
    """The `Assessor` of a sampled model at one size. A method's `prior` is an index into the plan's priors.

    `inside` is a grid over the range of drift. `null_drifts` are those of its drifts at which the effect can be on its
    threshold, and `nulls` are the true values there. `level_bank` has the trials at those that choose the levels.
    """

    def __init__(
        self, model: SampledModel, question: Question, plan: AnalysisPlan, trials: int, run: Run, name: str
    ) -> None:
        """Simulate the trials that choose the levels.

        `trials` is the number that will check each level. `name` labels the seeds, so it must be unique in the run.
        """
        self.model, self.question, self.plan = model, question, plan
        self.trials, self.run, self.name = trials, run, name
        self.analyser = TrialAnalyser.of(model, plan, run)
        self.banks: list[Bank] = []
        self.warnings: list[str] = []
        self.priors = range(len(plan.priors))
        self.drift_se = self._drift_standard_error()
        question.refuse_wide_range(self.drift_se)
        self.inside = question.grid(self.drift_se / 4, 8, 160)
        possible, self.nulls = question.on_grid(model, True, self.inside)
        self.null_drifts = self.inside[possible]
        self.level_bank = self._bank(True, self.nulls, "level")
        self._spread(self.level_bank, trials // 2, 4)
        self._refine_worst_drifts()
        self.level_bank.trials.settle(self._level)

    def _bank(self, null: bool, truths: list[Values], purpose: str, reweighted: bool = True) -> Bank:
        """Return a new, empty bank at these truths, whose analyses will count in the diagnostics."""
        self.banks.append(Bank(self.analyser, null, truths, reweighted, self.run, f"{self.name}: {purpose}"))
        return self.banks[-1]

    def _spread(self, bank: Bank, total: int, stride: int) -> None:
        """Spread about `total` trials evenly over every `stride`-th truth of the bank, and its last one."""
        counts = np.zeros_like(bank.counts)
        places = np.unique([*range(0, counts.shape[1] - stride // 2, stride), counts.shape[1] - 1])
        counts[:, places] = max(total // len(places), min(self.trials, 20))
        bank.extend(counts)

    def _drift_standard_error(self) -> float:
        """Return the standard error with which the trial alone would estimate the drift, were all else known."""
        question, problem = self.question, self.model.problem
        step = (question.high - question.low) / 100 or 1e-4
        centre = question.values(self.model, True, 0.0)
        moved = question.drifting and (
            question.values(self.model, True, step) or question.values(self.model, True, -step)
        )
        if not centre or not moved:
            return 100 * step
        theta = problem.true_point(centre)
        direction = (problem.true_point(moved) - theta) / step
        outcome = problem.new_trial(theta, self.run.fork("scale"))
        information = direction @ problem.target(outcome[None]).curvature(theta[None], 0.0)[2][0] @ direction
        return float(information**-0.5) if 0 < information < np.inf else 25 * step

    def _errors_by_probability(self, prior: int) -> tuple[Array, Array]:
        """Return the trials' posterior probabilities in falling order, and a type I error for each (trials,).

        That error is the highest in the range of drift, if this trial and all before it succeed.
        """
        probabilities = self.level_bank.probabilities(prior)
        order = np.argsort(-probabilities, kind="stable")
        errors = (np.cumsum(weights[order]) for weights in self.level_bank.weights(prior))
        return probabilities[order], reduce(np.maximum, errors)

    def _level(self, prior: int, alpha: float | None = None) -> float:
        """Return the user's level, or else the lowest that holds `alpha`, which by default is the question's."""
        if self.question.fixed:
            return self.question.rule.level
        probabilities, errors = self._errors_by_probability(prior)
        allowed = int(np.searchsorted(errors, (self.question.alpha if alpha is None else alpha) + 1e-12, side="right"))
        return levels.just_above(float(probabilities[min(allowed, len(probabilities) - 1)]))

    def _refine_worst_drifts(self) -> None:
        """Add trials until each drift that could be the worst is known as if it had `trials` of its own."""
        bank, wanted = self.level_bank, self.trials * (0.5 if self.question.fixed else 0.9)
        for _ in range(_MOST_ROUNDS):
            counts = bank.counts.copy()
            for prior in self.priors:
                errors = np.nan_to_num(bank.curve(prior, self._level(prior))[0], nan=-1)
                effective_trials = bank.effective_trials(prior)
                highest = errors.max()
                # A drift could be the worst if its error is within two standard errors of the highest.
                excess = errors + 2 * np.sqrt(np.maximum(errors, highest / 4) / effective_trials) - highest
                due = (excess >= 0) & (effective_trials < wanted) & (errors >= 0)
                while due.any():
                    place = np.flatnonzero(due)[np.argmax(excess[due])]
                    counts[prior, place] += (
                        int(np.clip(wanted - effective_trials[place], self.trials / 20, self.trials / 2)) + 1
                    )
                    due &= np.abs(self.null_drifts - self.null_drifts[place]) > 1.5 * self.drift_se * bank.reweights
            if (counts == bank.counts).all():
                return
            bank.extend(counts)

    def _level_span(self, prior: int) -> tuple[float, float]:
        """Return the levels that an alpha one standard error higher, and one lower, would give."""
        alpha = self.question.alpha
        screening_error = self.level_bank.trials.screening_error(prior, self._level(prior))
        se = np.hypot(np.sqrt(alpha * (1 - alpha) / self.trials), screening_error)
        return self._level(prior, alpha + se), self._level(prior, max(alpha - se, 0))

    def _at_draws(self, null: bool) -> tuple[list[Values], Bank]:
        """Simulate one trial for each of `trials` draws of the truth, and return each trial's truth and the bank.

        The draws are taken in a random order, and again from the start if they run out. With `null`, each has its
        effect put on the threshold.
        """
        question = self.question
        order = np.resize(self.run.rng("draws").permutation(len(question.draws)), self.trials)
        used, counts = np.unique(order, return_counts=True)
        truths = question.draw_values(self.model, null, used)
        bank = self._bank(null, truths, "average type I error" if null else "assurance", reweighted=False)
        bank.extend(np.tile(counts, (len(self.priors), 1)))
        bank.trials.settle(self._level)
        return [truths[place] for place in np.repeat(np.arange(len(used)), counts)], bank

    @cached_property
    def _power_trials(self) -> tuple[list[Values], Bank]:
        """The trials that estimate the power with no drift: each trial's truth, and their bank."""
        if self.question.draws:
            return self._at_draws(False)
        truths = [self.model.true_values(self.question.truth, {})]
        bank = self._bank(False, truths, "power")
        bank.extend(np.full_like(bank.counts, count := max(3 * self.trials // 4, 2)))
        bank.trials.settle(self._level)
        return truths * count, bank

    def _averages(self, prior: int, nulls: Bank | None = None) -> dict[str, float]:
        """Return the power at the prior's level; with trials at `nulls`, also the assurance and average type I error.

        The errors of the power and the assurance include that of the level, and each error includes the screen's.
        """
        truths, bank = self._power_trials

        def at_level(level: float) -> dict[str, float]:
            errors = None if nulls is None else nulls.probabilities(prior) > level
            return averages(self.question, truths, bank.probabilities(prior) > level, errors)

        row, lower, higher = map(at_level, (self._level(prior), *self._level_span(prior)))
        for name in row.keys() & {"power", "assurance"}:
            row[f"{name}_se"] = float(np.hypot(row[f"{name}_se"], (lower[name] - higher[name]) / 2))
        for name, own in (("power", bank), ("assurance", bank), ("average_type_i_error", nulls)):
            if own and name in row:
                row[f"{name}_se"] = math.hypot(row[f"{name}_se"], own.trials.screening_error(prior, self._level(prior)))
        return row

    def power(self) -> Power:
        row = self._averages(0)
        return Power(row["power"], row["power_se"])

    def _checked_levels(self) -> list[dict[str, float]]:
        """Return a row for each prior, with its level and the type I error that new trials give at its worst drift.

        A level that fails its check is chosen again from twice the trials, and checked on new ones. A second failure
        adds a warning.
        """
        alpha = self.question.alpha
        rows: dict[int, dict[str, float]] = {}
        unconfirmed = list(self.priors)
        allowed = alpha + 2.5 * np.sqrt(alpha * (1 - alpha) / self.trials)
        for attempt in ("check", "second check"):
            bank = self._bank(True, self.nulls, attempt, reweighted=False)
            worst = {prior: np.nanargmax(self.level_bank.curve(prior, self._level(prior))[0]) for prior in unconfirmed}
            counts = np.zeros_like(bank.counts)
            counts[unconfirmed, list(worst.values())] = self.trials
            bank.extend(counts)
            bank.trials.settle(self._level)
            for prior in unconfirmed:
                level, (lower, higher) = self._level(prior), self._level_span(prior)
                error, se = mean_of(bank.probabilities(prior) > level)
                se = math.hypot(se, bank.trials.screening_error(prior, level))
                rows[prior] = {"level": level, "level_se": (higher - lower) / 2, "type_i_error": error}
                rows[prior] |= {"type_i_error_se": se, "worst_drift": float(self.null_drifts[worst[prior]])}
            unconfirmed = [
                prior for prior in unconfirmed if rows[prior]["type_i_error"] > allowed and not self.question.fixed
            ]
            if not unconfirmed or attempt != "check":
                break
            self.level_bank.extend(self.level_bank.counts * (1 + np.isin(self.priors, unconfirmed))[:, None])
            self.level_bank.trials.settle(self._level)
        self.warnings += [
            f"Under {self.plan.priors[prior]}, new trials give the level a type I error of "
            f"{rows[prior]['type_i_error']:.3f}, which is clearly above {alpha:g}. Raise trials."
            for prior in unconfirmed
        ]
        return [rows[prior] for prior in self.priors]

    def _on_grid(self, null: bool, drifts: Array, total: int, purpose: str) -> tuple[Array, Bank | None]:
        """Return the drifts that have a truth, and a bank of about `total` trials over them; None if none has one."""
        possible, truths = self.question.on_grid(self.model, null, drifts)
        if not truths:
            return drifts[possible], None
        self._spread(bank := self._bank(null, truths, purpose), total, 4)
        # Each point of a curve rests on a part of the trials, so its own error is several times that of their count.
        bank.trials.settle(self._level, share=1.0)
        return drifts[possible], bank

    def assessments(self) -> list[Assessment]:
        question = self.question
        rows = self._checked_levels()
        outside = question.beyond(_BEYOND * self.drift_se, 2 * _BEYOND)
        drifts = np.sort(np.concatenate([self.inside, outside]))
        pieces = self._curve_pieces(outside)
        nulls = self._at_draws(True)[1] if question.draws else None
        truths, power_bank = self._power_trials
        power_bank.trials.settle(self._level)  # a check that failed has moved the level
        has_effect = have_effect(truths, question.rule)
        assessments = []
        for prior, row in enumerate(rows):
            curves = np.full((2, 2, len(drifts)), np.nan)
            for curve_index, piece_drifts, bank in pieces:
                if bank:
                    curves[curve_index][:, np.searchsorted(drifts, piece_drifts)] = bank.curve(prior, row["level"])
            probabilities, errors = self._errors_by_probability(prior)
            worst = np.append(0, errors)[np.searchsorted(-probabilities, -levels.TRADE_OFF)]
            rising = np.sort(power_bank.probabilities(prior)[has_effect])
            power = 1 - np.searchsorted(rising, levels.TRADE_OFF, side="right") / len(rising)
            row |= self._averages(prior, nulls)
            if not question.draws:
                # The trials with no drift know that power best, and the range's extremes must include it.
                at_zero = np.isin(drifts, self.inside) & (drifts == 0)
                curves[1][:, at_zero] = [[row["power"]], [row["power_se"]]]
            assessments.append(
                summarize(self.model, row, drifts, np.isin(drifts, self.inside), curves, np.array([worst, power]))
            )
        return assessments

    def _curve_pieces(self, outside: Array) -> list[tuple[int, Array, Bank | None]]:
        """Simulate the curves over drift, and return their pieces as (curve, drifts, bank).

        Curve 0 is the type I error, in the range and at the drifts `outside` it. Curve 1 is the power in the range.
        """
        pieces: list[tuple[int, Array, Bank | None]] = [(0, self.null_drifts, self.level_bank)]
        total = min(self.trials // 2, _MOST_SCREENED_CURVE_TRIALS if self.analyser.screen else _MOST_CURVE_TRIALS)
        for side, name in zip(np.split(outside, 2), ("below", "above"), strict=True):
            pieces.append((0, *self._on_grid(True, side, total // (2 if self.analyser.screen else 3), name)))
        if self.inside.any() or self.question.draws:
            pieces.append((1, *self._on_grid(False, self.inside, total, "power by drift")))
        else:
            pieces.append((1, self.inside, self._power_trials[1]))
        return pieces

    @property
    def diagnostics(self) -> Diagnostics:
        analyses, failed, flagged = np.sum([bank.analysis_counts() for bank in self.banks], axis=0).T
        warnings = self.warnings + trial_warnings(int(failed.sum()), float((flagged / analyses).max()))
        if len(self.nulls) > 1 and not self.level_bank.reweights:
            warnings.append(_NOT_REWEIGHTED)
        values = {"method": "simulation", "analyses": int(analyses.sum())}
        values |= {"failed": int(failed.sum()), "flagged": int(flagged.sum())}
        return Diagnostics(values | asdict(sum((bank.trials.routes for bank in self.banks), Routes())), tuple(warnings))
