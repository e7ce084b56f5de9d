"""Values from the text of a flag or from a plan. A reader takes the value and the name to blame. None runs code."""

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
_KINDS = {kind.__name__: kind for kind in typing.get_args(Prior) if kind is not BetaMixture}


def from_text(value: Any) -> Any:
    """The number that a text spells; anything else as it is."""
    if isinstance(value, str) and re.fullmatch(_NUMBER, value.strip()):
        return int(value) if re.fullmatch(r"[-+]?\d{1,30}", value.strip()) else float(value)
    return value


def number(value: Any, name: str) -> float:
    return checks.number(from_text(value), name)


def integer(value: Any, name: str) -> int:
    return checks.integer(from_text(value), name, -1)


def text(value: Any, name: str) -> str:
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be text in quotes, not {value!r:.60}.")
    return str(value)


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, without quotes, not {value!r:.60}.")
    return value


def untouched(value: Any, name: str) -> Any:
    """For data, whose form depends on the model."""
    return value


def listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def texts(value: Any, name: str) -> list[str]:
    return [text(each, name) for each in listed(value)]


def numbers(value: Any, name: str) -> list[float]:
    """From "1,2,3", or a list of numbers or of such texts."""
    pieces = (each.split(",") if isinstance(each, str) else [each] for each in listed(value))
    return [number(item, f"Each value of {name}") for piece in pieces for item in piece]


def sizes(value: Any, name: str) -> int | list[int]:
    """One count, or several as `numbers` takes them."""
    pieces = (each.split(",") if isinstance(each, str) else [each] for each in listed(value))
    found = [integer(item, name) for piece in pieces for item in piece]
    return found[0] if len(found) == 1 else found


def pair(value: Any, name: str, example: str) -> Any:
    """From "30/100" or "0.09,0.052". The model checks anything that is not text."""
    if not isinstance(value, str):
        return value
    match = re.fullmatch(rf"\s*({_NUMBER})\s*[/,]\s*({_NUMBER})\s*", value)
    if not match:
        raise InputError(f"For this family, {name} must be two numbers, such as {example}, not {value!r:.60}.")
    return tuple(map(from_text, match.groups()))


def assignments(value: Any, name: str, first: bool = False) -> dict[str, Any]:
    """From a table, or from texts "NAME=VALUE", which are split at the last "=" or the `first`."""
    if isinstance(value, Mapping):
        return dict(value)
    found: dict[str, Any] = {}
    for each in listed(value):
        key, _, item = (each.partition if first else each.rpartition)("=") if isinstance(each, str) else ("", "", "")
        if not key.strip() or not item.strip():
            raise InputError(f"{name} must have the form NAME=VALUE, not {each!r:.60}.")
        if key.strip() in found:
            raise InputError(f"{name} gives {key.strip()!r} twice. Give it once.")
        found[key.strip()] = from_text(item.strip())
    return found


def renames(value: Any, name: str) -> dict[str, Any]:
    """From a table, or from texts "OLD=NEW"."""
    if isinstance(value, Mapping):
        return dict(value)
    assignments(value, name)  # it refuses any other form, but would read a name such as 01 as a number
    return {old.strip(): new.strip() for old, _, new in (each.rpartition("=") for each in listed(value))}


def recodes(value: Any, name: str) -> dict[str, Any]:
    """From a table, or from texts "COLUMN:OLD=NEW" and "COLUMN=EXPRESSION". OLD or NEW may be blank."""
    if isinstance(value, Mapping):
        return dict(value)
    found: dict[str, Any] = {}
    for each in texts(value, name):
        # Labels such as ">=65" hold an "=" of their own.
        if not (match := re.fullmatch(r"\s*([^:=]*[^:=\s])\s*(?::(.*?)(?<![<>])=(.*)|=(.+))", each, re.DOTALL)):
            raise InputError(f'{name} must have the form arm:PBO=Placebo, or "age=age / 12", not {each!r:.60}.')
        column, old, new, expression = match.groups()
        if column in found and (expression or isinstance(found[column], str) or old.strip() in found[column]):
            raise InputError(f"{name} recodes {column!r} in two ways that overlap. Give one.")
        found[column] = expression or found.get(column, {}) | {old.strip(): new.strip()}
    return found


def condition(value: Any, name: str) -> str:
    if len(given := texts(value, name)) != 1:
        raise InputError(f"{name} takes one condition for a study. Join several with &.")
    return given[0]


@dataclass(frozen=True)
class ByStudy:
    """An option's texts by the number of their historical study, where 0 is every study."""

    read: Callable[[Any, str], Any]
    texts: dict[int, list[str]]

    def for_each(self, count: int, name: str) -> list[Any]:
        if max(self.texts) > count:
            raise InputError(f"{name} names study {max(self.texts)}, but the historical studies number {count}.")
        given = (self.texts.get(0, []) + self.texts.get(number, []) for number in range(1, count + 1))
        return [self.read(each, name) if each else None for each in given]


def by_study(read: Callable[[Any, str], Any]) -> Callable[[Any, str], Any]:
    """A reader that also takes texts which start with a study's number, as "2:", and a plan's entry for each study."""

    def reader(value: Any, name: str) -> Any:
        if isinstance(value, Mapping):
            return read(value, name)
        given, numbered = listed(value), dict[int, list[str]]()
        if not all(isinstance(each, str) for each in given):
            return [read(each, name) if each else None for each in given]
        for each in given:
            match = re.fullmatch(r"\s*([1-9]\d{0,5}):(.*)", each, re.DOTALL)
            numbered.setdefault(int(match[1]) if match else 0, []).append(match[2] if match else each)
        if numbered.keys() - {0}:
            return ByStudy(read, numbered)
        # A repeated flag could as well mean "and", so only a plan's list gives a condition for each study.
        if read is condition and len(given) > 1 and not name.startswith("--"):
            return [each or None for each in given]
        return read(given, name)

    return reader


def array(value: Any, name: str) -> Any:
    try:
        return json.loads(value) if isinstance(value, str) else value
    except (ValueError, RecursionError):
        raise InputError(f"{name} must be numbers, such as 3, [1, 2] or [[4, 0], [0, 4]], not {value!r:.60}.") from None


def constants(value: Any, name: str) -> Any:
    if callable(value):
        return value
    return {key: array(item, f"{key} in {name}") for key, item in assignments(value, name).items()}


def by_coefficient(value: Any, name: str) -> Any:
    """One number, a number for each coefficient in order, or numbers by name."""
    if isinstance(value, Mapping) or any(isinstance(each, str) and "=" in each for each in listed(value)):
        return {key: number(item, f"{key} in {name}") for key, item in assignments(value, name).items()}
    found = numbers(value, name)
    return found[0] if len(found) == 1 else found


def truths(value: Any, name: str) -> list[dict[str, float]]:
    """One setting from each text "NAME=VALUE,NAME=VALUE". A name can hold commas; a number cannot."""
    settings = []
    for each in texts(value, name):
        pieces = re.sub(rf"(=\s*{_NUMBER})\s*,", "\\1\0", each).split("\0")
        settings.append({key: number(item, f"The true {key}") for key, item in assignments(pieces, name).items()})
    return settings


def drift(value: Any, name: str) -> list[float] | dict[str, list[float]]:
    key, _, amounts = text(value, name).rpartition("=")
    return {key.strip(): numbers(amounts, name)} if key else numbers(amounts, name)


def allocation(value: Any, name: str) -> dict[str, dict[Any, float]]:
    """From "treatment=0:1,1:2"."""
    column, _, arms = text(value, name).partition("=")
    pairs = [arm.rpartition(":") for arm in arms.split(",")]
    ratios = {from_text(arm.strip()): number(ratio, f"A ratio in {name}") for arm, _, ratio in pairs if arm.strip()}
    if len(ratios) < len(pairs):
        raise InputError(f"{name} must give a column, then each arm once with its ratio, as in treatment=0:1,1:2.")
    return {column.strip(): ratios}


def prior(value: Any, name: str) -> Prior | str:
    """A prior as it prints: "Beta(6, 0.5)", "0.5 Beta(0.5, 6) + 0.5 Beta(6, 0.5)", "SAM(0.1)" or "CBF"."""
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
        return BetaMixture([_single(term[2], name) for term in weighted], [float(term[1]) for term in weighted])
    return _single(written, name)


def _pieces(arguments: str) -> list[str]:
    """Split at the commas that no bracket holds."""
    pieces, depth = [""], 0
    for letter in arguments:
        depth += (letter in "([") - (letter in ")]")
        if letter == "," and not depth:
            pieces.append("")
        else:
            pieces[-1] += letter
    return pieces if arguments.strip() else []


def _argument(value: Any, name: str) -> Any:
    """A number, the components of a mixture, or the prior that is SAM's informative part."""
    if isinstance(value, str) and value.startswith("["):
        return array(value.replace("(", "[").replace(")", "]"), f"The components in {name}")
    return _single(value, name) if isinstance(value, str) and re.match(r"(?i)(MAP|ControlPrior)\b", value) else value


def _single(written: str, name: str) -> Any:
    match = re.fullmatch(r"(\w+)\s*(?:\((.*)\))?\s*", written, re.DOTALL) if written.count("(") < 200 else None
    if not match:
        raise InputError(
            f'Cannot read the prior {written!r:.60} in {name}. Write it as "Beta(6, 0.5)" or "Fixed(0.5)".'
        )
    kind = next((kind for known, kind in _KINDS.items() if known.casefold() == match[1].casefold()), None)
    if kind is None:
        raise InputError(f"Unknown prior {match[1]!r} in {name}. {suggest(match[1], _KINDS)}")
    pieces = _pieces(match[2] or "")
    ordered = [from_text(piece) for piece in pieces if "=" not in piece]
    named = assignments([piece for piece in pieces if "=" in piece], name, first=True)
    named = {key: _argument(item, name) for key, item in named.items()}
    signature = inspect.signature(kind)
    try:
        signature.bind(*ordered, **named)
    except TypeError as error:
        takes = ", ".join(signature.parameters) or "no arguments"
        raise InputError(f"Cannot read the prior {written!r:.60}: {error}. {kind.__name__} takes {takes}.") from None
    return kind(*ordered, **named)


def priors(value: Any, name: str) -> list[Prior | str]:
    return [prior(each, name) for each in listed(value)]


def grid(value: Any, name: str) -> list[Any]:
    """Priors; or shapes, which stand for every Beta(a, b) with both among them."""
    given = listed(value)
    if not given or any(isinstance(each, Prior) or (isinstance(each, str) and "(" in each) for each in given):
        return priors(given, name)
    shapes = list(dict.fromkeys(numbers(given, name)))
    if len(shapes) ** 2 > limits.GRID:
        raise InputError(f"{len(shapes):,} shapes make more than the limit of {limits.GRID:,} hypotheses. Use fewer.")
    return [Beta(a, b) for b in shapes for a in shapes]
