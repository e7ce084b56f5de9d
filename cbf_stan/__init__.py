"""Normalized power priors, calibrated by Bayes factor, on Stan."""

from ._analyses.calibration import calibrate
from ._analyses.comparison import compare
from ._analyses.fitting import fit
from ._analyses.simulation import simulate
from ._analyses.tipping import tipping_point
from ._commands.batch import batch
from ._core.errors import InputError, ReliabilityWarning
from ._core.priors import SAM, Beta, BetaMixture, Commensurate, EmpiricalBayes, Fixed, RobustMAP
from ._core.version import __version__
from ._data import Planned
from ._models.conjugate.binomial import Binomial
from ._models.conjugate.normal import Normal
from ._models.custom.model import CustomModel
from ._models.glm.model import GLM
from ._results.load import load

__all__ = [
    "GLM",
    "SAM",
    "Beta",
    "BetaMixture",
    "Binomial",
    "Commensurate",
    "CustomModel",
    "EmpiricalBayes",
    "Fixed",
    "InputError",
    "Normal",
    "Planned",
    "ReliabilityWarning",
    "RobustMAP",
    "__version__",
    "batch",
    "calibrate",
    "compare",
    "fit",
    "load",
    "simulate",
    "tipping_point",
]
