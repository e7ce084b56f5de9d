"""Wall time of the main jobs, in plain Stan fits measured in the same run."""

import subprocess
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import joblib

import cbf_stan as cbf

from .timing import FORMULA, data_folder, melanoma, seconds, unit

_SLICE = [cbf.Beta(6, 0.5), cbf.Beta(0.5, 6), cbf.Beta(3, 3), cbf.Beta(0.5, 0.5)]


def main() -> None:
    folder = data_folder(__doc__)
    one = unit(folder)
    print(f"One unit is {one:.2f} s. Cores: {joblib.cpu_count()}.\n")
    print("| Job | Seconds | Units | Target |\n|---|--:|--:|--:|")

    def show(job: str, taken: float, target: float | None = None) -> None:
        verdict = "" if target is None else f"{target:g}" + (" (missed)" if taken / one > target else "")
        print(f"| {job} | {taken:,.2f} | {taken / one:,.3f} | {verdict} |", flush=True)

    def calibrating(make: Callable[[], object], jobs: int | None = None) -> float:
        return seconds(lambda seed: cbf.calibrate(make(), seed=seed, jobs=jobs, progress=False))  # type: ignore[arg-type]

    files = folder / "E1694.csv", folder / "E2696.csv"
    poisson = folder / "poisson_current_0.60.csv", folder / "poisson_historical.csv"
    command = [sys.executable, "-m", "cbf_stan", "calibrate", "--current", str(files[0]), "--historical", str(files[1])]
    command += ["--formula", FORMULA, "--family", "logistic", "--seed"]
    program = Path(__file__).parents[1] / "examples" / "logistic.stan"
    show("`calibrate`, melanoma", calibrating(lambda: melanoma(folder)), 1)
    show("The same on one core", calibrating(lambda: melanoma(folder), 1))
    show("`fit`, melanoma", seconds(lambda seed: cbf.fit(melanoma(folder), cbf.Beta(6, 0.5), seed=seed)))
    whole = seconds(lambda seed: subprocess.run([*command, str(seed)], check=True, capture_output=True))
    show("`cbf-stan calibrate`, from process start", whole, 2)
    show(
        "`calibrate`, Poisson, 500 + 500 rows", calibrating(lambda: cbf.GLM("y ~ x1 + x2 + x3", *poisson, "poisson")), 2
    )
    show("`calibrate`, `Binomial`", calibrating(lambda: cbf.Binomial((30, 100), (20, 100))), 0.05)
    show("`calibrate`, `Normal`", calibrating(lambda: cbf.Normal((2, 1), (0, 1))), 0.05)
    show(
        "`calibrate`, melanoma as a custom model", calibrating(lambda: cbf.CustomModel(program, *files, "failind")), 10
    )
    show("`compare`, melanoma", seconds(lambda seed: cbf.compare(melanoma(folder), seed=seed, progress=False)), 8)

    def bridge(replicates: int) -> float:
        model = melanoma(folder)
        with warnings.catch_warnings(action="ignore", category=cbf.ReliabilityWarning):
            return seconds(
                lambda _: cbf.calibrate(model, grid=_SLICE, method="bridge", replicates=replicates, progress=False), 1
            )

    short, long = bridge(2), bridge(12)
    show('`method="bridge"`, 4 hypotheses × 12 replicates', long)
    show("The same for 143 × 100, extrapolated", short + (long - short) / 40 * (143 * 100 + 70))


if __name__ == "__main__":
    main()
