"""One Stan fit that checks its own sampling, and tries harder when that fails."""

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
_MAX_DEPTH = 10


@dataclass(frozen=True)
class Sampling:
    chains: int = 4
    draws: int = 2000
    warmup: int = 500
    attempts: int = len(_ADAPT_DELTAS)

    @classmethod
    def checked(cls, chains: int, draws: int, warmup: int) -> "Sampling":
        chains = checks.integer(chains, "chains", 1, 64)
        draws = checks.integer(draws, "draws", 50)
        if chains * draws > limits.DRAWS:
            raise InputError(f"chains × draws must be at most {limits.DRAWS:,}, not {chains * draws:,}.")
        return cls(chains, draws, checks.integer(warmup, "warmup", 20, limits.DRAWS))

    def settings(self) -> dict[str, int]:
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
        values = diagnostics.values
        return cls(values["r_hat"], values["ess"], values["divergences"], draws)

    @classmethod
    def of_draws(cls, theta: Array, divergences: int) -> "Health":
        """From (chains, draws, p)."""
        rows = [diagnose(column) for column in np.moveaxis(theta, -1, 0)]
        ess = min(min(row["ess_bulk"], row["ess_tail"]) for row in rows)
        return cls(max(row["r_hat"] for row in rows), ess, divergences, theta.shape[0] * theta.shape[1])

    @classmethod
    def worst(cls, fits: Sequence["Health"]) -> "Health":
        return cls(
            max(fit.r_hat for fit in fits),
            min(fit.ess for fit in fits),
            sum(fit.divergences for fit in fits),
            sum(fit.draws for fit in fits),
        )

    @property
    def good(self) -> bool:
        return self.r_hat <= LARGEST_R_HAT and self.ess >= SMALLEST_ESS and not self.divergences

    @property
    def usable(self) -> bool:
        """Good enough for a normalizing constant, whose own error already reflects slow mixing."""
        return self.r_hat <= 1.05 and self.divergences <= 0.01 * self.draws

    def diagnostics(self) -> Diagnostics:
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
    theta: Array
    """(chains, draws, p), in the coordinates of the target."""
    stats: dict[str, Array]
    health: Health
    bridge: Bridge

    @property
    def sound(self) -> bool:
        """Whether the bridge-sampled integral can be trusted."""
        return self.bridge.converged and self.health.usable

    def bridge_diagnostics(self) -> Diagnostics:
        warning = (
            "Stan or bridge sampling did not converge, so the marginal likelihood, and any mixture weight "
            "that rests on it, cannot be trusted and is withheld. Raise draws, or use a narrower initial prior."
        )
        return Diagnostics(warnings=() if self.sound else (warning,))

    def thinned(self, draws: int) -> "StanFit":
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
    """Sample, and bridge-sample the integral of the program's density. `inits` is (chains, dimension).

    The draws returned and diagnosed are the unconstrained parameters, or else the transformed parameters.
    """
    density, attempts = _engines.Density(program, data), []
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
    return replace(sampling, draws=4 * sampling.draws, warmup=2 * sampling.warmup)
