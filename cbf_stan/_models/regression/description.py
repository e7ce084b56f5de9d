"""What a prior says of a regression's control arm before the trial, and its effective sample size."""

import numpy as np
from scipy.special import ndtr

from ..._core.diagnostics import Diagnostics
from ..._core.estimate import Estimate
from ..._core.priors import Commensurate, Fixed, Hypothesis, Robust
from ..._math.arrays import Array
from ..._math.distribution import Tabulated, Weighted
from ..._math.importance import GROUPS
from ..._math.mcmc import diagnose
from ..._math.normal_mixture import NormalMixtures
from ..prior_summary import PriorSummary
from .control import ControlMean
from .mean_scales import FAR
from .prior_draws import PriorPart
from .problem import RegressionProblem

_SCORES = np.linspace(-4.5, 4.5, 361)
"""The normal scores at which a distribution's quantiles are kept."""
LEAST_INFORMATION = 0.01
"""The ELIR leaves out values where a patient's information is below this share of the history's.

It divides by that information, so the far tail of a wide normal would otherwise be worth 1e20 patients.
"""
NEGATIVE_ELIR = "This prior has no effective sample size: its tails are so heavy that the ELIR is negative."


def has_slab(prior: Commensurate) -> bool:
    """Return whether the precision can be near 0, which leaves the prior with no finite variance."""
    return prior.spike_weight < 1 and prior.slab_mean < 5 * prior.slab_sd


def _tabulated(draws: Weighted, mean: float, sd: float) -> Tabulated:
    """Return the distribution of the draws as a table of quantiles, with this mean and SD."""
    return Tabulated(draws.quantile(ndtr(_SCORES)), _SCORES, mean, sd)


def _density(link: Array, weights: Array, part: PriorPart, bounded: bool) -> NormalMixtures:
    """Return normal mixtures fitted to a part's weighted draws (groups, n): one to all, then one to each group.

    `bounded` says that the draws were cut off at `FAR`.
    """
    rows = np.vstack([np.ones(GROUPS), np.eye(GROUPS)])[:, :, None] * weights
    rows *= part.share / rows.sum(axis=(1, 2), keepdims=True)
    link, rows = link.ravel(), rows.reshape(len(rows), -1)
    inside = ((np.abs(link) < FAR) | (not bounded)) & (rows[0] > 1e-6 * rows[0].mean())
    # Averaged over patients, a vague prior has spikes where each one's outcome is certain. They are no information.
    if part.vague or rows[0, inside].sum() < 0.2 * part.share:
        mean = rows @ link / part.share
        sd = np.sqrt(np.vecdot(rows, (link - mean[:, None]) ** 2) / part.share)
        return NormalMixtures(np.full((len(rows), 1), part.share), mean[:, None], sd[:, None])
    return NormalMixtures.fitted(link[inside], rows[:, inside])


def _elir(control: ControlMean, densities: list[NormalMixtures]) -> tuple[Estimate | None, str]:
    """Return the effective sample size of the sum of these densities, or None, and a note on what it counts."""
    density = NormalMixtures(*map(np.hstack, zip(*(vars(part).values() for part in densities), strict=True)))
    factor, usual, words = control.information()
    at = density.nodes()
    kept = control.scale.information(at) >= LEAST_INFORMATION * usual
    sizes = np.trapezoid(density.bending(at) * kept / control.scale.information(at), at) / factor
    if sizes[0] < 0:
        return None, NEGATIVE_ELIR
    note = (
        f"The effective sample size counts {words}. It is from a mixture of normals fitted to the prior's draws, "
        "and its error leaves out that approximation."
    )
    if control.scale.is_cut_off:
        note += " It leaves out values so extreme that a patient would tell a hundredth as much as in the history."
    return Estimate(sizes[0], sizes[1:].std(ddof=1) / np.sqrt(GROUPS), "the ELIR"), note


def describe(
    problem: RegressionProblem, prior: Hypothesis | Fixed | Commensurate | Robust, parts: list[PriorPart], planned: bool
) -> PriorSummary:
    """Return the summary of a prior, from the draws of its parts. `planned` says whether the trial is only planned."""
    control = ControlMean(problem)
    values, weights, densities = [], [], []
    for part in (part for part in parts if part.share):
        means = control.mean(part.values).reshape(GROUPS, -1)
        mass = np.ones_like(means) if part.weights is None else part.weights.reshape(means.shape)
        mass = np.where(np.isfinite(means), mass, 0)
        values.append(np.where(mass > 0, means, 0))
        weights.append(part.share * mass / mass.sum())
        densities.append(_density(control.scale.link(values[-1]), weights[-1], part, control.scale.is_cut_off))
    draws = Weighted(np.hstack(values), np.hstack(weights))
    mean, sd = control.scale.moments(draws, heavy_tailed=isinstance(prior, Commensurate) and has_slab(prior))
    size, note = _elir(control, densities)
    distributions = {"control": _tabulated(draws, mean, sd)}
    errors = {"control": float(((draws.values - mean) * draws.weights).sum(axis=1).std(ddof=1) * np.sqrt(GROUPS))}
    for name, tau in parts[0].taus.items():
        equal = Weighted(tau, np.full(tau.shape, 1 / tau.size))
        distributions[name], errors[name] = _tabulated(equal, equal.mean, equal.sd), diagnose(tau)["mcse_mean"]
    notes = [control.note, note]
    if len(problem.design.names) > max(len(problem.design.intercepts), 1):
        notes.insert(0, f"The outcome is averaged over the {'planned' if planned else 'current'} patients.")
    if np.isnan(sd):
        notes.append("The prior's tail is so long that draws cannot measure the moments that are left out.")
    diagnostics = sum((part.diagnostics for part in parts), Diagnostics())
    return PriorSummary(control.words, distributions, size, errors, tuple(filter(None, notes)), diagnostics)
