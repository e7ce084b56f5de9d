"""The argument and the flag that mend a fault in the data, spelled so that they can be pasted."""

import json
import re
import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from .cells import label, parse, tidy
from .formula.expression import NAME, TOKEN

OPEN = "?"
"""In a fix, a level that the user must fill in. A wrong guess, once pasted, would end the warning."""

# What a POSIX shell expands or unescapes there. An interactive one also looks up "!word" in its history.
_ACTIVE_IN_DOUBLE_QUOTES = re.compile(r'[`\n]|\$(?! |$)|![^ =]|!$|\\(?:[\\"$]|$)')

Change = Mapping[Any, Any] | str
"""A column's new value for each old one, or an expression."""


def in_expression(column: str) -> str:
    """Return a column's name as an expression must write it, in backticks if it has spaces or signs."""
    return column if re.fullmatch(NAME, column) else f"`{column}`"


def condition(column: str, value: object, operator: str = "==", *, as_text: bool = False) -> str:
    """Return a comparison with this value. A number is quoted `as_text`, or if it would lose digits."""
    if value == "":
        return f'{in_expression(column)} {operator} ""'
    as_text = as_text or (isinstance(value, str) and value.isdigit() and len(value) > 15)
    text = tidy(value) if as_text else label(value)
    quoted = f"'{text}'" if '"' in text else f'"{text}"'
    return f"{in_expression(column)} {operator} {quoted if as_text or isinstance(parse(value), str) else text}"


def literal(value: object) -> str:
    """Return a value as an expression must write it: a number as it is, and text in quotes."""
    text = label(value)
    return text if not isinstance(parse(value), str) else f"'{text}'" if '"' in text else f'"{text}"'


def shell_word(text: str) -> str:
    """Return text as one word for both a POSIX shell and cmd.exe or, if no spelling suits both, for the first."""
    if re.fullmatch(r"[\w@+=:,./-]+", text, re.ASCII):
        return text
    # cmd.exe takes an escaped quote to end the quoting, and so would obey the signs that follow it.
    exposed = re.search(r"[&|<>^]", "".join(text.split('"')[1::2]))
    if exposed or text.count('"') % 2 or _ACTIVE_IN_DOUBLE_QUOTES.search(text):
        return shlex.quote(text)
    return '"' + text.replace('"', '\\"') + '"'


def _single_quoted(expression: str) -> str:
    """Return the expression with its texts in single quotes where they allow it, to go inside a flag's double ones."""
    return TOKEN.sub(
        lambda token: f"'{token[0][1:-1]}'" if token["text"] and "'" not in token[0] else token[0], expression
    )


def control_fix(column: str, level: str) -> str:
    """Return the argument, and in brackets the flag, that name this level as the control arm."""
    value = level if level.lstrip("-").isdigit() else repr(level)
    return f"control={{{column!r}: {value}}} (--control {shell_word(f'{column}={level}')})"


def event_choices(column: str, levels: Sequence[str], form: str) -> str:
    """Return advice on naming the event, with `form` around each condition. The values never show which it is."""
    others = [level for level in levels if level not in ("0", "1")]
    if len(others) == len(levels) - 2:
        return (
            f"Check that every study codes it alike. If {others[0]} stands for an unknown outcome, write "
            f"{recode_fix(column, {parse(others[0]): None})}. Otherwise name the values that are events, as in "
            f"{form.format(f'{in_expression(column)} %in% c({OPEN})')}."
        )
    choices = " or ".join(form.format(condition(column, level)) for level in levels[:3])
    return f"Name the event's value, whichever it is in every study, as in {choices}. Any other value is then no event."


def where_fix(expression: str, *, historical: bool = False) -> str:
    """Return the argument and the flag that keep the rows which meet a condition."""
    name = "historical_where" if historical else "where"
    return f"{name}={expression!r} (--{name.replace('_', '-')} {shell_word(_single_quoted(expression))})"


def where_each_fix(expressions: list[str]) -> str:
    """Return the argument and the flags that give each historical study its own condition, unless that is empty."""
    flags = (
        f"--historical-where {shell_word(f'{study}:{_single_quoted(expression)}')}"
        for study, expression in enumerate(expressions, 1)
        if expression
    )
    return f"historical_where={[expression or None for expression in expressions]} ({' '.join(flags)})"


def recode_fix(column: str, change: Change, study: int = 0, studies: int = 2) -> str:
    """Return the argument and the flags that change a column in one historical study, or in every study.

    `study` is 0 for every study, and otherwise counts the historical ones from 1. `studies` is the number of all the
    studies, with the current one.
    """
    if study:
        return recode_each_fix([{column: change} if place == study else {} for place in range(1, studies)])
    return _argument("recode", _python({column: change}), _flags({column: change}))


def recode_each_fix(changes: Sequence[Mapping[str, Change]]) -> str:
    """Return the argument and the flags that make these changes, of which each historical study has its own."""
    if all(study_changes == changes[0] for study_changes in changes):
        return _argument("historical_recode", _python(changes[0]), _flags(changes[0]))
    flags = [f"{study}:{flag}" for study, study_changes in enumerate(changes, 1) for flag in _flags(study_changes)]
    return _argument(
        "historical_recode", f"[{', '.join(_python(study_changes or None) for study_changes in changes)}]", flags
    )


def _argument(name: str, value: str, flags: list[str]) -> str:
    """Return the text "name=value (--name flag ...)"."""
    return f"{name}={value} ({' '.join(f'--{name} '.replace('_', '-') + shell_word(flag) for flag in flags)})"


def _flags(changes: Mapping[str, Change]) -> list[str]:
    """Return the values of the --recode flags that make these changes."""
    flags = []
    for column, change in changes.items():
        if isinstance(change, str):
            flags.append(f"{column}={_single_quoted(change)}")
        else:
            pairs = (["" if value in ("", None) else label(value) for value in pair] for pair in change.items())
            flags += [f"{column}:{old}={new}" for old, new in pairs]
    return flags


def conversion(column: str, ratio: float, usual: tuple[float, ...]) -> str:
    """Return an expression for values that are `ratio` times too large, with the nearest of the `usual` factors."""
    size = max(ratio, 1 / ratio)
    factor = min(usual, key=lambda candidate: max(candidate / size, size / candidate))
    factor = factor if max(factor / size, size / factor) < 2 else float(f"{size:.2g}")
    return f"{in_expression(column)} {'/' if ratio > 1 else '*'} {factor:g}"


def unit_fix(column: str, ratio: float, study: int, studies: int, usual: tuple[float, ...]) -> str:
    """Return the recoding that converts a column which is `ratio` times too large in one study.

    `study` and `studies` are as in `recode_fix`, and `usual` has the factors that are common between units.
    """
    return recode_fix(column, conversion(column, ratio, usual), study, studies)


def open_unit_fix(column: str, too_large: bool, study: int, studies: int, *, logged: bool = False) -> str:
    """Return the recoding that converts a time, with its factor left for the user to fill in.

    Risks differ too, so the data cannot tell weeks from months. `logged` says that the column is the log of the time.
    `study` and `studies` are as in `recode_fix`.
    """
    step = f"{'-' if too_large else '+'} log({OPEN})" if logged else f"{'/' if too_large else '*'} {OPEN}"
    return recode_fix(column, f"{in_expression(column)} {step}", study, studies)


TIME_FACTORS = (4.348, 7, 12, 24, 30.44, 52.18, 365.25)
"""Weeks in a month, days in a week, months in a year, hours in a day, days in a month, and weeks and days in a year."""
TIME_CAUTION = "Take the factor from the studies' true units, such as 12 between months and years."


def _python(value: object) -> str:
    """Return a value as Python source, with text in double quotes."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_python(key)}: {_python(item)}" for key, item in value.items()) + "}"
    if value is None:
        return "None"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else label(value)
