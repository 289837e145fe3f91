"""The output F(ξ) = scale(ξ)·b(ξ)ᵀM of the paper's second and third problems (section 5.1)."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import sparse

from slspg.forms.assembly.outputs import OutputRows
from slspg.forms.assembly.terms import AnyTerm, mapped, merged
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.model.system import FieldTerm, ParameterizedSystem, SampledField, Snapshot, Term
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.exchange import times


def load_output(
    system: ParameterizedSystem, scale: Formula, mass: Callable[[], sparse.csr_array]
) -> OutputRows:
    """Return the output scale(ξ)·b(ξ)ᵀM·u on the free nodes. `mass` gives M as a term of A."""

    @cache
    def free_mass() -> MatrixStack:
        return MatrixStack.of(system.comm, parallel.ranges(system.comm, system.n_local), [mass()])

    def as_row(load: Array) -> Array:
        return np.pad(free_mass().times(load[:, None]).T, ((0, 0), (0, system.n_prescribed)))

    def stated(point: Array, found: Snapshot) -> tuple[Array, float]:
        load = found.load + _lifted(system, found.matrix, found.prescribed)
        return scale(point[None]) * as_row(load), 0.0

    loads = merged([*system.load, *_lifted_terms(system)])
    terms = [replace(term, factor=scale * term.factor) for term in mapped(loads, as_row)]
    return OutputRows(1, terms, stated)


def _lifted(system: ParameterizedSystem, matrix: sparse.csr_array, prescribed: Array) -> Array:
    """Return what the prescribed values add to b."""
    return -times(system.comm, matrix[:, system.n_x :], prescribed)


def _lifted_terms(system: ParameterizedSystem) -> Iterator[AnyTerm]:
    """Yield what the prescribed values add to b(ξ): a term for each of theirs and each of A's."""
    for data in system.prescribed:
        if isinstance(data, FieldTerm) or not parallel.everywhere(
            system.comm, not data.assemble().any()
        ):
            yield from (_product(a, data, partial(_lifted, system)) for a in system.matrix)


def _product(left: AnyTerm, right: AnyTerm, bilinear: Callable[[Any, Any], Array]) -> AnyTerm:
    """Return the term whose value is `bilinear` of the two terms' values."""
    factor, key = left.factor * right.factor, right.key
    if isinstance(left, Term):
        (term,) = mapped([right], lambda value: bilinear(left.assemble(), value))
        return replace(term, factor=factor)
    if isinstance(right, Term):
        return FieldTerm(
            factor, left.field, lambda c: bilinear(left.assemble(c), right.assemble()), key
        )

    def at(point: Array) -> Array:
        return bilinear(*(term.assemble(term.field(point[None])[0]) for term in (left, right)))

    return FieldTerm(
        factor, SampledField(at, left.field.variables | right.field.variables), np.array, key
    )
