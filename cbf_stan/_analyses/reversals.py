"""The warning that a better result can fail where a worse one succeeds."""

from collections.abc import Iterable

from .._core.diagnostics import Diagnostics
from .._models.trials import Reversal

_ONE_ARM = 1e-4
"""The chance below which such results are all but impossible."""
_TWO_ARMS = 1e-3
"""With two arms, each small change in CBF's choice can leave a sliver of such results along the region's edge."""


def reversal_warning(label: str, reversals: Iterable[Reversal | None], pointer: str) -> Diagnostics:
    """Return a warning on the likeliest of one prior's reversals, unless even that is too unlikely to matter."""
    worst = max(filter(None, reversals), key=lambda reversal: reversal.chance, default=None)
    if worst is None or worst.chance < (_TWO_ARMS if worst.two_arms else _ONE_ARM):
        return Diagnostics()
    warning = (
        f"Under {label}, a better result can fail: {worst.example}. Success is not monotone in the result, because "
        f"the borrowing changes with it. The chance of failing with a result better than one that succeeds is up to "
        f"{worst.chance:.2g}. {pointer} State that region in the protocol, or use a fixed delta."
    )
    return Diagnostics(warnings=(warning,))
