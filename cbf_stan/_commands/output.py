"""This module turns a command's results into its printed account, its JSON object and its files."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from .._core.errors import InputError
from .._core.rule import Rule
from .._results import store
from .._results.balance import BalanceRecord
from .._results.posterior import PosteriorRecord, frame
from .._results.result import ResultRecord
from .._results.simulation import SimulationRecord
from .._results.text import Block, TextTable, as_text, number
from .._work.files import csv_text, json_text, make_folder, write_atomically
from .options import Values

FORMAT_VERSION = 1
"""The version of the JSON and CSV files, which each of them records."""
CHECKPOINT = "checkpoint.jsonl"
CONTRASTS = "contrasts.csv"
WEIGHTS = "weights.csv"
_STORED_BY_COMMAND = {
    "balance": ("balance",),
    "calibrate": ("calibration", "posterior"),
    "fit": ("posterior",),
    "compare": ("comparison", "tipping_point"),
    "tipping": ("tipping_point",),
    "describe": ("prior_description",),
    "design": ("design",),
    "simulate": ("simulation",),
}
"""The stems of the result files that each command may write."""


@dataclass(frozen=True)
class Output:
    """The results of one command, with what the command adds to them."""

    command: str
    results: tuple[ResultRecord, ...]
    """The results, of which the first is the main one."""
    blocks: tuple[Block, ...] = ()
    """Sentences and tables to print after the results' own."""
    extra: dict[str, Any] = field(default_factory=dict)
    """Further entries for the JSON object."""

    def plus(self, blocks: list[Block], record: dict[str, Any]) -> "Output":
        """Return a copy with these blocks added to the account, and these entries to the JSON object."""
        return replace(self, blocks=(*self.blocks, *blocks), extra=self.extra | record)

    @property
    def warnings(self) -> list[str]:
        """The warnings of all the results, each once."""
        return list(dict.fromkeys(text for result in self.results for text in result.warnings))

    def text(self) -> str:
        """Return the account to print, with the warnings at its end."""
        blocks = [*self.results[0].heading(), *(block for result in self.results for block in result.blocks())]
        # A saved copy of the output must not look clean when the warnings went to the terminal.
        return as_text([*blocks, *self.blocks, *(f"Warning: {text}" for text in self.warnings)])

    def record(self) -> dict[str, Any]:
        """Return the JSON object: the results, then their notes, warnings, diagnostics and provenance."""
        record: dict[str, Any] = {"format_version": FORMAT_VERSION, "command": self.command}
        provenance = self.results[0].provenance_copy()
        for result in self.results:
            record |= result.json_record()
            provenance["settings"] = result.provenance_copy()["settings"] | provenance["settings"]
        diagnostics = {_file_stem(result): result.diagnostics.values for result in self.results}
        ending: dict[str, Any] = {
            "notes": self.results[0].model_notes,
            "warnings": self.warnings,
            "diagnostics": diagnostics,
        }
        ending["conflict"] = (
            self.command not in ("simulate", "describe", "design") and self.results[0].info.conflict
        ) or None
        return record | self.extra | ending | {"provenance": provenance}

    def page(self, conclusion: Values, command: str | None, jobs: int) -> str:
        from .._analyses.report import gather_report
        from .._views.report.pages import page

        done: Values = {
            "posterior" if isinstance(each, PosteriorRecord) else "tipping": each for each in self.results[1:]
        }
        if self.command == "simulate":
            done["thresholds"] = self.blocks
        return page(gather_report(self.results[0], **conclusion, **done, command=command, jobs=jobs))

    def files(self) -> dict[str, bytes]:
        """Return the content of each file to store, by its name."""
        files = {}
        for result in self.results:
            files[store.file_name(type(result))] = store.to_bytes(result)
            files[f"{_file_stem(result)}.csv"] = versioned_csv(_table(result)).encode()
            if isinstance(result, PosteriorRecord) and result.contrasts:
                files[CONTRASTS] = versioned_csv(
                    frame(result.rows_of(result.contrasts)).rename_axis("contrast").reset_index()
                ).encode()
            if isinstance(result, BalanceRecord):
                files[WEIGHTS] = versioned_csv(pd.DataFrame({"weight": result.weights})).encode()
        return files | {f"{self.command}.json": json_text(self.record()).encode()}

    def write(self, folder: Path) -> None:
        """Store the files, and delete those of an earlier run of the command that would now be stale."""
        files = self.files()
        for name, content in files.items():
            write_atomically(folder / name, content)
        for name in set(_command_files(self.command)) - set(files):
            (folder / name).unlink(missing_ok=True)


def _file_stem(result: ResultRecord) -> str:
    return Path(store.file_name(type(result))).stem


def _table(result: Any) -> pd.DataFrame:
    """Return the table that goes in a result's CSV file."""
    if isinstance(result, PosteriorRecord):
        return frame(result.rows_of(result.summary)).rename_axis("parameter").reset_index()
    return result.table.reset_index() if isinstance(result, BalanceRecord) else result.table


def versioned_csv(table: pd.DataFrame) -> str:
    """Return a table as CSV text, with a last column for the version of the format."""
    return csv_text(table.assign(format_version=FORMAT_VERSION))


def _command_files(command: str) -> list[str]:
    """Return the name of every result file that this command may write."""
    files = [f"{stem}.{ending}" for stem in _STORED_BY_COMMAND[command] for ending in ("npz", "csv")]
    if "posterior" in _STORED_BY_COMMAND[command]:
        files.append(CONTRASTS)
    if command == "balance":
        files.append(WEIGHTS)
    return [*files, f"{command}.json"]


def check_folder(path: object, command: str) -> Path:
    """Make and return the folder for a command's results, unless they would replace files that are not its own."""
    folder = make_folder(path)
    other = {"calibrate": "fit", "fit": "calibrate"}.get(command)
    if other and (folder / f"{other}.json").exists():
        raise InputError(
            f"{folder} holds a posterior from {other}, which {command} would replace. Choose another folder."
        )
    other = {"compare": "tipping", "tipping": "compare"}.get(command)
    if other and (folder / f"{other}.json").exists() and (folder / "tipping_point.npz").exists():
        raise InputError(
            f"{folder} holds a tipping point from {other}, which {command} would replace. Choose another folder."
        )
    for name in _command_files(command):
        check_replaceable(folder / name)
    return folder


def check_replaceable(file: Path) -> None:
    """Refuse to replace a file that cbf-stan did not write. Each of ours shows its format in its first lines."""
    if not file.exists():
        return
    with_format = False
    if file.is_file():
        with file.open("rb") as content:
            head = content.read(2000)
        with_format = b"format_version" in head or store.is_stored(head)
    if not with_format:
        raise InputError(f"{file} was not written by cbf-stan, so it was left alone. Choose another folder.")


def probability_part(posterior: PosteriorRecord, rule: Rule) -> tuple[list[Block], dict[str, Any]]:
    """Return the sentences and the JSON entry that give the posterior probability of the rule's event."""
    probability = posterior.probability(rule)
    record = {"event": rule.event, "value": probability, "se": probability.se, "level": rule.level}
    sentences = f"{posterior.estimate_sentence(rule.effect, rule)} {posterior.probability_sentence(rule)}"
    return [sentences], {"probability": record}


def threshold_part(result: SimulationRecord, alpha: float, drift_range: Any) -> tuple[list[Block], dict[str, Any]]:
    """Return the blocks and JSON entries for each prior's lowest level that holds the type I error at `alpha`.

    `drift_range` is the (low, high) over which it must hold, or None for all that was run. The printed levels are
    rounded, and those in the JSON object are not.
    """
    table, rounded_table = (
        result.threshold(alpha, drift_range=drift_range, rounded=rounded) for rounded in (False, True)
    )
    rows = [
        (
            str(label),
            max(f"{row.rounded_level:.4f}", f"{row.rounded_level:.15g}", key=len),
            *(number(value, 4) for value in row.iloc[1:4]),
            f"{row.worst_drift:g}",
        )
        for label, row in rounded_table.iterrows()
    ]
    shown = TextTable(("Prior", "Level", "SE", "Worst type I error", "SE", "At drift"), rows)
    sentence = f"The lowest level that holds the type I error at {alpha:g}, over the drifts that were run:"
    return [sentence, shown], {"thresholds": table.to_dict("index"), "alpha": alpha}
