"""Solves the normal equations with a PETSc KSP, which takes its options with no prefix."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import numpy as np
from petsc4py import PETSc

from slspg.solvers.algebra.preconditioners import (
    PRECONDITIONERS,
    PetscPreconditioner,
    Preconditioner,
)
from slspg.solvers.algebra.refinement import Refinement, field_units, ill_conditioned
from slspg.solvers.arrays import Array
from slspg.solvers.errors import ConvergenceError, InputError
from slspg.solvers.expectations.base import Equations
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.timing import logged
from slspg.solvers.settings import Settings
from slspg.solvers.spatial.petsc_solves import reason_name, refusing_bad_options

DEFAULT_RTOL = 1e-11
_MOST_ITERATIONS = 2000
_RESTART_NUMBERS = 3e7
# From here on, the second half of the iterations must at least halve the residual.
_PATIENCE = 400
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
    """A vector holds each rank's rows of Y: node by node, or for a MATNEST mode by mode.

    GMRES, unlike CG, takes other steps in other units. So with several fields it solves
    (D·T₁·D)(D⁻¹Y) = D·T₂, where the diagonal D holds the size of each row's field.
    """

    def __init__(self, equations: Equations, settings: Settings) -> None:
        self._equations, self._settings = equations, settings
        self._comm = equations.model.workspace.comm
        self._shape = equations.model.workspace.system.n_local, equations.width
        self._nested = settings.operator == "nest"
        # An exception cannot pass cleanly through PETSc, so it stops the solve and waits here.
        self._raised: BaseException | None = None
        self._units: Array | None = None
        self._iterations = 0
        self._least_norms: list[float] = []
        self._stagnated = False

    def _block(self, array: Array) -> Array:
        return array.reshape(self._shape[::-1]).T if self._nested else array.reshape(self._shape)

    def _vector(self, block: Array) -> PETSc.Vec:
        flat = np.ravel(block, "F" if self._nested else "C")
        return PETSc.Vec().createWithArray(flat, size=(flat.size, None), comm=self._comm)

    def _on_vectors(
        self, apply: Callable[[Array, Array], None], power: int, x: PETSc.Vec, y: PETSc.Vec
    ) -> None:
        """y = Dᵖ·apply(Dᵖ·x)."""
        source, target = self._block(x.array_r), self._block(y.array_w)
        out = np.empty(self._shape) if self._nested else target
        try:
            apply(np.ascontiguousarray(self._scaled(source, power)), out)
        except ConvergenceError as error:
            self._raised, out[:] = error, np.nan
        if self._nested or self._units is not None:
            target[:] = self._scaled(out, power)

    def _scaled(self, block: Array, power: int) -> Array:
        return block if self._units is None else np.asarray(block * self._units**power)

    def operator(self, owned: ExitStack) -> PETSc.Mat:
        if self._nested:
            blocks = self._equations.blocks()
            for block in (block for row in blocks for block in row if block is not None):
                owned.callback(block.destroy)
            matrix = PETSc.Mat().createNest(blocks, comm=self._comm)
        else:
            size = (self._shape[0] * self._shape[1], None)
            context = _Operator(partial(self._on_vectors, self._equations.apply, 1))
            matrix = PETSc.Mat().createPython((size, size), context, self._comm)
        owned.callback(matrix.destroy)
        matrix.setUp()
        return matrix

    def _own_preconditioner(self, owned: ExitStack) -> Preconditioner:
        made = PRECONDITIONERS[self._settings.preconditioner](self._equations)
        owned.callback(made.destroy)
        return made

    def _preconditioner(
        self, pc: PETSc.PC, matrix: PETSc.Mat, owned: ExitStack
    ) -> Preconditioner | None:
        kind = PETSc.Options().getString("pc_type", "python")
        pc.setType(kind)
        if kind == "python":
            made = self._own_preconditioner(owned)
            apply = partial(self._on_vectors, made.apply, -1)
            pc.setPythonContext(PetscPreconditioner(made, apply))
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
        # The preconditioned residual of least squares may grow by any factor before it falls.
        rtol = self._settings.rtol or DEFAULT_RTOL
        ksp.setTolerances(rtol=rtol, atol=0, divtol=1e300, max_it=_MOST_ITERATIONS)
        # By default flexible CG keeps 60 copies of the solution.
        options = PETSc.Options()
        own_limit = "ksp_fcg_mmax" not in options and flexible and definite
        if own_limit:
            options["ksp_fcg_mmax"] = 2
        ksp.setFromOptions()
        if own_limit:
            del options["ksp_fcg_mmax"]

    def _stagnates(self, iteration: int, norm: float) -> bool:
        least = self._least_norms
        del least[iteration:]
        least.append(min([norm, *least[-1:]]))
        if iteration < _PATIENCE or least[-1] <= 0.5 * least[len(least) // 2]:
            return False
        return "ksp_max_it" not in PETSc.Options()

    def _watch(self, ksp: PETSc.KSP, y: Array, monitor: Monitor | None) -> None:
        """Stop on stagnation, and call the monitor. The solver's iterate is a correction of `y`."""

        def iterate() -> Array:
            correction = ksp.buildSolution()
            moved = y + self._scaled(self._block(correction.array_r), 1)
            correction.destroy()
            return self._equations.to_coefficients(moved)

        def watch(_: PETSc.KSP, iteration: int, norm: float) -> int:
            try:
                if monitor:
                    monitor(self._iterations + iteration, norm, iterate)
            except BaseException as error:
                self._raised = error
            self._stagnated = self._stagnates(iteration, norm)
            stop = self._raised or self._stagnated
            return int(_Reason.DIVERGED_BREAKDOWN if stop else _Reason.ITERATING)

        ksp.addConvergenceTest(watch, prepend=True)

    @logged("Solve")
    def solve(
        self, start: Array | None = None, monitor: Monitor | None = None
    ) -> tuple[Array, int]:
        """The coefficients U, and the number of iterations."""
        equations, y = self._equations, np.zeros(self._shape)
        load = equations.load()
        with ExitStack() as owned, refusing_bad_options():
            ksp = PETSc.KSP().create(self._comm)
            owned.callback(ksp.destroy)
            ksp.setOperators(matrix := self.operator(owned))
            made = self._preconditioner(ksp.pc, matrix, owned)
            if parallel.everywhere(self._comm, not load.any()):
                return equations.to_coefficients(y), 0
            self._watch(ksp, y, monitor)
            guess = None if start is None else np.array(equations.to_unknown(start))
            y += self._first_pass(ksp, made, load, guess)

            def correct(defect: Array, rtol: float) -> tuple[Array, bool]:
                ksp.setTolerances(rtol=rtol, atol=0)
                return self._iterate(ksp, defect), ksp.getConvergedReason() > 0

            made = made or self._own_preconditioner(owned)
            refinement = Refinement(made, load, ksp.getTolerances()[0], self._units)
            return refinement(y, correct), self._iterations

    def _iterate(self, ksp: PETSc.KSP, load: Array, guess: Array | None = None) -> Array:
        """The last iterate for this right-hand side. `guess` is overwritten."""
        x = self._vector(np.zeros(self._shape) if guess is None else self._scaled(guess, -1))
        b = self._vector(self._scaled(load, 1))
        ksp.setInitialGuessNonzero(guess is not None and ksp.getType() != "preonly")
        ksp.solve(b, x)
        self._iterations += ksp.getIterationNumber()
        found = np.array(self._scaled(self._block(x.array_r), 1), order="C")
        x.destroy()
        b.destroy()
        if self._raised:
            raise self._raised
        return found

    def _first_pass(
        self, ksp: PETSc.KSP, made: Preconditioner | None, load: Array, guess: Array | None
    ) -> Array:
        """Y to the solver's own tolerance, by CG unless the equations turn out to be indefinite."""
        equations, options = self._equations, PETSc.Options()
        # A PC of the user's choice may be nonsymmetric, as a multiplicative fieldsplit is.
        definite = (
            equations.power == 2 or (equations.is_symmetric and made.solver.is_definite)
            if made
            else equations.is_symmetric and ksp.pc.getType() in ("none", "jacobi")
        )
        if made and not (definite or self._nested):
            self._units = field_units(made, load)
        for as_definite in dict.fromkeys((definite, False)):
            self._configure(ksp, made, as_definite)
            y = self._iterate(ksp, load, guess)
            if ksp.getConvergedReason() not in _NOT_DEFINITE or "ksp_type" in options:
                break
        reason = ksp.getConvergedReason()
        if reason > 0 and (reason == _Reason.CONVERGED_ITS or ksp.getType() == "preonly"):
            # No test was applied, so the residual has to be looked at.
            norms = equations.model.workspace.norms
            allowed = max(ksp.getTolerances()[0], 1e-8) * norms(load).sum()
            if not norms(equations.defect(y, load)).sum() <= allowed:
                reason = _Reason.DIVERGED_MAX_IT
        if reason > 0:
            return y
        cause = "stagnation" if self._stagnated else reason_name(reason)
        finding = (
            f"the coupled solve did not converge ({cause} after {self._iterations} iterations of "
            f"{ksp.getType()})"
        )
        if any(name in options for name in ("ksp_type", "ksp_max_it", "pc_type")):
            raise ConvergenceError(f"{finding}. Try other PETSc options, or none")
        raise ConvergenceError(ill_conditioned(equations, finding))
