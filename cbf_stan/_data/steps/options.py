"""What the user asked of each step is parsed and checked here, before any file is read."""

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
"""The names of the options, such as "where" and "historical_where"."""
JOINS = ("join", "historical_join")
"""The options whose values are files or frames."""

Recoding = Expression | dict[str, Any]
"""A column's new values: an expression, or one for each old label. The label "" is a missing cell."""


@dataclass(frozen=True, eq=False)
class Request:
    """The options of the four steps, either for all studies (`prefix` "") or for one history ("historical_").

    Studies that were given the same option share one object.
    """

    prefix: str
    rename: dict[str, str] = field(default_factory=dict)
    join: Any = None
    recode: dict[str, Recoding] = field(default_factory=dict)
    where: Expression | None = None

    @property
    def columns(self) -> list[str]:
        """Return the names of the columns that the recodings and the condition read."""
        expressions = [step for step in (*self.recode.values(), self.where) if isinstance(step, Expression)]
        return [name for expression in expressions for name in expression.columns]


def requests(options: Mapping[str, Any], count: int) -> tuple[Request, list[Request]]:
    """Return the request that applies to all studies, and one for each of the `count` historical studies."""
    common = {step: read(options[step], step) for step, read in _READERS.items() if options.get(step) is not None}
    historical: list[dict[str, Any]] = [{} for _ in range(count)]
    for step, read in _READERS.items():
        if (value := options.get(name := f"historical_{step}")) is None:
            continue
        if not isinstance(value, list | tuple):
            values = [read(value, name)] * count
        elif len(value) == count:
            values = [None if entry is None else read(entry, name) for entry in value]
        else:
            raise InputError(
                f"{name} lists {len(value)}, but the historical studies number {count}. Give one for all of them, "
                "or a list with one for each, and None where there is none."
            )
        for study, parsed in zip(historical, values, strict=True):
            study |= {} if parsed is None else {step: parsed}
    return Request("", **common), [Request("historical_", **study) for study in historical]


def step_settings(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that were given, as a result stores them and as the public classes take them again."""

    def stored(value: Any, name: str) -> Any:
        if isinstance(value, list | tuple):
            return [stored(entry, name) for entry in value]
        if value is None:
            return None
        if name in JOINS:
            return str(value) if isinstance(value, str | os.PathLike) else f"<{type(value).__name__}>"
        if name.endswith("recode"):
            return {
                str(key): recoding if isinstance(recoding, str) else _values(recoding, key, name)
                for key, recoding in value.items()
            }
        return dict(value) if isinstance(value, Mapping) else value

    return {name: setting for name in STEPS if (setting := stored(options.get(name), name))}


def _names(value: object, name: str) -> dict[str, str]:
    """Return the checked mapping of old to new column names that the option `name` gives."""
    if not isinstance(value, Mapping) or not all(
        isinstance(column, str) and tidy(column) for pair in value.items() for column in pair
    ):
        raise InputError(f"{name} must give old and new column names, as in {{'TRTP': 'arm'}}, not {value!r:.60}.")
    if len(set(map(fold, value))) < len(value):
        raise InputError(f"{name} gives one column twice, in two spellings. Give it once.")
    return {tidy(old): tidy(new) for old, new in value.items()}


def _source(value: object, name: str) -> object:
    """Return the file or frame that the option `name` joins. A list is refused."""
    if isinstance(value, list | tuple):
        raise InputError(f"{name} takes one file for a study. For each historical study's, use historical_join.")
    return value


def _recodings(value: object, name: str) -> dict[str, Recoding]:
    """Return each column's parsed expression or mapping of codes, from the option `name`."""
    if not isinstance(value, Mapping) or not all(isinstance(recoding, str | Mapping) for recoding in value.values()):
        raise InputError(
            f"{name} must give each column its new values, as in {{'arm': {{'PBO': 'Placebo'}}}}, or an expression, "
            f"as in {{'age': 'age / 12'}}, not {value!r:.60}."
        )
    if len(set(map(fold, value))) < len(value):
        raise InputError(f"{name} gives one column twice, in two spellings. Give it once.")
    for recoding in value.values():
        if isinstance(recoding, str) and recoding.rstrip(" )").endswith(OPEN):
            raise InputError(
                f"In {name}, put the factor between the studies' units in place of {OPEN} in {recoding!r}."
            )
    return {
        tidy(column): row_expression(recoding, name) if isinstance(recoding, str) else _values(recoding, column, name)
        for column, recoding in value.items()
    }


def _values(given: Mapping[Any, Any], column: object, name: str) -> dict[str, Any]:
    """Return a column's mapping from old labels to new values, in which "" stands for a missing cell."""
    codes: dict[str, Any] = {}
    for old, new in given.items():
        if not pd.api.types.is_scalar(new):
            raise InputError(f"In {name}, each value of {column!r} needs one new value, not {new!r:.60}.")
        if isinstance(new, str) and new == OPEN:
            raise InputError(f"In {name}, put the level that {old!r} stands for in place of {OPEN}, or leave it out.")
        key = label(old) if parse(old) is not None else tidy(old) if isinstance(old, str) else ""
        if isinstance(old, str) and isinstance(parse(old), float) and parse(old) not in given:
            key = tidy(old)  # "1.10" and "1.1" may be two patients
        if key in codes:
            raise InputError(f"{name} gives the value {old!r} of {column!r} twice. Give it once.")
        codes[key] = "" if pd.isna(new) else new.item() if isinstance(new, np.generic) else new
    return codes


def _condition(value: object, name: str) -> Expression:
    """Return the parsed condition of the option `name`."""
    if not isinstance(value, str):
        raise InputError(f"""{name} must be text, such as 'PARAMCD == "OS" & AGE >= 18', not {value!r:.60}.""")
    return row_expression(value, name)


_READERS: dict[str, Callable[[Any, str], Any]] = {
    "rename": _names,
    "join": _source,
    "recode": _recodings,
    "where": _condition,
}
"""For each step, the function that checks and parses its option, given the value and the option's name."""
