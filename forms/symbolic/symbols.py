"""Translation between UFL expressions without arguments and formulas."""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import firedrake as fd
import ufl
from ufl import classes

from slspg.forms import firedrake_internals as internals
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import (
    COMPARISONS,
    ONE,
    ZERO,
    Formula,
    apply,
    number,
    spatial,
    variable,
)
from slspg.solvers.chaos.laws.variables import Variables

Component = tuple[int, ...]


class NoFormulaError(Exception):
    """The variables sit inside an operation that formulas lack, such as a Bessel function."""


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "div": operator.truediv, "pow": operator.pow, "abs": abs, "log": ufl.ln,
    "floor": internals.Floor, "min": ufl.min_value, "max": ufl.max_value,
}  # fmt: skip
_OPERATIONS = {
    classes.Sum: "add", classes.Product: "mul", classes.Division: "div", classes.Power: "pow",
    classes.Abs: "abs", classes.Atan2: "atan2", classes.MinValue: "min", classes.MaxValue: "max",
    classes.LT: "lt", classes.LE: "le", classes.GT: "gt", classes.GE: "ge",
    classes.EQ: "eq", classes.NE: "ne", classes.Ln: "log",
    classes.AndCondition: "mul", classes.OrCondition: "max",
}  # fmt: skip


def _balanced(join: Callable[[Any, Any], Any], parts: Sequence[Any]) -> Any:
    """Join the parts in a balanced tree, since UFL's algorithms recurse through a long sum."""
    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    return join(_balanced(join, parts[:half]), _balanced(join, parts[half:]))


def _combine(op: str, parts: list[Any]) -> Any:
    """Return the UFL expression of a formula's operation. As a number, a condition is 1 or 0."""

    def value(part: Any) -> Any:
        return ufl.conditional(part, 1.0, 0.0) if isinstance(part, classes.Condition) else part

    values = [value(part) for part in parts]
    if op in ("add", "mul"):
        return _balanced(getattr(operator, op), values)
    if op == "where":
        test = parts[0] if isinstance(parts[0], classes.Condition) else ufl.ne(parts[0], 0.0)
        return ufl.conditional(test, *values[1:])
    return (_FUNCTIONS.get(op) or getattr(ufl, op))(*values)


class Symbols:
    """Translates between UFL and formulas, by a private `Constant` for each variable.

    The constants hold the standard coordinates, and the value of each leaf that UFL lacks. In the
    formulas, the payload of a spatial leaf is a scalar UFL expression.
    """

    def __init__(self, variables: Variables) -> None:
        self.variables = variables
        self.constants = [fd.Constant(0.0) for _ in range(len(variables))]
        self._leaves = {constant: variable(m) for m, constant in enumerate(self.constants)}
        self._opaque: dict[Formula, Any] = {}
        self._used: dict[Any, frozenset[int]] = {}
        self._formulas: dict[Any, Formula] = {}
        self._updates: list[Callable[[], object]] = []
        self.point = variables.centre

    def move_to(self, point: Array) -> None:
        """Make every form that holds the constants stand for its value at this sample."""
        self.point = point
        for constant, value in zip(self.constants, point, strict=True):
            constant.assign(float(value))
        for leaf, constant in self._opaque.items():
            constant.assign(float(leaf(point[None])[0]))
        for update in self._updates:
            update()

    def assembled(self, operator: Any) -> Any:
        """Return a function that holds an interpolation or external operator at every sample."""
        function = fd.assemble(operator)
        if used := self.used_by(operator):
            self._used[function] = used
            self._updates.append(lambda: function.assign(fd.assemble(operator)))
        return function

    def keep_as_leaf(self, constant: Any) -> None:
        """Keep a constant that changes as a leaf, instead of folding in its present value."""
        self._leaves[constant] = spatial(constant)

    def used_by(self, expression: Any) -> frozenset[int]:
        """Return the variables on which an expression depends."""
        if expression not in self._used:
            own = self._leaves[expression].variables if expression in self._leaves else ()
            below = map(self.used_by, expression.ufl_operands)
            self._used[expression] = frozenset(own).union(*below)
        return self._used[expression]

    def expression(self, formula: Formula) -> Any:
        """Return the formula as a scalar UFL expression in the constants."""

        def leaf(node: Formula) -> Any:
            if node.op in ("opaque", "discrete"):
                if node not in self._opaque:
                    self._opaque[node] = fd.Constant(0.0)
                    self._leaves[self._opaque[node]] = node
                return self._opaque[node]
            return self.constants[node.value] if node.op == "variable" else ufl.as_ufl(node.value)

        result = formula.fold(leaf, _combine)
        return ufl.conditional(result, 1.0, 0.0) if formula.op in COMPARISONS else result

    def formula(
        self, expression: Any, component: Component = (), indices: Mapping[int, int] | None = None
    ) -> Formula:
        """Translate one component of an expression in index notation, at given free indices.

        `indices` maps the count of each free UFL index to its value. What is free of ξ and has no
        operation among the formulas' becomes a spatial leaf.
        """
        indices = indices or {}
        free = () if isinstance(expression, classes.Condition) else expression.ufl_free_indices
        key = expression, component, tuple(indices[i] for i in free)
        if key not in self._formulas:
            self._formulas[key] = self._translate(expression, component, indices)
        return self._formulas[key]

    def _translate(self, node: Any, component: Component, indices: Mapping[int, int]) -> Formula:
        def translated(operand: Any, at: Component = component, values: Any = None) -> Formula:
            return self.formula(operand, at, {**indices, **(values or {})})

        operands = node.ufl_operands
        if node in self._leaves:
            return self._leaves[node]
        if isinstance(node, classes.Zero):
            return ZERO
        if isinstance(node, classes.ConstantValue):
            return number(node.evaluate(None, {}, component, {}))
        if type(node) in _OPERATIONS:
            return apply(_OPERATIONS[type(node)], *map(translated, operands))
        if isinstance(node, classes.MathFunction):
            return apply(internals.function_name(node), translated(operands[0]))
        if isinstance(node, classes.NotCondition):
            return 1 - translated(operands[0])
        if isinstance(node, classes.Conditional):
            test = translated(operands[0], at=())
            yes, no = translated(operands[1]), translated(operands[2])
            if (yes, no) == (ONE, ZERO):
                return test
            if test.op == "ne" and test.args[1] == ZERO:
                test = test.args[0]  # `where` itself compares with 0.
            return apply("where", test, yes, no)
        if isinstance(node, classes.Indexed):
            at = [indices[i.count()] if isinstance(i, ufl.Index) else int(i) for i in operands[1]]
            return translated(operands[0], tuple(at))
        if isinstance(node, classes.ComponentTensor):
            counts = [i.count() for i in operands[1]]
            return translated(operands[0], at=(), values=dict(zip(counts, component, strict=True)))
        if isinstance(node, classes.IndexSum):
            summed = [{node.index().count(): k} for k in range(node.dimension())]
            return apply("add", *(translated(operands[0], component, values) for values in summed))
        if isinstance(node, classes.ListTensor):
            return translated(operands[component[0]], component[1:])
        if isinstance(node, classes.Variable):
            return translated(operands[0])
        if isinstance(node, classes.Restricted):
            return restricted(translated(operands[0]), node.side())
        if self.used_by(node) or node.ufl_free_indices:
            raise NoFormulaError
        return spatial(node[component] if component else node)


def restricted(formula: Formula, side: str) -> Formula:
    """Return the formula on one side of an interior facet."""
    return formula.replace_leaves(
        lambda leaf: spatial(leaf.value(side)) if leaf.op == "spatial" else leaf
    )
