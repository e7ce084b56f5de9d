"""Checks of single arguments. Each returns the value in its plain type, or raises an `InputError` about `name`."""

import math
import numbers
from collections.abc import Collection

from .errors import InputError, suggest


def number(value: object, name: str, low: float = -math.inf, high: float = math.inf) -> float:
    """Return the value as a float, if it is a finite number from `low` to `high`, ends included."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if not low <= float(value) <= high:
        raise InputError(f"{name} must be {_span(low, high)}, not {float(value):g}.")
    return float(value)


def positive(value: object, name: str) -> float:
    """Return the value as a float, if it is a finite number above 0."""
    result = number(value, name)
    if result <= 0:
        raise InputError(f"{name} must be greater than 0, not {result:g}.")
    return result


def fraction(value: object, name: str) -> float:
    """Return the value as a float, if it is strictly between 0 and 1."""
    result = number(value, name)
    if not 0 < result < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1 (0.75 for 75%), not {result:g}.")
    return result


def integer(value: object, name: str, low: float = 0, high: float = math.inf) -> int:
    """Return the value as an int, if it is a whole number from `low` to `high`, ends included."""
    exact = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not exact and not number(value, name).is_integer():
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    result = int(value)  # type: ignore[call-overload]
    if not low <= result <= high:
        raise InputError(f"{name} must be {_span(low, high)}, not {result:,}.")
    return result


def choice(value: object, name: str, choices: Collection[str]) -> str:
    """Return the value, if it is one of the choices. Otherwise the error suggests the nearest."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"Unknown {name} {value!r}. {suggest(value, choices)}")
    return value


def _span(low: float, high: float) -> str:
    """Return a range in words, such as "at least 0" or "from 0 to 1"."""
    if high == math.inf:
        return f"at least {low:,.15g}"
    return f"at most {high:,.15g}" if low == -math.inf else f"from {low:,.15g} to {high:,.15g}"
