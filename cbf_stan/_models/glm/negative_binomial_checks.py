"""Whether a negative binomial model's interval for an effect is too narrow."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..._data import Design, Rows
from ..._math.arrays import Array
from ..regression.borrowing import recoded
from ..regression.heterogeneity import check_density
from .family import Family
from .unequal_variance import understated_variance


def unequal_dispersion_warnings(
    family: Family, design: Design, gradients: Iterable[Array], delta: float, has_own: bool
) -> tuple[str, ...]:
    """Return a warning if one dispersion understates the error of an effect, as when a small arm varies most.

    Near its fit the model is a linear one for the Pearson residuals, so the linear model's check applies. The arguments
    are those of `Likelihood.effect_warnings`.
    """
    studies = {name: rows for name in ("current", "historical") if len((rows := getattr(design, name)).x)}
    fits = {name: _own_fit(family, design, rows) for name, rows in studies.items()}
    sizes = [rows.weight.sum() * (delta if name == "historical" else 1) for name, rows in studies.items()]
    common = float(np.average([k for _, k in fits.values()], weights=sizes))

    def understated(effect: Array, own: bool) -> float:
        linear = {name: _linearized(studies[name], mean, k if own else common) for name, (mean, k) in fits.items()}
        return understated_variance(replace(design, **linear), effect, delta, own)  # type: ignore[arg-type]

    for effect in gradients:
        if not (ratio := understated(effect, has_own)):
            continue
        narrow = f"so the effect's interval is too narrow, by a factor of about {ratio**0.5:.2g}"
        if not (has_own or understated(effect, True)):
            return (
                f"The counts are more dispersed in one study than in the other. The model has one dispersion, "
                f'{narrow}. Give the history its own, by adding "dispersion" to not_borrowed '
                "(--not-borrowed dispersion).",
            )
        return (
            "The counts are most dispersed among the patients who weigh most in the effect, as when the smaller arm "
            f"varies most. The model has one dispersion for all the arms, {narrow}. Check the largest counts, or model "
            "each arm's dispersion in a CustomModel.",
        )
    return ()


def _own_fit(family: Family, design: Design, rows: Rows) -> tuple[Array, float]:
    """Return the rows' means (n,) and their dispersion, as fitted to these rows alone."""
    x = recoded(rows, design.coding).x
    x = x / np.maximum(np.abs(x).max(axis=0), 1e-300)
    patterns = family.collapse(replace(rows, x=x), [*range(x.shape[1])]).own_patterns()
    mode = check_density(family, design, [patterns]).modes()[0][0]
    return family.mean(x @ mode[:-1] + rows.offset), float(np.exp(mode[-1]))


def _linearized(rows: Rows, mean: Array, dispersion: float) -> Rows:
    """Return the rows of the linear model that has the same information, with the Pearson residuals as outcomes."""
    sd = np.sqrt(np.maximum(mean * (1 + dispersion * mean), 1e-300))
    return replace(rows, x=rows.x * (mean / sd)[:, None], y=(rows.y - mean) / sd, offset=np.zeros(len(mean)))


def published_arm_warnings(design: Design, controls: Rows, dispersion: float, delta: float) -> tuple[str, ...]:
    """Return a warning if this weight borrows more from a published total of events than that total can tell.

    The total's likelihood is Poisson. If its patients are like the current `controls`, who have this `dispersion`
    around one rate, then it varies 1 + kμ times as much as that, where μ is a patient's mean count.
    """
    published = design.published
    assert published is not None
    exposure = np.exp(controls.offset)
    each = exposure.mean() if published.patients is None else published.size.sum() / published.patients.sum()
    unevenness = (exposure**2).mean() / exposure.mean() ** 2
    factor = 1 + dispersion * each * unevenness * published.y.sum() / published.size.sum()
    if delta * factor <= 1.2:
        return ()
    worth = float(f"{1 / factor:.2g}")
    return (
        f"The published events are taken as Poisson, but if those patients differ as the current controls do, their "
        f"total varies {factor:.2g} times as much. So delta = {worth:g} already borrows all that it can tell. This fit "
        f"borrows about {delta:.2g}, which makes its intervals too narrow. Use Fixed({worth:g}), or a prior that "
        "borrows less.",
    )
