"""Linear regression with an unknown SD σ. The last parameter is log σ."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..._core.errors import InputError
from ..._data import CONTINUOUS, Design, Rows
from ..._math.arrays import Array, log_sum_exp
from ..model import HistoricalSize
from ..regression.likelihood import StanRows
from ..regression.links import IDENTITY_LINK
from ..regression.mean_scales import MEASUREMENT
from ..regression.parameters import LOG, Block, Role
from ..regression.patterns import CollapsedRows, Patterns
from .family import Family, SummedRows
from .unequal_variance import unequal_variance_warnings


def _precision(log_sigma: Array) -> Array:
    """Return 1 / σ², capped so that it stays finite."""
    return np.exp(np.minimum(-2 * log_sigma, 500))


def _sd(outcomes: Array) -> float:
    """Return the outcomes' SD, or raise an `InputError` if they are all equal."""
    if np.ptp(outcomes) == 0:
        raise InputError("The outcome has one value only in a study, so it has no variance to estimate.")
    return float(outcomes.std(ddof=1))


@dataclass(frozen=True)
class NormalPatterns(Patterns):
    """The sums of the outcomes, and their spread within each pattern."""

    squares: Array
    """(R, n): the sum of squares around each pattern's mean."""

    by_set = (*Patterns.by_set, "squares")


class _NormalRows(SummedRows):
    """Rows whose outcomes and squared deviations are summed within each covariate pattern."""

    def patterns(self, y: Array) -> NormalPatterns:
        sums = super().patterns(y)
        squares = self.index.summed((y - (sums.y / sums.count)[:, self.index.pattern]) ** 2)
        return NormalPatterns(sums.x, sums.offset, sums.count, sums.y, sums.constant, squares)


def _within(patterns: Patterns) -> Array:
    """Return each set of outcomes' sum of squares (R,) around its patterns' means."""
    assert isinstance(patterns, NormalPatterns)
    return patterns.squares.sum(axis=1)


class Gaussian(Family):
    """Normal outcomes whose mean is eta, with one SD for all the rows."""

    name = "gaussian"
    title = "Linear regression"
    outcome = CONTINUOUS
    auxiliary_blocks = (Block(("sigma",), Role.NUISANCE, LOG, prior_sd=1.5),)
    stan_statistics = ("average", "patients", "squares")
    contrasts = ("mean_difference",)
    mean_name = "mean"
    mean_scale = MEASUREMENT
    link = IDENTITY_LINK
    coefficient_scale = "in the outcome's units"
    largest_effect = 4.0**24
    cost = 0.0

    def default_prior(self, rows: Rows, x: Array) -> tuple[Array, Array]:
        """Return a prior on the scale of these rows' outcomes alone, so that ignoring the history does ignore it."""
        mean, sd = super().default_prior(rows, x)
        unit, average = self.unit(rows), (rows.y - rows.offset).mean()
        intercept = np.flatnonzero((x == 1).all(axis=0))[:1]
        mean[intercept], mean[-1] = average, np.log(unit)
        sd[:-1] *= unit if len(intercept) else np.hypot(unit, average)
        return mean, sd

    def unit(self, rows: Rows) -> float:
        return _sd(rows.y - rows.offset)

    def predictor_size(self, terms: Array, auxiliary: Sequence[float]) -> float:
        return float(max([terms.max(), *auxiliary]))

    def mean(self, eta: Array) -> Array:
        return eta

    def averaged_patterns(self, x: Array, rows: Rows) -> tuple[Array, Array]:
        # The mean is linear, so the average row stands for all of them.
        design, share = super().averaged_patterns(x, rows)
        return share[None] @ design, np.ones(1)

    def collapse(self, rows: Rows, places: list[int]) -> CollapsedRows:
        return _NormalRows(self, rows)

    def log_likelihood(self, patterns: Patterns, theta: Array, rough: bool) -> Array:
        # A QR factorization gives the residual sum of squares without a pass over the rows at each point.
        scale = np.sqrt(patterns.count)
        q, r = np.linalg.qr(patterns.x * scale[:, None])
        outcome = patterns.y / scale - patterns.offset * scale
        fitted = outcome @ q
        floor = _within(patterns) + ((outcome - fitted @ q.T) ** 2).sum(axis=1)
        squares = floor[:, None] + ((r @ theta[:, :-1] - fitted[..., None]) ** 2).sum(axis=1)
        return -patterns.count.sum() * theta[:, -1] - squares * _precision(theta[:, -1]) / 2

    def derivatives(self, eta: Array, y: Array, count: Array, auxiliary: Array) -> tuple[Array, Array, Array]:
        residual, weight = y / count - eta, count * _precision(auxiliary)
        return -count * auxiliary - weight * residual**2 / 2, weight * residual, weight

    def curvature(self, patterns: Patterns, theta: Array, rough: bool = False) -> tuple[Array, Array, Array]:
        value, gradient, information = super().curvature(patterns, theta)
        value = value - _within(patterns) * _precision(theta[:, -1]) / 2
        size = patterns.count.sum()
        squares = -2 * (value + size * theta[:, -1])
        # The cross terms vanish at the mode, and leaving them out keeps the matrix positive definite.
        information = np.pad(information, ((0, 0), (0, 1), (0, 1)))
        information[:, -1, -1] = 2 * np.maximum(squares, 0)
        return value, np.column_stack([gradient, squares - size]), information

    def own_curvature(self, patterns: Patterns, theta: Array, rough: bool = False) -> tuple[Array, Array, Array]:
        value, gradient, information = self.curvature(patterns, theta)
        information[:, -1, :-1] = information[:, :-1, -1] = 2 * gradient[:, :-1]
        return value, gradient, information

    def stan_rows(self, patterns: Patterns) -> StanRows:
        assert isinstance(patterns, NormalPatterns)
        statistics = np.column_stack([patterns.y[0] / patterns.count, patterns.count, patterns.squares[0]])
        return StanRows(patterns.x, patterns.offset, statistics, patterns.constant[0])

    def statistics(self, patterns: Patterns) -> Array:
        return np.column_stack([patterns.y, _within(patterns)])

    def log_normalizer(self, studies: Sequence[Patterns], mean: Array, sd: Array) -> Callable[[Array], float]:
        """Return log C by quadrature over σ. Sampling would miss a funnel where δ × rows is near k."""

        @lru_cache(maxsize=1)
        def along(shares: tuple[float, ...]) -> Callable[[float], float]:
            return _log_normalizer(studies, np.array(shares), mean, sd)

        return lambda deltas: along(tuple(deltas / deltas.max() if deltas.any() else deltas + 1))(deltas.max())

    def constant(self, y: Array, trials: Array) -> Array:
        return np.full_like(y, -np.log(2 * np.pi) / 2)

    def draw(self, eta: Array, trials: Array, auxiliary: Array, rng: np.random.Generator) -> Array:
        return eta + np.exp(auxiliary) * rng.standard_normal(eta.shape)

    def expected_outcomes(self, x: Array, rows: Rows, values: Array, rng: np.random.Generator) -> Array:
        """Return the means plus residuals that no coefficient explains, and whose SD is the true one."""
        noise = rng.standard_normal(len(x))
        noise -= x @ np.linalg.lstsq(x, noise)[0]
        return super().expected_outcomes(x, rows, values, rng) + values[-1] * noise / np.sqrt(np.mean(noise**2))

    def pooled_log_likelihood(self, rows: Rows, mean: float) -> float:
        return float(-len(rows.y) * (rows.y.mean() - mean) ** 2 / (2 * _sd(rows.y) ** 2))

    def patient_information(self, history: Rows, values: Array, size: HistoricalSize) -> tuple[float, str]:
        return values[-1] ** -2, f"patients with an SD of {values[-1]:.3g}, the pooled history's"

    def can_estimate(self, rows: Rows) -> bool:
        return bool(np.ptp(rows.y - rows.offset) > 0)

    def effect_warnings(
        self, design: Design, gradients: Iterable[Array], delta: float, has_own: bool
    ) -> tuple[str, ...]:
        warnings = (unequal_variance_warnings(design, effect, delta, has_own) for effect in gradients)
        return next(filter(None, warnings), ())


def _log_normalizer(studies: Sequence[Patterns], shares: Array, mean: Array, sd: Array) -> Callable[[float], float]:
    """Return log C as a function of δ, where study k has the weight δ × `shares[k]`.

    Given σ, the coefficients integrate out in closed form. `mean` and `sd` (p,) are the independent normal priors'.
    """
    share = np.repeat(shares, [len(study.count) for study in studies])
    x, offset, count = (
        np.concatenate([getattr(study, name) for study in studies]) for name in ("x", "offset", "count")
    )
    average = np.concatenate([study.y[0] for study in studies]) / count
    scale, size = np.sqrt(count * share), count @ share
    u, singular, _ = np.linalg.svd(x * scale[:, None] * sd[:-1], full_matrices=False)
    outcome = (average - offset) * scale
    fitted = outcome @ u
    floor = shares @ [_within(study)[0] for study in studies] + ((outcome - u @ fitted) ** 2).sum()
    constant = shares @ [study.constant[0] for study in studies]
    highest = max(mean[-1] + 10 * sd[-1], np.log1p(floor + fitted @ fitted) / 2 + 2)

    def log_c(delta: float) -> float:
        low, high = max(mean[-1] - 10 * sd[-1] - sd[-1] ** 2 * delta * size, -250), highest
        for _ in range(3):  # each pass closes in on where the mass lies
            log_sigma, step = np.linspace(low, high, 601, retstep=True)
            precision = delta * _precision(log_sigma)
            gain = 1 + precision[:, None] * singular**2
            values = -precision * (floor + (fitted**2 / gain).sum(axis=1)) - np.log(gain).sum(axis=1)
            values = (values - ((log_sigma - mean[-1]) / sd[-1]) ** 2) / 2 - delta * size * log_sigma
            low, high = log_sigma[values >= values.max() - 40][[0, -1]] + (-step, step)
        return float(log_sum_exp(values) + np.log(step / sd[-1] / np.sqrt(2 * np.pi)) + delta * constant)

    return log_c
