"""Normalized power priors, calibrated by Bayes factor, on Stan."""

from ._analyses.balance import balance
from ._analyses.calibration import calibrate
from ._analyses.comparison import compare
from ._analyses.description import describe_prior
from ._analyses.design import design
from ._analyses.fitting import fit
from ._analyses.optimal import optimal_prior
from ._analyses.simulation import simulate
from ._analyses.tipping import tipping_point
from ._commands.batch import batch
from ._core.errors import InputError, ReliabilityWarning
from ._core.estimate import Estimate
from ._core.priors import MAP, SAM, Beta, BetaMixture, Commensurate, ControlPrior, EmpiricalBayes, Fixed, RobustMAP
from ._core.version import __version__
from ._data import Planned, Propensity, Published
from ._models.conjugate.public import Binomial, Normal
from ._models.custom.public import CustomModel
from ._models.glm.public import GLM
from ._models.survival.public import Survival
from ._results.load import load
from ._results.public import (
    Balance,
    Calibration,
    Comparison,
    Design,
    Posterior,
    PriorDescription,
    Simulation,
    TippingPoint,
)

__all__ = [
    "GLM",
    "MAP",
    "SAM",
    "Balance",
    "Beta",
    "BetaMixture",
    "Binomial",
    "Calibration",
    "Commensurate",
    "Comparison",
    "ControlPrior",
    "CustomModel",
    "Design",
    "EmpiricalBayes",
    "Estimate",
    "Fixed",
    "InputError",
    "Normal",
    "Planned",
    "Posterior",
    "PriorDescription",
    "Propensity",
    "Published",
    "ReliabilityWarning",
    "RobustMAP",
    "Simulation",
    "Survival",
    "TippingPoint",
    "__version__",
    "balance",
    "batch",
    "calibrate",
    "compare",
    "describe_prior",
    "design",
    "fit",
    "load",
    "optimal_prior",
    "simulate",
    "tipping_point",
]
