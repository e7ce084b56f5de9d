"""The selection of a prior from tables of marginal likelihoods, against the calibration of each estimate in full."""

import numpy as np
import pytest
from pytest import approx

import cbf_stan as cbf
from cbf_stan._core.rule import Rule
from cbf_stan._evidence.settings import CalibrationSettings
from cbf_stan._models.conjugate.exact_trials import Analyst
from cbf_stan._models.conjugate.normal_marginals import MarginalTables
from cbf_stan._models.conjugate.normal_operating import NormalAnalysis, quantiles
from cbf_stan._models.conjugate.normal_selection import NormalSelector
from cbf_stan._models.front import check_model
from cbf_stan._models.trials import AnalysisPlan
from cbf_stan._work.run import Run

GRID = [cbf.Beta(a, b) for a in (0.5, 2, 6) for b in (0.5, 3, 6)]


def analyst_of(historical, deltas="shared", **settings):
    """Return the analyst of a current estimate whose standard error is 0.5."""
    model = check_model(cbf.Normal((1.0, 0.5), historical, deltas=deltas))
    plan = AnalysisPlan(("CBF",), Rule("theta", "above", 0.0, 0.975), CalibrationSettings.checked(**settings))
    return Analyst(model, plan)


def in_full(analyst, place):
    return analyst.choose(analyst.model.historical_estimate + analyst.model.se * place)


@pytest.mark.parametrize(
    ("historical", "settings"),
    [
        ((0.2, 0.1), {}),
        ((0.2, 0.001), {"grid": GRID}),
        ((0.2, 2.0), {"grid": GRID, "hpdi": 0.5}),
        ((0.2, 0.2), {"grid": GRID, "null": cbf.Beta(2, 2), "hpdi": 0.95}),
        ((0.2, 0.1), {"grid": [cbf.Beta(300, 1), cbf.Beta(200, 20)]}),
        ([(0.2, 0.2), (0.7, 0.3)], {"grid": GRID, "deltas": "each"}),
    ],
)
def test_the_choice_is_that_of_a_full_calibration(historical, settings):
    analyst = analyst_of(historical, **settings)
    selector = NormalSelector(analyst, analyst.model)
    places = [0.0, *np.linspace(0.4, 3.4, 11), -1.45, -2.2, 7.0, -16.0, 60.0]
    assert [selector.choose(place) for place in places] == [in_full(analyst, place) for place in places]


def test_the_choice_changes_where_that_of_a_full_calibration_does():
    analyst = analyst_of((0.2, 0.1))
    selector = NormalSelector(analyst, analyst.model)
    places = np.arange(1, 3, 1 / 8)
    changes = np.flatnonzero(np.diff([selector.choose(place) for place in places]))
    assert len(changes) > 3
    for low, high in zip(places[changes], places[changes + 1], strict=True):
        first = selector.choose(low)
        while high - low > 2**-14:
            middle = (low + high) / 2
            low, high = (middle, high) if selector.choose(middle) == first else (low, middle)
        assert in_full(analyst, low) == first != in_full(analyst, high)


def test_the_tables_give_the_bayes_factors_and_the_predictive_density():
    analyst, place = analyst_of((0.2, 0.1), grid=GRID), 1.7
    model, support = analyst.model.with_outcome(0.2 + 0.5 * place), analyst.selection_support
    outcomes, weights, log_bayes_factors = support.replicates(model)
    # The first bin is wider than the rest, and is left out.
    distances, weights = (outcomes[1:] - 0.2) / 0.5, weights[:, 1:]
    window = MarginalTables(model, support).window(-distances[-1], distances[-1])
    assert window.interpolator(distances)(window.log_bayes_factors) == approx(log_bayes_factors[1:].T, abs=1e-6)
    density = sum(
        np.exp(window.interpolator((place + side) / 2)(window.log_pair_marginals) - (side - place) ** 2 / 4)
        for side in (distances, -distances)
    )
    expected = weights / weights.sum(axis=1, keepdims=True)
    assert density / density.sum(axis=1, keepdims=True) == approx(expected, rel=1e-5)


def test_there_is_no_table_of_a_stretch_that_is_too_wide_or_too_rough():
    analyst = analyst_of((0.2, 1e-3), grid=[cbf.Beta(300, 1)], null=cbf.Beta(200, 1))
    tables = MarginalTables(analyst.model, analyst.selection_support)
    assert tables.window(-5, 5) is not None
    assert tables.window(-500, 500) is None
    assert tables.window(60, 110) is None


def test_an_estimate_with_no_table_is_calibrated_in_full(monkeypatch):
    analyst = analyst_of((0.2, 0.1), grid=GRID)
    monkeypatch.setattr(MarginalTables, "window", lambda *_: None)
    assert NormalSelector(analyst, analyst.model).choose(-4.0) == in_full(analyst, -4.0)


def test_hurdles_below_the_history_mirror_those_above():
    model = check_model(cbf.Normal((1.0, 0.5), (0.2, 0.2), treated=(1.0, 0.4)))
    rule = Rule("mean_difference", "above", 0.0, 0.975)
    plan = AnalysisPlan((cbf.Beta(2, 1),), rule, CalibrationSettings.checked())
    analysis = NormalAnalysis(model, plan, [{"theta": 0.2}], 3, Run(0))
    (boundary,) = analysis.operating().boundaries
    components, weights, _ = analysis.posterior(plan.priors[0], boundary.panels[0, 0], 0)
    assert boundary.values[0, 0, 25:-25] == approx(quantiles(components, weights)[25:-25], abs=1e-5)
