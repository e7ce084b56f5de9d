"""This module holds what a worker does for a batch.

A worker gets all that it needs with the task, and returns the files for the main process to write.
"""

from dataclasses import dataclass
from typing import Any

from ..._analyses.provenance import identity
from ..._core.errors import ClusterError, InputError, muted
from ..._data.steps.options import JOINS
from ..._evidence.normalizer import remember
from ..._math.spline import Normalizer
from ..._models.model import Model
from ..._work.run import Run
from ..analysis import Analysis
from .folder import REPORT
from .summary import result_row


@dataclass(frozen=True)
class Task:
    """One analysis with its model, ready to be sent to a worker."""

    model: Model
    analysis: Analysis
    run: Run
    report: bool
    log_c: Normalizer | None = None
    """log C(δ), if it was computed beforehand for several analyses."""
    fingerprint: str = ""
    """The hash of `identity` in the process that owns the folder, since a worker's libraries may differ."""

    @property
    def history(self) -> str | None:
        """A key that is the same for tasks that can share log C(δ), or None if there is none to share."""
        return self.model.history_key

    @property
    def effect(self) -> str:
        """The name of the effect that the summary shows."""
        info = self.model.info
        return info.shown_name(str(self.analysis.conclusion.get("effect", info.effect)))

    def identity(self) -> dict[str, Any]:
        """Return all that the results depend on. The data count by their hashes, so that the files may move."""
        info = self.model.info
        record = identity(self.model, self.run.engine, "batch", self.analysis.settings())
        for name in ("current", "historical", "table", "stan", *JOINS):
            record["model"].pop(name, None)
        return record | {"seed": self.run.seed, "report": self.report, "data": [info.notes, info.description]}


@dataclass(frozen=True)
class Finished:
    """A finished analysis: its task's fingerprint, its row in the summary, and its files' content by name."""

    fingerprint: str
    row: dict[str, Any]
    files: dict[str, bytes]


def cause(error: Exception) -> str:
    """Return the text that reports an error. Any but an InputError is named by its type too."""
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def log_c_of(task: Task | str) -> Normalizer | None:
    """Return the task's log C(δ), or None on a failure, which each analysis then meets and reports as its own."""
    if isinstance(task, str):
        return None
    try:
        return task.model.log_c()
    except Exception:
        return None


def perform(task: Task | str) -> Finished | str:
    """Run a task and return its results, or the cause of its failure as text.

    A text in place of the task is an earlier failure, and is passed on. Errors of the cluster are raised, and so are
    those of the system in a run with a checkpoint.
    """
    if isinstance(task, str):
        return task
    if task.history and task.log_c:
        remember(task.history, task.log_c)
    try:
        with muted():
            output = task.analysis.run(task.model, task.run)
            files = output.files()
            if task.report:
                files[REPORT] = output.page(task.analysis.conclusion, None, task.run.jobs).encode()
        return Finished(task.fingerprint, result_row(output, task.effect), files)
    except ClusterError:
        raise
    except OSError:
        if task.run.checkpoint:
            raise
        return "The system refused to read or write a temporary file. Free some disk space, and run the batch again."
    except Exception as error:
        return cause(error)
