"""Solves A·X = B in space alone, for all the columns of a block B (n_x × columns) at once.

The preconditioners solve with one matrix for every mode. Collocation and the reference solutions
solve with a matrix A(ξ_k) for each column k. Both are used alike:

    spatial = Spatial(stack.pattern, stack.is_symmetric)  # keeps what a pattern's matrices share
    solver = spatial.solver(stack.values, rtol)           # picks a method, and factorises
    x = solver.solve(b)
    solver.destroy()

    routes        `Spatial`, which picks among the four kinds of `ColumnSolver` below
    solver        `SpatialSolver`, which hands each `ColumnSolver` its columns
    groups        moves a block between the mesh's rows and groups of ranks that take some columns
    regularity    whether a matrix is singular, and its inertia
    trial         whether it is singular, where nothing is factorised

    subdomains    one definite matrix, with each rank factorising its own rows
    factors       whole matrices, factorised on one rank by the C kernels
    multigrid     one definite matrix whose factors would not fit
    petsc_solves  anything else, and whatever the options `-spatial_*` ask for

    blocks        a PETSc matrix with the block size and near-null space of a `Layout` (in `linalg`)
    splits        the fields of a mixed space, for `fieldsplit`
    defaults      PETSc options for systems of equations
"""

from slspg.solvers.spatial.routes import Spatial, factor_room
from slspg.solvers.spatial.solver import SpatialSolver

__all__ = ["Spatial", "SpatialSolver", "factor_room"]
