"""What a method solves for: all of U, or the small Y in U = Q·Y."""

import warnings
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np
from scipy import linalg

from slspg.solvers.arrays import Array
from slspg.solvers.errors import AccuracyWarning, ConvergenceError
from slspg.solvers.lowrank.subspace import Subspace
from slspg.solvers.methods.base import Method
from slspg.solvers.methods.expansions import expansion_of
from slspg.solvers.methods.resolution import Truncation
from slspg.solvers.methods.solution import Solution
from slspg.solvers.methods.solve import Progress, minimise
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.memory import memory_per_rank
from slspg.solvers.surrogate.expansion import Expansion

# A subspace that leaves more than this fraction of the std gives no result worth a warning.
_LOOSEST = 1e-2
# Beyond this rank the dense projected matrices cost more than the sparse ones of any mesh.
_MOST_RANK = 2000
# Q, the test space and the blocks that are made from them, with their room to grow.
_COPIES_OF_THE_SUBSPACE = 6


class Unknowns:
    """All of U. `whole` is the method on the whole problem, and `method` finds the unknowns.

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

    def guess(self, start: Expansion) -> Array:
        """Return the unknowns that are nearest to an expansion."""
        return self.whole.problem.resolution.basis.adopt(start.coefficients, start.basis)

    def minimise(self, guess: Array | None, progress: Progress | None) -> Solution:
        return minimise(self.method, guess, progress)

    def expansion(self, solution: Solution) -> Expansion:
        return expansion_of(self.whole.problem, solution.coefficients, solution.history)

    def energy(self, coefficients: Array) -> float:
        """Return E[ũᵀAũ]."""
        return self.method.problem.energy(coefficients, self.whole.problem.resolution.basis)

    def residual_squares(self, coefficients: Array, *, weighted: bool) -> Array:
        """Return `Expectations.residual_squares`, with or without the user's weighting."""
        problem = self.method.problem
        expectations = problem.least_squares(weighted=weighted)
        return expectations.residual_squares(coefficients, problem.resolution.basis)


class LowRank(Unknowns, ABC):
    """Y, on a `subspace` that may leave the error which the problem's resolution allows."""

    subspace: Subspace

    @abstractmethod
    def cover(self) -> None:
        """Grow the subspace until it holds u(ξ), whatever the basis will be, and project on it."""

    @abstractmethod
    def follow(self, whole: Method) -> None:
        """Go on with the method of a later pass, on the same subspace."""

    def _most_rank(self) -> int:
        model = self.whole.problem.model
        rows = parallel.longest(model.comm, model.system.n_local)
        room = memory_per_rank(model.comm) / (8 * _COPIES_OF_THE_SUBSPACE * rows)
        return int(min(_MOST_RANK, room))

    def _report_shortfall(self, allowed: Truncation) -> None:
        error = max(self.truncation.fields, self.truncation.outputs)
        finding = (
            f"the low-rank solve stopped at rank {self.subspace.rank}, with an error of about "
            f"{error:.0e} × std. Ask for less accuracy, or set solve.rank to 'full'"
        )
        if not error <= max(_LOOSEST, 10 * allowed.fields):
            raise ConvergenceError(finding)
        warnings.warn(finding, AccuracyWarning, stacklevel=2)

    def guess(self, start: Expansion) -> Array:
        y = start.in_modes(self.subspace.coordinates(start.columns))
        basis = self.whole.problem.resolution.basis
        return basis.adopt(y[self.subspace.own_rows(len(y))], start.basis)

    def _factored(self, small: Expansion, prescribed: Array, prescribed_modes: Array) -> Expansion:
        """Return U = V·Z for the expansion of Y, whose prescribed values are a product.

        A QR factorisation of Yᵀ gives Z orthonormal rows, with the mean first.
        """
        subspace = self.subspace
        rows = np.vstack([subspace.gathered(small.columns), prescribed_modes])
        varying = rows[:, 1:].any(axis=1)
        functions, triangle = subspace.comm.bcast(np.linalg.qr(rows[varying, 1:].T))
        columns = np.zeros((len(rows), 1 + len(triangle)))
        columns[:, 0], columns[varying, 1:] = rows[:, 0], triangle.T
        return replace(
            small,
            columns=subspace.vectors @ columns[: subspace.rank],
            prescribed=prescribed @ columns[subspace.rank :],
            space=self.whole.problem.system.space,
            mixing=linalg.block_diag([[1.0]], functions.T),
        )
