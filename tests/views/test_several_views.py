"""Several historical studies in results, plots, reports and commands, and `describe_prior`."""

import html
import json
import re
import shlex

import numpy as np
import pytest
from scipy import stats

import cbf_stan as cbf
from cbf_stan._analyses.report import gather_report
from cbf_stan._commands.cli import main
from cbf_stan._results.public import record_of
from cbf_stan._results.report import ReportContent
from cbf_stan._views.report import pages, reproduce

pytestmark = pytest.mark.filterwarnings("ignore::cbf_stan.ReliabilityWarning")

PAST = [(20, 100), (45, 80)]
COUNTS = "--family binomial --current 10/50 --historical 20/100 --historical 45/80"
PASTED = cbf.ControlPrior(beta=[(0.6, 4, 16), (0.4, 1, 1)])
RUN = {"seed": 1, "jobs": 1, "progress": False}


def each():
    return cbf.Binomial((10, 50), PAST, deltas="each")


def two_arms(**options):
    past = [(-49, 10), (-40, 7)]
    return cbf.Normal((-45, 19), past, treated=(-90, 14), treated_initial=(0, 100), **options)


def text_of(result, **options):
    page = pages.page(gather_report(record_of(result), **options))
    return html.unescape(re.sub(r"<[^>]*>", " ", page))


def said(result):
    return " ".join(str(result).split())


def command(capsys, line):
    assert main([*shlex.split(line), "--json", "--jobs", "1"]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_beta_prior_is_described_as_its_closed_form(tmp_path):
    found = cbf.describe_prior(cbf.Binomial(cbf.Planned(50), PAST), cbf.Fixed(0.5), **RUN)
    beta = stats.beta(1 + 65 / 2, 1 + 115 / 2)
    loaded = cbf.load(found.save(tmp_path))
    for result in (found, loaded):
        row = result.summary().loc["theta", ["mean", "sd", "low", "median", "high"]]
        assert list(row) == pytest.approx([beta.mean(), beta.std(), *beta.ppf([0.025, 0.5, 0.975])], abs=1e-4)
        assert result.effective_sample_size == pytest.approx(92, abs=0.1)
        labels = {label.get_text() for label in result.plot().axes[0].get_yticklabels()}
        assert labels == {"Study 1", "Study 2", "Prior"}
    assert str(loaded) == str(found)
    assert "disagree" in found.warnings[0]
    assert "effective sample size is 92.0" in text_of(loaded)
    with pytest.raises(cbf.InputError, match="no conclusion"):
        found.report(tmp_path / "prior.html", below=0)


def test_priors_that_use_the_current_outcomes():
    model = cbf.Binomial((30, 100), (20, 100))
    delta = cbf.fit(model, cbf.EmpiricalBayes()).summary().loc["delta", "mean"]
    found = cbf.describe_prior(model, cbf.EmpiricalBayes())
    assert found.effective_sample_size == pytest.approx(2 + 100 * delta, abs=0.1)
    assert "used the current outcomes" in said(found)
    weight = cbf.fit(model, cbf.SAM(0.1)).mixture.prior_weight["informative"]
    found = cbf.describe_prior(model, cbf.SAM(0.1))
    assert found.summary().loc["theta", "mean"] == pytest.approx(weight * 21 / 102 + (1 - weight) / 2)
    assert "used the current outcomes" in said(found)
    with pytest.raises(cbf.InputError, match=r"calibration\.prior"):
        cbf.describe_prior(model, "CBF")
    for prior in (cbf.EmpiricalBayes(), cbf.SAM(0.1)):
        with pytest.raises(cbf.InputError, match="only planned"):
            cbf.describe_prior(cbf.Binomial(cbf.Planned(50), (20, 100)), prior)


def test_an_improper_prior_has_no_rows():
    found = cbf.describe_prior(cbf.Normal((0, 1), (1, 1)), cbf.Fixed(0))
    assert found.summary().empty
    assert "improper" in said(found)
    assert "improper" in found.plot().get_suptitle()


def test_each_study_has_its_row(tmp_path):
    fit = cbf.fit(each(), cbf.Beta(1, 1), **RUN)
    studies = cbf.load(fit.save(tmp_path)).studies
    assert list(studies.patients) == [100, 80]
    assert list(studies.mean_delta) == list(fit.summary()["mean"][["delta[1]", "delta[2]"]])
    assert studies.mean_delta.iloc[0] > studies.mean_delta.iloc[1]
    assert studies.patients_borrowed.sum() == pytest.approx(fit.patients_borrowed)
    assert "Study 2 delta[2] 80" in said(fit)
    assert list(cbf.fit(each(), cbf.Fixed(0.5)).studies.patients_borrowed) == [50, 40]
    assert cbf.fit(each(), cbf.MAP()).studies.mean_delta.isna().all()
    assert cbf.fit(cbf.Binomial((1, 5), (2, 9)), cbf.Fixed(1)).studies.empty
    assert "one delta, common to all" in said(cbf.fit(each(), cbf.EmpiricalBayes()))
    with pytest.raises(cbf.InputError, match="loaded"):
        cbf.load(tmp_path).plot("forest")


def test_the_diagonal_is_never_shown_as_a_posterior():
    calibration = cbf.calibrate(each(), grid=[cbf.Beta(6, 1), cbf.Beta(1, 6)], **RUN)
    assert len(calibration.plot("delta").axes[0].lines) == 1
    assert "one weight" in " ".join(calibration.plot("evidence").get_suptitle().split())
    fit = cbf.fit(each(), cbf.Beta(1, 1), **RUN)
    medians = [line.get_xdata()[0] for line in fit.plot().axes[0].lines if line.get_marker() == "o"]
    draws = record_of(fit).draws
    # A median of 8,000 draws from a density of about 1 has an error of 0.006.
    assert medians == pytest.approx([np.median(draws[f"delta[{k}]"]) for k in (1, 2)], abs=0.025)
    text = text_of(calibration)
    assert "one joint normalizing constant" in text
    assert "effective sample size" in text


def test_a_comparison_holds_rows_that_only_some_priors_have():
    found = cbf.compare(each(), [cbf.MAP(), cbf.Fixed(0.5), PASTED], **RUN)
    table = found.table.set_index("parameter")
    assert np.isnan(table.sd_change[["tau", "delta"]]).all()
    assert np.isfinite(table.sd_change["theta"]).all()
    assert str(found).count("95% interval") == 1
    assert f"{found.posteriors['Uniform'].studies.mean_delta.mean():.2f}" in str(found)


def test_a_map_report_states_its_prior_and_does_not_warn_of_its_yardsticks():
    fit = cbf.fit(cbf.Binomial((10, 50), PAST), cbf.MAP(0.8, tau_scale=0.5), **RUN)
    assert "half-normal with scale 0.5" in said(fit)
    text = text_of(fit)
    assert "No check drew a warning" in text
    assert "yet these take them as one study" in text
    assert "meta-analytic-predictive" in text


@pytest.mark.parametrize(
    ("model", "prior"),
    [
        (each, cbf.Beta(2, 1)),
        (lambda: cbf.Binomial((1, 6), PAST, treated=(14, 24), treated_initial=cbf.Beta(0.5, 1)), PASTED),
        (each, cbf.SAM(0.1, informative=cbf.MAP(tau_scale=0.5))),
        (each, cbf.SAM(0.1, informative=PASTED)),
        (lambda: two_arms(historical_patients=[74, 166]), cbf.MAP(0.8, mean=-1, mean_sd=88)),
        (two_arms, cbf.ControlPrior(normal=[(1, -49, 20)])),
    ],
)
@pytest.mark.parametrize("function", [cbf.fit, cbf.describe_prior])
def test_the_code_in_a_report_gives_the_result_again(model, prior, function):
    result = function(model(), prior, **RUN)
    code, names = reproduce.python_code(ReportContent(record_of(result), "theta", None)), {}
    exec(code.rpartition("\n")[0], names)
    assert str(names["result"]) == str(result)


def test_the_code_for_a_planned_normal_trial_runs():
    model = cbf.Normal(cbf.Planned(20), [(-49, 10), (-40, 7)], treated=cbf.Planned(40), sd=88, deltas="each")
    result, names = cbf.describe_prior(model, cbf.MAP(), **RUN), {}
    exec(reproduce.python_code(ReportContent(record_of(result), "theta", None)).rpartition("\n")[0], names)
    assert str(names["result"]) == str(result)


def test_flags(capsys, tmp_path):
    found = command(capsys, f"fit {COUNTS} --deltas each --prior 'Beta(1, 1)'")
    assert [row["patients"] for row in found["studies"]] == [100, 80]
    found = command(capsys, f"fit {COUNTS} --treated 14/24 --treated-initial 'Beta(0.5, 1)' --prior '{PASTED}'")
    assert found["posterior"]["theta_treated"]["mean"] == pytest.approx(14.5 / 25.5)
    found = command(
        capsys,
        "fit --family normal --current -45,19 --historical -49,10 --historical -40,7 --historical-patients 74,166 "
        "--treated -90,14 --treated-initial 0,100 --prior 'MAP(0.8)'",
    )
    direct = cbf.fit(two_arms(historical_patients=[74, 166]), cbf.MAP(0.8)).summary()
    assert found["posterior"]["mean_difference"]["mean"] == direct.loc["mean_difference", "mean"]
    found = command(
        capsys, "describe --family normal --size 20 --treated-size 40 --historical 1,2 --sd 10 --prior 'Fixed(1)'"
    )
    assert found["effective_sample_size"] == pytest.approx(25, abs=0.01)
    planned = COUNTS.replace("--current 10/50", "--size 10")
    found = command(capsys, f"describe {planned} --prior 'Fixed(1)' --out {shlex.quote(str(tmp_path))}")
    assert found["effective_sample_size"] == pytest.approx(182, abs=0.1)
    assert cbf.load(tmp_path).prior == cbf.Fixed(1)
    found = command(capsys, f"simulate {planned} --deltas each --prior MAP --prior 'Beta(1, 1)' --above 0.2")
    assert len(found["operating_characteristics"]) == 2


def test_a_plan_keeps_default_counts_from_a_normal_analysis(tmp_path):
    analyses = [
        {"name": "counts", "current": "10/50", "historical": PAST, "deltas": "each"},
        {"name": "estimate", "family": "normal", "current": "1,1", "historical": "0,1"},
    ]
    defaults = {"family": "binomial", "treated": "35/100", "prior": "Beta(1, 1)"}
    table = cbf.batch({"defaults": defaults, "analysis": analyses}, tmp_path, jobs=1, progress=False)
    assert list(table.effect) == ["risk_difference", "theta"]
    assert table.mean_delta[0] == pytest.approx(cbf.fit(each(), cbf.Beta(1, 1)).studies.mean_delta.mean())
