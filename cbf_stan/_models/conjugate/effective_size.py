"""The effective sample size of a prior on a rate or a mean, and the patients that a fit borrows through it."""

import numpy as np
from scipy.special import expit, ndtr

from ..._core.estimate import Estimate
from ..._core.priors import MAP, ControlPrior
from ..._math.arrays import Array
from ..._math.conjugate import Betas, Components, LogOdds
from ..._math.distribution import SCORES
from . import comparators
from .algebra import ConjugateAlgebra
from .updates import Grid, Mixture, Update

ELIR = "the expected local information ratio (ELIR)"


def effective_size(prior: Update, patient_sd: float | None) -> Estimate | None:
    """Return the prior's expected local information ratio in patients, or None if that does not converge.

    It is E[−(log density)″ / one patient's information]. With no `patient_sd` the prior is on a rate.

    For a rate it is taken in the logit, where Beta(a, b) is worth a + b. The value in the rate itself is the same for
    shapes above 1, but jumps at 1: a history with no events would be worth one patient, or less than none. Only a
    uniform component keeps its value in the rate, 0 and not 2, as is the custom.
    """
    scores = np.linspace(SCORES[0], SCORES[-1], 6 * len(SCORES))
    at = np.interp(scores, SCORES, prior.table(None if patient_sd else LogOdds).quantile(ndtr(SCORES)))
    log_density, _, curvature = prior.shape(at)
    information = patient_sd**-2 if patient_sd else np.maximum(expit(at) * expit(-at), 1e-300)
    terms = -curvature / information * np.exp(log_density) * np.gradient(at)
    whole, central = terms.sum(), terms[np.abs(scores) < 5.5].sum()
    size = whole - 2 * prior.flat_weight()
    if not (abs(whole - central) < 0.2 + 0.02 * abs(central) and size > -0.01):
        return None
    return Estimate(max(0.0, round(size, 6)), 0.0, ELIR)


def patients_borrowed(model: ConjugateAlgebra, part: MAP | ControlPrior, weight: float) -> Estimate | None:
    """Return the patients borrowed through an informative part that has this posterior weight.

    The part is itself a mixture, and the data can turn from its sharp components to its vague ones. Its effective
    sample size before the trial would then count patients that were not borrowed.
    """
    if not model.has_patient_information:
        return None
    before, after = (comparators.informative(model, part, observed) for observed in (False, True))
    if isinstance(part, ControlPrior):
        assert isinstance(before, Mixture)
        size = float(after.node_mass() @ _component_sizes(before.components, model.patient_sd))
        definition = "the sum of each component's posterior weight times its effective sample size (ELIR)"
    else:
        if (prior_size := effective_size(before, model.patient_sd)) is None:
            return None
        precisions = _precisions_given_tau(before)
        kept = min(float(after.node_mass() @ precisions / (before.node_mass() @ precisions)), 1.0)
        size, definition = prior_size * kept, f"the prior's effective sample size (ELIR), {prior_size:.1f}"
        if kept < 1:
            definition += f", times the share of its precision that the posterior of tau keeps, {kept:.3g}"
    if weight < 1:
        definition = f"the informative part's posterior weight times {definition}"
    return Estimate(weight * size, 0, definition)


def _component_sizes(components: Components, patient_sd: float | None) -> Array:
    """Return what `effective_size` gives for each component alone."""
    if isinstance(components, Betas):
        return np.where((components.a == 1) & (components.b == 1), 0.0, components.a + components.b)
    assert patient_sd is not None
    return patient_sd**2 / components.variance


def _precisions_given_tau(prior: Update) -> Array:
    """Return a MAP prior's precision at each node of τ, for a mean or for the logit of a rate."""
    if isinstance(prior, Mixture):
        return 1 / prior.components.variance
    assert isinstance(prior, Grid)
    joint = np.exp(prior.log_mass)[:, None] * prior.prior.tau_at(prior.logit)
    mass = np.maximum(joint.sum(axis=0), 1e-300)
    spread = ((prior.logit[:, None] - prior.logit @ joint / mass) ** 2 * joint).sum(axis=0) / mass
    return 1 / np.maximum(spread, prior.prior.tau**2)
