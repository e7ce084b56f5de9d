"""The posterior probability of the rule's event, for every pair of counts.

Each is ∫ P(event | treated events, control rate) × the control rate's posterior. One set of nodes in the control rate
serves every outcome, so all the integrals are one product of matrices.
"""

from dataclasses import replace
from typing import Self

import numpy as np
from scipy.special import expit, log_expit, logit

from ..._core import checks, limits
from ..._core.errors import InputError
from ..._core.rule import Rule
from ..._math.arrays import Array
from ..._math.conjugate import Betas, LogOdds, LogRates
from ..._work.run import Run
from ..trials import TAILS, AnalysisPlan, Reversal
from .binomial_algebra import BinomialAlgebra
from .exact_trials import Analyst
from .operating import TIE, Chances, Operating, Truths
from .rates import RATIO_SCALES, log_binomial
from .updates import Mixture, Update

EFFECTS = ("theta", "risk_difference", "log_odds_ratio", *RATIO_SCALES)
"""The effects that a rule can be about."""
_NEGLIGIBLE = 1e-9
"""Counts that are less likely than this are left out of the table of those that succeed."""
_SMALL = 120
"""Up to this size, an arm's every count is kept for the table of those that succeed."""
_GAUSS = np.polynomial.legendre.leggauss(6)
"""The nodes and weights of one panel, on (−1, 1)."""
_LOST_MASS = 1e-5
"""The nodes resolve a posterior once its total mass on them is this near 1."""
_LARGE_HISTORY = 10_000
"""A history beyond this size gets finer panels around its own rate only."""
_LEAST_SUCCESS_MASS = 1e-7
"""A success less likely than this is not one that a better result is compared with."""


def _kink(rule: Rule) -> float:
    """Return the control rate at which the event becomes certain or impossible."""
    if rule.effect == "risk_difference":
        return -rule.threshold % 1
    if rule.effect == "risk_ratio":
        return 1 / max(rule.threshold, 1)
    return rule.threshold if rule.effect == "theta" else 0.0


def _nodes(patients: float, kink: float, further: Array) -> tuple[Array, Array]:
    """Return the logits and weights of Gauss panels that resolve the posterior from this many patients.

    They resolve any tail and the kink as well, and have `further` logits among their edges.
    """
    angles = np.linspace(0, np.pi / 2, int(1.3 * patients**0.5) + 8)[1:-1]
    edges = 2 * np.log(np.tan(angles))
    tails = edges[-1] + 2.0 ** np.arange(-1, 25)
    near: Array = logit(kink) + np.outer([-1, 0, 1], 3.0 ** -np.arange(1, 14)).ravel() if 0 < kink < 1 else np.zeros(0)
    edges = np.unique(np.concatenate([edges, tails, -tails, near, further]))
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + _GAUSS[0])).ravel(), (half * _GAUSS[1]).ravel()


def _below(rule: Rule, arm: Betas | None, logits: Array) -> Array:
    """Return P(effect < threshold) given each control logit, as (logits, treated counts). `arm` is None for θ."""
    at, threshold = logits[:, None], rule.threshold
    if arm is None:
        return (expit(at) < threshold).astype(float)
    if rule.effect in RATIO_SCALES:
        threshold = max(threshold, 1e-300)
    if rule.effect == "risk_difference" and threshold:
        return arm.cdf(expit(at) + threshold)
    if rule.effect == "risk_ratio" and threshold != 1:
        return LogRates(arm.a, arm.b).cdf(log_expit(at) + np.log(threshold))
    return LogOdds(arm.a, arm.b).cdf(
        at + (np.log(threshold) if rule.effect in ("odds_ratio", "risk_ratio") else threshold)
    )


def _possible_counts(size: int, rates: list[float], whole: bool) -> Array:
    """Return the counts to analyse for rates in this range. With `whole` there are more, and all of a small arm."""
    events = np.arange(size + 1.0)
    least_mass = _NEGLIGIBLE if whole else 100 * _NEGLIGIBLE
    ends = np.array([min(rates), max(rates)])
    likely = events[np.exp(log_binomial(events, size, ends[:, None])).max(axis=0) > least_mass]
    return events if whole and size <= _SMALL else np.arange(likely[0], likely[-1] + 1)


def _treated_size(model: BinomialAlgebra, rule: Rule) -> int:
    """Return the treated patients, or 0 where the rule does not look at them."""
    return model.treated[1] if model.treated and rule.effect != "theta" else 0


class EventIntegral:
    """The integral that gives P(effect < threshold) under any posterior of the control rate, by treated count."""

    def __init__(self, model: BinomialAlgebra, rule: Rule, treated: Array) -> None:
        self.rule = rule
        self.arm = None if rule.effect == "theta" else model.treated_posterior(treated)
        history = model.deltas.patients_to_resolve(model.historical_counts[1], _LARGE_HISTORY)
        self.patients = max(model.size + history, 0.0 if self.arm is None else float(self.arm.a[0] + self.arm.b[0]))
        self.near_history: Array = np.zeros(0)
        if history < model.historical_counts[1]:
            pooled = LogOdds(*model.prior_shapes(np.ones(1)))
            distances = np.sqrt(pooled.variance) * np.sinh(np.arange(-40, 41) / 4)
            self.near_history = pooled.mean + distances[np.abs(distances) < 2]
        self.quadratures: dict[int, tuple[Array, Array, Array]] = {}

    def _quadrature(self, fineness: int) -> tuple[Array, Array, Array]:
        """Return the logits, their weights, and the probability given each (logits, treated counts)."""
        if fineness not in self.quadratures:
            logits, weights = _nodes(4**fineness * self.patients, _kink(self.rule), self.near_history)
            self.quadratures[fineness] = logits, weights, _below(self.rule, self.arm, logits)
        return self.quadratures[fineness]

    def below(self, update: Update) -> Array:
        """Return the probability for each treated count, rounded so that the order of a sum decides no outcome."""
        if self.arm is None and isinstance(update, Mixture):
            components, weights = update.compact()
            return np.round(components.cdf(np.array([[self.rule.threshold]])) @ weights, 13).clip(0, 1)
        coarser = np.inf
        for fineness in range(8):  # a ControlPrior can be far sharper than the history
            logits, weights, below = self._quadrature(fineness)
            mass = update.density(logits) * weights
            total = mass.sum()
            # A MAP prior's density is itself normalized by quadrature, so its total may settle a little off 1.
            settled = abs(total - coarser) < _LOST_MASS and abs(total - 1) < 100 * _LOST_MASS
            if settled or abs(total - 1) < _LOST_MASS:
                return np.round(mass @ below / total, 13).clip(0, 1)
            coarser = total
        raise InputError("Under one of the priors the posterior is too sharp to integrate. Use a wider prior.")


def covers(model: BinomialAlgebra, rule: Rule, update: Update, treated: float, truth: float) -> bool:
    """Return whether one outcome's equal-tailed interval holds the true effect."""
    (below,) = EventIntegral(model, replace(rule, threshold=truth), np.array([treated])).below(update)
    return bool(TAILS[0] <= below <= TAILS[1])


class BinomialOperating(Operating):
    """The posterior probability of the rule's event for every outcome, as `simulate` and `design` both use it."""

    def __init__(self, model: BinomialAlgebra, rule: Rule, events: Array, treated: Array, below: Array) -> None:
        """Keep the event's probabilities. `below` is P(effect < threshold), as (priors, control counts, treated
        counts).
        """
        self.rule, self.events, self.treated = rule, events, treated
        self.size, self.treated_size = model.size, _treated_size(model, rule)
        self.single_arm = model.single_arm
        self.probabilities = np.asarray(rule.probability(below))

    @classmethod
    def of(cls, model: BinomialAlgebra, plan: AnalysisPlan, truths: Truths, whole: bool, run: Run) -> Self:
        """Analyse the outcomes. Without `whole`, those are left out that could not change a chance's sixth decimal."""
        checks.choice(plan.rule.effect, "effect to design for", EFFECTS)
        events = _possible_counts(model.size, [truth["theta"] for truth in truths], whole)
        treated = _possible_counts(
            _treated_size(model, plan.rule), [truth.get("theta_treated", 0) for truth in truths], whole
        )
        if len(events) * len(treated) * len(plan.priors) > limits.ARRAY_SIZE:
            raise InputError("These arms have too many pairs of outcomes to enumerate. Use Normal, or fewer priors.")
        analyst, integral = Analyst(model, plan), EventIntegral(model, plan.rule, treated)

        def row(outcome: float) -> Array:
            chosen = analyst.choose(outcome)
            return np.array([integral.below(analyst.update(prior, outcome, chosen)) for prior in plan.priors])

        rows = run.map(row, events.tolist(), "Outcomes", threads=True)
        return cls(model, plan.rule, events, treated, np.stack(rows, axis=1))

    def masses(self, truths: Truths) -> tuple[Array, Array]:
        """Return the probabilities of the control counts and of the treated counts, each as (truths, counts)."""
        rates = np.array([(truth["theta"], truth.get("theta_treated", 0)) for truth in truths]).T[..., None]
        control = np.exp(log_binomial(self.events, self.size, rates[0]))
        return control, np.exp(log_binomial(self.treated, self.treated_size, rates[1]))

    def chances(self, truths: Truths) -> Chances:
        control, treated = self.masses(truths)
        return lambda prior, level: np.minimum(np.vecdot(control @ (self.probabilities[prior] > level), treated), 1)

    def reversal(self, prior: int, level: float, truths: Truths) -> Reversal | None:
        # Both axes are put in order from the worst result to the best.
        direction = 1 if self.rule.side == "above" else -1
        rows, columns = np.s_[:: -direction if self.treated_size else direction], np.s_[::direction]
        control, treated = self.masses(truths)
        control, treated = control[:, rows], treated[:, columns]
        succeeds = (self.probabilities[prior] > level)[rows, columns]
        seen = succeeds & (np.outer(control.max(axis=0), treated.max(axis=0)) > _LEAST_SUCCESS_MASS)
        reversed_ = np.logical_or.accumulate(np.logical_or.accumulate(seen, axis=0), axis=1) & ~succeeds
        chances = np.vecdot(control @ reversed_, treated)
        if not chances[likeliest := int(np.argmax(chances))]:
            return None
        mass = np.outer(control[likeliest], treated[likeliest])
        row, column = np.unravel_index(np.argmax(mass * reversed_), mass.shape)
        worse = np.flatnonzero(seen[: row + 1, : column + 1].any(axis=1))[-1]
        events, count = self.events[rows], self.treated[columns][column]
        subject = f"with a treated count of {count:.0f}, a control count" if self.treated_size else "a count"
        example = f"{subject} of {events[worse]:.0f} succeeds and one of {events[row]:.0f} fails"
        return Reversal(float(chances[likeliest]), example, bool(self.treated_size))

    def steps(self, prior: int) -> Array:
        """Return the rising posterior probabilities. Outcomes that tie, up to rounding, are one step at the highest."""
        values = np.unique(self.probabilities[prior])
        return values[np.append(np.diff(values) > TIE, True)]

    def successes(self, prior: int, level: float) -> Array:
        succeeds, controls, counts = self.probabilities[prior] > level, self.events, self.treated
        if not self.treated_size:
            succeeds, controls, counts = succeeds.T, np.array([-1]), self.events
        elif self.single_arm:
            controls = np.array([-1])
        change = np.diff(succeeds.astype(int), prepend=0, append=0)
        (rows, first), (_, after) = np.nonzero(change == 1), np.nonzero(change == -1)
        return np.column_stack([controls[rows], counts[first], counts[after - 1]]).astype(int)
