"""A warning that the numbers of an ordinal outcome run the other way in one study."""

import numpy as np
from scipy.special import chdtrc, xlogy

from ..cells import parse
from ..fixes import in_expression, recode_fix
from .trial import UNLIKELY, Trial

_PLAUSIBLE = 0.01
"""Two studies' shares agree if chance would part them as far at least this often."""


def reversal_warnings(trial: Trial, name: str) -> list[str]:
    """Return a warning for each study whose shares differ beyond chance from the first's, but agree once reversed.

    Only the column that is the outcome is checked, and only if it is numbers, since labels carry their own meaning.
    Like arms are compared, since a treatment moves the shares.
    """
    scores = [parse(category) for category in trial.roles.categories]
    if not scores or name != trial.roles.label or not all(isinstance(score, float) for score in scores):
        return []
    values = np.array(scores)[trial.roles.y.astype(int)]
    warnings = []
    for other in trial.real[1:]:
        first = trial.real[0]
        rows, other_rows = trial.comparable(first, other)
        ours, theirs = values[rows], values[other_rows]
        if not np.isin(trial.arm[rows], trial.arm[other_rows]).any() or _chance_of_shares(ours, theirs) > UNLIKELY:
            continue
        ends = min(ours.min(), theirs.min()) + max(ours.max(), theirs.max())
        # Reversing the one study's own range serves where it also starts elsewhere, as 7 to 1 does beside 0 to 6.
        total = max((ends, ours.min() + theirs.max()), key=lambda total: _chance_of_shares(ours, total - theirs))
        if _chance_of_shares(ours, total - theirs) > _PLAUSIBLE:
            fix = recode_fix(name, f"{total:g} - {in_expression(name)}", other, len(trial.titles))
            warnings.append(
                f"The scale of {name} may be reversed in {trial.titles[other]}: in like arms its mean is "
                f"{theirs.mean():.3g}, against {ours.mean():.3g} in {trial.titles[first]}, and the categories' shares "
                f"agree once it is turned round. Check which end is which in each study. If they differ, write {fix}."
            )
    return warnings


def _chance_of_shares(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Return the p value of the likelihood ratio test that two samples of categories have the same shares."""
    levels = np.union1d(ours, theirs)
    counts = np.array([np.bincount(levels.searchsorted(part), minlength=len(levels)) for part in (ours, theirs)])
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    return float(chdtrc(max(len(levels) - 1, 1), max(2 * xlogy(counts, counts / expected).sum(), 0)))
