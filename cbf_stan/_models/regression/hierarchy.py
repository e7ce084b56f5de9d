"""The MAP prior on a regression, which estimates how much each parameter varies between the studies."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._core.diagnostics import Diagnostics
from ..._core.errors import InputError
from ..._core.estimate import Estimate
from ..._core.priors import MAP, Robust, informative_part
from ..._engines import Program
from ..._evidence.stan import Sampling, StanFit, fit_program
from ..._math.arrays import Array
from ..._work.run import Run
from ..._work.sharing import shared
from ..model import Fit
from .density import RegressionDensity
from .patterns import Patterns
from .problem import RegressionProblem
from .standard import Standard
from .target import near_zero, stacked_rows


@dataclass(frozen=True)
class HierarchyDraws:
    """The draws (chains, draws, any) of one Stan run of the hierarchical model."""

    stan: StanFit
    tau: Array
    """The SD between the studies of each parameter that is borrowed."""
    centre: Array
    """The mean of a study's ψ: μ, or the prior mean of a parameter that is not borrowed."""
    last: Array
    """The last study's ψ."""


class Hierarchy:
    """A model in which each study's parameters ψ, those of `Standard`, are normal around μ with the SDs τ.

    `borrowed` and `own` are the places of the parameters that the studies do and do not share in that way. `mean` and
    `covariance` are the prior of μ for the first, and of each study's own value for the second.
    """

    def __init__(self, problem: RegressionProblem, prior: MAP) -> None:
        """Set up the priors, or raise an `InputError` if `prior` does not suit the problem."""
        self.problem, self.prior = problem, prior
        self.standard = standard = Standard.of(problem.family, problem.design, problem.apart)
        self.borrowed, self.own = np.flatnonzero(standard.borrowed), np.flatnonzero(~standard.borrowed)
        if not len(self.borrowed):
            raise InputError("MAP has nothing to borrow: the history informs no parameter that not_borrowed leaves.")
        count, names = len(problem.coding), problem.naming.own
        self.to_named = standard.matrix.copy()
        self.to_named[:count] = problem.coding @ standard.matrix[:count]
        inverse, (mean, covariance) = np.linalg.inv(standard.matrix), problem.prior
        self.mean = inverse @ mean
        self.covariance = inverse @ covariance @ inverse.T * (standard.borrowed == standard.borrowed[:, None])
        centre = self._set_baseline()
        scale = standard.unit[0] if prior.tau_scale is None else prior.tau_scale
        self.tau_scale = (standard.unit * scale / standard.unit[0])[self.borrowed]
        spread = f"Each tau is half-normal with scale {scale:.4g}"
        if standard.unit[-1] != standard.unit[0] and standard.borrowed[-1]:
            spread += f", but {scale / standard.unit[0]:.4g} for log {' and '.join(problem.family.auxiliary)}"
        if set(self.borrowed) - {*standard.baseline, *range(count, len(names))}:
            centre += (
                " The baseline is at the history's mean covariates. A slope is per step of a covariate with two "
                "values, and per two SDs of any other."
            )
        self.description = Diagnostics({"map_prior": f"{spread}. {centre}"})
        labels = [f"tau[{name}]" for name in problem.initial_prior.names]
        self.names = ["tau"] if len(names) == 1 and names != ("tau",) else [labels[place] for place in self.borrowed]

    @classmethod
    def within(cls, problem: RegressionProblem, prior: Robust) -> "Hierarchy | None":
        """Return the hierarchy of a robust prior's informative part, or None if that part is not a MAP prior."""
        part = informative_part(prior)
        return cls(problem, part) if isinstance(part, MAP) else None

    def _set_baseline(self) -> str:
        """Give the studies' mean baseline the user's prior or the likelihood's default, and return that in words."""
        problem, prior, stated = self.problem, self.prior, self.problem.initial_prior
        places = [place for place in self.standard.baseline if self.standard.borrowed[place]]
        given = prior.mean is not None or prior.mean_sd is not None
        if given and not places:
            raise InputError(
                "MAP's mean and mean_sd are for the intercept, which is not borrowed here. Leave them out."
            )
        sentence = "The studies' mean has the initial prior."
        for place in places:
            by_default = not stated.given[:, place].any() and (problem.historical.offset == problem.bias).all()
            default = problem.family.map_baseline_prior if by_default else None
            if default or given:
                mean, sd = default or (float(stated.mean[place]), float(stated.sd[place]))
                mean, sd = mean if prior.mean is None else prior.mean, prior.mean_sd or sd
                self.covariance[place] = self.covariance[:, place] = 0
                self.mean[place], self.covariance[place, place] = mean, sd**2
                sentence = f"The studies' mean baseline has a normal prior with mean {mean:.4g} and SD {sd:.4g}."
        return sentence

    def values(self, psi: Array) -> Array:
        """Return the named quantities (names, ...), from ψ (..., p)."""
        return self.problem.naming.named(self.problem.family.constrain(np.moveaxis(psi @ self.to_named.T, -1, 0)))

    def new_study(self, history: HierarchyDraws, copies: int, rng: np.random.Generator) -> Array:
        """Return draws (chains, draws, copies, p) of a new study's ψ, from the draws given the history alone."""
        noise = rng.standard_normal((*history.tau.shape[:2], copies, len(self.mean)))
        noise[..., self.borrowed] *= history.tau[:, :, None]
        noise[..., self.own] = noise[..., self.own] @ np.linalg.cholesky(self._block(self.own)).T
        return history.centre[:, :, None] + noise

    def _block(self, places: Array) -> Array:
        """Return the prior covariance of the parameters at these places."""
        return self.covariance[np.ix_(places, places)]

    def _quadratics(self, studies: list[Patterns]) -> tuple[Array, Array]:
        """Return H (K, p, p) and h (K, p), where a study's log likelihood is near hᵀd − dᵀHd / 2 for d = ψ − mean.

        Each is expanded where the other studies draw it: alone, one with few events has its mode far out.
        """
        size, borrowed, family = len(self.mean), self.borrowed, self.standard.family
        centre, variance = self.mean.copy(), np.diag(self.covariance).copy()
        between = np.diag(variance)
        between[borrowed, borrowed] = self.tau_scale**2
        modes = np.tile(centre, (len(studies), 1))
        matrices, pulls = np.zeros((len(studies), size, size)), np.zeros_like(modes)
        for _ in range(3):
            sd = np.sqrt(variance * self.standard.borrowed + np.diag(between))
            for index, patterns in enumerate(studies):
                alone = RegressionDensity.of_studies(family, [patterns], centre, sd)
                modes[index] = alone.modes(modes[index])[0][0]
                _, (slope,), (information,) = alone.likelihood_curvature(modes[index][None])
                values, vectors = np.linalg.eigh(information * np.outer(sd, sd))
                matrix = (vectors * np.maximum(values, 0)) @ vectors.T / np.outer(sd, sd)
                matrices[index] = (matrix + matrix.T) / 2
                pulls[index] = slope + matrices[index] @ (modes[index] - self.mean)
            damped = np.linalg.solve(np.eye(size) + matrices @ between, np.dstack([matrices, pulls])).sum(axis=0)
            spread = np.linalg.inv(damped[np.ix_(borrowed, borrowed)] + np.linalg.inv(self._block(borrowed)))
            centre[borrowed] = self.mean[borrowed] + spread @ damped[borrowed, -1]
            variance[borrowed] = np.abs(np.diag(spread))
        return matrices, pulls

    def _stan_data(self, studies: list[Patterns]) -> dict[str, Any]:
        """Return what stan/map.stan declares, for these studies in ψ."""
        order, size, shared = np.append(self.borrowed, self.own), len(self.mean), len(self.borrowed)
        matrices, pulls = self._quadratics(studies)
        matrices, pulls = matrices[:, order][:, :, order], pulls[:, order]
        rows = stacked_rows([self.problem.family.stan_rows(patterns) for patterns in studies], size)
        mu_precision, own = (np.linalg.inv(self._block(places)) for places in (self.borrowed, self.own))
        mu_precision, own = (mu_precision + mu_precision.T) / 2, (own + own.T) / 2
        pooled = np.pad(mu_precision + matrices[:, :shared, :shared].sum(axis=0), (0, 1))
        pooled[-1, :-1] = pooled[:-1, -1] = pulls[:, :shared].sum(axis=0)
        heights = np.linalg.slogdet(mu_precision)[1] + len(studies) * np.linalg.slogdet(own)[1]
        heights -= (shared + len(studies) * size) * np.log(2 * np.pi)
        return rows | {
            "K": len(studies),
            "P": size,
            "Q": shared,
            "C": rows["statistics"].shape[1],
            "X": rows["X"][:, order],
            "shift": rows["shift"] + rows["X"] @ self.mean,
            "constant": rows["constant"] + heights / 2,
            "prior_mean": self.mean[order],
            "natural": np.argsort(order) + 1,
            "mu_precision": mu_precision,
            "own_precision": np.pad(own, (shared, 0)),
            "tau_scale": self.tau_scale,
            "H": matrices,
            "pulls": np.dstack([matrices[:, :, :shared], pulls]),
            "pooled": pooled,
        }

    def sample(self, current: bool, sampling: Sampling, run: Run) -> HierarchyDraws:
        """Return Stan's draws given the historical studies and, with `current`, the current one as the last."""
        standard, problem = self.standard, self.problem
        studies = [standard.patterns(rows, rows.y[None]) for rows in standard.studies]
        if current:
            studies.append(standard.patterns(problem.current_rows, problem.observed[None]))
        size, shared = len(self.mean), len(self.borrowed)
        inits = near_zero(sampling, 2 * shared + len(studies) * size, run)
        program = Program.builtin("map", standard.family.name)
        fit = fit_program(program, self._stan_data(studies), inits, sampling, run, True)
        centre = np.broadcast_to(self.mean, (*fit.theta.shape[:2], size)).copy()
        centre[..., self.borrowed] += fit.theta[..., shared : 2 * shared]
        last = centre.copy()
        last[..., np.append(self.borrowed, self.own)] += fit.theta[..., -size - 1 : -1]
        return HierarchyDraws(fit, fit.theta[..., :shared], centre, last)

    def shared_sample(self, current: bool, sampling: Sampling, run: Run) -> HierarchyDraws:
        """Return `sample`, computed once for all the priors that differ only in their weight."""
        key = ("MAP", self.problem, self.prior, current, sampling, run.seed, run.engine)
        return shared(key, lambda: self.sample(current, sampling, run.fork("MAP", current)))

    def taus(self, posterior: HierarchyDraws) -> dict[str, Array]:
        """Return the draws (chains, draws) of each τ by its name."""
        return dict(zip(self.names, np.moveaxis(posterior.tau, -1, 0), strict=True))

    def parts(self, weight: float, vague: Fit, sampling: Sampling, run: Run) -> list[Fit | None]:
        """Return the fits under the informative part and the vague one, with None for a part that has no weight.

        `vague` is the fit with no borrowing. Under it, only the history speaks of τ.
        """
        past = self.shared_sample(False, sampling, run)
        unhealthy = [f"For the history alone: {text}" for text in past.stan.health.diagnostics().warnings]
        remarks = self.description + Diagnostics(warnings=tuple(unhealthy) if weight < 1 else ())
        vague = replace(vague, draws=vague.draws | self.taus(past), diagnostics=vague.diagnostics + remarks)
        if not weight:
            return [None, vague]
        both = self.shared_sample(True, sampling, run)
        top, bottom, marginal = both.stan, past.stan, None
        if top.sound and bottom.sound:
            marginal = Estimate(top.bridge.value - bottom.bridge.value, np.hypot(top.bridge.se, bottom.bridge.se))
        draws = dict(zip(self.problem.names, self.values(both.last), strict=True)) | self.taus(both)
        diagnostics = top.health.diagnostics() + top.bridge_diagnostics() + bottom.bridge_diagnostics() + remarks
        return [Fit(draws, marginal, None, diagnostics, top.stats), vague if weight < 1 else None]
