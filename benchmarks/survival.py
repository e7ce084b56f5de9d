"""Survival models' Bayes factors on hard data, all simulated, against an independent weighted sample.

python -m benchmarks.survival [--replicates N] [--only TEXT]
"""

import argparse
import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import cbf_stan as cbf
from cbf_stan._work.run import Run
from cbf_stan._work.workers import one_blas_thread

from .accuracy import OBSERVED_LIMIT, REPLICATED_LIMIT, SHAPES, fresh_evidence, replicates
from .survival_truth import Hazard, WeightedSample
from .truth import Array

BASELINES = ("piecewise", "weibull", "cure")


def trial(rng: np.random.Generator, size: int, end: float = 2.0, effect: float = -0.4) -> pd.DataFrame:
    """Exponential times with a hazard of 1 on control, and censoring over the second half of the follow-up."""
    x = np.arange(size) % 2
    time, censoring = rng.exponential(np.exp(-effect * x)), rng.uniform(end / 2, end, size)
    return pd.DataFrame({"time": np.minimum(time, censoring), "event": (time <= censoring).astype(int), "x": x})


def _stopped(study: pd.DataFrame, events: int) -> pd.DataFrame:
    end = np.sort(study.time[study.event == 1])[events - 1]
    return study.assign(time=study.time.clip(upper=end), event=study.event * (study.time <= end))


@dataclass(frozen=True)
class SurvivalCase:
    current: pd.DataFrame
    historical: pd.DataFrame
    baseline: str
    breaks: tuple[float, ...] = ()
    """Only the piecewise baseline takes them."""
    sd: float = 10.0

    @property
    def unit(self) -> float:
        return float(self.historical.time.sum() / self.historical.event.sum())

    @property
    def hazard(self) -> Hazard:
        breaks = self.breaks if self.baseline == "piecewise" else ()
        return Hazard(self.baseline, [each / self.unit for each in breaks], self.sd)

    def in_unit(self, study: pd.DataFrame) -> Array:
        return np.array([study.time / self.unit, study.event, study.x])

    def model(self) -> cbf.Survival:
        """Warnings about the input are left out: they must not excuse a wrong number."""
        with warnings.catch_warnings(action="ignore", category=cbf.ReliabilityWarning):
            breaks = self.breaks if self.baseline == "piecewise" else None
            return cbf.Survival(
                "Surv(time, event) ~ x", self.current, self.historical, self.baseline, breaks=breaks, initial_sd=self.sd
            )

    def truth(self, seed: int, each: int = 2**12, current: Array | None = None) -> WeightedSample:
        current = self.in_unit(self.current) if current is None else current
        return WeightedSample(self.hazard, current, self.in_unit(self.historical), seed, each)


def hard_cases() -> dict[str, SurvivalCase]:
    rng = np.random.default_rng(15)
    spared = trial(rng, 60)
    tied = [study.assign(time=np.ceil(study.time * 2) / 2) for study in (trial(rng, 120), trial(rng, 120))]
    studies = {
        "8 events in all": (_stopped(trial(rng, 30), 4), _stopped(trial(rng, 30), 4), ()),
        "no events in an arm": (spared.assign(event=spared.event * (1 - spared.x)), trial(rng, 60), (0.5,)),
        "90% censoring": (_stopped(trial(rng, 200), 20), _stopped(trial(rng, 200), 20), (0.05,)),
        "heavy ties": (*tied, (0.5, 1.0)),
        "a third of the follow-up": (trial(rng, 100, 2.1), trial(rng, 100, 0.7), (0.3, 1.0)),
    }
    cases = {
        f"{name}, {baseline}": SurvivalCase(current, historical, baseline, breaks)
        for baseline in BASELINES
        for name, (current, historical, breaks) in studies.items()
    }
    return cases | {"no plateau, cure": SurvivalCase(trial(rng, 80, 12), trial(rng, 80, 12), "cure")}


def replicated_errors(case: SurvivalCase, count: int) -> Array:
    run = Run(0, jobs=1)
    outcomes, found = replicates(fresh_evidence(case.model(), run), count, run)
    # The package's times are rounded, so those on a break are put back on it.
    for each in case.hazard.breaks:
        outcomes[:, 0][np.isclose(outcomes[:, 0], each, rtol=1e-6, atol=0)] = each
    studies = (np.vstack([outcome, case.current.x]) for outcome in outcomes)
    return found - np.vstack([case.truth(seed, current=study).log_bfs(SHAPES) for seed, study in enumerate(studies)])


def check_cases(cases: Mapping[str, Any], of_replicates: Callable[[Any, int], Array], usage: str | None) -> int:
    """Print each case's errors against its `truth`, and return 1 if any is too large and drew no warning."""
    parser = argparse.ArgumentParser(description=usage)
    parser.add_argument("--replicates", type=int, default=8)
    parser.add_argument("--only", default="", help="run the cases whose names hold this text")
    arguments = parser.parse_args()
    print("| Case | Truth's error | Observed: largest error | Replicated: RMS error | Warned |\n|---|--:|--:|--:|---|")
    silent = []
    for name, case in cases.items():
        if arguments.only not in name:
            continue
        with warnings.catch_warnings(record=True, action="always", category=cbf.ReliabilityWarning) as said:
            result = cbf.calibrate(case.model(), seed=1, jobs=1, progress=False)
        excuses = ("choice of prior is open", *case.model()._model.info.warnings)
        cautions = [str(each.message) for each in said if not any(text in str(each.message) for text in excuses)]
        with one_blas_thread():
            truths = np.vstack([case.truth(seed).log_bfs(SHAPES) for seed in range(3)])
            count = arguments.replicates
            typical = np.sqrt((of_replicates(case, count) ** 2).mean()) if count else np.nan
        observed = result.table.set_index(["a", "b"]).log_bf.loc[SHAPES].to_numpy()
        largest, error = np.abs(observed - truths.mean(axis=0)).max(), truths.std(axis=0, ddof=1).max() / np.sqrt(3)
        print(f"| {name} | {error:.4f} | {largest:.4f} | {typical:.4f} | {'yes' if cautions else 'no'} |", flush=True)
        print(*(f"  {caution}\n" for caution in cautions), sep="", end="", file=sys.stderr)
        if (not largest <= OBSERVED_LIMIT or typical > REPLICATED_LIMIT) and not cautions:
            silent.append(name)
    print(f"\nSilent misses: {'; '.join(silent) or 'none'}.")
    return 1 if silent else 0


if __name__ == "__main__":
    sys.exit(check_cases(hard_cases(), replicated_errors, __doc__))
