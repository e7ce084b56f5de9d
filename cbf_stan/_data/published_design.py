"""Publications joined to a regression's design: what they may inform there, and the words that say what is borrowed."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._core.errors import InputError
from .arms import named_like_treatment
from .cells import fold, labels, listing
from .formula.terms import Formula
from .matrices import Design
from .outcomes import Outcome
from .published import FORMS, Published, interval_warnings, kind_of
from .published_history import PublishedHistory
from .steps.options import step_settings

_NAME_THE_ARMS = "as in control={'arm': 'Placebo'} (--control arm=Placebo)"


def refuse_row_options(options: Mapping[str, Any]) -> None:
    """Refuse any of a model's arguments that act on historical rows, of which a publication has none."""
    given = [name for name in step_settings(options) if name.startswith("historical_")]
    given += [name for name in ("weights", "table", "study") if options[name] is not None]
    if given:
        fix = "Leave it out"
        if given[0] in ("table", "study"):
            fix = "Give the table as current, and choose the current study's rows with where (--where)"
        raise InputError(f"{given[0]} needs the historical patients' rows, and a Published history has none. {fix}.")
    if options["not_borrowed"]:
        raise InputError(
            "not_borrowed does not apply to a Published history, which informs one quantity and leaves every other "
            "parameter to its initial prior. Leave it out. To borrow nothing, use the prior Fixed(0)."
        )


def refuse_unfit_kind(studies: Sequence[Published], outcome: Outcome) -> None:
    """Refuse a published control arm whose summary is not that of this kind of outcome."""
    kind, fitting = kind_of(studies[0]), outcome.published_arm
    if kind not in ("effect", fitting):
        takes = f"{FORMS[fitting]}, or an effect" if fitting else "only an effect, as in ratio=(estimate, low, high)"
        raise InputError(f"Published gives {FORMS[kind]}, but this kind of model takes {takes}.")


def placeholders(formula: Formula) -> dict[str, Any]:
    """Return a value for each column that only the outcome reads. They fill a planned trial until it is simulated."""
    covariates = {name for part in (*formula.right, *formula.strata) for name in part.columns}
    values: dict[str, Any] = {}
    for role, part in (("response", formula.left_side.response), *formula.left_side.further.items()):
        sought = {name: next(iter(texts)) for name, texts in part.sought if texts}
        values = {name: sought.get(name, int(role not in ("entry", "failures"))) for name in part.columns} | values
    return {name: value for name, value in values.items() if name not in covariates}


def with_publications(
    design: Design, studies: Sequence[Published], covariates: Sequence[str], control: Collection[str]
) -> Design:
    """Return the design with these publications as its history, or raise an `InputError` if they fit no parameter.

    `covariates` are the columns of the formula's terms, and `control` those that the user named as the treatment.
    """
    is_effect = kind_of(studies[0]) == "effect"
    named = [name for name in covariates if fold(name) in map(fold, control)] or named_like_treatment(set(covariates))
    if len(set(named)) == 1 and len(arms := labels(design.table.current[named[0]]).unique()) == 1:
        has_controls = design.arms is not None and bool(design.arms.reason)
        if is_effect or not has_controls:
            raise _one_arm_error(f"{named[0]} = {arms[0]}", is_effect)
    if is_effect or covariates:
        _refuse_unknown_arms(design, "effect" if is_effect else "control arm")
    history = PublishedHistory.of(studies, _effect_coefficient(design) if is_effect else _intercept(design))
    warnings = [warning for study in studies for warning in interval_warnings(study)]
    warnings += [
        f"{study!r} is given {studies.count(study)} times, and so counts as that many studies. Give each study once."
        for study in dict.fromkeys(studies)
        if studies.count(study) > 1
    ]
    stacked = [f"The {len(studies)} published studies are stacked under one delta."] * (len(studies) > 1)
    return replace(design, published=history, notes=(*design.notes, *stacked), warnings=(*design.warnings, *warnings))


def _one_arm_error(arm: str, is_effect: bool) -> InputError:
    """Return the error for a current study whose patients are all in this arm."""
    if is_effect:
        return InputError(
            f"A published effect compares a treated arm with a control arm, but every current patient has {arm}, so "
            "the current study says nothing of that effect. It needs both arms."
        )
    return InputError(
        f"Every current patient has {arm}. A regression needs current controls beside a published control arm, since "
        "the paper has no covariates to adjust by. Compare a single arm's totals with the paper's, as in "
        "cbf.Binomial(None, (23, 107), treated=(17, 40)), or likewise with cbf.Normal."
    )


def _refuse_unknown_arms(design: Design, what: str) -> None:
    """Refuse a design in which the control arm is not known. `what` is "effect" or "control arm"."""
    arms = design.arms
    if arms is None:
        raise InputError(
            f"A published {what} needs the treatment column, which the formula must hold, and its control arm. Name "
            f"both, {_NAME_THE_ARMS}."
        )
    if not arms.reason:
        raise InputError(f"{arms.sentence} A published {what} depends on that. Name it, as in {arms.fix}.")
    if not design.by_arm:
        raise InputError(
            f"A published {what} needs the formula to be defined with every patient in each arm of {arms.name}. "
            "It is not where an offset depends on the arm, or where the column has too many values to be arms."
        )


def _effect_coefficient(design: Design) -> str:
    """Return the one coefficient that, in the control's coding, is the treated arm less the control for everyone."""
    arms = design.arms
    assert arms is not None
    if len(arms.labels) == 1:
        raise _one_arm_error(f"{arms.name} = {arms.labels[0]}", is_effect=True)
    if len(arms.labels) > 2:
        raise InputError(
            f"A published effect is that of one treated arm, but {arms.name} has the arms {listing(arms.labels)}. "
            "Keep the control and the arm that was published, with where (--where), or borrow the control arm instead."
        )
    step = (design.by_arm[1] - design.by_arm[0]) @ design.coding
    places = np.flatnonzero(np.abs(step).max(axis=0) > 1e-9)
    if len(places) != 1 or not np.allclose(step[:, places], 1):
        involved = listing([design.names[place] for place in places]) or "no coefficient"
        raise InputError(
            f"A published effect is one number for all patients, but here the effect of {arms.name} involves "
            f"{involved}. Write the formula with an intercept, and with {arms.name} as a term of its own that is in no "
            "interaction."
        )
    return design.names[places[0]]


def _intercept(design: Design) -> str:
    """Return the intercept's name, whose place a published control arm's mean takes."""
    if "Intercept" not in design.intercepts:
        raise InputError(
            "A published control arm sets the level of the outcome, so the formula needs its intercept. Take out the "
            "0 or the -1."
        )
    return "Intercept"
