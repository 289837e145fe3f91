"""Follows a KSP's iterations: it calls the user's monitor, and stops a solve that stagnates."""

from collections.abc import Callable

from petsc4py import PETSc

from slspg.solvers.algebra.base import Monitor
from slspg.solvers.algebra.vectors import BlockVectors
from slspg.solvers.arrays import Array

# From here on, the second half of the iterations must at least halve the residual.
_PATIENCE = 400


class Watcher:
    """A convergence test that runs before PETSc's own, in each pass of a solve.

    `to_coefficients` takes the iterate of the pass to U. `iterations` counts the earlier passes.
    """

    def __init__(
        self,
        vectors: BlockVectors,
        monitor: Monitor | None,
        to_coefficients: Callable[[Array], Array],
    ) -> None:
        self._vectors, self._monitor, self._to_coefficients = vectors, monitor, to_coefficients
        self._least_norms: list[float] = []
        self.iterations = 0
        self.stagnated = False

    def _stagnates(self, iteration: int, norm: float) -> bool:
        least = self._least_norms
        del least[iteration:]
        least.append(min([norm, *least[-1:]]))
        if iteration < _PATIENCE or least[-1] <= 0.5 * least[len(least) // 2]:
            return False
        # A user who sets the limit wants that many iterations.
        return "ksp_max_it" not in PETSc.Options()

    def __call__(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        def iterate() -> Array:
            solution = ksp.buildSolution()
            y = self._vectors.unknown(solution)
            solution.destroy()
            return self._to_coefficients(y)

        try:
            if self._monitor:
                self._monitor(self.iterations + iteration, norm, iterate)
        except BaseException as error:
            self._vectors.raised = error
        self.stagnated = self._stagnates(iteration, norm)
        if self._vectors.raised or self.stagnated:
            return int(PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN)
        return int(PETSc.KSP.ConvergedReason.ITERATING)
