"""When a Stan fit may cut its warmup short, and which fits are shared."""

import numpy as np
import pytest

from cbf_stan import _engines
from cbf_stan._evidence.stan import Sampling, fit_program
from cbf_stan._work.run import Run
from cbf_stan._work.sharing import sharing_parts

PROGRAM = _engines.Program(
    "shared_delta_stand_in",
    """data { real sd; } parameters { vector[3] z; } transformed parameters { vector[3] theta = z / sd; }
    model { target += normal_lpdf(z | 0, sd) + 2; }""",
)


@pytest.fixture
def warmups(monkeypatch):
    asked, sample = [], _engines.sample

    def recording(*arguments, **settings):
        asked.append(settings["warmup"])
        return sample(*arguments, **settings)

    monkeypatch.setattr(_engines, "sample", recording)
    return asked


def fit(sd=1.0, whitened=True, warmup=500, jobs=1):
    run = Run.checked(1, "stanli", jobs, False)
    return fit_program(PROGRAM, {"sd": sd}, np.zeros((4, 3)), Sampling(warmup=warmup), run, whitened)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [({}, [75, 0]), ({"sd": 5.0}, [75, 500]), ({"whitened": False}, [500]), ({"warmup": 100}, [100])],
)
def test_the_warmup_is_short_only_where_a_pilot_finds_unit_scales(warmups, settings, expected):
    result = fit(**settings)
    assert warmups == expected
    assert result.health.good
    assert abs(result.bridge.value - 2) < 4 * result.bridge.se
    assert result.theta.std() == pytest.approx(1, abs=4 / np.sqrt(2 * result.health.ess))


def test_a_short_warmup_gives_the_same_draws_for_any_jobs():
    assert np.array_equal(fit(jobs=1).theta, fit(jobs=2).theta)


def test_only_the_same_fit_is_shared():
    with sharing_parts():
        assert fit() is fit()
        assert fit(sd=1.1) is not fit()
