"""The report's section on how alike the studies' patients are, and on the history's weights."""

from ..._results.balance import balance_lead, balance_tables
from ..._results.report import ReportContent
from ..plots.balance import love_figure, overlap_figure
from .blocks import ReportBlock, picture

_LOVE = "A point to the right of 0 means that the covariate is higher in the current study."
_OVERLAP = (
    "Weighting should bring the historical patients' histogram close to the current patients'. Where there are current "
    "patients and no historical ones, it cannot."
)


def balance(content: ReportContent) -> list[ReportBlock]:
    """Return the section's blocks: the largest difference, the tables and the figures. None if there is nothing."""
    result, summary = content.result, content.result.info.balance
    # A planned trial's patients are drawn from the history unless the user describes them.
    drawn = result.info.planned and not result.info.settings.get("planned", {}).get("covariates")
    if summary is None or not (summary.is_weighted or (summary.covariates and not drawn)):
        return []
    blocks: list[ReportBlock] = [*([] if content.balance else [balance_lead(summary)]), *balance_tables(summary)]
    if summary.covariates:
        blocks.append(picture(love_figure, result, caption=_LOVE))
    if any(study.scores for study in summary.studies):
        blocks.append(picture(overlap_figure, result, caption=_OVERLAP))
    return blocks
