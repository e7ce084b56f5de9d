"""Single-arm regressions: the current patients are all treated, and the controls are all historical."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit

import cbf_stan as cbf

pytestmark = pytest.mark.filterwarnings("ignore:.*is not randomized")

# As a registry's file does, the history has no column for the treatment.
HISTORY = pd.DataFrame({"y": np.repeat([1, 0], [40, 160])})
TRIAL = pd.DataFrame({"y": np.repeat([1, 0], [17, 23]), "treatment": 1})
CONTROL = {"treatment": 0}


def logistic(current):
    return cbf.GLM("y ~ treatment", current, HISTORY, family="logistic", control=CONTROL)


def test_a_logistic_fit_against_a_grid():
    logits = np.linspace(-4, 2, 1501)
    control, treated = logits[:, None], logits + 0.002
    mass = stats.binom.pmf(40, 200, expit(control)) ** 0.5 * stats.binom.pmf(17, 40, expit(treated))
    mass *= stats.norm.pdf(control, 0, 10) * stats.norm.pdf(treated - control, 0, 10)
    probability = cbf.fit(logistic(TRIAL), cbf.Fixed(0.5), seed=1).probability("treatment", above=0.5)
    assert probability == pytest.approx(mass[treated - control > 0.5].sum() / mass.sum(), abs=4 * probability.se)


def test_the_advice_for_a_history_with_no_treatment_column_can_be_followed():
    with pytest.raises(cbf.InputError, match=r"control=\{'treatment': "):
        cbf.GLM("y ~ treatment", TRIAL, HISTORY, family="logistic")
    labelled = cbf.GLM(
        "y ~ treatment", TRIAL.assign(treatment="Drug"), HISTORY, "logistic", control={"treatment": "SOC"}
    )
    contrast = cbf.fit(labelled, cbf.Fixed(1), seed=1).contrasts().loc["risk_difference"]
    assert contrast["mean"] == pytest.approx(17 / 40 - 0.2, abs=0.1 * contrast.sd)


@pytest.mark.slow
def test_priors_that_need_current_controls_are_warned_of():
    for prior, cause in ((cbf.Fixed(0), "no patient informs the control arm"), (cbf.SAM(0.1), "taken for conflict")):
        with pytest.warns(cbf.ReliabilityWarning, match=cause):
            cbf.fit(logistic(TRIAL), prior, seed=1)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_logistic_design_is_a_binomial_test():
    planned = logistic(cbf.Planned(40, allocation={"treatment": {1: 1}}))
    aims = {"truth": {"treatment": 1.0}, "above": 0, "drift_range": (-0.2, 0.2), "level": 0.99}
    row = cbf.design(planned, **aims, priors=[cbf.Fixed(1)], seed=1).table.iloc[0]
    # The initial prior hardly matters, so each arm's posterior is the Beta of its counts.
    rates, counts = stats.beta.ppf((np.arange(2000) + 0.5) / 2000, 40, 160), np.arange(1, 40)[:, None]
    least = counts[stats.beta.sf(rates, counts, 40 - counts).mean(axis=1) > 0.99].min()
    for name, shift in (("type_i_error", 0.2), ("power", 1.0)):
        expected = stats.binom.sf(least - 1, 40, expit(logit(0.2) + shift))
        assert row[name] == pytest.approx(expected, abs=4 * row[f"{name}_se"])


@pytest.mark.slow
def test_exponential_survival_against_the_f_distribution():
    rng = np.random.default_rng(1)
    history = pd.DataFrame({"time": rng.exponential(10, 200), "event": 1})
    trial = pd.DataFrame({"time": rng.exponential(13, 40), "event": 1, "treatment": 1})

    def model(current):
        options = {"baseline": "exponential", "control": CONTROL, "initial_sd": 100}
        return cbf.Survival("Surv(time, event) ~ treatment", current, history, **options)

    # Under so wide an initial prior each hazard's posterior is a gamma, so their ratio is a multiple of an F.
    ratio = stats.f(80, 400)
    probability = cbf.fit(model(trial), cbf.Fixed(1), seed=1).probability("treatment", below=0)
    assert probability == pytest.approx(ratio.cdf(trial.time.mean() / history.time.mean()), abs=4 * probability.se)
    # With no censoring, the trial's mean time is a gamma too.
    with pytest.warns(cbf.ReliabilityWarning, match="The planned trial lasts 1000"):
        planned = model(cbf.Planned(40, allocation={"treatment": {1: 1}}, follow_up=1000))
    aims = {"truth": {"treatment": -0.5}, "below": 0, "priors": [cbf.Fixed(1)], "seed": 1}
    row = cbf.design(planned, **aims, drift_range=(-0.2, 0.2), level=0.975).table.iloc[0]
    for name, shift in (("type_i_error", -0.2), ("power", -0.5)):
        expected = stats.gamma.sf(40 * ratio.ppf(0.975) * np.exp(shift), 40)
        assert row[name] == pytest.approx(expected, abs=4 * row[f"{name}_se"])
    simulated = cbf.simulate(planned, **aims, trials=500).table
    assert simulated.success[0] == pytest.approx(expected, abs=4 * simulated.success_se[0])
