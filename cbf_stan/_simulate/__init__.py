"""Operating characteristics, with the choice of prior made again in every trial."""

from .run import simulate

__all__ = ["simulate"]
