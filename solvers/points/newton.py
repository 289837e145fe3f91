"""The equations R(u; ξ_k) = 0 of a block of samples, and the attempts that solve them."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.equations.newton import QUICK, NonlinearEquations, Strategy, newton
from slspg.solvers.errors import ConvergenceError
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.linalg.norms import round_off
from slspg.solvers.model.batch import Batch
from slspg.solvers.points.linear import BlockSolver, NearbyFactor
from slspg.solvers.runtime import parallel
from slspg.solvers.settings import DEFAULT_RTOL, EXACT_RTOL

# The relative error of a step that iterates. It is as small as that of a Jacobian that is reused.
_FORCING = 1e-3


class SampleEquations(NonlinearEquations):
    """X has a column for each sample of the `batch`, and F is R. Steps may use `nearby`."""

    def __init__(self, batch: Batch, nearby: NearbyFactor | None = None) -> None:
        self.batch, self._model, self._nearby = batch, batch.sampler.model, nearby
        self.comm, self.is_linear = self._model.comm, self._model.system.nonlinear is None
        self.forcing = _FORCING if nearby and not self.is_linear else EXACT_RTOL

    def function(self, x: Array) -> Array:
        return -self.batch.residuals(x)

    def linearise(self, x: Array) -> None:
        self.release()
        jacobians = self.batch.jacobians(x)
        if not parallel.everywhere(self.comm, np.isfinite(jacobians.values.sum())):
            raise ConvergenceError("the Jacobian is not finite")
        self._solver = BlockSolver(self._model, jacobians, self._nearby, keeps_factors=True)
        self.has_jacobian = True

    def typical_jacobian(self) -> MatrixStack:
        jacobians = self._solver.matrices
        return MatrixStack(jacobians.pattern, np.abs(jacobians.values).mean(axis=1)[:, None])

    def times(self, block: Array, transposed: bool = False) -> Array:
        return self._solver.matrices.each_times(block, transposed)

    def solve(self, block: Array, rtol: float | None = None) -> Array:
        found = self._solver.solve(block, rtol or self.forcing)
        self.is_cheap = not self._solver.has_factors
        return found

    def sizes(self, block: Array) -> Array:
        return np.sqrt(self._model.norms.squares(block))

    def allowed(self, x: Array) -> Array:
        return DEFAULT_RTOL * self.sizes(x)

    def noise(self, x: Array) -> Array:
        def solve(both: Array) -> Array:
            return np.hstack([self.solve(half) for half in np.hsplit(both, 2)])

        typical = self.typical_jacobian()
        return self.sizes(round_off(typical.pattern, typical.values, solve, x))

    def release(self) -> None:
        if self.has_jacobian:
            self._solver.release()
            del self._solver
        self.has_jacobian = False


def solve_once(
    batch: Batch,
    attempts: Iterable[tuple[Array, Strategy]],
    prefix: str,
    nearby: NearbyFactor | None = None,
) -> Array:
    """Return u at the samples of a batch by Newton's method, and keep nothing."""
    equations = SampleEquations(batch, nearby)
    try:
        return newton(equations, attempts, prefix=prefix, is_stage=batch.stage is not None)
    finally:
        equations.release()


@contextmanager
def naming_the_sample(batch: Batch) -> Iterator[None]:
    """Say where Newton's method failed, if it does so for this batch of one sample."""
    try:
        yield
    except ConvergenceError as error:
        where = batch.sampler.model.system.coordinates.describe(batch.points[0])
        raise ConvergenceError(f"Newton's method did not converge at {where} ({error})") from None


def by_halves(
    batch: Batch, guess: Array, prefix: str, alone: Callable[[Batch, int], Array], first: int = 0
) -> Array:
    """Return u at the samples of a batch for which a quick attempt has failed.

    The halves of the batch are tried in turn, down to single samples. Each of those that fail goes
    to `alone` with its position, which counts from `first`.
    """
    if (count := len(batch.samples)) == 1:
        with naming_the_sample(batch):
            return alone(batch, first)
    found = []
    for half in (slice(0, count // 2), slice(count // 2, count)):
        part = batch.only(half)
        try:
            found.append(solve_once(part, [(guess[:, half], QUICK)], prefix))
        except ConvergenceError:
            found.append(by_halves(part, guess[:, half], prefix, alone, first + half.start))
    return np.hstack(found)
