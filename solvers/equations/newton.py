"""Newton's method for a block X of unknowns, whose columns are modes or samples, by PETSc's SNES.

The norm of a residual depends on units, so by default the steps decide when to stop: if successive
ones shrink by the factor θ, about θ/(1 − θ) of the last one is left (Deuflhard, Newton Methods for
Nonlinear Problems). A user who gives one of SNES's tolerances gets its own tests instead.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from slspg.solvers.arrays import Array
from slspg.solvers.equations.base import Monitor
from slspg.solvers.errors import ConvergenceError
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.linalg.norms import relative
from slspg.solvers.linalg.vectors import BlockVectors
from slspg.solvers.runtime import parallel
from slspg.solvers.spatial.petsc_solves import reason_name, refusing_bad_options

_Reason = PETSc.SNES.ConvergedReason
# A Jacobian is kept while each step cuts the residual to this fraction, and for so many steps.
# Slower progress would cost more residuals than a new Jacobian does.
_GOOD_PROGRESS, _MOST_REUSES = 0.2, 3
# A quick attempt ends if a step is so many times as long as its first, since it has left the start.
_MOST_GROWTH = 2.0
# It also ends if more than so many new Jacobians in a row give no step below this fraction of the
# shortest so far. Its iterates are then going round in a cycle.
_MOST_IDLE_STEPS, _LEAST_SHRINKING = 3, 0.9
# A stage is solved to this fraction of what it changes in its guess, which is far below the error
# of the scheme itself.
STAGE_RTOL = 1e-5
# No solve aims below this fraction of the solution, which is a few thousand round-offs.
_FINEST = 1e-12
# Below this fraction of the solution, a line search would see only round-off.
_SMALL_STEP = 1e-5
# Steps that shrink more slowly than by this factor may have reached round-off.
_STAGNATION = 0.3
# Near a singular Jacobian any step would pass for round-off, unless this bounded its relative size.
_MOST_NOISE = 1e-4
# SNES's own relative tolerance of the residual and of the step, which Firedrake leaves as it is.
_USUAL_RTOL = 1e-8


@dataclass(frozen=True)
class Strategy:
    """How one attempt goes. If it `is_quick`, it reuses Jacobians, and ends if its steps grow."""

    line_search: str
    is_quick: bool = False


# For a start near the solution.
QUICK = Strategy("basic", is_quick=True)
# Firedrake's default. Its residual may grow on the way, as that of a bending beam does.
FULL_STEPS = Strategy("basic")
# Backtracking, on equations that are scaled to be alike in size.
DAMPED = Strategy("bt")


class NonlinearEquations(ABC):
    """F(X) = 0, where X has this rank's free rows. The Jacobian stays from one solve to the next.

    Every method is collective. Those that measure return an array with a row for each field.

    Attributes:
        is_linear: Whether F is affine, so that one step solves it.
        is_gradient: Whether F is the gradient of ½·`residual_norm`², which is to be minimised.
        is_cheap: Whether a new Jacobian costs so little that none is worth reusing.
        forcing: The relative error that `solve` leaves by default.
        has_jacobian: Whether `linearise` has been called since the last `release`.
        steps: How many steps have been taken so far.
    """

    comm: MPI.Intracomm
    is_linear: bool
    forcing: float
    is_gradient = is_cheap = has_jacobian = False
    steps = 0

    @abstractmethod
    def function(self, x: Array) -> Array:
        """Return F(X)."""

    @abstractmethod
    def linearise(self, x: Array) -> None:
        """Take F′(X) as the Jacobian."""

    @abstractmethod
    def typical_jacobian(self) -> MatrixStack:
        """Return one spatial matrix whose entries have the sizes of the Jacobian's."""

    @abstractmethod
    def times(self, block: Array, transposed: bool = False) -> Array:
        """Return F′, or its transpose, times a block."""

    @abstractmethod
    def solve(self, block: Array, rtol: float | None = None) -> Array:
        """Return F′⁻¹ times a block, to the relative error `rtol`, or else `forcing`."""

    @abstractmethod
    def sizes(self, block: Array) -> Array:
        """Return the norms of a block."""

    @abstractmethod
    def allowed(self, x: Array) -> Array:
        """Return the error that a steady solution of about X may have."""

    @abstractmethod
    def noise(self, x: Array) -> Array:
        """Return the round-off of such a solution."""

    @abstractmethod
    def release(self) -> None:
        """Free the Jacobian and its factors."""

    def residual_norm(self, x: Array) -> float:
        """Return the norm of the problem's own residual, which `-snes_atol` bounds."""
        return _norm(self.comm, self.function(x))

    @cached_property
    def row_scales(self) -> Array:
        """A column that makes the equations alike in size, whatever their units."""
        return self.typical_jacobian().scaling(np.ones(1)).rows


def newton(
    equations: NonlinearEquations,
    attempts: Iterable[tuple[Array, Strategy]],
    monitor: Monitor | None = None,
    *,
    prefix: str = "",
    is_stage: bool = False,
) -> Array:
    """Return the X with F(X) = 0 that the first successful attempt finds.

    Args:
        equations: F, with its Jacobian and its norms.
        attempts: Pairs of a start and a strategy.
        monitor: Is called with each iterate.
        prefix: That of the options which SNES takes.
        is_stage: Whether the equations are a stage in time, and need only `STAGE_RTOL`.

    Raises:
        ConvergenceError: With the cause of the first attempt's failure, if all fail.
    """
    causes = []
    for start, strategy in attempts:
        if equations.is_linear:
            if not equations.has_jacobian:
                equations.linearise(start)
            return np.asarray(start - equations.solve(equations.function(start)))
        try:
            return _Attempt(equations, start, strategy, monitor, prefix, is_stage).run()
        except ConvergenceError as error:
            causes.append(str(error))
            equations.release()
    raise ConvergenceError(causes[0])


def _norm(comm: MPI.Intracomm, block: Array) -> float:
    return float(np.sqrt(parallel.total(comm, np.square(block).sum())))


class _Attempt:
    """One solve by SNES. It is also the context of SNES's Jacobian and of its preconditioner."""

    def __init__(
        self,
        equations: NonlinearEquations,
        start: Array,
        strategy: Strategy,
        monitor: Monitor | None,
        prefix: str,
        is_stage: bool,
    ) -> None:
        self._equations, self._start, self._strategy = equations, start, strategy
        self._monitor, self._prefix, self._is_stage = monitor, prefix, is_stage
        self._options = set(PETSc.Options(f"{prefix}snes_").getAll())
        self._by_steps = not self._options & {"rtol", "atol", "stol", "convergence_test"}
        self._x, self._scales = start, np.ones(1)
        # Each iterate's |F|, and the norm of its rows once they are scaled alike.
        self._norms: list[float] = []
        self._scaled_norms: list[float] = []
        self._last_step: Array | None = None
        self._noise: Array | None = None
        self._reuses, self._idle_steps, self._has_stepped = 0, 0, False
        self._found: Array | None = None
        # An exception cannot pass cleanly through PETSc, so it waits here.
        self._raised: BaseException | None = None

    def run(self) -> Array:
        equations, comm = self._equations, self._equations.comm
        if self._strategy is DAMPED and not (equations.is_gradient or self._options):
            equations.linearise(self._start)
            self._scales = equations.row_scales
        with ExitStack() as owned, refusing_bad_options():
            x = BlockVectors(comm, self._start.shape, "C").vector(self._start.copy())
            f, self._snes = x.duplicate(), PETSc.SNES().create(comm)
            jacobian = PETSc.Mat().createPython((x.getSizes(),) * 2, self, comm)
            for made in (x, f, jacobian, self._snes):
                owned.callback(made.destroy)
            jacobian.setUp()
            self._configure(self._snes, f, jacobian)
            self._snes.solve(None, x)
            reason, steps = self._snes.getConvergedReason(), self._snes.getIterationNumber()
            if reason > 0 and self._found is None:
                self._found = self._block(x)
        raised, self._raised = self._raised, None
        if raised:
            raise raised
        if self._found is None:
            raise ConvergenceError(f"{reason_name(reason, _Reason)} after {steps} steps")
        return self._found

    def _configure(self, snes: PETSc.SNES, f: PETSc.Vec, jacobian: PETSc.Mat) -> None:
        snes.setOptionsPrefix(self._prefix or None)
        snes.setType(PETSc.Options(self._prefix).getString("snes_type", "newtonls"))
        snes.setFunction(self._function, f)
        snes.setJacobian(lambda _, x, *__: self._safely(self._linearise, x), jacobian)
        if self._equations.is_gradient:
            snes.setObjective(lambda _, x: self._safely(self._objective, x, failure=np.nan))
        # The options -ksp_* and -spatial_* go to the solvers that `apply` calls.
        snes.ksp.setOptionsPrefix("unused_newton_")
        snes.ksp.setType("preonly")
        snes.ksp.pc.setType("python")
        snes.ksp.pc.setPythonContext(_Preconditioner(self))
        if snes.getType() == "newtonls":
            snes.getLineSearch().setType(self._strategy.line_search)
        else:
            self._by_steps = False
        failure = _Reason.DIVERGED_INNER
        snes.setConvergenceTest(lambda _, *given: self._safely(self._test, *given, failure=failure))
        snes.setFromOptions()

    def _safely(self, work: Callable[..., Any], *arguments: Any, failure: Any = None) -> Any:
        if self._raised is None:
            try:
                with np.errstate(all="ignore"):
                    return work(*arguments)
            except BaseException as error:
                self._raised = error
        return failure

    def _block(self, vector: PETSc.Vec) -> Array:
        return np.array(vector.array_r).reshape(self._start.shape)

    def _write(self, out: PETSc.Vec, work: Callable[[Array], Array], given: PETSc.Vec) -> None:
        out.array_w[:] = np.ravel(self._safely(work, self._block(given), failure=np.nan))

    def _function(self, _: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        # After the last step, only an option such as a monitor would look at the residual.
        if self._found is None or self._options:
            self._write(f, lambda block: self._scales * self._equations.function(block), x)

    def _objective(self, x: PETSc.Vec) -> float:
        return self._equations.residual_norm(self._block(x)) ** 2 / 2

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._write(y, lambda block: self._scales * self._equations.times(block), x)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._write(y, lambda block: self._equations.times(self._scales * block, True), x)

    def step(self, f: PETSc.Vec, out: PETSc.Vec) -> None:
        self._write(out, self._step, f)

    def _linearise(self, x: PETSc.Vec) -> None:
        """Renew the Jacobian, unless the last one still serves."""
        equations, norms = self._equations, self._scaled_norms
        is_lazy = self._strategy.is_quick and not (equations.is_gradient or equations.is_cheap)
        is_old = is_lazy and equations.has_jacobian and "lag_jacobian" not in self._options
        if not is_old:
            equations.linearise(self._block(x))
        if is_lazy:
            f = self._block(self._snes.getFunction()[0])
            norms.append(_norm(equations.comm, equations.row_scales * f))
        is_slow = len(norms) > 1 and not norms[-1] <= _GOOD_PROGRESS * norms[-2]
        self._reuses = self._reuses + 1 if is_old else 0
        if is_old and (is_slow or self._reuses > _MOST_REUSES):
            equations.linearise(self._block(x))
            self._reuses = 0

    def _step(self, f: Array) -> Array:
        rtol = self._snes.ksp.getTolerances()[0] if "ksp_ew" in self._options else None
        step = self._equations.solve(f / self._scales, rtol)
        # Some line searches solve again, for their trial points.
        if not self._has_stepped:
            self._has_stepped = True
            self._equations.steps += 1
            if self._by_steps:
                self._judge(step)
        return step

    def _judge(self, step: Array) -> None:
        """Set `_found` if little enough is left after this step."""
        equations, found = self._equations, self._x - step
        change, size = equations.sizes(step), equations.sizes(found)
        if not np.isfinite(change).all():
            raise ConvergenceError("the Jacobian is singular")
        if self._is_stage:
            allowed = _FINEST * size + STAGE_RTOL * equations.sizes(found - self._start)
        else:
            allowed = _FINEST * size + equations.allowed(found)
        if self._last_step is not None and self._contraction(change, allowed) > _STAGNATION:
            # The estimate takes solves, so it waits until the steps could be that small.
            if self._noise is None and (change <= _MOST_NOISE * size).any(axis=0).all():
                self._noise = equations.noise(found)
            if (noise := self._noise) is not None:
                allowed += np.where((noise <= _MOST_NOISE * size).any(axis=0), noise, 0.0)
            if not self._reuses:
                # Round-off within the form itself, as of a small strain, is larger than that.
                allowed += _USUAL_RTOL * size
                if not self._strategy.is_quick and self._norms[-1] <= _USUAL_RTOL * self._norms[0]:
                    allowed += change
        if self._last_step is None:
            self._first_step = self._shortest_step = change
        theta, self._last_step = self._contraction(change, allowed), change
        left = min(2 * theta / (1 - theta), 1.0) if theta < 1 else 1.0
        if (left * change <= allowed).all():
            self._found = found
        elif self._strategy.is_quick and not self._options:
            self._require_progress(change, allowed)
        if (change <= np.maximum(allowed, _SMALL_STEP * size)).all():
            self._snes.getLineSearch().setType("basic")

    def _require_progress(self, change: Array, allowed: Array) -> None:
        """End a quick attempt whose steps grow or go round in a cycle."""
        length, first, shortest = (
            relative(step, allowed).max()
            for step in (change, self._first_step, self._shortest_step)
        )
        if length <= _LEAST_SHRINKING * shortest:
            self._shortest_step, self._idle_steps = change, 0
        elif not self._reuses:
            self._idle_steps += 1
            if length > _MOST_GROWTH * first:
                raise ConvergenceError("its steps grew")
            if self._idle_steps > _MOST_IDLE_STEPS:
                raise ConvergenceError("its steps did not shrink")

    def _contraction(self, change: Array, allowed: Array) -> float:
        """Return θ, in the norm of the field that is furthest from its goal."""
        if self._last_step is None:
            return 1.0
        ratio = relative(change, allowed).max() / relative(self._last_step, allowed).max()
        return 1.0 if np.isnan(ratio) else max(float(ratio), self._equations.forcing)

    def _test(self, iteration: int, norms: tuple[float, float, float]) -> int:
        (size, step, norm), self._has_stepped = norms, False
        x = self._x = self._block(self._snes.getSolution())
        if self._found is not None:
            return int(_Reason.CONVERGED_SNORM_RELATIVE)
        if self._monitor:
            self._monitor(iteration, norm, lambda: x)
        self._norms.append(norm)
        if self._by_steps:
            return int(_Reason.CONVERGED_FNORM_ABS) if norm == 0 else self._limits(norm)
        rtol, atol, stol, _ = self._snes.getTolerances()
        if (self._equations.residual_norm(x) if self._equations.is_gradient else norm) < atol:
            return int(_Reason.CONVERGED_FNORM_ABS)
        if norm <= rtol * self._norms[0]:
            return int(_Reason.CONVERGED_FNORM_RELATIVE)
        is_small = iteration and step < stol * size
        return int(_Reason.CONVERGED_SNORM_RELATIVE) if is_small else self._limits(norm)

    def _limits(self, norm: float) -> int:
        """Apply the limits that SNES keeps in its own test, which `_test` takes the place of."""
        snes, given = self._snes, self._options
        if "max_funcs" in given and (
            0 <= snes.getMaxFunctionEvaluations() <= snes.getFunctionEvaluations()
        ):
            return int(_Reason.DIVERGED_FUNCTION_COUNT)
        if "divergence_tolerance" in given:
            most_growth = PETSc.Options(self._prefix).getReal("snes_divergence_tolerance")
            if 0 < most_growth * self._norms[0] < norm:
                return int(_Reason.DIVERGED_DTOL)
        return int(_Reason.ITERATING)


@dataclass
class _Preconditioner:
    """The context of a PETSc PC of type `python`, which solves with the Jacobian."""

    attempt: _Attempt

    def apply(self, _: PETSc.PC, f: PETSc.Vec, step: PETSc.Vec) -> None:
        self.attempt.step(f, step)
