"""Several studies at their extremes: no events, tiny arms, and huge studies that conflict."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import roots_jacobi

import cbf_stan as cbf
from cbf_stan._models.conjugate import support

pytestmark = pytest.mark.filterwarnings("ignore:.*disagree beyond chance")


class TestEffectiveSize:
    @pytest.mark.parametrize("events", [0, 1, 100])
    def test_a_pooled_history_is_worth_its_patients_whatever_its_events(self, events):
        prior = cbf.describe_prior(cbf.Binomial(cbf.Planned(30), (events, 100)), cbf.Fixed(1))
        assert prior.effective_sample_size == pytest.approx(102, abs=0.01)

    @pytest.mark.parametrize("prior", [cbf.Beta(1, 1), cbf.RobustMAP(0.8)])
    def test_with_no_events_it_is_the_limit_of_nearby_priors(self, prior):
        at, near = (
            cbf.describe_prior(cbf.Binomial(cbf.Planned(30), (0, 100), initial=cbf.Beta(a, 1)), prior)
            for a in (1, 1 + 1e-9)
        )
        assert at.effective_sample_size == pytest.approx(near.effective_sample_size, abs=0.5)

    def test_it_is_never_negative(self):
        """With all shapes below 1 the ELIR of a mixture diverges to minus infinity, so it is withheld."""
        prior = cbf.ControlPrior(beta=[(0.5, 0.3, 0.3), (0.5, 0.9, 0.9)])
        description = cbf.describe_prior(cbf.Binomial(cbf.Planned(30), (1, 2)), prior)
        assert description.effective_sample_size is None
        assert "This prior has no effective sample size" in str(description)

    def test_a_u_shaped_component_counts_as_it_does_in_the_logit(self):
        """The ELIR is the components' mean a + b, less the information lost by not knowing the component."""

        def lost(rate):
            first, second = 0.5 * stats.beta.pdf(rate, 0.3, 0.3), 0.5 * stats.beta.pdf(rate, 3, 3)
            score_gap = (3 - 0.3) * (1 - 2 * rate)
            return first * second / (first + second) * score_gap**2 / (rate * (1 - rate))

        prior = cbf.ControlPrior(beta=[(0.5, 0.3, 0.3), (0.5, 3, 3)])
        size = cbf.describe_prior(cbf.Binomial(cbf.Planned(30), (1, 2)), prior).effective_sample_size
        assert size == pytest.approx((0.6 + 6) / 2 - integrate.quad(lost, 0, 1)[0], abs=0.01)


class TestVaguePart:
    def test_it_is_wider_than_the_map_prior_however_large_the_trial(self):
        model = cbf.Normal((0.2, 0.02), [(0, 0.05), (1, 0.05), (-1, 0.05), (0.5, 0.05)], sd=2)
        plain, robust, vague = (cbf.describe_prior(model, cbf.MAP(weight)) for weight in (1, 0.5, 0))
        assert vague.summary().sd["theta"] == pytest.approx(3 * plain.summary().sd["theta"])
        assert robust.effective_sample_size < plain.effective_sample_size
        assert cbf.describe_prior(model, cbf.MAP(0, vague_sd=0.3)).summary().sd["theta"] == pytest.approx(0.3)

    def test_beside_a_pasted_prior_it_ignores_the_history(self):
        prior = cbf.SAM(1, informative=cbf.ControlPrior(normal=[(1, 0, 0.3)]))
        first, second = (cbf.fit(cbf.Normal((0.8, 0.3), history), prior) for history in [(0, 0.1), (5, 100)])
        assert_allclose(first.summary(), second.summary())


@pytest.mark.parametrize(("size", "rate"), [(3, 0.4), (20, 0.08), (100, 0.015)])
def test_sparse_studies_that_agree_are_seldom_said_to_disagree(size, rate):
    counts = np.random.default_rng(1).binomial(size, rate, (600, 20))
    warned = [bool(cbf.Binomial((1, 5), [(y, size) for y in row])._model.info.heterogeneity) for row in counts.tolist()]
    assert np.mean(warned) < 0.05 + 3 * (0.05 * 0.95 / 600) ** 0.5


def tails(current, studies, prior, points):
    """θ's posterior distribution function, by Gauss–Jacobi quadrature over every δ at once."""
    x, w = roots_jacobi(150 if len(studies) == 2 else 40, prior.b - 1, prior.a - 1)
    index = np.indices([len(x)] * len(studies)).reshape(len(studies), -1).T
    events, sizes = np.array(studies).T
    a, b = 1 + (x[index] + 1) / 2 @ events, 1 + (x[index] + 1) / 2 @ (sizes - events)
    mass = w[index].prod(axis=1) * stats.betabinom.pmf(*current, a, b)
    return stats.beta.cdf(points[:, None], a + current[0], b + current[1] - current[0]) @ mass / mass.sum()


class TestEach:
    LEVELS = np.array([0.025, 0.5, 0.975])

    @pytest.mark.parametrize(
        ("current", "studies"),
        [
            ((30, 100), [(10_000, 100_000), (30, 100), (2, 3)]),
            ((12, 100), [(3000, 30_000), (2, 3)]),
            ((150, 500), [(400, 2000), (800, 2000)]),
        ],
    )
    def test_quantiles_with_large_studies(self, current, studies):
        prior = cbf.Beta(6, 0.5)
        posterior = cbf.fit(cbf.Binomial(current, studies, deltas="each"), prior)
        found = tails(current, studies, prior, posterior._record.exact["theta"].quantile(self.LEVELS))
        assert_allclose(found, self.LEVELS, atol=0.002)

    def test_a_posterior_that_the_lattice_cannot_resolve_is_not_silent(self, monkeypatch):
        monkeypatch.setattr(support, "_WORTH_REFINING", 0)
        model = cbf.Binomial((300, 1000), [(2000, 10_000), (4000, 10_000)], deltas="each")
        with pytest.warns(cbf.ReliabilityWarning, match="posterior probabilities"):
            cbf.fit(model, cbf.Beta(6, 0.5))

    def test_the_lattice_s_error_is_not_called_monte_carlo(self):
        text = str(cbf.fit(cbf.Binomial((9, 40), [(23, 107), (12, 44)], deltas="each"), cbf.Beta(1, 1)))
        assert "(quadrature error" in text and "Monte Carlo" not in text


def test_a_map_posterior_speaks_of_no_delta_and_states_its_vague_part():
    model = cbf.Normal((-52, 20), [(-51, 10), (-49, 7)], sd=88)
    text = " ".join(str(cbf.fit(model, cbf.MAP(0.8, vague_sd=88))).split())
    assert "one delta" not in text and "vague part has SD 88" in text
    assert "one delta" in str(cbf.fit(model, cbf.Fixed(1)))
