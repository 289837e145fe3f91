"""Follows a KSP's iterations: it calls the user's monitor, and stops when more would not help."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from slspg.solvers.algebra.base import Monitor
from slspg.solvers.arrays import Array
from slspg.solvers.linalg.vectors import BlockVectors

# From this iteration on, the second half of the iterations must at least halve the residual. A
# slower solve could not converge within the limit on iterations.
_STAGNATION_ITERATIONS = 400
# If there is a stronger preconditioner to turn to, a solve is given up sooner: from this iteration
# on, the second half must gain two digits.
_FALLBACK_ITERATIONS = 200
# An iterate says too little about the solution until the residual has fallen to this fraction.
_FIRST_TEST_REDUCTION = 1e-2


class Watcher:
    """A convergence test that runs before PETSc's own, in each pass of a solve.

    `to_coefficients` takes the iterate of the pass to U. `iterations` counts the earlier passes.
    If `tolerance` is set, it takes that U to a relative residual at which the pass has converged.
    If `has_fallback` is set, a slow pass ends as soon as that gives True.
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
        self.tolerance: Callable[[Array], float] | None = None
        self.has_fallback: Callable[[], bool] | None = None
        self._next_look = np.inf

    def _stagnates(self, iteration: int, norm: float) -> bool:
        least = self._least_norms
        del least[iteration:]
        least.append(min([norm, *least[-1:]]))
        left = least[-1] / max(least[len(least) // 2], 1e-300)
        if (
            iteration >= _FALLBACK_ITERATIONS
            and left > 1e-2
            and self.has_fallback
            and self.has_fallback()
        ):
            return True
        if iteration < _STAGNATION_ITERATIONS or left <= 0.5:
            return False
        # A user who sets the limit wants that many iterations.
        return "ksp_max_it" not in PETSc.Options()

    def _iterate(self, ksp: PETSc.KSP) -> tuple[Array, float]:
        """Return the iterate U, and the KSP's residual norm at zero if U were the solution."""
        solution = ksp.buildSolution()
        y, norm = self._vectors.unknown(solution), solution.norm()
        solution.destroy()
        if ksp.getNormType() != PETSc.KSP.NormType.PRECONDITIONED:
            norm = ksp.getRhs().norm()
        return self._to_coefficients(y), norm

    def _meets_tolerance(self, ksp: PETSc.KSP, iteration: int, norm: float) -> bool:
        """Test the residual against a tolerance that is recomputed at each tenfold reduction."""
        if iteration == 0:
            self._next_look = (
                np.inf if ksp.getInitialGuessNonzero() else _FIRST_TEST_REDUCTION * norm
            )
        if self.tolerance is None or not iteration or not norm <= self._next_look:
            return False
        coefficients, whole = self._iterate(ksp)
        enough = self.tolerance(coefficients) * whole
        self._next_look = max(enough, norm / 10)
        return norm <= enough

    def __call__(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        try:
            if self._monitor and not self._vectors.raised:
                self._monitor(self.iterations + iteration, norm, lambda: self._iterate(ksp)[0])
        except BaseException as error:
            self._vectors.raised = error
        self.stagnated = self._stagnates(iteration, norm)
        if self._vectors.raised or self.stagnated:
            return int(PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN)
        if self._meets_tolerance(ksp, iteration, norm):
            return int(PETSc.KSP.ConvergedReason.CONVERGED_RTOL)
        return int(PETSc.KSP.ConvergedReason.ITERATING)
