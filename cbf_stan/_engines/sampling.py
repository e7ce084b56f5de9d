"""This module runs the No-U-Turn Sampler (NUTS) in either engine, and checks its draws against the density."""

from collections.abc import Mapping
from dataclasses import dataclass
from importlib import metadata

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks
from .._core.errors import InputError
from . import cmdstan, runtime, toolchain
from .density import Density
from .program import Program
from .settings import STATS, SamplingError, Settings

ENGINES = ("stanli", "cmdstan")


@dataclass(frozen=True, eq=False)
class Draws:
    """The draws of the parameters block after warmup. Every array starts with the axes (chains, draws)."""

    names: tuple[str, ...]
    values: np.ndarray
    """The values of the parameters that `names` lists (chains, draws, names)."""
    unconstrained: np.ndarray
    """The same draws on the unconstrained scale (chains, draws, dimension)."""
    stats: dict[str, np.ndarray]
    """The sampler's statistics under ArviZ's names, each (chains, draws)."""
    transformed: np.ndarray
    """The transformed parameters (chains, draws, any), with no columns unless they were asked for."""


def require(engine: object) -> str:
    """Return the engine's name if it is known and can run here, or else raise InputError."""
    name = checks.choice(engine, "engine", ENGINES)
    if name == "cmdstan":
        toolchain.find()
    return name


def versions(engine: str) -> dict[str, str]:
    """Return, by name, the versions of the software that an engine's numbers depend on."""
    installed = {package: metadata.version(package) for package in ("stanli", "bridgestan")}
    if require(engine) == "cmdstan":
        installed |= {"cmdstanpy": metadata.version("cmdstanpy"), "cmdstan": toolchain.find().version}
    return installed


def sample(
    program: Program,
    data: Mapping[str, object] | Density,
    *,
    engine: str,
    seed: int,
    chains: int,
    draws: int,
    warmup: int,
    adapt_delta: float = 0.8,
    max_depth: int = 10,
    inits: ArrayLike | None = None,
    jobs: int = 1,
    unit_metric: bool = False,
    step_size: float | None = None,
    transformed: bool = False,
) -> Draws:
    """Run NUTS, `jobs` chains at a time, and return `draws` draws of each chain after `warmup` more.

    In place of the data, the program's `Density` with those data spares building it again.

    `inits` (chains, dimension) are starting points on the unconstrained scale. `adapt_delta` is the target acceptance
    rate, and `max_depth` the largest tree depth. With `unit_metric`, warmup adapts the step size alone. `step_size` is
    the first step size, and with no warmup the only one. `transformed` keeps the transformed parameters too.

    SamplingError is raised if Stan fails, or if its draws do not agree with the program's `Density`.
    """
    require(engine)
    chains = checks.integer(chains, "chains", 1)
    settings = Settings(
        seed=checks.integer(seed, "seed", 0, 2**31 - 1),
        chains=chains,
        draws=checks.integer(draws, "draws", 1, 2**30),
        warmup=checks.integer(warmup, "warmup", 0, 2**30 - 1),
        adapt_delta=checks.fraction(adapt_delta, "adapt_delta"),
        max_depth=checks.integer(max_depth, "max_depth", 1, 30),
        inits=None if inits is None else np.asarray(inits, dtype=np.float64),
        jobs=min(checks.integer(jobs, "jobs", 1), chains),
        unit_metric=unit_metric,
        step_size=None if step_size is None else checks.positive(step_size, "step_size"),
    )
    density = data if isinstance(data, Density) else Density(program, data)
    if not density.dimension:
        raise SamplingError(f"Stan program {program.name!r} has no parameters to sample.")
    shape = (chains, density.dimension)
    if settings.inits is not None and not (settings.inits.shape == shape and np.isfinite(settings.inits).all()):
        raise InputError(f"inits must be finite numbers in an array of shape {shape}.")
    # Generated quantities would cost time, and one that fails would spoil its draw.
    source = program.through("model").source
    try:
        if engine == "cmdstan":
            columns, table = cmdstan.sample(source, density, settings)
        else:
            columns, table = runtime.sample(source, density.json, settings)
    except RuntimeError as error:
        raise SamplingError(f"Stan could not sample from {program.name!r}: {error}") from None

    names = density.names()
    position = {column: index for index, column in enumerate(columns)}
    values = table.take([position[name] for name in names], axis=2)
    stats = {key: table[..., position[column]].copy() for key, column in STATS.items()}
    for key, dtype in (("tree_depth", int), ("n_steps", int), ("diverging", bool)):
        stats[key] = stats[key].astype(dtype)
    points = density.unconstrain(values.reshape(-1, len(names)))
    _cross_check(density, points, stats["lp"].ravel(), engine)
    derived_names = density.names(transformed)[len(names) :]
    derived = table[..., [position[name] for name in derived_names]]
    return Draws(names, values, points.reshape(chains, settings.draws, -1), stats, derived)


def _cross_check(density: Density, points: np.ndarray, lp: np.ndarray, engine: str) -> None:
    """Raise SamplingError unless the sampler's `lp` (n,) is the log density at `points`, plus a constant.

    Bridge sampling pairs the draws with the density, so the two must agree. At most 16 of the points (n, dimension) are
    compared.
    """
    rows = np.arange(0, len(points), max(len(points) // 64, 1))
    # Near a bound a value keeps few digits of its point. Use those that best survive a round trip.
    nearby = points[rows] + 1e-3
    loss = np.abs(density.unconstrain(density.constrain(nearby)) - nearby).max(axis=1)
    rows = rows[np.argsort(loss, kind="stable")[:16]]
    gaps = lp[rows] - density.log_density(points[rows])
    spread = np.ptp(gaps) if np.isfinite(gaps).all() else np.inf
    if spread > 1e-4 + 1e-10 * np.abs(lp[rows]).max():
        raise SamplingError(
            f"The log density that {engine} sampled for {density.program.name!r} differs by {spread:.2g} "
            "from the one evaluated at its draws, so marginal likelihoods would be wrong. "
            "Remove any unit_vector parameter and any random numbers in transformed data."
        )
