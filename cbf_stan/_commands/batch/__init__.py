"""Many analyses from one plan."""

from .run import batch, run_batch

__all__ = ["batch", "run_batch"]
