"""What every result has."""

import copy
import os
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._evidence.records import Findings
from .._models.model import About, Model
from . import store
from .text import Block, as_html, as_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(ABC):
    _about: About
    _provenance: dict[str, Any]
    _findings: Findings
    _model: Model | None = field(default=None, metadata={"stored": False})
    """None in a loaded result: a stored file holds no patient rows."""

    @property
    def provenance(self) -> dict[str, Any]:
        """The seed, settings, versions and hashes of the data."""
        return copy.deepcopy(self._provenance)

    @property
    def diagnostics(self) -> dict[str, Any]:
        """The numbers by which the computation was judged."""
        return copy.deepcopy(self._findings.diagnostics)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every `ReliabilityWarning` that bears on this result, the model's included."""
        return self._about.warnings + self._own_warnings

    @property
    def _own_warnings(self) -> tuple[str, ...]:
        return self._findings.warnings

    @abstractmethod
    def _blocks(self) -> list[Block]:
        """The account of this result, without its model's title and notes or the warnings."""

    @abstractmethod
    def _record(self) -> dict[str, Any]:
        """Its own part of the JSON output."""

    def _heading(self) -> list[Block]:
        return [self._about.title, *filter(None, [" ".join(self._about.all_notes), self._about.conflict])]

    def _account(self) -> list[Block]:
        return [*self._heading(), *self._blocks(), *(f"Warning: {text}" for text in self.warnings)]

    def __repr__(self) -> str:
        return as_text(self._account())

    def _repr_html_(self) -> str:
        return as_html(self._account())

    def plot(self, kind: str | None = None, *, effect: str | None = None) -> "Figure":
        """Draw the result as a matplotlib figure.

        Parameters
        ----------
        kind : str, optional
            For a calibration "grid", "replicates", "delta" or "evidence"; for a posterior "delta" or
            "evidence"; for a simulation a column of its table, such as "success" or "coverage".
            The default is the first named.
        effect : str, optional
            For a comparison, the quantity to show.
        """
        from .._views.plots import plot

        return plot(self, kind, effect)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        effect: str | None = None,
        below: float | None = None,
        above: float | None = None,
        level: float | None = None,
    ) -> Path:
        """Write one self-contained HTML page. The other arguments are those of `tipping_point`."""
        from .._views.report import report

        return report(self, path, effect=effect, below=below, above=above, level=level)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Store the result for `cbf.load`, as JSON and NumPy arrays in one zip file, such as "result.npz"."""
        return store.save(self, path)
