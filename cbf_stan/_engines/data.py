"""This module encodes Python values as Stan data, with the checks that stanli leaves out.

stanli compares only the number of elements with a declaration: it would read a transposed matrix in the wrong order and
say nothing.
"""

import functools
import json
from collections.abc import Mapping

import numpy as np

from .._core.errors import InputError
from . import syntax
from .program import Program

_SIZES = "cbf_stan_given_sizes"
"""The name of an added data variable: the sizes, as given, of every variable with two or more dimensions."""


def encode(program: Program, data: Mapping[str, object]) -> str:
    """Return Stan's JSON for the data that the program declares, and for the sizes that `guarded` reads."""
    declared = program.declarations("data")
    if missing := [name for name in declared if name not in data]:
        raise InputError(f"no value was given for {', '.join(missing)}.")
    values, sizes = {}, list[int]()
    for name, declaration in declared.items():
        array = _checked_array(name, data[name], declaration)
        if declaration.dimensions > 1:
            # An empty list has no inner sizes to compare, which -1 stands for.
            sizes += (*array.shape, *[-1] * (declaration.dimensions - array.ndim))
        if not (finite := np.isfinite(array)).all():
            non_finite_text = np.where(np.isnan(array), "NaN", np.where(array > 0, "Inf", "-Inf"))
            array = np.where(finite, array.astype(object), non_finite_text.astype(object))
        values[name] = array.tolist()
    return json.dumps(values | {_SIZES: sizes})


@functools.lru_cache(maxsize=64)
def guarded(program: Program) -> str:
    """Return the source with added statements that reject data of the wrong shape. Only Stan can evaluate a size."""
    checks: list[str] = []
    for name, declaration in program.declarations("data").items():
        for axis, size in enumerate(declaration.sizes if declaration.dimensions > 1 else (), 1):
            given = f"{_SIZES}[{len(checks) + 1}]"
            message = f'"{name} has size ", {given}, " in dimension {axis}, but is declared with ", {size}'
            checks.append(f"if ({given} >= 0 && {given} != ({size})) reject({message});\n")
    if not checks:
        return program.source
    source, blocks = program.source, syntax.blocks(program.source)
    end = blocks["data"].stop
    rest = source[blocks["transformed data"].start :] if "transformed data" in blocks else source[end:]
    return f"{source[:end]} array[{len(checks)}] int {_SIZES}; }} transformed data {{{''.join(checks)}{rest}"


def _checked_array(name: str, value: object, declaration: syntax.Declaration) -> np.ndarray:
    """Return the value as an array of the declared type and number of dimensions, or raise InputError."""
    try:
        array = np.asarray(value)
        if array.dtype == object:
            array = np.asarray(array.tolist())
    except ValueError:
        raise InputError(f"{name} has rows of different lengths.") from None
    if array.dtype.kind not in "biuf" or np.ma.is_masked(value):
        raise InputError(f"{name} must hold numbers only.")
    if array.ndim != declaration.dimensions and not (array.size == 0 and array.ndim < declaration.dimensions):
        raise InputError(f"{name} has {array.ndim} dimensions, but is declared with {declaration.dimensions}.")
    array = array.astype(np.float64)
    if declaration.base == "real":
        return array
    if (wrong := (array != np.round(array)) | (np.abs(array) >= 2**31)).any():
        raise InputError(f"{name} is declared int, which cannot hold {array[wrong][0]:.15g}.")
    return array.astype(np.int64)
