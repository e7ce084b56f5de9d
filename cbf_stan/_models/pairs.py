"""Arguments of the models that take their data as pairs of numbers."""

from typing import Any

import numpy as np

from .._errors import InputError
from .._priors import SAM, RobustMAP

_LISTS = (list, tuple, np.ndarray)


def pair(value: Any, name: str, form: str) -> tuple[Any, Any]:
    if not isinstance(value, _LISTS) or np.ndim(np.array(value, dtype=object)) != 1 or len(value) != 2:
        raise InputError(f"{name} must be {form}, not {value!r:.60}.")
    return value[0], value[1]


def pairs(value: Any) -> list[Any]:
    """One study, or a list of studies, as a list."""
    nested = isinstance(value, _LISTS) and np.size(np.array(value, dtype=object)) and isinstance(value[0], _LISTS)
    return list(value) if nested else [value]


def several_note(studies: int) -> tuple[str, ...]:
    return (f"The {studies} historical studies are combined under one delta.",) if studies > 1 else ()


def refuse_vague_sd(prior: RobustMAP | SAM) -> None:
    if prior.vague_sd is not None:
        raise InputError("vague_sd is for Normal only. In other models the vague part is the initial prior.")
