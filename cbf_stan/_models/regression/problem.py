"""A GLM as the evidence code sees it, and its normalized power prior in Stan."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import expit

from ..._core.estimate import Estimate
from ..._core.priors import Beta, BetaMixture, Hypothesis, parts
from ..._data import Design
from ..._evidence.check import compare_routes, mix
from ..._evidence.curves import SampledCurve, rough_curve
from ..._evidence.problem import Marginal, StanTarget
from ..._evidence.stan import Sampling, StanFit, fit_program
from ..._math.arrays import Array, log_sum_exp, normalize
from ..._math.newton import laplace, repaired_cholesky
from ..._math.spline import Normalizer
from ..._math.target import Target
from ..._work.hashing import digest
from ..._work.run import Run
from ..expected import MeanTarget
from ..glm import Family, Likelihood, Patterns
from ..mixing import mix_fits
from ..model import Fit, HistoricalSize
from ..sampled import SampledProblem
from .borrowing import recoded, separate
from .contrasts import Contrasts
from .density import Basis, GLMTarget, near_zero

_AVERAGED = 256


class GLMProblem(SampledProblem):
    """θ is the coefficients, the history's own copies of those not borrowed, and the auxiliary parameters.

    Its coefficients γ have the control arm coded as 0, and covariates that lie far from 0 centred, so that nothing
    depends on the user's coding. The named ones are β = coding @ γ.
    """

    vectorized = True

    def __init__(
        self,
        family: Likelihood,
        design: Design,
        mean: Array,
        covariance: Array,
        apart: Sequence[int],
        historical_size: HistoricalSize,
        contrasts: Contrasts,
    ) -> None:
        """The initial prior is that of γ. `apart` has the places of the coefficients that are not borrowed."""
        self.coding, count = design.coding, len(design.names)
        own, self.historical = recoded(design.current, self.coding), recoded(design.historical, self.coding)
        copied = [index for index in apart if self.historical.x[:, index].any()]
        current, historical, mean, covariance = separate(own, self.historical, copied, mean, covariance)
        self.family, self.current, self.historical_size = (
            family,
            family.study(current, [*range(count)]),
            historical_size,
        )
        self.names = self.parameters = (*design.names, *family.auxiliary)
        self.contrasts = contrasts
        self.contrast_names = tuple(self.contrasts.kinds)
        self.shown = [*range(count), *range(current.x.shape[1], len(mean))]
        self.observed, self.dimension = current.y, len(mean)
        places = [count + copied.index(index) if index in copied else index for index in range(count)]
        self.past_rows = historical, places
        self.past = family.study(historical, places).patterns(historical.y[None])
        self.basis = Basis.of(mean, covariance, [self.current.patterns(current.y[None]), self.past])
        self.history_key = digest(family.key, mean, covariance, *historical.content)

    def target(self, outcomes: Array, rough: bool = False) -> GLMTarget:
        return GLMTarget.of(self.family, self.basis, self.current.patterns(outcomes), self.past, rough)

    def history_target(self) -> GLMTarget:
        return GLMTarget.of(self.family, Basis.of(self.basis.mean, self.basis.covariance, [self.past]), None, self.past)

    def history_in_trial_coordinates(self) -> GLMTarget:
        return GLMTarget.of(self.family, self.basis, None, self.past)

    def exact_log_c(self) -> Callable[[float], float] | None:
        basis = self.history_target().basis
        return self.log_c_of(basis, basis.rotate(self.past))

    def log_c_of(self, basis: Basis, rotated: Patterns) -> Callable[[float], float] | None:
        auxiliary = np.arange(self.dimension) >= basis.coefficients
        sd = np.where(auxiliary, np.diag(basis.matrix), basis.prior_sd)
        return self.family.log_normalizer(rotated, sd, basis.mean * auxiliary)

    def current_target(self) -> GLMTarget:
        """With no trace of the history, even in the coordinates."""
        patterns = self.current.patterns(self.observed[None])
        return GLMTarget.of(self.family, Basis.of(self.basis.mean, self.basis.covariance, [patterns]), patterns, None)

    def targets_at(self, delta: float) -> tuple[StanTarget, StanTarget | None]:
        return super().targets_at(delta) if delta else (self.current_target(), None)

    def shown_values(self, natural: Array) -> Array:
        """The named quantities, from θ on its first axis."""
        values, count = natural[self.shown], len(self.coding)
        values[:count] = np.tensordot(self.coding, values[:count], 1)
        if self.family.auxiliary:
            values[-len(self.family.auxiliary) :] = np.exp(values[-len(self.family.auxiliary) :])
        return values

    def quantities(self, target: StanTarget, theta: Array) -> Array:
        assert isinstance(target, GLMTarget)
        return self.shown_values(target.basis.natural(theta))

    def contrast_values(self, values: Array, only: str | None = None) -> dict[str, Array]:
        return self.contrasts(values, only)

    def named_natural(self, natural: Array) -> dict[str, Array]:
        """From Stan's draws (chains, draws, any), which start with θ."""
        return dict(zip(self.names, self.shown_values(np.moveaxis(natural, -1, 0)), strict=True))

    def point(self, values: Mapping[str, float]) -> Array:
        """Every parameter must be given. The history's own copies play no part in new outcomes."""
        named, count, natural = (
            np.array([values[name] for name in self.names]),
            len(self.coding),
            self.basis.mean.copy(),
        )
        natural[self.shown] = [*np.linalg.solve(self.coding, named[:count]), *np.log(named[count:])]
        return self.basis.coordinates(natural)

    def in_control_coding(self, values: Array) -> tuple[Array, Array]:
        """The current rows' covariates, and these named quantities (names, R) with γ in place of β."""
        count = len(self.coding)
        return self.current.rows.x[:, :count], np.vstack([np.linalg.solve(self.coding, values[:count]), values[count:]])

    def draw(self, values: Array, run: Run) -> Array:
        x, values = self.in_control_coding(values)
        return self.family.replicate(x, self.current.rows, self.observed, values, run.rng())

    def simulate(self, theta: Array, run: Run) -> Array:
        return self.draw(self.shown_values(self.basis.natural(theta)), run)

    def trial_log_likelihood(self, outcome: Array, theta: Array) -> Array:
        x, values = self.in_control_coding(self.shown_values(self.basis.natural(theta)))
        return self.family.pointwise(x, replace(self.current.rows, y=outcome), values).sum(axis=1)

    def expected_target(self, theta: Array, run: Run) -> Target:
        """Its log likelihood is the expected one, for trials at the true point θ.

        Where that is linear in the outcomes and their squares, one set of outcomes has it. Otherwise it is an average.
        """
        family, rows = self.family, self.current.rows
        if not isinstance(family, Family):
            trials = np.array([self.new_trial(theta, run.fork(index)) for index in range(_AVERAGED)])
            each = self.target(trials)
            slopes = each.curvature(np.tile(theta, (_AVERAGED, 1)), 0.0)[1]
            return MeanTarget.balanced(each, slopes + theta / self.basis.prior_sd**2)
        x, values = self.in_control_coding(self.shown_values(self.basis.natural(theta[:, None])))
        mean = rows.trials * family.mean(x @ values[: x.shape[1], 0] + rows.offset)
        if family.auxiliary:  # residuals that no coefficient explains, of the true size
            noise = run.rng().standard_normal(len(x))
            noise -= x @ np.linalg.lstsq(x, noise)[0]
            mean += values[-1, 0] * noise / np.sqrt(np.mean(noise**2))
        return self.target(mean[None])

    def statistics(self, outcomes: Array) -> Array:
        return self.family.statistics(self.basis.rotate(self.current.patterns(outcomes)))

    def _sample_npp(self, target: GLMTarget, prior: Beta, curve: SampledCurve, sampling: Sampling, run: Run) -> StanFit:
        """Draws of θ, then logit δ. The curve only sets the sampler's coordinates and starting points."""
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
        inits = near_zero(sampling, self.dimension + 1, run)
        return fit_program(target.program("shared_delta"), data, inits, sampling, run, True)

    def marginal(self, fit: StanFit) -> Marginal:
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
