"""This module runs every check on the studies' columns and rows, for any kind of model."""

from ..columns import Table
from ..studies import Studies
from .codes import code_warnings, merged_warnings, slope_notes
from .constant import blank_warnings, constant_warnings, unanswered_warnings
from .levels import level_warnings
from .overlap import overlap_warnings
from .repeats import repeat_warnings, visit_notes
from .roles import Roles
from .stated_units import stated_unit_warnings
from .trial import Trial
from .units import unit_warnings


def check_data(studies: Studies, table: Table, roles: Roles) -> tuple[list[str], list[str]]:
    """Return the notes and the warnings on the data.

    `studies` has the tables as the steps left them, `table` the columns and rows that are analysed, and `roles` the
    part that each column plays in the model.
    """
    trial = Trial(studies, table, roles)
    warnings = repeat_warnings(trial)
    for name in roles.columns:
        # One cause gets one warning: codes that differ also look like units that differ.
        stated = stated_unit_warnings(trial, name)
        warnings += stated or level_warnings(trial, name) or code_warnings(trial, name) or unit_warnings(trial, name)
        warnings += merged_warnings(trial, name)
        warnings += blank_warnings(trial, name) + unanswered_warnings(trial, name)
    for name in trial.thresholds:
        warnings += stated_unit_warnings(trial, name) or unit_warnings(trial, name)
    warnings = list(dict.fromkeys(warnings))
    return slope_notes(trial) + visit_notes(trial), [*warnings, *constant_warnings(trial), *overlap_warnings(trial)]
