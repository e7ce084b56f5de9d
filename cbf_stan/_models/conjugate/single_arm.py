"""The rules of a single-arm trial, whose patients are all treated and whose controls are all historical.

No current outcome bears on the control arm's θ. So its posterior is its prior, and neither δ nor the weights of a
mixture move from theirs.
"""

from ..._core.errors import InputError
from ..._core.priors import SAM, EmpiricalBayes, Fixed, Prior
from ..._core.rule import Rule
from ..._evidence.records import uninformative_message
from ..base import FIXED_IN_ADVANCE

NOTE = "With no current controls, the control arm's posterior is its prior, and the data do not update any weight."
METHODS = (
    " The trial has no control arm. So the posterior of the control arm is its prior, and the data update neither "
    "delta nor the weights of a mixture."
)
"""What a report's methods add to the description of the model."""
NULL_IS_KEPT = f"{uninformative_message(has_like_patients=False)} So the null is kept."
"""The warning that CBF draws."""


def check_arms(current: object, treated: object) -> None:
    """Refuse a trial that has neither arm."""
    if current is None and treated is None:
        raise InputError(
            "current is None, which means a single-arm trial with no controls. Give its patients as treated."
        )


def check_rule(rule: Rule) -> None:
    """Refuse a rule of success that no outcome of a single-arm trial could affect."""
    if rule.effect == "theta":
        raise InputError(
            "theta belongs to the control arm, and this trial has none, so no outcome bears on it. Leave out effect, "
            "to compare the treated arm with the historical controls."
        )


def refusal(prior: Prior, flat_initial_prior: bool) -> str:
    """Return why a single-arm trial cannot be analysed under this prior, or nothing if it can."""
    if isinstance(prior, EmpiricalBayes | SAM):
        return (
            f"{type(prior).__name__} sets the borrowing by how well the current controls agree with the history, and "
            f"this trial has no controls. {FIXED_IN_ADVANCE}"
        )
    if flat_initial_prior and prior == Fixed(0):
        return (
            "With no current controls and no borrowing, nothing is known of the control mean, so there is no "
            f"posterior. {FIXED_IN_ADVANCE}"
        )
    return ""
