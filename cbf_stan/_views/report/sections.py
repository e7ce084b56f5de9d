"""The body of a report. A section with nothing to show is empty."""

from itertools import groupby

import numpy as np

from ..._core.model_info import ModelInfo
from ..._core.priors import CBF, Hypothesis
from ..._core.rule import Rule
from ..._math.criterion import NULL
from ..._models.registry import kind_of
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

_MOST_RIVALS = 8


def studies(content: ReportContent) -> list[ReportBlock]:
    info = content.result.info
    rows = [(row["variable"], row["current"], row["historical"]) for row in info.description]
    trials = content.simulation or content.design
    ignored = ["The simulation uses the current study's design, and not its outcomes."] if content.simulation else []
    if content.design and content.design.searches:
        ignored = ["The size here gave the allocation and the start of the search. Each prior's own size is below."]
    if trials and trials.diagnostics.values.get("uses_outcomes"):
        source = "placeholders copied from the history" if info.planned else "the current study's outcomes"
        reason = (
            "they take their censoring from them"
            if info.counts_events
            else "the program's replicates read the outcomes"
        )
        ignored = [f"The simulated trials depend on {source}, since {reason}."]
    return [TextTable(("", "Current", "Historical"), rows), *content.result.heading()[1:], *ignored, *_rows_kept(info)]


def _rows_kept(info: ModelInfo) -> list[ReportBlock]:
    rows = [
        (study.removeprefix("the ").capitalize(), step + f" ({remark})" * bool(remark), f"{count:,}")
        for study, step, count, remark in info.rows_kept
    ]
    return (
        [Styled("heading", "Rows kept at each step"), TextTable(("Study", "Step", "Rows"), rows, labels=2)]
        if rows
        else []
    )


def _stability(calibration: CalibrationRecord) -> list[ReportBlock]:
    if calibration.exact:
        return [calibration.stability_sentence()]
    frame = calibration.stability
    rows = [(row["prior"], number(row["median"], 2), f"{row['share']:.1%}") for row in frame.to_dict("records")]
    if len(rows) > _MOST_RIVALS:
        rest = frame.share[_MOST_RIVALS - 1 :]
        rows[_MOST_RIVALS - 1 :] = [(f"{len(rest)} others", "", f"{rest.sum():.1%}")]
    return [
        f"The choice was made again on {len(calibration.selection.resampled)} resamples of the replicates. This "
        "shows how far simulation noise could change it, and not how another trial's data would.",
        TextTable(("Prior selected", "Median", "Share of resamples"), rows),
    ]


def _sensitivity(calibration: CalibrationRecord) -> TextTable:
    rows = []
    for prior, group in groupby(calibration.sensitivity.to_dict("records"), lambda row: row["prior"]):
        alike = list(group)
        span = " to ".join(dict.fromkeys(f"{row['hpdi']:.0%}" for row in (alike[0], alike[-1])))
        rows.append((span, prior, number(alike[0]["median"], 2)))
    return TextTable(("HPDI mass", "Prior selected", "Median"), rows, labels=2)


def choice(content: ReportContent) -> list[ReportBlock]:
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
        *([] if content.posterior else _weight(calibration)),
    ]


def _weight(result: CalibrationRecord | PosteriorRecord) -> list[ReportBlock]:
    parts: list[ReportBlock] = []
    if isinstance(result.prior, Hypothesis):
        parts.append(picture(plot, result, "delta", caption=result.info.weighting.delta_caption))
    if result.curve:
        parts.append(picture(plot, result, "evidence", caption=result.info.weighting.evidence_caption))
    return parts


def prior(content: ReportContent) -> list[ReportBlock]:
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
    if (curves := fit.survival) is None:
        return []
    caption = (
        "A fitted curve is averaged over all the current patients, and its band is pointwise and equal-tailed. The "
        "Kaplan–Meier curves are not adjusted for covariates, and pool the historical studies if there are several."
    )
    if curves.left_out:
        caption += f" Historical patients in other arms, who are not drawn: {curves.left_out:,}."
    return [Styled("heading", "Survival curves"), picture(plot, fit, "survival", caption=caption)]


def _predictive(statistics: tuple[Statistic, ...], guide: str) -> list[ReportBlock]:
    rows = []
    for each in statistics:
        values = each.observed, *np.quantile(each.replicated, [0.025, 0.975], method="inverted_cdf")
        whole = np.array_equal(each.replicated, each.replicated.round()) and each.observed.is_integer()
        observed, low, high = (number(value, 0 if whole else decimals(values[2] - values[1])) for value in values)
        rows.append((each.name, observed, f"{low} to {high}", number(each.p_value, 2 if each.p_value > 0.1 else 3)))
    drawn = {each.name: (each.observed, each.replicated) for each in statistics}
    return [
        Styled("heading", "Posterior predictive check"),
        f"The current outcomes were replicated {len(statistics[0].replicated):,} times from the posterior. A p value "
        f"below {MISFIT:g} draws a warning. Passing is weak evidence of fit, since these data shaped the posterior.",
        *filter(None, [guide]),
        TextTable(("Statistic", "Observed", "Middle 95% of replicates", "Two-sided p"), rows),
        picture(predictive_figure, drawn, caption="An observed value far out in a tail is one that the model misses."),
    ]


def posterior(content: ReportContent) -> list[ReportBlock]:
    if (fit := content.posterior) is None:
        return []
    account = [block for block in fit.blocks() if block != fit.checks_sentences()]
    check = _predictive(content.statistics, kind_of(fit.info).check_guide) if content.statistics else []
    return [*account, *_weight(fit), *_survival(fit), *check]


def _priors(comparison: ComparisonRecord, rule: Rule | None) -> list[ReportBlock]:
    """The comparison's own table, less its empty columns, and with the conclusion under each prior."""
    own, fits = comparison.priors_table(), comparison.posteriors.values()
    columns = [column for column in zip(own.header, *own.rows, strict=True) if set(column[1:]) != {"-"}]
    if rule:
        found = [fit.probability(rule) for fit in fits]
        columns.append((rule.event, *(chance(each, 4, each.se) for each in found)))
        if any(each.se for each in found):
            columns.append(("SE", *(standard_error(each.se, 4) for each in found)))
        columns.append((f"Above {rule.level:.15g}", *(reached(fit, rule) for fit in fits)))
    header, *rows = zip(*columns, strict=True)
    needs_note = comparison.info.weighting.comparison_note or not all(fit.delta_rows for fit in fits)
    return [TextTable(header, rows, own.labels), *([Styled("note", comparison.definitions())] if needs_note else [])]


def borrowing(content: ReportContent) -> list[ReportBlock]:
    parts: list[ReportBlock] = []
    if comparison := content.comparison:
        caption = "A shorter interval is more precise, but not always nearer the truth."
        parts += [
            picture(plot, comparison, None, content.effect, caption=caption),
            comparison.effect_table(content.effect, comparison.table),
            *_priors(comparison, content.rule),
        ]
        info, fits = comparison.info, comparison.posteriors
        pooling = [label for label, fit in fits.items() if info.weighting.pools(fit.prior)]
        if info.heterogeneity and pooling:
            words = "The historical studies disagree beyond chance, yet these take them as one study"
            parts.append(Styled("note", f"{words}: {'; '.join(pooling)}."))
    if tipping := content.tipping:
        caption = "Here the weight is fixed at each value in turn, and has no prior."
        caption += " All the historical studies have that one weight." * bool(tipping.info.studies)
        parts += [Styled("heading", "Tipping point"), *tipping.blocks(), picture(plot, tipping, caption=caption)]
    return parts


def _truths(simulation: SimulationRecord) -> TextTable:
    scenarios = simulation.scenarios
    rows = [(f"{each.drift:g}", *(f"{value:.4g}" for value in each.values.values())) for each in scenarios]
    return TextTable(("Drift", *scenarios[0].values), rows)


def operating(content: ReportContent) -> list[ReportBlock]:
    if (simulation := content.simulation) is None:
        return []
    captions = {
        "success": "Success is a type I error where the truth is not beyond the threshold, and power where it is.",
        "coverage": "The share of trials whose equal-tailed 95% interval holds the truth.",
        "bias": "The average distance of the posterior mean above the truth.",
        "rmse": "Bias and variance together. Borrowing pays where a line lies below that of no borrowing.",
        "mean_delta": "A weight of 0 ignores the historical data, and 1 pools them with the current data.",
    }
    table, (opening, *rest) = simulation.table, simulation.blocks()
    figures = [
        picture(plot, simulation, key, caption=text) for key, text in captions.items() if table[key].notna().any()
    ]
    truths = Styled("heading", "True values in each scenario"), _truths(simulation)
    return [opening, *figures, *rest, *content.thresholds, *truths]
