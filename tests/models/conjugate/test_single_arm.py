"""Single-arm trials of counts and of estimates, against closed forms, quadrature and enumeration."""

import html
import json
import re

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import expit, roots_jacobi

import cbf_stan as cbf
from cbf_stan._commands.cli import main
from cbf_stan._core.model_info import NOT_RANDOMIZED

pytestmark = pytest.mark.filterwarnings("ignore:.*is not randomized")

COUNTS = cbf.Binomial(None, (40, 200), treated=(17, 40))
MEANS = cbf.Normal(None, (1.0, 0.2), treated=(2.2, 0.4))
PLANNED_COUNTS = cbf.Binomial(None, (40, 200), treated=cbf.Planned(40))
PLANNED_MEANS = cbf.Normal(None, (1.0, 0.2), treated=cbf.Planned(25), sd=2)
RATES = (np.arange(4000) + 0.5) / 4000


def beta_nodes(a, b, count=200):
    """Return Gauss–Jacobi nodes and weights for a Beta(a, b) weight."""
    roots, weights = roots_jacobi(count, b - 1, a - 1)
    return (1 + roots) / 2, weights / weights.sum()


def power_prior_mass(deltas, weights, studies=((40, 200),)):
    """Return the control rate's prior mass at RATES, for `deltas` (nodes, studies)."""
    events, sizes = np.array(studies).T
    deltas = np.reshape(deltas, (len(weights), -1))
    return stats.beta.pdf(RATES[:, None], 1 + deltas @ events, 1 + deltas @ (sizes - events)) @ weights / len(RATES)


def benefit(mass, events, size=40, margin=0.0):
    """Return P(treated rate − control rate > margin) for each count."""
    events = np.atleast_1d(events)[:, None]
    return stats.beta.sf(RATES + margin, 1 + events, 1 + size - events) @ mass


def flat(text):
    return " ".join(str(text).split())


@pytest.mark.parametrize(
    ("prior", "deltas", "weights"),
    [
        (cbf.Fixed(0.5), [0.5], [1.0]),
        (cbf.Beta(1, 1), *beta_nodes(1, 1)),
        (cbf.Beta(0.5, 3), *beta_nodes(0.5, 3)),
        (cbf.RobustMAP(0.8), [1.0, 0.0], [0.8, 0.2]),
        (cbf.ControlPrior(beta=[(0.7, 41, 161), (0.3, 5, 17)]), [1.0, 0.1], [0.7, 0.3]),
    ],
)
def test_the_control_rate_keeps_its_prior(prior, deltas, weights):
    mass = power_prior_mass(deltas, weights)
    posterior = cbf.fit(COUNTS, prior)
    assert posterior.summary().loc["theta", "mean"] == pytest.approx(RATES @ mass, abs=1e-5)
    assert cbf.describe_prior(COUNTS, prior).summary().loc["theta", "mean"] == pytest.approx(RATES @ mass, abs=1e-5)
    assert posterior.probability("risk_difference", above=0.1) == pytest.approx(
        benefit(mass, 17, margin=0.1)[0], abs=2e-4
    )
    assert posterior.probability("odds_ratio", above=1) == pytest.approx(benefit(mass, 17)[0], abs=2e-4)
    assert posterior.log_marginal_likelihood == pytest.approx(-np.log(41))


@pytest.mark.parametrize("model", [COUNTS, MEANS])
def test_delta_keeps_its_prior(model):
    row = cbf.fit(model, cbf.Beta(2, 5)).summary().loc["delta"]
    assert row[["mean", "sd"]].tolist() == pytest.approx([2 / 7, stats.beta.std(2, 5)], abs=1e-6)


@pytest.mark.slow
def test_map_of_rates_against_a_grid():
    studies = [(23, 107), (12, 44), (19, 51)]
    logits, taus = np.linspace(-8, 8, 501), (np.arange(80) + 0.5) / 16
    likelihoods = np.array([stats.binom.pmf(*study, expit(logits)) for study in studies]).T
    mass = np.zeros(len(logits))
    for tau in taus:
        kernel = stats.norm.pdf(logits[:, None] - logits, scale=tau) * (logits[1] - logits[0])
        mass += stats.norm.pdf(tau) * (stats.norm.pdf(logits, 0, 2) * (kernel @ likelihoods).prod(axis=1)) @ kernel
    expected = 0.8 * stats.beta.sf(expit(logits), 18, 24) @ mass / mass.sum() + 0.2 * 18 / 42
    posterior = cbf.fit(cbf.Binomial(None, studies, treated=(17, 40)), cbf.MAP(0.8))
    assert posterior.probability("risk_difference", above=0) == pytest.approx(expected, abs=5e-4)


def test_map_of_one_mean_against_quadrature():
    # With one study and a flat prior on μ, τ keeps its prior, and the new mean has the variance SE² + 2τ².
    def given(tau):
        return stats.halfnorm.pdf(tau, scale=0.5) * stats.norm.cdf(1.2 / np.sqrt(0.2 + 2 * tau**2))

    probability = cbf.fit(MEANS, cbf.MAP(tau_scale=0.5)).probability("mean_difference", above=0)
    assert probability == pytest.approx(integrate.quad(given, 0, 6)[0], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("shapes", [(1, 1), (0.5, 0.5), (3, 1)])
def test_a_delta_for_each_study(shapes):
    nodes, weights = beta_nodes(*shapes, 40)
    deltas, weights = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2), np.outer(weights, weights).ravel()
    studies, prior = [(10, 60), (30, 100)], cbf.Beta(*shapes)
    counts = cbf.fit(cbf.Binomial(None, studies, treated=(17, 40), deltas="each"), prior)
    expected = benefit(power_prior_mass(deltas, weights, studies), 17)[0]
    assert counts.probability("risk_difference", above=0) == pytest.approx(expected, abs=1e-3)

    precisions = deltas * np.array([0.2, 0.3]) ** -2
    mean, variance = precisions @ [1.0, 1.4] / precisions.sum(axis=1), 1 / precisions.sum(axis=1)
    model = cbf.Normal(None, [(1.0, 0.2), (1.4, 0.3)], treated=(2.2, 0.4), deltas="each")
    means = cbf.fit(model, prior)
    expected = stats.norm.cdf((2.2 - mean) / np.sqrt(0.16 + variance)) @ weights
    assert means.probability("mean_difference", above=0) == pytest.approx(expected, abs=1e-3)
    assert means.summary().loc["delta[2]", "mean"] == pytest.approx(stats.beta.mean(*shapes), abs=2e-3)
    if shapes[0] >= 1:
        sd = np.sqrt(weights @ (variance + (mean - weights @ mean) ** 2))
        assert means.summary().loc["theta", "sd"] == pytest.approx(sd, rel=0.01)
    # The trial that was fitted is just at the level that equals its probability.
    simulated = cbf.simulate(model, truth={"theta_treated": 2.2}, above=0, level=expected, priors=[prior])
    assert simulated.table.success[0] == pytest.approx(0.5, abs=5e-3)


def difference_above(threshold, estimate, shapes, historical_se=0.2):
    """Return P(mean_difference > threshold) under a Beta prior on δ, by quadrature over δ's quantiles."""

    def given(share):
        variance = 0.16 + historical_se**2 / stats.beta.ppf(share, *shapes)
        return stats.norm.cdf((estimate - 1 - threshold) / np.sqrt(variance))

    return integrate.quad(given, 0, 1, points=[1e-6, 1e-4, 1e-2])[0]


@pytest.mark.parametrize(
    ("shapes", "historical_se"), [((1, 1), 0.2), ((0.5, 0.5), 0.002), ((0.2, 2), 0.2), ((3, 1), 2.0)]
)
def test_a_mean_keeps_the_heavy_tails_of_its_prior(shapes, historical_se):
    model, prior = cbf.Normal(None, (1.0, historical_se), treated=(2.2, 0.4)), cbf.Beta(*shapes)
    posterior = cbf.fit(model, prior)
    row = posterior.summary().loc["mean_difference"]
    expected = difference_above(0, 2.2, shapes, historical_se)
    assert posterior.probability("mean_difference", above=0) == pytest.approx(expected, abs=1e-4)
    assert difference_above(row.low, 2.2, shapes, historical_se) == pytest.approx(0.975, abs=1e-4)
    # The variance is in proportion to E[1 / δ], and the mean needs E[1 / √δ].
    a, b = shapes
    assert row.sd == pytest.approx(np.sqrt(0.16 + historical_se**2 * (a + b - 1) / (a - 1)) if a > 1 else np.inf, 1e-4)
    assert np.isnan(row["mean"]) == (a <= 0.5)
    simulated = cbf.simulate(model, truth={"theta_treated": 2.2}, above=row.low, priors=[prior]).table
    assert simulated.width[0] == pytest.approx(row.high - row.low, rel=2e-3)
    # Far in a heavy tail, the treated estimate has no say in the outcome.
    assert a < 0.5 or simulated.success[0] == pytest.approx(0.5, abs=2e-3)


def test_tipping_points():
    # 1.2 / √(0.16 + 0.04 / δ) = z
    tipping = cbf.tipping_point(MEANS, above=0)
    assert tipping.deltas == pytest.approx([0.04 / ((1.2 / stats.norm.ppf(0.975)) ** 2 - 0.16)], abs=1e-6)
    assert tipping.table.loc[0, ["probability", "low", "high"]].tolist() == [0.5, -np.inf, np.inf]
    (delta,) = cbf.tipping_point(COUNTS, above=0).deltas
    assert benefit(power_prior_mass([delta], [1.0]), 17)[0] == pytest.approx(0.975, abs=1e-4)


@pytest.mark.parametrize("side", ["above", "below"])
def test_simulated_means_against_closed_forms(side):
    model = cbf.Normal(None, (1.0, 0.2), treated=cbf.Planned(25), sd=2, treated_initial=(0, 3))
    sign = 1 if side == "above" else -1
    options = {"truth": {"mean_difference": sign}, "drift": [0.3], side: 0.1, "priors": [cbf.Fixed(0.5)]}
    row = cbf.simulate(model, **options).table.iloc[0]
    slope = 9 / 9.16
    estimate = stats.norm(slope * (1.3 + sign) - 1, slope * 0.4)
    reach = stats.norm.ppf(0.975) * np.sqrt(slope * 0.16 + 0.08)
    expected = {
        "success": estimate.sf(0.1 + reach) if side == "above" else estimate.cdf(0.1 - reach),
        "bias": estimate.mean() - sign,
        "rmse": np.hypot(estimate.mean() - sign, estimate.std()),
        "coverage": estimate.cdf(sign + reach) - estimate.cdf(sign - reach),
        "width": 2 * reach,
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected, abs=1e-6)


def test_simulated_counts_against_enumeration():
    events, mass = np.arange(41), power_prior_mass(*beta_nodes(1, 1))
    options = {"truth": {"risk_difference": 0.2}, "drift": [0.05], "above": 0, "priors": [cbf.Beta(1, 1)]}
    row = cbf.simulate(PLANNED_COUNTS, **options).table.iloc[0]
    chances, beyond_truth = stats.binom.pmf(events, 40, 0.45), benefit(mass, events, margin=0.2)
    assert row.success == pytest.approx(chances @ (benefit(mass, events) > 0.975), abs=1e-8)
    assert row.bias == pytest.approx(19 / 42 - RATES @ mass - 0.2, abs=1e-5)
    assert row.coverage == pytest.approx(chances @ (np.abs(beyond_truth - 0.5) < 0.475), abs=1e-8)


def test_a_design_of_counts_is_the_binomial_test_at_the_worst_drift():
    def least_count(size):
        return stats.binom.isf(0.025, size, 0.25) + 1

    aims = {"truth": {"risk_difference": 0.25}, "above": 0, "drift_range": (-0.05, 0.05)}
    found = cbf.design(PLANNED_COUNTS, **aims, priors=[cbf.Fixed(0.5), cbf.MAP(0.8)], power=0.9)
    sizes = np.arange(1, 120)
    reached = stats.binom.sf(least_count(sizes) - 1, sizes, 0.45) >= 0.9
    size, count = sizes[reached][0], least_count(sizes[reached][0])
    table = found.table
    assert table[["controls", "treated", "stays_from"]].to_numpy().tolist() == [[0, size, sizes[~reached][-1] + 1]] * 2
    assert table.patients_saved.isna().all()
    assert found.successes[["events_from", "events_to"]].to_numpy().tolist() == [[count, size]] * 2
    fails, succeeds = benefit(power_prior_mass([0.5], [1.0]), [count - 1, count], size)
    assert fails < table.level[0] < succeeds
    curve = found.by_drift.dropna()
    assert curve.type_i_error.tolist() == pytest.approx(stats.binom.sf(count - 1, size, 0.2 + curve.drift), abs=1e-7)
    before, past = map(float, re.search(r"Past 0.5 Fixed\(0.5\) (\S+) to (\S+)", flat(found)).groups())
    assert stats.binom.sf(count - 1, size, 0.2 + before) < 0.05 < stats.binom.sf(count - 1, size, 0.2 + past)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_design_of_means_is_the_z_test_at_the_worst_drift(sign):
    side = {"above" if sign == 1 else "below": 0}
    found = cbf.design(PLANNED_MEANS, truth={"mean_difference": sign}, **side, drift_range=(-0.3, 0.3), power=0.8)
    z = stats.norm.ppf(0.975)
    size = np.ceil((2 * (z + stats.norm.ppf(0.8)) / 0.7) ** 2)
    hurdle = 0.3 + z * 2 / size**0.5
    table = found.table.set_index("prior")
    assert table["size"].to_dict() == {"Pooling": size, "Fixed(0.5)": size, "Uniform": size}
    assert table.worst_drift.tolist() == pytest.approx([0.3 * sign] * 3)
    assert table.level["Pooling"] == pytest.approx(stats.norm.cdf(hurdle / np.sqrt(0.04 + 4 / size)), abs=2e-5)
    ends = found.successes["estimate_from" if sign == 1 else "estimate_to"]
    assert ends.tolist() == pytest.approx([1 + sign * hurdle] * 3, abs=1e-3)


def test_a_design_with_no_range_of_drift_says_so():
    aims = {"truth": {"mean_difference": 1}, "above": 0}
    assert "have not drifted at all" in flat(cbf.design(PLANNED_MEANS, **aims))
    assert "have not drifted at all" not in flat(cbf.design(PLANNED_MEANS, **aims, drift_range=(-0.1, 0.1)))


@pytest.mark.parametrize("model", [COUNTS, MEANS])
def test_priors_that_adapt_to_controls(model):
    for prior in (cbf.EmpiricalBayes(), cbf.SAM(0.1)):
        for analyse in (cbf.fit, cbf.describe_prior, lambda model, prior: cbf.simulate(model, above=0, priors=[prior])):
            with pytest.raises(cbf.InputError, match=r"no controls.*Fixed\(0.5\), Beta\(1, 1\) or MAP\(\)"):
                analyse(model, prior)
    for advised in (cbf.Fixed(0.5), cbf.Beta(1, 1), cbf.MAP()):
        (warning,) = cbf.fit(model, advised).warnings
        assert warning.startswith(NOT_RANDOMIZED)
    with pytest.warns(cbf.ReliabilityWarning, match="can't tell how much to borrow|not randomized"):
        calibration = cbf.calibrate(model, null=cbf.Beta(2, 2), grid=[cbf.Beta(6, 1)])
        simulated = cbf.simulate(
            model, above=0, priors=["CBF", cbf.Beta(2, 2)], null=cbf.Beta(2, 2), grid=[cbf.Beta(6, 1)]
        )
    assert calibration.prior == cbf.Beta(2, 2)
    assert all("So the null is kept" in result.warnings[-1] for result in (calibration, simulated))
    assert simulated.table.width[0] == pytest.approx(simulated.table.width[1])
    assert list(cbf.compare(model).posteriors) == ["Pooling", "Uniform", "Jeffreys", "Beta mixture", "RMAP"]


def test_a_control_arm_with_no_information():
    with pytest.raises(cbf.InputError, match="nothing is known of the control mean"):
        cbf.fit(MEANS, cbf.Fixed(0))
    for prior in (cbf.Fixed(0), cbf.RobustMAP(0)):
        with pytest.warns(cbf.ReliabilityWarning, match="no patient informs the control arm"):
            posterior = cbf.fit(COUNTS, prior)
        assert posterior.probability("risk_difference", above=0) == pytest.approx(18 / 42, abs=1e-4)


@pytest.mark.parametrize(("kind", "planned"), [(cbf.Binomial, PLANNED_COUNTS), (cbf.Normal, PLANNED_MEANS)])
def test_questions_that_need_controls_are_refused(kind, planned):
    with pytest.raises(cbf.InputError, match="Give its patients as treated"):
        kind(None, (1, 2))
    with pytest.raises(cbf.InputError, match="no outcome bears on it"):
        cbf.simulate(planned, effect="theta", above=0.1)
    with pytest.raises(cbf.InputError, match="takes current controls"):
        cbf.optimal_prior(planned, difference=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "analyse",
    [
        lambda: cbf.fit(COUNTS, cbf.MAP(0.8)),
        lambda: cbf.fit(MEANS, cbf.Beta(0.5, 0.5)),
        lambda: cbf.tipping_point(MEANS),
        lambda: cbf.simulate(PLANNED_MEANS, above=0, drift=[0, 0.2]),
        lambda: cbf.design(PLANNED_COUNTS, truth={"risk_difference": 0.3}, above=0, power=0.8),
    ],
)
def test_results_are_stored_and_their_reports_give_them_again(analyse, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = analyse()
    result.save("result.npz")
    assert str(cbf.load("result.npz")) == str(result)
    assert NOT_RANDOMIZED in flat(result)
    result.report("first.html")
    page = html.unescape((tmp_path / "first.html").read_text())
    assert NOT_RANDOMIZED in flat(page)
    names = {}
    exec(re.search(r"import cbf_stan as cbf.*?(?=result\.report)", page, re.DOTALL)[0], names)
    assert str(names["result"]) == str(result)


def test_commands_and_plans_leave_out_current(tmp_path, capsys):
    counts = ["--family", "binomial", "--historical", "40/200", "--above", "0", "--json"]
    assert main(["fit", *counts, "--treated", "17/40", "--prior", "Fixed(0.5)"]) == 0
    expected = benefit(power_prior_mass([0.5], [1.0]), 17)[0]
    assert json.loads(capsys.readouterr().out)["probability"]["value"] == pytest.approx(expected, abs=1e-4)
    assert main(["design", *counts[:-1], "--treated-size", "40", "--truth", "risk_difference=0.25"]) == 0
    assert f"Pooling {stats.binom.isf(0.025, 40, 0.2) + 1:.0f} to 40" in flat(capsys.readouterr().out)
    plan = (
        '[[analysis]]\nname = "arm"\nfamily = "normal"\nhistorical = "1,0.2"\ntreated = "2.2,0.4"\nprior = "Fixed(1)"'
    )
    (tmp_path / "plan.toml").write_text(plan)
    assert main(["batch", str(tmp_path / "plan.toml"), "--out", str(tmp_path / "out"), "--jobs", "1"]) == 0
    row = cbf.load(tmp_path / "out" / "arm" / "posterior.npz").summary().loc["mean_difference"]
    assert row[["mean", "sd"]].tolist() == pytest.approx([1.2, 0.2**0.5])


def test_a_tipping_point_takes_its_side_and_its_scale_from_where_there_are_controls():
    # Against the uniform initial prior alone, 17/40 would look like harm.
    assert "The conclusion P(risk_difference > 0)" in flat(cbf.tipping_point(COUNTS))
    low, high = cbf.tipping_point(MEANS).plot().axes[0].get_ylim()
    assert -5 < low < 0 and 2.1 < high < 7
