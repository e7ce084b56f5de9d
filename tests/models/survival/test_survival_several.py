"""The cure baseline with several simulated histories, in limits where another Stan program gives the answer."""

import numpy as np
import pytest
from pytest import approx

import cbf_stan as cbf
from benchmarks.survival import trial


def with_plateau(seed, size):
    rng = np.random.default_rng(seed)
    study, cured = trial(rng, size, 6), rng.random(size) < 0.35
    return study.assign(time=study.time.mask(cured, rng.uniform(3, 6, size)), event=study.event * ~cured)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("deltas", "prior", "limit"), [("shared", cbf.MAP(tau_scale=1e-4), 1), ("each", cbf.Beta(500, 500), 0.5)], ids=str
)
def test_a_prior_with_no_spread_is_a_fixed_delta(deltas, prior, limit):
    studies = "Surv(time, event) ~ x", with_plateau(1, 60), [with_plateau(2, 50), with_plateau(3, 40)], "cure"
    found, fixed = (
        cbf.fit(cbf.Survival(*studies, deltas=kind), each, seed=1, draws=2000, progress=False)
        for kind, each in ((deltas, prior), ("shared", cbf.Fixed(limit)))
    )
    ours, theirs = found.log_marginal_likelihood, fixed.log_marginal_likelihood
    assert ours == approx(theirs, abs=4 * np.hypot(ours.se, theirs.se))
    expected = fixed.summary().drop("delta")
    means = found.summary().loc[expected.index]
    assert ((means["mean"] - expected["mean"]).abs() < 4 * np.hypot(means.mcse_mean, expected.mcse_mean)).all()
