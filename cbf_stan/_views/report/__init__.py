"""Self-contained HTML pages: the report of a result, and the index of a batch."""

from .file import check_path
from .index import index_page
from .pages import page, report

__all__ = ["check_path", "index_page", "page", "report"]
