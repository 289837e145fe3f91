"""What a formula's tree tells: how it separates, whether it is a polynomial, where it is rough."""

from collections.abc import Callable, Hashable, Iterable
from math import prod

from slspg.solvers.chaos.formula import COMPARISONS, ONE, ZERO, Formula, apply, number

# A product holds one factor for each group of leaves, and the sum is a list of products.
Product = dict[Hashable, Formula]
MIXED = "mixed"
_NUMBER = "number"
# Multiplying out is given up past this many terms, and the product is left as it is.
_MOST_TERMS = 2000


def _times(left: Product, right: Product) -> Product:
    return {key: left.get(key, ONE) * right.get(key, ONE) for key in {**left, **right}}


def _expand(formula: Formula, group: Callable[[Formula], Hashable]) -> list[Product]:
    """`formula` as a sum of products of factors that `group` accepts, and a mixed remainder."""
    if formula.op == "number":
        return [{_NUMBER: formula}] if formula != ZERO else []
    own = group(formula)
    whole: list[Product] = [{own: formula}]
    op, args = formula.op, formula.args
    if op == "mul" and args[0].op == "number":
        return [_times({_NUMBER: args[0]}, p) for p in _expand(apply("mul", *args[1:]), group)]
    if own != MIXED:
        return whole
    if op == "add":
        return [product for arg in args for product in _expand(arg, group)]
    if op == "pow" and args[1].op == "number" and args[1].value in range(9):
        op, args = "mul", (args[0],) * int(args[1].value)
    if op == "mul":
        sums = [_expand(arg, group) for arg in args]
        if prod(map(len, sums)) > _MOST_TERMS:
            return whole
        products: list[Product] = [{}]
        for terms in sums:
            products = [_times(left, right) for left in products for right in terms]
        return products
    if op == "div":
        below = _expand(args[1], group)
        if len(below) != 1:
            below = [{group(args[1]): args[1]}]
        inverse = {key: 1 / factor for key, factor in below[0].items()}
        return [_times(product, inverse) for product in _expand(args[0], group)]
    if op == "exp" or (op == "pow" and args[0].op == "number" and args[0].value > 0):
        exponent = args[0] if op == "exp" else apply("log", args[0]) * args[1]
        return [_split_exponential(exponent, group)]
    if op == "where" and (key := group(args[0])) != MIXED:
        yes, no = (_expand(branch, group) for branch in args[1:])
        return [{**p, key: apply("where", args[0], p.get(key, ONE), 0)} for p in yes] + [
            {**p, key: apply("where", args[0], 0, p.get(key, ONE))} for p in no
        ]
    if op == "abs" and len(inner := _expand(args[0], group)) == 1:
        return [{key: apply("abs", factor) for key, factor in inner[0].items()}]
    return whole


def _split_exponential(exponent: Formula, group: Callable[[Formula], Hashable]) -> Product:
    parts: dict[Hashable, list[Formula]] = {}
    for product in _expand(exponent, group):
        term = apply("mul", *product.values())
        parts.setdefault(group(term) if term.op != "number" else _NUMBER, []).append(term)
    # A number stays inside another exponential: alone it could overflow where the whole does not.
    if _NUMBER in parts and len(parts) > 1:
        constant = parts.pop(_NUMBER)
        parts[next((key for key in parts if key != MIXED), MIXED)] += constant
    return {key: apply("exp", apply("add", *terms)) for key, terms in parts.items()}


def separate(formula: Formula) -> list[tuple[Formula, Formula, Formula]]:
    """Write c(x, ξ) as Σ θ(ξ)·f(x)·m(x, ξ), with m = 1 wherever the tree allows.

    Returns the triples (θ, f, m). No two have the same θ and m.
    """

    def group(part: Formula) -> Hashable:
        return "x" if not part.variables else MIXED if part.is_spatial else "xi"

    merged: dict[tuple[Formula, Formula], list[Formula]] = {}
    for product in _expand(formula, group):
        key = product.get("xi", ONE), product.get(MIXED, ONE)
        merged.setdefault(key, []).append(product.get(_NUMBER, ONE) * product.get("x", ONE))
    return [(theta, apply("add", *parts), mixed) for (theta, mixed), parts in merged.items()]


def univariate_products(formula: Formula) -> list[tuple[float, dict[int, Formula], Formula]]:
    """Write θ(ξ) as Σ c·Π f_m(ξ_m)·r(ξ), with r = 1 wherever the tree allows.

    Returns the triples (c, {m: f_m}, r).
    """

    def group(part: Formula) -> Hashable:
        return min(part.variables) if len(part.variables) == 1 else MIXED

    return [
        (
            product.get(_NUMBER, ONE).value,
            {m: f for m, f in product.items() if isinstance(m, int)},
            product.get(MIXED, ONE),
        )
        for product in _expand(formula, group)
    ]


def polynomial_degree(formula: Formula) -> int | None:
    """A bound on the total degree in ξ, or None if the tree is not a polynomial's."""
    if not formula.variables:
        return 0
    if formula.op == "variable":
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
    """(f, g) such that the formula is f·exp(g), with f free of ξ and g affine in it, or None."""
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


def switches(formulas: Iterable[Formula]) -> list[Formula]:
    """Functions of ξ that change sign wherever one of the formulas may be rough."""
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
            found[apply("sin", number(3.141592653589793) * node.args[0])] = None
    return [switch for switch in found if switch.variables]
