"""Each family and design against quadrature, and the identities that any borrowing must meet."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import cbf_stan as cbf
from benchmarks.cases import Case, arms, counts

GRID = [cbf.Beta(6, 0.5), cbf.Beta(0.5, 6), cbf.Beta(3, 2)]
SHAPES = [(prior.a, prior.b) for prior in GRID]
NEW, OLD = arms((18, 50), (10, 50)), arms((28, 60), (15, 60))
QUICK = {"seed": 1, "jobs": 1, "progress": False}


def family_case(family):
    rng = np.random.default_rng(4)
    if family == "poisson":
        return Case(counts(rng, 40, 3, 2), counts(rng, 60, 3.5, 2), family)
    if family == "gaussian":
        return Case(pd.DataFrame({"y": rng.normal(1, 2, 30)}), pd.DataFrame({"y": rng.normal(1.5, 2, 50)}), family)
    return Case(NEW, OLD, family)


def table(model):
    return cbf.calibrate(model, grid=GRID, replicates=300, **QUICK).table


def assert_same_evidence(one, other):
    assert ((one.log_bf - other.log_bf).abs() < 4 * np.hypot(one.log_bf_se, other.log_bf_se)).all()


def assert_same_means(one, other, names):
    one, other = one.summary().loc[names], other.summary().loc[names]
    assert ((one["mean"] - other["mean"]).abs() < 4 * np.hypot(one.mcse_mean, other.mcse_mean)).all()


@pytest.mark.filterwarnings("ignore:The choice of prior is open")
@pytest.mark.parametrize("family", ["logistic", "probit", "cloglog", "poisson", "gaussian"])
class TestFamilies:
    @pytest.mark.parametrize(("method", "replicates"), [("auto", 300), ("bridge", 2)])
    def test_bayes_factors(self, family, method, replicates):
        case = family_case(family)
        found = cbf.calibrate(case.model(), grid=GRID, method=method, replicates=replicates, **QUICK).table
        assert (np.abs(found.log_bf - case.quadrature(201).log_bfs(SHAPES)[0]) < 4 * found.log_bf_se).all()
        assert found.log_bf_se.max() < (0.004 if method == "auto" else 0.03)

    def test_posteriors(self, family):
        case = family_case(family)
        model, truth = case.model(), case.quadrature(201)
        fixed, (marginal, means, sds) = cbf.fit(model, cbf.Fixed(0.4), **QUICK), truth.at(0.4)
        assert abs(fixed.log_marginal_likelihood - marginal) < 4 * fixed.log_marginal_likelihood.se
        for (name, row), mean, sd in zip(fixed.summary().iterrows(), means, sds, strict=False):
            if name != "sigma":
                assert abs(row["mean"] - mean) < 4 * row.mcse_mean
                assert row.sd == pytest.approx(sd, rel=4 / np.sqrt(row.ess_tail))
        free = cbf.fit(model, cbf.Beta(2, 0.5), **QUICK)
        delta, marginal = free.summary().loc["delta"], truth.log_marginals([(2, 0.5)])[0, 0]
        assert abs(delta["mean"] - truth.mean_delta(2, 0.5)) < 4 * delta.mcse_mean
        assert abs(free.log_marginal_likelihood - marginal) < 4 * free.log_marginal_likelihood.se


@pytest.mark.filterwarnings("ignore:The choice of prior is open")
class TestDesigns:
    def test_grouped_rows_equal_the_expanded_ones(self):
        new = pd.DataFrame({"events": [18, 10], "size": 50, "x": [0, 1]})
        old = pd.DataFrame({"events": [28, 15], "size": 60, "x": [0, 1]})
        grouped, rows = cbf.GLM("events/size ~ x", new, old, "logistic"), Case(NEW, OLD).model()
        assert_same_evidence(table(grouped), table(rows))
        one, other = (cbf.fit(model, cbf.Fixed(0.5), **QUICK) for model in (grouped, rows))
        gap, constant = one.log_marginal_likelihood - other.log_marginal_likelihood, special.comb(50, [18, 10]).prod()
        assert abs(gap - np.log(constant)) < 4 * np.sqrt(2) * one.log_marginal_likelihood.se
        assert one.patients_borrowed == other.patients_borrowed == 60

    def test_an_offset_stands_for_rows_of_unit_exposure(self):
        case = family_case("poisson")
        summed = (
            study.assign(time=1, group=np.sqrt(np.arange(len(study))) // 1)
            .groupby(["x", "group"], as_index=False)
            .sum()
            for study in (case.current, case.historical)
        )
        found = table(cbf.GLM("y ~ x + offset(log(time))", *summed, "poisson"))
        assert (np.abs(found.log_bf - case.quadrature(201).log_bfs(SHAPES)[0]) < 4 * found.log_bf_se).all()

    def test_controls_alone_may_lack_the_treatment_column(self):
        controls = arms((40, 100))
        found = table(cbf.GLM("y ~ x", NEW, controls[["y"]], "logistic", control={"x": 0}))
        assert (np.abs(found.log_bf - Case(NEW, controls).quadrature().log_bfs(SHAPES)[0]) < 4 * found.log_bf_se).all()

    def test_a_coefficient_that_is_not_borrowed_ignores_the_historical_effect(self):
        """With an effect of its own, the historical treated arm says next to nothing about the shared intercept."""
        fits = [
            cbf.fit(cbf.GLM("y ~ x", NEW, old, "logistic", not_borrowed="x"), cbf.Fixed(1), **QUICK)
            for old in (OLD, arms((28, 60), (45, 60)))
        ]
        assert_same_means(*fits, ["Intercept", "x"])
        row = fits[0].summary().loc["x"]
        assert abs(row["mean"] - Case(NEW, arms((28, 60))).quadrature(201).at(1)[1][1]) < 4 * row.mcse_mean
        assert "Not borrowed: x." in str(fits[0])

    def test_several_studies_share_one_weight(self):
        several = cbf.GLM("y ~ x", NEW, [OLD[::2], OLD[1::2]], "logistic")
        assert_same_evidence(table(several), table(Case(NEW, OLD).model()))
        assert "2 historical studies" in str(cbf.fit(several, cbf.Fixed(1), **QUICK))

    def test_a_covariate_named_delta_is_not_the_weight(self):
        new, old = (study.rename(columns={"x": "delta"}) for study in (NEW, OLD))
        summary = cbf.fit(cbf.GLM("y ~ delta", new, old, "logistic"), cbf.Fixed(0.25), **QUICK).summary()
        assert summary.loc["delta", "mean"] == 0.25
        assert summary.loc["delta (covariate)", "mean"] < 0


def normal_log_density(y, covariance):
    return -(y @ np.linalg.solve(covariance, y) + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2


@pytest.mark.filterwarnings("ignore:Column 'y' may be in different units")
@pytest.mark.parametrize(("units", "delta"), [(1, 0.3), (0.001, 0.07)])
def test_linear_regression_against_its_closed_form(units, delta):
    """Given σ the coefficients integrate out. A history in other units makes its power prior a funnel."""
    rng = np.random.default_rng(5)
    new, old = (pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "y"]) for n in (25, 40))
    new["y"], old["y"] = 120 + 9 * new.y + 4 * new.a, units * (123 + 11 * old.y + 4 * old.a)
    model = cbf.GLM("y ~ a + b", new, old, "gaussian")
    scale = new.y.std()

    def log_integral(*studies):
        x = np.concatenate([np.column_stack([np.ones(len(study)), study.a, study.b]) for study, _ in studies])
        y = np.concatenate([study.y for study, _ in studies]) - new.y.mean()
        w = np.concatenate([np.full(len(study), weight) for study, weight in studies])
        at = np.log(scale) + np.linspace(-7, 6, 600)
        values = [
            normal_log_density(y, np.diag(variance / w) + (10 * scale) ** 2 * x @ x.T)
            + (np.log(2 * np.pi * variance / w) - w * np.log(2 * np.pi * variance)).sum() / 2
            for variance in np.exp(2 * at)
        ]
        return special.logsumexp(values + stats.norm.logpdf(at, np.log(scale), 1.5))

    found = cbf.fit(model, cbf.Fixed(delta), **QUICK).log_marginal_likelihood
    assert abs(found - log_integral((new, 1), (old, delta)) + log_integral((old, delta))) < 4 * found.se


def test_a_covariance_matrix_is_a_change_of_coordinates():
    """Independent priors on the two arms' log odds are a correlated prior on the intercept and the effect."""
    new, old = (study.assign(control=1 - study.x) for study in (NEW, OLD))
    by_arm = cbf.GLM("y ~ 0 + control + x", new, old, "logistic", initial_mean=[-1, 0.5], initial_sd=[2, 3])
    by_effect = cbf.GLM("y ~ x", new, old, "logistic", initial_mean=[-1, 1.5], initial_cov=[[4, -4], [-4, 13]])
    one, other = (cbf.fit(model, cbf.Beta(1, 1), **QUICK).log_marginal_likelihood for model in (by_arm, by_effect))
    assert abs(one - other) < 4 * np.hypot(one.se, other.se)


def test_no_borrowing_ignores_the_history_to_the_last_bit():
    one, other = (cbf.fit(Case(NEW, old).model(), cbf.Fixed(0), **QUICK) for old in (OLD, arms((1, 500), (499, 500))))
    pd.testing.assert_frame_equal(one.summary(), other.summary(), check_exact=True)
    assert one.log_marginal_likelihood == other.log_marginal_likelihood


def test_full_borrowing_is_pooling():
    borrowed = cbf.fit(Case(NEW, OLD).model(), cbf.Fixed(1), **QUICK)
    pooled = cbf.fit(Case(pd.concat([NEW, OLD]), OLD).model(), cbf.Fixed(0), **QUICK)
    assert_same_means(borrowed, pooled, ["Intercept", "x"])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"current": "absent.csv"}, "absent.csv"),
        ({"formula": "y ~ age"}, "age"),
        ({"current": NEW.assign(x=[None, *NEW.x[1:]])}, "1 in 'x'"),
        ({"current": NEW.assign(y=NEW.y * 2)}, "'y'"),
        ({"current": NEW.assign(y=NEW.y - 1), "family": "poisson"}, "'y'"),
        ({"family": "logit"}, "logistic"),
        ({"initial_sd": 0}, "initial_sd"),
        ({"initial_sd": {"z": 1}}, "not a coefficient"),
        ({"initial_mean": [1, 2, 3]}, "3 values"),
        ({"initial_cov": [[1, 2], [2, 1]]}, "positive definite"),
        ({"initial_cov": np.eye(2), "initial_sd": 2}, "not both"),
        ({"not_borrowed": ["X1"]}, "not in the formula"),
    ],
)
def test_bad_input_names_its_cause(change, cause):
    with pytest.raises(cbf.InputError, match=cause):
        cbf.GLM(**{"formula": "y ~ x", "current": NEW, "historical": OLD, "family": "logistic"} | change)


@pytest.mark.parametrize(("change", "cause"), [({"initial_sd": 0.3}, "narrow"), ({"initial_mean": 50}, "far from")])
def test_an_informative_initial_prior_is_warned_of(change, cause):
    with pytest.warns(cbf.ReliabilityWarning, match=cause):
        cbf.GLM("y ~ x", NEW, OLD, "logistic", **change)


@pytest.mark.parametrize("codes", [{0: 0, 1: 1}, {0: "a", 1: "b"}])
def test_a_column_that_is_not_borrowed_takes_its_interactions_along(codes):
    new, old = (study.assign(x=study.x.map(codes), age=np.arange(len(study)) % 7) for study in (NEW, OLD))
    model = cbf.GLM("y ~ x * age", new, old, "logistic", not_borrowed="x")
    assert len(cbf.fit(model, cbf.Fixed(1), **QUICK).provenance["model"]["not_borrowed"]) == 2
