"""GAMG's hierarchy for a definite matrix, applied to many columns at once.

PETSc cycles through the columns one by one. Here each matrix entry is read once for all of them,
and one message or reduction serves them all.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import chebyshev
from petsc4py import PETSc
from scipy import linalg

from slspg.solvers.arrays import Array
from slspg.solvers.errors import ConvergenceError
from slspg.solvers.linalg.layout import Layout
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.linalg.pattern import local_rows, petsc_matrix
from slspg.solvers.runtime import parallel
from slspg.solvers.spatial.blocks import block_matrix
from slspg.solvers.spatial.defaults import SYSTEM_SMOOTHING_STEPS, gamg_options, unless_given

# Every rank holds a dense Cholesky factor of the coarsest matrix, which takes 32 MB at this size.
_MOST_COARSE_ROWS = 2000
# CG with a working multigrid cycle takes tens of iterations, so this limit only ends a failure.
_MOST_ITERATIONS = 2000
# The largest eigenvalue is needed only to about a tenth, since the smoother's interval goes up to
# 1.1 times the estimate.
_POWER_ITERATIONS = 20
# Columns are solved in batches, so that each temporary array on a rank takes about 160 MB.
_MOST_TEMPORARY_NUMBERS = 2e7
_PREFIX = "slspg_multigrid_"
# The roots of Chebyshev polynomials, as fractions of the largest eigenvalue: on [0.1, 1.1], and on
# [0.04, 1.1] for systems, which need more smoothing.
_ROOTS = 0.6 + 0.5 * chebyshev.chebpts1(2)
_SYSTEM_ROOTS = 0.57 + 0.53 * chebyshev.chebpts1(SYSTEM_SMOOTHING_STEPS)


def _stack(matrix: PETSc.Mat, like: MatrixStack) -> MatrixStack:
    return MatrixStack.of(like.comm, matrix.getOwnershipRangesColumn(), [local_rows(matrix)])


def _some_rows(interpolation: PETSc.Mat, kept: Array | slice) -> PETSc.Mat:
    rows, n_own = local_rows(interpolation)[kept], interpolation.getLocalSize()[1]
    return petsc_matrix(interpolation.comm, rows.indptr, rows.indices, rows.data, n_own)


def _dots(matrix: MatrixStack, *pairs: tuple[Array, Array]) -> Array:
    """Return the columnwise inner products of each pair of blocks as a row, by one reduction."""
    local = [np.einsum("ik,ik->k", left, right) for left, right in pairs]
    return parallel.total(matrix.comm, np.array(local))


def _largest_eigenvalue(matrix: MatrixStack, diagonal: Array) -> float:
    """Estimate the largest eigenvalue of D⁻¹A, by the power method in the norm of D = diag(A)."""
    x = np.random.default_rng(matrix.comm.rank).standard_normal(diagonal.shape)
    for _ in range(_POWER_ITERATIONS):
        x, before = matrix.times(x) / diagonal, x
    square, square_before = _dots(matrix, (x, diagonal * x), (before, diagonal * before))[:, 0]
    return float(np.sqrt(square / square_before))


class _Level:
    """A matrix A, the interpolation P from the next coarser level, and a smoother.

    The smoother is Chebyshev's, as a Jacobi step x ← x + W·(b − A·x) for each of its `roots`. Their
    `weights` are W = (root·λ·D)⁻¹, for the diagonal D and the largest eigenvalue λ of D⁻¹A.
    """

    def __init__(self, matrix: MatrixStack, interpolation: PETSc.Mat, roots: Array) -> None:
        self.matrix, self.interpolation = matrix, _stack(interpolation, matrix)
        transposed = interpolation.transpose(PETSc.Mat())
        self.restriction = _stack(transposed, matrix)
        transposed.destroy()
        diagonal = matrix.pattern.diagonal(matrix.values)
        # An aggregate with fewer rows than modes leaves coarse rows that are zero.
        diagonal[diagonal == 0] = 1
        largest = _largest_eigenvalue(matrix, diagonal)
        self.weights = [1 / (root * largest * diagonal) for root in roots]

    def smoothed(self, b: Array, x: Array, weight: Array) -> Array:
        """Return x + W·(b − A·x)."""
        out = np.empty_like(x)
        for rows, products in self.matrix.products(x):
            product = products[:, 0]
            step = np.subtract(b[rows], product, out=product)
            step *= weight[rows]
            np.add(x[rows], step, out=out[rows])
        return out


class Multigrid:
    """One V-cycle for A⁻¹·b, or with an `rtol` conjugate gradients that it preconditions.

    CG reduces both the error and the residual by `rtol`. GAMG gives the interpolations P and the
    coarse matrices PᵀAP. Every rank has the Cholesky factor of the coarsest.
    """

    description = "GAMG"
    is_definite = True
    is_exact = is_direct = is_sound = False
    inertia = None

    def __init__(
        self, matrix: MatrixStack, pc: PETSc.PC, rtol: float | None, layout: Layout
    ) -> None:
        self._matrix, self._rtol, self.is_linear = matrix, rtol, rtol is None
        self._levels: list[_Level] = []
        roots = _SYSTEM_ROOTS if layout.has_blocks else _ROOTS
        for level in range(pc.getMGLevels() - 1, 0, -1):
            # Only the finest level has prescribed slots.
            rows = slice(None) if self._levels else layout.is_free
            interpolation = _some_rows(pc.getMGInterpolation(level), rows)
            self._levels.append(_Level(matrix, interpolation, roots))
            interpolation.destroy()
            matrix = _stack(pc.getMGSmoother(level - 1).getOperators()[0], matrix)
        if matrix.pattern.bounds[-1] > _MOST_COARSE_ROWS:
            raise linalg.LinAlgError("the matrix does not coarsen")
        pattern, rank = matrix.pattern, matrix.comm.rank
        bounds = pattern.bounds
        rows = np.zeros((pattern.n_rows, bounds[-1]))
        rows[pattern.rows, pattern.columns] = matrix.values[:, 0]
        whole = np.vstack(matrix.comm.allgather(rows))
        self._coarsest = linalg.cho_factor(whole + np.diag(whole.diagonal() == 0))
        self._coarse_rows = slice(bounds[rank], bounds[rank + 1])

    @classmethod
    def of(cls, matrix: MatrixStack, rtol: float | None, layout: Layout) -> Multigrid | None:
        """Build the hierarchy, or return None if A is seen to be indefinite or does not coarsen."""
        diagonal = matrix.pattern.diagonal(matrix.values[:, 0])
        if not parallel.everywhere(matrix.comm, (diagonal > 0).all()):
            return None
        operator = block_matrix(matrix.pattern, matrix.values[:, 0], layout)
        operator.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        pc = PETSc.PC().create(matrix.comm)
        pc.setOperators(operator)
        pc.setType("gamg")
        pc.setOptionsPrefix(_PREFIX)
        with unless_given(_PREFIX, gamg_options(layout)):
            pc.setFromOptions()
            pc.setUp()
        try:
            return cls(matrix, pc, rtol, layout)
        except linalg.LinAlgError:
            return None
        finally:
            pc.destroy()
            operator.destroy()

    def _cycle(self, b: Array, depth: int = 0) -> Array:
        """Smooth from x = 0, add P·cycle(Pᵀ·(b − A·x)), and smooth again."""
        if depth == len(self._levels):
            whole = np.vstack(self._matrix.comm.allgather(b))
            solution = linalg.cho_solve(self._coarsest, whole, check_finite=False)
            return np.ascontiguousarray(solution[self._coarse_rows])
        level = self._levels[depth]
        x: Array = level.weights[0] * b
        for weight in level.weights[1:]:
            x = level.smoothed(b, x, weight)
        residual = level.matrix.times(x)
        np.subtract(b, residual, out=residual)
        residual = level.restriction.times(residual)
        coarse_x = self._cycle(residual, depth + 1)
        for rows, correction in level.interpolation.products(coarse_x):
            x[rows] += correction[:, 0]
        for weight in level.weights:
            x = level.smoothed(b, x, weight)
        return x

    def _iterate(self, b: Array, rtol: float) -> Array:
        """Run conjugate gradients, with separate step lengths for each column.

        A column is done once its residual r, and z = cycle(r) as an estimate of its error, have
        both shrunk by `rtol`.
        """
        matrix = self._matrix
        x, r, direction = np.zeros(b.shape), b.copy(), np.zeros(b.shape)
        previous_rz, targets = np.ones(b.shape[1]), None
        for _ in range(_MOST_ITERATIONS):
            z = self._cycle(r)
            dots = _dots(matrix, (r, z), (r, r), (z, z))
            rz, squares = dots[0], dots[1:]
            if targets is None:
                targets = rtol**2 * squares
            active = ~(squares <= targets).all(axis=0)
            if not active.any():
                return x

            direction *= np.divide(rz, previous_rz, out=np.zeros_like(rz), where=active)
            direction += z
            previous_rz = rz
            image = matrix.times(direction)
            curvature = _dots(matrix, (direction, image))[0]
            if not (curvature[active] > 0).all():
                break
            step = np.divide(rz, curvature, out=np.zeros_like(rz), where=active)
            # z is no longer needed, and lends its room.
            x += np.multiply(direction, step, out=z)
            r -= np.multiply(image, step, out=z)
        raise ConvergenceError("a spatial solve by multigrid and CG did not converge")

    def solve(self, b: Array, x: Array, steps: str) -> None:
        """Solve as `ColumnSolver.solve` does, on all the ranks together."""
        height = np.diff(self._matrix.pattern.bounds).max()
        width = max(8, int(_MOST_TEMPORARY_NUMBERS / height))
        for first in range(0, b.shape[1], width):
            block = b[:, first : first + width]
            for _ in steps:
                if self._rtol is None:
                    block = self._cycle(block)
                else:
                    block = self._iterate(block, self._rtol)
            x[:, first : first + width] = block

    def destroy(self) -> None:
        self._levels = []
