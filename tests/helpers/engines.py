"""One small Stan program with its data, for the tests of the engines, and the mark for tests that need CmdStan."""

import os

import numpy as np
import pytest

from cbf_stan import InputError
from cbf_stan._engines import Program, require, sample


def _why_no_cmdstan():
    try:
        require("cmdstan")
    except InputError as error:
        return str(error)
    return ""


_REASON = _why_no_cmdstan()
# Where CmdStan is required, a test runs without it too, and fails with the engine's own message.
needs_cmdstan = pytest.mark.skipif(bool(_REASON) and not os.environ.get("CBF_STAN_REQUIRE_CMDSTAN"), reason=_REASON)
# One program serves all the sampling tests, since CmdStan takes a while to compile each.
MODEL = Program(
    "model",
    """
    data { int<lower=0> n; int<lower=0, upper=n> y; matrix[2, 3] centre; real wall; real tail; }
    transformed data { print("data"); }
    parameters { real<lower=0, upper=1> p; matrix[2, 3] M; array[2] vector[2] a; real<lower=1> edge; }
    transformed parameters { real odds = p / (1 - p); }
    model {
      if (M[1, 1] > wall) reject("past the wall");
      if (p > 0.6) print("large");
      target += binomial_lpmf(y | n, p) + normal_lpdf(to_vector(M) | to_vector(centre), 1);
      for (i in 1:2) target += normal_lpdf(a[i] | [10 * i + 1, 10 * i + 2]', 1);
      target += -tail * edge;
    }
    generated quantities { real noise = normal_rng(0, M[1, 1]); }
    """,
)
DATA = {"n": 10, "y": 3, "centre": np.arange(6.0).reshape(2, 3), "wall": 100, "tail": 1}
NAMES = (
    *("p", "M[1,1]", "M[2,1]", "M[1,2]", "M[2,2]", "M[1,3]", "M[2,3]"),
    *("a[1,1]", "a[2,1]", "a[1,2]", "a[2,2]", "edge"),
)
SHORT = {"seed": 0, "chains": 2, "draws": 50, "warmup": 100}
POINTS = np.random.default_rng(1).normal(size=(50, 12))


def run(engine, data=DATA, program=MODEL, **options):
    return sample(program, data, engine=engine, **SHORT | options)


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / "main.stan"
