"""What an ordinal model shows: its contrasts, its shares by arm, its report and its check of proportional odds."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import cbf_stan as cbf
from cbf_stan._commands.cli import main
from cbf_stan._data import Rows
from cbf_stan._models.front import check_model
from cbf_stan._models.glm.ordinal_checks import proportional_odds_test
from cbf_stan._results.public import record_of

GRADES = ["Well", "Ill", "Very ill", "Dead"]
LEFT = 'ordered(grade, c("Well", "Ill", "Very ill", "Dead"))'
QUICK = {"seed": 1, "chains": 2, "draws": 1000, "progress": False}


def counted(**arms):
    rows = [(arm, place) for arm, counts in arms.items() for place in np.repeat(range(4), counts)]
    frame = pd.DataFrame(rows, columns=["arm", "score"])
    return frame.assign(
        grade=np.array(GRADES)[frame.score], age=np.random.default_rng(len(rows)).normal(size=len(rows))
    )


SOUND, CROSSING = (counted(Placebo=[20, 30, 30, 20], Active=own) for own in ([34, 33, 22, 11], [42, 8, 8, 42]))
HISTORY = counted(Placebo=[25, 35, 40, 25])


@pytest.fixture(scope="module")
def posterior():
    return cbf.fit(cbf.GLM(f"{LEFT} ~ arm + age", SOUND, HISTORY, "ordinal"), cbf.Fixed(0.5), **QUICK)


def test_the_contrasts_follow_their_definitions_under_an_interaction():
    model = check_model(cbf.GLM("score ~ C(arm, 'Placebo') * age", SOUND, HISTORY, "ordinal"))
    effect, slope, interaction, *cutpoints = values = np.array([-0.8, 0.9, 0.5, -1.0, 0.2, 1.5])
    age = SOUND.age.to_numpy()[:, None]
    control, treated = (
        np.diff(expit(cutpoints - eta), prepend=0, append=1).mean(axis=0)
        for eta in (slope * age, effect + (slope + interaction) * age)
    )
    higher = sum(treated[i] * control[j] * ((i > j) + (i == j) / 2) for i in range(4) for j in range(4))
    found = model.contrasts(values[:, None])
    assert found["probability_higher"] == pytest.approx(higher)
    assert found["common_odds_ratio"] == pytest.approx(np.exp(effect + interaction * age.mean()))
    assert (model.info.effect, model.info.threshold) == ("probability_higher", 0.5)


def test_the_chance_of_a_higher_category_is_near_mann_and_whitneys(posterior):
    active, placebo = (SOUND.score[SOUND.arm == arm] for arm in ("Active", "Placebo"))
    found = posterior.contrasts().loc["probability_higher"]
    assert abs(found["mean"] - stats.mannwhitneyu(active, placebo).statistic / 100**2) < found["sd"] / 2
    assert "toward Dead" in str(posterior) and "higher category than a control" in " ".join(str(posterior).split())


def test_the_shares_are_stored_and_drawn(posterior, tmp_path):
    posterior.save(tmp_path / "fit.cbf")
    loaded = cbf.load(tmp_path / "fit.cbf")
    placebo, active = record_of(loaded).categories.arms
    assert list(active.current) == [0.34, 0.33, 0.22, 0.11] and list(placebo.historical) == [0.2, 0.28, 0.32, 0.2]
    assert np.isnan(active.historical).all() and (placebo.patients, active.patients) == ([100, 125], [100, 0])
    assert (
        active.mean.sum() == pytest.approx(1) and ((active.low < active.current) & (active.current < active.high)).all()
    )
    left, right = loaded.plot("categories").axes
    assert [label.get_text() for label in left.get_yticklabels()] == GRADES
    assert [bar.get_width() for bar in right.patches] == list(active.current)
    assert str(loaded) == str(posterior)


def test_another_outcome_has_no_categories():
    with pytest.raises(cbf.InputError, match='family="ordinal"'):
        cbf.fit(cbf.Binomial((3, 10), (4, 10)), cbf.Fixed(1)).plot("categories")


@pytest.mark.parametrize("threshold", [0, 0.05])
def test_a_threshold_meant_for_a_difference_draws_a_warning(posterior, threshold):
    with pytest.warns(cbf.ReliabilityWarning, match="0.5 means no effect"):
        posterior.probability("probability_higher", above=threshold)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_report_says_which_end_is_higher(posterior, tmp_path):
    posterior.report(tmp_path / "report.html", effect="probability_higher", below=0.5)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    wanted = ["grade = Very ill, n (%)", "Shares of the categories", "Share at Dead, the highest, arm = Active"]
    assert not [text for text in [*wanted, "Higher means toward Dead", "cutpoint[j]"] if text not in page]


def misfit(formula, current, historical=HISTORY, prior=cbf.Beta(1, 1)):  # noqa: B008
    return check_model(cbf.GLM(formula, current, historical, "ordinal")).assumption_warnings(prior).warnings


def test_the_score_test_is_near_the_likelihood_ratio_test_of_the_table():
    """With the arm alone, a separate odds ratio at each cutpoint fits the table exactly."""
    from scipy.optimize import minimize

    table = np.array([[200, 300, 300, 200], [300, 290, 230, 180]])

    def deviance(theta):
        shares = np.diff(expit(np.sort(theta[:3]) - [[0], [theta[3]]]), prepend=0, append=1)
        return 2 * np.sum(table * np.log(table / 1000 / shares))

    data = counted(Placebo=table[0], Active=table[1])
    arms = np.column_stack([data.arm == "Placebo", data.arm == "Active"])
    test = proportional_odds_test(Rows.of(arms, data.score, np.ones(2000), np.zeros(2000)), arms)
    assert stats.chi2.isf(test.p_value, 2) == pytest.approx(minimize(deviance, [-1, 0, 1, 0]).fun, rel=0.02)
    below = table.cumsum(axis=1)[:, :3]
    assert test.log_odds_ratios[:, 0] == pytest.approx(np.diff(np.log(1000 / below - 1), axis=0)[0], abs=0.001)


@pytest.mark.slow
@pytest.mark.parametrize("size", [60, 400])
def test_sound_trials_give_uniform_p_values(size):
    rng, found = np.random.default_rng(size), []
    for _ in range(100):
        x = np.column_stack([np.arange(size) % 2, rng.normal(size=size)])
        y = np.searchsorted([-3, -1, 0, 1, 2.5, 5], x @ [1, 1.5] + rng.logistic(size=size))
        found.append(proportional_odds_test(Rows.of(x, y, np.ones(size), np.zeros(size)), x[:, :1] == [0, 1]).p_value)
    assert stats.kstest(found, "uniform").pvalue > 0.001


@pytest.mark.parametrize("left", [LEFT, "score", "ordered(score, c(3, 2, 1, 0))", "cut(score, c(-1, 0, 1, 2, 3))"])
def test_crossing_odds_draw_advice_that_works(left):
    assert not misfit(f"{left} ~ arm + age", SOUND)
    (warning,) = misfit(f"{left} ~ arm + age", CROSSING)
    assert "not proportional in the current data" in warning
    outcome = re.search(r"such as (I\(.*\))\. Choose", warning)[1]
    events = check_model(cbf.GLM(f"{outcome} ~ arm", CROSSING, HISTORY, "logistic")).design.current.y
    assert list(events) == list((CROSSING.score > 1) ^ ("c(3" in left))


@pytest.mark.slow
def test_the_warning_reaches_the_printout():
    with pytest.warns(cbf.ReliabilityWarning, match="not proportional"):
        found = cbf.fit(cbf.GLM("score ~ arm", CROSSING, HISTORY, "ordinal"), cbf.Fixed(0), **QUICK)
    words = r"is (\S+) for being in 1 through 3 rather than 0, but (\S+) for being in 3 rather than 0 through 2"
    ratios = re.search(words, " ".join(str(found).split()))
    assert list(map(float, ratios.groups())) == pytest.approx([58 / 42 / 4, 42 / 58 * 4], rel=0.005)


def test_the_history_is_checked_only_where_it_is_used():
    assert "historical study 2" in misfit("score ~ arm", SOUND, [HISTORY, CROSSING[1:]])[-1]
    assert not misfit("score ~ arm", SOUND, CROSSING[1:], cbf.Fixed(0))


def test_a_slight_departure_or_an_arm_in_one_category_draws_no_warning():
    assert not misfit("score ~ arm", counted(Placebo=[2000, 3000, 3000, 2000], Active=[2200, 2800, 2800, 2200]))
    assert not misfit("score ~ arm", counted(Placebo=[20, 30, 30, 20], Active=[100, 0, 0, 0]))


def test_a_model_with_no_arms_has_one_panel():
    found = cbf.fit(cbf.GLM("score ~ 1", SOUND, HISTORY, "ordinal"), cbf.Fixed(0.5), **QUICK)
    assert [axes.get_title("left") for axes in found.plot("categories").axes] == ["All patients"]


def test_a_plan_with_a_published_history_takes_its_categories_from_the_formula():
    plan = cbf.Planned(60, allocation={"arm": {"Placebo": 1, "Active": 1}})
    arguments = plan, cbf.Published(effect=(-0.6, 0.2)), "ordinal"
    model = cbf.GLM(f"{LEFT} ~ arm", *arguments, control={"arm": "Placebo"})
    assert check_model(model, True).info.categories == tuple(GRADES)
    with pytest.raises(cbf.InputError, match="List them in the formula"):
        cbf.GLM("grade ~ arm", *arguments, control={"arm": "Placebo"})


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_order_is_stated_in_a_flag(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SOUND.to_csv("new.csv", index=False)
    HISTORY.to_csv("old.csv", index=False)
    model = ["--formula", f"{LEFT} ~ arm", "--family", "ordinal", "--current", "new.csv", "--historical", "old.csv"]
    rule = ["--effect", "probability_higher", "--below", "0.5"]
    assert main(["fit", *model, *rule, "--prior", "Fixed(0.5)", "--seed", "1", "--out", "out"]) == 0
    stored = json.loads((tmp_path / "out" / "fit.json").read_text(encoding="utf-8"))
    assert stored["categories"]["categories"] == GRADES and stored["categories"]["arms"][1]["historical"] == [None] * 4
