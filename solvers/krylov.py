"""Solves the normal equations with a PETSc KSP, which takes its options with no prefix."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import numpy as np
from petsc4py import PETSc

from slspg.solvers.chaos.common import Array, ConvergenceError, InputError
from slspg.solvers.equations import Equations
from slspg.solvers.events import logged
from slspg.solvers.preconditioners import PRECONDITIONERS, PetscPreconditioner, Preconditioner
from slspg.solvers.settings import Settings
from slspg.solvers.spatial.petsc_solves import reason_name, refusing_bad_options

DEFAULT_RTOL = 1e-11
_MOST_ITERATIONS = 2000
_RESTART_NUMBERS = 3e7
_Reason = PETSc.KSP.ConvergedReason
_NOT_DEFINITE = (_Reason.DIVERGED_INDEFINITE_MAT, _Reason.DIVERGED_INDEFINITE_PC)

# Takes the iteration, the residual's norm, and a collective function that gives the iterate U.
Monitor = Callable[[int, float, Callable[[], Array]], None]


class _Operator:
    """The context of a PETSc Mat of type `python`."""

    def __init__(self, apply: Callable[[PETSc.Vec, PETSc.Vec], None]) -> None:
        self._apply = apply

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self._apply(x, y)


class CoupledSolve:
    """A vector holds each rank's rows of Y: node by node, or for a MATNEST mode by mode."""

    def __init__(self, equations: Equations, settings: Settings) -> None:
        self._equations, self._settings = equations, settings
        self._comm = equations.model.workspace.comm
        self._shape = equations.model.workspace.system.n_local, equations.width
        self._nested = settings.operator == "nest"
        # An exception cannot pass cleanly through PETSc, so it stops the solve and waits here.
        self._raised: BaseException | None = None

    def _block(self, array: Array) -> Array:
        return array.reshape(self._shape[::-1]).T if self._nested else array.reshape(self._shape)

    def _vector(self, block: Array) -> PETSc.Vec:
        flat = np.ravel(block, "F" if self._nested else "C")
        return PETSc.Vec().createWithArray(flat, size=(flat.size, None), comm=self._comm)

    def _on_vectors(
        self, apply: Callable[[Array, Array], None], x: PETSc.Vec, y: PETSc.Vec
    ) -> None:
        source, target = self._block(x.array_r), self._block(y.array_w)
        out = np.empty(self._shape) if self._nested else target
        try:
            apply(np.ascontiguousarray(source), out)
        except ConvergenceError as error:
            self._raised, out[:] = error, np.nan
        if self._nested:
            target[:] = out

    def operator(self, owned: ExitStack) -> PETSc.Mat:
        if self._nested:
            blocks = self._equations.blocks()
            for block in (block for row in blocks for block in row if block is not None):
                owned.callback(block.destroy)
            matrix = PETSc.Mat().createNest(blocks, comm=self._comm)
        else:
            size = (self._shape[0] * self._shape[1], None)
            context = _Operator(partial(self._on_vectors, self._equations.apply))
            matrix = PETSc.Mat().createPython((size, size), context, self._comm)
        owned.callback(matrix.destroy)
        matrix.setUp()
        return matrix

    def _preconditioner(
        self, pc: PETSc.PC, matrix: PETSc.Mat, owned: ExitStack
    ) -> Preconditioner | None:
        kind = PETSc.Options().getString("pc_type", "python")
        pc.setType(kind)
        if kind == "python":
            made = PRECONDITIONERS[self._settings.preconditioner](self._equations)
            owned.callback(made.destroy)
            pc.setPythonContext(PetscPreconditioner(made, partial(self._on_vectors, made.apply)))
            return made
        if kind != "none" and not self._nested:
            cause = f"-pc_type {kind} needs the matrix's entries, so set it to 'nest'"
            raise InputError(
                f"{cause}. For the spatial solves, use -spatial_pc_type", "solve.operator"
            )
        if kind == "fieldsplit":
            pc.setFieldSplitIS(*((str(k), rows) for k, rows in enumerate(matrix.getNestISs()[0])))
        return None

    def _configure(self, ksp: PETSc.KSP, made: Preconditioner | None, definite: bool) -> None:
        flexible = not made.solver.is_linear if made else not definite
        ksp.setType(
            ("fcg" if flexible else "cg") if definite else "fgmres" if flexible else "gmres"
        )
        if not definite:
            size = self._equations.model.workspace.system.n_x * self._shape[1] / self._comm.size
            ksp.setGMRESRestart(int(np.clip(_RESTART_NUMBERS / max(size, 1), 30, 300)))
        ksp.setTolerances(rtol=self._settings.rtol or DEFAULT_RTOL, atol=0, max_it=_MOST_ITERATIONS)
        # By default flexible CG keeps 60 copies of the solution.
        options = PETSc.Options()
        own_limit = "ksp_fcg_mmax" not in options and flexible and definite
        if own_limit:
            options["ksp_fcg_mmax"] = 2
        ksp.setFromOptions()
        if own_limit:
            del options["ksp_fcg_mmax"]

    def _watch(self, ksp: PETSc.KSP, monitor: Monitor) -> None:
        def iterate() -> Array:
            solution = ksp.buildSolution()
            return self._equations.to_coefficients(self._block(solution.array_r).copy())

        def watch(_: PETSc.KSP, iteration: int, norm: float) -> int:
            try:
                monitor(iteration, norm, iterate)
            except BaseException as error:
                self._raised = error
                return int(_Reason.DIVERGED_BREAKDOWN)
            return int(_Reason.ITERATING)

        ksp.addConvergenceTest(watch, prepend=True)

    @logged("Solve")
    def solve(
        self, start: Array | None = None, monitor: Monitor | None = None
    ) -> tuple[Array, int]:
        """The coefficients U, and the number of iterations."""
        equations = self._equations
        y = np.zeros(self._shape) if start is None else np.array(equations.to_unknown(start))
        with ExitStack() as owned:
            ksp, x, b = (
                PETSc.KSP().create(self._comm),
                self._vector(y),
                self._vector(equations.load()),
            )
            for made in (ksp, x, b):
                owned.callback(made.destroy)
            ksp.setOperators(matrix := self.operator(owned))
            with refusing_bad_options():
                preconditioner = self._preconditioner(ksp.pc, matrix, owned)
                if not b.norm():
                    return np.zeros(self._shape), 0
                if monitor:
                    self._watch(ksp, monitor)
                iterations = self._iterate(ksp, preconditioner, b, x, start is not None)
            y = np.ascontiguousarray(self._block(x.array_r)) if self._nested else y
        return equations.to_coefficients(y), iterations

    def _iterate(
        self, ksp: PETSc.KSP, made: Preconditioner | None, b: PETSc.Vec, x: PETSc.Vec, started: bool
    ) -> int:
        equations, iterations = self._equations, 0
        # A PC of the user's choice may be nonsymmetric, as a multiplicative fieldsplit is.
        definite = (
            equations.power == 2 or (equations.is_symmetric and made.solver.is_definite)
            if made
            else equations.is_symmetric and ksp.pc.getType() in ("none", "jacobi")
        )
        for as_definite in dict.fromkeys((definite, False)):
            self._configure(ksp, made, as_definite)
            ksp.setInitialGuessNonzero(started and ksp.getType() != "preonly")
            ksp.solve(b, x)
            iterations += ksp.getIterationNumber()
            if ksp.getConvergedReason() not in _NOT_DEFINITE or "ksp_type" in PETSc.Options():
                break
        if self._raised:
            raise self._raised
        reason = ksp.getConvergedReason()
        if reason > 0 and (reason == _Reason.CONVERGED_ITS or ksp.getType() == "preonly"):
            # No test was applied, so the residual has to be looked at.
            residual = b.duplicate()
            ksp.getOperators()[0].mult(x, residual)
            residual.axpy(-1, b)
            if not residual.norm() <= max(ksp.getTolerances()[0], 1e-8) * b.norm():
                reason = _Reason.DIVERGED_MAX_IT
        if reason <= 0:
            raise ConvergenceError(
                f"the coupled solve did not converge: {reason_name(reason)} after {iterations} "
                f"iterations of {ksp.getType()}. Try another solve.preconditioner or a lower degree"
            )
        return iterations
