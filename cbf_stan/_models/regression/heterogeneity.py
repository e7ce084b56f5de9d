"""Whether a regression's historical studies disagree in what is borrowed, by a likelihood-ratio test."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from ..._data import Design
from ..._math.arrays import Array
from ..conflict import heterogeneity_warning
from ..glm import Likelihood, Patterns
from .joint import Joint
from .standard import Standard

_REPLICATES = 1000
_LEVEL = 0.05
_REACH = 4.0
_COPIES_LEVEL = 0.01
"""Stricter, since small studies' excess over the chi-square is not simulated there."""
_LARGEST_BIAS = 0.5
"""In standard errors."""


def _testable(family: Likelihood, design: Design) -> bool:
    past = design.historical
    return len(np.unique(design.historical.study)) > 1 and not (
        family.support == "real" and np.ptp(past.y - past.offset) == 0
    )


def weak_prior(family: Likelihood, design: Design) -> tuple[Array, Array]:
    """Return the means and SDs of a prior for checks, which keeps the modes finite where a study has no events."""
    past, count = design.historical, len(design.names)
    mean, sd = family.default_prior(past.y - past.offset, np.zeros((1, count)))
    sd[:count] *= 3
    sd[count:] *= 1.5
    return mean, sd


def _own_copies(standard: Standard) -> tuple[Array, Array]:
    """Where each study has its own copy of what is not borrowed: each parameter's place in ψ, and `Joint.places`."""
    size = len(standard.borrowed)
    places = np.where(standard.borrowed, 0, size * np.arange(len(standard.studies))[:, None]) + np.arange(size)
    used, places = np.unique(places, return_inverse=True)
    return used % size, places.reshape(-1, size)


def confounding(family: Likelihood, design: Design, apart: Sequence[int]) -> str:
    """A warning if the studies differ in what is not borrowed, and their one copy of it biases what is."""
    if not (apart and _testable(family, design)):
        return ""
    standard, (mean, sd) = Standard.of(family, design, apart), weak_prior(family, design)
    (used, places), borrowed = _own_copies(standard), np.flatnonzero(standard.borrowed)
    if not len(borrowed):
        return ""
    observed = [standard.patterns(rows, rows.y[None]) for rows in standard.studies]
    one = Joint(family, observed, mean, sd, np.ones((1, len(observed))), reach=_REACH)
    own = replace(one, mean=mean[used], sd=sd[used], places=places)
    pooled = one.modes()[0]
    mode, (root,) = own.modes(pooled[:, used])
    statistic = 2 * (own.likelihood(mode)[0][0] - one.likelihood(pooled)[0][0])
    degrees = _informed(own, pooled[:, used]) - _informed(one, pooled)
    bias = (np.abs(mode[0] - pooled[0, used]) / np.linalg.norm(root, axis=1))[places[0, borrowed]]
    if not (degrees > 0.5 and statistic > chdtri(degrees, _COPIES_LEVEL) and bias.max() > _LARGEST_BIAS):
        return ""
    moved = (*design.names, *family.auxiliary)[borrowed[np.argmax(bias)]]
    return (
        f"The historical studies share one value of {', '.join(design.names[index] for index in apart)}, which is "
        f"not borrowed, yet they differ in that beyond chance. This moves their estimate of {moved}, which is "
        f"borrowed, by {bias.max():.1f} standard errors. Use the MAP prior, which gives each study its own value."
    )


def heterogeneity(family: Likelihood, design: Design, apart: Sequence[int]) -> str:
    """The warning, or nothing. What is not borrowed may differ between the studies."""
    if not _testable(family, design):
        return ""
    standard, (mean, sd) = Standard.of(family, design, apart), weak_prior(family, design)
    past, count, studies = design.historical, len(design.names), standard.studies
    used, places = _own_copies(standard)

    def fitted(patterns: list[Patterns], start: Array | None) -> tuple[Joint, Array, Array]:
        """The pooled model, its modes, and the statistics."""
        ones = np.ones((len(patterns[0].y), len(patterns)))
        pooled = Joint(family, patterns, mean[used], sd[used], ones, places, _REACH)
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
