"""The third choice: how the coupled equations T₁ū = T₂ are solved.

`base` has the interface: a solver is set up once for some `Equations`, and takes right-hand sides.
`krylov` solves with a PETSc KSP, on either of the `operators`, with one of the `preconditioners`,
or for least squares the `row_wise` or the `direct` one. `vectors` passes blocks to and from PETSc,
`watcher` follows the iterations, and `refinement` tests the true residual. `schur` first eliminates
most of the modes, where that is exact.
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
