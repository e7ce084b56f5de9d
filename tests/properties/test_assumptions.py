"""A fit checks its own assumptions, and the advice that it then gives is safe to follow."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from scipy import integrate, stats

import cbf_stan as cbf
from benchmarks.false_alarms import alarms
from benchmarks.generated import KINDS, generated_trial

RUN = {"seed": 1, "jobs": 1, "progress": False}
QUICK = RUN | {"draws": 500, "warmup": 300}


def flat(text):
    return " ".join(str(text).split())


def warned(words):
    return pytest.warns(cbf.ReliabilityWarning, match=words)


@pytest.mark.parametrize("kind", KINDS)
def test_sound_trials_are_quiet(kind):
    """At a false-alarm rate of 1%, two of 5 trials would warn once in a thousand runs."""
    assert sum(bool(alarms(kind, 100, seed)) for seed in range(5)) < 2


class TestInitialPrior:
    @pytest.mark.parametrize("kind", ["logistic", "poisson", "gaussian", "weibull"])
    def test_a_prior_that_pulls_the_effect(self, kind):
        trial, unit = generated_trial(kind, 1), 3 if kind == "gaussian" else 1
        with warned("initial prior") as caught:
            model = trial.model(initial_mean={"trt": 2 * unit}, initial_sd={"trt": 0.4 * unit})
            pulled = cbf.fit(model, cbf.Fixed(0.5), **QUICK)
        stated = float(re.search(r"moves trt by ([\d.]+)", " ".join(str(each.message) for each in caught))[1])
        row, free = pulled.summary().loc["trt"], cbf.fit(trial.model(), cbf.Fixed(0.5), **QUICK).summary().loc["trt"]
        assert stated == pytest.approx(abs(row["median"] - free["median"]) / row.sd, rel=0.1)
        assert "initial prior moves" in flat(pulled)

    def test_an_arm_with_no_events_and_the_advice_to_report_a_difference(self):
        current = pd.DataFrame({"y": [12, 0], "n": [40, 40], "trt": [0, 1]})
        history = pd.DataFrame({"y": [30], "n": [100], "trt": [0]})
        with warned("initial prior moves trt"):
            fits = [
                cbf.fit(cbf.GLM("y/n ~ trt", current, history, "logistic", initial_sd=sd), cbf.Fixed(1), **RUN)
                for sd in (10, 20)
            ]
        logs = [fit.summary().loc["trt", "median"] for fit in fits]
        differences = [fit.contrasts().loc["risk_difference", "median"] for fit in fits]
        assert logs[1] < 1.5 * logs[0] and differences == pytest.approx([-0.3, -0.3], abs=0.01)

    def test_exact_models(self):
        counts = {"current": (4, 20), "historical": (20, 100), "treated": (12, 20)}
        with warned("initial prior moves risk_difference"):
            cbf.fit(cbf.Binomial(**counts, treated_initial=cbf.Beta(4, 16)), cbf.Fixed(0.5))
        with warned("initial prior moves mean_difference by 1.6"):  # from 3 to 1.5, with an SD of √(0.5 + 0.4)
            cbf.fit(cbf.Normal((0, 0.4**0.5), (0, 1), treated=(3, 1), treated_initial=(0, 1)), cbf.Fixed(0))
        for initial in (cbf.Beta(1, 1), cbf.Beta(0.5, 0.5)):
            assert not cbf.fit(cbf.Binomial((0, 5), (1, 10), treated=(5, 5), initial=initial), cbf.Beta(1, 1)).warnings

    def test_a_users_program(self, tmp_path):
        source = (ROOT / "examples" / "negative_binomial.stan").read_text()
        (tmp_path / "sure.stan").write_text(
            source.replace("b_treatment ~ normal(0, 2.5)", "b_treatment ~ normal(1, 0.2)")
        )
        with warned("initial prior moves b_treatment"):
            cbf.fit(cbf.CustomModel(tmp_path / "sure.stan", *overdispersed(), "count"), cbf.Fixed(0.5), **QUICK)


def overdispersed(dispersion=1.0):
    rng = np.random.default_rng(5)

    def study(treatment):
        mean = 2 * np.exp(-0.3 * treatment) * rng.gamma(1 / dispersion, dispersion, len(treatment))
        return pd.DataFrame({"count": rng.poisson(mean), "years": 1.0, "treatment": treatment})

    return study(np.arange(120) % 2), study(np.zeros(150, int))


class TestOverdispersion:
    def test_every_analysis_warns(self):
        current, historical = overdispersed()
        model = cbf.GLM("count ~ treatment", current, historical, "poisson")
        planned = cbf.GLM(
            "count ~ treatment", cbf.Planned(60, allocation={"treatment": {0: 1, 1: 1}}), historical, "poisson"
        )
        trials = {"truth": {"treatment": -0.3}, "below": 0, "priors": [cbf.Fixed(0)], **RUN}
        for analysis in (
            lambda: cbf.fit(model, cbf.Fixed(0), **QUICK),
            lambda: cbf.calibrate(model, grid=[cbf.Beta(6, 1)], replicates=100, **RUN),
            lambda: cbf.simulate(planned, trials=2, **trials),
            lambda: cbf.design(planned, trials=20, alpha=0.5, **trials),
        ):
            with pytest.warns(cbf.ReliabilityWarning):
                assert "overdispersed" in flat(analysis())

    def test_the_exacerbations(self, data):
        files = [data / f"exacerbations_{study}.csv" for study in ("current", "historical")]
        with warned("overdispersed"):
            cbf.fit(cbf.GLM("count ~ treatment + offset(log(years))", *files, "poisson"), cbf.Fixed(1), **QUICK)

    def test_the_advised_family_has_the_interval_that_the_warning_foresaw(self):
        studies = overdispersed()
        with warned('overdispersed.*family="negative_binomial"'):
            poisson = cbf.fit(cbf.GLM("count ~ treatment", *studies, "poisson"), cbf.Fixed(0), **QUICK)
        factor = float(re.search(r"factor of about ([\d.]+),", poisson.warnings[0])[1])
        model = cbf.GLM("count ~ treatment", *studies, "negative_binomial")
        advised = cbf.fit(model, cbf.Fixed(0), **QUICK).summary().sd.treatment
        assert advised / poisson.summary().sd.treatment == pytest.approx(factor, rel=0.15)

    def test_a_users_poisson_program(self, tmp_path):
        source = (ROOT / "examples" / "negative_binomial.stan").read_text()
        source = re.sub(r"neg_binomial_2_log_(\w+\(.*), phi\)", r"poisson_log_\1)", source)
        (tmp_path / "poisson.stan").write_text(source)
        with warned("count are overdispersed"):
            cbf.fit(cbf.CustomModel(tmp_path / "poisson.stan", *overdispersed(), "count"), cbf.Fixed(0), **QUICK)

    def test_grouped_rows_and_the_advice_to_add_the_covariate(self):
        trial = generated_trial("grouped", 1, size=150)
        with warned("overdispersed"):
            cbf.fit(trial.model("trt"), cbf.Fixed(1), **QUICK)
        assert not cbf.fit(trial.model("trt + x"), cbf.Fixed(1), **QUICK).warnings

    def test_a_conflict_is_not_taken_for_overdispersion(self):
        assert not cbf.fit(generated_trial("poisson", 1, drift=1.5).model(), cbf.Fixed(1), **QUICK).warnings

    def test_a_falling_hazard_and_the_advice_to_use_pieces(self):
        trial = generated_trial("exponential", 1, size=150, level=1).changed(lambda s: s.assign(time=s.time**2))
        with warned('overdispersed.*baseline="piecewise"'):
            cbf.fit(trial.model(), cbf.Fixed(1), **QUICK)
        advised = (
            cbf.fit(replace(trial, kind="piecewise").model(breaks=[0.1, 1, 4, 16, 64, 200]), cbf.Fixed(1), **QUICK)
            .summary()
            .loc["trt"]
        )
        assert advised.low < -0.4 < advised.high

    def test_a_small_arm_that_varies_most_and_the_advice_to_use_normal(self):
        rng = np.random.default_rng(1)
        trt = np.repeat([0, 1], [150, 50])
        current = pd.DataFrame({"trt": trt, "y": rng.normal(0, 1 + 2 * trt)})
        history = pd.DataFrame({"trt": 0, "y": rng.normal(0, 1, 100)})
        with warned("varies most"):
            narrow = cbf.fit(cbf.GLM("y ~ trt", current, history, "gaussian"), cbf.Fixed(0), **QUICK)
        control, treated = ((arm.mean(), arm.sem()) for _, arm in current.groupby("trt").y)
        advised = cbf.fit(cbf.Normal(control, (0, 0.1), treated=treated), cbf.Fixed(0)).summary().sd.mean_difference
        factor = float(re.search(r"factor of about (\d\.?\d+)", narrow.warnings[0])[1])
        assert advised / narrow.summary().sd.trt == pytest.approx(factor, rel=0.06)


class TestVisits:
    @staticmethod
    def seen_at_visits(study, window=0.0):
        visit = np.ceil(study.time / 4)
        late = np.random.default_rng(0).uniform(-window, window, len(study))
        return study.assign(time=4 * visit.clip(upper=3) + late, y=study.y * (visit <= 3), visits=visit.clip(upper=3))

    @pytest.mark.parametrize("window", [0, 0.3])
    def test_few_visits_warn(self, window):
        trial = generated_trial("piecewise", 1, size=200).changed(lambda study: self.seen_at_visits(study, window))
        with warned("seen at only about 3 visits"):
            cbf.fit(trial.model(), cbf.Fixed(0), **QUICK)

    def test_times_in_whole_months_are_quiet(self):
        trial = generated_trial("piecewise", 1, size=400, level=-0.5).changed(lambda s: s.assign(time=np.ceil(s.time)))
        assert not cbf.fit(trial.model(), cbf.Fixed(1), **QUICK).warnings

    def test_the_advised_model_has_the_true_hazard_ratio(self):
        def by_visit(study):
            rows = study.loc[study.index.repeat(study.visits)]
            visit = rows.groupby(level=0).cumcount() + 1
            rows = rows.assign(visit=visit, event=rows.y * (visit == rows.visits), treatment=rows.trt)
            return rows[["event", "visit", "treatment", "x"]].reset_index(drop=True)

        trial = generated_trial("exponential", 1, size=4000, effect=-0.55, level=0.7).changed(self.seen_at_visits)
        rows = trial.changed(by_visit)
        model = cbf.GLM("event ~ C(visit) + treatment + x", rows.current, rows.historical, "cloglog")
        advised = cbf.fit(model, cbf.Fixed(1), **QUICK).summary().loc["treatment"]
        assert advised["median"] == pytest.approx(-0.55, abs=2.5 * advised.sd) and advised.sd < 0.035


@pytest.fixture(scope="module")
def survival():
    return cbf.fit(generated_trial("weibull", 1, effect=0.57).model(), cbf.Fixed(0.5), **QUICK)


class TestThresholds:
    def test_a_ratio_given_for_its_logarithm_and_the_advised_threshold(self, survival):
        with warned("looks like a hazard ratio") as caught:
            survival.probability("trt", below=1.3)
        advised = float(re.search(r"below=([\d.]+)", str(caught[0].message))[1])
        ratio = survival.probability("hazard_ratio", below=1.3)
        assert survival.probability("trt", below=advised) == pytest.approx(ratio, abs=1e-3)

    @pytest.mark.parametrize("threshold", [0, -1.3, 0.26, 0.69, 0.693, 1.0986, np.log(2.5)])
    def test_logarithms_are_quiet(self, survival, threshold):
        survival.probability("trt", below=threshold)

    @pytest.mark.parametrize(
        ("effect", "threshold"), [("risk_difference", -10), ("odds_ratio", 0), ("risk_ratio", -0.2), ("theta", 20)]
    )
    def test_impossible_thresholds_warn_in_every_analysis(self, effect, threshold, tmp_path):
        model = cbf.Binomial((10, 40), (15, 60), treated=(36, 80))
        posterior = cbf.fit(model, cbf.Fixed(0.5))
        for conclude in (
            lambda: posterior.probability(effect, above=threshold),
            lambda: cbf.tipping_point(model, effect, above=threshold),
            lambda: cbf.load(posterior.save(tmp_path)).report(tmp_path / "page.html", effect=effect, above=threshold),
        ):
            with warned("whatever the data"):
                conclude()

    def test_a_computed_ratio_and_a_logarithm_given_for_a_ratio(self, survival):
        with warned("looks like a hazard ratio"):
            survival.probability("trt", below=1 / 0.75)
        with warned("looks like a logarithm.*above=1.2"):
            survival.probability("hazard_ratio", above=np.log(1.2))

    def test_a_simulation_warns_and_names_the_scale(self):
        planned = cbf.Binomial(cbf.Planned(10), (15, 60), treated=cbf.Planned(10))
        with warned("looks like an odds ratio"):
            simulated = cbf.simulate(planned, effect="log_odds_ratio", below=1.5, priors=[cbf.Fixed(0)])
        assert "on which scale 1.5 is an odds ratio of 4.48" in flat(simulated)


def test_conflict_is_with_a_pasted_prior_and_not_the_history_that_it_replaces():
    pasted = cbf.fit(cbf.Binomial((8, 50), (40, 200)), cbf.ControlPrior(beta=[(1, 10, 190)]))
    assert f"conflict with the prior (p = {stats.betabinom(50, 10, 190).sf(7):.2g})" in flat(pasted)
    assert "conflict" not in flat(cbf.fit(cbf.Binomial((10, 50), (100, 200)), cbf.ControlPrior(beta=[(1, 10, 40)])))
    assert "prior (p = 0.016)" in flat(cbf.fit(cbf.Normal((12, 3), (12, 1)), cbf.ControlPrior(normal=[(1, 0, 4)])))


class TestSAM:
    @staticmethod
    def weight(model, difference):
        return cbf.fit(model, cbf.SAM(difference)).mixture.prior_weight.informative

    @pytest.mark.parametrize("difference", [0.1, 0.1039, 0.11, 0.3])
    @pytest.mark.parametrize("events", [0, 1])
    def test_the_plainest_conflict_borrows_nothing_at_either_end(self, events, difference):
        low = self.weight(cbf.Binomial((events, 100), (20, 200)), difference)
        high = self.weight(cbf.Binomial((100 - events, 100), (180, 200)), difference)
        assert low < 0.003 and high == pytest.approx(low)

    def test_the_alternative_is_held_at_zero(self):
        ratio = stats.binom.pmf(0, 100, 21 / 202)
        assert self.weight(cbf.Binomial((0, 100), (20, 200)), 0.11) == pytest.approx(ratio / (1 + ratio))

    @pytest.mark.parametrize("kind", ["logistic", "poisson", "exponential"])
    def test_regressions(self, kind):
        model = generated_trial(kind, 1, level=-3, drift=2.7, size=200, effect=0).model("trt")._model
        assert model.informative_weight(cbf.SAM(0.65)) < 0.01


class TestHorizon:
    @pytest.mark.parametrize("kind", ["exponential", "weibull"])
    def test_a_restricted_mean_far_past_the_data(self, kind):
        with warned("horizon"):
            model = generated_trial(kind, 1).model("trt", horizon=1e5)
        posterior = cbf.fit(model, cbf.Fixed(1), **QUICK)
        draws, unit = posterior._record.draws, model._model.family.time_unit
        intercept, effect, shape = (draws.get(name, np.ones((1, 1)))[0, 0] for name in ("Intercept", "trt", "shape"))
        areas = [
            integrate.quad(lambda time, eta=eta: np.exp(-np.exp(eta) * (time / unit) ** shape), 0, np.inf)[0]
            for eta in (intercept + effect, intercept)
        ]
        found = posterior._record.contrast_draws["rmst_difference"][0, 0]
        assert found == pytest.approx(areas[0] - areas[1], rel=1e-3)

    def test_a_prior_and_a_posterior_speak_of_one_time(self):
        trial = generated_trial("exponential", 1)
        short = trial.current.assign(
            time=trial.current.time.clip(upper=6), y=trial.current.y * (trial.current.time < 6)
        )
        model = replace(trial, current=short).model("trt")
        for result in (cbf.fit(model, cbf.Fixed(1), **QUICK), cbf.describe_prior(model, cbf.Fixed(1), **RUN)):
            assert set(re.findall(r"at time ([\d.]*\d)", flat(result))) == {"5.9"}
