"""Writes a formula as a sum of products of simpler ones, as far as that is numerically safe.

(x − ξ)⁴ and exp(−(x − ξ)²) both multiply out. But far from the origin, or for a narrow peak, their
terms are huge and must cancel. So each step of multiplying out is tried on a `Probe`, and is undone
if its terms dwarf their sum. That part of the formula then stays whole, as a non-separable, or
*mixed*, remainder.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from math import prod

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE, ZERO, Formula, apply
from slspg.solvers.chaos.formulas.probe import Probe

# A product holds one factor for each group of leaves, and the sum is a list of products.
Product = dict[Hashable, Formula]
MIXED = "mixed"
_NUMBER = "number"
# Multiplying out grows exponentially with the factors, so past this many terms a product stays
# whole.
_MOST_TERMS = 2000
# How many times larger than the sum a term may be. Its round-off grows by that much, and so does
# the far larger error with which a mixed remainder is approximated.
_MOST_GROWTH = 300.0
_MOST_GROWTH_IF_MIXED = 30.0
# Squares of a larger factor are near overflow.
_LARGEST_FACTOR = 1e100


def _times(left: Product, right: Product) -> Product:
    return {key: left.get(key, ONE) * right.get(key, ONE) for key in {**left, **right}}


@dataclass(frozen=True)
class _Separator:
    """Separates a formula into products that have one factor for each group of leaves.

    `group` names the group of a formula's leaves. With no `probe`, every step is trusted.
    """

    group: Callable[[Formula], Hashable]
    probe: Probe | None

    def __call__(self, formula: Formula) -> list[Product]:
        if formula.op == "number":
            return [{_NUMBER: formula}] if formula != ZERO else []
        if formula.op == "mul" and formula.args[0].op == "number":
            scale, *rest = formula.args
            return [_times({_NUMBER: scale}, product) for product in self(apply("mul", *rest))]
        own = self.group(formula)
        products = self._one_step(formula) if own == MIXED else None
        if products is None or not self._is_safe(formula, products):
            return [{own: formula}]
        return products

    def _one_step(self, formula: Formula) -> list[Product] | None:
        """Apply the root's operation to its separated operands. None means it does not separate."""
        op, args = formula.op, formula.args
        if op == "add":
            # What is free of ξ is summed first, since x − 5e6 may be small where neither part is.
            deterministic = apply("add", *(arg for arg in args if not arg.variables))
            random = [arg for arg in args if arg.variables]
            return [product for arg in (deterministic, *random) for product in self(arg)]
        if op == "pow" and args[1].op == "number" and args[1].value in range(9):
            return self._multiplied([self(args[0])] * int(args[1].value))
        if op == "mul":
            return self._multiplied([self(arg) for arg in args])
        if op == "div":
            below = self(args[1])
            divisor = below[0] if len(below) == 1 else {self.group(args[1]): args[1]}
            inverse = {key: 1 / factor for key, factor in divisor.items()}
            return [_times(product, inverse) for product in self(args[0])]
        if op == "exp":
            return [self._exponential(args[0])]
        if op == "pow" and args[0].op == "number" and args[0].value > 0:
            return [self._exponential(apply("log", args[0]) * args[1])]
        if op == "where" and (key := self.group(args[0])) != MIXED:
            test, yes, no = args
            if_true = [{**p, key: apply("where", test, p.get(key, ONE), 0)} for p in self(yes)]
            if_false = [{**p, key: apply("where", test, 0, p.get(key, ONE))} for p in self(no)]
            return if_true + if_false
        if op == "abs" and len(inner := self(args[0])) == 1:
            return [{key: apply("abs", factor) for key, factor in inner[0].items()}]
        return None

    def _multiplied(self, sums: list[list[Product]]) -> list[Product] | None:
        """Multiply out a product of sums, or return None if that gives too many terms."""
        if prod(map(len, sums)) > _MOST_TERMS:
            return None
        products: list[Product] = [{}]
        for terms in sums:
            products = [_times(left, right) for left in products for right in terms]
        return products

    def _exponential(self, exponent: Formula) -> Product:
        """Write exp(Σ g) as Π exp(g), with one factor for each group."""
        parts: dict[Hashable, list[Formula]] = {}
        for product in self(exponent):
            term = apply("mul", *product.values())
            key = _NUMBER if term.op == "number" else self.group(term)
            parts.setdefault(key, []).append(term)
        # A number stays inside another exponential: alone it could overflow.
        if _NUMBER in parts and len(parts) > 1:
            constant = parts.pop(_NUMBER)
            host = next((key for key in parts if key != MIXED), MIXED)
            parts[host] += constant
        return {key: apply("exp", apply("add", *terms)) for key, terms in parts.items()}

    def _is_safe(self, formula: Formula, products: list[Product]) -> bool:
        """Return whether no term is much larger than the formula, wherever that is finite.

        A mixed factor is approximated relative to its largest value over x. So its term counts as
        that value times the largest of its other factors, even if they peak at different x.
        """
        if (probe := self.probe) is None or self._is_regrouping(formula, products):
            return True
        whole = probe.values(formula)
        finite = np.isfinite(whole)

        def size(values: Array) -> float:
            return probe.size(values, finite)

        reference = size(whole)
        with np.errstate(all="ignore"):
            for product in products:
                factors = {key: probe.values(factor) for key, factor in product.items()}
                if not all(size(values) < _LARGEST_FACTOR for values in factors.values()):
                    return False
                mixed = factors.pop(MIXED, None)
                growth = size(prod(factors.values(), start=np.ones((1, 1)))) / _MOST_GROWTH
                if mixed is not None:
                    growth *= size(mixed) * _MOST_GROWTH / _MOST_GROWTH_IF_MIXED
                # A formula that vanishes on the whole probe has nothing to compare with.
                if growth > reference > 0:
                    return False
        return True

    @staticmethod
    def _is_regrouping(formula: Formula, products: list[Product]) -> bool:
        """Return whether the product has only the factors that the user wrote, none mixed."""
        if formula.op != "mul" or len(products) != 1 or MIXED in products[0]:
            return False
        return set(formula.args) == set(products[0].values())


def separate(formula: Formula, probe: Probe) -> list[tuple[Formula, Formula, Formula]]:
    """Write c(x, ξ) as Σ θ(ξ)·f(x)·m(x, ξ), with m = 1 wherever that is possible and safe.

    Returns the triples (θ, f, m). No two have the same θ and m. It is collective if the probe is.
    """

    def group(part: Formula) -> Hashable:
        if not part.variables:
            return "x"
        return MIXED if part.is_spatial else "xi"

    merged: dict[tuple[Formula, Formula], list[Formula]] = {}
    for product in _Separator(group, probe)(formula):
        key = product.get("xi", ONE), product.get(MIXED, ONE)
        merged.setdefault(key, []).append(product.get(_NUMBER, ONE) * product.get("x", ONE))
    return [(theta, apply("add", *parts), mixed) for (theta, mixed), parts in merged.items()]


def univariate_products(
    formula: Formula, probe: Probe | None
) -> list[tuple[float, dict[int, Formula], Formula]]:
    """Write θ(ξ) as Σ c·Π f_m(ξ_m)·r(ξ), with r = 1 wherever that is possible and safe.

    Returns the triples (c, {m: f_m}, r). A sum of orthonormal polynomials needs no probe.
    """

    def group(part: Formula) -> Hashable:
        return min(part.variables) if len(part.variables) == 1 else MIXED

    return [
        (
            product.get(_NUMBER, ONE).value,
            {m: f for m, f in product.items() if isinstance(m, int)},
            product.get(MIXED, ONE),
        )
        for product in _Separator(group, probe)(formula)
    ]
