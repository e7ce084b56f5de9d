"""One Stan fit of a posterior with several modes, between which a chain moves seldom or never."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._math.arrays import Array, log_sum_exp, normalize
from .._math.bridge import bridge_sample
from .._math.modes import Mode, nearest
from .._math.student import Student
from .._work.run import Run
from .stan import Health, StanFit

_NEGLIGIBLE = 12
"""How far the log of a mode's mass may lie below the heaviest, for chains to be started in it."""
_FEWEST = 30
"""The draws a chain that a mode's basin needs. Chains leave one with fewer so readily that it needs no weight."""


def fit_modes(
    modes: Sequence[Mode], fit: Callable[[Student, Run], StanFit], log_density: Callable[[Array], Array], run: Run
) -> StanFit:
    """Return one fit that mixes the modes' draws in proportion to their masses.

    Chains start in each of the `modes`, of which the heaviest is first, and bridge sampling weighs each mode's basin.
    `fit` runs Stan from a guess at the posterior, and `log_density` takes points (S, p).
    """
    started = [mode for mode in modes if mode.log_mass > modes[0].log_mass - _NEGLIGIBLE]
    fits = [fit(mode.shape, run.fork("mode", index)) for index, mode in enumerate(started)]
    chains, length, dimension = fits[0].theta.shape
    theta = np.concatenate([mode_fit.theta for mode_fit in fits], axis=1).reshape(-1, dimension)
    counts = np.bincount(nearest(modes, theta.T), minlength=len(modes))
    modes = [mode for mode, count in zip(modes, counts, strict=True) if count >= min(_FEWEST * chains, counts.max())]
    if len(modes) == len(fits) == 1:
        return fits[0]

    def within(index: int, points: Array) -> Array:
        return np.where(nearest(modes, points.T) == index, log_density(points), -np.inf)

    basin = nearest(modes, theta.T)
    rows: list[Array] = [np.flatnonzero(basin == index) for index in range(len(modes))]
    rows = [members[: len(members) // chains * chains].reshape(chains, -1) for members in rows]
    bridges = [
        bridge_sample(partial(within, index), theta[members], run.rng("basin", index))
        for index, members in enumerate(rows)
    ]
    values = np.array([bridge.value for bridge in bridges])
    shares = normalize(values if np.isfinite(values).all() else np.array([mode.log_mass for mode in modes]))
    bridge = replace(
        bridges[int(np.argmax(shares))],
        value=float(log_sum_exp(values)),
        se=float(np.linalg.norm(shares * [bridge.se for bridge in bridges])),
        converged=bool(np.isfinite(values).all() and shares @ [not bridge.converged for bridge in bridges] < 1e-3),
    )
    # Each draw picks its basin at random, so that the ESS and the errors of a summary hold for the mixture.
    chosen = run.rng("mix").choice(len(modes), (chains, length), p=shares)
    picks = np.empty((chains, length), int)
    for index, members in enumerate(rows):
        for chain in range(chains):
            slots = chosen[chain] == index
            picks[chain, slots] = np.resize(members[chain], slots.sum())
    stats = {
        key: np.concatenate([mode_fit.stats[key] for mode_fit in fits], axis=1).ravel()[picks] for key in fits[0].stats
    }
    divergences = sum(mode_fit.health.divergences for mode_fit in fits)
    # The distance between modes would hide poor mixing within one.
    parts = [
        theta[members]
        for members, share in zip(rows, shares, strict=True)
        if share > 0.05 and members.shape[1] >= length
    ]
    health = Health.worst([Health.of_draws(draws, 0) for draws in (theta[picks], *parts)])
    return StanFit(theta[picks], stats, replace(health, divergences=divergences, draws=len(theta)), bridge)
