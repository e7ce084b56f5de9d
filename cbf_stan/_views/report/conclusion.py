"""The conclusion, in plain words."""

from ..._core.estimate import Estimate
from ..._core.priors import CBF, SAM, EmpiricalBayes, Hypothesis
from ..._core.rule import Rule
from ..._math.criterion import NULL
from ..._results.comparison import Comparison
from ..._results.posterior import Posterior
from ..._results.simulation import Simulation
from ..._results.text import number, with_error
from .blocks import Part, Styled
from .content import Material

_CAUTION = (
    "A narrower interval is then not always a better one: where the studies differ moderately, intervals can cover "
    "the truth less often than they claim, and the type I error can rise. Measure both for this design with "
    "cbf.simulate, or the command cbf-stan simulate."
)


def reached(posterior: Posterior, rule: Rule) -> str:
    return rule.verdict(posterior._probability(rule))


def _estimate(posterior: Posterior, effect: str) -> str:
    rows = posterior._summary_table(contrasts=effect not in posterior._summary).rows
    _, mean, _, interval, *_ = next(row for row in rows if row[0] == effect)
    mean = {"inf": "infinite", "-": "not known"}.get(mean, mean)
    sentence = f"The posterior mean of {effect} is {mean}, with a 95% interval (HPDI) of {interval}."
    if ratio := posterior._about.ratios.get(effect):
        sentence += f" The {ratio} is {posterior._ratio(effect)}."
    return sentence


def _finding(material: Material, posterior: Posterior) -> list[Part]:
    rule, estimate = material.rule, _estimate(posterior, material.effect)
    if material.result is material.comparison:
        estimate += f" This is under {posterior.prior}."
    if rule is None:
        lacking = "No effect was named" if material.guessed else "No threshold was given (below or above)"
        return [Styled("lead", estimate), f"{lacking}, so no conclusion is tested."]
    claim = f"that {rule.effect} is {rule.side} {rule.threshold:g}"
    verdict = {
        "yes": f"The analysis supports the conclusion {claim}.",
        "no": f"The analysis does not establish {claim}.",
        "borderline": f"The conclusion {claim} is too close to call: Monte Carlo error could decide it.",
    }[reached(posterior, rule)]
    sentence = posterior._probability_sentence(rule)
    unasked = " No direction was given, so this is the one that the data favour." * (not material.asked)
    return [Styled("lead", f"{verdict} {estimate}"), f"{sentence}{unasked}"]


def _agreement(comparison: Comparison, rule: Rule) -> str:
    answers = {label: reached(each, rule) for label, each in comparison._posteriors.items()}
    words = {"yes": "reached", "no": "not reached", "borderline": "too close to call"}
    if len(set(answers.values())) == 1:
        answer = answers.popitem()[1]
        return f"The conclusion is {words[answer]} under {'any' if answer == 'no' else 'every'} prior compared below."
    groups = {words[key]: [label for label in answers if answers[label] == key] for key in words}
    listed = "; ".join(f"{word} under {', '.join(labels)}" for word, labels in groups.items() if labels)
    start = "The conclusion depends on the prior. It" if {"yes", "no"} <= set(answers.values()) else "The conclusion"
    return f"{start} is {listed}."


def _caution(material: Material) -> list[Part]:
    prior = material.posterior.prior if material.posterior else None
    priors = material.result._provenance["settings"].get("priors", {})
    twice = "chosen from the same data that it is used to analyse"
    if material.calibration or isinstance(prior, EmpiricalBayes | SAM) or CBF in priors.values():
        return [f"The prior was {twice}. {_CAUTION}"]
    if isinstance(prior, Hypothesis):
        return [f"If this prior came from a calibration, it was {twice}. {_CAUTION}"]
    return ["Borrowing can raise the type I error when the studies differ. cbf.simulate measures that for a design."]


def _design(simulation: Simulation) -> list[Part]:
    """The worst cases over the scenarios that were run."""
    table, sentences = simulation.table, []
    for label in simulation._labels:
        own = table[table.prior == label]
        errors, power, facts = own[own["null"]], own[~own["null"]].success, []
        if len(errors):
            worst = errors.iloc[int(errors.success.argmax())]
            error = with_error(Estimate(worst.success, worst.success_se))
            facts.append(f"the highest type I error is {error}, at drift {worst.drift:g}")
        if len(power):
            facts.append("power is " + " to ".join(dict.fromkeys(map(number, (power.min(), power.max())))))
        facts.append(f"the 95% interval's lowest coverage is {number(own.coverage.min())}")
        sentences.append(f"With {label}, {'; '.join(facts)}.")
    lead = f"A trial succeeds if {simulation._rule}. {sentences[0]}"
    limits = "These figures hold only for the scenarios that were run" + (
        "." if simulation._exact else ", and carry the Monte Carlo error that is given below."
    )
    if not table["null"].any():
        limits += " In none of them would success be an error, so the type I error was not measured."
    if CBF in simulation._provenance["settings"]["priors"].values():
        limits += " CBF chooses its prior from the data of each trial, and the figures include the cost of that."
    return [Styled("lead", lead), *sentences[1:], limits]


def _left_out(material: Material) -> list[Part]:
    if material.result._model is not None or material.result is material.tipping:
        return []
    missing = [
        *["the posterior"] * (material.posterior is None),
        "the posterior predictive check",
        *["the comparison with other priors"] * (material.comparison is None),
    ]
    return [
        f"This result was loaded from a file, which holds no patient rows. So the page leaves out {', '.join(missing)} "
        "and the tipping point. Run the analysis again, as under Methods, for the full report."
    ]


def conclusion(material: Material) -> list[Part]:
    if material.simulation:
        return _design(material.simulation)
    calibration, posterior, rule, tipping = material.calibration, material.posterior, material.rule, material.tipping
    parts = _finding(material, posterior) if posterior else []
    first = next(iter(posterior._contrasts), None) if posterior else None
    if posterior and first and material.effect not in posterior._contrasts:
        parts.append(f"{material.result._about.arms} {_estimate(posterior, first)}".strip())
    if calibration:
        null = f" {calibration._null_sentence()}" if calibration._selection.index == NULL else ""
        parts.append(calibration._choice_sentences() + null)
    if posterior and (borrowed := posterior._borrowed_sentence()):
        parts.append(borrowed)
    robustness = [_agreement(material.comparison, rule)] if material.comparison and rule else []
    if tipping and (rule or not posterior):
        robustness.append(tipping._verdict())
    if robustness:
        parts.append(" ".join(robustness))
    if isinstance(parts[0], str):
        parts[0] = Styled("lead", parts[0])
    return [*parts, *filter(None, [material.result._about.conflict]), *_caution(material), *_left_out(material)]
