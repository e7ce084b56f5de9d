"""Write the Python code that gives a report again, from the result's provenance."""

import re
from typing import Any

from ..._core import parse
from ..._core.priors import BetaMixture, as_typed
from ..._data.published import parse_published
from ..._data.steps.options import JOINS
from ..._evidence.stan import Sampling
from ..._models.origins import Code
from ..._models.registry import model_class_of
from ..._results.report import ReportContent
from ..._results.result import ResultRecord

_WIDTH = 88
"""The width of a line of code, in characters."""
_LONGEST_GRID = 150
"""A grid with more priors than this is not written out, and the reader must supply it."""


def model_settings(result: ResultRecord) -> dict[str, Any]:
    """Return a copy of the model's settings, in which Stan data that hold an array become the placeholder "<dict>"."""
    settings = dict(result.provenance["model"])
    if isinstance(data := settings.get("data"), dict) and "<array>" in data.values():
        settings["data"] = "<dict>"
    return settings


def _prior(text: str) -> Any:
    """Return the code that builds a prior from its stored text. A name, such as "CBF", stays a string."""
    prior = parse.prior(text, "prior")
    if isinstance(prior, BetaMixture):
        return Code(f"cbf.BetaMixture({[_prior(as_typed(part)) for part in prior.components]}, {list(prior.weights)})")
    return prior if isinstance(prior, str) else Code(f"cbf.{text}".replace("informative=", "informative=cbf."))


def _call(start: str, *ordered: Any, **named: Any) -> str:
    """Return the code of a call, wrapped to the width, without the named arguments that are None or empty.

    `start` is all that comes before the opening bracket.
    """
    given = {name: value for name, value in named.items() if value not in (None, [], {})}
    arguments = [*map(repr, ordered), *(f"{name}={value!r}" for name, value in given.items())]
    if len(line := f"{start}({', '.join(arguments)})") <= _WIDTH:
        return line
    lines = [arguments[0]]
    for argument in arguments[1:]:
        if len(lines[-1] + argument) + 7 <= _WIDTH:
            lines[-1] += f", {argument}"
        else:
            lines.append(argument)
    return f"{start}(\n" + "".join(f"    {line_of_arguments},\n" for line_of_arguments in lines) + ")"


def _planned(plan: dict[str, Any]) -> Code:
    """Return the code of a `Planned` study from its stored settings, which this changes.

    Stored keys are text, whatever the arms' values were, so they are read back into values.
    """
    truths = {"True": True, "False": False}
    plan["allocation"] = {
        column: {truths.get(arm, parse.from_text(arm)): ratio for arm, ratio in ratios.items()}
        for column, ratios in (plan["allocation"] or {}).items()
    }
    size = plan.pop("size")
    plan["seed"] = plan["seed"] or None
    return Code(" ".join(_call("cbf.Planned", size, **plan).split("\n    ")).replace("( ", "(", 1).replace(",\n)", ")"))


def _model(result: ResultRecord, supplied: list[str]) -> str:
    """Return the statement that builds the result's model.

    What no file holds, such as a DataFrame, becomes a variable, and its name is added to `supplied`.
    """
    settings = model_class_of(result.info).arguments(model_settings(result), result.info.planned)
    settings |= result.info.initial_arguments
    class_name = settings.pop("model")
    plan = settings.pop("planned", {})
    if "size" in plan and not re.fullmatch(r"<\w+>", plan["covariates"] or ""):
        settings["current"] = _planned(dict(plan))
    for name in ("current", "historical", "table", *JOINS, "data"):
        sources = parse.listed(settings.get(name))
        if any(isinstance(source, str) and re.fullmatch(r"<\w+>", source) for source in sources):
            settings[name] = Code(name)
            supplied.append(name)
    if result.info.published:
        texts = parse.listed(settings["historical"])
        studies = [Code(f"cbf.{parse_published(text, 'historical')!r}") for text in texts]
        settings["historical"] = studies if len(studies) > 1 else studies[0]
    if control := settings.get("control"):
        truths = {"True": True, "False": False}
        settings["control"] = {name: truths.get(value, parse.from_text(value)) for name, value in control.items()}
    if isinstance(weights := settings.get("weights"), dict):
        settings["weights"] = Code(_call("cbf.Propensity", weights["propensity"], trim=weights["trim"] or None))
    if settings.get("breaks") == []:  # one interval, which is not the default
        settings["breaks"] = Code("[]")
    ordered = [settings.pop("stan")] if "stan" in settings else []
    return _call(f"model = cbf.{class_name}", *ordered, **settings)


def _analysis(provenance: dict[str, Any], supplied: list[str]) -> list[str]:
    """Return the statements that run the analysis. The names that the reader must define are added to `supplied`."""
    settings = dict(provenance["settings"])
    for name in settings.keys() & {"prior", "null"}:
        settings[name] = _prior(settings[name])
    if "priors" in settings:
        settings["priors"] = {label: _prior(text) for label, text in settings["priors"].items()}
    if len(grid := settings.get("grid") or []) > _LONGEST_GRID:
        settings["grid"] = Code("grid")
        supplied.append("grid")
    elif grid:
        settings["grid"] = list(map(_prior, grid))
    if settings.get("truth") == "<draws>":
        settings["truth"] = Code("draws")
        supplied.append("draws")
    if provenance["function"] == "balance":  # it samples nothing, so it takes no seed and no engine
        settings = {}
    after = []
    if first_hpdi := settings.pop("reselected_from", None):
        after = [f"result = result.reselect({settings['hpdi']})"]
        settings["hpdi"] = first_hpdi
    return [
        _call(f"result = cbf.{provenance['function']}", Code("model"), seed=provenance["seed"], **settings),
        *after,
    ]


def python_code(content: ReportContent) -> str:
    """Return a script that builds the model, runs the analysis and writes the report."""
    provenance, rule, posterior = content.result.provenance, content.rule, content.posterior
    supplied: list[str] = []
    lines = [_model(content.result, supplied), *_analysis(provenance, supplied)]
    if (sampling := content.sampling) and sampling != Sampling():
        lines.append("# This page's posterior. The last line fits one with the default chains, draws and warmup.")
        run = {"seed": provenance["seed"], "engine": provenance["settings"]["engine"]}
        lines.append(_call("posterior = cbf.fit", Code("model"), Code("result.prior"), **sampling.settings(), **run))
    options: dict[str, Any] = {"effect": content.effect} if posterior and not content.effect_is_guessed else {}
    if posterior and rule:
        options |= ({rule.side: rule.threshold} if content.side_was_given else {}) | {"level": rule.level}
    first = [f"# First define, as in the original analysis: {', '.join(supplied)}"] if supplied else []
    return "\n".join(["import cbf_stan as cbf", "", *first, *lines, _call("result.report", "report.html", **options)])
