"""How the coupled equations T₁ū = T₂ are solved.

    base             `CoupledSolver`, which is set up once and then takes right-hand sides
    krylov           the solver that uses a PETSc KSP
    operators        its two forms of T₁: matrix-free, or a MATNEST of blocks
    schur            the exact elimination of most modes, where the equations allow it
    preconditioners  `Preconditioner`, and those of the form S ⊗ K
    row_wise         a preconditioner for least squares, with a scale for each row of A
    direct           a Cholesky factor of T₁, the last resort for least squares
    watcher          the KSP's convergence test, which calls the monitor and detects stagnation
    refinement       the test of the true residual, and iterative refinement

`SOLVERS` and `PRECONDITIONERS` name the kinds that a user can choose.
"""

from typing import TYPE_CHECKING

from slspg.solvers.runtime.registry import Registry

if TYPE_CHECKING:
    from slspg.solvers.algebra.base import CoupledSolver
    from slspg.solvers.algebra.preconditioners import Preconditioner

SOLVERS: "Registry[CoupledSolver]" = Registry(
    "solve.operator", __name__, kronecker="operators.MatrixFreeSolver", nest="operators.NestSolver"
)
PRECONDITIONERS: "Registry[Preconditioner]" = Registry(
    "solve.preconditioner",
    __name__,
    mean="preconditioners.Mean",
    kronecker="preconditioners.Kronecker",
    collocation="preconditioners.Collocation",
    rows="row_wise.RowWise",
    direct="direct.Direct",
)
