"""Figures of results. Nothing here touches pyplot, so no figure needs a display or stays open."""

from .kinds import checked_kind, plot

__all__ = ["checked_kind", "plot"]
