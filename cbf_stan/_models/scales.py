"""The scale that an effect is on: its name in a conclusion, and the thresholds that cannot be meant for it."""

import math
import re

from .._core.model_info import NOT_RANDOMIZED, ModelInfo
from .._core.rule import Rule
from .describing import Scale
from .registry import model_class_of

_CONTRASTS = {
    "risk_difference": "the treated arm's risk less the control arm's, as a proportion and not in per cent",
    "risk_ratio": "the treated arm's risk over the control arm's",
    "odds_ratio": "the treated arm's odds over the control arm's",
    "rate_difference": "the treated arm's rate less the control arm's, per unit of exposure",
    "rate_ratio": "the treated arm's rate over the control arm's",
    "mean_difference": "the treated arm's mean less the control arm's, in the outcome's units",
    "survival_difference": "the treated arm's survival{at} less the control arm's, as a proportion",
    "rmst_difference": "the treated arm's restricted mean survival time{at} less the control arm's",
    "cure_difference": "the treated arm's cured proportion less the control arm's",
    "hazard_ratio": "the treated arm's hazard over the control arm's",
    "probability_higher": "the chance that a treated patient is in a higher category than a control, with a tie "
    "counted as half",
    "common_odds_ratio": "the treated arm's odds of a higher category over the control arm's",
}
"""What each kind of contrast means. A survival model's horizon takes the place of "{at}"."""
_OF_PROPORTIONS = ("risk_difference", "survival_difference", "cure_difference")
"""The contrasts that are differences of proportions, and so lie between -1 and 1."""
_CONDITIONAL = ("hazard_ratio", "common_odds_ratio")
"""The ratios that compare patients who have the same covariates."""
_LEAST_LIKE_A_RATIO = 0.6
"""The lowest threshold that is suspected of being a ratio, where the effect is on another scale."""


def contrast_kind(info: ModelInfo, effect: str) -> str:
    """Return the kind of a contrast, such as "risk_ratio" for ``risk_ratio[High]``, or "" for any other quantity."""
    return re.split(r"[\[ ]", effect)[0] if effect in info.no_effect else ""


def ratio_name(info: ModelInfo, effect: str) -> str:
    """Return the name of the ratio that this effect is the logarithm of, or "" if it is no such logarithm."""
    return info.ratios.get(effect) or _scale(info, effect).ratio


def _scale(info: ModelInfo, effect: str) -> Scale:
    """Return the scale that the model gives one of its own quantities."""
    return model_class_of(info).scale_of(info.settings, effect)


def _with_article(noun: str) -> str:
    return f"{'an' if noun[0] in 'aeiou' else 'a'} {noun}"


def _ratio_at(threshold: float) -> str:
    """Return, as text, the ratio whose logarithm is this threshold."""
    return f"{math.exp(min(threshold, 700)):.3g}"


def scale_sentence(info: ModelInfo, rule: Rule) -> str:
    """Return a sentence that names the scale of the rule's effect, and so of its threshold."""
    effect = rule.effect
    if ratio := ratio_name(info, effect):
        conditional = "conditional " if len(info.ratios) > 1 else ""
        threshold = f"{rule.threshold:g} is {_with_article(ratio)} of {_ratio_at(rule.threshold)}"
        if effect in info.aliases.values():
            return f"On the log scale, {threshold}."
        return f"{effect} is a {conditional}log {ratio}, on which scale {threshold}."
    if contrast := contrast_kind(info, effect):
        meaning = _CONTRASTS[contrast].format(at="" if info.horizon is None else f" to time {info.horizon:.4g}")
        if len(info.ratios) > 1 and info.no_effect[effect] == 1:
            meaning += ", conditional on the covariates" if contrast in _CONDITIONAL else ", marginal over the patients"
        return f"{effect} is {meaning}."
    words = _scale(info, effect).words
    return f"{effect} is {words}." if words and not effect.startswith(("delta", "tau")) else ""


def qualifiers(info: ModelInfo, rule: Rule) -> str:
    """Return what must be said with every conclusion: its scale, and whether the comparison is not randomized."""
    return " ".join(filter(None, [scale_sentence(info, rule), info.direction, NOT_RANDOMIZED * info.uncontrolled]))


def _possible_range(info: ModelInfo, effect: str) -> tuple[float, float, str]:
    """Return the ends of the effect's range, which it never reaches, and advice for a threshold outside them."""
    contrast = contrast_kind(info, effect)
    if contrast in _OF_PROPORTIONS:
        return -1, 1, "Give a difference of proportions, such as 0.1 for 10 percentage points; 0 means no effect."
    if contrast == "probability_higher":
        return 0, 1, "Give a probability; 0.5 means no effect."
    if contrast == "rmst_difference" and info.horizon is not None:
        return -info.horizon, info.horizon, "Give a difference in the data's unit of time."
    if contrast and info.no_effect[effect] == 1:
        return 0, math.inf, "Give the ratio itself, and not its logarithm; 1 means no effect."
    scale = _scale(info, effect)
    return scale.low, scale.high, scale.advice


def _looks_like_ratio(threshold: float) -> bool:
    """Return whether this is a short number of the size of a ratio's margin, and not the logarithm of a round one."""
    if _LEAST_LIKE_A_RATIO <= threshold <= 10 and round(threshold, 5) != threshold:
        return math.isclose(1 / threshold, round(1 / threshold, 2), rel_tol=1e-12)  # such as 1 / 0.75
    places = next((count for count in range(5) if round(threshold, count) == threshold), None)
    if places is None or not _LEAST_LIKE_A_RATIO <= threshold <= 10:
        return False
    nearest_round_ratio = round(math.exp(threshold) * 4) / 4 if places == 2 else round(math.exp(threshold), 1)
    is_logarithm = round(math.log(nearest_round_ratio), places) == threshold
    return not (is_logarithm and (places > 2 or threshold == 0.69))


def threshold_warnings(info: ModelInfo, rule: Rule) -> tuple[str, ...]:
    """Return a warning if the rule's threshold is impossible for its effect, or looks meant for another scale."""
    effect, threshold, side = rule.effect, rule.threshold, rule.side
    low, high, advice = _possible_range(info, effect)
    if not low < threshold < high:
        span = f"above {low:g}" if high == math.inf else f"between {low:.4g} and {high:.4g}"
        return (f"{effect} is always {span}, so {rule.event} is 0 or 1 whatever the data. {advice}",)
    if info.no_effect.get(effect) == 0.5 and threshold < 0.25 and side == "above":
        return (
            f"The threshold {threshold:g} looks like a difference, but {effect} is a probability, for which 0.5 means "
            f"no effect. For a margin of {threshold:g} over that, give above={0.5 + threshold:g}.",
        )
    if info.no_effect.get(effect) == 1 and side == "above" and threshold < 0.5:
        return (
            f"The threshold {threshold:g} looks like a logarithm or a difference, but {effect} is a ratio, for which 1 "
            f"means no effect. If it is a logarithm, give above={math.exp(threshold):.5g}.",
        )
    if not _looks_like_ratio(threshold):
        return ()
    if ratio := ratio_name(info, effect):
        logarithm = f"{math.log(threshold):.5g}"
        fix = f"For {_with_article(ratio)} of {threshold:g}, give {side}={logarithm} (--{side} {logarithm})."
        if arms := info.compared.get(effect):
            contrasts = [name for name in info.no_effect if contrast_kind(info, name) == ratio.replace(" ", "_")]
            if len(contrasts) == 1:
                fix = f"For the treated arm against the control, give --effect {contrasts[0]} --{side} {threshold:g}."
            fix = f"It also compares {arms}. {fix}"
        return (
            f"The threshold {threshold:g} looks like {_with_article(ratio)}, but {effect} is its logarithm, so the "
            f"threshold stands for a ratio of {_ratio_at(threshold)}. {fix} {advice}".rstrip(),
        )
    if contrast_kind(info, effect) in _OF_PROPORTIONS and side == "below":
        return (
            f"The threshold {threshold:g} looks like a ratio, but {effect} is a difference, so it stands for "
            f"{100 * threshold:g} percentage points. If a ratio is meant, name that as the effect (--effect).",
        )
    return ()
