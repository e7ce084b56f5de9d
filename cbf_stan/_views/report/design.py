"""The sections that make a design's report an appendix to a protocol. Each is empty in the report of another result."""

from ..._results import design_region, design_text
from ..._results.design import Assessment, DesignRecord
from ..._results.report import ReportContent
from ..._results.text import TextTable, number
from ..plots import plot
from .blocks import ReportBlock, Styled, picture

_DRIFTS = 5
"""The most drifts that are tabulated for each prior."""


def conclusion(design: DesignRecord) -> list[ReportBlock]:
    """Return the design's verdict as the lead, then the question that it answers and any cautions."""
    lead, *cautions = design_text.verdict(design)
    return [Styled("lead", lead), design_text.question(design), *cautions]


def _size(assessment: Assessment) -> str:
    """Return the patients by arm, such as "50 + 100", or "as given" where the arms' sizes are not recorded."""
    return " + ".join(f"{size:,}" for size in assessment.arms) or "as given"


def rule(content: ReportContent) -> list[ReportBlock]:
    """Return the section with each prior's rule of success and size, and the truth that power is computed at."""
    if (design := content.design) is None:
        return []
    event, priors = design.rule.event, design.settings["priors"]
    rows = [
        (label, priors[label], f"{event} > {design_text.level(assessment.row['level'])}", _size(assessment))
        for label, assessment in design.reached.items()
    ]
    truth = TextTable(("Quantity", "True value"), [(name, f"{value:.4g}") for name, value in design.truth.items()])
    drifting = design.drift_range[0]
    null = f"For the type I error, {design.rule.effect} is {design.rule.threshold:g}."
    drift = f" Drift is an amount added to the true {drifting}." if drifting else ""
    published = design.info.published
    source = f"follow from those and the published {published}" if published else "are the history's estimates"
    source = source if design.info.has_history else "follow from those that were"
    return [
        "The protocol should name one row of this table before any outcome is seen. Quote its level with every digit.",
        TextTable(("Label", "Prior", "The trial succeeds if", "Patients by arm"), rows, labels=3),
        Styled("heading", "The truth for power, at the draws' mean" if design.draws else "The truth for power"),
        truth,
        Styled("note", f"Values that were not given {source}. {null}{drift}"),
    ]


def _by_drift(design: DesignRecord) -> list[ReportBlock]:
    """Return a table of the type I error and power at a few drifts in the range, unless that is a single drift."""
    table = design.by_drift.query("in_range")
    rows = []
    for label, prior_rows in table.groupby("prior", sort=False):
        places = dict.fromkeys(round(step * (len(prior_rows) - 1) / (_DRIFTS - 1)) for step in range(_DRIFTS))
        for row in prior_rows.iloc[list(places)].to_dict("records"):
            rows.append((str(label), f"{row['drift']:.3g}", number(row["type_i_error"], 4), number(row["power"])))
    if len(rows) <= len(design.labels):
        return []
    note = "These type I errors are from the trials that chose each level. The figure shows their Monte Carlo error."
    shown = TextTable(("Prior", "Drift", "Type I error", "Power"), rows)
    return [Styled("heading", "Across the range of drift"), shown, *([] if design.exact else [Styled("note", note)])]


def operating(content: ReportContent) -> list[ReportBlock]:
    """Return the section with the design's tables and figures of type I error, power and size."""
    if (design := content.design) is None:
        return []
    captions = {
        "power": "Each line is one prior as its level changes, and the mark is its level. Compare at one type I error.",
        "drift": "The type I error is held in the shaded range only.",
        **({"size": "At each size the level was found again."} if design.searches else {}),
    }
    figures = [picture(plot, design, kind, caption=caption) for kind, caption in captions.items()]
    return [*design_text.tables(design), design_text.computation(design), *figures, *_by_drift(design)]


def successes(content: ReportContent) -> list[ReportBlock]:
    """Return the section with the region of success, which only a design computed exactly has."""
    if (design := content.design) is None or not (region := design_region.whole(design)):
        return []
    if design.has_estimates:
        note = "Estimates over 6.5 standard errors from every truth examined were not analysed."
        return [*region, Styled("note", note)]
    note = "Counts beyond those shown have a chance under one in a billion at every drift examined."
    has_large_arm = any(max(assessment.arms) > 120 for assessment in design.assessments)
    return [*region, Styled("note", note)] if has_large_arm else [*region]
