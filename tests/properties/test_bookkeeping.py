"""Bookkeeping changes no conclusion: not a covariate's origin, the arms' labels or the order of the rows."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import cbf_stan as cbf
from benchmarks.generated import KINDS, generated_trial

QUICK = {"seed": 1, "jobs": 1, "progress": False, "draws": 500, "warmup": 300}


def assert_same_probability(first, second):
    assert abs(first - second) < 5 * np.hypot(first.se, second.se) + 0.003  # the default prior moves by about that


def relabelled(study):
    shuffled = study.sample(frac=1, random_state=0)
    return shuffled.assign(x=2015 + shuffled.x, trt=shuffled.trt.map({0: "Placebo", 1: "Active"}))


@pytest.mark.parametrize("kind", KINDS)
def test_origin_labels_and_order_together(kind):
    trial = generated_trial(kind, 1, size=30 if kind == "grouped" else 60, effect=-0.2)
    plain, other = (cbf.fit(each.model(), cbf.Fixed(0.5), **QUICK) for each in (trial, trial.changed(relabelled)))
    for contrast, median in plain.contrasts()["median"].items():
        assert_same_probability(plain.probability(contrast, below=median), other.probability(contrast, below=median))
    slope = plain.summary().loc["x"]
    assert other.summary().loc["x", "median"] == pytest.approx(slope["median"], abs=0.05 * slope.sd)
    assert "with x at 201" in " ".join(str(other).split())


@pytest.fixture(scope="module")
def years():
    """A trend of 0.12 a year, and no effect of the treatment."""
    rng = np.random.default_rng(4)

    def study(size, first, last, share):
        year, trt = rng.integers(first, last + 1, size), rng.binomial(1, share, size)
        return pd.DataFrame({"y": rng.binomial(1, expit(-1 + 0.12 * (year - 2013))), "trt": trt, "year": year})

    return study(200, 2019, 2022, 0.5), study(600, 2008, 2018, 0)


def maximum_likelihood(x, y):
    beta = np.zeros(x.shape[1])
    for _ in range(20):
        risk = expit(x @ beta)
        information = (x.T * risk * (1 - risk)) @ x
        beta += np.linalg.solve(information, x.T @ (y - risk))
    return beta, np.sqrt(np.diag(np.linalg.inv(information)))


def test_a_calendar_year_is_adjusted_for(years):
    both = pd.concat(years)
    (intercept, effect, slope), errors = maximum_likelihood(
        np.column_stack([np.ones(800), both.trt, both.year - 2015]), both.y.to_numpy()
    )
    medians = cbf.fit(cbf.GLM("y ~ trt + year", *years, "logistic"), cbf.Fixed(1), **QUICK).summary()["median"]
    assert medians.trt == pytest.approx(effect, abs=0.1 * errors[1])
    assert medians.year == pytest.approx(slope, abs=0.1 * errors[2])
    assert medians.Intercept == pytest.approx(intercept - 2015 * slope, abs=0.1 * 2015 * errors[2])


@pytest.mark.parametrize(
    ("terms", "prior", "options"),
    [
        ("trt * {}", cbf.Fixed(1), {}),
        ("trt + {0} + I({0}**2)", cbf.Fixed(1), {}),
        ("0 + C(trt) + {}", cbf.Fixed(1), {}),
        ("trt + {}", cbf.Beta(1, 1), {"not_borrowed": "year"}),
        ("trt + {}", cbf.RobustMAP(), {}),
        ("trt + {}", cbf.MAP(), {}),
    ],
    ids=str,
)
def test_a_far_covariate_equals_a_centred_one(years, terms, prior, options):
    mean = pd.concat(years).year.mean()
    centred = [study.assign(year=study.year - mean) for study in years]
    far, near = (
        cbf.fit(cbf.GLM(f"y ~ {terms.format('year')}", *studies, "logistic", **options), prior, **QUICK)
        for studies in (years, centred)
    )
    assert_same_probability(*(fit.probability("risk_difference", above=0) for fit in (far, near)))
    gap = far.log_marginal_likelihood - near.log_marginal_likelihood
    assert abs(gap) < 5 * np.hypot(far.log_marginal_likelihood.se, near.log_marginal_likelihood.se) + 1e-6


def test_an_intercepts_prior_that_was_given_stays_at_zero_and_warns(years):
    model = cbf.GLM("y ~ trt + year", *years, "logistic", initial_sd={"Intercept": 10})
    with pytest.warns(cbf.ReliabilityWarning, match="initial prior moves trt"):
        pinned = cbf.fit(model, cbf.Fixed(1), **QUICK)
    assert abs(pinned.summary().loc["Intercept", "median"]) < 40
    # The warning's advice: centre the covariate.
    advised = cbf.GLM("y ~ trt + center(year)", *years, "logistic", initial_sd={"Intercept": 10})
    default = cbf.GLM("y ~ trt + year", *years, "logistic")
    assert_same_probability(
        *(cbf.fit(m, cbf.Fixed(1), **QUICK).probability("trt", above=0) for m in (advised, default))
    )


def test_years_counted_from_the_trials_start_are_not_taken_for_codes():
    trial = generated_trial("logistic", 1)
    current, historical = (
        trial.current.assign(x=np.arange(80) % 3 + 1),
        trial.historical.assign(x=-(np.arange(120) % 4)),
    )
    assert not cbf.GLM("y ~ trt + x", current, historical, "logistic")._model.info.warnings


def test_map_keeps_an_initial_sd_that_was_given():
    trial = generated_trial("logistic", 2)
    default, given = (
        cbf.describe_prior(trial.model("trt", **options), cbf.MAP(), seed=1, jobs=1).diagnostics["map_prior"]
        for options in ({}, {"initial_sd": 10})
    )
    assert "SD 2" in default and "has the initial prior" in given


def test_a_covariate_named_like_a_parameter_has_its_own_prior():
    trial = generated_trial("gaussian", 1).changed(lambda study: study.rename(columns={"x": "log_sigma"}))
    fit = cbf.fit(trial.model("trt + log_sigma", initial_sd={"log_sigma": 7}), cbf.Fixed(1), **QUICK)
    recorded = fit.provenance["model"]["initial_sd"]
    assert (recorded["log_sigma"], recorded["log_sigma (parameter)"]) == (7, 1.5)
