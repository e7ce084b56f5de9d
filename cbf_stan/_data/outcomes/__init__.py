"""The kinds of outcome that a likelihood can have. A new kind is a subclass of `Outcome`, defined anywhere."""

from .binary import BINARY
from .continuous import CONTINUOUS
from .count import COUNT, PATIENT_COUNT
from .ordinal import ORDINAL
from .outcome import LeftSide, Outcome, OutcomeData, OutcomeValues
from .time_to_event import TIME_TO_EVENT

__all__ = [
    "BINARY",
    "CONTINUOUS",
    "COUNT",
    "ORDINAL",
    "PATIENT_COUNT",
    "TIME_TO_EVENT",
    "LeftSide",
    "Outcome",
    "OutcomeData",
    "OutcomeValues",
]
