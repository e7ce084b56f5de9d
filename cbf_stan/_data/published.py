"""A historical study that is known only from its publication, and the checks on the numbers that were copied."""

import ast
import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, fields
from decimal import Decimal
from statistics import NormalDist
from typing import Any, Literal

from .._core import checks
from .._core.errors import InputError

Kind = Literal["effect", "binomial", "poisson", "normal"]
"""What a publication gives: an effect, or a control arm, which is named by the likelihood of its summary."""

FORMS: dict[Kind, str] = {
    "effect": "an effect",
    "binomial": "a control arm's events and patients",
    "poisson": "a control arm's events and exposure",
    "normal": "a control arm's mean, sd and patients",
}
"""How messages name each kind."""

_ARGUMENTS: tuple[tuple[Kind, set[str], set[str]], ...] = (
    ("effect", {"effect"}, {"patients"}),
    ("effect", {"ratio"}, {"patients", "level"}),
    ("effect", {"difference"}, {"patients", "level"}),
    ("poisson", {"events", "exposure"}, {"patients"}),
    ("binomial", {"events", "patients"}, set()),
    ("normal", {"mean", "sd", "patients"}, set()),
)
"""Each way to state a publication: its kind, the arguments that it needs, and those that it may have."""
_CALL = re.compile(r"\s*(cbf\.)?Published\s*\((?!.*\.[a-z]\w*$).*", re.IGNORECASE | re.DOTALL)
"""A call of `Published`, as against the name of a file such as "published (2).csv"."""
_USUAL_LEVEL = 0.95
_LOPSIDED = 0.1
"""The share of an interval's width by which its two arms may differ, beyond rounding, without a warning."""


@dataclass(frozen=True, repr=False)
class Published:
    """A study that is known only from a paper, to pass as ``historical=`` to a `GLM` or a `Survival` model.

    It gives either the treatment's effect or the control arm's outcome. That one quantity is borrowed, and every other
    parameter keeps its initial prior. A list of them is several studies, which must all give the same quantity.

    Parameters
    ----------
    effect : (float, float), optional
        The estimate and its standard error on the scale of the treatment's coefficient, such as a log odds ratio. Like
        `ratio` and `difference`, it sets the treated arm against the control, however the current data code them.
    ratio : (float, float, float), optional
        The estimate and the two ends of its confidence interval, for the model's own ratio: an odds ratio for
        "logistic", a rate ratio for counts, and a hazard ratio for "cloglog" and `Survival`.
    difference : (float, float, float), optional
        A difference in means and the two ends of its confidence interval, for "gaussian".
    level : float, default 0.95
        The confidence level of that interval.
    events : int, optional
        The control arm's events: out of `patients` for a binary outcome, or during `exposure` for a count.
    exposure : float, optional
        The control arm's total time at risk, in the unit of the time in the formula's ``offset(log(time))``.
    mean, sd : float, optional
        The control arm's mean outcome, and the standard deviation between its `patients`.
    patients : int, optional
        The control arm's patients. With an effect it is those of both arms. There, and with `exposure`, it may be left
        out: it changes no estimate, and serves only to count what is borrowed in patients.

    Examples
    --------
    >>> Published(events=23, patients=107)
    Published(events=23, patients=107)
    >>> adults = Published(ratio=(0.50, 0.39, 0.64))
    >>> adults.ratio
    (0.5, 0.39, 0.64)
    """

    _: KW_ONLY
    effect: Sequence[float] | None = None
    ratio: Sequence[float] | None = None
    difference: Sequence[float] | None = None
    level: float | None = None
    events: int | None = None
    exposure: float | None = None
    mean: float | None = None
    sd: float | None = None
    patients: int | None = None

    def __post_init__(self) -> None:
        kind = kind_of(self)
        for name, value in stated(self).items():
            object.__setattr__(self, name, _checked(name, value))
        if kind == "binomial" and (self.events or 0) > (self.patients or 0):
            raise InputError(
                f"Published has more events ({self.events:,}) than patients ({self.patients:,}). If a patient can have "
                "several, give the total time at risk as exposure, for a model of counts."
            )

    def __repr__(self) -> str:
        return f"Published({', '.join(f'{name}={value!r}' for name, value in stated(self).items())})"


def stated(study: Published) -> dict[str, Any]:
    """Return the arguments that were given, by name."""
    return {field.name: value for field in fields(study) if (value := getattr(study, field.name)) is not None}


def kind_of(study: Published) -> Kind:
    """Return what the publication gives, or raise an `InputError` if its arguments do not go together."""
    given = set(stated(study))
    for kind, needed, optional in _ARGUMENTS:
        if needed <= given <= needed | optional:
            return kind
    raise InputError(
        f"Published was given {', '.join(stated(study)) or 'nothing'}, which is not one summary. For an effect, give "
        "effect=(estimate, SE), or ratio or difference as (estimate, low, high), with the interval's level if that is "
        "not 0.95. For a control arm, give events and patients; events and exposure; or mean, sd and patients."
    )


def estimate_and_se(study: Published) -> tuple[float, float]:
    """Return an effect on the coefficient's scale, or a control arm's mean, with its standard error.

    An interval is taken to be a normal one, on the log scale for a ratio, so that its width gives the standard error.
    """
    if study.effect is not None:
        return study.effect[0], study.effect[1]
    if study.mean is not None and study.sd and study.patients:
        return study.mean, study.sd / math.sqrt(study.patients)
    estimate, low, high = map(math.log, study.ratio) if study.ratio else study.difference or ()
    return estimate, (high - low) / (2 * NormalDist().inv_cdf((1 + confidence_level(study)) / 2))


def confidence_level(study: Published) -> float:
    """Return the level of the publication's interval."""
    return study.level or _USUAL_LEVEL


def interval_warnings(study: Published) -> list[str]:
    """Return a warning if the interval is far from symmetric on its stated scale, however its numbers were rounded."""
    printed = study.ratio or study.difference
    if printed is None or not _is_lopsided(printed, on_log_scale=bool(study.ratio)):
        return []
    scale = "on the log scale, as a ratio's usually is" if study.ratio else "as a difference's usually is"
    other = ""
    if min(printed) > 0 and not _is_lopsided(printed, on_log_scale=not study.ratio):
        other = (
            " It is symmetric as it stands, so it may be a difference or a ratio's log."
            if study.ratio
            else " It is symmetric on the log scale, so it may be a ratio."
        )
    return [
        f"The interval of {study!r} is far from symmetric about its estimate {scale}.{other} Check the numbers "
        "against the paper. If they are right, the normal likelihood that is used fits them poorly: to be cautious, "
        f"take the standard error from the longer side, with effect={_from_longer_side(study)}."
    ]


def _from_longer_side(study: Published) -> str:
    """Return the text "(estimate, SE)", with the SE of a symmetric interval that holds the published one."""
    estimate, low, high = map(math.log, study.ratio) if study.ratio else study.difference or ()
    stretch = 2 * max(high - estimate, estimate - low) / (high - low)
    return f"({estimate:.4g}, {estimate_and_se(study)[1] * stretch:.4g})"


def _is_lopsided(printed: Sequence[float], on_log_scale: bool) -> bool:
    """Return whether no numbers that round to this (estimate, low, high) have the estimate near the middle."""
    # Python drops the 0 of 0.50, so the number with the most decimals shows how many were printed. But a paper that
    # prints significant digits, as in 4.2 (0.93 to 19), has fewer decimals in its larger numbers.
    digits = [Decimal(repr(value)).normalize() for value in printed]
    decimals = min(0, *(int(number.as_tuple().exponent) for number in digits))
    significant = max(2, *(len(number.as_tuple().digits) for number in digits))
    halves = [10.0 ** max(decimals, number.adjusted() + 1 - significant) / 2 for number in digits]
    scaled = math.log if on_log_scale else float
    (least, low_least, high_least), (most, low_most, high_most) = (
        [scaled(value + sign * half) for value, half in zip(printed, halves, strict=True)] for sign in (-1, 1)
    )
    excess = max(low_least + high_least - 2 * most, 2 * least - low_most - high_most)
    return excess > _LOPSIDED * (scaled(printed[2]) - scaled(printed[1]))


def _checked(name: str, value: Any) -> Any:
    """Return one argument of `Published` in its plain type, or raise an `InputError`."""
    label = f"The published {name}"
    if name in ("effect", "ratio", "difference"):
        return _checked_effect(value) if name == "effect" else _checked_interval(name, value)
    if name in ("events", "patients"):
        return checks.integer(value, label, int(name == "patients"), 1e12)
    if name == "level":
        if (level := checks.fraction(value, label)) < 0.5:
            raise InputError(f"level is the interval's confidence level, such as 0.9 for 90%, and not {level:g}.")
        return level
    return checks.number(value, label) if name == "mean" else checks.positive(value, label)


def _numbers(value: Any, name: str, count: int, form: str) -> tuple[float, ...]:
    """Return `count` finite numbers, or raise an `InputError` that shows their `form`."""
    is_sequence = hasattr(value, "__len__") and not isinstance(value, str | bytes | dict | set)
    if not is_sequence or getattr(value, "ndim", 1) != 1 or len(value) != count:
        raise InputError(f"The published {name} must be {form}, not {value!r:.60}.")
    return tuple(checks.number(number, f"Each number of the published {name}") for number in value)


def _checked_effect(value: Any) -> tuple[float, ...]:
    """Return (estimate, SE), or raise an `InputError`."""
    form = "(estimate, SE); an estimate with its interval goes in ratio or difference"
    estimate, se = _numbers(value, "effect", 2, form)
    return estimate, checks.positive(se, "The published effect's standard error")


def _checked_interval(name: str, value: Any) -> tuple[float, ...]:
    """Return the (estimate, low, high) of a "ratio" or a "difference", or raise an `InputError`."""
    as_effect = "log of the ratio, SE of that log" if name == "ratio" else "estimate, SE"
    form = f"(estimate, low, high); an estimate with its SE goes in effect=({as_effect})"
    estimate, low, high = _numbers(value, name, 3, form)
    if name == "ratio" and min(estimate, low, high) <= 0:
        raise InputError(
            f"A ratio and the ends of its interval are above 0, unlike {estimate:g}, {low:g} and {high:g}. If these "
            "are logs, give their exponentials, or effect=(estimate, SE)."
        )
    if not low < estimate < high:
        raise InputError(
            f"The published interval, {low:g} to {high:g}, does not hold its estimate, {estimate:g}, strictly inside. "
            f"Give {name}=(estimate, low, high), in that order, with enough digits to tell them apart."
        )
    return estimate, low, high


def parse_published(value: Any, name: str) -> Any:
    """Return the `Published` that a flag's text or a plan's table states. Anything else is returned as it is.

    The text is written as in Python, such as "Published(events=23, patients=107)", and is read without being run.
    """
    if isinstance(value, Mapping):
        arguments = dict(value)
    elif isinstance(value, str) and _CALL.fullmatch(value):
        arguments = _written_arguments(value.strip(), name)
    else:
        return value
    for key in arguments:
        checks.choice(key, f"argument of Published in {name}", [field.name for field in fields(Published)])
    return Published(**arguments)


def _written_arguments(text: str, name: str) -> dict[str, Any]:
    """Return the arguments of a call that is written out with plain values, or raise an `InputError`."""
    with suppress(SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        call = ast.parse(text, mode="eval").body
        if isinstance(call, ast.Call) and not call.args and not isinstance(call.func, ast.Call):
            arguments = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}
            if len(arguments) == len(call.keywords):
                return arguments
    raise InputError(
        f"Cannot read {text!r:.80} in {name}. Name each argument once, with plain numbers, as in "
        '"Published(events=23, patients=107)" or "Published(ratio=(0.5, 0.39, 0.64))".'
    )


def publications(historical: object) -> tuple[Published, ...]:
    """Return the publications that a model's `historical` argument holds, or none if it holds patients' rows."""
    sources = list(historical) if isinstance(historical, list | tuple) else [historical]
    found = tuple(source for source in sources if isinstance(source, Published))
    if found and len(found) < len(sources):
        raise InputError(
            "The historical studies mix Published with patients' rows, which inform different parameters. Summarize "
            "each study as a Published, or leave the published ones out."
        )
    if len(kinds := dict.fromkeys(map(kind_of, found))) > 1:
        raise InputError(
            f"The published studies must all give the same kind of summary, but they mix "
            f"{' with '.join(FORMS[kind] for kind in kinds)}. Keep to one kind."
        )
    return found
