"""A ladder of proposals from δ = 0 to δ = 1, and importance sampling from it until Z(δ) is accurate.

A rung is the proposal for the posterior of θ at one δ. Neighbouring rungs overlap, so that their draws together can be
reweighted to any δ between.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._math.arrays import Array, group_error, log_sum_exp
from .._math.importance import GROUPS, Pilot, Sample, adapt, draw, try_proposal
from .._math.modes import Basin, Searchable, find_other_modes, peaks
from .._math.newton import laplace
from .._math.ridge import Window, stretches
from .._math.spline import LOG_DELTA_FLOOR
from .._math.student import Student
from .._math.target import Target

_OVERLAP = 0.3
"""The share of one rung's draws that stays effective at the next."""
_BUDGET = 6e9
"""The most work for one sample, in nanoseconds by the target's own estimate, so that no result depends on a clock."""
FUNNEL = (
    "The posterior has no mode: its density rises without end as a scale nears 0, as in a centred hierarchical "
    "model (`u ~ normal(mu, tau)`). Neither Stan nor importance sampling covers such a funnel reliably. Use the "
    "non-centred form: `z ~ std_normal()`, with `u = mu + tau * z` as a transformed parameter."
)


@dataclass(frozen=True)
class Rung:
    """The importance proposal at one δ, and the Laplace approximation from which it started."""

    log_delta: float
    proposal: Student
    laplace: Student
    secondary_modes: tuple["Rung", ...] = ()
    """A rung at each lighter mode, where the posterior has several."""
    share: float = 1.0
    """This rung's draws, as a share of those that the heaviest mode gets."""
    funnel: bool = False
    """Whether the density rises without end where it has no mass. `laplace` then holds a chain's moments."""
    ridge: tuple["Rung", ...] = ()
    """A rung at each stretch of a ridge that `proposal` does not reach."""
    window: Window | None = None
    """The factor that confines the density to this rung's stretch of a ridge. Other rungs have none."""

    @property
    def modes(self) -> tuple["Rung", ...]:
        """Return a rung for each mode at this δ, the heaviest first."""
        return (self, *self.secondary_modes)

    @property
    def delta(self) -> float:
        return float(np.exp(self.log_delta))


Ladder = list[Rung]


def pilot_size(dimension: int) -> int:
    """Return the number of draws, a power of two, with which a proposal is tried and adapted."""
    return int(2 ** np.ceil(np.log2(max(256, 50 * dimension))))


def settle(target: Target, log_delta: float, guess: Student | None, rng: np.random.Generator) -> tuple[Rung, Pilot]:
    """Return a rung at one δ and its pilot draws, for a target with one data set and one mode.

    The proposal starts as the Laplace approximation, or as the guess if that is better, and is improved by matching
    moments.
    """
    delta, size = float(np.exp(log_delta)), pilot_size(target.dimension)
    guess = guess or Student(np.zeros((1, target.dimension)), np.eye(target.dimension)[None])
    mode = Student(*laplace(target, delta, guess.mean))
    pilot = try_proposal(target, mode, size, rng)
    if pilot.efficiency(delta)[0] < 0.6:
        other = try_proposal(target, guess, size, rng)
        pilot = max(pilot, other, key=lambda candidate: candidate.efficiency(delta)[0])
    pilot = adapt(target, delta, pilot, 8, rng)
    return Rung(log_delta, pilot.proposal, mode), pilot


def _out_of_funnel(target: Target, rung: Rung, pilot: Pilot, rng: np.random.Generator) -> tuple[Rung, Pilot] | None:
    """Return a rung and its pilot from a short chain, if the search for a mode ran off to where there is no mass.

    Return None if it did not, or if the chain failed.
    """
    delta = rung.delta
    if not isinstance(target, Searchable) or peaks(target, delta, rung.laplace.mean)[0]:
        return None
    moments = target.roam(delta, rng)
    if moments is None:
        return None
    other = adapt(target, delta, try_proposal(target, moments, pilot.history.shape[1], rng), 3, rng)
    lost = try_proposal(target, rung.laplace, pilot.history.shape[1], rng)
    # A search also stalls on a kink or an edge, but not far above the density of every draw.
    base, history = target.terms(np.concatenate([rung.laplace.mean[..., None], other.theta], axis=2))
    density = (base + delta * history)[0]
    masses = [log_sum_exp(candidate.log_weight[0] + delta * candidate.history[0]) for candidate in (lost, other)]
    if density[0] < density[1:].max() + 3 or masses[0] > masses[1] - 3:
        return None
    return Rung(rung.log_delta, other.proposal, moments, funnel=True), other


def explore(
    target: Target, log_delta: float, guess: Student | None, rng: np.random.Generator, known: Sequence[Rung] = ()
) -> tuple[Rung, list[Pilot]]:
    """Return a rung at one δ with all its modes and ridges, and a pilot for each mode, the heaviest first.

    The search for modes also starts from those of the `known` rungs.
    """
    rung, pilot = settle(target, log_delta, guess, rng)
    if rescued := _out_of_funnel(target, rung, pilot, rng):
        return rescued[0], [rescued[1]]
    modes = find_other_modes(target, rung.delta, rung.proposal, [other.laplace.mean[0] for other in known])
    if not modes:
        along = stretches(target, rung.delta, rung.laplace, pilot)
        ridge = tuple(Rung(log_delta, shape, shape, share=0.25, window=window) for window, shape in along)
        return replace(rung, ridge=ridge), [pilot]
    settled = [settle(Basin(target, modes, index), log_delta, mode.shape, rng) for index, mode in enumerate(modes)]
    secondary_modes = tuple(
        replace(other, share=1.0 if mode.log_mass > modes[0].log_mass - 4 else 0.25)
        for (other, _), mode in zip(settled[1:], modes[1:], strict=True)
    )
    return replace(settled[0][0], secondary_modes=secondary_modes), [pilot for _, pilot in settled]


def spread(ladder: Ladder, counts: Array, fewest: int = 1) -> tuple[Ladder, Array]:
    """Return a rung for every mode and stretch of a ridge, and its share of `counts` (rungs,), at least `fewest`."""
    pairs = [(mode, count) for rung, count in zip(ladder, counts, strict=True) for mode in rung.modes + rung.ridge]
    return [mode for mode, _ in pairs], np.array([max(int(count * mode.share), fewest) for mode, count in pairs])


def draw_from(target: Target, ladder: Ladder, counts: Array, rng: np.random.Generator) -> Sample:
    """Return weighted draws from the ladder, with `counts` (rungs,) in each group from each rung's heaviest mode."""
    modes, counts = spread(ladder, counts)
    return draw(target, [mode.proposal for mode in modes], counts, rng)


def next_log_delta(log_delta: float, weights: Array, history: Array, dimension: int) -> float:
    """Return the highest log δ at which draws for this one are still of use.

    The draws have these normalized `weights` (S,) and historical log likelihoods `history` (S,).
    """
    history = history[weights > 0]
    weights, delta = weights[weights > 0], np.exp(log_delta)
    if not len(weights):
        return min(max(log_delta + 2, -20), 0.0)

    def overlaps(candidate: float) -> bool:
        ratio = np.exp(np.maximum((np.exp(candidate) - delta) * (history - history.max()), -300))
        return bool((weights @ ratio) ** 2 > _OVERLAP * (weights @ ratio**2))

    # Under strong conflict true overlap would take thousands of rungs, all at δ that the evidence rules out.
    low, high = max(log_delta + min(0.3, 1.5 / np.sqrt(dimension)), LOG_DELTA_FLOOR), 0.0
    if low >= 0 or overlaps(high):
        return 0.0
    while high - low > 0.02:
        middle = (low + high) / 2
        low, high = (middle, high) if overlaps(middle) else (low, middle)
    return low


def climb(target: Target, rng: np.random.Generator) -> Ladder:
    """Return a ladder from δ = 0 to δ = 1 for a target with one data set, with each rung in reach of the last."""
    rung, pilots = explore(target, -np.inf, None, rng)
    ladder = [rung]
    while rung.log_delta < 0:
        log_delta = min(
            next_log_delta(rung.log_delta, pilot.weights(rung.delta)[0], pilot.history[0], target.dimension)
            for pilot in pilots
        )
        # Leaps keep the ladder finite where the pilots are too poor to measure overlap.
        log_delta = max(log_delta, rung.log_delta * 0.9 if rung.log_delta > -np.inf else log_delta)
        rung, pilots = explore(
            target, log_delta, pilots[0].matched(float(np.exp(log_delta))), rng, rung.secondary_modes
        )
        ladder.append(rung)
    return ladder


def heights(ladder: Ladder) -> Array:
    """Return each rung's log δ."""
    return np.array([rung.log_delta for rung in ladder])


def shares(at: Array, log_delta: Array) -> Array:
    """Return how much each value of log δ leans on rungs at the rising heights `at`, as (points, rungs).

    These are the weights of linear interpolation, so each row sums to 1.
    """
    if len(at) > 1 and at[0] == -np.inf:
        at = np.concatenate([[at[1] - 3], at[1:]])
    return np.array([np.interp(log_delta, at, row) for row in np.eye(len(at))]).T


def in_funnel(ladder: Ladder, log_delta: Array) -> Array:
    """Return how much (points,) each value of log δ leans on rungs with no mode."""
    return shares(heights(ladder), log_delta) @ np.array([rung.funnel for rung in ladder])


def refine(
    target: Target,
    ladder: Ladder,
    tolerance: float,
    rng: np.random.Generator,
    relevance: Callable[[Sample], Array] | None = None,
) -> Sample:
    """Return weighted draws, made afresh with more where needed, until log Z at each rung meets the tolerance.

    `relevance` takes the first sample and gives each rung's importance from 0 to 1, which loosens its tolerance. The
    work has a budget, so the caller must still look at the errors.
    """
    at = heights(ladder)
    probes = np.concatenate([at, np.logaddexp(at[1:], at[:-1]) - np.log(2)])
    dimension = target.dimension
    cost = target.cost + 500 + len(ladder) * (10 + dimension * (2 + dimension / 10))
    most = min(max(_BUDGET / cost, 100_000), 1_000_000, 2e7 / dimension) / GROUPS
    counts = np.full(len(ladder), min(pilot_size(dimension) // 8, max(2 ** int(np.log2(most / len(ladder))), 1)))
    needed: Array | None = None
    while True:
        sample = draw_from(target, ladder, counts, rng)
        errors = group_error(sample.integrals(probes)[1])
        between = np.concatenate([[0], errors[len(at) :], [0]])
        errors = np.sqrt((2 * errors[: len(at)] ** 2 + between[1:] ** 2 + between[:-1] ** 2) / 4)
        if needed is None:
            needed = np.sqrt(relevance(sample)) if relevance else np.ones(len(at))
        excess = errors * needed / tolerance
        if excess.max() <= 1.25:
            return sample
        # Sobol points' error falls about as their number to the power 2/3.
        doublings = np.clip(np.ceil(1.5 * np.log2(np.maximum(excess, 1e-9))), 0, 4).astype(int)
        while doublings.any() and (counts << doublings).sum() > most:
            doublings = np.maximum(doublings - 1, 0)
        if not doublings.any():
            return sample
        counts = counts << doublings
