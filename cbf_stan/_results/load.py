"""Opening a stored result."""

import os
import typing
from typing import Any

from .._core.errors import InputError
from .._core.priors import Prior
from .._core.rule import Rule
from .._evidence.records import Curve, Findings
from .._evidence.selection import Selection
from .._math.criterion import Criterion
from .._math.distribution import Tabulated
from .._math.marginals import EstimatedCDF
from .._math.quadrature import Nodes
from .._models.model import About
from .._work.files import as_path
from . import store
from .calibration import Calibration
from .comparison import Comparison
from .posterior import Posterior
from .result import Result
from .simulation import Scenario, Simulation
from .tipping import TippingPoint

_RESULTS = (Calibration, Posterior, Comparison, Simulation, TippingPoint)
_PARTS = (
    About,
    Criterion,
    Curve,
    EstimatedCDF,
    Findings,
    Nodes,
    Rule,
    Scenario,
    Selection,
    Tabulated,
    *typing.get_args(Prior),
)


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
        found = [each for kind in _RESULTS if (each := file / store.file_name(kind)).is_file()]
        if not found:
            raise InputError(f"The folder {file} holds no stored result. Give the path of the file itself.")
        file = found[0]
    result = store.read(file, {kind.__name__: kind for kind in (*_RESULTS, *_PARTS)})
    if not isinstance(result, Result):
        raise InputError(f"{file} is damaged: it holds no result. Restore it, or run the analysis again.")
    return result
