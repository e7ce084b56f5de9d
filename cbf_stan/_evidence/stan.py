"""One Stan fit that checks its own sampling, tries harder when that fails, and bridge-samples its integral."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .. import _engines
from .._core import checks, limits
from .._core.diagnostics import Diagnostics
from .._core.errors import InputError
from .._math.arrays import Array
from .._math.bridge import Bridge, bridge_sample
from .._math.mcmc import diagnose
from .._work.run import Run
from .._work.sharing import shared

LARGEST_R_HAT = 1.01
SMALLEST_ESS = 400
_ADAPT_DELTAS = (0.85, 0.95, 0.995)
"""Stan's target acceptance rate in each attempt. A higher rate gives smaller steps and fewer divergences."""
_MAX_DEPTH = 10

_PILOT_ADAPT_DELTA = 0.83
"""The pilot's target acceptance rate. A short adaptation overshoots it, so that the draws' rate is near 0.88."""
_FEWEST_ADAPTING, _FEWEST_CHECKING = 50, 120
"""The fewest iterations from which a pilot finds a chain's step size, and the fewest draws in all for its variances."""
_VARIANCE_FACTOR = 2.5
"""A parameter counts as whitened if its variance in the pilot is within this factor of 1."""
_SHORTEST_STEP = 0.25
"""A shorter step than this shows a posterior that is far from normal, whatever its variances."""


@dataclass(frozen=True)
class Sampling:
    """How long Stan samples. `draws` and `warmup` are for each chain."""

    chains: int = 4
    draws: int = 2000
    warmup: int = 500
    attempts: int = len(_ADAPT_DELTAS)
    """The most runs with a full warmup that are made, each with smaller steps, while the diagnostics are poor."""

    @classmethod
    def checked(cls, chains: int, draws: int, warmup: int) -> "Sampling":
        """Return the settings for a user's arguments, or raise an `InputError` that names the fault."""
        chains = checks.integer(chains, "chains", 1, 64)
        draws = checks.integer(draws, "draws", 50)
        if chains * draws > limits.DRAWS:
            raise InputError(f"chains × draws must be at most {limits.DRAWS:,}, not {chains * draws:,}.")
        return cls(chains, draws, checks.integer(warmup, "warmup", 20, limits.DRAWS))

    def settings(self) -> dict[str, int]:
        """Return the settings as a result's provenance records them."""
        return {"chains": self.chains, "draws": self.draws, "warmup": self.warmup}


@dataclass(frozen=True)
class Health:
    """The worst diagnostics over the parameters of one fit or several."""

    r_hat: float
    ess: float
    divergences: int
    draws: int

    @classmethod
    def of(cls, diagnostics: Diagnostics, draws: int) -> "Health":
        """Return the health that a fit's diagnostics record, for a fit with this many draws in all."""
        values = diagnostics.values
        return cls(values["r_hat"], values["ess"], values["divergences"], draws)

    @classmethod
    def of_draws(cls, theta: Array, divergences: int) -> "Health":
        """Return the health of draws (chains, draws, p), with the smaller of the bulk and tail ESS."""
        rows = [diagnose(column) for column in np.moveaxis(theta, -1, 0)]
        ess = min(min(row["ess_bulk"], row["ess_tail"]) for row in rows)
        return cls(max(row["r_hat"] for row in rows), ess, divergences, theta.shape[0] * theta.shape[1])

    @classmethod
    def worst(cls, fits: Sequence["Health"]) -> "Health":
        """Return the worst R-hat and ESS of several fits, with their divergences and draws summed."""
        return cls(
            max(fit.r_hat for fit in fits),
            min(fit.ess for fit in fits),
            sum(fit.divergences for fit in fits),
            sum(fit.draws for fit in fits),
        )

    @property
    def good(self) -> bool:
        """Return whether the draws are good enough to report as a posterior."""
        return self.r_hat <= LARGEST_R_HAT and self.ess >= SMALLEST_ESS and not self.divergences

    @property
    def usable(self) -> bool:
        """Return whether the draws suffice for a normalizing constant, whose own error already reflects slow mixing."""
        return self.r_hat <= 1.05 and self.divergences <= 0.01 * self.draws

    def diagnostics(self) -> Diagnostics:
        """Return these values, with a warning for divergences and one for poor mixing."""
        warnings = []
        if self.divergences:
            warnings.append(
                f"Stan had {self.divergences} divergent transitions in {self.draws:,} draws, even with small "
                "steps, so the posterior may be biased. Use a narrower initial prior or a simpler model."
            )
        if self.r_hat > LARGEST_R_HAT or self.ess < SMALLEST_ESS:
            warnings.append(
                f"The chains are too short or mix poorly: R-hat is {self.r_hat:.3f} (at most {LARGEST_R_HAT} is "
                f"needed) and the smallest ESS {self.ess:.0f} (at least {SMALLEST_ESS}). Raise draws and warmup."
            )
        return Diagnostics({"r_hat": self.r_hat, "ess": self.ess, "divergences": self.divergences}, tuple(warnings))


@dataclass(frozen=True)
class StanFit:
    """Stan's draws from one density, their diagnostics, and the bridge-sampled log of its integral."""

    theta: Array
    """(chains, draws, p), in the coordinates of the target."""
    stats: dict[str, Array]
    """The sampler's statistics by name, each (chains, draws)."""
    health: Health
    bridge: Bridge

    @property
    def sound(self) -> bool:
        """Return whether the bridge-sampled integral can be trusted."""
        return self.bridge.converged and self.health.usable

    def bridge_diagnostics(self) -> Diagnostics:
        """Return a warning if the bridge-sampled integral cannot be trusted."""
        warning = (
            "Stan or bridge sampling did not converge, so the marginal likelihood, and any mixture weight "
            "that rests on it, cannot be trusted and is withheld. Raise draws, or use a narrower initial prior."
        )
        return Diagnostics(warnings=() if self.sound else (warning,))

    def thinned(self, draws: int) -> "StanFit":
        """Return the fit with evenly spaced draws, this many in each chain. The health and the integral are kept."""
        kept = np.s_[:, :: self.theta.shape[1] // draws]
        return replace(self, theta=self.theta[kept], stats={key: value[kept] for key, value in self.stats.items()})


def fit_program(
    program: _engines.Program,
    data: dict[str, Any],
    inits: Array,
    sampling: Sampling,
    run: Run,
    whitened: bool = False,
) -> StanFit:
    """Sample a program, bridge-sample the integral of its density, and return the best attempt.

    `inits` is (chains, dimension). `whitened` is for the package's own programs, whose parameters are meant to be near
    standard normal. The draws returned and diagnosed are then the transformed parameters, and otherwise the
    unconstrained ones.
    """
    density = _engines.Density(program, data)
    fit = partial(_best_fit, density, inits, sampling, run, whitened)
    if not (whitened and program.name.startswith("shared_delta")):
        return fit()
    # In a comparison, a mixture and one of its components can ask for the same fit. No other kind is worth its memory.
    return shared((program, density.json, inits.tobytes(), sampling, run.seed, run.engine), fit)


def _best_fit(density: _engines.Density, inits: Array, sampling: Sampling, run: Run, whitened: bool) -> StanFit:
    """Do the work of `fit_program`, for the `density` of its program and data."""
    sample = partial(
        _engines.sample,
        density.program,
        density,
        engine=run.engine,
        chains=sampling.chains,
        max_depth=_MAX_DEPTH,
        inits=inits,
        jobs=run.jobs,
        transformed=whitened,
    )

    def runs() -> Iterator[_engines.Draws]:
        if whitened and (draws := _after_short_warmup(sample, sampling, run)):
            yield draws
        for attempt, adapt_delta in enumerate(_ADAPT_DELTAS[: sampling.attempts]):
            seed, warmup = run.fork("stan", attempt).seed % 2**31, sampling.warmup * (2 if attempt else 1)
            yield sample(seed=seed, draws=sampling.draws, warmup=warmup, adapt_delta=adapt_delta)

    attempts = []
    for draws in runs():
        theta = draws.transformed if whitened else draws.unconstrained
        health = Health.of_draws(theta, int(draws.stats["diverging"].sum()))
        attempts.append((health, theta, draws))
        if health.good or (not health.divergences and health.draws < 4 * SMALLEST_ESS):
            break
    health, theta, draws = min(attempts, key=lambda one: (not one[0].good, one[0].divergences, one[0].r_hat))
    # In a user's program, a draw beside a bound may not give back the point at which Stan found its log density.
    at_draws = draws.stats["lp"] if whitened else None
    bridge = bridge_sample(density.log_density, draws.unconstrained, run.rng("bridge"), at_draws)
    return StanFit(theta, draws.stats, health, bridge)


def _after_short_warmup(sample: Callable[..., _engines.Draws], sampling: Sampling, run: Run) -> _engines.Draws | None:
    """Return draws that follow about a quarter of the warmup, or None if the parameters need all of Stan's adaptation.

    Most of Stan's warmup estimates the parameters' scales, which whitening has already set to about 1. A pilot run
    adapts only the step size, and its last draws check those scales. The chains then go on from where they are, with
    one step size, which is less noisy than each chain's own. `sample` is `_engines.sample` with a program's data.
    """
    adapting = max(sampling.warmup * 3 // 20, _FEWEST_ADAPTING)
    checking = max(sampling.warmup // 10, -(-_FEWEST_CHECKING // sampling.chains))
    if adapting + checking > 0.6 * sampling.warmup:  # too little would be saved
        return None
    seed = run.fork("stan", "pilot").seed % 2**31
    pilot = sample(seed=seed, draws=checking, warmup=adapting, adapt_delta=_PILOT_ADAPT_DELTA, unit_metric=True)
    variances = pilot.unconstrained.var(axis=(0, 1))
    step_size = float(np.exp(np.log(pilot.stats["step_size"][:, -1]).mean()))
    scaled = variances.min() > 1 / _VARIANCE_FACTOR and variances.max() < _VARIANCE_FACTOR
    if not scaled or step_size < _SHORTEST_STEP or pilot.stats["diverging"].any():
        return None
    seed = run.fork("stan", "whitened").seed % 2**31
    return sample(seed=seed, draws=sampling.draws, warmup=0, step_size=step_size, inits=pilot.unconstrained[:, -1])


def longer(sampling: Sampling) -> Sampling:
    """Return the settings for a second try, with four times the draws and twice the warmup."""
    return replace(sampling, draws=4 * sampling.draws, warmup=2 * sampling.warmup)
