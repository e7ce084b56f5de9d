"""The results as users see them. Each is a thin front on a record, which the other layers read."""

import copy
import os
from dataclasses import FrozenInstanceError
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, NoReturn, TypeVar

import numpy as np
import pandas as pd

from .._core.errors import InputError, warn
from .._core.estimate import Estimate
from .._core.model_info import NO_CONTRASTS
from .._core.priors import Hypothesis, Prior
from .._core.rule import LEVEL, Rule, check_effect, check_side
from .._models.scales import threshold_warnings
from .._work.files import write_atomically
from . import store
from .balance import BalanceRecord
from .calibration import CalibrationRecord
from .comparison import ComparisonRecord
from .description import PriorDescriptionRecord
from .design import DesignRecord
from .posterior import PosteriorRecord, frame
from .result import ResultRecord
from .simulation import SimulationRecord
from .studies import studies_frame
from .text import as_html
from .tipping import TippingPointRecord

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Record = TypeVar("Record", bound=ResultRecord)


class Result(Generic[Record]):
    """The base of every result: its provenance, diagnostics and warnings, and its plots. It cannot be changed."""

    _record: Record

    def __init__(self, record: Record) -> None:
        vars(self)["_record"] = record

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise FrozenInstanceError("A result cannot be changed.")

    @property
    def provenance(self) -> dict[str, Any]:
        """The seed, settings, versions and hashes of the data."""
        return self._record.provenance_copy()

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The numbers by which the computation was judged."""
        return copy.deepcopy(self._record.diagnostics.values)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every `ReliabilityWarning` that bears on this result, the model's included."""
        return self._record.warnings

    def __repr__(self) -> str:
        return repr(self._record)

    def _repr_html_(self) -> str:
        return as_html(self._record.account())

    def plot(self, kind: str | None = None, *, effect: str | None = None) -> "Figure":
        """Draw the result as a matplotlib figure.

        Parameters
        ----------
        kind : str, optional
            For a calibration "grid", "replicates", "delta", "evidence" or "forest"; for a posterior "delta",
            "evidence", "forest", "survival" for a `Survival` or "categories" for an ordinal outcome; for a simulation
            a column of its table, such as "success" or "coverage"; for a design "power", "size" or "drift"; for a
            balance "love" or "overlap". The default is the first named, or "forest" under a prior that has no δ.
        effect : str, optional
            For a comparison, the quantity to show.

        Examples
        --------
        >>> import cbf_stan as cbf
        >>> posterior = cbf.fit(cbf.Binomial((20, 100), (20, 100)), cbf.Fixed(0.5))
        >>> posterior.plot("delta").get_suptitle()
        'Under Fixed(0.5), δ is fixed at 0.5'
        """
        from .._analyses.plot import gather_plot
        from .._views.plots import checked_kind, plot

        kind = checked_kind(self._record, kind, effect)
        return plot(gather_plot(self._record, kind), kind, effect)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        effect: str | None = None,
        below: float | None = None,
        above: float | None = None,
        level: float | None = None,
    ) -> Path:
        """Write the result as one self-contained HTML page, and return the file's path.

        Parameters
        ----------
        path : path
            The file to write, whose name must end in .html.
        effect, below, above, level : optional
            The conclusion to test, as in `tipping_point`.

        Examples
        --------
        >>> import tempfile, cbf_stan as cbf
        >>> description = cbf.describe_prior(cbf.Binomial((20, 100), (20, 100)), cbf.Fixed(0.5))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     print(description.report(f"{folder}/prior.html").name)
        prior.html
        """
        from .._analyses.report import gather_report
        from .._views.report import check_path
        from .._views.report.pages import page

        file = check_path(path)
        content = gather_report(self._record, effect=effect, below=below, above=above, level=level)
        write_atomically(file, page(content))
        return file

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Store the result for `cbf.load`, as JSON and NumPy arrays in one zip file, and return the file's path.

        Parameters
        ----------
        path : path
            The file, such as "result.npz". In an existing folder, the file is named after the kind of result.

        Examples
        --------
        >>> import tempfile, cbf_stan as cbf
        >>> posterior = cbf.fit(cbf.Binomial((20, 100), (20, 100)), cbf.Fixed(0.5))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     print(posterior.save(folder).name)
        posterior.npz
        """
        return store.save(self._record, path)


def record_of(result: Result[Record]) -> Record:
    """Return the record behind a public result, for the other layers to read."""
    return result._record  # noqa: SLF001


class Calibration(Result[CalibrationRecord]):
    """The selected prior on δ, and the evidence for it. `calibrate` makes one.

    Examples
    --------
    >>> import cbf_stan as cbf
    >>> print(cbf.calibrate(cbf.Binomial((20, 100), (20, 100))).prior)
    Beta(6, 0.5)
    """

    @property
    def prior(self) -> Hypothesis:
        """The hypothesis with the highest positive score, or the null if there is none."""
        return self._record.prior

    @property
    def table(self) -> pd.DataFrame:
        """A table with a row for each hypothesis: its log Bayes factor, its replicates' HPDI and its score.

        A grid with mixtures has a column `prior` too, and no `a` or `b` for them.
        """
        return self._record.table

    @property
    def stability(self) -> pd.DataFrame:
        """How often resampled replicates select each prior, most often first."""
        return self._record.stability

    @property
    def sensitivity(self) -> pd.DataFrame:
        """The selection at HPDI masses from 0.5 to 0.95."""
        return self._record.sensitivity

    def reselect(self, hpdi: float) -> "Calibration":
        """Return the calibration at another HPDI mass, from the same Bayes factors and replicates.

        Parameters
        ----------
        hpdi : float
            The mass of the replicates' HPDI, between 0 and 1.

        Examples
        --------
        >>> import cbf_stan as cbf
        >>> calibration = cbf.calibrate(cbf.Binomial((20, 100), (20, 100)))
        >>> calibration.reselect(0.9).provenance["settings"]["hpdi"]
        0.9
        """
        return Calibration(self._record.reselect(hpdi))


class Posterior(Result[PosteriorRecord]):
    """A model's posterior under one prior. `fit` makes one.

    Examples
    --------
    >>> import cbf_stan as cbf
    >>> posterior = cbf.fit(cbf.Binomial((20, 100), (20, 100)), cbf.Fixed(0.5))
    >>> print(round(posterior.summary().loc["theta", "mean"], 3))
    0.204
    """

    @property
    def prior(self) -> Prior:
        """The prior under which the model was fitted."""
        return self._record.prior

    @property
    def log_marginal_likelihood(self) -> Estimate | None:
        """The log marginal likelihood of the current data, with its error as `.se`.

        It is None where it is not defined or cannot be known.
        """
        return self._record.log_marginal_likelihood

    @property
    def patients_borrowed(self) -> Estimate | None:
        """The historical patients who are borrowed, with the error as `.se` and the meaning as `.definition`."""
        return self._record.patients_borrowed

    @property
    def events_borrowed(self) -> Estimate | None:
        """The events among the patients borrowed. None unless the model is a `Survival`."""
        return self._record.events_borrowed

    @property
    def mixture(self) -> pd.DataFrame:
        """The prior and posterior weight of each part of a mixture prior; empty for other priors."""
        return self._record.mixture_frame()

    @property
    def studies(self) -> pd.DataFrame:
        """A row a historical study: its `patients`, `mean_delta` and `patients_borrowed`, with errors ending `_se`.

        It is empty unless there are several. What is not known is NaN, as under a prior that has no δ.
        """
        return studies_frame(self._record.info, self._record.summary)

    def summary(self) -> pd.DataFrame:
        """Return a table with a row for each quantity.

        `median`, `low` and `high` are the posterior median and the equal-tailed 95% interval. That interval excludes a
        threshold exactly when `probability` is above 0.975. `hpdi_low` and `hpdi_high` are the shortest 95% interval.
        The table also has `mean` and `sd`, and the MCMC diagnostics where there was MCMC.
        """
        return frame(self._record.rows_of(self._record.summary))

    def contrasts(self) -> pd.DataFrame:
        """Return a table of each treated arm against the control, with the columns of `summary`.

        Each arm's predicted outcome is averaged over all the current patients, and the averages are compared.
        So the contrasts are marginal, except `hazard_ratio`, which is conditional on the covariates.
        With several treated arms a row is named like ``risk_difference[High]``.

        Examples
        --------
        >>> import cbf_stan as cbf
        >>> model = cbf.Binomial(current=(9, 50), historical=(30, 200), treated=(35, 100))
        >>> cbf.fit(model, cbf.Fixed(0.5)).contrasts()["mean"].round(2).to_dict()
        {'risk_difference': 0.19, 'risk_ratio': 2.22, 'odds_ratio': 2.93}
        """
        if not self._record.contrasts:
            raise InputError(self._record.info.why_no_contrasts or NO_CONTRASTS)
        return frame(self._record.rows_of(self._record.contrasts))

    def probability(self, effect: str, *, below: float | None = None, above: float | None = None) -> Estimate:
        """Return the probability that a quantity or contrast is below, or above, a threshold, with its error as `.se`.

        Examples
        --------
        >>> import cbf_stan as cbf
        >>> posterior = cbf.fit(cbf.Normal((1.96, 1), (0, 1)), cbf.Fixed(0))
        >>> print(round(posterior.probability("theta", above=0), 3))
        0.975
        """
        record = self._record
        effect = check_effect(record.info, "" if effect is None else effect, list(record.rows), True)
        rule = Rule(effect, *check_side(below, above), LEVEL)
        warn(threshold_warnings(record.info, rule))
        return record.probability(rule)

    def to_arviz(self) -> Any:
        """Return the draws for ArviZ, with sampler statistics, pointwise log likelihood and predictive draws.

        A loaded posterior has no patient rows, so it gives only the draws and sampler statistics.
        """
        return self._record.to_arviz()


class PriorDescription(Result[PriorDescriptionRecord]):
    """What a prior says of the control arm before the trial. `describe_prior` makes one.

    Examples
    --------
    >>> import cbf_stan as cbf
    >>> description = cbf.describe_prior(cbf.Binomial((20, 100), (20, 100)), cbf.Fixed(0.5))
    >>> print(round(description.summary()["mean"].iloc[0], 2))
    0.21
    """

    @property
    def prior(self) -> Prior:
        """The prior that is described."""
        return self._record.prior

    @property
    def effective_sample_size(self) -> Estimate | None:
        """The expected local information ratio (ELIR), with its error as `.se`.

        Where it is None, the printed account says why.
        """
        return self._record.effective_sample_size

    def summary(self) -> pd.DataFrame:
        """Return a row for the control rate or the mean, then for any τ; none if the prior is improper.

        `low`, `median` and `high` are the 2.5%, 50% and 97.5% points. A sampled mean has its error as `mcse_mean`.
        """
        return self._record.summary()


class Comparison(Result[ComparisonRecord]):
    """One model's posteriors under several priors. `compare` makes one.

    Examples
    --------
    >>> import cbf_stan as cbf
    >>> comparison = cbf.compare(cbf.Binomial((20, 100), (20, 100)), {"Half": cbf.Fixed(0.5)})
    >>> print(comparison.posteriors["Half"].prior)
    Fixed(0.5)
    """

    @property
    def posteriors(self) -> dict[str, Posterior]:
        """The posterior under each prior, by that prior's label."""
        return {label: Posterior(record) for label, record in self._record.posteriors.items()}

    @property
    def table(self) -> pd.DataFrame:
        """A row for each prior and quantity or contrast. `sd_change` is in per cent of the uniform prior's SD."""
        return self._record.table


class TippingPoint(Result[TippingPointRecord]):
    """An effect across fixed values of δ, a mixture's weight or the history's bias. `tipping_point` makes one.

    Examples
    --------
    >>> import cbf_stan as cbf
    >>> len(cbf.tipping_point(cbf.Normal((1.5, 1), (3, 1)), above=0).points)
    1
    """

    @property
    def effect(self) -> str:
        """The name of the quantity that was examined."""
        return self._record.effect

    @property
    def over(self) -> str:
        """What was varied: "delta", "weight" or "bias"."""
        return self._record.over

    @property
    def prior(self) -> Prior | None:
        """The prior that was held fixed while the bias varied, or whose weight varied. It is None over δ."""
        return self._record.prior

    @property
    def points(self) -> tuple[Estimate, ...]:
        """Each δ, weight or bias at which the conclusion changes, in rising order, with its error as `.se`.

        A bias is on the scale of the linear predictor, so a hazard, odds or rate ratio is its exponential.
        """
        return self._record.points

    @property
    def deltas(self) -> tuple[Estimate, ...]:
        """The `points` of an analysis over δ; empty if the conclusion never changes."""
        if self.over != "delta":
            raise AttributeError(f"This analysis varied the {self.over}, so it has no deltas. Use points.")
        return self.points

    @property
    def table(self) -> pd.DataFrame:
        """A row for each value: the effect's summary, as in `Posterior.summary`, the probability and its error.

        Beside a `bias` are its `ratio`, where the model has one, and `mean_delta`. Beside a `weight` are the
        `posterior_weight`, and the ends of the 60%, 80% and 90% intervals, as `low_60`, `high_60` and so on.
        """
        return self._record.table


class Simulation(Result[SimulationRecord]):
    """Operating characteristics, by scenario and prior. `simulate` makes one, and has an example."""

    @property
    def table(self) -> pd.DataFrame:
        """A row for each scenario and prior. Each measure has its Monte Carlo error in a column ending `_se`."""
        return self._record.table

    @property
    def scenarios(self) -> pd.DataFrame:
        """The true values in each scenario."""
        return pd.DataFrame([scenario.values for scenario in self._record.scenarios]).rename_axis("scenario")

    def threshold(self, alpha: float, *, drift_range: tuple[float, float] | None = None) -> pd.DataFrame:
        """Return for each prior the lowest `level` that holds the type I error at `alpha`.

        Parameters
        ----------
        alpha : float
        drift_range : (float, float), optional
            The range of drift to cover, ends included; all by default. Only the scenarios that were run
            are checked, so run a fine grid of drift.

        Returns
        -------
        DataFrame
            By prior: `level`, its Monte Carlo error, the worst type I error there with its error, and
            the drift at which that falls. Quote `rounded_level`: it is rounded up, to four decimals or as many
            more as it needs below 1, whereas `level` rounded down no longer holds.
        """
        return self._record.threshold(alpha, drift_range=drift_range)


class Design(Result[DesignRecord]):
    """Each prior's level, power and size at one type I error. `design` makes one, and has an example."""

    @property
    def table(self) -> pd.DataFrame:
        """A row for each prior. Each measure has its Monte Carlo error in a column ending `_se`."""
        return self._record.table

    @property
    def by_drift(self) -> pd.DataFrame:
        """The type I error and the power at each prior's level, inside the range of drift and outside it."""
        return self._record.by_drift

    @property
    def by_size(self) -> pd.DataFrame:
        """The power at each size that was tried. It is empty unless a power was asked for."""
        return self._record.by_size

    @property
    def successes(self) -> pd.DataFrame:
        """The region of success under each prior, with a row for each unbroken run of results.

        For `Binomial`, the counts from `events_from` to `events_to` succeed. For `Normal`, the estimates from
        `estimate_from` to `estimate_to` do, and an open end is infinite. With two arms these are the treated arm's,
        at each of `control_events`, or on a grid of `control_estimate`. Simulated designs have no rows.
        """
        return self._record.successes


class Balance(Result[BalanceRecord]):
    """How alike the studies' patients are, before and after weighting. `balance` makes one, and has an example."""

    @property
    def weights(self) -> np.ndarray:
        """The weight of each historical row, in the data's order, with several studies one after the other.

        Rows that `where` or `join` removed have no entry. A row that is trimmed, or dropped for a missing value, has 0.
        """
        return self._record.weights.copy()

    @property
    def effective_size(self) -> float:
        """Kish's effective size of the history, (Σw)² / Σw²: the unweighted patients who would be as informative."""
        return self._record.summary.effective_size

    @property
    def table(self) -> pd.DataFrame:
        """A row for each covariate, or level of a factor, with all the historical studies taken together.

        `current`, `historical` and `weighted` are means. `smd` and `smd_weighted` are the standardized differences,
        current less historical, before and after weighting.
        """
        return self._record.table


FRONTS: dict[type[ResultRecord], type[Result[Any]]] = {
    CalibrationRecord: Calibration,
    PosteriorRecord: Posterior,
    ComparisonRecord: Comparison,
    SimulationRecord: Simulation,
    TippingPointRecord: TippingPoint,
    PriorDescriptionRecord: PriorDescription,
    DesignRecord: Design,
    BalanceRecord: Balance,
}
"""The public class for each type of record. `load` looks for their files in a folder in this order."""
