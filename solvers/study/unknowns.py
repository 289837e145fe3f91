"""What a method solves for. Here that is all of U, and `low_rank` has the other kind."""

from collections.abc import Callable

import numpy as np

from slspg.solvers.algebra import base as algebra
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.errors import ConvergenceError
from slspg.solvers.lowrank.enrichment import Truncation
from slspg.solvers.methods.base import Method
from slspg.solvers.methods.expansions import expansion_of
from slspg.solvers.methods.kept_solves import SOLUTION, kept_solve
from slspg.solvers.methods.solution import Solution
from slspg.solvers.runtime import parallel
from slspg.solvers.surrogate.expansion import Expansion

# Takes the iteration and the residual's norm.
Monitor = Callable[[int, float], None]


class Unknowns:
    """`whole` is the method on the whole problem, and `method` the one that finds the unknowns.

    `coefficients` are always this rank's rows of those unknowns. `truncation` is the error that
    they leave, beside that of the basis.
    """

    truncation = Truncation(0.0, 0.0, 0.0)
    # So many more modes cost less than the set-up of another adaptive step.
    cheap_modes = 0

    def __init__(self, whole: Method) -> None:
        self.whole = self.method = whole

    def release(self) -> None:
        """Free what only further solves and their errors would need. Nothing else may follow."""

    def guess(self, start: Expansion, basis: Basis) -> Array:
        """The unknowns that are nearest to an expansion."""
        return basis.adopt(start.coefficients, start.basis)

    def minimise(self, basis: Basis, guess: Array | None, monitor: Monitor | None) -> Solution:
        model = self.method.problem.model

        def solve(start: Array | None, keep: algebra.Monitor) -> Solution:
            def watch(iteration: int, norm: float, iterate: Callable[[], Array]) -> None:
                if monitor:
                    monitor(iteration, norm)
                keep(iteration, norm, iterate)

            solution = self.method.solve(basis, start, watch)
            if not parallel.everywhere(model.comm, np.isfinite(solution.coefficients.sum())):
                raise ConvergenceError("the method gave coefficients that are not finite")
            return solution

        return kept_solve(model.checkpoint, SOLUTION, basis, guess, solve)

    def expansion(self, basis: Basis, coefficients: Array) -> Expansion:
        return expansion_of(self.whole.problem, basis, coefficients)

    def energy(self, basis: Basis, coefficients: Array) -> float:
        """E[ũᵀAũ]."""
        return self.method.problem.energy(coefficients, basis)

    def residual_squares(self, basis: Basis, coefficients: Array, *, weighted: bool) -> Array:
        """As `Expectations.residual_squares`, with or without the user's weighting."""
        expectations = self.method.problem.least_squares(weighted=weighted)
        return expectations.residual_squares(coefficients, basis)
