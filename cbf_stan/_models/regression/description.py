"""What a prior says of a regression's control arm before the trial, and its effective sample size."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr

from ..._core.diagnostics import Diagnostics
from ..._core.estimate import Estimate
from ..._core.priors import Commensurate, Fixed, Hypothesis, Robust
from ..._evidence.stan import Sampling
from ..._math.arrays import Array
from ..._math.distribution import Tabulated, Weighted
from ..._math.importance import GROUPS
from ..._math.mcmc import diagnose
from ..._math.normal_mixture import NormalMixtures
from ..._work.run import Run
from ..prior_summary import PriorSummary
from .control import FAR, Control
from .prior_draws import Part, prior_parts

if TYPE_CHECKING:
    from .model import RegressionModel

_SCORES = np.linspace(-4.5, 4.5, 361)
_LEAST_INFORMATION = 0.01
"""Of a patient's in the history. The ELIR divides by it, so a wide normal's far tail would be worth 1e20 patients."""


def _tabulated(draws: Weighted, mean: float, sd: float) -> Tabulated:
    return Tabulated(draws.quantile(ndtr(_SCORES)), _SCORES, mean, sd)


def _density(link: Array, weights: Array, part: Part, bounded: bool) -> NormalMixtures:
    """From draws (groups, n): a mixture for them all, then one for each group."""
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


def _elir(control: Control, densities: list[NormalMixtures]) -> tuple[Estimate | None, str]:
    """With a note on what it counts."""
    density = NormalMixtures(*map(np.hstack, zip(*(vars(each).values() for each in densities), strict=True)))
    factor, usual, words = control.information()
    at = density.nodes()
    kept = control.shape(at) >= _LEAST_INFORMATION * usual
    found = np.trapezoid(density.bending(at) * kept / control.shape(at), at) / factor
    if found[0] < 0:
        return None, "This prior has no effective sample size: its tails are so heavy that the ELIR is negative."
    note = (
        f"The effective sample size counts {words}. It is from a mixture of normals fitted to the prior's draws, "
        "and its error leaves out that approximation."
    )
    if control.support != "real":
        note += " It leaves out values so extreme that a patient would tell a hundredth as much as in the history."
    return Estimate(found[0], found[1:].std(ddof=1) / np.sqrt(GROUPS), "the ELIR"), note


def _moments(draws: Weighted, prior: object, control: Control) -> tuple[float, float]:
    """NaN where they rest on a tail that draws cannot measure."""
    mean, sd = draws.mean, draws.sd
    slab = isinstance(prior, Commensurate) and prior.spike_weight < 1 and prior.slab_mean < 5 * prior.slab_sd
    if control.support == "real":
        return mean, np.inf if slab else sd
    if control.support == "count":
        first, second = (draws.weights * np.minimum(draws.values, 1e100) ** power for power in (1, 2))
        if slab or first.max() > 0.01 * first.sum():
            return np.nan, np.nan
        if second.max() > 0.05 * second.sum():
            return mean, np.nan
    return mean, sd


def describe(
    model: "RegressionModel",
    prior: Hypothesis | Fixed | Commensurate | Robust,
    sampling: Sampling,
    run: Run,
) -> PriorSummary:
    weight = model.informative_weight(prior) if isinstance(prior, Robust) else 1.0
    given, model = model, model.before_trial()
    control = Control(model)
    with np.errstate(all="ignore"):
        parts = prior_parts(model, prior, weight, sampling, run)
        values, weights, densities = [], [], []
        for part in (part for part in parts if part.share):
            found = control.mean(part.values).reshape(GROUPS, -1)
            mass = np.ones_like(found) if part.weights is None else part.weights.reshape(found.shape)
            mass = np.where(np.isfinite(found), mass, 0)
            values.append(np.where(mass > 0, found, 0))
            weights.append(part.share * mass / mass.sum())
            densities.append(_density(control.link(values[-1]), weights[-1], part, control.support != "real"))
        draws = Weighted(np.hstack(values), np.hstack(weights))
        mean, sd = _moments(draws, prior, control)
    size, note = _elir(control, densities)
    distributions = {"control": _tabulated(draws, mean, sd)}
    errors = {"control": float(((draws.values - mean) * draws.weights).sum(axis=1).std(ddof=1) * np.sqrt(GROUPS))}
    for name, tau in parts[0].taus.items():
        each = Weighted(tau, np.full(tau.shape, 1 / tau.size))
        distributions[name], errors[name] = _tabulated(each, each.mean, each.sd), diagnose(tau)["mcse_mean"]
    notes = [control.note, note]
    if len(model.design.names) > max(len(model.design.intercepts), 1):
        notes.insert(0, f"The outcome is averaged over the {'planned' if model.info.planned else 'current'} patients.")
    if not given.info.planned and (given.problem.history_key != model.problem.history_key):
        what = "breaks are" if control.support == "survival" else "initial prior is"
        notes.append(
            f"Here the default {what} set by the history alone. A fit also uses the current outcomes for that."
        )
    if np.isnan(sd):
        notes.append("The prior's tail is so long that draws cannot measure the moments that are left out.")
    diagnostics = sum((part.diagnostics for part in parts), Diagnostics())
    return PriorSummary(control.words, distributions, size, errors, tuple(filter(None, notes)), diagnostics)
