"""Stan programs, their densities and their draws. Only this folder imports a Stan library, and lazily."""

from .density import Density
from .program import Program
from .sampling import ENGINES, Draws, require, sample, versions
from .settings import SamplingError
from .syntax import Declaration

__all__ = [
    "ENGINES",
    "Declaration",
    "Density",
    "Draws",
    "Program",
    "SamplingError",
    "require",
    "sample",
    "versions",
]
