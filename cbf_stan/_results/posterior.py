"""The result of `fit`."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import InputError
from .._core.estimate import Estimate
from .._core.priors import Prior
from .._core.rule import LEVEL, Rule, check_effect, check_side
from .._evidence.records import Curve
from .._math.arrays import Array
from .._math.distribution import Tabulated
from .._math.intervals import hpdi
from .._math.marginals import EstimatedCDF
from .._math.mcmc import diagnose, ess_mean
from .._models.model import About
from .._work.run import Run
from .inference_data import inference_data
from .result import Result
from .text import Block, Table, chance, decimals, number, with_error

_MASS = 0.95


def summarize(quantities: dict[str, Array], exact: dict[str, Tabulated]) -> dict[str, dict[str, float]]:
    rows = {}
    for name, draws in quantities.items():
        extra: dict[str, float] = {}
        if name in exact:
            known = exact[name]
            values = (known.mean, known.sd, *known.hpdi(_MASS))
        elif np.ptp(draws) == 0:
            values = (draws[0, 0], 0.0, draws[0, 0], draws[0, 0])
        else:
            values, extra = (draws.mean(), draws.std(ddof=1), *hpdi(draws.ravel(), _MASS)), diagnose(draws)
        rows[name] = dict(zip(("mean", "sd", "hpdi_low", "hpdi_high"), map(float, values), strict=True)) | extra
    return rows


def summarize_contrasts(
    contrasts: dict[str, Array], exact: dict[str, Tabulated], about: About
) -> dict[str, dict[str, float]]:
    """With few events a ratio's tail is so long that a handful of draws make its mean and SD. Those are withheld."""
    rows = summarize(contrasts, exact)
    for name, draws in contrasts.items():
        if name not in exact and about.no_effect[name] == 1:
            if draws.max() > max(0.05, 50 / draws.size) * draws.sum():
                rows[name] |= dict.fromkeys(("mean", "mcse_mean"), np.nan)
            if (draws**2).max() > max(0.25, 200 / draws.size) * (draws**2).sum():
                rows[name]["sd"] = np.nan
    return rows


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Posterior(Result):
    """A model's posterior under one prior.

    Attributes
    ----------
    prior
    log_marginal_likelihood : float or None
        Of the current data, with its error as `.se`. None where it is not defined or cannot be known.
    patients_borrowed : float or None
        With its error as `.se`, and its `.definition`.
    """

    prior: Prior
    log_marginal_likelihood: Estimate | None
    patients_borrowed: Estimate | None
    _summary: dict[str, dict[str, float]]
    _draws: dict[str, Array]
    _stats: dict[str, Array]
    _exact: dict[str, Tabulated]
    _curve: Curve | None
    _mixture: dict[str, tuple[float, float, float]]
    _contrasts: dict[str, dict[str, float]] = field(default_factory=dict)
    _contrast_draws: dict[str, Array] = field(default_factory=dict)
    _cdfs: dict[str, EstimatedCDF] = field(default_factory=dict)

    def summary(self) -> pd.DataFrame:
        """A row a quantity: mean, SD, 95% HPDI, and MCMC diagnostics where there was MCMC."""
        return pd.DataFrame(list(self._summary.values()), index=list(self._summary))

    def contrasts(self) -> pd.DataFrame:
        """Each treated arm against the control, with the columns of `summary`.

        Each arm's predicted outcome is averaged over all the current patients, and the averages are compared.
        With several treated arms a row is named like ``risk_difference[High]``.

        Examples
        --------
        >>> import cbf_stan as cbf
        >>> model = cbf.Binomial(current=(9, 50), historical=(30, 200), treated=(35, 100))
        >>> cbf.fit(model, cbf.Fixed(0.5)).contrasts()["mean"].round(2).to_dict()
        {'risk_difference': 0.19, 'risk_ratio': 2.22, 'odds_ratio': 2.96}
        """
        if not self._contrasts:
            raise InputError(self._about.why_no_contrasts)
        return pd.DataFrame(list(self._contrasts.values()), index=list(self._contrasts))

    @property
    def _rows(self) -> dict[str, dict[str, float]]:
        return self._summary | self._contrasts

    def _draws_of(self, name: str) -> Array:
        return self._draws[name] if name in self._draws else self._contrast_draws[name]

    @property
    def mixture(self) -> pd.DataFrame:
        """The prior and posterior weight of each part of a mixture prior; empty for other priors."""
        columns = ["prior_weight", "posterior_weight", "posterior_weight_se"]
        return pd.DataFrame(list(self._mixture.values()), index=list(self._mixture), columns=columns)

    def probability(self, effect: str, *, below: float | None = None, above: float | None = None) -> Estimate:
        """The probability that a quantity or contrast is below, or above, a threshold, with its error as `.se`.

        Examples
        --------
        >>> import cbf_stan as cbf
        >>> posterior = cbf.fit(cbf.Normal((1.96, 1), (0, 1)), cbf.Fixed(0))
        >>> print(round(posterior.probability("theta", above=0), 3))
        0.975
        """
        effect = check_effect(self._about, "" if effect is None else effect, list(self._rows), True)
        return self._probability(Rule(effect, *check_side(below, above), LEVEL))

    def _probability(self, rule: Rule) -> Estimate:
        effect = rule.effect
        if effect in self._exact and self._rows[effect]["sd"] > 0:
            return Estimate(float(rule.probability(self._exact[effect].below(rule.threshold)[0])), 0, rule.event)
        draws = self._draws_of(effect)
        hits = (draws < rule.threshold if rule.side == "below" else draws > rule.threshold).astype(float)
        # One extra hit and one miss keep the error above 0 where no draw crosses the threshold.
        share = (hits.sum() + 1) / (hits.size + 2)
        se = np.sqrt(share * (1 - share) / ess_mean(hits)) if np.ptp(draws) else 0.0
        # The choice of route goes by the errors at the median, so that it cannot follow this estimate's noise.
        if (cdf := self._cdfs.get(effect)) and cdf.se.max() < 0.5 / np.sqrt(self._rows[effect]["ess_bulk"]):
            value, se = cdf.below(rule.threshold)
            return Estimate(float(rule.probability(value)), se, rule.event)
        return Estimate(hits.mean(), se, rule.event)

    def to_arviz(self) -> Any:
        """The draws for ArviZ, with sampler statistics, pointwise log likelihood and predictive draws.

        A loaded posterior has no patient rows, so it gives only the draws and sampler statistics.
        """
        groups = {"posterior": self._draws, "sample_stats": self._stats}
        if self._model is not None:
            shape = next(iter(self._draws.values())).shape
            flat = {name: draws.ravel() for name, draws in self._draws.items()}
            predictive = self._model._predict(flat, Run(self._provenance["seed"]).fork("predictive"))
            for group, arrays in (
                ("posterior_predictive", predictive.replicated),
                ("log_likelihood", predictive.log_likelihood()),
            ):
                groups[group] = {name: values.reshape(*shape, -1) for name, values in arrays.items()}
            groups["observed_data"] = predictive.observed
        return inference_data(groups)

    def _summary_table(self, contrasts: bool = False) -> Table:
        ratios, sampled = {} if contrasts else self._about.ratios, bool(self._stats)
        shown = self._further_contrasts if contrasts else self._summary
        rows = []
        for name, row in shown.items():
            width = row["hpdi_high"] - row["hpdi_low"]
            places = decimals(np.fmin(row["sd"], width) if width else row["mean"] * 10)
            low, high = (number(row[end], places) for end in ("hpdi_low", "hpdi_high"))
            cells = [name, number(row["mean"], places), number(row["sd"], places), f"{low} to {high}"]
            if ratios:
                cells.append(self._ratio(name) if name in ratios else "")
            if sampled:
                cells += [number(row.get("r_hat", np.nan)), number(row.get("ess_bulk", np.nan), 0)]
            rows.append(cells)
        ratio = [f"{next(iter(ratios.values())).capitalize()} (95% interval)"] if ratios else []
        return Table(
            ["Contrast" * contrasts, "Mean", "SD", "95% HPDI", *ratio, *(["R-hat", "ESS"] if sampled else [])], rows
        )

    @property
    def _further_contrasts(self) -> dict[str, dict[str, float]]:
        return {name: row for name, row in self._contrasts.items() if name not in self._summary}

    def _ratio(self, name: str) -> str:
        """The exponentials of the coefficient's mean and of the ends of its HPDI."""
        row = self._summary[name]
        values = np.exp(np.clip([row["mean"], row["hpdi_low"], row["hpdi_high"]], -700, 700))
        places = max(decimals(row["sd"]) - 1, 2)
        centre, low, high = (number(value, places) if 0.01 <= value < 1e4 else f"{value:.2g}" for value in values)
        return f"{centre} ({low} to {high})"

    def _probability_sentence(self, rule: Rule) -> str:
        found = self._probability(rule)
        verdict = "above" if found > rule.level else "not above"
        close = " The two are within Monte Carlo error." if rule.verdict(found) == "borderline" else ""
        shown = chance(found, 4, found.se)
        shown = (
            f"is {'above' if found > 0.5 else 'below'} {shown[1:]}" if shown[0] in "<>" else f"= {with_error(found, 4)}"
        )
        return f"{rule.event} {shown}, which is {verdict} {rule.level:.15g}.{close}"

    def _borrowed_sentence(self) -> str:
        borrowed = self.patients_borrowed
        if borrowed is None:
            return ""
        error = f" (SE {borrowed.se:.1f})" if borrowed.se >= 0.05 else ""
        count = number(borrowed, 0 if borrowed > 10 else 1)
        return f"{self._about.unit.capitalize()} borrowed: {count}{error}, defined as {borrowed.definition}."

    def _checks_sentences(self) -> str:
        found, marginal, sentences = self._findings.diagnostics, self.log_marginal_likelihood, []
        if marginal is not None:
            sentences.append(f"Log marginal likelihood: {with_error(marginal)}.")
        if "self_check" in found:
            check = found["self_check"]
            verdict = "passed" if check["passed"] else "FAILED"
            gap = f"differs by {abs(check['gap']):.3f} (SE {check['se']:.3f})"
            sentences.append(
                f"Self-check {verdict}: bridge sampling {gap if check['se'] < 0.1 else 'did not converge'}."
            )
        if self._stats:
            chains, draws = self._stats["lp"].shape
            sentences.append(
                f"Stan: {chains} chains of {draws:,} draws, largest R-hat {found['r_hat']:.3f}, smallest ESS "
                f"{found['ess']:,.0f}, {found['divergences']} divergences. Seed {self._provenance['seed']}."
            )
        return " ".join(sentences)

    def _mixture_table(self) -> Table:
        rows = [
            (name, number(before), chance(after, 3) if 0 < before < 1 else number(after), number(se))
            for name, (before, after, se) in self._mixture.items()
        ]
        return Table(("Mixture part", "Prior weight", "Posterior weight", "SE"), rows)

    def _blocks(self) -> list[Block]:
        blocks: list[Block] = [
            f"Posterior under {self.prior}{'' if self._stats else ', computed exactly'}:",
            self._summary_table(),
        ]
        if self._further_contrasts:
            if self._stats:
                blocks.append("Treated against control, with each arm's outcome averaged over all current patients:")
            blocks.append(self._summary_table(contrasts=True))
        if self._mixture:
            blocks.append(self._mixture_table())
        return [*blocks, *filter(None, (self._borrowed_sentence(), self._checks_sentences()))]

    def _record(self) -> dict[str, Any]:
        estimates = {
            "log_marginal_likelihood": self.log_marginal_likelihood,
            "patients_borrowed": self.patients_borrowed,
        }
        record: dict[str, Any] = {"prior": self.prior._text, "posterior": self.summary().to_dict("index")}
        for name, value in estimates.items():
            record |= {name: value, f"{name}_se": None if value is None else value.se}
        return record | {"contrasts": self._contrasts, "mixture": self.mixture.to_dict("index")}
