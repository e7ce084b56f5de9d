"""Finding CmdStan and caching its executables, with a stand-in for CmdStan."""

import os
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata

import pytest
from test_engines import run
from test_engines_programs import write

from cbf_stan import InputError
from cbf_stan._engines import (
    SamplingError,
    require,
    toolchain,
    versions,
)


@pytest.fixture
def stub(tmp_path, monkeypatch):
    """A folder that passes for CmdStan 2.37. Its makefile copies the source, and counts its builds."""
    recipe = "%: %.stan\n\t@echo >> builds; sleep 0.1; ! grep broken $< >&2 && cp $< $@\n"
    write(tmp_path, {"cmdstan/makefile": f"CMDSTAN_VERSION := 2.37.0\n{recipe}", "temp files/keep": ""})
    monkeypatch.setenv("CMDSTAN", str(tmp_path / "cmdstan"))
    monkeypatch.setenv("CBF_STAN_CACHE", str(tmp_path / "my cache"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temp files"))
    return tmp_path / "cmdstan"


def test_a_missing_cmdstan_says_how_to_install_it(stub):
    (stub / "makefile").unlink()
    with pytest.raises(InputError, match=r"not found.*install_cmdstan"):
        run("cmdstan")


def test_cmdstanpy_2_needs_a_recent_cmdstan(stub, monkeypatch):
    monkeypatch.setattr(metadata, "version", lambda package: "2.0.0")
    assert versions("cmdstan")["cmdstan"] == "2.37.0"
    (stub / "makefile").write_text("CMDSTAN_VERSION := 2.36.0\n")
    with pytest.raises(InputError, match=r"2\.37 or later.*2\.36\.0"):
        require("cmdstan")


@pytest.mark.skipif(os.name == "nt" or not shutil.which("make"), reason="needs make and a POSIX shell")
def test_each_source_is_compiled_once_for_each_version(stub):
    with ThreadPoolExecutor(4) as pool:
        paths = list(pool.map(toolchain.executable, "aabb"))
    assert [path.read_text() for path in paths] == list("aabb")
    assert all(path.is_relative_to(stub.parent / "my cache") for path in paths)
    assert (stub / "builds").read_text() == "\n\n"
    (stub / "makefile").write_text((stub / "makefile").read_text().replace("2.37.0", "2.37.1"))
    assert toolchain.executable("a") != paths[0]
    with pytest.raises(SamplingError, match="could not compile the program:\nbroken"):
        toolchain.executable("broken")
