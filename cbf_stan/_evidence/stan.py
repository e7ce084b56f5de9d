"""One Stan fit that checks its own sampling, tries harder when that fails, and bridge-samples its integral."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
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

LARGEST_R_HAT = 1.01
SMALLEST_ESS = 400
_ADAPT_DELTAS = (0.85, 0.95, 0.995)
"""Stan's target acceptance rate in each attempt. A higher rate gives smaller steps and fewer divergences."""
_MAX_DEPTH = 10


@dataclass(frozen=True)
class Sampling:
    """How long Stan samples. `draws` and `warmup` are for each chain."""

    chains: int = 4
    draws: int = 2000
    warmup: int = 500
    attempts: int = len(_ADAPT_DELTAS)
    """The most runs that are made, each with smaller steps, while the diagnostics are poor."""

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
    transformed: bool = False,
) -> StanFit:
    """Sample a program, bridge-sample the integral of its density, and return the best attempt.

    `inits` is (chains, dimension). The draws returned and diagnosed are the unconstrained parameters or, with
    `transformed`, the transformed parameters.
    """
    density = _engines.Density(program, data)
    attempts = []
    for attempt, adapt_delta in enumerate(_ADAPT_DELTAS[: sampling.attempts]):
        draws = _engines.sample(
            program,
            data,
            engine=run.engine,
            seed=run.fork("stan", attempt).seed % 2**31,
            chains=sampling.chains,
            draws=sampling.draws,
            warmup=sampling.warmup * (2 if attempt else 1),
            adapt_delta=adapt_delta,
            max_depth=_MAX_DEPTH,
            inits=inits,
            jobs=run.jobs,
        )
        theta = draws.unconstrained
        if transformed:
            values = density.constrain(theta.reshape(-1, density.dimension), transformed=True)
            theta = values[:, len(draws.names) :].reshape(*theta.shape[:2], -1)
        health = Health.of_draws(theta, int(draws.stats["diverging"].sum()))
        attempts.append((health, theta, draws))
        if health.good or (not health.divergences and health.draws < 4 * SMALLEST_ESS):
            break
    health, theta, draws = min(attempts, key=lambda one: (not one[0].good, one[0].divergences, one[0].r_hat))
    return StanFit(
        theta, draws.stats, health, bridge_sample(density.log_density, draws.unconstrained, run.rng("bridge"))
    )


def longer(sampling: Sampling) -> Sampling:
    """Return the settings for a second try, with four times the draws and twice the warmup."""
    return replace(sampling, draws=4 * sampling.draws, warmup=2 * sampling.warmup)
