"""Whether the studies conflict, by a likelihood-ratio test of what they share, and the sentence that says so."""

from collections.abc import Callable

import numpy as np
from scipy.special import chdtrc

from .._math.arrays import Array
from .._math.newton import laplace, repaired_cholesky
from .._math.target import Target

_SIGNIFICANT = 0.05
"""The p-value below which a difference is said to be beyond chance."""


def conflict_sentence(what: str, current: float, historical: float, statistic: float, degrees: float = 1) -> str:
    """Return a sentence if the chi-square `statistic` on these `degrees` is beyond chance, and else nothing.

    It quotes the `current` and the `historical` estimate of the quantity named `what`, with enough digits to differ.
    """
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
    if not p < _SIGNIFICANT:
        return ""
    return (
        f"The current data conflict with the prior ({_p_value(p)}): {what} is {current:.3g} by the current data alone, "
        f"and {prior_mean:.3g} by the prior's main component."
    )


def sampled_conflict(both: Target, history: Target, start: Array, compared: Callable[[Array], dict[str, Array]]) -> str:
    """Return a sentence if a likelihood-ratio test finds that the studies conflict, and else nothing.

    `both` is the target of both studies, and `history` is that of the history alone in the same coordinates. The search
    for their modes begins at `start` (p,). `compared` gives named values (S,) at points (p, S), and the sentence quotes
    the one that differs most between the studies, in standard errors.
    """
    with np.errstate(all="ignore"):
        pooled_mode = laplace(both, 1.0, start[None])[0]
        current_mode = laplace(both, 0.0, pooled_mode)[0]
        historical_mode = laplace(history, 1.0, pooled_mode)[0]
        points = np.vstack([current_mode, historical_mode, pooled_mode]).T[None]
        (base,), (historical,) = both.terms(points)
        current = base - history.terms(points)[0][0]
        statistic = 2 * (current[0] + historical[1] - current[2] - historical[2])
        # Curvatures at the pooled mode stay sound where one study alone has no events.
        prior, *curvatures = (
            t.curvature(pooled_mode, d)[2] for t, d in ((history, 0), (both, 0), (history, 1), (both, 1))
        )
        roots = np.linalg.inv(repaired_cholesky(np.concatenate(curvatures))).mT
        # These are the effective numbers of parameters that the current study, the history and both of them inform.
        informed = both.dimension - np.trace(roots.mT @ prior @ roots, axis1=1, axis2=2)
        degrees = informed[0] + informed[1] - informed[2]
    if not (degrees > 0.5 and np.isfinite(statistic)) or chdtrc(degrees, max(statistic, 0)) >= _SIGNIFICANT:
        return ""
    quantities = compared(np.hstack([points[0], pooled_mode.T + 1e-4 * np.hstack([roots[0], roots[1]])]))
    scores = {
        name: abs(values[0] - values[1]) / (np.linalg.norm(values[3:] - values[2]) or np.inf)
        for name, values in quantities.items()
    }
    name = max(scores, key=lambda name: np.nan_to_num(scores[name]))
    return conflict_sentence(name, quantities[name][0], quantities[name][1], statistic, degrees)


def heterogeneity_warning(statistic: float, degrees: float) -> str:
    """Return a warning if the historical studies differ beyond chance by this likelihood ratio, and else nothing."""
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
