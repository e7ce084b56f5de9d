"""What was released keeps working. tests/stored/released was written by 014f38d: never regenerate it."""

import dataclasses
import inspect
import json
import shutil

import pytest
from helpers import ROOT

import cbf_stan as cbf
from cbf_stan._analyses import provenance
from cbf_stan._commands.cli.commands import cli
from cbf_stan._models import sampled_trials
from cbf_stan._results.stored_names import FIELDS

RELEASED = ROOT / "tests" / "stored" / "released"
INTERFACE = json.loads((RELEASED / "interface.json").read_text())


def assert_accepts(function, released):
    """Each argument keeps its name, place and default, and any new one has a default."""
    now = {name: each for name, each in inspect.signature(function).parameters.items() if name != "self"}
    for place, (name, kind, default) in enumerate(released):
        assert now[name].kind.name == kind
        assert kind == "KEYWORD_ONLY" or list(now)[place] == name
        assert default is None or repr(now[name].default) == default
    added = now.keys() - {name for name, *_ in released}
    assert all(now[name].default is not inspect.Parameter.empty for name in added)


@pytest.mark.parametrize("name", INTERFACE["names"])
def test_functions_and_classes(name):
    assert name in cbf.__all__
    assert_accepts(getattr(cbf, name), INTERFACE["names"][name])


@pytest.mark.parametrize("name", INTERFACE["members"])
def test_members(name):
    kind = getattr(cbf, name)
    for member, arguments in INTERFACE["members"][name].items():
        assert hasattr(kind, member) or member in kind.__dataclass_fields__
        if arguments is not None:
            assert_accepts(getattr(kind, member), arguments)


@pytest.mark.parametrize("name", INTERFACE["flags"])
def test_flags(name):
    flags = {flag for each in cli.commands[name].params for flag in (*each.opts, *each.secondary_opts)}
    assert flags >= set(INTERFACE["flags"][name])


def test_every_field_but_the_model_has_a_stored_name():
    for kind, fields in FIELDS.items():
        assert set(fields.values()) == {each.name for each in dataclasses.fields(kind)} - {"model"}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Work is resumed only under the same versions, so those of the release are put on."""
    copy = shutil.copytree(RELEASED / "resumable", tmp_path / "copy")
    monkeypatch.chdir(copy)
    monkeypatch.setattr(provenance, "_versions", lambda engine: json.loads((copy / "versions.json").read_text()))
    return copy


def test_a_batch_is_taken_up(folder):
    before = {file: file.read_bytes() for file in folder.glob("batch/*/*")}
    with pytest.warns(cbf.ReliabilityWarning, match="too short"):
        assert list(cbf.batch("plan.toml", "batch", jobs=1, progress=False).status) == ["done", "done"]
    assert {file: file.read_bytes() for file in folder.glob("batch/*/*")} == before
    assert "treatment" in cbf.load("batch/regression").summary().index


def test_a_checkpoint_is_taken_up(folder, monkeypatch):
    monkeypatch.setattr(sampled_trials, "_trial", lambda *_: pytest.fail("a trial was done again"))
    model = cbf.GLM("e/n ~ treatment", "new.csv", "old.csv", "logistic")
    found = cbf.simulate(model, below=0, trials=3, priors=[cbf.Fixed(0.5)], jobs=1, checkpoint="checkpoint.jsonl")
    assert (found.provenance["seed"], found.table.failed[0]) == (7, 0)
