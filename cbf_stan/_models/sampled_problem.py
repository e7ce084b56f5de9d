"""The `Problem` of a model whose evidence needs draws, with the names of its parameters and its fits at a fixed δ.

In shapes, p counts the parameters and S the points.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from .._core.diagnostics import Diagnostics
from .._core.estimate import Estimate
from .._core.priors import Hypothesis, discretize
from .._evidence.curves import SampledCurve, error_limit, observed_curve
from .._evidence.fixed import across_deltas, log_integral
from .._evidence.problem import Problem, StanTarget
from .._evidence.stan import Sampling
from .._math.arrays import Array
from .._math.distribution import Weighted
from .._math.importance import GROUPS, Sample
from .._math.marginals import EstimatedCDF
from .._work.run import Run
from .._work.sharing import shared
from .model import Fit, HistoricalSize

CDFs = dict[str, EstimatedCDF]
"""Marginal distribution functions that were estimated from weighted draws, by the name of the quantity."""


class SampledProblem(Problem):
    """A `Problem` that can also name its parameters and fit the normalized power prior."""

    names: tuple[str, ...]
    """The quantities that a fit draws, apart from δ."""
    parameters: tuple[str, ...]
    """The names that are free, and not computed from others."""
    historical_size: HistoricalSize
    contrast_names: tuple[str, ...] = ()
    normalized: bool = True
    """Whether the likelihood keeps all its constants, so that a marginal likelihood is known absolutely."""

    @abstractmethod
    def quantities(self, target: StanTarget, theta: Array) -> Array:
        """Return the named quantities (names, S) at a target's points (p, S)."""

    @abstractmethod
    def fit_npp(self, prior: Hypothesis, curve: SampledCurve, sampling: Sampling, run: Run) -> Fit:
        """Return Stan's draws under a prior on δ, checked against `curve`, which must be for this prior alone."""

    @abstractmethod
    def point(self, values: Mapping[str, float]) -> Array:
        """Return θ (p,) in the coordinates of `target`, with these values by name and the history's of the rest."""

    def contrast_values(self, values: Array, only: str | None = None) -> dict[str, Array]:
        """Return every contrast (S,) by name, or `only` one, from the named quantities (names, S)."""
        return {}

    def effects(self, target: StanTarget, theta: Array) -> dict[str, Array]:
        """Return the named quantities and the contrasts (S,), at a target's points (p, S)."""
        values = self.quantities(target, theta)
        return dict(zip(self.names, values, strict=True)) | self.contrast_values(values)

    def one_effect(self, values: Array, effect: str) -> Array:
        """Return one quantity or contrast (S,), from the named quantities (names, S)."""
        return (
            values[self.names.index(effect)] if effect in self.names else self.contrast_values(values, effect)[effect]
        )

    def new_trial(self, theta: Array, run: Run) -> Array:
        """Return the outcomes of one simulated trial, whose true parameters are `theta` (p,)."""
        return self.simulate(theta[:, None], run)[0]

    @abstractmethod
    def trial_log_likelihood(self, outcome: Array, theta: Array) -> Array | None:
        """Return one trial's log likelihood (S,) at true points (p, S), up to a constant.

        The result is None if each trial draws parameters of its own.
        """

    def trial_point(self, scenario: int, theta: Array, run: Run) -> Array:
        """Return the true θ (p,) of one simulated trial, from that of the scenario at this index."""
        return theta

    def history_in_trial_coordinates(self) -> StanTarget:
        """Return the history's target in the coordinates of `target`, so that both can be evaluated at one point."""
        return self.history_target()

    def typical_point(self) -> Array:
        """Return a point (p,) from which to search for the posterior's mode."""
        return np.zeros(self.dimension)

    def targets_at(self, delta: float) -> tuple[StanTarget, StanTarget | None]:
        """Return the densities whose integrals are Z and C at this δ. None stands for C = 1."""
        return self.target(self.observed[None]), self.history_target()

    def named(self, target: StanTarget, theta: Array) -> dict[str, Array]:
        """Return each named quantity's draws (chains, draws), from draws (chains, draws, p) of a target."""
        values = self.quantities(target, theta.reshape(-1, theta.shape[-1]).T)
        return dict(zip(self.names, values.reshape(-1, *theta.shape[:2]), strict=True))

    def weighted(self, target: StanTarget, theta: Array, weights: Array, effect: str) -> Weighted:
        """Return the posterior of one effect, from weighted points (p, S) in `GROUPS` groups."""
        used = weights > 1e-6 / len(weights)
        values = np.zeros(len(weights))
        named = self.quantities(target, theta[:, used])
        values[used] = self.one_effect(named, effect)
        weights = np.where(used, weights, 0) / weights[used].sum()
        values[~used] = values @ weights
        return Weighted(values.reshape(GROUPS, -1), weights.reshape(GROUPS, -1))

    def effect_across_deltas(self, effect: str, draws: int, run: Run) -> tuple[Sample, Array, Array] | None:
        """Return a sample that serves many δ, an effect at its points, and their order; or None if none serves."""
        target = self.target(self.observed[None])
        if (sample := across_deltas(target, draws, run)) is None:
            return None
        with np.errstate(all="ignore"):
            named = self.quantities(target, sample.theta)
            values = self.one_effect(named, effect)
            if not np.isfinite(values @ values):
                return None
        return sample, values.reshape(GROUPS, -1), np.argsort(values)

    def curve(self, priors: Sequence[Hypothesis], run: Run) -> SampledCurve:
        """Return the observed data's evidence curve, accurate where these priors on δ have mass."""
        return observed_curve(self, *discretize(priors, self.dimension), run)

    def checked_curve(self, prior: Hypothesis, run: Run) -> tuple[SampledCurve, Estimate, Diagnostics]:
        """Return the evidence curve for one prior, the log marginal likelihood, and the diagnostics of both."""
        curve = self.curve([prior], run)
        se = curve.errors(curve.mass)
        marginal = Estimate(curve.marginals[0], se[0], "the integral of the evidence curve")
        return curve, marginal, curve.diagnostics(se, 2 * error_limit(self), "log marginal likelihood")

    def true_point(self, truth: Mapping[str, float]) -> Array:
        """Return θ (p,) for a scenario, from the true value of every quantity."""
        return self.point({name: truth[name] for name in self.parameters})

    def beside_stan(self, stan: Callable[[], Fit], weigh: Callable[[], CDFs], run: Run) -> tuple[Fit, CDFs]:
        """Return the results of both functions. Draws in NumPy are weighted while Stan samples.

        A user's program does one thing at a time.
        """
        with (run if self.vectorized else replace(run, jobs=1)).meanwhile(weigh) as cdfs:
            return stan(), cdfs()

    def shared_fixed(self, delta: float, sampling: Sampling, run: Run) -> Fit:
        """Return `fit_fixed`, computed once in a run: no borrowing is a part of other priors, and their yardstick."""
        return shared((self, delta, sampling, run.seed, run.engine), lambda: self.fit_fixed(delta, sampling, run))

    def fit_fixed(self, delta: float, sampling: Sampling, run: Run) -> Fit:
        """Return Stan's draws at a fixed δ, with the marginal likelihood Z / C."""
        target, history = self.targets_at(delta)
        numerator, fit, diagnostics = log_integral(self, target, delta, run.fork("Z"), sampling)
        assert fit is not None
        denominator = Estimate(0.0)
        if history is not None and (log_c := self.exact_log_c()):
            denominator = Estimate(log_c(delta))
        elif history is not None:
            denominator, _, of_history = log_integral(self, history, delta, run.fork("C"))
            diagnostics += Diagnostics(warnings=of_history.warnings)
        marginal = Estimate(numerator - denominator, np.hypot(numerator.se, denominator.se), numerator.definition)
        draws = self.named(target, fit.theta) | {"delta": np.full(fit.theta.shape[:2], delta)}
        borrowed = self.historical_size.borrowed(delta)
        return Fit(
            draws,
            marginal if self.normalized and np.isfinite(marginal) else None,
            borrowed,
            diagnostics + fit.health.diagnostics(),
            fit.stats,
        )
