"""The sections in the body of a report.

Each public function returns one section's blocks, and none if the section has nothing to show.
"""

from itertools import groupby

import numpy as np

from ..._core.model_info import ModelInfo
from ..._core.priors import CBF, Hypothesis
from ..._core.rule import Rule
from ..._math.criterion import NULL
from ..._models.registry import model_class_of
from ..._results.calibration import CalibrationRecord
from ..._results.comparison import ComparisonRecord
from ..._results.posterior import PosteriorRecord
from ..._results.report import MISFIT, ReportContent, Statistic
from ..._results.simulation import SimulationRecord
from ..._results.studies import map_sentence
from ..._results.text import TextTable, chance, decimals, number, standard_error
from ..plots import plot
from ..plots.replicates import predictive_figure
from .blocks import ReportBlock, Styled, picture
from .conclusion import reached

_MOST_STABILITY_ROWS = 8


def studies(content: ReportContent) -> list[ReportBlock]:
    """Return the studies side by side, the model's notes, and what a simulation takes from the current study."""
    info = content.result.info
    rows = [(row["variable"], row["current"], row["historical"]) for row in info.description]
    trials = content.simulation or content.design
    outcome_notes = (
        ["The simulation uses the current study's design, and not its outcomes."] if content.simulation else []
    )
    if content.design and content.design.searches:
        outcome_notes = [
            "The size here gave the allocation and the start of the search. Each prior's own size is below."
        ]
    if trials and trials.diagnostics.values.get("uses_outcomes"):
        source = "placeholders copied from the history" if info.planned else "the current study's outcomes"
        censored = info.horizon is not None or info.counts_events  # older files have no horizon
        reason = "they take their censoring from them" if censored else "the program's replicates read the outcomes"
        outcome_notes = [f"The simulated trials depend on {source}, since {reason}."]
    return [
        *([TextTable(("", "Current", "Historical"), rows)] if rows else []),
        *content.result.heading()[1:],
        *outcome_notes,
        *_rows_kept(info),
    ]


def _rows_kept(info: ModelInfo) -> list[ReportBlock]:
    """Return a table of the rows that each step of preparing the data kept, if there were such steps."""
    rows = [
        (study.removeprefix("the ").capitalize(), f"{step} ({remark})" if remark else step, f"{count:,}")
        for study, step, count, remark in info.rows_kept
    ]
    if not rows:
        return []
    return [Styled("heading", "Rows kept at each step"), TextTable(("Study", "Step", "Rows"), rows, labels=2)]


def _stability(calibration: CalibrationRecord) -> list[ReportBlock]:
    """Return how often resampled replicates select each prior. The rarest priors share the last row."""
    if calibration.exact:
        return [calibration.stability_sentence()]
    frame = calibration.stability
    rows = [(row["prior"], number(row["median"], 2), f"{row['share']:.1%}") for row in frame.to_dict("records")]
    if len(rows) > _MOST_STABILITY_ROWS:
        rest = frame.share[_MOST_STABILITY_ROWS - 1 :]
        rows[_MOST_STABILITY_ROWS - 1 :] = [(f"{len(rest)} others", "", f"{rest.sum():.1%}")]
    return [
        f"The choice was made again on {len(calibration.selection.resampled)} resamples of the replicates. This "
        "shows how far simulation noise could change it, and not how another trial's data would.",
        TextTable(("Prior selected", "Median", "Share of resamples"), rows),
    ]


def _sensitivity(calibration: CalibrationRecord) -> TextTable:
    """Return a table of the prior selected at each HPDI mass. Neighbouring masses that agree share a row."""
    rows = []
    for prior, group in groupby(calibration.sensitivity.to_dict("records"), lambda row: row["prior"]):
        alike = list(group)
        span = " to ".join(dict.fromkeys(f"{row['hpdi']:.0%}" for row in (alike[0], alike[-1])))
        rows.append((span, prior, number(alike[0]["median"], 2)))
    return TextTable(("HPDI mass", "Prior selected", "Median"), rows, labels=2)


def choice(content: ReportContent) -> list[ReportBlock]:
    """Return the section on how a calibration selected its prior, and how firm that choice is."""
    if (calibration := content.calibration) is None:
        return []
    mass = f"{calibration.selection.hpdi:.0%}"
    return [
        f"The weight delta runs from 0, which ignores the historical data, to 1, which pools them with the current "
        f"data. Each candidate prior on it is set against {calibration.priors[-1]} by its log Bayes factor (log BF), "
        "both on the observed data and on replicates of them. Its score is the observed log BF times the share of "
        f"replicates above 0, if that share is over a half and the observed value lies in the replicates' {mass} HPDI. "
        + (calibration.null_sentence() if calibration.selection.index == NULL else "The highest score is selected."),
        calibration.leaders_table(),
        picture(plot, calibration, "grid", caption="Darker is a higher score. A mark says why a prior is ruled out."),
        picture(
            plot,
            calibration,
            "replicates",
            caption="Values above 0 favour the prior over the null. The far tails are not drawn.",
        ),
        Styled("heading", "Stability"),
        *_stability(calibration),
        Styled("heading", "Sensitivity to the HPDI mass"),
        f"This analysis uses {mass}. These are the choices at other masses, from the same replicates.",
        _sensitivity(calibration),
        *([] if content.posterior else _delta_figures(calibration)),
    ]


def _delta_figures(result: CalibrationRecord | PosteriorRecord) -> list[ReportBlock]:
    """Return the figures of δ and of the evidence curve, as far as the result has them."""
    parts: list[ReportBlock] = []
    if isinstance(result.prior, Hypothesis):
        parts.append(picture(plot, result, "delta", caption=result.info.weighting.delta_caption))
    if result.curve:
        parts.append(picture(plot, result, "evidence", caption=result.info.weighting.evidence_caption))
    return parts


def prior(content: ReportContent) -> list[ReportBlock]:
    """Return the section on what the prior says before the trial, with the forest plot of the studies."""
    if (description := content.description) is None:
        return []
    parts: list[ReportBlock] = list(description.blocks())
    if content.result is description:  # the conclusion has its sentences and notes
        parts = [description.summary_table()] if description.distributions else []
        parts += filter(None, [map_sentence(description.diagnostics)])
    elif content.calibration or CBF in content.result.provenance["settings"].get("priors", {}).values():
        parts.append(
            f"{description.prior} was selected with the current outcomes. It is described as if it were given."
        )
    if description.estimates:
        caption = (
            "Each study alone, with its 95% confidence interval. The prior has its median and central 95% interval, "
            "which is shaded. An arrow marks an interval that goes on."
        )
        parts.append(picture(plot, description, caption=caption))
    return parts


def _survival(fit: PosteriorRecord) -> list[ReportBlock]:
    """Return the figure of the survival curves, if the fit has any."""
    if (curves := fit.survival) is None:
        return []
    caption = (
        "A fitted curve is averaged over all the current patients, and its band is pointwise and equal-tailed. The "
        "Kaplan–Meier curves are not adjusted for covariates"
    )
    if fit.info.published:
        caption += ". The history is a published effect, which has no curve."
    else:
        caption += ", and pool the historical studies if there are several."
    if curves.left_out:
        caption += f" Historical patients in other arms, who are not drawn: {curves.left_out:,}."
    return [Styled("heading", "Survival curves"), picture(plot, fit, "survival", caption=caption)]


def _categories(fit: PosteriorRecord) -> list[ReportBlock]:
    """Return the figure and the table of an ordinal outcome's shares, if the fit has any."""
    if (shares := fit.categories) is None:
        return []
    caption = (
        "A fitted share is averaged over all the current patients, and its interval is equal-tailed. The observed "
        "shares are not adjusted for covariates"
    )
    caption += "." if fit.info.published else ", and pool the historical studies if there are several."
    if shares.left_out:
        caption += f" Historical patients in other arms, who are not drawn: {shares.left_out:,}."
    rows = [
        (
            arm.label if place == 0 else "",
            category,
            f"{arm.current[place] * arm.patients[0]:,.0f} ({arm.current[place]:.1%})" if arm.patients[0] else "-",
            f"{arm.mean[place]:.1%} ({arm.low[place]:.1%} to {arm.high[place]:.1%})",
        )
        for arm in shares.arms
        for place, category in enumerate(shares.categories)
    ]
    table = TextTable(("Arm", "Category, lowest first", "Current patients", "Fitted (95% interval)"), rows, labels=2)
    return [Styled("heading", "Shares of the categories"), picture(plot, fit, "categories", caption=caption), table]


def _predictive(statistics: tuple[Statistic, ...], guide: str) -> list[ReportBlock]:
    """Return the table and figure of the posterior predictive check. `guide` is the model's advice on reading it."""
    rows = []
    for statistic in statistics:
        values = statistic.observed, *np.quantile(statistic.replicated, [0.025, 0.975], method="inverted_cdf")
        whole = np.array_equal(statistic.replicated, statistic.replicated.round()) and statistic.observed.is_integer()
        observed, low, high = (number(value, 0 if whole else decimals(values[2] - values[1])) for value in values)
        rows.append(
            (
                statistic.name,
                observed,
                f"{low} to {high}",
                number(statistic.p_value, 2 if statistic.p_value > 0.1 else 3),
            )
        )
    drawn = {statistic.name: (statistic.observed, statistic.replicated) for statistic in statistics}
    return [
        Styled("heading", "Posterior predictive check"),
        f"The current outcomes were replicated {len(statistics[0].replicated):,} times from the posterior. A p value "
        f"below {MISFIT:g} draws a warning. Passing is weak evidence of fit, since these data shaped the posterior.",
        *filter(None, [guide]),
        TextTable(("Statistic", "Observed", "Middle 95% of replicates", "Two-sided p"), rows),
        picture(predictive_figure, drawn, caption="An observed value far out in a tail is one that the model misses."),
    ]


def posterior(content: ReportContent) -> list[ReportBlock]:
    """Return the section on the posterior: its printed account, its figures and the predictive check."""
    if (fit := content.posterior) is None:
        return []
    account = [block for block in fit.blocks() if block != fit.checks_sentences()]
    check = _predictive(content.statistics, model_class_of(fit.info).check_guide) if content.statistics else []
    return [*account, *_delta_figures(fit), *_survival(fit), *_categories(fit), *check]


def _priors_table(comparison: ComparisonRecord, rule: Rule | None) -> list[ReportBlock]:
    """Return the comparison's table of priors, less its empty columns, and with the conclusion under each prior."""
    table, fits = comparison.priors_table(), comparison.posteriors.values()
    columns = [column for column in zip(table.header, *table.rows, strict=True) if set(column[1:]) != {"-"}]
    if rule:
        probabilities = [fit.probability(rule) for fit in fits]
        columns.append((rule.event, *(chance(value, 4, value.se) for value in probabilities)))
        if any(value.se for value in probabilities):
            columns.append(("SE", *(standard_error(value.se, 4) for value in probabilities)))
        columns.append((f"Above {rule.level:.15g}", *(reached(fit, rule) for fit in fits)))
    header, *rows = zip(*columns, strict=True)
    needs_note = comparison.info.weighting.comparison_note or not all(fit.delta_rows for fit in fits)
    return [TextTable(header, rows, table.labels), *([Styled("note", comparison.definitions())] if needs_note else [])]


def borrowing(content: ReportContent) -> list[ReportBlock]:
    """Return the section on the effect under other priors, at each weight of a mixture, and at each fixed δ."""
    parts: list[ReportBlock] = []
    if comparison := content.comparison:
        caption = "A shorter interval is more precise, but not always nearer the truth."
        parts += [
            picture(plot, comparison, None, content.effect, caption=caption),
            comparison.effect_table(content.effect, comparison.table),
            *_priors_table(comparison, content.rule),
        ]
        info, fits = comparison.info, comparison.posteriors
        pooling = [label for label, fit in fits.items() if info.weighting.pools(fit.prior)]
        if info.heterogeneity and pooling:
            caution = "The historical studies disagree beyond chance, yet these take them as one study"
            parts.append(Styled("note", f"{caution}: {'; '.join(pooling)}."))
    if weight := content.weight:
        caption = "An interval excludes the threshold where the probability passes the matching one-sided level."
        heading = Styled("heading", "Tipping point over the mixture's weight")
        parts += [heading, *weight.blocks(), picture(plot, weight, caption=caption)]
    if (tipping := content.tipping) and tipping.over == "delta":
        caption = "Here the weight is fixed at each value in turn, and has no prior."
        if tipping.info.studies:
            caption += " All the historical studies have that one weight."
        parts += [Styled("heading", "Tipping point"), *tipping.blocks(), picture(plot, tipping, caption=caption)]
    return parts


def confounding(content: ReportContent) -> list[ReportBlock]:
    """Return the section on how much unmeasured confounding would change the conclusion."""
    if content.bias is None:
        return [f"This report has no analysis of it. {content.why_no_bias}"] if content.why_no_bias else []
    caption = "The data cannot say which bias is true. Judge from what is known of the studies which are plausible."
    return [*content.bias.blocks(), picture(plot, content.bias, caption=caption)]


def _truths(simulation: SimulationRecord) -> TextTable:
    """Return a table of the true values in each scenario."""
    scenarios = simulation.scenarios
    names = [name for name in scenarios[0].values if name not in simulation.info.aliases]
    rows = [(f"{scenario.drift:g}", *(f"{scenario.values[name]:.4g}" for name in names)) for scenario in scenarios]
    return TextTable(("Drift", *names), rows)


def operating(content: ReportContent) -> list[ReportBlock]:
    """Return the section on a simulation's operating characteristics, with a figure for each main measure."""
    if (simulation := content.simulation) is None:
        return []
    captions = {
        "success": "Success is a type I error where the truth is not beyond the threshold, and power where it is.",
        "coverage": "The share of trials whose equal-tailed 95% interval holds the truth.",
        "bias": "The average distance of the posterior mean above the truth.",
        "rmse": "Bias and variance together. Borrowing pays where a line lies below that of no borrowing.",
        "mean_delta": "A weight of 0 ignores the historical data, and 1 pools them with the current data.",
    }
    table = simulation.table
    opening, *rest = simulation.blocks()
    figures = [
        picture(plot, simulation, key, caption=text) for key, text in captions.items() if table[key].notna().any()
    ]
    truths = Styled("heading", "True values in each scenario"), _truths(simulation)
    return [opening, *figures, *rest, *content.thresholds, *truths]
