"""Reading the arguments of the models that take their data as pairs of numbers."""

from typing import Any

import numpy as np

from ..._core.errors import InputError


def _items(value: Any) -> list[Any]:
    """Return the items of a list, a tuple or an array, and an empty list for anything else."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return list(value) if isinstance(value, list | tuple) else []


def pair(value: Any, name: str, form: str) -> tuple[Any, Any]:
    """Return the two items of the argument `name`, or refuse it with a message that shows the right `form`."""
    items = _items(value)
    if len(items) != 2 or any(map(_items, items)):
        raise InputError(f"{name} must be {form}, not {value!r:.60}.")
    return items[0], items[1]


def pairs(value: Any) -> list[Any]:
    """Return one study, or a list of studies, as a list. None stands for no study."""
    if value is None:
        return []
    items = _items(value)
    return items if any(map(_items, items)) else [value]


def missing_truth(theta: str) -> InputError:
    """Return the error for a scenario that leaves θ to a history which the model lacks. `theta` describes θ."""
    return InputError(
        f"With no historical data, the truth must give {theta}, as theta. Add it to truth (--truth theta=...)."
    )


def without_history(title: str) -> str:
    """Return a model's title, which ends with its history, for a model that has none."""
    return f"{title.rpartition(', historical ')[0]}, no historical data"


def study_labels(studies: int) -> tuple[str, ...]:
    """Return "Study 1", "Study 2" and so on for this many studies, or nothing for a single one."""
    return tuple(f"Study {place}" for place in range(1, studies + 1)) if studies > 1 else ()
