"""The expressions inside a formula: their syntax, and the list of what they may contain.

Nothing here or in `evaluate` hands text to Python's `eval`, so a formula reaches only the data's columns.
"""

import ast
import copy
import itertools
import math
import re
from dataclasses import dataclass

from ..._core import limits
from ..._core.errors import InputError, suggest
from ..dates import day_of
from .endpoints import USAGE, Cut, is_na, operands, switch, with_constants

NAME = r"(?:[^\W\d]|\.(?=[^\W\d]))[\w.]*"
"""The pattern of a name that needs no backticks. As in R, it may have dots."""
TOKEN = re.compile(
    rf"""(?P<text>"[^"]*"|'[^']*')|`(?P<quoted>[^`]+)`"""
    rf"|(?:(?:survival|splines|stats|base)::)?(?P<call>{NAME})\s*\(|(?P<name>{NAME})"
    r"|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|\*\*|[=!<>]=|%in%|&&|\|\||\S"
)
"""One token: quoted text, a name in backticks, a function's name with its bracket, a name, a number or a sign."""

TRANSFORMS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(["log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "scale", "center"], ()),
    "poly": ("degree", "raw"),
    "bs": ("df", "degree"),
    "ns": ("df",),
    "I": (),
    "C": ("baseline",),
    "offset": (),
}
"""Each transform, with the options that may follow its argument."""

BASES = ("poly", "bs", "ns")
"""The transforms that give several columns."""
_WHOLE_TERMS = (*BASES, "C", "offset")
"""The transforms that cannot be inside another expression."""
_POOLED = ("scale", "center", *BASES)
"""The transforms whose value in one row depends on all the rows."""
# Python's words bind as R's signs do: comparisons first, then !, then &, then |. "#" would start a comment.
_SIGNS = {"^": "**", "#": "?", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not", "%in%": "in"}
_TRUTH = {"True": "True", "TRUE": "True", "False": "False", "FALSE": "False"}
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_FIXED_EFFECT = "Use a fixed effect, such as C({}), or write the model in Stan and use CustomModel."
_UNSUPPORTED = {
    "cluster": f"Patients are taken as independent, so there are no cluster-robust errors. {_FIXED_EFFECT}",
    "frailty": f"There are no frailties or other random effects. {_FIXED_EFFECT}",
    "tt": "There are no time-varying effects: hazards are proportional. Use {} itself, or write the model in Stan and "
    "use CustomModel.",
    "pspline": "There are no penalized splines. Use ns({}, df=3).",
}
"""The special terms of R's survival package, each with the limit and the way forward."""
_MOST_TOKENS = 120
_MOST_LISTED = 5_000
"""So many listed values, as in c(1, 2, 3), do not count towards the most tokens in an expression."""


@dataclass(frozen=True)
class Expression:
    """A checked syntax tree, in which each `ast.Name` other than a called one is a column."""

    node: ast.expr

    @property
    def function(self) -> str | None:
        """The name of the outermost function, or None if the expression is not a call."""
        return function_name(self.node)

    @property
    def columns(self) -> list[str]:
        """The columns that it reads, each once."""
        return list(dict.fromkeys(name.id for name in _column_nodes(self.node)))

    @property
    def factors(self) -> list[str]:
        """The columns that it treats as labels: those inside `C()` or compared with text."""
        inside = self.node.args[0] if isinstance(self.node, ast.Call) and self.function == "C" else None
        compared = [pair for node in ast.walk(self.node) if (pair := lookup(node))]
        return (
            [inside.id]
            if isinstance(inside, ast.Name)
            else [name for name, values in compared if any(isinstance(value, str) for value in values)]
        )

    @property
    def quantities(self) -> list[str]:
        """The columns that it computes with, which may be dates: not one alone, in `C()` or matched with words."""
        labelled = [
            self.node,
            *(self.node.args[:1] if isinstance(self.node, ast.Call) and self.function == "C" else []),
        ]
        for node in ast.walk(self.node):
            if (pair := lookup(node)) and any(isinstance(value, str) for value in pair[1]):
                labelled += [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.Name)]
        return [name.id for name in _column_nodes(self.node) if name not in labelled]

    @property
    def sought(self) -> list[tuple[str, list[object]]]:
        """Each column that it compares by ==, != or %in%, with the values that it expects there.

        A guard such as x != 0 expects nothing, and a date need not occur in that spelling.
        """
        return [
            comparison
            for node in ast.walk(self.node)
            if isinstance(node, ast.Compare)
            and (comparison := lookup(node))
            and not all(isinstance(value, str) and day_of(value) is not None for value in comparison[1])
            and (isinstance(comparison[1][0], str) or not isinstance(node.ops[0], ast.NotEq))
        ]

    @property
    def depends_on_all_rows(self) -> bool:
        """Whether its value in one row depends on the other rows, as with scale()."""
        return any(function_name(node) in _POOLED or _divides_range(node) for node in ast.walk(self.node))

    def __str__(self) -> str:
        if isinstance(self.node, ast.Name):
            return self.node.id
        node = copy.deepcopy(self.node)
        for name in _column_nodes(node):
            name.id = _quoted(name.id)
        return _written(node)


def _quoted(name: str) -> str:
    """Return a column's name, in backticks if it needs them."""
    return name if re.fullmatch(NAME, name) else f"`{name}`"


def _divides_range(node: ast.AST) -> bool:
    """Return whether the node is a call of cut with a number of intervals, and not their breaks."""
    return isinstance(node, ast.Call) and function_name(node) == "cut" and len(Cut.of(node).breaks) == 1


def _written(node: ast.expr, bracketed: bool = False) -> str:
    """Return the tree as text, with R's logical signs.

    The parts that have those become names, so the tree is changed.
    """
    match node:
        case ast.BoolOp():
            sign = " & " if isinstance(node.op, ast.And) else " | "
            text = sign.join(_written(part, isinstance(part, ast.BoolOp)) for part in node.values)
        case ast.UnaryOp(op=ast.Not()):
            text = "!" + _written(node.operand, not isinstance(node.operand, ast.Name | ast.Call))
        case ast.Compare(ops=[ast.In()]):
            text = f"{_written(node.left)} %in% {_written(node.comparators[0])}"
        case _:
            text = ast.unparse(_with_names(node))
    return f"({text})" if bracketed else text


def _with_names(node: ast.expr) -> ast.expr:
    """Return the node, with each part that R writes otherwise than Python replaced by a name that holds R's text."""

    def child(part: ast.expr) -> ast.expr:
        match part:
            case ast.BoolOp() | ast.UnaryOp(op=ast.Not()) | ast.Compare(ops=[ast.In()]):
                return ast.Name(_written(part, not isinstance(node, ast.Call)))
            case ast.Constant(value=float() as value) if not math.isfinite(value):
                return ast.Name("NA" if is_na(part) else "Inf")
        return _with_names(part)

    for field, value in ast.iter_fields(node):
        if isinstance(value, ast.expr):
            setattr(node, field, child(value))
        elif field in ("args", "comparators"):
            setattr(node, field, list(map(child, value)))
        elif field == "keywords":
            for word in value:
                word.value = child(word.value)
    return node


def function_name(node: ast.AST) -> str | None:
    """Return the name of the function that the node calls, or None if it is not a call."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def is_text(node: ast.expr) -> bool:
    """Return whether the node is text in quotes."""
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def day_number(node: ast.expr) -> float | None:
    """Return the days since 1970 of a text such as "2019-06-30", and None for anything else."""
    return day_of(ast.literal_eval(node)) if is_text(node) else None


def _is_literal(node: ast.expr) -> bool:
    """Return whether the node is text in quotes or a finite number, which may be negative."""
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub) and not is_text(node.operand):
        node = node.operand
    return is_text(node) or (
        isinstance(node, ast.Constant) and isinstance(node.value, int | float) and abs(node.value) < 1e308
    )


def listed(node: ast.expr) -> list[object]:
    """Return the values of c(...) or of one literal, and an empty list for anything else."""
    items = node.args if isinstance(node, ast.Call) and function_name(node) == "c" and not node.keywords else [node]
    return list(map(ast.literal_eval, items)) if all(map(_is_literal, items)) else []


def lookup(node: ast.AST) -> tuple[str, list[object]] | None:
    """Return the column and the values of a comparison such as x == 1, "a" != x or x %in% c(1, 2), or else None."""
    match node:
        case ast.Compare(left=ast.Name(id=name), ops=[ast.In()], comparators=[other]) if listed(other):
            return name, listed(other)
        case (
            ast.Compare(left=ast.Name(id=name), ops=[ast.Eq() | ast.NotEq()], comparators=[other])
            | ast.Compare(left=other, ops=[ast.Eq() | ast.NotEq()], comparators=[ast.Name(id=name)])
        ) if _is_literal(other):
            return name, listed(other)
    return None


def is_logical(node: ast.expr) -> bool:
    """Return whether the node is a comparison, a negation, a conjunction or a disjunction."""
    return isinstance(node, ast.Compare | ast.BoolOp) or (
        isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
    )


def _column_nodes(tree: ast.expr) -> list[ast.Name]:
    """Return the names in a tree that are columns, and not functions."""
    called = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    return [node for node in ast.walk(tree) if isinstance(node, ast.Name) and node not in called]


def parse_tree(text: str, place: str = "a formula") -> ast.expr:
    """Return the unchecked syntax tree of an expression. `place` says, in an error, where it was written.

    Names and text pass Python's parser as placeholders, since R allows more in them.
    """
    tokens = list(TOKEN.finditer(text))
    # A list of values, such as the sites to keep, does not deepen the tree.
    flat = sum(
        2 for token, after in itertools.pairwise(tokens) if after[0] == "," and (token["text"] or token["number"])
    )
    if len(tokens) - min(flat, 2 * _MOST_LISTED) > _MOST_TOKENS:
        raise InputError(f"The expression {text[:40]!r}... is too long. Compute it as a column of the data.")
    names: dict[str, str] = {}
    pieces = []
    for token, following in zip(tokens, [*(token[0] for token in tokens[1:]), ""], strict=True):
        if token["text"]:
            pieces.append(repr(token["text"][1:-1]))
        elif token["name"] in _TRUTH:
            pieces.append(_TRUTH[token["name"]])
        elif (name := token["quoted"] or token["call"] or token["name"]) and following != "=":
            names[f"_{len(names)}"] = name
            pieces.append(f"_{len(names) - 1}" + ("(" if token["call"] else ""))
        elif token["name"]:
            names[keyword := token["name"].replace(".", "_")] = token["name"]
            pieces.append(keyword)
        else:
            pieces.append(_SIGNS.get(token[0], token[0]))
    try:
        tree = ast.parse(" ".join(pieces), mode="eval").body
    except (SyntaxError, ValueError):
        raise _not_allowed(text, place) from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
        elif isinstance(node, ast.keyword) and node.arg:
            node.arg = names.get(node.arg, node.arg)
    return with_constants(_PlainDates().visit(tree))


class _PlainDates(ast.NodeTransformer):
    """Replaces R's as.Date("2019-06-30") by that date in quotes."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        is_date = function_name(node) == "as.Date" and len(node.args) == 1 and not node.keywords
        return node.args[0] if is_date and day_number(node.args[0]) is not None else self.generic_visit(node)


def checked(node: ast.expr, text: str, *, term: bool = False, gaps: bool = False) -> Expression:
    """Return the tree as an expression of a formula, and refuse all but the listed syntax.

    `text` is its source, for errors. A `term` may be a transform that does not give one plain column. With `gaps`, it
    may use is.na() outside ifelse.
    """
    node = _as_c(node, text)
    _check(node, text, term=term, gaps=gaps)
    if not Expression(node).columns:
        raise InputError(f"{text.strip()!r} in the formula uses no column of the data. Name one, or remove it.")
    return Expression(node)


def strata_variables(call: ast.Call, text: str) -> list[Expression]:
    """Return each argument of strata() as the checked factor C(argument). `text` is the call's source, for errors."""
    if not call.args or call.keywords:
        raise InputError(f"Write strata(x) or strata(x, z), with columns and no options, not {text!r}.")
    arguments = (_as_c(argument, text) for argument in call.args)
    factors = (node if function_name(node) == "C" else ast.Call(ast.Name("C"), [node], []) for node in arguments)
    return [checked(factor, text, term=True) for factor in factors]


def row_expression(text: str, option: str) -> Expression:
    """Return the checked expression of a condition or a recoding. `option` names the argument that gave it.

    Each row's value depends on that row alone, whose cells may be missing.
    """
    node = parse_tree(text, option)
    for part in ast.walk(node):
        if function_name(part) in (*_POOLED, *_WHOLE_TERMS):
            raise InputError(f"{function_name(part)}() is for a formula, and is not allowed in {option}. Remove it.")
        if _divides_range(part):
            raise InputError(f"In {option}, cut() would divide each study's own range. Give it a list of breaks.")
        if isinstance(part, ast.Name) and part.id == "NA":
            raise InputError(f"Nothing equals NA, as {text!r} in {option} would have it. Write is.na(x) or !is.na(x).")
    _check(node, text, option)
    if not Expression(node).columns:
        raise InputError(f"{text.strip()!r} in {option} uses no column of the data. Name one, without quotes.")
    return Expression(node)


def _as_c(node: ast.expr, text: str) -> ast.expr:
    """Return the node with R's factor(x), as.factor(x) and relevel(factor(x), ref) written as C(x) and C(x, ref)."""
    if not isinstance(node, ast.Call) or (function := function_name(node)) not in ("factor", "as.factor", "relevel"):
        return node
    rest = [*node.args[1:], *(word.value for word in node.keywords if word.arg == "ref")]
    if not node.args or not len(rest) == len(node.args) + len(node.keywords) - 1 == (function == "relevel"):
        raise InputError(f'Write factor(x), or relevel(factor(x), ref="a") to choose the baseline, not {text!r}.')
    inner = _as_c(node.args[0], text)
    column = inner.args[:1] if isinstance(inner, ast.Call) and function_name(inner) == "C" else [inner]
    return ast.Call(ast.Name("C", ast.Load()), [*column, *rest], [])


def _check(node: ast.expr, text: str, place: str = "a formula", *, term: bool = False, gaps: bool = False) -> None:
    """Refuse any syntax in the tree that is not allowed. `text` and `place` say what was written and where.

    A `term` may be a transform that must stand alone. With `gaps`, the node is inside a function that deals with
    missing values.
    """
    children: list[ast.expr]
    match node:
        case ast.Name():
            children = []
        case ast.Constant(value=int() | float() as value) if abs(value) < 1e308 or (gaps and value == math.inf):
            children = []
        case ast.Constant() if day_number(node) is not None:
            children = []
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() | ast.Not()):
            children = [node.operand]
        case ast.BoolOp():
            children = node.values
        case ast.Compare(ops=[ast.In()]) if lookup(node):
            children = []
        case ast.Compare(left=ast.Call(), ops=[ast.In()], comparators=[values]) if listed(values):
            children = [node.left]
        case ast.Call(func=ast.Name(id=function)) if function in USAGE:
            children, gaps = operands(node), True
            if function == "ifelse":
                children[1:] = [branch for branch in children[1:] if not is_text(branch) and not is_na(branch)]
            elif function == "cut":
                Cut.of(node)
            else:
                switch(node, "na.rm")
        case ast.Call(func=ast.Name(id=function)) if limit := _UNSUPPORTED.get(function.partition(".")[0]):
            column = next(iter(_column_nodes(node)), ast.Name("x"))
            raise InputError(f"{function}() is not supported. {limit.format(_quoted(column.id))}")
        case ast.Call(func=ast.Name(id="strata")):
            raise InputError(
                f"strata() must be a whole term to the right of ~ in a survival model, unlike in {text!r}."
            )
        case ast.Call(func=ast.Name(id="is.na"), args=[ast.Name()], keywords=[]):
            if place == "a formula" and not gaps:
                raise InputError(
                    "is.na() is not allowed in a formula, whose rows have no missing values. Use it in where, or give "
                    "the missing cells a value with recode."
                )
            children = []
        case ast.Call(func=ast.Name(id="c" | "is.na")):
            raise _not_allowed(text, place)
        case ast.BinOp() if isinstance(node.op, _ARITHMETIC):
            children = [node.left, node.right]
        case ast.Compare(ops=[op], comparators=[right]) if isinstance(op, _COMPARISONS):
            children = [node.left, right]
            if isinstance(op, ast.Eq | ast.NotEq) and any(
                isinstance(side, ast.Name) or function_name(side) in USAGE for side in children
            ):
                children = [side for side in children if not is_text(side)]
        case ast.Call(func=ast.Name(id=function)):
            if function not in TRANSFORMS:
                near = "C" if "factor" in function else function.rpartition(".")[2]
                raise InputError(f"{function}() is not allowed in {place}. {suggest(near, [*TRANSFORMS, *USAGE])}")
            if function in _WHOLE_TERMS and not term:
                raise InputError(f"{function}() must be a whole term to the right of ~, unlike in {text!r}.")
            options(node)
            children = node.args[:1]
        case _:
            raise _not_allowed(text, place)
    for child in children:
        _check(child, text, place, gaps=gaps)


def options(call: ast.Call) -> dict[str, object]:
    """Return the checked options of a transform by name. They must be literals."""
    function = str(function_name(call))
    allowed = TRANSFORMS[function]
    given = [*zip(allowed, call.args[1:], strict=False), *((word.arg, word.value) for word in call.keywords)]
    values: dict[str, object] = {}
    for name, node in given:
        negative = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub)
        literal = node.operand if negative and isinstance(node, ast.UnaryOp) else node
        if name in allowed and isinstance(literal, ast.Constant) and not (negative and is_text(literal)):
            values[name] = ast.literal_eval(node)
    if not call.args or len(values) != len(call.args) - 1 + len(call.keywords):
        usage = ", ".join(["x", *(f"{name}=..." for name in allowed)])
        literals = " Each option is a plain number or text in quotes." if allowed else ""
        raise InputError(f"Write {function}({usage}), not {Expression(call)}.{literals}")
    for name, value in values.items():
        if name in ("df", "degree") and (type(value) is not int or not 1 <= value <= limits.COEFFICIENTS):
            raise InputError(f"In {Expression(call)}, {name} must be a whole number from 1 to {limits.COEFFICIENTS}.")
        if name == "raw" and not isinstance(value, bool):
            raise InputError(f"In {Expression(call)}, raw must be True or False.")
    return values


def _not_allowed(text: str, place: str) -> InputError:
    """Return the error for syntax that is not allowed, with a list of what is allowed in this `place`."""
    if place != "a formula":
        return InputError(
            f"Cannot read {text.strip()[:200]!r} in {place}. Use columns, numbers, quoted text, + - * / **, "
            'single comparisons (== != < <= > >=), x %in% c("a", "b"), is.na(x), the signs & | !, '
            "ifelse, pmin, pmax and cut. "
            "Text takes only ==, != and %in%, unless it is a date such as '2019-06-30'. Put a name with spaces or "
            "signs in backticks, as in `body weight`."
        )
    return InputError(
        f"{text.strip()!r} is not allowed in a formula. Use columns, numbers, + - * / **, single comparisons, "
        f"& | ! %in% and the transforms {', '.join([*TRANSFORMS, *USAGE])}. Put a name with spaces or signs in "
        "backticks, as in `body weight`."
    )
