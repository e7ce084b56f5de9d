"""Normalized power priors, calibrated by Bayes factor, on Stan."""

from ._errors import InputError, ReliabilityWarning
from ._version import __version__

__all__ = ["InputError", "ReliabilityWarning", "__version__"]
