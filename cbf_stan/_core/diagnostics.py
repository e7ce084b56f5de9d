"""The numbers by which a computation is judged."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Diagnostics:
    """A computation's diagnostic values, which are plain JSON, and the warnings that they lead to.

    Two can be added. The second's values then replace the first's of the same name, and each warning is kept once.
    """

    values: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    def __add__(self, other: "Diagnostics") -> "Diagnostics":
        warnings = tuple(dict.fromkeys(self.warnings + other.warnings))
        return Diagnostics(self.values | other.values, warnings)
