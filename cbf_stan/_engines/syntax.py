"""This module finds the blocks and top-level declarations of a valid program. stanli doesn't expose stanc's list."""

import functools
import re
from dataclasses import dataclass, field
from typing import Literal

from .._core.errors import InputError

BLOCKS = (
    "functions",
    "data",
    "transformed data",
    "parameters",
    "transformed parameters",
    "model",
    "generated quantities",
)
"""The blocks of a Stan program, in the order that the language requires."""
COMMENT_OR_STRING = r'//[^\n]*|/\*[\s\S]*?\*/|"[^"\n]*"'

_VECTORS = "vector|row_vector|simplex|unit_vector|ordered|positive_ordered|sum_to_zero_vector"
_MATRICES = (
    "matrix|cov_matrix|corr_matrix|cholesky_factor_cov|cholesky_factor_corr"
    "|column_stochastic_matrix|row_stochastic_matrix|sum_to_zero_matrix"
)
_UNSUPPORTED = "tuple|complex|complex_vector|complex_row_vector|complex_matrix"
# Type names are reserved words, so outside all brackets each one starts a declaration.
_DECLARATION = re.compile(
    rf"(?:\barray\s*\[(?P<array>\s*)\]\s*)?\b(?P<type>int|real|{_VECTORS}|{_MATRICES}|{_UNSUPPORTED})\b"
    r"\s*(?:<[^>]*>)?\s*(?:\[(?P<sizes>\s*)\])?(?P<variables>[^;]*);"
)


@dataclass(frozen=True)
class Declaration:
    """A variable's element type and number of indices: `array[N] vector[K]` is "real" with 2."""

    base: Literal["int", "real"]
    dimensions: int
    sizes: tuple[str, ...] = field(default=(), compare=False)
    """The Stan expression for the size along each index."""


def code(source: str) -> str:
    """Return the source with comments and string literals blanked, so that positions and lines are kept."""
    return re.sub(COMMENT_OR_STRING, lambda match: re.sub(r"[^\n]", " ", match[0]), source)


def without_prints(source: str) -> str:
    """Return the source with an empty block for each `print` statement. Positions and lines are kept."""
    for match in re.finditer(r"\bprint\s*\([^;]*;", code(source)):
        source = source[: match.start()] + "{}" + re.sub(r"[^\n]", " ", match[0][2:]) + source[match.end() :]
    return source


@functools.lru_cache(maxsize=64)
def blocks(source: str) -> dict[str, slice]:
    """Return, by the block's name, the slice of the source that holds its body without the braces."""
    matches = re.finditer(r"([a-z]+(?:\s+[a-z]+)?)\s*\{(\s*)\}", _outermost(code(source)))
    return {" ".join(match[1].split()): slice(*match.span(2)) for match in matches}


@functools.lru_cache(maxsize=256)
def declarations(source: str, block: str) -> dict[str, Declaration]:
    """Return the top-level variables of a block by name, in order. Tuples and complex types raise InputError."""
    body = code(source)[blocks(source).get(block, slice(0))]
    declared = {}
    for match in _DECLARATION.finditer(_outermost(body)):
        stan_type = match["type"]
        if re.fullmatch(_UNSUPPORTED, stan_type):
            raise InputError(f"The {block} block declares a {stan_type}. Use integer and real types only.")
        outer, inner = (_split_at_commas(body[slice(*match.span(group))]) for group in ("array", "sizes"))
        if re.fullmatch(_MATRICES, stan_type) and len(inner) == 1:
            inner *= 2
        sizes = (*outer, *inner)
        for name in re.findall(r"(?:^|,)\s*(\w+)", match["variables"]):
            declared[name] = Declaration("int" if stan_type == "int" else "real", len(sizes), sizes)
    return declared


def _outermost(text: str) -> str:
    """Return the text with everything inside brackets of any kind blanked."""
    kept, depth = [], 0
    for character in text:
        depth -= character in ")]}"
        kept.append(" " if depth else character)
        depth += character in "([{"
    return "".join(kept)


def _split_at_commas(text: str) -> list[str]:
    """Return the pieces of the text between the commas that are outside all brackets."""
    return [text[slice(*match.span())].strip() for match in re.finditer(r"[^,]+", _outermost(text))]
