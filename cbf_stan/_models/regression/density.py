"""A GLM's density in NumPy, and the same in Stan."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..._engines import Program
from ..._evidence.stan import Sampling, StanFit, fit_program
from ..._math.arrays import Array
from ..._math.student import Student
from ..._math.target import LOWEST_HISTORY
from ..._work.run import Run
from ..glm import Family, Likelihood, Patterns
from .likelihood import Canonical


@dataclass(frozen=True)
class Basis:
    """Coordinates u, with θ = mean + matrix @ u, in which the prior and the design are both uncorrelated.

    Covariates in the thousands and near-collinear ones then cost no precision.
    """

    mean: Array
    covariance: Array
    matrix: Array
    prior_sd: Array
    """Of u, whose prior mean is 0."""
    coefficients: int

    @classmethod
    def of(cls, mean: Array, covariance: Array, studies: list[Patterns]) -> Self:
        k = studies[0].x.shape[1]
        matrix, prior_sd = np.linalg.cholesky(covariance), np.ones(len(mean))
        x = np.concatenate([patterns.weighted_x for patterns in studies]) @ matrix[:k, :k]
        _, singular, rotation = np.linalg.svd(np.linalg.qr(x, mode="r"))
        prior_sd[: len(singular)] = np.hypot(1, singular)
        matrix[:k, :k] = matrix[:k, :k] @ rotation.T / prior_sd[:k]
        return cls(mean, covariance, matrix, prior_sd, k)

    def natural(self, u: Array) -> Array:
        """(..., p, S)"""
        return self.mean[:, None] + self.matrix @ u

    def coordinates(self, theta: Array) -> Array:
        """(..., p)"""
        return (theta - self.mean) @ np.linalg.inv(self.matrix).T

    def rotate(self, patterns: Patterns) -> Patterns:
        k = self.coefficients
        return patterns.rotated(self.matrix[:k, :k], self.mean[:k])


@dataclass(frozen=True)
class GLMTarget:
    """See `StanTarget`. A study that is None adds nothing."""

    family: Likelihood
    basis: Basis
    natural: tuple[Patterns | None, Patterns | None]
    """The current and the historical study as the user gave them, for Stan."""
    rotated: tuple[Patterns | None, Patterns | None]
    rough: bool = False
    tilt: Array | None = None
    """(R, p): a term of the log density that is linear in u. Only a thinned target has one."""

    @classmethod
    def of(
        cls,
        family: Likelihood,
        basis: Basis,
        current: Patterns | None,
        historical: Patterns | None,
        rough: bool = False,
    ) -> Self:
        rotated = (current and basis.rotate(current), historical and basis.rotate(historical))
        return cls(family, basis, (current, historical), rotated, rough)

    @property
    def dimension(self) -> int:
        return len(self.basis.mean)

    @property
    def cost(self) -> float:
        rows = sum(len(patterns.count) for patterns in self.rotated if patterns)
        return self.family.cost * rows * (1 + self.dimension / 40)

    @property
    def ridged(self) -> bool:
        return self.family.ridged

    @cached_property
    def _log_prior_height(self) -> float:
        return float(-np.log(self.basis.prior_sd * np.sqrt(2 * np.pi)).sum())

    def take(self, index: Array) -> Self:
        (natural, natural0), (rotated, rotated0) = self.natural, self.rotated
        return replace(
            self,
            natural=(natural and natural.take(index), natural0),
            rotated=(rotated and rotated.take(index), rotated0),
            tilt=None if self.tilt is None else self.tilt[index],
        )

    def thinned(self) -> Self:
        """See `Thinnable`. Only `curvature` serves. In a canonical family the outcomes enter by a linear term alone."""
        rows, (own, past), tilt = 200 + 20 * self.dimension, self.rotated, None
        if self.family.auxiliary or not isinstance(self.family, Family):
            return self
        if past and len(past.count) > 1.5 * rows:
            past = past.thinned(rows)
        if own and len(own.count) > 4 * rows and isinstance(self.family, Canonical):
            own, tilt = replace(own, y=np.zeros((1, len(own.count)))).thinned(rows), own.sums[:, :-1]
        return replace(self, rotated=(own, past), tilt=tilt)

    def _family_scale(self, u: Array) -> Array:
        """The coefficients stay rotated, with the design; auxiliary parameters go back to their own scale."""
        k = self.basis.coefficients
        if k == self.dimension:
            return u
        return np.concatenate([u[:, :k], self.basis.mean[k:, None] + self.basis.matrix[k:, k:] @ u[:, k:]], axis=1)

    def terms(self, theta: Array) -> tuple[Array, Array]:
        scaled, sd = self._family_scale(theta), self.basis.prior_sd
        with np.errstate(over="ignore", invalid="ignore"):
            current, history = (
                np.zeros(theta[:, 0].shape)
                if patterns is None
                else self.family.log_likelihood(patterns, scaled, self.rough) + patterns.constant[:, None]
                for patterns in self.rotated
            )
            base = current + self._log_prior_height - (sd**-2.0 / 2) @ theta**2
        return np.fmax(base, -np.inf), np.fmax(history, LOWEST_HISTORY)

    def curvature(self, theta: Array, delta: float) -> tuple[Array, Array, Array]:
        precision, k = self.basis.prior_sd**-2.0, self.basis.coefficients
        value, gradient = -(theta**2) @ precision / 2, -theta * precision
        hessian = np.tile(np.diag(precision), (len(theta), 1, 1))
        scaled = self._family_scale(theta[..., None])[..., 0]
        chain = np.concatenate([np.ones(k), np.diag(self.basis.matrix)[k:]])
        with np.errstate(over="ignore", invalid="ignore"):
            for weight, patterns in zip((1.0, delta), self.rotated, strict=True):
                if patterns and weight:
                    own, slope, information = self.family.curvature(patterns, scaled, self.rough)
                    value += weight * own
                    gradient += weight * chain * slope
                    hessian += weight * np.outer(chain, chain) * information
        if self.tilt is not None:
            value, gradient = value + np.vecdot(self.tilt, theta), gradient + self.tilt
        return np.fmax(value, -np.inf), gradient, hessian

    def program(self, name: str) -> Program:
        return Program.builtin(name, self.family.name)

    def stan_data(self) -> dict[str, Any]:
        """What stan/parts/studies.stan declares. An absent study is one row of no patients and no hazard."""
        basis, zero = self.basis, np.zeros(1)
        data = {
            "P": self.dimension,
            "prior_mean": basis.mean,
            "prior_root": np.linalg.cholesky(basis.covariance),
        }
        absent = Patterns(
            np.zeros((1, basis.coefficients)),
            zero - 1000 * (self.family.support == "survival"),
            zero,
            zero[None],
            zero,
            zero,
        )
        for suffix, patterns in zip(("", "0"), self.natural, strict=True):
            patterns = patterns.for_stan() if patterns else absent
            study = {
                "N": len(patterns.count),
                "X": np.pad(patterns.x, ((0, 0), (0, self.dimension - basis.coefficients))),
                "shift": patterns.offset,
                "y": patterns.y[0],
                "count": patterns.count,
                "spread": patterns.spread[0],
                "constant": patterns.constant[0],
            }
            data |= {name + suffix: value for name, value in study.items()}
        return data

    def whitening(self, centre: Array, root: Array) -> dict[str, Any]:
        """Stan's `centre`, `basis` and `log_det`, from a centre (p,) and a root (p, p) in u."""
        return {
            "centre": self.basis.natural(centre[:, None])[:, 0],
            "basis": self.basis.matrix @ root,
            "log_det": np.linalg.slogdet(self.basis.matrix)[1] + np.linalg.slogdet(root)[1],
        }

    def sample(self, delta: float, guess: Student, sampling: Sampling, run: Run) -> StanFit:
        data = self.stan_data() | self.whitening(guess.mean[0], guess.root[0]) | {"delta": delta}
        fit = fit_program(
            self.program("fixed_delta"), data, near_zero(sampling, self.dimension, run), sampling, run, True
        )
        return replace(fit, theta=self.basis.coordinates(fit.theta))


def near_zero(sampling: Sampling, dimension: int, run: Run) -> Array:
    """Starting points for whitened parameters."""
    return run.rng("inits").uniform(-1, 1, (sampling.chains, dimension))
