"""The record of what `calibrate` found: the selected prior, the evidence for it, and its printed account."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core import checks
from .._core.errors import warn
from .._core.priors import Beta, Hypothesis
from .._evidence.records import Curve
from .._evidence.selection import MASSES, OPEN_SHARE, Selection, resampled, rival_share, select
from .._math.arrays import Array
from .._math.criterion import NULL, TIE, Criterion
from .._work.workers import one_blas_thread
from .result import ResultRecord
from .text import Block, TextTable, chance, number

_ROUTE_PHRASES = {
    "laplace": "by an audited Laplace approximation",
    "first_pass": "by importance sampling",
    "more_draws": "with more draws",
    "own_ladder": "with their own proposals",
    "stan": "with Stan",
    "unreliable": "unconverged",
}
"""How a printout names each route by which a replicate's evidence can be computed."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CalibrationRecord(ResultRecord):
    """The prior on δ that the calibrated Bayes factor selects. Users see it as a `Calibration`."""

    priors: tuple[Hypothesis, ...]
    """The hypotheses of the grid, followed by the null."""
    criterion: Criterion
    """Each hypothesis's observed and replicated log Bayes factors against the null."""
    se: Array
    """The standard errors (hypotheses,) of the observed log Bayes factors."""
    selection: Selection
    curve: Curve
    """The log evidence of the observed data against δ."""

    @property
    def prior(self) -> Hypothesis:
        """Return the selected prior, which is the null if no hypothesis has a positive score."""
        return self.priors[self.selection.index]

    @property
    def table(self) -> pd.DataFrame:
        """Return a row for each hypothesis. Its `survival` is the probability that a replicated log BF is above 0."""
        selection = self.selection
        return pd.DataFrame(
            {
                **_prior_columns(self.priors[:-1]),
                "log_bf": self.criterion.observed,
                "log_bf_se": self.se,
                "survival": selection.survival,
                "hpdi_low": selection.hpdi_low,
                "hpdi_high": selection.hpdi_high,
                "score": selection.score,
                "survival_se": self.criterion.survival_se,
            }
        )

    @property
    def stability(self) -> pd.DataFrame:
        """Return the share of resamples that select each prior, most often first."""
        picked, counts = np.unique(self.selection.resampled, return_counts=True)
        frame = self.choices(picked).assign(share=counts / counts.sum())
        return frame.sort_values("share", ascending=False, kind="stable", ignore_index=True)

    @property
    def sensitivity(self) -> pd.DataFrame:
        """Return the prior that is selected at each of the HPDI masses in `MASSES`."""
        frame = self.choices(self.selection.by_mass)
        frame.insert(0, "hpdi", MASSES)
        return frame

    def reselect(self, hpdi: float) -> "CalibrationRecord":
        """Return the calibration at another HPDI mass, from the same replicates, and warn if its choice is open."""
        hpdi = checks.fraction(hpdi, "hpdi")
        criterion = replace(self.criterion)
        with one_blas_thread():
            choices = resampled(criterion, hpdi, self.provenance["seed"])
        provenance = self.provenance_copy()
        provenance["settings"].setdefault("reselected_from", self.selection.hpdi)
        provenance["settings"]["hpdi"] = hpdi
        result = replace(self, selection=select(criterion, hpdi, choices), provenance=provenance)
        warn(result.open_choice())
        return result

    @property
    def exact(self) -> bool:
        """Return whether the calibration was computed with no simulation."""
        return bool(self.diagnostics.values["method"] == "exact")

    def choices(self, indices: Array) -> pd.DataFrame:
        """Return a row with the name, shapes and median of each prior at these indices of `priors`."""
        priors = tuple(self.priors[index] for index in indices)
        medians = [prior.quantile(0.5) for prior in priors]
        return pd.DataFrame({"prior": list(map(str, priors)), **_prior_columns(priors), "median": medians})

    def verdicts(self) -> Array:
        """Return for each hypothesis "eligible", or why it has no positive score: "evidence", "survival" or "hpdi"."""
        selection = self.selection
        reasons = [
            (self.criterion.observed <= TIE) | self.criterion.undecided,
            selection.survival <= 0.5,
            selection.score <= 0,
        ]
        return np.select(reasons, ["evidence", "survival", "hpdi"], "eligible")

    def open_choice(self) -> tuple[str, ...]:
        """Return a warning if many resamples select a prior that borrows very differently, and else none."""
        share = rival_share(self.selection.index, self.selection.resampled, self.priors)
        if share <= OPEN_SHARE:
            return ()
        return (
            f"The choice of prior is open: {share:.0%} of resampled replicates select one that borrows very "
            f"differently from {self.prior}. Raise replicates, and report the analysis under each prior in the "
            "stability table.",
        )

    @property
    def own_warnings(self) -> tuple[str, ...]:
        return self.diagnostics.warnings + self.open_choice()

    def choice_sentences(self) -> str:
        """Return the sentences that name the selected prior, and say how much it expects to borrow."""
        low, median, high = (self.prior.quantile(probability) for probability in (0.25, 0.5, 0.75))
        extent = ("very little", "little", "a moderate share", "much", "nearly all")[
            int(np.searchsorted([0.1, 0.35, 0.65, 0.9], median))
        ]
        worth = f"each historical patient counts as about {median:.2f} of a current one"
        if self.info.published == "effect":
            worth = f"the published effect keeps about {median:.2f} of its precision"
        meaning = f"It expects to borrow {extent} of the historical data: {worth}, before the data update that weight."
        if self.prior == Beta(1, 1):
            meaning = (
                "It leaves the weight of the historical data to the data, with all values from 0 to 1 equally likely."
            )
        spread = f"median {median:.2f} and quartiles {low:.2f} to {high:.2f}"
        return f"Selected prior on {self.info.weighting.delta_label}: {self.prior}, with {spread}. {meaning}"

    def null_sentence(self) -> str:
        """Return the sentence that says why the null was kept."""
        if self.criterion.undecided and self.info.uncontrolled:
            return "The null was kept because the data can't tell: there are no controls to set against the history."
        if self.criterion.undecided:
            return "The null was kept because the data can't tell: no log Bayes factor is clearly above 0."
        verdicts = self.verdicts()
        reasons = {
            "evidence": "fit the data no better than the null",
            "survival": "would not beat the null in most replicates",
            "hpdi": f"had an observed log Bayes factor outside the replicates' {self.selection.hpdi:.0%} HPDI",
        }
        counted = [f"{(verdicts == key).sum()} {reason}" for key, reason in reasons.items() if key in verdicts]
        return f"The null was kept because no hypothesis has a positive score: {'; '.join(counted)}."

    def leaders(self, count: int) -> Array:
        """Return the indices of up to `count` best positive scores or, if the null was kept, highest Bayes factors."""
        score = self.selection.score
        if self.selection.index == NULL:
            return np.argsort(-self.criterion.observed, kind="stable")[:count]
        return np.argsort(-score, kind="stable")[: min(count, (score > 0).sum())]

    def leaders_table(self) -> TextTable:
        """Return the printed table of up to five leading hypotheses."""
        table = self.table
        rows = []
        for index in self.leaders(5):
            row, prior = table.iloc[index], self.priors[index]
            interval = f"{number(row.hpdi_low)} to {number(row.hpdi_high)}"
            values = (
                number(row.log_bf),
                number(row.log_bf_se),
                chance(row.survival, 2),
                interval,
                number(row.score),
            )
            rows.append((str(prior), number(prior.quantile(0.5), 2), *values))
        first = "Closest hypotheses" if self.selection.index == NULL else "Selected and runners-up"
        return TextTable(
            (first, "Median", "Log BF", "SE", "P(rep > 0)", f"{self.selection.hpdi:.0%} HPDI", "Score"), rows
        )

    def stability_sentence(self) -> str:
        """Return the sentence on the priors that resamples select most often, or that the choice is exact."""
        if self.exact:
            return "The choice is exact: it involves no simulation."
        top = self.stability.head(3)
        shares = ", ".join(f"{prior} in {share:.0%}" for prior, share in zip(top.prior, top.share, strict=True))
        return f"Stability: resampled replicates select {shares}."

    def sensitivity_sentence(self) -> str:
        """Return the sentence that says which prior is selected over each span of HPDI masses."""
        chosen = self.selection.by_mass
        starts = np.flatnonzero(np.append(True, np.diff(chosen) != 0))
        spans = [
            f"{self.priors[chosen[start]]} at {MASSES[start]:.0%}" + (f" to {MASSES[end]:.0%}" if end > start else "")
            for start, end in zip(starts, [*(starts[1:] - 1), len(chosen) - 1], strict=True)
        ]
        return f"Across HPDI masses the choice is {'; '.join(spans)}."

    def computation_sentence(self) -> str:
        """Return the sentences on the number of replicates, how their evidence was computed, and the seed."""
        diagnostics = self.diagnostics.values
        routes = ", ".join(
            f"{count:,} {_ROUTE_PHRASES[route]}" for route, count in diagnostics["replicate_routes"].items() if count
        )
        return (
            f"{len(self.se)} hypotheses against {self.priors[-1]}; {diagnostics['replicates']:,} replicates "
            f"({routes}), worth at least {diagnostics['effective_replicates']:,.0f} for each hypothesis. "
            f"Seed {self.provenance['seed']}."
        )

    def blocks(self) -> list[Block]:
        blocks: list[Block] = [self.choice_sentences()]
        if self.selection.index == NULL:
            blocks.append(self.null_sentence())
        blocks += [self.leaders_table(), f"{self.stability_sentence()} {self.sensitivity_sentence()}"]
        return blocks if self.exact else [*blocks, self.computation_sentence()]

    def json_record(self) -> dict[str, Any]:
        selected = self.choices(np.array([self.selection.index])).to_dict("records")[0]
        return {
            "selected": selected | {"is_null": self.selection.index == NULL},
            "hypotheses": self.table.to_dict("records"),
            "stability": self.stability.to_dict("records"),
            "sensitivity": self.sensitivity.to_dict("records"),
        }


def _prior_columns(priors: tuple[Hypothesis, ...]) -> dict[str, list[Any]]:
    """Return the columns that identify these priors: the shapes `a` and `b`, and `prior` too if any is a mixture."""
    shapes = {name: [getattr(prior, name, np.nan) for prior in priors] for name in ("a", "b")}
    return shapes if all(isinstance(prior, Beta) for prior in priors) else {"prior": list(map(str, priors)), **shapes}
