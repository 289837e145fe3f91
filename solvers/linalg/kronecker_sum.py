"""The matrix-free Kronecker operator X ↦ Σ_l A_l·X·G_l, on all the modes at once."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.polynomials.moments import Coupling
from slspg.solvers.linalg import kernels
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.runtime.timing import logged

RowBlocks = Iterable[tuple[slice, Array]]


def _links(coupling: Coupling, n_terms: int) -> kernels.Coupling:
    """Return the entries of the G_l, sorted by their row."""
    entries, n_in = sparse.coo_array(coupling), coupling.shape[0] // n_terms
    terms, rows = np.divmod(entries.row, n_in)
    order = np.argsort(rows, kind="stable")
    links = np.empty(len(order), kernels.LINK)
    links["term"] = terms[order]
    links["mode"] = entries.col[order]
    links["value"] = entries.data[order]
    starts = np.searchsorted(rows[order], np.arange(n_in + 1))
    return kernels.Coupling(starts, links, n_terms, n_out=coupling.shape[1])


class KroneckerSum:
    """The operator X ↦ Σ_l A_l·X·G_l, which is Σ_l G_lᵀ ⊗ A_l on the stacked columns of X.

    X is n_x × `n_in`, and the product has `n_out` columns. `coupling` has the L matrices G_l one
    above the other, so it is L·n_in × n_out. With G_l = E[θ_l·ψψᵀ] this is the stochastic Galerkin
    matrix E[ψψᵀ ⊗ A] (Lee, Carlberg and Elman, section 2.2).

    Sparse G_l have a kernel of their own. Dense ones multiply all the A_l·X, side by side.
    """

    def __init__(self, stack: MatrixStack, coupling: Coupling) -> None:
        self.stack, self.coupling = stack, coupling
        self.n_in, self.n_out = coupling.shape[0] // len(stack), coupling.shape[1]
        self._sparse = _links(coupling, len(stack)) if sparse.issparse(coupling) else None

    def mixed(self, weights: Array) -> Coupling:
        """Return Σ_l weights[l]·G_l."""
        summation = sparse.kron(weights[None], sparse.eye_array(self.n_in), format="csr")
        return summation @ self.coupling

    def blocks(self, x: Array, out: Array | None = None) -> Iterator[tuple[slice, Array]]:
        """Yield the product some rows at a time, so that a wide one is never stored whole."""
        stack, x = self.stack, np.ascontiguousarray(x)
        if self._sparse is None:
            for rows, products in stack.products(x):
                target = None if out is None else out[rows]
                side_by_side = products.reshape(len(products), -1)
                yield rows, np.matmul(side_by_side, self.coupling, out=target)
            return
        block = stack.block(self.n_out) if out is None else max(len(out), 1)
        for source, first, last in stack.pattern.sweep(x, block):
            y = np.empty((last - first, self.n_out)) if out is None else out[first:last]
            kernels.coupled(stack.record, source, self._sparse, first, last, y)
            yield slice(first, last), y

    @logged("Kronecker")
    def apply(self, x: Array, out: Array | None = None) -> Array:
        """Return Σ_l A_l·X·G_l on this rank's rows, in `out` if it is given. Collective."""
        out = np.empty((self.stack.pattern.n_rows, self.n_out)) if out is None else out
        for _ in self.blocks(x, out):
            pass
        return out

    @logged("KroneckerT")
    def adjoint(self, blocks: RowBlocks, out: Array, add: bool = False) -> Array:
        """Write Σ_l A_lᵀ·R·G_lᵀ to `out` (n_x × n_in), or add it, given R by blocks of rows."""
        stack, halo = self.stack, self.stack.pattern.halo
        if not add:
            out[:] = 0
        ghosts = np.zeros((halo.n_ghost, self.n_in))
        target = kernels.Rows(out, ghosts)
        for rows, r in blocks:
            if self._sparse is None:
                z = (r @ self.coupling.T).reshape(len(r), len(stack), self.n_in)
                kernels.rows_adjoint(stack.record, z, rows.start, rows.stop, target)
            else:
                r = np.ascontiguousarray(r)
                kernels.coupled_adjoint(
                    stack.record, r, self._sparse, rows.start, rows.stop, target
                )
        halo.add_back(ghosts, out)
        return out

    def row_blocks(self) -> list[slice]:
        """Split this rank's rows into runs for which `adjoint` works within the cache."""
        n, size = self.stack.pattern.n_rows, self.stack.block(self.coupling.shape[0])
        return [slice(first, min(first + size, n)) for first in range(0, n, size)]
