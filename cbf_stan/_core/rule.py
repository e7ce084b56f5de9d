"""A conclusion about an effect, such as P(treatment < 0) > 0.975."""

from collections.abc import Sequence
from dataclasses import dataclass

from .._math.arrays import Array
from .._math.contrasts import CONTRASTS
from . import checks
from .errors import InputError
from .estimate import Estimate
from .model_info import NO_CONTRASTS, ModelInfo

LEVEL = 0.975
"""The default for the posterior probability that a conclusion must exceed."""


@dataclass(frozen=True)
class Rule:
    """A rule that succeeds if the posterior probability of `effect` on one `side` of `threshold` exceeds `level`."""

    effect: str
    side: str
    """Either "below" or "above"."""
    threshold: float
    level: float

    @property
    def event(self) -> str:
        """The probability that the rule is about, as text such as "P(treatment < 0)"."""
        return f"P({self.effect} {'<' if self.side == 'below' else '>'} {self.threshold:g})"

    def __str__(self) -> str:
        return f"{self.event} > {self.level:.15g}"

    def verdict(self, probability: Estimate) -> str:
        """Return whether the probability exceeds the level: "yes", "no", or "borderline" within three of its errors."""
        if abs(probability - self.level) < 3 * probability.se:
            return "borderline"
        return "yes" if probability > self.level else "no"

    def probability(self, below: float | Array) -> float | Array:
        """Return the probability of the rule's event, from the probability that the effect is below the threshold."""
        return below if self.side == "below" else 1 - below


def check_effect(info: ModelInfo, effect: str | None, names: Sequence[str], concluding: bool) -> str:
    """Return the effect that the user named, which must be among `names`, or else the model's default.

    When `concluding`, a default that is not clear is refused: a conclusion is never drawn about a guess.
    """
    if effect is not None:
        if effect not in names and effect in CONTRASTS and not info.no_effect:
            raise InputError(f"Unknown effect {effect!r}. {info.why_no_contrasts or NO_CONTRASTS}")
        return info.shown_name(checks.choice(effect, "effect", names))
    if concluding and not info.effect_is_clear:
        arms = "" if info.no_effect else f" {info.why_no_contrasts}".rstrip()
        raise InputError(f"Name the effect (--effect) that the threshold is for: one of {', '.join(names[:12])}.{arms}")
    return info.effect


def default_effect_warnings(info: ModelInfo, effect: str | None, has_threshold: bool) -> tuple[str, ...]:
    """Return the model's caveat on its default effect, if a threshold was given without naming an effect."""
    return (info.effect_caveat,) if info.effect_caveat and effect is None and has_threshold else ()


def check_side(below: float | None, above: float | None) -> tuple[str, float]:
    """Return "below" or "above" and the threshold, from the two arguments, of which exactly one must be given."""
    if (below is None) == (above is None):
        raise InputError("Give one threshold for the effect: below (--below) or above (--above).")
    return ("below", checks.number(below, "below")) if above is None else ("above", checks.number(above, "above"))
