"""The model that some options describe."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from .._core import checks, parse
from .._core.errors import InputError
from .._data import Planned
from .._models.conjugate.binomial import Binomial
from .._models.conjugate.normal import Normal
from .._models.custom.model import CustomModel
from .._models.glm.families import FAMILIES
from .._models.glm.model import GLM
from .._models.model import Model
from .options import DESIGN, MODEL, Values, only

_ROWS = {"table", "study", "control", "missing", "size", "allocation", "covariates"}
_TAKES = {
    "a regression": {"formula", "family", "not_borrowed", "initial_mean", "initial_sd", "initial_cov", *_ROWS},
    "a Stan program": {"stan", "outcome", "data", *_ROWS},
    "binomial counts": {"family", "treated", "initial", "size", "treated_size"},
    "a normal estimate": {"family", "historical_patients"},
}
_SUMMARIES = {"binomial": ("binomial counts", "logistic"), "normal": ("a normal estimate", "gaussian")}


def _kind(values: Values) -> str:
    if "stan" in values:
        return "a Stan program"
    if "family" not in values:
        raise InputError(
            f"Name the model: a formula with its family ({', '.join(FAMILIES)}), a Stan program (stan), "
            "or the family binomial or normal for summary data."
        )
    family = checks.choice(values["family"], "family", [*FAMILIES, *_SUMMARIES])
    if family not in _SUMMARIES:
        return "a regression"
    kind, regression = _SUMMARIES[family]
    if "formula" in values:
        raise InputError(f"The family {family!r} is for {kind}, with no formula. For a regression use {regression!r}.")
    return kind


def misfits(values: Values) -> list[str]:
    """The model options that are given, but belong to another kind of model."""
    takes = {"current", "historical", *_TAKES[_kind(values)]}
    return [name for name in only(values, MODEL, DESIGN) if name not in takes]


def model_maker(values: Values, folder: Path = Path()) -> Callable[[], Model]:
    """Check that the options make a model. Its files are read, relative to the folder, only when it is called."""
    kind, given = _kind(values), only(values, MODEL, DESIGN)
    if extra := misfits(values):
        raise InputError(f"{extra[0]} does not apply to {kind}. Leave it out.")
    _plan(given)
    needs = {"a regression": ["formula"], "a Stan program": ["outcome"]}.get(kind, [])
    for name in ("current", "historical", *needs):
        if name not in given:
            raise InputError(f"{name} is missing: {MODEL[name].help[0].lower()}{MODEL[name].help[1:]}")
    if given.get("family") in _SUMMARIES:
        return _from_summaries(given)
    if "missing" in given:
        checks.choice(given["missing"], "value of missing", ("error", "drop"))
    for name in ("stan", "table") if "table" in given else ("stan", "current", "historical"):
        if name in given:
            given[name] = _located(given[name], folder)
    return partial(CustomModel, given.pop("stan"), **given) if "stan" in given else partial(GLM, **given)


def _plan(given: Values) -> None:
    """Turn the options of a planned trial into its arms."""
    details = {name: given.pop(name) for name in ("allocation", "covariates") if name in given}
    if details and "size" not in given:
        raise InputError(f"{next(iter(details))} describes a planned trial. Give its size too.")
    for size, arm in (("size", "current"), ("treated_size", "treated")):
        if size in given:
            if arm in given:
                raise InputError(f"Give {arm} or {size}, not both.")
            given[arm] = Planned(given.pop(size), **details)


def _from_summaries(given: Values) -> Callable[[], Model]:
    binomial = given.pop("family") == "binomial"
    read = partial(parse.pair, example="30/100 (events/trials)" if binomial else "0.09,0.052 (estimate,SE)")
    for name in given.keys() & {"current", "historical", "treated"}:
        several = name == "historical" and isinstance(given[name], list | tuple)
        given[name] = [read(each, name) for each in given[name]] if several else read(given[name], name)
    model = (Binomial if binomial else Normal)(**given)
    return lambda: model


def _located(source: Any, folder: Path) -> Any:
    if isinstance(source, list | tuple):
        found = [_located(each, folder) for each in source]
        return found[0] if len(found) == 1 else found
    return folder / os.path.expanduser(source) if isinstance(source, str | os.PathLike) else source
