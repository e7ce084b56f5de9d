"""A mixture prior as two parts: one that borrows, and one to fall back on. Its weight is that of the first."""

from dataclasses import dataclass, replace

import numpy as np

from .errors import InputError
from .priors import MAP, SAM, BetaMixture, Commensurate, ControlPrior, Prior, RobustMAP

MixturePrior = RobustMAP | MAP | SAM | ControlPrior | BetaMixture | Commensurate
_EXAMPLES = "RobustMAP(vague_mean=0, vague_sd=2) for an effect, or MAP() for a control arm"


def is_mixed(prior: Prior) -> bool:
    """Return whether the prior, as it is written, has two parts. A `MAP` prior at its default weight of 1 has not."""
    if isinstance(prior, ControlPrior | BetaMixture):
        return len(_Components.of(prior).weights) > 1
    return prior.weight < 1 if isinstance(prior, MAP) else isinstance(prior, MixturePrior)


def check_mixture(prior: object) -> MixturePrior:
    """Return the argument if it is a prior with a weight to vary, and else raise an `InputError`."""
    if not isinstance(prior, MixturePrior):
        raise InputError(
            f"A tipping point over the weight needs a mixture as its prior (--prior), such as {_EXAMPLES}."
            + (f' {prior!s:.60} is no mixture; over="delta" varies the weight of a power prior.' if prior else "")
        )
    if isinstance(prior, ControlPrior | BetaMixture) and not is_mixed(prior):
        raise InputError(
            f"{prior} has one component, so there is no weight to vary. Add a second one to fall back on: a vague one "
            "for a ControlPrior, or one such as Beta(0.5, 6) for a BetaMixture."
        )
    return prior


@dataclass(frozen=True)
class _Components:
    """The weights of a prior that lists its components, and the place of the component that borrows least."""

    weights: list[float]
    fallback: int

    @classmethod
    def of(cls, prior: ControlPrior | BetaMixture) -> "_Components":
        """Return the components. The fallback has the lowest mean δ, the smallest a + b, or the largest SD."""
        if isinstance(prior, BetaMixture):
            weights, strengths = list(prior.weights), [part.a / (part.a + part.b) for part in prior.components]
        else:
            rows = prior.beta or prior.normal or ()
            weights, strengths = [row[0] for row in rows], [a + b if prior.beta else 1 / b for _, a, b in rows]
        # Of equals, the last is the fallback, since that is where a vague component is usually written.
        return cls([weight / sum(weights) for weight in weights], len(weights) - 1 - int(np.argmin(strengths[::-1])))

    def at(self, weight: float) -> list[float]:
        """Return the weights when all but the fallback have `weight` together, in their stated proportions."""
        others = np.arange(len(self.weights)) != self.fallback
        shares = others * np.array(self.weights)
        shares = shares if shares.any() else others
        return [float(share) for share in np.where(others, weight * (shares / shares.sum()), 1 - weight)]


def with_weight(prior: MixturePrior, weight: float) -> Prior:
    """Return the prior with this weight on the part that borrows. `SAM`, which sets its own, is not accepted."""
    assert not isinstance(prior, SAM)
    if isinstance(prior, RobustMAP | MAP):
        return replace(prior, weight=weight)
    if isinstance(prior, Commensurate):
        return replace(prior, spike_weight=weight)
    weights = _Components.of(prior).at(weight)
    if isinstance(prior, BetaMixture):
        kept = [part for part, share in zip(prior.components, weights, strict=True) if share]
        return kept[0] if len(kept) == 1 else BetaMixture(prior.components, weights)
    rows = [(share, *row[1:]) for share, row in zip(weights, prior.beta or prior.normal or (), strict=True) if share]
    return ControlPrior(beta=rows) if prior.beta else ControlPrior(normal=rows)


def two_parts(prior: MixturePrior) -> tuple[Prior, Prior]:
    """Return the part that borrows and the part to fall back on, each as a prior of its own."""
    if isinstance(prior, SAM):
        robust = prior.informative if isinstance(prior.informative, MAP) else RobustMAP()
        robust = replace(robust, vague_mean=prior.vague_mean, vague_sd=prior.vague_sd)
        return prior.informative or with_weight(robust, 1.0), with_weight(robust, 0.0)
    return with_weight(prior, 1.0), with_weight(prior, 0.0)


def stated_weight(prior: RobustMAP | MAP | ControlPrior | BetaMixture | Commensurate) -> float:
    """Return the weight that the prior, as it is written, gives to the part that borrows."""
    if isinstance(prior, RobustMAP | MAP):
        return prior.weight
    if isinstance(prior, Commensurate):
        return prior.spike_weight
    components = _Components.of(prior)
    return round(1 - components.weights[components.fallback], 12)


def weight_sentence(prior: MixturePrior) -> str:
    """Return a sentence that says which part of the prior the weight is on, and which has the rest."""
    start = f"The weight is the prior probability of {{}} in {prior}, and the rest goes to {{}}."
    if isinstance(prior, Commensurate):
        return start.format("the spike, which borrows, for each parameter", "the slab")
    if isinstance(prior, RobustMAP | MAP | SAM):
        return start.format("the informative part", "the vague part")
    components = _Components.of(prior)
    names = [f"component {place + 1}" for place in range(len(components.weights))]
    reason = "the widest"
    if isinstance(prior, BetaMixture):
        names, reason = [str(part) for part in prior.components], "which borrows least"
    fallback = names.pop(components.fallback)
    others = names[0] if len(names) == 1 else f"all but {fallback}, in their stated proportions,"
    return start.format(others, f"{fallback}, {reason}")
