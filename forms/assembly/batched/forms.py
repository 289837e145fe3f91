"""Forms at many samples: all at once where an integral allows, or else by Firedrake in turn."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl

from slspg.forms import firedrake_internals as internals
from slspg.forms.assembly.batched.integrand import BatchedIntegral, coefficients_of
from slspg.forms.assembly.batched.measures import measure_of
from slspg.forms.assembly.integrals import Integrals
from slspg.forms.assembly.kernels import Kernel
from slspg.forms.assembly.quadrature import by_measure, with_quadrature_rules
from slspg.forms.assembly.state import Parts, State
from slspg.forms.symbolic.symbols import NoFormulaError
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import apply
from slspg.solvers.model.system import States
from slspg.solvers.runtime import parallel

Summand = Callable[[States], Array]


class BatchedForms:
    """Forms that share their quadrature points. Nothing is compiled before it is needed.

    Args:
        integrals: Those of the discretisation.
        state: The solution, as the forms hold it.
        pieces: UFL integrals, each with its quadrature rule.
        derive: Takes a sum of the pieces to the forms that are wanted of it.
        width: How many columns the matrices have: the free ones, or all.
    """

    def __init__(
        self,
        integrals: Integrals,
        state: State,
        pieces: Callable[[], Iterable[Any]],
        derive: Callable[[Any], Sequence[Any]],
        width: int,
    ) -> None:
        self._integrals, self._state, self._assembly = integrals, state, integrals.assembly
        self._pieces, self._derive, self._width = pieces, derive, width
        self._numbering = integrals.assembly.numbering

    def _columns(self, matrix: Any) -> Any:
        return matrix[:, : self._width].sorted_indices()

    @cached_property
    def _keys(self) -> tuple[Array, Array]:
        """The keys of this rank's entries of a vector, and of a matrix."""
        numbering, pattern = self._numbering, self._columns(self._assembly.zeros())
        bounds = parallel.ranges(numbering.comm, len(numbering.free))
        rows = np.arange(*bounds[numbering.comm.rank :][:2], dtype=np.int64) * self._width
        return rows, np.repeat(rows, np.diff(pattern.indptr)) + pattern.indices

    def _at_once(self, forms: dict[int, Any]) -> dict[int, Summand]:
        symbols, coefficients = self._integrals.symbols, {}
        for rank, form in forms.items():
            pieces = internals.form_in_index_notation(form).integrals()
            integrand = apply("add", *(symbols.formula(i.integrand()) for i in pieces))
            coefficients[rank] = coefficients_of(integrand, self._state, rank)
        measure = measure_of(self._integrals, forms[min(forms)])
        found: dict[int, Summand] = {
            rank: BatchedIntegral(
                measure,
                self._state,
                own,
                len(symbols.variables),
                (self._keys[rank - 1], self._width),
            )
            for rank, own in coefficients.items()
        }
        measure.tables.forget_matrices()
        return found

    def _in_turn(self, kernel: Kernel, rank: int, at: States) -> Array:
        columns = []
        for k, point in enumerate(at.points):
            self._integrals.symbols.move_to(point)
            if self._state.is_in(kernel.form):
                self._state.move_to(self._numbering, at.column(k))
            if rank == 1:
                columns.append(self._numbering.free_part(kernel.entries()))
            else:
                columns.append(self._columns(self._assembly.matrix(kernel.entries())).data)
        return np.column_stack(columns)

    def _by_rank(self, pieces: Sequence[Any]) -> dict[int, Any]:
        forms = self._derive(ufl.Form(pieces))
        return {len(form.arguments()): form for form in forms if not form.empty()}

    @cached_property
    def _summands(self) -> dict[int, list[Summand]]:
        """Those of the vector and of the matrix, by their numbers of arguments."""
        found: dict[int, list[Summand]] = {1: [], 2: []}
        others = []
        for group in by_measure(self._pieces()):
            try:
                for rank, summand in self._at_once(self._by_rank(group)).items():
                    found[rank].append(summand)
            except NoFormulaError:
                others += group
        for rank, form in self._by_rank(others).items() if others else ():
            found[rank].append(partial(self._in_turn, self._assembly.kernel(form), rank))
        return found

    def warm_up(self) -> None:
        _ = self._summands

    def _sum(self, rank: int, at: States) -> Array:
        if not (summands := self._summands[rank]):
            return np.zeros((len(self._keys[rank - 1]), 1))
        total = summands[0](at)
        for summand in summands[1:]:
            total += summand(at)
        return total

    def vectors(self, at: States) -> Array:
        return self._sum(1, at)

    def jacobians(self, at: States) -> Array:
        return self._sum(2, at)


def nonlinear_forms(integrals: Integrals, parts: Parts) -> BatchedForms:
    """Return N(u; ξ) with its Jacobian, which is a system's `Nonlinear`."""
    state = parts.state
    integrals.symbols.keep_as_leaf(state.shift)
    return BatchedForms(
        integrals,
        state,
        lambda: (piece for form, _ in parts.nonlinear for piece in form.integrals()),
        lambda form: (form, state.slope(form)),
        integrals.assembly.numbering.n_x,
    )


def whole_matrix(integrals: Integrals, parts: Parts) -> Callable[[Array], Array]:
    """Return a system's `matrix_entries`, which assembles the bilinear forms unsplit."""

    def pieces() -> Iterable[Any]:
        forms = (internals.form_in_index_notation(form) for form, _ in parts.bilinear)
        return (piece for form in forms for piece in with_quadrature_rules(form))

    width = integrals.assembly.numbering.n_nodes
    forms = BatchedForms(integrals, parts.state, pieces, lambda form: (form,), width)
    return lambda points: forms.jacobians(States(points, np.zeros((0, len(points)))))
