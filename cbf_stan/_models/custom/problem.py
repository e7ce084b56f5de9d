"""A user's Stan program as the evidence code sees it.

Both studies' rows are stacked, and each study gets one weight. The log density is linear in the weights,
so the historical log likelihood is the density at weights (0, 1) less that at (0, 0).
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import expit

from ..._core import checks
from ..._core.diagnostics import Diagnostics
from ..._core.errors import InputError
from ..._core.priors import UNIFORM, Beta, Hypothesis
from ..._engines import Density, Program, SamplingError, sample
from ..._evidence.check import compare_routes
from ..._evidence.curves import SampledCurve, relevant_rungs, rough_curve, stan_curve
from ..._evidence.ladder import explore
from ..._evidence.problem import Marginal, StanTarget
from ..._evidence.stan import Health, Sampling, StanFit, fit_program
from ..._evidence.stan_ladder import StanLadder
from ..._evidence.stan_modes import fit_modes
from ..._math.arrays import Array, effective_size, resample
from ..._math.conditional import redraw
from ..._math.importance import Sample
from ..._math.mcmc import diagnose
from ..._math.modes import log_density, modes_beside
from ..._math.newton import laplace, square_root
from ..._math.spline import Normalizer
from ..._math.student import Student
from ..._math.target import LOWEST_HISTORY
from ..._work.hashing import digest
from ..._work.run import Run
from ..._work.sharing import shared
from ..mixing import curve_weights
from ..model import Fit, HistoricalSize
from ..sampled import SampledProblem
from .source import trials

_STEP = 1e-6
_FAR_PAST_THE_PRIOR = 100.0
"""A power of the historical likelihood."""


class Part(NamedTuple):
    """A form of the program, and the rows that it is given."""

    program: Program
    rows: slice


class Parts(NamedTuple):
    """What is enough for the density at weights (1, 0), (0, 1) and (0, 0)."""

    current: Part
    history: Part
    prior: Part


class Stacked:
    """The program with both studies' rows."""

    def __init__(
        self, program: Program, values: dict[str, Array], outcomes: Sequence[str], size: int, parts: Parts | None = None
    ) -> None:
        self.whole = Part(program, slice(None))
        self.parts = parts or Parts(self.whole, self.whole, self.whole)
        self.program, self.values, self.outcomes, self.size = program, values, tuple(outcomes), size
        self.rows = int(values["N"])
        self.observed = np.array([values[name][:size] for name in outcomes])

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """Without the densities: a worker builds only those that it needs."""
        return Stacked, (self.program, self.values, self.outcomes, self.size, self.parts)

    def data(self, current: float | Array, historical: float, outcome: Array | None = None) -> dict[str, Any]:
        weight = np.concatenate([np.broadcast_to(current, self.size), np.full(self.rows - self.size, historical)])
        replaced = {} if outcome is None else dict(zip(self.outcomes, outcome, strict=True))
        return self.values | {
            "weight": weight,
            **{name: np.concatenate([new, self.values[name][self.size :]]) for name, new in replaced.items()},
        }

    def density(
        self, current: float | Array, historical: float, outcome: Array | None = None, part: Part | None = None
    ) -> Density:
        data, (program, rows) = self.data(current, historical, outcome), part or self.whole
        for name, declared in program.declarations("data").items():
            if "N" in declared.sizes and data[name].ndim == declared.dimensions:
                data[name] = data[name][tuple(rows if size == "N" else slice(None) for size in declared.sizes)]
        return Density(program, data | {"N": len(data["weight"])})

    def base(self, outcome: Array) -> Density:
        """The initial prior times the likelihood of these current outcomes, for values and gradients only."""
        if self.parts.current != self.whole:
            with suppress(InputError):
                density = self.density(1, 0, outcome, self.parts.current)
                if density.dimension == self.lean_prior.dimension:
                    return density
        return self.density(1, 0, outcome)

    def history_and_prior(self, points: Array) -> tuple[Array, Array]:
        """The historical log likelihood and the log of the initial prior, at points (S, p)."""
        prior, both = self.lean_prior.log_density(points), self.lean_history.log_density(points)
        # Where a row is not finite, only the whole program can say whether the prior ends there.
        odd = ~(np.isfinite(prior) & np.isfinite(both))
        if odd.any() and (self.parts.prior, self.parts.history) != (self.whole, self.whole):
            prior[odd], both[odd] = self.prior.log_density(points[odd]), self.history.log_density(points[odd])
        with np.errstate(invalid="ignore"):
            return both - prior, prior

    def copies(self, count: int) -> Density:
        """With every row repeated, and at weight 0."""
        data = self.data(0, 0)
        for name, declared in self.program.declarations("data").items():
            if "N" in declared.sizes:
                data[name] = np.tile(data[name], [count if size == "N" else 1 for size in declared.sizes])
        return Density(self.program, data | {"N": count * self.rows})

    @cached_property
    def prior(self) -> Density:
        return self.density(0, 0)

    @cached_property
    def history(self) -> Density:
        return self.density(0, 1)

    @cached_property
    def current(self) -> Density:
        return self.density(1, 0)

    @cached_property
    def lean_prior(self) -> Density:
        return self.prior if self.parts.prior == self.whole else self.density(0, 0, part=self.parts.prior)

    @cached_property
    def lean_history(self) -> Density:
        return self.history if self.parts.history == self.whole else self.density(0, 1, part=self.parts.history)


@dataclass(frozen=True)
class CustomTarget:
    """See `StanTarget`."""

    stacked: Stacked
    outcomes: Array | None
    bases: tuple[Density, ...]
    """For each data set, the initial prior times its likelihood."""
    ridged = True

    @property
    def dimension(self) -> int:
        return self.bases[0].dimension

    @property
    def cost(self) -> float:
        return 10_000 + 150.0 * self.stacked.rows

    def take(self, index: Array) -> Self:
        outcomes = None if self.outcomes is None else self.outcomes[index]
        return replace(self, outcomes=outcomes, bases=tuple(self.bases[each] for each in index))

    def terms(self, theta: Array) -> tuple[Array, Array]:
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
        """The Hessian is a difference of gradients, since this BridgeStan has none."""
        stacked, steps = self.stacked, _STEP * np.maximum(np.abs(theta), 1)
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
        """See `Searchable`."""
        return self._starts

    @cached_property
    def _starts(self) -> Array:
        """Where the prior and each study alone would put θ, and points around them.

        Those points find the modes in which some parameters follow one study and some the other.
        """
        stacked, origin = self.stacked, np.zeros((1, self.dimension))
        history = CustomTarget(stacked, None, (stacked.prior,))
        with np.errstate(all="ignore"):
            anchors = [laplace(history, delta, origin, 60)[0] for delta in (0.0, _FAR_PAST_THE_PRIOR)]
            if self.outcomes is not None:
                heavy = replace(self, bases=(stacked.density(_FAR_PAST_THE_PRIOR, 0, self.outcomes[0]),))
                anchors.append(laplace(heavy, 0.0, anchors[1], 60)[0])
        rng, shape = Run(0).rng("starts"), (min(6 * self.dimension, 24, 200 // self.dimension), self.dimension)
        # Half are corners of the box that the last two span, and half lie in and around it.
        along = np.where(np.arange(shape[0])[:, None] % 2, rng.integers(2, size=shape), rng.uniform(-1, 2, shape))
        return np.vstack([*anchors, anchors[-2] + np.unique(along, axis=0) * (anchors[-1] - anchors[-2])])

    def roam(self, delta: float, rng: np.random.Generator) -> Student | None:
        """See `Searchable`. The engine is fixed, since log C(δ) is shared between analyses."""
        short: dict[str, Any] = {"chains": 2, "draws": 100 + 5 * self.dimension, "warmup": 150, "max_depth": 6}
        seed = int(rng.integers(2**31))
        try:
            draws = sample(self.stacked.program, self._data(delta), engine="stanli", seed=seed, **short)
        except SamplingError:
            return None
        theta = draws.unconstrained.reshape(-1, self.dimension)
        return Student(theta.mean(axis=0)[None], square_root(np.atleast_2d(np.cov(theta.T))[None]))

    def _data(self, delta: float) -> dict[str, Any]:
        return self.stacked.data(0, delta) if self.outcomes is None else self.stacked.data(1, delta, self.outcomes[0])

    def sample(self, delta: float, guess: Student, sampling: Sampling, run: Run) -> StanFit:
        chains = partial(self._chains, delta, sampling)
        modes = modes_beside(self, delta, guess)
        return fit_modes(modes, chains, partial(log_density, self, delta), run) if modes else chains(guess, run)

    def _chains(self, delta: float, sampling: Sampling, guess: Student, run: Run) -> StanFit:
        # Starting points near the guess where the density is finite, or else Stan's usual ones.
        near = run.rng("inits").uniform(-1, 1, (self.dimension, 50 * sampling.chains))
        points = np.hstack([guess.place(near)[0], 2 * near])
        base, history = self.terms(points[None])
        order = np.argsort(~(base[0] + delta * history[0] > -1e12), kind="stable")
        return fit_program(self.stacked.program, self._data(delta), points.T[order[: sampling.chains]], sampling, run)


class CustomProblem(SampledProblem):
    vectorized = False
    prior_is_whole = True
    """Whether Stan can evaluate the rows everywhere under the initial prior, so that C(0) is its whole mass."""
    fresh: tuple[Array, ...] = ()
    """For each scenario of a simulation, the coordinates that every trial draws anew."""

    def __init__(self, stacked: Stacked, normalized: bool) -> None:
        self.stacked, self.normalized, self.observed = stacked, normalized, stacked.observed
        self.dimension, self.trials = stacked.prior.dimension, trials(stacked.program, stacked.outcomes)
        each_row = stacked.values[self.trials] if self.trials else np.ones(stacked.rows)
        words = "historical patients" + ("" if self.trials else ", taking a row as one patient")
        self.historical_size = HistoricalSize(float(each_row[stacked.size :].sum()), words)
        # The contract check has shown that C(δ) does not depend on the current outcomes.
        kept = (value[stacked.size :] if name in stacked.outcomes else value for name, value in stacked.values.items())
        self.history_key = digest(stacked.program.source, stacked.size, *kept)
        self.replicated = [f"{name}_rep" for name in stacked.outcomes]
        self.by_row = [
            name for name, each in stacked.program.declarations("transformed parameters").items() if "N" in each.sizes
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
        """A simulated trial has outcomes of its own, from which its replicates may take their censoring."""
        stacked = self.stacked
        unchanged = np.array_equal(self.observed, stacked.observed)
        return stacked.current if unchanged else stacked.density(1, 0, self.observed)

    def quantities(self, target: StanTarget, theta: Array) -> Array:
        return self._current().constrain(theta.T, transformed=True)[:, self.shown].T

    def unconstrain(self, values: Mapping[str, Array]) -> Array:
        """(p, S), from the draws of the parameters by name."""
        return self.stacked.current.unconstrain(np.column_stack([values[name] for name in self.parameters])).T

    def typical_point(self) -> Array:
        return self.point({})

    def point(self, values: Mapping[str, float]) -> Array:
        rung, _ = shared((self.stacked, "typical"), lambda: explore(self.history_target(), 0.0, None, Run(0).rng()))
        typical = dict(zip(self.parameters, self.stacked.current.constrain(rung.proposal.mean).T, strict=True))
        given = {checks.choice(name, "parameter", typical): np.array([value]) for name, value in values.items()}
        return self.unconstrain(typical | given)[:, 0]

    def trial_log_likelihood(self, outcome: Array, theta: Array) -> Array | None:
        if any(map(len, self.fresh)):
            return None
        return self.stacked.density(1, 0, outcome).log_density(theta.T) - self.stacked.prior.log_density(theta.T)

    def trial_point(self, scenario: int, theta: Array, run: Run) -> Array:
        if not self.fresh or not len(index := self.fresh[scenario]):
            return theta
        precision = self.history_target().curvature(theta[None], 0.0)[2][0][np.ix_(index, index)]
        return redraw(self.stacked.prior.log_density, precision, theta, index, run.rng())

    def generated(self, theta: Array, names: Sequence[str], run: Run, density: Density | None = None) -> Array:
        """(R, names, current rows) of generated quantities or transformed parameters of size N."""
        density, transformed = density or self._current(), not set(names).isdisjoint(self.by_row)
        column = {name: index for index, name in enumerate(density.names(transformed, generated=True))}
        columns = [[column[f"{name}[{row + 1}]"] for row in range(self.stacked.size)] for name in names]
        return density.constrain(theta.T, transformed, generated=True, seed=run.seed % 2**32)[:, columns]

    def simulate(self, theta: Array, run: Run) -> Array:
        return self.generated(theta, self.replicated, run)

    def statistics(self, outcomes: Array) -> Array:
        return outcomes.reshape(len(outcomes), -1)

    def marginal(self, curve: SampledCurve, index: int, run: Run) -> Marginal:
        mass, picks = curve.mass[index, None], resample(curve.weights(index), 4000, run.rng("picks", index))
        error = curve.numerator.error(mass)
        return Marginal(
            curve.marginals[index], min(error, 1.0), error < 0.1, curve.sample.theta[:, run.rng().permutation(picks)]
        )

    def bridge(
        self, outcome: Array, priors: Sequence[Beta], normalizer: Normalizer, sampling: Sampling, run: Run
    ) -> list[Marginal]:
        """δ cannot be a parameter of the user's program, so Stan runs at the rungs of a ladder."""
        target = self.target(outcome[None])
        curve, _ = stan_curve(target, rough_curve(target, priors, normalizer, run), sampling, run)
        return [self.marginal(curve, index, run) for index in range(len(priors))]

    def bridge_fits(self, priors: int, run: Run) -> int:
        return len(relevant_rungs(self.curve([UNIFORM], run.fork("count"))))

    def fit_fixed(self, delta: float, sampling: Sampling, run: Run) -> Fit:
        fit = super().fit_fixed(delta, sampling, run)
        return fit if delta or self.prior_is_whole else replace(fit, log_marginal_likelihood=None)

    def fit_npp(self, prior: Hypothesis, curve: SampledCurve, sampling: Sampling, run: Run) -> Fit:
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
    """Chains of θ and δ under the curve's prior, their sampler statistics, and the weights' ESS.

    Each chain is resampled from the same chain at every rung, in order of iteration, so that R-hat and
    the ESS still see both slow mixing and repeated draws.
    """

    def interleaved(parts: list[Array]) -> Array:
        stacked = np.stack(parts, axis=2)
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
