"""The robust MAP, SAM and commensurate priors on a regression, in which each study has its own parameters."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._core.diagnostics import Diagnostics
from ..._core.estimate import Estimate
from ..._core.priors import SAM, Commensurate, Robust
from ..._data import Rows
from ..._evidence.fixed import log_integral
from ..._evidence.stan import Sampling, StanFit, fit_program
from ..._math.arrays import Array, log_sum_exp, normalize
from ..._math.mcmc import diagnose, ess_mean
from ..._math.newton import laplace, repaired_cholesky
from ..._work.run import Run
from ..._work.sharing import shared
from ..mixing import mix_fits
from ..model import Fit
from ..sam import sam_weight
from .hierarchy import Hierarchy
from .problem import RegressionProblem
from .target import RegressionTarget, near_zero
from .vague import vague_places, vague_problem


def outcome_units(problem: RegressionProblem, rows: Rows) -> Array:
    """Return the size (p,) of a large difference in each parameter, for outcomes like those of these rows."""
    units = np.ones(problem.dimension)
    units[: problem.basis.coefficients] = problem.family.unit(rows)
    return units


def _quadratic(target: RegressionTarget | None, dimension: int) -> tuple[Array, Array]:
    """Return H and h, where one study's log likelihood is near hᵀθ − θᵀHθ / 2 around its mode; zeros for no study."""
    if target is None:
        return np.zeros((dimension, dimension)), np.zeros(dimension)
    basis = target.basis
    (mode,), _ = laplace(target, 1.0, np.zeros((1, dimension)))
    information = target.likelihood_curvature(mode[None])[2][0]
    inverse = np.linalg.inv(basis.matrix)
    matrix = inverse.T @ information @ inverse
    return matrix, matrix @ basis.natural(mode[:, None])[:, 0] + inverse.T @ (mode / basis.prior_sd**2)


def _pair_data(problem: RegressionProblem, share: float, current: bool = True) -> dict[str, Any]:
    """Return the data of stan/parts/studies.stan and pair.stan, where θ = level + share × gap and θ0 = θ − gap.

    Without `current`, the current study adds no likelihood, but still gives the gap its unit.
    """
    size, basis = problem.dimension, problem.basis
    own, pull = _quadratic(problem.current_target() if current else None, size)
    past, past_pull = _quadratic(problem.history_target(), size)
    prior = np.linalg.inv(basis.covariance)
    root = np.linalg.inv(repaired_cholesky((own + past + prior)[None])[0]).T
    cross = share * own + (share - 1) * past
    centre, slope = root @ root.T @ (pull + past_pull + prior @ basis.mean), -root @ root.T @ cross
    gap_precision = share**2 * own + (share - 1) ** 2 * past + cross @ slope
    values, vectors = np.linalg.eigh((gap_precision + gap_precision.T) / 2)
    gap_precision = (vectors * np.maximum(values, 0)) @ vectors.T
    target = problem.target(problem.observed[None]) if current else problem.history_target()
    return target.stan_data() | {
        "unit": outcome_units(problem, problem.current_rows),
        "gap_precision": (gap_precision + gap_precision.T) / 2,
        "gap_pull": share * pull + (share - 1) * past_pull - cross @ centre,
        "level_centre": centre,
        "level_slope": slope,
        "level_basis": root,
        "log_det": np.linalg.slogdet(root)[1],
    }


def _sample(
    problem: RegressionProblem, name: str, data: dict[str, Any], blocks: int, sampling: Sampling, run: Run
) -> StanFit:
    """Return Stan's fit of the program of this name, which has `blocks` vectors of parameters of the length of θ."""
    inits = near_zero(sampling, blocks * problem.dimension, run)
    return fit_program(problem.history_target().program(name), data, inits, sampling, run, True)


def pair_fit(problem: RegressionProblem, current: bool, sampling: Sampling, run: Run) -> StanFit:
    """Return Stan's fit under `RobustMAP`'s informative part, given the history and, with `current`, the trial."""
    return _sample(problem, "robust_map", _pair_data(problem, 0.5, current), 3, sampling, run)


def _informative(problem: RegressionProblem, sampling: Sampling, run: Run) -> Fit:
    """Return the fit under `RobustMAP`'s informative part.

    Its marginal likelihood, given the history, is that of both studies over that of the history.
    """
    both = pair_fit(problem, True, sampling, run.fork("both"))
    past = pair_fit(problem, False, sampling, run.fork("history"))
    marginal = None
    if both.sound and past.sound:
        marginal = Estimate(both.bridge.value - past.bridge.value, np.hypot(both.bridge.se, past.bridge.se))
    diagnostics = both.health.diagnostics() + both.bridge_diagnostics() + past.bridge_diagnostics()
    return Fit(problem.named_natural(both.theta), marginal, None, diagnostics, both.stats)


def informative_prior(problem: RegressionProblem, sampling: Sampling, run: Run) -> StanFit:
    """Return draws from `RobustMAP`'s informative part before the trial, and so in the historical outcomes' units."""
    data = _pair_data(problem, 0.5, current=False) | {"unit": outcome_units(problem, problem.historical)}
    return _sample(problem, "robust_map", data, 3, sampling, run)


def _vague(problem: RegressionProblem, sampling: Sampling, run: Run) -> Fit:
    """Return the fit with no borrowing, whose draws are the same as under `Fixed(0)`."""
    return problem.shared_fixed(0.0, sampling, run)


def informative_weight(problem: RegressionProblem, prior: Robust) -> float:
    """Return the prior weight of a robust prior's informative part.

    SAM's is from the mean outcome alone. If the history is of one arm, only that arm's current rows count.
    """
    vague_places(problem, prior)  # it refuses unusable settings
    if not isinstance(prior, SAM):
        return prior.weight
    family, own, past = problem.family, problem.current_rows, problem.historical
    x = past.x
    fixed = np.flatnonzero(np.ptp(x, axis=0) == 0)
    alike = (own.x[:, fixed] == x[0, fixed]).all(axis=1)
    alike = alike if alike.sum() > len(family.auxiliary) else np.ones_like(alike)
    means = family.mean_likelihood(own.take(alike), past)
    return sam_weight(means.log_likelihood, means.historical_mean, prior, means.possible)


def precision_gain(own: Array, other: Array) -> tuple[float, float]:
    """Return the precision of draws (parameters, chains, draws) over that of others, with its Monte Carlo error.

    It is a geometric mean across the parameters.
    """
    size, logs, distances = len(own), [], []
    for draws in (own, other):
        centred = draws.reshape(size, -1) - draws.mean(axis=(1, 2))[:, None]
        covariance = centred @ centred.T / centred.shape[1]
        logs.append(np.linalg.slogdet(covariance)[1] / size)
        # To first order, the log determinant moves as the mean of the squared distances.
        distances.append((centred * np.linalg.solve(covariance, centred)).sum(axis=0) / size)
    # A mixture shares draws with its vague part, so the two are paired.
    change = (distances[1] - distances[0]).reshape(own.shape[1:])
    gain = np.exp(logs[1] - logs[0])
    return gain, gain * np.sqrt(change.var() / ess_mean(change))


def _borrowed(problem: RegressionProblem, fit: Fit, alone: Fit) -> Estimate:
    """Return the patients borrowed by a prior with no δ, from the precision that `fit` gains over the fit `alone`."""
    own, other = (np.array([one.draws[name] for name in problem.names]) for one in (fit, alone))
    (gain, se), patients = precision_gain(own, other), problem.current.rows.trials.sum()
    definition = (
        f"the {patients:,.0f} current {problem.historical_size.unit} times the gain in posterior precision over no "
        "borrowing, as a geometric mean across the parameters"
    )
    return Estimate(patients * (gain - 1), patients * se, definition)


def fit_robust(problem: RegressionProblem, prior: Robust, sampling: Sampling, run: Run) -> Fit:
    """Return the fit under a mixture of an informative and a vague part.

    Unless the informative part is a MAP prior, it takes all the history as one study.
    """
    hierarchy, weight = Hierarchy.within(problem, prior), informative_weight(problem, prior)
    vague = _vague(vague_problem(problem, prior), sampling, run)
    if hierarchy:
        fits = hierarchy.parts(weight, vague, sampling, run)
    else:
        # Priors that differ only in their weight fit the informative part once.
        key = ("RobustMAP", problem, sampling, run.seed, run.engine)
        informative = shared(key, lambda: _informative(problem, sampling, run)) if weight > 0 else None
        fits = [informative, vague if weight < 1 else None]
    fit = mix_fits(["informative", "vague"], [weight, 1 - weight], fits, run.rng("mix"))
    fit = replace(
        fit, draws={name: fit.draws[name] for name in (*problem.names, *(hierarchy.names if hierarchy else ()))}
    )
    unweighed = np.isnan(fit.mixture["informative"][1])
    return replace(fit, borrowed=None if unweighed else _borrowed(problem, fit, vague))


def _precision_nodes(mean: float, sd: float, weight: float) -> tuple[Array, Array]:
    """Return nodes τ and their log weights for a normal cut off at 0. They are even in τ, but in log τ near 0."""
    ratio = mean / sd
    x = ratio + np.arange(-7, 8) if ratio > 10 else np.arange(-20, ratio + 7.3, 0.6)
    tau = np.logaddexp(0, x)
    log_weight = -((tau - ratio) ** 2) / 2 - np.logaddexp(0, -x)
    return sd * tau, log_weight - log_sum_exp(log_weight) + np.log(weight)


def precision_tables(prior: Commensurate) -> list[tuple[Array, Array]]:
    """Return the nodes and log weights of the precision τ, for the spike and then the slab, if each has weight."""
    spike = (prior.spike_mean, prior.spike_sd, prior.spike_weight)
    slab = (prior.slab_mean, prior.slab_sd, 1 - prior.spike_weight)
    return [_precision_nodes(*part) for part in (spike, slab) if part[2] > 0]


def fit_commensurate(problem: RegressionProblem, prior: Commensurate, sampling: Sampling, run: Run) -> Fit:
    """Return the fit under the commensurate prior, with each parameter's posterior probability of the spike."""
    tables = precision_tables(prior)
    tau, log_weight = (np.concatenate(column) for column in zip(*tables, strict=True))
    data, size = _pair_data(problem, 1.0), problem.dimension
    typical = np.exp(np.exp(log_weight) @ np.log(tau))
    root = np.linalg.inv(repaired_cholesky((data["gap_precision"] + np.diag(typical / data["unit"] ** 2))[None])[0]).T
    data |= {"K": len(tau), "tau": tau, "log_weight": log_weight}
    data |= {"gap_basis": root, "log_det_gap": np.linalg.slogdet(root)[1]}
    both = _sample(problem, "commensurate", data, 2, sampling, run.fork("commensurate"))
    past, _, of_history = log_integral(problem, problem.history_target(), 1.0, run.fork("history"))
    mixture, in_spike = {}, len(tables[0][0]) if prior.spike_weight else 0
    for name, index in zip(problem.naming.own, problem.shown, strict=True):
        gap = both.theta[..., size + index, None] / data["unit"][index]
        chance = normalize(log_weight + (np.log(tau) - tau * gap**2) / 2)[..., :in_spike].sum(axis=-1)
        # Under sharp conflict the chances are so small that their variance would underflow.
        se = diagnose(np.round(chance, 12))["mcse_mean"]
        mixture[f"spike for {name}"] = (prior.spike_weight, float(chance.mean()), se)
    marginal = Estimate(both.bridge.value - past, np.hypot(both.bridge.se, past.se), "bridge sampling")
    fit = Fit(
        problem.named_natural(both.theta),
        marginal if both.sound and np.isfinite(marginal) else None,
        None,
        both.health.diagnostics() + both.bridge_diagnostics() + Diagnostics(warnings=of_history.warnings),
        both.stats,
        mixture=mixture,
    )
    return replace(fit, borrowed=_borrowed(problem, fit, _vague(problem, sampling, run)))
