"""How often the checks of a fit's assumptions warn on simulated trials in which those assumptions hold.

Run it as `python -m benchmarks.false_alarms [TRIALS]`, where TRIALS is the number for each model and size.
"""

import sys
import warnings
from collections import Counter

import numpy as np

import cbf_stan as cbf
from cbf_stan._models.front import check_model

from .generated import KINDS, generated_trial

SIZES = (30, 100, 400)
CHECKS = {
    "overdispersed": "overdispersed",
    "visits": "seen at only",
    "unequal SDs": "varies most",
    "initial prior": "initial prior moves",
    "not randomized": "not randomized",
}


def alarms(kind: str, size: int, seed: int) -> list[str]:
    """Return the checks that warn on one trial at δ = 0.5. Its event rate and the history's drift are random."""
    level, drift = np.random.default_rng(seed).uniform(-0.7, 0.7, 2)
    trial = generated_trial(
        kind, seed, size // 5 if kind == "grouped" else size, level=level, drift=drift, coarse=False
    )
    with warnings.catch_warnings(action="ignore", category=cbf.ReliabilityWarning):
        model = check_model(trial.model())
    texts = model.assumption_warnings(cbf.Fixed(0.5)).warnings + model.fit_warnings(0.5)
    # Where an arm has no events, the initial prior does set the ratio, so that warning is no false alarm.
    no_events = not trial.current.groupby("trt").y.any().all()
    due = ["initial prior"] * no_events
    return [name for name, words in CHECKS.items() if name not in due and any(words in text for text in texts)]


def main(trials: int) -> None:
    print("| Model | Patients | " + " | ".join(CHECKS) + " |")
    total: Counter[str] = Counter()
    for kind in KINDS:
        for size in SIZES:
            counts = Counter(name for seed in range(trials) for name in alarms(kind, size, seed))
            total += counts
            print(f"| {kind} | {size} | " + " | ".join(str(counts[name]) for name in CHECKS) + " |", flush=True)
    print(f"In all, of {trials * len(KINDS) * len(SIZES):,} trials: {dict(total)}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
