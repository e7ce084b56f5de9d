"""What `simulate` and `design` share: the checks of a success rule and a drift, and warnings on failed trials."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from .._core import checks
from .._core.diagnostics import Diagnostics
from .._core.errors import InputError
from .._core.rule import Rule, check_effect, check_side, default_effect_warnings
from .._models.scales import threshold_warnings
from .._models.simulating import SimulatingInterface


def trial_rule(
    model: SimulatingInterface,
    truths: Sequence[Collection[str]],
    effect: str | None,
    below: float | None,
    above: float | None,
    level: float,
) -> tuple[Rule, Diagnostics]:
    """Return the checked success rule, and any warnings about its default effect or its threshold.

    `truths` has the names that each scenario sets. If no effect is named and they set just one contrast, that can
    become the effect.
    """
    info = model.info
    contrasts = {name for names in truths for name in names} & info.no_effect.keys()
    # A default contrast has a caveat if it points the other way from a coefficient, as a difference in survival does.
    opposed = info.effect in info.no_effect and info.effect_is_clear and bool(info.effect_caveat)
    if effect is None and len(contrasts) == 1 and (opposed or info.effect not in info.no_effect):
        (effect,) = contrasts
    # A reversed coefficient is no surprise here, where the table shows its true value beside the success.
    cautions = Diagnostics(
        warnings=() if info.no_effect and not opposed else default_effect_warnings(info, effect, True)
    )
    effect = check_effect(info, effect, model.effects, True)
    rule = Rule(effect, *check_side(below, above), checks.fraction(level, "level"))
    if info.no_effect.get(effect) == 1 and rule.threshold <= 0:
        raise InputError(
            f"{effect} is always above 0, and 1 means no effect. A threshold of 0 suits a difference, a coefficient "
            "or log_odds_ratio."
        )
    return rule, cautions + Diagnostics(warnings=threshold_warnings(info, rule))


def checked_drifts(
    model: SimulatingInterface, drift: Any, argument: str = "drift", example: str = "[-0.2, 0, 0.2]"
) -> tuple[str, list[float]]:
    """Return the name of the parameter that drifts, and the amounts by which it does.

    `drift` is the amounts, or a dict of one name to them. The name is "" if the model has no default and every amount
    is 0. `argument` and `example` are the argument's name and a valid value, for the errors.
    """
    # What can drift without being a parameter stands for all of the intercepts.
    usual = (*(name for name in model.driftable if name not in model.effects), "Intercept", "intercept", "theta")
    name = next((name for name in usual if name in model.driftable), "")
    if isinstance(drift, Mapping) and len(drift) == 1:
        ((name, drift),) = drift.items()
        checks.choice(name, "parameter to drift", model.driftable)
    name = model.info.shown_name(name)
    amounts = [checks.number(amount, "Each drift") for amount in np.atleast_1d(np.array(drift, dtype=object))]
    if not amounts:
        raise InputError(f"{argument} must have at least one value, such as [0].")
    if any(amounts) and not name:
        raise InputError(f"Name the parameter that drifts, as in {argument}={{{model.quantities[0]!r}: {example}}}.")
    return name, amounts


def trial_warnings(failed: int, flagged_share: float, pointer: str = "") -> list[str]:
    """Return the warnings on analyses that failed or were flagged as unreliable.

    `flagged_share` is the highest share flagged in any scenario. `pointer` is a clause that says where to see them.
    """
    warnings = []
    if failed:
        warnings.append(
            f"{failed:,} analyses failed. They count as no success, which understates the type I error, and are left "
            "out of the other measures. Use a narrower initial prior, or true values that give usable data."
        )
    if flagged_share > 0.01:
        warnings.append(
            f"In one scenario, {flagged_share:.0%} of the analyses drew a reliability warning. They are included"
            f"{pointer}. Sparse data are the usual cause, and a narrower initial prior the remedy."
        )
    return warnings
