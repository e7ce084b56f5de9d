"""This module reads a batch's plan, from a TOML file or a dict, and checks it before any work starts."""

import re
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..._core import parse
from ..._core.errors import InputError, suggest
from ..._models.front import PublicModel
from ..._work.files import as_path
from ..._work.hashing import digest
from ..._work.run import Run
from .. import options
from ..analysis import Analysis
from ..models import inapplicable_options, model_maker
from ..options import Option, Values

FORMAT_VERSION = 1
_MOST_ANALYSES = 100_000
_KEYS = {
    "name": Option(parse.text, "", ""),
    **options.MODEL,
    **options.PRIOR,
    **options.CALIBRATION,
    **options.SAMPLING,
    **options.CONCLUSION,
    **options.RUN,
    "report": Option(parse.flag, "", ""),
}
"""The keys that an analysis may have. All but `name` may also stand under [defaults]."""
_DEVICES = r"(?i)con|prn|aux|nul|com\d|lpt\d"
"""The names that Windows keeps for devices, and that no folder may have."""


@dataclass(frozen=True)
class Entry:
    """One checked analysis of a plan."""

    name: str
    make_model: Callable[[], PublicModel]
    """Builds the model, reading any data files."""
    analysis: Analysis
    run: Run
    report: bool
    """Whether to write an HTML report."""

    @property
    def folder(self) -> str:
        """The folder's name: the analysis' own if that is safe everywhere, or else its safe characters and a hash."""
        safe = re.sub(r"[^A-Za-z0-9_-]+", "-", self.name).strip("-")[:60]
        if safe == self.name and not re.fullmatch(_DEVICES, safe):
            return safe
        return f"{safe or 'analysis'}-{digest(self.name)[:8]}"


def read_plan(plan: object) -> list[Entry]:
    """Return the analyses of a plan, which is a path or a dict. No data file is opened.

    The faults in all the analyses' keys and settings are reported together, in one InputError.
    """
    content, folder = (plan, Path()) if isinstance(plan, Mapping) else _read_file(as_path(plan, "The plan"))
    if content.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise InputError(
            f"The plan has format_version {content['format_version']!r}, and this cbf_stan reads {FORMAT_VERSION}. "
            "Upgrade cbf_stan."
        )
    for key in content.keys() - (sections := ("defaults", "analysis", "format_version")):
        advice = "Put it under [defaults]." if key in _KEYS else suggest(key, sections)
        raise InputError(f"Unknown key {key!r} at the top of the plan. {advice}")
    tables = content.get("analysis")
    if not isinstance(tables, list | tuple) or not 0 < len(tables) <= _MOST_ANALYSES:
        raise InputError(f"The plan needs from 1 to {_MOST_ANALYSES:,} analyses, each under a line [[analysis]].")
    faults: list[str] = []
    defaults = _read_table(content.get("defaults", {}), "[defaults]", faults)
    entries: dict[str, Entry] = {}
    sound_defaults = not faults
    for number, table in enumerate(tables, 1):
        named = isinstance(table, Mapping) and "name" in table
        where = f"Analysis {number}" + (f" ({table['name']!r:.60})" if named else "")
        earlier_faults = len(faults)
        given = {"name": f"analysis-{number}"} | _read_table(table, where, faults)
        try:
            if sound_defaults and len(faults) == earlier_faults:
                entry = _entry(defaults, given, folder)
                if entries.setdefault(entry.folder.casefold(), entry) is not entry:
                    raise InputError("An earlier analysis has this name, perhaps in another case. Rename one.")
        except InputError as error:
            faults.append(f"{where}: {error}")
    if faults:
        more = [f"There are {len(faults) - 20} more faults."] if len(faults) > 20 else []
        raise InputError("\n".join(["The plan has faults, so nothing was run.", *faults[:20], *more]))
    return list(entries.values())


def _read_file(file: Path) -> tuple[dict[str, Any], Path]:
    """Return the content of a TOML plan, and the folder to which its paths are relative."""
    try:
        content = file.read_bytes()
        encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        return tomllib.loads(content.decode(encoding)), file.parent
    except OSError as error:
        raise InputError(f"Cannot read the plan {file}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise InputError(f"The plan {file} is not UTF-8 text. Save it as UTF-8.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"The plan {file} is not valid TOML: {error}. Text needs straight quotes, and a path with backslashes "
            "needs single ones."
        ) from None


def _read_table(table: object, where: str, faults: list[str]) -> Values:
    """Return the parsed values of one table of the plan, and add its faults to `faults`, labelled with `where`."""
    if not isinstance(table, Mapping):
        faults.append(f"{where} must be a table of keys and values.")
        return {}
    values = {}
    for key, value in table.items():
        try:
            if key in ("jobs", "scheduler", "out"):
                raise InputError(f"{key} is for the whole batch. Give it as --{key}, and not in the plan.")
            if key not in _KEYS:
                raise InputError(f"Unknown key {key!r}. {suggest(key, _KEYS)}")
            if key == "name" and where == "[defaults]":
                raise InputError("A name belongs to one analysis.")
            values[key] = _KEYS[key].read(value, key)
        except InputError as error:
            faults.append(f"{where}: {error}")
    return values


def _entry(defaults: Values, given: Values, folder: Path) -> Entry:
    """Return the checked analysis that has the `given` keys, and the defaults for the rest.

    A default that is for another type of model is passed over, but the analysis' own keys must all apply.
    """
    values = defaults | given
    if given.keys() & {"below", "above"}:
        values = {name: value for name, value in values.items() if name in given or name not in ("below", "above")}
    if "stan" not in given and given.keys() & {"formula", "family"}:
        values.pop("stan", None)
    if given.get("family") in ("binomial", "normal") and "formula" not in given:
        values.pop("formula", None)
    # Counts would pass for an estimate and its standard error, so each family takes only a treated arm meant for it.
    if values.get("family") == "normal" != defaults.get("family"):
        values = {name: value for name, value in values.items() if name in given or not name.startswith("treated")}
    for name in set(inapplicable_options(values)) - given.keys():
        del values[name]
    name = values["name"]
    analysis = Analysis.checked(values)
    if not name.strip():
        raise InputError("The name is empty.")
    if analysis.prior is not None and (unused := options.only(given, options.CALIBRATION)):
        raise InputError(f"{next(iter(unused))} is for selecting a prior, but this analysis gives its prior.")
    # Without a seed, one from the name lets a resumed batch end as an unbroken one would.
    run = Run.checked(values.get("seed", int(digest(name)[:7], 16)), values.get("engine", "stanli"), 1, False)
    return Entry(name, model_maker(values, folder), analysis, run, values.get("report", False))
