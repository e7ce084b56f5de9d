"""Simulated logistic designs over 20 seeds, against the same designs with every outcome enumerated.

The trial has two arms and no covariates, so its outcomes are pairs of counts. Their posteriors come from sums over a
grid of the two log odds, which shares no code with the screen or with importance sampling.
"""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy import special, stats

import cbf_stan as cbf
from cbf_stan._core.priors import PAPER_GRID, UNIFORM
from cbf_stan._math.criterion import Criterion

ARM, HISTORY, EFFECT = 80, (60, 200), 0.8
"""The patients in each arm, the historical controls' events and size, and the true log odds ratio."""
DRIFTS = (-0.3, 0.3)
_LOGITS = np.linspace(-7, 5, 1201)
_COUNTS = np.arange(ARM + 1)
_LIKELIHOOD = stats.binom.pmf(_COUNTS[:, None], ARM, special.expit(_LOGITS))


def _power_priors(deltas: np.ndarray) -> np.ndarray:
    """Return the power prior's masses (deltas, grid) on the controls' log odds, each divided by C(δ)."""

    def logs(at: np.ndarray) -> np.ndarray:
        events, size = HISTORY
        history = events * at - size * np.logaddexp(0, at)
        return deltas[:, None] * history + stats.norm.logpdf(at, 0, 10)

    # At a tiny δ most of the prior lies beyond the grid that the likelihood needs.
    return np.exp(logs(_LOGITS) - special.logsumexp(logs(np.arange(-60, 60, 0.01)), axis=1, keepdims=True))


@cache
def _control_posteriors(prior: cbf.Fixed | str) -> np.ndarray:
    """Return the unnormalized posterior (counts, grid) of the controls' log odds, given each count of their events."""
    if isinstance(prior, cbf.Fixed):
        return _LIKELIHOOD * _power_priors(np.array([prior.delta]))
    logits = np.arange(-24, 24, 0.1)
    hypotheses = [hypothesis for hypothesis in PAPER_GRID if hypothesis != UNIFORM] + [UNIFORM]
    logs = [each.a * special.log_expit(logits) + each.b * special.log_expit(-logits) for each in hypotheses]
    priors = special.softmax(logs, axis=1) @ _power_priors(special.expit(logits))
    # The treated arm's own coefficient has so wide a prior that its count says next to nothing of δ.
    marginals = priors @ _LIKELIHOOD.T
    log_bfs = np.log(marginals[:-1] / marginals[-1])
    chosen = []
    for count in _COUNTS:
        predictive = (priors[:-1] * _LIKELIHOOD[count]) @ _LIKELIHOOD.T
        chosen.append(Criterion(log_bfs[:, count], log_bfs - log_bfs[:, count, None], predictive).select(0.75))
    return _LIKELIHOOD * priors[chosen]


@cache
def _probabilities(prior: cbf.Fixed | str) -> np.ndarray:
    """Return P(log odds ratio > 0) for each pair of a control and a treated count."""
    gaps = _LOGITS - _LOGITS[:, None]
    joint, controls = stats.norm.pdf(gaps, 0, 10), _control_posteriors(prior)
    return (controls @ (joint * (1 + np.sign(gaps)) / 2) @ _LIKELIHOOD.T) / (controls @ joint @ _LIKELIHOOD.T)


def enumerated(prior: cbf.Fixed | str, level: float, control: float, effect: float) -> float:
    """Return the chance of success at a level, where the controls have these true log odds."""
    controls, treated = (stats.binom.pmf(_COUNTS, ARM, special.expit(at)) for at in (control, control + effect))
    return float(controls @ (_probabilities(prior) > level) @ treated)


def standardized_errors(prior: cbf.Fixed | str, seed: int, trials: int, jobs: int | None = None) -> np.ndarray:
    """Return by how many of their stated errors a simulated design's type I error and power miss the enumerated ones.

    The level is fixed, so that the stated errors are those of the two chances alone.
    """
    history = pd.DataFrame({"y": np.repeat([1, 0], [HISTORY[0], HISTORY[1] - HISTORY[0]]), "treatment": 0})
    model = cbf.GLM("y ~ treatment", cbf.Planned(2 * ARM, allocation={"treatment": {0: 1, 1: 1}}), history, "logistic")
    aims = {"truth": {"treatment": EFFECT}, "above": 0, "drift_range": DRIFTS, "level": 0.975}
    found = cbf.design(model, **aims, priors=[prior], trials=trials, seed=seed, jobs=jobs, progress=False)
    row, control = found.table.iloc[0], special.logit(HISTORY[0] / HISTORY[1])
    exact = enumerated(prior, 0.975, control + row.worst_drift, 0), enumerated(prior, 0.975, control, EFFECT)
    return (np.array([row.type_i_error, row.power]) - exact) / [row.type_i_error_se, row.power_se]


def main() -> None:
    warnings.simplefilter("ignore", cbf.ReliabilityWarning)
    print("| Prior | Figure | Within 1 SE | Within 2 SE | Mean miss, in SEs | Root mean square |")
    print("|---|---|--:|--:|--:|--:|")
    for prior in (cbf.Fixed(0.5), "CBF"):
        errors = np.array([standardized_errors(prior, seed, 2000) for seed in range(1, 21)])
        for name, own in zip(("Type I error", "Power"), errors.T, strict=True):
            within = " | ".join(str((np.abs(own) < times).sum()) for times in (1, 2))
            print(f"| {prior} | {name} | {within} | {own.mean():.2f} | {np.sqrt((own**2).mean()):.2f} |", flush=True)


if __name__ == "__main__":
    main()
