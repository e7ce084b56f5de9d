"""The methods paragraph, and all that is needed to get the report again."""

from typing import Any

from ..._core.priors import CBF, Beta, Fixed, Hypothesis
from ..._results.calibration import Calibration
from ..._results.text import Table
from .blocks import Part, Styled
from .content import Material
from .reproduce import model_settings, python_code

_CITATION = (
    "Macrì Demartino, R., Egidi, L., Torelli, N. and Ntzoufras, I. (2025). Eliciting prior information from clinical "
    "trials via calibrated Bayes factor. Computational Statistics & Data Analysis 209, 108180."
)
_POWER_PRIOR = (
    "The normalized power prior raises the historical likelihood to a weight delta between 0 and 1, multiplies it by "
    "the initial prior, and divides by the integral of that product."
)
_MOST_LISTED = 20


def _model(settings: dict[str, Any], title: str) -> str:
    match settings["model"]:
        case "GLM":
            return f"{title}. The initial prior is normal, with the means and SDs that are given below."
        case "Binomial":
            arms = " Only the control arm borrows." if settings["treated"] else ""
            return f"The events are binomial, with a {Beta(*settings['initial'])} initial prior on each rate.{arms}"
        case "Normal":
            return "Each estimate is normal around theta, with a known standard error and a flat initial prior."
    return f"The likelihood and the initial prior are those of the Stan program {settings['stan']}."


def _selection(calibration: Calibration) -> str:
    replicates = "computed exactly"
    if not calibration._exact:
        replicates = f"estimated from {calibration.diagnostics['replicates']:,} replicates"
    return (
        f"The prior on delta, {calibration.prior}, was chosen from the data by the calibrated Bayes factor (Macrì "
        f"Demartino et al., 2025), among {len(calibration._se):,} hypotheses against {calibration._priors[-1]}, with "
        f"an HPDI mass of {calibration._selection.hpdi:.0%}. The posterior predictive distribution of each log Bayes "
        f"factor was {replicates}."
    )


def _paragraph(material: Material) -> str:
    about, provenance, posterior = material.result._about, material.result._provenance, material.posterior
    priors, sentences = provenance["settings"].get("priors"), [_model(about.settings, about.title), _POWER_PRIOR]
    if material.calibration:
        sentences.append(_selection(material.calibration))
    elif priors:
        sentences.append(f"The priors compared are: {'; '.join(priors)}.")
        if CBF in priors.values():
            sentences.append("CBF is the prior on delta that the calibrated Bayes factor selects from the data.")
    elif posterior and isinstance(posterior.prior, Hypothesis | Fixed):
        sentences.append(f"The prior on delta is {posterior.prior}.")
    elif posterior:
        sentences.append(f"The main analysis borrows through {posterior.prior}.")
    if posterior and posterior._stats:
        chains, draws = posterior._stats["lp"].shape
        sentences.append(f"The posterior was sampled with Stan, in {chains} chains of {draws:,} draws after warmup.")
    if not material.simulation:
        sentences.append("Intervals are highest posterior density intervals (HPDI), and logarithms are natural.")
    version = provenance["versions"]["cbf_stan"]
    return " ".join([*sentences, f"The software is cbf_stan {version}, and the seed {provenance['seed']}."])


def _words(value: Any) -> str:
    if isinstance(value, dict):
        if len(value) > 2 and len(distinct := set(map(_words, value.values()))) == 1:
            return f"{distinct.pop()} for each"
        return "; ".join(f"{name}: {_words(item)}" for name, item in value.items())
    if isinstance(value, list):
        more = f" and {len(value) - _MOST_LISTED:,} more" if len(value) > _MOST_LISTED else ""
        items = (
            f"({_words(item)})" if isinstance(item, list | dict) else _words(item) for item in value[:_MOST_LISTED]
        )
        return ", ".join(items) + more
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _settings(material: Material) -> Table:
    provenance = material.result._provenance
    settings = {"seed": provenance["seed"], **model_settings(material.result), **provenance["settings"]}
    if material.calibration and material.posterior:
        settings |= material.posterior._provenance["settings"]
    defaults = {name: "the default" for name in ("grid", "replicates") if settings.get(name, "") is None}
    rows = [(name, _words(value)) for name, value in (settings | defaults).items() if value not in (None, [], {}, [{}])]
    rows.append(("versions", ", ".join(f"{name} {version}" for name, version in provenance["versions"].items())))
    rows += [(f"SHA-256, {name}", value) for name, value in provenance["data_hashes"].items()]
    return Table(("Setting", "Value"), rows, labels=2)


def methods(material: Material) -> list[Part]:
    return [
        _paragraph(material),
        Styled("note", _CITATION),
        Styled("heading", "To reproduce it"),
        Styled("code", material.command or python_code(material)),
        Styled("heading", "Settings, versions and data"),
        _settings(material),
        Styled("note", "A hash is of the values that the model read, and not of their file."),
    ]
