"""Negative binomial and ordinal Bayes factors on hard data, against an independent weighted sample.

python -m benchmarks.families [--replicates N] [--only TEXT]
"""

import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import cbf_stan as cbf
from cbf_stan._work.run import Run

from .accuracy import SHAPES, fresh_evidence, replicates
from .families_truth import TwoArms
from .survival import check_cases
from .survival_truth import WeightedSample
from .truth import Array


@dataclass(frozen=True)
class FamilyCase:
    current: pd.DataFrame
    historical: pd.DataFrame
    arms: TwoArms = field(default_factory=TwoArms)

    def model(self) -> cbf.GLM:
        family = "ordinal" if self.arms.categories else "negative_binomial"
        apart = ["dispersion"] * self.arms.own
        with warnings.catch_warnings(action="ignore", category=cbf.ReliabilityWarning):
            return cbf.GLM("y ~ x", self.current, self.historical, family, initial_sd=self.arms.sd, not_borrowed=apart)

    @property
    def history(self) -> Array:
        return np.array([self.historical.y, self.historical.x, np.ones(len(self.historical))])

    def truth(self, seed: int, outcome: Array | None = None) -> WeightedSample:
        current = np.array([self.current.y if outcome is None else outcome, self.current.x, 0.0 * self.current.x])
        return WeightedSample(self.arms, current, self.history, seed, 2**11 if outcome is None else 2**9)


def overdispersed(rng: np.random.Generator, size: int, mean: float, dispersion: float) -> pd.DataFrame:
    """Simulated counts in two arms, with a rate ratio of 0.7. A dispersion of 0 gives Poisson counts."""
    x = np.arange(size) % 2
    frailty = rng.gamma(1 / dispersion, dispersion, size) if dispersion else 1
    return pd.DataFrame({"y": rng.poisson(mean * 0.7**x * frailty), "x": x})


def graded(*arms: Sequence[int]) -> pd.DataFrame:
    """A row a patient, from each arm's patients in each category."""
    rows = [(y, x) for x, arm in enumerate(arms) for y, patients in enumerate(arm) for _ in range(patients)]
    return pd.DataFrame(rows, columns=["y", "x"])


def hard_cases() -> dict[str, FamilyCase]:
    rng, four = np.random.default_rng(2025), TwoArms(4)

    def counts(mean: float, dispersion: float) -> tuple[pd.DataFrame, pd.DataFrame]:
        return overdispersed(rng, 120, mean, dispersion), overdispersed(rng, 160, mean, dispersion)

    new, old = counts(2, 0.6)
    past = graded((20, 24, 21, 15), (12, 18, 25, 25))
    return {
        "counts, no overdispersion": FamilyCase(*counts(3, 0)),
        "counts, 90% zeros": FamilyCase(*counts(0.2, 8)),
        "counts, one of 5,000 in the trial": FamilyCase(new.assign(y=[5000, *new.y[1:]]), old),
        "counts, one of 5,000 in the history": FamilyCase(new, old.assign(y=[5000, *old.y[1:]])),
        "counts, a dispersion that is not borrowed": FamilyCase(new, overdispersed(rng, 160, 2, 3), TwoArms(own=True)),
        "ordinal, a middle category with one patient": FamilyCase(
            graded((20, 1, 17, 12), (12, 0, 18, 20)), graded((34, 0, 26, 20), (22, 0, 28, 30)), four
        ),
        "ordinal, an end category with one patient": FamilyCase(
            graded((20, 17, 13, 0), (12, 18, 20, 0)), graded((34, 26, 20, 0), (22, 28, 29, 1)), four
        ),
        "ordinal, an arm all in the top category": FamilyCase(
            graded((8, 9, 7, 6), (0, 0, 0, 30)), graded((20, 24, 21, 15)), four
        ),
        "ordinal, an arm all in a middle category": FamilyCase(graded((8, 9, 7, 6), (0, 0, 30, 0)), past, four),
    }


def replicated_errors(case: FamilyCase, count: int) -> Array:
    run = Run(0, jobs=1)
    outcomes, found = replicates(fresh_evidence(case.model(), run), count, run)
    return found - np.vstack([case.truth(seed, outcome).log_bfs(SHAPES) for seed, outcome in enumerate(outcomes)])


if __name__ == "__main__":
    sys.exit(check_cases(hard_cases(), replicated_errors, __doc__))
