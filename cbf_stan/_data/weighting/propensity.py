"""The propensity model: a logistic regression of being in the current study, and the weights that follow from it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

_CERTAIN = 18.0
"""A logit beyond which the covariates are taken to show for certain which study a patient is in."""
_CONVERGED = 1e-9
"""The Newton decrement at which the fit stops. By then the logit of a separated patient has passed `_CERTAIN`."""
_ITERATIONS = 200
_TIE = 1e-9
"""Logits that differ by less are equal: they belong to patients with the same covariates."""


@dataclass(frozen=True)
class Scores:
    """The fitted logits of being in the current study, for its rows and for those of one historical study."""

    current: np.ndarray
    historical: np.ndarray

    @property
    def current_alone(self) -> np.ndarray:
        """A mask of the current rows whose kind of patient the history does not have at all."""
        return self.current > _CERTAIN

    @property
    def historical_alone(self) -> np.ndarray:
        """A mask of the historical rows whose kind of patient the current study does not have at all."""
        return self.historical < -_CERTAIN

    @property
    def current_outside(self) -> np.ndarray:
        """A mask of the current rows whose score is outside the range of the historical scores."""
        return _outside(self.current, self.historical)

    @property
    def historical_outside(self) -> np.ndarray:
        """A mask of the historical rows whose score is outside the range of the current scores."""
        return _outside(self.historical, self.current)


def _outside(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return a mask of the values that are below or above all the `others`."""
    return np.asarray((values < others.min() - _TIE) | (values > others.max() + _TIE))


def fit_scores(x: np.ndarray, split: int, patients: np.ndarray) -> Scores:
    """Return the maximum likelihood logits of being among the first `split` rows of `x` (rows, covariates).

    `patients` (rows,) is the number that each row stands for. Where some rows are separated from the other study the
    maximum is at infinity: their logits are then merely very large, and those of the other rows are at their limits.
    """
    basis = _orthonormal_basis(x)
    signs = np.where(np.arange(len(x)) < split, 1.0, -1.0)
    logits = np.full(len(x), np.log(patients[:split].sum() / patients[split:].sum()))

    def loss(logits: np.ndarray) -> float:
        return float(patients @ np.logaddexp(0, -signs * logits))

    for _ in range(_ITERATIONS):
        wrong = expit(-signs * logits)
        gradient = basis.T @ (patients * signs * wrong)
        information = (basis.T * (patients * wrong * expit(signs * logits))) @ basis
        step = np.linalg.lstsq(information, gradient, rcond=1e-15)[0]
        decrement, change, before = gradient @ step, basis @ step, loss(logits)
        # Near the maximum the gain is smaller than the rounding error of the loss, and a whole step is safe.
        while decrement > 1e-6 and loss(logits + change) > before:
            change, decrement = change / 2, decrement / 2
        logits = logits + change
        if decrement < _CONVERGED:
            break
    return Scores(logits[:split], logits[split:])


def _orthonormal_basis(x: np.ndarray) -> np.ndarray:
    """Return orthonormal columns (rows, rank) that span an intercept and the columns of `x`.

    The scores depend only on that span, so the covariates' units and any collinearity among them do no harm.
    """
    varying = x[:, np.ptp(x, axis=0) > 0]
    centred = varying - varying.mean(axis=0)
    columns = np.column_stack([np.ones(len(x)), centred / np.abs(centred).max(axis=0)])
    vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
    return np.asarray(vectors[:, values > 1e-10 * values[0]])


def odds_weights(scores: Scores, patients: np.ndarray, trim: bool) -> np.ndarray:
    """Return the historical rows' weights: their odds, scaled to add up to Kish's effective size.

    `patients` (historical rows,) is the number that each row stands for. A row that is trimmed, or that is like no
    current one, gets 0. If every row is, all the weights are 0.
    """
    kept = ~(scores.historical_alone | (scores.historical_outside & trim))
    if not kept.any():
        return np.zeros(len(kept))
    odds = np.where(kept, np.exp(np.minimum(scores.historical - scores.historical[kept].max(), 0)), 0.0)
    return np.asarray(odds * (patients @ odds) / (patients @ odds**2))
