"""What a result says of a published history: what is borrowed, what that assumes, and numbers that seem miscopied."""

import numpy as np

from ..._core.errors import InputError
from ..._data import Design, Published
from ..._data.published import confidence_level, estimate_and_se
from ..._data.published_history import PublishedHistory
from ..._math.newton import laplace
from .likelihood import Likelihood
from .problem import RegressionProblem

_NOT_COLLAPSIBLE = ("logistic", "probit", "cloglog", "ordinal")
"""The families in which adjusting for a covariate changes the effect's true value, even in a randomized trial."""
_Z = 1.959964


def refuse_unfit_scale(published: PublishedHistory, family: Likelihood) -> None:
    """Refuse a ratio or a difference that is not on the scale of this likelihood's coefficients."""
    has_differences = family.outcome.published_arm == "normal"
    usual = "ratio=(estimate, low, high)" if family.ratio else "difference=(estimate, low, high)" * has_differences
    as_effect = f"log of the {family.ratio}, SE of that log" if family.ratio else "estimate, SE"
    for study in published.studies:
        if (study.ratio and not family.ratio) or (study.difference and not has_differences):
            raise InputError(
                f"Published gives a {'ratio' if study.ratio else 'difference'}, but this model's effect is "
                f"{_effect_words(family)}. Give that, as {f'{usual} or ' * bool(usual)}effect=({as_effect}). If the "
                "paper has no such effect, work it out from the arms' results."
            )


def _effect_words(family: Likelihood) -> str:
    """Return what the treatment's coefficient is, with its article."""
    if family.ratio:
        return f"a log {family.ratio}"
    return "a difference in means" if family.outcome.published_arm == "normal" else f"a {family.name} coefficient"


def _summary(study: Published, family: Likelihood) -> str:
    """Return one publication's numbers as a phrase. An effect is shown both as it is used and as a ratio."""
    of_patients = f", from {study.patients:,} patients" if study.patients else ""
    if study.exposure:
        return f"{study.events:,} events in an exposure of {study.exposure:,.6g}{of_patients}"
    if study.events is not None:
        return f"{study.events:,} events in {study.patients:,} patients"
    if study.mean is not None:
        return f"a mean of {study.mean:.6g} (SD {study.sd:.6g}){of_patients}"
    estimate, se = estimate_and_se(study)
    text = f"{_effect_words(family)} of {estimate:.4g} (SE {se:.3g})"
    if printed := study.ratio or study.difference:
        interval = f"{100 * confidence_level(study):g}% interval {printed[1]:g} to {printed[2]:g}"
        text += f", from the {family.ratio or 'difference'} {printed[0]:g} ({interval})"
    elif family.ratio:
        with np.errstate(over="ignore"):
            ratio, low, high = np.exp(estimate + _Z * se * np.array([0, -1, 1]))
        text += f", which is the {family.ratio} {ratio:.3g} (95% interval {low:.3g} to {high:.3g})"
    return text + of_patients.replace("from", "in")


def published_notes(design: Design, family: Likelihood) -> tuple[str, ...]:
    """Return the notes that say what is borrowed from the publications, and what that assumes."""
    if (published := design.published) is None:
        return ()
    summaries = "; ".join(_summary(study, family) for study in published.studies)
    rest = "Every other parameter keeps its initial prior."
    if published.is_effect:
        assert design.arms is not None
        control, treated = design.arms.labels
        notes = [
            f"Only the published effect is borrowed, as that of {design.arms.name} = {treated} against {control}: "
            f"{summaries}. {rest} This assumes that the treatment works alike in the published and the current "
            "population, and it raises the type I error if the published effect is a benefit."
        ]
        is_adjusted = len(design.names) > len(design.intercepts) + 1 or len(design.strata) > 1
        if is_adjusted and (family.outcome.is_timed or family.name in _NOT_COLLAPSIBLE):
            notes.append(
                "The model's effect is adjusted for its covariates or strata. An unadjusted published "
                f"{family.ratio or 'effect'} lies nearer to no effect even in a like population, so give one that is "
                "adjusted alike if the paper has it."
            )
    else:
        notes = [
            f"Only the published control arm is borrowed: {summaries}. It informs the control arm's mean outcome, "
            f"averaged over the current patients. {rest} This assumes a like population: no difference in the "
            "patients' covariates can be adjusted for."
        ]
        if published.kind == "poisson":
            unit = "the unit of the offset's time" if design.current.offset.any() else "units of one current row"
            notes.append(f"The published exposure is taken to be in {unit}.")
        if family.published_arm_caveat:
            notes.append(family.published_arm_caveat)
    if published.patients is None:
        notes.append("The published patients are not counted, since that needs patients= in every Published.")
    elif published.is_effect:
        notes.append("The patients borrowed inform only the effect, and count for both arms.")
    return tuple(notes)


def published_description(design: Design, family: Likelihood) -> list[dict[str, str]]:
    """Return the table of the studies with a row for each publication, and with no rows' summaries for the history."""
    if (published := design.published) is None:
        return design.description
    what = "Published effect" if published.is_effect else "Published control arm"
    return [row | {"historical": "-"} for row in design.description] + [
        {
            "variable": f"{what}, study {place}" if len(published.studies) > 1 else what,
            "current": "-",
            "historical": _summary(study, family),
        }
        for place, study in enumerate(published.studies, 1)
    ]


def miscopied_warnings(problem: RegressionProblem) -> tuple[str, ...]:
    """Return a warning for each published effect that the current study contradicts, but would not if it were logged.

    A ratio and a positive log ratio look alike, so only the current outcomes can tell them apart.
    """
    design, ratio = problem.design, problem.family.ratio
    published = design.published
    suspects = [study for study in published.studies if study.effect and study.effect[0] > 0] if published else []
    if not (published and ratio and suspects):
        return ()
    target, place = problem.current_target(), design.names.index(published.coefficient)
    (mode,), (root,) = laplace(target, 0.0, np.zeros((1, problem.dimension)))
    own = float(target.basis.natural(mode[:, None])[place, 0])
    own_se = float(np.linalg.norm(target.basis.natural(mode[:, None] + root)[place] - own))
    warnings = []
    for study in suspects:
        estimate, se = estimate_and_se(study)
        as_given, as_ratio = (abs(value - own) / np.hypot(se, own_se) for value in (estimate, np.log(estimate)))
        if as_given > 2.5 and as_ratio < min(2, as_given - 1.5):
            warnings.append(
                f"{study!r} is taken as a log {ratio}, and is far from the current study's, {own:.3g}. The log of "
                f"{estimate:g} would agree with it. If {estimate:g} is the {ratio} itself, give it with its confidence "
                "interval, as Published(ratio=(estimate, low, high))."
            )
    return tuple(warnings)
