"""What a prior says of a published quantity before the trial, and its effective sample size, by quadrature."""

import numpy as np

from ..._core.diagnostics import Diagnostics
from ..._core.estimate import Estimate
from ..._core.priors import Commensurate, Comparator, Fixed, Hypothesis
from ..._math.arrays import Array, log_sum_exp, normalize
from ..._math.distribution import Tabulated
from ..._math.hierarchy import tau_distribution
from ..prior_summary import PriorSummary
from .description import LEAST_INFORMATION, NEGATIVE_ELIR, has_slab
from .links import IDENTITY_LINK, LOG_LINK
from .published_comparators import PublishedComparators
from .published_priors import Part, PublishedPriors
from .published_quantity import PublishedQuantity

_NO_PATIENTS = "An effective sample size needs the size of each study: give Published its patients."


def _mixed(parts: list[tuple[float, Part]]) -> tuple[Array, Array, Array]:
    """Return rising values of φ (n,), a mixture's density there, and minus the second derivative of its log."""
    phi = np.unique(np.concatenate([part.curve.nodes() for _, part in parts]))
    logs, slopes, weights = np.array([part.curve.at(phi) for _, part in parts]).transpose(1, 2, 0)
    logs = logs + np.log([weight for weight, _ in parts])
    shares = normalize(logs)
    spread = (slopes - np.vecdot(shares, slopes)[:, None]) ** 2
    return phi, np.exp(log_sum_exp(logs)), np.vecdot(shares, weights - spread)


def _moment(values: Array, mass: Array) -> float:
    """Return the mean of values (n,) that are not negative, or NaN if it rests on the prior's last millionth."""
    terms = mass * values
    return float(terms.sum()) if terms[np.cumsum(mass) > 1 - 1e-6].sum() < 0.01 * terms.sum() else np.nan


def _effective_size(priors: PublishedPriors, phi: Array, density: Array, bending: Array) -> tuple[Estimate | None, str]:
    """Return the ELIR of a density of φ, or None, and a note on what it counts."""
    summary, patients, total = priors.summary, priors.given.patients, priors.count.sum()
    if patients is None and summary.link is not LOG_LINK:
        return None, _NO_PATIENTS
    each = 1.0 if patients is None else total / patients.sum()
    at = np.append(phi, priors.published.estimate)
    with np.errstate(all="ignore"):
        *information, usual = summary.derivatives(at, each * summary.link.inverse(at), np.array(each))[2]
        kept = np.array(information) >= LEAST_INFORMATION * usual
        size = np.trapezoid(np.where(kept, density * bending / information, 0), phi)
    if size < 0:
        return None, NEGATIVE_ELIR
    note = "The effective sample size counts " + ("units of exposure." if patients is None else "published patients.")
    if summary.link is not IDENTITY_LINK:
        note += " It leaves out values so extreme that a patient would tell a hundredth as much as in the history."
    return Estimate(float(size), 0.0, "the ELIR"), note


def describe_published(
    comparators: PublishedComparators, prior: Hypothesis | Fixed | Comparator, weight: float, each: bool
) -> PriorSummary:
    """Return the summary of a prior.

    `weight` is that of a robust prior's informative part, and `each` says whether each publication has its own δ.
    """
    priors, quantity, taus = comparators.priors, PublishedQuantity(comparators.problem), {}
    if isinstance(prior, Comparator):
        parts, [(_, first), *_] = priors.mixture(prior, weight), priors.mixture(prior, 1.0)
        taus = {} if first.tau is None else {"tau": tau_distribution(first.tau, first.tau_mass())}
    else:
        parts = [(1.0, priors.power(prior, each))]
    phi, density, bending = _mixed(parts)
    values, steps = quantity.shown(phi), np.diff(phi) * (density[1:] + density[:-1])
    mass = (np.append(steps, 0) + np.append(0, steps)) / (2 * steps.sum())
    is_rate, is_heavy = priors.summary.link is LOG_LINK, isinstance(prior, Commensurate) and has_slab(prior)
    mean = (np.nan if is_heavy else _moment(values, mass)) if is_rate else float(mass @ values)
    variance = _moment((values - mean) ** 2, mass) if is_rate else float(mass @ (values - mean) ** 2)
    sd = np.inf if is_heavy and priors.summary.link is IDENTITY_LINK else variance**0.5
    cdf = np.append(0, np.cumsum(steps)) / steps.sum()
    inside = (cdf > 1e-12) & (cdf < 1 - 1e-12)
    table = Tabulated.from_cdf(values[inside], cdf[inside], mean, sd)
    size, note = _effective_size(priors, phi, density, bending)
    notes = [note, *["The prior's tail is so long that the moments left out cannot be found."] * bool(np.isnan(sd))]
    name = "effect" if priors.published.is_effect else "control"
    remarks = priors.remarks(prior) if isinstance(prior, Comparator) else Diagnostics()
    return PriorSummary(quantity.words, {name: table} | taus, size, notes=tuple(notes), diagnostics=remarks)
