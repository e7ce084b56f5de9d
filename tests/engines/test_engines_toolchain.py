"""Finding CmdStan and caching its executables, with a stand-in for CmdStan."""

import os
import platform
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata

import pytest
from helpers.engines import run, write

from cbf_stan import InputError
from cbf_stan._engines import SamplingError, require, toolchain, versions

needs_make = pytest.mark.skipif(os.name == "nt" or not shutil.which("make"), reason="needs make and a POSIX shell")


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


@needs_make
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


def script(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)


@needs_make
@pytest.mark.parametrize("compiler", ["x86_64-conda-linux-gnu-g++", "arm64-apple-darwin20.0.0-clang++"])
def test_condas_cmdstan_uses_its_own_compiler_unless_another_is_chosen(stub, monkeypatch, compiler):
    prefix = stub.parent / "my env"
    makefile = "CMDSTAN_VERSION := 2.39.0\n%: %.stan\n\t@$(CXX) > $@\n"
    write(prefix, {"conda-meta/history": "", "bin/cmdstan/makefile": makefile})
    script(prefix / "bin" / compiler, "echo conda")
    monkeypatch.setenv("CMDSTAN", str(prefix / "bin/cmdstan"))
    monkeypatch.delenv("CXX", raising=False)
    before = dict(os.environ)
    assert toolchain.executable("a").read_text() == "conda\n"
    assert os.environ == before
    monkeypatch.setenv("CXX", "echo chosen")
    assert toolchain.executable("b").read_text() == "chosen\n"


@needs_make
def test_a_link_with_the_wrong_compiler_names_the_fix(stub):
    with pytest.raises(SamplingError, match="Set the environment variable CXX"):
        toolchain.executable("broken: undefined reference to `__cxa_call_terminate'\n" + "broken\n" * 500)
    with pytest.raises(SamplingError) as other:
        toolchain.executable("broken")
    assert "CXX" not in str(other.value)


@needs_make
def test_windows_without_make_uses_the_rtools_that_cmdstanpy_finds(stub, monkeypatch):
    def missing():
        raise ValueError("no RTools")

    tools = stub.parent / "rtools"
    script(tools / "make", 'echo rtools > "$1"')
    monkeypatch.setattr("cmdstanpy.utils.cxx_toolchain_path", missing)
    monkeypatch.setattr(platform, "system", lambda: "Windows")
    monkeypatch.setenv("PATH", str(stub))
    monkeypatch.delenv("MAKE", raising=False)
    with pytest.raises(SamplingError, match="needs `make`"):
        toolchain.executable("a")
    monkeypatch.setattr("cmdstanpy.utils.cxx_toolchain_path", lambda: (str(stub), str(tools)))
    assert toolchain.executable("a").read_text() == "rtools\n"
