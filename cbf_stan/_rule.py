"""A conclusion about an effect, such as P(treatment < 0) > 0.975."""

from dataclasses import dataclass

from . import _checks
from ._errors import InputError
from ._math.arrays import Array
from ._models.model import Model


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
        return f"{self.event} > {self.level:g}"

    def probability(self, below: float | Array) -> float | Array:
        """From the probability of being below the threshold."""
        return below if self.side == "below" else 1 - below


def check_effect(model: Model, effect: str | None) -> str:
    return model._about.effect if effect is None else _checks.choice(effect, "effect", model._quantities)


def check_side(below: float | None, above: float | None) -> tuple[str, float]:
    if (below is None) == (above is None):
        raise InputError("Give one threshold for the effect: below (--below) or above (--above).")
    return ("below", _checks.number(below, "below")) if above is None else ("above", _checks.number(above, "above"))


def no_effect(model: Model, effect: str) -> float | None:
    """The value that means no effect, where that is clear."""
    if effect == model._about.effect:
        return model._about.threshold
    if model._about.settings["model"] == "GLM":
        return None if effect == "sigma" else 0.0
    return {"odds_ratio": 1.0, "log_odds_ratio": 0.0}.get(effect)
