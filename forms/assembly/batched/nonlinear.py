"""N(u; ξ) and its Jacobian at many samples: all at once where the form allows, else in turn."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl

from slspg.forms import firedrake_internals as internals
from slspg.forms.assembly.batched.integrand import BatchedIntegral, coefficients_of
from slspg.forms.assembly.batched.measures import measure_of
from slspg.forms.assembly.integrals import Integrals
from slspg.forms.assembly.kernels import Kernel
from slspg.forms.assembly.quadrature import by_measure
from slspg.forms.assembly.state import Parts
from slspg.forms.symbolic.symbols import NoFormulaError
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import apply
from slspg.solvers.model.system import States
from slspg.solvers.runtime import parallel

Summand = Callable[[States], Array]


class NonlinearForms:
    """The nonlinear part of a residual, as a `Nonlinear`. Nothing is compiled until needed."""

    def __init__(self, integrals: Integrals, parts: Parts) -> None:
        self._integrals, self._parts, self._assembly = integrals, parts, integrals.assembly
        self._numbering = integrals.assembly.numbering
        integrals.symbols.keep_as_leaf(parts.state.shift)

    def _at_once(self, forms: tuple[Any, Any]) -> list[Summand]:
        """Return batched assemblers for a residual form and its Jacobian."""
        integrals, numbering, state = self._integrals, self._numbering, self._parts.state
        coefficients = []
        for rank, form in enumerate(forms, 1):
            terms = () if form.empty() else internals.form_in_index_notation(form).integrals()
            integrand = apply("add", *(integrals.symbols.formula(i.integrand()) for i in terms))
            coefficients.append(coefficients_of(integrand, state, rank))
        bounds = parallel.ranges(numbering.comm, len(numbering.free))
        rows = np.arange(*bounds[numbering.comm.rank :][:2], dtype=np.int64) * numbering.n_x
        pattern = self._free_columns(self._assembly.zeros())
        entries = np.repeat(rows, np.diff(pattern.indptr)) + pattern.indices
        measure = measure_of(integrals, forms[0])
        pairs = zip(coefficients, (rows, entries), strict=True)
        found: list[Summand] = [
            BatchedIntegral(measure, state, own, bounds, keys) for own, keys in pairs
        ]
        measure.tables.forget_matrices()
        return found

    def _free_columns(self, matrix: Any) -> Any:
        return matrix[:, : self._numbering.n_x].sorted_indices()

    def _in_turn(self, kernel: Kernel, finish: Callable[[Array], Array], at: States) -> Array:
        columns = []
        for k, point in enumerate(at.points):
            self._integrals.symbols.move_to(point)
            self._parts.state.move_to(self._numbering, at.column(k))
            columns.append(finish(kernel.entries()))
        return np.column_stack(columns)

    def _matrix_entries(self, entries: Array) -> Array:
        return np.asarray(self._free_columns(self._assembly.matrix(entries)).data)

    @cached_property
    def _summands(self) -> tuple[list[Summand], list[Summand]]:
        """The assemblers whose results add up to N, and those that add up to its Jacobian."""
        slope, others = self._parts.state.slope, []
        found: tuple[list[Summand], list[Summand]] = [], []
        for group in by_measure(i for form, _ in self._parts.nonlinear for i in form.integrals()):
            with suppress(NoFormulaError):
                form = ufl.Form(group)
                for summands, new in zip(found, self._at_once((form, slope(form))), strict=True):
                    summands.append(new)
                continue
            others += group
        if others:
            form, finishes = ufl.Form(others), (self._numbering.free_part, self._matrix_entries)
            for summands, own, finish in zip(found, (form, slope(form)), finishes, strict=True):
                if not own.empty():
                    summands.append(partial(self._in_turn, self._assembly.kernel(own), finish))
        return found

    def warm_up(self) -> None:
        _ = self._summands

    def vectors(self, at: States) -> Array:
        return _sum(self._summands[0], at)

    def jacobians(self, at: States) -> Array:
        if not self._summands[1]:
            return np.zeros((self._free_columns(self._assembly.zeros()).nnz, 1))
        return _sum(self._summands[1], at)


def _sum(summands: list[Summand], at: States) -> Array:
    total = summands[0](at)
    for summand in summands[1:]:
        total += summand(at)
    return total
