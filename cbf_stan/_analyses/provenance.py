"""The record of all that is needed to get a result again: its seed, settings, data hashes and versions."""

import platform
from functools import cache
from importlib import metadata
from typing import Any

from .. import _engines
from .._core.version import __version__
from .._models.base import ModelBase
from .._work.files import plain
from .._work.run import Run


@cache
def _versions(engine: str) -> dict[str, str]:
    """Return the versions of this package, Python, the numerical libraries and the Stan engine, by name."""
    libraries = {name: metadata.version(name) for name in ("numpy", "scipy", "pandas", "formulaic")}
    return {
        "cbf_stan": __version__,
        "python": platform.python_version(),
        **libraries,
        **_engines.versions(engine),
    }


def identity(model: ModelBase, engine: str, function: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Return all that a result depends on apart from its seed, as plain JSON values.

    `function` is the name of the public function, and `settings` are its arguments. Saved work is resumed only under
    the same identity.
    """
    # MAP has a default of its own for the intercept, so there it matters whether the same values were typed.
    typed = any(value is not None for value in model.info.initial_arguments.values()) and "MAP(" in str(settings)
    return {
        "function": function,
        "settings": plain({**settings, "engine": engine}),
        "model": plain(model.info.settings),
        "versions": dict(_versions(engine)),
        "data_hashes": dict(model.info.hashes),
        **({"arms": model.info.arms} if model.info.recoded else {}),
        **({"initial_arguments": plain(model.info.initial_arguments)} if typed else {}),
    }


def provenance(model: ModelBase, run: Run, function: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Return a result's provenance, which is the run's seed together with the result's `identity`."""
    return {"seed": run.seed, **identity(model, run.engine, function, settings)}
