"""The report of a result, as one page."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from ..._core.errors import warn
from ..._results.posterior import PosteriorRecord
from ..._results.result import ResultRecord
from ..._results.text import Block
from ..._results.tipping import TippingPointRecord
from ..._work.files import write_atomically
from ..._work.workers import one_blas_thread
from . import design, sections
from .conclusion import conclusion
from .content import ReportContent, gather
from .diagnostics import diagnostics
from .file import check_path
from .methods import methods
from .render import render

_SECTIONS = (
    ("conclusion", "Conclusion", conclusion),
    ("studies", "The studies", sections.studies),
    ("choice", "The choice of prior", sections.choice),
    ("prior", "The prior before the trial", sections.prior),
    ("posterior", "The posterior", sections.posterior),
    ("borrowing", "Other degrees of borrowing", sections.borrowing),
    ("operating", "Operating characteristics", sections.operating),
    ("rule", "The design and its rule", design.rule),
    ("characteristics", "Operating characteristics", design.operating),
    ("successes", "The outcomes that succeed", design.successes),
    ("diagnostics", "Diagnostics", diagnostics),
    ("methods", "Methods", methods),
)


def _html(content: ReportContent) -> str:
    written = [(anchor, heading, write(content)) for anchor, heading, write in _SECTIONS]
    title = (
        "A prior from historical data" if content.result is content.description else "Borrowing from historical data"
    )
    return render(
        "report.html",
        title="Operating characteristics of a design" if content.simulation or content.design else title,
        model=content.result.info.title,
        warnings=content.warnings,
        sections=[section for section in written if section[2]],
    )


@one_blas_thread()
def page(
    result: ResultRecord,
    *,
    effect: str | None = None,
    below: float | None = None,
    above: float | None = None,
    level: float | None = None,
    posterior: PosteriorRecord | None = None,
    tipping: TippingPointRecord | None = None,
    thresholds: tuple[Block, ...] = (),
    command: str | None = None,
    jobs: int | None = None,
) -> str:
    """A given `posterior` or `tipping` point is not computed again. Without a `command`, Python code is shown."""
    content = replace(
        gather(result, effect, below, above, level, posterior, tipping, command, jobs), thresholds=thresholds
    )
    warn(content.new_warnings)
    return _html(content)


def report(result: ResultRecord, path: object, **options: Any) -> Path:
    """The options are those of `page`."""
    file = check_path(path)
    write_atomically(file, page(result, **options))
    return file
