"""Dirichlet conditions u = g(x, ξ), as terms that give g at the prescribed nodes.

The solvers move these values to the right-hand side: b(ξ) is the load less A(ξ) times them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from slspg.forms import firedrake_internals as internals
from slspg.forms.assembly.spatial_points import SpatialPoints, require_finite
from slspg.forms.assembly.terms import AnyTerm, mapped, merged, term_of
from slspg.forms.mesh.geometry import is_nodal, scalar_element
from slspg.forms.spaces.numbering import Numbering, owned_values
from slspg.forms.symbolic.symbols import NoFormulaError, Symbols
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE, ZERO, Formula
from slspg.solvers.chaos.formulas.probe import Probe
from slspg.solvers.chaos.formulas.separation import separate
from slspg.solvers.model.system import FieldTerm, Term


@dataclass(frozen=True, eq=False)
class Condition:
    """A Dirichlet condition: the UFL `value`, on the space and boundary of the BC `where`."""

    where: Any
    value: Any
    key: str

    def applied(self, value: Any) -> Any:
        """Return Firedrake's condition for this value, on the same nodes."""
        condition = fd.DirichletBC(self.where.function_space(), value, self.where.sub_domain)
        condition.nodes = self.where.nodes
        return condition

    def dofs(self) -> tuple[Array, Array]:
        """Return this rank's nodes, and their dofs with a column for each component set."""
        space = self.where.function_space()
        field = space if space.component is None else space.parent
        nodes = np.unique(self.where.nodes).astype(int)
        nodes = nodes[nodes < field.dof_dset.size]
        earlier = list(internals.whole_space(self.where))[: field.index or 0]
        first = sum(part.dof_dset.size * part.block_size for part in earlier)
        components = range(field.block_size) if space.component is None else [space.component]
        return nodes, first + field.block_size * nodes[:, None] + np.array(components)


def prescribed_dofs(conditions: Sequence[Condition]) -> Array:
    """Return this rank's dofs that the conditions set, once for each condition that does."""
    return np.concatenate([np.empty(0, dtype=int), *(c.dofs()[1].ravel() for c in conditions)])


def prescribed_terms(
    conditions: Sequence[Condition], numbering: Numbering, symbols: Symbols, centres: SpatialPoints
) -> list[AnyTerm]:
    """Write g(ξ) as a sum of terms, each of which assembles to this rank's prescribed nodes.

    Where conditions meet, the later one holds.
    """
    found = [condition.dofs() for condition in conditions]
    setter = np.full(numbering.size, -1)  # For each dof, the last condition that sets it.
    for k, (_, dofs) in enumerate(found):
        setter[dofs] = k
    terms: list[AnyTerm] = []
    for k, (condition, (nodes, dofs)) in enumerate(zip(conditions, found, strict=True)):
        space = condition.where.function_space()
        value = internals.expression_in_index_notation(condition.value)
        try:
            formulas = [symbols.formula(value, at) for at in np.ndindex(*value.ufl_shape)]
        except NoFormulaError:
            terms.append(_interpolated_term(ONE, value, condition, setter == k, symbols))
            continue
        if not is_nodal(space):
            probe = centres.probe(symbols.variables)
            for factor, part in _separated(formulas, value.ufl_shape, symbols, probe):
                terms.append(_interpolated_term(factor, part, condition, setter == k, symbols))
            continue
        scalars = fd.FunctionSpace(space.mesh(), scalar_element(space))
        for formula, column in zip(formulas, dofs.T, strict=False):
            kept = setter[column] == k
            points = SpatialPoints(scalars, nodes[kept])
            for parts in separate(formula, points.probe(symbols.variables)):
                terms.append(_nodal_term(*parts, points, column[kept], numbering, condition.key))
    return mapped(merged(terms), numbering.prescribed_part)


def _nodal_term(
    factor: Formula,
    deterministic: Formula,
    mixed: Formula,
    points: SpatialPoints,
    dofs: Array,
    numbering: Numbering,
    key: str,
) -> AnyTerm:
    """Return the term θ(ξ)·f(x)·m(x, ξ) at the `dofs`, which lie at the `points`; 0 elsewhere."""
    weights = points.values(deterministic)
    require_finite(weights, numbering.comm, key)

    def at_all_dofs(values: Array | float = 1.0) -> Array:
        entries = np.zeros(numbering.size)
        entries[dofs] = weights * values
        return entries

    if mixed == ONE:
        return Term(factor, at_all_dofs, key)
    return FieldTerm(factor, points.field(mixed), at_all_dofs, key)


def _separated(
    formulas: Sequence[Formula], shape: tuple[int, ...], symbols: Symbols, probe: Probe
) -> Iterator[tuple[Formula, Any]]:
    """Write the tensor with these components as a sum of factors θ(ξ) times UFL tensors."""
    tensors: dict[Formula, list[Formula]] = {}
    for k, formula in enumerate(formulas):
        for factor, deterministic, mixed in separate(formula, probe):
            tensors.setdefault(factor, [ZERO] * len(formulas))[k] += deterministic * mixed
    for factor, components in tensors.items():
        parts = [symbols.expression(component) for component in components]
        for length in reversed(shape):
            parts = [ufl.as_tensor(parts[k : k + length]) for k in range(0, len(parts), length)]
        yield factor, parts[0]


def _interpolated_term(
    factor: Formula, value: Any, condition: Condition, mask: Array, symbols: Symbols
) -> AnyTerm:
    """Return θ(ξ) times the dofs that Firedrake gives the UFL `value`, where `mask` is true.

    This serves an element whose dofs are not point values, and a value that has no formula.
    """
    applied = condition.applied(value)
    function = fd.Function(internals.whole_space(condition.where))

    def entries() -> Array:
        applied.apply(function)
        return np.where(mask, owned_values(function), 0.0)

    return term_of(factor, entries, value, symbols, condition.key)
