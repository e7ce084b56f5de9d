"""A number that carries its error."""

from typing import Any, NoReturn, Self


class Estimate(float):
    """A float with `se`, its Monte Carlo standard error (0 if exact), and `definition`, what it measures."""

    __slots__ = ("definition", "se")
    se: float
    definition: str

    def __new__(cls, value: float, se: float = 0.0, definition: str = "") -> Self:
        estimate = super().__new__(cls, value)
        object.__setattr__(estimate, "se", float(se))
        object.__setattr__(estimate, "definition", definition)
        return estimate

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError("An estimate cannot be changed.")

    def __reduce__(self) -> tuple[type, tuple[float, float, str]]:
        return type(self), (float(self), self.se, self.definition)
