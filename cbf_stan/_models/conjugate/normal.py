"""An effect from its estimate and standard error."""

from collections.abc import Sequence

import numpy as np

from ..._core import checks
from ..._core.errors import InputError
from ..._core.priors import SAM, RobustMAP
from ..._evidence.records import check_pool_size
from ..._math.arrays import Array
from ..._math.conjugate import Normals
from ..._work.run import Run
from ..conflict import conflict_sentence
from ..model import About, Predictive, digest
from .exact import ExactModel
from .pairs import pair, pairs, several_note

_CELLS = 3000
_FARTHEST = 1e7
"""In historical standard errors. Conflict past this puts δ below the lowest quadrature node."""


def _log_normal(distance: Array, log_variance: Array) -> Array:
    return -(np.log(2 * np.pi) + log_variance) / 2 - distance**2 * (np.exp(-log_variance) / 2)


def _estimate(value: object, name: str) -> tuple[float, float]:
    estimate, se = pair(value, name, "(estimate, standard error), such as (0.09, 0.052)")
    se = checks.positive(se, f"The {name} standard error")
    checks.number(se, f"The {name} standard error", 1e-50, 1e50)
    return checks.number(estimate, f"The {name} estimate", -1e50, 1e50), se


class Normal(ExactModel):
    """An effect θ, from estimates with known standard errors, under a flat initial prior.

    Parameters
    ----------
    current : (float, float)
        The estimate and its standard error.
    historical : (float, float), or a list of them
        Several studies share one δ.
    historical_patients : int, optional
        Needed only to report how many patients were borrowed.

    Examples
    --------
    >>> import cbf_stan as cbf
    >>> posterior = cbf.fit(Normal(current=(0.09, 0.052), historical=(0.205, 0.051)), cbf.Beta(1, 1))
    >>> print(round(posterior.summary().loc["delta", "mean"], 2))
    0.49
    """

    def __init__(
        self,
        current: tuple[float, float],
        historical: tuple[float, float] | Sequence[tuple[float, float]],
        *,
        historical_patients: int | None = None,
    ) -> None:
        own = _estimate(current, "current")
        studies = [_estimate(study, "historical") for study in pairs(historical)]
        self._outcome, self._se = own
        estimates, errors = np.array(studies).T
        self._past_se = float((errors**-2.0).sum() ** -0.5)
        self._past = float(np.average(estimates, weights=(self._past_se / errors) ** 2))
        self._check_reach(self._outcome, "The current estimate")
        if historical_patients is not None:
            historical_patients = checks.integer(historical_patients, "historical_patients", 1)
        self._patients = historical_patients
        shown = {
            "current": f"{own[0]:.4g} (SE {own[1]:.4g})",
            "historical": f"{self._past:.4g} (SE {self._past_se:.4g})",
        }
        settings = {
            "model": "Normal",
            "current": list(own),
            "historical": [list(study) for study in studies],
            "historical_patients": historical_patients,
        }
        self._about = About(
            f"Normal: current {shown['current']}, historical {shown['historical']}",
            settings,
            {"current": digest(own), "historical": digest(studies)},
            [{"variable": "Estimate", **shown}],
            "theta",
            0.0,
            notes=several_note(len(studies)),
            conflict=conflict_sentence(
                "the estimate", own[0], self._past, ((own[0] - self._past) / np.hypot(self._se, self._past_se)) ** 2
            ),
        )

    @property
    def _quantities(self) -> tuple[str, ...]:
        return ("theta",)

    def _check_reach(self, value: float, name: str) -> None:
        if max(abs(value), abs(self._past)) > 1e10 * self._se:
            raise InputError(
                f"The current standard error, {self._se:g}, is lost in rounding beside values of "
                f"{value:g} and {self._past:g}. Check the units, or subtract a constant from the estimates."
            )
        if abs(value - self._past) > max(_FARTHEST * self._past_se, 3 * self._se):
            raise InputError(
                f"{name}, {value:g}, is more than {_FARTHEST:,.0f} historical standard errors from the "
                f"historical estimate, {self._past:g}. Check that both studies are in the same units."
            )

    @property
    def _depth(self) -> float:
        """The evidence peaks where the history's variance over δ equals the squared distance."""
        distance = abs(self._outcome - self._past) + 5 * self._se
        return float(2 * np.log(min(distance / self._past_se, _FARTHEST)))

    def _log_evidence(self, outcomes: Array, log_delta: Array) -> Array:
        log_variance = np.logaddexp(2 * np.log(self._se), 2 * np.log(self._past_se) - log_delta)
        return _log_normal(outcomes[:, None] - self._past, log_variance)

    def _components(self, delta: Array) -> Normals:
        own = 1 / (1 + delta * (self._se / self._past_se) ** 2)
        return Normals(self._outcome + (1 - own) * (self._past - self._outcome), own * self._se**2)

    def _robust_parts(self, prior: RobustMAP | SAM) -> tuple[Normals, Array]:
        """The vague part is centred on the history too, so it is the power prior at some small δ."""
        vague_sd = checks.number(prior.vague_sd or 10 * max(self._se, self._past_se), "vague_sd", 1e-50, 1e51)
        delta = np.array([1.0, (self._past_se / vague_sd) ** 2])
        return self._components(delta), self._own_evidence(np.log(delta))

    def _log_likelihood(self, mean: float) -> float:
        return -(((self._outcome - mean) / self._se) ** 2) / 2

    @property
    def _historical_mean(self) -> float:
        return self._past

    def _replicated(self, delta: Array, mass: Array) -> tuple[Array, Array]:
        """A Bayes factor depends only on the distance from the history, so the cells are of that distance."""
        check_pool_size(len(mass), _CELLS)
        posterior = self._components(delta)
        centre, sd = np.abs(posterior.mean - self._past), np.sqrt(posterior.variance + self._se**2)
        low, high = max((centre - 5 * sd).min(), 0), (centre + 5 * sd).max()
        edges = np.linspace(low, high, _CELLS + 3)
        # The log Bayes factor turns at distance 0, where its density is infinite. A wider cell, valued at
        # the turn, keeps that end in the shortest interval, as it is for the continuous distribution.
        edges = np.delete(edges, [1, 2])
        distance = np.concatenate([[low], (edges[1:-1] + edges[2:]) / 2])
        # The cells are far narrower than any SD, so the density at the middle gives each one's mass.
        middle, scale = (edges[:-1] + edges[1:]) / 2, np.sqrt(0.5) / sd[:, None]
        density = sum(np.exp(-np.minimum(((middle + side[:, None]) * scale) ** 2, 300)) for side in (-centre, centre))
        weights = (mass / sd) @ density * np.diff(edges)
        return self._past + distance, weights / weights.sum(axis=1, keepdims=True)

    def _keep_peaks(self, excess: Array) -> None:
        """The density is infinite at a peak of the log Bayes factor too. Its nearest cells take the peak's value."""
        peak = excess.argmax(axis=1)
        rows = np.flatnonzero((peak > 2) & (peak < excess.shape[1] - 2))[:, None]
        cells = peak[rows] + np.arange(-2, 3)
        # A parabola through the top three cells rises above the highest by at most an eighth of its bend.
        _, left, top, right, _ = excess[rows, cells].T
        excess[rows, cells] = (top + (2 * top - left - right) / 8)[:, None]

    def _predict(self, draws: dict[str, Array], run: Run) -> Predictive:
        theta = draws["theta"][:, None]
        return Predictive(
            {"estimate": np.array([self._outcome])},
            {"estimate": run.rng().normal(theta, self._se)},
            lambda: {"estimate": _log_normal(self._outcome - theta, 2 * np.log(self._se))},
        )
