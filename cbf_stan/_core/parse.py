"""Readers that turn the text of a flag, or an entry of a plan, into a checked value. None of them runs code.

A reader takes the value and the `name` of its option, which its errors quote. A "table" is a plan's dict.
"""

import inspect
import json
import os
import re
import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from . import checks, limits
from .errors import InputError, suggest
from .priors import CBF, Beta, BetaMixture, Prior

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_PRIOR_CLASSES = {kind.__name__: kind for kind in typing.get_args(Prior) if kind is not BetaMixture}
"""The priors that are written as NAME(ARGUMENTS), by name. A mixture is written as a sum."""


def from_text(value: Any) -> Any:
    """Return the number that a text spells, and anything else as it is."""
    if isinstance(value, str) and re.fullmatch(_NUMBER, value.strip()):
        return int(value) if re.fullmatch(r"[-+]?\d{1,30}", value.strip()) else float(value)
    return value


def number(value: Any, name: str) -> float:
    """Return a finite number, from a number or its text."""
    return checks.number(from_text(value), name)


def integer(value: Any, name: str) -> int:
    """Return a whole number of at least -1, from a number or its text."""
    return checks.integer(from_text(value), name, -1)


def text(value: Any, name: str) -> str:
    """Return a text or a path as a string, and refuse anything else."""
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be text in quotes, not {value!r:.60}.")
    return str(value)


def flag(value: Any, name: str) -> bool:
    """Return True or False, and refuse anything else."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, without quotes, not {value!r:.60}.")
    return value


def untouched(value: Any, name: str) -> Any:
    """Return the value as it is. This is the reader for data, whose form depends on the model."""
    return value


def listed(value: Any) -> list[Any]:
    """Return a list or a tuple as a list, and anything else as a list of that one item."""
    return list(value) if isinstance(value, list | tuple) else [value]


def texts(value: Any, name: str) -> list[str]:
    """Return a list of strings, from one text or several."""
    return [text(item, name) for item in listed(value)]


def numbers(value: Any, name: str) -> list[float]:
    """Return a list of numbers, from "1,2,3", or from a list of numbers or of such texts."""
    pieces = (entry.split(",") if isinstance(entry, str) else [entry] for entry in listed(value))
    return [number(item, f"Each value of {name}") for piece in pieces for item in piece]


def sizes(value: Any, name: str) -> int | list[int]:
    """Return one count, or a list of several, which are written as for `numbers`."""
    pieces = (entry.split(",") if isinstance(entry, str) else [entry] for entry in listed(value))
    counts = [integer(item, name) for piece in pieces for item in piece]
    return counts[0] if len(counts) == 1 else counts


def pair(value: Any, name: str, example: str) -> Any:
    """Return two numbers, from "30/100" or "0.09,0.052". Anything but text is left for the model to check."""
    if not isinstance(value, str):
        return value
    match = re.fullmatch(rf"\s*({_NUMBER})\s*[/,]\s*({_NUMBER})\s*", value)
    if not match:
        raise InputError(f"For this family, {name} must be two numbers, such as {example}, not {value!r:.60}.")
    return tuple(map(from_text, match.groups()))


def assignments(value: Any, name: str, first: bool = False) -> dict[str, Any]:
    """Return a dict, from a table or from texts "NAME=VALUE", in which a value that spells a number becomes one.

    A text is split at its last "=", or with `first` at its first.
    """
    if isinstance(value, Mapping):
        return dict(value)
    assigned: dict[str, Any] = {}
    for entry in listed(value):
        key, _, item = (entry.partition if first else entry.rpartition)("=") if isinstance(entry, str) else ("", "", "")
        if not key.strip() or not item.strip():
            raise InputError(f"{name} must have the form NAME=VALUE, not {entry!r:.60}.")
        if key.strip() in assigned:
            raise InputError(f"{name} gives {key.strip()!r} twice. Give it once.")
        assigned[key.strip()] = from_text(item.strip())
    return assigned


def renames(value: Any, name: str) -> dict[str, Any]:
    """Return the new names by the old, from a table or from texts "OLD=NEW"."""
    if isinstance(value, Mapping):
        return dict(value)
    assignments(value, name)  # it refuses any other form, but would read a name such as 01 as a number
    return {old.strip(): new.strip() for old, _, new in (entry.rpartition("=") for entry in listed(value))}


def recodes(value: Any, name: str) -> dict[str, Any]:
    """Return each column's recoding, which is a dict of new values by the old, or an expression.

    They come from a table, or from texts "COLUMN:OLD=NEW" and "COLUMN=EXPRESSION". OLD or NEW may be blank.
    """
    if isinstance(value, Mapping):
        return dict(value)
    by_column: dict[str, Any] = {}
    for entry in texts(value, name):
        # Labels such as ">=65" hold an "=" of their own.
        if not (match := re.fullmatch(r"\s*([^:=]*[^:=\s])\s*(?::(.*?)(?<![<>])=(.*)|=(.+))", entry, re.DOTALL)):
            raise InputError(f'{name} must have the form arm:PBO=Placebo, or "age=age / 12", not {entry!r:.60}.')
        column, old, new, expression = match.groups()
        if column in by_column and (
            expression or isinstance(by_column[column], str) or old.strip() in by_column[column]
        ):
            raise InputError(f"{name} recodes {column!r} in two ways that overlap. Give one.")
        by_column[column] = expression or by_column.get(column, {}) | {old.strip(): new.strip()}
    return by_column


def condition(value: Any, name: str) -> str:
    """Return the text of the one condition that chooses a study's rows."""
    if len(given := texts(value, name)) != 1:
        raise InputError(f"{name} takes one condition for a study. Join several with &.")
    return given[0]


@dataclass(frozen=True)
class ByStudy:
    """An option's texts by the number of their historical study, where 0 is every study."""

    read: Callable[[Any, str], Any]
    texts: dict[int, list[str]]

    def for_each(self, count: int, name: str) -> list[Any]:
        """Return the option's value for each of `count` historical studies, with None for a study that has none."""
        if max(self.texts) > count:
            raise InputError(f"{name} names study {max(self.texts)}, but the historical studies number {count}.")
        given = (self.texts.get(0, []) + self.texts.get(number, []) for number in range(1, count + 1))
        return [self.read(study_texts, name) if study_texts else None for study_texts in given]


def by_study(read: Callable[[Any, str], Any]) -> Callable[[Any, str], Any]:
    """Return a reader like `read` that also takes a value for each historical study.

    Texts that start with a study's number, as "2:", give a `ByStudy`. A plan's entry for each study gives a list.
    """

    def reader(value: Any, name: str) -> Any:
        if isinstance(value, Mapping):
            return read(value, name)
        given = listed(value)
        numbered: dict[int, list[str]] = {}
        if not all(isinstance(entry, str) for entry in given):
            return [read(entry, name) if entry else None for entry in given]
        for entry in given:
            match = re.fullmatch(r"\s*([1-9]\d{0,5}):(.*)", entry, re.DOTALL)
            numbered.setdefault(int(match[1]) if match else 0, []).append(match[2] if match else entry)
        if numbered.keys() - {0}:
            return ByStudy(read, numbered)
        # A repeated flag could as well mean "and", so only a plan's list gives a condition for each study.
        if read is condition and len(given) > 1 and not name.startswith("--"):
            return [entry or None for entry in given]
        return read(given, name)

    return reader


def array(value: Any, name: str) -> Any:
    """Return a number or nested lists, from JSON text. Anything but text is returned as it is."""
    try:
        return json.loads(value) if isinstance(value, str) else value
    except (ValueError, RecursionError):
        raise InputError(f"{name} must be numbers, such as 3, [1, 2] or [[4, 0], [0, 4]], not {value!r:.60}.") from None


def constants(value: Any, name: str) -> Any:
    """Return a Stan program's constants by name, from `assignments` of arrays. A function is returned as it is."""
    if callable(value):
        return value
    return {key: array(item, f"{key} in {name}") for key, item in assignments(value, name).items()}


def by_coefficient(value: Any, name: str) -> Any:
    """Return one number, a list with a number for each coefficient in order, or a dict of numbers by name."""
    if isinstance(value, Mapping) or any(isinstance(entry, str) and "=" in entry for entry in listed(value)):
        return {key: number(item, f"{key} in {name}") for key, item in assignments(value, name).items()}
    in_order = numbers(value, name)
    return in_order[0] if len(in_order) == 1 else in_order


def truths(value: Any, name: str) -> list[dict[str, float]]:
    """Return a dict of true values from each text "NAME=VALUE,NAME=VALUE". A name can hold commas; a number cannot."""
    settings = []
    for entry in texts(value, name):
        pieces = re.sub(rf"(=\s*{_NUMBER})\s*,", "\\1\0", entry).split("\0")
        settings.append({key: number(item, f"The true {key}") for key, item in assignments(pieces, name).items()})
    return settings


def drift(value: Any, name: str) -> list[float] | dict[str, list[float]]:
    """Return the drifts: a list from "-0.2,0,0.2", or a dict of one name to a list from "NAME=-0.2,0,0.2"."""
    key, _, amounts = text(value, name).rpartition("=")
    return {key.strip(): numbers(amounts, name)} if key else numbers(amounts, name)


def allocation(value: Any, name: str) -> dict[str, dict[Any, float]]:
    """Return a column's name with each arm's ratio, as {"treatment": {0: 1, 1: 2}} from "treatment=0:1,1:2"."""
    column, _, arms = text(value, name).partition("=")
    pairs = [arm.rpartition(":") for arm in arms.split(",")]
    ratios = {from_text(arm.strip()): number(ratio, f"A ratio in {name}") for arm, _, ratio in pairs if arm.strip()}
    if len(ratios) < len(pairs):
        raise InputError(f"{name} must give a column, then each arm once with its ratio, as in treatment=0:1,1:2.")
    return {column.strip(): ratios}


def prior(value: Any, name: str) -> Prior | str:
    """Return a prior from its text: "Beta(6, 0.5)", "0.5 Beta(0.5, 6) + 0.5 Beta(6, 0.5)", "SAM(0.1)" or "CBF"."""
    if isinstance(value, Prior):
        return value
    written = text(value, name).strip()
    if written.upper() == CBF:
        return CBF
    terms = [re.fullmatch(rf"\s*({_NUMBER})\s*\*?\s*([A-Za-z].*)", term) for term in re.split(r"(?<=\))\s*\+", written)]
    if weighted := [term for term in terms if term]:
        if len(weighted) < len(terms):
            raise InputError(
                f"Each part of the mixture in {name} needs a weight, as in 0.5 Beta(1, 6) + 0.5 Beta(6, 1)."
            )
        return BetaMixture([_single_prior(term[2], name) for term in weighted], [float(term[1]) for term in weighted])
    return _single_prior(written, name)


def _split_arguments(arguments: str) -> list[str]:
    """Return the text of each argument, by splitting at the commas that no bracket holds."""
    pieces, depth = [""], 0
    for letter in arguments:
        depth += (letter in "([") - (letter in ")]")
        if letter == "," and not depth:
            pieces.append("")
        else:
            pieces[-1] += letter
    return pieces if arguments.strip() else []


def _prior_argument(value: Any, name: str) -> Any:
    """Return a prior's named argument: a number, the components of a mixture, or SAM's informative prior."""
    if isinstance(value, str) and value.startswith("["):
        return array(value.replace("(", "[").replace(")", "]"), f"The components in {name}")
    return (
        _single_prior(value, name) if isinstance(value, str) and re.match(r"(?i)(MAP|ControlPrior)\b", value) else value
    )


def _single_prior(written: str, name: str) -> Any:
    """Return the prior that is written as NAME or NAME(ARGUMENTS). The name's case does not matter."""
    match = re.fullmatch(r"(\w+)\s*(?:\((.*)\))?\s*", written, re.DOTALL) if written.count("(") < 200 else None
    if not match:
        raise InputError(
            f'Cannot read the prior {written!r:.60} in {name}. Write it as "Beta(6, 0.5)" or "Fixed(0.5)".'
        )
    prior_class = {known.casefold(): cls for known, cls in _PRIOR_CLASSES.items()}.get(match[1].casefold())
    if prior_class is None:
        raise InputError(f"Unknown prior {match[1]!r} in {name}. {suggest(match[1], _PRIOR_CLASSES)}")
    pieces = _split_arguments(match[2] or "")
    ordered = [from_text(piece) for piece in pieces if "=" not in piece]
    named = assignments([piece for piece in pieces if "=" in piece], name, first=True)
    named = {key: _prior_argument(item, name) for key, item in named.items()}
    signature = inspect.signature(prior_class)
    try:
        signature.bind(*ordered, **named)
    except TypeError as error:
        takes = ", ".join(signature.parameters) or "no arguments"
        raise InputError(
            f"Cannot read the prior {written!r:.60}: {error}. {prior_class.__name__} takes {takes}."
        ) from None
    return prior_class(*ordered, **named)


def priors(value: Any, name: str) -> list[Prior | str]:
    """Return a list of priors, from one or several as `prior` reads them."""
    return [prior(entry, name) for entry in listed(value)]


def grid(value: Any, name: str) -> list[Any]:
    """Return a calibration's hypotheses: from priors, or from shapes, which give every Beta(a, b) among them."""
    given = listed(value)
    if not given or any(isinstance(entry, Prior) or (isinstance(entry, str) and "(" in entry) for entry in given):
        return priors(given, name)
    shapes = list(dict.fromkeys(numbers(given, name)))
    if len(shapes) ** 2 > limits.GRID:
        raise InputError(f"{len(shapes):,} shapes make more than the limit of {limits.GRID:,} hypotheses. Use fewer.")
    return [Beta(a, b) for b in shapes for a in shapes]
