"""The one quantity that a published history informs, as a reader knows it."""

from ..._math.arrays import Array
from .problem import RegressionProblem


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
