"""Finding the user's CmdStan, and compiling each program with it once."""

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

from .._errors import InputError
from .settings import SamplingError

_EXECUTABLE = "model.exe" if os.name == "nt" else "model"
_INSTALL = (
    "Install the latest with `install_cmdstan` or "
    "`conda install -c conda-forge cmdstan`, or set the environment variable CMDSTAN to its folder. "
    "The default engine, stanli, needs no installation."
)


@dataclass(frozen=True)
class CmdStan:
    folder: Path
    version: str


def find() -> CmdStan:
    """The CmdStan that cmdstanpy would use, if the two work together."""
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
    """The compiled program, from the cache if it is there."""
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
    """A temporary folder whose path has no space or other character that `make` gives a meaning to."""
    for parent in (tempfile.gettempdir(), "/tmp", str(find().folder)):
        if re.fullmatch(r"(\w:)?[\w./\\~+-]+", parent) and os.access(parent, os.W_OK):
            return tempfile.TemporaryDirectory(prefix="cbf_stan_", dir=parent)
    raise InputError("CmdStan needs a temporary folder with no spaces in its path. Set TMPDIR to one.")


def _make(source: str, folder: Path, cmdstan: CmdStan) -> Path:
    """Not cmdstanpy's compile, which changes the working folder of every thread while it runs."""
    (folder / "model.stan").write_text(source, encoding="utf-8")
    make = os.environ.get("MAKE") or ("mingw32-make" if shutil.which("mingw32-make") else "make")
    try:
        subprocess.run(
            [make, (folder / _EXECUTABLE).as_posix()],
            cwd=cmdstan.folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            check=True,
        )
    except OSError as error:
        raise SamplingError(f"CmdStan needs `{make}` and a C++ compiler: {error}.") from None
    except subprocess.CalledProcessError as error:
        output = error.stderr.decode(errors="replace").strip()[-2000:]
        raise SamplingError(f"CmdStan {cmdstan.version} could not compile the program:\n{output}") from None
    return folder / _EXECUTABLE


def _digest(*parts: str) -> str:
    return hashlib.sha256("\0".join(parts).encode(errors="replace")).hexdigest()[:24]
