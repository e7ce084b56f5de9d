"""This package runs many analyses from one plan, and stores each in a folder of its own."""

from .run import batch, run_batch

__all__ = ["batch", "run_batch"]
