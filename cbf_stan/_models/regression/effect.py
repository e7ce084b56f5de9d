"""The quantity that a regression's conclusion is about, unless the user names another."""

import shlex
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from ..._data import Design
from .contrasts import Contrasts


@dataclass(frozen=True)
class DefaultEffect:
    """The effect that a model takes by default, and what must be said of that choice."""

    name: str
    is_clear: bool
    """Whether it is plainly the one of interest. If not, a conclusion needs the user to name one."""
    note: str = ""
    caveat: str = ""
    """A warning for any conclusion that relies on this default."""


def default_effect(design: Design, contrasts: Contrasts) -> DefaultEffect:
    """Return the treatment's coefficient, if one alone tells the arms apart in every patient; else a contrast."""
    arms, names = design.arms, design.names
    if arms is None:
        return _without_arms(design)
    involved = [names[index] for index in sorted({index for name in arms.columns for index in design.terms[name]})]
    steps = [x - design.by_arm[0] for x in design.by_arm[1:]]
    plain = all(np.ptp(step, axis=0).max() == 0 for step in steps)
    if len(involved) == 1 and plain:
        index = names.index(involved[0])
        turned = arms.reason and len(steps) == 1 and steps[0][0, index] < 0
        note = f"{involved[0]} sets the control against the treated arm, which reverses the treatment effect's sign."
        if not turned:
            return DefaultEffect(involved[0], True)
        fix = _naming_advice(contrasts)
        return DefaultEffect(involved[0], True, note, f"The threshold is for the default effect. {note} {fix}")
    if contrasts.kinds and not (plain and design.intercepts):
        first = next(iter(contrasts.kinds))
        note = f"No one coefficient is the treatment's effect, so the default effect is {first}."
        caveat = f"{note} Above 0 is longer survival, unlike for a coefficient. {_naming_advice(contrasts)}"
        caveat *= first == "survival_difference"
        return DefaultEffect(first, True, note, caveat) if len(steps) == 1 else DefaultEffect(first, False)
    return DefaultEffect((involved or names)[0], False)


def _naming_advice(contrasts: Contrasts) -> str:
    """Return the advice to name a contrast that rises with the treated arm's linear predictor, with its threshold.

    Every contrast of a GLM does. Of a survival model's, only the hazard ratio does: the differences fall. A ratio that
    is a coefficient's exponential is preferred.
    """
    ratios = [name for name, (kind, _) in contrasts.kinds.items() if kind in ("hazard_ratio", "common_odds_ratio")]
    name = (ratios or list(contrasts.kinds))[0]
    words = contrasts.kinds[name][0].replace("_", " ")
    measure = "category" if words == "common odds ratio" else words.split()[0]
    null = f"{contrasts.no_effect[name]:g}"
    return (
        f"Name the effect (--effect): {name} is the treated arm against the control. For a lower {measure} under "
        f"treatment, give --effect {shlex.quote(name)} --below {null}, and for a higher one, --above {null}. Give any "
        f"margin as a {words} too."
    )


def compared_arms(design: Design) -> dict[str, str]:
    """Return the arms that a coefficient compares, as "Placebo against Active", where its baseline is no control."""
    if design.arms is None or not design.by_arm:
        return {}
    labels, by_arm = design.arms.labels, design.by_arm
    # An interaction's column varies within an arm, and so does not say which arm a patient is in.
    codes = np.array([x[0] for x in by_arm]) * np.all([np.ptp(x, axis=0) == 0 for x in by_arm], axis=0)
    words: dict[str, str] = {}
    for baseline, arm in permutations(range(len(codes)), 2):  # the control comes first as the baseline
        step = codes[arm] - codes[baseline]
        if np.count_nonzero(step) == 1 and step.sum() > 0:
            form = "{} against {}" if step.sum() == 1 else "each unit toward {} from {}"
            words.setdefault(design.names[step.argmax()], form.format(labels[arm], labels[baseline]) * (baseline > 0))
    return {name: text for name, text in words.items() if text}


def _without_arms(design: Design) -> DefaultEffect:
    """Return the only slope, or else that of the only covariate which has one value in the whole history."""
    slopes = [name for name in design.names if name not in design.intercepts] or list(design.names)
    if len(slopes) == 1:
        return DefaultEffect(slopes[0], True)
    absent = np.count_nonzero(design.historical.x, axis=0) == 0
    new = [name for name, codes in design.codes.items() if len(codes) == 2 and absent[list(design.terms[name])].all()]
    if len(new) != 1 or len(design.terms[new[0]]) != 1:
        return DefaultEffect(slopes[0], False)
    name = design.names[design.terms[new[0]][0]]
    caveat = (
        f"No column is named like a treatment, so the effect was guessed: {name}, which the history lacks. Name the "
        "effect (--effect), or the treatment column and its control arm with control= (--control)."
    )
    return DefaultEffect(name, True, f"The default effect is a guess: {name}, which the history lacks.", caveat)


def lacks_controls(design: Design, effect: DefaultEffect) -> bool:
    """Return whether no current patient is a control, so that the effect compares one study with another."""
    if design.arms is not None:
        return design.arms.rows[0] >= len(design.current.x)
    if not effect.is_clear or effect.name not in design.names:
        return False
    own, past = (rows.x[:, design.names.index(effect.name)] for rows in (design.current, design.historical))
    return bool(np.ptp(own) == 0 and (past != own[0]).any())


def unknown_control(design: Design, coefficients: list[int], step: str) -> tuple[str, ...]:
    """Return a warning if `step`, done to these coefficients, depends on a control arm that is not known."""
    arms = design.arms
    if arms is not None:
        touched = any(set(design.terms[name]) & set(coefficients) for name in arms.columns)
        return (
            (f"{arms.sentence} {step} depends on that, and took {arms.labels[0]}. Name it, as in {arms.fix}.",)
            if touched and not arms.reason
            else ()
        )
    return tuple(
        f"{step} depends on how {name} is coded ({', '.join(sorted(codes))}). If it is the treatment, name its "
        f"control arm with control={{{name!r}: ...}} (--control)."
        for name, codes in design.codes.items()
        if set(design.terms[name]) & set(coefficients) and len(codes) > 1 and not {"0", "False"} & set(codes)
    )
