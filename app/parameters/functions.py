"""The functions that an expression may call, in terms of a formula's operations."""

import math
from collections.abc import Callable
from functools import partial

from slspg.solvers.chaos.formulas.formula import FUNCTIONS, Formula, apply


def _extreme(op: str, *values: Formula) -> Formula:
    """Return the minimum or maximum as a balanced tree, which does not nest deeply."""
    if len(values) == 1:
        return values[0]
    half = len(values) // 2
    return apply(op, _extreme(op, *values[:half]), _extreme(op, *values[half:]))


def _log(value: Formula, base: Formula | float | None = None) -> Formula:
    return apply("log", value) if base is None else apply("log", value) / apply("log", base)


def _hypot(*values: Formula) -> Formula:
    return apply("sqrt", apply("add", *(value**2 for value in values)))


def _asinh(value: Formula) -> Formula:
    return apply("sign", value) * _log(apply("abs", value) + apply("sqrt", value**2 + 1))


def floor_divide(left: Formula, right: Formula) -> Formula:
    if left.op == right.op == "number" and right.value:
        return apply("add", left.value // right.value)
    return apply("floor", left / right)


def remainder(left: Formula, right: Formula) -> Formula:
    return left - right * floor_divide(left, right)


# Each name has its least and its greatest number of arguments, and the function that builds it.
CALLS: dict[str, tuple[int, float, Callable[..., Formula]]] = {
    **{name: (1, 1, partial(apply, name)) for name in FUNCTIONS},
    "atan2": (2, 2, partial(apply, "atan2")),
    "min": (2, math.inf, partial(_extreme, "min")),
    "max": (2, math.inf, partial(_extreme, "max")),
    "sum": (1, math.inf, partial(apply, "add")),
    "hypot": (1, math.inf, _hypot),
    "pow": (2, 2, partial(apply, "pow")),
    "log": (1, 2, _log),
    "log10": (1, 1, partial(_log, base=10.0)),
    "log2": (1, 1, partial(_log, base=2.0)),
    "log1p": (1, 1, lambda v: _log(1 + v)),
    "expm1": (1, 1, lambda v: apply("exp", v) - 1),
    "ceil": (1, 1, lambda v: -apply("floor", -v)),
    "erfc": (1, 1, lambda v: 1 - apply("erf", v)),
    "asinh": (1, 1, _asinh),
    "acosh": (1, 1, lambda v: _log(v + apply("sqrt", v**2 - 1))),
    "atanh": (1, 1, lambda v: _log((1 + v) / (1 - v)) / 2),
}
CALLS |= {f"arc{name[1:]}": CALLS[name] for name in ("asin", "acos", "atan", "atan2")}
CALLS |= {"ln": CALLS["log"], "fabs": CALLS["abs"]}
