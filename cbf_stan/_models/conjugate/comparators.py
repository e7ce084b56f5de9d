"""The priors on a rate or a mean that have no δ: MAP, robust MAP, SAM and `ControlPrior`."""

from dataclasses import replace

import numpy as np

from ..._core.diagnostics import Diagnostics
from ..._core.priors import MAP, SAM, ControlPrior, Prior, Robust, informative_part
from ..._math.distribution import Tabulated
from ..._math.hierarchy import tau_distribution
from ..sam import sam_weight
from .algebra import ConjugateAlgebra
from .updates import Blend, Mixture, Update


def informative(model: ConjugateAlgebra, part: MAP | ControlPrior | None, observed: bool) -> Update:
    """Return an informative part alone as a distribution of θ, or if `observed` the posterior under it.

    None stands for the part of `RobustMAP`, which is the power prior at δ = 1.
    """
    if part is None:
        return model.mixture(model.prior_components(np.ones(1)), np.zeros(1), observed)
    if isinstance(part, MAP):
        return model.map_distribution(part, observed)[0]
    components, weights = model.control_prior_mixture(part)
    return model.mixture(components.take(weights > 0), np.log(weights[weights > 0] / weights.sum()), observed)


def informative_weight(model: ConjugateAlgebra, prior: Robust) -> float:
    """Return the prior weight of the informative part. SAM's depends on the current outcome."""
    model.robust_deltas(prior)
    if not isinstance(prior, SAM):
        return prior.weight
    mean = model.historical_mean if prior.informative is None else informative(model, prior.informative, False).mean
    return sam_weight(model.log_likelihood, mean, prior, model.possible_means)


def update(model: ConjugateAlgebra, prior: Robust | ControlPrior, observed: bool = True) -> Update:
    """Return the posterior of θ under this prior, or the prior itself if not `observed`."""
    if isinstance(prior, ControlPrior):
        return informative(model, prior, observed)
    weight, delta = informative_weight(model, prior), model.robust_deltas(prior)
    if informative_part(prior) is None and prior.vague_mean is None:
        with np.errstate(divide="ignore"):
            log_weights, log_delta = np.log([weight, 1 - weight]), np.log(delta)
        if not observed:
            return model.mixture(model.prior_components(delta), log_weights, False)
        posterior: Mixture = model.update_power(log_delta, log_weights)
        return replace(posterior, components=model.components(delta))
    return blend(model, prior, weight, observed)


def blend(model: ConjugateAlgebra, prior: Robust, weight: float, observed: bool = True) -> Blend:
    """Return `update` with its two parts kept apart, where the informative one has this prior weight."""
    before = informative(model, part := informative_part(prior), False)
    vague = model.mixture(model.vague_part(prior, before), np.zeros(1), observed)
    return Blend.of(informative(model, part, observed), vague, weight, before.node_mass())


def tau_table(model: ConjugateAlgebra, prior: MAP, distribution: Update) -> Tabulated:
    """Return the distribution of the heterogeneity τ that goes with a distribution of θ under this MAP prior."""
    return tau_distribution(model.map_distribution(prior, False)[1], distribution.node_mass())


def map_diagnostics(model: ConjugateAlgebra, prior: Prior) -> Diagnostics:
    """Return the settings that a MAP prior or a vague part took, defaults included, as diagnostics."""
    if not isinstance(prior, Robust):
        return Diagnostics()
    if not isinstance(part := informative_part(prior), MAP):
        words = model.vague_sentence(prior, informative(model, part, False)) if getattr(prior, "weight", 0) < 1 else ""
        return Diagnostics({"vague_part": words} if words else {})
    settings = model.map_settings(part)
    if getattr(prior, "weight", 0) < 1:
        settings |= model.vague_settings(prior, part)
    return Diagnostics(
        {"map_prior": settings if settings["mean_sd"] < np.inf else settings | {"mean": None, "mean_sd": None}}
    )
