"""Simulated trials with publications that agree with them, for each kind of published history."""

import numpy as np
import pandas as pd
from scipy.special import expit

import cbf_stan as cbf

RUN = {"seed": 1, "jobs": 1, "progress": False}
QUICK = RUN | {"draws": 500, "warmup": 300}
ARM = cbf.Published(events=43, patients=107)
RATIO = cbf.Published(ratio=(0.61, 0.45, 0.83))
CASES = {
    "logistic arm": ("y ~ x + trt", "logistic", ARM),
    "logistic effect": ("y ~ x + trt", "logistic", RATIO),
    "poisson arm": ("count ~ x + trt + offset(log(years))", "poisson", cbf.Published(events=210, exposure=200)),
    "gaussian arm": ("score ~ x + trt", "gaussian", cbf.Published(mean=120, sd=11, patients=90)),
    "gaussian effect": ("score ~ x + trt", "gaussian", cbf.Published(difference=(-5, -8.1, -1.9))),
    "survival effect": ("Surv(months, died) ~ x + trt", "piecewise", RATIO),
}


def trial(size=80, seed=0):
    """A randomized trial with an outcome of each kind. The treatment's coefficient is -0.5, or -5 for the score."""
    rng = np.random.default_rng(seed)
    x, trt, years = rng.normal(size=size).round(2), np.arange(size) % 2, rng.uniform(1, 2, size).round(2)
    eta = 0.4 * x - 0.5 * trt
    months = rng.exponential(12 * np.exp(-eta)).round(2) + 0.01
    outcomes = {"y": rng.binomial(1, expit(eta - 0.4)), "count": rng.poisson(years * np.exp(eta))}
    outcomes |= {"score": 120 + 10 * (eta + rng.normal(size=size)), "months": months.clip(0, 24), "died": months < 24}
    return pd.DataFrame({"x": x, "trt": trt, "years": years, **outcomes})


def model(case, current=None, historical=None, formula=None, **options):
    usual, family, published = CASES[case]
    make = cbf.Survival if case.startswith("survival") else cbf.GLM
    return make(formula or usual, trial() if current is None else current, historical or published, family, **options)


def planned(size=80, **timing):
    return cbf.Planned(size, allocation={"trt": {0: 1, 1: 1}}, covariates=trial(size)[["x", "years"]], **timing)


def flat(text):
    return " ".join(str(text).split())
