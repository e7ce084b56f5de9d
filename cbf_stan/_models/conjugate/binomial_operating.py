"""The posterior probability of the rule's event, for every pair of counts.

Each is ∫ P(event | treated events, control rate) × the control rate's posterior. One set of nodes in the control rate
serves every outcome, so all the integrals are one product of matrices.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import expit, log_expit, logit

from ..._core import checks, limits
from ..._core.errors import InputError
from ..._core.rule import Rule
from ..._math.arrays import Array
from ..._math.conjugate import Betas, LogOdds, LogRates
from ..._work.run import Run
from ..trials import AnalysisPlan
from .binomial_trials import EFFECTS
from .exact_trials import Analyst
from .operating import Chances, Operating, Truths
from .rates import log_binomial

if TYPE_CHECKING:
    from .binomial import BinomialModel

_NEGLIGIBLE = 1e-9
_SMALL = 120
"""Up to this size, an arm's every count is kept for the table of those that succeed."""
_GAUSS = np.polynomial.legendre.leggauss(6)
_LOST_MASS = 1e-5
_TIE = 1e-10


def _kink(rule: Rule) -> float:
    """The control rate at which the event becomes certain or impossible."""
    if rule.effect == "risk_difference":
        return -rule.threshold % 1
    return rule.threshold if rule.effect == "theta" else 1 / rule.threshold if rule.effect == "risk_ratio" else 0.0


def _nodes(patients: float, kink: float) -> tuple[Array, Array]:
    """Logits and weights of Gauss panels that resolve the posterior from this many patients, and any tail or kink."""
    angles = np.linspace(0, np.pi / 2, int(1.3 * patients**0.5) + 8)[1:-1]
    edges = 2 * np.log(np.tan(angles))
    tails = edges[-1] + 2.0 ** np.arange(-1, 25)
    near: Array = logit(kink) + np.outer([-1, 0, 1], 3.0 ** -np.arange(1, 14)).ravel() if 0 < kink < 1 else np.zeros(0)
    edges = np.unique(np.concatenate([edges, tails, -tails, near]))
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + _GAUSS[0])).ravel(), (half * _GAUSS[1]).ravel()


def _below(rule: Rule, arm: Betas | None, logits: Array) -> Array:
    """(nodes, treated counts): P(effect < threshold), given the control rate."""
    at, threshold = logits[:, None], rule.threshold
    if arm is None:
        return (expit(at) < threshold).astype(float)
    if rule.effect == "risk_difference" and threshold:
        return arm.cdf(expit(at) + threshold)
    if rule.effect == "risk_ratio" and threshold != 1:
        return LogRates(arm.a, arm.b).cdf(log_expit(at) + np.log(threshold))
    return LogOdds(arm.a, arm.b).cdf(
        at + (np.log(threshold) if rule.effect in ("odds_ratio", "risk_ratio") else threshold)
    )


def _possible(size: int, rates: list[float], whole: bool) -> Array:
    events = np.arange(size + 1.0)
    ends = np.array([min(rates), max(rates)])
    likely = events[np.exp(log_binomial(events, size, ends[:, None])).max(axis=0) > _NEGLIGIBLE * 10 ** (2 - 2 * whole)]
    return events if whole and size <= _SMALL else np.arange(likely[0], likely[-1] + 1)


class BinomialOperating(Operating):
    def __init__(self, model: "BinomialModel", plan: AnalysisPlan, truths: Truths, whole: bool, run: Run) -> None:
        """Without `whole`, outcomes are left out that could not change a chance in its sixth decimal."""
        rule, analyst = plan.rule, Analyst(model, plan)
        two_arms = checks.choice(rule.effect, "effect to design for", EFFECTS) != "theta"
        self.size, self.treated_size = model.size, model.treated[1] if model.treated and two_arms else 0
        self.events = _possible(self.size, [truth["theta"] for truth in truths], whole)
        self.treated = _possible(self.treated_size, [truth.get("theta_treated", 0) for truth in truths], whole)
        if len(self.events) * len(self.treated) * len(plan.priors) > limits.ARRAY_SIZE:
            raise InputError("These arms have too many pairs of outcomes to enumerate. Use Normal, or fewer priors.")
        arm = model.treated_posterior(self.treated) if two_arms else None

        @cache
        def rule_of(fineness: int) -> tuple[Array, Array, Array]:
            logits, weights = _nodes(4**fineness * max(self.size + model.past[1], self.treated_size), _kink(rule))
            return logits, weights, _below(rule, arm, logits)

        rule_of(0)
        rows = run.map(partial(self._row, analyst, rule_of), self.events.tolist(), "Outcomes", threads=True)
        self.probabilities = np.clip(rule.probability(np.stack(rows, axis=1)), 0, 1)
        """(priors, control counts, treated counts)"""

    @staticmethod
    def _row(analyst: Analyst, rule_of: Callable[[int], tuple[Array, Array, Array]], outcome: float) -> Array:
        chosen, found = analyst.choose(outcome), []
        for prior in analyst.plan.priors:
            update = analyst.update(prior, outcome, chosen)
            for fineness in range(7):  # a pasted prior can be far sharper than the history
                logits, weights, below = rule_of(fineness)
                mass = update.density(logits) * weights
                if abs(mass.sum() - 1) < _LOST_MASS:
                    break
            else:
                raise InputError(f"Under {prior} the posterior is too sharp to integrate. Use a wider prior.")
            found.append(mass @ below / mass.sum())
        return np.array(found)

    def chances(self, truths: Truths) -> Chances:
        rates = np.array([(truth["theta"], truth.get("theta_treated", 0)) for truth in truths]).T[..., None]
        control = np.exp(log_binomial(self.events, self.size, rates[0]))
        treated = np.exp(log_binomial(self.treated, self.treated_size, rates[1]))
        return lambda prior, level: np.minimum(np.vecdot(control @ (self.probabilities[prior] > level), treated), 1)

    def steps(self, prior: int) -> Array:
        """Outcomes that tie, up to rounding, are one step at the highest of them."""
        values = np.unique(self.probabilities[prior])
        return values[np.append(np.diff(values) > _TIE, True)]

    def successes(self, prior: int, level: float) -> Array:
        succeeds, controls, counts = self.probabilities[prior] > level, self.events, self.treated
        if not self.treated_size:
            succeeds, controls, counts = succeeds.T, np.array([-1]), self.events
        change = np.diff(succeeds.astype(int), prepend=0, append=0)
        (rows, first), (_, after) = np.nonzero(change == 1), np.nonzero(change == -1)
        return np.column_stack([controls[rows], counts[first], counts[after - 1]]).astype(int)
