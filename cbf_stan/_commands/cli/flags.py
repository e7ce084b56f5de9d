"""This module turns the table of options into flags, and sends a command's output to the terminal and to files."""

import functools
import shlex
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from ..._core.errors import InputError, warn
from ..._work.files import json_text, write_atomically
from ..._work.run import Run
from ..options import CONCLUSION, Options, Values, only
from ..output import CHECKPOINT, Output, check_folder

Command = Callable[..., Any]
json_flag = click.option("--json", "as_json", is_flag=True, help="Print one JSON object instead of the account.")
progress_flag = click.option("--progress/--no-progress", default=True, help="Show progress on stderr.")


def flags(*groups: Options) -> Callable[[Command], Command]:
    """Return a decorator that gives a command a flag for each of these options.

    The command gets those that were given, parsed, as its argument `values`.
    """
    options = {name: option for group in groups for name, option in group.items()}

    def decorate(function: Command) -> Command:
        @functools.wraps(function)
        def command(**given: Any) -> Any:
            values = {}
            for name, option in options.items():
                if len(texts := given.pop(name)) > 1 and not option.repeats:
                    raise InputError(f"{_flag(name)} is given {len(texts)} times. Give it once.")
                if texts:
                    values[name] = option.read(list(texts) if option.repeats else texts[0], _flag(name))
            return function(values=values, **given)

        for name, option in reversed(options.items()):
            click.option(_flag(name), metavar=option.form, help=option.help, multiple=True)(command)
        return command

    return decorate


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def output_flags(function: Command) -> Command:
    """Give a command the flags --json, --out, --report and --progress."""
    out = click.option("--out", metavar="DIR", help="Store the results in this folder.")
    report = click.option("--report", metavar="FILE.html", help="Write a self-contained report.")
    return json_flag(out(report(progress_flag(function))))


@dataclass(frozen=True)
class Job:
    """One command's run, and where its output goes. All of it is checked before the work starts."""

    values: Values
    run: Run
    as_json: bool
    folder: Path | None
    """The folder of --out, if it was given."""
    report: Path | None
    """The file of --report, if it was given."""

    @classmethod
    def checked(
        cls, command: str, values: Values, as_json: bool, out: str | None, report: str | None, progress: bool
    ) -> "Job":
        """Return the job for these options and output flags, and make its folder; or raise InputError."""
        run = Run.checked(values.get("seed"), values.get("engine", "stanli"), values.get("jobs"), progress)
        page = None
        if report is not None:
            from ..._views.report import check_path

            page = check_path(report)
        return cls(values, run, as_json, None if out is None else check_folder(out, command), page)

    @property
    def checkpoint(self) -> Path | None:
        """The path for a checkpoint, or None if there is no folder to keep it in."""
        return self.folder and self.folder / CHECKPOINT

    def finish(self, output: Output) -> None:
        """Print the output, then store it and write the report. In that order, a full disk loses no result."""
        warn(output.warnings)
        click.echo(json_text(output.record()) if self.as_json else output.text() + "\n", nl=False)
        if self.folder:
            output.write(self.folder)
            self.run.say(f"Results stored in {self.folder}")
        if self.report:
            command_line = list(click.get_current_context().obj)
            if "seed" not in self.values and (seed := output.results[0].provenance["seed"]) is not None:
                command_line += ["--seed", str(seed)]
            page = output.page(only(self.values, CONCLUSION), shlex.join(["cbf-stan", *command_line]), self.run.jobs)
            write_atomically(self.report, page)
            self.run.say(f"Report written to {self.report}")
