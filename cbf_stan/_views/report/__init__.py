"""Self-contained HTML pages: the report of a result, and the index of a batch.

`pages` loads matplotlib, so it is imported only where a report is written.
"""

from .file import check_path
from .index import index_page

__all__ = ["check_path", "index_page"]
