"""The simulations and designs that `growth` times. Each job takes the folder of trial data."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import cbf_stan as cbf

from .timing import FORMULA

_ARMS = {"treatment": {0: 1, 1: 1}}
_RUN = {"seed": 1, "progress": False}


def _logistic(folder: Path) -> cbf.GLM:
    return cbf.GLM(FORMULA, cbf.Planned(200, allocation=_ARMS), folder / "E2696.csv", "logistic")


def _survival(folder: Path) -> cbf.Survival:
    planned = cbf.Planned(300, allocation=_ARMS, accrual=3, events=180)
    return cbf.Survival("Surv(failtime, failcens) ~ treatment + sex + age + node_bin", planned, folder / "E1684.csv")


def _simulate(make: Callable[[Path], Any], effect: float, trials: int, priors: list[Any], folder: Path) -> None:
    cbf.simulate(make(folder), truth={"treatment": effect}, below=0, trials=trials, priors=priors, **_RUN)


def _design(options: dict[str, Any], folder: Path) -> None:
    aims = {"truth": {"treatment": -0.8}, "below": 0, "drift_range": (-0.3, 0.3), "priors": ["CBF"]}
    found = cbf.design(_logistic(folder), **aims | options, **_RUN)
    counts, se = found.diagnostics, found.table.type_i_error_se[0]
    print(f"{counts['analyses']:,} trials, {counts['in_full']:,} in full; the type I error's SE is {se:.4f}.")


def _normal_size(_: Path) -> None:
    model = cbf.Normal(cbf.Planned(92), (0.48, 0.12), sd=4.1)
    cbf.design(model, truth={"theta": 0.48}, above=0, priors=["CBF"], level=0.975, power=0.8, **_RUN)


_of_logistic = partial(_simulate, _logistic, -0.8)

DESIGNS: dict[str, Callable[[Path], None]] = {
    "A logistic design under CBF, `trials=2000`": partial(_design, {"trials": 2000}),
    "The same with `trials=20000`": partial(_design, {"trials": 20_000}),
    "Its size search": partial(_design, {"power": 0.8}),
    "10,000 of its trials under `Fixed(0.5)`": partial(_of_logistic, 10_000, [cbf.Fixed(0.5)]),
    "1,000,000 of its trials under `Fixed(0.5)`": partial(_of_logistic, 1_000_000, [cbf.Fixed(0.5)]),
    "1,000 of its trials under three priors": partial(_of_logistic, 1000, ["CBF", cbf.Beta(1, 1), cbf.Fixed(0)]),
    "1,000 of its trials under `MAP(0.8)`": partial(_of_logistic, 1000, [cbf.MAP(0.8)]),
    "1,000 survival trials under CBF": partial(_simulate, _survival, -0.4, 1000, ["CBF"]),
    "The size search of a `Normal` design under CBF": _normal_size,
}
