"""Normal estimates that are the logarithms of a ratio: their names, the ratio's posterior, and the slips to warn of."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._core import checks
from ..._core.errors import InputError
from ..._core.priors import Prior, Robust
from ..._math.arrays import Array
from ..._math.conjugate import Normals
from ..._math.distribution import Tabulated
from ..describing import Scale
from .estimates import Estimates

SCALES = ("log_odds_ratio", "log_hazard_ratio", "log_rate_ratio")
_LARGEST_PLAUSIBLE = 4.0
"""An estimate above this stands for a ratio of over 50, so it is more likely to be the ratio itself."""


def bounded_exp(values: Array | float) -> Array:
    """Return the exponential, held within the range of a double."""
    return np.exp(np.clip(values, -700, 700))


def ratio_moment(components: Normals, weights: Array, power: int = 1) -> float:
    """Return E[exp(power θ)] under a mixture of normals. It is infinite if it is too large to hold."""
    with np.errstate(over="ignore"):
        return float(weights @ np.exp(power * components.mean + power**2 * components.variance / 2))


@dataclass(frozen=True)
class RatioScale:
    """The scale of a `Normal` model whose θ is a log ratio."""

    name: str
    """The name of θ, such as "log_odds_ratio"."""

    @classmethod
    def checked(cls, scale: object, estimates: Estimates) -> "RatioScale":
        """Return the scale that the user named, or raise an `InputError`."""
        name = checks.choice(scale, "scale", SCALES)
        if estimates.treated:
            raise InputError(
                f"With scale={name!r} each estimate already compares two arms, so there is no treated arm. Give the "
                "trial's log ratio and its standard error as current, and leave treated out."
            )
        return cls(name)

    @property
    def ratio(self) -> str:
        """The name of the exponential of θ, such as "odds_ratio"."""
        return self.name.removeprefix("log_")

    @property
    def words(self) -> str:
        """The ratio as a sentence names it, such as "odds ratio"."""
        return self.ratio.replace("_", " ")

    def scale_of(self, quantity: str) -> Scale:
        """Return the scale of θ, or of the ratio."""
        if quantity == self.ratio:
            return Scale("")
        return Scale("", ratio=self.words, advice="The estimates must be logarithms too.")

    def tables(self, theta: Tabulated, mixture: tuple[Normals, Array] | None) -> dict[str, Tabulated]:
        """Return θ's distribution under its own name, and the ratio's, whose mean and SD need θ's normal `mixture`."""
        mean, square = (ratio_moment(*mixture, power) for power in (1, 2)) if mixture else (np.nan, np.nan)
        sd = np.inf if square == np.inf else float(np.sqrt(np.maximum(square - mean**2, 0)))
        return {self.name: theta, self.ratio: replace(theta, values=bounded_exp(theta.values), mean=mean, sd=sd)}

    def as_theta(self, values: Mapping[str, float]) -> dict[str, float]:
        """Return true values, or a drift, with θ named "theta" and on the log scale, however it was given."""
        if len(values) > 1:
            raise InputError(f"A truth can set the effect in one way, not by {' and '.join(values)}.")
        if self.ratio in values:
            return {"theta": math.log(checks.positive(values[self.ratio], f"The true {self.ratio}"))}
        return {"theta": next(iter(values.values()))} if values else {}

    def note(self, named: Mapping[str, float]) -> str:
        """Return a sentence with the ratios that these estimates stand for, by which a reader can spot a slip."""
        ratios = ", ".join(f"{name} {bounded_exp(value):.3g}" for name, value in named.items())
        return f"The estimates are log {self.words}s." + (f" As {self.words}s: {ratios}." if named else "")

    def estimate_warnings(self, estimates: Sequence[tuple[float, float]]) -> tuple[str, ...]:
        """Return a warning for the first estimate that looks like a ratio where its logarithm belongs.

        Such a one is huge, or it is far on the other side of 0 from the rest while its logarithm agrees with them.
        """
        for place, (value, se) in enumerate(estimates):
            is_suspect = value > _LARGEST_PLAUSIBLE
            if value > 0 and (others := [*estimates[:place], *estimates[place + 1 :]]):
                means, errors = np.array(others).T
                mean, spread = np.average(means, weights=errors**-2), np.hypot(se, (errors**-2).sum() ** -0.5)
                agrees_as_ratio = abs(math.log(value) - mean) < min(2 * spread, 0.5)
                is_suspect |= bool(means.max() < 0 and value - mean > 3 * spread and agrees_as_ratio)
            if is_suspect:
                return (
                    f"The estimate {value:g} looks like a ratio, but the scale is {self.name}, so it stands for a "
                    f"ratio of {bounded_exp(value):.3g}. If it is the {self.words} itself, give {math.log(value):.5g}, "
                    "with the standard error of that logarithm.",
                )
        return ()

    def prior_warnings(self, priors: Sequence[Prior | str]) -> tuple[str, ...]:
        """Return a warning if a vague part is centred on 1, which means no effect only for the ratio itself."""
        if not any(isinstance(prior, Robust) and prior.vague_mean == 1 for prior in priors):
            return ()
        return (
            f"vague_mean is a log {self.words}, so 1 centres the vague part on a ratio of 2.72. For no effect, give "
            "vague_mean=0.",
        )
