"""The first section of a report, which states the conclusion in plain words."""

from ..._core.estimate import Estimate
from ..._core.mixtures import check_mixture, weight_sentence
from ..._core.model_info import NOT_RANDOMIZED
from ..._core.priors import CBF, SAM, EmpiricalBayes, Hypothesis
from ..._core.rule import Rule
from ..._math.criterion import NULL
from ..._models.registry import model_class_of
from ..._models.scales import qualifiers
from ..._results.balance import balance_lead
from ..._results.comparison import ComparisonRecord
from ..._results.posterior import PosteriorRecord
from ..._results.report import ReportContent
from ..._results.simulation import SimulationRecord
from ..._results.text import number, with_error
from . import design
from .blocks import ReportBlock, Styled

_CAUTION = (
    "A narrower interval is then not always a better one: where the studies differ moderately, intervals can cover "
    "the truth less often than they claim, and the type I error can rise. Measure both for this design with "
    "cbf.simulate, or the command cbf-stan simulate."
)
_SAMPLE_SIZE_CAUTION = (
    "An effective sample size is what the prior is worth on average, if the new trial is like those it foresees."
)


def reached(posterior: PosteriorRecord, rule: Rule) -> str:
    """Return whether the posterior meets the rule: "yes", "no", or "borderline" within Monte Carlo error."""
    return rule.verdict(posterior.probability(rule))


def _estimate(posterior: PosteriorRecord, effect: str, rule: Rule | None = None) -> str:
    """Return the sentences on an effect's median and interval, with the horizon if the effect depends on it."""
    sentence = posterior.estimate_sentence(effect, rule)
    if posterior.depends_on_horizon(effect):
        sentence += f" {posterior.horizon_sentence()}"
    return sentence


def _finding(content: ReportContent, posterior: PosteriorRecord) -> list[ReportBlock]:
    """Return the lead, with the verdict and the estimate, and then the probability or why no conclusion is tested."""
    rule = content.rule
    estimate = _estimate(posterior, content.effect, rule)
    if content.result is content.comparison:
        estimate += f" This is under {posterior.prior}."
    not_randomized = f" {NOT_RANDOMIZED}" if posterior.info.uncontrolled else ""
    if rule is None:
        lacking = "No effect was named" if content.effect_is_guessed else "No threshold was given (below or above)"
        return [Styled("lead", estimate + not_randomized), f"{lacking}, so no conclusion is tested."]
    claim = f"that {rule.effect} is {rule.side} {rule.threshold:g}"
    verdict = {
        "yes": f"The analysis supports the conclusion {claim}.",
        "no": f"The analysis does not establish {claim}.",
        "borderline": f"The conclusion {claim} is too close to call: Monte Carlo error could decide it.",
    }[reached(posterior, rule)]
    sentence = posterior.probability_sentence(rule)
    unasked = "" if content.side_was_given else " No direction was given, so this is the one that the data favour."
    return [Styled("lead", f"{verdict} {estimate}{not_randomized}"), sentence.removesuffix(not_randomized) + unasked]


def _agreement(comparison: ComparisonRecord, rule: Rule) -> str:
    """Return a sentence that says under which of the compared priors the conclusion is reached."""
    answers = {label: reached(posterior, rule) for label, posterior in comparison.posteriors.items()}
    phrases = {"yes": "reached", "no": "not reached", "borderline": "too close to call"}
    if len(set(answers.values())) == 1:
        answer = answers.popitem()[1]
        return f"The conclusion is {phrases[answer]} under {'any' if answer == 'no' else 'every'} prior compared below."
    groups = {phrases[key]: [label for label in answers if answers[label] == key] for key in phrases}
    listed = "; ".join(f"{phrase} under {', '.join(labels)}" for phrase, labels in groups.items() if labels)
    start = "The conclusion depends on the prior. It" if {"yes", "no"} <= set(answers.values()) else "The conclusion"
    return f"{start} is {listed}."


def _caution(content: ReportContent) -> list[ReportBlock]:
    """Return the caution on the type I error. It says more where the prior may have been chosen from the data."""
    prior = content.posterior.prior if content.posterior else None
    priors = content.result.provenance["settings"].get("priors", {})
    twice = "chosen from the same data that it is used to analyse"
    if content.calibration or isinstance(prior, EmpiricalBayes | SAM) or CBF in priors.values():
        return [f"The prior was {twice}. {_CAUTION}"]
    if isinstance(prior, Hypothesis):
        return [f"If this prior came from a calibration, it was {twice}. {_CAUTION}"]
    return ["Borrowing can raise the type I error when the studies differ. cbf.simulate measures that for a design."]


def _worst_cases(simulation: SimulationRecord) -> list[ReportBlock]:
    """Return a simulation's conclusion: each prior's worst cases over the scenarios that were run."""
    table = simulation.table
    sentences = []
    for label in simulation.labels:
        rows = table[table.prior == label]
        errors = rows[rows["null"]]
        power = rows[~rows["null"]].success
        facts = []
        if len(errors):
            worst = errors.iloc[int(errors.success.argmax())]
            error = with_error(Estimate(worst.success, worst.success_se))
            facts.append(f"the highest type I error is {error}, at drift {worst.drift:g}")
        if len(power):
            facts.append("power is " + " to ".join(dict.fromkeys(map(number, (power.min(), power.max())))))
        facts.append(f"the 95% interval's lowest coverage is {number(rows.coverage.min())}")
        sentences.append(f"With {label}, {'; '.join(facts)}.")
    lead = f"A trial succeeds if {simulation.rule}. {sentences[0]}"
    limits = "These figures hold only for the scenarios that were run" + (
        "." if simulation.exact else ", and carry the Monte Carlo error that is given below."
    )
    if not table["null"].any():
        limits += " In none of them would success be an error, so the type I error was not measured."
    if CBF in simulation.provenance["settings"]["priors"].values():
        limits += " CBF chooses its prior from the data of each trial, and the figures include the cost of that."
    return [Styled("lead", lead), *sentences[1:], f"{qualifiers(simulation.info, simulation.rule)} {limits}".strip()]


def _left_out(content: ReportContent) -> list[ReportBlock]:
    """Return a sentence on what the report of a loaded result lacks, since that result has no model."""
    if content.result.model is not None or content.result is content.tipping:
        return []
    info = content.result.info
    missing = ["the posterior"] if content.posterior is None else []
    if model_class_of(info).exact or info.studies:
        missing.append("the forest plot of the studies")
    missing.append("the posterior predictive check")
    if content.comparison is None:
        missing.append("the comparison with other priors")
    return [
        f"This result was loaded from a file, which holds no patient rows. So the page leaves out {', '.join(missing)} "
        "and the tipping point. Run the analysis again, as under Methods, for the full report."
    ]


def conclusion(content: ReportContent) -> list[ReportBlock]:
    """Return the blocks of the conclusion, for any type of result. The first of them is the lead."""
    if content.balance:
        return [Styled("lead", balance_lead(content.balance.summary)), "Nothing on this page depends on an outcome."]
    if content.design:
        return design.conclusion(content.design)
    if content.simulation:
        return _worst_cases(content.simulation)
    if (description := content.description) is content.result:
        assert description is not None
        limit = "It does not bound the type I error, which cbf.simulate measures for a design."
        has_sample_size = description.effective_sample_size is not None
        return [
            Styled("lead", description.lead()),
            *description.notes,
            *([f"{_SAMPLE_SIZE_CAUTION} {limit}"] if has_sample_size else []),
        ]
    calibration, posterior, rule, tipping = content.calibration, content.posterior, content.rule, content.tipping
    parts = _finding(content, posterior) if posterior else []
    first_contrast = next(iter(posterior.contrasts), None) if posterior else None
    if posterior and first_contrast and content.effect not in posterior.contrasts:
        parts.append(f"{content.result.info.arms} {_estimate(posterior, first_contrast)}".strip())
    if calibration:
        null = f" {calibration.null_sentence()}" if calibration.selection.index == NULL else ""
        parts.append(calibration.choice_sentences() + null)
    if posterior and (borrowed := posterior.borrowed_sentence()):
        parts.append(borrowed)
    robustness = [_agreement(content.comparison, rule)] if content.comparison and rule else []
    if tipping and (rule or not posterior):
        alone = tipping.rule and not posterior and qualifiers(tipping.info, tipping.rule)
        robustness += filter(None, [tipping.verdict(), alone or ""])
    if robustness:
        parts.append(" ".join(robustness))
    if (weight := content.weight) and weight.rule:
        definition = weight_sentence(check_mixture(weight.prior))
        parts.append(definition if weight is tipping else f"{weight.verdict()} {definition}")
    if content.bias and content.bias is not tipping:
        parts.append(content.bias.verdict())
    if isinstance(parts[0], str):
        parts[0] = Styled("lead", parts[0])
    return [*parts, *filter(None, [content.result.info.conflict]), *_caution(content), *_left_out(content)]
