"""Newton's method at each of many points, a block of them at a time."""

from collections.abc import Callable

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.errors import ConvergenceError
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.linalg.norms import round_off
from slspg.solvers.nonlinear.newton import Newton
from slspg.solvers.nonlinear.residuals import PointEquations, ResidualSampler, Stage
from slspg.solvers.settings import EXACT_RTOL
from slspg.solvers.spatial import SpatialSolver

# Of the options for the solves that only start or check a run.
AUXILIARY = "auxiliary_"
_TOLERANCE = 1e-11
_POINTS_ON_A_RANK = 64
# So many points keep their solvers even where no factor fits.
_LEAST_KEPT = 8


class PointNewton(Newton):
    """X has a column for each of the points, and F is R."""

    forcing = EXACT_RTOL

    def __init__(self, sampler: ResidualSampler, points: Array, prefix: str) -> None:
        super().__init__(sampler, prefix)
        self.equations, self._model = PointEquations(sampler, points), sampler.model
        self._solver: SpatialSolver | None = None

    def function(self, x: Array) -> Array:
        return -self.equations.residuals(x)

    def _linearise(self, x: Array) -> MatrixStack:
        jacobians = self.equations.jacobians(x)
        self.require_finite(jacobians)
        spatial = self._model.spatial(jacobians)
        # An iterate's singular Jacobian says nothing about the problem, but a linear one's does.
        factorise = spatial.solver if self.is_linear else spatial.unchecked_solver
        self._solver = factorise(jacobians.values, EXACT_RTOL)
        self._typical = MatrixStack(jacobians.pattern, np.abs(jacobians.values).mean(1)[:, None])
        return self._typical

    def step(self, f: Array) -> Array:
        assert self._solver is not None
        return self._solver.solve(f)

    def sizes(self, block: Array) -> Array:
        return np.sqrt(self._model.norms.squares(block))

    def allowed(self, x: Array) -> Array:
        return _TOLERANCE * self.sizes(x)

    def noise(self, x: Array) -> Array:
        def solve(both: Array) -> Array:
            return np.hstack([self.step(half) for half in np.hsplit(both, 2)])

        return self.sizes(round_off(self._typical.pattern, self._typical.values, solve, x))

    def release(self) -> None:
        if self._solver:
            self._solver.destroy()
        self._solver, self.has_jacobian = None, False


def solve_once(
    sampler: ResidualSampler,
    points: Array,
    guess: Array,
    prefix: str = AUXILIARY,
    stage: Stage | None = None,
    known: Array | None = None,
) -> Array:
    """u at a block of points, with nothing kept."""
    newton = PointNewton(sampler, points, prefix)
    try:
        newton.equations.move_to(stage, known)
        return newton.solve(guess, is_stage=stage is not None)
    finally:
        newton.release()


def in_blocks(sampler: ResidualSampler, count: int) -> tuple[list[slice], int]:
    """Runs of so many points that are solved together, and how many points can keep a factor."""
    pattern = sampler.matrix.pattern
    model = MatrixStack(pattern, np.zeros((len(pattern.columns), 1)))
    model.is_symmetric = sampler.residual.nonlinear is None
    room = sampler.model.spatial(model).capacity // 2
    width = max(min(room, _POINTS_ON_A_RANK * pattern.comm.size, sampler.width), 1)
    return [slice(k, min(k + width, count)) for k in range(0, count, width)], max(room, _LEAST_KEPT)


def one_by_one(
    sampler: ResidualSampler, points: Array, some: slice, solve: Callable[[slice], Array]
) -> Array:
    """For a block that failed. Alone, each point has its own line search, and can be named."""
    columns = []
    for k in range(some.start, some.stop):
        try:
            columns.append(solve(slice(k, k + 1)))
        except ConvergenceError as error:
            where = sampler.model.variables.describe(points[k])
            raise ConvergenceError(
                f"Newton's method did not converge at {where} ({error})"
            ) from None
    return np.hstack(columns)
