"""The warning that a better result can fail where a worse one succeeds."""

from collections.abc import Iterable

from .._core.diagnostics import Diagnostics
from .._models.trials import Reversal


def reversal_warning(label: str, reversals: Iterable[Reversal | None], pointer: str) -> Diagnostics:
    """Return a warning on the likeliest of one prior's reversals, unless even that is too unlikely to matter.

    `label` names the prior, and `pointer` is a sentence that says where to find the region of success.
    """
    worst = max(filter(None, reversals), key=lambda reversal: reversal.chance, default=None)
    if worst is None or not worst.matters:
        return Diagnostics()
    warning = (
        f"Under {label}, a better result can fail: {worst.example}. Success is not monotone in the result, because "
        f"the result chooses the prior. The chance of failing with a result better than one that succeeds is up to "
        f"{worst.chance:.2g}. {pointer} State that region in the protocol, or use a prior that does not look at the "
        "current outcomes, such as the uniform prior."
    )
    return Diagnostics(warnings=(warning,))
