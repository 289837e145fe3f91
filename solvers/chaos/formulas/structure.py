"""What a formula's tree tells: whether it is a polynomial or an exponential, where it is rough."""

import math
from collections.abc import Iterable

from slspg.solvers.chaos.formulas.formula import COMPARISONS, ONE, ZERO, Formula, apply, number

# Operations that may not be analytic in their operands.
BRANCHING = (*COMPARISONS, "min", "max", "abs", "sign", "floor", "opaque")


def polynomial_degree(formula: Formula) -> int | None:
    """Return a bound on the total degree in ξ, or None if the formula is no polynomial in ξ."""
    if not formula.variables:
        return 0
    if formula.op in ("variable", "discrete"):
        return 1
    if formula.op == "orthonormal":
        return len(formula.value[2])
    found = [polynomial_degree(arg) for arg in formula.args]
    degrees = [degree for degree in found if degree is not None]
    if len(degrees) < len(found):
        return None
    if formula.op == "add" or (formula.op == "where" and not degrees[0]):
        return max(degrees)
    if formula.op == "mul" or (formula.op == "div" and not degrees[1]):
        return sum(degrees)
    if formula.op == "pow" and (power := formula.args[1]).op == "number":
        return degrees[0] * int(power.value) if power.value in range(200) else None
    return None


def exponent_of(formula: Formula) -> tuple[Formula, Formula] | None:
    """Write the formula as f·exp(g), with f free of ξ and g affine in ξ: return (f, g) or None."""
    if not formula.variables:
        return formula, ZERO
    if formula.op == "exp":
        return (ONE, formula.args[0]) if polynomial_degree(formula.args[0]) == 1 else None
    if formula.op == "pow" and not formula.args[0].variables:
        return exponent_of(apply("exp", apply("log", formula.args[0]) * formula.args[1]))
    if formula.op not in ("mul", "div"):
        return None
    found = [exponent_of(arg) for arg in formula.args]
    parts = [part for part in found if part is not None]
    if len(parts) < len(found):
        return None
    scales, exponents = zip(*parts, strict=True)
    if formula.op == "div":
        return scales[0] / scales[1], exponents[0] - exponents[1]
    return apply("mul", *scales), apply("add", *exponents)


def branching_variables(formulas: Iterable[Formula]) -> frozenset[int]:
    """Return the variables in which any of the formulas may have a kink or a jump."""
    nodes = (node for formula in formulas for node in formula.subtrees())
    return frozenset().union(*(node.variables for node in nodes if node.op in BRANCHING))


def is_analytic(formula: Formula) -> bool:
    """Return whether the formula has no branches in ξ, and so cannot be flat in one range only."""
    return not branching_variables([formula])


def is_partial(formula: Formula) -> bool:
    """Return whether the formula may be undefined for some ξ, as a root or a logarithm is."""
    return any(
        node.op in ("sqrt", "log", "asin", "acos", "opaque")
        or (node.op == "pow" and polynomial_degree(node) is None)
        for node in formula.subtrees()
        if node.variables
    )


def switches(formulas: Iterable[Formula]) -> list[Formula]:
    """Return functions of ξ that change sign wherever one of the formulas may not be smooth."""
    found: dict[Formula, None] = {}
    for node in (node for formula in formulas for node in formula.subtrees()):
        if node.op in COMPARISONS or node.op in ("min", "max"):
            found[node.args[0] - node.args[1]] = None
        elif node.op in ("abs", "sign", "sqrt", "log", "atan2") or (
            node.op == "pow" and polynomial_degree(node) is None
        ):
            found[node.args[0]] = None
        elif node.op == "div":
            found[node.args[1]] = None
        elif node.op == "floor":
            found[apply("sin", number(math.pi) * node.args[0])] = None
    return [switch for switch in found if switch.variables]
