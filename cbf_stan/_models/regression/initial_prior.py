"""A regression's initial prior: a multivariate normal, from the family's default and the user's changes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._core import checks
from ..._core.errors import InputError, suggest
from ..._data import Design
from ..._math.arrays import Array
from .parameters import Block

ByCoefficient = float | Sequence[float] | Mapping[str, float] | None


def _apply(default: Array, given: Any, names: Sequence[str], coefficients: int, what: str) -> Array:
    """Return the defaults with the user's values in place, where `what` is the argument's name.

    A number or a list sets the coefficients. A mapping can also set an auxiliary parameter.
    """
    values = default.astype(float)
    if hasattr(given, "items"):
        for name, value in given.items():
            if name not in names:
                raise InputError(f"{what} names {name!r}, which is not a coefficient. {suggest(name, names)}")
            values[names.index(name)] = checks.number(value, f"{what} of {name}")
    elif isinstance(given, list | tuple | np.ndarray) and np.ndim(np.array(given, dtype=object)):
        if len(given) != coefficients:
            raise InputError(f"{what} has {len(given)} values, for the coefficients {', '.join(names[:coefficients])}.")
        values[:coefficients] = [checks.number(value, what) for value in given]
    elif given is not None:
        values[:coefficients] = checks.number(given, what)
    return values


def _covariance(given: Any, names: Sequence[str]) -> Array:
    """Return `initial_cov` as a matrix in the order of `names`, or raise an `InputError` if it is no covariance."""
    if hasattr(given, "loc") and all(isinstance(label, str) for label in given.columns):
        if set(given.columns) != set(names) or set(given.index) != set(names):
            raise InputError(f"The rows and columns of initial_cov must be named {', '.join(names)}.")
        given = given.loc[list(names), list(names)]
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.shape != (len(names),) * 2 or not np.isfinite(matrix).all():
        raise InputError(
            f"initial_cov must be a {len(names)} by {len(names)} matrix of numbers, for {', '.join(names)}."
        )
    scale = np.sqrt(np.abs(np.diag(matrix))) + 1e-300
    correlation = matrix / scale / scale[:, None]
    if not np.allclose(correlation, correlation.T, atol=1e-8) or np.linalg.eigvalsh(correlation).min() <= 1e-12:
        raise InputError("initial_cov must be symmetric and positive definite.")
    return (matrix + matrix.T) / 2


def parameter_names(design: Design, auxiliary: Sequence[Block]) -> tuple[str, ...]:
    """Return the names that the initial prior goes by: the coefficients, then the unconstrained auxiliary ones."""
    free = (name for block in auxiliary for name in block.unconstrained_names)
    return (*design.names, *(f"{name} (parameter)" if name in design.names else name for name in free))


@dataclass(frozen=True)
class InitialPrior:
    """The initial prior as it is stated: on the formula's coefficients, but for defaults that apply at a centre."""

    names: tuple[str, ...]
    mean: Array
    covariance: Array
    given: Array
    """(2, parameters): whether the user set each mean, and each SD."""
    to_formula: Array
    """(parameters, parameters): it turns the stated parameters into those that the formula defines."""

    @classmethod
    def of(
        cls,
        names: tuple[str, ...],
        default: tuple[Array, Array],
        centring: Array,
        mean: ByCoefficient,
        sd: ByCoefficient,
        cov: Any,
    ) -> Self:
        """Return the family's `default` means and SDs with the user's changes. `centring` is a `Centring.matrix`."""
        count, unset = len(centring), np.full(len(names), np.nan)
        own = np.array(
            [_apply(unset, mean, names, count, "initial_mean"), _apply(unset, sd, names, count, "initial_sd")]
        )
        given = ~np.isnan(own)
        means, sds = np.where(given, own, default)
        for name, value in zip(names, sds, strict=True):
            checks.number(checks.positive(value, f"initial_sd of {name}"), f"initial_sd of {name}", 1e-30, 1e30)
        covariance = np.diag(sds**2)
        if cov is not None:
            if given[1, :count].any():
                raise InputError("Give initial_sd or initial_cov for the coefficients, not both.")
            covariance[:count, :count], given[1, :count] = _covariance(cov, names[:count]), True
        to_formula, by_default = np.eye(len(names)), np.flatnonzero(~given[:, :count].any(axis=0))
        to_formula[by_default, :count] = centring[by_default]
        return cls(names, means, covariance, given, to_formula)

    @property
    def sd(self) -> Array:
        """The prior standard deviation of each stated parameter."""
        return np.sqrt(np.diag(self.covariance))

    @property
    def is_centred(self) -> bool:
        """Whether any default applies at a covariate's mean, and not at 0."""
        return not np.array_equal(self.to_formula, np.eye(len(self.names)))

    def to_coding(self, coding: Array) -> Array:
        """Return the matrix that turns the stated parameters into those of the design matrix `x @ coding`."""
        inverse = np.eye(len(self.names))
        inverse[: len(coding), : len(coding)] = np.linalg.inv(coding)
        return inverse @ self.to_formula

    def in_coding(self, coding: Array) -> tuple[Array, Array]:
        """Return the prior's mean and covariance for the design matrix `x @ coding`."""
        matrix = self.to_coding(coding)
        return matrix @ self.mean, matrix @ self.covariance @ matrix.T

    def settings(self, coefficients: int, has_covariance: bool) -> dict[str, Any]:
        """Return every mean and SD by name, and any covariance of the coefficients, for a result's provenance."""
        return {
            "initial_mean": dict(zip(self.names, self.mean.tolist(), strict=True)),
            "initial_sd": dict(zip(self.names, self.sd.tolist(), strict=True)),
            "initial_cov": self.covariance[:coefficients, :coefficients].tolist() if has_covariance else None,
        }

    def arguments(self, coefficients: int, has_covariance: bool) -> dict[str, Any]:
        """Return `initial_mean` and `initial_sd` as briefly as a user would give them, and None for a default."""
        arguments: dict[str, Any] = {}
        for key, values, given in zip(("initial_mean", "initial_sd"), (self.mean, self.sd), self.given, strict=True):
            places = np.flatnonzero(given).tolist()[coefficients * (has_covariance and key == "initial_sd") :]
            one_number = places == list(range(coefficients)) and np.ptp(values[places]) == 0
            by_name = {self.names[place]: float(values[place]) for place in places}
            arguments[key] = float(values[0]) if one_number else by_name or None
        return arguments


def informative_warning(names: Sequence[str], x: Array, unit: float, sds: Array, pulled: Array) -> tuple[str, ...]:
    """Return a warning if the prior rules out an effect of one `unit` across a covariate, or lies far from the data.

    `pulled` is the distance, in prior SDs, from the prior mean to the mode given the current data.
    """
    span = np.minimum(np.ptp(x, axis=0), 4 * x.std(axis=0))
    span = np.where(span > 0, span, np.where(x[0] != 0, np.abs(x[0]), np.inf))
    narrow = [name for name, flag in zip(names, sds[: len(span)] * span < 0.99 * unit, strict=False) if flag]
    far = [name for name, flag in zip(names, np.abs(pulled) > 3, strict=True) if flag and name not in narrow]
    causes = [f"narrow for {', '.join(narrow)}"] * bool(narrow) + [f"far from the data for {', '.join(far)}"] * bool(
        far
    )
    if not causes:
        return ()
    return (
        f"The initial prior is informative at the scale of these data: it is {', and '.join(causes)}. It shapes the "
        "posterior, and sets how strongly the Bayes factor favours borrowing. If that is not meant, centre or "
        "rescale the covariates, or raise initial_sd.",
    )


def prior_arguments(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return a regression's settings as its public class takes them, with the prior's values spelled out.

    `ModelInfo.initial_arguments` replaces those where it is known. Files of formats 1 and 2 do not say what the user
    set, so a prior with the usual mean and SD is taken for the default.
    """
    if "initial_mean" not in settings:  # as in a balance, which must not show a default that follows the outcomes
        return dict(settings)
    means, sds = settings["initial_mean"], settings["initial_sd"]
    sds = dict(list(sds.items())[len(settings["initial_cov"] or ()) :])
    if all(mean == 0 for mean in means.values()) and all(sd == 10 for sd in sds.values()):
        means = sds = None
    known = {name: value for name, value in settings.items() if name != "initial_prior_at"}
    return known | {"initial_mean": means, "initial_sd": sds}
