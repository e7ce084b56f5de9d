"""A GLM's initial prior: a multivariate normal, from the family's default and the user's changes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._core import checks
from ..._core.errors import InputError, suggest
from ..._math.arrays import Array

ByCoefficient = float | Sequence[float] | Mapping[str, float] | None


def _apply(default: Array, given: Any, names: Sequence[str], coefficients: int, what: str) -> Array:
    """A number or a list sets the coefficients; a mapping can also set an auxiliary parameter."""
    values = default.copy()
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


def initial_prior(
    names: Sequence[str],
    coefficients: int,
    default: tuple[Array, Array],
    mean: ByCoefficient,
    sd: ByCoefficient,
    cov: Any,
) -> tuple[Array, Array]:
    """The mean and the covariance. `names` has the coefficients, then any auxiliary parameters."""
    means = _apply(default[0], mean, names, coefficients, "initial_mean")
    sds = _apply(default[1], sd, names, coefficients, "initial_sd")
    for name, value in zip(names, sds, strict=True):
        checks.number(checks.positive(value, f"initial_sd of {name}"), f"initial_sd of {name}", 1e-30, 1e30)
    covariance = np.diag(sds**2)
    if cov is not None:
        if sd is not None and not (isinstance(sd, Mapping) and set(sd) <= set(names[coefficients:])):
            raise InputError("Give initial_sd or initial_cov for the coefficients, not both.")
        covariance[:coefficients, :coefficients] = _covariance(cov, names[:coefficients])
    return means, covariance


def informative_warning(names: Sequence[str], x: Array, unit: float, sds: Array, pulled: Array) -> tuple[str, ...]:
    """If the prior rules out an effect of one `unit` across a covariate, or lies far from the data.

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


def prior_arguments(settings: Mapping[str, Any], has_auxiliary: bool) -> dict[str, Any]:
    """`initial_mean` and `initial_sd` as briefly as a user would give them."""
    found = {name: settings[name] for name in ("initial_mean", "initial_sd")}
    if covariance := settings["initial_cov"]:
        return found | {"initial_sd": dict(list(found["initial_sd"].items())[len(covariance) :])}
    # One number sets the coefficients, and leaves an auxiliary parameter at its default.
    alike = {name: set(values.values()) for name, values in found.items() if not has_auxiliary}
    return found | {name: values.pop() for name, values in alike.items() if len(values) == 1}
