"""The package as it is installed, outside the checkout, and under a memory cap."""

import os
import shutil
import subprocess
import sys
import textwrap

import pytest
from helpers import ROOT

from cbf_stan._commands.examples import shipped_files

needs_git = pytest.mark.skipif(not shutil.which("git"), reason="needs git")


def call(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def git(folder, *arguments):
    """With none of the user's settings, and none of the variables that point a git hook at its repository."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
    environment |= {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}
    identity = ["-c", "user.name=Test", "-c", "user.email=test@example.invalid"]
    return call("git", *identity, *arguments, cwd=folder, env=environment, encoding="utf-8")


def fresh_repository(source, target):
    """One commit of the project's files. pip's partial clone of a shallow checkout starts processes without end."""
    target.mkdir()
    git(target, "init", "--quiet")
    if (source / ".git").exists():
        names = git(source, "ls-files", "-z")
    else:
        names = git(source, f"--git-dir={target / '.git'}", "--work-tree=.", "ls-files", "-zo", "--exclude-standard")
    for name in names.split("\0"):
        if (source / name).is_file():
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(source / name, target / name)
    git(target, "add", "--all", "--force")
    git(target, "commit", "--quiet", "--message", "The project")
    return target


@needs_git
@pytest.mark.parametrize("kind", ["shallow clone", "archive"])
def test_the_repository_to_install_from_is_whole_whatever_the_source(tmp_path, kind):
    source = tmp_path / "source"
    (source / "package").mkdir(parents=True)
    for name in (".gitignore", "package/kept.py", "ignored"):
        (source / name).write_text("ignored\n")
    if kind == "shallow clone":
        origin, source = fresh_repository(source, tmp_path / "origin"), tmp_path / "clone"
        git(origin, "commit", "--allow-empty", "--message", "Another")
        git(tmp_path, "clone", "--depth=1", origin.as_uri(), source)
        (source / "untracked").touch()
    fresh = fresh_repository(source, tmp_path / "fresh")
    assert git(fresh, "rev-parse", "--is-shallow-repository").strip() == "false"
    assert git(fresh, "ls-tree", "-r", "--name-only", "HEAD").split() == [".gitignore", "package/kept.py"]


@pytest.mark.slow
@needs_git
def test_a_read_only_install_from_a_git_url_runs_the_demo(tmp_path):
    """pip builds the wheel from the tracked files. The dependencies are this environment's."""
    repository = fresh_repository(ROOT, tmp_path / "repository")
    site, home = tmp_path / "site packages", tmp_path / "my home"
    home.mkdir()
    options = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir", "--target", site]
    call(sys.executable, "-m", "pip", "install", *options, f"git+{repository.as_uri()}")
    files = sorted(site.rglob("*"))
    for file in files:
        file.chmod(file.stat().st_mode & ~0o222)
    environment = os.environ | {"PYTHONPATH": str(site), "HOME": str(home)}
    command = [site / "bin" / "cbf-stan.exe"] if os.name == "nt" else [sys.executable, site / "bin" / "cbf-stan"]
    try:
        out = call(*command, "demo", "--report", "a.html", cwd=home, env=environment)
        call(*command, "examples", "trials", cwd=home, env=environment)
    finally:
        for file in files:
            file.chmod(file.stat().st_mode | 0o200)
    assert str(site) in out and "Self-check passed" in " ".join(out.split())
    assert "Selected prior" in (home / "a.html").read_text(encoding="utf-8")
    assert sorted(site.rglob("*")) == files
    assert {file.name for file in (home / "trials").iterdir()} == {file.name for file in shipped_files()}


def test_heavy_libraries_stay_off_the_import_path():
    loaded = call(sys.executable, "-c", "import sys, cbf_stan; print(*sys.modules)").split()
    assert not {"arviz", "matplotlib", "scipy.stats", "cmdstanpy", "distributed", "jinja2"} & set(loaded)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc and relies on RLIMIT_AS")
def test_limits_are_met_under_a_memory_cap():
    script = """
        import resource
        import numpy as np, pandas as pd, cbf_stan as cbf

        rows = pd.DataFrame({"y": np.arange(60_000) % 2, "x": np.arange(60_000) % 7, "id": np.arange(60_000)})
        model = cbf.GLM("y ~ x", rows[:100], rows[:100], "logistic")
        cbf.calibrate(model, replicates=10, seed=1, jobs=1)
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 300_000_000,) * 2)
        for work in (
            lambda: cbf.GLM("y ~ C(id)", rows, rows, "logistic"),
            lambda: cbf.GLM("y ~ poly(id, 50000)", rows, rows, "logistic"),
            lambda: cbf.Planned(10**9),
            lambda: cbf.calibrate(model, grid=(cbf.Beta(2, 1 + n / 1e9) for n in range(10**9))),
            lambda: cbf.calibrate(model, grid=[cbf.Beta(2, 1 + n / 1e4) for n in range(9000)], replicates=20_000),
            lambda: cbf.calibrate(cbf.Binomial((5, 10**9), (5, 10))),
            lambda: cbf.fit(model, cbf.Fixed(1), draws=10**9),
            lambda: cbf.simulate(model, below=0, trials=10**9),
        ):
            try:
                work()
            except cbf.InputError:
                print("refused")
    """
    assert call(sys.executable, "-c", textwrap.dedent(script)).split() == ["refused"] * 8
