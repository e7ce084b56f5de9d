"""What a worker does. It gets all that it needs with the task, and touches no file of the batch."""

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
    model: Model
    analysis: Analysis
    run: Run
    report: bool
    log_c: Normalizer | None = None
    fingerprint: str = ""
    """Of `identity`, as the process that owns the folder finds it. A worker's libraries may differ a little."""

    @property
    def history(self) -> str | None:
        """Tasks with the same history share log C(δ)."""
        return self.model.history_key

    @property
    def effect(self) -> str:
        return str(self.analysis.conclusion.get("effect", self.model.info.effect))

    def identity(self) -> dict[str, Any]:
        """The data count by their hashes, so that moving the files changes nothing."""
        info = self.model.info
        found = identity(self.model, self.run.engine, "batch", self.analysis.settings())
        for name in ("current", "historical", "table", "stan", *JOINS):
            found["model"].pop(name, None)
        return found | {"seed": self.run.seed, "report": self.report, "data": [info.notes, info.description]}


@dataclass(frozen=True)
class Finished:
    fingerprint: str
    row: dict[str, Any]
    files: dict[str, bytes]


def cause(error: Exception) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def log_c_of(task: Task | str) -> Normalizer | None:
    """A failure is left for each analysis to meet, and to report as its own."""
    if isinstance(task, str):
        return None
    try:
        return task.model.log_c()
    except Exception:
        return None


def perform(task: Task | str) -> Finished | str:
    """Text stands for the cause of a failure."""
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
