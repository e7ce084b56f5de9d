"""The assumptions that a tipping-point analysis can vary. Each is an axis along which an effect is followed."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from .._core.diagnostics import Diagnostics
from .._core.errors import InputError
from .._core.estimate import Estimate
from .._core.priors import CBF, Fixed, Prior, as_typed, check_prior
from .._core.rule import Rule
from .._evidence.selection import CalibrationSettings
from .._math.arrays import Array
from .._math.distribution import Distribution
from .._models.bias import BiasScale, check_prior_for_bias
from .._models.model import Model
from .._work.run import Run
from .calibration import run_calibration

# Against a large history, most of the change comes at small δ.
_DELTAS = np.concatenate([[0, 1e-5, 1e-4, 0.001, 0.003, 0.01, 0.025], np.arange(1, 21) / 20])
_BIASES = np.array([0.05, 0.1, 0.2, 0.35, 0.5, 0.7, 1, 1.3, 1.6, 1.95, 2.3])
"""The sizes of bias that are examined in each direction, in the model's unit. The last is a ratio of 10."""


class Axis(ABC):
    """One assumption, and the posterior of an effect at any value of it. The value 0 is the reference."""

    name: ClassVar[str]
    """The value of the argument `over`, which is also the name of the table's first column."""
    turn_rounds: ClassVar[int] = 0
    """How many times the grid may be halved where the probability turns back from the level."""
    intervals: ClassVar[tuple[int, ...]] = ()
    """The masses, in per cent, of the equal-tailed intervals that the table has beside that of 95%."""
    prior: Prior | None = None
    """The prior that is held fixed along the axis, or whose weight varies, if there is one."""
    stated: float | None = None
    """The value that `prior` itself has, where that is not 0."""
    ratio = ""
    """What the exponential of a value is called, if it has a name."""

    @classmethod
    @abstractmethod
    def checked(cls, model: Model, prior: object, run: Run) -> "Axis":
        """Return the axis for this model and the user's argument `prior`, or raise an `InputError`."""

    def prepared(self, model: Model, effect: str, run: Run) -> "Axis":
        """Return the axis with the work done that all its values share."""
        return self

    def exact_crossings(self, rule: Rule) -> tuple[Estimate, ...] | None:
        """Return the values at which the rule's conclusion changes, or None if they must be searched for."""
        return None

    @property
    @abstractmethod
    def grid(self) -> Array:
        """The rising values that are always examined. One of them is 0."""

    @abstractmethod
    def posterior(
        self, model: Model, value: float, effect: str, run: Run
    ) -> tuple[Distribution, dict[str, float], Diagnostics]:
        """Return the effect's posterior at one value, the axis's own entries in that row, and the diagnostics."""

    @abstractmethod
    def cautions(self, model: Model) -> Diagnostics:
        """Return the warnings about what the whole analysis assumes."""

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments of `tipping_point` that ask for this axis."""
        return {}


class DeltaAxis(Axis):
    """The weight δ, held fixed at each value from 0 to 1."""

    name = "delta"

    @classmethod
    def checked(cls, model: Model, prior: object, run: Run) -> "DeltaAxis":
        if prior is not None:
            raise InputError(
                "A tipping point over delta fixes delta at each value in turn, so it takes no prior. Leave prior "
                '(--prior) out, or give over="bias" (--over bias) to vary the bias under that prior, or '
                'over="weight" to vary the weight of a mixture.'
            )
        model.require_history('a tipping point over delta (unlike one with over="weight")')
        return cls()

    @property
    def grid(self) -> Array:
        return _DELTAS

    def posterior(
        self, model: Model, value: float, effect: str, run: Run
    ) -> tuple[Distribution, dict[str, float], Diagnostics]:
        posterior, diagnostics = model.posterior_at(value, effect, run)
        return posterior, {}, diagnostics

    def cautions(self, model: Model) -> Diagnostics:
        return model.assumption_warnings(Fixed(1))


@dataclass
class BiasAxis(Axis):
    """An offset on the history's linear predictor. The prior is held fixed, and δ adapts as that prior lets it."""

    name = "bias"
    turn_rounds = 6

    scale: BiasScale
    prior: Prior = field()
    selection: Diagnostics | None = None
    """The warnings of the calibration that selected the prior, or None if the prior was given."""

    def __post_init__(self) -> None:
        self.ratio = self.scale.ratio

    @classmethod
    def checked(cls, model: Model, prior: object, run: Run) -> "BiasAxis":
        """Return the axis. With no prior, or with "CBF", the prior is the one that `calibrate` selects at no bias."""
        model.require_history("a bias analysis")
        scale = model.bias_scale()
        if prior is None or (isinstance(prior, str) and prior == CBF):
            calibration = run_calibration(model, CalibrationSettings.checked(), run)
            return cls(scale, calibration.prior, Diagnostics(warnings=calibration.own_warnings))
        given = check_prior(prior)
        model.require(given)
        check_prior_for_bias(given)
        return cls(scale, given)

    @property
    def grid(self) -> Array:
        return self.scale.unit * np.concatenate([-_BIASES[::-1], [0], _BIASES])

    def posterior(
        self, model: Model, value: float, effect: str, run: Run
    ) -> tuple[Distribution, dict[str, float], Diagnostics]:
        found = model.posterior_with_bias(value, self.prior, effect, run)
        ratio = {"ratio": float(np.exp(value))} if self.ratio else {}
        return found.effect, ratio | {"mean_delta": found.mean_delta}, found.diagnostics

    def cautions(self, model: Model) -> Diagnostics:
        return model.assumption_warnings(self.prior) + (self.selection or Diagnostics())

    @property
    def settings(self) -> dict[str, Any]:
        return {"over": self.name, "prior": as_typed(self.prior) if self.selection is None else CBF}
