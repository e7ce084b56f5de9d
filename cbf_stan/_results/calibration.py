"""The result of `calibrate`."""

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
from .result import Result
from .text import Block, Table, chance, number

_ROUTE_WORDS = {
    "first_pass": "on the first pass",
    "more_draws": "with more draws",
    "own_ladder": "with their own proposals",
    "stan": "with Stan",
    "unreliable": "unconverged",
}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Calibration(Result):
    """The selected prior on δ, and the evidence for it."""

    _priors: tuple[Hypothesis, ...]
    """The grid, then the null."""
    _criterion: Criterion
    _se: Array
    _selection: Selection
    _curve: Curve

    @property
    def prior(self) -> Hypothesis:
        """The hypothesis with the highest positive score, or the null if there is none."""
        return self._priors[self._selection.index]

    @property
    def table(self) -> pd.DataFrame:
        """A row a hypothesis. A grid with mixtures has a column `prior` too, and no `a` or `b` for them."""
        selection = self._selection
        return pd.DataFrame(
            {
                **_identify(self._priors[:-1]),
                "log_bf": self._criterion.observed,
                "log_bf_se": self._se,
                "survival": selection.survival,
                "hpdi_low": selection.hpdi_low,
                "hpdi_high": selection.hpdi_high,
                "score": selection.score,
                "survival_se": self._criterion.survival_se,
            }
        )

    @property
    def stability(self) -> pd.DataFrame:
        """How often resampled replicates select each prior, most often first."""
        picked, counts = np.unique(self._selection.resampled, return_counts=True)
        frame = self._choices(picked).assign(share=counts / counts.sum())
        return frame.sort_values("share", ascending=False, kind="stable", ignore_index=True)

    @property
    def sensitivity(self) -> pd.DataFrame:
        """The selection at HPDI masses from 0.5 to 0.95."""
        frame = self._choices(self._selection.by_mass)
        frame.insert(0, "hpdi", MASSES)
        return frame

    def reselect(self, hpdi: float) -> "Calibration":
        """The calibration at another HPDI mass, from the same Bayes factors and replicates."""
        hpdi, criterion = checks.fraction(hpdi, "hpdi"), replace(self._criterion)
        with one_blas_thread():
            choices = resampled(criterion, hpdi, self._provenance["seed"])
        provenance = self.provenance
        provenance["settings"].setdefault("reselected_from", self._selection.hpdi)
        provenance["settings"]["hpdi"] = hpdi
        result = replace(self, _selection=select(criterion, hpdi, choices), _provenance=provenance)
        warn(result._open_choice())
        return result

    @property
    def _exact(self) -> bool:
        return bool(self._findings.diagnostics["method"] == "exact")

    def _choices(self, indices: Array) -> pd.DataFrame:
        priors = tuple(self._priors[index] for index in indices)
        medians = [prior.quantile(0.5) for prior in priors]
        return pd.DataFrame({"prior": list(map(str, priors)), **_identify(priors), "median": medians})

    def _verdicts(self) -> Array:
        """Why each hypothesis has no positive score: "evidence", "survival" or "hpdi"; else "eligible"."""
        selection = self._selection
        reasons = [
            (self._criterion.observed <= TIE) | self._criterion.flat,
            selection.survival <= 0.5,
            selection.score <= 0,
        ]
        return np.select(reasons, ["evidence", "survival", "hpdi"], "eligible")

    def _open_choice(self) -> tuple[str, ...]:
        share = rival_share(self._selection.index, self._selection.resampled, self._priors)
        if share <= OPEN_SHARE:
            return ()
        return (
            f"The choice of prior is open: {share:.0%} of resampled replicates select one that borrows very "
            f"differently from {self.prior}. Raise replicates, and report the analysis under each prior in the "
            "stability table.",
        )

    @property
    def _own_warnings(self) -> tuple[str, ...]:
        return self._findings.warnings + self._open_choice()

    def _choice_sentences(self) -> str:
        low, median, high = (self.prior.quantile(probability) for probability in (0.25, 0.5, 0.75))
        extent = ("very little", "little", "a moderate share", "much", "nearly all")[
            int(np.searchsorted([0.1, 0.35, 0.65, 0.9], median))
        ]
        meaning = (
            f"It expects to borrow {extent} of the historical data: each historical patient counts as about "
            f"{median:.2f} of a current one, before the data update that weight."
        )
        if self.prior == Beta(1, 1):
            meaning = (
                "It leaves the weight of the historical data to the data, with all values from 0 to 1 equally likely."
            )
        spread = f"median {median:.2f} and quartiles {low:.2f} to {high:.2f}"
        return f"Selected prior on delta: {self.prior}, with {spread}. {meaning}"

    def _null_sentence(self) -> str:
        if self._criterion.flat:
            return "The null was kept because the data can't tell: every log Bayes factor is within its error of 0."
        verdicts = self._verdicts()
        reasons = {
            "evidence": "fit the data no better than the null",
            "survival": "would not beat the null in most replicates",
            "hpdi": f"had an observed log Bayes factor outside the replicates' {self._selection.hpdi:.0%} HPDI",
        }
        counted = [f"{(verdicts == key).sum()} {words}" for key, words in reasons.items() if key in verdicts]
        return f"The null was kept because no hypothesis has a positive score: {'; '.join(counted)}."

    def _leaders(self, count: int) -> Array:
        """The best scores; or, if the null was kept, the highest Bayes factors."""
        score = self._selection.score
        if self._selection.index == NULL:
            return np.argsort(-self._criterion.observed, kind="stable")[:count]
        return np.argsort(-score, kind="stable")[: min(count, (score > 0).sum())]

    def _leaders_table(self) -> Table:
        table, rows = self.table, []
        for index in self._leaders(5):
            row, prior = table.iloc[index], self._priors[index]
            interval = f"{number(row.hpdi_low)} to {number(row.hpdi_high)}"
            values = (
                number(row.log_bf),
                number(row.log_bf_se),
                chance(row.survival, 2),
                interval,
                number(row.score),
            )
            rows.append((str(prior), number(prior.quantile(0.5), 2), *values))
        first = "Closest hypotheses" if self._selection.index == NULL else "Selected and runners-up"
        return Table((first, "Median", "Log BF", "SE", "P(rep > 0)", f"{self._selection.hpdi:.0%} HPDI", "Score"), rows)

    def _stability_sentence(self) -> str:
        if self._exact:
            return "The choice is exact: it involves no simulation."
        top = self.stability.head(3)
        shares = ", ".join(f"{prior} in {share:.0%}" for prior, share in zip(top.prior, top.share, strict=True))
        return f"Stability: resampled replicates select {shares}."

    def _sensitivity_sentence(self) -> str:
        chosen = self._selection.by_mass
        starts = np.flatnonzero(np.append(True, np.diff(chosen) != 0))
        spans = [
            f"{self._priors[chosen[start]]} at {MASSES[start]:.0%}" + (f" to {MASSES[end]:.0%}" if end > start else "")
            for start, end in zip(starts, [*(starts[1:] - 1), len(chosen) - 1], strict=True)
        ]
        return f"Across HPDI masses the choice is {'; '.join(spans)}."

    def _computation_sentence(self) -> str:
        found = self._findings.diagnostics
        routes = ", ".join(
            f"{count:,} {_ROUTE_WORDS[route]}" for route, count in found["replicate_routes"].items() if count
        )
        return (
            f"{len(self._se)} hypotheses against {self._priors[-1]}; {found['replicates']:,} replicates "
            f"({routes}), worth at least {found['effective_replicates']:,.0f} for each hypothesis. "
            f"Seed {self._provenance['seed']}."
        )

    def _blocks(self) -> list[Block]:
        blocks: list[Block] = [self._choice_sentences()]
        if self._selection.index == NULL:
            blocks.append(self._null_sentence())
        blocks += [self._leaders_table(), f"{self._stability_sentence()} {self._sensitivity_sentence()}"]
        return blocks if self._exact else [*blocks, self._computation_sentence()]

    def _record(self) -> dict[str, Any]:
        selected = self._choices(np.array([self._selection.index])).to_dict("records")[0]
        return {
            "selected": selected | {"is_null": self._selection.index == NULL},
            "hypotheses": self.table.to_dict("records"),
            "stability": self.stability.to_dict("records"),
            "sensitivity": self.sensitivity.to_dict("records"),
        }


def _identify(priors: tuple[Hypothesis, ...]) -> dict[str, list[Any]]:
    shapes = {name: [getattr(prior, name, np.nan) for prior in priors] for name in ("a", "b")}
    return shapes if all(isinstance(prior, Beta) for prior in priors) else {"prior": list(map(str, priors)), **shapes}
