"""Bayes factors on hard data, against quadrature or long Stan runs.

python -m benchmarks.accuracy [--seeds N] [--only TEXT]
"""

import argparse
import sys
import warnings
from dataclasses import dataclass, replace
from typing import Any

import joblib
import numpy as np

import cbf_stan as cbf
from cbf_stan._core.priors import PAPER_GRID, UNIFORM
from cbf_stan._evidence import normalizer
from cbf_stan._evidence.pooled import PooledEvidence
from cbf_stan._evidence.stan import Sampling
from cbf_stan._evidence.stan_ladder import climb_with_stan
from cbf_stan._math.arrays import group_error, resample
from cbf_stan._work.run import Run
from cbf_stan._work.workers import one_blas_thread

from .cases import Case, hard_cases
from .truth import Array

OBSERVED_LIMIT, REPLICATED_LIMIT = 0.01, 0.02
GRID = [prior for prior in PAPER_GRID if prior != UNIFORM]
SHAPES = [(prior.a, prior.b) for prior in GRID]
_CORNERS = [GRID.index(cbf.Beta(6, 0.5)), GRID.index(cbf.Beta(0.5, 6))]
_LONG = Sampling(draws=20_000, attempts=1)


@dataclass(frozen=True)
class Errors:
    observed: Array
    """(seeds, hypotheses)"""
    se: Array
    replicated: Array
    truth: float
    """The error of the truth itself."""


def fresh_evidence(model: cbf.GLM, run: Run) -> PooledEvidence:
    """log C is seeded by the data, so its key is changed here: its error must vary with the seed too."""
    problem = model._model.with_outcome(model._model.problem.observed).problem
    problem.history_key += str(run.seed)
    return PooledEvidence(problem, [*GRID, UNIFORM], None, run)


def replicates(evidence: PooledEvidence, count: int, run: Run) -> tuple[Array, Array]:
    """Outcomes from the average of the hypotheses' posteriors, and the package's log Bayes factors for them."""
    nodes = resample(evidence.sampled.mass.mean(axis=0), count, run.rng("nodes"))
    outcomes = evidence.problem.simulate(evidence._draw_theta(nodes, run.rng("theta")), run.fork("outcomes"))
    return outcomes, evidence.log_bfs(outcomes, run)[0]


def _by_stan(evidence: PooledEvidence, outcomes: Array, run: Run) -> tuple[Array, float]:
    """Log Bayes factors of the grid's corners, with log C and each marginal likelihood from Stan."""
    problem = evidence.problem
    ladder = climb_with_stan(problem.history_target(), normalizer.history_ladder(problem), _LONG, run)
    log_c, priors = normalizer._spline(ladder.sample()), [*(GRID[index] for index in _CORNERS), UNIFORM]
    rows = [
        problem.bridge(outcome, priors, log_c, Sampling() if index else _LONG, run.fork(index))
        for index, outcome in enumerate(outcomes)
    ]
    values = np.array([[marginal.value for marginal in row] for row in rows])
    mass = evidence.sampled.mass
    history = group_error(log_c.deviations_at(evidence.curve.nodes.log_delta) @ (mass[_CORNERS] - mass[-1]).T).max()
    return values[:, :-1] - values[:, -1:], float(np.linalg.norm([rows[0][0].se, rows[0][-1].se, history]))


def measure(case: Case, seeds: int, count: int = 200, jobs: int = 1) -> Errors:
    model, quadrature, run = case.model(), case.quadrature(), Run(0, jobs=jobs)
    with one_blas_thread():
        found = [fresh_evidence(model, replace(run, seed=seed)) for seed in range(seeds)]
        outcomes, replicated = replicates(found[0], count if quadrature else 8, run)
    outcomes = np.concatenate([model._model.problem.observed[None], outcomes])
    columns: Any = slice(None)
    if quadrature:
        truth, coarse = quadrature.log_bfs(SHAPES, outcomes), case.quadrature(301)
        assert coarse is not None
        caution = float(np.abs(coarse.log_bfs(SHAPES) - truth[:1]).max())
    else:
        (truth, caution), columns = _by_stan(found[0], outcomes, run), _CORNERS
    observed, se = (np.array([getattr(each, name)[columns] for each in found]) for name in ("observed", "se"))
    return Errors(observed - truth[0], se, replicated[:, columns] - truth[1:], caution)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--only", default="", help="run the cases whose names hold this text")
    arguments = parser.parse_args()
    print(
        "| Case | Truth's error | Observed: largest error | Within 2 SE | Replicated: RMS error | By Laplace | Warned |"
    )
    print("|---|--:|--:|--:|--:|--:|---|")
    silent, covered = [], []
    for name, case in hard_cases().items():
        if arguments.only not in name:
            continue
        with warnings.catch_warnings(record=True, action="always", category=cbf.ReliabilityWarning) as said:
            found = cbf.calibrate(case.model(), seed=1).diagnostics
        cautions = [str(each.message) for each in said if "choice of prior is open" not in str(each.message)]
        errors = measure(case, arguments.seeds, jobs=joblib.cpu_count())
        largest, typical = np.abs(errors.observed).max(), np.sqrt((errors.replicated**2).mean())
        covered.append((np.abs(errors.observed) <= 2 * np.hypot(errors.se, errors.truth)).mean())
        shortcut = found["replicate_routes"]["laplace"] / found["replicates"]
        print(
            f"| {name} | {errors.truth:.4f} | {largest:.4f} | {covered[-1]:.0%} | {typical:.4f} | {shortcut:.0%} "
            f"| {'yes' if cautions else 'no'} |",
            flush=True,
        )
        print(*(f"  {caution}\n" for caution in cautions), sep="", end="", file=sys.stderr)
        if (largest > OBSERVED_LIMIT or typical > REPLICATED_LIMIT) and not cautions:
            silent.append(name)
    print(f"\nWithin 2 SE over all cases: {np.mean(covered):.1%}. Silent misses: {', '.join(silent) or 'none'}.")
    return 1 if silent else 0


if __name__ == "__main__":
    sys.exit(main())
