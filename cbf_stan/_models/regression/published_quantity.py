"""The one quantity that a published history informs, as a reader knows it, and what each study alone says of it."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy.special import chdtri

from ..._math.arrays import Array
from ..._math.newton import laplace
from ..prior_summary import StudyEstimate
from .problem import RegressionProblem
from .publications import NORMAL_SUMMARY
from .target import RegressionTarget

_DROP = chdtri(1, 0.05) / 2
"""How far a log likelihood falls from its top at the ends of a 95% interval."""


class Profile:
    """The profile log likelihood of φ in each of R sets of current outcomes, up to a constant for each.

    `estimate` and `se` (R,) are φ's mode and its approximate SD with no borrowing.
    """

    def __init__(self, problem: RegressionProblem, outcomes: Array) -> None:
        assert problem.published
        self.problem, self.published, self.patterns = problem, problem.published, problem.current.patterns(outcomes)
        basis, alone = problem.basis, problem.target(outcomes).own
        self.modes, roots = alone.modes(alone.modes()[0])
        self.estimate = basis.natural(self.modes.T)[self.published.place]
        self.se = np.linalg.norm(basis.matrix[self.published.place] @ roots, axis=1)

    def __call__(self, phi: float, with_prior: bool = False) -> Array:
        """Return the log likelihoods (R,) at this φ. `with_prior` adds the initial prior's log density."""
        problem = self.problem
        # An estimate with next to no error holds φ in place.
        pin = self.published.as_estimate(phi, 1e-3 * float(np.nanmin(self.se)))
        held = RegressionTarget.of(
            problem.family, problem.basis, self.patterns, [pin], False, NORMAL_SUMMARY, problem.level
        )
        with np.errstate(all="ignore"):
            modes = laplace(held, 1.0, laplace(held, 1.0, self.modes)[0])[0]
            return (held.curvature if with_prior else held.likelihood_curvature)(modes, 0.0)[0]


def _interval(log_likelihood: Callable[[float], float], estimate: float, se: float) -> list[float]:
    """Return the estimate of φ and the ends of its 95% likelihood interval. An end is infinite if none is found."""
    from scipy.optimize import brentq

    limit = log_likelihood(estimate) - _DROP
    room = cache(lambda step: max(log_likelihood(estimate + step) - limit, -1e6))

    def end(sign: int) -> float:
        far = next((step for step in sign * se * 2.5 * 2.0 ** np.arange(12) if room(step) < 0), None)
        return sign * np.inf if far is None else estimate + brentq(room, 0, far, xtol=1e-6 * se)

    return [estimate, end(-1), end(1)]


class PublishedQuantity:
    """The treatment's effect, or the control arm's mean outcome. `words` names it."""

    def __init__(self, problem: RegressionProblem) -> None:
        assert problem.published
        self.problem, self.published = problem, problem.published
        outcome = problem.contrasts.outcome.removeprefix("the ")
        self.words = f"the control arm's {outcome}"
        if self.published.is_effect:
            ratio = problem.family.ratio
            self.words = f"the treatment's log {ratio}" if ratio else "the treatment's effect"

    def shown(self, phi: Array) -> Array:
        """Return the quantity at these values of φ, in the same shape."""
        return self.published.summary.link.inverse(phi)

    def _alone(self, y: Array, count: Array) -> list[float]:
        """Return the `_interval` of one publication, from its totals."""
        summary = self.published.summary
        estimate, se = summary.peak(y, count), summary.information(y, count) ** -0.5
        return _interval(lambda phi: float(summary.value(np.array(phi), y, count)), float(estimate), float(se))

    def estimates(self, labels: Sequence[str], planned: bool) -> list[StudyEstimate]:
        """Return the estimate of each publication, under these labels, then the current study's if it has run."""
        problem, rows, given = self.problem, self.published.rows, self.problem.design.published
        assert given
        estimates = []
        with np.errstate(all="ignore"):
            for label, y, count, study in zip(
                labels or ("Published",), rows.y, rows.trials, given.studies, strict=True
            ):
                estimate, low, high = self.shown(np.array(self._alone(y, count))).tolist()
                estimates.append(StudyEstimate(label, estimate, low, high, study.patients))
            if not planned:
                # The initial prior keeps the estimate finite where there are no events.
                profile = Profile(problem, problem.observed[None])
                interval = _interval(lambda phi: profile(phi, True)[0], profile.estimate[0], profile.se[0])
                estimate, low, high = self.shown(np.array(interval)).tolist()
                size = float(problem.current.rows.trials.sum()) if problem.family.rows_are_patients else None
                estimates.append(StudyEstimate("Current", estimate, low, high, size, current=True))
        return estimates
