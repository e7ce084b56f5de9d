"""`simulate`, `design` and `fit` agree on Binomial and Normal, in any unit, and say where a better result fails."""

import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate, optimize, stats

import cbf_stan as cbf

GRID = [cbf.Beta(6, 0.5), cbf.Beta(0.5, 6)]
QUIET = {"jobs": 1, "progress": False}
REVERSAL = "a better result can fail"
allow_reversals = pytest.mark.filterwarnings(f"ignore:.*{REVERSAL}")


def generated_design(seed, unit=1.0):
    """Return a model, the arguments that both functions take, a truth to detect, and a range of drift."""
    rng, two_arms, normal = np.random.default_rng(seed), seed % 2, seed % 4 < 2
    sign, side = (1, "above") if rng.random() < 0.5 else (-1, "below")
    controls, treated = (cbf.Planned(int(size)) for size in rng.integers(20, 50, 2))
    treated = treated if two_arms else None
    if normal:
        past = rng.normal() * unit
        model = cbf.Normal(controls, (past, rng.uniform(0.08, 0.2) * unit), treated=treated, sd=unit)
    else:
        past = (events := int(rng.integers(35, 65))) / 100
        model = cbf.Binomial(controls, (events, 100), treated=treated)
    step = (0.4 if normal else 0.2) * unit
    threshold = 0.0 if two_arms else past + rng.uniform(-0.2, 0.2) * step
    effect = ("mean_difference" if normal else "risk_difference") if two_arms else "theta"
    priors = [cbf.Beta(1, 1), cbf.Fixed(round(rng.random(), 2)), [cbf.RobustMAP(), cbf.SAM(step)][seed // 4 % 2]]
    shared = {side: threshold, "effect": effect, "priors": priors + ["CBF"] * (seed in (2, 3)), "grid": GRID}
    truths = [{effect: threshold}, {effect: threshold + sign * step}]
    return model, shared | QUIET, truths, (-step / 4 * two_arms, step / 4 * two_arms)


@allow_reversals
@pytest.mark.parametrize("seed", range(8))
def test_simulate_and_design_agree(seed):
    model, shared, (null, truth), _ = generated_design(seed)
    fixed = cbf.design(model, truth=truth, level=0.9, **shared).table
    simulation = cbf.simulate(model, truth=[null, truth], level=0.9, **shared)
    assert list(simulation.table.success) == approx([*fixed.type_i_error, *fixed.power], abs=2e-6)
    held, threshold = cbf.design(model, truth=truth, alpha=0.05, **shared).table, simulation.threshold(0.05)
    if isinstance(model, cbf.Binomial):
        assert list(threshold.type_i_error) == approx(list(held.type_i_error), abs=1e-8)
    else:  # a design rounds its level up by at most a thousandth of its distance from 1
        gaps = held.level.to_numpy() - threshold.level.to_numpy()
        assert ((gaps > -2e-6) & (gaps < (1 - held.level) / 999 + 2e-6)).all()


@allow_reversals
@pytest.mark.parametrize(("seed", "unit"), [(4, 1e-9), (5, 1e-15), (8, 1e12)])
def test_a_change_of_unit_changes_nothing(seed, unit):
    tables = []
    for scale in (1.0, unit):
        model, shared, truths, drifts = generated_design(seed, scale)
        simulation = cbf.simulate(model, truth=truths, drift=sorted(set(drifts)), **shared)
        design = cbf.design(model, truth=truths[1], drift_range=drifts, **shared).table
        measures = simulation.table[["null", "success", "coverage"]].assign(rmse=simulation.table.rmse / scale)
        lowest = simulation.threshold(0.025, drift_range=(drifts[0], 0)).level
        tables.append([*measures.to_numpy(float).ravel(), *lowest, *design.level, *design.power])
        assert f"{truths[1][shared['effect']]:.4g}" in str(simulation)
    assert tables[1] == approx(tables[0], abs=1e-5)


def test_a_change_of_unit_changes_no_truth_of_a_linear_model():
    rng, tables = np.random.default_rng(1), []
    history = pd.DataFrame({"y": rng.normal(3, 1, 80), "arm": np.arange(80) % 2})
    for unit in (1.0, 1e-9, 1e9):
        scaled = history.assign(y=history.y * unit)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cbf.ReliabilityWarning)  # of so few trials, and of the initial prior's unit
            model = cbf.GLM("y ~ arm", scaled.assign(y=scaled.y[::-1].to_numpy()), scaled, "gaussian")
            truths = [{"arm": 0}, {"arm": 0.4 * unit}, {"mean_difference": 0}, {"mean_difference": 0.4 * unit}]
            options = {"above": 0, "priors": [cbf.Fixed(0)], "trials": 2, "seed": 1, **QUIET}
            for effect in ("arm", "mean_difference"):
                tables.append(cbf.simulate(model, truth=truths, effect=effect, drift=[0.3 * unit], **options).table)
                assert list(tables[-1].null) == [True, False, True, False]
                assert list(tables[-1].truth / unit) == approx([0, 0.4, 0, 0.4])
            with pytest.raises(cbf.InputError, match="contradict"):
                cbf.simulate(model, truth={"arm": 0.4 * unit, "mean_difference": 0.1 * unit}, effect="arm", **options)


@pytest.mark.parametrize("treated", [None, (0, 0.7), (0, 0.02), (0, 30)])
def test_a_normal_type_i_error_is_exact(treated):
    model = cbf.Normal((0, 1), (0.37, 0.5), treated=treated)
    truth = {"mean_difference" if treated else "theta": 0}
    result = cbf.simulate(model, truth=truth, above=0, level=0.8, priors=[cbf.Fixed(0)], **QUIET)
    assert [result.table.success[0], result.table.coverage[0]] == approx([0.2, 0.95], abs=1e-6)
    assert result.threshold(0.2).level.iloc[0] == approx(0.8, abs=1e-6)


@pytest.mark.parametrize("treated_se", [0, 0.8])
def test_a_mixture_prior_against_direct_integration(treated_se):
    weights, means, sds = np.array([[0.7, 0.3], [0, 0], [0.3, 4]])
    variances = 1 / (1 + sds**-2.0)

    def above(estimate, treated, threshold):
        posterior = weights * stats.norm.pdf(estimate, means, np.hypot(1, sds))
        centres = treated - variances * estimate if treated_se else variances * estimate
        return posterior @ stats.norm.sf(threshold, centres, np.sqrt(variances + treated_se**2)) / posterior.sum()

    def chance(threshold, level):
        if not treated_se:
            return stats.norm.sf(optimize.brentq(lambda x: above(x, 0, threshold) - level, -20, 20), 1.3)
        grid = np.linspace(-5.7, 8.3, 57)
        hurdles = [optimize.brentq(lambda t, x=x: above(x, t, threshold) - level, -30, 30) for x in grid]
        return integrate.trapezoid(stats.norm.pdf(grid, 1.3) * stats.norm.sf(hurdles, 3.3, treated_se), grid)

    model = cbf.Normal((0, 1), (0, 1), treated=(0, treated_se) if treated_se else None)
    prior = cbf.ControlPrior(normal=np.column_stack([weights, means, sds]).tolist())
    truth = {"theta": 1.3} | ({"mean_difference": 2} if treated_se else {})
    row = cbf.simulate(model, truth=truth, above=0, level=0.9, priors=[prior], **QUIET).table.iloc[0]
    coverage = chance(row.truth, 0.025) - chance(row.truth, 0.975)
    assert [row.success, row.coverage] == approx([chance(0, 0.9), coverage], abs=1e-5)


@pytest.mark.parametrize("margin", [-1e-7, 1e-7])
def test_an_outcome_at_the_level_falls_on_its_own_side(margin):
    def probability(controls, treated):
        def integrand(rate):
            return stats.beta.pdf(rate, 11 + controls, 71 - controls) * stats.beta.sf(rate, 1 + treated, 41 - treated)

        return integrate.quad(integrand, 0, 1, epsabs=1e-12)[0]

    model = cbf.Binomial(cbf.Planned(30), (20, 100), treated=cbf.Planned(40))
    options = {"truth": {"risk_difference": 0.2}, "above": 0, "priors": [cbf.Fixed(0.5)], **QUIET}
    design = cbf.design(model, level=probability(6, 15) + margin, **options)
    assert design.successes.query("control_events == 6").events_from.item() == (16 if margin > 0 else 15)
    simulation = cbf.simulate(model, level=probability(6, 15) + margin, **options)
    assert simulation.table.success[0] == approx(design.table.power[0], abs=1e-8)


@pytest.mark.parametrize("margin", [-1e-7, 1e-7])
def test_a_truth_at_the_end_of_an_interval_is_covered_or_not(margin):
    events = np.arange(31)
    low, high = stats.beta.ppf([[0.025], [0.975]], 1 + events, 31 - events)
    truth, prior = low[14] + margin, cbf.ControlPrior(beta=[(1, 1, 1)])
    table = cbf.simulate(
        cbf.Binomial(cbf.Planned(30), (5, 20)), truth={"theta": truth}, above=0.2, priors=[prior]
    ).table
    assert table.coverage[0] == approx(stats.binom.pmf(events, 30, truth) @ ((low <= truth) & (truth <= high)))


def test_every_count_is_integrated_under_map():
    model = cbf.Binomial(cbf.Planned(100), (20, 100))
    design = cbf.design(model, truth={"theta": 0.32}, above=0.2, priors=[cbf.MAP()], **QUIET)
    assert design.table.power[0] == approx(stats.binom.sf(stats.binom.isf(0.025, 100, 0.2), 100, 0.32))


def test_a_vast_history_is_integrated():
    model = cbf.Binomial(cbf.Planned(20), (2 * 10**7, 10**8), treated=cbf.Planned(20))
    table = cbf.simulate(model, above=0, level=0.9, priors=[cbf.Fixed(1)], **QUIET).table
    events = np.arange(21)
    succeeds = stats.beta.sf(0.2, 1 + events, 21 - events) > 0.9
    assert table.success[0] == approx(stats.binom.pmf(events, 20, 0.2) @ succeeds)


@pytest.mark.parametrize(
    ("sign", "side", "prior"),
    [pytest.param(1, "above", "CBF", marks=pytest.mark.slow), (-1, "below", cbf.EmpiricalBayes())],
)
def test_a_design_shows_where_a_better_estimate_fails(sign, side, prior, tmp_path):
    history, options = (sign * 0.48, 0.12), {"truth": {"theta": sign * 0.48}, side: 0, "grid": GRID, **QUIET}
    model = cbf.Normal(cbf.Planned(92), history, sd=4.1)
    with pytest.warns(cbf.ReliabilityWarning, match=f"Under Adaptive, {REVERSAL}"):
        design = cbf.design(model, priors={"Adaptive": prior, "None": cbf.Fixed(0)}, **options)
    assert len(design.warnings) == 1
    level, region = design.table.level[0], design.successes.query("prior == 'Adaptive'")
    ends = region[["estimate_from", "estimate_to"]].to_numpy()
    assert len(ends) == 2
    for estimate in (ends[np.isfinite(ends)][:, None] + [-2e-4, 2e-4]).ravel():
        trial = cbf.Normal((estimate, 4.1 / 92**0.5), history)
        posterior = cbf.fit(trial, cbf.calibrate(trial, grid=GRID).prior if prior == "CBF" else prior, draws=50)
        inside = ((ends[:, 0] < estimate) & (estimate < ends[:, 1])).any()
        assert (posterior.probability("theta", **{side: 0}) > level) == inside
    loaded, end = cbf.load(design.save(tmp_path / "design.npz")), f"{ends[np.isfinite(ends)][1]:.4g}"
    assert loaded.successes.equals(design.successes)
    assert end in str(loaded)
    if sign < 0:
        assert end in loaded.report(tmp_path / "design.html").read_text(encoding="utf-8")
        with pytest.warns(cbf.ReliabilityWarning, match=REVERSAL):
            simulation = cbf.simulate(model, level=level, priors=[prior], **options)
        assert cbf.load(simulation.save(tmp_path / "simulation.npz")).warnings == simulation.warnings


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (cbf.Binomial(cbf.Planned(40), (300, 1000), treated=cbf.Planned(400)), {"risk_difference": 0.1}),
        (cbf.Normal((0, 1), (0, 0.1), treated=(0, 0.2)), {"mean_difference": 0.7}),
    ],
)
def test_fewer_responses_among_the_controls_can_fail(model, truth):
    """A control arm that does a little worse than the history stops the borrowing, which widens the interval."""
    binomial = isinstance(model, cbf.Binomial)
    options = {"truth": truth, "above": 0, "level": 0.995, "priors": [cbf.EmpiricalBayes(), cbf.Fixed(0.5)], **QUIET}
    with pytest.warns(cbf.ReliabilityWarning, match=f"{REVERSAL}: with a treated"):
        design = cbf.design(model, **options)
    assert len(design.warnings) == 1
    assert "Where a better result can fail" in str(design)
    needed = design.successes.groupby("prior", sort=False)["events_from" if binomial else "estimate_from"]
    assert list(needed.is_monotonic_increasing) == [False, True]
    with pytest.warns(cbf.ReliabilityWarning, match=REVERSAL):
        cbf.simulate(model, **options)


def test_a_stored_normal_simulation_gives_the_same_threshold(tmp_path):
    model = cbf.Normal((0, 1), (0, 1), treated=(0, 1))
    result = cbf.simulate(model, drift=[0, 1], above=0, priors=[cbf.RobustMAP()], **QUIET)
    assert cbf.load(result.save(tmp_path / "simulation.npz")).threshold(0.025).equals(result.threshold(0.025))


def test_each_part_of_a_pasted_prior_counts_by_its_posterior_weight():
    prior = cbf.ControlPrior(beta=[(0.8, 41, 161), (0.2, 1, 1)])
    for events in (30, 10):
        evidence = np.array([0.8, 0.2]) * stats.betabinom.pmf(events, 50, [41, 1], [161, 1])
        borrowed = cbf.fit(cbf.Binomial((events, 50), (40, 200)), prior, draws=50).patients_borrowed
        assert borrowed == approx(202 * evidence[0] / evidence.sum())
    prior, model = cbf.ControlPrior(normal=[(0.8, 0, 0.1), (0.2, 0, 1)]), cbf.Normal((0.7, 0.2), (0, 0.1), sd=1)
    evidence = np.array([0.8, 0.2]) * stats.norm.pdf(0.7, 0, np.hypot(0.2, [0.1, 1]))
    expected = evidence @ [100, 1] / evidence.sum()
    assert cbf.fit(model, prior, draws=50).patients_borrowed == approx(expected)
    assert 0 < cbf.fit(model, cbf.SAM(2, informative=prior), draws=50).patients_borrowed < expected


@pytest.mark.parametrize("normal", [False, True])
def test_map_borrows_few_patients_under_sharp_conflict(normal):
    def model(rate):
        if normal:
            return cbf.Normal((rate, 0.04), [(0.2, 0.03)] * 4, sd=0.4)
        return cbf.Binomial((round(100 * rate), 100), [(40, 200)] * 4)

    worth = cbf.describe_prior(model(0.2), cbf.MAP()).effective_sample_size
    agreeing, conflicting = (cbf.fit(model(rate), cbf.MAP(), draws=50).patients_borrowed for rate in (0.2, 0.8))
    assert agreeing == approx(worth)
    assert conflicting < worth / 10
