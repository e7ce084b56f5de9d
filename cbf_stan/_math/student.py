"""Multivariate Student-t proposals, drawn by randomized quasi-Monte Carlo with Sobol points."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import chdtri, gammaln, ndtr, ndtri

from .arrays import Array
from .sobol import BITS, sobol


def _degrees(dimension: int) -> int:
    """Return the degrees of freedom of a proposal.

    The tails are heavy enough to cover any log-concave density, and light enough to stay efficient in many dimensions.
    """
    return 5 + dimension


@lru_cache(maxsize=32)
def _sobol(dimension: int, count: int) -> Array:
    """Return the first `count` Sobol points, as integers (dimension, count)."""
    return sobol(dimension, int(np.ceil(np.log2(count))))[:, :count]


@lru_cache(maxsize=32)
def _radius_table(degrees: int) -> tuple[Array, Array]:
    """Return normal scores (n,) and sqrt(degrees / chi-square) at each (n,).

    Interpolating this table is 20 times as fast as computing the quantile.
    """
    scores = np.linspace(-6.3, 6.3, 4001)
    return scores, np.sqrt(degrees / chdtri(degrees, ndtr(scores)))


def standard_points(dimension: int, count: int, sets: int, rng: np.random.Generator) -> Array:
    """Return independent sets (sets, dimension, count) of standard t points, each a digitally shifted Sobol net."""
    shift = rng.integers(2**BITS, size=(sets, dimension + 1, 1), dtype=np.uint32)
    normal = ndtri(((_sobol(dimension + 1, count) ^ shift) + 0.5) / 2**BITS)
    return normal[:, 1:] * np.interp(normal[:, :1], *_radius_table(_degrees(dimension)))


@dataclass(frozen=True)
class Student:
    """A multivariate Student-t proposal for each of R data sets, in p dimensions with 5 + p degrees of freedom."""

    mean: Array
    """The centres (R, p)."""
    root: Array
    """Square roots (R, p, p) of the scale matrices, which are root @ root.T."""

    def place(self, points: Array) -> Array:
        """Return draws (R, p, S), by scaling and shifting standard t `points` (R, p, S). Either R may be 1."""
        return self.mean[..., None] + self.root @ points

    def log_density(self, theta: Array) -> Array:
        """Return the normalized log density (R, S) at the points `theta` (R, p, S)."""
        dimension = self.mean.shape[-1]
        degrees = _degrees(dimension)
        standard = np.linalg.inv(self.root) @ (theta - self.mean[..., None])
        constant = gammaln((degrees + dimension) / 2) - gammaln(degrees / 2)
        constant -= dimension / 2 * np.log(degrees * np.pi) + np.linalg.slogdet(self.root)[1][:, None]
        distance = np.einsum("rps,rps->rs", standard, standard)
        return constant - (degrees + dimension) / 2 * np.log(1 + distance / degrees)

    def where(self, condition: Array, other: "Student") -> "Student":
        """Return this proposal for the data sets where `condition` (R,) holds, and the other proposal elsewhere."""
        return Student(
            np.where(condition[:, None], self.mean, other.mean),
            np.where(condition[:, None, None], self.root, other.root),
        )
