"""Scalar functions of the random variables, and of space, as trees that can be analysed."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any, TypeVar

import numpy as np
from scipy import special

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.polynomials import recurrences

T = TypeVar("T")


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: np.asarray(test(*values), dtype=float)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "exp": np.exp, "log": np.log, "sqrt": np.sqrt, "abs": np.abs, "sign": np.sign,
    "sin": np.sin, "cos": np.cos, "tan": np.tan,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2,
    "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh, "erf": special.erf,
    "floor": np.floor, "min": np.minimum, "max": np.maximum,
}  # fmt: skip
# A comparison is 1 or 0, and any value but 0 is true.
COMPARISONS: dict[str, Callable[..., Any]] = {
    "lt": _truth(np.less), "le": _truth(np.less_equal), "eq": _truth(np.equal),
    "gt": _truth(np.greater), "ge": _truth(np.greater_equal), "ne": _truth(np.not_equal),
}  # fmt: skip
OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": lambda *values: reduce(np.add, values),
    "mul": lambda *values: reduce(np.multiply, values),
    "div": np.divide,
    "pow": np.power,
    "where": lambda test, yes, no: np.where(test != 0, yes, no),
    **FUNCTIONS,
    **COMPARISONS,
}


@dataclass(frozen=True, eq=False)
class Opaque:
    """A function known only by its values, which takes samples of shape (n, n_ξ) to (n,)."""

    function: Callable[[Array], Array]
    variables: frozenset[int]


def _variables_of_leaf(op: str, value: Any) -> frozenset[int]:
    if op == "variable":
        return frozenset([value])
    if op in ("orthonormal", "discrete"):
        return frozenset([value[0]])
    if op == "opaque":
        return frozenset(value.variables)
    return frozenset()


class Formula:
    """A scalar function f(ξ) or f(x, ξ), as an expression tree.

    A node applies one of the `OPERATIONS` to other formulas. The leaves are `number`, `variable` (a
    standard coordinate), `orthonormal` (a polynomial in one variable), `discrete` (the exact value
    of a discrete variable), `spatial` (any hashable that stands for a function of x) and `opaque`.
    Build formulas with the functions of those names, with arithmetic and with `apply`. Formulas are
    immutable, and equal when their trees are.

    Attributes:
        op: The name of the operation, or the kind of leaf.
        args: The operands. A leaf has none.
        value: What a leaf holds, such as its number or the position of its variable.
        variables: The positions of the random variables that occur in the tree.
        is_spatial: Whether the formula depends on x.
    """

    __slots__ = ("_hash", "args", "is_spatial", "op", "value", "variables")

    def __init__(self, op: str, args: Sequence[Formula] = (), value: Any = None) -> None:
        self.op = op
        self.args = tuple(args)
        self.value = value
        own = _variables_of_leaf(op, value)
        self.variables: frozenset[int] = own.union(*(a.variables for a in self.args))
        self.is_spatial: bool = op == "spatial" or any(a.is_spatial for a in self.args)
        self._hash = hash((op, self.args, value))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Formula)
            and (self._hash, self.op, self.args) == (other._hash, other.op, other.args)
            and bool(self.value == other.value)
        )

    def __repr__(self) -> str:
        return f"{self.op}({', '.join(map(repr, self.args or [self.value]))})"

    def __add__(self, other: Formula | float) -> Formula:
        return apply("add", self, other)

    def __radd__(self, other: float) -> Formula:
        return apply("add", other, self)

    def __sub__(self, other: Formula | float) -> Formula:
        return apply("add", self, -other)

    def __rsub__(self, other: float) -> Formula:
        return apply("add", other, -self)

    def __mul__(self, other: Formula | float) -> Formula:
        return apply("mul", self, other)

    def __rmul__(self, other: float) -> Formula:
        return apply("mul", other, self)

    def __truediv__(self, other: Formula | float) -> Formula:
        return apply("div", self, other)

    def __rtruediv__(self, other: float) -> Formula:
        return apply("div", other, self)

    def __pow__(self, other: Formula | float) -> Formula:
        return apply("pow", self, other)

    def __neg__(self) -> Formula:
        return apply("mul", -1.0, self)

    def fold(
        self,
        leaf: Callable[[Formula], T],
        combine: Callable[[str, list[T]], T],
        seen: dict[Formula, T] | None = None,
    ) -> T:
        """Reduce the tree from its leaves up, visiting each distinct subtree once."""
        seen = {} if seen is None else seen
        if self not in seen:
            parts = [arg.fold(leaf, combine, seen) for arg in self.args]
            seen[self] = combine(self.op, parts) if parts else leaf(self)
        return seen[self]

    def subtrees(self) -> Iterator[Formula]:
        """Iterate over the distinct subtrees, from the leaves up to the formula itself."""
        seen: dict[Formula, None] = {}
        self.fold(lambda _: None, lambda *_: None, seen)
        return iter(seen)

    def replace_leaves(self, leaf: Callable[[Formula], Formula]) -> Formula:
        """Return the formula with each leaf `old` replaced by `leaf(old)`."""
        return self.fold(leaf, lambda op, args: apply(op, *args))

    def __call__(self, points: Array, arrays: Mapping[Hashable, Array] | None = None) -> Array:
        """Evaluate the formula. Infinities and NaNs are returned without a warning.

        Args:
            points: Samples in the standard coordinates, of shape (n, n_ξ).
            arrays: For a formula in x, the values of each spatial leaf at m spatial points.

        Returns:
            Shape (n,), or (n, m) if `arrays` is given.
        """
        if arrays is None:
            return evaluate([self], points)[:, 0]
        width = len(next(iter(arrays.values()))) if arrays else 1
        seen: dict[Formula, Any] = {}
        with np.errstate(all="ignore"):
            for node in _sums_of_outer_products(self):
                seen[node] = _sum_of_outer_products(node, points, arrays, seen)
        return np.broadcast_to(_values(self, points, arrays, seen), (len(points), width))

    def to_list(self) -> list[Any]:
        """Return nested lists for JSON, `[op, *args]` or `[leaf, value]`. No leaf may be opaque."""

        def listed(leaf: Formula) -> list[Any]:
            if leaf.op != "discrete":
                return [leaf.op, leaf.value]
            index, law = leaf.value
            return [
                "add",
                ["number", law.shift],
                ["mul", ["number", law.scale], ["variable", index]],
            ]

        return self.fold(listed, lambda op, args: [op, *args])

    @classmethod
    def from_list(cls, data: Sequence[Any], values: Sequence[Formula] = ()) -> Formula:
        """Rebuild a formula from the result of `to_list`.

        `values` has the formula of each variable's value, from which `discrete` leaves are
        restored.
        """
        match data:
            case ["add", ["number", shift], ["mul", ["number", scale], ["variable", index]]] if (
                values and values[index].op == "discrete"
            ):
                # Another machine may round the law's mean and standard deviation otherwise.
                leaf: Formula = values[index]
                law = leaf.value[1]
                if abs(shift - law.shift) + abs(scale - law.scale) <= law.round_off:
                    return leaf
        op, *rest = data
        if op in ("number", "variable"):
            return cls(op, value=rest[0])
        if op == "orthonormal":
            index, centres, off_diagonal = rest[0]
            return cls(op, value=(index, tuple(centres), tuple(off_diagonal)))
        return apply(op, *(cls.from_list(arg, values) for arg in rest))


def number(value: float) -> Formula:
    return Formula("number", value=float(value))


def variable(index: int) -> Formula:
    """Return the standard coordinate t of one variable. `Variables.formula` gives its value ξ."""
    return Formula("variable", value=index)


def orthonormal(index: int, recurrence: recurrences.Recurrence) -> Formula:
    """Return the highest polynomial of the recurrence, in the variable `index`."""
    centres, off_diagonal = recurrence.centres.tolist(), recurrence.spreads.tolist()
    return Formula("orthonormal", value=(index, tuple(centres), tuple(off_diagonal)))


def discrete(index: int, law: Any) -> Formula:
    """Return the value shift + scale·t of a discrete variable, without that sum's round-off.

    The leaf is affine in t like any other value. But it evaluates to 5, never 4.999999999999998, so
    that it can be compared, rounded down or used as an exponent.
    """
    return Formula("discrete", value=(index, law))


def spatial(payload: Hashable) -> Formula:
    return Formula("spatial", value=payload)


def opaque(function: Callable[[Array], Array], variables: frozenset[int]) -> Formula:
    return Formula("opaque", value=Opaque(function, variables))


ZERO = number(0)
ONE = number(1)


def apply(op: str, *operands: Formula | float) -> Formula:
    """Apply `op` to the operands, folding numbers and flattening nested sums and products."""
    args = [a if isinstance(a, Formula) else number(a) for a in operands]
    if op in ("add", "mul"):
        return _sum_or_product(op, args)
    if all(a.op == "number" for a in args):
        return _constant(op, args)
    if op == "where" and args[0].op == "number":
        return args[1] if args[0].value else args[2]
    if op in ("div", "pow") and args[1] == ONE:
        return args[0]
    if op == "log" and args[0].op == "exp":
        return args[0].args[0]
    return Formula(op, args)


def _sum_or_product(op: str, args: Sequence[Formula]) -> Formula:
    """Build a sum or product whose numbers are folded into one first operand, unless neutral."""
    neutral = ZERO if op == "add" else ONE
    flat = [part for a in args for part in _operands(op, a)]
    constant = _constant(op, [neutral, *(a for a in flat if a.op == "number")])
    if op == "mul" and constant == ZERO:
        return ZERO
    others = [a for a in flat if a.op != "number"]
    if not others:
        return neutral if constant == neutral else constant
    kept = others if constant == neutral else [constant, *others]
    return Formula(op, kept) if len(kept) > 1 else kept[0]


def _operands(op: str, formula: Formula) -> Sequence[Formula]:
    """Return the operands that the formula contributes to a flattened sum or product.

    A negated sum is multiplied out, so that the numbers of p and of q are folded in p − q.
    """
    if op == "add" and formula.op == "mul" and len(formula.args) == 2:
        sign, subtracted = formula.args
        if sign == number(-1) and subtracted.op == "add":
            return [-part for part in subtracted.args]
    return formula.args if formula.op == op else [formula]


def _constant(op: str, args: Sequence[Formula]) -> Formula:
    with np.errstate(all="ignore"):
        return number(OPERATIONS[op](*(a.value for a in args)))


def _values(
    formula: Formula, points: Array, arrays: Mapping[Hashable, Array], seen: dict[Formula, Any]
) -> Any:
    def leaf(node: Formula) -> Any:
        if node.op == "variable":
            return points[:, node.value, None]
        if node.op == "orthonormal":
            recurrence = recurrences.Recurrence(*map(np.array, node.value[1:]))
            return recurrences.values(recurrence, points[:, node.value[0]])[:, -1:]
        if node.op == "discrete":
            index, law = node.value
            return law.physical(points[:, index, None])
        if node.op == "opaque":
            return np.asarray(node.value.function(points), dtype=float)[:, None]
        return arrays[node.value][None, :] if node.op == "spatial" else node.value

    with np.errstate(all="ignore"):
        return formula.fold(leaf, lambda op, values: OPERATIONS[op](*values), seen)


def _is_outer_product(formula: Formula) -> bool:
    """Return whether the formula is a function of ξ times a function of x."""
    is_mixed = [part.is_spatial and bool(part.variables) for part in (formula, *formula.args)]
    return formula.op == "mul" and is_mixed[0] and not any(is_mixed[1:])


@lru_cache(64)
def _sums_of_outer_products(formula: Formula) -> list[Formula]:
    """Return the subtrees that sum several products f(ξ)·g(x), the innermost first."""
    sums = (node for node in formula.subtrees() if node.op == "add")
    return [node for node in sums if sum(map(_is_outer_product, node.args)) > 1]


def _sum_of_outer_products(
    total: Formula, points: Array, arrays: Mapping[Hashable, Array], seen: dict[Formula, Any]
) -> Array:
    """Evaluate a sum such as Σ ξ_m·g_m(x) + … by one matrix product, with samples contiguous."""
    of_x: list[Array] = []
    of_xi: list[Array] = []
    others = []
    for term in total.args:
        if not _is_outer_product(term):
            others.append(_values(term, points, arrays, seen))
            continue
        for side, is_spatial in ((of_x, True), (of_xi, False)):
            parts = (part for part in term.args if part.is_spatial == is_spatial)
            factors = [_values(part, points, arrays, seen) for part in parts]
            side.append(np.ravel(reduce(np.multiply, factors)))
    values = (np.array(of_x).T @ np.array(of_xi)).T
    for other in others:
        values += other
    return np.asarray(values)


def evaluate(formulas: Sequence[Formula], points: Array) -> Array:
    """Evaluate functions of ξ alone at `points` of shape (n, n_ξ), with a column for each."""
    values = np.empty((len(points), len(formulas)))
    seen: dict[Formula, Any] = {}
    for k, formula in enumerate(formulas):
        values[:, k : k + 1] = _values(formula, points, {}, seen)
    return values
