"""Covariates that lie far from 0, such as a calendar year, and the coefficients that a model has once they are centred.

An intercept is the linear predictor with every covariate at 0. Where a covariate never comes near 0, a prior on that
intercept is a strong prior on the covariate's slope. So the default prior applies at the covariate's mean instead.
"""

from dataclasses import dataclass

import numpy as np

from ..._data import Design
from ..._math.arrays import Array

FAR = 10
"""A covariate is centred if its mean is more than this many of its standard deviations from 0."""


@dataclass(frozen=True)
class Centring:
    """A change of coefficients that centres the far covariates, in their interactions and powers too."""

    matrix: Array
    """(p, p): `x @ matrix` is the centred design matrix, and `matrix @ centred` the coefficients of `x`."""
    means: dict[str, float]
    """The mean of each covariate that is centred, over the patients of all the studies."""


def find_centring(design: Design, coding: Array) -> Centring:
    """Return the centring of the design matrix `x @ coding`. It reads no outcomes.

    Its matrix is the identity if no covariate is far from 0, or if the formula has no intercept to take up the means.
    """
    count = len(design.names)
    x = np.vstack([design.current.x, design.historical.x]) @ coding
    patients = np.concatenate([design.current.trials, design.historical.trials])
    means = np.average(x, axis=0, weights=patients)
    sds = np.sqrt(np.average((x - means) ** 2, axis=0, weights=patients))
    far = np.flatnonzero((np.abs(means) > FAR * sds) & (np.ptp(x, axis=0) > 1e-12 * np.abs(means))).tolist()
    far = [column for column in far if design.names[column] not in design.intercepts]  # a stratum may hold nearly all
    if not far or (constant := _constant_term(design, x)) is None:
        return Centring(np.eye(count), {})

    # A polynomial in the columns is a vector of count + 1 weights, of which the last multiplies the constant 1.
    products = {covariate: _products(x, covariate) | {count: covariate} for covariate in far}
    factors = {product: (other, covariate) for covariate in far for other, product in products[covariate].items()}
    factors |= {product: (other, by) for by in far for other, product in products[by].items() if other != count}
    unit = np.eye(count + 1)

    def centred(column: int, depth: int = 0) -> Array:
        if column not in factors or depth > count:
            return unit[column]
        other, covariate = factors[column]
        rest = centred(other, depth + 1)
        used = np.flatnonzero(rest).tolist()
        if not set(used) <= products[covariate].keys():  # the formula lacks a lower term, so centring would change it
            return unit[column]
        return rest[used] @ unit[[products[covariate][term] for term in used]] - means[covariate] * rest

    polynomials = np.array([centred(column) for column in range(count)]).T
    named = {design.names[column]: float(means[column]) for column in far if factors[column][0] == count}
    return Centring(polynomials[:-1] + np.outer(constant, polynomials[-1]), named)


def _constant_term(design: Design, x: Array) -> Array | None:
    """Return the coefficients (p,) that make a linear predictor of 1 in every row, or None if no term can.

    They are the intercept, a piecewise baseline's log hazards, or a factor that has a column for every level.
    """
    for places in sorted(design.terms.values(), key=len):
        if places and np.allclose(x[:, places].sum(axis=1), 1, rtol=0, atol=1e-9):
            return np.isin(np.arange(x.shape[1]), places).astype(float)
    return None


def _products(x: Array, covariate: int) -> dict[int, int]:
    """Return, for each column whose product with this covariate is a column too, the index of that product."""
    # Two columns are equal if one random sum over their rows is.
    probe = np.random.default_rng(0).uniform(1, 2, len(x))
    sums, product_sums = probe @ x, (probe * x[:, covariate]) @ x
    equal = np.isclose(product_sums[:, None], sums, rtol=1e-11, atol=0) & (sums != 0)
    return {
        int(other): int(product)
        for other, product in zip(*np.nonzero(equal), strict=True)
        if product not in (covariate, other)
    }


def centring_note(means: dict[str, float], moves_prior: bool) -> str:
    """Return the note that says where the intercept is taken. `moves_prior` is False if the user set its prior."""
    listed = " and ".join(f"{name} at {mean:.6g}" for name, mean in means.items())
    subject = "its mean, which is" if len(means) == 1 else "their means, which are"
    what = "its default initial prior applies, and the studies are compared," if moves_prior else "studies are compared"
    return (
        f"For the intercept or baseline, {what} with {listed}: {subject} over {FAR} SDs from 0. "
        "The coefficients are reported as the formula defines them."
    )
