"""The evidence curve of one data set and its errors, by importance sampling or by Stan where that fails."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._core.diagnostics import Diagnostics
from .._core.errors import InputError
from .._core.priors import Hypothesis, discretize
from .._math.arrays import Array, group_error
from .._math.importance import Sample
from .._math.quadrature import Nodes, log_marginals, posteriors
from .._math.spline import TOLERANCE, Normalizer
from .._math.target import Target
from .._work.run import Run
from .ladder import FUNNEL, Ladder, climb, heights, in_funnel, refine, shares
from .normalizer import STAN_SAMPLING, normalizer, stan_normalizer, tolerance
from .problem import Problem, StanTarget
from .records import Curve
from .stan import Sampling
from .stan_ladder import StanLadder, climb_with_stan

SMALLEST_ESS = 100
"""Below this many effective draws, the spread of the groups no longer measures the error."""


@dataclass(frozen=True)
class Integral:
    """An estimate of log Z or log C at each node."""

    value: Array
    deviations: Array
    """(groups, nodes): each independent group of draws' departure from the value."""
    ess: Array
    """(nodes,): the effective number of draws."""

    def error(self, mass: Array) -> float:
        """Return the largest error under these posteriors of δ (H, nodes); infinite where it cannot be estimated."""
        if not np.isfinite(self.value).all() or (mass @ (1 / np.maximum(self.ess, 1))).max() > 1 / SMALLEST_ESS:
            return np.inf
        return float(group_error(self.deviations @ mass.T).max())


@dataclass(frozen=True)
class SampledCurve:
    """The log evidence log Z(δ) - log C(δ) at quadrature nodes, with the draws behind it and H priors on δ."""

    nodes: Nodes
    log_priors: Array
    """(H, nodes): the log mass of each prior."""
    ladder: Ladder
    sample: Sample
    numerator: Integral
    """log Z at the nodes."""
    normalizer: Normalizer
    stan_used: tuple[str, ...] = ()
    """Which of "log C" and "evidence" came from Stan in place of importance sampling."""

    @cached_property
    def denominator(self) -> Integral:
        """Return log C at the nodes."""
        at = self.nodes.log_delta
        return Integral(self.normalizer(at), self.normalizer.deviations_at(at), self.normalizer.ess_at(at))

    @cached_property
    def log_evidence(self) -> Array:
        """Return log m(y|δ) at the nodes."""
        return self.numerator.value - self.denominator.value

    @cached_property
    def mass(self) -> Array:
        """Return the posterior of δ under each prior, as (H, nodes)."""
        return posteriors(self.log_evidence, self.log_priors)

    @cached_property
    def marginals(self) -> Array:
        """Return the log marginal likelihood (H,) under each prior."""
        return log_marginals(self.log_evidence[None], self.log_priors)[0]

    @property
    def curve(self) -> Curve:
        """Return the curve alone, as a result keeps it."""
        return Curve(self.nodes, self.log_evidence)

    def errors(self, contrast: Array) -> Array:
        """Return the standard errors (H,) of sums of the log evidence with the coefficients `contrast` (H, nodes).

        `mass` gives those of the log marginal likelihoods, and a difference of its rows that of a log Bayes factor.
        """
        z_error, c_error = (group_error(part.deviations @ contrast.T) for part in (self.numerator, self.denominator))
        spline_error = self.normalizer.error * np.minimum(np.abs(contrast).sum(axis=1), 1)
        return np.sqrt(z_error**2 + c_error**2 + spline_error**2)

    def relevance(self) -> Array:
        """Return, for each rung, the most that any prior's posterior leans on it."""
        return (self.mass @ shares(heights(self.ladder), self.nodes.log_delta)).max(axis=0)

    def weights(self, index: int) -> Array:
        """Return the weights (S,) that make the sample the posterior of θ under the prior at `index`."""
        used = self.mass[index] > 1e-10
        factor = self.log_priors[index] - self.denominator.value
        return self.sample.mixed_weights(self.nodes.delta[used], factor[used])

    def diagnostics(self, se: Array, limit: float, what: str) -> Diagnostics:
        """Return the diagnostics, with a warning if the errors `se` pass the limit or cannot be trusted.

        `what` names the estimates in the warning.
        """
        ess = min(1 / (self.mass @ (1 / np.maximum(part.ess, 1))).max() for part in (self.numerator, self.denominator))
        remedy = (
            "The posterior is far from normal, as with separation, very few events, many coefficients or a very "
            "wide initial prior. Use a narrower initial prior or fewer parameters, or compare with method='bridge'."
        )
        warnings = []
        if ess < SMALLEST_ESS:
            warnings.append(
                f"Neither importance sampling nor Stan converged on the {what} ({ess:.0f} effective draws), so "
                f"the error may be larger than stated. {remedy}"
            )
        elif se.max() > limit:
            warnings.append(f"The standard error of the {what} is up to {se.max():.3f}, above {limit:g}. {remedy}")
        if (self.mass @ in_funnel(self.ladder, self.nodes.log_delta)).max() > 0.01:
            warnings.append(FUNNEL)
        if self.normalizer.error > 10 * TOLERANCE:
            warnings.append(f"The spline of log C(delta) misses by up to {self.normalizer.error:.2g}. {remedy}")
        diagnostics = {
            "importance_ess": float(ess),
            "stan_used_for": list(self.stan_used),
            "spline_knots": len(self.normalizer.knots),
            "spline_error": self.normalizer.error,
        }
        return Diagnostics(diagnostics, tuple(warnings))


def error_limit(problem: Problem) -> float:
    """Return the standard error past which a log Bayes factor may miss its stated accuracy, which is 2.5 times this."""
    return 0.004 if problem.vectorized else 0.008


def importance_curve(
    target: Target, nodes: Nodes, log_priors: Array, log_c: Normalizer, accuracy: float, run: Run
) -> SampledCurve:
    """Return the curve of a target with one data set, by importance sampling.

    `accuracy` is the standard error aimed at for log Z, where the posteriors under `log_priors` (H, nodes) have mass.
    """
    ladder = climb(target, run.rng("ladder"))

    def curve(sample: Sample) -> SampledCurve:
        return SampledCurve(nodes, log_priors, ladder, sample, Integral(*sample.integrals(nodes.log_delta)), log_c)

    result = curve(refine(target, ladder, accuracy, run.rng("draws"), lambda first: curve(first).relevance()))
    if not np.isfinite(result.log_evidence).all():
        raise InputError(
            "The model gives these data no probability anywhere that was tried. Check that the outcomes suit the "
            "model, and that the initial prior covers plausible values."
        )
    return result


def rough_curve(target: StanTarget, priors: Sequence[Hypothesis], log_c: Normalizer, run: Run) -> SampledCurve:
    """Return a cheap curve that is good enough to tell Stan where to look."""
    return importance_curve(target, *discretize(priors, target.dimension), log_c, 0.05, run.fork("rough"))


def stan_curve(
    target: StanTarget, rough: SampledCurve, sampling: Sampling, run: Run
) -> tuple[SampledCurve, StanLadder]:
    """Return the `rough` curve with log Z redone from Stan's draws at the rungs that matter, and Stan's fits."""
    ladder = climb_with_stan(target, relevant_rungs(rough), sampling, run)
    sample = ladder.sample()
    value, deviations, ess = sample.integrals(rough.nodes.log_delta)
    numerator = Integral(value, deviations, ess * (ladder.soundness(rough.nodes.log_delta) > 0.99))
    return replace(rough, sample=sample, numerator=numerator, stan_used=(*rough.stan_used, "evidence")), ladder


def relevant_rungs(curve: SampledCurve) -> Ladder:
    """Return the part of the ladder over which any prior's posterior has mass."""
    used = np.flatnonzero(curve.relevance() > 1e-6)
    return curve.ladder[used[0] : used[-1] + 1]


def observed_curve(problem: Problem, nodes: Nodes, log_priors: Array, run: Run) -> SampledCurve:
    """Return the observed data's curve, accurate under each of the priors `log_priors` (H, nodes).

    Each of Z and C is redone with Stan if its error is more than Stan's would be, and the better estimate is kept.
    """
    target = problem.target(problem.observed[None])
    with run.threaded_blocks(problem.vectorized):
        curve = importance_curve(target, nodes, log_priors, normalizer(problem), tolerance(problem), run)
        if curve.denominator.error(curve.mass) > 1.25 * tolerance(problem):
            curve = replace(curve, normalizer=normalizer(problem, thorough=True))
    worst = 2 * error_limit(problem)
    if (error := curve.denominator.error(curve.mass)) > worst:
        other = replace(curve, normalizer=stan_normalizer(problem, run), stan_used=("log C",))
        curve = other if other.denominator.error(other.mass) <= error else curve
    if (error := curve.numerator.error(curve.mass)) > worst:
        other, _ = stan_curve(target, curve, STAN_SAMPLING, run.fork("stan"))
        curve = other if other.numerator.error(other.mass) <= error else curve
    return curve
