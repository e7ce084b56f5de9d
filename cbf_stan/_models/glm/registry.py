"""The families by name. A new one needs its own file here, its function in stan/families, and a line below."""

from . import cloglog, gaussian, logistic, negative_binomial, ordinal, poisson, probit
from .family import Family

FAMILIES: dict[str, Family | ordinal.Ordinal] = {
    "logistic": logistic.Logistic(),
    "probit": probit.Probit(),
    "cloglog": cloglog.Cloglog(),
    "poisson": poisson.Poisson(),
    "negative_binomial": negative_binomial.NegativeBinomial(),
    "gaussian": gaussian.Gaussian(),
    "ordinal": ordinal.Ordinal(),
}
