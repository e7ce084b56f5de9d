"""This check finds outcomes that vary more than a user's program can replicate, which makes intervals too narrow."""

import numpy as np

from ..._core.errors import InputError
from ..._work.run import Run
from ..prior_influence import converged_mode
from .problem import CustomProblem

_REPLICATES = 300
_LEAST_RATIO = 1.2
"""The observed sum of squares must exceed the replicates' mean one by this factor to draw a warning."""


def overdispersion_warnings(problem: CustomProblem) -> tuple[str, ...]:
    """Return a warning if the current outcomes spread more around their own fit than every replicate does.

    The replicates are drawn at the mode given the current study alone, so a conflict with the history plays no part.
    A program that has no mode, as in a funnel, is not checked.
    """
    try:
        if (fit := converged_mode(problem.target(problem.observed[None]), 0.0, problem.typical_point())) is None:
            return ()
        replicates = problem.simulate(np.tile(fit[0][:, None], _REPLICATES), Run(0).fork("overdispersion"))
    except (InputError, np.linalg.LinAlgError):
        return ()
    for name, observed, replicated in zip(
        problem.stacked.outcomes, problem.observed, replicates.swapaxes(0, 1), strict=True
    ):
        centre = replicated.mean(axis=0)
        spread = ((observed - centre) ** 2).sum()
        replicated_spreads = ((replicated - centre) ** 2).sum(axis=1)
        if (
            spread > replicated_spreads.max()
            and spread > _LEAST_RATIO * replicated_spreads.mean() > 0
            and not np.isin(observed, (0, 1)).all()
        ):
            return (
                f"The current values of {name} are overdispersed: they vary "
                f"{spread / replicated_spreads.mean():.2g} times as much as "
                "the program's replicates do. So its intervals may be too narrow, and its probabilities too sure. Give "
                "the likelihood a dispersion parameter or heavier tails, as negative_binomial.stan does for counts.",
            )
    return ()
