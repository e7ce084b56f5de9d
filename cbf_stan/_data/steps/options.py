"""What the user asked of each step, checked before any file is read."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError
from ..cells import fold, label, parse, tidy
from ..fixes import OPEN
from ..formula.expression import Expression, row_expression

STEPS = tuple(prefix + step for step in ("rename", "join", "recode", "where") for prefix in ("", "historical_"))
JOINS = ("join", "historical_join")

Recoding = Expression | dict[str, Any]
"""A column's new values: an expression, or one for each old label. The label "" is a missing cell."""


@dataclass(frozen=True, eq=False)
class Request:
    """The options with one `prefix`. Studies that were given the same option share one object."""

    prefix: str
    rename: dict[str, str] = field(default_factory=dict)
    join: Any = None
    recode: dict[str, Recoding] = field(default_factory=dict)
    where: Expression | None = None

    @property
    def columns(self) -> list[str]:
        """Those that its recodings and its condition read."""
        expressions = [each for each in (*self.recode.values(), self.where) if isinstance(each, Expression)]
        return [name for each in expressions for name in each.columns]


def requests(options: Mapping[str, Any], count: int) -> tuple[Request, list[Request]]:
    """What applies to all studies, and what to each of the `count` historical ones."""
    common = {step: read(options[step], step) for step, read in _READERS.items() if options.get(step) is not None}
    own: list[dict[str, Any]] = [{} for _ in range(count)]
    for step, read in _READERS.items():
        if (value := options.get(name := f"historical_{step}")) is None:
            continue
        if not isinstance(value, list | tuple):
            values = [read(value, name)] * count
        elif len(value) == count:
            values = [None if each is None else read(each, name) for each in value]
        else:
            raise InputError(
                f"{name} lists {len(value)}, but the historical studies number {count}. Give one for all of them, "
                "or a list with one for each, and None where there is none."
            )
        for study, each in zip(own, values, strict=True):
            study |= {} if each is None else {step: each}
    return Request("", **common), [Request("historical_", **study) for study in own]


def step_settings(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that were given, as a result stores them and as the public classes take them again."""

    def stored(value: Any, name: str) -> Any:
        if isinstance(value, list | tuple):
            return [stored(each, name) for each in value]
        if value is None:
            return None
        if name in JOINS:
            return str(value) if isinstance(value, str | os.PathLike) else f"<{type(value).__name__}>"
        if name.endswith("recode"):
            return {
                str(key): each if isinstance(each, str) else _values(each, key, name) for key, each in value.items()
            }
        return dict(value) if isinstance(value, Mapping) else value

    return {name: found for name in STEPS if (found := stored(options.get(name), name))}


def _names(value: object, name: str) -> dict[str, str]:
    if not isinstance(value, Mapping) or not all(isinstance(n, str) and tidy(n) for p in value.items() for n in p):
        raise InputError(f"{name} must give old and new column names, as in {{'TRTP': 'arm'}}, not {value!r:.60}.")
    if len(set(map(fold, value))) < len(value):
        raise InputError(f"{name} gives one column twice, in two spellings. Give it once.")
    return {tidy(old): tidy(new) for old, new in value.items()}


def _source(value: object, name: str) -> object:
    if isinstance(value, list | tuple):
        raise InputError(f"{name} takes one file for a study. For each historical study's, use historical_join.")
    return value


def _recodings(value: object, name: str) -> dict[str, Recoding]:
    if not isinstance(value, Mapping) or not all(isinstance(each, str | Mapping) for each in value.values()):
        raise InputError(
            f"{name} must give each column its new values, as in {{'arm': {{'PBO': 'Placebo'}}}}, or an expression, "
            f"as in {{'age': 'age / 12'}}, not {value!r:.60}."
        )
    if len(set(map(fold, value))) < len(value):
        raise InputError(f"{name} gives one column twice, in two spellings. Give it once.")
    for each in value.values():
        if isinstance(each, str) and each.rstrip(" )").endswith(OPEN):
            raise InputError(f"In {name}, put the factor between the studies' units in place of {OPEN} in {each!r}.")
    return {
        tidy(column): row_expression(each, name) if isinstance(each, str) else _values(each, column, name)
        for column, each in value.items()
    }


def _values(given: Mapping[Any, Any], column: object, name: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for old, new in given.items():
        if not pd.api.types.is_scalar(new):
            raise InputError(f"In {name}, each value of {column!r} needs one new value, not {new!r:.60}.")
        if isinstance(new, str) and new == OPEN:
            raise InputError(f"In {name}, put the level that {old!r} stands for in place of {OPEN}, or leave it out.")
        key = label(old) if parse(old) is not None else tidy(old) if isinstance(old, str) else ""
        if isinstance(old, str) and isinstance(parse(old), float) and parse(old) not in given:
            key = tidy(old)  # "1.10" and "1.1" may be two patients
        if key in found:
            raise InputError(f"{name} gives the value {old!r} of {column!r} twice. Give it once.")
        found[key] = "" if pd.isna(new) else new.item() if isinstance(new, np.generic) else new
    return found


def _condition(value: object, name: str) -> Expression:
    if not isinstance(value, str):
        raise InputError(f"""{name} must be text, such as 'PARAMCD == "OS" & AGE >= 18', not {value!r:.60}.""")
    return row_expression(value, name)


_READERS: dict[str, Callable[[Any, str], Any]] = {
    "rename": _names,
    "join": _source,
    "recode": _recodings,
    "where": _condition,
}
