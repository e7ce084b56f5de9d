"""What each departure of the published calculations from the method does to the numbers.

The package does not offer these variants, so they are measured here in plain NumPy. paper.py runs this.
"""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.special import expit, softmax

import cbf_stan as cbf

SEED = 1
# The weight δ is cut into cells, and a hypothesis is its mass on each.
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
    deltas = np.append(np.geomspace(1e-8, 0.05, 18, endpoint=False), np.geomspace(0.05, 1, 16))
    values, knots = log_c(family, past, deltas), np.linspace(0, 1, 21)
    # Most of log C is proportional to δ, which a spline in log δ would follow badly.
    rest = CubicSpline(np.log(deltas), values - values[-1] * deltas)
    smooth, at_knots = (rest(np.log(delta)) + values[-1] * delta for delta in (DELTA, knots[1:]))
    return smooth, np.interp(DELTA, knots, np.append(0, at_knots))


def arrays(frame, outcome, covariates):
    return np.column_stack([np.ones(len(frame)), frame[covariates].astype(float)]), frame[outcome].to_numpy(float)


def melanoma_differences(model, frames, covariates):
    favourite = GRID.index(cbf.Beta(6, 0.5))
    own, past = (arrays(frame, "failind", covariates) for frame in frames)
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
