"""Figures of results. Nothing here touches pyplot, so no figure needs a display or stays open."""

from .kinds import plot

__all__ = ["plot"]
