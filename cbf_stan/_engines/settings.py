"""What every engine is asked for, and what it answers with."""

from dataclasses import dataclass

import numpy as np

from .._core.errors import WorkFailed

STATS = {
    "lp": "lp__",
    "acceptance_rate": "accept_stat__",
    "step_size": "stepsize__",
    "tree_depth": "treedepth__",
    "n_steps": "n_leapfrog__",
    "diverging": "divergent__",
    "energy": "energy__",
}
"""Stan's column for each of ArviZ's sampler statistics."""

SamplerOutput = tuple[list[str], np.ndarray]
"""Column names, Stan's statistics among them, and their values as (chains, draws, columns)."""


class SamplingError(WorkFailed):
    """Stan could not start or finish sampling, or its draws cannot be trusted."""


@dataclass(frozen=True, eq=False)
class Settings:
    """The checked arguments of `sampling.sample`, which describes them. `draws` and `warmup` are for each chain."""

    seed: int
    chains: int
    draws: int
    warmup: int
    adapt_delta: float
    max_depth: int
    inits: np.ndarray | None
    jobs: int
    unit_metric: bool = False
    step_size: float | None = None
