"""The record of what `balance` found: each historical patient's weight, and how alike the studies' covariates are."""

from dataclasses import asdict, dataclass
from typing import Any

import pandas as pd

from .._core.balance import BalanceSummary
from .._math.arrays import Array
from .result import ResultRecord
from .text import Block, TextTable, number

_COLUMNS = ["current", "historical", "weighted", "smd", "smd_weighted"]
_DEFINITION = (
    "The columns are means, or shares for a level or a 0/1 covariate. A standardized difference (SMD) is the current "
    "mean less the historical one, over the root of the average of the two unweighted variances. One within ±0.1 is "
    "usually taken as balanced. The table cannot show a difference in what was not measured."
)


def balance_lead(summary: BalanceSummary) -> str:
    """Return the sentence that gives the largest standardized difference, before any weighting and after it."""
    if not summary.covariates:
        return (
            "The model has no covariates whose balance could be shown. To see some, add them to the formula or to a "
            "Propensity."
        )
    before = max(summary.covariates, key=lambda row: abs(row.smd))
    start = f"The largest standardized difference between the studies is {number(before.smd, 2)}, in {before.name}"
    if not summary.is_weighted:
        return f"{start}. The history is not weighted."
    after = max(summary.covariates, key=lambda row: abs(row.smd_weighted))
    return f"{start}. After weighting it is {number(after.smd_weighted, 2)}, in {after.name}."


def balance_tables(summary: BalanceSummary) -> list[Block]:
    """Return the table of the covariates with its definitions, and then that of each study's weights if it has any."""
    header = ["Covariate", "Current", "Historical", "Weighted", "SMD", "SMD, weighted"]
    rows = [
        [
            row.name,
            *(f"{mean:.4g}" for mean in (row.current, row.historical, row.weighted)),
            *map(number, (row.smd, row.smd_weighted)),
        ]
        for row in summary.covariates
    ]
    if not summary.is_weighted:
        header, *rows = ([cells[place] for place in (0, 1, 2, 4)] for cells in (header, *rows))
    blocks: list[Block] = [TextTable(header, rows), _DEFINITION] if rows else []
    by_study = [
        (
            study.title.removeprefix("the ").capitalize(),
            *(f"{count:,.0f}" for count in (study.patients, study.kept)),
            *(f"{size:,.1f}" for size in (study.total, study.effective_size)),
            f"{study.largest:.3g}",
        )
        for study in summary.studies
    ]
    of_weights = ("Study", "Patients", "With a weight", "Total weight", "Effective size", "Largest weight")
    return [*blocks, *([TextTable(of_weights, by_study)] if by_study else [])]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BalanceRecord(ResultRecord):
    """The history's weights and the covariates' balance. Users see it as a `Balance`.

    Its `info` has been cleared of all that depends on an outcome.
    """

    weights: Array
    """A weight for each historical row that the steps left. It is 0 for a row that is not analysed."""

    @property
    def summary(self) -> BalanceSummary:
        """Return the aggregates, which the model's `info` holds."""
        assert self.info.balance is not None
        return self.info.balance

    @property
    def table(self) -> pd.DataFrame:
        """Return a row for each covariate, indexed by its name."""
        rows = pd.DataFrame(map(asdict, self.summary.covariates), columns=["name", *_COLUMNS])
        return rows.set_index("name").rename_axis("covariate").astype(float)

    def blocks(self) -> list[Block]:
        return [balance_lead(self.summary), *balance_tables(self.summary)]

    def json_record(self) -> dict[str, Any]:
        studies = [asdict(study) for study in self.summary.studies]
        return {
            "balance": {
                "effective_size": self.summary.effective_size,
                "table": self.table.reset_index().to_dict("records"),
                "studies": [{name: value for name, value in study.items() if name != "scores"} for study in studies],
            }
        }
