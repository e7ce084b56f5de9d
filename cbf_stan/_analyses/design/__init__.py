"""The level, the size and the prior of a trial, at a type I error that holds."""

from .run import design

__all__ = ["design"]
