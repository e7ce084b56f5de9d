"""What a survival model accepts, refuses and warns of. The data are simulated."""

import numpy as np
import pytest

import cbf_stan as cbf
from benchmarks.survival import trial

NEW, OLD = trial(np.random.default_rng(1), 60), trial(np.random.default_rng(2), 50)


def model(outcome="Surv(time, event)", new=NEW, old=OLD, **options):
    return cbf.Survival(f"{outcome} ~ x", new, old, **options)


def coded(**columns):
    return {"new": NEW.assign(**columns), "old": OLD.assign(**columns)}


def notes(found):
    return " ".join(found._model.info.notes)


ADAM = coded(AVAL=lambda rows: rows.time, CNSR=lambda rows: 1 - rows.event)
ONE_TWO = coded(status=lambda rows: rows.event + 1)


@pytest.mark.parametrize(
    ("outcome", "studies"),
    [
        ("Surv(AVAL, 1 - CNSR)", ADAM),
        ("Surv(AVAL, CNSR == 0)", ADAM),
        ("Surv(time, status == 2)", ONE_TWO),
        ("Surv(time, failcens)", coded(failcens=lambda rows: rows.event)),
        ("Surv(time, died)", coded(died=lambda rows: rows.event == 1)),
    ],
)
def test_codings_of_the_event_read_alike(outcome, studies):
    found = model(outcome, **studies)
    np.testing.assert_array_equal(found._model.problem.observed, model()._model.problem.observed)
    assert f"{NEW.event.sum()} of 60 in the current data; {OLD.event.sum()} of 50 in the historical" in notes(found)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"outcome": "Surv(AVAL, CNSR)", **ADAM}, "named like a censoring flag"),
        ({"outcome": "Surv(time, censored)", **coded(censored=lambda rows: rows.event)}, "named like a censoring"),
        ({"outcome": "Surv(time, status)", **ONE_TWO}, "status == 2"),
        ({"old": OLD.assign(event=OLD.event + 1)}, "1 for an event and 0 for censoring"),
        ({"outcome": "Surv(event, time)"}, "1 for an event and 0 for censoring"),
        ({"outcome": "time"}, "Surv"),
        ({"outcome": "Surv(time)"}, "Surv"),
        ({"outcome": "Surv(time, time, event)"}, "Surv"),
        ({"new": NEW.assign(time=NEW.time - 0.5)}, "negative"),
        ({"new": NEW.assign(time=NEW.time.where(NEW.index > 0))}, "missing"),
        ({"new": NEW.assign(time=NEW.time.where(NEW.index > 0, np.inf))}, "finite"),
        ({"old": OLD.assign(event=0)}, "no events"),
        ({"baseline": "cox"}, "baseline"),
        ({"baseline": "weibull", "breaks": [1]}, "for the piecewise baseline"),
        ({"breaks": [1, 0.5]}, "rising order"),
        ({"breaks": 3}, "list of times"),
        ({"breaks": [0.5, 12]}, "No one is at risk after the break at 12"),
        ({"horizon": 0}, "horizon"),
        ({"new": cbf.Planned(50, accrual=1)}, "needs an end"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(cbf.InputError, match=message):
        model(**arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"outcome": "Surv(AVAL, CNSR == 1)", **ADAM}, "in ADaM that is censoring"),
        ({"new": NEW.assign(event=0)}, "no events in the current data"),
        ({"new": NEW.assign(time=NEW.time * 12)}, "different units of time"),
        ({"old": OLD.assign(time=OLD.time * 30.4)}, "different units of time"),
        ({"old": [OLD, OLD.assign(time=OLD.time * 12)]}, "in historical study 2"),
        ({"old": trial(np.random.default_rng(3), 50, 0.7), "breaks": [1]}, "No one in the historical data is at risk"),
        ({"horizon": 24}, "past the longest time"),
    ],
)
def test_doubtful_input_is_warned_of(arguments, message):
    with pytest.warns(cbf.ReliabilityWarning) as said:
        model(**arguments)
    assert any(message in str(each.message) for each in said)


def test_a_short_history_is_not_taken_for_another_unit():
    found = model(old=trial(np.random.default_rng(3), 80, 0.6))
    assert (found._model.family.starts * found._model.family.time_unit < 0.6).all()


@pytest.mark.parametrize(("baseline", "note"), [("piecewise", "counted in the first"), ("weibull", "moved to half")])
def test_times_of_zero_are_noted(baseline, note):
    new = NEW.copy()
    new.loc[:1, ["time", "event"]] = [[0, 0], [0, 1]]
    said = notes(model(new=new, baseline=baseline))
    assert "Patients censored at time 0, who add nothing: 1." in said
    assert f"Events at time 0, {note}" in said


def test_a_designs_breaks_come_from_the_history_alone():
    one, other = (model(new=NEW.assign(time=NEW.time * factor))._model for factor in (1, 1.3))
    assert one.family.key != other.family.key
    assert one.as_design().family.key == other.as_design().family.key


@pytest.mark.parametrize("timing", [{"events": 51}, {"events": 0}, {"accrual": -1}, {"dropout": -1}, {"follow_up": 0}])
def test_impossible_plans_are_refused(timing):
    with pytest.raises(cbf.InputError, match=next(iter(timing))):
        cbf.Planned(50, **timing)


def test_a_glm_refuses_what_is_for_survival():
    with pytest.raises(cbf.InputError, match="Survival"):
        cbf.GLM("Surv(time, event) ~ x", NEW, OLD, "poisson")
    with pytest.raises(cbf.InputError, match="for a Survival model"):
        cbf.GLM("event ~ x", cbf.Planned(50, follow_up=1), OLD, "logistic")
