"""Models with a conjugate posterior at every δ, which need no simulation."""

from typing import ClassVar

from .describing import ExactDescribing
from .fitting import ExactFitting
from .simulating import ExactSimulating


class ExactModel(ExactFitting, ExactSimulating, ExactDescribing):
    """A whole conjugate model, as the analyses see it. Code in this folder depends only on the part that it uses."""

    rates: ClassVar[bool]
    """Whether θ is a rate, so that the outcomes are counts. Otherwise it is a mean."""
