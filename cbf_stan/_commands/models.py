"""The model that some options describe."""

import os
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from .._core import checks, parse
from .._core.errors import InputError
from .._data import Planned
from .._data.planned import TIMING
from .._data.steps.options import JOINS, STEPS, requests
from .._models.conjugate.public import Binomial, Normal
from .._models.custom.public import CustomModel
from .._models.front import PublicModel
from .._models.glm import FAMILIES
from .._models.glm.public import GLM
from .._models.survival.public import Survival
from .options import DESIGN, MODEL, Values, only


@dataclass(frozen=True)
class _Kind:
    """How options make one kind of model."""

    words: str
    model: Callable[..., PublicModel]
    families: Collection[str]
    takes: set[str]
    needs: tuple[str, ...] = ()
    pair: str = ""
    """For a model whose data are pairs of numbers, an example of one."""
    instead: str = ""
    """The regression family for the same outcome."""


_ROWS = {"table", "study", "control", "missing", "size", "allocation", "covariates", *STEPS}
_FORMULA = {"formula", "family", "deltas", "not_borrowed", "initial_mean", "initial_sd", "initial_cov", *_ROWS}
_SUMMARIES = {"family", "deltas", "treated", "treated_initial", "size", "treated_size"}
_PROGRAM = _Kind(
    "a Stan program",
    lambda stan, **given: CustomModel(stan, **given),
    (),
    {"stan", "outcome", "data", *_ROWS},
    ("outcome",),
)
_KINDS = (
    _Kind("a regression", GLM, FAMILIES, _FORMULA, ("formula",)),
    _Kind(
        "a survival model", Survival, ["survival"], {*_FORMULA, "baseline", "breaks", "horizon", *TIMING}, ("formula",)
    ),
    _Kind(
        "binomial counts",
        Binomial,
        ["binomial"],
        {*_SUMMARIES, "initial"},
        pair="30/100 (events/trials)",
        instead="logistic",
    ),
    _Kind(
        "a normal estimate",
        Normal,
        ["normal"],
        {*_SUMMARIES, "historical_patients", "sd"},
        pair="0.09,0.052 (estimate,SE)",
        instead="gaussian",
    ),
)


def _kind(values: Values) -> _Kind:
    if "stan" in values:
        return _PROGRAM
    if "family" not in values:
        regressions = [family for kind in _KINDS if not kind.pair for family in kind.families]
        raise InputError(
            f"Name the model: a formula with its family ({', '.join(regressions)}), a Stan program (stan), "
            "or the family binomial or normal for summary data."
        )
    kinds = {family: kind for kind in _KINDS for family in kind.families}
    kind = kinds[family := checks.choice(values["family"], "family", kinds)]
    if kind.pair and "formula" in values:
        raise InputError(
            f"The family {family!r} is for {kind.words}, with no formula. For a regression use {kind.instead!r}."
        )
    return kind


def misfits(values: Values) -> list[str]:
    """The model options that are given, but belong to another kind of model."""
    takes = {"current", "historical", *_kind(values).takes}
    return [name for name in only(values, MODEL, DESIGN) if name not in takes]


def model_maker(values: Values, folder: Path = Path()) -> Callable[[], PublicModel]:
    """Check that the options make a model. Its files are read, relative to the folder, only when it is called."""
    kind, given = _kind(values), only(values, MODEL, DESIGN)
    if extra := misfits(values):
        raise InputError(f"{extra[0]} does not apply to {kind.words}. Leave it out.")
    _plan(given)
    for name in ("current", "historical", *kind.needs):
        if name not in given:
            raise InputError(f"{name} is missing: {MODEL[name].help[0].lower()}{MODEL[name].help[1:]}")
    if len(kind.families) == 1:
        del given["family"]
    if "deltas" in given:
        checks.choice(given["deltas"], "value of deltas", ("shared", "each"))
    if kind.pair:
        return _from_summaries(kind, given)
    if "missing" in given:
        checks.choice(given["missing"], "value of missing", ("error", "drop"))
    for name in ("stan", "table") if "table" in given else ("stan", "current", "historical"):
        if name in given:
            given[name] = _located(given[name], folder)
    _steps(given, folder)
    return partial(kind.model, **given)


def _steps(given: Values, folder: Path) -> None:
    """An empty text, which a plan can write where Python has None, is no option."""
    count = len(parse.listed(given["historical"]))
    for name in given.keys() & set(STEPS):
        if isinstance(value := given[name], parse.ByStudy):
            value = value.for_each(count, name)
        items = [None if isinstance(each, str) and not each else each for each in parse.listed(value)]
        value = items if isinstance(value, list | tuple) else items[0]
        given[name] = _located(value, folder) if name in JOINS else value
    requests(given, count)


def _plan(given: Values) -> None:
    """Turn the options of a planned trial into its arms."""
    details = {name: given.pop(name) for name in ("allocation", "covariates", *TIMING) if name in given}
    if details and "size" not in given:
        raise InputError(f"{next(iter(details))} describes a planned trial. Give its size too.")
    for size, arm in (("size", "current"), ("treated_size", "treated")):
        if size in given:
            if arm in given:
                raise InputError(f"Give {arm} or {size}, not both.")
            given[arm] = Planned(given.pop(size), **details)


def _from_summaries(kind: _Kind, given: Values) -> Callable[[], PublicModel]:
    read = partial(parse.pair, example=kind.pair)
    for name in given.keys() & {"current", "historical", "treated"}:
        several = name == "historical" and isinstance(given[name], list | tuple)
        given[name] = [read(each, name) for each in given[name]] if several else read(given[name], name)
    if (name := "treated_initial") in given:
        value = given[name]
        given[name] = parse.prior(value, name) if kind.model is Binomial else parse.pair(value, name, "0,10 (mean,SD)")
    model = kind.model(**given)
    return lambda: model


def _located(source: Any, folder: Path) -> Any:
    if isinstance(source, list | tuple):
        found = [_located(each, folder) for each in source]
        return found[0] if len(found) == 1 else found
    return folder / os.path.expanduser(source) if isinstance(source, str | os.PathLike) else source
