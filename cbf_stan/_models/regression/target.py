"""A regression's density in the coordinates of a `Basis`, together with the same density in Stan."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._engines import Program
from ..._evidence.stan import Sampling, StanFit, fit_program
from ..._math.arrays import Array
from ..._math.student import Student
from ..._work.run import Run
from .basis import Basis
from .control_level import ControlLevel
from .density import RegressionDensity
from .likelihood import Kernel, Likelihood, StanRows
from .patterns import Patterns


@dataclass(frozen=True, kw_only=True)
class RegressionTarget(RegressionDensity):
    """A `StanTarget`. Stan gets the studies as they were given, so that it checks the change of coordinates too."""

    basis: Basis
    given_current: Patterns | None
    """The current study before it was rotated."""
    given_studies: tuple[Patterns, ...]
    """The historical studies before they were rotated."""
    given_level: ControlLevel | None = None
    """The `level` before it was rotated."""

    @classmethod
    def of(
        cls,
        family: Likelihood,
        basis: Basis,
        current: Patterns | None,
        studies: Sequence[Patterns],
        rough: bool = False,
        summary: Kernel | None = None,
        level: ControlLevel | None = None,
    ) -> Self:
        """Return the density of these studies under the basis' initial prior, with a weight of 1 on each."""
        count, level = basis.coefficients, level if current else None
        return cls(
            family=family,
            prior_mean=np.zeros(len(basis.mean)),
            prior_sd=basis.prior_sd,
            current=current and basis.rotate(current),
            studies=tuple(map(basis.rotate, studies)),
            summary=summary,
            level=level and level.rotated(basis.matrix[:count, :count], basis.mean[:count]),
            weights=np.ones((1, len(studies))),
            rescaling=basis.rescaling,
            places=np.tile(basis.sides.historical, (len(studies), 1)) if basis.sides else None,
            current_places=basis.sides.current if basis.sides else None,
            rough=rough,
            basis=basis,
            given_current=current,
            given_studies=tuple(studies),
            given_level=level,
        )

    @property
    def own(self) -> Self:
        return replace(super().own, given_studies=())

    def take(self, index: Array) -> Self:
        return replace(super().take(index), given_current=self.given_current and self.given_current.take(index))

    def program(self, name: str) -> Program:
        """Return the program of this name in stan/, with this likelihood in it."""
        history = self.summary.name if self.summary and self.given_studies else "family"
        return Program.builtin(name, self.family.name, history, self.level.link.name if self.level else "")

    def stan_data(self) -> dict[str, Any]:
        """Return what stan/parts/studies.stan declares. The historical studies are stacked, without their weights."""
        family, columns = self.family, len(self.family.stan_statistics)
        absent = StanRows(np.zeros((1, self.basis.coefficients)), np.zeros(1), np.zeros((1, columns)), 0.0)
        current = [family.stan_rows(self.given_current) if self.given_current else absent]
        history = [self.history_kernel.stan_rows(patterns) for patterns in self.given_studies] or [absent]
        data = {"prior_mean": self.basis.mean, "prior_root": np.linalg.cholesky(self.basis.covariance)}
        for suffix, studies in (("", current), ("0", history)):
            data |= {name + suffix: value for name, value in stacked_rows(studies, self.dimension).items()}
        # A family reads its auxiliary parameters from the end of θ, so the history gets a θ that ends with its own.
        own = self.basis.sides.historical[self.basis.coefficients :] if self.basis.sides else np.zeros(0, int)
        data["places0"] = np.append(np.arange(self.dimension - len(own)), own) + 1
        return data | {"P": self.dimension, "C": columns, "C0": history[0].statistics.shape[1]}

    def whitening(self, centre: Array, root: Array) -> dict[str, Any]:
        """Return the data that set Stan's coordinates, from a centre (p,) and a covariance's root (p, p) in u."""
        natural = self.basis.natural(centre[:, None])[:, 0]
        return (self.given_level.stan_data(natural) if self.given_level else {}) | {
            "centre": natural,
            "basis": self.basis.matrix @ root,
            "log_det": np.linalg.slogdet(self.basis.matrix)[1] + np.linalg.slogdet(root)[1],
        }

    def fit(self, name: str, data: dict[str, Any], deltas: int, sampling: Sampling, run: Run) -> StanFit:
        """Return the fit of the program of this name. Its draws are of θ, and then of this many logits of δ."""
        size = self.dimension
        fit = fit_program(self.program(name), data, near_zero(sampling, size + deltas, run), sampling, run, True)
        if not self.given_level:
            return fit
        theta = self.given_level.from_stan(np.moveaxis(fit.theta[..., :size], -1, 0), data)
        return replace(fit, theta=np.concatenate([np.moveaxis(theta, 0, -1), fit.theta[..., size:]], axis=-1))

    def sample(self, delta: float, guess: Student, sampling: Sampling, run: Run) -> StanFit:
        """Return Stan's draws of u and the integral at a fixed δ, for one data set. `guess` is near the posterior."""
        data = self.stan_data() | self.whitening(guess.mean[0], guess.root[0]) | {"delta": delta}
        fit = self.fit("fixed_delta", data, 0, sampling, run)
        return replace(fit, theta=self.basis.coordinates(fit.theta))


def stacked_rows(studies: Sequence[StanRows], dimension: int) -> dict[str, Any]:
    """Return Stan's data for these studies, one below the other, where θ has this many parameters.

    `first` and `last` are each study's rows, counted from 1. `X` has a column of zeros for each auxiliary parameter.
    """
    x, sizes = np.concatenate([study.x for study in studies]), np.array([len(study.x) for study in studies])
    return {
        "N": len(x),
        "first": sizes.cumsum() - sizes + 1,
        "last": sizes.cumsum(),
        "X": np.pad(x, ((0, 0), (0, dimension - x.shape[1]))),
        "shift": np.concatenate([study.offset for study in studies]),
        "statistics": np.concatenate([study.statistics for study in studies]),
        "constant": sum(study.constant for study in studies),
    }


def near_zero(sampling: Sampling, dimension: int, run: Run) -> Array:
    """Return a starting point for each chain (chains, dimension), for parameters that are near standard normal."""
    return run.rng("inits").uniform(-1, 1, (sampling.chains, dimension))
