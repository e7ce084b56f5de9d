"""Finding the user's CmdStan, and compiling each program with it once."""

import contextlib
import hashlib
import os
import platform
import re
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

from .._core.errors import InputError
from .settings import SamplingError

_EXECUTABLE = "model.exe" if os.name == "nt" else "model"
_INSTALL = (
    "Install the latest with `install_cmdstan` or "
    "`conda install -c conda-forge cmdstan`, or set the environment variable CMDSTAN to its folder. "
    "The default engine, stanli, needs no installation."
)
_CONDA_FOLDERS = ("bin", "Library/mingw-w64/bin", "Library/usr/bin", "Library/bin")
"""Where a conda environment keeps its programs, on Unix and on Windows."""
_CONDA_COMPILERS = ("*-conda-linux-gnu-g++", "*-apple-darwin*-clang++", "*-w64-mingw32-g++.exe")
_MISSING_RUNTIME = r"(?:undefined reference to|undefined symbol:) .?(?:__cxa_|std::)|GLIBCXX_|CXXABI_"
"""Matches the linker's errors when parts of CmdStan were built against another C++ runtime."""
_OTHER_COMPILER = (
    "\nCmdStan seems to have been built with another C++ compiler. Set the environment variable CXX to that one "
    "(for conda's CmdStan, unset CXX or activate its environment), or run `make clean-all build` in CmdStan's folder."
)


@dataclass(frozen=True)
class CmdStan:
    """An installation of CmdStan."""

    folder: Path
    version: str


def find() -> CmdStan:
    """Return the CmdStan that cmdstanpy would use. Raise InputError if there is none, or the two are incompatible."""
    import cmdstanpy

    try:
        folder = Path(cmdstanpy.cmdstan_path()).resolve()
        makefile = (folder / "makefile").read_text(errors="replace")
    except (ValueError, OSError):
        place = f" in '{os.environ['CMDSTAN']}'" if os.environ.get("CMDSTAN") else ""
        raise InputError(f"The cmdstan engine needs CmdStan, which was not found{place}. {_INSTALL}") from None
    match = re.search(r"CMDSTAN_VERSION := ((\d+)\.(\d+)\S*)", makefile)
    if match is None:
        raise InputError(f"'{folder}' is not CmdStan: its makefile states no version. {_INSTALL}")
    if int(metadata.version("cmdstanpy").split(".")[0]) >= 2 and (int(match[2]), int(match[3])) < (2, 37):
        raise InputError(
            f"cmdstanpy 2 needs CmdStan 2.37 or later, but '{folder}' is {match[1]}. "
            f'To keep this CmdStan, run `pip install "cmdstanpy<2"`. {_INSTALL}'
        )
    return CmdStan(folder, match[1])


def executable(source: str) -> Path:
    """Return the path of the compiled program, compiling it into the cache if it is not yet there."""
    import filelock
    import platformdirs

    cmdstan = find()
    cache = Path(os.environ.get("CBF_STAN_CACHE") or platformdirs.user_cache_dir("cbf_stan", appauthor=False))
    # An executable links to libraries in its CmdStan's folder, and a home folder may serve several machines.
    build = _digest(str(cmdstan.folder), platform.system(), platform.machine())
    home = cache.expanduser().absolute() / f"cmdstan-{cmdstan.version}-{build}"
    target = home / _digest(source) / _EXECUTABLE
    if target.exists():
        return target
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        # One lock for all programs, since `make` also builds shared files in CmdStan's folder.
        with filelock.FileLock(home / "lock"):
            if not target.exists():
                with scratch() as folder:
                    built = _make(source, Path(folder), cmdstan)
                    # A rename is atomic only within a file system, so copy first.
                    Path(shutil.copy(built, target.with_suffix(".part"))).replace(target)
    except OSError as error:
        raise InputError(
            f"Cannot store a compiled program in '{cache}': {error}. Set CBF_STAN_CACHE to a writable folder."
        ) from None
    return target


def scratch() -> tempfile.TemporaryDirectory[str]:
    """Return a temporary folder whose path has no space or other character that `make` gives a meaning to."""
    for parent in (tempfile.gettempdir(), "/tmp", str(find().folder)):
        if re.fullmatch(r"(\w:)?[\w./\\~+-]+", parent) and os.access(parent, os.W_OK):
            return tempfile.TemporaryDirectory(prefix="cbf_stan_", dir=parent)
    raise InputError("CmdStan needs a temporary folder with no spaces in its path. Set TMPDIR to one.")


def _make(source: str, folder: Path, cmdstan: CmdStan) -> Path:
    """Compile the source in `folder` with CmdStan's makefile, and return the executable's path.

    cmdstanpy's own compilation is not used, since it changes the working folder of every thread while it runs.
    """
    (folder / "model.stan").write_text(source, encoding="utf-8")
    environment = _environment(cmdstan)
    make = environment.get("MAKE") or _find_make(environment.get("PATH")) or "make"
    try:
        subprocess.run(
            [make, (folder / _EXECUTABLE).as_posix()],
            cwd=cmdstan.folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            check=True,
        )
    except OSError as error:
        raise SamplingError(f"CmdStan needs `{make}` and a C++ compiler: {error}.") from None
    except subprocess.CalledProcessError as error:
        output = error.stderr.decode(errors="replace").strip()
        advice = _OTHER_COMPILER if re.search(_MISSING_RUNTIME, output) else ""
        raise SamplingError(
            f"CmdStan {cmdstan.version} could not compile the program:\n{output[-2000:]}{advice}"
        ) from None
    return folder / _EXECUTABLE


def _environment(cmdstan: CmdStan) -> dict[str, str]:
    """Return the environment variables for `make`, with conda's or Windows' toolchain added where it is needed.

    conda's CmdStan comes partly built, and an older compiler cannot link it.
    """
    environment = dict(os.environ)
    if tools := _conda_tools(cmdstan.folder):
        environment["PATH"] = os.pathsep.join([*map(str, tools), environment.get("PATH", os.defpath)])
        compilers = [file for pattern in _CONDA_COMPILERS for folder in tools for file in sorted(folder.glob(pattern))]
        if compilers and not environment.get("CXX"):
            # By name, since CmdStan tells the kind of compiler from any part of this text.
            environment["CXX"] = compilers[0].name
    if platform.system() == "Windows" and not environment.get("MAKE") and not _find_make(environment.get("PATH")):
        from cmdstanpy.utils import cxx_toolchain_path

        with contextlib.suppress(ValueError):
            environment["PATH"] = os.pathsep.join([*cxx_toolchain_path(), environment.get("PATH", os.defpath)])
    return environment


def _conda_tools(folder: Path) -> list[Path]:
    """Return the folders of programs in the conda environment that installed the CmdStan in `folder`, if one did."""
    for prefix in folder.parents:
        if folder in (prefix / "bin/cmdstan", prefix / "Library/bin/cmdstan") and (prefix / "conda-meta").is_dir():
            return [prefix / name for name in _CONDA_FOLDERS if (prefix / name).is_dir()]
    return []


def _find_make(path: str | None) -> str | None:
    """Return the full path of `make` on this search path, or None.

    The path must be full, since Windows does not search the PATH that a new process is given.
    """
    make = shutil.which("mingw32-make", path=path) or shutil.which("make", path=path)
    return make and os.path.abspath(make)


def _digest(*parts: str) -> str:
    """Return a short hash of these texts, to name a folder of the cache."""
    return hashlib.sha256("\0".join(parts).encode(errors="replace")).hexdigest()[:24]
