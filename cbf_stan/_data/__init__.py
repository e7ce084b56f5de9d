"""From files and frames to checked tables and design matrices, encoded alike in every study."""

from .columns import Table, select_columns
from .description import describe
from .design import build_design
from .files import read_table
from .matrices import Design, Rows
from .outcomes import BINARY, CONTINUOUS, COUNT, TIME_TO_EVENT, LeftSide, Outcome, OutcomeData, OutcomeValues
from .outcomes.binary import binary
from .planned import Planned
from .published import Published
from .studies import Studies, load_studies
from .weighting.request import Propensity

__all__ = [
    "BINARY",
    "CONTINUOUS",
    "COUNT",
    "TIME_TO_EVENT",
    "Design",
    "LeftSide",
    "Outcome",
    "OutcomeData",
    "OutcomeValues",
    "Planned",
    "Propensity",
    "Published",
    "Rows",
    "Studies",
    "Table",
    "binary",
    "build_design",
    "describe",
    "load_studies",
    "read_table",
    "select_columns",
]
