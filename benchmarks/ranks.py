"""Simulation-based calibration of the Stan programs: truths drawn from the prior rank uniformly in the posterior.

python -m benchmarks.ranks [--trials N] [--only NAME ...]
"""

import argparse
import sys
import warnings
from collections.abc import Sequence

import joblib
import numpy as np
import pandas as pd
from scipy import special, stats

import cbf_stan as cbf
from cbf_stan._evidence.stan import Sampling
from cbf_stan._work.run import Run

from .cases import Case, arms, counts
from .families import FamilyCase, graded, overdispersed
from .families_truth import TwoArms
from .survival import BASELINES, SurvivalCase, trial
from .survival_truth import WeightedSample
from .truth import Array

FAMILIES = ("logistic", "probit", "cloglog", "poisson", "gaussian")
SAMPLED = ("negative_binomial", "ordinal")
"""The families whose truths come from a weighted sample, as the survival baselines' do."""
_SAMPLING, _THINNING = Sampling(chains=1, draws=495, warmup=200, attempts=1), 5
_BINS = 10


def design(family: str) -> Case:
    """Only the history and the covariates matter. The initial SD keeps simulated counts finite."""
    rng = np.random.default_rng(7)
    if family == "gaussian":
        return Case(*(pd.DataFrame({"y": rng.normal(1, 1, size)}) for size in (20, 30)), family, sd=2)
    if family == "poisson":
        return Case(counts(rng, 30, 3, 2), counts(rng, 40, 3, 2), family, sd=1)
    return Case(arms((9, 20), (5, 20)), arms((14, 30), (8, 30)), family, sd=2)


def _outcome(family: str, x: Array, theta: Array, rng: np.random.Generator) -> Array:
    if family == "gaussian":
        return rng.normal(theta[0], np.exp(theta[1]), len(x))
    eta = x @ theta
    if family == "poisson":
        return rng.poisson(np.exp(eta)).astype(float)
    chance = {"logistic": special.expit(eta), "probit": special.ndtr(eta), "cloglog": -np.expm1(-np.exp(eta))}[family]
    return rng.binomial(1, chance).astype(float)


def ranks(family: str, prior: cbf.Beta | cbf.Fixed, trials: int, seed: int = 1) -> pd.DataFrame:
    """Ranks from 0 to 99. The truths come from quadrature, so a wrong C(δ) in the package shows in δ's ranks."""
    if family in BASELINES:
        return _survival_ranks(family, prior, trials, seed)
    if family in SAMPLED:
        return _sampled_ranks(family, prior, trials, seed)
    case, rng, rows = design(family), np.random.default_rng(seed), []
    model, grid = case.model(), case.quadrature()
    assert grid is not None
    for index in range(trials):
        delta = prior.delta if isinstance(prior, cbf.Fixed) else rng.beta(prior.a, prior.b)
        theta = grid.theta[:, rng.choice(len(grid.base), p=special.softmax(grid.base + delta * grid.history))]
        truths = (theta[0], np.exp(theta[1]) if family == "gaussian" else theta[1], delta)
        rows.append(_ranked(model, _outcome(family, grid.x, theta, rng), prior, truths, Run(seed).fork(index)))
    return pd.DataFrame(rows)


def _survival_ranks(baseline: str, prior: cbf.Beta | cbf.Fixed, trials: int, seed: int) -> pd.DataFrame:
    """The truths come from an independent weighted sample. The exponential baseline runs the piecewise program."""
    rng, rows = np.random.default_rng(7), []
    case = SurvivalCase(trial(rng, 24), trial(rng, 30), baseline, (0.5,), sd=1)
    model, hazard, arm = case.model(), case.hazard, case.current.x.to_numpy()
    sample, rng = WeightedSample(hazard, None, case.in_unit(case.historical), seed), np.random.default_rng(seed)
    for index in range(trials):
        delta = prior.delta if isinstance(prior, cbf.Fixed) else rng.beta(prior.a, prior.b)
        theta = sample.theta[:, rng.choice(len(sample.base), p=special.softmax(sample.base + delta * sample.history))]
        times, censoring = hazard.event_times(theta, arm, rng), rng.uniform(1, 2, len(arm))
        outcome = np.array([np.minimum(times, censoring), times <= censoring])
        count = len(hazard.breaks) + 2
        truths = (*theta[:count], *np.exp(theta[count:]), delta)
        rows.append(_ranked(model, outcome, prior, truths, Run(seed).fork(index)))
    return pd.DataFrame(rows)


def _sampled_ranks(family: str, prior: cbf.Beta | cbf.Fixed, trials: int, seed: int) -> pd.DataFrame:
    """Two arms of counts or of four categories. The truths come from an independent weighted sample."""
    rng, rows = np.random.default_rng(7), []
    case = FamilyCase(overdispersed(rng, 30, 4, 0.8), overdispersed(rng, 40, 4, 0.8), TwoArms(sd=1))
    if family == "ordinal":
        case = FamilyCase(graded((5, 4, 4, 2), (3, 3, 5, 4)), graded((6, 6, 5, 3), (3, 5, 6, 6)), TwoArms(4, sd=2))
    model, arm = case.model(), case.current.x.to_numpy()
    sample, rng = WeightedSample(case.arms, None, case.history, seed), np.random.default_rng(seed)
    for index in range(trials):
        delta = prior.delta if isinstance(prior, cbf.Fixed) else rng.beta(prior.a, prior.b)
        theta = sample.theta[:, rng.choice(len(sample.base), p=special.softmax(sample.base + delta * sample.history))]
        truths = (*case.arms.named(theta), delta)
        rows.append(_ranked(model, case.arms.outcomes(theta, arm, rng), prior, truths, Run(seed).fork(index)))
    return pd.DataFrame(rows)


def _ranked(
    model: cbf.GLM | cbf.Survival, outcome: Array, prior: cbf.Beta | cbf.Fixed, truths: Sequence[float], run: Run
) -> dict[str, int]:
    """The rank of each true value among the thinned draws of a fit to this outcome. A fixed δ has none."""
    with warnings.catch_warnings(action="ignore", category=cbf.ReliabilityWarning):
        fit = model._model.with_outcome(outcome).fit(prior, _SAMPLING, run)
    pairs = zip(fit.draws.items(), truths, strict=True)
    return {name: (draws[0, ::_THINNING] < true).sum() for (name, draws), true in pairs if np.ptp(draws)}


def uniformity(found: pd.DataFrame) -> dict[str, float]:
    """The p-value of a chi-square test on each parameter's ranks."""
    return {
        str(name): float(stats.chisquare(np.bincount(column * _BINS // 100, minlength=_BINS)).pvalue)
        for name, column in found.items()
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=500)
    kinds = FAMILIES + BASELINES + SAMPLED
    parser.add_argument("--only", nargs="+", choices=kinds, default=kinds)
    arguments = parser.parse_args()
    every = [(family, prior) for family in kinds for prior in (cbf.Beta(1, 1), cbf.Fixed(0.3))]
    jobs, trials = [job for job in every if job[0] in arguments.only], arguments.trials
    found = joblib.Parallel(-1)(joblib.delayed(ranks)(*job, trials, every.index(job)) for job in jobs)
    tests = list(map(uniformity, found))
    print("| Family | Prior | p-values of uniform ranks |\n|---|---|---|")
    for (family, prior), test in zip(jobs, tests, strict=True):
        print(f"| {family} | {prior} | {', '.join(f'{name} {value:.2f}' for name, value in test.items())} |")
    values = [value for test in tests for value in test.values()]
    print(f"\nThe smallest of {len(values)} p-values is {min(values):.3f}, from {trials} trials each.")
    return int(min(values) < 0.01 / len(values))


if __name__ == "__main__":
    sys.exit(main())
