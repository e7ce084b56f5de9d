"""Stored results. The files in tests/stored were written by released versions: never regenerate them."""

import json
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT

import cbf_stan as cbf
from benchmarks.cases import arms
from cbf_stan._results import store

STORED = ROOT / "tests" / "stored"
COUNTS = cbf.Binomial((22, 100), (20, 100))


@pytest.fixture(scope="module")
def results():
    new, old = (study.rename(columns={"x": "$array"}) for study in (arms((18, 50), (10, 50)), arms((22, 60), (13, 60))))
    model, mixture = (
        cbf.GLM("y ~ `$array`", new, old, "logistic"),
        cbf.BetaMixture([cbf.Beta(1, 6), cbf.Beta(6, 1)], [0.5, 0.5]),
    )
    return {
        "calibration": cbf.calibrate(model, grid=[cbf.Beta(6, 0.5), mixture], seed=1, jobs=1),
        "posterior": cbf.fit(model, mixture, seed=1, jobs=1),
        "exact posterior": cbf.fit(COUNTS, cbf.RobustMAP()),
        "comparison": cbf.compare(COUNTS),
        "tipping point": cbf.tipping_point(COUNTS, above=0.15),
        "simulation": cbf.simulate(cbf.Binomial(cbf.Planned(30), (20, 100)), drift=[0, 0.1], above=0.2),
    }


def test_every_kind_comes_back_whole(results, tmp_path):
    for name, result in results.items():
        loaded = cbf.load(result.save(tmp_path / f"{name}.npz"))
        assert str(loaded) == str(result)
        assert store.to_bytes(loaded._record) == store.to_bytes(result._record)
        assert loaded.provenance == result.provenance
        assert isinstance(loaded.provenance["seed"], int) and loaded.provenance["data_hashes"]


def test_a_loaded_result_reselects_and_answers_questions(results, tmp_path):
    calibration, posterior = (cbf.load(results[name].save(tmp_path)) for name in ("calibration", "posterior"))
    pd.testing.assert_frame_equal(calibration.reselect(0.95).table, results["calibration"].reselect(0.95).table)
    assert posterior.probability("$array", below=0) == results["posterior"].probability("$array", below=0)
    assert posterior.to_arviz()["posterior"]["delta"].shape == (4, 2000)


def test_the_file_is_open_to_other_programs(results, tmp_path):
    with np.load(results["posterior"].save(tmp_path), allow_pickle=False) as file:
        index = json.loads(file["result.json"])
        delta = file[index["result"]["draws"]["delta"]["$array"]]
    assert index["format_version"] == store.FORMAT_VERSION
    assert delta.mean() == results["posterior"].summary().loc["delta", "mean"]


@pytest.mark.parametrize("file", sorted(STORED.glob("*/*.npz")), ids=lambda file: f"{file.parent.name}/{file.stem}")
def test_files_of_every_format_open(file):
    """Beside each file is the table that its version gave."""
    result, expected = cbf.load(file), pd.read_csv(file.with_suffix(".csv")).select_dtypes("number")
    table = result.summary() if file.stem in ("posterior", "prior_description") else result.table
    expected = expected.drop(columns="format_version")
    np.testing.assert_allclose(table[expected.columns].astype(float), expected, rtol=1e-5, atol=1e-9)
    assert re.match(r"(Binomial|Normal|\w+ regression): ", str(result))
    assert result.plot().axes


def test_every_format_has_stored_files():
    for version in range(1, store.FORMAT_VERSION + 1):
        assert len(list((STORED / f"format-{version}").glob("*.npz"))) >= 5


def test_a_newer_format_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "new.npz", "w") as archive:
        archive.writestr("result.json", json.dumps({"format": "cbf_stan result", "format_version": 99}))
    with pytest.raises(cbf.InputError, match=r"format version 99.*Upgrade"):
        cbf.load(tmp_path / "new.npz")


def test_damage_is_refused_or_changes_nothing(results, tmp_path):
    whole, rng, file = (
        store.to_bytes(results["calibration"]._record),
        np.random.default_rng(1),
        tmp_path / "damaged.npz",
    )
    places = [*range(60), *range(len(whole) - 200, len(whole)), *rng.integers(len(whole), size=100)]
    flipped = [whole[:at] + bytes([whole[at] ^ 0x15]) + whole[at + 1 :] for at in places]
    refused = 0
    for content in [b"", b"a,b\n1,2\n", whole[:-1], whole[: len(whole) // 2], *flipped]:
        file.write_bytes(content)
        try:
            assert store.to_bytes(cbf.load(file)._record) == whole
        except cbf.InputError as error:
            refused += "damaged" in str(error)
    assert refused > 150


def test_saving_replaces_only_a_stored_result(results, tmp_path):
    (tmp_path / "trial.csv").write_text("y,x\n1,0\n")
    with pytest.raises(cbf.InputError, match="left alone"):
        results["calibration"].save(tmp_path / "trial.csv")
    assert (tmp_path / "trial.csv").read_text() == "y,x\n1,0\n"
    results["calibration"].save(tmp_path / "result.npz")
    assert str(cbf.load(results["posterior"].save(tmp_path / "result.npz"))) == str(results["posterior"])


def test_a_custom_models_arrays_are_not_stored(tmp_path):
    source = (ROOT / "tests" / "rate.stan").read_text().replace("int N;", "int N;\n  vector[N] secret;")
    (tmp_path / "rate.stan").write_text(source)
    model = cbf.CustomModel(tmp_path / "rate.stan", arms((2, 5)), arms((3, 5)), "y", data={"secret": [123.456] * 10})
    with zipfile.ZipFile(cbf.fit(model, cbf.Fixed(1), seed=1, jobs=1).save(tmp_path)) as archive:
        stored = json.loads(archive.read("result.json"))["result"]
    assert "123.456" not in json.dumps([stored["provenance"], stored["about"]["settings"]])
    assert "123." not in json.dumps(stored["about"]["description"])
