"""The posterior and its integral at one fixed δ, by importance sampling or else by Stan."""

import numpy as np

from .._core.diagnostics import Diagnostics
from .._core.estimate import Estimate
from .._math.arrays import group_error
from .._math.importance import GROUPS, Sample
from .._work.run import Run
from .check import compare_routes
from .curves import SMALLEST_ESS, error_limit
from .ladder import FUNNEL, Rung, climb, draw_from, explore, refine
from .normalizer import STAN_SAMPLING, tolerance
from .problem import Marginal, Problem, StanTarget
from .stan import Health, Sampling, StanFit
from .stan_ladder import climb_with_stan

_MOST_RUNGS = 8
"""With a longer ladder than this, one sample for every δ saves little."""


def importance_at(problem: Problem, target: StanTarget, delta: float, run: Run) -> tuple[Rung, Sample, Estimate | None]:
    """Return the proposal at this δ, weighted draws from it, and the log of the target's integral.

    The estimate is None where importance sampling failed.
    """
    log_delta = float(np.log(delta)) if delta else -np.inf
    rung, _ = explore(target, log_delta, None, run.rng("settle"))
    if rung.funnel:  # draws that miss its neck still agree with each other
        return rung, draw_from(target, [rung], np.ones(1), run.rng("draws")), None
    sample = refine(target, [rung], tolerance(problem), run.rng("draws"))
    (value,), deviations, (ess,) = sample.integrals(np.array([log_delta]))
    estimate = Estimate(value, group_error(deviations)[0], "importance sampling")
    return rung, sample, estimate if ess > SMALLEST_ESS and estimate.se <= 2 * error_limit(problem) else None


def _cause(rung: Rung, health: Health) -> Diagnostics:
    """Return the warning about a funnel, if one explains why Stan sampled badly."""
    return Diagnostics(warnings=(FUNNEL,) if rung.funnel and not health.good else ())


def at_delta(problem: Problem, target: StanTarget, delta: float, draws: int, run: Run) -> tuple[Sample, Diagnostics]:
    """Return weighted draws of the posterior at this δ, and any warnings.

    Importance sampling gives about `draws` of them or more. Where it fails, they come from Stan.
    """
    rung, sample, estimate = importance_at(problem, target, delta, run)
    if estimate is not None:
        # A tail probability needs more draws than an integral does.
        if len(sample.history) < draws:
            sample = draw_from(target, [rung], np.array([draws // GROUPS]), run.rng("tails"))
        return sample, Diagnostics()
    ladder = climb_with_stan(target, [rung], STAN_SAMPLING, run)
    return ladder.sample(), Diagnostics(warnings=ladder.health.diagnostics().warnings) + _cause(rung, ladder.health)


def across_deltas(target: StanTarget, draws: int, run: Run) -> Sample | None:
    """Return one sample to reweight to any δ, with this many draws from each rung; None if that would save little."""
    ladder = climb(target, run.rng("climb"))
    if len(ladder) == 2:
        ladder.insert(1, explore(target, np.log(0.4), ladder[1].proposal, run.rng("middle"))[0])
    too_many = len(ladder) > _MOST_RUNGS or len(ladder) * draws * target.dimension > 1e7
    if too_many or any(rung.funnel or rung.secondary_modes for rung in ladder):
        return None
    return draw_from(target, ladder, np.full(len(ladder), draws // GROUPS), run.rng("across"))


def log_integral(
    problem: Problem, target: StanTarget, delta: float, run: Run, sampling: Sampling | None = None
) -> tuple[Estimate, StanFit | None, Diagnostics]:
    """Return the log of the target's integral at this δ, Stan's fit if there was one, and the diagnostics.

    Stan runs if `sampling` is given or importance sampling fails. Where both ran, they check each other. The value is
    NaN if neither converged.
    """
    rung, _, estimate = importance_at(problem, target, delta, run)
    if estimate is not None and sampling is None:
        return estimate, None, Diagnostics()
    fit = target.sample(delta, rung.proposal, sampling or STAN_SAMPLING, run)
    if estimate is not None:
        return estimate, fit, compare_routes(estimate, estimate.se, Marginal.of(fit))
    diagnostics = fit.bridge_diagnostics() + _cause(rung, fit.health)
    return Estimate(fit.bridge.value if fit.sound else np.nan, fit.bridge.se, "bridge sampling"), fit, diagnostics
