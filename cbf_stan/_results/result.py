"""What every result has."""

import copy
import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from .._core.diagnostics import Diagnostics
from .._core.model_info import ModelInfo
from .._models.model import Model
from .text import Block, as_text


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ResultRecord(ABC):
    info: ModelInfo
    provenance: dict[str, Any]
    diagnostics: Diagnostics
    model: Model | None = None
    """None in a loaded result: a stored file holds no patient rows."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every `ReliabilityWarning` that bears on this result, the model's included."""
        return self.info.warnings + self.own_warnings

    @property
    def own_warnings(self) -> tuple[str, ...]:
        return self.diagnostics.warnings

    def provenance_copy(self) -> dict[str, Any]:
        return copy.deepcopy(self.provenance)

    @abstractmethod
    def blocks(self) -> list[Block]:
        """The account of this result, without its model's title and notes or the warnings."""

    @abstractmethod
    def json_record(self) -> dict[str, Any]:
        """Its own part of the JSON output."""

    @property
    def model_notes(self) -> tuple[str, ...]:
        """Under a MAP or a pasted prior, the studies have no δ to speak of."""
        no_delta = re.search(r"\b(MAP|ControlPrior)\(", str(self.provenance["settings"].get("prior")))
        about_delta = re.compile(r"The \d+ historical studies .* delta")
        return tuple(note for note in self.info.all_notes if not (no_delta and about_delta.match(note)))

    def heading(self) -> list[Block]:
        return [self.info.title, *filter(None, [" ".join(self.model_notes), self.info.conflict])]

    def account(self) -> list[Block]:
        return [*self.heading(), *self.blocks(), *(f"Warning: {text}" for text in self.warnings)]

    def __repr__(self) -> str:
        return as_text(self.account())
