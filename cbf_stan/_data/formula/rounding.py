"""When two numbers differ only by the rounding of binary arithmetic."""

import numpy as np

_RELATIVE = 1e-12
_WIDEST = 1e-9
_LAST_PLACES = 4


def snapped(values: np.ndarray, targets: np.ndarray | float, operands: np.ndarray | float = 0.0) -> np.ndarray:
    """Return the values, with each one that differs from its target by rounding alone made equal to it.

    Rounding is one part in 10¹² of the larger number, or of the `operands` whose sum or difference it is. In large
    numbers it is at most 10⁻⁹ or the last two bits, and it never accounts for a gap between whole numbers.
    """
    with np.errstate(invalid="ignore"):
        size = np.maximum(np.maximum(np.abs(values), np.abs(targets)), operands)
        allowed = np.maximum(np.minimum(_RELATIVE * size, _WIDEST), _LAST_PLACES * np.spacing(size))
        whole = (values == np.round(values)) & (targets == np.round(targets))
        return np.where((np.abs(values - targets) <= allowed) & ~whole, targets, values)
