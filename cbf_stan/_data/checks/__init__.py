"""These checks warn of data that can be analysed, but probably do not mean what the model takes them to mean."""

from .check import check_covariates, check_data
from .roles import formula_roles, program_roles

__all__ = ["check_covariates", "check_data", "formula_roles", "program_roles"]
