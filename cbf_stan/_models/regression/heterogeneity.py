"""Whether a regression's historical studies disagree, by likelihood-ratio tests in the parameters ψ of `Standard`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from ..._data import Design
from ..._math.arrays import Array
from ..conflict import heterogeneity_warning
from .density import RegressionDensity
from .likelihood import Likelihood
from .patterns import Patterns
from .publications import Publications
from .standard import Standard

_REPLICATES = 1000
"""The most histories that are simulated to calibrate the test of heterogeneity."""
_LEVEL = 0.05
_COPIES_LEVEL = 0.01
"""The level of the test for confounding. It is stricter, since that test is not calibrated by simulation."""
_LARGEST_BIAS = 0.5
"""The bias from confounding, in standard errors, up to which there is no warning."""


def check_density(family: Likelihood, design: Design, studies: Sequence[Patterns]) -> RegressionDensity:
    """Return these studies' density under a weak prior, which keeps the modes finite where a study has no events."""
    count = len(design.names)
    mean, sd = family.default_prior(design.historical, np.zeros((1, count)))
    sd[:count] *= 3
    sd[count:] *= 1.5
    return RegressionDensity.of_studies(family, studies, mean, sd, reach=4.0)


def _testable(family: Likelihood, design: Design) -> bool:
    """Return whether there are several historical studies, with outcomes that can be compared."""
    return len(np.unique(design.historical.study)) > 1 and family.can_estimate(design.historical)


def _with_own_copies(density: RegressionDensity, standard: Standard) -> tuple[RegressionDensity, Array, Array]:
    """Return the density in which each study has its own copy of what is not borrowed.

    Also return the place in ψ that each of its parameters stands for, and each study's places (studies, p) in it.
    """
    size = len(standard.borrowed)
    places = np.where(standard.borrowed, 0, size * np.arange(len(standard.studies))[:, None]) + np.arange(size)
    used, places = np.unique(places, return_inverse=True)
    used, places = used % size, places.reshape(-1, size)
    copied = replace(density, prior_mean=density.prior_mean[used], prior_sd=density.prior_sd[used], places=places)
    return copied, used, places


def confounding(family: Likelihood, design: Design, apart: Sequence[int]) -> str:
    """Return a warning if the studies differ in what is not borrowed, and their one copy of it biases what is."""
    if not (apart and _testable(family, design)):
        return ""
    standard = Standard.of(family, design, apart)
    if not len(borrowed := np.flatnonzero(standard.borrowed)):
        return ""
    one = check_density(family, design, [standard.patterns(rows, rows.y[None]) for rows in standard.studies])
    own, used, places = _with_own_copies(one, standard)
    pooled = one.modes()[0]
    mode, (root,) = own.modes(pooled[:, used])
    statistic = 2 * (own.likelihood_curvature(mode)[0][0] - one.likelihood_curvature(pooled)[0][0])
    degrees = _informed(own, pooled[:, used]) - _informed(one, pooled)
    bias = (np.abs(mode[0] - pooled[0, used]) / np.linalg.norm(root, axis=1))[places[0, borrowed]]
    if not (degrees > 0.5 and statistic > chdtri(degrees, _COPIES_LEVEL) and bias.max() > _LARGEST_BIAS):
        return ""
    names = (*design.names, *family.auxiliary)
    moved = family.defined(names[borrowed[np.argmax(bias)]])
    return (
        f"The historical studies share one value of {', '.join(names[index] for index in apart)}, which is "
        f"not borrowed, yet they differ in that beyond chance. This moves their estimate of {moved}, which is "
        f"borrowed, by {bias.max():.1f} standard errors. Use the MAP prior, which gives each study its own value."
    )


def heterogeneity(family: Likelihood, design: Design, apart: Sequence[int]) -> str:
    """Return a warning if the studies differ beyond chance in what is borrowed, and else nothing."""
    if published := Publications.of(family, design):
        return heterogeneity_warning(published.disagreement, len(published.rows.y) - 1)
    if not _testable(family, design):
        return ""
    standard = Standard.of(family, design, apart)
    observed = [standard.patterns(rows, rows.y[None]) for rows in standard.studies]
    pooled, _, places = _with_own_copies(check_density(family, design, observed), standard)

    def fitted(studies: list[Patterns], start: Array | None) -> tuple[Array, Array]:
        """Return the pooled model's modes (R, any) and the likelihood-ratio statistics (R,), for R histories."""
        together = replace(pooled, studies=tuple(studies))
        modes = together.modes(start)[0]
        gain = -together.likelihood_curvature(modes)[0]
        for study, place in zip(studies, places, strict=True):
            alone = check_density(family, design, [study])
            gain += alone.likelihood_curvature(alone.modes(modes[:, place])[0])[0]
        return modes, 2 * gain

    mode, (statistic,) = fitted(observed, None)
    # Curvatures at the pooled mode stay sound where one study alone has no events.
    degrees = -_informed(pooled, mode) + sum(
        _informed(check_density(family, design, [study]), mode[:, place])
        for study, place in zip(observed, places, strict=True)
    )
    if not heterogeneity_warning(statistic, degrees):
        return ""
    # In small studies the statistic runs above its chi-square. Histories simulated with no differences say how far.
    sets = int(np.clip(2e5 / (len(design.historical.x) + pooled.dimension**2), 30, _REPLICATES))
    rng, simulated = np.random.default_rng(0), []
    for rows, place in zip(standard.studies, places, strict=True):
        values = family.constrain(standard.matrix @ mode[0, place])
        outcomes = family.replicate(rows.x, rows, rows.y, np.tile(values[:, None], sets), rng)
        simulated.append(standard.patterns(rows, outcomes))
    null, critical = np.nan_to_num(fitted(simulated, mode)[1]), chdtri(degrees, _LEVEL)
    # Where they fit the chi-square within their own noise, that noise should not decide the test.
    noise = np.sqrt(_LEVEL / sets)
    if np.mean(null > critical) > _LEVEL + 1.5 * noise:
        statistic *= critical / np.quantile(null, 1 - _LEVEL + noise)
    return heterogeneity_warning(statistic, degrees)


def _informed(density: RegressionDensity, point: Array) -> float:
    """Return the number of parameters that the data, and not the prior, determine at a point (1, p)."""
    information = np.nan_to_num(density.likelihood_curvature(point)[2][0])
    gains = np.maximum(np.linalg.eigvalsh(information * np.outer(density.prior_sd, density.prior_sd)), 0)
    return float((gains / (1 + gains)).sum())
