"""The system with Aᵀ instead of A, for dual problems."""

from dataclasses import replace
from functools import partial

from scipy import sparse

from slspg.solvers.model.assembled import AssembledSystem
from slspg.solvers.model.system import FieldTerm, ParameterizedSystem, PointEntries, Term
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.exchange import send


def _of_matrix(model: AssembledSystem, matrix: sparse.csr_array) -> sparse.csr_array:
    """Return this rank's rows of the transpose of the free columns."""
    system, bounds, comm = model.system, model.bounds, model.comm
    entries, first = sparse.coo_array(matrix[:, : system.n_x]), bounds[comm.rank]
    rows, columns, values = send(
        comm, parallel.owners(bounds, entries.col), [entries.col, first + entries.row, entries.data]
    )
    return sparse.csr_array((values, (rows - first, columns)), (system.n_local, system.n_x))


def _of_term(
    model: AssembledSystem, term: Term[sparse.csr_array] | FieldTerm[sparse.csr_array]
) -> Term[sparse.csr_array] | FieldTerm[sparse.csr_array]:
    if isinstance(term, Term):
        return replace(term, assemble=lambda: _of_matrix(model, model.assembled(term)))

    def by_point() -> PointEntries:
        assert term.by_point is not None
        entries = term.by_point()
        free = entries.columns < model.system.n_x
        swapped = entries.quadrature_points, entries.columns, entries.rows, entries.values
        return PointEntries(*(array[free] for array in swapped))

    return replace(
        term,
        assemble=lambda values: _of_matrix(model, term.assemble(values)),
        by_point=by_point if term.by_point else None,
    )


def transposed(model: AssembledSystem) -> ParameterizedSystem:
    """Return the system with the terms of Aᵀ, and with no loads, prescribed values or outputs."""
    system = model.system
    terms = list(map(partial(_of_term, model), system.matrix))
    return ParameterizedSystem(
        system.comm, system.variables, system.n_local, terms, load=(), layout=system.layout
    )
