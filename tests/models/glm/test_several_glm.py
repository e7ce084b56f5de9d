"""Where a regression's MAP prior, its separate deltas and their views meet."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special, stats

import cbf_stan as cbf
from cbf_stan._math.normal_mixture import NormalMixtures
from cbf_stan._models.regression import description
from cbf_stan._models.regression.control import ControlMean

QUIET = {"seed": 1, "jobs": 1, "progress": False}
SHORT = QUIET | {"chains": 2, "draws": 200, "warmup": 150}


def arms(*studies, family="logistic", **options):
    """Each study is its controls' events and size, then its treated patients'."""
    now, *past = (
        pd.DataFrame({"y": s[::2], "n": s[1::2], "arm": ["Placebo", "Active"][: len(s) // 2]}) for s in studies
    )
    return cbf.GLM("y/n ~ arm" if family == "logistic" else "y ~ arm + offset(log(n))", now, past, family, **options)


def test_each_delta_is_its_own_draw_from_a_described_mixture():
    history, logits, nodes = [(40, 200), (90, 200)], np.linspace(-6, 5, 551), (np.arange(100) + 0.5) / 100
    now, *past = (pd.DataFrame({"y": [y], "n": [n]}) for y, n in [(10, 40), *history])
    model = cbf.GLM("y/n ~ 1", now, past, "logistic", initial_sd=2, deltas="each")
    found = cbf.describe_prior(model, cbf.BetaMixture([cbf.Beta(2, 20), cbf.Beta(20, 2)], [0.3, 0.7]), **QUIET)
    deltas, mass = np.append(stats.beta.ppf(nodes, 2, 20), stats.beta.ppf(nodes, 20, 2)), np.repeat([0.003, 0.007], 100)
    rate = special.expit(logits)
    first, second = (deltas[:, None] * stats.binom.logpmf(*study, rate) for study in history)
    density = sum(
        w * mass @ special.softmax(row + second - logits**2 / 8, axis=1) for w, row in zip(mass, first, strict=True)
    )
    row, size, mean = found.summary().loc["control"], found.effective_sample_size, density @ rate
    assert row["mean"] == approx(mean, abs=4 * row.mcse_mean)
    assert row.sd == approx(np.sqrt(density @ (rate - mean) ** 2), rel=0.03)
    bending = -np.diff(np.log(density), 2) / (logits[1] - logits[0]) ** 2
    assert size == approx(bending @ (density / rate / (1 - rate))[1:-1], abs=4 * size.se)


@pytest.mark.parametrize("deltas", ["shared", "each"])
def test_one_copy_of_unlike_baselines_warns_where_it_biases_the_effect(deltas):
    # The odds ratio is 1 in each study, and 9 in their sum.
    model = arms((5, 20, 5, 20), (30, 300, 3, 30), (18, 30, 180, 300), not_borrowed="Intercept", deltas=deltas)
    with pytest.warns(cbf.ReliabilityWarning):  # of the short chains too
        found = cbf.compare(model, {"Pooling": cbf.Fixed(1), "Alone": cbf.Fixed(0)}, **SHORT)
    (text,) = (each for each in found.warnings if "one value of Intercept" in each)
    assert text.startswith("Pooling, Uniform: ") and "arm[T.Placebo]" in text
    assert not model._model.assumption_warnings(cbf.MAP(), cbf.Fixed(0)).warnings


@pytest.mark.parametrize(
    ("history", "apart"),
    [
        ([(30, 300, 30, 300), (180, 300, 180, 300)], "Intercept"),  # balanced arms
        ([(30, 300, 3, 30), (4, 30, 30, 300)], "Intercept"),  # like baselines
        ([(30, 100, 10, 100), (30, 100, 60, 100)], "arm"),  # unlike drugs
    ],
)
def test_one_copy_that_does_no_harm_draws_no_warning(history, apart):
    assert not arms((5, 20, 5, 20), *history, not_borrowed=apart)._model.assumption_warnings(cbf.Fixed(1)).warnings


def test_a_negative_elir_is_no_sample_size():
    control = ControlMean(arms((5, 20, 5, 20), (50, 100), (50, 100))._model.problem)
    # Where the narrow part gives way to the wide one the log density is convex, and a patient tells little.
    modes = NormalMixtures(
        *(np.tile(row, (description.GROUPS + 1, 1)) for row in ([0.3, 0.7], [0.0, 0.0], [1.5, 30.0]))
    )
    size, note = description._elir(control, [modes])
    assert size is None and "no effective sample size" in note


def test_a_moment_that_draws_cannot_measure_is_not_called_infinite():
    found = cbf.describe_prior(arms((5, 20, 5, 20), (9, 10), (12, 10), family="poisson"), cbf.Fixed(0), **QUIET)
    text = " ".join(str(found).split())
    assert np.isnan(found.summary().loc["control", "mean"])  # that of a log-normal, so finite
    assert "no finite" not in text and "nan" not in text.split()


def timed(times, event=1, **columns):
    return pd.DataFrame({"time": times, "event": event, "arm": np.resize(["Placebo", "Active"], len(times)), **columns})


@pytest.mark.parametrize("horizon", [None, 5])
def test_a_description_has_the_horizon_of_a_fit(horizon):
    now, past = timed(np.linspace(1, 10, 20)), timed(np.linspace(1, 14, 30))
    model = cbf.Survival("Surv(time, event) ~ arm", now, past, baseline="exponential", horizon=horizon)
    text = " ".join(str(cbf.describe_prior(model, cbf.Fixed(0), **QUIET)).split())
    assert f"control arm's survival at time {horizon or model._model.info.horizon:g} " in text


def test_an_estimate_at_the_cut_off_keeps_its_interval():
    now, past = (timed(np.linspace(1, 28, size), age=np.resize([50, 60, 70, 55, 65], size)) for size in (20, 30))
    model = cbf.Survival(
        "Surv(time, event) ~ arm + age", now, [past, timed([5.8, 7.4], age=[71, 78])], baseline="weibull"
    )
    found = model._model.study_estimates()[1]
    assert found.estimate < 1e-12 and found.high > 0.01  # two patients cannot rule out survival at other ages
