"""Python code that gives a report again, written from the provenance."""

import re
from dataclasses import dataclass
from typing import Any

from ..._core import parse
from ..._core.priors import Beta, BetaMixture
from ..._evidence.stan import Sampling
from ..._models.glm.families import FAMILIES
from ..._results.result import Result
from .content import Material, sampling_of

_WIDTH = 88
_LONGEST_GRID = 150


@dataclass(frozen=True)
class _Code:
    text: str

    def __repr__(self) -> str:
        return self.text


def model_settings(result: Result) -> dict[str, Any]:
    settings = dict(result._provenance["model"])
    if isinstance(data := settings.get("data"), dict) and "<array>" in data.values():
        settings["data"] = "<dict>"
    if result._about.planned and settings["model"] == "Binomial":
        settings |= {arm: _Code(f"cbf.Planned({settings[arm][1]})") for arm in ("current", "treated") if settings[arm]}
    return settings


def _prior(text: str) -> Any:
    prior = parse.prior(text, "prior")
    if isinstance(prior, BetaMixture):
        return _Code(f"cbf.BetaMixture({[_prior(part._text) for part in prior.components]}, {list(prior.weights)})")
    return prior if isinstance(prior, str) else _Code(f"cbf.{text}")


def _call(start: str, *ordered: Any, **named: Any) -> str:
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
    return f"{start}(\n" + "".join(f"    {each},\n" for each in lines) + ")"


def _model(result: Result, supplied: list[str]) -> str:
    """What no file holds, such as a DataFrame, becomes a variable, and its name is added to `supplied`."""
    settings = model_settings(result)
    kind = settings.pop("model")
    settings.pop("planned", None)
    for name in ("current", "historical", "table", "data"):
        sources = parse.listed(settings.get(name))
        if any(isinstance(each, str) and re.fullmatch(r"<\w+>", each) for each in sources):
            settings[name] = _Code(name)
            supplied.append(name)
    if kind == "Binomial":
        settings["initial"] = _prior(Beta(*settings["initial"])._text)
    if covariance := settings.get("initial_cov"):
        settings["initial_sd"] = dict(list(settings["initial_sd"].items())[len(covariance) :])
    for name in settings.keys() & {"initial_mean", "initial_sd"}:
        # One number sets the coefficients, and leaves an auxiliary parameter at its default.
        if not (covariance or FAMILIES[settings["family"]].auxiliary) and len(set(settings[name].values())) == 1:
            settings[name] = next(iter(settings[name].values()))
    if control := settings.get("control"):
        truths = {"True": True, "False": False}
        settings["control"] = {name: truths.get(value, parse.from_text(value)) for name, value in control.items()}
    ordered = [settings.pop("stan")] if "stan" in settings else []
    return _call(f"model = cbf.{kind}", *ordered, **settings)


def _analysis(provenance: dict[str, Any], supplied: list[str]) -> list[str]:
    settings = dict(provenance["settings"])
    for name in settings.keys() & {"prior", "null"}:
        settings[name] = _prior(settings[name])
    if "priors" in settings:
        settings["priors"] = {label: _prior(text) for label, text in settings["priors"].items()}
    if len(grid := settings.get("grid") or []) > _LONGEST_GRID:
        settings["grid"] = _Code("grid")
        supplied.append("grid")
    elif grid:
        settings["grid"] = list(map(_prior, grid))
    after = []
    if first := settings.pop("reselected_from", None):
        after, settings["hpdi"] = [f"result = result.reselect({settings['hpdi']})"], first
    return [
        _call(f"result = cbf.{provenance['function']}", _Code("model"), seed=provenance["seed"], **settings),
        *after,
    ]


def python_code(material: Material) -> str:
    provenance, rule, posterior = material.result._provenance, material.rule, material.posterior
    supplied: list[str] = []
    lines = [_model(material.result, supplied), *_analysis(provenance, supplied)]
    if material.calibration and posterior and (sampling := sampling_of(posterior)) != Sampling():
        lines.append("# This page's posterior. The last line fits one with the default chains, draws and warmup.")
        run = {"seed": provenance["seed"], "engine": provenance["settings"]["engine"]}
        lines.append(_call("posterior = cbf.fit", _Code("model"), _Code("result.prior"), **sampling.settings(), **run))
    options: dict[str, Any] = {"effect": material.effect} if posterior and not material.guessed else {}
    if posterior and rule:
        options |= ({rule.side: rule.threshold} if material.asked else {}) | {"level": rule.level}
    first = [f"# First define, as in the original analysis: {', '.join(supplied)}"] if supplied else []
    return "\n".join(["import cbf_stan as cbf", "", *first, *lines, _call("result.report", "report.html", **options)])
