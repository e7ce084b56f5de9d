"""`method="bridge"`, which is the paper's Algorithm 1: Stan and bridge sampling give every marginal likelihood."""

from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np

from .._core.diagnostics import Diagnostics
from .._core.errors import InputError
from .._core.priors import Hypothesis, discretize, parts
from .._math.arrays import Array, error_factors, group_error
from .._math.spline import Normalizer
from .._work.run import Run
from .check import compare_routes, mix
from .curves import observed_curve
from .normalizer import history_ladder, stan_normalizer
from .problem import Marginal, Problem
from .records import Pool, check_pool_size
from .stan import Sampling, longer

_SAMPLING = Sampling(draws=1000, attempts=2)


def marginals(
    problem: Problem, outcome: Array, priors: Sequence[Hypothesis], log_c: Normalizer, run: Run
) -> list[Marginal]:
    """Return the marginal likelihood of one outcome under each prior.

    A mixture's comes from those of its components. What does not converge is redone with four times the draws.
    """
    components = list(dict.fromkeys(part for prior in priors for _, part in parts(prior)))
    by_component = dict(zip(components, problem.bridge(outcome, components, log_c, _SAMPLING, run), strict=True))
    if again := [part for part, marginal in by_component.items() if not marginal.sound]:
        by_component.update(
            zip(
                again,
                problem.bridge(outcome, again, log_c, longer(_SAMPLING), run.fork("again")),
                strict=True,
            )
        )
    result = [
        mix(
            [weight for weight, _ in parts(hypothesis)],
            [by_component[part] for _, part in parts(hypothesis)],
            run.rng(hypothesis),
        )
        for hypothesis in priors
    ]
    if not np.isfinite([marginal.value for marginal in result]).all():
        raise InputError("Bridge sampling gave no estimate for these data. Use a narrower initial prior.")
    return result


def _observed(problem: Problem, log_c: Normalizer, size: int, job: tuple[Hypothesis, Run]) -> list:
    """Return the observed log marginal likelihood under the job's prior, its error, its soundness and draws of θ.

    The draws (p, size) are those that the replicates will come from. All are plain values, which a checkpoint can keep.
    """
    prior, run = job
    (marginal,) = marginals(problem, problem.observed, [prior], log_c, run)
    picks = run.rng("picks").choice(marginal.theta.shape[1], size, replace=size > marginal.theta.shape[1])
    return [marginal.value, marginal.se, marginal.sound, marginal.theta[:, picks].tolist()]


def _replicate(problem: Problem, log_c: Normalizer, null: Hypothesis, job: tuple[Hypothesis, Array, Run]) -> list:
    """Simulate one outcome from the job's θ (p,), and set the job's prior against the null on it.

    Return whether the outcome ties with the observed data, and its log Bayes factor, error and soundness. All are plain
    values, which a checkpoint can keep.
    """
    prior, theta, run = job
    outcome = problem.simulate(theta[:, None], run.fork("outcome"))[0]
    if np.array_equal(*problem.statistics(np.array([outcome, problem.observed]))):
        return [True, 0.0, 0.0, True]
    alternative, under_null = marginals(problem, outcome, [prior, null], log_c, run)
    return [
        False,
        alternative.value - under_null.value,
        float(np.hypot(alternative.se, under_null.se)),
        alternative.sound and under_null.sound,
    ]


class BridgeEvidence:
    """The `Evidence` of the bridge method, in which each hypothesis has replicates of its own.

    The default method's curve serves only to check this one, to carry the error of log C, and to plot.
    """

    most_pools = 1

    def __init__(self, problem: Problem, priors: Sequence[Hypothesis], replicates: int | None, run: Run) -> None:
        """Fit the observed data under each prior. The null is the last of the priors."""
        self.problem = problem
        self.priors = list(priors)
        self.replicates = replicates or 100
        check_pool_size(len(priors), self.replicates)
        nodes, log_priors = discretize(priors, problem.dimension)
        fits = self._count_fits(run)
        run.say(f"Bridge method: {fits:,} Stan fits, and more for any that must be redone.")
        self.normalizer = stan_normalizer(problem, run)
        jobs = [(prior, run.task("observed", index)) for index, prior in enumerate(priors)]
        work = partial(_observed, problem, self.normalizer, self.replicates)
        rows = run.map(work, jobs, "Observed Bayes factors", resumable=True)
        self.marginals = [Marginal(value, se, sound, np.array(theta)) for value, se, sound, theta in rows]
        self.sampled = observed_curve(problem, nodes, log_priors, run.fork("observed"))
        self.curve = self.sampled.curve
        values, errors = np.array([row[:2] for row in rows]).T
        self.observed = values[:-1] - values[-1]
        self._history_errors = self.normalizer.deviations_at(nodes.log_delta) @ self.sampled.mass.T
        history = group_error(self._history_errors[:, :-1] - self._history_errors[:, -1:])
        self.se = np.sqrt(errors[:-1] ** 2 + errors[-1] ** 2 + history**2)
        # Each hypothesis has a fit of its own. The null's error and those of log C are common to them all.
        of_history = error_factors(self._history_errors[:, :-1] - self._history_errors[:, -1:])
        self.shared_errors = np.vstack([np.diag(errors[:-1]), np.full(len(priors) - 1, errors[-1]), of_history])
        failed = [str(prior) for prior, marginal in zip(priors, self.marginals, strict=True) if not marginal.sound]
        if (self.sampled.mass @ (self.normalizer.ess_at(nodes.log_delta) < 1)).max() > 0.01:
            failed.insert(0, "log C(delta)")
        warning = (
            f"Stan or bridge sampling did not converge for {', '.join(failed[:5])}"
            f"{' and others' if len(failed) > 5 else ''}, even with more draws, so the Bayes factors cannot be "
            "trusted. Use a narrower initial prior, or method='auto'."
        )
        self.diagnostics = Diagnostics({"stan_fits": fits, "unconverged": failed}, (warning,) if failed else ())

    def _count_fits(self, run: Run) -> int:
        """Return how many Stan fits the calibration takes if none is redone."""
        sizes = Counter(len(parts(prior)) for prior in self.priors[:-1])
        null = len(parts(self.priors[-1]))
        fits = partial(self.problem.bridge_fits, run=run)
        grid = sum(count * (fits(size) + self.replicates * fits(size + null)) for size, count in sizes.items())
        return len(history_ladder(self.problem)) + fits(null) + grid

    def replicate(self, run: Run) -> Pool:
        jobs = [
            (prior, theta, run.task(index, replicate))
            for index, prior in enumerate(self.priors[:-1])
            for replicate, theta in enumerate(self.marginals[index].theta.T)
        ]
        work = partial(_replicate, self.problem, self.normalizer, self.priors[-1])
        rows = np.array(run.map(work, jobs, "Replicated Bayes factors", resumable=True), dtype=float)
        tied, log_bfs, errors, sound = rows.T.reshape(4, len(self.observed), -1)
        excess = np.where(tied, 0.0, log_bfs - self.observed[:, None])
        routes = Counter("stan" if flag else "unreliable" for flag in sound.ravel())
        return Pool(excess, np.ones_like(excess), errors.ravel(), routes)

    def check(self, prior: Hypothesis, run: Run) -> Diagnostics:
        index = self.priors.index(prior)
        se = np.hypot(self.sampled.errors(self.sampled.mass[index, None])[0], group_error(self._history_errors)[index])
        return compare_routes(self.sampled.marginals[index], se, self.marginals[index])
