"""This module turns the options of a command or a plan into the model that they describe."""

import os
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from .._core import checks, parse
from .._core.errors import InputError
from .._data import Planned, Propensity
from .._data.planned import TIMING
from .._data.published import parse_published, publications
from .._data.steps.options import JOINS, STEPS, requests
from .._models.conjugate.public import Binomial, Normal
from .._models.custom.public import CustomModel
from .._models.front import PublicModel
from .._models.glm.public import GLM
from .._models.glm.registry import FAMILIES
from .._models.survival.public import Survival
from .options import DESIGN, MODEL, Values, only


@dataclass(frozen=True)
class _ModelType:
    """How options make one type of model."""

    label: str
    """What messages call it."""
    model: Callable[..., PublicModel]
    families: Collection[str]
    """The values of the option `family` that select it."""
    takes: set[str]
    """The options that apply to it, besides `current` and `historical`."""
    needs: tuple[str, ...] = ()
    """Those of them that must be given."""
    pair_example: str = ""
    """For a model whose data are pairs of numbers, an example of one."""
    regression_family: str = ""
    """The regression family for the same outcome."""


_ROW_OPTIONS = {"table", "study", "control", "weights", "missing", "size", "allocation", "covariates", *STEPS}
_FORMULA_OPTIONS = {
    "formula",
    "family",
    "deltas",
    "not_borrowed",
    "initial_mean",
    "initial_sd",
    "initial_cov",
    *_ROW_OPTIONS,
}
_SUMMARY_OPTIONS = {"family", "deltas", "treated", "treated_initial", "size", "treated_size"}
_PROGRAM = _ModelType(
    "a Stan program",
    lambda stan, **given: CustomModel(stan, **given),
    (),
    {"stan", "outcome", "data", *_ROW_OPTIONS},
    ("outcome",),
)
_MODEL_TYPES = (
    _ModelType("a regression", GLM, FAMILIES, _FORMULA_OPTIONS, ("formula",)),
    _ModelType(
        "a survival model",
        Survival,
        ["survival"],
        {*_FORMULA_OPTIONS, "baseline", "breaks", "horizon", *TIMING},
        ("formula",),
    ),
    _ModelType(
        "binomial counts",
        Binomial,
        ["binomial"],
        {*_SUMMARY_OPTIONS, "initial"},
        pair_example="30/100 (events/trials)",
        regression_family="logistic",
    ),
    _ModelType(
        "a normal estimate",
        Normal,
        ["normal"],
        {*_SUMMARY_OPTIONS, "historical_patients", "sd", "scale"},
        pair_example="0.09,0.052 (estimate,SE)",
        regression_family="gaussian",
    ),
)


def _model_type(values: Values) -> _ModelType:
    """Return the type of model that the options `stan` and `family` name, or raise InputError."""
    if "stan" in values:
        return _PROGRAM
    if "family" not in values:
        regressions = [
            family for model_type in _MODEL_TYPES if not model_type.pair_example for family in model_type.families
        ]
        raise InputError(
            f"Name the model: a formula with its family ({', '.join(regressions)}), a Stan program (stan), "
            "or the family binomial or normal for summary data."
        )
    by_family = {family: model_type for model_type in _MODEL_TYPES for family in model_type.families}
    family = checks.choice(values["family"], "family", by_family)
    model_type = by_family[family]
    if model_type.pair_example and "formula" in values:
        raise InputError(
            f"The family {family!r} is for {model_type.label}, with no formula. "
            f"For a regression use {model_type.regression_family!r}."
        )
    return model_type


def inapplicable_options(values: Values) -> list[str]:
    """Return the names of the model options that are given, but belong to another type of model."""
    takes = {"current", "historical", *_model_type(values).takes}
    return [name for name in only(values, MODEL, DESIGN) if name not in takes]


def model_maker(values: Values, folder: Path = Path()) -> Callable[[], PublicModel]:
    """Check that the options make a model, and return a function that builds it.

    The model's files are read, relative to `folder`, only when that function is called.
    """
    model_type = _model_type(values)
    given = only(values, MODEL, DESIGN)
    if extra := inapplicable_options(values):
        raise InputError(f"{extra[0]} does not apply to {model_type.label}. Leave it out.")
    _make_planned_arms(given)
    if "treated" in given:
        given.setdefault("current", None)  # a single-arm trial
    if model_type.pair_example:
        given.setdefault("historical", None)  # a prior that needs it says so
    for name in ("current", "historical", *model_type.needs):
        if name not in given:
            raise InputError(f"{name} is missing: {MODEL[name].help[0].lower()}{MODEL[name].help[1:]}")
    if len(model_type.families) == 1:
        del given["family"]
    if "deltas" in given:
        checks.choice(given["deltas"], "value of deltas", ("shared", "each"))
    history = [parse_published(source, "historical") for source in parse.listed(given.get("historical"))]
    if publications(history):
        given["historical"] = history if len(history) > 1 else history[0]
        if model_type.pair_example:
            raise InputError(
                f"Published is the history of a model with a formula. For {model_type.label}, give historical as "
                f"{model_type.pair_example}."
            )
    if model_type.pair_example:
        return _from_summaries(model_type, given)
    if "missing" in given:
        checks.choice(given["missing"], "value of missing", ("error", "drop"))
    if "weights" in given:
        given["weights"] = _weights(given["weights"])
    for name in ("stan", "table") if "table" in given else ("stan", "current", "historical"):
        if name in given:
            given[name] = _located(given[name], folder)
    _check_steps(given, folder)
    return partial(model_type.model, **given)


def _weights(value: Any) -> Any:
    """Return the `Propensity` that a text such as "Propensity(age + stage, trim=True)" states, or else the value."""
    pattern = r"""\s*(?:cbf\.)?Propensity\s*\(\s*(["']?)(.*?)\1\s*(?:,\s*trim\s*=\s*(\w+)\s*)?\)\s*"""
    if not (isinstance(value, str) and (match := re.fullmatch(pattern, value, re.IGNORECASE | re.DOTALL))):
        return value
    trim = checks.choice((match[3] or "false").casefold(), "value of trim", ("true", "false"))
    return Propensity(match[2], trim == "true")


def _check_steps(given: Values, folder: Path) -> None:
    """Check the options that rename, join, recode and filter, and put them in the models' form, in place.

    An empty text, which a plan can write where Python has None, counts as no option.
    """
    count = len(parse.listed(given["historical"]))
    for name in given.keys() & set(STEPS):
        if isinstance(value := given[name], parse.ByStudy):
            value = value.for_each(count, name)
        items = [None if isinstance(item, str) and not item else item for item in parse.listed(value)]
        value = items if isinstance(value, list | tuple) else items[0]
        given[name] = _located(value, folder) if name in JOINS else value
    requests(given, count)


def _make_planned_arms(given: Values) -> None:
    """Replace the options of a planned trial by `Planned` arms under `current` and `treated`, in place."""
    details = {name: given.pop(name) for name in ("allocation", "covariates", *TIMING) if name in given}
    if details and "size" not in given:
        raise InputError(f"{next(iter(details))} describes a planned trial. Give its size too.")
    for size, arm in (("size", "current"), ("treated_size", "treated")):
        if size in given:
            if arm in given:
                raise InputError(f"Give {arm} or {size}, not both.")
            given[arm] = Planned(given.pop(size), **details)


def _from_summaries(model_type: _ModelType, given: Values) -> Callable[[], PublicModel]:
    """Build a `Binomial` or `Normal` from its pairs of numbers, and return a function that gives it."""
    read = partial(parse.pair, example=model_type.pair_example)
    for name in (name for name in ("current", "historical", "treated") if given.get(name) is not None):
        several = name == "historical" and isinstance(given[name], list | tuple)
        given[name] = [read(study, name) for study in given[name]] if several else read(given[name], name)
    if (name := "treated_initial") in given:
        value = given[name]
        given[name] = (
            parse.prior(value, name) if model_type.model is Binomial else parse.pair(value, name, "0,10 (mean,SD)")
        )
    model = model_type.model(**given)
    return lambda: model


def _located(source: Any, folder: Path) -> Any:
    """Return a path, or each of a list, relative to `folder`.

    A list of one becomes its item. Anything else, such as a data frame, is returned as it is.
    """
    if isinstance(source, list | tuple):
        paths = [_located(item, folder) for item in source]
        return paths[0] if len(paths) == 1 else paths
    return folder / os.path.expanduser(source) if isinstance(source, str | os.PathLike) else source
