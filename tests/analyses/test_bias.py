"""The tipping point over a bias in the history, against closed forms, direct integration and explicit offsets."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.special import expit, log_expit

import cbf_stan as cbf
from benchmarks.cases import arms
from cbf_stan._commands.cli import main
from cbf_stan._evidence.normalizer import normalizer
from cbf_stan._math.arrays import group_error
from cbf_stan._models.front import check_model
from cbf_stan._models.regression.hierarchy import Hierarchy
from cbf_stan._work.run import Run

QUIET = {"seed": 1, "progress": False, "jobs": 1}
COUNTS = cbf.Binomial((12, 50), (30, 200), treated=(35, 100))
MEANS = cbf.Normal((0, 0.1), (0, 0.05), treated=(0.26, 0.1))
NOT_RANDOMIZED = "ignore:.*not randomized"


def over_bias(model, prior, effect=None, **rule):
    return cbf.tipping_point(model, effect, over="bias", prior=prior, **rule, **QUIET)


def at_bias(model, bias, prior, effect):
    return check_model(model).posterior_with_bias(bias, prior, effect, Run(1))


def words(result):
    return " ".join(str(result).split())


def normal_route(bias, control, history, treated):
    """P(treated mean > control mean) and the mean of δ, under a uniform prior on δ."""
    delta = np.exp(np.linspace(-30, 0, 6001))
    variance, centre = history[1] ** 2 / delta, history[0] - bias
    weight = delta * stats.norm.pdf(control[0], centre, np.sqrt(variance + control[1] ** 2))
    weight[-1] /= 2
    precision = 1 / variance + control[1] ** -2
    mean = (centre / variance + control[0] / control[1] ** 2) / precision
    chance = stats.norm.cdf((treated[0] - mean) / np.sqrt(1 / precision + treated[1] ** 2))
    return np.average(chance, weights=weight), np.average(delta, weights=weight)


LOGITS = np.linspace(-25, 25, 5001)


def kernel(events, size, logit):
    return events * log_expit(logit) + (size - events) * log_expit(-logit)


def counts_route(bias, control, events, sizes, weights, treated=(35, 100)):
    """P(treated rate > control rate), each power prior's posterior weight, and the rate's posterior on `LOGITS`."""
    log_priors = kernel(1, 2, LOGITS) + kernel(np.c_[events], np.c_[sizes], LOGITS + bias)
    priors = np.exp(log_priors - log_priors.max(axis=1, keepdims=True))
    joint = np.c_[weights] * priors / priors.sum(axis=1, keepdims=True) * np.exp(kernel(*control, LOGITS))
    joint /= joint.sum()
    above = stats.beta.sf(expit(LOGITS), 1 + treated[0], 1 + treated[1] - treated[0])
    return joint.sum(axis=0) @ above, joint.sum(axis=1), joint.sum(axis=0)


def gauss(count):
    """Nodes and weights for a uniform δ, dense near 0."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return ((nodes + 1) / 2) ** 3, weights * 1.5 * ((nodes + 1) / 2) ** 2


def test_a_fixed_weight_tips_where_the_closed_form_says():
    # At δ = 0.5 the control mean is normal, with precision 100 + 200 and mean -2b/3.
    expected = (stats.norm.ppf(0.975) * np.sqrt(0.01 + 1 / 300) - 0.26) * 1.5
    found = over_bias(MEANS, cbf.Fixed(0.5), above=0)
    assert found.points == pytest.approx([expected], abs=1e-5) and found.points[0].se == 0
    assert (found.over, found.prior) == ("bias", cbf.Fixed(0.5)) and "ratio" not in found.table
    assert f"lowered the historical patients' outcomes, the conclusion is lost from a difference of {expected:.3g}" in (
        words(found)
    )
    with pytest.raises(AttributeError, match="Use points"):
        _ = found.deltas


@pytest.mark.parametrize(
    ("treated", "sd", "story"),
    [
        (0.26, 1, "raised the historical patients' outcomes, the conclusion is lost from a difference of 1.7."),
        (0.33, 1, "then is regained from"),
        (0.20, 1, "raised the historical patients' outcomes, the conclusion is reached from"),
        # Both crossings lie between two of the usual biases.
        (0.36, 30, "then is regained from"),
    ],
)
def test_every_crossing_of_an_adaptive_prior_is_found(treated, sd, story):
    data = (0, 0.1), (0, 0.05), (treated, 0.1)
    found = over_bias(cbf.Normal(*data[:2], treated=data[2], sd=sd), cbf.Beta(1, 1), above=0)
    biases = np.linspace(-2.3, 2.3, 231)
    changes = biases[np.flatnonzero(np.diff([normal_route(bias, *data)[0] > 0.975 for bias in biases]))] + 0.01
    assert len(changes) == 2 and found.points == pytest.approx(changes, abs=0.011)
    for row in found.table.itertuples():
        assert (row.probability, row.mean_delta) == pytest.approx(normal_route(row.bias, *data), abs=2e-4)
    assert story in words(found)


def test_with_no_borrowing_a_bias_changes_nothing():
    found = over_bias(COUNTS, cbf.Fixed(0), above=0)
    assert found.points == () and np.ptp(found.table.probability) < 1e-6
    assert "is not reached with no bias" in words(found) and "No bias from an odds ratio of 0.1" in words(found)


@pytest.mark.parametrize(("control", "history"), [((12, 50), (30, 200)), ((0, 20), (1, 300)), ((60, 60), (400, 900))])
@pytest.mark.parametrize("bias", [-2.3, 0.4])
def test_counts_agree_with_direct_integration(control, history, bias):
    delta, weights = gauss(150)
    chance, mass, rate = counts_route(bias, control, delta * history[0], delta * history[1], weights)
    model = cbf.Binomial(control, history, treated=(35, 100))
    found = at_bias(model, bias, cbf.Beta(1, 1), "risk_difference")
    assert 1 - found.effect.below(0)[0] == pytest.approx(chance, abs=5e-5)
    assert found.mean_delta == pytest.approx(mass @ delta, rel=1e-4)
    assert found.effect.mean == pytest.approx(36 / 102 - rate @ expit(LOGITS), abs=1e-6)
    expected = 36 / 102 * rate @ (1 / expit(LOGITS)) if control[0] else np.inf
    assert at_bias(model, bias, cbf.Beta(1, 1), "risk_ratio").effect.mean == pytest.approx(expected, rel=1e-5)


def test_the_other_priors_on_counts_agree_with_direct_integration():
    chance = counts_route(-0.7, (12, 50), [30, 0], [200, 0], [0.8, 0.2])[0]
    assert at_bias(COUNTS, -0.7, cbf.RobustMAP(0.8), "odds_ratio").effect.below(1)[0] == pytest.approx(
        1 - chance, abs=5e-5
    )
    delta = np.linspace(0, 0.3, 301)
    best = delta[np.argmax(counts_route(0.7, (12, 50), 30 * delta, 200 * delta, 1 + 0 * delta)[1])]
    assert at_bias(COUNTS, 0.7, cbf.EmpiricalBayes(), "theta").mean_delta == pytest.approx(best, abs=0.001)
    delta, weights = (np.array(np.meshgrid(part, part)).reshape(2, -1) for part in gauss(20))
    chance = counts_route(-0.7, (12, 50), [30, 20] @ delta, [200, 80] @ delta, weights.prod(axis=0))[0]
    each = cbf.Binomial((12, 50), [(30, 200), (20, 80)], treated=(35, 100), deltas="each")
    found = at_bias(each, -0.7, cbf.Beta(1, 1), "risk_difference")
    assert found.effect.below(0)[0] == pytest.approx(1 - chance, abs=0.001)


def test_map_on_counts_with_no_heterogeneity_is_pooling_under_its_normal_prior():
    def density(logit):
        return np.exp(kernel(12, 50, logit) + kernel(30, 200, logit + 0.7) + 110) * stats.norm.pdf(logit, -1, 0.3)

    expected = integrate.quad(lambda x: expit(x) * density(x), -4, 1)[0] / integrate.quad(density, -4, 1)[0]
    found = at_bias(COUNTS, 0.7, cbf.MAP(1, mean=-1, mean_sd=0.3, tau_scale=0.001), "theta")
    assert found.effect.mean == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("prior", [cbf.Beta(0.5, 6), cbf.Fixed(1), cbf.RobustMAP(), cbf.MAP(0.7), cbf.EmpiricalBayes()])
@pytest.mark.parametrize("initial", [cbf.Beta(1, 1), cbf.Beta(0.02, 0.02)])
def test_with_no_bias_counts_give_the_usual_fit(prior, initial):
    model = cbf.Binomial((0, 15), (40, 2000), treated=(6, 30), initial=initial)
    found = at_bias(model, 0.0, prior, "risk_difference").effect
    row = cbf.fit(model, prior, **QUIET).summary().loc["risk_difference"]
    assert (found.mean, found.sd, *found.central(0.95)) == pytest.approx(
        row[["mean", "sd", "median", "low", "high"]].tolist(), abs=5e-5
    )


def study(size, treated_share, seed, bias=0.0):
    """Simulated patients with an outcome of each kind, whose column `bias` is for an explicit offset."""
    rng = np.random.default_rng(seed)
    x, treatment = rng.integers(0, 2, size), (np.arange(size) < treated_share * size).astype(int)
    eta = 0.4 * x - 0.6 * treatment
    time = rng.exponential(np.exp(-eta))
    outcomes = {"y": rng.binomial(1, expit(eta)), "count": rng.poisson(np.exp(eta)), "z": rng.normal(eta)}
    outcomes |= {"time": np.minimum(time, 2), "event": (time < 2).astype(int)}
    return pd.DataFrame({"x": x, "treatment": treatment, "bias": bias, "w": rng.uniform(0.2, 1, size), **outcomes})


def regression(outcome, kind, terms="", bias=0.0, studies=1, **options):
    formula, current = f"{outcome} ~ x + treatment{terms}", study(120, 0.6, 0).drop(columns="w")
    history = [study(150, 0, 1 + index, bias) for index in range(studies)]
    if outcome.startswith("Surv"):
        return cbf.Survival(formula, current, history, baseline=kind, **options)
    return cbf.GLM(formula, current, history, kind, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outcome", "kind", "prior", "options"),
    [
        ("y", "logistic", cbf.Beta(1, 1), {"weights": "w"}),
        ("count", "poisson", cbf.Beta(2, 1), {"initial_sd": 2}),
        ("z", "gaussian", cbf.Beta(1, 1), {}),
        *(
            pytest.param(*case, marks=pytest.mark.exhaustive)
            for case in [
                ("Surv(time, event)", "piecewise", cbf.Beta(1, 1), {}),
                ("Surv(time, event)", "weibull", cbf.Fixed(0.5), {"weights": "w"}),
                ("Surv(time, event)", "weibull", cbf.EmpiricalBayes(), {}),
                ("y", "logistic", cbf.Beta(1, 1), {"studies": 2, "deltas": "each"}),
                ("y", "logistic", cbf.MAP(0.8, mean=0, mean_sd=2), {"studies": 2}),
                ("y", "logistic", cbf.RobustMAP(), {}),
                ("y", "probit", cbf.Commensurate(), {}),
            ]
        ),
    ],
)
def test_a_regression_agrees_with_a_fit_that_has_the_bias_as_an_offset(outcome, kind, prior, options):
    chance, se = at_bias(regression(outcome, kind, **options), 0.5, prior, "treatment").effect.below(-0.4)
    explicit = cbf.fit(regression(outcome, kind, " + offset(bias)", 0.5, **options), prior, **QUIET)
    expected = explicit.probability("treatment", below=-0.4)
    assert 0.01 < chance < 0.99 and abs(chance - expected) < 4 * np.hypot(se, expected.se)


@pytest.fixture
def biased_problem(monkeypatch):
    """Gives the problem that a regression analyses at a bias, without analysing it."""

    def problem(model, bias, prior):
        monkeypatch.setattr(type(check_model(model)), "analyse_trial", lambda self, *_: (self.problem, 0.0, False))
        return at_bias(model, bias, prior, "treatment").effect

    return problem


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The exposure .bias. may be in different units")
@pytest.mark.parametrize(("outcome", "kind"), [("y", "logistic"), ("Surv(time, event)", "exponential")])
def test_the_normalizer_of_a_biased_history_agrees_with_a_fresh_one(outcome, kind, biased_problem):
    model, at = regression(outcome, kind, initial_mean=1, initial_sd=3), np.log([0.003, 0.05, 0.4, 1])
    fresh = check_model(regression(outcome, kind, " + offset(bias)", -2.0, initial_mean=1, initial_sd=3)).problem
    lent = biased_problem(model, -2.0, cbf.Beta(1, 1))
    assert lent.history_key != fresh.history_key
    estimates = normalizer(lent), normalizer(fresh, thorough=True)
    se = np.hypot(*(group_error(estimate.deviations_at(at)) for estimate in estimates))
    assert (np.abs(estimates[0](at) - estimates[1](at)) < 4 * se).all() and se.max() < 0.005
    assert np.abs(normalizer(lent)(at) - normalizer(check_model(model).problem)(at)).max() > 0.05


def test_a_bias_leaves_the_default_of_map_alone(biased_problem):
    model = regression("y", "logistic", studies=2)
    assert "mean 0 and SD 2" in str(Hierarchy(biased_problem(model, 0.5, cbf.MAP()), cbf.MAP()).description)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.filterwarnings(NOT_RANDOMIZED)
def test_a_single_arm_regression_tips_where_an_offset_puts_it_at_the_level(tmp_path):
    current, history = study(150, 1, 0), study(200, 0, 1)
    model = cbf.GLM("count ~ treatment", current, history, "poisson")
    found = over_bias(model, cbf.Fixed(0.5), below=0)
    (point,) = found.points
    assert "raised the historical patients' rate, the conclusion is lost from a rate ratio of" in words(found)
    assert found.table.ratio.tolist() == pytest.approx(np.exp(found.table.bias))
    for side, holds in ((-1, True), (1, False)):
        shifted = history.assign(bias=point + side * 4 * point.se)
        explicit = cbf.GLM("count ~ treatment + offset(bias)", current, shifted, "poisson")
        assert (cbf.fit(explicit, cbf.Fixed(0.5), **QUIET).probability("treatment", below=0) > 0.975) == holds
    assert 0 < point.se < 0.01
    cbf.fit(model, cbf.Fixed(0.5), **QUIET).report(tmp_path / "report.html", below=0)
    page = (tmp_path / "report.html").read_text()
    assert 'id="confounding"' in page and page.count(f"lost from a rate ratio of {np.exp(point):.3g}") == 2


def test_the_selected_prior_is_held_and_the_result_is_stored_drawn_and_reported(tmp_path):
    found = over_bias(MEANS, None, above=0)
    assert found.prior == cbf.calibrate(MEANS).prior and "which CBF selected with no bias" in words(found)
    found.save(tmp_path / "bias.npz")
    loaded = cbf.load(tmp_path / "bias.npz")
    assert (str(loaded), loaded.points, loaded.prior) == (str(found), found.points, found.prior)
    _, chance, delta = loaded.plot().axes
    marks = [line.get_xdata()[0] for line in chance.lines if line.get_label().startswith("Tipping point")]
    assert marks == list(found.points) and list(delta.lines[-2].get_ydata()) == found.table.mean_delta.tolist()
    loaded.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert 'id="confounding"' in page and 'id="borrowing"' not in page


@pytest.mark.slow
def test_the_command(tmp_path, capsys):
    flags = ["--family", "binomial", "--current", "12/50", "--historical", "30/200", "--treated", "35/100"]
    flags += ["--above", "0", "--out", str(tmp_path)]
    assert main(["tipping", *flags, "--over", "bias", "--prior", "Fixed(0.5)", "--json"]) == 0
    (point,) = json.loads(capsys.readouterr().out)["tipping_point"]["points"]
    assert counts_route(point["bias"], (12, 50), [15], [100], [1])[0] == pytest.approx(0.975, abs=2e-5)
    stored = cbf.load(tmp_path / "tipping_point.npz")
    assert point["ratio"] == pytest.approx(np.exp(stored.points[0])) and stored.plot().axes[0].get_xscale() == "log"
    assert main(["compare", *flags]) == 2 and "holds a tipping point from tipping" in capsys.readouterr().err
    assert main(["tipping", *flags]) == 0 and "delta = 0.114" in capsys.readouterr().out


def test_what_cannot_be_done_is_refused_with_advice():
    for arguments, message in [
        ({"over": "drift"}, "bias"),
        ({"prior": cbf.Fixed(1)}, 'give over="bias"'),
        ({"over": "bias", "prior": "uniform"}, "is not a prior"),
        ({"over": "bias", "prior": cbf.Commensurate()}, "does not apply"),
        ({"over": "bias", "prior": cbf.SAM(0.1)}, "RobustMAP"),
        ({"over": "bias", "prior": cbf.ControlPrior(normal=[(1, 0, 0.1)])}, "use MAP"),
    ]:
        with pytest.raises(cbf.InputError, match=message):
            cbf.tipping_point(MEANS, above=0, **arguments)
    # The priors that are advised give what a fit to the corrected history gives.
    for prior in (cbf.RobustMAP(), cbf.MAP()):
        expected = cbf.fit(cbf.Normal((0, 0.1), (-0.2, 0.05), treated=(0.26, 0.1)), prior).summary()
        found = at_bias(MEANS, 0.2, prior, "mean_difference").effect
        assert found.mean == pytest.approx(expected.loc["mean_difference", "mean"], abs=1e-9)


def test_a_probability_within_its_error_of_the_level_is_called_borderline():
    model = cbf.GLM("y ~ x", arms((18, 50), (10, 50)), arms((22, 60), (13, 60)), "logistic")
    level = over_bias(model, cbf.Fixed(0), "x", below=0, level=0.5).table.probability[0]
    with pytest.warns(cbf.ReliabilityWarning, match="With no bias.*borderline"):
        over_bias(model, cbf.Fixed(0), "x", below=0, level=level + 1e-5)


@pytest.mark.filterwarnings(NOT_RANDOMIZED)
def test_a_single_arm_estimate_tips_at_the_end_of_its_interval():
    model = cbf.Normal(None, (0, 0.05), treated=(0.4, 0.1))
    expected = stats.norm.ppf(0.975) * np.sqrt(0.1**2 + 0.05**2 / 0.5) - 0.4
    assert over_bias(model, cbf.Fixed(0.5), above=0).points == pytest.approx([expected], abs=1e-5)
    low = cbf.fit(model, cbf.Beta(6, 1)).summary().loc["mean_difference", "low"]
    found = over_bias(model, cbf.Beta(6, 1), above=0)
    assert found.points == pytest.approx([-low], abs=1e-5) and "delta adapts" not in words(found)


@pytest.mark.slow
@pytest.mark.filterwarnings(NOT_RANDOMIZED)
def test_single_arm_counts_and_their_report(tmp_path):
    model, (delta, weights) = cbf.Binomial(None, (30, 200), treated=(35, 100)), gauss(150)
    (point,) = over_bias(model, cbf.Beta(3, 1), above=0).points
    chance = counts_route(point, (0, 0), 30 * delta, 200 * delta, weights * delta**2)[0]
    assert chance == pytest.approx(0.975, abs=2e-5)
    cbf.fit(model, cbf.Beta(3, 1)).report(tmp_path / "report.html", above=0)
    assert f"lost from an odds ratio of {np.exp(point):.3g}" in (tmp_path / "report.html").read_text()
    cbf.fit(model, cbf.ControlPrior(beta=[(1, 15, 85)])).report(tmp_path / "report.html", above=0)
    assert "This report has no analysis of it" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("weights", ["w", None])
def test_a_randomized_trial_has_the_section_only_if_its_history_is_weighted(weights, tmp_path):
    model = regression("z", "gaussian", weights=weights)
    cbf.fit(model, cbf.Fixed(0.5), **QUIET).report(tmp_path / "report.html", below=0)
    assert ('id="confounding"' in (tmp_path / "report.html").read_text()) == bool(weights)


@pytest.mark.slow
def test_a_custom_model_is_refused_and_can_take_the_offset_as_a_column(tmp_path):
    (tmp_path / "offset.stan").write_text(
        """
        data { int N; vector[N] weight; vector[N] bias; array[N] int y; }
        parameters { real<lower=0, upper=1> rate; }
        model { for (n in 1:N) target += weight[n] * bernoulli_logit_lpmf(y[n] | logit(rate) + bias[n]); }
        generated quantities { array[N] int y_rep = bernoulli_logit_rng(logit(rate) + bias); }
        """
    )
    current, history = arms((12, 50))[["y"]].assign(bias=0.0), arms((30, 200))[["y"]].assign(bias=-0.5)
    model = cbf.CustomModel(tmp_path / "offset.stan", current, history, "y")
    with pytest.raises(cbf.InputError, match="an offset as a column"):
        over_bias(model, cbf.Fixed(1), "rate", above=0.2)
    found = cbf.fit(model, cbf.Fixed(1), **QUIET).probability("rate", below=0.22)
    assert abs(found - at_bias(COUNTS, -0.5, cbf.Fixed(1), "theta").effect.below(0.22)[0]) < 4 * found.se
