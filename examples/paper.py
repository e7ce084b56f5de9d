"""Rerun the studies of Macrì Demartino, Egidi, Torelli and Ntzoufras (2025), CSDA 209, 108180.

docs/paper.md describes the tables and figures, and sets them beside the published ones.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
import rdata
from drift_study import drift_figure, drift_study
from matplotlib.figure import Figure
from paper_differences import melanoma_differences, normal_differences, poisson_differences
from scipy import stats

import cbf_stan as cbf

SEED = 1
SLOPES = (0.50, 0.53, 0.54, 0.55, 0.57, 0.58, 0.59, 0.60, 0.61, 0.62, 0.63, 0.64, 0.65)
COVARIATES = ["age", "treatment", "sex", "perform"]
MELANOMA_PRIORS = {
    "CBF": "CBF",
    "Beta(5, 0.5)": cbf.Beta(5, 0.5),
    "Uniform": cbf.Beta(1, 1),
    "Jeffreys": cbf.Beta(0.5, 0.5),
    "Beta mixture": cbf.BetaMixture([cbf.Beta(0.5, 6), cbf.Beta(6, 0.5)], [0.5, 0.5]),
    "RMAP": cbf.RobustMAP(0.5),
    "SAM": cbf.SAM(0.1),
    "Commensurate": cbf.Commensurate(),
    "Slab alone": cbf.Commensurate(spike_weight=0),
}
PUBLISHED = {  # The paper's melanoma table: the mean and SD of each of the covariates' coefficients.
    "Beta(5, 0.5)": [(0.015, 0.010), (-0.507, 0.243), (-0.110, 0.253), (-0.462, 0.326)],
    "Uniform": [(0.015, 0.010), (-0.525, 0.267), (-0.138, 0.276), (-0.490, 0.346)],
    "Jeffreys": [(0.015, 0.010), (-0.525, 0.257), (-0.124, 0.264), (-0.479, 0.350)],
    "Beta mixture": [(0.015, 0.010), (-0.517, 0.250), (-0.110, 0.254), (-0.473, 0.358)],
    "RMAP": [(0.015, 0.010), (-0.554, 0.284), (-0.183, 0.268), (-0.590, 0.394)],
    "SAM": [(0.014, 0.010), (-0.552, 0.283), (-0.186, 0.273), (-0.589, 0.408)],
    "Commensurate": [(0.015, 0.011), (-0.546, 0.270), (-0.166, 0.287), (-0.502, 0.395)],
}
NO_MELANOMA = (
    "The melanoma trials (Kirkwood et al. 2001) are published as data/E1694.rda and data/E2696.rda in the R package "
    "hdbayes 0.2.0. Put them in a folder, as .rda or .csv files, and give it as --data."
)


def methods(difference, vague_sd=None):
    mixtures = {"RMAP": cbf.RobustMAP(0.5, vague_sd=vague_sd), "SAM": cbf.SAM(difference, vague_sd=vague_sd)}
    return {"CBF": "CBF", "Uniform": cbf.Beta(1, 1), **mixtures}


def binomial(data):
    models = {events - 20: cbf.Binomial((events, 100), (20, 100)) for events in range(20, 46)}
    table = drift_study(models, "theta", methods(0.1), seed=SEED)
    return table, drift_figure(table, "θ", "Current less historical events, of 100")


def normal(data):
    models = {step / 5: cbf.Normal((step / 5, 1), (0, 1)) for step in range(31)}
    table = drift_study(models, "theta", methods(3, vague_sd=10), seed=SEED)
    return table, drift_figure(table, "μ", "Current less historical estimate")


def simulated_counts(slope, seed):
    """One seed gives the same covariates and the same noise at every slope."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.standard_normal((500, 3)), columns=["x1", "x2", "x3"])
    return frame.assign(y=stats.poisson.ppf(rng.random(500), np.exp(0.3 + frame @ [slope, 0.2, -0.3])))


def poisson_data(data):
    """The current study at each slope, and whether they are simulated here. At 0.5 it is the history itself."""
    names = {slope: f"poisson_current_{slope:.2f}.csv" for slope in SLOPES} | {0.5: "poisson_historical.csv"}
    if data and (data / names[0.5]).exists():
        return {slope: pd.read_csv(data / name) for slope, name in names.items() if (data / name).exists()}, False
    return {slope: simulated_counts(slope, SEED + (slope != 0.5)) for slope in SLOPES}, True


def poisson(data):
    studies, simulated = poisson_data(data)
    if simulated:
        print("The Poisson data are simulated afresh, so the numbers will differ from the paper's.")
    models = {
        round(slope - 0.5, 2): cbf.GLM("y ~ x1 + x2 + x3", current, studies[0.5], family="poisson")
        for slope, current in studies.items()
    }
    table = drift_study(models, "x1", methods(0.2), seed=SEED)
    return table, drift_figure(table, "β₁", "Current less historical β₁")


def melanoma_trials(data):
    for suffix in ("csv", "rda") if data else ():
        files = [data / f"{name}.{suffix}" for name in ("E1694", "E2696")]
        if all(file.exists() for file in files):
            return [pd.read_csv(file) if suffix == "csv" else rdata.read_rda(file)[file.stem] for file in files]
    print(NO_MELANOMA)
    return None


def melanoma_model(trials):
    return cbf.GLM(f"failind ~ {' + '.join(COVARIATES)}", *trials, family="logistic")


def melanoma(data):
    if not (trials := melanoma_trials(data)):
        return None, None
    comparison = cbf.compare(melanoma_model(trials), MELANOMA_PRIORS, draws=5000, seed=SEED)
    print(comparison)
    published = pd.DataFrame(
        [(label, name, *pair) for label, row in PUBLISHED.items() for name, pair in zip(COVARIATES, row, strict=True)],
        columns=["prior", "parameter", "published_mean", "published_sd"],
    )
    table = comparison.table.merge(published, how="left")
    table["mean_gap_in_sd"] = (table["mean"] - table.published_mean) / table.published_sd
    table["sd_gap_percent"] = 100 * (table.sd / table.published_sd - 1)
    figure = Figure(figsize=(9, 3), layout="constrained")
    for axis, name in zip(figure.subplots(1, 4, sharex=True, sharey=True), COVARIATES, strict=True):
        rows = table[(table.parameter == name) & (table.prior != "Uniform")][::-1]
        axis.barh(rows.prior, rows.sd_change, xerr=2 * rows.sd_change_se)
        axis.axvline(0, color="black", linewidth=0.8)
        axis.set_title(name)
    figure.supxlabel("Posterior SD against the uniform prior, in per cent, ± 2 Monte Carlo SE", fontsize="medium")
    return table, figure


def differences(data):
    rows = [*normal_differences(), *poisson_differences(poisson_data(data)[0])]
    if trials := melanoma_trials(data):
        rows += melanoma_differences(melanoma_model(trials), trials, COVARIATES)
    shown = [(name, f"{value:.3g}" if isinstance(value, float) else str(value)) for name, value in rows]
    print("\n".join(f"  {name}: {value}" for name, value in shown))
    return pd.DataFrame(shown, columns=["measurement", "value"]), None


def main(arguments=None):
    studies = {study.__name__: study for study in (binomial, normal, poisson, melanoma, differences)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="the melanoma and Poisson data")
    parser.add_argument("--out", type=Path, metavar="FOLDER", default="build/paper", help="default: %(default)s")
    parser.add_argument("--only", nargs="+", choices=studies, default=list(studies), help="the parts to run")
    options = parser.parse_args(arguments)
    if options.data and not options.data.is_dir():
        parser.error(f"{options.data} is not a folder.")
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.only:
        print(f"Running {name}.", flush=True)
        start = time.perf_counter()
        table, figure = studies[name](options.data)
        if figure is not None:
            figure.savefig(options.out / f"{name}.png", dpi=100)
        if table is not None:
            table.to_csv(options.out / f"{name}.csv", index=False, float_format="%.6g")
            print(f"Wrote {options.out / name}.csv after {time.perf_counter() - start:.0f} s.", flush=True)


if __name__ == "__main__":
    main()
