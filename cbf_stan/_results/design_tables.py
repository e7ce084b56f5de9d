"""The numbers that `design` found, and their tables. `design.py` adds the printed account."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._core.rule import Rule
from .._math.arrays import Array
from .._models.trials import Reversal
from .result import ResultRecord

_FIRST_COLUMNS = ("prior", "level", "type_i_error", "worst_drift", "power", "size")


@dataclass(frozen=True, eq=False)
class Assessment:
    """The operating characteristics of one prior at one size."""

    arms: tuple[int, ...]
    """The patients in each arm. It is empty where they are not recorded."""
    row: dict[str, float]
    """The level, type I error, power and other measures, by their columns in the design's table."""
    drifts: Array
    curves: Array
    """The type I error and the power (2, 2, drifts), each as its value and its error.

    They are NaN where a drift was not run, or is not possible.
    """
    trade_off: Array
    """The highest type I error in the range, and the power, as the level changes (2, levels)."""
    successes: Array
    """The unbroken runs of results that succeed (runs, 3).

    A row has the control arm's result, or -1 with one arm, and the two ends of the run. They are integers for counts,
    and floats for estimates.
    """
    reversal: Reversal | None = None
    """Where a better result fails although a worse one succeeds, if that was found."""


@dataclass(frozen=True, eq=False)
class SizeSearch:
    """The search for the size that reaches a power. Sizes are patients in all, and NaN if none reaches it."""

    size: float
    se: float
    stays_from: float
    """The size from which the power stays reached. Some sizes between `size` and this fall short."""
    tried: Array
    """Each size that was tried, its power, and that power's error (3, sizes)."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class DesignTables(ResultRecord):
    """Each prior's level, power and size at one type I error. `DesignRecord` adds the text to these."""

    rule: Rule
    """The rule of success. Each prior has its own level, in place of this rule's."""
    labels: tuple[str, ...]
    """The labels of the priors, in the order of `assessments` and `searches`."""
    truth: dict[str, float]
    """The true values at which power is computed."""
    draws: int
    """The number of draws of the truth that were given, or 0 for a single truth."""
    notes: tuple[str, ...]
    assessments: tuple[Assessment, ...]
    """Each prior's assessment. Where no size reaches the power, it is at the last one tried."""
    searches: tuple[SizeSearch, ...]
    """Each prior's search for a size. It is empty unless a power was asked for."""
    baseline: SizeSearch | None
    """The search for a size with no borrowing, from which the patients saved are counted. A single arm has none."""

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self.provenance["settings"])

    @property
    def exact(self) -> bool:
        """Return whether the design was computed over every outcome, with no simulation."""
        return bool(self.diagnostics.values["method"] == "exact")

    @property
    def drift_range(self) -> tuple[str, float, float]:
        """Return the name of what drifts, which may be empty, and the two ends of its range."""
        span = self.settings["drift_range"]
        name, (low, high) = next(iter(span.items())) if isinstance(span, dict) else ("", span)
        return name, low, high

    @property
    def reached(self) -> dict[str, Assessment]:
        """Return the assessments by label, without the priors under which no size reaches the power."""
        missed = [label for label, search in zip(self.labels, self.searches, strict=False) if np.isnan(search.size)]
        return {
            label: assessment
            for label, assessment in zip(self.labels, self.assessments, strict=True)
            if label not in missed
        }

    @property
    def rows(self) -> list[dict[str, Any]]:
        """Return a row of the table for each prior. Its numbers are NaN if no size reaches the power."""
        rows = []
        for place, (label, assessment) in enumerate(zip(self.labels, self.assessments, strict=True)):
            row = {"size": sum(assessment.arms) or np.nan, **assessment.row, "size_se": 0.0}
            arms = (0, *assessment.arms) if self.info.uncontrolled else assessment.arms
            if self.exact and len(arms) == 2:
                row |= dict(zip(("controls", "treated"), arms, strict=True))
            if self.searches:
                search = self.searches[place]
                row |= {"size_se": search.se, "stays_from": search.stays_from}
                row |= {"patients_saved": np.nan, "patients_saved_se": np.nan}
            if self.baseline:
                is_baseline = self.provenance["settings"]["priors"][label] == "Fixed(0)"
                row["patients_saved"] = self.baseline.size - search.size
                row["patients_saved_se"] = 0.0 if is_baseline else float(np.hypot(self.baseline.se, search.se))
            named = {"prior": label, **(row if label in self.reached else dict.fromkeys(row, np.nan))}
            errors_last = sorted(named, key=lambda name: name.endswith("_se"))
            rows.append({name: named[name] for name in (*_FIRST_COLUMNS, *errors_last)})
        return rows

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.rows)

    @property
    def by_drift(self) -> pd.DataFrame:
        """Return the type I error and the power at each prior's level, for every drift that was run."""
        _, low, high = self.drift_range
        names = ("type_i_error", "type_i_error_se", "power", "power_se")
        rows = [
            (label, drift, low <= drift <= high, *values)
            for label, assessment in self.reached.items()
            for drift, values in zip(
                assessment.drifts.tolist(), assessment.curves.reshape(4, -1).T.tolist(), strict=True
            )
            if not np.isnan(values).all()
        ]
        return pd.DataFrame(rows, columns=["prior", "drift", "in_range", *names])

    @property
    def by_size(self) -> pd.DataFrame:
        """Return the power at each size that was tried under each prior."""
        pairs = zip(self.labels, self.searches, strict=False)
        rows = [(label, int(size), *power) for label, search in pairs for size, *power in search.tried.T.tolist()]
        return pd.DataFrame(rows, columns=["prior", "size", "power", "power_se"])

    @property
    def successes(self) -> pd.DataFrame:
        """Return the region of success, with a row for each prior and unbroken run of results."""
        rows = [(label, *run) for label, assessment in self.reached.items() for run in assessment.successes.tolist()]
        columns = ["control_estimate", "estimate_from", "estimate_to"]
        if not self.has_estimates:
            columns = ["control_events", "events_from", "events_to"]
        table = pd.DataFrame(rows, columns=["prior", *columns])
        return table.drop(columns=columns[0]) if self.one_arm else table

    @property
    def one_arm(self) -> bool:
        """Return whether the rule reads the result of one arm alone, so that the region has no control results."""
        return self.rule.effect == "theta" or "theta" in self.info.aliases or (self.exact and self.info.uncontrolled)

    @property
    def has_estimates(self) -> bool:
        """Return whether the results that succeed are normal estimates, and not counts."""
        return self.assessments[0].successes.dtype.kind == "f"
