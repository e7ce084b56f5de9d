"""The result of `design`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._core.rule import Rule
from .._math.arrays import Array
from .._models.trials import Reversal
from .result import ResultRecord

_FIRST = ("prior", "level", "type_i_error", "worst_drift", "power", "size")


@dataclass(frozen=True, eq=False)
class Assessment:
    """One prior at one size."""

    arms: tuple[int, ...]
    row: dict[str, float]
    drifts: Array
    curves: Array
    """(type I error and power, value and its error, drifts); NaN where a drift was not run, or is not possible."""
    trade_off: Array
    """(2, levels): the highest type I error in the range, and the power."""
    successes: Array
    """(runs, 3): the control arm's result, or -1 with one arm, and the ends of a run of results that succeed.
    They are integers for counts, and floats for estimates."""
    reversal: Reversal | None = None


@dataclass(frozen=True, eq=False)
class SizeSearch:
    """Sizes are patients in all, and NaN if none reaches the power."""

    size: float
    se: float
    stays_from: float
    tried: Array
    """(3, sizes): each size, its power, and the error of that."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DesignTables(ResultRecord):
    """See `Design`."""

    rule: Rule
    """Each prior has its own level, in place of this rule's."""
    labels: tuple[str, ...]
    truth: dict[str, float]
    draws: int
    notes: tuple[str, ...]
    assessments: tuple[Assessment, ...]
    """Where no size reaches the power, at the last one tried."""
    searches: tuple[SizeSearch, ...]
    baseline: SizeSearch | None
    """With no borrowing."""

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self.provenance["settings"])

    @property
    def exact(self) -> bool:
        return bool(self.diagnostics.values["method"] == "exact")

    @property
    def drift_range(self) -> tuple[str, float, float]:
        """What drifts, and the ends of its range."""
        span = self.settings["drift_range"]
        name, (low, high) = next(iter(span.items())) if isinstance(span, dict) else ("", span)
        return name, low, high

    @property
    def reached(self) -> dict[str, Assessment]:
        """By label, but for the priors under which no size reaches the power."""
        missed = [label for label, search in zip(self.labels, self.searches, strict=False) if np.isnan(search.size)]
        return {label: each for label, each in zip(self.labels, self.assessments, strict=True) if label not in missed}

    @property
    def rows(self) -> list[dict[str, Any]]:
        rows = []
        for place, (label, each) in enumerate(zip(self.labels, self.assessments, strict=True)):
            row = {"size": sum(each.arms) or np.nan, **each.row, "size_se": 0.0}
            if self.exact and len(each.arms) == 2:
                row |= dict(zip(("controls", "treated"), each.arms, strict=True))
            if self.baseline:
                search, same = self.searches[place], self.provenance["settings"]["priors"][label] == "Fixed(0)"
                row |= {"size_se": search.se, "stays_from": search.stays_from}
                row["patients_saved"] = self.baseline.size - search.size
                row["patients_saved_se"] = 0.0 if same else float(np.hypot(self.baseline.se, search.se))
            named = {"prior": label, **(row if label in self.reached else dict.fromkeys(row, np.nan))}
            errors_last = sorted(named, key=lambda name: name.endswith("_se"))
            rows.append({name: named[name] for name in (*_FIRST, *errors_last)})
        return rows

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.rows)

    @property
    def by_drift(self) -> pd.DataFrame:
        (_, low, high), names = self.drift_range, ("type_i_error", "type_i_error_se", "power", "power_se")
        rows = [
            (label, drift, low <= drift <= high, *values)
            for label, each in self.reached.items()
            for drift, values in zip(each.drifts.tolist(), each.curves.reshape(4, -1).T.tolist(), strict=True)
            if not np.isnan(values).all()
        ]
        return pd.DataFrame(rows, columns=["prior", "drift", "in_range", *names])

    @property
    def by_size(self) -> pd.DataFrame:
        pairs = zip(self.labels, self.searches, strict=False)
        rows = [(label, int(size), *power) for label, each in pairs for size, *power in each.tried.T.tolist()]
        return pd.DataFrame(rows, columns=["prior", "size", "power", "power_se"])

    @property
    def successes(self) -> pd.DataFrame:
        rows = [(label, *run) for label, each in self.reached.items() for run in each.successes.tolist()]
        columns = ["control_estimate", "estimate_from", "estimate_to"]
        if not self.has_estimates:
            columns = ["control_events", "events_from", "events_to"]
        table = pd.DataFrame(rows, columns=["prior", *columns])
        return table.drop(columns=columns[0]) if self.one_arm else table

    @property
    def one_arm(self) -> bool:
        """Return whether the rule is about a single arm's rate or mean, so that the region has no control results."""
        return self.rule.effect == "theta"

    @property
    def has_estimates(self) -> bool:
        """Whether the results that succeed are normal estimates, and not counts."""
        return self.assessments[0].successes.dtype.kind == "f"
