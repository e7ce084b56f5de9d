"""Rerun the studies of Macrì Demartino, Egidi, Torelli and Ntzoufras (2025), CSDA 209, 108180.

docs/paper.md describes the tables and figures, and sets them beside the published ones.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
from drift_study import drift_figure, drift_study
from matplotlib.figure import Figure
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.special import expit, softmax

import cbf_stan as cbf

SEED = 1
SLOPES = (0.50, 0.53, 0.54, 0.55, 0.57, 0.58, 0.59, 0.60, 0.61, 0.62, 0.63, 0.64, 0.65)
COVARIATES = ["age", "treatment", "sex", "perform"]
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


def melanoma_files(data):
    for suffix in ("csv", "rda") if data else ():
        files = [data / f"{name}.{suffix}" for name in ("E1694", "E2696")]
        if all(file.exists() for file in files):
            return files
    print(NO_MELANOMA)
    return None


def melanoma_model(files):
    return cbf.GLM(f"failind ~ {' + '.join(COVARIATES)}", *files, family="logistic")


def melanoma(data):
    if not (files := melanoma_files(data)):
        return None, None
    priors = {"Beta(5, 0.5)": cbf.Beta(5, 0.5)} | methods(0.1)
    priors["Jeffreys"] = cbf.Beta(0.5, 0.5)
    priors["Beta mixture"] = cbf.BetaMixture([cbf.Beta(0.5, 6), cbf.Beta(6, 0.5)], [0.5, 0.5])
    priors |= {"Commensurate": cbf.Commensurate(), "Slab alone": cbf.Commensurate(spike_weight=0)}
    comparison = cbf.compare(melanoma_model(files), priors, draws=5000, seed=SEED)
    print(comparison)
    published = pd.DataFrame(
        [(label, name, *pair) for label, row in PUBLISHED.items() for name, pair in zip(COVARIATES, row, strict=True)],
        columns=["prior", "parameter", "published_mean", "published_sd"],
    )
    table = comparison.table.merge(published, how="left")
    figure = Figure(figsize=(9, 3), layout="constrained")
    for axis, name in zip(figure.subplots(1, 4, sharex=True, sharey=True), COVARIATES, strict=True):
        rows = table[(table.parameter == name) & (table.prior != "Uniform")][::-1]
        axis.barh(rows.prior, rows.sd_change, xerr=2 * rows.sd_change_se)
        axis.axvline(0, color="black", linewidth=0.8)
        axis.set_title(name)
    figure.supxlabel("Posterior SD against the uniform prior, in per cent, ± 2 Monte Carlo SE", fontsize="medium")
    return table, figure


# The published calculations depart from the method in ways that the package does not offer. They are measured
# here in plain NumPy. Weight δ is cut into cells, and a hypothesis is its mass on each.
EDGES = np.concatenate([[0], np.geomspace(1e-7, 0.01, 200)[:-1], np.linspace(0.01, 1, 800)])
DELTA = (EDGES[:-1] + EDGES[1:]) / 2
GRID = [cbf.Beta(a / 2, b / 2) for a in range(1, 13) for b in range(1, 13) if (a, b) != (2, 2)]
MASS = np.diff([stats.beta.cdf(EDGES, prior.a, prior.b) for prior in GRID])
NULL_MASS = np.diff(EDGES)
# The log likelihood is y × η − cumulant(η), less a constant. Each family: the cumulant and two derivatives.
LOGISTIC = (lambda eta: np.logaddexp(0, eta), expit, lambda eta: expit(eta) * expit(-eta))
POISSON = (lambda eta: np.exp(np.minimum(eta, 100)), np.exp, np.exp)


def log_bfs(log_curve):
    """(..., hypotheses), from log evidence (..., cells)."""
    curve = softmax(log_curve, axis=-1)
    return np.log(curve @ MASS.T) - np.log(curve @ NULL_MASS)[..., None]


def log_integral(family, x, y, power, draws):
    """log ∫ Π L(β | row)^power N(β | 0, 10²) dβ, by importance sampling around the mode."""
    cumulant, mean, variance = family
    beta = np.zeros(x.shape[1])
    for _ in range(15):
        precision = (x.T * power * variance(x @ beta)) @ x + np.eye(len(beta)) / 100
        beta = beta + np.linalg.solve(precision, x.T @ (power * (y - mean(x @ beta))) - beta / 100)
    proposal = stats.multivariate_t(beta, np.linalg.inv(precision), df=5, seed=SEED)
    points = proposal.rvs(draws)
    eta = points @ x.T
    terms = (y * eta - cumulant(eta)) @ power + stats.norm.logpdf(points, 0, 10).sum(axis=1) - proposal.logpdf(points)
    return terms.max() + np.log(np.exp(terms - terms.max()).mean())


def log_c(family, past, deltas):
    return np.array([log_integral(family, *past, np.full(len(past[1]), delta), 20_000) for delta in deltas])


def log_z(family, own, past, draws=5000):
    """The numerator of the evidence curve at each cell."""
    x, y, knots = np.vstack([own[0], past[0]]), np.append(own[1], past[1]), np.linspace(0, 1, 7) ** 2
    powers = (np.append(np.ones(len(own[1])), np.full(len(past[1]), delta)) for delta in knots)
    return CubicSpline(knots, [log_integral(family, x, y, power, draws) for power in powers])(DELTA)


def normalizers(family, past):
    """log C(δ) at each cell: smooth in log δ, and linear between 21 even knots."""
    logs, knots = np.linspace(np.log(1e-8), 0, 38), np.linspace(0, 1, 21)
    smooth = CubicSpline(logs, log_c(family, past, np.exp(logs)))
    return smooth(np.log(DELTA)), np.interp(DELTA, knots, np.append(0, smooth(np.log(knots[1:]))))


def arrays(frame, outcome, covariates):
    return np.column_stack([np.ones(len(frame)), frame[covariates].astype(float)]), frame[outcome].to_numpy(float)


def melanoma_differences(files):
    model, favourite = melanoma_model(files), GRID.index(cbf.Beta(6, 0.5))
    if files[0].suffix == ".rda":
        import rdata

        frames = [rdata.read_rda(file)[file.stem] for file in files]
    else:
        frames = [pd.read_csv(file) for file in files]
    own, past = (arrays(frame, "failind", COVARIATES) for frame in frames)
    top, (smooth, linear) = log_z(LOGISTIC, own, past), normalizers(LOGISTIC, past)
    table, observed = cbf.calibrate(model, grid=GRID, replicates=5000, seed=SEED).table, log_bfs(top - smooth)
    yield "melanoma: largest gap in log BF between this check and calibrate", np.abs(observed - table.log_bf).max()
    yield "melanoma: log BF of Beta(6, 0.5)", observed[favourite]
    yield "melanoma: log BF of Beta(6, 0.5) without 1/C", log_bfs(top)[favourite]
    yield "melanoma: hypothesis with the highest log BF without 1/C", GRID[np.argmax(log_bfs(top))]
    yield "melanoma: largest error of the linear log C", np.abs(linear - smooth).max()
    yield "melanoma: largest change in log BF from the linear log C", np.abs(log_bfs(top - linear) - observed).max()

    outcomes = cbf.fit(model, GRID[favourite], seed=SEED).to_arviz().posterior_predictive["failind"].to_numpy()
    curves = np.array([log_z(LOGISTIC, (own[0], y), past, 300) for y in outcomes[:, ::20].reshape(-1, len(own[1]))])
    marginals = np.log(np.exp(curves - smooth) @ MASS[favourite])
    yield "melanoma: SD of replicated log BFs", log_bfs(curves - smooth)[:, favourite].std()
    yield "melanoma: SD of replicated log BFs over the observed data's null evidence", marginals.std()

    survival = np.random.default_rng(SEED).binomial(100, table.survival, (10_000, len(GRID))) / 100
    picks = pd.Series(np.argmax(survival * np.where(table.score > 0, table.log_bf, 0), axis=1))
    for index, share in picks.value_counts(normalize=True).head(4).items():
        yield f"melanoma: share that select {GRID[index]} when survival comes from 100 replicates", share


def poisson_differences(studies):
    past, own = (arrays(studies[slope], "y", ["x1", "x2", "x3"]) for slope in (0.5, max(studies)))
    top, (smooth, linear) = log_z(POISSON, own, past), normalizers(POISSON, past)
    yield "poisson: largest error of the linear log C", np.abs(linear - smooth).max()
    change = np.abs(log_bfs(top - linear) - log_bfs(top - smooth)).max()
    yield f"poisson: largest change in log BF from the linear log C, at slope {max(studies)}", change


def normal_selections(replicate_variance):
    """The choice at each estimate of the normal study, where a replicate is N(μ, this variance)."""

    def log_curve(estimate):
        return stats.norm.logpdf(estimate, 0, np.sqrt(1 + 1 / DELTA))

    points, levels = np.linspace(-6, 12, 1801), (np.arange(2000) + 0.5) / 2000
    replicated = log_bfs(log_curve(points[:, None]))
    for estimate in np.arange(31) / 5:
        mass = MASS * np.exp(log_curve(estimate))
        spread = np.sqrt(1 / (1 + DELTA) + replicate_variance)
        cdfs = mass @ stats.norm.cdf(points[:, None], estimate / (1 + DELTA), spread).T / mass.sum(axis=1)[:, None]
        scores = {cbf.Beta(1, 1): 0.0}
        for prior, cdf, curve in zip(GRID, cdfs, replicated.T, strict=True):
            values = np.sort(np.interp(np.interp(levels, cdf, points), points, curve))
            observed, survival = np.interp(estimate, points, curve), (values > 0).mean()
            start = np.argmin(values[1500:] - values[:500])
            # These quantiles only approach the highest log BF, which is an end of the interval.
            inside = values[start] - 1e-5 <= observed <= values[start + 1500] + 1e-5
            scores[prior] = survival * observed * (inside and survival > 0.5)
        yield max(scores, key=scores.get)


def normal_differences():
    written, scripted = (list(normal_selections(variance)) for variance in (1, 1 / 200))
    package = [cbf.calibrate(cbf.Normal((step / 5, 1), (0, 1))).prior for step in range(31)]
    for name, others in (("calibrate", package), ("a replicate that is a mean of 200 draws", scripted)):
        gaps = [abs(one.quantile(0.5) - other.quantile(0.5)) for one, other in zip(written, others, strict=True)]
        yield f"normal: choices of 31 that differ between this check and {name}", np.count_nonzero(gaps)
        yield f"normal: largest gap in prior median between this check and {name}", max(gaps)


def differences(data):
    rows = [*normal_differences(), *poisson_differences(poisson_data(data)[0])]
    if files := melanoma_files(data):
        rows += melanoma_differences(files)
    shown = [(name, f"{value:.3g}" if isinstance(value, float) else str(value)) for name, value in rows]
    print("\n".join(f"  {name}: {value}" for name, value in shown))
    return pd.DataFrame(shown, columns=["measurement", "value"]), None


def main(arguments=None):
    studies = {study.__name__: study for study in (binomial, normal, poisson, melanoma, differences)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="the melanoma and Poisson data")
    parser.add_argument("--out", type=Path, metavar="FOLDER", default="paper-output", help="default: %(default)s")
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
