"""A(ξ) with exponential coefficients, row by row: row i is Σ_t exp(g_t·ξ)·k_t.

There is a term t for each quadrature point near node i, and one for each fixed term of A.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.linalg import kernels
from slspg.solvers.model.assembled import AssembledSystem
from slspg.solvers.model.separation.chaos_series import exponential_parts
from slspg.solvers.model.system import FieldTerm, FormulaField, PointEntries, Term
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.exchange import send


@dataclass(frozen=True)
class RowTerms:
    """The terms exp(g_t·ξ)·k_t of this rank's rows of A.

    Term t belongs to the local row `rows[t]`. g_t and k_t are row t of `exponents` and `vectors`.
    """

    rows: Array
    exponents: Array
    vectors: sparse.csr_array

    @classmethod
    def of(cls, model: AssembledSystem) -> RowTerms:
        """Return the terms of this rank's rows of A, on all the global columns, prescribed too."""
        parts: Sequence[RowTerms] = [_of_term(model, term) for term in model.system.matrix]
        return cls(
            np.concatenate([part.rows for part in parts]),
            np.concatenate([part.exponents for part in parts]),
            sparse.vstack([part.vectors for part in parts], format="csr"),
        )

    def summed(self, weights: Array, n_rows: int) -> sparse.csr_array:
        """Return the matrix in which weights[t] replaces the exponential of each term t."""
        entries = self.vectors.tocoo()
        values = weights[entries.row] * entries.data
        where = self.rows[entries.row], entries.col
        return sparse.csr_array((values, where), (n_rows, entries.shape[1]))

    def for_kernel(self, n_rows: int) -> kernels.Terms:
        """Return the terms as the kernel takes them, sorted by their row."""
        order = np.argsort(self.rows, kind="stable")
        starts = kernels.int32(np.searchsorted(self.rows[order], np.arange(n_rows + 1)))
        k = self.vectors[order]
        graph = kernels.Graph(kernels.int32(k.indptr), kernels.int32(k.indices), k.shape[1])
        return kernels.Terms(starts, graph, k.data, np.ascontiguousarray(self.exponents[order]))


def _by_quadrature_point(
    model: AssembledSystem, term: Term[sparse.csr_array] | FieldTerm[sparse.csr_array]
) -> tuple[FormulaField, PointEntries]:
    """Return the term's whole coefficient, and the entries that each quadrature point adds.

    A fixed term counts as having a single quadrature point.
    """
    if isinstance(term, FieldTerm):
        assert term.by_point is not None and isinstance(term.field, FormulaField)
        return FormulaField(term.factor * term.field.formula, term.field.arrays), term.by_point()
    matrix, first_row = model.assembled(term).tocoo(), model.bounds[model.comm.rank]
    quadrature_points = np.zeros_like(matrix.row)
    entries = PointEntries(quadrature_points, first_row + matrix.row, matrix.col, matrix.data)
    return FormulaField(term.factor, {}), entries


def _of_term(
    model: AssembledSystem, term: Term[sparse.csr_array] | FieldTerm[sparse.csr_array]
) -> RowTerms:
    system, comm = model.system, model.comm
    coefficient, entries = _by_quadrature_point(model, term)
    amplitudes, exponents = exponential_parts(model.variables, coefficient)
    values = model.finite(entries.values * amplitudes[entries.quadrature_points], term.key)

    # Each pair of a quadrature point and a row is one term, with a number that no other rank uses.
    keys = entries.quadrature_points.astype(np.int64) * system.n_x + entries.rows
    pairs, term_of_entry = np.unique(keys, return_inverse=True)
    quadrature_points, rows = np.divmod(pairs, max(system.n_x, 1))
    numbers = parallel.ranges(comm, len(pairs))[comm.rank] + np.arange(len(pairs))

    # The terms and their entries go to the ranks that own their rows.
    owners = parallel.owners(model.bounds, rows)
    number_of_entry, columns, values = send(
        comm, owners[term_of_entry], [numbers[term_of_entry], entries.columns, values]
    )
    numbers, rows, exponents = send(comm, owners, [numbers, rows, exponents[quadrature_points]])

    where = np.searchsorted(numbers, number_of_entry), columns
    vectors = sparse.csr_array((values, where), (len(numbers), system.n_nodes))
    return RowTerms(rows - model.bounds[comm.rank], model.finite(exponents, term.key), vectors)
