"""The argument and the flag that mend a fault in the data, spelled so that they can be pasted."""

import json
import re
import shlex
from collections.abc import Mapping

from .cells import label, parse
from .formula.expression import NAME


def in_expression(column: str) -> str:
    return column if re.fullmatch(NAME, column) else f"`{column}`"


def condition(column: str, value: object, operator: str = "==") -> str:
    if value == "":
        return f'{in_expression(column)} {operator} ""'
    text = label(value)
    quoted = f"'{text}'" if '"' in text else f'"{text}"'
    return f"{in_expression(column)} {operator} {quoted if isinstance(parse(value), str) else text}"


def where_fix(expression: str, *, historical: bool = False) -> str:
    name = "historical_where" if historical else "where"
    return f"{name}={expression!r} (--{name.replace('_', '-')} {shlex.quote(expression)})"


def where_each_fix(expressions: list[str]) -> str:
    """With a condition for each historical study, which is empty where there is none."""
    flags = (
        f"--historical-where {shlex.quote(f'{study}:{each}')}" for study, each in enumerate(expressions, 1) if each
    )
    return f"historical_where={[each or None for each in expressions]} ({' '.join(flags)})"


def recode_fix(column: str, change: Mapping[object, object] | str, study: int = 0, studies: int = 2) -> str:
    """For one historical study, counted from 1 among all the `studies`, or with 0 for every study."""
    if isinstance(change, str):
        value, flags = _literal(change), [f"{column}={change}"]
    else:
        value = "{" + ", ".join(f"{_literal(old)}: {_literal(new)}" for old, new in change.items()) + "}"
        flags = [f"{column}:{'' if old == '' else label(old)}={label(new)}" for old, new in change.items()]
    name, value = "historical_recode" if study else "recode", f"{{{_literal(column)}: {value}}}"
    if study and studies > 2:
        value = "[" + ", ".join(value if each == study else "None" for each in range(1, studies)) + "]"
        flags = [f"{study}:{flag}" for flag in flags]
    return f"{name}={value} ({' '.join(f'--{name} '.replace('_', '-') + shlex.quote(flag) for flag in flags)})"


def unit_fix(column: str, ratio: float, study: int, studies: int, usual: tuple[float, ...]) -> str:
    """For a study whose values are `ratio` times too large, with the nearest of the `usual` factors."""
    size = max(ratio, 1 / ratio)
    factor = min(usual, key=lambda each: max(each / size, size / each))
    factor = factor if max(factor / size, size / factor) < 2 else float(f"{size:.2g}")
    return recode_fix(column, f"{in_expression(column)} {'/' if ratio > 1 else '*'} {factor:g}", study, studies)


TIME_FACTORS = (4.348, 7, 12, 24, 30.44, 52.18, 365.25)


def _literal(value: object) -> str:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else label(value)
