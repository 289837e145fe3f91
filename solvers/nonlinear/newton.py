"""Newton's method for a block X of unknowns, with PETSc's SNES and its line search.

The residual's norm depends on units, so steps decide: if successive ones shrink by the factor θ,
about θ/(1 − θ) of the last is left (Deuflhard, Newton Methods for Nonlinear Problems). The test
therefore finds the next step, and SNES only searches along it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from slspg.solvers.algebra.base import Monitor
from slspg.solvers.arrays import Array
from slspg.solvers.errors import ConvergenceError, InputError
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.linalg.norms import relative
from slspg.solvers.linalg.vectors import BlockVectors
from slspg.solvers.nonlinear.residuals import ResidualSampler
from slspg.solvers.runtime import parallel
from slspg.solvers.spatial.petsc_solves import reason_name, refusing_bad_options

_Reason = PETSc.SNES.ConvergedReason
_MOST_STEPS = 60
# A Jacobian is kept while each step cuts the residual to this share, and for so many steps.
_GOOD_PROGRESS = 0.2
_MOST_REUSES = 3
# A stage is solved to this share of what it changes in its guess, which is far below the scheme's
# own error. No solve aims below the second share of the solution.
OF_THE_CHANGE = 1e-5
_FINEST = 1e-12
# Below this share of the solution, a line search would see only round-off.
_SMALL_STEP = 1e-5
_MOST_NOISE = 1e-4


class Newton(ABC):
    """F(X) = 0, where X has this rank's free rows. It keeps its Jacobian from solve to solve.

    `sizes` and the methods beside it give an array with a row for each field. `forcing` is the
    relative error of a step. SNES takes the options that begin with `prefix`.
    """

    forcing: float
    # What F is the gradient of, if anything. Then the line search lowers that.
    objective: Callable[[Array], float] | None = None

    def __init__(self, sampler: ResidualSampler, prefix: str = "") -> None:
        self.sampler, self.prefix, self.comm = sampler, prefix, sampler.model.comm
        self.is_linear = sampler.residual.nonlinear is None
        self.has_jacobian, self.steps = False, 0
        # They make the equations alike in size, whatever their units.
        self.row_scales: Array | None = None

    @abstractmethod
    def function(self, x: Array) -> Array:
        """F(X)."""

    @abstractmethod
    def _linearise(self, x: Array) -> MatrixStack:
        """Get ready for steps with F′(X), and give a typical spatial Jacobian."""

    @abstractmethod
    def step(self, f: Array) -> Array:
        """F′⁻¹·f."""

    @abstractmethod
    def sizes(self, block: Array) -> Array: ...

    @abstractmethod
    def allowed(self, x: Array) -> Array:
        """The error that a steady solution may have."""

    @abstractmethod
    def noise(self, x: Array) -> Array:
        """Its round-off."""

    @abstractmethod
    def release(self) -> None:
        """Free the Jacobian and its factors."""

    def linearise(self, x: Array) -> None:
        self.release()
        typical, self.has_jacobian = self._linearise(x), True
        if self.row_scales is None and self.objective is None:
            self.row_scales = typical.scaling(np.ones(1)).rows

    def require_finite(self, jacobians: MatrixStack) -> None:
        if not parallel.everywhere(self.comm, np.isfinite(jacobians.values.sum())):
            raise ConvergenceError("the Jacobian is not finite")

    def solve(self, start: Array, monitor: Monitor | None = None, is_stage: bool = False) -> Array:
        if not self.has_jacobian or self.sampler.matrices_move:
            self.linearise(start)
        first = _Iteration(self, start, monitor, is_stage, may_reuse=True)
        try:
            return first.run()
        except ConvergenceError:
            if self.is_linear or not (first.has_reused or is_stage):
                raise
        self.linearise(start)
        return _Iteration(self, start, monitor, is_stage, may_reuse=False).run()


class _Iteration:
    """One solve by SNES. It is also the context of the Jacobian and of its preconditioner."""

    def __init__(
        self, newton: Newton, start: Array, monitor: Monitor | None, is_stage: bool, may_reuse: bool
    ) -> None:
        self._newton, self._start, self._monitor = newton, start, monitor
        self._is_stage, self._may_reuse = is_stage, may_reuse
        self._scales = 1.0 if newton.row_scales is None else newton.row_scales
        self._norms: list[float] = []
        self._last_sizes: Array | None = None
        self._reuses, self.has_reused = 0, False
        self._step = self._f = self._found = start
        # An exception cannot pass cleanly through PETSc.
        self._raised: BaseException | None = None

    def run(self) -> Array:
        newton = self._newton
        with ExitStack() as owned, refusing_bad_options():
            x = BlockVectors(newton.comm, self._start.shape, "C").vector(self._start.copy())
            f, snes = x.duplicate(), PETSc.SNES().create(newton.comm)
            jacobian = PETSc.Mat().createPython((x.getSizes(),) * 2, self, newton.comm)
            for made in (x, f, jacobian, snes):
                owned.callback(made.destroy)
            jacobian.setUp()
            self._configure(snes, f, jacobian)
            snes.solve(None, x)
            reason, steps = snes.getConvergedReason(), snes.getIterationNumber()
        if self._raised:
            raise self._raised
        if reason <= 0:
            raise ConvergenceError(f"{reason_name(reason, _Reason)} after {steps} steps")
        return self._found

    def _configure(self, snes: PETSc.SNES, f: PETSc.Vec, jacobian: PETSc.Mat) -> None:
        snes.setOptionsPrefix(self._newton.prefix or None)
        snes.setType("newtonls")
        snes.setFunction(self._function, f)
        snes.setJacobian(lambda *_: None, jacobian)
        if objective := self._newton.objective:
            snes.setObjective(lambda _, x: self._guarded(lambda: objective(self._block(x)), np.nan))
        # The options with no prefix are meant for the coupled solver, within the step.
        snes.ksp.setOptionsPrefix("unused_newton_")
        snes.ksp.setType("preonly")
        snes.ksp.pc.setType("python")
        snes.ksp.pc.setPythonContext(_Step(self))
        snes.setTolerances(rtol=0, atol=0, stol=0, max_it=_MOST_STEPS)
        snes.setFromOptions()
        if snes.getType() != "newtonls":
            raise InputError("-snes_type must be newtonls. -snes_linesearch_type has other choices")
        snes.setConvergenceTest(
            lambda snes, k, norms: self._guarded(
                lambda: self._test(snes, k, norms[2]), _Reason.DIVERGED_INNER
            )
        )

    def _guarded(self, work: Callable[[], Any], failure: Any) -> Any:
        if self._raised is None:
            try:
                with np.errstate(all="ignore"):
                    return work()
            except BaseException as error:
                self._raised = error
        return failure

    def _block(self, vector: PETSc.Vec) -> Array:
        return np.array(vector.array_r).reshape(self._start.shape)

    def _function(self, _: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        def scaled() -> Array:
            return np.ravel(self._scales * self._newton.function(self._block(x)))

        f.array_w[:] = self._guarded(scaled, np.nan)

    def mult(self, _: PETSc.Mat, step: PETSc.Vec, image: PETSc.Vec) -> None:
        """The line search asks only for the image of the step, which is F."""
        image.array_w[:] = self._f.ravel()

    def give_step(self, out: PETSc.Vec) -> None:
        out.array_w[:] = self._step.ravel()

    def _renew_jacobian(self, x: Array) -> None:
        """Unless the last one still serves. A gradient has brought its own."""
        if self._newton.is_linear or self._newton.objective or len(self._norms) == 1:
            return
        is_good = self._norms[-1] <= _GOOD_PROGRESS * self._norms[-2]
        if self._may_reuse and is_good and self._reuses < _MOST_REUSES:
            self._reuses, self.has_reused = self._reuses + 1, True
        else:
            self._newton.linearise(x)
            self._reuses = 0

    def _test(self, snes: PETSc.SNES, iteration: int, norm: float) -> int:
        newton, x = self._newton, self._block(snes.getSolution())
        if self._monitor:
            self._monitor(iteration, norm, lambda: x)
        self._norms.append(norm)
        rtol, atol, *_ = snes.getTolerances()
        if norm <= max(atol, rtol * self._norms[0]):
            self._found = x
            return int(_Reason.CONVERGED_FNORM_ABS)
        self._renew_jacobian(x)
        self._f = self._block(snes.getFunction()[0])
        self._step = newton.step(self._f / self._scales)
        self._found, newton.steps = x - self._step, newton.steps + 1
        step, size = newton.sizes(self._step), newton.sizes(self._found)
        if not np.isfinite(step).all():
            return int(_Reason.DIVERGED_LINEAR_SOLVE)

        allowed = _FINEST * size
        if self._is_stage:
            allowed += OF_THE_CHANGE * newton.sizes(self._found - self._start)
        else:
            allowed += newton.allowed(self._found)
        if self._last_sizes is not None and self._contraction(step, allowed) > 0.3:
            noise = newton.noise(self._found)
            # Near a singular Jacobian, anything would pass for round-off.
            allowed += np.where((noise <= _MOST_NOISE * size).any(axis=0), noise, 0.0)
        theta, self._last_sizes = self._contraction(step, allowed), step
        left = min(2 * theta / (1 - theta), 1.0) if theta < 1 else 1.0
        if (left * step <= allowed).all():
            return int(_Reason.CONVERGED_SNORM_RELATIVE)
        if (step <= np.maximum(allowed, _SMALL_STEP * size)).all():
            snes.getLineSearch().setType("none")
        return int(_Reason.ITERATING)

    def _contraction(self, step: Array, allowed: Array) -> float:
        """θ, in the norm of the field that is furthest from its goal."""
        if self._last_sizes is None:
            return self._newton.forcing if self._newton.is_linear else 1.0
        ratio = relative(step, allowed).max() / relative(self._last_sizes, allowed).max()
        return float(np.fmin(np.maximum(ratio, self._newton.forcing), 1.0))


class _Step:
    """The context of a PETSc PC of type `python`, which gives the step that the test has found."""

    def __init__(self, iteration: _Iteration) -> None:
        self._iteration = iteration

    def apply(self, _: PETSc.PC, f: PETSc.Vec, step: PETSc.Vec) -> None:
        self._iteration.give_step(step)
