"""Whether a regression's current study conflicts with its history, in the quantities that a reader knows."""

import numpy as np

from ..._math.arrays import Array
from ..conflict import sampled_conflict
from .parameters import Role
from .problem import RegressionProblem
from .published_quantity import PublishedQuantity


def studies_conflict(problem: RegressionProblem) -> str:
    """Return a sentence if the current study conflicts with the history, and else nothing."""
    design, contrasts = problem.design, problem.contrasts
    both = problem.target(problem.observed[None])
    means = {f"{contrasts.outcome} in the current patients": contrasts.overall}
    # The arms' means stand for the baseline and the treatment, whose values depend on the coding.
    hidden = set(problem.family.names_with(Role.BASELINE, design))
    if (arms := design.arms) and design.by_arm:
        names = (f"{contrasts.outcome} with {arms.name} = {label}" for label in arms.labels)
        means = dict(zip(names, contrasts.means, strict=True))
        hidden |= {design.names[index] for column in arms.columns for index in design.terms[column]}

    def compared(theta: Array) -> dict[str, Array]:
        if problem.published:
            quantity = PublishedQuantity(problem)
            return {quantity.words: quantity.shown(problem.basis.natural(theta)[problem.published.place])}
        values = problem.quantities(both, theta)
        own = zip(problem.naming.own, problem.naming.values(values), strict=True)
        others = {problem.family.defined(name): value for name, value in own if name not in hidden}
        return {name: mean(values) for name, mean in means.items()} | others

    history = problem.history_in_trial_coordinates()
    return sampled_conflict(both, history, np.zeros(problem.dimension), compared)
