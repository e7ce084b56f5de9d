"""What was released keeps working. tests/stored/released was written by 014f38d: never regenerate it."""

import dataclasses
import inspect
import json
import shutil

import pytest
from helpers import ROOT
from helpers.checkpoints import read_checkpoint, write_checkpoint

import cbf_stan as cbf
from cbf_stan._commands.cli.commands import cli
from cbf_stan._results.stored_names import FIELDS
from cbf_stan._work.hashing import digest

RELEASED = ROOT / "tests" / "stored" / "released"
INTERFACE = json.loads((RELEASED / "interface.json").read_text())
# What the stored work depended on, apart from the versions. `restamped` proves each against its stored fingerprint.
IDENTITIES = json.loads((ROOT / "tests" / "released_identities.json").read_text())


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
    """A copy of the batch and the checkpoint that the release wrote, as the working folder."""
    copy = shutil.copytree(RELEASED / "resumable", tmp_path / "copy")
    monkeypatch.chdir(copy)
    return copy


@pytest.fixture(scope="module")
def installed():
    """The versions that a result records today."""
    return cbf.fit(cbf.Binomial((3, 20), (20, 100)), cbf.Fixed(0.5), seed=1).provenance["versions"]


def restamped(record, name, versions):
    """Return a receipt or a checkpoint's header as the release would have written it under these versions."""
    released = json.loads((RELEASED / "resumable" / "versions.json").read_text())
    old, new = (
        digest(json.dumps(IDENTITIES[name] | {"versions": used}, sort_keys=True)) for used in (released, versions)
    )
    assert record["fingerprint"] == old
    return record | {"fingerprint": new}


def restamp_batch(folder, versions):
    for name in ("counts", "regression"):
        receipt = folder / "batch" / name / "receipt.json"
        receipt.write_text(json.dumps(restamped(json.loads(receipt.read_text()), name, versions)))


def run_batch():
    with pytest.warns(cbf.ReliabilityWarning, match="too short"):
        assert list(cbf.batch("plan.toml", "batch", jobs=1, progress=False).status) == ["done", "done"]


def simulate_from_checkpoint(folder, versions, **options):
    """Run the released simulation again, from its checkpoint as written under these versions."""
    header, steps = read_checkpoint(file := folder / "checkpoint.jsonl")
    write_checkpoint(file, restamped(header, "checkpoint", versions), steps)
    model = cbf.GLM("e/n ~ treatment", "new.csv", "old.csv", "logistic")
    return cbf.simulate(model, below=0, trials=3, priors=[cbf.Fixed(0.5)], jobs=1, checkpoint=file, **options)


def test_a_batch_is_taken_up(folder, installed):
    restamp_batch(folder, installed)
    before = {file: file.read_bytes() for file in folder.glob("batch/*/*")}
    run_batch()
    assert {file: file.read_bytes() for file in folder.glob("batch/*/*")} == before
    assert "treatment" in cbf.load("batch/regression").summary().index


def test_a_checkpoint_is_taken_up(folder, installed, capsys):
    _, steps = read_checkpoint(folder / "checkpoint.jsonl")
    simulation = simulate_from_checkpoint(folder, installed)
    assert (simulation.provenance["seed"], simulation.table.failed[0]) == (7, 0)
    assert "3 steps are done" in capsys.readouterr().err
    # A trial that was done again would have added a line.
    assert read_checkpoint(folder / "checkpoint.jsonl")[1] == steps


@pytest.mark.parametrize("package", ["cbf_stan", "scipy"])
def test_work_from_other_versions_is_done_again(folder, installed, capsys, package):
    other = installed | {package: "0.0.1"}
    restamp_batch(folder, other)
    released = cbf.load("batch/regression").summary()
    run_batch()
    assert cbf.load("batch/regression").provenance["versions"] == installed
    assert cbf.load("batch/regression/outdated/1").summary().equals(released)
    simulate_from_checkpoint(folder, other, seed=7)
    assert "Resuming" not in capsys.readouterr().err
