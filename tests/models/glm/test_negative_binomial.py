"""Negative binomial regression: its density, its agreement with outside values, and its guards."""

import json
import re
from dataclasses import replace
from decimal import Decimal, localcontext

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cbf_stan as cbf
from benchmarks.generated import generated_trial
from benchmarks.truth import Quadrature
from cbf_stan._data import Rows
from cbf_stan._engines.density import Density
from cbf_stan._models.front import check_model
from cbf_stan._models.glm.registry import FAMILIES

FAMILY = FAMILIES["negative_binomial"]
FORMULA = "count ~ treatment + offset(log(years))"
RUN = {"seed": 1, "jobs": 1, "progress": False}
QUICK = {"seed": 1, "jobs": 1, "draws": 500}


def study(seed, treatment, rate=2.0, dispersion=0.6):
    """Return simulated patients, whose rate ratio is 0.7."""
    rng, treatment = np.random.default_rng(seed), np.asarray(treatment)
    years = rng.uniform(0.5, 1.5, len(treatment)).round(2)
    count = rng.negative_binomial(1 / dispersion, 1 / (1 + dispersion * rate * years * 0.7**treatment))
    return pd.DataFrame({"count": count, "treatment": treatment, "years": years})


def model(current=None, historical=None, formula=FORMULA, **options):
    current = study(1, [0, 1] * 50) if current is None else current
    historical = study(2, [0] * 120) if historical is None else historical
    return cbf.GLM(formula, current, historical, "negative_binomial", **options)


def rows_of(table):
    x = np.column_stack([np.ones(len(table)), table.treatment])
    return Rows.of(x, table["count"].to_numpy(float), np.ones(len(x)), np.log(table.years.to_numpy()))


def log_likelihood(rows, points):
    """Return the family's whole log likelihood (S,) at the points (p, S)."""
    patterns = FAMILY.collapse(rows, [0, 1]).own_patterns()
    return FAMILY.log_likelihood(patterns, points[None], False)[0] + patterns.constant[0]


def warned(text):
    return pytest.warns(cbf.ReliabilityWarning, match=text)


class TestDensity:
    @pytest.mark.parametrize(("rate", "tolerance"), [(2, 1e-3), (40, 2e-3), (1e6, 1e-5)])
    def test_it_is_scipys(self, rate, tolerance):
        """The smaller counts are summed in single precision."""
        rows = rows_of(study(1, [0, 1] * 50, rate))
        points = np.array([[np.log(rate)], [-0.3], [-0.5]]) + 0.3 * np.random.default_rng(0).standard_normal((3, 9))
        mean, k = np.exp(points[:2].T @ rows.x.T + rows.offset), np.exp(points[2:].T)
        expected = stats.nbinom.logpmf(rows.y, 1 / k, 1 / (1 + k * mean))
        assert log_likelihood(rows, points) == pytest.approx(expected.sum(axis=1), abs=tolerance)
        assert FAMILY.pointwise(rows.x, rows, FAMILY.constrain(points)) == pytest.approx(expected, abs=1e-6)

    @pytest.mark.parametrize("rate", [2, 5000])
    def test_it_becomes_poisson_as_the_dispersion_vanishes(self, rate):
        rows = rows_of(study(1, [0, 1] * 50, rate, 1e-9))
        points = np.array([[np.log(rate), np.log(0.7), log_k] for log_k in (-25, -35, -60, -900)]).T
        expected = stats.poisson.logpmf(rows.y, np.exp(rows.x @ points[:2, 0] + rows.offset)).sum()
        assert log_likelihood(rows, points) == pytest.approx([expected] * 4, abs=1e-3)

    def test_a_count_of_ten_billion(self):
        """With k = 1 the count is geometric, and its likelihood can be found to any number of digits."""
        rows = rows_of(pd.DataFrame({"count": [1e10], "treatment": 0, "years": 1.0}))
        with localcontext(prec=50):
            mean = Decimal(22).exp()
            expected = float(10**10 * (mean / (1 + mean)).ln() - (1 + mean).ln())
        assert log_likelihood(rows, np.array([[22.0], [0], [0]]))[0] == pytest.approx(expected, abs=1e-3)

    def test_counts_too_large_for_it_and_the_advice_to_model_their_log(self):
        studies = study(1, [0, 1] * 100, 1e13, 0.05), study(2, [0] * 50, 1e13, 0.05)
        with pytest.raises(cbf.InputError, match=r'add up to.*family="gaussian"'):
            model(*studies)
        logs = cbf.GLM(FORMULA.replace("count", "log(count)"), *studies, "gaussian")
        target = check_model(logs).problem.current_target()
        assert target.basis.natural(target.modes()[0].T)[1, 0] == pytest.approx(np.log(0.7), abs=0.1)  # 3 SEs

    @pytest.mark.parametrize(("rate", "log_k"), [(2, 0.3), (2, -12), (60, -2)])
    def test_the_curvature_is_exact(self, rate, log_k):
        rows = rows_of(study(1, [0, 1] * 12, rate))
        rows = replace(rows, weight=np.linspace(0.2, 2, 24))
        points = np.array([np.log(rate) + 0.2, 0.1, log_k]) + 1e-4 * np.vstack([np.eye(3), -np.eye(3), np.zeros(3)])
        patterns = FAMILY.collapse(rows, [0, 1]).own_patterns()
        value, gradient, information = FAMILY.curvature(patterns, points)
        assert value + patterns.constant == pytest.approx(log_likelihood(rows, points.T), abs=1e-8)
        assert gradient[6] == pytest.approx((value[:3] - value[3:6]) / 2e-4, rel=1e-6, abs=1e-7)
        assert information[6] == pytest.approx((gradient[3:6] - gradient[:3]) / 2e-4, rel=1e-6, abs=1e-7)

    @pytest.mark.parametrize("rate", [12, 1e6])
    def test_stan_has_it_at_any_dispersion(self, rate):
        """There are fewer covariate patterns than distinct counts."""
        studies = (study(seed, [0, 1] * 20, rate).assign(years=1.0) for seed in (1, 2))
        problem = check_model(model(*studies)).problem
        target = problem.target(problem.observed[None])
        mode = target.modes()[0][0]
        data = target.stan_data() | target.whitening(mode, np.eye(3)) | {"delta": 0.5}
        steps = np.array([[0.1, -0.2, step] for step in (0, 3, -5, -15, -40)])
        base, history = target.terms((mode + steps).T[None])
        in_stan = Density(target.program("fixed_delta"), data).log_density(steps)
        assert in_stan == pytest.approx((base + history / 2)[0], rel=1e-10, abs=1e-4)

    def test_replicates_have_the_stated_variance(self):
        rows = rows_of(pd.DataFrame({"count": 0, "treatment": [0, 1], "years": [1.0, 3.0]}))
        values = np.tile([[np.log(2)], [np.log(0.5)], [0.6]], 100_000)
        counts = FAMILY.replicate(rows.x, rows, rows.y, values, np.random.default_rng(0))
        assert counts.mean(axis=0) == pytest.approx([2, 3], rel=0.015)
        assert counts.var(axis=0) == pytest.approx([2 + 0.6 * 4, 3 + 0.6 * 9], rel=0.035)


class TestOutsideValues:
    @pytest.fixture
    def exacerbations(self, data):
        files = (data / f"exacerbations_{name}.csv" for name in ("current", "historical"))
        return model(*files, "count ~ treatment + severe + offset(log(years))")

    @pytest.fixture
    def known(self, reference):
        return json.loads((reference / "negative_binomial.json").read_text())

    @pytest.mark.slow
    def test_every_hypothesis(self, exacerbations, known):
        found = cbf.calibrate(exacerbations, replicates=200, **RUN)
        both = found.table.merge(pd.DataFrame(known["hypotheses"]), on=["a", "b"], suffixes=("", "_known"))
        assert len(both) == 143 and found.diagnostics["self_check"]["passed"]
        np.testing.assert_allclose(both.log_bf, both.log_bf_known, rtol=0, atol=0.01)

    @pytest.mark.slow
    @pytest.mark.parametrize(
        "shapes", ["1,1", *(pytest.param(shapes, marks=pytest.mark.exhaustive) for shapes in ("6,0.5", "0.5,6"))]
    )
    def test_posteriors(self, exacerbations, known, shapes):
        expected = pd.DataFrame(known["posteriors"][shapes]["summary"]).T
        found = cbf.fit(exacerbations, cbf.Beta(*map(float, shapes.split(","))), **RUN).summary().loc[expected.index]
        assert ((found["mean"] - expected["mean"]).abs() < 0.1 * expected.sd).all()
        np.testing.assert_allclose(found.sd, expected.sd, rtol=0.06)

    def test_the_maximum_is_that_of_glm_nb(self, data):
        """From MASS's glm.nb(count ~ treatment + severe + offset(log(years))) on the current study."""
        files = (data / f"exacerbations_{name}.csv" for name in ("current", "historical"))
        wide = dict.fromkeys(["Intercept", "treatment", "severe", "log_dispersion"], 1000)
        flat = model(*files, "count ~ treatment + severe + offset(log(years))", initial_sd=wide)
        target = check_model(flat).problem.current_target()
        mode = target.modes(target.modes(target.modes()[0])[0])[0]
        found = FAMILY.constrain(target.basis.natural(mode.T))[:, 0]
        assert found == pytest.approx([0.4984190, -0.4081422, 0.2947004, 0.4866873], abs=1e-5)
        value = target.likelihood_curvature(mode)[0] + target.current.constant
        assert value == pytest.approx(-226.7948517, abs=1e-5)

    @pytest.mark.slow
    @pytest.mark.exhaustive
    def test_a_fixed_weight_against_quadrature(self):
        current, history = study(1, [0] * 30, 25), study(2, [0] * 40, 30, 0.3)
        given = [(None, table["count"].to_numpy(float)) for table in (current, history)]
        marginal, means, _ = Quadrature("negative_binomial", *given, np.eye(2), sd=(10, 1.5), points=151).at(0.4)
        found = cbf.fit(model(current, history, "count ~ 1"), cbf.Fixed(0.4), **RUN)
        assert found.log_marginal_likelihood == pytest.approx(marginal, abs=0.01)
        row = found.summary().loc["Intercept"]
        assert row["mean"] == pytest.approx(means[0], abs=4 * row.mcse_mean)

    @pytest.mark.slow
    def test_with_no_borrowing_the_power_is_that_of_zhu_and_lakkis(self):
        each, rate, ratio, k, years = 150, 1.4, 0.7, 0.8, 0.75
        planned = cbf.Planned(2 * each, allocation={"treatment": {0: 1, 1: 1}})
        truth = {"Intercept": np.log(rate), "rate_ratio": ratio, "dispersion": k}
        history = study(2, [0] * 120).assign(years=years)
        found = cbf.simulate(model(planned, history), truth=truth, below=1, priors=[cbf.Fixed(0)], trials=2000, **RUN)
        variance = (1 + 1 / ratio) / (years * rate) + 2 * k
        power = stats.norm.cdf(-np.log(ratio) * np.sqrt(each / variance) - stats.norm.ppf(0.975))
        assert found.table.success.item() == pytest.approx(power, abs=3 * found.table.success_se.item())


@pytest.mark.slow
def test_map_with_no_spread_between_the_studies_pools_them():
    """Its program loops over the studies. The counts lie on both sides of where Stirling's series takes over."""
    both = model(study(1, [0, 1] * 15, 12), [study(2, [0] * 30, 12), study(3, [0] * 20, 12)])
    pooled, found = (cbf.fit(both, prior, **QUICK).summary() for prior in (cbf.Fixed(1), cbf.MAP(tau_scale=0.001)))
    for name in ("treatment", "dispersion"):
        error = np.hypot(pooled.mcse_mean[name], found.mcse_mean[name])
        assert found["mean"][name] == pytest.approx(pooled["mean"][name], abs=4 * error)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_delta_for_each_study_passes_its_self_check():
    each = model(study(1, [0, 1] * 15, 12), [study(2, [0] * 30, 12), study(3, [0] * 20, 12)], deltas="each")
    assert cbf.fit(each, cbf.Beta(2, 2), **QUICK).diagnostics["self_check"]["passed"]


class TestRowsArePatients:
    def test_split_time_and_the_advice_to_add_it_up(self):
        whole = study(1, [0, 1] * 50).assign(id=range(100))
        first = np.random.default_rng(0).binomial(whole["count"], 0.5)
        halves = [whole.assign(count=part, years=whole.years / 2) for part in (first, whole["count"] - first)]
        split = pd.concat(halves, ignore_index=True)
        cbf.GLM(FORMULA, split, study(2, [0] * 120), "poisson")
        with warned("200 rows of the current .* 100 patients by id.*Add up each patient's events"):
            model(split)
        with warned("2 values of visit.*Add up each patient's events"):
            model(split.drop(columns="id").assign(visit=np.repeat([1, 2], 100)))
        added = split.groupby(["id", "treatment"], as_index=False).sum()
        estimates = [check_model(model(table)).problem.current_target().modes()[0] for table in (added, whole)]
        assert estimates[0] == pytest.approx(estimates[1])

    def test_an_arm_in_one_row_is_refused(self):
        totals = study(1, [0, 1] * 50).groupby("treatment", as_index=False).sum()
        for studies in ({"current": totals}, {"historical": totals[:1]}, {"historical": [study(2, [0] * 50), totals]}):
            with pytest.raises(cbf.InputError, match=r"only one row for each arm.*Published"):
                model(**studies)

    def test_totals_of_centres_warn(self):
        totals = study(2, [0] * 1200).groupby(np.arange(1200) % 60).sum()
        with warned("totals of several patients.*events in a row"):
            model(historical=totals)

    def test_a_few_totals_in_every_study_warn(self):
        totals = study(1, [0, 1] * 100).groupby(["treatment", np.arange(200) // 100]).sum().reset_index("treatment")
        with warned("only 4 rows"):
            model(totals, totals.assign(count=totals["count"] + 5))

    def test_patients_with_many_events_are_quiet(self):
        many = model(study(1, [0, 1] * 10, 200), study(2, [0] * 20, 200))
        assert not check_model(many).info.warnings

    def test_a_covariate_may_be_named_dispersion(self):
        trial = generated_trial("negative_binomial", 1).changed(lambda table: table.rename(columns={"x": "dispersion"}))
        names = check_model(trial.model("trt + dispersion")).problem.names
        assert names[-2:] == ("dispersion (covariate)", "dispersion")


class TestIntervalsThatAreTooNarrow:
    @pytest.mark.slow
    def test_a_published_total_and_the_advice_to_borrow_less(self):
        """The advised weight gives the control rate about the precision that the paper's own rows would."""
        current, history = study(1, [0, 1] * 100), study(2, [0] * 1000)
        paper = model(current, cbf.Published(events=int(history["count"].sum()), exposure=history.years.sum()))
        with warned("published events are taken as Poisson"):
            full = cbf.fit(paper, cbf.Fixed(1), **QUICK)
        advised = cbf.fit(paper, cbf.Fixed(float(re.search(r"Fixed\(([\d.]+)\)", full.warnings[0])[1])), **QUICK)
        from_rows = cbf.fit(model(current, history), cbf.Fixed(1), **QUICK).summary().sd.Intercept
        assert full.summary().sd.Intercept < 0.8 * from_rows
        assert advised.summary().sd.Intercept == pytest.approx(from_rows, rel=0.15)

    @pytest.mark.slow
    def test_a_history_that_varies_less_and_the_advice_not_to_borrow_that(self):
        studies = study(1, [0, 1] * 150, 4, 1.0), study(2, [0] * 600, 4, 0.1)
        with warned('more dispersed in one study.*"dispersion" to not_borrowed'):
            narrow = cbf.fit(model(*studies), cbf.Fixed(1), **QUICK)
        advised = cbf.fit(model(*studies, not_borrowed="dispersion"), cbf.Fixed(1), **QUICK)
        factor = float(re.search(r"factor of about (\d\.?\d*)", " ".join(narrow.warnings))[1])
        assert advised.summary().sd.treatment / narrow.summary().sd.treatment == pytest.approx(factor, rel=0.15)

    def test_a_small_arm_that_varies_most(self):
        current = pd.concat([study(1, [0] * 400, 5, 0.1), study(2, [1] * 100, 5, 1.5)])
        with warned("one dispersion for all the arms"):
            cbf.fit(model(current), cbf.Fixed(0), **QUICK)

    def test_a_miscopied_count(self):
        current = study(1, [0, 1] * 50)
        current.loc[3, "count"] = 400
        assert "too large even for a negative binomial" in check_model(model(current)).misfit.current[0]
