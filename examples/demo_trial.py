"""Simulate the two trials that `cbf-stan demo` analyses: python examples/demo_trial.py FOLDER"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd


def trial(size: int, rng: np.random.Generator) -> pd.DataFrame:
    """Both trials have the same true coefficients, with a log odds ratio of -0.7 for treatment."""
    age = rng.normal(58, 11, size).round().astype(int)
    stage = rng.choice(["II", "III"], size, p=[0.6, 0.4])
    treatment = rng.permutation(np.arange(size) % 2)
    log_odds = 0.1 + 0.02 * (age - 58) + 0.8 * (stage == "III") - 0.7 * treatment
    relapse = rng.binomial(1, 1 / (1 + np.exp(-log_odds)))
    return pd.DataFrame({"relapse": relapse, "age": age, "stage": stage, "treatment": treatment})


if __name__ == "__main__":
    generator = np.random.default_rng(1)
    for name, patients in (("current", 120), ("historical", 200)):
        trial(patients, generator).to_csv(Path(sys.argv[1], f"{name}.csv"), index=False)
