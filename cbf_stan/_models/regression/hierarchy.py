"""The MAP prior on a regression, which estimates how much each parameter varies between the studies."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._core.diagnostics import Diagnostics
from ..._core.errors import InputError
from ..._core.estimate import Estimate
from ..._core.priors import MAP
from ..._engines import Program
from ..._evidence.stan import Sampling, StanFit, fit_program
from ..._math.arrays import Array
from ..._work.run import Run
from ..._work.sharing import shared
from ..glm import Patterns
from ..model import Fit
from .density import near_zero
from .joint import Joint
from .standard import Standard

if TYPE_CHECKING:
    from .model import RegressionModel

_RATE = (0.0, 2.0)
"""The mean and SD of μ for the logit of a rate, as in `Binomial`."""


@dataclass(frozen=True)
class Posterior:
    """Draws of one run, with the parameters on the last axis."""

    stan: StanFit
    tau: Array
    centre: Array
    """Of a study's ψ: μ, or the prior mean of a parameter that is not borrowed."""
    last: Array
    """The last study's ψ."""


class Hierarchy:
    """In the parameters ψ of `Standard`."""

    def __init__(self, model: "RegressionModel", prior: MAP) -> None:
        self.model, self.prior = model, prior
        self.standard = standard = Standard.of(model.family, model.design, model.apart)
        self.borrowed, self.own = np.flatnonzero(standard.borrowed), np.flatnonzero(~standard.borrowed)
        if not len(self.borrowed):
            raise InputError("MAP has nothing to borrow: the history informs no parameter that not_borrowed leaves.")
        count, names = len(model.design.names), model.quantities
        self.to_named = standard.matrix.copy()
        self.to_named[:count] = model.design.coding @ standard.matrix[:count]
        inverse, (mean, covariance) = np.linalg.inv(standard.matrix), model.prior
        self.mean = inverse @ mean
        self.covariance = inverse @ covariance @ inverse.T * (standard.borrowed == standard.borrowed[:, None])
        centre = self._set_baseline()
        scale = standard.unit[0] if prior.tau_scale is None else prior.tau_scale
        self.tau_scale = (standard.unit * scale / standard.unit[0])[self.borrowed]
        said = f"Each tau is half-normal with scale {scale:.4g}"
        said += f", but {scale / standard.unit[0]:.4g} for log sigma" * (model.family.support == "real")
        slopes = set(self.borrowed) - {*standard.baseline, *range(count, len(names))}
        centre += (
            " The baseline is at the history's mean covariates. A slope is per step of a covariate with two values, "
            "and per two SDs of any other."
        ) * bool(slopes)
        self.taken = Diagnostics({"map_prior": f"{said}. {centre}"})
        labels = [f"tau[{name}]" for name in model.initial_prior.names]
        self.names = ["tau"] if len(names) == 1 and names != ("tau",) else [labels[place] for place in self.borrowed]

    def _set_baseline(self) -> str:
        model, prior, stated = self.model, self.prior, self.model.initial_prior
        places = [place for place in self.standard.baseline if self.standard.borrowed[place]]
        given = prior.mean is not None or prior.mean_sd is not None
        if given and not places:
            raise InputError(
                "MAP's mean and mean_sd are for the intercept, which is not borrowed here. Leave them out."
            )
        said = "The studies' mean has the initial prior."
        for place in places:
            initial, by_default = (float(stated.mean[place]), float(stated.sd[place])), not stated.given[:, place].any()
            rate = model.family.name == "logistic" and by_default and not model.design.historical.offset.any()
            if rate or given:
                mean, sd = _RATE if rate else initial
                mean, sd = mean if prior.mean is None else prior.mean, prior.mean_sd or sd
                self.covariance[place] = self.covariance[:, place] = 0
                self.mean[place], self.covariance[place, place] = mean, sd**2
                said = f"The studies' mean baseline has a normal prior with mean {mean:.4g} and SD {sd:.4g}."
        return said

    def values(self, psi: Array) -> Array:
        """The named quantities on the first axis, from ψ on the last."""
        values, count = np.moveaxis(psi @ self.to_named.T, -1, 0), len(self.model.design.names)
        values[count:] = np.exp(values[count:])
        return values

    def new_study(self, history: Posterior, copies: int, rng: np.random.Generator) -> Array:
        """ψ (chains, draws, copies, p) under the prior."""
        noise = rng.standard_normal((*history.tau.shape[:2], copies, len(self.mean)))
        noise[..., self.borrowed] *= history.tau[:, :, None]
        noise[..., self.own] = noise[..., self.own] @ np.linalg.cholesky(self._block(self.own)).T
        return history.centre[:, :, None] + noise

    def _block(self, places: Array) -> Array:
        return self.covariance[np.ix_(places, places)]

    def _quadratics(self, studies: list[Patterns]) -> tuple[Array, Array]:
        """H and h of each log likelihood, in ψ less its prior mean.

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
                joint = Joint(family, [patterns], centre, sd, np.ones((1, 1)))
                modes[index] = joint.modes(modes[index])[0][0]
                _, (slope,), (information,) = joint.likelihood(modes[index][None])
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
        order, size, shared = np.append(self.borrowed, self.own), len(self.mean), len(self.borrowed)
        matrices, pulls = self._quadratics(studies)
        matrices, pulls = matrices[:, order][:, :, order], pulls[:, order]
        rows = [patterns.for_stan() for patterns in studies]
        x = np.concatenate([each.x for each in rows])
        x, last = np.pad(x, ((0, 0), (0, size - x.shape[1]))), np.cumsum([len(each.x) for each in rows])
        mu_precision, own = (np.linalg.inv(self._block(places)) for places in (self.borrowed, self.own))
        mu_precision, own = (mu_precision + mu_precision.T) / 2, (own + own.T) / 2
        pooled = np.pad(mu_precision + matrices[:, :shared, :shared].sum(axis=0), (0, 1))
        pooled[-1, :-1] = pooled[:-1, -1] = pulls[:, :shared].sum(axis=0)
        heights = np.linalg.slogdet(mu_precision)[1] + len(rows) * np.linalg.slogdet(own)[1]
        heights -= (shared + len(rows) * size) * np.log(2 * np.pi)
        return {
            "K": len(rows),
            "P": size,
            "Q": shared,
            "N": len(x),
            "first": np.append(0, last[:-1]) + 1,
            "last": last,
            "X": x[:, order],
            "shift": np.concatenate([each.offset for each in rows]) + x @ self.mean,
            "y": np.concatenate([each.y[0] for each in rows]),
            "count": np.concatenate([each.count for each in rows]),
            "spread": [each.spread[0] for each in rows],
            "constant": sum(each.constant[0] for each in rows) + heights / 2,
            "prior_mean": self.mean[order],
            "natural": np.argsort(order) + 1,
            "mu_precision": mu_precision,
            "own_precision": np.pad(own, (shared, 0)),
            "tau_scale": self.tau_scale,
            "H": matrices,
            "pulls": np.dstack([matrices[:, :, :shared], pulls]),
            "pooled": pooled,
        }

    def sample(self, current: bool, sampling: Sampling, run: Run) -> Posterior:
        standard, problem = self.standard, self.model.problem
        studies = [standard.patterns(rows, rows.y[None]) for rows in standard.studies]
        if current:
            rows = problem.current.rows
            rows = replace(rows, x=rows.x[:, : len(problem.coding)])
            studies.append(standard.patterns(rows, problem.observed[None]))
        size, shared = len(self.mean), len(self.borrowed)
        inits = near_zero(sampling, 2 * shared + len(studies) * size, run)
        program = Program.builtin("map", standard.family.name)
        fit = fit_program(program, self._stan_data(studies), inits, sampling, run, True)
        centre = np.broadcast_to(self.mean, (*fit.theta.shape[:2], size)).copy()
        centre[..., self.borrowed] += fit.theta[..., shared : 2 * shared]
        last = centre.copy()
        last[..., np.append(self.borrowed, self.own)] += fit.theta[..., -size - 1 : -1]
        return Posterior(fit, fit.theta[..., :shared], centre, last)

    def shared_sample(self, current: bool, sampling: Sampling, run: Run) -> Posterior:
        """Priors that differ only in their weight fit it once."""
        key = ("MAP", self.model.problem, self.prior, current, sampling, run.seed, run.engine)
        return shared(key, lambda: self.sample(current, sampling, run.fork("MAP", current)))

    def taus(self, posterior: Posterior) -> dict[str, Array]:
        return dict(zip(self.names, np.moveaxis(posterior.tau, -1, 0), strict=True))

    def parts(self, weight: float, vague: Fit, sampling: Sampling, run: Run) -> list[Fit | None]:
        """The informative part and the vague one, under which only the history speaks of τ."""
        past = self.shared_sample(False, sampling, run)
        unhealthy = [f"For the history alone: {text}" for text in past.stan.health.diagnostics().warnings]
        said = self.taken + Diagnostics(warnings=tuple(unhealthy) if weight < 1 else ())
        vague = replace(vague, draws=vague.draws | self.taus(past), diagnostics=vague.diagnostics + said)
        if not weight:
            return [None, vague]
        both = self.shared_sample(True, sampling, run)
        top, bottom, marginal = both.stan, past.stan, None
        if top.sound and bottom.sound:
            marginal = Estimate(top.bridge.value - bottom.bridge.value, np.hypot(top.bridge.se, bottom.bridge.se))
        draws = dict(zip(self.model.quantities, self.values(both.last), strict=True)) | self.taus(both)
        diagnostics = top.health.diagnostics() + top.bridge_diagnostics() + bottom.bridge_diagnostics() + said
        return [Fit(draws, marginal, None, diagnostics, top.stats), vague if weight < 1 else None]
