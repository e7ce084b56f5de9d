"""The settings of a calibration, and the checks on them."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Any

from .._core import checks, limits
from .._core.errors import InputError
from .._core.priors import PAPER_GRID, UNIFORM, Hypothesis, as_typed

METHODS = ("auto", "bridge")


@dataclass(frozen=True)
class CalibrationSettings:
    """The checked settings of a calibration."""

    priors: tuple[Hypothesis, ...]
    """The grid, then the null."""
    hpdi: float
    """The mass of the replicates' interval that must hold the observed log Bayes factor."""
    replicates: int | None
    """The effective number of replicates for each hypothesis, or None for the method's default."""
    method: str

    @classmethod
    def checked(
        cls,
        grid: Iterable[Hypothesis] | None = None,
        null: Hypothesis = UNIFORM,
        hpdi: float = 0.75,
        replicates: int | None = None,
        method: str = "auto",
    ) -> "CalibrationSettings":
        """Return the settings for a user's arguments to `calibrate`, or raise an `InputError` that names the fault."""
        if not isinstance(null, Hypothesis):
            raise InputError(f"null must be a Beta or BetaMixture prior, such as cbf.Beta(1, 1), not {null!r}.")
        if grid is None:
            grid = (prior for prior in PAPER_GRID if prior != null)
        priors = tuple(islice(grid, limits.GRID + 1)) if isinstance(grid, Iterable) else ()
        if not priors or not all(isinstance(prior, Hypothesis) for prior in priors):
            raise InputError("grid must be a list of one or more Beta or BetaMixture priors, such as [cbf.Beta(6, 1)].")
        if len(priors) > limits.GRID:
            raise InputError(f"The grid has more than the limit of {limits.GRID:,} hypotheses. Use a coarser one.")
        if replicates is not None:
            replicates = checks.integer(replicates, "replicates", 2, limits.REPLICATES)
        return cls(
            (*priors, null),
            checks.fraction(hpdi, "hpdi"),
            replicates,
            checks.choice(method, "method", METHODS),
        )

    def settings(self) -> dict[str, Any]:
        """Return the settings as a result's provenance records them. The default grid is recorded as None."""
        *grid, null = self.priors
        default = grid == [prior for prior in PAPER_GRID if prior != null]
        return {
            "grid": None if default else [as_typed(prior) for prior in grid],
            "null": as_typed(null),
            "hpdi": self.hpdi,
            "replicates": self.replicates,
            "method": self.method,
        }
