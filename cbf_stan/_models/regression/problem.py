"""A regression as the evidence code sees it, and its normalized power prior in Stan."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import expit

from ..._core.estimate import Estimate
from ..._core.priors import Beta, BetaMixture, Hypothesis, parts
from ..._data import Design, Rows
from ..._evidence.check import compare_routes, mix
from ..._evidence.curves import SampledCurve, rough_curve
from ..._evidence.problem import Marginal, StanTarget
from ..._evidence.stan import Sampling, StanFit
from ..._math.arrays import Array, log_sum_exp, normalize
from ..._math.newton import laplace, repaired_cholesky
from ..._math.spline import Normalizer
from ..._math.target import Target
from ..._work.hashing import digest
from ..._work.run import Run
from ..expected import MeanTarget
from ..mixing import mix_fits
from ..model import Fit, HistoricalSize
from ..sampled_problem import SampledProblem
from .basis import Basis
from .borrowing import Copies, recoded
from .contrasts import Contrasts
from .control_level import ControlLevel
from .initial_prior import InitialPrior
from .likelihood import Likelihood
from .patterns import Patterns
from .publications import Publications
from .target import RegressionTarget
from .two_modes import TwoModeTarget

_AVERAGED = 256
"""The simulated trials whose log likelihoods are averaged, where no one set of outcomes has the expected one."""


class RegressionProblem(SampledProblem):
    """The densities of a regression's two sides, and the way between their parameters and the named ones.

    θ is the coefficients, then the history's own copies of whatever is not borrowed, then the auxiliary parameters.
    Its coefficients γ have the control arm coded as 0, and covariates that lie far from 0 centred, so that nothing
    depends on the user's coding. The named coefficients are β = `design.coding` @ γ. A target's points are the
    coordinates u of its `Basis`. With a published control arm, θ has that arm's level in place of γ's intercept.
    """

    vectorized = True
    bias = 0.0
    """The part of the history's offset that a bias analysis added. No default prior may depend on it."""

    def __init__(
        self,
        family: Likelihood,
        design: Design,
        initial_prior: InitialPrior,
        apart: Sequence[int],
        historical_size: HistoricalSize,
        contrasts: Contrasts,
    ) -> None:
        """`apart` has the places of the parameters that are not borrowed."""
        self.family, self.design, self.initial_prior, self.apart = family, design, initial_prior, list(apart)
        self.historical_size, self.contrasts, self.contrast_names = historical_size, contrasts, tuple(contrasts.kinds)
        self.naming = family.naming(design)
        self.names = self.parameters = self.naming.names
        self.coding, count = design.coding, len(design.names)
        self.prior = initial_prior.in_coding(design.coding)
        """The initial prior's mean and covariance, for γ and the unconstrained auxiliary parameters."""
        self.published = Publications.of(family, design)
        self.historical = self.published.rows if self.published else recoded(design.historical, self.coding)
        """The historical rows in the control's coding, or a row for each publication."""
        self.level: ControlLevel | None = None
        if self.published and not self.published.is_effect:
            self._use_control_level(self.published.place)
        self.copies = Copies.of(count, [at for at in apart if at >= count or self.historical.x[:, at].any()])
        mean, covariance = self.copies.prior(*self.prior)
        self.current = family.collapse(self.copies.current(recoded(design.current, self.coding)), [*range(count)])
        self.observed, self.dimension = self.current.rows.y, len(mean)
        self.shown = self.copies.shown(len(mean))
        """The places in θ of the parameters that have names."""
        self.past = self.history_patterns(self.historical)
        self.basis = Basis.of(mean, covariance, [self.current.own_patterns(), self.past], self.copies.sides(len(mean)))
        self.history_key = digest(
            *self.history_kind, mean, covariance, *self.copies.historical(self.historical).content
        )

    def _use_control_level(self, place: int) -> None:
        """Put the control arm's level in the intercept's `place`, with the intercept's initial prior."""
        design, stated, (mean, covariance) = self.design, self.initial_prior, self.prior
        assert self.family.link
        controls = recoded(replace(design.current, x=(design.by_arm or [design.current.x])[0]), self.coding)
        self.level = ControlLevel.of(self.family.link, *self.family.averaged_patterns(controls.x, controls), place)
        covariance[place] = covariance[:, place] = 0
        mean[place], covariance[place, place] = stated.mean[place], stated.sd[place] ** 2

    @property
    def history_kind(self) -> tuple[object, ...]:
        """Return values that are equal for histories whose likelihoods are the same function of their rows."""
        published = [f"published {self.published.summary.name}"] if self.published else []
        return self.family.key, *published, *(f"own parameter {place}" for place in self.copies.auxiliary)

    def density(
        self, basis: Basis, current: Patterns | None, studies: Sequence[Patterns], rough: bool = False
    ) -> RegressionTarget:
        """Return the density of these current outcomes and historical studies, in the coordinates of `basis`."""
        summary = self.published.summary if self.published else None
        kind = TwoModeTarget if basis.sides and current and studies else RegressionTarget
        return kind.of(self.family, basis, current, studies, rough, summary, self.level)

    def to_coefficients(self, natural: Array) -> Array:
        """Return the points θ (p, ...) with the intercept in its place, if the control arm's level had taken it."""
        return self.level.coefficients(natural) if self.level else natural

    def history_patterns(self, rows: Rows) -> Patterns:
        """Return the sufficient statistics, in θ, of some of the historical rows."""
        if self.published:
            return self.published.patterns(rows)
        return self.family.collapse(self.copies.historical(rows), self.copies.places).own_patterns()

    @property
    def current_rows(self) -> Rows:
        """Return the current rows in the control's coding, with the outcomes that are analysed."""
        rows = self.current.rows
        return replace(rows, x=rows.x[:, : len(self.coding)], y=self.observed)

    def target(self, outcomes: Array, rough: bool = False) -> RegressionTarget:
        return self.density(self.basis, self.current.patterns(outcomes), [self.past], rough)

    def history_target(self) -> RegressionTarget:
        return self.density(self.basis.for_studies([self.past]), None, [self.past])

    def history_in_trial_coordinates(self) -> RegressionTarget:
        return self.density(self.basis, None, [self.past])

    def current_target(self) -> RegressionTarget:
        """Return the density of the current study alone, with no trace of the history even in its coordinates."""
        patterns = self.current.patterns(self.observed[None])
        return self.density(self.basis.for_studies([patterns]), patterns, [])

    def exact_log_c(self) -> Callable[[float], float] | None:
        log_c = self.history_target().exact_log_integral()
        return None if log_c is None else lambda delta: log_c(np.array([delta]))

    def targets_at(self, delta: float) -> tuple[StanTarget, StanTarget | None]:
        return super().targets_at(delta) if delta else (self.current_target(), None)

    def shown_values(self, natural: Array) -> Array:
        """Return the named quantities (names, ...), from θ (p, ...) that has the intercept in its place."""
        values, count = self.family.constrain(natural[self.shown]), len(self.coding)
        values[:count] = np.tensordot(self.coding, values[:count], 1)
        return self.naming.named(values)

    def quantities(self, target: StanTarget, theta: Array) -> Array:
        assert isinstance(target, RegressionTarget)
        return self.shown_values(self.to_coefficients(target.basis.natural(theta)))

    def contrast_values(self, values: Array, only: str | None = None) -> dict[str, Array]:
        return self.contrasts(values, only)

    def named_natural(self, natural: Array) -> dict[str, Array]:
        """Return each named quantity's draws, from Stan's draws (chains, draws, any), which start with θ."""
        values = self.shown_values(self.to_coefficients(np.moveaxis(natural, -1, 0)))
        return dict(zip(self.names, values, strict=True))

    def point(self, values: Mapping[str, float]) -> Array:
        """Return u (p,) for these values of every parameter. The history's own copies play no part in new outcomes."""
        natural = self.basis.mean.copy()
        in_coding = self.in_control_coding(np.array([[values[name]] for name in self.names]))[1]
        natural[self.shown] = self.family.unconstrain(in_coding)[:, 0]
        return self.basis.coordinates(self.level.parameters(natural) if self.level else natural)

    def in_control_coding(self, values: Array) -> tuple[Array, Array]:
        """Return the current rows' covariates, and the likelihood's values (p, R), with γ, at these named ones."""
        count, values = len(self.coding), self.naming.values(values)
        return self.current.rows.x[:, :count], np.vstack([np.linalg.solve(self.coding, values[:count]), values[count:]])

    def likelihood_values(self, theta: Array) -> tuple[Array, Array]:
        """Return the current rows' covariates, and the values (names, R) that go with them at the points u (p, R)."""
        natural = self.to_coefficients(self.basis.natural(theta))
        return self.current.rows.x[:, : len(self.coding)], self.family.constrain(natural[self.shown])

    def draw(self, values: Array, run: Run) -> Array:
        """Return replicates (R, ...) of the current outcomes, at the named quantities (names, R)."""
        x, values = self.in_control_coding(values)
        return self.family.replicate(x, self.current.rows, self.observed, values, run.rng())

    def simulate(self, theta: Array, run: Run) -> Array:
        x, values = self.likelihood_values(theta)
        return self.family.replicate(x, self.current.rows, self.observed, values, run.rng())

    def trial_log_likelihood(self, outcome: Array, theta: Array) -> Array:
        x, values = self.likelihood_values(theta)
        return self.family.pointwise(x, replace(self.current.rows, y=outcome), values).sum(axis=1)

    def expected_target(self, theta: Array, run: Run) -> Target:
        """Return the target whose log likelihood is the expected one, for trials at the true point u (p,).

        Where that is linear in the outcomes and their squares, one set of outcomes has it. Otherwise it is an average.
        """
        x, values = self.likelihood_values(theta[:, None])
        if (outcomes := self.family.expected_outcomes(x, self.current.rows, values[:, 0], run.rng())) is not None:
            return self.target(outcomes[None])
        trials = self.target(np.array([self.new_trial(theta, run.fork(index)) for index in range(_AVERAGED)]))
        return MeanTarget.balanced(trials, trials.likelihood_curvature(np.tile(theta, (_AVERAGED, 1)), 0.0)[1])

    def statistics(self, outcomes: Array) -> Array:
        return self.family.statistics(self.basis.rotate(self.current.patterns(outcomes)))

    def _sample_npp(
        self, target: RegressionTarget, prior: Beta, curve: SampledCurve, sampling: Sampling, run: Run
    ) -> StanFit:
        """Return Stan's draws of θ and then logit δ. Beside log C, the curve only sets the sampler's coordinates."""
        mass = normalize(curve.log_evidence + curve.nodes.beta(prior.a, prior.b))
        low, centre, high = np.interp([0.16, 0.5, 0.84], np.cumsum(mass), curve.nodes.logit)
        reference = float(expit(centre))
        nearest = min(curve.ladder, key=lambda rung: abs(rung.delta - reference))
        mode, _ = laplace(target, reference, nearest.laplace.mean)
        (_, slope, own), (_, pooled_slope, pooled) = (target.curvature(mode, delta) for delta in (0.0, 1.0))
        root = np.linalg.inv(repaired_cholesky(own)[0]).T
        gain, rotation = np.linalg.eigh(root.T @ (pooled - own)[0] @ root)
        log_c = curve.normalizer
        data = target.stan_data() | target.whitening(mode[0], root @ rotation)
        data |= dict(zip(("c3", "c2", "c1", "c0"), log_c.coefficients, strict=True))
        data |= {"a": prior.a, "b": prior.b, "K": len(log_c.knots), "knot": log_c.knots, "slope": log_c.slope}
        data |= {"gain": np.maximum(gain, 0), "pull": (pooled_slope - slope)[0] @ root @ rotation}
        data |= {"reference": reference, "logit_centre": centre, "logit_scale": (high - low) / 2}
        return target.fit("shared_delta", data, 1, sampling, run)

    def marginal(self, fit: StanFit) -> Marginal:
        """Return the bridge-sampled marginal likelihood of a fit from `_sample_npp`, with its draws of u."""
        return Marginal.of(replace(fit, theta=self.basis.coordinates(fit.theta[..., :-1])))

    def bridge(
        self, outcome: Array, priors: Sequence[Beta], normalizer: Normalizer, sampling: Sampling, run: Run
    ) -> list[Marginal]:
        target = self.target(outcome[None])
        curve = rough_curve(target, priors, normalizer, run)
        return [self.marginal(self._sample_npp(target, prior, curve, sampling, run.fork(prior))) for prior in priors]

    def bridge_fits(self, priors: int, run: Run) -> int:
        return priors

    def fit_npp(self, prior: Hypothesis, curve: SampledCurve, sampling: Sampling, run: Run) -> Fit:
        target, (weights, components) = self.target(self.observed[None]), zip(*parts(prior), strict=True)
        se = float(curve.errors(curve.mass)[0])
        samples = {part: self._sample_npp(target, part, curve, sampling, run.fork(part)) for part in components}
        fits = {
            part: Fit(
                self.named_natural(fit.theta) | {"delta": expit(fit.theta[..., -1])},
                Estimate(float(log_sum_exp(curve.log_evidence + curve.nodes.beta(part.a, part.b))), se),
                None,
                fit.health.diagnostics(),
                fit.stats,
            )
            for part, fit in samples.items()
        }
        fit = fits[components[0]]
        if isinstance(prior, BetaMixture):
            names = [str(part) for part in prior.components]
            fit = mix_fits(names, prior.weights, [fits.get(part) for part in prior.components], run.rng("mix"))
        bridge = mix(weights, [self.marginal(samples[part]) for part in components], run.rng())
        return replace(fit, diagnostics=fit.diagnostics + compare_routes(curve.marginals[0], se, bridge))
