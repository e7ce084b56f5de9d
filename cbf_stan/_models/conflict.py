"""Whether the studies conflict, by a likelihood-ratio test of what they share, and the sentence that says so."""

from collections.abc import Callable

import numpy as np
from scipy.special import chdtrc

from .._math.arrays import Array
from .._math.newton import laplace, square_root
from .._math.target import Target

_SIGNIFICANT = 0.05


def conflict_sentence(what: str, current: float, historical: float, statistic: float, degrees: float = 1) -> str:
    """Empty unless the chi-square statistic is beyond chance."""
    p = float(chdtrc(degrees, max(statistic, 0.0)))
    if not p < _SIGNIFICANT:
        return ""
    digits = next((count for count in range(3, 15) if f"{current:.{count}g}" != f"{historical:.{count}g}"), 3)
    return (
        f"The studies conflict ({_p_value(p)}): {what} is {current:.{digits}g} by the "
        f"current data alone, and {historical:.{digits}g} by the historical data alone."
    )


def prior_conflict_sentence(what: str, current: float, prior_mean: float, p: float) -> str:
    """Return a sentence if the current estimate is beyond chance under a prior that was given, and else nothing."""
    return (
        f"The current data conflict with the prior ({_p_value(p)}): {what} is {current:.3g} by the current data alone, "
        f"and {prior_mean:.3g} by the prior's main component."
    ) * (p < _SIGNIFICANT)


def sampled_conflict(both: Target, history: Target, start: Array, compared: Callable[[Array], dict[str, Array]]) -> str:
    """`history` has the coordinates of `both`. The sentence quotes the quantity of `compared` that differs most."""
    with np.errstate(all="ignore"):
        pooled = laplace(both, 1.0, start[None])[0]
        own, past = laplace(both, 0.0, pooled)[0], laplace(history, 1.0, pooled)[0]
        points = np.vstack([own, past, pooled]).T[None]
        (base,), (historical,) = both.terms(points)
        current = base - history.terms(points)[0][0]
        statistic = 2 * (current[0] + historical[1] - current[2] - historical[2])
        # Curvatures at the pooled mode stay sound where one study alone has no events.
        prior, *curvatures = (t.curvature(pooled, d)[2] for t, d in ((history, 0), (both, 0), (history, 1), (both, 1)))
        roots = np.linalg.inv(square_root(np.concatenate(curvatures))).mT
        informed = both.dimension - np.trace(roots.mT @ prior @ roots, axis1=1, axis2=2)
        degrees = informed[0] + informed[1] - informed[2]
    if not (degrees > 0.5 and np.isfinite(statistic)) or chdtrc(degrees, max(statistic, 0)) >= _SIGNIFICANT:
        return ""
    found = compared(np.hstack([points[0], pooled.T + 1e-4 * np.hstack([roots[0], roots[1]])]))
    scores = {
        name: abs(values[0] - values[1]) / (np.linalg.norm(values[3:] - values[2]) or np.inf)
        for name, values in found.items()
    }
    name = max(scores, key=lambda name: np.nan_to_num(scores[name]))
    return conflict_sentence(name, found[name][0], found[name][1], statistic, degrees)


def heterogeneity_warning(statistic: float, degrees: float) -> str:
    """Empty unless the likelihood-ratio statistic of the historical studies' differences is beyond chance."""
    p = float(chdtrc(degrees, max(statistic, 0.0))) if degrees > 0.5 else 1.0
    if not p < _SIGNIFICANT:
        return ""
    return (
        f"The historical studies disagree beyond chance ({_p_value(p)}), yet this pools them as one study, "
        "which overstates what they know of a new one. Use the MAP prior, which estimates their variation, or give "
        'each its own delta under a Beta prior, with deltas="each" (--deltas each).'
    )


def _p_value(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.2g}"
