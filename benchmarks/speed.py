"""Wall time of the main jobs, in plain Stan fits measured in the same run."""

import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import joblib

import cbf_stan as cbf

from . import growth, trials
from .timing import FORMULA, arguments, exacerbations, grades, melanoma, seconds, two_histories, unit

_SURVIVAL = "Surv(failtime, failcens) ~ treatment + sex + age + node_bin"
_SPONDYLITIS = [(23, 107), (12, 44), (19, 51), (9, 39), (39, 139), (6, 20), (9, 78), (10, 35)]
_SLICE = [cbf.Beta(6, 0.5), cbf.Beta(0.5, 6), cbf.Beta(3, 3), cbf.Beta(0.5, 0.5)]


def main() -> None:
    """Print the main jobs' table and then that of `growth`, both in one unit."""
    folder, only = arguments(__doc__)
    one = unit(folder)
    print(f"One unit is {one:.2f} s. Cores: {joblib.cpu_count()}.\n")
    print("| Job | Seconds | Units | Target |\n|---|--:|--:|--:|")

    def show(job: str, measure: Callable[[], float], target: float | None = None) -> None:
        if only.search(job):
            taken = measure()
            verdict = "" if target is None else f"{target:g}" + (" (missed)" if taken / one > target else "")
            print(f"| {job} | {taken:,.2f} | {taken / one:,.3f} | {verdict} |", flush=True)

    def commanding(more: list[str]) -> float:
        return seconds(lambda seed: subprocess.run([*command, str(seed), *more], check=True, capture_output=True))

    def calibrating(make: Callable[[], object], jobs: int | None = None) -> float:
        return seconds(lambda seed: cbf.calibrate(make(), seed=seed, jobs=jobs, progress=False))  # type: ignore[arg-type]

    files = folder / "E1694.csv", folder / "E2696.csv"
    timed = folder / "E1690.csv", folder / "E1684.csv"
    poisson = folder / "poisson_current_0.60.csv", folder / "poisson_historical.csv"
    hybrid = "Surv(time, status) ~ trt", folder / "hybrid_current.csv", folder / "hybrid_external.csv"
    e1694 = "failind ~ treatment + age + sex", files[0]
    propensity = cbf.Propensity("cov1 + cov2 + cov3 + cov4")
    command = [sys.executable, "-m", "cbf_stan", "calibrate", "--current", str(files[0]), "--historical", str(files[1])]
    command += ["--formula", FORMULA, "--family", "logistic", "--seed"]
    weibull = Path(__file__).parents[1] / "examples" / "weibull.stan"
    calibrations: dict[str, tuple[Callable[[], object], float]] = {
        "melanoma": (lambda: melanoma(folder), 0.35),
        "melanoma, a δ for each of two histories": (lambda: two_histories(folder), 5),
        "rare events, 183 + 822 rows": (trials.rare_events, 1.5),
        "80 patients against 3,000 controls": (trials.large_history, 1.5),
        "12 coefficients, 250 + 400 rows": (trials.many_coefficients, 1),
        "Poisson, 500 + 500 rows": (lambda: cbf.GLM("y ~ x1 + x2 + x3", *poisson, "poisson"), 1),
        "exacerbations, negative binomial": (lambda: exacerbations(folder), 1.5),
        "grades, ordinal": (lambda: grades(folder), 1.5),
        "`weibull.stan`": (lambda: cbf.CustomModel(weibull, *files, ["failtime", "failind"]), 4),
        **{
            f"E1690 against E1684, {baseline}": (partial(cbf.Survival, _SURVIVAL, *timed, baseline), target)
            for baseline, target in (("piecewise", 1.5), ("exponential", 1.5), ("weibull", 1.5), ("cure", 3))
        },
        "hybrid control, survival, with a propensity": (partial(cbf.Survival, *hybrid, weights=propensity), 2),
        "a published effect": (partial(cbf.GLM, *e1694, cbf.Published(effect=(0.1, 0.12)), "logistic"), 1),
        "a published control arm": (partial(cbf.GLM, *e1694, cbf.Published(events=95, patients=200), "logistic"), 1),
        "`Binomial`": (lambda: cbf.Binomial((30, 100), (20, 100)), 0.05),
        "spondylitis, a δ for each of 8 studies": (lambda: cbf.Binomial((10, 40), _SPONDYLITIS, deltas="each"), 1),
        "`Normal`": (lambda: cbf.Normal((2, 1), (0, 1)), 0.05),
    }
    for name, (make, target) in calibrations.items():
        show(f"`calibrate`, {name}", partial(calibrating, make), target)
    # Each run has its own prior, since the quadrature is remembered.
    several = cbf.Binomial((10, 40), _SPONDYLITIS)
    show("`fit`, spondylitis, `MAP`", lambda: seconds(lambda seed: cbf.fit(several, cbf.MAP(mean=seed / 100))), 0.2)
    over_weight = partial(cbf.tipping_point, over="weight", progress=False)
    children, sceptical = cbf.Normal((-0.395, 0.703), (-0.694, 0.13)), cbf.RobustMAP(vague_mean=0, vague_sd=3.5)
    two_arms = cbf.Binomial((1, 6), _SPONDYLITIS, treated=(14, 24))
    show("`tipping_point`, weight, `Normal`", lambda: seconds(lambda _: over_weight(children, prior=sceptical)), 0.2)
    show(
        "`tipping_point`, weight, spondylitis, `MAP`",
        lambda: seconds(lambda seed: over_weight(two_arms, prior=cbf.MAP(mean=-1 - seed / 100))),
        0.2,
    )
    planned = cbf.Binomial(cbf.Planned(50), (40, 200), treated=cbf.Planned(100))
    five = ["CBF", cbf.Beta(1, 1), cbf.Fixed(0.5), cbf.RobustMAP(), cbf.Fixed(0)]
    designing = partial(
        cbf.design, planned, truth={"risk_difference": 0.15}, above=0, drift_range=(-0.05, 0.05), priors=five
    )
    show("`design`, two-arm binomial, five priors", lambda: seconds(lambda _: designing()), 0.5)
    show("`design`, its size search", lambda: seconds(lambda _: designing(power=0.8)), 5)
    show("`fit`, melanoma", lambda: seconds(lambda seed: cbf.fit(melanoma(folder), cbf.Beta(6, 0.5), seed=seed)))
    show(
        "`compare`, melanoma", lambda: seconds(lambda seed: cbf.compare(melanoma(folder), seed=seed, progress=False)), 3
    )
    with tempfile.TemporaryDirectory() as out:
        for name, more, target in (("", [], 1.2), (" --report", ["--report", f"{out}/a.html"], 3)):
            show(f"`cbf-stan calibrate{name}`, from process start", partial(commanding, more), target)

    def bridge(replicates: int) -> float:
        model = melanoma(folder)
        with warnings.catch_warnings(action="ignore", category=cbf.ReliabilityWarning):
            return seconds(
                lambda _: cbf.calibrate(model, grid=_SLICE, method="bridge", replicates=replicates, progress=False), 1
            )

    def extrapolated() -> float:
        short, long = bridge(2), bridge(12)
        return short + (long - short) / 40 * (143 * 100 + 70)

    show('`method="bridge"`, 143 × 100, extrapolated from two slices', extrapolated)
    growth.main(folder, only, one)


if __name__ == "__main__":
    main()
