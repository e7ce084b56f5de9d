"""The expressions inside a formula: their syntax, and the list of what they may contain.

Nothing here or in `evaluate` hands text to Python's `eval`, so a formula reaches only the data's columns.
"""

import ast
import copy
import re
from dataclasses import dataclass

from ..._core import limits
from ..._core.errors import InputError, suggest

NAME = r"(?:[^\W\d]|\.(?=[^\W\d]))[\w.]*"
TOKEN = re.compile(
    rf"""(?P<text>"[^"]*"|'[^']*')|`(?P<quoted>[^`]+)`|(?P<call>{NAME})\s*\(|(?P<name>{NAME})"""
    r"|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|\*\*|[=!<>]=|\S"
)

TRANSFORMS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(["log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "scale", "center"], ()),
    "poly": ("degree", "raw"),
    "bs": ("df", "degree"),
    "I": (),
    "C": ("baseline",),
    "offset": (),
}
"""Each transform, with the options that may follow its argument."""

_WHOLE_TERMS = ("poly", "bs", "C", "offset")
_TRUTH = {"True": "True", "TRUE": "True", "False": "False", "FALSE": "False"}
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_MOST_TOKENS = 120


@dataclass(frozen=True)
class Expression:
    """A checked syntax tree, in which each `ast.Name` other than a called one is a column."""

    node: ast.expr

    @property
    def function(self) -> str | None:
        return function_name(self.node)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name.id for name in _column_nodes(self.node)))

    @property
    def factors(self) -> list[str]:
        """The columns that it treats as labels: those inside `C()` or compared with text."""
        found = self.columns if self.function == "C" else []
        for node in ast.walk(self.node):
            if isinstance(node, ast.Compare) and any(map(is_text, [node.left, *node.comparators])):
                found += Expression(node).columns
        return found

    @property
    def depends_on_all_rows(self) -> bool:
        return any(function_name(node) in ("scale", "center", "poly", "bs") for node in ast.walk(self.node))

    def __str__(self) -> str:
        if isinstance(self.node, ast.Name):
            return self.node.id
        node = copy.deepcopy(self.node)
        for name in _column_nodes(node):
            name.id = name.id if re.fullmatch(NAME, name.id) else f"`{name.id}`"
        return ast.unparse(node)


def function_name(node: ast.AST) -> str | None:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def is_text(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _column_nodes(tree: ast.expr) -> list[ast.Name]:
    called = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    return [node for node in ast.walk(tree) if isinstance(node, ast.Name) and node not in called]


def parse_tree(text: str) -> ast.expr:
    """An unchecked tree. Names and text pass Python's parser as placeholders, since R allows more in them."""
    tokens = list(TOKEN.finditer(text))
    if len(tokens) > _MOST_TOKENS:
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
        else:
            # "#" would start a comment, and hide the rest of the expression.
            pieces.append({"^": "**", "#": "?"}.get(token[0], token[0]))
    try:
        tree = ast.parse(" ".join(pieces), mode="eval").body
    except (SyntaxError, ValueError):
        raise _not_allowed(text) from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
    return tree


def checked(node: ast.expr, text: str, *, term: bool = False) -> Expression:
    """Refuse all but the listed syntax. A `term` may be a transform that does not give one plain column."""
    _check(node, text, term=term)
    if not Expression(node).columns:
        raise InputError(f"{text.strip()!r} in the formula uses no column of the data. Name one, or remove it.")
    return Expression(node)


def _check(node: ast.expr, text: str, *, term: bool = False) -> None:
    children: list[ast.expr]
    match node:
        case ast.Name():
            children = []
        case ast.Constant(value=int() | float() as value) if abs(value) < 1e308:
            children = []
        case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
            children = [node.operand]
        case ast.BinOp() if isinstance(node.op, _ARITHMETIC):
            children = [node.left, node.right]
        case ast.Compare(ops=[op], comparators=[right]) if isinstance(op, _COMPARISONS):
            children = [node.left, right]
            if isinstance(op, ast.Eq | ast.NotEq) and any(isinstance(side, ast.Name) for side in children):
                children = [side for side in children if not is_text(side)]
        case ast.Call(func=ast.Name(id=function)):
            if function not in TRANSFORMS:
                near = "C" if "factor" in function else function.rpartition(".")[2]
                raise InputError(f"{function}() is not allowed in a formula. {suggest(near, TRANSFORMS)}")
            if function in _WHOLE_TERMS and not term:
                raise InputError(f"{function}() must be a whole term to the right of ~, unlike in {text!r}.")
            options(node)
            children = node.args[:1]
        case _:
            raise _not_allowed(text)
    for child in children:
        _check(child, text)


def options(call: ast.Call) -> dict[str, object]:
    """The options of a transform, which must be literals."""
    function = str(function_name(call))
    allowed = TRANSFORMS[function]
    given = [*zip(allowed, call.args[1:], strict=False), *((word.arg, word.value) for word in call.keywords)]
    found: dict[str, object] = {}
    for name, node in given:
        negative = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub)
        literal = node.operand if negative and isinstance(node, ast.UnaryOp) else node
        if name in allowed and isinstance(literal, ast.Constant) and not (negative and is_text(literal)):
            found[name] = ast.literal_eval(node)
    if not call.args or len(found) != len(call.args) - 1 + len(call.keywords):
        usage = ", ".join(["x", *(f"{name}=..." for name in allowed)])
        literals = " Each option is a plain number or text in quotes." if allowed else ""
        raise InputError(f"Write {function}({usage}), not {Expression(call)}.{literals}")
    for name, value in found.items():
        if name in ("df", "degree") and (type(value) is not int or not 1 <= value <= limits.COEFFICIENTS):
            raise InputError(f"In {Expression(call)}, {name} must be a whole number from 1 to {limits.COEFFICIENTS}.")
        if name == "raw" and not isinstance(value, bool):
            raise InputError(f"In {Expression(call)}, raw must be True or False.")
    return found


def _not_allowed(text: str) -> InputError:
    return InputError(
        f"{text.strip()!r} is not allowed in a formula. Use columns, numbers, + - * / **, single comparisons "
        f"and the transforms {', '.join(TRANSFORMS)}. Put a name with spaces or signs in backticks, as in "
        "`body weight`."
    )
