"""The ordinal likelihood, against outside values, quadrature, the logistic model and its own symmetry."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import cbf_stan as cbf
from benchmarks.generated import generated_trial
from benchmarks.truth import Quadrature
from cbf_stan._models.front import check_model

RUN = {"seed": 1, "jobs": 1, "progress": False}
QUICK = RUN | {"draws": 500, "warmup": 300}
TRIAL = generated_trial("ordinal", seed=1)
GRID = [cbf.Beta(6, 0.5), cbf.Beta(0.5, 6), cbf.Beta(3, 3)]
SHARES = {"control_share[1]": 0.1, "control_share[2]": 0.2, "control_share[3]": 0.3, "control_share[4]": 0.4}


def chances(cutpoints, eta):
    """Return each row's probability (rows, categories) of each category, straight from the definition."""
    return np.diff(expit(np.asarray(cutpoints) - np.asarray(eta)[:, None]), prepend=0, append=1)


def cutpoints_of(values):
    return [value for name, value in values.items() if name.startswith("cutpoint[")]


def mixed_problem(categories):
    """Return a problem that has both large covariate patterns and small ones."""
    rng = np.random.default_rng(categories)

    def study(treated):
        x = np.append(np.zeros(100), rng.normal(size=60).round(1))
        return pd.DataFrame({"y": rng.permutation(160) % categories, "trt": np.arange(160) % 2 * treated, "x": x})

    return check_model(cbf.GLM("y ~ trt + x", study(1), study(0), "ordinal")).problem


@pytest.mark.parametrize("categories", [2, 3, 7, 20])
def test_the_likelihood_is_the_definitions_for_many_sets_of_outcomes(categories):
    problem, rng = mixed_problem(categories), np.random.default_rng(0)
    family, rows = problem.family, replace(problem.current_rows, weight=rng.uniform(0.2, 2, 160))
    outcomes = rng.integers(categories, size=(3, 160)).astype(float)
    outcomes[1], outcomes[2] = 0, np.maximum(outcomes[2], 1)  # these sets lack some categories
    theta = rng.normal(size=(3, categories + 1)) * 0.4 - (np.arange(categories + 1) > 2)
    patterns = family.collapse(rows, [0, 1, 2]).patterns(outcomes)
    expected = []
    for y, point in zip(outcomes, theta, strict=True):
        steps = np.append(0, np.exp(point[3:]).cumsum())
        each = chances(steps - steps.mean() - point[0], rows.x[:, 1:] @ point[1:3])
        logs, values = np.log(each[np.arange(160), y.astype(int)]), family.constrain(point[:, None])
        np.testing.assert_allclose(family.probabilities(rows.x, rows.offset, values)[0], each, atol=1e-12)
        np.testing.assert_allclose(family.pointwise(rows.x, replace(rows, y=y), values)[0], logs, atol=1e-9)
        expected.append(rows.weight @ logs)
    np.testing.assert_allclose(family.curvature(patterns, theta)[0], expected, atol=1e-8)
    np.testing.assert_allclose(family.log_likelihood(patterns, theta[..., None], False)[:, 0], expected, atol=1e-3)


@pytest.mark.parametrize("categories", [2, 5, 20])
def test_the_curvature_is_exact_near_the_mode_even_with_an_empty_category(categories):
    problem = mixed_problem(categories)
    target = problem.target(np.where(problem.observed == 2, 3, problem.observed)[None]).own
    (mode,), (root,) = target.modes()
    size, steps = len(mode), 1e-4 * root.T
    value, gradient, information = target.curvature(mode + 0.1 * root[:, 0] + np.vstack([steps, -steps, 0 * mode]), 0)
    np.testing.assert_allclose((value[:size] - value[size:-1]) / 2e-4, gradient[-1] @ root, atol=1e-6)
    bends = (gradient[size:-1] - gradient[:size]) @ root / 2e-4
    np.testing.assert_allclose(bends, root.T @ information[-1] @ root, atol=1e-6)


def test_replicates_have_the_models_probabilities():
    problem = check_model(TRIAL.model()).problem
    named = np.tile([[-0.5], [0.3], [-1.0], [0.2], [0.5]], 2000)
    assert problem.names == ("trt", "x", "cutpoint[1]", "cutpoint[2]", "cutpoint[3]")
    x, values = problem.in_control_coding(named)
    outcomes = problem.family.replicate(x, problem.current_rows, problem.observed, values, np.random.default_rng(0))
    each = chances([-1.0, 0.2, 0.5], -0.5 * TRIAL.current.trt + 0.3 * TRIAL.current.x)
    counts = (outcomes[..., None] == np.arange(4)).sum(axis=0)
    assert stats.chisquare(counts.ravel(), 2000 * each.ravel(), ddof=len(each) - 1).pvalue > 0.001
    shares = problem.family.mean_outcome(problem.design.current.x, problem.design.current).shares(named)
    np.testing.assert_allclose(shares[:, 0], each.mean(axis=0), atol=1e-6)


@pytest.mark.parametrize(
    ("current", "historical"),
    [
        ((12, 20, 8), (25, 30, 25)),
        pytest.param((14, 0, 16), (30, 1, 29), marks=[pytest.mark.slow, pytest.mark.exhaustive]),
        pytest.param((10, 12, 3), (30, 30, 0), marks=pytest.mark.slow),
    ],
    ids=["usual", "the trial lacks the middle", "the history lacks the top"],
)
def test_three_categories_against_quadrature(current, historical):
    studies = [np.repeat([0.0, 1.0, 2.0], counts) for counts in (current, historical)]
    truth = Quadrature("ordinal", *((y[:, None], y) for y in studies), axes=np.eye(2), sd=(10, 1.5))
    model = cbf.GLM("y ~ 1", *(pd.DataFrame({"y": y}) for y in studies), "ordinal")
    found = cbf.calibrate(model, grid=GRID, replicates=200, **RUN)
    table = found.table.set_index(["a", "b"]).loc[[(prior.a, prior.b) for prior in GRID]]
    np.testing.assert_allclose(table.log_bf, truth.log_bfs(table.index)[0], atol=0.01)
    assert found.diagnostics["self_check"]["passed"]


@pytest.mark.slow
def test_the_reference_values(data, reference):
    known = json.loads((reference / "ordinal.json").read_text())
    model = cbf.GLM(known["formula"], data / "grades_current.csv", data / "grades_historical.csv", "ordinal")
    found = cbf.calibrate(model, replicates=200, **RUN)
    both = found.table.merge(pd.DataFrame(known["hypotheses"]), on=["a", "b"], suffixes=("", "_known"))
    assert len(both) == 143 and found.diagnostics["self_check"]["passed"]
    np.testing.assert_allclose(both.log_bf, both.log_bf_known, rtol=0, atol=0.01)
    for shapes, posterior in known["posteriors"].items():
        summary = cbf.fit(model, cbf.Beta(*map(float, shapes.split(","))), **RUN, draws=1000).summary()
        for name, moments in posterior["summary"].items():
            assert summary.loc[name, "mean"] == pytest.approx(moments["mean"], abs=0.1 * moments["sd"])
            assert summary.loc[name, "sd"] == pytest.approx(moments["sd"], rel=0.06)


@pytest.mark.filterwarnings("ignore::cbf_stan.ReliabilityWarning")  # the trial is its own history, which is not used
def test_streptomycin_agrees_with_polr(data):
    """MASS's polr gives a log odds ratio of 1.693, with an SE of 0.375."""
    trial = pd.read_csv(data / "streptomycin.csv")
    model = cbf.GLM("rad_num ~ arm", trial, trial[trial.arm == "Control"], "ordinal")
    effect = cbf.fit(model, cbf.Fixed(0), **RUN).summary().iloc[0]
    assert effect["mean"] == pytest.approx(1.693, abs=0.1 * 0.375)
    assert effect.sd == pytest.approx(0.375, rel=0.06)


def test_reversing_the_scale_changes_only_signs():
    reversed_trial = TRIAL.changed(lambda study: study.assign(y=5 - study.y))
    plain, turned = (cbf.fit(trial.model(), cbf.Beta(2, 2), **QUICK) for trial in (TRIAL, reversed_trial))
    first, second = plain.log_marginal_likelihood, turned.log_marginal_likelihood
    assert abs(first - second) < 4 * np.hypot(first.se, second.se)
    mirrored = {"trt": "trt", "x": "x", **{f"cutpoint[{j}]": f"cutpoint[{4 - j}]" for j in (1, 2, 3)}}
    one, other = plain.summary().loc[list(mirrored)], turned.summary().loc[list(mirrored.values())]
    assert (np.abs(one["median"].values + other["median"].values) < 0.05 * one.sd.values).all()
    assert list(plain.summary().index) == [*mirrored, "delta"]


@pytest.mark.parametrize(
    "prior",
    [
        cbf.Fixed(0.5),
        *(
            pytest.param(prior, marks=[pytest.mark.slow, pytest.mark.exhaustive])
            for prior in (cbf.Beta(2, 2), cbf.MAP(), cbf.SAM(0.1), cbf.RobustMAP(), cbf.Commensurate())
        ),
    ],
    ids=str,
)
def test_two_categories_are_the_logistic_model(prior):
    trial = generated_trial("logistic", seed=1)
    fits = [cbf.fit(replace(trial, kind=kind).model(), prior, **RUN) for kind in ("logistic", "ordinal")]
    first, second = (fit.log_marginal_likelihood for fit in fits)
    assert abs(first - second) < 4 * np.hypot(first.se, second.se)
    one, other = (fit.summary() for fit in fits)
    for name, same, sign in (("trt", "trt", 1), ("x", "x", 1), ("Intercept", "cutpoint[0]", -1)):
        assert sign * other.loc[same, "median"] == pytest.approx(one.loc[name, "median"], abs=0.1 * one.sd[name])
        assert other.sd[same] == pytest.approx(one.sd[name], rel=0.06)


def test_with_two_categories_sam_has_the_logistic_models_weight():
    trial = generated_trial("logistic", seed=1, drift=0.5)
    model, other = (check_model(replace(trial, kind=kind).model()) for kind in ("logistic", "ordinal"))
    for prior in (cbf.SAM(0.1), cbf.SAM(0.7)):
        assert other.informative_weight(prior) == pytest.approx(model.informative_weight(prior))


def test_sams_weight_falls_with_drift_whichever_way_the_scale_runs():
    def weight(trial):
        return check_model(trial.model()).informative_weight(cbf.SAM(0.5))

    near, far = (generated_trial("ordinal", seed=1, size=300, drift=drift) for drift in (0, 1))
    assert weight(near) > 0.9 and weight(far) < 0.1
    assert weight(near.changed(lambda study: study.assign(y=5 - study.y))) == pytest.approx(weight(near))


@pytest.mark.slow
def test_a_fixed_weight_is_worth_its_share_of_the_history():
    trial = generated_trial("ordinal", seed=1, size=200)
    described = cbf.describe_prior(trial.model("trt"), cbf.Fixed(0.5), seed=1)
    assert described.effective_sample_size == pytest.approx(150, rel=0.06)
    assert described.summary().loc["control", "mean"] == pytest.approx(trial.historical.y.mean(), abs=0.02)


def test_the_formula_cannot_drop_the_intercept():
    with pytest.raises(cbf.InputError, match="Remove the 0 or the -1"):
        TRIAL.model("0 + trt + x")


def lettered(study):
    """The control arm is then not the formula's baseline, and x lies far from 0."""
    return study.assign(trt=study.trt.map({0: "Placebo", 1: "Active"}), x=study.x + 50)


@pytest.mark.parametrize("history", ["controls", "treated", "published"])
@pytest.mark.parametrize("coding", [lambda study: study, lettered], ids=["plain", "lettered"])
def test_truth_takes_the_control_arms_shares(history, coding):
    trial = replace(TRIAL, historical=TRIAL.historical.assign(trt=int(history == "treated"))).changed(coding)
    if history == "published":
        trial = replace(trial, historical=cbf.Published(effect=(-0.4, 0.2)))
    model = check_model(trial.model())
    effect, control = model.quantities[0], model.design.by_arm[0]

    def control_shares(values):
        return chances(cutpoints_of(values), control[:, 1:] @ [values[effect], values["x"]]).mean(axis=0)

    for shares in (SHARES, dict(list(SHARES.items())[1:])):
        values = model.true_values(shares | {effect: 0.7, "x": 0.3}, {})
        assert (values[effect], values["x"]) == pytest.approx((0.7, 0.3))
        np.testing.assert_allclose(control_shares(values), [0.1, 0.2, 0.3, 0.4], atol=1e-9)
    drifted = model.true_values(SHARES | {effect: 0.7, "x": 0.3}, {"Intercept": 0.25})
    np.testing.assert_allclose(cutpoints_of(drifted), np.subtract(cutpoints_of(values), 0.25))
    assert drifted[effect] == pytest.approx(0.7)


def test_truth_takes_any_of_the_cutpoints():
    model = check_model(TRIAL.model())
    before, after = model.true_values({"trt": 0.5}, {}), model.true_values({"trt": 0.5, "cutpoint[3]": 2.5}, {})
    assert cutpoints_of(after) == pytest.approx([*cutpoints_of(before)[:2], 2.5])
    assert "Intercept" not in after


@pytest.mark.parametrize(
    ("truth", "message"),
    [
        ({"cutpoint[1]": 3}, "must rise"),
        ({"control_share[1]": 0.2}, r"lacks control_share\[2\]"),
        (SHARES | {"control_share[1]": 10}, "not a percentage"),
        (SHARES | {"control_share[1]": 0}, "give a small one"),
        (SHARES | {"control_share[1]": 0.2}, "add up to 1.1"),
        (SHARES | {"cutpoint[1]": -2}, "sets both"),
    ],
)
def test_an_impossible_truth_is_refused(truth, message):
    with pytest.raises(cbf.InputError, match=message):
        cbf.simulate(TRIAL.model(), truth=truth, above=0, **RUN)


@pytest.mark.slow
def test_power_with_no_borrowing_is_whiteheads():
    """His variance of the log odds ratio is 12 / (n (1 - Σ p³)), with the shares p averaged over the arms."""
    planned = cbf.Planned(300, allocation={"trt": {0: 1, 1: 1}})
    model = cbf.GLM("y ~ trt", planned, TRIAL.historical, "ordinal")
    found = cbf.simulate(model, truth=SHARES | {"trt": 0.5}, above=0, priors=[cbf.Fixed(0)], trials=2000, **RUN)
    shares = chances(stats.logistic.ppf([0.1, 0.3, 0.6]), [0, 0.5]).mean(axis=0)
    power = stats.norm.cdf(0.5 * np.sqrt(300 * (1 - (shares**3).sum()) / 12) - 1.96)
    assert found.table.success.item() == pytest.approx(power, abs=3 * found.table.success_se.item())


def test_a_stored_result_keeps_its_cutpoints(tmp_path):
    posterior = cbf.fit(TRIAL.model(), cbf.Fixed(0.5), **QUICK)
    posterior.save(tmp_path / "fit.npz")
    loaded = cbf.load(tmp_path / "fit.npz")
    assert str(loaded) == str(posterior)
    assert loaded.probability("cutpoint[1]", below=-1) == posterior.probability("cutpoint[1]", below=-1)
