"""The analysis of a trial's outcomes under the priors of a plan: in full, or many at a time by a screen.

It knows nothing of where the outcomes came from, so it serves a whole simulated trial and a part of one alike.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
from scipy.special import ndtri

from .._core.errors import InputError
from .._core.priors import CBF, Prior
from .._evidence.normalizer import normalizer, remember
from .._math.arrays import Array, normal_density
from .._math.distribution import Weighted
from .._math.spline import Normalizer
from .._work.run import Run
from .._work.sharing import sharing_parts
from .integrators import TrialAnalysis
from .sampled_problem import SampledProblem
from .screening import Screen
from .trials import FIELDS, TAILS, AnalysisPlan

MISSES = 3
"""The values that follow `FIELDS` in the row of a trial that was probed: the miss at each probe, and their noise."""


class TrialModel(Protocol):
    """What the analysis of a trial needs of a `SampledModel`."""

    @property
    def problem(self) -> SampledProblem:
        """Return the model's densities, which also simulate its outcomes."""

    def with_outcome(self, outcome: Array) -> Self:
        """Return a model with the same design and history, and these current outcomes."""

    def analyse_trial(self, plan: AnalysisPlan, prior: Prior | str, trial: Run) -> TrialAnalysis:
        """Return the analysis of the model's outcomes under one of the plan's priors."""

    def for_trials(self, plan: AnalysisPlan, run: Run) -> Self:
        """Return the model with the work done that all its trials share under this plan."""

    def screen(self, plan: AnalysisPlan, run: Run) -> Screen | None:
        """Return a fast analysis of many trials at once under this plan, or None if the model has none."""


@dataclass(frozen=True)
class TrialAnalyser:
    """Analyses any outcomes of one design. It holds all that the trials share, so no worker computes that again."""

    model: TrialModel
    plan: AnalysisPlan
    log_c: Normalizer
    screen: Screen | None

    @classmethod
    def of(cls, model: TrialModel, plan: AnalysisPlan, run: Run) -> Self:
        """Return the analyser of a model's trials.

        It has no screen if the run resumes a checkpoint of format 1, whose steps are full analyses of every trial.
        """
        screens = run.checkpoint is None or run.checkpoint.format_version > 1
        model, log_c = model.for_trials(plan, run), normalizer(model.problem)
        return cls(model, plan, log_c, model.screen(plan, run.fork("screen")) if screens else None)

    @sharing_parts()
    def in_full(self, outcome: Array, priors: Sequence[int], probes: Array | None, run: Run) -> list[list[float]]:
        """Return a row of `FIELDS` for one trial under each of the plan's priors at these indices.

        `probes` (priors, 2) are the screen's ends of the 95% interval. With them, each row ends with the `MISSES`.
        A row is all NaN where the analysis failed.
        """
        remember(self.model.problem.history_key, self.log_c)
        trial = self.model.with_outcome(outcome)
        plan = replace(self.plan, priors=tuple(self.plan.priors[index] for index in priors))
        rows = []
        for place, prior in enumerate(plan.priors):
            try:
                posterior, delta, flagged = trial.analyse_trial(plan, prior, run)
                row = [posterior.below(plan.rule.threshold)[0], posterior.mean, *posterior.quantile(TAILS)]
                row += [delta, flagged]
                if probes is not None and np.isfinite(probes[place]).all():
                    if prior == CBF:
                        posterior = trial.analyse_trial(plan, plan.calibration_settings.priors[-1], run).posterior
                    row += _misses(posterior, probes[place])
            except (InputError, np.linalg.LinAlgError):
                row = []
            width = len(FIELDS) + MISSES * (probes is not None)
            rows.append([*map(float, row), *[np.nan] * (width - len(row))])
        return rows


def _misses(posterior: Weighted, probes: Array) -> list[float]:
    """Return by how much the normal score at each probe (2,) misses that of a 95% interval's end, and the noise."""
    below, se = np.array([posterior.below(probe) for probe in probes]).T
    density = normal_density(ndtri(TAILS[0]))
    return [*(ndtri(np.clip(below, 1e-9, 1 - 1e-9)) - ndtri(TAILS)), np.sqrt(np.mean(se**2)) / density]
