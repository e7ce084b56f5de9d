"""The full analysis of a simulated trial under a robust prior, with the history fitted once for all the trials."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..._core.priors import MAP, SAM, ControlPrior, Prior, Robust, informative_part
from ..._evidence.fixed import at_delta
from ..._evidence.stan import Sampling, StanFit
from ..._math.arrays import Array, normalize
from ..._math.distribution import Weighted
from ..._math.importance import GROUPS
from ..._work.run import Run
from ..._work.sharing import shared
from ..integrators import TRIAL_DRAWS, TrialAnalysis
from .comparators import informative_weight, outcome_units, pair_fit
from .hierarchy import Hierarchy
from .problem import RegressionProblem
from .vague import vague_problem

InformativePart = MAP | ControlPrior | None
"""What `informative_part` returns. None stands for `RobustMAP`'s."""


@dataclass(frozen=True)
class HistoryFit:
    """The marginal likelihood of the history alone, under a robust prior's informative part."""

    log_marginal: float
    is_sound: bool
    units: Array
    """The `outcome_units` of the current outcomes with which it was fitted. `RobustMAP`'s part depends on them."""

    @classmethod
    def of(cls, problem: RegressionProblem, prior: Robust, run: Run) -> "HistoryFit":
        """Return the fit of a problem's history."""
        fit = _informative_fit(problem, prior, False, run.fork("history", informative_part(prior)))[0]
        return cls(fit.bridge.value, _is_sound(fit), outcome_units(problem, problem.current_rows))


def _is_sound(fit: StanFit) -> bool:
    """Return whether a fit and its bridge drew no warning."""
    return not (fit.health.diagnostics() + fit.bridge_diagnostics()).warnings


def _informative_fit(problem: RegressionProblem, prior: Robust, current: bool, run: Run) -> tuple[StanFit, Array]:
    """Return Stan's fit under the informative part, with or without the current study, and its named quantities."""
    if hierarchy := Hierarchy.within(problem, prior):
        draws = hierarchy.sample(current, Sampling(), run)
        return draws.stan, hierarchy.values(draws.last)
    fit = pair_fit(problem, current, Sampling(), run)
    return fit, np.array(list(problem.named_natural(fit.theta).values()))


def history_fits(
    problem: RegressionProblem, priors: Iterable[Prior | str], run: Run
) -> dict[InformativePart, HistoryFit]:
    """Return the history's fit for each informative part that any of the priors mixes with a vague one."""
    mixed = [
        prior for prior in priors if isinstance(prior, Robust) and (isinstance(prior, SAM) or 0 < prior.weight < 1)
    ]
    by_part = {informative_part(prior): prior for prior in mixed}
    return {part: HistoryFit.of(problem, prior, run) for part, prior in by_part.items()}


def analyse_robust_trial(
    problem: RegressionProblem, prior: Robust, history: HistoryFit | None, effect: str, trial: Run
) -> TrialAnalysis:
    """Return the analysis of the problem's outcomes. A part of the prior that has no weight is not fitted.

    The informative part's draws are Stan's, and the vague part's are weighted.
    """
    weight, part = informative_weight(problem, prior), informative_part(prior)
    posteriors, logs, is_sound = [], [], True
    if weight > 0:
        # Priors that differ only in their weight fit the informative part once.
        run = trial.fork("informative", part)
        fit, values = shared((problem, run.seed), lambda: _informative_fit(problem, prior, True, run))
        draws = problem.one_effect(values.reshape(len(values), -1), effect).reshape(GROUPS, -1)
        posteriors.append(Weighted(draws, np.full(draws.shape, 1 / draws.size)))
        logs.append(np.log(weight) + fit.bridge.value)
        is_sound = _is_sound(fit)
    if weight < 1:
        vague = vague_problem(problem, prior)
        target = vague.current_target()
        sample, diagnostics = at_delta(vague, target, 0.0, TRIAL_DRAWS, trial.fork("vague"))
        posteriors.append(vague.weighted(target, sample.theta, sample.weights(0.0), effect))
        logs.append(np.log1p(-weight) + sample.integrals(np.array([-np.inf]))[0][0])
        is_sound &= not diagnostics.warnings
    if len(posteriors) == 1:
        return TrialAnalysis(posteriors[0], np.nan, not is_sound)
    units = outcome_units(problem, problem.current_rows)
    if history is None or (part is None and not np.array_equal(history.units, units)):
        history = HistoryFit.of(problem, prior, trial)
    log_shares = np.array(logs) - [history.log_marginal, 0]
    is_known = bool(np.isfinite(log_shares).all())
    shares = normalize(log_shares) if is_known else np.array([weight, 1 - weight])
    mixed = Weighted.mixed(shares, posteriors)
    return TrialAnalysis(mixed, np.nan, not (is_sound and is_known and history.is_sound))
