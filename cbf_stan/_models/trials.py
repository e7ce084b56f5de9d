"""What is kept of each trial's analysis, and the operating characteristics of many trials."""

import math
from collections.abc import Callable
from dataclasses import astuple, dataclass, replace

import numpy as np

from .._core.priors import Prior
from .._core.rule import Rule
from .._evidence.settings import CalibrationSettings
from .._math.arrays import Array
from .conjugate.boundary import Boundary

FIELDS = ("below", "mean", "low", "high", "delta", "flagged")
"""What is kept of one trial's analysis, in order.

They are P(effect < threshold), the effect's mean and equal-tailed 95% interval, the mean of δ, and 1 if a diagnostic
warned. All are NaN where the analysis failed.
"""
TAILS = np.array([0.025, 0.975])
"""The probabilities at the ends of the equal-tailed 95% interval."""


@dataclass(frozen=True)
class AnalysisPlan:
    """How every trial is analysed: the priors, the success rule, and the settings with which "CBF" is calibrated."""

    priors: tuple[Prior | str, ...]
    rule: Rule
    calibration_settings: CalibrationSettings


@dataclass(frozen=True)
class Reversal:
    """The results that fail although a worse one succeeds, under one prior and level."""

    chance: float
    """The chance of such a result, under the truth that makes it likeliest."""
    example: str
    """A result that succeeds and a better one that fails, in words."""
    two_arms: bool

    @property
    def matters(self) -> bool:
        """Whether it is likely enough to warn of.

        With two arms, ordinary designs have a stray pair of counts or a sliver of estimates along the region's edge.
        """
        return self.chance >= (0.01 if self.two_arms else 1e-4)


@dataclass(frozen=True)
class Routes:
    """The counts of simulated analyses by their route. The fields are named as in a result's diagnostics."""

    screened: int = 0
    """The analyses that stand on the screen's approximation."""
    in_full: int = 0
    audited: int = 0
    """Those of the full analyses with which the screen was compared."""
    audits_failed: int = 0
    """The times that an audit failed, each of which sent more trials to the full analysis."""
    screen_error: float = 0.0
    """The largest error that an audit found in a screen that was used, in the normal score of a tail probability."""

    def __add__(self, other: "Routes") -> "Routes":
        counts = (mine + theirs for mine, theirs in zip(astuple(self)[:-1], astuple(other)[:-1], strict=True))
        return replace(Routes(*counts), screen_error=max(self.screen_error, other.screen_error))


@dataclass(frozen=True)
class Approximation:
    """What an audit shows of one prior's screened analyses in one scenario."""

    share: float
    """The share of the trials that stand on the screen."""
    screened: Array
    """The screen's results (n, FIELDS) for a random sample of trials."""
    in_full: Array
    """The full analyses (n, FIELDS) of the same trials."""
    success_error: float
    """The expected share of all the trials whose success the screen has wrong."""
    coverage_error: float
    """The same for whether their interval covers the truth."""

    @property
    def shift(self) -> float:
        """How far the screen may move the posteriors on average, in their SDs. Under CBF, wrong choices add to it."""
        widths = self.in_full[:, 3] - self.in_full[:, 2]
        return float(np.hypot(*self.correction(lambda rows: rows[:, 1] / widths * 3.92)))

    def correction(self, measure: Callable[[Array], Array]) -> tuple[float, float]:
        """Return what to add to the trials' mean of a measure, and the error of that.

        `measure` returns a value for each row of results. This is the difference estimator of two-phase sampling.
        """
        if not self.share:
            return 0.0, 0.0
        change = measure(self.in_full) - measure(self.screened)
        return self.share * change.mean(), self.share * change.std(ddof=1) / np.sqrt(len(change))


@dataclass(frozen=True)
class Trials:
    """One scenario's trials, enumerated or simulated."""

    values: dict[str, float]
    """The true value of every quantity."""
    results: Array
    """The analyses (priors, trials, FIELDS) of each trial under each prior."""
    weights: Array
    """The weight (trials,) of each trial: its probability if enumerated, and an equal share if simulated."""
    measures: tuple[dict[str, float], ...] = ()
    """For each prior, exact measures that take the place of averages over `results`."""
    reversals: tuple[Reversal | None, ...] = ()
    """Each prior's reversal, if it has one. They are known only where every outcome was analysed."""
    boundaries: tuple[Boundary, ...] = ()
    """Each prior's boundary of success, where the outcomes are continuous. There are then no `results`."""
    approximations: tuple[Approximation, ...] = ()
    """For each prior, what is known of the error of the simulated trials that were screened."""
    routes: Routes = Routes()


def tidy(value: float, beside: float) -> float:
    """Return a sum or a difference without its rounding error, judged by its size and that of a term `beside` it."""
    size = max(abs(value), abs(beside))
    return round(float(value), 14 - math.ceil(math.log10(size))) + 0.0 if 0 < size < math.inf else value


def probabilities(results: Array, rule: Rule) -> Array:
    """Return the posterior probability (...) of the rule's event, from results (..., FIELDS).

    It is 0 for a failed analysis, which therefore never succeeds.
    """
    return np.nan_to_num(rule.probability(results[..., 0]))


def characteristics(
    results: Array, weights: Array, truth: float, rule: Rule, exact: bool, approximation: Approximation | None = None
) -> dict[str, float]:
    """Return the success, bias, RMSE, coverage, interval width and mean δ, each with its error as "NAME_se".

    `results` (trials, FIELDS) are one prior's, `weights` (trials,) are the trials', and `truth` is the true effect. The
    errors are 0 if `exact`, as for enumerated trials. Where trials were screened, the audit in `approximation` corrects
    the estimates and adds to their errors. The row also counts the failed and the flagged analyses. A failed one is no
    success, and is left out of the other measures.
    """
    done = ~np.isnan(results[:, 0])
    _, _, low, high, _, flagged = (analysed := results[done]).T
    row: dict[str, float] = {}

    def average(name: str, values: Array, mass: Array, correction: tuple[float, float]) -> None:
        """Add the weighted mean of the values (trials,) to the row with its error, after a correction with its own."""
        row[name] = float(values[mass > 0] @ mass[mass > 0] / mass.sum()) + correction[0] if len(values) else np.nan
        se = 0.0 if exact else values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
        if values.dtype == bool and not exact:
            # One extra of each outcome keeps the error above 0 when every trial comes out alike.
            share = (values.sum() + 1) / (len(values) + 2)
            se = np.sqrt(share * (1 - share) / max(len(values), 1))
        row[f"{name}_se"] = np.hypot(se, correction[1])

    def estimate(name: str, measure: Callable[[Array], Array]) -> None:
        """Add the mean of a measure, which has a value for each row of results."""
        average(name, measure(analysed), weights[done], approximation.correction(measure) if approximation else (0, 0))

    success_error, coverage_error = (
        (approximation.success_error, approximation.coverage_error) if approximation else (0, 0)
    )
    average("success", probabilities(results, rule) > rule.level, weights, (0, success_error))
    estimate("bias", lambda rows: rows[:, 1] - truth)
    estimate("rmse", lambda rows: (rows[:, 1] - truth) ** 2)
    row["rmse"] = np.sqrt(row["rmse"])
    row["rmse_se"] /= 2 * row["rmse"] or 1
    average("coverage", (low <= truth) & (truth <= high), weights[done], (0, coverage_error))
    estimate("width", lambda rows: rows[:, 3] - rows[:, 2])
    estimate("mean_delta", lambda rows: rows[:, 4])
    return {name: float(value) for name, value in row.items()} | {
        "failed": int((~done).sum()),
        "flagged": int(flagged.sum()),
    }
