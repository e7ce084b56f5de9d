"""Checks of an ordinal model: proportional odds, categories that a study lacks, and statistics for a predictive check.

Each study is tested around its own fit, so that a conflict between the studies is not mistaken for a misfit. A warning
needs a departure that is both beyond chance and large enough to matter.

In shapes, n counts rows, k covariates, C cutpoints and A treated arms.
"""

import re
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, expit, gammaln, logit

from ..._data import Design, Rows
from ..._data.cells import parse
from ..._data.fixes import in_expression, literal, recode_fix
from ..._math.arrays import Array, distinct_rows
from ..regression.contrasts import arm_members
from ..regression.misfit import MISFIT_LEVEL

_FEWEST_EXPECTED = 4
"""Neighbouring categories are merged until the smallest arm expects this many patients in each."""
_LEAST_SPREAD = np.log(1.5)
"""Log odds ratios that are within this of each other at all the cutpoints draw no warning."""
_RIDGE = 0.01
"""The precision of a vague prior on each standardized slope, which keeps it finite where the outcomes separate."""
_SMALLEST_GROUP = 10
"""The fewest patients that an arm needs to get statistics of its own."""
_COMMON_SHARE = 0.03
"""A category that has less than this share of one study is rare, and another may lack it without a warning."""


@dataclass(frozen=True)
class OddsTest:
    """The score test that each treated arm has one odds ratio at every cutpoint."""

    p_value: float
    cutpoints: Array
    """(C,): for each cutpoint that was tested, the highest category below it."""
    log_odds_ratios: Array
    """(C, A): from a logistic regression at each cutpoint, with the same covariates."""


class _CumulativeLogit:
    """A maximum likelihood fit of logit P(y > c) = intercept[c] + x β + offset. Its parameters are in that order."""

    def __init__(self, x: Array, offset: Array, y: Array) -> None:
        """`y` (n,) counts categories from 0, and has each of them."""
        rows, place = distinct_rows(np.column_stack([x, offset - offset.mean()]))
        self.x, self.offset, self.cuts = rows[:, :-1], rows[:, -1], int(y.max())
        self.counts = np.zeros((len(rows), self.cuts + 1))
        np.add.at(self.counts, (place, y), 1)
        self.ridge = np.append(np.zeros(self.cuts), np.full(x.shape[1], _RIDGE))
        self.theta = np.append(logit([np.mean(y > cut) for cut in range(self.cuts)]), np.zeros(x.shape[1]))
        for _ in range(50):
            score, information = self.scoring(np.zeros((len(rows), 0)))
            step = np.linalg.solve(information, score)
            if step @ score < 1e-8:
                break
            height = self._log_density(self.theta)
            halved = (self.theta + step / 2**times for times in range(30))
            self.theta = next((theta for theta in halved if self._log_density(theta) >= height), self.theta)

    def _probabilities(self, theta: Array) -> tuple[Array, Array]:
        """Return each row's chance of being above each cutpoint (rows, C), and in each category (rows, C + 1)."""
        above = expit((self.x @ theta[self.cuts :] + self.offset)[:, None] + theta[: self.cuts])
        return above, np.maximum(-np.diff(above, axis=1, prepend=1, append=0), 1e-300)

    def _log_density(self, theta: Array) -> float:
        return float(np.sum(self.counts * np.log(self._probabilities(theta)[1])) - self.ridge @ theta**2 / 2)

    def scoring(self, free: Array) -> tuple[Array, Array]:
        """Return the score and the expected information at the fit, in a model with further parameters, all at 0.

        Those give each column of `free` (rows, A) a slope of its own at every cutpoint but the first. They come last.
        """
        above, chances = self._probabilities(self.theta)
        density, size, own = above * (1 - above), self.counts.sum(axis=1), np.eye(self.cuts)

        def slopes(cut: int) -> Array:
            """Return the derivatives (rows, parameters) of the chance of being above a cutpoint."""
            intercepts = np.broadcast_to(own[cut], (len(self.x), self.cuts))
            return density[:, cut, None] * np.hstack([intercepts, self.x, np.kron(own[cut, 1:], free)])

        ridge = np.append(self.ridge, np.zeros((self.cuts - 1) * free.shape[1]))
        score, information = -ridge * np.pad(self.theta, (0, len(ridge) - len(self.theta))), np.diag(ridge + 1e-9)
        for category, chance in enumerate(np.maximum(chances, 1e-12).T):
            change = (slopes(category - 1) if category else 0) - (slopes(category) if category < self.cuts else 0)
            score = score + (self.counts[:, category] / chance) @ change
            information = information + (size / chance * np.transpose(change)) @ change
        return score, information


def _tested_cutpoints(y: Array, fewest: float) -> Array:
    """Return the categories after which the scale is cut, so that each part has at least `fewest` patients."""
    cutpoints, taken = [], 0
    for category, below in enumerate(np.cumsum(np.bincount(y))):
        if min(below - taken, len(y) - below) >= fewest:
            cutpoints.append(category)
            taken = below
    return np.array(cutpoints, int)


def proportional_odds_test(rows: Rows, arms: Array) -> OddsTest | None:
    """Return the test on one study, or None if it has too few patients for two cutpoints.

    `arms` (n, A + 1) marks each arm's rows, with the control first. Every row is in one, and each has some.
    """
    y = rows.y.astype(int)
    cutpoints = _tested_cutpoints(y, _FEWEST_EXPECTED / arms.mean(axis=0).min())
    if len(cutpoints) < 2:
        return None
    # The covariates are made uncorrelated with the arms and each other, so that their coding cannot matter.
    treated, centred = arms[:, 1:].astype(float), rows.x - rows.x.mean(axis=0)
    standard = centred / np.where(np.ptp(rows.x, axis=0) > 0, centred.std(axis=0), np.inf)
    others, sizes, _ = np.linalg.svd(standard - arms @ np.linalg.lstsq(arms.astype(float), standard)[0], False)
    x = np.hstack([treated, others[:, sizes > 1e-7 * np.sqrt(len(y))] * np.sqrt(len(y))])
    fit, count = _CumulativeLogit(x, rows.offset, np.searchsorted(cutpoints, y)), treated.shape[1]
    score, information = fit.scoring(fit.x[:, :count])
    p_value = chdtrc(count * (len(cutpoints) - 1), score @ np.linalg.solve(information, score))
    apart = [_CumulativeLogit(x, rows.offset, (y > cut).astype(int)).theta[1 : 1 + count] for cut in cutpoints]
    return OddsTest(float(p_value), cutpoints, np.array(apart))


def proportional_odds_warnings(design: Design, where: str) -> tuple[str, ...]:
    """Return a warning for each of the "current" or the "historical" studies whose arms' odds are not proportional."""
    if len(members := arm_members(design)) < 2:
        return ()
    rows, side = (design.current, 0) if where == "current" else (design.historical, 1)
    arms, studies = np.column_stack([masks[side] for masks in members.values()]), np.unique(rows.study)
    warnings = []
    for study in studies:
        own = (rows.study == study) & arms.any(axis=1)
        present = np.flatnonzero(arms[own].any(axis=0))
        test = proportional_odds_test(rows.take(own), arms[own][:, present]) if len(present) > 1 else None
        if (
            test
            and test.p_value < MISFIT_LEVEL / len(studies)
            and np.ptp(test.log_odds_ratios, 0).max() > _LEAST_SPREAD
        ):
            title = f"historical study {study + 1}" if len(studies) > 1 else f"the {where} data"
            warnings.append(_warning(design, test, title, [list(members)[arm] for arm in present]))
    return tuple(warnings)


def _warning(design: Design, test: OddsTest, where: str, arms: list[str]) -> str:
    """Return the warning on a failed test, with the two cutpoints whose odds ratios are furthest apart."""
    arm = np.ptp(test.log_odds_ratios, axis=0).argmax()
    logs = test.log_odds_ratios[:, arm]
    first, second = (
        f"{np.exp(logs[place]):.3g} for being in {_sides(design, test.cutpoints[place])}"
        for place in sorted([logs.argmin(), logs.argmax()])
    )
    example = _above(design, test.cutpoints[len(test.cutpoints) // 2])
    chance = "p < 0.0001" if test.p_value < 1e-4 else f"p = {test.p_value:.2g}"
    return (
        f"The odds of {design.outcome} are not proportional in {where} (score test, {chance}). The odds ratio of "
        f"{arms[arm + 1]} against {arms[0]} is {first}, but {second}. The common odds ratio averages over such "
        'differences, and probability_higher rests on it. The posterior\'s plot("categories") shows the misfit. '
        "It can also show as a conflict between the studies, even where their control arms agree. "
        f'To analyse one cutpoint, use family="logistic" with an outcome such as {example}. '
        "Choose the cutpoint on clinical grounds, and not by these odds ratios."
    )


def _sides(design: Design, category: int) -> str:
    """Return the categories after this one, and then the rest. "Above 1" would mislead on a scale that counts down."""
    return " rather than ".join(
        " or ".join(side) if len(side) < 3 else f"{side[0]} through {side[-1]}"
        for side in (design.categories[category + 1 :], design.categories[: category + 1])
    )


def absent_category_warnings(design: Design) -> tuple[str, ...]:
    """Return a warning for each historical study that lacks a category which is common in the current one, or reverse.

    Like arms are compared, and the absence that is furthest beyond chance is reported.
    """
    current, history, size = design.current, design.historical, len(design.categories)
    groups = {f"current patients with {label}": masks for label, masks in arm_members(design).items()}
    if groups and design.arms and design.arms.reason:
        groups = {"current controls": next(iter(groups.values()))}
    elif design.arms is None:
        groups = {"current patients": (np.ones(len(current.x), bool), np.ones(len(history.x), bool))}
    studies, warnings = np.unique(history.study), []
    for study in studies if size > 2 else ():
        title = f"patients of historical study {study + 1}" if len(studies) > 1 else "historical patients"
        found = []
        for name, (own, past) in groups.items():
            outcomes = {name: current.y[own], title: history.y[past & (history.study == study) & (history.weight > 0)]}
            counts = {who: np.bincount(y.astype(int), minlength=size) for who, y in outcomes.items()}
            for lacking, having in ((title, name), (name, title)):
                without, other = counts[lacking], counts[having]
                for category in np.flatnonzero((without == 0) & (other > 0) & (other >= _COMMON_SHARE * other.sum())):
                    chance = _chance_of_none(without.sum(), other[category], other.sum())
                    if chance < MISFIT_LEVEL / (size * len(studies) * len(groups)):
                        found.append((chance, _absence(design, int(category), {lacking: without, having: other})))
        warnings += [min(found)[1]] if found else []
    return tuple(warnings)


def _chance_of_none(size: int, cases: int, others: int) -> float:
    """Return Fisher's exact chance that all the `cases` fall among the `others`, and none among `size` patients."""
    logs = gammaln(np.array([others, others - cases, size + others - cases, size + others]) + 1)
    return float(np.exp(logs @ [1, -1, 1, -1]))


def _absence(design: Design, category: int, counts: dict[str, Array]) -> str:
    """Return the warning that the first of two groups lacks a category. `counts` has each one's (J,) under its name."""
    ((lacking, without), (having, other)), labels = counts.items(), design.categories
    excess = without / without.sum() - other / other.sum()
    neighbour = max((place for place in (category - 1, category + 1) if 0 <= place < len(labels)), key=excess.item)
    fix = f"as in {recode_fix(design.outcome, {parse(labels[category]): parse(labels[neighbour])})}"
    return (
        f"One study lacks a category of {design.outcome}, beyond chance: 0 of {without.sum()} {lacking} have "
        f"{labels[category]}, against {other[category]} of {other.sum()} {having}. Borrowing then biases the effect. "
        "If that study counted such patients in a neighbouring category, merge the two in every study, "
        f"{fix if _is_column(design) else 'in the formula'}. If it left them out, merging does not help: restore "
        "those patients, or do not borrow between these studies."
    )


def _is_column(design: Design) -> bool:
    """Return whether the outcome is a column of the data, and not an expression."""
    return design.outcome in design.table.current and not re.match(r"(ifelse|cut|pmin|pmax)\(", design.outcome)


def _above(design: Design, category: int) -> str:
    """Return the left side of a formula whose event is to be above this category."""
    name = in_expression(design.outcome) if _is_column(design) else design.outcome
    scores = [score for label in design.categories if isinstance(score := parse(label), float)]
    if len(scores) == len(design.categories) and scores == sorted(scores) and not name.startswith("cut("):
        return f"I({name} > {design.categories[category]})"
    return f"I({name} %in% c({', '.join(map(literal, design.categories[category + 1 :]))}))"


def check_statistics(design: Design, y: Array) -> dict[str, Array]:
    """Return statistics (R,) of R sets of the current outcomes (R, n), by name.

    Each arm has its shares at either end, and on one side of the middle. Odds that are not proportional miss those.
    """
    groups = {f", {label}": own for label, (own, _) in arm_members(design).items() if own.sum() >= _SMALLEST_GROUP}
    categories, last = design.categories, len(design.categories) - 1
    middle = min(int(np.median(design.current.y)), last - 1)
    statistics = {}
    for arm, own in (groups or {"": np.ones(y.shape[1], bool)}).items():
        if last > 1:
            statistics[f"Share at {categories[0]}, the lowest{arm}"] = (y[:, own] == 0).mean(axis=1)
        if 0 < middle < last - 1:
            statistics[f"Share above {categories[middle]}{arm}"] = (y[:, own] > middle).mean(axis=1)
        statistics[f"Share at {categories[last]}, the highest{arm}"] = (y[:, own] == last).mean(axis=1)
    return statistics
