"""Bias and coverage with a registry whose patients differ from the trial's, with propensity weights and without."""

import warnings
from collections import defaultdict

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import expit

import cbf_stan as cbf
from cbf_stan._models.front import check_model
from cbf_stan._work.run import Run

_TRIALS = 500
_EFFECT = -0.5
"""The treatment's log odds ratio, given the covariates."""


def _patients(rng: np.random.Generator, size: int, in_registry: bool) -> pd.DataFrame:
    """Return baseline covariates. The registry's patients are 5 years older, and more of them are in stage IV."""
    late = rng.random(size) < (0.62 if in_registry else 0.4)
    return pd.DataFrame({"age": rng.normal(65 if in_registry else 60, 9, size), "stage": np.where(late, "IV", "III")})


def _risk(patients: pd.DataFrame, treated: np.ndarray | int) -> np.ndarray:
    """Return the chance of the event, which depends on the covariates alike in both studies."""
    return np.asarray(expit(-0.8 + 0.05 * (patients.age - 60) + 0.9 * (patients.stage == "IV") + _EFFECT * treated))


def registry_trial(seed: int, size: int = 180, registry: int = 600) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a simulated 2:1 trial and a registry of controls, in which all the confounding is measured."""
    rng = np.random.default_rng([seed, size])
    new, old = _patients(rng, size, False), _patients(rng, registry, True)
    treated = (np.arange(size) % 3 > 0).astype(int)
    return new.assign(trt=treated, y=rng.binomial(1, _risk(new, treated))), old.assign(y=rng.binomial(1, _risk(old, 0)))


def _one_trial(seed: int) -> dict[str, tuple[float, float, float, bool]]:
    """Return each analysis's median and 95% interval of the risk difference, and whether its model warned."""
    studies, found = registry_trial(seed), {}
    with warnings.catch_warnings(action="ignore", category=cbf.ReliabilityWarning):
        plain, weighted = (
            cbf.GLM("y ~ trt", *studies, "logistic", control={"trt": 0}, weights=weights)
            for weights in (None, cbf.Propensity("age + stage"))
        )
        for name, model, prior in (
            ("No borrowing", plain, cbf.Fixed(0)),
            ("Pooled, unweighted", plain, cbf.Fixed(1)),
            ("Pooled, weighted", weighted, cbf.Fixed(1)),
            ("Beta(1, 1), unweighted", plain, cbf.Beta(1, 1)),
            ("Beta(1, 1), weighted", weighted, cbf.Beta(1, 1)),
        ):
            # This is the posterior that `fit` gives, by importance sampling alone, which is quicker.
            posterior = check_model(model).posterior_with_bias(0.0, prior, "risk_difference", Run(seed, jobs=1))
            median, low, high = posterior.effect.central(0.95)
            found[name] = median, low, high, bool(cbf.balance(model).warnings)
    return found


def main() -> None:
    """Print each analysis's bias, coverage and width, for the risk difference in the trial's population."""
    population = _patients(np.random.default_rng(0), 4_000_000, False)
    truth = (_risk(population, 1) - _risk(population, 0)).mean()
    by_analysis = defaultdict(list)
    for trial in Parallel(n_jobs=-1)(delayed(_one_trial)(seed) for seed in range(_TRIALS)):
        for name, row in trial.items():
            by_analysis[name].append(row)
    print(f"The true risk difference is {truth:.4f}. {_TRIALS:,} simulated trials, with standard errors in brackets.\n")
    print("| Analysis | Bias | Coverage of the 95% interval | Width | Warned of the weights |\n|---|--:|--:|--:|--:|")
    for name, rows in by_analysis.items():
        median, low, high, warned = np.array(rows).T
        coverage, root = np.mean((low < truth) & (truth < high)), np.sqrt(_TRIALS)
        print(
            f"| {name} | {median.mean() - truth:.4f} ({median.std() / root:.4f}) | {coverage:.1%} "
            f"({np.sqrt(coverage * (1 - coverage)) / root:.1%}) | {np.mean(high - low):.3f} | {warned.mean():.1%} |"
        )


if __name__ == "__main__":
    from benchmarks import weighting  # under its own name, by which the workers can import it

    weighting.main()
