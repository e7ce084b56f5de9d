"""This module runs a plan: it finds what is missing, spreads it over the workers, and stores each result at once."""

import json
import os
import pickle
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from ..._core.errors import ClusterError, WorkerDied, muted, warn
from ..._math.spline import Normalizer
from ..._models.front import check_model
from ..._results.text import as_text
from ..._work.checkpoint import exclusive, resuming
from ..._work.cluster import on_cluster
from ..._work.files import make_folder
from ..._work.hashing import digest
from ..._work.run import Run
from ..._work.workers import spread
from ..output import CHECKPOINT
from .folder import Folder
from .plan import Entry, read_plan
from .summary import Summary
from .work import Finished, Task, cause, log_c_of, perform

_KEPT_BYTES = 2**26
"""The most memory for tasks that wait between the survey and their turn. Any beyond it are built again."""


def batch(
    plan: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str],
    *,
    jobs: int | None = None,
    progress: bool = True,
    scheduler: str | None = None,
) -> pd.DataFrame:
    """Run many analyses, and store each in a folder of its own. A rerun does only what is missing or changed.

    Parameters
    ----------
    plan : path or dict
        A TOML file with ``[defaults]`` and an ``[[analysis]]`` for each analysis, or the same as a dict,
        which may also hold data frames and priors.
    out : path
        The folder for the results, `summary.csv` and `index.html`.
    jobs, progress
        As in `calibrate`.
    scheduler : str, optional
        The address of a Dask scheduler to do the work on.

    Returns
    -------
    DataFrame
        A row an analysis. One that failed has the `status` "failed", and its cause in `error`.

    Examples
    --------
    >>> import tempfile
    >>> plan = {
    ...     "defaults": {"family": "binomial", "historical": (20, 100)},
    ...     "analysis": [{"name": "alike", "current": (21, 100)}, {"name": "apart", "current": (45, 100)}],
    ... }
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     batch(plan, folder, jobs=1, progress=False)[["name", "status", "prior"]]
        name status         prior
    0  alike   done  Beta(6, 0.5)
    1  apart   done  Beta(0.5, 6)
    """
    summary = run_batch(plan, out, jobs, progress, scheduler)
    warn(f"{row['name']} failed: {row['error']}" for row in summary.failed)
    return summary.table()


def run_batch(plan: object, out: object, jobs: int | None, progress: bool, scheduler: str | None) -> Summary:
    """Do the work of `batch`, whose arguments these are, and return the summary.

    Each analysis' warnings are issued under its name. Failures are left for the caller to report.
    """
    entries = read_plan(plan)
    run = Run.checked(0, "stanli", jobs, progress)
    summary = Summary(make_folder(out), {})
    with (
        exclusive(summary.folder / ".batch", f"the folder {summary.folder}"),
        on_cluster(scheduler, run) as run,
        # Each result keeps its model's warnings, and they are raised below under the analysis' name.
        muted(),
    ):
        summary.check()
        _Batch(summary, run).complete(entries)
    warn(f"{row['name']}: {row['warning_text']}" for row in summary.rows.values() if row["warnings"])
    return summary


@dataclass
class _Batch:
    """One run of a plan. Wherever a text stands in for a task or its outcome, it is the cause of a failure."""

    summary: Summary
    run: Run
    histories: dict[str, str | None] = field(default_factory=dict)
    """The key of the history (`Task.history`) of each analysis still to do, by the analysis' name."""
    log_c: dict[str | None, Normalizer | None] = field(default_factory=dict)
    """The log C(δ) of each history that several analyses share, by its key."""
    kept: dict[str, bytes] = field(default_factory=dict)
    """The pickled tasks that the survey built, by the analysis' name, which spare a second reading of the data."""
    kept_bytes: int = 0

    def complete(self, entries: list[Entry]) -> None:
        """Run the analyses that are not finished, and write the summary, even after an interruption."""
        for entry in entries:
            self._folder(entry).check()
        pending = [entry for entry in entries if self._survey(entry)]
        self.summary.write()
        done = len(entries) - len(pending) - len(self.summary.failed)
        self.run.say(f"Analyses: {len(entries):,} in the plan, {done:,} done before, {len(pending):,} to run.")
        try:
            with self.run.bar("Analyses", len(pending)) as bar:
                for entry, outcome in self._results(pending):
                    self._keep(entry, outcome)
                    bar.update()
        finally:
            self.summary.write()

    def _folder(self, entry: Entry) -> Folder:
        return Folder(self.summary.folder / entry.folder)

    def _task(self, entry: Entry) -> Task | str:
        """Return an analysis' task, or the cause of its failure.

        Unless the survey kept the task, the data are read again, so that memory does not grow with the plan.
        """
        if entry.name in self.kept:
            task: Task = pickle.loads(self.kept[entry.name])
            return replace(task, log_c=self.log_c.get(task.history))
        try:
            model = check_model(entry.make_model())
            entry.analysis.check(model)
        except Exception as error:
            return cause(error)
        task = Task(model, entry.analysis, entry.run, entry.report)
        return replace(
            task, log_c=self.log_c.get(task.history), fingerprint=digest(json.dumps(task.identity(), sort_keys=True))
        )

    def _survey(self, entry: Entry) -> bool:
        """Enter an analysis in the summary, set aside its outdated results, and return whether it is still to do."""
        task, folder = self._task(entry), self._folder(entry)
        if isinstance(task, Task) and (row := folder.finished_row(task.fingerprint)) and row["effect"] == task.effect:
            self.summary.set(entry.name, entry.folder, row)
            return False
        folder.retire()
        if isinstance(task, str):
            self._keep(entry, task)
            return False
        self.summary.set(entry.name, entry.folder, {"status": "pending"})
        self.histories[entry.name] = task.history
        self._hold(entry, task)
        return True

    def _hold(self, entry: Entry, task: Task) -> None:
        """Keep a task for its turn if there is room. It is pickled, so that its size is known and cannot grow."""
        if self.kept_bytes < _KEPT_BYTES:
            # A task that cannot be pickled may still run in this process, and otherwise fails when it is sent.
            with suppress(Exception):
                pickled = pickle.dumps(task)
                self.kept_bytes += len(pickled)
                if self.kept_bytes <= _KEPT_BYTES:
                    self.kept[entry.name] = pickled

    def _keep(self, entry: Entry, outcome: Finished | str) -> None:
        """Store an analysis' files and its row, or record why it failed."""
        if isinstance(outcome, str):
            self.run.say(as_text([f"{entry.name} failed: {outcome}"]))
            self.summary.set(entry.name, entry.folder, {"status": "failed", "error": outcome})
        else:
            self._folder(entry).finish(outcome.fingerprint, outcome.row, outcome.files)
            self.summary.set(entry.name, entry.folder, outcome.row)

    def _results(self, pending: list[Entry]) -> Iterator[tuple[Entry, Finished | str]]:
        """Yield each analysis with its outcome, as it ends.

        Quick analyses run side by side. Then each that uses bridge sampling gets all the workers, as does a lone one.
        """
        alone = len(pending) == 1 and not self.run.cluster
        quick = [entry for entry in pending if not (alone or entry.analysis.uses_bridge)]
        self._share_histories(quick)
        yield from self._spread(quick)
        for entry in pending:
            if alone or entry.analysis.uses_bridge:
                yield entry, self._with_every_worker(entry)

    def _share_histories(self, entries: list[Entry]) -> None:
        """Compute log C(δ) once for each history that several of these analyses use."""
        uses = Counter(self.histories[entry.name] for entry in entries)
        shared = {key: entry for entry in entries if (key := self.histories[entry.name]) and uses[key] > 1}
        # Keyed by the task itself, in case the data changed since the survey.
        tasks = ((getattr(task, "history", None), task) for task in map(self._task, shared.values()))
        try:
            self.log_c.update(
                spread(log_c_of, tasks, self.run.jobs if len(shared) > 1 else 1, cluster=self.run.cluster)
            )
        except WorkerDied:
            self.run.say("A worker died on log C(delta). Each analysis will compute its own.")

    def _spread(self, entries: list[Entry]) -> Iterator[tuple[Entry, Finished | str]]:
        """Run one analysis a worker, and yield each with its outcome.

        A dead worker takes all running work with it. Those analyses are then tried singly, to find the cause.
        """
        waiting = {entry.name: entry for entry in entries}
        running: dict[str, Entry] = {}

        def tasks(chosen: Iterable[Entry]) -> Iterator[tuple[str, Task | str]]:
            for entry in chosen:
                running[entry.name] = entry
                yield entry.name, self._task(entry)

        suspects: list[Entry] = []
        while waiting:
            chosen = [suspects.pop()] if suspects else list(waiting.values())
            try:
                for name, outcome in spread(perform, tasks(chosen), self.run.jobs, cluster=self.run.cluster):
                    del running[name]
                    yield waiting.pop(name), outcome
            except ClusterError:
                raise
            except Exception as error:
                if len(chosen) == 1:
                    yield waiting.pop(chosen[0].name), cause(error)
                else:
                    suspects = list(running.values()) or chosen[:1]
                running.clear()

    def _with_every_worker(self, entry: Entry) -> Finished | str:
        """Run one analysis on all the workers, with a checkpoint if it uses bridge sampling."""
        task = self._task(entry)
        if isinstance(task, str):
            return task
        checkpoint = self._folder(entry).path / CHECKPOINT if entry.analysis.uses_bridge else None
        run = replace(entry.run, jobs=self.run.jobs, progress=self.run.progress, cluster=self.run.cluster)
        checkpoint_identity = task.identity()
        checkpoint_identity |= {
            "settings": entry.analysis.calibration_settings.settings(),
            "engine": run.engine,
            "report": None,
        }
        with resuming(checkpoint, run, True, checkpoint_identity) as run:
            return perform(replace(task, run=run))
