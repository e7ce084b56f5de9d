"""Whether a regression's outcomes vary more than its likelihood allows, which would make its intervals too narrow.

Each study is checked around its own fit, so that a conflict between the studies is not mistaken for a misfit. A
warning needs an excess that is both beyond chance and large enough to matter.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._data import Design, Rows
from ..._math.dispersion import DispersionScore
from .borrowing import recoded
from .heterogeneity import check_density
from .likelihood import Likelihood
from .standard import Standard

MISFIT_LEVEL = 0.005
"""The significance level of a test for misfit."""


@dataclass(frozen=True)
class Misfit:
    """The warnings about each side's outcomes. Those about the history matter only where it is used."""

    current: tuple[str, ...] = ()
    historical: tuple[str, ...] = ()


def find_misfit(family: Likelihood, design: Design, apart: Sequence[int], observed: bool) -> Misfit:
    """Return the warnings of misfit. The current outcomes are read only if they are `observed`, and not planned."""
    if design.published:  # a summary cannot be checked, so the current rows give the parameters their scale
        if not observed:
            return Misfit()
        return Misfit(find_misfit(family, replace(design, historical=design.current, published=None), (), True).current)
    of_arms = Misfit(
        family.arm_warnings(design, "current") if observed else (),
        (family.recording_warnings(design) if observed else ()) + family.arm_warnings(design, "historical"),
    )
    if not family.can_misfit(design.current) and not family.can_misfit(design.historical):
        return of_arms
    standard = Standard.of(family, design, apart)

    def excess(rows: Rows) -> DispersionScore:
        own_fit = check_density(family, design, [standard.patterns(rows, rows.y[None])])
        mode = own_fit.modes(own_fit.modes()[0])[0][0]
        return family.excess_variance(rows, family.constrain(standard.matrix @ mode))

    def warnings(studies: list[Rows], where: str) -> tuple[str, ...]:
        with np.errstate(all="ignore"):
            total = sum((excess(rows) for rows in studies if family.can_misfit(rows)), DispersionScore())
        overdispersed = total.ratio > family.largest_dispersion and total.p_value < MISFIT_LEVEL
        dispersion = (
            f"The {where} outcomes are overdispersed: they vary {total.ratio:.2g} times as much as the model allows. "
            f"So its intervals are too narrow, by a factor of about {total.ratio**0.5:.2g}, its probabilities are too "
            f"sure, and it understates the type I error. {family.overdispersion_remedy}"
        )
        others = dict.fromkeys(text for rows in studies for text in family.outcome_warnings(rows, where))
        return (*[dispersion] * overdispersed, *list(others)[:1])

    current = warnings([recoded(design.current, design.coding)], "current") if observed else ()
    # The test's error is that of an ordinary fit, so every historical row counts alike, whatever its weight.
    unweighted = [replace(rows, weight=np.ones(len(rows.x))) for rows in standard.studies]
    return Misfit(current + of_arms.current, warnings(unweighted, "historical") + of_arms.historical)
