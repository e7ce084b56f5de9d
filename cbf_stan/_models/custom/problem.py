"""This module presents a user's Stan program to the code that computes the evidence and fits the model.

In the shapes, p counts the unconstrained parameters, S the points and R the data sets. The current outcomes of one data
set are (outcomes, current rows).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy.special import expit

from ..._core import checks
from ..._core.diagnostics import Diagnostics
from ..._core.priors import UNIFORM, Beta, Hypothesis
from ..._engines import Density, SamplingError, sample
from ..._evidence.check import compare_routes
from ..._evidence.curves import SampledCurve, relevant_rungs, rough_curve, stan_curve
from ..._evidence.ladder import explore
from ..._evidence.problem import Marginal, StanTarget
from ..._evidence.stan import Health, Sampling, StanFit, fit_program
from ..._evidence.stan_ladder import StanLadder
from ..._evidence.stan_modes import fit_modes
from ..._math.arrays import Array, effective_size, resample
from ..._math.conditional import slice_sample_conditional
from ..._math.importance import Sample
from ..._math.mcmc import diagnose
from ..._math.modes import find_other_modes, log_density
from ..._math.newton import laplace, repaired_cholesky
from ..._math.spline import Normalizer
from ..._math.student import Student
from ..._math.target import LOWEST_HISTORY
from ..._work.hashing import digest
from ..._work.run import Run
from ..._work.sharing import shared
from ..mixing import curve_weights
from ..model import Fit, HistoricalSize
from ..sampled_problem import SampledProblem
from .source import trials
from .stacked import Stacked

_STEP = 1e-6
"""The relative step of the finite differences that give the Hessian."""
_FAR_PAST_THE_PRIOR = 100.0
"""A power of one study's likelihood so high that the initial prior hardly moves its mode."""


@dataclass(frozen=True)
class CustomTarget:
    """The posteriors of R current data sets under the power prior, as a `StanTarget` that is `Searchable`."""

    stacked: Stacked
    outcomes: Array | None
    """The data sets (R, outcomes, current rows), or None for the power prior alone."""
    bases: tuple[Density, ...]
    """For each data set, the initial prior times its likelihood."""
    ridged = True

    @property
    def dimension(self) -> int:
        return self.bases[0].dimension

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds that one point takes."""
        return 10_000 + 150.0 * self.stacked.rows

    def take(self, index: Array) -> Self:
        """Return the target of the data sets at these positions."""
        outcomes = None if self.outcomes is None else self.outcomes[index]
        return replace(self, outcomes=outcomes, bases=tuple(self.bases[position] for position in index))

    def terms(self, theta: Array) -> tuple[Array, Array]:
        """Return the log of each base (R, S) and the historical log likelihood (R, S), at points (R, p, S)."""
        base = np.array([density.log_density(points.T) for density, points in zip(self.bases, theta, strict=True)])
        points = theta.mT.reshape(-1, self.dimension)
        if self.outcomes is None:
            prior = base.ravel()
            with np.errstate(invalid="ignore"):
                history = self.stacked.lean_history.log_density(points) - prior
        else:
            history, prior = self.stacked.history_and_prior(points)
        usable = np.isfinite(prior).reshape(base.shape) & (base < np.inf)
        return np.where(usable, base, -np.inf), np.where(
            usable, np.fmax(history, LOWEST_HISTORY).reshape(base.shape), LOWEST_HISTORY
        )

    def curvature(self, theta: Array, delta: float) -> tuple[Array, Array, Array]:
        """Return the log density (R,), its gradient (R, p) and its negative Hessian (R, p, p), at points (R, p).

        The Hessian is a difference of gradients, since this BridgeStan has none.
        """
        stacked = self.stacked
        steps = _STEP * np.maximum(np.abs(theta), 1)
        points = theta[:, None] + np.eye(self.dimension + 1, self.dimension, -1) * steps[:, None]
        pairs = [density.gradient(block) for density, block in zip(self.bases, points, strict=True)]
        value, gradient = (np.array(part) for part in zip(*pairs, strict=True))
        with np.errstate(invalid="ignore", over="ignore"):
            for weight, density in ((delta, stacked.lean_history), (-delta, stacked.lean_prior)) if delta else ():
                values, gradients = density.gradient(points.reshape(-1, self.dimension))
                value += weight * values.reshape(value.shape)
                gradient += weight * gradients.reshape(gradient.shape)
            hessian = (gradient[:, :1] - gradient[:, 1:]) / steps[..., None]
            return np.where(np.isfinite(value[:, 0]), value[:, 0], -np.inf), gradient[:, 0], (hessian + hessian.mT) / 2

    def starts(self) -> Array:
        """Return the points (S, p) from which to search for modes."""
        return self._starts

    @cached_property
    def _starts(self) -> Array:
        """The points (S, p) where the prior and each study alone would put θ, and points around them.

        Those around find the modes in which some parameters follow one study and some the other.
        """
        stacked, origin = self.stacked, np.zeros((1, self.dimension))
        history = CustomTarget(stacked, None, (stacked.prior,))
        with np.errstate(all="ignore"):
            anchors = [laplace(history, delta, origin, 60)[0] for delta in (0.0, _FAR_PAST_THE_PRIOR)]
            if self.outcomes is not None:
                heavy = replace(self, bases=(stacked.density(_FAR_PAST_THE_PRIOR, 0, self.outcomes[0]),))
                anchors.append(laplace(heavy, 0.0, anchors[1], 60)[0])
        rng = Run(0).rng("starts")
        shape = (min(6 * self.dimension, 24, 200 // self.dimension), self.dimension)
        # Half are corners of the box that the last two span, and half lie in and around it.
        along = np.where(np.arange(shape[0])[:, None] % 2, rng.integers(2, size=shape), rng.uniform(-1, 2, shape))
        return np.vstack([*anchors, anchors[-2] + np.unique(along, axis=0) * (anchors[-1] - anchors[-2])])

    def roam(self, delta: float, rng: np.random.Generator) -> Student | None:
        """Return a Student t fitted to a short run of Stan at this δ, or None if Stan fails.

        The engine is fixed, since log C(δ) is shared between analyses.
        """
        short_run: dict[str, Any] = {"chains": 2, "draws": 100 + 5 * self.dimension, "warmup": 150, "max_depth": 6}
        seed = int(rng.integers(2**31))
        try:
            draws = sample(self.stacked.program, self._data(delta), engine="stanli", seed=seed, **short_run)
        except SamplingError:
            return None
        theta = draws.unconstrained.reshape(-1, self.dimension)
        return Student(theta.mean(axis=0)[None], repaired_cholesky(np.atleast_2d(np.cov(theta.T))[None]))

    def _data(self, delta: float) -> dict[str, Any]:
        """Return Stan's data at this δ for the first data set, or for the power prior alone."""
        return self.stacked.data(0, delta) if self.outcomes is None else self.stacked.data(1, delta, self.outcomes[0])

    def sample(self, delta: float, guess: Student, sampling: Sampling, run: Run) -> StanFit:
        """Return Stan's fit at this δ from near `guess`. If there are several modes, each is sampled and weighed."""
        chains = partial(self._chains, delta, sampling)
        modes = find_other_modes(self, delta, guess)
        return fit_modes(modes, chains, partial(log_density, self, delta), run) if modes else chains(guess, run)

    def _chains(self, delta: float, sampling: Sampling, guess: Student, run: Run) -> StanFit:
        """Run Stan at this δ, starting near `guess` where the density is finite, or else at Stan's usual points."""
        near = run.rng("inits").uniform(-1, 1, (self.dimension, 50 * sampling.chains))
        points = np.hstack([guess.place(near)[0], 2 * near])
        base, history = self.terms(points[None])
        order = np.argsort(~(base[0] + delta * history[0] > -1e12), kind="stable")
        return fit_program(self.stacked.program, self._data(delta), points.T[order[: sampling.chains]], sampling, run)


class CustomProblem(SampledProblem):
    """The likelihood and initial prior of a user's program, with the ways to fit it and to simulate from it.

    `normalized` says whether the likelihood keeps its constants. `names` are the quantities that results show: the
    `parameters`, then the transformed parameters but for those `by_row`, which have a value for each row. `shown` has
    their positions among Stan's values, and `replicated` names the outcomes' `_rep` variables.
    """

    vectorized = False
    prior_is_whole = True
    """Whether Stan can evaluate the rows everywhere under the initial prior, so that C(0) is its whole mass."""
    fresh: tuple[Array, ...] = ()
    """For each scenario of a simulation, the coordinates that every trial draws anew."""

    def __init__(self, stacked: Stacked, normalized: bool) -> None:
        self.stacked = stacked
        self.normalized = normalized
        self.observed = stacked.observed
        self.dimension = stacked.prior.dimension
        self.trials = trials(stacked.program, stacked.outcomes)
        patients_by_row = stacked.values[self.trials] if self.trials else np.ones(stacked.rows)
        size_label = "historical patients" + ("" if self.trials else ", taking a row as one patient")
        self.historical_size = HistoricalSize(float(stacked.weights @ patients_by_row[stacked.size :]), size_label)
        if stacked.uneven_weights:
            self.historical_size = self.historical_size.weighted()
        # The contract check has shown that C(δ) does not depend on the current outcomes.
        kept = (value[stacked.size :] if name in stacked.outcomes else value for name, value in stacked.values.items())
        self.history_key = digest(stacked.program.source, stacked.size, *kept, *stacked.uneven_weights)
        self.replicated = [f"{name}_rep" for name in stacked.outcomes]
        self.by_row = [
            name
            for name, declaration in stacked.program.declarations("transformed parameters").items()
            if "N" in declaration.sizes
        ]
        names = stacked.prior.names(transformed=True)
        self.shown = [index for index, name in enumerate(names) if name.partition("[")[0] not in self.by_row]
        self.names = tuple("delta (parameter)" if names[index] == "delta" else names[index] for index in self.shown)
        self.parameters = self.names[: len(stacked.prior.names())]

    def target(self, outcomes: Array, rough: bool = False) -> CustomTarget:
        return CustomTarget(self.stacked, outcomes, tuple(self.stacked.base(outcome) for outcome in outcomes))

    def history_target(self) -> CustomTarget:
        return CustomTarget(self.stacked, None, (self.stacked.prior,))

    def _current(self) -> Density:
        """Return the whole program's density for this problem's current outcomes.

        A simulated trial has outcomes of its own, from which its replicates may take their censoring.
        """
        stacked = self.stacked
        unchanged = np.array_equal(self.observed, stacked.observed)
        return stacked.current if unchanged else stacked.density(1, 0, self.observed)

    def quantities(self, target: StanTarget, theta: Array) -> Array:
        return self._current().constrain(theta.T, transformed=True)[:, self.shown].T

    def unconstrain(self, values: Mapping[str, Array]) -> Array:
        """Return the unconstrained points (p, S), from the draws (S,) of the parameters by name."""
        return self.stacked.current.unconstrain(np.column_stack([values[name] for name in self.parameters])).T

    def typical_point(self) -> Array:
        return self.point({})

    def point(self, values: Mapping[str, float]) -> Array:
        """Return the point (p,) that fits the historical data, but with the named parameters at these values."""
        rung, _ = shared((self.stacked, "typical"), lambda: explore(self.history_target(), 0.0, None, Run(0).rng()))
        typical = dict(zip(self.parameters, self.stacked.current.constrain(rung.proposal.mean).T, strict=True))
        given = {checks.choice(name, "parameter", typical): np.array([value]) for name, value in values.items()}
        return self.unconstrain(typical | given)[:, 0]

    def trial_log_likelihood(self, outcome: Array, theta: Array) -> Array | None:
        """Return one trial's log likelihood (S,) at points (p, S), or None if trials draw parameters of their own."""
        if any(map(len, self.fresh)):
            return None
        return self.stacked.density(1, 0, outcome).log_density(theta.T) - self.stacked.prior.log_density(theta.T)

    def trial_point(self, scenario: int, theta: Array, run: Run) -> Array:
        """Return the true point (p,) of one trial: `theta`, with the scenario's `fresh` coordinates drawn anew."""
        if not self.fresh or not len(index := self.fresh[scenario]):
            return theta
        precision = self.history_target().curvature(theta[None], 0.0)[2][0][np.ix_(index, index)]
        return slice_sample_conditional(self.stacked.prior.log_density, precision, theta, index, run.rng())

    def generated(self, theta: Array, names: Sequence[str], run: Run, density: Density | None = None) -> Array:
        """Return generated quantities or transformed parameters of size N, as (S, names, current rows).

        `theta` is (p, S). `density` replaces that of the current outcomes, if it is given.
        """
        density = density or self._current()
        transformed = not set(names).isdisjoint(self.by_row)
        column = {name: index for index, name in enumerate(density.names(transformed, generated=True))}
        columns = [[column[f"{name}[{row + 1}]"] for row in range(self.stacked.size)] for name in names]
        return density.constrain(theta.T, transformed, generated=True, seed=run.seed % 2**32)[:, columns]

    def simulate(self, theta: Array, run: Run) -> Array:
        return self.generated(theta, self.replicated, run)

    def statistics(self, outcomes: Array) -> Array:
        return outcomes.reshape(len(outcomes), -1)

    def marginal(self, curve: SampledCurve, index: int, run: Run) -> Marginal:
        """Return the log marginal likelihood under the curve's prior number `index`, with its error and draws."""
        mass = curve.mass[index, None]
        picks = resample(curve.weights(index), 4000, run.rng("picks", index))
        error = curve.numerator.error(mass)
        return Marginal(
            curve.marginals[index], min(error, 1.0), error < 0.1, curve.sample.theta[:, run.rng().permutation(picks)]
        )

    def bridge(
        self, outcome: Array, priors: Sequence[Beta], normalizer: Normalizer, sampling: Sampling, run: Run
    ) -> list[Marginal]:
        """Return the log marginal likelihood of these current outcomes under each prior, by bridge sampling.

        δ cannot be a parameter of the user's program, so Stan runs at the rungs of a ladder.
        """
        target = self.target(outcome[None])
        curve, _ = stan_curve(target, rough_curve(target, priors, normalizer, run), sampling, run)
        return [self.marginal(curve, index, run) for index in range(len(priors))]

    def bridge_fits(self, priors: int, run: Run) -> int:
        return len(relevant_rungs(self.curve([UNIFORM], run.fork("count"))))

    def fit_fixed(self, delta: float, sampling: Sampling, run: Run) -> Fit:
        """Return the fit at this δ. At δ = 0 its marginal likelihood is withheld if the initial prior is cut off."""
        fit = super().fit_fixed(delta, sampling, run)
        return fit if delta or self.prior_is_whole else replace(fit, log_marginal_likelihood=None)

    def fit_npp(self, prior: Hypothesis, curve: SampledCurve, sampling: Sampling, run: Run) -> Fit:
        """Return the fit under a prior on δ, by reweighting Stan's fits at a ladder of fixed δ.

        `curve` comes from importance sampling, and the self-check sets its marginal likelihood against Stan's.
        """
        target = self.target(self.observed[None])
        from_stan, ladder = stan_curve(target, curve, sampling, run)
        theta, delta, stats, ess = _reweighted(ladder, from_stan, run.rng("resample"))
        draws = self.named(target, theta) | {"delta": delta}
        rows = [diagnose(values) for values in draws.values()]
        resampled = Health(max(row["r_hat"] for row in rows), min(ess, *(row["ess_bulk"] for row in rows)), 0, 0)
        diagnostics = Health.worst([ladder.health, resampled]).diagnostics() + Diagnostics(
            {"stan_fits": len(ladder.rungs)}
        )
        se = float(curve.errors(curve.mass)[0])
        diagnostics += compare_routes(curve.marginals[0], se, self.marginal(from_stan, 0, run))
        return Fit(draws, None, None, diagnostics, stats, mixture=curve_weights(prior, curve.curve, se))


def _reweighted(
    ladder: StanLadder, curve: SampledCurve, rng: np.random.Generator
) -> tuple[Array, Array, dict[str, Array], float]:
    """Return θ (chains, draws, p) and δ (chains, draws) under the curve's prior, sampler statistics and the ESS.

    The ESS is that of the weights. Each chain is resampled from the same chain at every rung, in order of iteration, so
    that R-hat and the ESS still see both slow mixing and repeated draws.
    """

    def interleaved(by_rung: list[Array]) -> Array:
        """Merge the rungs' arrays (chains, draws, ...) into one (chains, draws × rungs, ...), in order of iteration."""
        stacked = np.stack(by_rung, axis=2)
        return stacked.reshape(len(stacked), -1, *stacked.shape[3:])

    history = interleaved([rung.history for rung in ladder.rungs])
    log_weight = ladder.log_weights(history, np.array([rung.fit.bridge.value for rung in ladder.rungs]))
    weights = (
        replace(curve, sample=Sample(history[:0], history.ravel(), log_weight.ravel()))
        .weights(0)
        .reshape(history.shape)
    )
    length = ladder.rungs[0].history.shape[1]
    picks = np.arange(len(history))[:, None], np.array([resample(chain + 1e-300, length, rng) for chain in weights])
    # Given θ, the mass of δ at each node is known. A draw is spread evenly over its node's stretch of logit δ.
    nodes, factor = curve.nodes, curve.log_priors[0] - curve.denominator.value
    node = np.array(
        [
            np.argmax(chain[:, None] * nodes.delta + factor + rng.gumbel(size=(length, len(factor))), axis=1)
            for chain in history[picks]
        ]
    )
    delta = expit(nodes.logit[node] + np.exp(nodes.log_width[node]) * rng.uniform(-0.5, 0.5, node.shape))
    stats = {
        key: interleaved([rung.fit.stats[key] for rung in ladder.rungs])[picks] for key in ladder.rungs[0].fit.stats
    }
    return (
        interleaved([rung.fit.theta for rung in ladder.rungs])[picks],
        delta,
        stats,
        float(effective_size(weights.ravel())),
    )
