"""Turns expressions in Python's syntax into formulas. They are parsed, and never run."""

import ast
import keyword
import math
import re
import unicodedata
import warnings
from collections.abc import Mapping, Sequence
from itertools import pairwise

from slspg.parameters.functions import CALLS, floor_divide, remainder
from slspg.solvers.chaos.formulas.formula import Formula, apply, number
from slspg.solvers.errors import InputError
from slspg.text import PLAIN_CHARACTERS, shorten, suggestion

# This allows 100 characters for each term of the longest sum, and bounds the work of parsing.
MAX_LENGTH = 200_000
# Formulas are built by recursion, which must stay well within Python's limit of 1000 frames.
MAX_NESTING = 100
# This allows two terms for each of the 1000 copies that a variable may have.
MAX_TERMS = 2_000
# A larger exponent overflows or underflows for any base that is not within about 7% of 1.
MAX_POWER = 10_000
# `%`, `and` and `or` repeat an operand, so a short text can stand for a very large tree.
_MAX_SIZE = 2_000_000

# A name stands for a formula, for the copies of a variable, or for a reason why it cannot be used.
Scope = Mapping[str, Formula | Sequence[Formula] | str]

_BUILT_IN = {"pi": number(math.pi), "π": number(math.pi), "e": number(math.e)}
_SYNTAX = ("and", "or", "not", "if", "else", "True", "False")
_COMPARISONS = {
    ast.Lt: "lt", ast.LtE: "le", ast.Eq: "eq", ast.Gt: "gt", ast.GtE: "ge", ast.NotEq: "ne",
}  # fmt: skip
_TOO_LARGE = (
    f"the expression is too large: the limits are {MAX_NESTING} levels of nesting "
    f"and {MAX_TERMS} terms in one sum or product"
)


def is_name(name: str) -> bool:
    """Return whether an expression can refer to this name."""
    return name.isidentifier() and name not in _SYNTAX


def parse_expression(text: str | float, scope: Scope, key: str | None = None) -> Formula:
    """Return the formula that a number or a string stands for. An `InputError` carries `key`."""
    try:
        formula = _from_text(text, scope) if isinstance(text, str) else number(text)
        if any(
            part.op == "number" and not math.isfinite(part.value) for part in formula.subtrees()
        ):
            raise InputError(f"'{shorten(str(text))}' is not finite")
    except InputError as error:
        raise InputError(error.cause, key) from None
    except OverflowError:
        raise InputError("a number in the expression is not finite", key) from None
    except (RecursionError, MemoryError):
        raise InputError(_TOO_LARGE, key) from None
    return formula


def _identifier(name: str) -> str:
    """Return the name as Python's parser should see it. A keyword like `lambda` is allowed."""
    return f"{name}_" if keyword.iskeyword(name) else unicodedata.normalize("NFKC", name)


def _from_text(text: str, scope: Scope) -> Formula:
    if len(text) > MAX_LENGTH:
        raise InputError(f"the expression is longer than the limit of {MAX_LENGTH} characters")
    source = re.sub(r"#.*|\\\s*\n", " ", text.translate(PLAIN_CHARACTERS))
    source = " ".join(source.split()).replace("^", "**").replace("×", "*")
    for name in filter(keyword.iskeyword, scope):
        source = re.sub(rf"\b{name}\b", _identifier(name), source)
    if not source:
        raise InputError("the expression is empty")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(source, mode="eval")
    except (SyntaxError, ValueError) as error:
        cause = getattr(error, "msg", str(error))
        if "too many nested" in cause:
            raise InputError(_TOO_LARGE) from None
        near = source[max((getattr(error, "offset", 0) or len(source)) - 30, 0) :]
        raise InputError(f"syntax error in the expression '{shorten(near)}': {cause}") from None
    names = {_identifier(name): meaning for name, meaning in {**_BUILT_IN, **scope}.items()}
    formula = _Translator(names, source).formula(tree.body, 0)
    size = formula.fold(lambda _: 1, lambda _, parts: 1 + sum(parts))
    depth = formula.fold(lambda _: 0, lambda _, parts: 1 + max(parts))
    if size > _MAX_SIZE or depth > 2 * MAX_NESTING:
        raise InputError(_TOO_LARGE)
    return formula


class _Translator:
    """Accepts the few kinds of node that arithmetic needs, and refuses all others."""

    def __init__(self, scope: Scope, source: str) -> None:
        self.scope = scope
        self.source = source

    def formula(self, node: ast.expr, depth: int) -> Formula:
        if depth > MAX_NESTING:
            raise InputError(_TOO_LARGE)

        def inner(child: ast.expr) -> Formula:
            return self.formula(child, depth + 1)

        match node:
            case ast.Constant(value=int(value) | float(value)):
                return number(value)
            case ast.Name(id=name):
                return self._single(name)
            case ast.Subscript(value=ast.Name(id=name), slice=index):
                return self._copy(name, inner(index))
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return inner(operand)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return -inner(operand)
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return apply("eq", inner(operand), 0)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                terms = _chain(node, (ast.Add, ast.Sub))
                return apply("add", *(-inner(t) if op is ast.Sub else inner(t) for op, t in terms))
            case ast.BinOp(op=ast.Mult()):
                return apply("mul", *(inner(factor) for _, factor in _chain(node, (ast.Mult,))))
            case ast.BinOp(left=left, op=ast.Div(), right=right):
                return inner(left) / inner(right)
            case ast.BinOp(left=left, op=ast.FloorDiv(), right=right):
                return floor_divide(inner(left), inner(right))
            case ast.BinOp(left=left, op=ast.Mod(), right=right):
                return remainder(inner(left), inner(right))
            case ast.BinOp(left=left, op=ast.Pow(), right=right):
                return _call("pow", [inner(left), inner(right)])
            case ast.Compare(ops=ops) if all(type(op) in _COMPARISONS for op in ops):
                pairs = pairwise(map(inner, [node.left, *node.comparators]))
                tests = zip(ops, pairs, strict=True)
                return apply("mul", *(apply(_COMPARISONS[type(op)], *pair) for op, pair in tests))
            case ast.BoolOp(op=op, values=values):
                return _logical(isinstance(op, ast.And), list(map(inner, values)))
            case ast.IfExp(test=test, body=yes, orelse=no):
                return apply("where", inner(test), inner(yes), inner(no))
            case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
                if name not in CALLS:
                    raise InputError(f"unknown function '{shorten(name)}'{suggestion(name, CALLS)}")
                if CALLS[name][1] == math.inf and len(args) == 1:
                    return _call(name, self._several(args[0], depth + 1))
                return _call(name, list(map(inner, args)))
        raise self._refusal(node)

    def _refusal(self, node: ast.expr) -> InputError:
        part = self.source.encode()[node.col_offset : node.end_col_offset].decode()
        hint = {
            ast.Tuple: "; write decimals with a point",
            ast.Attribute: "; write functions and constants by their bare names, as in exp(pi)",
        }.get(type(node.func if isinstance(node, ast.Call) else node), "")
        return InputError(f"'{shorten(part)}' is not allowed in an expression{hint}")

    def _several(self, node: ast.expr, depth: int) -> Sequence[Formula]:
        """Return the members of a list, or the copies of a variable, as in `sum(xi)`."""
        if isinstance(node, ast.List | ast.Tuple):
            return [self.formula(member, depth + 1) for member in node.elts]
        return self._copies(node.id) if isinstance(node, ast.Name) else [self.formula(node, depth)]

    def _copies(self, name: str) -> Sequence[Formula]:
        if name not in self.scope:
            usable = [known for known, value in self.scope.items() if not isinstance(value, str)]
            raise InputError(f"unknown name '{shorten(name)}'{suggestion(name, usable)}")
        meaning = self.scope[name]
        if isinstance(meaning, str):
            raise InputError(f"'{name}' cannot be used here: {meaning}")
        return [meaning] if isinstance(meaning, Formula) else meaning

    def _single(self, name: str) -> Formula:
        copies = self._copies(name)
        if len(copies) > 1:
            last = len(copies) - 1
            raise InputError(f"'{name}' has {last + 1} copies: write {name}[0] to {name}[{last}]")
        return copies[0]

    def _copy(self, name: str, index: Formula) -> Formula:
        copies = self._copies(name)
        if index.op != "number" or not index.value.is_integer():
            raise InputError(f"the index of '{name}' must be a whole number")
        if not -len(copies) <= index.value < len(copies):
            last = len(copies) - 1
            raise InputError(f"{name}[{index.value:g}] is out of range: the last is {name}[{last}]")
        return copies[int(index.value)]


def _chain(node: ast.expr, kinds: tuple[type, ...]) -> list[tuple[type, ast.expr]]:
    """Return the operands of a + b - c, each with the operator before it, without recursion."""
    links: list[tuple[type, ast.expr]] = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, kinds):
        links.append((type(node.op), node.right))
        node = node.left
    if len(links) >= MAX_TERMS:
        raise InputError(_TOO_LARGE)
    return [(kinds[0], node), *reversed(links)]


def _logical(is_and: bool, values: Sequence[Formula]) -> Formula:
    """Return the operand of `and` or `or` that decides the result, as Python does.

    Both operators are associative, so the tree can be balanced.
    """
    if len(values) == 1:
        return values[0]
    half = len(values) // 2
    left, right = _logical(is_and, values[:half]), _logical(is_and, values[half:])
    return apply("where", left, right, 0) if is_and else apply("where", left, left, right)


def _call(name: str, args: Sequence[Formula]) -> Formula:
    least, most, function = CALLS[name]
    if not least <= len(args) <= most:
        wanted = f"{least}" if least == most else f"{least} or {'more' if most > 2 else most}"
        raise InputError(f"{name}() takes {wanted} argument(s), not {len(args)}")
    if name == "pow" and args[1].op == "number" and abs(args[1].value) > MAX_POWER:
        raise InputError(f"the power {args[1].value:g} is beyond the limit of {MAX_POWER}")
    return function(*args)
