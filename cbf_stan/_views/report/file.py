"""Check the path to which a report is to be written."""

from pathlib import Path

from ..._core.errors import InputError
from ..._work.files import as_path, make_folder


def check_path(path: object) -> Path:
    """Return the report's path, after making its folder if need be, or raise `InputError`.

    The name must end in .html or .htm, which keeps a slip of the hand from replacing a data file.
    """
    file = as_path(path, "The report")
    if file.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The report is a web page, so its name must end in .html, as in report.html, not {file}.")
    try:
        is_folder = file.is_dir()
    except OSError as error:
        raise InputError(f"Cannot write the report {file}: {error.strerror}. Choose another name.") from None
    if is_folder:
        raise InputError(f"{file} is a folder. Give the name of a file, such as {file / 'report.html'}.")
    make_folder(file.parent)
    return file
