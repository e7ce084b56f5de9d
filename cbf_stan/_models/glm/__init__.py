"""GLM families. A new one is a file here, its kernel in stan/families, and an entry below."""

from ..regression.likelihood import Family, Likelihood
from ..regression.patterns import Patterns
from .cloglog import Cloglog
from .gaussian import Gaussian
from .logistic import Logistic
from .poisson import Poisson
from .probit import Probit

FAMILIES: dict[str, Family] = {
    family.name: family for family in (Logistic(), Probit(), Cloglog(), Poisson(), Gaussian())
}

__all__ = ["FAMILIES", "Family", "Likelihood", "Patterns"]
