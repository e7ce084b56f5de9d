"""Several historical studies of a rate or a mean: the MAP prior, a δ for each, pasted mixtures and two normal arms."""

import itertools
import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, roots_jacobi

import cbf_stan as cbf
from cbf_stan._evidence.stan import Sampling
from cbf_stan._work.run import Run

pytestmark = pytest.mark.filterwarnings("ignore:.*disagree beyond chance")

# Baeten et al. 2013 and Hueber et al. 2012, as RBesT has them.
SPONDYLITIS = [(23, 107), (12, 44), (19, 51), (9, 39), (39, 139), (6, 20), (9, 78), (10, 35)]
CROHN = [(mean, 88 / size**0.5) for mean, size in [(-51, 74), (-49, 166), (-36, 328), (-47, 20), (-90, 25), (-54, 58)]]
CROHN_MAP = {"tau_scale": 44, "mean": 0, "mean_sd": 88}


def described(model, prior):
    return model._model.describe(prior, Sampling(), Run(1))


def five(table):
    return [table.mean, table.sd, *table.quantile(np.array([0.025, 0.5, 0.975]))]


def listed(row):
    return [row[name] for name in ("mean", "sd", "low", "median", "high")]


class TestMAP:
    @pytest.mark.parametrize(("name", "tolerance"), [("spondylitis", 2e-4), ("crohn", 0.03)])
    def test_the_reference(self, reference, name, tolerance):
        known = json.loads((reference / "map.json").read_text())[name]
        kind = cbf.Binomial if name == "spondylitis" else cbf.Normal
        settings = {key: known[key] for key in ("mean", "mean_sd", "tau_scale")}
        robust = cbf.MAP(0.8, **settings, vague_sd=known.get("vague", [0, None])[1])
        for case in known["posteriors"]:
            model = kind(case["current"], known["historical"])
            plain, mixed = (cbf.fit(model, prior) for prior in (cbf.MAP(**settings), robust))
            assert_allclose(five(plain._record.exact["theta"]), listed(case["map"]), atol=tolerance)
            assert_allclose(five(mixed._record.exact["theta"]), listed(case["robust"]), atol=tolerance)
            assert mixed.mixture.posterior_weight["informative"] == pytest.approx(case["robust_weight"], abs=1e-3)
        prior = described(model, cbf.MAP(**settings)).distributions
        assert_allclose(five(prior["theta"]), listed(known["prior"]), atol=tolerance)
        assert prior["tau"].mean == pytest.approx(known["tau_mean"], abs=tolerance)

    def test_effective_sample_sizes_are_rbest_s(self):
        rate = cbf.Binomial(cbf.Planned(6), SPONDYLITIS)
        sizes = [described(rate, cbf.MAP(weight)).effective_sample_size for weight in (1, 0.8)]
        assert sizes == pytest.approx([37.0, 26.0], abs=0.1)  # by quadrature; RBesT prints 38 and 27

    def test_a_mean_s_effective_sample_size_against_plain_grids(self):
        """RBesT prints 39, for the mixture that it fits to its draws."""
        tau, mu, x = np.arange(0.1, 250, 0.2), np.linspace(-200, 100, 601), np.linspace(-400, 300, 2801)
        mass = stats.norm.pdf(tau, 0, 44)[:, None] * stats.norm.pdf(mu, 0, 88)
        mass *= np.prod([stats.norm.pdf(mean, mu, np.hypot(se, tau)[:, None]) for mean, se in CROHN], axis=0)
        first, second = (mass @ mu**power / mass.sum(axis=1) for power in (1, 2))
        density = stats.norm.pdf(x[:, None], first, np.sqrt(second - first**2 + tau**2)) @ mass.sum(axis=1) / mass.sum()
        size = 88**2 * np.trapezoid(np.gradient(density, x) ** 2 / density, x)
        found = described(cbf.Normal(cbf.Planned(20), CROHN, sd=88), cbf.MAP(**CROHN_MAP))
        assert found.effective_sample_size == pytest.approx(size, abs=0.05)

    @pytest.mark.parametrize(("weight", "difference"), [(1, 0.30), (0.8, 0.37)])
    def test_rbest_s_design_has_its_power(self, weight, difference):
        model = cbf.Binomial(cbf.Planned(6), SPONDYLITIS, treated=cbf.Planned(24), treated_initial=cbf.Beta(0.5, 1))
        truths = [{"theta": 0.258, "risk_difference": difference + by} for by in (-0.01, 0.01)]
        short, enough = cbf.simulate(model, truth=truths, above=0, level=0.95, priors=[cbf.MAP(weight)]).table.success
        assert short < 0.8 < enough

    @pytest.mark.parametrize(
        ("current", "studies"),
        [((3, 30), [(0, 40), (1, 3), (6, 50)]), ((0, 10), [(0, 20), (0, 50)]), ((9, 10), [(2, 9)])],
    )
    def test_sparse_studies_against_weighted_draws_from_the_prior(self, current, studies):
        rng, count = np.random.default_rng(1), 400_000
        mu, tau = rng.normal(0, 2, count), np.abs(rng.normal(size=count))
        rates = expit(mu + tau * rng.normal(size=(len(studies) + 1, count)))
        weights = np.prod(
            [stats.binom.pmf(*data, rate) for data, rate in zip([current, *studies], rates, strict=True)], 0
        )
        weights /= weights.sum()
        posterior = cbf.fit(cbf.Binomial(current, studies), cbf.MAP(), seed=1)
        for name, values in (("theta", rates[0]), ("tau", tau)):
            mean, row = weights @ values, posterior.summary().loc[name]
            assert row["mean"] == pytest.approx(mean, abs=4 * np.linalg.norm(weights * (values - mean)))
            assert posterior._record.draws[name].mean() == pytest.approx(row["mean"], abs=4 * row["sd"] / 8000**0.5)

    def test_huge_studies_act_as_normal_estimates_of_their_logits(self):
        counts = [(200_000, 10**6), (230_000, 10**6), (190_000, 10**6), (2_000_000, 10**7)]
        logits = [(np.log(y / (n - y)), (1 / y + 1 / (n - y)) ** 0.5) for y, n in counts]
        rate = described(cbf.Binomial((1, 5), counts), cbf.MAP()).distributions
        logit = described(cbf.Normal((0, 1), logits), cbf.MAP(mean=0, mean_sd=2, tau_scale=1)).distributions
        assert_allclose(five(rate["theta"])[2:], expit(five(logit["theta"])[2:]), atol=1e-4)
        assert_allclose(five(rate["tau"]), five(logit["tau"]), rtol=2e-3)

    def test_the_default_for_a_mean_follows_its_units(self):
        small, large = (
            cbf.fit(cbf.Normal(np.array([-60, 14]) * by, np.array(CROHN) * by), cbf.MAP(0.8)) for by in (1, 1000)
        )
        assert_allclose(large.summary(), 1000 * small.summary(), rtol=1e-3, atol=1e-3)

    def test_it_joins_the_default_comparison_of_several_studies_only(self):
        assert "MAP" in cbf.compare(cbf.Binomial((10, 40), SPONDYLITIS)).posteriors
        assert "MAP" not in cbf.compare(cbf.Binomial((10, 40), (23, 107))).posteriors

    def test_sam_centres_on_its_informative_part(self):
        model = cbf.Binomial((14, 40), SPONDYLITIS)
        mean = described(model, cbf.MAP()).distributions["theta"].mean
        ratio = stats.binom.pmf(14, 40, mean) / stats.binom.pmf(14, 40, mean + 0.2)
        found, same = (cbf.fit(model, p) for p in (cbf.SAM(0.2, informative=cbf.MAP()), cbf.MAP(ratio / (1 + ratio))))
        assert_allclose(found.summary(), same.summary(), rtol=1e-6)


def by_tensor(model, prior, nodes=24):
    """log m, E[θ] and each E[δ], by Gauss–Jacobi quadrature over every δ at once."""
    x, w = roots_jacobi(nodes, prior.b - 1, prior.a - 1)
    settings = model._model.info.settings
    (first, second), (own, size) = np.array(settings["historical"], float).T, settings["current"]
    deltas = np.array(list(itertools.product((x + 1) / 2, repeat=len(first))))
    mass = np.prod(list(itertools.product(w / w.sum(), repeat=len(first))), axis=1)
    if settings["model"] == "Binomial":
        a, b = 1 + deltas @ first, 1 + deltas @ (second - first)
        terms, means = mass * stats.betabinom.pmf(own, size, a, b), (a + own) / (a + b + size)
    else:
        precision, pull = deltas @ second**-2, deltas @ (first / second**2)
        terms = mass * stats.norm.pdf(own, pull / precision, np.sqrt(size**2 + 1 / precision))
        means = (pull + own / size**2) / (precision + size**-2)
    return np.log(terms.sum()), terms @ means / terms.sum(), terms @ deltas / terms.sum()


class TestEach:
    @pytest.mark.parametrize("name", ["binomial", "spondylitis", "normal"])
    def test_the_reference(self, reference, name):
        known = json.loads((reference / f"several_{name}.json").read_text())
        model = (cbf.Normal if name == "normal" else cbf.Binomial)(known["current"], known["historical"], deltas="each")
        found = cbf.calibrate(model)
        both = found.table.merge(pd.DataFrame(known["hypotheses"]), on=["a", "b"], suffixes=("", "_known"))
        assert len(both) == 143
        assert_allclose(both.log_bf, both.log_bf_known, atol=0.002)
        if "selected" in known:
            assert found.prior == cbf.Beta(*known["selected"])
            # An outcome whose log Bayes factor is within the quadrature's error of 0 can fall on either side.
            criterion = found._record.criterion
            clear = np.abs(criterion.excess + criterion.observed[:, None]).min(axis=1) > 0.001
            assert clear.sum() > 100
            assert_allclose(both.survival[clear], both.survival_known[clear], atol=0.001)
        for shapes, row in known["posteriors"].items():
            posterior = cbf.fit(model, cbf.Beta(*map(float, shapes.split(","))))
            summary, theta = posterior.summary(), row["summary"]["theta"]
            assert posterior.log_marginal_likelihood == pytest.approx(row["log_marginal_likelihood"], abs=0.002)
            assert_allclose(summary.loc["theta", ["mean", "sd"]], [theta["mean"], theta["sd"]], atol=theta["sd"] / 100)
            assert_allclose(summary["mean"].filter(like="delta["), row["mean_deltas"], atol=0.001)

    @pytest.mark.parametrize(
        "model",
        [
            cbf.Binomial((4, 30), [(0, 40), (1, 3), (9, 50)], deltas="each"),
            cbf.Binomial((60, 100), [(20, 100), (90, 400)], deltas="each"),
            cbf.Binomial((0, 20), [(0, 30), (0, 60)], deltas="each"),
            cbf.Normal((3, 0.5), [(0, 0.3), (2.5, 0.2), (1, 2)], deltas="each"),
        ],
        ids=["sparse", "conflict", "no events", "normal"],
    )
    def test_against_a_tensor_rule(self, model):
        prior = cbf.Beta(3, 1.5)
        marginal, theta, deltas = by_tensor(model, prior, 40)
        posterior = cbf.fit(model, prior, seed=1)
        summary, found = posterior.summary(), posterior.log_marginal_likelihood
        assert found == pytest.approx(marginal, abs=found.se + 2e-4)
        assert summary.loc["theta", "mean"] == pytest.approx(theta, abs=summary.loc["theta", "sd"] / 100)
        assert_allclose(summary["mean"].iloc[1:], deltas, atol=0.002)
        drawn = np.array([posterior._record.draws[name].mean() for name in summary.index])
        assert_allclose((drawn - summary["mean"]) / summary["sd"] * 8000**0.5, 0, atol=4)

    def test_draws_of_delta_go_with_their_theta(self):
        draws = cbf.fit(cbf.Normal((0, 1), [(-1, 0.3), (1, 0.3)], deltas="each"), cbf.Beta(1, 1), seed=1)._record.draws
        first, second = draws["delta[1]"] / 0.09, draws["delta[2]"] / 0.09
        scores = (draws["theta"] - (second - first) / (1 + first + second)) * np.sqrt(1 + first + second)
        assert scores.std() == pytest.approx(1, abs=4 / 16000**0.5)

    def test_one_study_is_the_default_and_order_changes_nothing(self):
        one, default = (cbf.calibrate(cbf.Binomial((9, 40), [(23, 107)], deltas=way)) for way in ("each", "shared"))
        pd.testing.assert_frame_equal(one.table, default.table)
        first, second = (
            cbf.fit(cbf.Binomial((9, 40), SPONDYLITIS[:3][::step], deltas="each"), cbf.Beta(1, 1)) for step in (1, -1)
        )
        assert_allclose(first.summary().iloc[[0, 3, 2, 1]], second.summary(), rtol=1e-9)
        assert first.patients_borrowed == pytest.approx(first.summary()["mean"].iloc[1:] @ [107, 44, 51])

    @pytest.mark.parametrize(("treated", "printed"), [(750, [0.864, 0.032]), (900, [0.909, 0.031])])
    def test_bayesppd_s_power_and_type_i_error(self, treated, printed):
        model = cbf.Binomial(
            cbf.Planned(treated // 3),
            [(44, 535), (33, 304)],
            treated=cbf.Planned(treated),
            initial=cbf.Beta(1e-4, 1e-4),
            deltas="each",
        )
        truths = [{"theta": 0.092, "theta_treated": rate} for rate in (0.092, 0.133)]
        found = cbf.simulate(model, truth=truths, below=0.041, level=0.95, priors=[cbf.Beta(1, 1)]).table.success
        assert_allclose((found - printed) / np.sqrt(found * (1 - found) / 10_000), 0, atol=3)

    def test_too_many_studies_point_to_map(self):
        with pytest.raises(cbf.InputError, match="MAP"):
            cbf.Binomial((9, 40), [(3, 10)] * 21, deltas="each")

    def test_a_simulation_selects_and_fits_as_an_analysis_does(self):
        def model(events):
            return cbf.Binomial((events, 5), [(2, 20), (16, 30)], deltas="each")

        means = [cbf.fit(model(y), cbf.calibrate(model(y)).prior).summary().loc["theta", "mean"] for y in range(6)]
        found = cbf.simulate(model(0), truth={"theta": 0.4}, above=0.2, priors=["CBF"]).table
        assert found.bias[0] == pytest.approx(stats.binom.pmf(range(6), 5, 0.4) @ means - 0.4, abs=1e-4)


class TestPooling:
    def warned(self, model, prior):
        with warnings.catch_warnings(action="ignore"):
            return any('deltas="each"' in text and "MAP" in text for text in cbf.fit(model, prior).warnings)

    @pytest.mark.parametrize("model", [cbf.Binomial((10, 40), SPONDYLITIS), cbf.Normal((-60, 14), CROHN)])
    def test_only_priors_that_pool_disagreeing_studies_warn(self, model):
        assert all(self.warned(model, each) for each in (cbf.Beta(1, 1), cbf.Fixed(0.5), cbf.RobustMAP(0.8)))
        assert not any(self.warned(model, each) for each in (cbf.Fixed(0), cbf.MAP(0.8)))

    def test_alike_studies_and_separate_weights_do_not(self):
        assert not self.warned(cbf.Binomial((10, 40), [(23, 107), (12, 44), (0, 3)]), cbf.Beta(1, 1))
        assert not self.warned(cbf.Binomial((10, 40), [(5, 100), (40, 100)], deltas="each"), cbf.Beta(1, 1))


class TestPasted:
    PRIOR = cbf.ControlPrior(beta=[(0.6347368, 42.5096368, 77.2076132), (0.3652632, 7.1944649, 12.3741486)])

    def test_samprior_s_weight(self):
        posterior = cbf.fit(cbf.Binomial((10, 35), (1, 2)), cbf.SAM(0.2, informative=self.PRIOR))
        assert posterior.mixture.prior_weight["informative"] == pytest.approx(0.7900601, abs=1e-6)

    def test_the_posterior_is_the_updated_mixture(self):
        weights, a, b = np.array(self.PRIOR.beta).T
        weights = weights * stats.betabinom.pmf(10, 35, a, b)
        posterior = cbf.fit(cbf.Binomial((10, 35), (1, 2)), self.PRIOR)
        assert posterior.log_marginal_likelihood == pytest.approx(np.log(weights.sum()))
        below = weights @ stats.beta.cdf(0.3, a + 10, b + 25) / weights.sum()
        assert posterior.probability("theta", below=0.3) == pytest.approx(below, abs=1e-4)

    @pytest.mark.parametrize(
        ("model", "prior", "size"),
        [
            (cbf.Binomial((1, 5), (20, 100)), cbf.Fixed(0.5), 52),
            (cbf.Binomial((1, 5), (20, 100)), cbf.Fixed(0), 0),
            (cbf.Binomial((1, 5), (1, 2)), cbf.ControlPrior(beta=[(1, 4, 16)]), 20),
            (cbf.Normal((1, 5), (0, 1), historical_patients=60), cbf.Fixed(0.25), 15),
            (cbf.Normal((1, 5), (0, 1), sd=10), cbf.ControlPrior(normal=[(1, 3, 2)]), 25),
        ],
    )
    def test_a_conjugate_prior_is_worth_its_patients(self, model, prior, size):
        assert described(model, prior).effective_sample_size == pytest.approx(size, abs=0.01)

    def test_a_uniform_delta_gives_a_mean_the_tails_of_its_closed_form(self):
        found = described(cbf.Normal((1, 5), (0, 1), sd=10), cbf.Beta(1, 1)).distributions["theta"]
        delta = (np.arange(100_000) + 0.5) / 100_000
        assert stats.norm.cdf(found.quantile(np.array(0.975)) * delta**0.5).mean() == pytest.approx(0.975, abs=1e-4)
        assert found.sd == np.inf

    @pytest.mark.parametrize(
        ("make", "words"),
        [
            (lambda: cbf.ControlPrior(beta=[(4, 16, 1)]), "weight"),
            (lambda: cbf.ControlPrior(beta=[(0.5, 4, 16)]), "sum to 1"),
            (lambda: cbf.fit(cbf.Normal((1, 1), (0, 1)), TestPasted.PRIOR), "normal="),
            (lambda: cbf.fit(cbf.Binomial((1, 5), SPONDYLITIS), cbf.MAP(tau_scale=44)), "logit"),
            (lambda: cbf.Normal(cbf.Planned(20), (0, 1)), "Give sd"),
        ],
    )
    def test_bad_input(self, make, words):
        with pytest.raises(cbf.InputError, match=words):
            make()


class TestTwoNormalArms:
    def test_the_difference_at_a_fixed_weight(self):
        with pytest.warns(cbf.ReliabilityWarning, match="initial prior moves"):
            posterior = cbf.fit(cbf.Normal((1, 1), (0, 0.5), treated=(4, 2), treated_initial=(0, 2)), cbf.Fixed(0.25))
        assert_allclose(posterior.contrasts().loc["mean_difference", ["mean", "sd"]], [1.5, 2.5**0.5])
        assert posterior.probability("mean_difference", above=0) == pytest.approx(stats.norm.cdf(0.9**0.5), abs=1e-4)

    def test_success_at_a_fixed_weight(self):
        model = cbf.Normal(cbf.Planned(25), (0, 1), treated=cbf.Planned(100), sd=10)
        truths = [{"mean_difference": 0}, {"mean_difference": 4}]
        table = cbf.simulate(model, truth=truths, drift=[0, 1.3], above=0, priors=[cbf.Fixed(0.25)]).table
        # The control's posterior is N(estimate / 2, 2), so the statistic is normal with variance 1 + 1.
        shift = table.truth + table.drift / 2
        assert_allclose(table.success, stats.norm.cdf((shift - 1.959964 * 3**0.5) / 2**0.5), atol=5e-4)
        assert_allclose(table.bias, table.drift / 2, atol=1e-3)
        assert_allclose(table.width, 2 * 1.959964 * 3**0.5, rtol=1e-3)
