"""The vague part of a robust prior on a regression: the initial prior, with any changes that the prior asks for."""

from dataclasses import replace

import numpy as np

from ..._core import checks
from ..._core.errors import InputError
from ..._core.priors import Robust
from ..._work.sharing import shared
from .borrowing import treatment_columns
from .problem import RegressionProblem


def vague_places(problem: RegressionProblem, prior: Robust) -> list[int]:
    """Return the places of the coefficients that `vague_mean` and `vague_sd` set: the treatment's, if borrowed.

    Where the effect is not borrowed, both parts must give it one prior. Otherwise its size would weigh the parts, as if
    it were evidence on how well the controls agree. So the settings are then refused.
    """
    if prior.vague_mean is None and prior.vague_sd is None:
        return []
    informed = np.count_nonzero(problem.historical.x, axis=0)
    places = [place for place in treatment_columns(problem.design) if informed[place] and place not in problem.apart]
    if not places:
        unknown = "" if problem.design.arms else " If the history has both arms, name the control arm with control=."
        raise InputError(
            "In a regression, vague_mean and vague_sd are for the treatment's coefficient, which is not borrowed here. "
            "Leave them out: the vague part is then the initial prior, which initial_mean and initial_sd set. For a "
            f"control arm, vague_sd is for Normal only.{unknown}"
        )
    if prior.vague_sd is not None:
        checks.number(prior.vague_sd, "vague_sd", 1e-30, 1e30)
    return places


def vague_problem(problem: RegressionProblem, prior: Robust) -> RegressionProblem:
    """Return the problem whose initial prior is this prior's vague part. By default that is `problem` itself."""
    if not (places := vague_places(problem, prior)):
        return problem
    # Fits are shared by their problem, so priors with the same vague part must get the same object.
    key = ("vague part", problem, prior.vague_mean, prior.vague_sd)
    return shared(key, lambda: _with_vague_part(problem, prior, places))


def _with_vague_part(problem: RegressionProblem, prior: Robust, places: list[int]) -> RegressionProblem:
    """Return a new problem in which the coefficients at these places have the vague part's mean and SD."""
    stated = problem.initial_prior
    mean, covariance = stated.mean.copy(), stated.covariance.copy()
    if prior.vague_mean is not None:
        mean[places] = prior.vague_mean
    if prior.vague_sd is not None:
        covariance[places] = covariance[:, places] = 0
        covariance[places, places] = prior.vague_sd**2
    initial = replace(stated, mean=mean, covariance=covariance)
    other = type(problem)(
        problem.family, problem.design, initial, problem.apart, problem.historical_size, problem.contrasts
    )
    other.observed = problem.observed
    return other
