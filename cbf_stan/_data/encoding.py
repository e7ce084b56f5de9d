"""From the values of a formula's factors to a design matrix with named columns. formulaic does the coding."""

import itertools
import math
from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._core import limits
from .._core.errors import InputError
from .formula.evaluate import width
from .formula.expression import Expression
from .formula.terms import Formula

Factors = dict[Expression, pd.Series | np.ndarray | dict[int, np.ndarray]]
"""Each factor's values: categorical, one column of numbers, or a basis."""

Levels = dict[Expression, pd.Series]
"""The values of the categorical factors alone. The first category of each is its baseline."""

_RESERVED = ("delta", "sigma", "Intercept")
"""The names that no covariate's coefficient may have, whatever the outcome."""


class Encoded(NamedTuple):
    """A design matrix, and what its columns stand for."""

    x: np.ndarray
    """(rows, coefficients)."""
    names: tuple[str, ...]
    terms: dict[str, tuple[int, ...]]
    """For each term, factor and column of the data, the places of the coefficients that involve it."""


def count_coefficients(formula: Formula, levels: Levels, rows: int) -> int:
    """Return the number of coefficients, and refuse a matrix that would be too large before it is built.

    A term spans its numeric factors times each subset of its categorical ones.
    """
    spanned: set[frozenset[Expression]] = set()
    for term in formula.terms:
        choices = [[(factor,), ()] if factor in levels else [(factor,)] for factor in term]
        spanned.update(frozenset(itertools.chain(*choice)) for choice in itertools.product(*choices))
    widths = {f: len(levels[f].cat.categories) - 1 if f in levels else width(f) for f in formula.right}
    count = sum(math.prod(widths[factor] for factor in part) for part in spanned)
    if count > limits.COEFFICIENTS:
        raise InputError(
            f"The formula has {count:,} coefficients, more than the limit of {limits.COEFFICIENTS}. "
            "The usual cause is a patient ID used as a factor, or an interaction of factors with many "
            "levels. Remove that term."
        )
    if count * rows > limits.ARRAY_SIZE:
        raise InputError(
            f"{rows:,} rows times {count} coefficients is more than the limit of {limits.ARRAY_SIZE:,}. "
            "Use fewer covariates or levels, and check that no patient ID is used as a factor."
        )
    return count


def encode(formula: Formula, reserved_names: Collection[str], factors: Factors, rows: int) -> Encoded:
    """Return the design matrix of the factors' values, which each have this many rows.

    A numeric covariate that is named like a parameter, of every model or in `reserved_names`, gets "(covariate)" after
    its name.
    """
    from formulaic import ModelSpec
    from formulaic.parser.types import Factor, Term

    values = {str(factor): column for factor, column in factors.items()}
    reserved = {*_RESERVED, *reserved_names}
    specified = []
    for term in formula.terms:
        keys = [str(factor) for factor in term]
        # Renamed before encoding, since formulaic would overwrite the intercept with a covariate of its name.
        if len(term) == 1 and keys[0] in reserved and not isinstance(factors[term[0]], pd.Series):
            keys = [f"{keys[0]} (covariate)"]
            values[keys[0]] = values[str(term[0])]
        lookups = [Factor(key, eval_method="lookup") for key in keys]
        specified.append(Term(lookups or [Factor("1", eval_method="literal")]))
    spec = ModelSpec(formula=specified, output="numpy", na_action="ignore")
    with np.errstate(all="ignore"):
        matrix = spec.get_model_matrix(pd.DataFrame(index=range(rows)), context=values)
    x, names = np.asarray(matrix, dtype=float), tuple(matrix.model_spec.column_names)
    terms: dict[str, list[int]] = defaultdict(list)
    for term, indices in zip(formula.terms, matrix.model_spec.term_indices.values(), strict=True):
        columns = [column for factor in term for column in factor.columns]
        for key in dict.fromkeys([":".join(map(str, term)) or "Intercept", *map(str, term), *columns]):
            terms[key] += indices
    return Encoded(x, names, {key: tuple(indices) for key, indices in terms.items()})
