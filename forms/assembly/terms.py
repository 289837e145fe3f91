"""Sums and linear images of the terms of a parameterized system."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from slspg.forms.symbolic.symbols import Symbols
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formula import ONE, Formula, variable
from slspg.solvers.chaos.structure import polynomial_degree
from slspg.solvers.system import FieldTerm, PointEntries, SampledField, Term

AnyTerm = Term[Any] | FieldTerm[Any]


def mapped(terms: Iterable[Any], linear: Callable[[Any], Any]) -> list[AnyTerm]:
    """The terms, with `linear` applied to what they assemble."""

    def composed(assemble: Callable[..., Any], *values: Array) -> Any:
        return linear(assemble(*values))

    return [replace(term, assemble=partial(composed, term.assemble)) for term in terms]


def merged(terms: Iterable[AnyTerm]) -> list[AnyTerm]:
    """The same sum, with one term for each factor and field."""
    groups: dict[Hashable, list[Any]] = {}
    for term in terms:
        field = term.field if isinstance(term, FieldTerm) else None
        groups.setdefault((term.factor, field), []).append(term)
    return [_sum(group) if len(group) > 1 else group[0] for group in groups.values()]


def fewest(terms: Sequence[AnyTerm], n_variables: int) -> list[AnyTerm]:
    """The same sum, with at most d + 1 terms whose factors are affine in d variables."""
    affine = [t for t in terms if isinstance(t, Term) and polynomial_degree(t.factor) in (0, 1)]
    used = sorted({m for term in affine for m in term.factor.variables})
    if len(affine) <= len(used) + 1:
        return list(terms)
    corners = np.vstack([np.zeros(n_variables), np.eye(n_variables)[used]])
    pieces = [term for term in terms if term not in affine]
    for term in affine:
        origin, *others = term.factor(corners)
        slopes = [origin, *(other - origin for other in others)]
        for factor, slope in zip([ONE, *map(variable, used)], slopes, strict=True):
            if slope:
                pieces += mapped([replace(term, factor=factor)], partial(np.multiply, slope))
    return merged(pieces)


def _sum(group: Sequence[Any]) -> AnyTerm:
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


def sampled(
    factor: Formula, entries: Callable[[], Array], source: Any, symbols: Symbols, key: str | None
) -> AnyTerm:
    """factor(ξ)·entries(), where `entries` evaluates the UFL expression `source`.

    If that still holds variables, it is evaluated anew at each ξ.
    """

    def at(point: Array) -> Array:
        symbols.move_to(point)
        return entries()

    if used := symbols.used_by(source):
        return FieldTerm(factor, SampledField(at, used), np.array, key)
    return Term(factor, entries, key)
