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


@dataclass(frozen=True)
class Rule:
    effect: str
    side: str
    """ "below" or "above"."""
    threshold: float
    level: float

    @property
    def event(self) -> str:
        return f"P({self.effect} {'<' if self.side == 'below' else '>'} {self.threshold:g})"

    def __str__(self) -> str:
        return f"{self.event} > {self.level:.15g}"

    def verdict(self, found: Estimate) -> str:
        """ "yes", "no", or "borderline" where Monte Carlo error could change the answer."""
        return "borderline" if abs(found - self.level) < 3 * found.se else "yes" if found > self.level else "no"

    def probability(self, below: float | Array) -> float | Array:
        """From the probability of being below the threshold."""
        return below if self.side == "below" else 1 - below


def check_effect(info: ModelInfo, effect: str | None, names: Sequence[str], concluding: bool) -> str:
    """A conclusion is never drawn about a guess."""
    if effect is not None:
        if effect not in names and effect in CONTRASTS and not info.no_effect:
            raise InputError(f"Unknown effect {effect!r}. {info.why_no_contrasts or NO_CONTRASTS}")
        return checks.choice(effect, "effect", names)
    if concluding and not info.effect_is_clear:
        arms = "" if info.no_effect else f" {info.why_no_contrasts}".rstrip()
        raise InputError(f"Name the effect (--effect) that the threshold is for: one of {', '.join(names[:12])}.{arms}")
    return info.effect


def default_warnings(info: ModelInfo, effect: str | None, has_threshold: bool) -> tuple[str, ...]:
    return (info.effect_caveat,) if info.effect_caveat and effect is None and has_threshold else ()


def check_side(below: float | None, above: float | None) -> tuple[str, float]:
    if (below is None) == (above is None):
        raise InputError("Give one threshold for the effect: below (--below) or above (--above).")
    return ("below", checks.number(below, "below")) if above is None else ("above", checks.number(above, "above"))
