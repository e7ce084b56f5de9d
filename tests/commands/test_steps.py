"""The steps from files to rows, in models, flags, plans and reports. The data are simulated."""

import html
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cbf_stan as cbf
from cbf_stan._commands import options
from cbf_stan._commands.batch.plan import read_plan
from cbf_stan._commands.batch.work import Task
from cbf_stan._commands.cli import main
from cbf_stan._commands.models import model_maker
from cbf_stan._models.front import check_model, resizer
from cbf_stan._results.public import record_of
from cbf_stan._views.report import reproduce

STEPS = {
    "rename": {"TRTP": "arm"},
    "join": "adsl.csv",
    "historical_recode": {"arm": {"PBO": "Placebo"}},
    "where": 'PARAMCD == "RESP" & AGE < 70',
    "historical_where": 'arm == "Placebo"',
}
FLAGS = [
    *("--formula", "y ~ arm", "--family", "logistic", "--current", "new.csv", "--historical", "old.csv"),
    *("--rename", "TRTP=arm", "--join", "adsl.csv", "--historical-recode", "1:arm:PBO=Placebo"),
    *("--where", STEPS["where"], "--historical-where", STEPS["historical_where"]),
]
PLAN = """
[[analysis]]
formula = "y ~ arm"
family = "logistic"
current = "new.csv"
historical = "old.csv"
rename = {TRTP = "arm"}
join = "adsl.csv"
historical_recode = [{arm = {PBO = "Placebo"}}]
where = 'PARAMCD == "RESP" & AGE < 70'
historical_where = 'arm == "Placebo"'
"""


@pytest.fixture
def by_hand(tmp_path, monkeypatch):
    """Writes the files, and gives the studies as pandas prepares them."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(1)
    adsl = pd.DataFrame({"USUBJID": range(60), "AGE": range(20, 80), "TRTP": ["Placebo", "Drug"] * 30})
    new = pd.DataFrame({"USUBJID": [*range(60)] * 2, "PARAMCD": ["RESP"] * 60 + ["CBR"] * 60})
    new["y"] = rng.integers(2, size=120)
    old = new[:60].assign(USUBJID=adsl.USUBJID + 100, AGE=adsl.AGE, TRTP=["PBO", "PBO", "Other"] * 20)
    old["y"] = rng.integers(2, size=60)
    for name, frame in {"adsl": adsl[::-1], "new": new, "old": old}.items():
        frame.to_csv(f"{name}.csv", index=False)
    current = new.merge(adsl).query("PARAMCD == 'RESP' and AGE < 70").rename(columns={"TRTP": "arm"})
    return current, old.query("AGE < 70 and TRTP == 'PBO'").assign(arm="Placebo")


def hashes(model):
    return check_model(model, planned=True).info.hashes


def test_flags_give_the_rows_of_pandas_and_the_report_counts_them(by_hand, capsys):
    run = ["--prior", "Fixed(0.5)", "--seed", "1", "--draws", "500", "--jobs", "1", "--no-progress"]
    assert main(["fit", *FLAGS, *run, "--out", "out", "--report", "report.html"]) == 0
    assert "120 read, then 120 after join, then 50 after where" in " ".join(capsys.readouterr().out.split())
    record = record_of(cbf.load(next(Path("out").glob("*.npz"))))
    assert record.info.hashes == hashes(cbf.GLM("y ~ arm", *by_hand, "logistic"))
    assert [count[2] for count in record.info.rows_kept] == [120, 120, 50, 50, 60, 50, 34, 34]
    page = Path("report.html").read_text(encoding="utf-8")
    assert "Rows kept at each step" in page and "AGE < 70" not in page and "AGE < 70" in html.unescape(page)
    exec(reproduce._model(record, []), names := {"cbf": cbf})
    assert hashes(names["model"]) == record.info.hashes


def test_a_plan_s_paths_are_its_own_and_a_changed_step_changes_its_identity(by_hand, tmp_path, monkeypatch):
    def identity(text=PLAN, folder=tmp_path):
        (folder / "plan.toml").write_text(text)
        (entry,) = read_plan(folder / "plan.toml")
        return json.dumps(Task(check_model(entry.make_model()), entry.analysis, entry.run, False).identity())

    here = identity(folder=Path())
    monkeypatch.chdir(tmp_path.parent)
    assert identity() == here != identity(PLAN.replace("70", "69.5"))
    (tmp_path / "adsl.csv").write_text((tmp_path / "adsl.csv").read_text().replace("Placebo", "Drug", 9))
    assert identity() != here


def test_a_bad_condition_is_a_fault_of_the_plan(tmp_path):
    (tmp_path / "plan.toml").write_text(PLAN.replace("==", "="))
    with pytest.raises(cbf.InputError, match=r"Analysis 1: Cannot read .* in where"):
        read_plan(tmp_path / "plan.toml")


def test_a_resized_plan_keeps_its_steps(by_hand):
    steps = {name: value for name, value in STEPS.items() if name != "join"}
    plan = cbf.Planned(40, allocation={"arm": {"Placebo": 1, "Drug": 1}})
    larger = resizer(cbf.GLM("y ~ arm", plan, "old.csv", "logistic", **steps))((50, 50))
    assert len(larger.design.current.y) == 100 and np.array_equal(larger.design.historical.y, by_hand[1].y)


def test_survival_and_custom_models_take_the_steps(by_hand):
    for make in (
        lambda *studies, **steps: cbf.Survival("Surv(AGE, y) ~ arm", *studies, "exponential", **steps),
        lambda *studies, **steps: cbf.CustomModel(Path(__file__).parents[1] / "rate.stan", *studies, "y", **steps),
    ):
        model = make("new.csv", "old.csv", **STEPS)
        assert hashes(model) == hashes(make(*by_hand))
        assert check_model(model).info.settings.items() >= STEPS.items() and check_model(model).info.rows_kept


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("historical_rename", ["a=b", "2:c=01"], [{"a": "b"}, {"a": "b", "c": "01"}]),
        ("historical_rename", [{}, {"a": "b"}], [None, {"a": "b"}]),
        ("historical_recode", ["2:age=age / 12"], [None, {"age": "age / 12"}]),
        (
            "recode",
            ["x:=0", "x:-99=", "x:>=65=old", "y=y == 2"],
            {"x": {"": "0", "-99": "", ">=65": "old"}, "y": "y == 2"},
        ),
        ("historical_where", ["2:a > 1"], [None, "a > 1"]),
        ("historical_where", ["", "a > 1"], [None, "a > 1"]),
        ("historical_join", ["", "b.csv"], [None, Path("plans/b.csv")]),
    ],
)
def test_options_for_each_study(name, given, expected):
    values = {"formula": "y ~ 1", "family": "logistic", "current": "n.csv", "historical": ["a.csv", "b.csv"]}
    maker = model_maker(values | {name: options.MODEL[name].read(given, name)}, Path("plans"))
    assert maker.keywords[name] == expected


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--historical-where", "AGE > 1"], "Join several with &"),
        (["--historical-rename", "2:a=b"], "names study 2"),
        (["--recode", "arm"], "must have the form"),
        (["--recode", "arm:a=b", "--recode", "arm:a=c"], "overlap"),
    ],
)
def test_bad_flags(flags, cause, capsys):
    assert main(["fit", *FLAGS, "--prior", "Fixed(0.5)", *flags]) != 0
    assert cause in capsys.readouterr().err


def test_r_s_binomial_family_points_to_logistic():
    with pytest.raises(cbf.InputError, match='family="logistic"'):
        cbf.GLM("y ~ 1", "new.csv", "old.csv", "binomial")
