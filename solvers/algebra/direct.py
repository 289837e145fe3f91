"""The last resort for least squares: a Cholesky factor of T₁ itself.

The other preconditioners take ‖A(ξ)v‖ to be near ‖A₀v‖. For a slender solid or a saddle point it
can be thousands of times that, and CG then stalls. Forming T₁ loses digits, but as a preconditioner
for the matrix-free product that only costs a few iterations.
"""

from contextlib import ExitStack

from petsc4py import PETSc

from slspg.solvers.algebra.preconditioners import Preconditioner
from slspg.solvers.arrays import Array
from slspg.solvers.equations.base import Equations
from slspg.solvers.errors import InputError
from slspg.solvers.linalg.vectors import BlockVectors
from slspg.solvers.runtime.memory import memory_per_rank
from slspg.solvers.spatial.petsc_solves import HAS_MUMPS

# The factor of AᵀA has about this many times the entries of the factor of A.
_FILL_OF_THE_NORMAL_MATRIX = 4
# An entry takes eight bytes, and the rest allows for the blocks and the formed matrix.
_BYTES_PER_FACTOR_ENTRY = 20
# This bounds the factorisation, at 12 GB, however much memory there is.
_MOST_FACTOR_ENTRIES = 6e8
# Adding this fraction of the diagonal keeps round-off from making a pivot negative.
_DIAGONAL_SHIFT = 2e-15


def can_factorise(equations: Equations) -> bool:
    """Return whether T₁ is a least-squares matrix whose factor would fit. Collective."""
    if not (equations.is_least_squares and equations.has_blocks and HAS_MUMPS):
        return False
    model, mean = equations.expectations.model, equations.expectations.mean()
    if equations.inverse_weight is not None or not mean.pattern.is_square:
        return False
    entries = _FILL_OF_THE_NORMAL_MATRIX * model.spatial(mean).factor_entries * equations.width**2
    room = model.comm.size * memory_per_rank(model.comm) / _BYTES_PER_FACTOR_ENTRY
    return 0 < entries <= min(room, _MOST_FACTOR_ENTRIES)


class Direct(Preconditioner):
    """The preconditioner P = T₁, formed from its blocks and factorised by MUMPS."""

    def __init__(self, equations: Equations) -> None:
        if not can_factorise(equations):
            cause = "'direct' needs a least-squares method, and a problem small enough to form T₁"
            raise InputError(f"{cause}. Use 'auto'", "solve.preconditioner")
        super().__init__(equations)
        model = self._model
        self._vectors = BlockVectors(model.comm, (model.system.n_local, equations.width), "F")
        self._factor = model.ledger.timed("factorise", self._cholesky)

    def _cholesky(self) -> PETSc.PC:
        comm, blocks = self._model.comm, self.equations.blocks()
        with ExitStack() as owned:
            nest = PETSc.Mat().createNest(blocks, comm=comm)
            matrix = nest.convert("aij", PETSc.Mat())
            diagonal = matrix.getDiagonal()
            for made in (
                nest,
                matrix,
                diagonal,
                *(b for row in blocks for b in row if b is not None),
            ):
                owned.callback(made.destroy)
            diagonal.scale(1 + _DIAGONAL_SHIFT)
            matrix.setDiagonal(diagonal)
            matrix.setOption(PETSc.Mat.Option.SPD, True)
            factor = PETSc.PC().create(comm)
            factor.setOperators(matrix)
            factor.setType("cholesky")
            factor.setFactorSolverType("mumps")
            factor.setUp()
        return factor

    def apply(self, r: Array, out: Array) -> None:
        source = self._vectors.vector(r)
        target = source.duplicate()
        self._factor.apply(source, target)
        out[:] = self._vectors.unknown(target)
        source.destroy()
        target.destroy()

    def destroy(self) -> None:
        super().destroy()
        self._factor.destroy()
