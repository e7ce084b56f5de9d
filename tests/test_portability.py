"""What the package and its tests need from their dependencies and from the operating system."""

import subprocess
import sys
import tomllib
from importlib import metadata

import arviz
import pytest
from helpers import ROOT
from numpy.testing import assert_array_equal
from packaging.requirements import Requirement

import cbf_stan as cbf

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
REQUIRED = {each.name: each.specifier for each in map(Requirement, PROJECT["dependencies"])}


@pytest.mark.parametrize("package", ["bridgestan", "stanli"])
def test_packages_whose_internals_are_used_are_held_to_the_tested_series(package):
    major, minor = map(int, metadata.version(package).split(".")[:2])
    allowed = [f"{major}.{minor + step}.0" in REQUIRED[package] for step in (-1, 0, 1)]
    assert allowed == [False, True, False]


def test_draws_can_be_written_as_netcdf(tmp_path):
    # ArviZ 0.23 installs these itself, so the round trip alone would not miss them.
    assert {"h5netcdf", "h5py"} <= REQUIRED.keys()
    draws = cbf.fit(cbf.Binomial((12, 40), (15, 50)), cbf.Beta(2, 2), seed=1).to_arviz()
    draws.to_netcdf(str(tmp_path / "draws.nc"))
    stored = arviz.from_netcdf(str(tmp_path / "draws.nc"))
    assert_array_equal(stored["posterior"]["delta"], draws["posterior"]["delta"])


def test_the_tests_can_be_collected_without_the_names_that_windows_lacks():
    """Libraries load first, since they go by the platform's name and expect what it has."""
    files = [
        file
        for file in sorted((ROOT / "tests").rglob("test_*.py"))
        if any(word in file.read_text(encoding="utf-8") for word in ("signal.SIG", "os.kill"))
    ]
    code = """
import importlib, os, signal, sys
modules = [importlib.import_module(name) for name in sys.argv[1:]]
for owner, name in ((signal, "SIGKILL"), (signal, "SIGHUP"), (os, "killpg")):
    vars(owner).pop(name, None)
for module in modules:
    print(importlib.reload(module).__name__)
"""
    paths = f"import sys; sys.path[:0] = {[str(ROOT), str(ROOT / 'tests'), *(str(f.parent) for f in files)]!r}"
    done = subprocess.run(
        [sys.executable, "-c", paths + code, *(f.stem for f in files)], capture_output=True, text=True
    )
    assert "test_batch" in done.stdout.split() and done.returncode == 0, done.stderr
