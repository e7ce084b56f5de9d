"""A formula's outcome, terms, offsets and strata. formulaic expands the terms, but sees only placeholders."""

import ast
import re
from dataclasses import dataclass
from typing import Any

from ..._core import limits
from ..._core.errors import InputError
from ..outcomes import LeftSide, Outcome
from .expression import TOKEN, Expression, checked, function_name, parse_tree, strata_variables

_MOST_CHARACTERS = 10_000
_MOST_PRODUCTS = 20_000
"""The most terms that may be formed while a formula is expanded, before repeats are removed."""
_HIGHEST_ORDER = 8
"""The most factors in one interaction."""


@dataclass(frozen=True)
class Formula:
    """A formula's two sides, as checked expressions."""

    left_side: LeftSide
    terms: tuple[tuple[Expression, ...], ...]
    """Each term is the factors that it multiplies. The intercept is the term with none."""
    offsets: tuple[Expression, ...]
    strata: tuple[Expression, ...] = ()
    """The variables of every strata() term, each as a call of C. Each combination of their levels is a stratum."""

    @property
    def label(self) -> str:
        """The left side, as it is printed."""
        return self.left_side.label

    @property
    def outcome(self) -> Expression:
        """The main expression to the left of ~: the measurement, the events or the time."""
        return self.left_side.response

    @property
    def left(self) -> list[Expression]:
        """Every expression to the left of ~."""
        return self.left_side.parts

    @property
    def right(self) -> list[Expression]:
        """The distinct factors of the terms, and then the offsets."""
        return [*dict.fromkeys(factor for term in self.terms for factor in term), *self.offsets]

    @property
    def labelled(self) -> tuple[str, ...]:
        """The columns to the right of ~ whose values are labels even if they are numbers, as in `C(site)`."""
        return tuple(column for part in (*self.right, *self.strata) for column in part.factors)

    @property
    def parts(self) -> list[Expression]:
        """Every expression: those of `left`, of `right` and of `strata`."""
        return [*self.left, *self.right, *self.strata]

    @property
    def strata_term(self) -> str:
        """The strata as one term, such as "strata(site, sex)", or nothing if there are none."""
        variables = [str(factor).removeprefix("C(").removesuffix(")") for factor in self.strata]
        return f"strata({', '.join(variables)})" if variables else ""

    @property
    def columns(self) -> list[str]:
        """The columns that both sides read, once for each expression that reads them."""
        return [column for part in self.parts for column in part.columns]


def parse_formula(text: object, outcome: Outcome) -> Formula:
    """Return the checked formula that the text states. `outcome` parses its left side."""
    if not isinstance(text, str):
        raise InputError(f"The formula must be text, such as 'y ~ age + treatment', not {text!r}.")
    if len(text) > _MOST_CHARACTERS:
        raise InputError(f"The formula is longer than {_MOST_CHARACTERS:,} characters. Use fewer terms.")
    tildes = [token.start() for token in TOKEN.finditer(text) if token[0] == "~"]
    if len(tildes) != 1 or not text[: tildes[0]].strip() or not text[tildes[0] + 1 :].strip():
        raise InputError(
            f"The formula needs an outcome, one ~ and the covariates, as in 'y ~ age + sex' or 'y ~ 1', not {text!r}."
        )
    left, right = text[: tildes[0]].strip(), text[tildes[0] + 1 :].strip()
    formula = Formula(outcome.parse(parse_tree(left), left), *_terms(right))
    if formula.strata and not outcome.is_timed:
        raise InputError(
            "strata() gives each stratum its own baseline hazard, so it is for cbf.Survival. To give each its own "
            f"intercept here, write {':'.join(map(str, formula.strata))}."
        )
    if outcome.is_timed and () not in formula.terms:
        raise InputError("A survival model's baseline hazard is its intercept. Remove the 0 or -1 from the formula.")
    used = {column for factor in (*formula.right, *formula.strata) for column in factor.columns}
    # All the columns, so that a change from baseline may be adjusted for the baseline.
    for part in outcome.modelled_parts(formula.left_side):
        if used.issuperset(part.columns):
            raise InputError(f"The outcome {str(part)!r} is also used to the right of ~. Remove it there.")
    if not formula.terms:
        raise InputError(f"The formula {text!r} has no coefficients. Keep the intercept, or add a covariate.")
    return formula


def _terms(text: str) -> tuple[tuple[tuple[Expression, ...], ...], tuple[Expression, ...], tuple[Expression, ...]]:
    """Return the terms of a formula's right side, in order of degree, its offsets, and the variables of its strata."""
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    skeleton, factors = _skeleton(text)
    parser = DefaultFormulaParser()
    try:
        _count_products(parser.get_ast(skeleton))
        expanded = sorted(parser.get_terms(skeleton).root, key=lambda term: term.degree)
    except (FormulaicError, RecursionError, TypeError):
        raise _malformed(text) from None
    terms = [tuple(factors[f.expr] for f in term.factors if f.expr != "1") for term in expanded]
    for key, factor in factors.items():
        if not any(factor in term for term in terms) and skeleton.split().count(key) == 1:
            raise InputError(f"The formula subtracts {str(factor)!r}, which it never added. Check that term.")
    offsets = [term for term in terms if any(factor.function == "offset" for factor in term)]
    if any(len(term) > 1 for term in offsets):
        raise InputError("offset() has no coefficient, so it cannot be in an interaction. Add it with +.")
    strata = [term for term in terms if any(factor.function == "strata" for factor in term)]
    if any(len(term) > 1 for term in strata):
        raise InputError(
            "strata() has no coefficient, so it cannot be in an interaction. Add it with +. For an effect that "
            "differs between the strata, write treatment * C(x) + strata(x). To cross strata, write strata(x, z)."
        )
    terms = [term for term in terms if term not in strata]
    if len(terms) - len(offsets) > limits.COEFFICIENTS or any(len(term) > _HIGHEST_ORDER for term in terms):
        raise _too_large()
    calls = [term[0].node for term in strata if isinstance(term[0].node, ast.Call)]
    variables = {str(variable): variable for call in calls for variable in map(Expression, call.args)}
    return (
        tuple(term for term in terms if term not in offsets),
        tuple(term[0] for term in offsets),
        tuple(variables.values()),
    )


def _factor(source: str) -> Expression:
    """Return the checked column or transform that the text states. The arguments of strata() become calls of C."""
    node = parse_tree(source)
    if isinstance(node, ast.Call) and function_name(node) == "strata":
        return Expression(ast.Call(node.func, [variable.node for variable in strata_variables(node, source)], []))
    return checked(node, source, term=True)


def _skeleton(text: str) -> tuple[str, dict[str, Expression]]:
    """Return the right side with a placeholder for each column or transform, and what the placeholders stand for."""
    keys: dict[str, str] = {}
    factors: dict[str, Expression] = {}
    pieces: list[str] = []
    tokens = TOKEN.finditer(text)
    for token in tokens:
        if token["call"] or token["name"] or token["quoted"]:
            end, depth = token, int(bool(token["call"]))
            while depth and (end := next(tokens, token)) is not token:
                depth += (bool(end["call"]) or end[0] == "(") - (end[0] == ")")
            if depth:
                raise _malformed(text)
            factor = _factor(text[token.start() : end.end()])
            pieces.append(keys.setdefault(ast.dump(factor.node), f"f{len(keys)}"))
            factors.setdefault(pieces[-1], factor)
        elif token[0] in ("|", "||"):
            raise InputError(
                "Random effects such as (1 | site) are not supported in a formula. Use a fixed effect, "
                "C(site), or write the model in Stan and use CustomModel. For 'or', write I(a == 1 | b == 1)."
            )
        elif token[0] == ".":
            raise InputError("A '.' for all other columns is not supported in a formula. Name the covariates.")
        elif token[0] in ("+", "-", "*", "/", ":", "**", "^", "(", ")") or re.fullmatch("[0-9]", token[0]):
            pieces.append(token[0].replace("^", "**"))
        else:
            raise _malformed(text)
    if len(factors) > 2 * limits.COEFFICIENTS:
        raise _too_large()
    _refuse_squares(pieces, factors)
    _check_order(pieces, text)
    return " ".join(pieces), factors


def _refuse_squares(pieces: list[str], factors: dict[str, Expression]) -> None:
    """Refuse x**2, x*x and x:x among the `pieces` of a skeleton.

    Between terms these signs cross factors, and a factor crossed with itself is only that factor.
    """
    for piece, sign, after in zip(pieces, pieces[1:], pieces[2:], strict=False):
        if piece in factors and (sign == "**" or (sign in ("*", ":") and after == piece)):
            raise InputError(
                f"In a formula, ** and * cross terms, so they do not raise {factors[piece]} to a power. "
                f"Write the power inside I(), as in I({factors[piece]}**2)."
            )


def _check_order(pieces: list[str], text: str) -> None:
    """Refuse signs and numbers that are out of place among the `pieces` of a skeleton.

    formulaic gives some slips a meaning, such as `2:x`, `x*0`, `x + (0)` and `x:-z`.
    """
    depth = 0
    for before, piece, after in zip(["+", *pieces[:-1]], pieces, [*pieces[1:], "+"], strict=True):
        depth += (piece == "(") - (piece == ")")
        if before == "**":
            fine = piece.isdigit() and piece != "0" and after != "**"
        elif piece.isdigit():
            fine = piece in "01" and not depth and before in "+-" and after in "+-"
        elif piece in ("*", "/", ":", "**"):
            fine = before not in ("+", "-", "*", "/", ":", "(")
        else:
            fine = piece not in "+-" or before not in ("*", "/", ":", "(")
        if not fine:
            raise _malformed(text)
    if pieces[-1] in "+-":
        raise _malformed(text)


def _count_products(node: Any) -> int:
    """Return a bound on the terms that formulaic will form from its tree, and refuse too many before it does."""
    if not hasattr(node, "operator"):
        return 1
    counts = [_count_products(argument) for argument in node.args]
    if node.operator.symbol == "**":
        count = counts[0] ** int(node.args[1].token)
    elif node.operator.symbol in ("*", ":"):
        count = counts[0] * counts[1] + (sum(counts) if node.operator.symbol == "*" else 0)
    else:
        count = sum(counts)
    if count > _MOST_PRODUCTS:
        raise _too_large()
    return count


def _too_large() -> InputError:
    return InputError(
        f"The formula expands to too many terms. The limits are {limits.COEFFICIENTS} coefficients, and "
        f"{_HIGHEST_ORDER} factors in one interaction. Use fewer interactions."
    )


def _malformed(text: str) -> InputError:
    return InputError(
        f"Cannot read {text[:200]!r} as the right side of a formula. Join columns and transforms with "
        "+ - * : / or **2, close each bracket, and put arithmetic inside I(), as in I(age / 10). Put a name "
        "with spaces or signs in backticks, as in `body weight`."
    )
