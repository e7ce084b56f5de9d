"""A scenario's true values where the history is only published, so that `truth` must give all that it does not."""

from collections.abc import Mapping

import numpy as np

from ..._core import checks
from ..._core.errors import InputError
from ..._data import Design
from ..._math.arrays import Array
from .borrowing import treatment_columns
from .problem import RegressionProblem
from .scenarios import Scenarios


class PublishedScenarios(Scenarios):
    """Takes the published quantity at its pooled estimate, and every other true value from `truth`.

    Beside a published control arm the treatment has no effect unless `truth` gives one, as with a history of controls.
    `truth` may set the level of the outcome by the control arm's mean, under `control_name`, instead of the intercepts.
    A likelihood that has `Naming.summaries` takes those in place of the mean.
    """

    def __init__(self, problem: RegressionProblem, design: Design, assumed: Array | None = None) -> None:
        """`assumed` is γ under the user's whole truth. Given that, a scenario may name only a part of it."""
        assert design.published is not None
        self.published, self.assumed, self.treatment = design.published, assumed, treatment_columns(design)
        self.intercepts = [design.names.index(name) for name in design.intercepts]
        measure = problem.contrasts.outcome.removeprefix("the ").split()[0]
        self.control_name = f"control_{measure}"
        """Such as control_risk. It has a suffix if a covariate has taken that name."""
        self.control_name += " (mean)" * (self.control_name in problem.names)
        super().__init__(problem, design)

    def read_history(self) -> tuple[Array, Array, Array]:
        return np.zeros(len(self.problem.names)), self.control_x, np.zeros((self.count, 0))

    def values(self, truth: Mapping[str, float], drift: Mapping[str, float]) -> dict[str, float]:
        self.estimate = self.starting_point(truth)
        return super().values({name: value for name, value in truth.items() if name != self.control_name}, drift)

    def starting_point(self, truth: Mapping[str, float]) -> Array:
        """Return γ (p,) with the parameters that `truth` names, before any contrast is solved for and any drift."""
        problem, published = self.problem, self.published
        summaries = self.naming.summaries or (self.control_name,)
        for name in truth:
            checks.choice(name, "parameter", (*problem.names, *problem.contrast_names, *summaries))
        if self.assumed is None:
            self._refuse_missing(truth)
        gamma = np.zeros(len(problem.names)) if self.assumed is None else self.assumed.copy()
        gamma[self.treatment] = published.pooled if published.is_effect else 0.0
        gamma = self._set(gamma, truth)
        if given := {name: truth[name] for name in self.naming.summaries if name in truth}:
            return self._with_summaries(gamma, given, truth)
        names_intercepts = [name for name in self.baseline if name in truth]
        if self.control_name in truth:
            if names_intercepts:
                raise InputError(f"truth sets both {self.control_name} and {names_intercepts[0]}. Give one of them.")
            gamma = self._with_control_mean(gamma, truth[self.control_name])
        elif not (published.is_effect or names_intercepts):
            gamma = self._with_control_mean(gamma, published.pooled)
        if published.kind == "normal" and "sigma" not in truth:
            gamma = self._set(gamma, {"sigma": self._residual_sd(gamma)})
        return gamma

    def _refuse_missing(self, truth: Mapping[str, float]) -> None:
        """Raise an `InputError` that lists the parameters which neither the publication nor `truth` gives."""
        problem, published = self.problem, self.published
        baseline, summaries = self.naming.baseline, self.naming.summaries or (self.control_name,)
        known = {*truth, *baseline, *(self.naming.own[place] for place in self.treatment)}
        known |= {"sigma"} if published.kind == "normal" else set()
        missing = [name for name in problem.names if name not in known]
        if published.is_effect and truth.keys().isdisjoint(summaries) and not truth.keys() >= set(baseline):
            meaning = "" if self.naming.summaries else f"{problem.contrasts.outcome} in the control arm; "
            missing.insert(0, f"{', '.join(summaries)} ({meaning}or else give {', '.join(baseline)})")
        if missing:
            what = "the effect" if published.is_effect else "the control arm's outcome"
            raise InputError(
                f"A simulated trial needs a true value for every parameter, and the Published history gives only "
                f"{what}. Add to truth (--truth): {', '.join(missing)}."
            )

    def _with_control_mean(self, gamma: Array, wanted: float) -> Array:
        """Return γ with all the intercepts at the one value that gives the control arm this mean outcome."""
        from scipy.optimize import brentq

        contrasts = self.problem.contrasts

        def at(intercept: float) -> Array:
            moved = gamma.copy()
            moved[self.intercepts] = intercept
            return moved

        def miss(intercept: float) -> float:
            mean = (contrasts.means or [contrasts.overall])[0]
            with np.errstate(over="ignore"):
                return float(mean(self.problem.shown_values(at(intercept)[:, None]))[0] - wanted)

        centre = -float(np.mean(self.control_x @ at(0)[: self.count] + self.control_offset))
        for reach in 2.0 ** np.arange(0, 60):
            # A mean that is only reached in the limit, as a risk of 0 is, must not count as found by rounding.
            if np.sign(miss(centre - reach)) * np.sign(miss(centre + reach)) < 0:
                return at(brentq(miss, centre - reach, centre + reach, xtol=1e-15, rtol=1e-15, maxiter=500))
        raise InputError(f"{self.control_name} is {contrasts.outcome} in the control arm, which cannot be {wanted:g}.")

    def _residual_sd(self, gamma: Array) -> float:
        """Return the part of the published SD between patients that the covariates leave unexplained at γ."""
        total = self.published.outcome_scale(len(self.control_x))[1]
        explained = float(np.std(self.control_x @ gamma[: self.count]))
        if explained >= total:
            raise InputError(
                f"The true slopes alone give the control arm's outcomes an SD of {explained:.4g}, and the published SD "
                f"is only {total:.4g}. Check the slopes, or add sigma to truth (--truth)."
            )
        return float(np.sqrt(total**2 - explained**2))
