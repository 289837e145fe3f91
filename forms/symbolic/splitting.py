"""Takes the variables out of an integrand, by linearity in its arguments."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import ufl
from ufl import classes

from slspg.forms import firedrake_internals as internals
from slspg.forms.symbolic.symbols import NoFormulaError, Symbols, restricted
from slspg.solvers.chaos.formulas.formula import ONE, ZERO, Formula, apply

# {c: r} stands for Σ c·r, with scalar formulas c(x, ξ) and UFL expressions r that are free of ξ.
Pairs = dict[Formula, Any]
_LINEAR_IN_FIRST = (classes.Indexed, classes.ComponentTensor, classes.IndexSum)


def split(expression: Any, symbols: Symbols) -> Pairs:
    """Return pairs {c: r} with expression = Σ c·r, where c is a scalar formula and r is free of ξ.

    Scalar factors are taken out even if they are free of ξ, so that forms which differ only in such
    factors share a compiled kernel. The expression is in index notation. `NoFormulaError` is raised
    if ξ cannot be taken out.
    """
    if isinstance(expression, classes.Zero):
        return {}
    operands = expression.ufl_operands
    is_coefficient = not internals.contains(expression, classes.Argument)  # Free of u and v.
    is_random = bool(symbols.used_by(expression))
    if is_coefficient and _is_scalar(expression):
        with suppress(NoFormulaError):
            return _collected([(symbols.formula(expression), ufl.as_ufl(1))])
    if isinstance(expression, classes.Product):
        # (Σ c·r)(Σ d·s) = ΣΣ (c·d)(r·s)
        left, right = (_items(operand, symbols) for operand in operands)
        return _collected((c * d, classes.Product(r, s)) for c, r in left for d, s in right)
    if not is_random:
        return {ONE: expression}
    if isinstance(expression, _LINEAR_IN_FIRST):
        operand, indices = operands
        pairs = _items(operand, symbols)
        return _collected((c, internals.with_operands(expression, r, indices)) for c, r in pairs)
    if isinstance(expression, classes.Division):
        divisor = symbols.formula(operands[1])
        return _collected((c / divisor, r) for c, r in _items(operands[0], symbols))
    if is_coefficient:
        return _by_component(expression, symbols)
    return _collected(_of_branches(expression, symbols))


def _is_scalar(expression: Any) -> bool:
    return not (expression.ufl_shape or expression.ufl_free_indices)


def _items(expression: Any, symbols: Symbols) -> Iterable[tuple[Formula, Any]]:
    return split(expression, symbols).items()


def _collected(pairs: Iterable[tuple[Formula, Any]]) -> Pairs:
    """Add up the pairs that have the same coefficient, and drop those that are zero."""
    found: Pairs = {}
    for factor, rest in pairs:
        if factor != ZERO and not isinstance(rest, classes.Zero):
            found[factor] = found[factor] + rest if factor in found else rest
    return found


def _of_branches(expression: Any, symbols: Symbols) -> list[tuple[Formula, Any]]:
    """Split an operation that is linear in its branches, such as a sum or a conditional."""
    operands = expression.ufl_operands
    if isinstance(expression, classes.Sum):
        return [pair for operand in operands for pair in _items(operand, symbols)]
    if isinstance(expression, classes.Variable):
        return list(_items(operands[0], symbols))
    if isinstance(expression, classes.Restricted):
        side = expression.side()
        return [(restricted(c, side), r(side)) for c, r in _items(operands[0], symbols)]
    if isinstance(expression, classes.Conditional):
        test = symbols.formula(operands[0])
        yes = [(apply("where", test, c, 0), r) for c, r in _items(operands[1], symbols)]
        no = [(apply("where", test, 0, c), r) for c, r in _items(operands[2], symbols)]
        return yes + no
    if isinstance(expression, classes.ListTensor):
        rows, model = [split(operand, symbols) for operand in operands], operands[0]
        zero = classes.Zero(model.ufl_shape, model.ufl_free_indices, model.ufl_index_dimensions)
        factors = dict.fromkeys(c for row in rows for c in row)
        return [(c, classes.ListTensor(*(row.get(c, zero) for row in rows))) for c in factors]
    raise NoFormulaError


def _by_component(expression: Any, symbols: Symbols) -> Pairs:
    """Split a tensor coefficient into its distinct components times tensors of zeros and ones."""
    free, rank = expression.ufl_free_indices, len(expression.ufl_shape)
    shape = (*expression.ufl_shape, *expression.ufl_index_dimensions)
    if not shape:
        raise NoFormulaError
    masks: dict[Formula, Any] = {}
    for at in np.ndindex(*shape):
        component, index_values = at[:rank], dict(zip(free, at[rank:], strict=True))
        formula = symbols.formula(expression, component, index_values)
        masks.setdefault(formula, np.zeros(shape))[at] = 1.0

    def tensor(mask: Any) -> Any:
        whole = ufl.as_tensor(mask.tolist())
        return whole[(..., *(ufl.Index(count) for count in free))] if free else whole

    return _collected((formula, tensor(mask)) for formula, mask in masks.items())
