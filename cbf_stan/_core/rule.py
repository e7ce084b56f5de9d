"""A conclusion about an effect, such as P(treatment < 0) > 0.975."""

from collections.abc import Sequence
from dataclasses import dataclass

from .._math.arrays import Array
from .._math.contrasts import CONTRASTS
from .._models.model import About
from . import checks
from .errors import InputError
from .estimate import Estimate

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
        return "borderline" if abs(found - self.level) < 2 * found.se else "yes" if found > self.level else "no"

    def probability(self, below: float | Array) -> float | Array:
        """From the probability of being below the threshold."""
        return below if self.side == "below" else 1 - below


def check_effect(about: About, effect: str | None, names: Sequence[str], concluding: bool) -> str:
    """A conclusion is never drawn about a guess."""
    if effect is not None:
        if effect not in names and effect in CONTRASTS and not about.no_effect:
            raise InputError(f"Unknown effect {effect!r}. {about.why_no_contrasts}")
        return checks.choice(effect, "effect", names)
    if concluding and not about.effect_is_clear:
        arms = "" if about.no_effect or about.settings["model"] != "GLM" else f" {about.why_no_contrasts}"
        raise InputError(f"Name the effect (--effect) that the threshold is for: one of {', '.join(names[:12])}.{arms}")
    return about.effect


def default_warnings(about: About, effect: str | None, has_threshold: bool) -> tuple[str, ...]:
    return (about.effect_caveat,) if about.effect_caveat and effect is None and has_threshold else ()


def check_side(below: float | None, above: float | None) -> tuple[str, float]:
    if (below is None) == (above is None):
        raise InputError("Give one threshold for the effect: below (--below) or above (--above).")
    return ("below", checks.number(below, "below")) if above is None else ("above", checks.number(above, "above"))


def no_effect(about: About, effect: str) -> float | None:
    """The value that means no effect, where that is clear."""
    if effect in about.no_effect:
        return about.no_effect[effect]
    if effect == about.effect:
        return about.threshold
    if about.settings["model"] == "GLM":
        return None if effect == "sigma" else 0.0
    return {"odds_ratio": 1.0, "log_odds_ratio": 0.0}.get(effect)
