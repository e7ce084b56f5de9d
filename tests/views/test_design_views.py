"""A design from the command line, stored, drawn and reported."""

import html
import json
import re
import runpy

import pandas as pd
import pytest
from helpers import ROOT

import cbf_stan as cbf
from cbf_stan._commands.cli import main

LABEL = "<b>half</b> $x$"


@pytest.fixture(scope="module")
def found():
    model = cbf.Binomial(cbf.Planned(10), (40, 200), treated=cbf.Planned(20))
    aims = {"truth": {"risk_difference": 0.4}, "above": 0, "drift_range": (-0.05, 0.05), "power": 0.8}
    return cbf.design(model, **aims, priors={LABEL: cbf.Fixed(0.5)}, jobs=1)


def rerun(page):
    scope = {}
    exec(html.unescape(re.search(r"<pre>(.*?)</pre>", page, re.DOTALL)[1]).rpartition("result.report")[0], scope)
    return scope["result"]


def test_it_comes_back_whole(found, tmp_path):
    loaded = cbf.load(found.save(tmp_path))
    assert str(loaded) == str(found)
    for name in ("table", "by_drift", "by_size", "successes"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(found, name))
    line = loaded.plot("size").axes[0].lines[0]
    assert list(line.get_ydata()) == list(found.by_size.power)


def test_the_report_has_the_rule_and_the_outcomes_and_its_code_gives_them_again(found, tmp_path):
    page, row = found.report(tmp_path / "a.html").read_text(encoding="utf-8"), found.successes.iloc[2]
    assert "<b>half" not in page and html.escape(LABEL) in page and page.count("<img") == 3
    assert f"&gt; {found.table.level[0]}" in page
    assert re.search(rf">{row.control_events}</td><td[^>]*>{row.events_from} to {row.events_to}<", page)
    pd.testing.assert_frame_equal(rerun(page).table, found.table)
    with pytest.raises(cbf.InputError, match="run design again"):
        found.report(tmp_path / "b.html", above=0.1)


@pytest.mark.filterwarnings("ignore::cbf_stan.ReliabilityWarning")
def test_a_simulated_design_s_report_states_its_plan(tmp_path):
    plan = cbf.Planned(60, allocation={"treatment": {0: 1, 1: 2}})
    model = cbf.GLM("relapse ~ treatment", plan, ROOT / "cbf_stan/demo/historical.csv", "logistic")
    found = cbf.design(model, truth={"treatment": -1}, below=0, priors=[cbf.Fixed(0)], trials=10, seed=1, jobs=1)
    page = found.report(tmp_path / "a.html").read_text(encoding="utf-8")
    assert "10 new trials at the worst drift" in page
    pd.testing.assert_frame_equal(rerun(page).table, found.table)


def test_the_command_takes_draws_from_a_file(tmp_path, capsys):
    draws = pd.DataFrame({"risk_difference": [0.1, 0.2, 0.3]})
    draws.to_csv(tmp_path / "draws.csv", index=False)
    words = [
        "design",
        "--family",
        "binomial",
        "--size",
        "20",
        "--treated-size",
        "20",
        "--historical",
        "40/200",
        "--above",
        "0",
    ]
    assert main([*words, "--truth", str(tmp_path / "draws.csv"), "--json", "--out", str(tmp_path / "out")]) == 0
    expected = cbf.design(cbf.Binomial(cbf.Planned(20), (40, 200), treated=cbf.Planned(20)), truth=draws, above=0).table
    assert [row["assurance"] for row in json.loads(capsys.readouterr().out)["design"]] == list(expected.assurance)
    pd.testing.assert_frame_equal(cbf.load(tmp_path / "out").table, expected)
    assert main(words) == 2 and "--truth" in capsys.readouterr().err


def test_the_manual_s_binomial_table_is_the_script_s():
    script = runpy.run_path(str(ROOT / "examples" / "equal_error.py"))
    assert script["table"](script["DESIGNS"]["Binomial"]) in (ROOT / "docs" / "equal-error.md").read_text(
        encoding="utf-8"
    )
