"""The record of what `tipping_point` found: an effect at each δ, weight or bias, and where the conclusion changes."""

import math
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
import pandas as pd

from .._core.estimate import Estimate
from .._core.mixtures import check_mixture, weight_sentence
from .._core.priors import CBF, SAM, Commensurate, Prior
from .._core.rule import Rule
from .._math.arrays import Array
from .._models.scales import qualifiers, ratio_name
from .intervals import Row, interval_text, ratio_text
from .result import ResultRecord
from .studies import map_sentence
from .text import Block, TextTable, chance, decimals, number

_PRINTED_DELTAS = (0, 0.1, 0.25, 0.5, 0.75, 1)
_PRINTED_BIASES = (0, 0.2, 0.5, 1, 2.3)
"""The sizes of bias that are printed in each direction, on a scale where the largest that is examined is the last."""
FURTHER_INTERVALS = (60, 80, 90)
"""Over a mixture's weight, the masses in per cent of the intervals that match one-sided levels of 0.8, 0.9 and 0.95."""


def weight_text(weight: float) -> str:
    """Return a weight with three significant digits, of its distance from 1 where it would round to that."""
    return f"1 - {1 - weight:.3g}" if 0.9995 <= weight < 1 else f"{weight:.3g}"


def _with_error(point: Estimate, text: str) -> str:
    """Return the text of a tipping point, with its Monte Carlo error if it has one."""
    return text + (f" (Monte Carlo SE {point.se:.2g})" if point.se else "")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class TippingPointRecord(ResultRecord):
    """An effect across fixed values of δ, a mixture's weight or the history's bias. Users see a `TippingPoint`."""

    effect: str
    points: tuple[Estimate, ...]
    """Each value of the axis at which the conclusion changes, in rising order."""
    rule: Rule | None
    """The conclusion that may tip, or None if there is no threshold."""
    columns: dict[str, Array]
    """The table's columns, each with a value for every value of the axis that was examined."""
    over: str = "delta"
    """The axis, which is "delta", "weight" or "bias". It names the column of its values."""
    prior: Prior | None = None
    """The prior that was held fixed along the axis, or whose weight varied. There is none over δ."""
    ratio: str = ""
    """What the exponential of a bias is called, such as "hazard ratio"; empty where the bias is a difference."""
    stated: float | None = None
    """Over the weight, the one that `prior` itself has."""
    by_level: dict[str, tuple[Estimate, ...]] = field(default_factory=dict)
    """The `points` at each of some usual levels, where they have a closed form. Each key is a level, as text."""

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.columns)

    def verdict(self) -> str:
        """Return, in words, whether the conclusion holds with no borrowing or no bias, and where it changes."""
        if self.rule is None:
            return f"No threshold was given for {self.effect}, so there is no conclusion to tip."
        holds = bool(self.columns["probability"][self.columns[self.over] == 0][0] > self.rule.level)
        start = f"The conclusion {self.rule} {'holds' if holds else 'is not reached'}"
        if self.over == "bias":
            return f"{start} with no bias, under {self.prior}. {self._bias_sentences(holds)}"
        name, origin = ("weight", "at a weight of 0") if self.over == "weight" else ("delta", "without borrowing")
        if not self.points:
            return f"{start} at {'every' if holds else 'any'} {name} from 0 to 1, so there is no tipping point."
        changes = [
            f"is {'lost' if holds == (index % 2 == 0) else 'reached'} from "
            + _with_error(point, f"a weight of {weight_text(point)}" if name == "weight" else f"delta = {point:.3g}")
            for index, point in enumerate(self.points)
        ]
        return f"{start} {origin}, and {', then '.join(changes)}."

    def weight_definition(self) -> str:
        """Return the sentences that say which part of the mixture the weight is on, and what the prior states."""
        assert self.stated is not None
        sentences = [weight_sentence(check_mixture(self.prior))]
        if isinstance(self.prior, SAM):
            sentences.append(
                f"From these outcomes SAM sets it to {weight_text(self.stated)}; here it is fixed instead."
            )
        if isinstance(self.prior, Commensurate):
            sentences.append("The posterior weight is the mean over the parameters.")
        if self.rule:
            sentences.append("A tipping point is no substitute for a weight that was fixed before the trial.")
        return " ".join(filter(None, [*sentences, map_sentence(self.diagnostics)]))

    def levels_table(self) -> TextTable:
        """Return the printed table of the weights at which the rule's event is as likely as each usual level."""
        assert self.rule
        at_zero, rows = self.columns["probability"][0], []
        for level, points in self.by_level.items():
            holds = at_zero > float(level)
            weights = "all" if holds else "none"
            if points:
                weights = _with_error(points[0], f"{'below' if holds else 'above'} {weight_text(points[0])}")
            rows.append((level, weights))
        return TextTable((f"{self.rule.event} above", "At the weights"), rows, labels=2)

    @property
    def _effect_ratio(self) -> str:
        """The name of the ratio, where the model's estimates are themselves log ratios."""
        return ratio_name(self.info, self.info.effect)

    def _bias_text(self, bias: float, se: float = 0.0) -> str:
        """Return a bias in words, such as "a hazard ratio of 1.5", with its Monte Carlo error if it has one."""
        name = self.ratio or "difference"
        value, se = (math.exp(bias), math.exp(bias) * se) if self.ratio else (bias, se)
        error = f" (Monte Carlo SE {se:.2g})" if se else ""
        return f"{'an' if name[0] in 'aeiou' else 'a'} {name} of {value:.3g}{error}"

    def _bias_sentences(self, holds: bool) -> str:
        """Return what becomes of the conclusion as the bias grows in each direction. `holds` is its state at 0."""
        lowest, highest = self.columns["bias"][[0, -1]]
        if not self.points:
            return f"No bias from {self._bias_text(lowest)} to {self._bias_text(highest)} changes that."
        measure = self.ratio.removesuffix(" ratio") or "outcomes"
        sentences = []
        for verb, end in (("raised", highest), ("lowered", lowest)):
            points = sorted((point for point in self.points if (point > 0) == (end > 0)), key=abs)
            changes = [
                f"is {'lost' if holds == (index % 2 == 0) else 'regained' if holds else 'reached'} from "
                + self._bias_text(point, point.se)
                for index, point in enumerate(points)
            ]
            outcome = ", then ".join(changes) or (
                f"{'still holds' if holds else 'is still not reached'} as far as {self._bias_text(end)}"
            )
            cause = f"unmeasured confounding {verb} the historical patients' {measure}"
            if self.info.published == "effect":
                cause = f"a difference between the populations {verb} the published {self.ratio or 'effect'}"
            elif self.info.aliases:
                cause = f"a difference between the populations {verb} the historical {self._effect_ratio}"
            sentence = f"If {cause}, the conclusion {outcome}."
            sentences.append((not points, sentence))
        # A direction that changes the conclusion comes first.
        return " ".join(sentence for _, sentence in sorted(sentences, key=lambda pair: pair[0]))

    def definition(self) -> str:
        """Return the sentences that say what a bias is, and what was held fixed."""
        meaning = "The bias is a difference: the historical patients' linear predictor, or mean, less"
        if self.ratio:
            measure = self.ratio.removesuffix(" ratio")
            meaning = f"The bias is the logarithm of the {self.ratio}: the historical patients' {measure} over"
        meaning += " that of current patients who are alike in all that the model measures"
        if self.info.aliases:
            meaning = (
                f"The bias is the logarithm of the {self.ratio}: the true {self._effect_ratio} in the historical "
                "population over that in the current one"
            )
        if self.info.published == "effect":
            meaning = "The bias is the true effect in the published population less that in the current one"
            meaning += f", on the scale of the log {self.ratio}" if self.ratio else ""
        selected = ", which CBF selected with no bias," if self.provenance["settings"]["prior"] == CBF else ""
        adapting = ", and delta adapts" if self.delta_adapts else ""
        return (
            f"{meaning}. Each row corrects the history for its bias. "
            f"The prior {self.prior}{selected} is held fixed{adapting}."
        )

    @property
    def delta_adapts(self) -> bool:
        """Whether the posterior mean of δ changes along the axis."""
        return bool(np.ptp(self.columns.get("mean_delta", 0)) > 0.01)

    @property
    def estimates(self) -> tuple[dict[str, Array], str, str]:
        """Return the columns `median`, `low` and `high` that are shown, and the names of that estimate and interval.

        A file of format 1 or 2 has only the mean and the HPDI, which then stand in for them.
        """
        if "median" in self.columns:
            return {name: self.columns[name] for name in ("median", "low", "high")}, "median", "95% interval"
        stored = {"median": "mean", "low": "hpdi_low", "high": "hpdi_high"}
        return {name: self.columns[column] for name, column in stored.items()}, "mean", "95% HPDI"

    def _printed_rows(self) -> tuple[Array, dict[str, list[str]]]:
        """Return the places of the rows that are printed, and by its heading each column that says where they are."""
        values = self.columns[self.over]
        if self.over == "delta":
            places = np.flatnonzero(np.isin(values, _PRINTED_DELTAS))
            return places, {"Fixed delta": [f"{delta:g}" for delta in values[places]]}
        if self.over == "weight":
            places = np.flatnonzero(np.isin(values, (*_PRINTED_DELTAS, 0.9, self.stated or 0)))
            leading = {"Weight": [weight_text(weight) for weight in values[places]]}
            if np.isfinite(shares := self.columns["posterior_weight"][places]).all():
                pairs = zip(values[places], shares, strict=True)
                leading["Posterior weight"] = [chance(v, 3) if 0 < w < 1 else number(v) for w, v in pairs]
            return places, leading
        sizes = np.abs(values) / values[-1] * _PRINTED_BIASES[-1]
        places = np.flatnonzero(np.isclose(sizes[:, None], _PRINTED_BIASES).any(axis=1))
        leading = {"Bias": [f"{bias:.3g}" for bias in values[places]]}
        if self.ratio:
            leading[self.ratio.capitalize()] = [f"{ratio:.3g}" for ratio in self.columns["ratio"][places]]
        if np.isfinite(deltas := self.columns["mean_delta"][places]).all():
            leading["Mean delta"] = [number(delta) for delta in deltas]
        return places, leading

    def short_table(self) -> TextTable:
        """Return the printed table, which has the effect at a few values of the axis."""
        printed, leading = self._printed_rows()
        shown, estimate, interval = self.estimates
        rule = self.rule
        table = self.table.assign(**shown)
        places = decimals(min(table.sd.max(), (table.high - table.low).max()))
        ratio = ratio_name(self.info, self.effect) if self.over == "weight" or self.info.aliases else ""
        rows = [
            (
                *cells,
                number(row["median"], places),
                interval_text(cast(Row, row), places, rule.threshold if rule else None),
                ratio_text(cast(Row, row), rule.threshold if rule else 0.0) if ratio else number(row["sd"], places),
                *(
                    [chance(row["probability"], 4, row["probability_se"]), number(row["probability_se"], 4)]
                    if rule
                    else []
                ),
            )
            for row, *cells in zip(table.iloc[printed].to_dict("records"), *leading.values(), strict=True)
        ]
        extra = (rule.event, "SE") if rule else ()
        headings = f"{estimate.capitalize()} of {self.effect}", interval, ratio.capitalize() or "SD"
        return TextTable((*leading, *headings, *extra), rows)

    def blocks(self) -> list[Block]:
        return [
            f"{self.verdict()} {qualifiers(self.info, self.rule)}" if self.rule else self.verdict(),
            self.short_table(),
            *([self.levels_table()] if self.by_level else []),
            *([self.weight_definition()] if self.over == "weight" else []),
            *([self.definition()] if self.over == "bias" else []),
        ]

    def json_record(self) -> dict[str, Any]:
        points = [
            {self.over: point, "se": point.se, **({"ratio": math.exp(point)} if self.ratio else {})}
            for point in self.points
        ]
        by_level = {
            level: [{self.over: point, "se": point.se} for point in found] for level, found in self.by_level.items()
        }
        own: dict[str, dict[str, Any]] = {
            "delta": {"deltas": points},
            "weight": {"prior": str(self.prior), "stated_weight": self.stated, "points_by_level": by_level},
            "bias": {"prior": str(self.prior), "ratio": self.ratio or None},
        }
        return {
            "tipping_point": {
                "rule": str(self.rule) if self.rule else None,
                "over": self.over,
                "points": points,
                **own[self.over],
                "table": self.table.to_dict("records"),
            }
        }
