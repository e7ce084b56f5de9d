"""Write the paragraphs and tables that give a design in plain words."""

from typing import Any

import numpy as np

from .._models.scales import qualifiers
from .design_tables import Assessment, DesignTables
from .simulation import screening_sentence
from .text import Block, TextTable, number

Row = dict[str, Any]
"""One prior's row of the design's table."""
_ALIKE = 0.01
"""Exact powers nearer than this differ by no more than a count's own steps do."""
_ERROR_MARKS = (0.05, 0.1, 0.25, 0.5)
"""The type I errors for which a single-arm design states the drift that it takes to pass them."""


def level(value: float) -> str:
    """Return a level with every digit that it needs, and at least four decimals, or "-" for NaN."""
    return "-" if np.isnan(value) else np.format_float_positional(round(value, 15), min_digits=4)


def _with_se(row: Row, name: str, places: int = 3) -> str:
    """Return the named measure of a row, with its standard error in brackets if it has one."""
    se = row[f"{name}_se"]
    return number(row[name], places) + (f" ({number(se, places)})" if se > 0 else "")


def _drift(value: float) -> str:
    return "-" if np.isnan(value) else f"{value + 0.0:.3g}"


def span(design: DesignTables) -> str:
    """Return the phrase that says over which drifts the type I error is taken, such as "with no drift"."""
    name, low, high = design.drift_range
    if name == design.rule.effect or name in design.info.aliases.values():
        return "at the threshold"
    if low == high:
        return f"at a drift of {low:g} in {name}" if low else "with no drift"
    return f"at every drift in {name} from {low:.4g} to {high:.4g}"


def question(design: DesignTables) -> str:
    """Return the paragraph that states the rule of success, how its level is set, and the truth for power."""
    rule, settings = design.rule, design.settings
    level_sentence = (
        f"Each prior's level is the lowest that holds the type I error at {settings['alpha']:g} {span(design)}."
    )
    if settings["level"] is not None:
        level_sentence = (
            f"The level is {settings['level']:g} as given, and the type I error is the highest {span(design)}."
        )
    power = f"Power is for a true {rule.effect} of {design.truth[rule.effect]:.4g}, with no drift."
    if design.draws:
        power = (
            f"Of the {design.draws:,} draws of the truth, power is the average over those with {rule.effect} "
            f"{rule.side} {rule.threshold:g}, and assurance over all. The average type I error puts each draw's "
            f"effect on that threshold. Drift is from the draws' mean, where {rule.effect} is "
            f"{design.truth[rule.effect]:.4g}."
        )
    sentences = [
        f"A trial succeeds if {rule.event} exceeds the level.",
        qualifiers(design.info, rule),
        level_sentence,
        power,
    ]
    return " ".join(filter(None, [*sentences, *design.notes]))


def _alike(best: Row, rows: list[Row], name: str, least: float) -> str:
    """Return a sentence, after a space, that names the priors which do about as well as the `best`, if any do.

    They are those whose measure `name` is within `least` of the best's, or within two standard errors.
    """
    near = [
        row["prior"]
        for row in rows
        if row is not best
        and abs(row[name] - best[name]) <= max(least, 2 * np.hypot(row[f"{name}_se"], best[f"{name}_se"]))
    ]
    return f" {', '.join(near)} {'does' if len(near) == 1 else 'do'} about as well." if near else ""


def _on_power(design: DesignTables, rows: list[Row]) -> str:
    """Return the sentences on which of these rows has the most power, and what borrowing gains."""
    best = max(rows, key=lambda row: row["power"])
    if len(rows) == 1:
        return f"{best['prior']} has a power of {_with_se(best, 'power')}."
    if design.info.uncontrolled and all(best["power"] - row["power"] < 0.002 for row in rows):
        return (
            f"Every prior has a power of about {_with_se(best, 'power')}. With no controls, the range of drift decides "
            "which results succeed, and the prior only decides the level that expresses them."
        )
    no_borrowing = [row for row in rows if design.settings["priors"][row["prior"]] == "Fixed(0)"]
    sentence = f"{best['prior']} has the most power, {_with_se(best, 'power')}"
    if no_borrowing and no_borrowing[0] is not best:
        sentence += f", against {_with_se(no_borrowing[0], 'power')} with no borrowing"
    gain = " Borrowing gains nothing here." if no_borrowing and best["power"] - no_borrowing[0]["power"] < 0.002 else ""
    return f"{sentence}.{_alike(best, rows, 'power', _ALIKE)}{gain}"


def _on_size(design: DesignTables, rows: list[Row]) -> str:
    """Return the sentences on which of these rows needs the fewest patients, and on any prior that no size suits."""
    target = design.settings["power"]
    sentences = []
    if rows:
        best = min(rows, key=lambda row: row["size"])
        saved = best["patients_saved"]
        fewest = " the fewest," if len(rows) > 1 else ""
        against = ""
        if abs(saved) > 0:
            against = f", {abs(saved):,.0f} {'fewer' if saved > 0 else 'more'} than with no borrowing"
            if best["patients_saved_se"]:
                against += f" (SE {best['patients_saved_se']:.0f})"
        error = f" (SE {best['size_se']:.0f})" if best["size_se"] else ""
        sentences.append(
            f"For a power of {target:g}, {best['prior']} needs{fewest} {best['size']:,.0f} patients{error}{against}."
            + _alike(best, rows, "size", 0.02 * best["size"])
        )
        if best["stays_from"] > best["size"]:
            sentences.append(f"Some larger sizes fall short: the power stays reached from {best['stays_from']:,.0f}.")
    missed = [(f"Under {label}", search) for label, search in zip(design.labels, design.searches, strict=True)]
    if design.baseline and "Fixed(0)" not in design.settings["priors"].values():
        missed.append(("With no borrowing", design.baseline))
    for opening, search in missed:
        if np.isnan(search.size):
            size, power, _ = search.tried[:, -1]
            sentences.append(
                f"{opening}, no size tried reaches a power of {target:g}; {size:,.0f} patients give {power:.3f}."
            )
    return " ".join(sentences)


def verdict(design: DesignTables) -> list[str]:
    """Return a paragraph on the prior that does best, and another of cautions if there are any."""
    rows = [row for row in design.rows if row["prior"] in design.reached]
    alpha = design.settings["alpha"]
    cautions = [
        f"Under {row['prior']}, no level below 1 holds the type I error, so no trial succeeds."
        for row in rows
        if row["level"] >= 1 - 1e-9 and not row["power"]
    ]
    cautions += [
        f"Under {row['prior']}, the lowest level is too near 0 to find, so its power may be understated."
        for row in rows
        if row["level"] < 1e-9 and design.settings["level"] is None and row["type_i_error"] < 0.99 * alpha
    ]
    if design.settings["level"] is not None:
        if over := [row["prior"] for row in rows if row["type_i_error"] > alpha * 1.001 + 2 * row["type_i_error_se"]]:
            cautions.append(f"At this level the type I error is above {alpha:g} under {', '.join(over)}.")
        if len(rows) > 1:
            cautions.append("The priors are not compared at equal type I error.")
    _, low, high = design.drift_range
    if design.info.uncontrolled and low == high == 0:
        cautions.append(
            "This design assumes that the historical controls have not drifted at all, which a single arm cannot "
            "check. Give drift_range (--drift-range) to hold the type I error over some drift."
        )
    if rows and not low <= 0 <= high:
        cautions.append("Power is with no drift, which is outside the range that sets the type I error.")
    if outside := [row for row in rows if row["outside_error"] > 1.2 * alpha + 3 * row["outside_error_se"]]:
        worst = max(outside, key=lambda row: row["outside_error"])
        cautions.append(
            f"At other drifts the type I error is not held: under {worst['prior']} it reaches "
            f"{_with_se(worst, 'outside_error')}, at a drift of {_drift(worst['outside_drift'])}."
        )
    return list(filter(None, [(_on_size if design.searches else _on_power)(design, rows), " ".join(cautions)]))


def tables(design: DesignTables) -> list[Block]:
    """Return the printed tables: of any sizes, of the level and power, of other drifts, and of any assurance."""
    rows = design.rows
    _, low, high = design.drift_range
    first = {
        "Level": lambda row: level(row["level"]),
        "Type I error": lambda row: _with_se(row, "type_i_error", 4),
        "At drift": lambda row: _drift(row["worst_drift"]),
        "Power": lambda row: _with_se(row, "power"),
    }
    second = {}
    if low < high:
        second["Power in the range"] = lambda row: (
            f"{_with_se(row, 'lowest_power')} to {_with_se(row, 'highest_power')}"
        )
    elif low:
        second["Power at that drift"] = lambda row: _with_se(row, "lowest_power")
    if not all(np.isnan(row["outside_error"]) for row in rows):
        second["Worst type I error outside it"] = lambda row: _with_se(row, "outside_error")
        second["At drift"] = lambda row: _drift(row["outside_drift"])
    groups = [first, second]
    if design.draws:
        assurance = {"Assurance": lambda row: _with_se(row, "assurance")}
        groups.append(assurance | {"Average type I error": lambda row: _with_se(row, "average_type_i_error", 4)})
    if design.searches:
        sizes = {"Size": lambda row: _with_se(row, "size", 0)}
        if "controls" in rows[0]:
            sizes["Controls + treated"] = lambda row: f"{number(row['controls'], 0)} + {number(row['treated'], 0)}"
        if any(row["stays_from"] > row["size"] for row in rows):
            sizes["Stays reached from"] = lambda row: number(row["stays_from"], 0)
        if design.baseline:
            sizes["Patients saved"] = lambda row: _with_se(row, "patients_saved", 0)
        groups.insert(0, sizes)
    blocks: list[Block] = [
        TextTable(("Prior", *group), [(row["prior"], *(write(row) for write in group.values())) for row in rows])
        for group in groups
        if group
    ]
    return blocks + (_errors_by_drift(design) if design.info.uncontrolled else [])


def _errors_by_drift(design: DesignTables) -> list[Block]:
    """Return a table of how fast drift raises the type I error of a trial that has no controls to reveal it."""
    marks = [mark for mark in _ERROR_MARKS if mark > design.settings["alpha"]]

    def nearest_past(assessment: Assessment, mark: float) -> str:
        errors, drifts = assessment.curves[0, 0], assessment.drifts
        if not len(past := drifts[errors > mark]):
            return "-"
        first = past[np.argmin(np.abs(past))]
        before = drifts[(errors <= mark) & (drifts * first >= 0) & (np.abs(drifts) < abs(first))]
        start = f"{_drift(before[np.argmax(np.abs(before))])} to" if len(before) else "by"
        return f"{start} {_drift(first)}"

    rows = [(label, *(nearest_past(found, mark) for mark in marks)) for label, found in design.reached.items()]
    if all(cell == "-" for row in rows for cell in row[1:]):
        return []
    opening = (
        "With no controls, drift is taken for an effect. Each cell has the two neighbouring drifts, of those "
        "examined, between which the type I error first passes the column's mark."
    )
    return [opening, TextTable(("Prior", *(f"Past {mark:g}" for mark in marks)), rows)]


def computation(design: DesignTables) -> str:
    """Return the paragraph that says how the design was computed, and which drifts were examined."""
    sentences = ["Computed over every outcome, with no simulation."]
    if not design.exact:
        sentences = [
            f"Simulated, with seed {design.provenance['seed']}. Each type I error is from "
            f"{design.settings['trials']:,} new trials at the worst drift, which had no part in choosing the level."
            + screening_sentence(design.diagnostics.values)
        ]
    if design.draws or not design.exact:
        sentences.append("Monte Carlo standard errors are in brackets.")
    drifts = np.concatenate(
        [assessment.drifts[~np.isnan(assessment.curves[0, 0])] for assessment in design.assessments]
    )
    if not all(np.isnan(assessment.row["outside_error"]) for assessment in design.assessments):
        sentences.append(f"Drifts from {_drift(drifts.min())} to {_drift(drifts.max())} were examined.")
    if design.searches:
        sentences.append("Each prior's figures are at its own size.")
    if "CBF" in design.settings["priors"].values():
        sentences.append("CBF selects its prior again in every trial.")
    return " ".join(sentences)
