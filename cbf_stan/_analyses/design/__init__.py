"""The analysis behind `design`: the level and the size of a trial under each prior, at a controlled type I error.

`run.py` is the entry point, and `question.py` holds what is asked. `exact.py` answers for the conjugate models and
`simulated.py` for the others. `size.py` searches for the size by either route.
"""

from .run import design

__all__ = ["design"]
