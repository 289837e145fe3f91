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
    """Solves for a block of columns, whose rows are laid out by `bounds`.

    These are the same on every rank:

        is_exact     it factorises
        is_direct    it does so by the C kernels
        is_linear    it does not iterate; otherwise an outer Krylov method must be flexible
        is_definite  the matrices are symmetric, and positive definite as far as it can tell
        is_sound     the pivots show that they are far from singular too
        inertia      that of the first matrix, where a factorisation tells it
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
        """What solves for the first column, such as "GAMG". Every rank has it, with no message."""
        return self._description

    @logged("SpatialSolve")
    def solve(self, b: Array, out: Array | None = None, steps: str = "N") -> Array:
        """Solve in turn with A for each N in `steps`, and with Aᵀ for each T. `out` may be `b`.

        So "TN" gives (AᵀA)⁻¹·b. Both blocks have this rank's rows, and every column.
        """
        b = np.ascontiguousarray(b)
        out = np.empty_like(b) if out is None else out
        if self._groups.count == 1:
            self._solve_parts(b, out, steps)
            return out
        width = b.shape[1]
        share = self._shares[width] = self._groups.spread(b, self._bounds, self._shares.get(width))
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
