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
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.linalg.pattern import local_rows
from slspg.solvers.runtime import parallel

_MOST_COARSE_ROWS = 2000
_MOST_ITERATIONS = 2000
# Of each temporary array on a rank.
_MOST_NUMBERS = 2e7
# The roots of Chebyshev's quadratic on the upper part of the spectrum, over its largest value.
_ROOTS = 0.6 + 0.5 * chebyshev.chebpts1(2)


def _stack(matrix: PETSc.Mat, like: MatrixStack) -> MatrixStack:
    return MatrixStack.of(like.comm, matrix.getOwnershipRangesColumn(), [local_rows(matrix)])


def _dots(matrix: MatrixStack, *pairs: tuple[Array, Array]) -> Array:
    return parallel.total(matrix.comm, np.array([np.einsum("ik,ik->k", *pair) for pair in pairs]))


class _Level:
    def __init__(self, matrix: MatrixStack, interpolation: PETSc.Mat) -> None:
        self.matrix, self.interpolation = matrix, _stack(interpolation, matrix)
        transposed = interpolation.transpose(PETSc.Mat())
        self.restriction = _stack(transposed, matrix)
        transposed.destroy()
        diagonal = matrix.pattern.diagonal(matrix.values)
        x = np.random.default_rng(matrix.comm.rank).standard_normal(diagonal.shape)
        for _ in range(20):
            x, before = matrix.times(x) / diagonal, x
            squares = _dots(matrix, (x, diagonal * x), (before, diagonal * before))
        self.weights = [1 / (root * np.sqrt(squares[0] / squares[1]) * diagonal) for root in _ROOTS]

    def smoothed(self, b: Array, x: Array, weight: Array) -> Array:
        out = np.empty_like(x)
        for rows, product in self.matrix.products(x):
            step = np.subtract(b[rows], product[:, 0], out=product[:, 0])
            step *= weight[rows]
            np.add(x[rows], step, out=out[rows])
        return out


class Multigrid:
    """With an `rtol`, conjugate gradients reduce both the error and the residual by that much."""

    is_definite = True
    is_exact = is_sound = False
    inertia = None

    def __init__(self, matrix: MatrixStack, pc: PETSc.PC, rtol: float | None) -> None:
        self._matrix, self._rtol, self.is_linear = matrix, rtol, rtol is None
        self._levels = []
        for level in range(pc.getMGLevels() - 1, 0, -1):
            self._levels.append(_Level(matrix, pc.getMGInterpolation(level)))
            matrix = _stack(pc.getMGSmoother(level - 1).getOperators()[0], matrix)
        if matrix.pattern.bounds[-1] > _MOST_COARSE_ROWS:
            raise linalg.LinAlgError("the matrix does not coarsen")
        rows = local_rows(pc.getMGSmoother(0).getOperators()[0]).toarray()
        self._coarsest = linalg.cho_factor(np.vstack(matrix.comm.allgather(rows)))
        self._coarse_rows = slice(*matrix.pattern.bounds[matrix.comm.rank :][:2])

    @classmethod
    def of(cls, matrix: MatrixStack, rtol: float | None) -> Multigrid | None:
        """None if the matrix is seen not to be definite, or does not coarsen."""
        diagonal = matrix.pattern.diagonal(matrix.values[:, 0])
        if not parallel.everywhere(matrix.comm, (diagonal > 0).all()):
            return None
        operator, pc = matrix.pattern.to_petsc(matrix.values[:, 0]), PETSc.PC().create(matrix.comm)
        operator.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        pc.setOperators(operator)
        pc.setType("gamg")
        pc.setUp()
        try:
            return cls(matrix, pc, rtol)
        except linalg.LinAlgError:
            return None
        finally:
            pc.destroy()
            operator.destroy()

    def _cycle(self, b: Array, depth: int = 0) -> Array:
        if depth == len(self._levels):
            whole = np.vstack(self._matrix.comm.allgather(b))
            solution = linalg.cho_solve(self._coarsest, whole, check_finite=False)
            return np.ascontiguousarray(solution[self._coarse_rows])
        level = self._levels[depth]
        x = level.smoothed(b, level.weights[0] * b, level.weights[1])
        residual = level.matrix.times(x)
        residual = level.restriction.times(np.subtract(b, residual, out=residual))
        for rows, correction in level.interpolation.products(self._cycle(residual, depth + 1)):
            x[rows] += correction[:, 0]
        for weight in level.weights:
            x = level.smoothed(b, x, weight)
        return x

    def _iterate(self, b: Array, rtol: float) -> Array:
        """Conjugate gradients, with its own steps for each column."""
        matrix = self._matrix
        x, r, direction = np.zeros(b.shape), b.copy(), np.zeros(b.shape)
        previous, targets = np.ones(b.shape[1]), None
        for _ in range(_MOST_ITERATIONS):
            z = self._cycle(r)
            rz, *squares = _dots(matrix, (r, z), (r, r), (z, z))
            targets = rtol**2 * np.array(squares) if targets is None else targets
            active = ~(squares <= targets).all(axis=0)
            if not active.any():
                return x
            direction *= np.divide(rz, previous, out=np.zeros_like(rz), where=active)
            direction += z
            image = matrix.times(direction)
            curvature, previous = _dots(matrix, (direction, image))[0], rz
            if not (curvature[active] > 0).all():
                break
            step = np.divide(rz, curvature, out=np.zeros_like(rz), where=active)
            x += np.multiply(direction, step, out=z)
            r -= np.multiply(image, step, out=z)
        raise ConvergenceError("a spatial solve by multigrid and CG did not converge")

    def solve(self, b: Array, x: Array, steps: str) -> None:
        """As `Factor.solve`, but collective."""
        height = np.diff(self._matrix.pattern.bounds).max()
        width = max(8, int(_MOST_NUMBERS / height))
        for first in range(0, b.shape[1], width):
            block = b[:, first : first + width]
            for _ in steps:
                block = (
                    self._cycle(block) if self._rtol is None else self._iterate(block, self._rtol)
                )
            x[:, first : first + width] = block

    def destroy(self) -> None:
        self._levels = []
