"""The arguments of R's ifelse, pmin, pmax and cut, with which endpoints are derived, and the intervals of cut."""

import ast
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._core import limits
from ..._core.errors import InputError
from ..cells import label
from .rounding import snapped

USAGE = {
    "ifelse": "ifelse(test, yes, no)",
    "pmin": "pmin(a, b), with na.rm=TRUE to skip missing values",
    "pmax": "pmax(a, b), with na.rm=TRUE to skip missing values",
    "cut": 'cut(x, c(0, 65, Inf)), with any of labels=c("young", "old"), right=FALSE and include.lowest=TRUE',
}
"""Each of these functions, with the way to call it that errors show."""
_SWITCHES = ("na.rm", "right", "include.lowest", "labels")
"""The options that may be TRUE or FALSE, and so T or F."""
_PARAMETERS = {"ifelse": ("test", "yes", "no"), "cut": ("x", "breaks", "labels", "include.lowest", "right")}
"""R's parameters, in order. pmin and pmax take any number, and so are not here."""


def _function(call: ast.Call) -> str:
    return ast.unparse(call.func)


def _misused(call: ast.Call, cause: str) -> InputError:
    """Return the error for a wrong call, with its cause and the function's usage."""
    return InputError(f"{_function(call)}() {cause}. Write {USAGE[_function(call)]}.")


def _arguments(call: ast.Call) -> dict[str, ast.expr]:
    """Return the arguments by name. As in R, unnamed ones fill the parameters that were not named."""
    named = {str(word.arg): word.value for word in call.keywords}
    parameters = _PARAMETERS.get(_function(call), (*map(str, range(len(call.args))), "na.rm"))
    free = [name for name in parameters if name not in named]
    if unknown := [name for name in named if name not in parameters]:
        raise _misused(call, f"has no argument {unknown[0]!r}")
    if len(call.args) > len(free) or len(named) < len(call.keywords):
        raise _misused(call, "has too many arguments")
    return dict(zip(free, call.args, strict=False)) | named


def operands(call: ast.Call) -> list[ast.expr]:
    """Return the arguments that have a value in each row, in R's order."""
    given = _arguments(call)
    needed = {"ifelse": ["test", "yes", "no"], "cut": ["x"]}.get(_function(call))
    if (needed is None and len(call.args) < 2) or not set(needed or ()) <= set(given):
        raise _misused(call, "has too few arguments")
    return [given[name] for name in needed] if needed else call.args


def switch(call: ast.Call, name: str, default: bool = False) -> bool:
    """Return an option that is TRUE or FALSE."""
    match _arguments(call).get(name):
        case None:
            return default
        case ast.Constant(value=bool() as value):
            return value
    raise _misused(call, f"takes TRUE or FALSE as {name}")


def with_constants(tree: ast.expr) -> ast.expr:
    """Return the tree with NA and Inf as numbers inside these functions, and T and F as their options.

    Elsewhere those may be columns.
    """

    class Constants(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.expr:
            return {"NA": ast.Constant(math.nan), "Inf": ast.Constant(math.inf)}.get(node.id, node)

    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in USAGE:
            Constants().visit(node)
            for word in node.keywords:
                if isinstance(word.value, ast.Name) and word.value.id in ("T", "F") and word.arg in _SWITCHES:
                    word.value = ast.Constant(word.value.id == "T")
    return tree


def is_na(node: ast.AST) -> bool:
    """Return whether the node is the constant NA."""
    return isinstance(node, ast.Constant) and isinstance(node.value, float) and math.isnan(node.value)


@dataclass(frozen=True)
class Cut:
    """The options of cut. A single number in `breaks` asks for that many intervals of equal width."""

    breaks: list[float]
    labels: list[str] | None
    numbered: bool
    """Whether the intervals are numbered from 1 and not named, as with labels=FALSE."""
    right: bool
    """Whether each interval includes its upper end, and not its lower one."""
    include_lowest: bool

    @classmethod
    def of(cls, call: ast.Call) -> "Cut":
        """Return the checked options of a call."""
        given = _arguments(call)
        breaks = _literals(call, given.get("breaks"), "breaks")
        if any(isinstance(value, str) or math.isnan(value) for value in breaks) or len(set(breaks)) < len(breaks):
            raise _misused(call, "needs breaks that are numbers, and all different")
        count = len(breaks) - 1 or breaks[0]
        if count not in range(1 + (len(breaks) == 1), limits.LEVELS + 1):
            raise _misused(call, f"needs a list of breaks, or a whole number of intervals, from 2 to {limits.LEVELS}")
        names = _literals(call, given["labels"], "labels") if "labels" in given else None
        numbered = names is not None and names[0] is False and len(names) == 1
        if names and not numbered and len(names) != count:
            raise _misused(call, f"makes {count:g} intervals here, but has {len(names)} labels")
        labels = list(map(label, names)) if names and not numbered else None
        return cls(sorted(breaks), labels, numbered, switch(call, "right", True), switch(call, "include.lowest"))

    def intervals(self, x: np.ndarray, real: np.ndarray, operands: np.ndarray) -> pd.Series:
        """Return the interval of each value of `x` (rows,), which is missing outside the breaks.

        `real` has the values whose range is divided, if `breaks` is a number of intervals. `operands` (rows,) has the
        size of the numbers that gave each value, by which rounding at a break is judged.
        """
        breaks = np.array(self.breaks, dtype=float)
        if len(breaks) == 1:
            breaks = np.linspace(real.min(), real.max(), int(breaks[0]) + 1)
            if not np.ptp(real) > 0:
                raise InputError("cut() cannot divide a constant into intervals. Give it the breaks.")
            breaks[[0, -1]] += np.array([-1, 1]) * np.ptp(real) / 1000
        for value in breaks:
            x = snapped(x, value, operands)
        codes = np.searchsorted(breaks, x, side="left" if self.right else "right") - 1
        if self.include_lowest:
            codes[x == breaks[0]], codes[x == breaks[-1]] = 0, len(breaks) - 2
        codes[codes == len(breaks) - 1] = -1
        if self.numbered:
            return pd.Series(np.where(codes < 0, np.nan, codes + 1))
        names = self.labels or self._names(breaks)
        return pd.Series(pd.Categorical(np.array([*names, None])[codes], list(dict.fromkeys(names)), ordered=True))

    def _names(self, breaks: np.ndarray) -> list[str]:
        """Return R's names for the intervals, with three digits or as many as tell the breaks apart."""
        for digits in range(3, 18):
            ends = [f"{value + 0.0:.{digits}g}".replace("inf", "Inf") for value in breaks]
            if len(set(ends)) == len(ends):
                break
        names = [f"({low},{high}]" if self.right else f"[{low},{high})" for low, high in itertools.pairwise(ends)]
        if self.include_lowest:
            outer = 0 if self.right else -1
            names[outer] = f"[{names[outer][1:-1]}]"
        return names


def _literals(call: ast.Call, node: ast.expr | None, name: str) -> list[Any]:
    """Return the values of an argument that must be one literal or c(...) of them. `name` is for the error."""
    is_list = isinstance(node, ast.Call) and _function(node) == "c" and not node.keywords
    try:
        items = node.args if isinstance(node, ast.Call) and is_list else [node] if node else []
        values = [ast.literal_eval(item) for item in items]
    except (ValueError, TypeError):
        values = []
    if not values or not all(isinstance(v, str | float) or (isinstance(v, int) and abs(v) < 1e308) for v in values):
        raise _misused(call, f"needs its {name} written out")
    return values
