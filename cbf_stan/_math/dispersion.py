"""Score tests for overdispersion: whether outcomes vary more than a model allows."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import gammaincc, ndtr

from .arrays import Array


@dataclass(frozen=True)
class DispersionScore:
    """A sum of squared residuals less what the model expects of it. Those of independent studies add up."""

    value: float = 0.0
    expected: float = 0.0
    """The sum that the model expects."""
    variance: float = 0.0
    """The variance of `value`, where the model is right."""
    third_cumulant: float = 0.0
    """The third cumulant of `value`, where the model is right."""

    def __add__(self, other: "DispersionScore") -> "DispersionScore":
        return DispersionScore(
            *(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    @property
    def ratio(self) -> float:
        """Return the outcomes' variance over the model's, or 1 if it cannot be estimated."""
        return max(1 + self.value / self.expected, 0.0) if self.expected > 0 and np.isfinite(self.value) else 1.0

    @property
    def p_value(self) -> float:
        """Return the chance of so large an excess, from the shifted gamma distribution with these three cumulants."""
        if not self.variance > 0:
            return 1.0
        score, skewness = self.value / self.variance**0.5, self.third_cumulant / self.variance**1.5
        if not skewness > 1e-3:
            return float(ndtr(-score))
        shape = 4 / skewness**2
        return float(gammaincc(shape, max(shape + score * shape**0.5, 0)))

    @classmethod
    def of_counts(cls, x: Array, residual: Array, variance: Array, slope: Array | float, tested: Array) -> Self:
        """Return the statistic of Dean (1992) for Poisson or binomial counts, corrected for the fitted coefficients.

        `x` (n, p) is the design matrix, and the other arrays have a value for each row. `slope` is the derivative of
        the variance with respect to the mean. Only the rows marked `tested` count: one yes/no outcome cannot vary
        too much.
        """
        weighted = x * np.sqrt(variance)[:, None]
        basis, singular, _ = np.linalg.svd(weighted / (np.linalg.norm(weighted, axis=0) + 1e-300), full_matrices=False)
        # The residuals' covariance is B = diag(v) − z zᵀ, and the cumulants need the traces of its powers.
        v = variance[tested]
        z = basis[tested][:, singular > 1e-10] * np.sqrt(v)[:, None]
        lengths, inner = (z**2).sum(axis=1), z.T @ z
        trace = v.sum() - lengths.sum()
        trace_of_square = v @ v - 2 * v @ lengths + (inner**2).sum()
        trace_of_cube = (v**3).sum() - 3 * v**2 @ lengths + np.trace((3 * (z.T * v) @ z - inner @ inner) @ inner)
        if not trace > 1e-6 * v.sum():  # as many coefficients as rows
            return cls()
        value = (residual**2 - slope * residual)[tested].sum() - trace
        return cls(
            float(value), float(trace), float(2 * trace_of_square), float(8 * trace_of_cube + 4 * trace_of_square)
        )

    @classmethod
    def of_negative_binomial(cls, residual: Array, mean: Array, dispersion: float) -> Self:
        """Return the excess of the squared scores in the linear predictor over its information. The arrays are (n,).

        The cumulants ignore that the dispersion was fitted, which makes the test cautious.
        """
        information, inverse = mean / (1 + dispersion * mean), 1 / np.maximum(mean * (1 + dispersion * mean), 1e-100)
        # These are the cumulants of a Pearson residual: the third squared, the fourth and the sixth.
        third, fourth = inverse + 4 * dispersion, inverse + 6 * dispersion
        sixth = inverse**2 + 30 * dispersion * inverse + 120 * dispersion**2
        return cls(
            float(information @ (residual**2 * inverse - 1)),
            float(information.sum()),
            float(information**2 @ (2 + fourth)),
            float(information**3 @ (8 + 10 * third + 12 * fourth + sixth)),
        )

    @classmethod
    def of_hazards(cls, cumulative: Array, event: Array) -> Self:
        """Return the score for a shared frailty, from each patient's fitted cumulative hazard and event (1 or 0).

        The value estimates by how much the squared martingale residuals exceed the number of events.

        Both arrays are (patients,).
        """
        if not event.sum() > 1:
            return cls()
        # The score is a martingale with jumps of −2 (H − mean H) at the events. Its two variance estimates, the
        # predictable and the observed, fail in different samples, so the larger is used.
        centre = (cumulative**2).sum() / 2 / event.sum()
        predictable = 4 * ((cumulative - centre) ** 3 + centre**3).sum() / 3
        variance = max(predictable, 4 * event @ (cumulative - centre) ** 2)
        return cls(float(cumulative @ (cumulative - 2 * event)), float(event.sum()), float(variance))

    @classmethod
    def of_weighted_sum(cls, weights: Array, sample: Array, values: Array) -> Self:
        """Return `weights @ values` as an excess over 1, were the values (n,) drawn independently from `sample` (m,).

        The weights (n,) sum to 0, and the sample has a mean near 1.
        """
        centred = sample - sample.mean()
        third = float((centred**3).mean() * (weights**3).sum())
        return cls(float(weights @ values), 1.0, float(centred.var() * weights @ weights), third)
