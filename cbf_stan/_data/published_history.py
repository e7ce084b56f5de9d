"""Publications as the history of one regression: the quantity that they inform, and their numbers as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .published import Kind, Published, estimate_and_se, kind_of


@dataclass(frozen=True)
class PublishedHistory:
    """The publications that stand in for a design's historical rows. Each array has a value for each study."""

    studies: tuple[Published, ...]
    kind: Kind
    coefficient: str
    """The coefficient that is informed, in the control's coding: the treatment's or, for an arm, the intercept."""
    y: np.ndarray
    """The estimates of the effect, the means, or the events."""
    size: np.ndarray
    """What the events are out of: patients for "binomial" and exposure for "poisson". It is 1 for the other kinds."""
    se: np.ndarray
    """The standard errors of the effects or the means. It is 0 for events."""
    bias: float = 0.0
    """What a bias analysis adds to the published quantity, on the scale of the linear predictor."""

    @classmethod
    def of(cls, studies: Sequence[Published], coefficient: str) -> "PublishedHistory":
        """Return the history that these publications make, which are all of one kind."""
        kind = kind_of(studies[0])
        if kind in ("effect", "normal"):
            numbers = [(estimate, 1, se) for estimate, se in map(estimate_and_se, studies)]
            y, size, se = np.array(numbers, dtype=float).T.copy()
        else:
            counts = [(study.events, study.exposure or study.patients, 0) for study in studies]
            y, size, se = np.array(counts, dtype=float).T.copy()
        return cls(tuple(studies), kind, coefficient, y, size, se)

    @property
    def is_effect(self) -> bool:
        """Whether the publications give the treatment's effect, and not the control arm."""
        return self.kind == "effect"

    @property
    def patients(self) -> np.ndarray | None:
        """Each study's patients, or None unless every study states them."""
        counts = [study.patients for study in self.studies]
        return None if None in counts else np.array(counts, dtype=float)

    @property
    def pooled(self) -> float:
        """The studies' common estimate of the effect or the control arm's mean. A risk or a rate is never 0."""
        if self.kind in ("effect", "normal"):
            return float(np.average(self.y, weights=self.se**-2))
        most = self.size.sum() - 0.5 if self.kind == "binomial" else np.inf
        return float(np.clip(self.y.sum(), 0.5, most) / self.size.sum())

    def outcome_scale(self, current_patients: int) -> tuple[float, float]:
        """Return a rough mean and SD of a measured outcome, for a default prior.

        An effect has no mean. Its SD is that of a trial with equal arms, and of the current size if none is stated.
        """
        if self.kind == "normal":
            sds = [study.sd or 0.0 for study in self.studies]
            return float(np.average(self.y, weights=self.patients)), float(np.average(sds, weights=self.patients))
        patients = current_patients if self.patients is None else self.patients
        return 0.0, float(np.mean(self.se * np.sqrt(patients) / 2)) or 1.0

    @property
    def content(self) -> tuple[np.ndarray, ...]:
        """The arrays that the likelihood depends on, for a hash."""
        return self.y, self.size, self.se
