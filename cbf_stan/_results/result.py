"""The base of every result's record: its model, provenance and warnings, and the frame of its printed account."""

import copy
import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from .._core.diagnostics import Diagnostics
from .._core.model_info import ModelInfo
from .._models.model import Model
from .text import Block, as_text

_BORROWED = re.compile(r"^Only the published (effect|control arm) is borrowed.*?\. (?=It informs|Every other)")
_REPLACED = r"The published numbers are not used: the ControlPrior takes their place as the prior on the \1. "


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ResultRecord(ABC):
    """What every analysis returns inside the package. A public `Result` is a thin front on one."""

    info: ModelInfo
    provenance: dict[str, Any]
    """The function, seed, settings, versions and hashes of the data that gave this result."""
    diagnostics: Diagnostics
    model: Model | None = None
    """The model that was analysed. It is None in a loaded result, since a stored file holds no patient rows."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """Return every `ReliabilityWarning` that bears on this result, the model's included."""
        return self.info.warnings + self.own_warnings

    @property
    def own_warnings(self) -> tuple[str, ...]:
        """Return the warnings of this analysis, without those of its model."""
        return self.diagnostics.warnings

    def provenance_copy(self) -> dict[str, Any]:
        return copy.deepcopy(self.provenance)

    @abstractmethod
    def blocks(self) -> list[Block]:
        """Return the account of this result, without its model's title and notes or the warnings."""

    @abstractmethod
    def json_record(self) -> dict[str, Any]:
        """Return this result's part of the command line's JSON output."""

    @property
    def model_notes(self) -> tuple[str, ...]:
        """Return the model's notes.

        The one on the studies' δ is left out under a `MAP` or a `ControlPrior`, which have none. A `ControlPrior` also
        replaces a publication's numbers, so they are not said to be borrowed.
        """
        prior = str(self.provenance["settings"].get("prior"))
        no_delta = re.search(r"\b(MAP|ControlPrior)\(", prior)
        about_delta = re.compile(r"The \d+ (historical|published) studies .* delta")
        notes = [note for note in self.info.all_notes if not (no_delta and about_delta.match(note))]
        return tuple(_BORROWED.sub(_REPLACED, note) if "ControlPrior(" in prior else note for note in notes)

    def heading(self) -> list[Block]:
        """Return the model's title, its notes, and any sentence on conflict between the studies."""
        return [self.info.title, *filter(None, [" ".join(self.model_notes), self.info.conflict])]

    def account(self) -> list[Block]:
        """Return all that is printed: the heading, the result's own blocks, and the warnings."""
        return [*self.heading(), *self.blocks(), *(f"Warning: {text}" for text in self.warnings)]

    def __repr__(self) -> str:
        return as_text(self.account())
