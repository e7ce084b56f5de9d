"""The last section of a report: the methods paragraph, and all that is needed to get the report again."""

from typing import Any

from ..._core import parse
from ..._core.model_info import Weighting
from ..._core.priors import CBF, MAP, SAM, ControlPrior, EmpiricalBayes, Fixed, Hypothesis, Prior
from ..._data.steps.options import STEPS
from ..._models.registry import model_class_of
from ..._results.calibration import CalibrationRecord
from ..._results.report import ReportContent
from ..._results.studies import map_sentence
from ..._results.text import TextTable
from .blocks import ReportBlock, Styled
from .reproduce import model_settings, python_code

_CITATION = (
    "Macrì Demartino, R., Egidi, L., Torelli, N. and Ntzoufras, I. (2025). Eliciting prior information from clinical "
    "trials via calibrated Bayes factor. Computational Statistics & Data Analysis 209, 108180."
)
_POWER_PRIOR = (
    "The normalized power prior raises the historical likelihood to a weight delta between 0 and 1, multiplies it by "
    "the initial prior, and divides by the integral of that product."
)
_MAP = (
    "In the meta-analytic-predictive (MAP) prior, each study's parameter (for a rate, its logit) is normal around a "
    "common mean with SD tau, and the current study's is one more draw from that distribution."
)
_CONTROL_PRIOR = (
    "ControlPrior is a mixture given as the prior on the control arm. The historical data are not used again in it."
)
_PUBLISHED = {
    "effect": (
        "The history is known only from publication. Its likelihood is that of a normal estimate of the treatment's "
        "coefficient, with a known standard error, and it informs no other parameter."
    ),
    "control arm": (
        "The history is known only from publication. Its likelihood is that of the control arm's summary, given that "
        "arm's mean outcome averaged over the current patients, which assumes a like population. The intercept's "
        "initial prior is put on the link of that mean, and the history informs no other parameter."
    ),
}
_ELIR = (
    "The prior's effective sample size is its expected local information ratio (ELIR): the prior mean of minus the "
    "second derivative of its log density, over one patient's Fisher information."
)
_INTERVALS = "An effect is given by its posterior median and its equal-tailed interval"
_MOST_LISTED = 20
"""The most items of a list that the table of settings shows."""


def _definitions(prior: Prior | str, weighting: Weighting) -> list[str]:
    """Return the sentences that a reader needs about a prior, beyond its name. Some may be empty."""
    if isinstance(prior, SAM) and prior.informative:
        mixed = "SAM mixes its informative part with a vague one, at a weight that falls as the outcomes conflict."
        return [mixed, *_definitions(prior.informative, weighting)]
    if isinstance(prior, MAP):
        vague = "With a weight below 1, the rest of the prior is a vague part."
        return [_MAP, vague] if prior.weight < 1 else [_MAP]
    if isinstance(prior, EmpiricalBayes):
        return [weighting.empirical_bayes_sentence]
    if isinstance(prior, Fixed):
        return [weighting.fixed_sentence]
    return [_CONTROL_PRIOR] if isinstance(prior, ControlPrior) else []


def _selection(calibration: CalibrationRecord) -> str:
    """Return the sentences that say how the calibration chose its prior."""
    replicates = "computed exactly"
    if not calibration.exact:
        replicates = f"estimated from {calibration.diagnostics.values['replicates']:,} replicates"
    return (
        f"The prior on delta, {calibration.prior}, was chosen from the data by the calibrated Bayes factor (Macrì "
        f"Demartino et al., 2025), among {len(calibration.se):,} hypotheses against {calibration.priors[-1]}, with "
        f"an HPDI mass of {calibration.selection.hpdi:.0%}. The posterior predictive distribution of each log Bayes "
        f"factor was {replicates}."
    )


def _paragraph(content: ReportContent) -> str:
    """Return the methods paragraph: the model, the priors, the computation and the software."""
    info, provenance, posterior = content.result.info, content.result.provenance, content.posterior
    priors, version = provenance["settings"].get("priors"), provenance["versions"]["cbf_stan"]
    weights = info.balance.method if info.balance else ""
    if content.balance:
        return f"{weights or 'The history is not weighted.'} The software is cbf_stan {version}."
    sentences = [model_class_of(info).methods(info.settings, info.title), info.direction, _POWER_PRIOR]
    prior_texts = (priors or {}).values() or filter(None, [provenance["settings"].get("prior")])
    used_priors = [parse.prior(text, "prior") for text in prior_texts]
    description = content.description if content.result is content.description else None
    has_no_delta = description and not isinstance(description.prior, Hypothesis | Fixed | EmpiricalBayes)
    if has_no_delta or not info.has_history:
        sentences.remove(_POWER_PRIOR)
    else:
        sentences.append(info.weighting.methods_sentence)
    sentences += [weights, _PUBLISHED.get(info.published, "")]
    if description:
        sentences.append(f"The prior described is {description.prior}.")
    elif content.calibration:
        sentences.append(_selection(content.calibration))
    elif priors:
        sentences.append(f"The priors compared are: {'; '.join(priors)}.")
        if CBF in priors.values():
            sentences.append("CBF is the prior on delta that the calibrated Bayes factor selects from the data.")
    elif posterior and isinstance(posterior.prior, Hypothesis | Fixed):
        sentences.append(f"The prior on delta is {posterior.prior}.")
    elif posterior:
        sentences.append(f"The main analysis borrows through {posterior.prior}.")
    sentences += dict.fromkeys(text for prior in used_priors for text in _definitions(prior, info.weighting))
    if main := posterior or description:
        sentences += filter(None, [map_sentence(main.diagnostics)])
    if content.description and content.description.effective_sample_size is not None:
        sentences.append(_ELIR)
    if posterior and posterior.stats:
        chains, draws = posterior.stats["lp"].shape
        sentences.append(f"The posterior was sampled with Stan, in {chains} chains of {draws:,} draws after warmup.")
    if not (content.simulation or content.design):
        intervals = "An HPDI is the shortest interval of its mass" if description else _INTERVALS
        sentences.append(f"{intervals}, and logarithms are natural.")
    sentences.append(f"The software is cbf_stan {version}, and the seed {provenance['seed']}.")
    return " ".join(filter(None, sentences))


def _setting_text(value: Any) -> str:
    """Return a setting as text. A long list is cut short, and three or more equal values of a dict are given once."""
    if isinstance(value, dict):
        if len(value) > 2 and len(distinct := set(map(_setting_text, value.values()))) == 1:
            return f"{distinct.pop()} for each"
        return "; ".join(f"{name}: {_setting_text(item)}" for name, item in value.items())
    if isinstance(value, list):
        more = f" and {len(value) - _MOST_LISTED:,} more" if len(value) > _MOST_LISTED else ""
        items = (
            f"({_setting_text(item)})" if isinstance(item, list | dict) else _setting_text(item)
            for item in value[:_MOST_LISTED]
        )
        return ", ".join(items) + more
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _settings(content: ReportContent) -> TextTable:
    """Return a table of the model's and the analysis's settings, the versions, and the hashes of the data."""
    provenance = content.result.provenance
    info, model = content.result.info, model_settings(content.result)
    # The stored counts of a planned arm are placeholders.
    arms = {
        name: value_of_arm
        for name, value_of_arm in model_class_of(info).arguments(model, info.planned).items()
        if name in ("current", "treated")
    }
    settings = {"seed": provenance["seed"], **model, **arms, **provenance["settings"]}
    if content.calibration and content.posterior:
        settings |= content.posterior.provenance["settings"]
    defaults = {name: "the default" for name in ("grid", "replicates") if settings.get(name, "") is None}
    if settings.get("breaks") == []:
        defaults["breaks"] = "none"
    defaults |= {name: str(model[name]) for name in STEPS if name in model}  # in full, with their blanks
    rows = [
        (name, _setting_text(value))
        for name, value in (settings | defaults).items()
        if value not in (None, [], {}, [{}])
    ]
    rows.append(("versions", ", ".join(f"{name} {version}" for name, version in provenance["versions"].items())))
    rows += [(f"SHA-256, {name}", value) for name, value in provenance["data_hashes"].items()]
    return TextTable(("Setting", "Value"), rows, labels=2)


def methods(content: ReportContent) -> list[ReportBlock]:
    """Return the section's blocks: the paragraph, the citation, the code or command, and the settings."""
    return [
        _paragraph(content),
        Styled("note", _CITATION),
        Styled("heading", "To reproduce it"),
        Styled("code", content.command or python_code(content)),
        Styled("heading", "Settings, versions and data"),
        _settings(content),
        Styled("note", "A hash is of the values that the model read, and not of their file."),
    ]
