"""Linear solves with a different matrix for each sample, by its own factor or by a nearby one."""

from collections.abc import Callable

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.errors import ConvergenceError
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.linalg.norms import FieldNorms, relative, row_squares
from slspg.solvers.model.assembled import AssembledSystem
from slspg.solvers.runtime import parallel
from slspg.solvers.settings import EXACT_RTOL
from slspg.solvers.spatial import SpatialSolver
from slspg.solvers.spatial.regularity import MOST_ERROR, SingularError, trial_errors

# More factors at once on a rank would leave the cache, and gain nothing.
_FACTORS_AT_ONCE = 32
# With its own factor a matrix gets an exact solve, so fewer iterations than this never pay.
_FEWEST_ITERATIONS = 3
# BiCGStab gains about this many digits in an iteration, for coefficients that vary twofold.
_DIGITS_PER_ITERATION = 1.5
# After so many blocks in a row for which a nearby factor was too far, none is tried again.
_MOST_MISSES = 2


class SingularSampleError(ConvergenceError):
    """The matrix in this `column` of a block is singular to working precision."""

    def __init__(self, column: int) -> None:
        super().__init__("A is singular to working precision")
        self.column = column


def _bicgstab(
    apply: Callable[[Array], Array], loads: Array, norms: FieldNorms, rtol: float, most: int
) -> tuple[Array, Array]:
    """Solve apply(X) = loads by van der Vorst's BiCGStab, and say which columns converged.

    Each column has its own scalars, so none slows another down, as it would in one KSP for them
    all. The operator is preconditioned from the left, so a residual has the units of the error.
    """
    squares = norms.squares(loads)
    weights = np.nan_to_num(relative(np.ones(len(squares)), squares.sum(axis=1)), posinf=0.0)
    weights = weights @ norms.weights

    def dot(left: Array, right: Array) -> Array:
        return parallel.total(norms.comm, np.einsum("i,ik,ik->k", weights, left, right))

    def ratio(above: Array, below: Array) -> Array:
        return np.where(is_open, np.nan_to_num(above / below, posinf=0.0, neginf=0.0), 0.0)

    x, residual, direction = np.zeros_like(loads), loads.copy(), loads.copy()
    rho, is_open = dot(loads, loads), squares.any(axis=0)
    with np.errstate(all="ignore"):
        for _ in range(most):
            image = apply(direction)
            alpha = ratio(rho, dot(loads, image))
            x += alpha * direction
            residual -= alpha * image
            second = apply(residual)
            omega = ratio(dot(second, residual), dot(second, second))
            x += omega * residual
            residual -= omega * second
            is_open = ~(norms.squares(residual) <= rtol**2 * squares).all(axis=0)
            if not is_open.any():
                break
            before, rho = rho, dot(loads, residual)
            direction -= omega * image
            direction *= ratio(rho * alpha, before * omega)
            direction += residual
    return x, ~is_open


class NearbyFactor:
    """The factor of one sample's matrix, as the preconditioner of the others' where that pays."""

    def __init__(self, model: AssembledSystem) -> None:
        self._model, self._misses = model, 0
        self._solver: SpatialSolver | None = None

    def solve(self, matrices: MatrixStack, loads: Array, rtol: float) -> tuple[Array, Array]:
        """Return a solution for each matrix, and whether it converged. None may even be tried."""
        spatial, failure = (
            self._model.spatial(matrices),
            (loads.copy(), np.zeros(len(matrices), bool)),
        )
        # An iteration has two solves and two products.
        most = int(spatial.solves_per_factor / 2)
        needed = max(-np.log10(rtol) / _DIGITS_PER_ITERATION, _FEWEST_ITERATIONS)
        if most < needed or self._misses >= _MOST_MISSES or len(matrices) == 1:
            return failure
        if self._solver is None:
            sizes = parallel.total(self._model.comm, np.abs(matrices.values).sum(axis=0))
            middle = np.argsort(sizes)[len(sizes) // 2]
            try:
                self._solver = spatial.solver(matrices.values[:, [middle]], None)
            except (SingularError, ConvergenceError):
                self._misses = _MOST_MISSES
                return failure
        solve, norms = self._solver.solve, self._model.norms
        found, converged = _bicgstab(
            lambda x: solve(matrices.each_times(x)), solve(loads), norms, rtol, most
        )
        self._misses = 0 if converged.mean() >= 0.5 else self._misses + 1
        if self._misses:
            self.release()
        return found, converged

    def release(self) -> None:
        if self._solver:
            self._solver.destroy()
        self._solver = None


class BlockSolver:
    """Solves with matrix k of some `matrices` for column k, or with the only one for all columns.

    Args:
        model: The system to which the matrices belong.
        matrices: One for each sample, or one for them all.
        nearby: What may spare their factors. Without it each is factorised.
        keeps_factors: Whether they are made at once and kept, for many solves.
        tests_each: Whether to raise `SingularSampleError` for a matrix that leaves no digits. A
            solve in a far tail need have none.
    """

    def __init__(
        self,
        model: AssembledSystem,
        matrices: MatrixStack,
        nearby: NearbyFactor | None = None,
        *,
        keeps_factors: bool = False,
        tests_each: bool = False,
    ) -> None:
        self._model, self.matrices, self._nearby = model, matrices, nearby
        self._keeps_factors, self._tests_each = keeps_factors, tests_each
        self._kept: SpatialSolver | None = None
        if len(matrices) > 1 and "is_symmetric" not in vars(matrices):
            # If one matrix is not symmetric, neither is a random sum of them all, at like sizes.
            sizes = np.sqrt(parallel.total(model.comm, row_squares(matrices.values.T)))
            weights = np.random.default_rng(0).uniform(1, 2, len(sizes)) / np.maximum(sizes, 1e-300)
            mixture = MatrixStack(matrices.pattern, matrices.values @ weights[:, None])
            matrices.is_symmetric = mixture.is_symmetric

    @property
    def has_factors(self) -> bool:
        return self._kept is not None

    def _factorised(self, columns: Array) -> SpatialSolver:
        matrices, spatial = self.matrices, self._model.spatial(self.matrices)
        values = matrices.values if len(columns) == len(matrices) else matrices.values[:, columns]
        solver = spatial.unchecked_solver(values, EXACT_RTOL)
        if not self._tests_each or solver.is_sound or not solver.is_exact:
            return solver
        try:
            errors = trial_errors(matrices.pattern, values, solver.solve)[0]
        except ConvergenceError:
            # A factorisation has broken down, and only one at a time shows which.
            for k in range(len(columns) - 1):
                self._factorised(columns[k : k + 1]).destroy()
            errors = np.append(np.zeros(len(columns) - 1), np.inf)
        if (errors > MOST_ERROR).any():
            solver.destroy()
            raise SingularSampleError(int(columns[(errors > MOST_ERROR).argmax()]))
        return solver

    def solve(self, loads: Array, rtol: float = EXACT_RTOL, steps: str = "N") -> Array:
        """Return the solutions, with the transposes if `steps` is "T". Collective."""
        count, found = len(self.matrices), np.empty_like(loads)
        converged = np.zeros(count, dtype=bool)
        if self._nearby and self._kept is None and steps == "N":
            found, converged = self._nearby.solve(self.matrices, loads, rtol)
        if not converged.any() and (self._keeps_factors or count == 1):
            self._kept = self._kept or self._factorised(np.arange(count))
            return self._kept.solve(loads, steps=steps)
        rest, capacity = np.flatnonzero(~converged), self._model.spatial(self.matrices).capacity
        width = max(1, min(capacity, _FACTORS_AT_ONCE * self._model.comm.size))
        for columns in (rest[first : first + width] for first in range(0, len(rest), width)):
            solver = self._factorised(columns)
            found[:, columns] = solver.solve(loads[:, columns], steps=steps)
            solver.destroy()
        return found

    def release(self) -> None:
        if self._kept:
            self._kept.destroy()
        self._kept = None
