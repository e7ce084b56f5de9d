"""A likelihood's parameters, in blocks that each have a role, a transform and a default prior, and their names."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from ..._core import checks
from ..._math.arrays import Array


class Role(Enum):
    """What a block of parameters does in a model."""

    BASELINE = auto()
    """It sets the level of every arm, as an intercept does. Drift moves it, and no value of it means no effect."""
    SLOPE = auto()
    """It is the effect of a covariate, and 0 means no effect."""
    NUISANCE = auto()
    """It sets the spread or the shape of the outcomes."""


@dataclass(frozen=True)
class Transform:
    """How a block's values follow from unconstrained ones. Both functions have the parameters on the first axis."""

    constrain: Callable[[Array], Array]
    unconstrain: Callable[[Array], Array]
    prefix: str = ""
    """What turns a parameter's name into that of its unconstrained form, which is what the initial prior is on."""
    is_positive: bool = False
    """Whether every value is above 0."""


IDENTITY = Transform(np.asarray, np.asarray)
LOG = Transform(np.exp, np.log, "log_", is_positive=True)


@dataclass(frozen=True)
class Block:
    """Parameters that have the same role, transform and default prior."""

    names: tuple[str, ...]
    role: Role
    transform: Transform = IDENTITY
    prior_sd: float = 10.0
    """The SD of the default normal prior on each unconstrained parameter. Its mean is 0."""
    why_shared: str = ""
    """If the history cannot have its own copy of these parameters, sentences that say why, and what to do instead."""
    meanings: tuple[str, ...] = ()
    """If results do not show these parameters, a phrase that defines each, for a message that names it."""

    def checked(self, values: Mapping[str, float]) -> Array:
        """Return the unconstrained form of a user's values, or raise an `InputError` if the block cannot have them."""
        if self.transform.is_positive:
            values = {name: checks.positive(value, name) for name, value in values.items()}
        return self.transform.unconstrain(np.array([values[name] for name in self.names]))

    @property
    def unconstrained_names(self) -> tuple[str, ...]:
        """Return the names that the initial prior goes by, such as "log_sigma"."""
        return tuple(self.transform.prefix + name for name in self.names)


class Naming:
    """The quantities that results show, and the way between them and a likelihood's own `values`.

    Here they are the same. A subclass may show others, as many as there are parameters, of which the slopes keep their
    names. Arrays have the parameters on their first axis.
    """

    summaries: tuple[str, ...] = ()
    """The names of summaries of the control arm, by which a scenario may set all the parameters but the slopes."""

    def __init__(self, own: tuple[str, ...], intercepts: tuple[str, ...]) -> None:
        self.own = own
        """The coefficients and then the auxiliary parameters."""
        self.names = own
        """The quantities that are shown."""
        self.baseline = dict.fromkeys(intercepts, 1.0)
        """Those that set the level of the outcome, each with its change when every linear predictor rises by 1."""

    def named(self, values: Array) -> Array:
        """Return the named quantities at these values."""
        return values

    def values(self, named: Array) -> Array:
        """Return the values that have these named quantities."""
        return named

    def checked(self, named: Mapping[str, float]) -> Array:
        """Return the values (p,) for a user's named quantities, or raise an `InputError` if there are none."""
        return self.values(np.array([named[name] for name in self.names]))

    def matching(self, summaries: Mapping[str, float], x: Array, offset: Array, values: Array) -> Array:
        """Return `values` (p,) with the same slopes, but under which the rows `x` (n, k) have these `summaries`."""
        return values
