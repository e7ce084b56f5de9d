"""Lay out the report of a result as one page."""

from ..._results.report import ReportContent
from ..._work.workers import one_blas_thread
from . import design, sections
from .balance import balance
from .conclusion import conclusion
from .diagnostics import diagnostics
from .methods import methods
from .render import render

_SECTIONS = (
    ("conclusion", "Conclusion", conclusion),
    ("studies", "The studies", sections.studies),
    ("balance", "How alike the patients are", balance),
    ("choice", "The choice of prior", sections.choice),
    ("prior", "The prior before the trial", sections.prior),
    ("posterior", "The posterior", sections.posterior),
    ("borrowing", "Other degrees of borrowing", sections.borrowing),
    ("confounding", "Unmeasured confounding", sections.confounding),
    ("operating", "Operating characteristics", sections.operating),
    ("rule", "The design and its rule", design.rule),
    ("characteristics", "Operating characteristics", design.operating),
    ("successes", "The outcomes that succeed", design.successes),
    ("diagnostics", "Diagnostics", diagnostics),
    ("methods", "Methods", methods),
)
"""Each section's anchor, its heading, and the function that returns its blocks, in the page's order."""


def _title(content: ReportContent) -> str:
    """Return the page's title, which says what kind of result it reports."""
    if content.simulation or content.design:
        return "Operating characteristics of a design"
    if content.balance:
        return "The balance of the current and the historical patients"
    return "A prior from historical data" if content.result is content.description else "Borrowing from historical data"


@one_blas_thread()
def page(content: ReportContent) -> str:
    """Return the report as one self-contained HTML page. Sections with nothing to show are left out."""
    written = [(anchor, heading, write(content)) for anchor, heading, write in _SECTIONS]
    return render(
        "report.html",
        title=_title(content),
        model=content.result.info.title,
        warnings=content.warnings,
        sections=[section for section in written if section[2]],
    )
