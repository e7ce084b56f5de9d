"""Normalized power priors, calibrated by Bayes factor, on Stan."""

from ._batch import batch
from ._calibrate import calibrate
from ._compare import compare
from ._data import Planned
from ._errors import InputError, ReliabilityWarning
from ._fit import fit
from ._models.binomial import Binomial
from ._models.custom import CustomModel
from ._models.glm import GLM
from ._models.normal import Normal
from ._priors import SAM, Beta, BetaMixture, Commensurate, EmpiricalBayes, Fixed, RobustMAP
from ._results.load import load
from ._simulate import simulate
from ._tipping import tipping_point
from ._version import __version__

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
