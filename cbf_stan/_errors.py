"""The error and the warning that users catch."""

import difflib
import sys
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the fix."""


class ReliabilityWarning(UserWarning):
    """A number may be less accurate, or mean less, than it seems. The message names the remedy."""


def warn(messages: Iterable[str]) -> None:
    """Raise each message as a `ReliabilityWarning` at the first frame outside this package."""
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("cbf_stan"):
        level, frame = level + 1, frame.f_back
    for message in messages:
        warnings.warn(message, ReliabilityWarning, stacklevel=level)


def suggest(name: object, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest choice, if one is near, and lists the choices."""
    names = [str(choice) for choice in choices]
    folded = {choice.casefold(): choice for choice in names}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    listed = ", ".join(names[:25]) + (f" and {len(names) - 25} more" if len(names) > 25 else "")
    return (f"Did you mean {folded[near[0]]!r}? " if near else "") + f"Choose from: {listed}."
