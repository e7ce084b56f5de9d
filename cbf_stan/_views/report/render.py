"""Fill the HTML templates. Every value is escaped, and none is marked safe."""

from functools import cache
from typing import Any

import jinja2

from ..._core.version import __version__


@cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("cbf_stan._views.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )


def render(template: str, **values: Any) -> str:
    """Return the page that the named template gives with these values and the package's version."""
    page = _templates().get_template(template).render(version=__version__, **values)
    # A file name that is not valid Unicode must not stop the page from being written.
    return page.encode(errors="replace").decode()
