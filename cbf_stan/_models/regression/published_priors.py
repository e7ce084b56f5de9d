"""Each prior on a published history, as a mixture of densities of the one parameter φ that it informs.

Every other parameter keeps its initial prior. The densities come from quadrature, so they have no Monte Carlo error.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import betaln

from ..._core import checks
from ..._core.diagnostics import Diagnostics
from ..._core.errors import InputError
from ..._core.priors import (
    MAP,
    Commensurate,
    Comparator,
    ControlPrior,
    Fixed,
    Hypothesis,
    Robust,
    discretize,
    informative_part,
)
from ..._math.arrays import Array, log_sum_exp, normalize
from ..._math.hierarchy import LogitPredictive, integrated_log_likelihood, normal_predictive, tau_nodes
from .comparators import precision_tables
from .prior_curve import PriorCurve
from .prior_draws import deltas_at
from .problem import RegressionProblem
from .publications import NORMAL_SUMMARY
from .risk_link import RiskLink

_SEPARATE_POINTS = 2**13
"""The points of the net over which a δ for each publication is integrated."""


@dataclass(frozen=True, eq=False)
class Part:
    """One density in a mixture prior on φ."""

    curve: PriorCurve
    is_normal: bool = False
    """Whether it is the normal distribution with the curve's centre and scale as its mean and SD."""
    tau: Array | None = None
    """Under MAP, the quadrature nodes (nodes,) of the SD between the studies."""
    tau_given: Callable[[Array], Array] | None = None
    """Under MAP, it returns τ's masses (n, nodes) at values of φ (n,)."""

    def tau_mass(self) -> Array:
        """Return τ's masses (nodes,) given the history alone."""
        assert self.tau_given
        phi, mass = self.curve.masses()
        return mass @ self.tau_given(phi)


Parts = dict[str, tuple[float, Part]]
"""A mixture's parts with their weights, by name."""


def _log_normal(value: Array, mean: Array | float, variance: Array | float) -> Array:
    """Return a normal distribution's log density. The arguments broadcast."""
    return -(np.log(2 * np.pi * variance) + (value - mean) ** 2 / variance) / 2


class PublishedPriors:
    """The priors on one problem's φ, whose initial prior is normal with `mean` and `sd`.

    `y` and `count` are each publication's totals. They speak of φ + `bias`.
    """

    def __init__(self, problem: RegressionProblem, unit: float) -> None:
        """`unit` is the size of a large difference in φ."""
        assert problem.published and problem.design.published
        self.published, self.given, self.family = problem.published, problem.design.published, problem.family
        place, rows, self.unit = self.published.place, self.published.rows, unit
        self.summary, self.y, self.count, self.bias = self.published.summary, rows.y, rows.trials, rows.offset[0]
        self.mean, self.sd = float(problem.prior[0][place]), float(problem.prior[1][place, place] ** 0.5)
        self.is_default = not problem.initial_prior.given[:, place].any()
        self.initial = self._normal(self.mean, self.sd)
        self._made: dict[object, Parts] = {}

    def _curve(self, log_density: Callable[[Array], Array], centre: float, scale: float) -> PriorCurve:
        """Return the curve of a density, which reaches past its own tails and those of the initial prior."""
        return PriorCurve.of(log_density, centre, scale, 1000 * scale + abs(self.mean - centre) + 12 * self.sd)

    def _normal(self, mean: float, sd: float) -> Part:
        return Part(self._curve(lambda phi: _log_normal(phi, mean, sd**2), mean, sd), is_normal=True)

    # Power priors

    def _power(self, deltas: Array, log_mass: Array) -> Part:
        """Return the mixture of the power priors at the δ (n, publications), which have these log masses (n,)."""
        mean, summary, totals = self.mean + self.bias, self.summary, (self.y[:, None], self.count[:, None])
        nodes, log_initial = summary.nodes(self.y, self.count, mean, self.sd)
        logs = summary.derivatives(nodes, *totals)[0]
        blocks = np.array_split(deltas, 1 + len(deltas) * len(nodes) // 2**21)
        log_weight = log_mass - np.concatenate([log_sum_exp(log_initial + block @ logs) for block in blocks])

        def log_density(phi: Array) -> Array:
            powered = summary.derivatives(phi + self.bias, *totals)[0].T @ deltas.T
            return log_sum_exp(powered + log_weight) + _log_normal(phi, self.mean, self.sd**2)

        largest = deltas.max()
        centre, scale = summary.focus(self.y, self.count, mean, self.sd, largest)
        if summary is NORMAL_SUMMARY and len(deltas) == 1:
            return self._normal(centre - self.bias, scale)
        return Part(self._curve(log_density, centre - self.bias, scale if summary is NORMAL_SUMMARY else min(scale, 1)))

    def power(self, prior: Hypothesis | Fixed, each: bool) -> Part:
        """Return a normalized power prior. With `each`, a Beta prior gives every publication its own δ."""
        studies = len(self.y)
        if isinstance(prior, Fixed):
            return self._power(np.full((1, studies), prior.delta), np.zeros(1)) if prior.delta else self.initial
        if not each:
            nodes, (log_mass,) = discretize([prior], 1)
            return self._power(np.tile(nodes.delta[:, None], studies), log_mass)
        from scipy.stats import qmc

        uniform = qmc.Sobol(studies, rng=0).random(_SEPARATE_POINTS)
        # Small δ make the prior's tails, so they are taken more often.
        log_mass = np.log(uniform).sum(axis=1)
        return self._power(deltas_at(prior, uniform**2), log_mass - log_sum_exp(log_mass))

    # Priors that have no δ

    def informative(self, prior: Comparator) -> Parts:
        """Return the parts of a prior, without any vague one. Their weights sum to 1, and each is made once."""
        key = informative_part(prior) if isinstance(prior, Robust) else prior
        if key not in self._made:
            if isinstance(key, ControlPrior):
                self._made[key] = self._pasted(key)
            elif isinstance(key, Commensurate):
                self._made[key] = self._commensurate(key)
            else:
                self._made[key] = {"informative": (1.0, self._map(key) if key else self.power(Fixed(1), False))}
        return self._made[key]

    def vague(self, prior: Comparator) -> Part:
        """Return a robust prior's vague part: φ's initial prior, but for any `vague_mean` and `vague_sd`."""
        if not isinstance(prior, Robust) or (prior.vague_mean is None and prior.vague_sd is None):
            return self.initial
        mean = self.mean if prior.vague_mean is None else prior.vague_mean
        sd = checks.number(prior.vague_sd or self.sd, "vague_sd", 1e-6 * self.sd, 1e6 * self.sd)
        if (key := (mean, sd)) not in self._made:
            self._made[key] = {"vague": (1.0, self._normal(mean, sd))}
        return self._made[key]["vague"][1]

    def mixture(self, prior: Comparator, weight: float) -> list[tuple[float, Part]]:
        """Return each part that has any weight, after that weight. All but the vague part have `weight` together."""
        parts = [(weight * share, part) for share, part in self.informative(prior).values()]
        return [(share, part) for share, part in (*parts, (1 - weight, self.vague(prior))) if share > 0]

    def _pasted(self, prior: ControlPrior) -> Parts:
        """Return a `ControlPrior`'s components, or raise an `InputError` if they are of the wrong family."""
        link = self.summary.link
        if self.summary is NORMAL_SUMMARY:
            if prior.normal is None:
                what = "the effect" if self.published.is_effect else "the control arm's mean"
                raise InputError(f"A prior on {what} is normal: give ControlPrior(normal=[(weight, mean, sd), ...]).")
            components, make = prior.normal, self._normal
        elif isinstance(link, RiskLink):
            if prior.beta is None:
                raise InputError(
                    "A prior on the control arm's risk is a mixture of Betas: give "
                    "ControlPrior(beta=[(weight, a, b), ...])."
                )
            components, make = prior.beta, partial(self._beta, link)
        else:
            raise InputError(
                "ControlPrior has no family for a control arm's rate of events. Use MAP or RobustMAP, with the "
                "studies as Published(events=..., exposure=...)."
            )
        total = sum(weight for weight, _, _ in components)
        return {
            f"component {place}": (weight / total, make(first, second))
            for place, (weight, first, second) in enumerate(components, 1)
            if weight
        }

    def _beta(self, link: RiskLink, a: float, b: float) -> Part:
        """Return the density of φ under which the control arm's risk is Beta(a, b)."""

        def log_density(phi: Array) -> Array:
            event, none = link.curve.logs(phi)
            return (a - 1) * event + (b - 1) * none + link.log_slope(phi)[0] - betaln(a, b)

        centre, precision = self.summary.estimates(np.array(a), np.array(a + b), 0)
        return Part(self._curve(log_density, float(centre), max(float(precision), 1) ** -0.5))

    def map_settings(self, prior: MAP) -> tuple[float, float, float]:
        """Return the mean and SD of μ's prior and τ's scale, with the defaults filled in."""
        usual = self.family.map_baseline_prior if self.is_default and not self.published.is_effect else None
        mean, sd = usual or (self.mean, self.sd)
        mean, sd = mean if prior.mean is None else prior.mean, prior.mean_sd or sd
        if self.summary is not NORMAL_SUMMARY:
            return (
                checks.number(mean, "MAP's mean, on the scale of the link,", -20, 20),
                checks.number(sd, "MAP's mean_sd, on the scale of the link,", 1e-4, 1000),
                checks.number(prior.tau_scale or 1, "MAP's tau_scale, on the scale of the link,", 1e-4, 10),
            )
        errors, scale = self.count**-0.5, 1.0
        if self.family.link is self.summary.link:  # the outcome's units give no scale, so `Normal`'s default is taken
            patient_sd = self.patient_sd
            scale = patient_sd / 2 if patient_sd else 2 * max(errors.max(), (self.y / self.count).std())
        sharpest = errors.min()
        return mean, sd, checks.number(prior.tau_scale or scale, "MAP's tau_scale", 1e-5 * sharpest, 1e9 * sharpest)

    @property
    def patient_sd(self) -> float | None:
        """The standard error that published estimates would have with one patient, or None if that is not known."""
        patients = self.given.patients
        return None if patients is None else float(np.sqrt(patients.sum() / self.count.sum()))

    def remarks(self, prior: Comparator) -> Diagnostics:
        """Return the settings that a MAP prior took, in words. Other priors have none."""
        if not isinstance(prior, Robust) or not isinstance(part := informative_part(prior), MAP):
            return Diagnostics()
        mean, sd, scale = self.map_settings(part)
        words = (
            f"Tau is half-normal with scale {scale:.4g}, and the studies' mean has a normal prior with mean {mean:.4g} "
            f"and SD {sd:.4g}. Both are {self.family.coefficient_scale}."
        )
        return Diagnostics({"map_prior": words})

    def _map(self, prior: MAP) -> Part:
        """Return the distribution of a new study's φ, where each study's is N(μ, τ²)."""
        (mean, mean_sd, tau_scale), bias = self.map_settings(prior), self.bias
        if self.summary is not NORMAL_SUMMARY:
            order = np.lexsort((self.y, self.count))
            new = LogitPredictive.of(self.y[order], self.count[order], mean + bias, mean_sd, tau_scale, self.summary)
            # Its table ends at this distance.
            reach = new.scale * np.sinh(new.t[-1])
            curve = PriorCurve.of(lambda phi: new(phi + bias), new.centre - bias, min(new.scale, 1), reach)
            return Part(curve, tau=new.tau, tau_given=partial(_tau_given_counts, new, bias))
        estimates, errors = self.y / self.count - bias, self.count**-0.5
        span = np.ptp([*estimates, np.clip(estimates[0], mean - 3 * mean_sd, mean + 3 * mean_sd)]) + 20 * tau_scale
        tau, log_prior = tau_nodes(tau_scale, min(self.count.sum() ** -0.5, mean_sd), span, len(errors))
        normals, log_mass = normal_predictive(estimates, errors, mean, mean_sd, tau, log_prior)
        terms = partial(_normal_terms, normals.mean, normals.variance, log_mass)
        centre, scale = float(normals.mean[np.argmax(log_mass)]), float(normals.variance.min() ** 0.5)
        curve = PriorCurve.of(lambda phi: log_sum_exp(terms(phi)), centre, scale, 100 * tau_scale + 1000 * scale)
        return Part(curve, tau=tau, tau_given=partial(_tau_given_estimates, terms))

    def _commensurate(self, prior: Commensurate) -> Parts:
        """Return the spike and the slab. In each, φ is the publications' own value plus a normal gap."""
        mean, summary, y, count = self.mean + self.bias, self.summary, self.y.sum(), self.count.sum()
        centre, scale = summary.focus(self.y, self.count, mean, self.sd)
        nodes, log_initial = summary.nodes(self.y, self.count, mean, self.sd)
        log_c = log_sum_exp(log_initial + summary.derivatives(nodes, y, count)[0])

        def log_density(precisions: Array, log_weight: Array, phi: Array) -> Array:
            value, gap = phi[:, None] + self.bias, self.unit**2 / precisions
            if summary is NORMAL_SUMMARY:
                return log_sum_exp(log_weight + _log_normal(value, centre, scale**2 + gap))
            # The initial prior times the gap's density is normal in φ, and given φ in the publications' value.
            shrinkage = self.sd**2 / (self.sd**2 + gap)
            given = mean + shrinkage * (value - mean), np.sqrt(shrinkage * gap)
            history = integrated_log_likelihood(y[None], count[None], *given, summary) - np.log(2 * np.pi) / 2
            return log_sum_exp(log_weight + _log_normal(value, mean, self.sd**2 + gap) + history) - log_c

        names = [name for name, weight in (("spike", prior.spike_weight), ("slab", 1 - prior.spike_weight)) if weight]
        parts: Parts = {}
        for name, (precisions, log_weight) in zip(names, precision_tables(prior), strict=True):
            total = log_sum_exp(log_weight)
            width = float(np.hypot(min(scale, self.unit), self.unit / np.sqrt(precisions.max())))
            curve = self._curve(partial(log_density, precisions, log_weight - total), centre - self.bias, width)
            parts[f"{name} for {self.given.coefficient}"] = float(np.exp(total)), Part(curve)
        return parts


def _normal_terms(means: Array, variances: Array, log_mass: Array, phi: Array) -> Array:
    """Return the log of each normal component's mass times its density (n, components), at values of φ (n,)."""
    return log_mass + _log_normal(phi[:, None], means, variances)


def _tau_given_estimates(terms: Callable[[Array], Array], phi: Array) -> Array:
    """Return τ's masses (n, nodes) at values of φ (n,), from the `_normal_terms` that have a component for each τ."""
    return normalize(terms(phi))


def _tau_given_counts(predictive: LogitPredictive, bias: float, phi: Array) -> Array:
    """Return τ's masses (n, nodes) at values of φ (n,), where the publications are counts."""
    return predictive.tau_at(phi + bias)
