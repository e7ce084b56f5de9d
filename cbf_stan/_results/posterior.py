"""The record of what `fit` found: the posterior's summaries, its probabilities and its printed account."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._core.estimate import Estimate
from .._core.model_info import ModelInfo
from .._core.priors import MAP, EmpiricalBayes, Prior, Robust, as_typed, informative_part
from .._core.rule import Rule
from .._evidence.records import Curve
from .._math.arrays import Array
from .._math.distribution import Tabulated
from .._math.intervals import hpdi, sorted_central
from .._math.marginals import EstimatedCDF
from .._math.mcmc import diagnose, ess_mean
from .._models.fitting import CategoryShares
from .._models.model import SurvivalCurves
from .._models.registry import no_effect
from .._models.scales import qualifiers, ratio_name
from .._work.files import plain
from .._work.run import Run
from .inference_data import inference_data
from .intervals import MASS, interval_text, places_for, ratio_text
from .result import ResultRecord
from .studies import delta_rows, map_sentence, studies_frame, studies_table
from .text import Block, TextTable, chance, number, with_error


def frame(rows: dict[str, dict[str, float]]) -> pd.DataFrame:
    """Return a DataFrame with a row for each named summary."""
    return pd.DataFrame(list(rows.values()), index=list(rows))


def summarize(quantities: dict[str, Array], exact: dict[str, Tabulated]) -> dict[str, dict[str, float]]:
    """Return each quantity's mean, SD and 95% HPDI.

    They come from its distribution in `exact` if it has one. Otherwise they come from its draws (chains, draws), with
    the MCMC diagnostics unless the draws are all equal.
    """
    rows = {}
    for name, draws in quantities.items():
        mcmc_diagnostics: dict[str, float] = {}
        if name in exact:
            distribution = exact[name]
            values = (distribution.mean, distribution.sd, *distribution.hpdi(MASS))
        elif np.ptp(draws) == 0:
            values = (draws[0, 0], 0.0, draws[0, 0], draws[0, 0])
        else:
            values, mcmc_diagnostics = (draws.mean(), draws.std(ddof=1), *hpdi(draws.ravel(), MASS)), diagnose(draws)
        rows[name] = (
            dict(zip(("mean", "sd", "hpdi_low", "hpdi_high"), map(float, values), strict=True)) | mcmc_diagnostics
        )
    return rows


def summarize_contrasts(
    contrasts: dict[str, Array], exact: dict[str, Tabulated], info: ModelInfo
) -> dict[str, dict[str, float]]:
    """Return each contrast's summary, as `summarize` does, with NaN for a ratio's mean or SD that cannot be trusted.

    With few events a ratio's tail is so long that a handful of draws make its mean and SD.
    """
    rows = summarize(contrasts, exact)
    for name, draws in contrasts.items():
        if name not in exact and info.no_effect[name] == 1:
            if draws.max() > max(0.05, 50 / draws.size) * draws.sum():
                rows[name] |= dict.fromkeys(("mean", "mcse_mean"), np.nan)
            if (draws**2).max() > max(0.25, 200 / draws.size) * (draws**2).sum():
                rows[name]["sd"] = np.nan
    return rows


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PosteriorRecord(ResultRecord):
    """A model's posterior under one prior. Users see it as a `Posterior`."""

    prior: Prior
    log_marginal_likelihood: Estimate | None
    patients_borrowed: Estimate | None
    summary: dict[str, dict[str, float]]
    """Each parameter's row from `summarize`."""
    draws: dict[str, Array]
    """Each parameter's draws (chains, draws)."""
    stats: dict[str, Array]
    """The sampler's statistics (chains, draws). It is empty where there was no MCMC."""
    exact: dict[str, Tabulated]
    """The distributions of the quantities that are known without draws."""
    curve: Curve | None
    """The log evidence against δ, if the fit computed it."""
    mixture: dict[str, tuple[float, float, float]]
    """For each part of a mixture prior: its prior weight, its posterior weight, and that weight's error."""
    contrasts: dict[str, dict[str, float]] = field(default_factory=dict)
    contrast_draws: dict[str, Array] = field(default_factory=dict)
    cdfs: dict[str, EstimatedCDF] = field(default_factory=dict)
    """Estimated distribution functions, which replace a quantity's draws where their error is smaller."""
    survival: SurvivalCurves | None = None
    categories: CategoryShares | None = None

    def mixture_frame(self) -> pd.DataFrame:
        """Return the prior and posterior weight of each part of a mixture prior."""
        columns = ["prior_weight", "posterior_weight", "posterior_weight_se"]
        return pd.DataFrame(list(self.mixture.values()), index=list(self.mixture), columns=columns)

    @cached_property
    def rows(self) -> dict[str, dict[str, float]]:
        """Return the summary of every quantity and contrast, with its median and equal-tailed 95% interval."""
        return {name: row | self.central(name) for name, row in (self.summary | self.contrasts).items()}

    def rows_of(self, names: Iterable[str]) -> dict[str, dict[str, float]]:
        """Return the `rows` that have these names."""
        return {name: self.rows[name] for name in names}

    def _distribution(self, name: str) -> Tabulated | EstimatedCDF | None:
        """Return what both the probabilities and the intervals of a quantity come from. None stands for its draws."""
        row = self.summary.get(name) or self.contrasts[name]
        if name in self.exact and row["sd"] > 0:
            return self.exact[name]
        # The choice of route goes by the errors at the median, so that it cannot follow one estimate's noise.
        cdf = self.cdfs.get(name)
        return cdf if cdf and cdf.se.max() < 0.5 / np.sqrt(row.get("ess_bulk", 1)) else None

    def central(self, name: str, mass: float = MASS) -> dict[str, float]:
        """Return a quantity's `median`, and the ends `low` and `high` of its equal-tailed interval."""
        if distribution := self._distribution(name):
            values = distribution.central(mass)
        else:
            draws = np.sort(self.draws_of(name), axis=None)
            values = sorted_central(draws, np.ones(len(draws)), mass)
        return dict(zip(("median", "low", "high"), values, strict=True))

    @property
    def delta_rows(self) -> list[str]:
        """Return the names of the δ in the summary: one for each study, one for all, or none."""
        return delta_rows(self.info, self.summary)

    @property
    def separate(self) -> bool:
        """Return whether each study has its own δ in this fit."""
        return len(self.delta_rows) > 1

    @property
    def mean_delta(self) -> float:
        """Return the posterior mean of δ, averaged over the studies if each has its own, or NaN if there is no δ."""
        return float(np.mean([self.summary[name]["mean"] for name in self.delta_rows] or np.nan))

    @property
    def effects(self) -> list[str]:
        """Return the names of the rows that describe the trial, which are all but δ and a MAP prior's τ."""
        varying = isinstance(self.prior, Robust) and isinstance(informative_part(self.prior), MAP)
        taus = ([name for name in self.summary if name.startswith("tau[")] or ["tau"]) if varying else []
        return [name for name in self.rows if name not in (*self.delta_rows, *taus)]

    def draws_of(self, name: str) -> Array:
        """Return the draws (chains, draws) of a parameter or a contrast."""
        return self.draws[name] if name in self.draws else self.contrast_draws[name]

    def probability(self, rule: Rule) -> Estimate:
        """Return the posterior probability of the rule's event, with its Monte Carlo error."""
        if distribution := self._distribution(rule.effect):
            below, se = distribution.below(rule.threshold)
            return Estimate(float(rule.probability(below)), se, rule.event)
        draws = self.draws_of(rule.effect)
        hits = (draws < rule.threshold if rule.side == "below" else draws > rule.threshold).astype(float)
        # One extra hit and one miss keep the error above 0 where no draw crosses the threshold.
        share = (hits.sum() + 1) / (hits.size + 2)
        se = np.sqrt(share * (1 - share) / ess_mean(hits)) if np.ptp(draws) else 0.0
        return Estimate(hits.mean(), se, rule.event)

    def to_arviz(self) -> Any:
        """Return the draws for ArviZ. With a model, the predictive draws, log likelihood and outcomes are added."""
        groups = {"posterior": self.draws, "sample_stats": self.stats}
        if self.model is not None:
            shape = next(iter(self.draws.values())).shape
            flat = {name: draws.ravel() for name, draws in self.draws.items()}
            predictive = self.model.predict(flat, Run(self.provenance["seed"]).fork("predictive"))
            for group, arrays in (
                ("posterior_predictive", predictive.replicated),
                ("log_likelihood", predictive.log_likelihood()),
            ):
                groups[group] = {name: values.reshape(*shape, -1) for name, values in arrays.items()}
            groups["observed_data"] = predictive.observed
        return inference_data(groups)

    def summary_table(self, contrasts: bool = False) -> TextTable:
        """Return the printed table of the parameters, or of the contrasts that are not among them."""
        ratios = {} if contrasts else self.info.ratios
        sampled = bool(self.stats)
        rows = []
        for name, row in self.rows_of(self.further_contrasts if contrasts else self.summary).items():
            if name in self.info.aliases:
                continue
            places = places_for(row)
            cells = [name, number(row["median"], places), interval_text(row, places, no_effect(self.info, name))]
            cells += [number(row["mean"], places), number(row["sd"], places)]
            if ratios:
                cells.append(ratio_text(row) if name in ratios else "")
            if sampled:
                cells += [number(row.get("r_hat", np.nan)), number(row.get("ess_bulk", np.nan), 0)]
            rows.append(cells)
        prefix = "conditional " if len(ratios) > 1 else ""
        ratio = [(prefix + name).capitalize() for name in dict.fromkeys(ratios.values())]
        header = ["Contrast" if contrasts else "", "Median", "95% interval", "Mean", "SD", *ratio]
        return TextTable([*header, *(["R-hat", "ESS"] if sampled else [])], rows)

    def contrasts_caption(self) -> str:
        """Return the sentences that say which of a regression's contrasts are marginal and which conditional."""
        marginal = "marginal: each arm's outcome is averaged over all current patients"
        if self.categories:
            return (
                "Treated against control. probability_higher is the chance that a treated patient is in a higher "
                f"category than a control, with a tie counted as half, so 0.5 is no effect. It is {marginal}. The "
                f"common odds ratio, of a higher category, compares patients with the same covariates. "
                f"{self.info.direction}"
            )
        if self.survival is None:
            return f"Treated against control. These contrasts are {marginal}."
        return (
            f"Treated against control. The differences are {marginal}. The hazard ratio is conditional: it compares "
            f"patients who have the same covariates. {self.horizon_sentence()}"
        )

    @property
    def further_contrasts(self) -> dict[str, dict[str, float]]:
        """Return the summaries of the contrasts that are not among the parameters."""
        return {name: row for name, row in self.contrasts.items() if name not in self.summary}

    def estimate_sentence(self, effect: str, rule: Rule | None = None) -> str:
        """Return the effect's median and its equal-tailed interval, on the scale of a ratio too where it has one.

        The interval matches the rule's level, so it excludes the rule's threshold exactly when the rule is met.
        """
        mass = 2 * rule.level - 1 if rule and rule.level > 0.5 else MASS
        threshold = rule.threshold if rule else no_effect(self.info, effect)
        row = self.rows[effect] | self.central(effect, mass)
        places = places_for(row)
        sentence = (
            f"The posterior median of {effect} is {number(row['median'], places)}, with an equal-tailed "
            f"{100 * mass:.6g}% interval of {interval_text(row, places, threshold)}."
        )
        if ratio := ratio_name(self.info, effect):
            prefix = "conditional " if len(self.info.ratios) > 1 else ""
            arms = f" of {self.info.compared[effect]}" if effect in self.info.compared else ""
            sentence += f" The {prefix}{ratio}{arms} is {ratio_text(row, threshold or 0.0)}."
        return sentence

    def probability_sentence(self, rule: Rule) -> str:
        """Return the sentences that give the probability of the rule's event, and compare it with the rule's level."""
        probability = self.probability(rule)
        verdict = "above" if probability > rule.level else "not above"
        close = " The two are within Monte Carlo error." if rule.verdict(probability) == "borderline" else ""
        shown = chance(probability, 4, probability.se)
        shown = (
            f"is {'above' if probability > 0.5 else 'below'} {shown[1:]}"
            if shown[0] in "<>"
            else f"= {with_error(probability, 4)}"
        )
        return (
            f"{rule.event} {shown}, which is {verdict} {rule.level:.15g}.{close} {qualifiers(self.info, rule)}".strip()
        )

    def depends_on_horizon(self, effect: str) -> bool:
        """Return whether this effect compares the arms' survival at the horizon, or up to it."""
        return self.survival is not None and effect.startswith(("survival_difference", "rmst_difference"))

    def horizon_sentence(self) -> str:
        """Return the sentence on when survival is compared, or nothing if the fit has no survival curves."""
        if self.survival is None:
            return ""
        return f"Survival is compared at time {self.survival.horizon:.4g}, and its restricted mean (RMST) up to then."

    def borrowed_sentence(self) -> str:
        """Return the sentences on the patients and events borrowed, or nothing where those are not defined."""
        borrowed = self.patients_borrowed
        if borrowed is None:
            return ""
        error = f" (SE {borrowed.se:.1f})" if borrowed.se >= 0.05 else ""
        count = number(borrowed, 0 if borrowed > 10 else 1)
        events = "" if self.events_borrowed is None else f" Events borrowed: {number(self.events_borrowed, 1)}."
        return f"{self.info.unit.capitalize()} borrowed: {count}{error}, defined as {borrowed.definition}.{events}"

    @property
    def events_borrowed(self) -> Estimate | None:
        """Return the events among the patients borrowed, or None unless a time to an event is the outcome."""
        borrowed, share = self.patients_borrowed, self.info.events_per_patient
        if borrowed is None or share is None:
            return None
        if self.info.study_events and self.info.delta_names[0] in self.draws:
            deltas = np.array([self.draws[name] for name in self.info.delta_names])
            events = np.tensordot(np.array(self.info.study_events), deltas, 1)
            definition = "the sum over the studies of the posterior mean of delta times the study's events"
            return Estimate(events.mean(), diagnose(events)["mcse_mean"], definition)
        return Estimate(
            borrowed * share, borrowed.se * share, "the patients borrowed times the history's events per patient"
        )

    def checks_sentences(self) -> str:
        """Return the sentences on the log marginal likelihood, the self-check and the sampler, as far as they apply."""
        diagnostics = self.diagnostics.values
        marginal = self.log_marginal_likelihood
        sentences = []
        if marginal is not None:
            sentences.append(f"Log marginal likelihood: {with_error(marginal)}.")
        if "self_check" in diagnostics:
            check = diagnostics["self_check"]
            verdict = "passed" if check["passed"] else "FAILED"
            gap = f"differs by {abs(check['gap']):.3f} (SE {check['se']:.3f})"
            sentences.append(
                f"Self-check {verdict}: bridge sampling {gap if check['se'] < 0.1 else 'did not converge'}."
            )
        if self.stats:
            chains, draws = self.stats["lp"].shape
            sentences.append(
                f"Stan: {chains} chains of {draws:,} draws, largest R-hat {diagnostics['r_hat']:.3f}, smallest ESS "
                f"{diagnostics['ess']:,.0f}, {diagnostics['divergences']} divergences. Seed {self.provenance['seed']}."
            )
        return " ".join(sentences)

    def mixture_table(self) -> TextTable:
        """Return the printed table of a mixture prior's weights, before and after the data."""
        rows = [
            (name, number(before), chance(after, 3) if 0 < before < 1 else number(after), number(se))
            for name, (before, after, se) in self.mixture.items()
        ]
        return TextTable(("Mixture part", "Prior weight", "Posterior weight", "SE"), rows)

    def blocks(self) -> list[Block]:
        blocks: list[Block] = [
            f"Posterior under {self.prior}{'' if self.stats else ', computed exactly'}, with equal-tailed intervals:",
            self.summary_table(),
        ]
        if self.further_contrasts:
            if self.stats:
                blocks.append(self.contrasts_caption())
            blocks.append(self.summary_table(contrasts=True))
        if self.mixture:
            blocks.append(self.mixture_table())
        if self.separate:
            blocks.append(studies_table(self.info, self.summary))
        elif isinstance(self.prior, EmpiricalBayes):
            blocks += filter(None, [self.info.weighting.empirical_bayes_sentence])
        ending = (map_sentence(self.diagnostics), self.borrowed_sentence(), self.checks_sentences())
        return [*blocks, *filter(None, ending)]

    def json_record(self) -> dict[str, Any]:
        estimates = {
            "log_marginal_likelihood": self.log_marginal_likelihood,
            "patients_borrowed": self.patients_borrowed,
            **({} if self.events_borrowed is None else {"events_borrowed": self.events_borrowed}),
        }
        record: dict[str, Any] = {
            "prior": as_typed(self.prior),
            "posterior": frame(self.rows_of(self.summary)).to_dict("index"),
        }
        for name, value in estimates.items():
            record |= {name: value, f"{name}_se": None if value is None else value.se}
        if self.info.studies:
            record["studies"] = studies_frame(self.info, self.summary).reset_index().to_dict("records")
        if self.survival:
            record["survival"] = plain(asdict(self.survival))
        if self.categories:
            record["categories"] = plain(asdict(self.categories))
        return record | {"contrasts": self.rows_of(self.contrasts), "mixture": self.mixture_frame().to_dict("index")}
