"""Simulated data sets that strain the method."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import cbf_stan as cbf

from .truth import Quadrature


@dataclass(frozen=True)
class Case:
    current: pd.DataFrame
    historical: pd.DataFrame
    family: str = "logistic"
    sd: float = 10.0
    intercept: bool = True
    axes: Any = ((1, 0), (1, 1))

    @property
    def covariates(self) -> list[str]:
        return [name for name in self.current if name != "y"]

    def model(self) -> cbf.GLM:
        """Warnings about the initial prior are left out: they must not excuse a wrong number."""
        formula = "y ~ " + " + ".join([str(int(self.intercept)), *self.covariates])
        with warnings.catch_warnings(action="ignore", category=cbf.ReliabilityWarning):
            return cbf.GLM(
                formula, self.current, self.historical, self.family, initial_mean=self._mean, initial_sd=self._sd
            )

    @property
    def _mean(self) -> Any:
        return {"Intercept": 0, "log_sigma": 0} if self.family == "gaussian" else 0

    @property
    def _sd(self) -> Any:
        return {"Intercept": self.sd, "log_sigma": 2} if self.family == "gaussian" else self.sd

    def quadrature(self, points: int = 401) -> Quadrature | None:
        if len(self.covariates) + self.intercept > 2:
            return None
        current, historical = (
            (
                np.column_stack([np.ones((len(study), self.intercept + 0)), study[self.covariates]]),
                study.y.to_numpy(float),
            )
            for study in (self.current, self.historical)
        )
        if self.family == "gaussian":
            return Quadrature(self.family, current, historical, np.eye(2), 0, (self.sd, 2), points)
        return Quadrature(self.family, current, historical, self.axes, 0, self.sd, points)


def arms(*counts: tuple[int, int]) -> pd.DataFrame:
    """A row a patient, from each arm's events and patients."""
    rows = [(int(patient < events), arm) for arm, (events, size) in enumerate(counts) for patient in range(size)]
    return pd.DataFrame(rows, columns=["y", "x"])


def counts(rng: np.random.Generator, size: int, *means: float) -> pd.DataFrame:
    x = np.arange(size) % 2
    return pd.DataFrame({"y": rng.poisson(np.array(means)[x]), "x": x})


def logistic(rng: np.random.Generator, x: Any, intercept: float, slopes: Any) -> pd.DataFrame:
    frame = pd.DataFrame(x).add_prefix("x")
    return frame.assign(y=rng.binomial(1, expit(intercept + frame.to_numpy() @ np.atleast_1d(slopes))))


def hard_cases() -> dict[str, Case]:
    rng = np.random.default_rng(2025)
    usual, past = arms((30, 100), (20, 100)), arms((35, 100), (22, 100))
    registry = arms((4500, 15000), (3000, 15000))
    doses = np.repeat(np.linspace(-1.9, 1.9, 20), 2)

    def thousands() -> pd.DataFrame:
        return logistic(rng, rng.choice(np.arange(2000, 6001, 200), 150), -2, 0.0005)

    def collinear() -> pd.DataFrame:
        x = rng.choice(np.linspace(-2, 2, 15), 150)
        return logistic(rng, np.column_stack([x, x + rng.choice([-0.002, 0.002], 150)]), 0, [0.4, 0.4])

    def wide() -> pd.DataFrame:
        return logistic(rng, rng.normal(size=(300, 29)), -0.3, np.linspace(-0.3, 0.3, 29))

    def normal(size: int, mean: float, sd: float) -> pd.DataFrame:
        return pd.DataFrame({"y": rng.normal(mean, sd, size)})

    return {
        "5 events in 200": Case(arms((3, 100), (2, 100)), arms((4, 150), (5, 150))),
        "no events in an arm": Case(arms((6, 50), (0, 50)), arms((9, 60), (3, 60))),
        "complete separation": Case(
            pd.DataFrame({"y": (doses > 0).astype(int), "x0": doses}),
            logistic(rng, np.tile(doses, 2), 0, 2),
            axes=((1, 0), (0, 1)),
        ),
        "separated replicates": Case(arms((1, 15), (14, 15)), arms((2, 30), (27, 30))),
        "20 patients": Case(arms((4, 10), (2, 10)), arms((5, 10), (3, 10))),
        "80 against 30,000, agreeing": Case(arms((12, 40), (8, 40)), registry),
        "80 against 30,000, in conflict": Case(arms((30, 40), (25, 40)), registry),
        "a covariate in the thousands": Case(thousands(), thousands(), axes=((1, 4000), (0, 1000))),
        "near-collinear covariates": Case(collinear(), collinear(), intercept=False, axes=((1, 1), (1, -1))),
        "counts in the thousands": Case(counts(rng, 60, 3000, 2500), counts(rng, 60, 3020, 2500), "poisson"),
        "all-zero counts": Case(counts(rng, 40, 0, 0), counts(rng, 60, 0.2, 0.1), "poisson"),
        "historical controls only": Case(usual, arms((70, 200))),
        "initial SD 1,000": Case(usual, past, sd=1000),
        "initial SD 0.05": Case(usual, past, sd=0.05),
        "probit, rare events": Case(arms((3, 100), (1, 100)), arms((4, 150), (5, 150)), "probit"),
        "cloglog, nearly all events": Case(arms((29, 30), (24, 30)), arms((38, 40), (35, 40)), "cloglog"),
        "gaussian, 12 patients": Case(normal(12, 1, 1), normal(40, 0.3, 1.5), "gaussian"),
        "30 coefficients": Case(wide(), wide()),
    }
