"""A formula's outcome, terms and offsets. formulaic expands the terms, but sees only placeholders."""

import ast
import re
from dataclasses import dataclass
from typing import Any

from ..._core import limits
from ..._core.errors import InputError
from .expression import TOKEN, Expression, checked, function_name, parse_tree

_MOST_CHARACTERS = 10_000
_MOST_PRODUCTS = 20_000
_HIGHEST_ORDER = 8


@dataclass(frozen=True)
class Formula:
    """`failures` or `trials` is set for a grouped outcome, and `event` for a time. The intercept has no factors."""

    label: str
    outcome: Expression
    trials: Expression | None
    failures: Expression | None
    event: Expression | None
    terms: tuple[tuple[Expression, ...], ...]
    offsets: tuple[Expression, ...]

    @property
    def left(self) -> list[Expression]:
        return [part for part in (self.outcome, self.trials, self.failures, self.event) if part is not None]

    @property
    def right(self) -> list[Expression]:
        return [*dict.fromkeys(factor for term in self.terms for factor in term), *self.offsets]

    @property
    def columns(self) -> list[str]:
        return [column for part in (*self.left, *self.right) for column in part.columns]


def parse_formula(text: object, support: str) -> Formula:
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
    formula = Formula(*_outcome(left, support), *_terms(right))
    used = {column for factor in formula.right for column in factor.columns}
    # All the columns, so that a change from baseline may be adjusted for the baseline.
    for part in (formula.outcome, formula.failures, formula.event):
        if part is not None and used.issuperset(part.columns):
            raise InputError(f"The outcome {str(part)!r} is also used to the right of ~. Remove it there.")
    if not formula.terms:
        raise InputError(f"The formula {text!r} has no coefficients. Keep the intercept, or add a covariate.")
    return formula


def _outcome(
    text: str, support: str
) -> tuple[str, Expression, Expression | None, Expression | None, Expression | None]:
    node = parse_tree(text)
    if support == "survival":
        time, event = _surv(node, text)
        return str(Expression(node)), time, None, None, event
    if function_name(node) == "Surv":
        raise InputError("Surv(time, event) is a time to an event. Use cbf.Survival (--family survival).")
    parts: tuple[Expression, Expression | None, Expression | None]
    match node:
        case ast.Call(func=ast.Name(id="cbind"), args=[events, failures], keywords=[]) if support == "binary":
            parts = checked(events, text), None, checked(failures, text)
        case ast.BinOp(op=ast.Div()) if support == "binary":
            trials = Expression(node.right) if _is_count(node.right) else checked(node.right, text)
            parts = checked(node.left, text), trials, None
        case ast.BinOp(op=ast.Div()) if support == "count":
            raise InputError(
                f"The outcome {text!r} is a rate, not a count. Put the count to the left of ~, and add the "
                "exposure to the right, as in 'events ~ treatment + offset(log(time))'."
            )
        case _ if function_name(node) == "cbind":
            raise InputError("cbind(events, failures) takes two counts, and needs a family for binary outcomes.")
        case _:
            parts = checked(node, text, gaps=True), None, None
    return (str(Expression(node)), parts[0], parts[1], parts[2], None)


def _surv(node: ast.expr, text: str) -> tuple[Expression, Expression]:
    if not isinstance(node, ast.Call) or function_name(node) != "Surv":
        raise InputError(f"A survival outcome is written Surv(time, event), as in Surv(AVAL, 1 - CNSR), not {text!r}.")
    named = {keyword.arg: keyword.value for keyword in node.keywords}
    match named.pop("type", ast.Constant("right")):
        case ast.Constant(value="right"):
            pass
        case _:
            raise InputError(
                f'Cannot use {text!r}: only right censoring, type="right", is supported. For left or interval '
                "censoring, late entry or competing risks, write the model in Stan and use CustomModel."
            )
    unnamed = list(node.args)
    parts = [
        named.pop(name) if name in named else unnamed.pop(0) for name in ("time", "event") if name in named or unnamed
    ]
    if named or unnamed or len(parts) != 2:
        raise InputError(
            f"Cannot use {text!r}: Surv takes a time and an event, as in Surv(time, status == 2). Late entry and "
            "interval censoring are not supported."
        )
    return checked(parts[0], text), checked(parts[1], text, gaps=True)


def _is_count(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and type(node.value) is int and node.value < 2**53


def _terms(text: str) -> tuple[tuple[tuple[Expression, ...], ...], tuple[Expression, ...]]:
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
    if len(terms) - len(offsets) > limits.COEFFICIENTS or any(len(term) > _HIGHEST_ORDER for term in terms):
        raise _too_large()
    return tuple(term for term in terms if term not in offsets), tuple(term[0] for term in offsets)


def _skeleton(text: str) -> tuple[str, dict[str, Expression]]:
    """The formula with a placeholder for each column or transform, and what the placeholders stand for."""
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
            source = text[token.start() : end.end()]
            factor = checked(parse_tree(source), source, term=True)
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
    """Between terms these signs cross factors, and a factor crossed with itself is only that factor."""
    for piece, sign, after in zip(pieces, pieces[1:], pieces[2:], strict=False):
        if piece in factors and (sign == "**" or (sign in ("*", ":") and after == piece)):
            raise InputError(
                f"In a formula, ** and * cross terms, so they do not raise {factors[piece]} to a power. "
                f"Write the power inside I(), as in I({factors[piece]}**2)."
            )


def _check_order(pieces: list[str], text: str) -> None:
    """formulaic gives some slips a meaning, such as `2:x`, `x*0`, `x + (0)` and `x:-z`."""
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
    """A bound on the terms that formulaic will form on the way, found without forming them."""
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
