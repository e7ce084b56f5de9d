"""The unit of time, and the melanoma model that it comes from."""

import argparse
import re
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import cbf_stan as cbf
from cbf_stan import _engines
from cbf_stan._evidence import normalizer, separate_surface

FORMULA = "failind ~ age + treatment + sex + perform"
COVARIATES = ["age", "treatment", "sex", "perform"]


def arguments(description: str | None) -> tuple[Path, re.Pattern[str]]:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="a folder with E1694.csv, E2696.csv and the paper's Poisson files")
    parser.add_argument("--only", type=re.compile, default="", help="run the jobs whose names match this pattern")
    folder: Path = (given := parser.parse_args()).data
    if not (folder / "E1694.csv").is_file():
        parser.error(f"{folder} has no E1694.csv. docs/paper.md says where the data are published.")
    return folder, given.only


def melanoma(folder: Path) -> cbf.GLM:
    return cbf.GLM(FORMULA, folder / "E1694.csv", folder / "E2696.csv", "logistic")


def exacerbations(folder: Path) -> cbf.GLM:
    files = folder / "exacerbations_current.csv", folder / "exacerbations_historical.csv"
    return cbf.GLM("count ~ treatment + severe + offset(log(years))", *files, "negative_binomial")


def grades(folder: Path) -> cbf.GLM:
    files = folder / "grades_current.csv", folder / "grades_historical.csv"
    return cbf.GLM("grade ~ treatment + baseline", *files, "ordinal")


def two_histories(folder: Path) -> cbf.GLM:
    past = [pd.read_csv(folder / name).rename(columns={"failcens": "failind"}) for name in ("E2696.csv", "E1684.csv")]
    return cbf.GLM("failind ~ age + treatment + sex", folder / "E1694.csv", past, "logistic", deltas="each")


def seconds(work: Callable[[int], object], times: int = 3) -> float:
    """The median over seeds. Each run computes log C(δ) afresh."""
    found = []
    for seed in range(1, times + 1):
        normalizer._cache.clear()
        separate_surface._cache.clear()
        start = time.perf_counter()
        work(seed)
        found.append(time.perf_counter() - start)
    return statistics.median(found)


def unit(folder: Path) -> float:
    """One plain Stan fit: 4 chains of 1,000 warm-up and 1,000 kept iterations, on one core."""
    log_knot = np.concatenate([np.arange(-18, -3, 1.0), np.linspace(-3, 0, 31)])
    log_c = normalizer.normalizer(melanoma(folder)._model.problem)(log_knot)
    data = {"P": 5, "K": len(log_knot), "log_knot": log_knot, "first": log_c[0]}
    data["slope"] = np.diff(log_c) / np.diff(log_knot)
    for suffix, name in (("", "E1694.csv"), ("0", "E2696.csv")):
        rows = pd.read_csv(folder / name)
        x = np.column_stack([np.ones(len(rows)), rows[COVARIATES]])
        data |= {f"N{suffix}": len(rows), f"X{suffix}": x, f"y{suffix}": rows.failind.to_numpy()}
    program = _engines.Program.from_file(Path(__file__).with_name("plain_npp.stan"))
    return seconds(
        lambda seed: _engines.sample(program, data, engine="stanli", seed=seed, chains=4, draws=1000, warmup=1000)
    )
