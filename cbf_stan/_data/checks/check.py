"""This module runs every check on the studies' columns and rows, for any kind of model."""

from collections.abc import Iterable

import numpy as np

from ..columns import Table
from ..formula.terms import Formula
from ..outcomes import CONTINUOUS
from ..studies import Studies
from .codes import code_warnings, merged_warnings, slope_notes
from .constant import blank_warnings, constant_warnings, unanswered_warnings
from .levels import level_warnings
from .overlap import overlap_warnings
from .repeats import repeat_warnings, visit_notes
from .roles import Roles, formula_roles
from .scale import reversal_warnings
from .stated_units import stated_unit_warnings
from .totals import total_warnings
from .trial import Trial
from .units import unit_warnings


def check_data(studies: Studies, table: Table, roles: Roles) -> tuple[list[str], list[str]]:
    """Return the notes and the warnings on the data.

    `studies` has the tables as the steps left them, `table` the columns and rows that are analysed, and `roles` the
    part that each column plays in the model.
    """
    trial = Trial(studies, table, roles)
    if not trial.real:  # a planned trial with a published history has no patient to check
        return slope_notes(trial), []
    warnings = total_warnings(trial) + repeat_warnings(trial)
    for name in roles.columns:
        warnings += _column_warnings(trial, name)
    for name in trial.thresholds:
        warnings += stated_unit_warnings(trial, name) or unit_warnings(trial, name)
    warnings = list(dict.fromkeys(warnings))
    return slope_notes(trial) + visit_notes(trial), [*warnings, *constant_warnings(trial), *overlap_warnings(trial)]


def check_covariates(studies: Studies, table: Table, formula: Formula, names: Iterable[str]) -> list[str]:
    """Return the warnings on the units and the coding of the named columns of a formula that has no outcome."""
    zeros = np.zeros(len(table.current) + len(table.historical))
    trial = Trial(studies, table, formula_roles(formula, CONTINUOUS, zeros, zeros + 1, zeros, None))
    return [warning for name in names for warning in _column_warnings(trial, name)]


def _column_warnings(trial: Trial, name: str) -> list[str]:
    """Return the warnings on one column's units, levels, codes and blanks."""
    # One cause gets one warning: codes that differ also look like units that differ.
    differing = stated_unit_warnings(trial, name) or reversal_warnings(trial, name)
    differing = differing or level_warnings(trial, name) or code_warnings(trial, name) or unit_warnings(trial, name)
    return differing + merged_warnings(trial, name) + blank_warnings(trial, name) + unanswered_warnings(trial, name)
