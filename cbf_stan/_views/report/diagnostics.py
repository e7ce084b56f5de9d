"""The section of a report that gives the numbers by which each computation was judged."""

from collections.abc import Callable
from typing import Any

from ..._evidence.stan import LARGEST_R_HAT, SMALLEST_ESS
from ..._models.registry import model_class_of
from ..._results.report import ReportContent
from ..._results.result import ResultRecord
from ..._results.text import TextTable, number
from .blocks import ReportBlock, Styled


def _self_check(check: dict[str, Any]) -> str:
    """Return the self-check's cell: whether it passed, its gap, and the gap's standard error."""
    return f"{'passed' if check['passed'] else 'FAILED'}, {number(abs(check['gap']))} ({number(check['se'])})"


_COLUMNS: dict[str, tuple[str, Callable[[Any], str], str]] = {
    "r_hat": ("Largest R-hat", number, f"R-hat should be at most {LARGEST_R_HAT}."),
    "ess": ("Smallest ESS", "{:,.0f}".format, f"Stan's effective sample size (ESS) should be at least {SMALLEST_ESS}."),
    "divergences": ("Divergences", str, "There should be no divergences."),
    "importance_ess": ("Curve ESS", "{:,.0f}".format, "Curve ESS is that of the draws behind the evidence curve."),
    "spline_error": ("Spline error", "{:.2g}".format, "The spline is that of the prior's log normalizing constant."),
    "self_check": (
        "Self-check, gap (SE)",
        _self_check,
        "The self-check computes one log marginal likelihood by two independent routes.",
    ),
    "stan_fits": ("Stan fits", "{:,}".format, ""),
}
"""For each diagnostic, its column's heading, the function that writes its value, and its note under the table."""


def _computations(content: ReportContent) -> dict[str, ResultRecord]:
    """Return the calibration and the fits behind the report, by the labels of their rows."""
    records: dict[str, ResultRecord] = {"Calibration": content.calibration} if content.calibration else {}
    if content.comparison:
        return records | {f"Fit: {label}": fit for label, fit in content.comparison.posteriors.items()}
    return records | ({"Fit": content.posterior} if content.posterior else {})


def _table(content: ReportContent) -> list[ReportBlock]:
    """Return a table with a row for each computation and a column for each diagnostic that any has, and its note."""
    values_by_row = {name: values.diagnostics.values for name, values in _computations(content).items()}
    columns = {
        key: column for key, column in _COLUMNS.items() if any(key in values for values in values_by_row.values())
    }
    if not columns:
        return []
    rows = [
        (name, *(write(values[key]) if key in values else "-" for key, (_, write, _) in columns.items()))
        for name, values in values_by_row.items()
    ]
    headers, _, notes = zip(*columns.values(), strict=True)
    return [TextTable(("", *headers), rows), Styled("note", " ".join(notes).strip())]


def diagnostics(content: ReportContent) -> list[ReportBlock]:
    """Return the section's blocks: the count of warnings, how the results were computed, and the table."""
    count = len(content.warnings)
    calibration, posterior = content.calibration, content.posterior
    parts: list[ReportBlock] = [f"Warnings: {count}, at the top of this page." if count else "No check drew a warning."]
    if model_class_of(content.result.info).exact:
        parts.append("This model needs no MCMC: its results come from closed forms, sums and quadrature.")
    elif content.simulation or content.design:
        counts = content.result.diagnostics.values
        parts.append(f"Analyses that failed: {counts['failed']:,}. That drew a warning: {counts['flagged']:,}.")
    if calibration and not calibration.exact:
        error = calibration.diagnostics.values["replicate_error"]
        parts.append(f"{calibration.computation_sentence()} A replicated log BF has a typical error of {error:.2g}.")
    if posterior and (checks := posterior.checks_sentences()):
        parts.append(checks)
    return parts + _table(content)
