"""What a command gives: its account, its JSON object and its files."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from .._core.errors import InputError
from .._core.rule import Rule
from .._results import store
from .._results.posterior import PosteriorRecord, frame
from .._results.result import ResultRecord
from .._results.simulation import SimulationRecord
from .._results.text import Block, Table, as_text, number
from .._work.files import csv_text, json_text, make_folder, write_atomically
from .options import Values

FORMAT_VERSION = 1
CHECKPOINT = "checkpoint.jsonl"
CONTRASTS = "contrasts.csv"
_KINDS = {
    "calibrate": ("calibration", "posterior"),
    "fit": ("posterior",),
    "compare": ("comparison", "tipping_point"),
    "describe": ("prior_description",),
    "design": ("design",),
    "simulate": ("simulation",),
}


@dataclass(frozen=True)
class Output:
    command: str
    results: tuple[ResultRecord, ...]
    """The first is the main one."""
    blocks: tuple[Block, ...] = ()
    extra: dict[str, Any] = field(default_factory=dict)

    def plus(self, blocks: list[Block], record: dict[str, Any]) -> "Output":
        return replace(self, blocks=(*self.blocks, *blocks), extra=self.extra | record)

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(text for result in self.results for text in result.warnings))

    def text(self) -> str:
        blocks = [*self.results[0].heading(), *(block for each in self.results for block in each.blocks())]
        # A saved copy of the output must not look clean when the warnings went to the terminal.
        return as_text([*blocks, *self.blocks, *(f"Warning: {text}" for text in self.warnings)])

    def record(self) -> dict[str, Any]:
        record: dict[str, Any] = {"format_version": FORMAT_VERSION, "command": self.command}
        provenance = self.results[0].provenance_copy()
        for result in self.results:
            record |= result.json_record()
            provenance["settings"] = result.provenance_copy()["settings"] | provenance["settings"]
        diagnostics = {_kind(result): result.diagnostics.values for result in self.results}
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
        files = {}
        for result in self.results:
            files[store.file_name(type(result))] = store.to_bytes(result)
            files[f"{_kind(result)}.csv"] = versioned_csv(_table(result)).encode()
            if isinstance(result, PosteriorRecord) and result.contrasts:
                files[CONTRASTS] = versioned_csv(
                    frame(result.rows_of(result.contrasts)).rename_axis("contrast").reset_index()
                ).encode()
        return files | {f"{self.command}.json": json_text(self.record()).encode()}

    def write(self, folder: Path) -> None:
        """What an earlier run of the command left, and this one does not replace, would be stale."""
        files = self.files()
        for name, content in files.items():
            write_atomically(folder / name, content)
        for name in set(_own_files(self.command)) - set(files):
            (folder / name).unlink(missing_ok=True)


def _kind(result: ResultRecord) -> str:
    return Path(store.file_name(type(result))).stem


def _table(result: Any) -> pd.DataFrame:
    return (
        frame(result.rows_of(result.summary)).rename_axis("parameter").reset_index()
        if isinstance(result, PosteriorRecord)
        else result.table
    )


def versioned_csv(table: pd.DataFrame) -> str:
    return csv_text(table.assign(format_version=FORMAT_VERSION))


def _own_files(command: str) -> list[str]:
    files = [f"{kind}.{ending}" for kind in _KINDS[command] for ending in ("npz", "csv")]
    return [*files, *[CONTRASTS] * ("posterior" in _KINDS[command]), f"{command}.json"]


def check_folder(path: object, command: str) -> Path:
    """A command replaces its own earlier files, and nothing else."""
    folder = make_folder(path)
    rival = {"calibrate": "fit", "fit": "calibrate"}.get(command)
    if rival and (folder / f"{rival}.json").exists():
        raise InputError(
            f"{folder} holds a posterior from {rival}, which {command} would replace. Choose another folder."
        )
    for name in _own_files(command):
        check_replaceable(folder / name)
    return folder


def check_replaceable(file: Path) -> None:
    """Each of our files shows its format within its first lines."""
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
    found = posterior.probability(rule)
    record = {"event": rule.event, "value": found, "se": found.se, "level": rule.level}
    sentences = f"{posterior.estimate_sentence(rule.effect, rule)} {posterior.probability_sentence(rule)}"
    return [sentences], {"probability": record}


def threshold_part(result: SimulationRecord, alpha: float, span: Any) -> tuple[list[Block], dict[str, Any]]:
    table, typed = (result.threshold(alpha, drift_range=span, rounded=rounded) for rounded in (False, True))
    rows = [
        (
            str(label),
            max(f"{row.rounded_level:.4f}", f"{row.rounded_level:.15g}", key=len),
            *(number(value, 4) for value in row.iloc[1:4]),
            f"{row.worst_drift:g}",
        )
        for label, row in typed.iterrows()
    ]
    shown = Table(("Prior", "Level", "SE", "Worst type I error", "SE", "At drift"), rows)
    sentence = f"The lowest level that holds the type I error at {alpha:g}, over the drifts that were run:"
    return [sentence, shown], {"thresholds": table.to_dict("index"), "alpha": alpha}
