"""Time and peak memory as the problem grows, and on long runs. Each job has a process of its own."""

import multiprocessing
import re
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
from scipy.special import expit

import cbf_stan as cbf

from .cases import hard_cases
from .designs import DESIGNS
from .timing import COVARIATES, FORMULA, exacerbations, grades, melanoma, seconds
from .weighting import registry_trial


def like_melanoma(folder: Path, name: str, times: int, seed: int, distinct: bool = False) -> pd.DataFrame:
    """Simulated outcomes on resampled covariates. With `distinct`, ages have fractions, so no rows collapse."""
    rng, real = np.random.default_rng([seed, len(name), times]), pd.read_csv(folder / name)
    rows = real[COVARIATES].sample(times * len(real), replace=True, random_state=rng, ignore_index=True)
    rows["age"] = rows.age + distinct * rng.random(len(rows))
    return rows.assign(failind=rng.binomial(1, expit(-0.95 + rows.to_numpy() @ [0.0146, -0.5, -0.1, -0.5])))


def rows(times: int, distinct: bool, folder: Path, jobs: int | None = None) -> None:
    studies = (
        like_melanoma(folder, name, times, seed, distinct) for seed, name in enumerate(("E1694.csv", "E2696.csv"))
    )
    cbf.calibrate(cbf.GLM(FORMULA, *studies, "logistic"), seed=1, jobs=jobs, progress=False)


def survival(times: int, folder: Path) -> None:
    """Simulated from E1690 and E1684: their rows resampled, with ages and times jittered so that none are alike."""
    rng, studies = np.random.default_rng(1), []
    for name in ("E1690", "E1684"):
        real = pd.read_csv(folder / f"{name}.csv")
        rows = real.sample(frac=times, replace=True, random_state=rng)
        noise = rng.normal(0, 0.05, (2, len(rows)))
        studies.append(rows.assign(age=rows["age"] + noise[0], failtime=rows["failtime"] * np.exp(noise[1])))
    model = cbf.Survival("Surv(failtime, failcens) ~ treatment + sex + age + node_bin", studies[0], studies[1])
    cbf.calibrate(model, seed=1, progress=False)


def weighted_registry(timed: bool, formula: str, folder: Path) -> None:
    """Calibrate 200 patients against 50,000 weighted controls, no two of whom are alike."""
    rng = np.random.default_rng(1)
    options: dict[str, Any] = {"control": {"trt": 0}, "weights": cbf.Propensity("age + stage")}
    new, old = (
        study.assign(time=rng.exponential(np.exp(-0.03 * (study.age - 60)))) for study in registry_trial(1, 200, 50_000)
    )
    if timed:
        cbf.calibrate(cbf.Survival(f"Surv(time, y) ~ {formula}", new, old, **options), seed=1, progress=False)
    else:
        cbf.calibrate(cbf.GLM(f"y ~ {formula}", new, old, "logistic", **options), seed=1, progress=False)


def grid(shapes: int, folder: Path) -> None:
    values = np.linspace(0.5, 6, shapes)
    cbf.calibrate(melanoma(folder), grid=[cbf.Beta(a, b) for a in values for b in values], seed=1, progress=False)


def coefficients(folder: Path) -> None:
    cbf.calibrate(hard_cases()["30 coefficients"].model(), seed=1, progress=False)


def calibrated(make: Callable[[Path], cbf.GLM], folder: Path) -> None:
    cbf.calibrate(make(folder), seed=1, progress=False)


def batch(count: int, jobs: int | None, folder: Path) -> None:
    analyses = [{"current": like_melanoma(folder, "E1694.csv", 1, seed)} for seed in range(count)]
    defaults = {"historical": folder / "E2696.csv", "formula": FORMULA, "family": "logistic"}
    with tempfile.TemporaryDirectory() as out:
        table = cbf.batch({"defaults": defaults, "analysis": analyses}, out, jobs=jobs, progress=False)
    assert (table.status == "done").all()


def _measured(job: Callable[[Path], object], folder: Path) -> tuple[float, float]:
    """Seconds after the imports, and the peak resident gigabytes of the process and its workers."""
    warnings.simplefilter("ignore", cbf.ReliabilityWarning)
    cbf.calibrate(melanoma(folder), replicates=10, seed=1, progress=False)
    process, peak = psutil.Process(), [0]

    def watch() -> None:
        while True:
            try:
                peak.append(sum(each.memory_info().rss for each in (process, *process.children(recursive=True))))
            except psutil.Error:
                continue
            time.sleep(0.1)

    threading.Thread(target=watch, daemon=True).start()
    taken = seconds(lambda _: job(folder), 1)
    return taken, max(peak) / 1e9


JOBS: dict[str, Callable[[Path], object]] = {
    "Melanoma, 144 hypotheses": partial(grid, 12),
    "1,444 hypotheses": partial(grid, 38),
    "Simulated, melanoma's rows": partial(rows, 1, False),
    "10× the rows": partial(rows, 10, False),
    "100× the rows": partial(rows, 100, False),
    "10× the rows, all distinct": partial(rows, 10, True),
    "100× the rows, all distinct": partial(rows, 100, True),
    "100× the rows, all distinct, one worker": partial(rows, 100, True, jobs=1),
    "30 coefficients, 300 + 300 rows": coefficients,
    "Exacerbations, negative binomial": partial(calibrated, exacerbations),
    "Grades, ordinal": partial(calibrated, grades),
    "Survival, E1690's rows": partial(survival, 1),
    "Survival, 10× the rows": partial(survival, 10),
    "200 against 50,000 weighted controls, logistic": partial(weighted_registry, False, "trt"),
    "200 against 50,000 weighted controls, survival": partial(weighted_registry, True, "trt"),
    "200 against 50,000 weighted controls, logistic, adjusted": partial(weighted_registry, False, "trt + age + stage"),
    "200 against 50,000 weighted controls, survival, adjusted": partial(weighted_registry, True, "trt + age + stage"),
    "Batch of 10 analyses": partial(batch, 10, None),
    "Batch of 50 analyses": partial(batch, 50, None),
    **DESIGNS,
}


def main(folder: Path, only: re.Pattern[str], one: float) -> None:
    """Print the table of the jobs whose names match `only`, where a unit is `one` second."""
    print("\n| Job | Seconds | Units | Peak GB |\n|---|--:|--:|--:|")
    for name, job in JOBS.items():
        if not only.search(name):
            continue
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            taken, peak = pool.submit(_measured, job, folder).result()
        print(f"| {name} | {taken:.1f} | {taken / one:.2f} | {peak:.2f} |", flush=True)
