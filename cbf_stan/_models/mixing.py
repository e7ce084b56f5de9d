"""The posterior under a mixture of priors, from the posteriors under its parts."""

from collections.abc import Sequence

import numpy as np

from .._core.diagnostics import Diagnostics
from .._core.estimate import Estimate
from .._core.priors import BetaMixture, Hypothesis
from .._evidence.records import Curve
from .._evidence.stan import Health
from .._math.arrays import Array, log_sum_exp, normalize
from .fitting import Fit

_UNKNOWN_WEIGHTS = (
    "The mixture's posterior weights are not known, so these draws mix its parts by their prior weights and are not "
    "its posterior. Raise chains and draws."
)


def _log_weighted(weights: Sequence[float], values: Sequence[float] | Sequence[Array]) -> Array:
    """Return each part's log prior weight plus its log marginal likelihood (parts,)."""
    with np.errstate(divide="ignore"):
        return np.log(np.array(weights) / sum(weights)) + np.array(values)


def mixture_weights(
    names: Sequence[str],
    weights: Sequence[float],
    values: Sequence[float] | Sequence[Array],
    errors: Sequence[float],
) -> dict[str, tuple[float, float, float]]:
    """Return each part's prior weight, its posterior weight and the error of that, by the part's label.

    `weights` are the prior weights, `values` the log marginal likelihoods, and `errors` the standard errors of those.
    """
    share = normalize(_log_weighted(weights, values))
    se = np.linalg.norm((np.diag(share) - np.outer(share, share)) * errors, axis=1)
    # Parts with the same name are told apart by their place.
    labels = [name if names.count(name) == 1 else f"{name} #{place}" for place, name in enumerate(names, 1)]
    return {label: (float(w), float(s), float(e)) for label, w, s, e in zip(labels, weights, share, se, strict=True)}


def curve_weights(prior: Hypothesis, curve: Curve, se: float) -> dict[str, tuple[float, float, float]]:
    """Return the `mixture_weights` of a Beta mixture from the evidence curve, or nothing for a single Beta.

    `se` is taken as the error of each part's log marginal likelihood.
    """
    if not isinstance(prior, BetaMixture):
        return {}
    values = [log_sum_exp(curve.log_evidence + curve.nodes.beta(part.a, part.b)) for part in prior.components]
    return mixture_weights(list(map(str, prior.components)), prior.weights, values, [se] * len(values))


def mix_fits(
    names: Sequence[str], weights: Sequence[float], fits: Sequence[Fit | None], rng: np.random.Generator
) -> Fit:
    """Return the fit under a mixture of priors, from the parts' names, prior weights and fits.

    A part with no weight needs no fit, and may have None. Each draw is taken from one part, at the same chain and
    iteration, and the parts are picked in proportion to their posterior weights.
    """
    marginals = [fit.log_marginal_likelihood if fit else None for fit in fits]
    unknown = any(fit and fit.log_marginal_likelihood is None for fit in fits)
    values = [0.0 if marginal is None or unknown else float(marginal) for marginal in marginals]
    errors = [0.0 if marginal is None else marginal.se for marginal in marginals]
    mixture = mixture_weights(names, weights, values, errors)
    share = np.array([row[1] for row in mixture.values()])
    present = [fit for fit in fits if fit]
    edges = np.cumsum(share[[fit is not None for fit in fits]])[:-1]
    shape = next(iter(present[0].draws.values())).shape
    picks = np.searchsorted(edges, (rng.permutation(np.prod(shape)) + 0.5) / np.prod(shape)).reshape(shape)

    def combine(tables: list[dict[str, Array]]) -> dict[str, Array]:
        """Return the picked draws (chains, draws) of each name that all the parts have."""
        shared = [key for key in tables[0] if all(key in table for table in tables)]
        return {key: np.take_along_axis(np.array([t[key] for t in tables]), picks[None], 0)[0] for key in shared}

    healths = [Health.of(fit.diagnostics, picks.size) for fit in present]
    diagnostics = sum((fit.diagnostics for fit in present), Diagnostics())
    diagnostics += Diagnostics(Health.worst(healths).diagnostics().values)
    marginal = Estimate(
        float(log_sum_exp(_log_weighted(weights, values))),
        float(np.linalg.norm(share * errors)),
        "the parts' marginal likelihoods, by their prior weights",
    )
    draws, stats = combine([fit.draws for fit in present]), combine([fit.stats for fit in present])
    if unknown and len(present) > 1:
        mixture = {name: (row[0], np.nan, np.nan) for name, row in mixture.items()}
        diagnostics += Diagnostics(warnings=(_UNKNOWN_WEIGHTS,))
    return Fit(draws, None if unknown else marginal, None, diagnostics, stats, mixture=mixture)
