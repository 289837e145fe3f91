"""Sums and linear images of the terms of a parameterized system."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from slspg.forms.symbolic.symbols import Symbols
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE, Formula, variable
from slspg.solvers.chaos.formulas.structure import polynomial_degree
from slspg.solvers.model.system import FieldTerm, PointEntries, SampledField, Term

AnyTerm = Term[Any] | FieldTerm[Any]


def mapped(terms: Iterable[Any], linear: Callable[[Any], Any]) -> list[AnyTerm]:
    """Return the terms Σ θ_l·linear(A_l), given Σ θ_l·A_l. Nothing is assembled yet."""

    def composed(assemble: Callable[..., Any], *values: Array) -> Any:
        return linear(assemble(*values))

    return [replace(term, assemble=partial(composed, term.assemble)) for term in terms]


def merged(terms: Iterable[AnyTerm]) -> list[AnyTerm]:
    """Merge the terms that have the same factor and field: θ·A + θ·B becomes θ·(A + B)."""
    groups: dict[Hashable, list[Any]] = {}
    for term in terms:
        field = term.field if isinstance(term, FieldTerm) else None
        groups.setdefault((term.factor, field), []).append(term)
    return [_sum(group) if len(group) > 1 else group[0] for group in groups.values()]


def regrouped_by_variable(terms: Sequence[AnyTerm], n_variables: int) -> list[AnyTerm]:
    """Regroup the terms whose factors are affine in d variables into at most d + 1 terms.

    In the standard coordinates t, Σ_l (a_l + Σ_m b_lm·t_m)·A_l becomes Σ_l a_l·A_l + Σ_m
    t_m·(Σ_l b_lm·A_l), if that has fewer terms.
    """
    affine = [t for t in terms if isinstance(t, Term) and polynomial_degree(t.factor) in (0, 1)]
    used = sorted({m for term in affine for m in term.factor.variables})
    if len(affine) <= len(used) + 1:
        return list(terms)
    new_factors = [ONE, *map(variable, used)]
    origin_and_unit_points = np.vstack([np.zeros(n_variables), np.eye(n_variables)[used]])
    regrouped = [term for term in terms if term not in affine]
    for term in affine:
        intercept, *at_unit_points = term.factor(origin_and_unit_points)
        slopes = [value - intercept for value in at_unit_points]
        for factor, weight in zip(new_factors, [intercept, *slopes], strict=True):
            if weight:
                regrouped += mapped([replace(term, factor=factor)], partial(np.multiply, weight))
    return merged(regrouped)


def _sum(group: Sequence[Any]) -> AnyTerm:
    """Add up terms that have the same factor and field."""

    def assemble(*values: Array) -> Any:
        return sum((term.assemble(*values) for term in group[1:]), group[0].assemble(*values))

    def by_point() -> PointEntries:
        parts = [vars(term.by_point()).values() for term in group]
        return PointEntries(*map(np.concatenate, zip(*parts, strict=True)))

    first = group[0]
    if isinstance(first, Term):
        return Term(first.factor, assemble, first.key)
    known = all(term.by_point for term in group)
    return FieldTerm(first.factor, first.field, assemble, first.key, by_point if known else None)


def term_of(
    factor: Formula, entries: Callable[[], Array], source: Any, symbols: Symbols, key: str | None
) -> AnyTerm:
    """Return the term factor(ξ)·entries(), where `entries` evaluates the UFL `source`.

    If `source` still holds variables, it is evaluated anew at each ξ.
    """

    def at(point: Array) -> Array:
        symbols.move_to(point)
        return entries()

    if used := symbols.used_by(source):
        return FieldTerm(factor, SampledField(at, used), np.array, key)
    return Term(factor, entries, key)
