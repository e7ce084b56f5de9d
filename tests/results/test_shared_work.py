"""Work that is shared, or done side by side, gives the numbers of work done alone."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import cbf_stan as cbf
from cbf_stan._models import sampled
from cbf_stan._work.run import Run
from cbf_stan._work.sharing import shared, sharing_parts


def model(history=(9, 30, 17, 30)):
    def study(*counts):
        rows = [(arm, int(i < counts[2 * arm])) for arm in (0, 1) for i in range(counts[2 * arm + 1])]
        return pd.DataFrame(rows, columns=["treated", "y"])

    return cbf.GLM("y ~ treated", study(10, 40, 17, 40), study(*history), "logistic", initial_sd=3)


def by_quadrature(delta, history):
    """P(treated < 0) and its mean, by the midpoint rule with 0 on an edge of the cells."""
    steps = (np.arange(-500, 500) + 0.5) / 100
    base, effect = np.meshgrid(steps, steps, indexing="ij")
    y0, n0, y1, n1 = np.array([10, 40, 17, 40]) + delta * np.array(history)
    log = y0 * base + n0 * np.log(expit(-base)) + y1 * (base + effect) + n1 * np.log(expit(-base - effect))
    log -= (base**2 + effect**2) / 18
    mass = np.exp(log - log.max()).sum(axis=0)
    return mass[steps < 0].sum() / mass.sum(), mass @ steps / mass.sum()


@pytest.mark.parametrize("history", [(9, 30, 17, 30), (1200, 3000, 1150, 3000)])
def test_the_tipping_table_agrees_with_quadrature(history):
    table = cbf.tipping_point(model(history), "treated", below=0, seed=1, progress=False).table
    for row in table.iloc[[0, 2, 4, 6, 10, 18, 26]].itertuples():
        probability, mean = by_quadrature(row.delta, history)
        # The midpoint rule is off by up to 0.0003 where the posterior is narrowest.
        assert abs(row.probability - probability) < 4 * row.probability_se + 3e-4 * (row.sd < 0.2) + 2e-5
        assert abs(row.mean - mean) < 4 * row.sd / 2**8.5


def test_one_sample_serves_the_tipping_table(monkeypatch):
    alone, at_delta = [], sampled.at_delta
    monkeypatch.setattr(sampled, "at_delta", lambda *given: alone.append(given[2]) or at_delta(*given))
    one, two = (cbf.tipping_point(model(), "treated", below=0, seed=2, jobs=jobs).table for jobs in (1, 2))
    assert alone == [0, 0]
    pd.testing.assert_frame_equal(one, two, check_exact=True)


@pytest.mark.slow
def test_fits_side_by_side_are_those_of_fit():
    priors = {"none": cbf.Fixed(0), "robust": cbf.RobustMAP(), "uniform": cbf.Beta(1, 1)}
    together = cbf.compare(model(), priors, seed=3, jobs=2, progress=False).posteriors
    assert list(together) == list(priors)
    for label, prior in priors.items():
        alone = cbf.fit(model(), prior, seed=3, jobs=1)
        pd.testing.assert_frame_equal(together[label].summary(), alone.summary(), check_exact=True)
        assert together[label].probability("treated", below=0) == alone.probability("treated", below=0)


def test_threads_do_a_shared_part_once():
    calls = []

    def work():
        calls.append(np.sort(np.random.default_rng(0).random(10**6)))
        return len(calls)

    with sharing_parts():
        assert Run(0, jobs=4).side_by_side([lambda _: shared("key", work)] * 8, "Parts") == [1] * 8
