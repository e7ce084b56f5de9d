"""A block of a regression's simulated trials, as every part of the screen takes it."""

from dataclasses import dataclass

from ..._math.arrays import Array
from ..._math.tail_areas import Quantity
from .target import RegressionTarget


@dataclass(frozen=True)
class Block:
    """R simulated trials with one design."""

    outcomes: Array
    """The trials' outcomes, with the trials on the first axis."""
    target: RegressionTarget
    """Their power prior posteriors."""
    start: Array
    """(R, p): their modes at δ = 1/2."""
    quantity: Quantity
    """The effect in the success rule, or its logarithm, at the target's points."""
    logarithmic: bool
    """Whether `quantity` is the logarithm."""
