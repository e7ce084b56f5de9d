"""Priors on δ that are fixed before the trial, after Shen, Carvalho, Psioda and Ibrahim (arXiv 2302.14230)."""

from collections.abc import Callable

import numpy as np

from .._core import checks
from .._core.errors import InputError, warn
from .._core.priors import PAPER_GRID, UNIFORM, Beta
from .._evidence.curves import error_limit, importance_curve
from .._evidence.normalizer import normalizer, tolerance
from .._math.arrays import Array, log_sum_exp, normalize
from .._math.quadrature import Nodes, make_nodes
from .._models.conjugate.exact import ExactModel
from .._models.front import PublicModel, check_model
from .._models.regression.model import RegressionModel
from .._models.simulating import SimulatingInterface
from .._work.run import Run
from .._work.workers import one_blas_thread
from .scenarios import checked_drifts

_SHAPES = (0.05, 100.0)
"""The lowest and the highest Beta shape that are searched."""
_TARGET_SHAPES = ((10, 1), (1, 10))
"""The Beta shapes that δ's posterior should have when the trial agrees with the history, and when it does not."""


@one_blas_thread()
def optimal_prior(model: PublicModel, *, difference: float, criterion: str = "kl") -> Beta:
    """Return the Beta prior on δ that best tells a trial like the history from one that is `difference` away.

    It uses no current outcomes, so a protocol can name it. The definitions are ours, after Shen et al.

    Parameters
    ----------
    model : Binomial, Normal, GLM or Survival
        `current` may be `Planned`.
    difference : float
        The drift, with its sign, at which the history should no longer be borrowed: in the rate or the mean, or in a
        regression's linear predictor.
    criterion : {"kl", "mse"}
        "kl" brings δ's posterior nearest to Beta(10, 1) on the first trial's expected data, and to Beta(1, 10) on
        the second's. "mse", for `Binomial` and `Normal`, is the prior of the default grid under which the posterior
        mean of θ has the least squared error, averaged over both trials' outcomes.

    Returns
    -------
    Beta
        The prior, which `fit`, `simulate` and `design` accept.

    Examples
    --------
    >>> import cbf_stan as cbf
    >>> planned = cbf.Normal(cbf.Planned(30), historical=(1.5, 30**-0.5), sd=1)
    >>> print(optimal_prior(planned, difference=1.0))
    Beta(0.99, 0.448)
    """
    checked = check_model(model, planned=True).as_design()
    checked.require_history("an optimal prior on delta")
    checks.choice(criterion, "criterion", ("kl", "mse"))
    if not checks.number(difference, "difference"):
        raise InputError("difference is how far a trial must be from the history to borrow nothing. It cannot be 0.")
    if len(checked.info.delta_names) > 1:
        raise InputError('An optimal prior is for one delta. Make the model without deltas="each".')
    if not isinstance(checked, ExactModel | RegressionModel):
        raise InputError("An optimal prior needs a model's expected outcomes, so it is for the built-in models only.")
    if isinstance(checked, ExactModel) and checked.single_arm:
        raise InputError(
            "An optimal prior tells a trial like the history from one that has drifted, which takes current controls. "
            "For a single-arm trial, use design with a drift_range."
        )
    truths = _truths(checked, difference)
    warn(checked.assumption_warnings(UNIFORM).warnings)
    if isinstance(checked, ExactModel):
        thetas = [truth["theta"] for truth in truths]
        # The farther trial sets the nodes.
        checked = checked.with_outcome(checked.expected(thetas[1]))
        if criterion == "mse":
            return _least_mse_prior(checked, thetas)
        nodes = _nodes(1, checked.depth / 15)
        return _least_divergence_prior(
            nodes, checked.log_evidence(np.array(list(map(checked.expected, thetas))), nodes.log_delta)
        )
    if criterion == "mse":
        raise InputError('The criterion "mse" is for Binomial and Normal. For a regression use "kl".')
    nodes = _nodes(checked.problem.dimension, 1)
    return _least_divergence_prior(nodes, np.array([_expected_curve(checked, truth, nodes) for truth in truths]))


def _truths(model: SimulatingInterface, difference: float) -> list[dict[str, float]]:
    """Return the true values of two trials: one like the history, and one that has drifted by `difference`."""
    drifting, _ = checked_drifts(model, [0])
    if model.info.published:
        try:
            model.true_values({}, {})
        except InputError:
            raise InputError(
                "An optimal prior takes every true value from the history, and this Published history does not give "
                "them all. Use a Binomial or a Normal model of the same summary, or compare priors with design."
            ) from None
    if not drifting:
        raise InputError("difference moves the intercept, and this formula has none. Remove its 0 or -1.")
    return [model.true_values({}, {}), model.true_values({}, {drifting: difference})]


def _nodes(dimension: int, refine: float) -> Nodes:
    """Return quadrature nodes on δ that suit every shape searched, for a model with `dimension` parameters."""
    return make_nodes(np.array(_SHAPES), np.array(_SHAPES), dimension, max(refine, 1))


def _least_mse_prior(model: ExactModel, thetas: list[float]) -> Beta:
    """Return the prior of the default grid whose posterior mean of θ has the least squared error over these θ."""
    grid = list(dict.fromkeys([*PAPER_GRID, UNIFORM]))
    nodes, log_priors = model.discretize(grid)
    total = np.zeros(len(grid))
    for theta in thetas:
        for outcome, chance in zip(*model.outcomes_at(theta), strict=True):
            trial = model.with_outcome(outcome)
            mass = normalize(log_priors + trial.observed_log_evidence(nodes.log_delta))
            total += chance * (mass @ trial.components(nodes.delta).mean - theta) ** 2
    return grid[int(np.argmin(total))]


def _expected_curve(model: RegressionModel, truth: dict[str, float], nodes: Nodes) -> Array:
    """Return the log evidence (nodes,) at each δ, for a regression's expected data under this truth.

    The seed is fixed, since the prior must be the same whenever it is asked for.
    """
    problem, run = model.problem, Run(0)
    target = problem.expected_target(model.problem.true_point(truth), run)
    log_priors = np.array([nodes.beta(*shapes) for shapes in ((1, 1), *_TARGET_SHAPES)])
    curve = importance_curve(target, nodes, log_priors, normalizer(problem), tolerance(problem), run)
    warn(curve.diagnostics(curve.errors(curve.mass), 5 * error_limit(problem), "expected evidence").warnings)
    return curve.log_evidence


def _divergence(nodes: Nodes, curves: Array) -> Callable[[Array], float]:
    """Return the function to minimize over a Beta prior's log shapes (2,).

    It is the Kullback–Leibler divergence of δ's posterior from its target, averaged over the two trials whose log
    evidence is in `curves` (2, nodes).
    """
    log_targets = np.array([nodes.beta(*shapes) for shapes in _TARGET_SHAPES])

    def mean(log_shapes: Array) -> float:
        log_posteriors = curves + nodes.beta(*np.exp(log_shapes))
        log_posteriors -= log_sum_exp(log_posteriors)[:, None]
        return float((np.exp(log_posteriors) * (log_posteriors - log_targets)).sum() / 2)

    return mean


def _least_divergence_prior(nodes: Nodes, curves: Array) -> Beta:
    """Return the Beta prior that minimizes `_divergence`, and warn if it is at the edge of the shapes searched."""
    from scipy.optimize import minimize

    objective, bounds = _divergence(nodes, curves), np.log(_SHAPES)
    starts = np.linspace(bounds[0], bounds[1], 12)
    start = min((np.array([a, b]) for a in starts for b in starts), key=objective)
    optimum = minimize(objective, start, method="L-BFGS-B", bounds=[tuple(bounds)] * 2, options={"ftol": 1e-14})
    prior = Beta(*np.exp(optimum.x).round(3).tolist())
    if {prior.a, prior.b} & set(_SHAPES):
        warn(
            [
                f"The best prior, {prior}, is at the edge of the shapes searched, {_SHAPES[0]:g} to {_SHAPES[1]:g}. "
                "Check that difference is in the right units; a smaller one gives a prior inside them."
            ]
        )
    return prior
