"""Delayed entry, strata and weights in survival models, against their definitions, reference values and R."""

import json
import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cbf_stan as cbf
from benchmarks.accuracy import SHAPES, fresh_evidence
from cbf_stan import InputError, ReliabilityWarning
from cbf_stan._engines import Density
from cbf_stan._models.survival.censoring import kaplan_meier, observed_censoring
from cbf_stan._work.run import Run

FORMULA = "Surv(entry, exit, dead) ~ treatment + age + strata(site)"
BREAK = 6.0
# An SD's effective sample size is about half the draws, so 5,000 give a mean to 0.02 SD, and an SD to 1.5%.
SHORT = {"chains": 2, "draws": 2500, "warmup": 200, "seed": 1, "jobs": 1}
each_baseline = pytest.mark.parametrize("baseline", ["piecewise", "exponential", "weibull", "cure"])


def trial(size, seed, latest_entry, treated=True):
    """Return simulated patients who lived to enter. Each site has its own Weibull baseline."""
    rng, count = np.random.default_rng(seed), 4 * size
    rows = pd.DataFrame({"treatment": rng.integers(0, 2, count) * treated, "age": rng.normal(size=count)})
    rows["site"], rows["sex"] = rng.choice(["A", "B"], count), rng.choice(["F", "M"], count)
    rows["entry"] = rng.uniform(0, latest_entry, count) * (rng.random(count) < 0.8)
    heights = rng.exponential(size=count) / np.exp(0.3 * rows.age - 0.5 * rows.treatment)
    times, end = 12 * heights ** np.where(rows.site == "A", 1.1, 0.8), rows.entry + rng.uniform(10, 30, count)
    rows["exit"], rows["dead"], rows["w"] = np.minimum(times, end), (times <= end) * 1, rng.uniform(0.2, 1, count)
    return rows[rows.exit > rows.entry].head(size).reset_index(drop=True)


NEW, OLD = trial(120, 1, 2).assign(w=1.0), trial(150, 2, 8, treated=False)


def build(baseline="piecewise", formula=FORMULA, new=NEW, old=OLD, **options):
    options = ({"breaks": [BREAK]} if baseline == "piecewise" else {}) | options
    return cbf.Survival(formula, new, old, baseline, **options)


def defined(baseline, rows, named, unit):
    """Return functions of the rows' times, in the data's unit: the cumulative hazard, and the hazard."""

    def own(name):
        return np.array([named[name.format(site)] for site in rows.site])

    def cumulative(time):
        s, relative = np.asarray(time) / unit, np.exp(named["treatment"] * rows.treatment + named["age"] * rows.age)
        if baseline == "piecewise":
            early, late, cut = np.exp(own("log_hazard[{}][1]")), np.exp(own("log_hazard[{}][2]")), BREAK / unit
            return relative.to_numpy() * (early * np.minimum(s, cut) + late * np.maximum(s - cut, 0))
        height = s if baseline == "exponential" else s ** own("shape[{}]")
        height = 1 - np.exp(-own("latent_rate[{}]") * height) if baseline == "cure" else height
        return relative.to_numpy() * np.exp(own("Intercept[{}]")) * height

    return cumulative, lambda time: (cumulative(time * (1 + 1e-6)) - cumulative(time * (1 - 1e-6))) / (2e-6 * time)


def some_point(problem, seed=0):
    """Return a point u near the prior mean, and its values by name."""
    point = problem.basis.coordinates(np.random.default_rng(seed).normal(0, 0.4, problem.dimension))
    values = problem.shown_values(problem.basis.natural(point[:, None]))[:, 0]
    return point, dict(zip(problem.names, values, strict=True))


@each_baseline
def test_the_weighted_likelihood_follows_its_definition_in_numpy_and_in_stan(baseline):
    problem, unit = build(baseline, weights="w")._model.problem, (OLD.exit - OLD.entry).sum() / OLD.dead.sum()
    point, named = some_point(problem)
    wanted = []
    for rows in (NEW, OLD):
        cumulative, hazard = defined(baseline, rows, named, unit)
        wanted.append(rows.dead * np.log(hazard(rows.exit) * unit) - cumulative(rows.exit) + cumulative(rows.entry))
    own, past = wanted[0].sum(), wanted[1] @ OLD.w
    target = problem.target(problem.observed[None])
    assert target.histories(point[None, :, None]).item() == pytest.approx(past, abs=1e-3)
    assert target.likelihood_curvature(point[None], 0.5)[0][0] == pytest.approx(own + past / 2, abs=1e-3)
    assert problem.trial_log_likelihood(problem.observed, point[:, None])[0] == pytest.approx(own, abs=1e-3)
    size, theta = problem.dimension, problem.basis.natural(point[:, None])[:, 0]
    data = target.stan_data() | {"centre": theta, "basis": np.eye(size), "log_det": 0.0, "delta": 0.5}
    prior = stats.multivariate_normal(problem.basis.mean, problem.basis.covariance).logpdf(theta)
    in_stan = Density(target.program("fixed_delta"), data).log_density(np.zeros((1, size)))[0]
    assert in_stan == pytest.approx(prior + own + past / 2, abs=1e-3)


@each_baseline
def test_the_gradient_and_the_information_are_those_of_the_likelihood(baseline):
    problem = build(baseline)._model.problem
    target, steps = problem.target(problem.observed[None]), 1e-5 * np.eye(problem.dimension)
    point = some_point(problem)[0]
    (_,), (gradient,), (information,) = target.likelihood_curvature(point[None])
    above, below = (target.likelihood_curvature(point + sign * steps) for sign in (1, -1))
    np.testing.assert_allclose(gradient, (above[0] - below[0]) / 2e-5, atol=1e-5)
    # A shape's own information leaves out its gradient.
    left_out = np.diag([name.startswith("shape") for name in problem.names] * gradient)
    np.testing.assert_allclose(information - left_out, (below[1] - above[1]) / 2e-5, atol=1e-4)


@pytest.mark.parametrize("baseline", ["weibull", "cure"])
def test_a_hazard_too_large_to_compute_does_not_cancel_between_entry_and_exit(baseline):
    problem = build(baseline, "Surv(entry, exit, dead) ~ 1", old=OLD[OLD.entry > 0])._model.problem
    far = np.array([problem.basis.coordinates(level * np.eye(problem.dimension)[0]) for level in (80, 700)])
    for rough in (False, True):
        assert (problem.target(problem.observed[None], rough).histories(far.T[None]) < -1e20).all()


@each_baseline
def test_events_are_drawn_given_survival_until_entry(baseline):
    model = build(baseline, new=(rows := trial(120, 5, 12)))._model
    named = some_point(model.problem)[1]
    values = np.tile(np.array([*named.values()])[:, None], 100)
    current, unit = model.design.current, model.family.time_unit
    times = model.family.event_times(current.x, current, values, np.random.default_rng(1)) * unit
    cumulative, limit = defined(baseline, rows, named, unit)[0], rows.entry.to_numpy() + 5
    assert (times > current.entry * unit).all()
    chance = 1 - np.exp(cumulative(rows.entry) - cumulative(limit))
    for members in (rows.site == "A", rows.site == "B", rows.entry > 6):
        error = np.sqrt(0.25 / (100 * members.sum()))
        assert (times <= limit)[:, members].mean() == pytest.approx(chance[members].mean(), abs=4 * error)


def test_the_censoring_of_replicates_counts_only_patients_who_have_entered():
    """The first patient is alone at risk when censored. Of the later ones, 1 of 2 at risk is censored at time 5."""
    observed, entry = np.array([[1, 3, 5, 7, 9.0], [0, 1, 0, 0, 1]]), np.array([0, 2, 2, 2, 6.0])
    drawn = observed_censoring(observed, 20_000, np.random.default_rng(1), entry)
    shares = (drawn[:, 1, None] == [5, 7, 9]).mean(axis=0)
    np.testing.assert_allclose(shares, [1 / 2, 1 / 4, 1 / 4], atol=4 * 0.5 / np.sqrt(20_000))


@each_baseline
def test_contrasts_average_over_the_strata_from_time_0(baseline):
    model = build(baseline, horizon=10)._model
    named = some_point(model.problem)[1]
    found = model.contrasts(np.array([*named.values()])[:, None])
    curves = [defined(baseline, NEW.assign(treatment=arm), named, model.family.time_unit)[0] for arm in (0, 1)]
    gap = [np.mean(np.exp(-curves[1](time)) - np.exp(-curves[0](time))) for time in [*np.arange(0.05, 10, 0.1), 10]]
    assert found["survival_difference"][0] == pytest.approx(gap[-1], abs=1e-6)
    assert found["rmst_difference"][0] == pytest.approx(np.mean(gap[:-1]) * 10, abs=1e-3)
    assert found["hazard_ratio"][0] == pytest.approx(np.exp(named["treatment"]))


@each_baseline
def test_entry_at_0_and_one_stratum_change_nothing(baseline):
    new, old = (rows.assign(entry=0.0, site="A") for rows in (NEW, OLD))
    new.loc[0, "exit"] = 0
    plain, full = (build(baseline, text, new, old)._model for text in ("Surv(exit, dead) ~ treatment + age", FORMULA))
    assert (plain.problem.names, plain.info.hashes) == (full.problem.names, full.info.hashes)
    assert plain.problem.history_key == full.problem.history_key


def test_spellings_of_the_same_model():
    spellings = [
        "Surv(entry, exit, dead) ~ treatment + strata(site, sex)",
        "Surv(entry, exit, dead) ~ strata(site) + treatment + survival::strata(factor(sex)) + strata(site)",
        'Surv(event=dead == 1, time2=exit, time=entry, type="counting") ~ treatment + strata(C(site), sex)',
    ]
    first, *others = (build("exponential", text)._model for text in spellings)
    assert first.problem.names == (*(f"Intercept[{name}]" for name in ("A/F", "A/M", "B/F", "B/M")), "treatment")
    assert all(other.info.hashes == first.info.hashes for other in others)


def test_the_arms_labels_and_a_covariates_origin_change_no_contrast():
    def contrasts(formula, change, control):
        model = build(
            "weibull", formula, change(NEW), change(OLD), control={"treatment": control}, initial_sd=1e6
        )._model
        target = model.problem.target(model.problem.observed[None])
        return list(model.contrasts(model.problem.quantities(target, target.modes()[0].T)).values())

    formula = "Surv(entry, exit, dead) ~ treatment * site + age + strata(site)"
    plain = contrasts(formula, lambda rows: rows, 0)
    turned = contrasts(formula, lambda rows: rows.assign(treatment=2 - rows.treatment, age=rows.age + 2000), 2)
    named = contrasts(formula, lambda rows: rows.assign(treatment=rows.treatment.map({0: "Z", 1: "Y"})), "Z")
    np.testing.assert_allclose([turned, named], [plain, plain], rtol=1e-4)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(exit, entry, dead) ~ treatment", "at or after the exit"),
        ("Surv(entry, entry, dead) ~ treatment", "at or after the exit"),
        ("Surv(entry - 1, exit, dead) ~ treatment", "'entry - 1' is negative"),
        ("Surv(entry, exit, dead + 1) ~ treatment", "must be 1 for an event"),
        ('Surv(entry, exit, dead, type="interval") ~ treatment', "only right censoring"),
        ("Surv(entry, exit, dead, age) ~ treatment", r"write Surv\(entry, exit, event\)"),
        ("Surv(exit, dead) ~ treatment * strata(site)", "cannot be in an interaction"),
        ("Surv(exit, dead) ~ I(strata(site))", "must be a whole term"),
        ("Surv(exit, dead) ~ strata()", r"Write strata\(x\)"),
        ("Surv(exit, dead) ~ strata(site, na.group=TRUE)", "no options"),
        ("Surv(exit, dead) ~ 0 + treatment + strata(site)", "Remove the 0"),
        ("Surv(exit, dead) ~ age + strata(treatment)", "stratifies by the treatment"),
        ("Surv(exit, dead) ~ treatment + strata(copy)", "No stratum of strata.copy. has patients from two arms"),
        ("Surv(exit, dead) ~ treatment + strata(dead)", "also used to the right"),
        ("Surv(exit, dead) ~ treatment + strata(age)", "more than the limit"),
    ],
)
def test_bad_formulas_are_refused(formula, message):
    with pytest.raises(InputError, match=message):
        build(formula=formula, new=NEW.assign(copy=NEW.treatment), old=OLD.assign(copy=0))


def test_a_glm_is_told_what_to_write_for_strata():
    with pytest.raises(InputError, match=r"for cbf.Survival.*write C\(site\):C\(sex\)\."):
        cbf.GLM("dead ~ treatment + strata(site, sex)", NEW, OLD, "logistic")
    assert len(cbf.GLM("dead ~ treatment + C(site):C(sex)", NEW, OLD, "logistic")._model.design.names) == 5


def test_entry_in_one_study_only_is_never_guessed():
    with pytest.raises(InputError, match=r"no column 'entry' in the current data.*of zeros"):
        build(new=NEW.drop(columns="entry"))
    assert "Entry is delayed in" in " ".join(build(new=NEW.assign(entry=0))._model.info.notes)


def warnings_of(**arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        build(**arguments)
    return " ".join(str(warning.message) for warning in caught)


def test_strata_that_could_mislead_get_warnings_whose_advice_works():
    third = trial(40, 7, 2, treated=False).assign(site="C")
    longer = pd.concat([OLD, third])
    assert "current trial has no patient in the strata 'C'" in warnings_of(old=longer)
    assert not warnings_of(old=longer, historical_where='site != "C"')
    assert "nothing is borrowed for those baselines" in warnings_of(new=pd.concat([NEW, third]))
    assert "nothing of the baseline hazard is borrowed" in warnings_of(old=OLD.assign(site=OLD.site + "2"))
    quiet = {"new": pd.concat([NEW, third[:9].assign(dead=0)]), "old": pd.concat([OLD, third[9:].assign(dead=0)])}
    assert "fewer than 5 events in each of the strata 'C'" in warnings_of(**quiet)
    assert not warnings_of(**quiet, formula='Surv(entry, exit, dead) ~ treatment + strata(site == "A")')
    brief = third.assign(entry=0, exit=np.linspace(1, 5, 40))
    short = {"new": pd.concat([NEW, brief[::2]]), "old": pd.concat([OLD, brief[1::2]])}
    assert "No one is at risk in the interval of 'log_hazard[C][2]'" in warnings_of(**short)
    assert "No one is at risk" not in warnings_of(**short, horizon=5) + warnings_of(**short, breaks=None)
    assert "No coefficient is fitted for 'site[T.B]'" in warnings_of(formula=f"{FORMULA} + site")


def test_times_before_anyone_is_at_risk():
    new, old = (rows.assign(entry=rows.entry + 7, exit=rows.exit + 7) for rows in (NEW, OLD))
    with pytest.raises(InputError, match="No one is at risk before the break at 6"):
        build(new=new, old=old)
    assert "No one in the historical data is at risk before the break" in warnings_of(old=old)
    outcome, where = re.search(
        r"write (.*), with where=.(exit > 7)", warnings_of(new=new, old=old, breaks=None)
    ).groups()
    moved = build(formula=f"{outcome} ~ treatment + age + strata(site)", new=new, old=old, where=where)._model
    np.testing.assert_allclose(moved.design.historical.entry, build()._model.design.historical.entry, atol=1e-6)


def test_a_row_for_each_period_gets_a_warning():
    middle = (OLD.entry + OLD.exit) / 2
    periods = pd.concat([OLD.assign(exit=middle, dead=0), OLD.assign(entry=middle)]).sort_index(kind="stable")
    assert "a row for each period" in warnings_of(old=periods)


def test_not_borrowing_the_baseline_and_its_drift_cover_every_stratum():
    baselines = [f"log_hazard[{site}][{interval}]" for site in "AB" for interval in (1, 2)]
    assert build(not_borrowed="baseline")._model.info.settings["not_borrowed"] == baselines
    assert "shape is borrowed" in " ".join(build("weibull", not_borrowed="baseline")._model.info.notes)
    model = build()._model
    still, moved = (model.true_values({"treatment": 0}, {"baseline": drift}) for drift in (0, 0.3))
    assert [moved[name] - still[name] for name in (*baselines, "age")] == pytest.approx([0.3] * 4 + [0])


def test_planned_patients_enter_at_0_unless_the_plan_says_otherwise():
    plan = cbf.Planned(200, allocation={"treatment": {0: 1, 1: 1}}, follow_up=10)
    for covariates, entry in ((None, 0), (pd.DataFrame({"entry": [0.5]}), 0.5)):
        model = build(new=replace(plan, covariates=covariates))._model.as_design()
        time, event = model.problem.new_trial(model.problem.point(model.true_values({}, {})), Run(1, jobs=1))
        time = time * model.family.time_unit
        assert time.min() > entry
        np.testing.assert_allclose(time[event == 0], entry + 10, rtol=1e-6)


@pytest.mark.slow
def test_a_stored_fit_keeps_its_curves_and_methods(tmp_path):
    old = OLD[OLD.entry > 1]
    cbf.fit(build("weibull", old=old, weights="w"), cbf.Fixed(0.5), **SHORT | {"draws": 1000}).save(tmp_path / "fit")
    found = cbf.load(tmp_path / "fit")
    figure = found.plot("survival")
    assert "Historical Kaplan–Meier, weighted" in [text.get_text() for text in figure.legends[0].get_texts()]
    line = next(line for line in figure.axes[0].lines if line.get_label().startswith("Historical"))
    assert 0.7 < line.get_xdata()[0] <= old.entry.min()
    found.report(tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text()
    assert "within each stratum of strata(site)" in text
    assert "at risk only after the entry" in text


# From R 4.5.3 with survival 3.8.12.


def registry(data, formula, **options):
    rows = pd.read_csv(data / "registry_external.csv").assign(w=lambda rows: (1 + rows.stage + rows.age / 100) / 3)
    with pytest.warns(ReliabilityWarning):  # the same patients are on both sides
        return cbf.Survival(formula, rows, rows, **options)._model


def test_kaplan_meier_curves_agree_with_survfit(data):
    model = registry(data, "Surv(entry, exit, dead) ~ 1", weights="w")
    for rows, wanted in (
        (model.design.current, [0.72831820, 0.53637405, 0.34193478, 0.14946850]),
        (model.design.historical, [0.71348994, 0.50936579, 0.31442394, 0.12896485]),
    ):
        times, lasting = kaplan_meier(rows)
        places = np.searchsorted(times * model.family.time_unit, [3.001, 6.001, 12.001, 24.001]) - 1
        np.testing.assert_allclose(lasting[places], wanted, atol=1e-7)


def flat_prior_mode(model):
    """Return the current study's estimates by name."""
    target = model.problem.current_target()
    return dict(zip(model.problem.names, model.problem.quantities(target, target.modes()[0].T)[:, 0], strict=True))


def test_estimates_agree_with_survsplit_and_survreg(data):
    """The first is a Poisson glm() on the rows of survSplit(). The second has a scale for each stratum."""
    model = registry(data, "Surv(entry, exit, dead) ~ age + strata(stage)", breaks=[6, 15], initial_sd=1000)
    *logs, age = flat_prior_mode(model).values()
    wanted = [-5.509817, -5.718218, -5.505524, -4.762946, -5.001299, -5.235368]
    np.testing.assert_allclose([*logs - np.log(model.family.time_unit), age], [*wanted, 0.0433485], atol=1e-3)
    current, wide = pd.read_csv(data / "E1690.csv").query("failtime > 0"), {f"log_shape[{s}]": 100 for s in (0, 1)}
    formula = "Surv(failtime, failcens) ~ strata(node_bin)"
    found = flat_prior_mode(cbf.Survival(formula, current, data / "E1684.csv", "weibull", initial_sd=wide)._model)
    np.testing.assert_allclose([found["shape[0]"], found["shape[1]"]], [0.787302, 0.661559], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "files", "shapes"),
    [
        pytest.param("strata", ("E1690", "E1684"), "0.5,6", marks=pytest.mark.exhaustive),
        ("late_entry", ("registry_current", "registry_external"), "6,0.5"),
    ],
)
def test_the_reference_values(data, reference, name, files, shapes):
    known = json.loads((reference / f"{name}.json").read_text())
    model = cbf.Survival(known["formula"], *(data / f"{file}.csv" for file in files), breaks=known["breaks"])
    log_bfs = pd.DataFrame(known["hypotheses"]).set_index(["a", "b"]).log_bf.loc[SHAPES]
    np.testing.assert_allclose(fresh_evidence(model, Run(1, jobs=1)).observed, log_bfs, rtol=0, atol=0.01)
    wanted = pd.DataFrame(known["posteriors"][shapes]["summary"]).T
    found = cbf.fit(model, cbf.Beta(*map(float, shapes.split(","))), **SHORT).summary().loc[wanted.index]
    np.testing.assert_allclose((found["mean"] - wanted["mean"]) / wanted.sd, 0, atol=0.1)
    np.testing.assert_allclose(found.sd, wanted.sd, rtol=0.06)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_map_prior_with_hardly_any_spread_pools_the_studies():
    """The MAP program takes the studies in a loop, where the default engine allows fewer kinds of index."""
    model = build("weibull", old=[OLD[:60], OLD[60:]])
    pooled, hierarchical = (
        cbf.fit(model, prior, **SHORT).summary() for prior in (cbf.Fixed(1), cbf.MAP(tau_scale=1e-3))
    )
    names = ["Intercept[A]", "Intercept[B]", "treatment", "shape[A]", "shape[B]"]
    np.testing.assert_allclose(((hierarchical["mean"] - pooled["mean"]) / pooled.sd)[names], 0, atol=0.1)
