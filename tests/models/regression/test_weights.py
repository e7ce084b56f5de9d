"""Analyses of a weighted history, against reference values, closed forms and repeated rows."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import betaln

import cbf_stan as cbf
from benchmarks.generated import KINDS, generated_trial
from benchmarks.weighting import registry_trial
from cbf_stan._models.front import check_model

QUICK = {"seed": 1, "jobs": 1, "progress": False, "draws": 1000, "warmup": 300}
COUNTS_PATIENTS = pytest.mark.filterwarnings("ignore:The weights in .* add up to")
EXHAUSTIVE = [pytest.mark.slow, pytest.mark.exhaustive]
MARKS = {"logistic": [], "poisson": [pytest.mark.slow], "piecewise": [pytest.mark.slow]}
RATE = """data { int N; vector[N] weight; array[N] int y; }
parameters { real<lower=0, upper=1> rate; }
model { rate ~ beta(2, 2); for (n in 1:N) target += weight[n] * bernoulli_lpmf(y[n] | rate); }
generated quantities { array[N] int y_rep = bernoulli_rng(rep_vector(rate, N)); }"""


@pytest.fixture(params=["logistic", "survival"])
def hybrid(request, data, reference):
    known = json.loads((reference / f"weighted_{request.param}.json").read_text())
    given = known["formula"], data / "hybrid_current.csv", data / "hybrid_external.csv"
    weights = cbf.Propensity(known["propensity"])
    if request.param == "logistic":
        return cbf.GLM(*given, "logistic", weights=weights), known
    return cbf.Survival(*given, breaks=known["breaks"], weights=weights), known


@pytest.mark.slow
def test_the_reference_values(hybrid):
    model, known = hybrid
    table = cbf.calibrate(model, seed=1, jobs=1, progress=False).table
    both = table.merge(pd.DataFrame(known["hypotheses"]), on=["a", "b"], suffixes=("", "_known"))
    assert len(both) == 143
    np.testing.assert_allclose(both.log_bf, both.log_bf_known, rtol=0, atol=0.01)
    for shapes, posterior in known["posteriors"].items():
        found = cbf.fit(model, cbf.Beta(*map(float, shapes.split(","))), **QUICK)
        summary, expected = found.summary(), posterior["summary"]["trt"]
        assert summary["mean"]["trt"] == pytest.approx(expected["mean"], abs=0.1 * expected["sd"])
        assert summary.sd["trt"] == pytest.approx(expected["sd"], rel=0.06)
        assert found.patients_borrowed == pytest.approx(summary["mean"]["delta"] * known["effective_size"], rel=0.02)


def weighted_and_repeated(kind, **options):
    """A trial whose history has weights of 0, 1 and 2, and the same with each row given that many times."""
    trial = generated_trial(kind, 2, size=20 if kind == "grouped" else 60)
    history = trial.historical.assign(w=np.arange(len(trial.historical)) % 3)
    repeated = history.loc[history.index.repeat(history.w)].reset_index(drop=True)
    options |= {"breaks": [5, 12]} if kind == "piecewise" else {}
    with_history = lambda frame: type(trial)(kind, trial.current, frame)  # noqa: E731
    return with_history(history).model(weights="w", **options), with_history(repeated).model(**options)


def assert_same_fit(weighted, repeated, prior, **options):
    first, second = (cbf.fit(model, prior, **QUICK, **options) for model in (weighted, repeated))
    rows = [posterior.summary().loc[["trt", "x"]] for posterior in (first, second)]
    assert (abs(rows[0]["mean"] - rows[1]["mean"]) < 4.5 * np.hypot(rows[0].mcse_mean, rows[1].mcse_mean)).all()
    np.testing.assert_allclose(rows[0].sd, rows[1].sd, rtol=4.5 / np.sqrt(rows[0].ess_tail.min()))
    return first, second


@COUNTS_PATIENTS
@pytest.mark.filterwarnings("ignore:.*(given twice|identical|repeat)")
@pytest.mark.parametrize("kind", [pytest.param(kind, marks=MARKS.get(kind, EXHAUSTIVE)) for kind in KINDS])
def test_a_whole_weight_repeats_the_row(kind):
    first, second = assert_same_fit(*weighted_and_repeated(kind), cbf.Fixed(0.7))
    assert first.patients_borrowed == pytest.approx(second.patients_borrowed)
    if first.events_borrowed is not None:
        assert first.events_borrowed == pytest.approx(second.events_borrowed)


@pytest.mark.slow
@pytest.mark.exhaustive
@COUNTS_PATIENTS
@pytest.mark.filterwarnings("ignore:.*(given twice|identical|repeat)")
@pytest.mark.parametrize("kind", ["logistic", "poisson", "gaussian", "piecewise", "weibull"])
@pytest.mark.parametrize(
    "prior",
    [cbf.Beta(2, 2), cbf.EmpiricalBayes(), cbf.RobustMAP(), cbf.MAP(), cbf.SAM(0.05), cbf.Commensurate()],
    ids=str,
)
def test_every_prior_counts_the_weights(kind, prior):
    assert_same_fit(*weighted_and_repeated(kind), prior)


@pytest.mark.slow
@pytest.mark.exhaustive
@COUNTS_PATIENTS
@pytest.mark.filterwarnings("ignore:.*(given twice|identical|repeat)")
def test_the_bridge_method_and_a_simulation_count_the_weights():
    weighted, repeated = weighted_and_repeated("logistic")
    run = {"seed": 1, "jobs": 1, "progress": False}
    grid = [cbf.Beta(6, 0.5), cbf.Beta(0.5, 6)]
    bridge = cbf.calibrate(weighted, grid=grid, method="bridge", replicates=4, **run).table
    expected = cbf.calibrate(repeated, grid=grid, **run).table
    assert (abs(bridge.log_bf - expected.log_bf) <= 4 * np.hypot(bridge.log_bf_se, expected.log_bf_se)).all()
    question = {"truth": {"trt": -0.8}, "below": 0, "priors": [cbf.Fixed(1)], "trials": 500}
    first, second = (cbf.simulate(model, **question, **run).table.iloc[0] for model in (weighted, repeated))
    assert first.success == pytest.approx(second.success, abs=4 * np.hypot(first.success_se, second.success_se))


@pytest.mark.parametrize("kind", ["logistic", "piecewise"])
def test_weights_of_1_change_nothing(kind):
    trial = generated_trial(kind, 1).changed(lambda frame: frame.assign(w=1))
    plain, weighted = (cbf.fit(trial.model(weights=weights), cbf.Beta(2, 2), **QUICK) for weights in (None, "w"))
    pd.testing.assert_frame_equal(weighted.summary(), plain.summary(), check_exact=True)
    assert weighted.provenance["data_hashes"] == plain.provenance["data_hashes"]


def test_other_weights_are_other_data():
    trial = generated_trial("logistic", 1)
    models = [trial.changed(lambda frame, w=w: frame.assign(w=w)).model(weights="w") for w in (0.5, 0.6)]
    assert len({check_model(model).info.hashes["historical"] for model in models}) == 2


def test_a_stan_program_against_its_closed_form(tmp_path):
    new, old = registry_trial(0)
    (program := tmp_path / "rate.stan").write_text(RATE)
    model = cbf.CustomModel(program, new, old, "y", weights=cbf.Propensity("age + stage"))
    weights = cbf.balance(model).weights
    found = cbf.fit(model, cbf.Fixed(0.6), **QUICK)
    prior = 2 + 0.6 * np.array([weights @ old.y, weights @ (1 - old.y)])
    shapes = prior + np.array([new.y.sum(), (1 - new.y).sum()])
    rate, evidence = found.summary().loc["rate"], found.log_marginal_likelihood
    assert rate["mean"] == pytest.approx(shapes[0] / shapes.sum(), abs=4 * rate.mcse_mean)
    assert evidence == pytest.approx(betaln(*shapes) - betaln(*prior), abs=4 * evidence.se + 1e-3)
    assert found.patients_borrowed == pytest.approx(0.6 * weights.sum())


def test_a_program_that_reads_one_weight_for_the_whole_history_is_refused(tmp_path):
    new, old = registry_trial(0)
    shared = RATE.replace("weight[n]", f"weight[n <= {len(new)} ? n : N]")
    (program := tmp_path / "rate.stan").write_text(shared)
    with pytest.raises(cbf.InputError, match="ignores that of most rows"):
        cbf.CustomModel(program, new, old, "y", weights=cbf.Propensity("age + stage"))


def test_a_report_states_the_weights_and_its_code_makes_them_again(tmp_path):
    new, old = registry_trial(0)
    model = cbf.GLM("y ~ trt", new, old, "logistic", control={"trt": 0}, weights=cbf.Propensity("age", trim=True))
    stored = cbf.load(cbf.fit(model, cbf.Fixed(0.5), **QUICK).save(tmp_path))
    page = " ".join(stored.report(tmp_path / "report.html").read_text(encoding="utf-8").split())
    for text in ("The overlap of the propensity scores", "taken as known", "SMD, weighted", "trim=True)"):
        assert text in page


def test_weights_with_delayed_entry_need_their_covariates_in_the_model():
    """Both studies are from one population and the treatment does nothing, but the registry sees only survivors."""
    rng = np.random.default_rng(1)

    def cohort(size, treated, latest_entry):
        x = rng.standard_normal(size).round(1)
        frame = pd.DataFrame({"x": x, "trt": treated, "entry": rng.uniform(0, latest_entry, size), "died": 1})
        return frame.assign(months=rng.exponential(12 * np.exp(-0.8 * x))).query("months > entry")

    studies, options = (
        (cohort(1500, 1, 0), cohort(4000, 0, 18)),
        {"weights": cbf.Propensity("x"), "control": {"trt": 0}},
    )
    with pytest.warns(cbf.ReliabilityWarning, match="Add x to the model's formula"):
        cbf.Survival("Surv(entry, months, died) ~ trt", *studies, "exponential", **options)
    model = cbf.Survival("Surv(entry, months, died) ~ trt + x", *studies, "exponential", **options)
    with pytest.warns(cbf.ReliabilityWarning, match="not randomized"):
        effect = cbf.fit(model, cbf.Fixed(1), **QUICK).summary().loc["trt"]
    assert abs(effect["mean"]) < 3 * effect.sd < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["logistic", "poisson", "piecewise", "weibull", "cure"])
def test_a_large_history_in_blocks_keeps_its_precision(kind):
    """The blocks are summed in single precision, and `curvature` in double."""
    history = generated_trial(kind, 1, size=40_000, coarse=False).historical
    trial = type(small := generated_trial(kind, 1))(kind, small.current, history.assign(w=0.5 + history.index % 5 / 10))
    target = check_model(trial.model(weights="w")).problem.history_target()
    (mode,), (root,) = target.modes()
    points = mode[:, None] + root @ np.random.default_rng(0).standard_normal((len(mode), 16))
    assert target.studies[0].row_blocks
    exact = target.study_curvature(0, points.T)[0] + target.studies[0].constant
    np.testing.assert_allclose(target.histories(points[None])[0, 0], exact, rtol=0, atol=0.005)
