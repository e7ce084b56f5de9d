"""The control arm's mean outcome in the current patients: its scale, and what each study alone says of it."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import expit, logit, ndtri

from ..._data import Rows
from ..._math.arrays import Array
from ..glm import Family
from ..prior_summary import StudyEstimate
from .prior_draws import History

if TYPE_CHECKING:
    from .model import RegressionModel

FAR = 30.0
"""Logits and log rates are cut off here."""
_Z = float(ndtri(0.975))


class Control:
    """Where the control arm is not known, the patients stay in their own arms."""

    def __init__(self, model: "RegressionModel") -> None:
        self.model, self.support, contrasts, arms = model, model.family.support, model.contrasts, model.design.arms
        known = bool(arms and arms.reason and contrasts.means)
        self.mean = contrasts.means[0] if known else contrasts.overall
        outcome, self.note = contrasts.outcome.removeprefix("the "), ""
        self.words = (
            f"the control arm's {outcome}" if known or len(model.design.names) == 1 else f"the overall {outcome}"
        )
        if not known and model.design.codes:
            self.note = (
                "No control arm is known, so the outcome is averaged over the patients as they are. See control=."
            )

    def link(self, mean: Array) -> Array:
        if self.support == "real":
            return mean
        with np.errstate(divide="ignore"):
            return np.clip(np.log(mean) if self.support == "count" else logit(np.clip(mean, 0, 1)), -FAR, FAR)

    def inverse(self, link: Array) -> Array:
        return link if self.support == "real" else np.exp(link) if self.support == "count" else expit(link)

    def information(self) -> tuple[float, float, str]:
        """One patient's Fisher information on the link scale: a factor, its value in the history, and what it means.

        See `shape` for the rest.
        """
        model, past = self.model, self.model.problem.historical
        history = History(model, [past], [])
        values = history.values(history.joint.modes()[0].T)
        usual = float(self.shape(self.link(self.mean(values)))[0])
        if self.support == "real":
            return values[-1, 0] ** -2, usual, f"patients with an SD of {values[-1, 0]:.3g}, the pooled history's"
        if self.support == "count":
            assert isinstance(model.family, Family)
            size = model.historical_size
            exposure = model.family.exposure(past.trials, past.offset).sum()
            exposure /= size.count if size.unit == "patients" and size.count else len(past.x)
            return exposure, usual, f"{size.unit} with an exposure of {exposure:.3g}, the history's mean"
        return 1.0, usual, "patients" + " whose survival to the horizon is known" * (self.support == "survival")

    def shape(self, link: Array) -> Array:
        """How one patient's information varies with the link."""
        if self.support == "real":
            return np.ones_like(link)
        link = np.clip(link, -300, 300)
        return np.exp(link) if self.support == "count" else expit(link) * expit(-link)

    def alone(self, rows: Rows) -> Array:
        """The estimate and its profile-likelihood interval. The initial prior keeps them finite with no events."""
        from scipy.optimize import brentq, minimize

        history = History(self.model, [rows], [])
        joint = history.joint
        (mode,), (root,) = joint.modes(joint.modes()[0])
        top, steps = joint.curvature(mode[None], 0)[0][0], 1e-5 * np.eye(len(mode), len(mode) + 1, 1)

        def link(z: Array) -> tuple[float, Array]:
            found = self.link(self.mean(history.values(mode[:, None] + root @ (z[:, None] + steps))))
            return found[0], (found[1:] - found[0]) / 1e-5

        def room(z: Array) -> float:
            return float(max(joint.curvature((mode + root @ z)[None], 0)[0][0] - top + _Z**2 / 2, -1e6))

        centre, slope = link(np.zeros(len(mode)))
        sd = np.linalg.norm(slope)
        # At the cut-off the link is flat, so no slope points the way.
        ways = [slope / sd] if sd else [*np.eye(len(mode)), *-np.eye(len(mode))]
        limit: Any = {
            "type": "ineq",
            "fun": room,
            "jac": lambda z: joint.curvature((mode + root @ z)[None], 0)[1][0] @ root,
        }

        def end(sign: int, toward: Array) -> float:
            reach = next((2.0**power for power in range(2, 30) if room(sign * 2.0**power * toward) < 0), None)
            if reach is None:
                return sign * np.inf
            z = sign * toward * brentq(lambda by: room(sign * by * toward), 0, reach)

            def loss(z: Array) -> tuple[float, Array]:
                value, gradient = link(z)
                return -sign * value / float(sd or 1), -sign * gradient / (sd or 1)

            best = minimize(loss, z, jac=True, constraints=limit).x
            return sign * max(sign * link(each)[0] for each in (z, best) if room(each) > -1e-3)

        with np.errstate(all="ignore"):
            low, high = min(end(-1, way) for way in ways), max(end(1, way) for way in ways)
            return self.inverse(np.array([centre, low, high]))

    def estimates(self) -> list[StudyEstimate]:
        model, problem = self.model, self.model.problem
        studies = problem.historical.by_study()
        labelled = list(zip(model.info.studies or ("Historical",), studies, strict=True))
        if not model.info.planned:
            rows = problem.current.rows
            labelled.append(("Current", replace(rows, x=rows.x[:, : len(problem.coding)], y=problem.observed)))
        return [
            StudyEstimate(
                label,
                *(float(each) for each in self.alone(rows)),  # type: ignore[arg-type]
                size=None if self.support == "count" else float(rows.trials.sum()),  # type: ignore[misc]
                current=place == len(studies),
            )
            for place, (label, rows) in enumerate(labelled)
        ]
