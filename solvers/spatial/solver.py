"""A solver for a block of columns, made of solvers that each take some of them."""

from typing import Protocol

import numpy as np
from petsc4py import PETSc

from slspg.solvers.arrays import Array
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.timing import logged
from slspg.solvers.spatial.groups import Groups
from slspg.solvers.spatial.regularity import Inertia


class ColumnSolver(Protocol):
    """Solves for some columns, on the ranks of one group. `SpatialSolver` explains the flags."""

    description: str
    is_exact: bool
    is_direct: bool
    is_linear: bool
    is_definite: bool
    is_sound: bool

    @property
    def inertia(self) -> Inertia | None: ...

    def solve(self, b: Array, x: Array, steps: str) -> None:
        """Solve in turn with A for each N in `steps` and with Aᵀ for each T. `x` may be `b`.

        Both are slices of columns of C-ordered arrays of the same width.
        """

    def destroy(self) -> None: ...


# Some of a group's columns, and what solves for them.
Part = tuple[slice, ColumnSolver]


class SpatialSolver:
    """Solves A·X = B with one matrix, or A_k·x_k = b_k with a matrix for each column.

    Make one with `Spatial.solver`, and `destroy` it after use. Its attributes are the same on every
    rank.

    Args:
        groups: The groups of ranks among which the columns are shared out.
        bounds: Rank r has the rows of a block from bounds[r] up to bounds[r + 1].
        parts: The solvers of this rank's group, each with the columns that it takes.

    Attributes:
        is_exact: Whether the matrices are factorised.
        is_direct: Whether they are factorised by the C kernels.
        is_linear: Whether the solve is a fixed linear map. If it iterates to a tolerance instead,
            an outer Krylov method must be flexible.
        is_definite: Whether the matrices are symmetric, and positive definite as far as is known.
        is_sound: Whether the pivots also show that the matrices are far from singular.
        inertia: The inertia of the first matrix, if a factorisation gives it.
    """

    def __init__(self, groups: Groups, bounds: Array, parts: list[Part]) -> None:
        self._groups, self._bounds, self._parts = groups, bounds, parts
        # This rank's share of a block of each width, which is kept for the next solve.
        self._shares: dict[int, Array] = {}

        world, solvers = groups.world, [solver for _, solver in parts]
        self.is_exact = parallel.everywhere(world, all(own.is_exact for own in solvers))
        self.is_direct = parallel.everywhere(world, all(own.is_direct for own in solvers))
        self.is_linear = parallel.everywhere(world, all(own.is_linear for own in solvers))
        self.is_definite = parallel.everywhere(world, all(own.is_definite for own in solvers))
        self.is_sound = parallel.everywhere(world, all(own.is_sound for own in solvers))
        self.inertia: Inertia | None = world.bcast(solvers[0].inertia if solvers else None)

        # With fewer matrices than groups, some ranks have no solver to describe.
        descriptions = world.allgather(solvers[0].description if solvers else "")
        self._description: str = next(filter(None, descriptions), "")

    @property
    def description(self) -> str:
        """The method for the first column, such as "GAMG". Reading it is not collective."""
        return self._description

    @logged("SpatialSolve")
    def solve(self, b: Array, out: Array | None = None, steps: str = "N") -> Array:
        """Solve for all the columns of a block. Collective.

        Args:
            b: This rank's rows of the right-hand sides, of shape (rows, columns).
            out: A C-ordered array for the result, which may be `b`. By default a new one is made.
            steps: A solve with A for each "N" and with Aᵀ for each "T", in turn. So "TN" gives
                (AᵀA)⁻¹·b.

        Returns:
            The solutions, in the shape of `b`.
        """
        b = np.ascontiguousarray(b)
        out = np.empty_like(b) if out is None else out
        if self._groups.count == 1:
            self._solve_parts(b, out, steps)
            return out
        width = b.shape[1]
        share = self._groups.distribute(b, self._bounds, self._shares.get(width))
        self._shares[width] = share
        self._solve_parts(share, share, steps)
        self._groups.collect(share, self._bounds, out)
        return out

    def _solve_parts(self, b: Array, x: Array, steps: str) -> None:
        with parallel.shared_errors(self._groups.world):
            for columns, solver in self._parts:
                solver.solve(b[:, columns], x[:, columns], steps)

    def view(self, viewer: PETSc.Viewer) -> None:
        groups = f"{self._groups.count} group(s) of ranks"
        viewer.printfASCII(f"  spatial solves on {groups}: {self.description}\n")

    def destroy(self) -> None:
        for _, solver in self._parts:
            solver.destroy()
        self._parts, self._shares = [], {}
