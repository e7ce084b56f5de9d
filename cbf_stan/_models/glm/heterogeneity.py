"""Whether a regression's historical studies disagree in what is borrowed, by a likelihood-ratio test."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri

from ..._data import Design
from ..._math.arrays import Array
from ..conflict import heterogeneity_warning
from .families import Likelihood, Patterns
from .joint import Joint
from .standard import Standard

_REPLICATES = 1000
_LEVEL = 0.05
_REACH = 4.0


def heterogeneity(family: Likelihood, design: Design, apart: Sequence[int]) -> str:
    """The warning, or nothing. What is not borrowed may differ between the studies."""
    past = design.historical
    if len(np.unique(design.study)) < 2 or (family.support == "real" and np.ptp(past.y - past.offset) == 0):
        return ""
    standard = Standard.of(family, design, apart)
    count, studies, borrowed = len(design.names), standard.studies, standard.borrowed
    # A weak prior, whatever the user's is, keeps the modes finite where a study has no events.
    mean, sd = family.default_prior(past.y - past.offset, np.zeros((1, count)))
    sd[:count] *= 3
    sd[count:] *= 1.5
    size = len(mean)
    places = np.where(borrowed, 0, size * np.arange(len(studies))[:, None]) + np.arange(size)
    used, places = np.unique(places, return_inverse=True)
    places = places.reshape(-1, size)

    def fitted(patterns: list[Patterns], start: Array | None) -> tuple[Joint, Array, Array]:
        """The pooled model, its modes, and the statistics."""
        ones = np.ones((len(patterns[0].y), len(patterns)))
        pooled = Joint(family, patterns, mean[used % size], sd[used % size], ones, places, _REACH)
        modes = pooled.modes(start)[0]
        gain = -pooled.likelihood(modes)[0]
        for each, place in zip(patterns, places, strict=True):
            alone = Joint(family, [each], mean, sd, ones[:, :1], reach=_REACH)
            gain += alone.likelihood(alone.modes(modes[:, place])[0])[0]
        return pooled, modes, 2 * gain

    observed = [standard.patterns(rows, rows.y[None]) for rows in studies]
    pooled, mode, (statistic,) = fitted(observed, None)
    # Curvatures at the pooled mode stay sound where one study alone has no events.
    degrees = -_informed(pooled, mode) + sum(
        _informed(Joint(family, [each], mean, sd, np.ones((1, 1))), mode[:, place])
        for each, place in zip(observed, places, strict=True)
    )
    if not heterogeneity_warning(statistic, degrees):
        return ""
    # In small studies the statistic runs above its chi-square. Histories simulated with no differences say how far.
    sets, rng, simulated = (
        int(np.clip(2e5 / (len(past.x) + len(used) ** 2), 30, _REPLICATES)),
        np.random.default_rng(0),
        [],
    )
    for rows, place in zip(studies, places, strict=True):
        values = standard.matrix @ mode[0, place]
        values[count:] = np.exp(values[count:])
        outcomes = family.replicate(rows.x, rows, rows.y, np.tile(values[:, None], sets), rng)
        simulated.append(standard.patterns(rows, outcomes))
    null, critical = np.nan_to_num(fitted(simulated, mode)[2]), chdtri(degrees, _LEVEL)
    # Where they fit the chi-square within their own noise, that noise should not decide the test.
    noise = np.sqrt(_LEVEL / sets)
    if np.mean(null > critical) > _LEVEL + 1.5 * noise:
        statistic *= critical / np.quantile(null, 1 - _LEVEL + noise)
    return heterogeneity_warning(statistic, degrees)


def _informed(joint: Joint, at: Array) -> float:
    """The number of parameters that the data, and not the prior, determine."""
    gains = np.maximum(np.linalg.eigvalsh(np.nan_to_num(joint.likelihood(at)[2][0]) * np.outer(joint.sd, joint.sd)), 0)
    return float((gains / (1 + gains)).sum())
