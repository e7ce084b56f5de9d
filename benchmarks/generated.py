"""Simulated trials for every built-in regression, on which the model's assumptions hold.

The property tests and the count of false alarms both draw from here, so a new model joins both through `KINDS`.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import cbf_stan as cbf

FAMILIES = ("logistic", "probit", "cloglog", "grouped", "poisson", "gaussian")
BASELINES = ("piecewise", "exponential", "weibull", "cure")
KINDS = (*FAMILIES, *BASELINES, "negative_binomial", "ordinal")
"""A kind's place here is part of its seed, so a new one goes last."""
_RISKS = {"logistic": expit, "probit": ndtr, "cloglog": lambda eta: -np.expm1(-np.exp(eta))}


@dataclass(frozen=True)
class Trial:
    """A randomized trial and its historical controls, with the columns `trt`, `x` and the outcome's."""

    kind: str
    current: pd.DataFrame
    historical: pd.DataFrame

    def model(self, terms: str = "trt + x", **options: Any) -> cbf.GLM | cbf.Survival:
        """Return the trial's model with this right-hand side."""
        if self.kind in BASELINES:
            return cbf.Survival(f"Surv(time, y) ~ {terms}", self.current, self.historical, self.kind, **options)
        left, family = ("y/n", "logistic") if self.kind == "grouped" else ("y", self.kind)
        return cbf.GLM(f"{left} ~ {terms}", self.current, self.historical, family, **options)

    def changed(self, change: Any) -> "Trial":
        """Return the trial with a function applied to the table of each study."""
        return replace(self, current=change(self.current), historical=change(self.historical))


def _outcomes(kind: str, eta: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    if kind in _RISKS:
        return {"y": rng.binomial(1, _RISKS[kind](eta - 0.5))}
    if kind == "grouped":
        sizes = rng.integers(2, 30, len(eta))
        return {"y": rng.binomial(sizes, expit(eta - 0.5)), "n": sizes}
    if kind == "poisson":
        return {"y": rng.poisson(np.exp(eta))}
    if kind == "negative_binomial":
        return {"y": rng.poisson(2 * np.exp(eta) * rng.gamma(1 / 0.6, 0.6, len(eta)))}
    if kind == "ordinal":
        return {"y": 1 + np.searchsorted([-1.3, -0.2, 0.9], eta + rng.logistic(size=len(eta)))}
    if kind == "gaussian":
        return {"y": 20 + 3 * (eta + rng.standard_normal(len(eta)))}
    height = rng.standard_exponential(len(eta)) * np.exp(-eta)
    if kind == "cure":
        height = -np.log(np.maximum(1 - height / 1.2, 1e-300))
    time, censoring = 10 * height ** (1 / 1.4 if kind in ("weibull", "cure") else 1), rng.uniform(15, 40, len(eta))
    return {"time": np.minimum(time, censoring), "y": (time <= censoring).astype(int)}


def generated_trial(
    kind: str,
    seed: int,
    size: int = 80,
    effect: float = -0.4,
    level: float = 0.0,
    drift: float = 0.0,
    coarse: bool = True,
) -> Trial:
    """Return a 1:1 trial of `size` rows with 1.5 times as many historical controls.

    `effect`, `level` and the history's `drift` are all added to the linear predictor. A `coarse` covariate is
    rounded to whole numbers, which makes the fits quick.
    """
    rng = np.random.default_rng([seed, KINDS.index(kind)])

    def study(treated: np.ndarray, shift: float) -> pd.DataFrame:
        x = rng.standard_normal(len(treated)).round(0 if coarse else 6)
        return pd.DataFrame({"trt": treated, "x": x, **_outcomes(kind, shift + effect * treated + 0.4 * x, rng)})

    return Trial(kind, study(np.arange(size) % 2, level), study(np.zeros(3 * size // 2, int), level + drift))
