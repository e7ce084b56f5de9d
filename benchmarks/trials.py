"""Simulated trials that are shaped like real ones, for timing."""

import numpy as np
import pandas as pd
from scipy.special import expit

import cbf_stan as cbf

from .cases import logistic


def _patients(rng: np.random.Generator, size: int, treated: float, intercept: float) -> pd.DataFrame:
    """Covariates on their raw scales, with no two rows alike."""
    rows = pd.DataFrame(
        {
            "treatment": rng.binomial(1, treated, size),
            "age": rng.normal(36, 9, size),
            "race": rng.binomial(1, 0.9, size),
            "cd4": rng.normal(330, 120, size),
        }
    )
    eta = intercept + (rows - [0, 36, 0.9, 330]).to_numpy() @ [-0.6, 0.02, 0.3, -0.005]
    return rows.assign(y=rng.binomial(1, expit(eta)))


def rare_events() -> cbf.GLM:
    rng = np.random.default_rng(1)
    studies = _patients(rng, 183, 0.5, -2.5), _patients(rng, 822, 0.5, -2.5)
    return cbf.GLM("y ~ treatment + age + race + cd4", *studies, "logistic")


def large_history() -> cbf.GLM:
    rng = np.random.default_rng(2)
    studies = _patients(rng, 80, 0.5, -0.4), _patients(rng, 3000, 0, -0.4)
    return cbf.GLM("y ~ treatment + age + race + cd4", *studies, "logistic")


def many_coefficients() -> cbf.GLM:
    rng = np.random.default_rng(3)
    studies = [logistic(rng, rng.normal(size=(size, 11)), -0.5, np.linspace(-0.4, 0.4, 11)) for size in (250, 400)]
    return cbf.GLM("y ~ " + " + ".join(f"x{index}" for index in range(11)), *studies, "logistic")
