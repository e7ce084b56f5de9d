"""Results with a published history: their words, their stored form, their reports, and the commands that make them."""

import html
import re

import pytest
from helpers.publications import ARM, QUICK, RUN, flat, model, trial

import cbf_stan as cbf
from cbf_stan._commands.cli import main

PLAN = """
[defaults]
current = "trial.csv"
formula = "y ~ x + trt"
family = "logistic"
prior = "Fixed(0.5)"
seed = 1

[[analysis]]
name = "text"
historical = "Published(events=43, patients=107)"

[[analysis]]
name = "table"
historical = {events = 43, patients = 107}
"""


def test_patients_are_borrowed_only_where_the_publication_counts_them(tmp_path):
    uncounted, counted = (
        cbf.fit(
            model("logistic effect", historical=cbf.Published(effect=(-0.5, 0.2), patients=n)), cbf.Fixed(0.5), **QUICK
        )
        for n in (None, 400)
    )
    assert uncounted.patients_borrowed is None and "Patients borrowed" not in flat(uncounted)
    assert counted.patients_borrowed == 200 and "the 400 published patients" in flat(counted)
    assert counted.summary().equals(uncounted.summary())
    uncounted.save(tmp_path / "fit.npz")
    assert str(cbf.load(tmp_path / "fit.npz")) == str(uncounted)


def test_a_survival_plot_has_no_historical_curve():
    figure = cbf.fit(model("survival effect"), cbf.Fixed(0.5), **QUICK).plot("survival")
    texts = [text.get_text() for text in figure.findobj(lambda artist: hasattr(artist, "get_text"))]
    assert "Current Kaplan–Meier" in texts and not any("Historical" in text for text in texts)


@pytest.mark.slow
def test_a_bias_is_taken_off_the_published_effect():
    def public(estimate):
        return model("logistic effect", historical=cbf.Published(effect=(estimate, 0.15)))

    found = cbf.tipping_point(public(-0.5), below=0, over="bias", prior=cbf.Fixed(1), **RUN)
    (point,) = found.points
    there = cbf.fit(public(-0.5 - point), cbf.Fixed(1), **QUICK).probability("trt", below=0)
    assert point < 0 and there == pytest.approx(0.975, abs=0.003)
    assert "lowered the published odds ratio" in flat(found) and "historical patients" not in flat(found)


@pytest.mark.slow
def test_a_report_states_the_publications_and_its_code_gives_the_model_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trial().to_csv("trial.csv", index=False)
    posterior = cbf.fit(
        model("logistic arm", "trial.csv", [ARM, cbf.Published(events=30, patients=80)]), cbf.Fixed(0.5), **QUICK
    )
    posterior.report("report.html")
    page = html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))
    for words in (
        "Published control arm, study 2",
        "30 events in 80 patients",
        "known only from publication",
        "Tipping",
    ):
        assert words in page
    names = {}
    exec(re.search(r"import cbf_stan as cbf.*?(?=result\.report)", page, re.DOTALL)[0], names)
    assert names["result"].summary().equals(posterior.summary())


@pytest.mark.slow
def test_flags_and_plans_give_the_model_that_python_does(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    trial().to_csv("trial.csv", index=False)
    expected = cbf.fit(model("logistic arm", "trial.csv"), cbf.Fixed(0.5), **RUN).summary()["median"]["trt"]
    flags = ["--current", "trial.csv", "--historical", repr(ARM), "--formula", "y ~ x + trt", "--family", "logistic"]
    assert main(["fit", *flags, "--prior", "Fixed(0.5)", "--seed", "1", "--jobs", "1", "--out", "flags"]) == 0
    assert cbf.load("flags/posterior.npz").summary()["median"]["trt"] == expected
    (tmp_path / "plan.toml").write_text(PLAN, encoding="utf-8")
    assert set(cbf.batch("plan.toml", "out", jobs=1, progress=False).status) == {"done"}
    assert {cbf.load(f"out/{name}/posterior.npz").summary()["median"]["trt"] for name in ("text", "table")} == {
        expected
    }
    capsys.readouterr()
    assert (
        main(["fit", "--family", "binomial", "--current", "3/9", "--historical", repr(ARM), "--prior", "Fixed(1)"]) == 2
    )
    assert "give historical as 30/100" in flat(capsys.readouterr().err)
