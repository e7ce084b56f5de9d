"""The control arm's mean outcome in the current patients: its scale, and what each study alone says of it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..._data import Rows
from ..._math.arrays import Array
from ..prior_summary import StudyEstimate
from .prior_draws import History
from .problem import RegressionProblem

_Z = float(ndtri(0.975))


class ControlMean:
    """The quantity that `describe_prior` is about. If the control arm is not known, patients stay in their own arms.

    `mean` returns it (S,) at the named quantities (names, S), `scale` is its link, and `words` names it.
    """

    def __init__(self, problem: RegressionProblem) -> None:
        self.problem, self.scale = problem, problem.family.mean_scale
        design, contrasts = problem.design, problem.contrasts
        known = bool(design.arms and design.arms.reason and contrasts.means)
        self.mean = contrasts.means[0] if known else contrasts.overall
        outcome, self.note = contrasts.outcome.removeprefix("the "), ""
        self.words = f"the control arm's {outcome}" if known or len(design.names) == 1 else f"the overall {outcome}"
        if not known and design.codes:
            self.note = (
                "No control arm is known, so the outcome is averaged over the patients as they are. See control=."
            )

    def information(self) -> tuple[float, float, str]:
        """Return what one patient's Fisher information on the link scale is made of.

        That is the factor that multiplies `scale.information`, the value of `scale.information` in the history, and
        the patients that it is for, in words.
        """
        problem = self.problem
        history = History(problem, [problem.historical], [])
        values = history.values(history.density.modes()[0].T)
        usual = float(self.scale.information(self.scale.link(self.mean(values)))[0])
        factor, words = problem.family.patient_information(problem.historical, values[:, 0], problem.historical_size)
        return factor, usual, words

    def alone(self, rows: Rows) -> Array:
        """Return one study's estimate and the ends of its 95% profile-likelihood interval.

        The initial prior keeps them finite where there are no events.
        """
        from scipy.optimize import brentq, minimize

        history = History(self.problem, [rows], [])
        density = history.density
        (mode,), (root,) = density.modes(density.modes()[0])
        top, steps = density.curvature(mode[None], 1.0)[0][0], 1e-5 * np.eye(len(mode), len(mode) + 1, 1)

        def link(z: Array) -> tuple[float, Array]:
            """Return the mean's link and its gradient, at a point that is z SDs from the mode."""
            links = self.scale.link(self.mean(history.values(mode[:, None] + root @ (z[:, None] + steps))))
            return links[0], (links[1:] - links[0]) / 1e-5

        def room(z: Array) -> float:
            """Return how far the log density is above the interval's limit, which is negative outside it."""
            return float(max(density.curvature((mode + root @ z)[None], 1.0)[0][0] - top + _Z**2 / 2, -1e6))

        centre, slope = link(np.zeros(len(mode)))
        sd = np.linalg.norm(slope)
        # At the cut-off the link is flat, so no slope points the way.
        ways = [slope / sd] if sd else [*np.eye(len(mode)), *-np.eye(len(mode))]
        limit: Any = {
            "type": "ineq",
            "fun": room,
            "jac": lambda z: density.curvature((mode + root @ z)[None], 1.0)[1][0] @ root,
        }

        def end(sign: int, toward: Array) -> float:
            """Return the link's lowest (sign -1) or highest value within the limit, searching first along `toward`."""
            reach = next((2.0**power for power in range(2, 30) if room(sign * 2.0**power * toward) < 0), None)
            if reach is None:
                return sign * np.inf
            z = sign * toward * brentq(lambda by: room(sign * by * toward), 0, reach)

            def loss(z: Array) -> tuple[float, Array]:
                value, gradient = link(z)
                return -sign * value / float(sd or 1), -sign * gradient / (sd or 1)

            best = minimize(loss, z, jac=True, constraints=limit).x
            return sign * max(sign * link(point)[0] for point in (z, best) if room(point) > -1e-3)

        with np.errstate(all="ignore"):
            low, high = min(end(-1, way) for way in ways), max(end(1, way) for way in ways)
            return self.scale.inverse(np.array([centre, low, high]))

    def estimates(self, labels: Sequence[str], planned: bool) -> list[StudyEstimate]:
        """Return the estimate of each historical study, under these labels, then the current one's if it has run."""
        problem, estimates = self.problem, []
        studies = list(zip(labels or ("Historical",), problem.historical.by_study(), strict=True))
        for place, (label, rows) in enumerate(studies + ([] if planned else [("Current", problem.current_rows)])):
            estimate, low, high = self.alone(rows).tolist()
            size = float(rows.weight @ rows.trials) if problem.family.rows_are_patients else None
            estimates.append(StudyEstimate(label, estimate, low, high, size, current=place == len(studies)))
        return estimates
