"""A growing set of simulated trials, each screened, and analysed in full wherever the screen may not be enough.

A trial is analysed in full under a prior for one of three reasons. Its posterior is too far from normal. It is in the
audit, a sample on which the screen's error is measured. Or it is a close call, whose outcome could be changed by that
error or by CBF's choice. Without a screen, every trial is analysed in full.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from .._core.priors import CBF
from .._math.arrays import Array
from .._work.run import Run
from .screening import WIDTH, Check, unscreened
from .trial_analyser import MISSES, TrialAnalyser
from .trial_audit import DOUBTS, WRONG_SHARE, Audit, audit_sample, audit_size, close_calls, crossing_chances
from .trial_jobs import Origins, analyse_in_full, read_block, screen_block
from .trials import FIELDS, TAILS, Approximation, Routes, probabilities

_MOST_IN_BLOCK, _VALUES_IN_BLOCK = 256, 200_000
"""A block has at most this many trials, and about this many outcomes if that is fewer trials."""


@dataclass(frozen=True)
class Truths:
    """The true values from which a set's trials may come."""

    points: Array
    """(T, p): the true parameters."""
    scenario: int
    """The index of their scenario, for a model whose trials draw parameters of their own."""
    labels: tuple[object, ...] = ()
    """The labels that a trial's seed starts with. Its truth's index and its number there follow."""
    effect: float | None = None
    """The true effect, if the trials' estimates and coverage are wanted besides their success."""
    reweighted: bool = False
    """Whether each trial's log likelihood is wanted at every one of the points."""


class TrialSet:
    """N simulated trials under the priors of a plan. A method's `prior` is an index into those.

    `origin` (N, 2) has each trial's truth and its number there, and `log_likelihood` (N, T) its log likelihoods if they
    are wanted. `wanted` (priors, N) marks the trials that count under each prior, and `in_full` (priors, N) those that
    have had the full analysis. `rows` (priors, N, WIDTH) has the best analysis so far, and then the screen's checks.
    """

    def __init__(self, analyser: TrialAnalyser, truths: Truths, run: Run, name: str) -> None:
        """Start with no trials. `name` labels progress bars and a checkpoint's steps, so it is unique in a run."""
        self.analyser, self.truths, self.run, self.name = analyser, truths, run, name
        self.priors = range(len(analyser.plan.priors))
        self.origin = np.zeros((0, 2), np.int32)
        self.log_likelihood = np.zeros((0, len(truths.points) * truths.reweighted), np.float32)
        self.rows = unscreened(len(self.priors), 0)
        self.wanted, self.in_full = np.zeros((2, len(self.priors), 0), bool)
        self.audits = [Audit() for _ in self.priors]
        self.steps = 0

    def _origins(self, trials: Array) -> Origins:
        """Return where the trials at these indices come from."""
        labels = [(*self.truths.labels, *origin) for origin in self.origin[trials].tolist()]
        alone = replace(self.run.task(), seed=self.run.seed)
        return Origins(self.truths.scenario, self.truths.points[self.origin[trials, 0]], labels, alone)

    def _next_label(self, what: str) -> str:
        """Return a new label for a step of the work."""
        self.steps += 1
        return f"{self.name}, step {self.steps}: {what}"

    def add(self, origin: Array) -> None:
        """Simulate and screen new trials, given each one's truth and number (n, 2). No prior wants them yet."""
        analyser, truths, first = self.analyser, self.truths, len(self.origin)
        self.origin = np.concatenate([self.origin, origin], dtype=np.int32)
        blank = np.broadcast_to(unscreened(), (len(self.priors), len(origin), WIDTH))
        self.rows = np.concatenate([self.rows, blank], axis=1)
        self.wanted, self.in_full = (np.pad(marks, ((0, 0), (0, len(origin)))) for marks in (self.wanted, self.in_full))
        self.log_likelihood = np.pad(self.log_likelihood, ((0, len(origin)), (0, 0)))
        if not (analyser.screen or truths.reweighted) or not len(origin):
            return
        size = int(np.clip(_VALUES_IN_BLOCK // analyser.model.problem.observed.size, 8, _MOST_IN_BLOCK))
        blocks = np.array_split(np.arange(first, len(self.origin)), -(-len(origin) // size))
        effect = analyser.plan.rule.threshold if truths.effect is None else truths.effect
        work = partial(screen_block, analyser, effect, truths.points[: self.log_likelihood.shape[1]].T)
        label = self._next_label("screening")
        for index, text in self.run.each(work, lambda index: self._origins(blocks[index]), len(blocks), label):
            block = blocks[index]
            self.rows[:, block], self.log_likelihood[block] = read_block(text, len(self.priors), len(block))

    def require(self, wanted: Array, label: str, first_key: int = 0) -> None:
        """Make the trials marked in `wanted` (priors, N) count, and audit the screen on them.

        Without a screen they are all analysed now, and the checkpoint has them under `label`, from `first_key` on.
        """
        self.wanted = wanted
        if self.analyser.screen:
            self._audit()
        else:
            self._analyse(wanted, label, first_key)

    def _audit(self) -> None:
        """Audit the screen under each prior until it passes, and analyse in full the trials that it cannot serve."""
        for _ in DOUBTS:
            samples = np.array([self._audit_sample(prior) for prior in self.priors])
            self._analyse(samples | ~self._trusted())
            verdicts = [audit.judge() for audit in self.audits]
            if all(verdicts):
                return
        self._analyse(~self._trusted())

    def _check(self, column: Check) -> Array:
        """Return one of the screen's checks (priors, N)."""
        return self.rows[..., len(FIELDS) + column]

    def _trusted(self) -> Array:
        """Return which trials (priors, N) have no more doubt than their prior's audit allows."""
        return self._check(Check.DOUBT) < np.array([[audit.most_doubt] for audit in self.audits])

    def _audit_sample(self, prior: int) -> Array:
        """Return which trials (N,) are in a prior's audit."""
        is_calibrated = self.analyser.plan.priors[prior] == CBF
        size = audit_size(int(self.wanted[prior].sum()), self.truths.effect is not None, is_calibrated)
        candidates = np.flatnonzero(self.wanted[prior] & self._trusted()[prior])
        draw = self.run.rng(self.name, "audit").random(len(self.origin))
        random, doubtful = audit_sample(candidates, draw, self._check(Check.DOUBT)[prior], size)
        self.audits[prior].sample = random
        return np.isin(np.arange(len(self.origin)), np.append(random, doubtful))

    def _analyse(self, marked: Array, label: str = "", first_key: int = 0) -> bool:
        """Analyse in full the marked trials (priors, N) that are wanted and lack it. Return whether there were any."""
        due = marked & self.wanted & ~self.in_full
        trials = np.flatnonzero(due.any(axis=0))
        if not len(trials):
            return False
        trials = trials[np.lexsort(self.origin[trials].T[::-1])]
        probed, probes = self._trusted(), np.stack([self._check(Check.LOW_PROBE), self._check(Check.HIGH_PROBE)], -1)

        def job(index: int) -> tuple[Origins, list[int], Array | None]:
            priors, trial = np.flatnonzero(due[:, trials[index]]), trials[index]
            own = np.where(probed[priors, trial, None], probes[priors, trial], np.nan)
            return self._origins(trials[index : index + 1]), priors.tolist(), own if self.analyser.screen else None

        work, label = partial(analyse_in_full, self.analyser), label or self._next_label("full analyses")
        for index, value in self.run.each(work, job, len(trials), label, first_key):
            # In a design's checkpoint of format 1, the rows come with the trial's log likelihoods.
            rows, trial = np.array(value[0] if isinstance(value[0][0], list) else value), int(trials[index])
            for prior, row in zip(np.flatnonzero(due[:, trial]), rows, strict=True):
                if probed[prior, trial]:
                    screened, doubt = self.rows[prior, trial, : len(FIELDS)], self._check(Check.DOUBT)[prior, trial]
                    self.audits[prior].record(trial, screened.copy(), doubt, row[-MISSES:])
                self.rows[prior, trial, : len(FIELDS)] = row[: len(FIELDS)]
        self.in_full |= due
        return True

    def wrong_chances(self, prior: int, level: float | None) -> Array:
        """Return the chance (trials,) that the screen is wrong about the success of each of a prior's trials.

        That is its success at this level. With no level, it is whether the trial's interval covers the truth.
        """
        lowest, boundaries = Check.LOWEST_AT_TRUTH, ndtri(TAILS)
        if level is not None:
            lowest, boundaries = (
                Check.LOWEST_AT_THRESHOLD,
                ndtri(np.clip([self.analyser.plan.rule.probability(level)], 1e-16, 1 - 1e-16)),
            )
        stands, first = self.wanted[prior] & ~self.in_full[prior], len(FIELDS) + lowest
        bounds, doubt = self.rows[prior, stands, first : first + 2], self._check(Check.DOUBT)[prior, stands]
        chances = np.zeros(len(stands))
        chances[stands] = crossing_chances(bounds, doubt, boundaries, self.audits[prior].error)
        return chances[self.wanted[prior]]

    def _outcomes(self, prior: int, level: float | None) -> Array:
        """Return whether each of a prior's trials succeeds at this level; with no level, whether it covers."""
        if level is not None:
            return self.probabilities(prior) > level
        low, high = (self.results(prior)[:, FIELDS.index(end)] for end in ("low", "high"))
        return (low <= self.truths.effect) & (self.truths.effect <= high)

    def settle(self, level_of: Callable[[int], float], share: float = WRONG_SHARE) -> None:
        """Analyse in full the close calls at each prior's level, and those of coverage if that is wanted.

        `level_of` returns a prior's level, which may depend on these trials. The close calls add to the audit, which
        may then fail after all. So this repeats until what may be wrong is under `share` of the Monte Carlo error.
        """
        while self._analyse(self._close_calls(level_of, share)):
            self._audit()

    def _close_calls(self, level_of: Callable[[int], float], share: float) -> Array:
        """Return which trials (priors, N) are too close to call."""
        marked = np.zeros_like(self.wanted)
        for prior in np.flatnonzero((self.wanted & ~self.in_full).any(axis=1)).tolist():
            for level in (level_of(prior), *[None] * (self.truths.effect is not None)):
                close = close_calls(self.wrong_chances(prior, level), self._outcomes(prior, level), share)
                marked[prior, np.flatnonzero(self.wanted[prior])[close]] = True
        return marked

    def results(self, prior: int) -> Array:
        """Return the best analyses (trials, FIELDS) of the trials that count under a prior."""
        return self.rows[prior, self.wanted[prior], : len(FIELDS)]

    def probabilities(self, prior: int) -> Array:
        """Return the posterior probability (trials,) of the rule's event, in the trials that count under a prior."""
        return probabilities(self.rows[prior, self.wanted[prior], :1], self.analyser.plan.rule)

    def screening_error(self, prior: int, level: float | None) -> float:
        """Return the expected share of a prior's trials that are wrong, in the sense of `wrong_chances`."""
        return float(self.wrong_chances(prior, level).sum() / max(self.wanted[prior].sum(), 1))

    def approximation(self, prior: int) -> Approximation:
        """Return what is known of the error in a prior's screened analyses, at the rule's own level."""
        audit, level = self.audits[prior], self.analyser.plan.rule.level
        screened = np.array([audit.screened[trial] for trial in audit.sample.tolist()]).reshape(-1, len(FIELDS))
        share = float(np.mean(~self.in_full[prior, self.wanted[prior]]))
        errors = self.screening_error(prior, level), self.screening_error(prior, None)
        return Approximation(share, screened, self.rows[prior, audit.sample, : len(FIELDS)], *errors)

    @property
    def routes(self) -> Routes:
        """Return the counts of the analyses by the route that they took, over all the priors."""
        is_screened = self.wanted & ~self.in_full
        used = np.flatnonzero(is_screened.any(axis=1)).tolist()
        errors = [self.audits[prior].error for prior in used]
        if self.truths.effect is not None:
            errors += [self.approximation(prior).shift for prior in used]
        return Routes(
            screened=int(is_screened.sum()),
            in_full=int(self.in_full.sum()),
            audited=sum(len(audit.screened) for audit in self.audits),
            audits_failed=sum(audit.failures for audit in self.audits),
            screen_error=max(errors, default=0.0),
        )
