"""Write a design's region of success, which is the trial results that meet its rule, as tables."""

import numpy as np

from .._math.arrays import Array
from .design_tables import DesignTables
from .text import Block, TextTable

_PRINTED_ROWS = 24


def _result_text(value: float, digits: int) -> str:
    """Return an estimate with these significant digits, or a count if `digits` is 0."""
    return f"{value:.{digits}g}" if digits else f"{value:.0f}"


def _run_text(first: float, last: float, digits: int) -> str:
    """Return a run of results as text, such as "3 to 7" or "above 1.2". If `digits` is 0 they are counts."""
    if np.isinf(first):
        return "all" if np.isinf(last) else f"below {_result_text(last, digits)}"
    if np.isinf(last):
        return f"above {_result_text(first, digits)}"
    return (
        f"{_result_text(first, digits)} to {_result_text(last, digits)}"
        if last > first
        else _result_text(first, digits)
    )


def _digits(values: Array) -> int:
    """Return the significant digits, from four up, that tell these estimates apart."""
    values = np.unique(values[np.isfinite(values)])
    if len(values) < 2:
        return 6
    return int(np.clip(np.ceil(np.log10(np.abs(values).max() / np.diff(values).min())) + 1, 4, 15))


def _one_arm(design: DesignTables) -> list[Block]:
    """Return a table with a row for each prior, and the results that succeed under it."""
    rows = []
    for label, assessment in design.reached.items():
        runs = assessment.successes[:, 1:]
        digits = _digits(runs) if design.has_estimates else 0
        rows.append((label, ", ".join(_run_text(first, last, digits) for first, last in runs) or "none"))
    results = "Estimates" if design.has_estimates else "Events"
    results += f" of {design.info.effect}" if design.info.aliases else ""
    return [TextTable(("Prior", f"{results} that succeed"), rows, labels=2)]


def _two_arms(design: DesignTables, labels: list[str], controls: Array) -> list[Block]:
    """Return a row for each of these control results, with a column for each of these priors."""
    digits = _digits(controls) if design.has_estimates else 0
    rows = []
    for control in controls:
        runs = (design.reached[label].successes for label in labels)
        cells = (
            ", ".join(_run_text(low, high, digits) for _, low, high in prior_runs[prior_runs[:, 0] == control]) or "-"
            for prior_runs in runs
        )
        rows.append((_result_text(control, digits), *cells))
    if design.has_estimates:
        opening = "At each of these control estimates, the treated estimates with which the trial succeeds."
        return [opening, TextTable(("Control estimate", *labels), rows, labels=0)]
    opening = (
        "For each number of events in the control arm, the numbers of events in the treated arm with which the trial "
        "succeeds, ends included. With a dash, or a number of control events that has no row, none does."
    )
    return [opening, TextTable(("Control events", *labels), rows, labels=0)]


def whole(design: DesignTables) -> list[Block]:
    """Return the whole region of success, or nothing where the design was simulated or nothing succeeds."""
    if design.successes.empty:
        return []
    if design.one_arm:
        return _one_arm(design)
    if design.has_estimates and design.searches:  # each prior has its own size, and so its own control estimates
        assessments = design.reached.items()
        return [
            block
            for label, assessment in assessments
            for block in _two_arms(design, [label], assessment.successes[:, 0])
        ]
    return _two_arms(design, list(design.reached), np.unique(design.successes.iloc[:, 1]))


def _out_of_order(successes: Array, above: bool) -> Array:
    """Return the control results at which the treated arm needs more than it does beside a worse one."""
    controls, first = np.unique(successes[:, 0], return_index=True)
    needed = successes[first, 1] if above else -successes[first, 2][::-1]
    lowest = np.minimum.accumulate(needed[::-1])[::-1]
    return (controls if above else controls[::-1])[needed > lowest]


def printed(design: DesignTables) -> list[Block]:
    """Return what a printout shows: the region with one arm, and with two the part where a better result can fail."""
    if design.one_arm:
        return whole(design)
    blocks: list[Block] = []
    for label, assessment in design.reached.items():
        if assessment.reversal and assessment.reversal.matters:
            controls = np.unique(assessment.successes[:, 0])
            out_of_order = np.isin(controls, _out_of_order(assessment.successes, design.rule.side == "above"))
            shown = controls[np.convolve(out_of_order, np.ones(3))[1:-1] > 0] if out_of_order.any() else controls
            opening = f"Where a better result can fail under {label}, the trial succeeds as follows."
            blocks += [f"{opening} `successes` has every row.", _two_arms(design, [label], shown[:_PRINTED_ROWS])[1]]
    return blocks
