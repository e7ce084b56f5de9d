"""Open a stored result as its public class."""

import os
from typing import Any

from .._core.errors import InputError
from .._work.files import as_path
from . import store
from .public import FRONTS
from .result import ResultRecord


def load(path: str | os.PathLike[str]) -> Any:
    """Open a result stored by `save` or `--out`. It prints, plots and reselects as the original did.

    Parameters
    ----------
    path : path
        The file; or a folder, whose calibration is opened if it holds several results.

    Examples
    --------
    >>> import tempfile, cbf_stan as cbf
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = cbf.calibrate(cbf.Binomial((20, 100), (20, 100))).save(f"{folder}/choice.npz")
    ...     print(load(file).prior)
    Beta(6, 0.5)
    """
    file = as_path(path, "The file to load")
    if file.is_dir():
        stored_files = [
            candidate for record_type in FRONTS if (candidate := file / store.file_name(record_type)).is_file()
        ]
        if not stored_files:
            raise InputError(f"The folder {file} holds no stored result. Give the path of the file itself.")
        file = stored_files[0]
    result = store.read(file)
    if not isinstance(result, ResultRecord):
        raise InputError(f"{file} is damaged: it holds no result. Restore it, or run the analysis again.")
    return FRONTS[type(result)](result)
