"""The evidence surface log m(y | δ₁, …, δ_K) of one data set, with its errors.

log Z and log C are estimated on a grid of knots, and a tensor spline carries them to the quadrature's nodes. Each level
of the grid halves the gaps of the level before, whose knots are called coarse.
"""

import threading
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._core.diagnostics import Diagnostics
from .._core.errors import InputError
from .._core.priors import Hypothesis, discretize, parts
from .._math import tensor
from .._math.arrays import Array, group_error
from .._math.importance import GROUPS
from .._math.newton import laplace
from .._math.tensor import JointSample, ProductRule
from .._work.run import Run
from .curves import SMALLEST_ESS
from .ladder import shares
from .separate_sampling import USUAL_PRIORS, Cover, JointProblem, Modes, sample_until

MOST_STUDIES = 3
"""The most studies that may each have a δ, since the grid grows as a power of their number."""
_MOST_CELLS = 300_000
"""The knots are not doubled past a grid of this size."""
_MOST_NODES = 20_000_000
"""A quadrature with more nodes than this is refused."""
_KEPT = 6
"""How many estimates of log C the cache holds. The least recently used goes first."""
_cache: OrderedDict[tuple[str, int], "Sheet"] = OrderedDict()
_lock = threading.Lock()


def product_rule(
    priors: Sequence[Hypothesis], problem: JointProblem, refine: float = 1.0, lowest: float | None = None
) -> ProductRule:
    """Return the quadrature over all the δ for these priors, or raise an `InputError` if it would be too large.

    `refine` scales the density of the nodes. Those below log δ = `lowest` become one.
    """
    nodes, log_priors = discretize(priors, problem.pooled.dimension, refine)
    shapes = [part.a for prior in priors for _, part in parts(prior)]
    lowest = -40 / min(2 * min(shapes), 1) if lowest is None else lowest
    rule = ProductRule.of(nodes, log_priors, problem.studies, lowest, 4.5 + np.log(max(*shapes, 6)))
    if len(rule.log_delta) ** problem.studies > _MOST_NODES:
        raise InputError(
            f"A Beta prior is too sharp to integrate over {problem.studies} separate deltas. Use smaller shapes, "
            'or Fixed, or deltas="shared".'
        )
    return rule


@dataclass(frozen=True)
class Sheet:
    """An estimate of log Z or log C at the knots of one level. Its `value` has an axis for each study."""

    value: Array
    deviations: Array
    """(groups, ...): each independent group of draws' departure from the value."""
    ess: Array
    """The effective number of draws, at the coarse knots."""

    @classmethod
    def of(cls, sample: JointSample, level: int) -> "Sheet":
        """Return the log integrals that a sample gives at the knots of this level."""
        axis = tensor.deltas(tensor.knots(level))
        value, deviations = sample.integrals(axis)
        return cls(value, deviations.astype(np.float32), sample.ess(axis[::2], halved(value)))


def halved(values: Array) -> Array:
    """Return a grid's values at every other knot of each axis, which are the coarse knots."""
    return values[(slice(None, None, 2),) * values.ndim]


def _lumping(rule: ProductRule, level: int) -> Array:
    """Return the matrix (nodes, knots) that shares each node's mass between this level's knots beside it."""
    return shares(tensor.knots(level), rule.positions)


def _sampled_history(problem: JointProblem, level: int, relevance: Array, tolerance: float, run: Run) -> Sheet:
    """Return log C at this level by importance sampling, most accurate at the coarse knots of most `relevance`."""
    target, axis = problem.history_target(), tensor.deltas(tensor.knots(level - 1))
    modes = Modes.of(target, axis, problem.studies)
    return Sheet.of(sample_until(target, modes, axis, relevance, tolerance, run.rng("history"))[1], level)


def usual_history(problem: JointProblem, level: int) -> Sheet:
    """Return log C at this level, exact if the model allows and else accurate where `USUAL_PRIORS` have mass.

    It is cached, and seeded by the data, so that one estimate serves every analysis whatever its seed.
    """
    key, studies = (problem.history_key, level), problem.studies
    sheet = _cache.get(key)
    if sheet is None and (log_c := problem.exact_log_c()):
        axis = tensor.deltas(tensor.knots(level))
        value = np.array([log_c(cell) for cell in tensor.cells(axis, studies)]).reshape((len(axis),) * studies)
        sheet = Sheet(value, np.zeros((GROUPS, *value.shape), np.float32), np.full(halved(value).shape, 1e12))
    if sheet is None:
        rule = product_rule(USUAL_PRIORS, problem, 0.4)
        mass = rule.lumped(np.zeros((len(rule.log_delta),) * studies), _lumping(rule, level - 1), range(3))
        sheet = _sampled_history(problem, level, mass.max(axis=0), 0.0015, Run(0).fork(problem.history_key))
    with _lock:
        _cache[key] = sheet
        _cache.move_to_end(key)
        while len(_cache) > _KEPT:
            _cache.popitem(last=False)
    return sheet


def probes(rule: ProductRule) -> list[int]:
    """Return the indices of up to 10 priors that span the rest: the last, then each that is least like those before."""
    roots, picks = np.exp(rule.log_priors / 2), [len(rule.log_priors) - 1]
    for _ in range(min(len(roots), 10) - 1):
        picks.append(int(np.argmin((roots @ roots[picks].T).max(axis=1))))
    return picks


@dataclass(frozen=True)
class Surface:
    """The log evidence of one data set over the grid of the δ, with the draws behind it and H priors."""

    rule: ProductRule
    rough: ProductRule
    """A quadrature with fewer nodes than `rule`, which serves for errors."""
    level: int
    cover: Cover
    sample: JointSample
    numerator: Sheet
    """log Z at the knots."""
    denominator: Sheet
    """log C at the knots."""
    slopes: Array
    """log C is nearly slopes · δ; taking that out leaves a gentle surface."""

    @cached_property
    def knots(self) -> Array:
        """Return the knots of each axis, as rising values of stretched log δ."""
        return tensor.knots(self.level)

    @cached_property
    def at_knots(self) -> Array:
        """Return the log evidence at the knots, with an axis for each study."""
        return self.numerator.value - self.denominator.value

    @cached_property
    def gentle_log_c(self) -> Array:
        """Return log C less `slopes` · δ at the knots, which is what Stan interpolates."""
        cells = tensor.cells(tensor.deltas(self.knots), self.rule.studies)
        return self.denominator.value - (cells @ self.slopes).reshape(self.at_knots.shape)

    @cached_property
    def log_evidence(self) -> Array:
        """Return the log evidence at the nodes of `rule`, with an axis for each study."""
        return self.rule.at_nodes(self.at_knots, self.knots)

    @cached_property
    def marginals(self) -> Array:
        """Return the log marginal likelihood (H,) under each prior."""
        return self.rule.marginals(self.log_evidence[None])[0]

    @cached_property
    def mass(self) -> Array:
        """Return the posteriors of the δ at the coarse knots under the priors that `probes` picks, as (probes, ...)."""
        surface = self.rough.at_nodes(self.at_knots, self.knots)
        return self.rough.lumped(surface, _lumping(self.rough, self.level - 1), probes(self.rough))

    def _moved(self, changes: Array) -> Array:
        """Return how far each of N changes (N, ...) at the knots moves the log marginal likelihoods, as (N, H)."""
        matrix, rule = tensor.cardinal(self.knots, self.rough.positions), self.rough
        surfaces = (tensor.along(self.at_knots + change, matrix, rule.studies) for change in (0, *changes))
        marginals = np.array([rule.marginals(surface[None])[0] for surface in surfaces])
        return marginals[1:] - marginals[0]

    @cached_property
    def deviations(self) -> tuple[Array, Array]:
        """Return each group's departures (groups, H) in the log marginal likelihoods: from log Z, and from log C."""
        return self._moved(self.numerator.deviations / 8) * 8, self._moved(self.denominator.deviations / 8) * 8

    @cached_property
    def misses(self) -> Array:
        """Return the splines' errors (2, H): in the evidence, and in log C alone, which Stan takes.

        With half the knots a cubic spline misses by 16 times as much. That is measured, and an eighth of it taken.
        """
        matrix = tensor.cardinal(self.knots[::2], self.knots)
        sheets = (self.at_knots, self.gentle_log_c)
        return self._moved(np.array([tensor.along(halved(sheet), matrix, sheet.ndim) - sheet for sheet in sheets]) / 8)

    def errors(self, against_last: bool = False) -> Array:
        """Return the standard errors of the log marginal likelihoods or, `against_last`, of the log Bayes factors."""
        sources = (*self.deviations, self.misses)
        of_z, of_c, misses = (source[:, :-1] - source[:, -1:] for source in sources) if against_last else sources
        return np.sqrt(group_error(of_z) ** 2 + group_error(of_c) ** 2 + misses[0] ** 2)

    def ess(self, sheet: Sheet) -> float:
        """Return the sheet's effective number of draws where the posterior has mass, under the worst-served probe."""
        return float(1 / (self.mass / np.maximum(sheet.ess, 1)).reshape(len(self.mass), -1).sum(axis=1).max())

    def weights(self, index: int, sample: JointSample) -> Array:
        """Return the weights (S,) that make a sample the posterior of θ under the prior at `index`."""
        mass = self.rule.lumped(self.log_evidence, tensor.cardinal(self.knots, self.rule.positions), [index])
        return sample.mixed_weights(tensor.deltas(self.knots), mass)[0]

    def group_weights(self, sample: JointSample) -> Array:
        """Return a sample's posterior weights (S,) under the first prior.

        Each group of draws takes log C from one of the denominator's groups, so that its error shows.
        """
        rule, axis = self.rule, tensor.deltas(self.knots)
        (mass,) = rule.lumped(self.log_evidence, tensor.cardinal(self.knots, rule.positions), [0])
        parts = zip(
            *(np.split(values, GROUPS, axis=-1) for values in (sample.histories, sample.log_weight)), strict=True
        )
        weights = []
        for (histories, log_weight), deviation in zip(parts, self.denominator.deviations, strict=True):
            group = JointSample(sample.theta, histories, log_weight + np.log(GROUPS), 1)
            # The mass came from the surface's own log Z, which this group's replaces.
            change = np.minimum(group.integrals(axis)[0] - self.numerator.value - deviation, 3)
            weights.append(group.mixed_weights(axis, (moved := mass * np.exp(change))[None])[0] * moved.sum())
        return np.concatenate(weights) / np.sum(weights)

    def margins(self, priors: Sequence[int]) -> Array:
        """Return the posterior of each δ as (studies, nodes), given the index of a prior for each study."""
        mass = self.rule.mass(self.log_evidence, priors)
        return np.array([np.moveaxis(mass, axis, 0).reshape(len(mass), -1).sum(axis=1) for axis in range(mass.ndim)])

    def diagnostics(self, se: Array, limit: float, what: str) -> Diagnostics:
        """Return the diagnostics, with a warning if the errors `se` pass the limit or cannot be trusted.

        `what` names the estimates in the warning.
        """
        ess = min(self.ess(self.numerator), self.ess(self.denominator))
        miss = float(np.abs(self.misses).max())
        remedy = (
            "The posterior is far from normal, as with separation, very few events, many coefficients or a very wide "
            "initial prior, or the studies conflict strongly. Use a narrower initial prior, fewer parameters, or MAP."
        )
        warnings = []
        if not ess >= SMALLEST_ESS:
            warnings.append(
                f"Importance sampling did not converge on the {what} ({ess:.0f} effective draws), so the error may "
                f"be larger than stated. {remedy}"
            )
        elif not se.max() <= limit:
            warnings.append(f"The standard error of the {what} is up to {se.max():.3f}, above {limit:g}. {remedy}")
        elif miss > limit:
            warnings.append(f"The spline over the deltas misses by up to {miss:.2g}. {remedy}")
        values = {"importance_ess": ess, "stan_used_for": [], "spline_knots": len(self.knots), "spline_error": miss}
        return Diagnostics(values, tuple(warnings))


def observed_surface(
    problem: JointProblem, priors: Sequence[Hypothesis], tolerance: float, run: Run, outcome: Array | None = None
) -> Surface:
    """Return the evidence surface of the observed data, or of another `outcome`.

    `tolerance` is the standard error aimed at. The knots are doubled while the spline misses, or the proposals leave
    gaps.
    """
    studies, history = problem.studies, problem.history_target()
    rule, rough = (product_rule(priors, problem, refine) for refine in (1.0 if studies == 2 else 0.6, 0.35))
    target = problem.target((problem.pooled.observed if outcome is None else outcome)[None])
    level = 1
    slopes = history.histories(laplace(history, 1.0, np.zeros((1, history.dimension)))[0][..., None])[:, 0, 0]
    while True:
        log_c = usual_history(problem, level)
        coarse = tensor.knots(level - 1)
        axis = tensor.deltas(coarse)
        modes = Modes.of(target, axis, studies)
        if not np.isfinite(guess := modes.log_z - halved(log_c.value)).all():
            raise InputError(
                "The model gives these data no probability at some of the deltas. Check that the outcomes suit the "
                "model, and that the initial prior covers plausible values."
            )
        mass = rough.lumped(rough.at_nodes(guess, coarse), _lumping(rough, level - 1), probes(rough))
        for attempt in range(2):  # the second knows where the mass is
            cover, sample = sample_until(target, modes, axis, mass.max(axis=0), tolerance, run.rng(level, attempt))
            surface = Surface(rule, rough, level, cover, sample, Sheet.of(sample, level), log_c, slopes)
            if not attempt and group_error(surface.deviations[1]).max() > 1.5 * tolerance:
                log_c = _sampled_history(problem, level, surface.mass.max(axis=0), tolerance, run.fork(level))
                surface = replace(surface, denominator=log_c)
            moved = np.abs(surface.mass - mass).sum() / len(mass)
            mass = surface.mass
            if group_error(surface.deviations[0]).max() <= 1.5 * tolerance or moved < 0.1:
                break
        gaps = min(surface.ess(surface.numerator), surface.ess(log_c)) < SMALLEST_ESS
        level += 1
        finest = level > 3 or len(tensor.knots(level)) ** studies > _MOST_CELLS
        if finest or not (gaps or np.abs(surface.misses).max() > 1.5 * tolerance):
            return surface
