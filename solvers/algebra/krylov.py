"""Solves the coupled equations with a PETSc KSP, which takes its options with no prefix."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import ClassVar, Literal

import numpy as np
from petsc4py import PETSc

from slspg.solvers.algebra import PRECONDITIONERS
from slspg.solvers.algebra.base import CoupledSolver, Monitor
from slspg.solvers.algebra.direct import can_factorise
from slspg.solvers.algebra.preconditioners import Preconditioner
from slspg.solvers.algebra.refinement import Refinement, field_units, ill_conditioned
from slspg.solvers.algebra.watcher import Watcher
from slspg.solvers.arrays import Array
from slspg.solvers.equations.base import Equations, RightHandSide
from slspg.solvers.errors import ConvergenceError, InputError
from slspg.solvers.linalg.vectors import BlockVectors
from slspg.solvers.runtime import parallel
from slspg.solvers.runtime.timing import logged
from slspg.solvers.settings import DEFAULT_RTOL, Choice, Plan
from slspg.solvers.spatial.petsc_solves import reason_name, refusing_bad_options

# A solve that needs more has the wrong preconditioner, and should say so.
_MOST_ITERATIONS = 2000
# GMRES restarts when its Krylov basis has about so many numbers on a rank, which is 240 MB.
_RESTART_NUMBERS = 3e7
# A rule that adds this fraction of the basis's error needs no more digits than a rough product has.
_ROUGH_FRACTION = 1e-3
# A guess may be so much less accurate than a solution.
_GUESS_SLACK = 5
_Reason = PETSc.KSP.ConvergedReason
_NOT_DEFINITE = (_Reason.DIVERGED_INDEFINITE_MAT, _Reason.DIVERGED_INDEFINITE_PC)
# By whether the equations are definite, and whether the preconditioner changes as it iterates.
_KSP_TYPES = {
    (True, False): "cg",
    (True, True): "fcg",
    (False, False): "gmres",
    (False, True): "fgmres",
}


def _has_ksp_options() -> bool:
    return any(name in PETSc.Options() for name in ("ksp_type", "ksp_max_it"))


class _PreconditionerContext:
    """The context of a PETSc PC of type `python`."""

    def __init__(self, name: str, preconditioner: Preconditioner, vectors: BlockVectors) -> None:
        self._name, self._preconditioner, self._vectors = name, preconditioner, vectors

    def apply(self, _: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec) -> None:
        self._vectors.precondition(self._preconditioner.apply, r, z)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"  slspg preconditioner: {self._name}\n")
        self._preconditioner.solver.view(viewer)


class KrylovSolver(CoupledSolver):
    """Solves by CG if T₁ is definite, and otherwise by GMRES. A subclass gives T₁ to PETSc."""

    # The order of a vector's entries, as in `BlockVectors`.
    order: ClassVar[Literal["C", "F"]]

    def __init__(self, equations: Equations, plan: Plan, rtol: float | None) -> None:
        super().__init__(equations, plan, rtol)
        self._model = model = equations.expectations.model
        shape = model.system.n_local, equations.width
        self.vectors = BlockVectors(model.comm, shape, self.order)
        self._watcher: Watcher | None = None
        # Whether the present pass may use `Equations.apply_roughly`.
        self.is_rough = False
        self._has_own_pc = plan.preconditioner.name in PRECONDITIONERS.names
        with ExitStack() as self.owned, refusing_bad_options():
            self._ksp = PETSc.KSP().create(model.comm)
            self.owned.callback(self._ksp.destroy)
            matrix = self.matrix()
            self.owned.callback(matrix.destroy)
            matrix.setUp()
            self._ksp.setOperators(matrix)
            self._ksp.addConvergenceTest(self._watch, prepend=True)
            self._set_preconditioner(self._ksp.pc, matrix)
            self._configure(definite=self._seems_definite())
            # From here on `destroy` frees these, and not the end of this block.
            self.owned = self.owned.pop_all()

    @abstractmethod
    def matrix(self) -> PETSc.Mat:
        """Return T₁. Whatever else must be destroyed with the solver goes on `self.owned`."""

    @abstractmethod
    def prepare(self, pc: PETSc.PC, matrix: PETSc.Mat) -> None:
        """Get ready for a PC type of PETSc's that the user has chosen, or refuse it."""

    def destroy(self) -> None:
        self.owned.close()

    @cached_property
    def _preconditioner(self) -> Preconditioner:
        """The preconditioner of slspg's own. Beside a user's PC it still estimates the error."""
        name = self.plan.preconditioner.name if self._has_own_pc else "kronecker"
        preconditioner = PRECONDITIONERS[name](self.equations)
        self.owned.callback(preconditioner.destroy)
        return preconditioner

    @property
    def description(self) -> str:
        parts = [f"{self._ksp.getType()} with the preconditioner {self.plan.preconditioner.name}"]
        if self.equations.width < len(self.equations.basis):
            parts.append(f"on the {self.equations.width} modes that are not eliminated")
        if self._has_own_pc:
            parts.append(f"spatial solves by {self._preconditioner.solver.description}")
        return ", ".join(parts)

    def _set_preconditioner(self, pc: PETSc.PC, matrix: PETSc.Mat) -> None:
        options = PETSc.Options()
        pc.setType(options.getString("pc_type", "python"))
        if self._has_own_pc:
            name = self.plan.preconditioner.name
            pc.setPythonContext(_PreconditionerContext(name, self._preconditioner, self.vectors))
        elif pc.getType() == "python":
            try:
                pc.setFromOptions()
            except PETSc.Error as error:
                cause = f"-pc_python_type {options['pc_python_type']} cannot be loaded"
                raise InputError(f"{cause}: {error.__cause__ or error}") from None
        else:
            self.prepare(pc, matrix)

    def _seems_definite(self) -> bool:
        equations = self.equations
        if not self._has_own_pc:
            # A PC of the user's choice may be nonsymmetric, as a multiplicative fieldsplit is.
            return equations.is_symmetric and self._ksp.pc.getType() in ("none", "jacobi")
        if equations.is_least_squares:
            return True
        return equations.is_symmetric and self._preconditioner.solver.is_definite

    def _configure(self, *, definite: bool) -> None:
        """Set the defaults, and then whatever the user's options say."""
        ksp, options, self._definite = self._ksp, PETSc.Options(), definite
        flexible = not self._preconditioner.solver.is_linear if self._has_own_pc else not definite
        ksp.setType(_KSP_TYPES[definite, flexible])
        if not definite:
            length = self._model.system.n_x * self.equations.width / self._model.comm.size
            ksp.setGMRESRestart(int(np.clip(_RESTART_NUMBERS / max(length, 1), 30, 300)))
        # The preconditioned residual of least squares may grow by any factor before it falls.
        ksp.setTolerances(
            rtol=self.rtol or DEFAULT_RTOL, atol=0, divtol=1e300, max_it=_MOST_ITERATIONS
        )
        # By default flexible CG keeps 60 copies of the solution, and only an option changes that.
        own_limit = definite and flexible and "ksp_fcg_mmax" not in options
        if own_limit:
            options["ksp_fcg_mmax"] = 2
        ksp.setFromOptions()
        if own_limit:
            del options["ksp_fcg_mmax"]
        self._tolerances = ksp.getTolerances()

    def _watch(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        assert self._watcher is not None
        return self._watcher(ksp, iteration, norm)

    @logged("Solve")
    def solve(
        self, load: Array | None = None, start: Array | None = None, monitor: Monitor | None = None
    ) -> tuple[Array, int]:
        side, y = self.equations.right_hand_side(load), np.zeros(self.vectors.shape)
        if parallel.everywhere(self._model.comm, not side.values.any()):
            return side.coefficients(y), 0
        # Each pass finds a correction of y, which starts as zero.
        with self._watching(monitor, lambda step: side.coefficients(y + step)) as watcher:

            def passes() -> tuple[Array, int]:
                y[:] = 0  # The monitor adds it to the iterate, and a failed try may have set it.
                refinement = self._refinement(side)
                y[:] = self._first_pass(watcher, side, start, refinement.relative_tolerance)
                return refinement(y, partial(self._correction, watcher)), watcher.iterations

            try:
                return passes()
            except ConvergenceError:
                if not self._has_fallback():
                    raise
            self._fall_back()
            return passes()

    def _has_fallback(self) -> bool:
        """Return whether `auto` may still turn to the preconditioner `direct`."""
        is_open = self.plan.may_reduce and self.plan.preconditioner.name != "direct"
        return is_open and not _has_ksp_options() and can_factorise(self.equations)

    def _fall_back(self) -> None:
        choice = Choice("direct", "the solve was too slow without it")
        self.plan = replace(self.plan, preconditioner=choice)
        del self._preconditioner
        self._set_preconditioner(self._ksp.pc, self._ksp.getOperators()[0])
        self._configure(definite=True)

    @logged("Solve")
    def guess(
        self, load: Array | None = None, monitor: Monitor | None = None, rtol: float | None = None
    ) -> Array | None:
        if rtol:
            self._tolerances = rtol, *self._tolerances[1:]
        side = self.equations.right_hand_side(load)
        refinement = self._refinement(side)

        def tolerance(coefficients: Array) -> float:
            return _GUESS_SLACK * refinement.relative_tolerance(coefficients)

        with suppress(ConvergenceError), self._watching(monitor, side.coefficients) as watcher:
            return side.coefficients(self._first_pass(watcher, side, None, tolerance))
        return None

    @property
    def _error_fraction(self) -> float | None:
        """The error that the equations' rule adds, if the user has given no tolerance."""
        is_given = self.rtol or self._tolerances[0] != DEFAULT_RTOL
        return None if is_given else self.equations.error_fraction

    def _refinement(self, side: RightHandSide) -> Refinement:
        rtol = self._tolerances[0]
        return Refinement(self._preconditioner, side, rtol, self.vectors, self._error_fraction)

    @contextmanager
    def _watching(
        self, monitor: Monitor | None, to_coefficients: Callable[[Array], Array]
    ) -> Iterator[Watcher]:
        self._watcher = Watcher(self.vectors, monitor, to_coefficients)
        try:
            with refusing_bad_options(), self._model.checkpoint.iteration():
                yield self._watcher
        finally:
            self._watcher = None

    def _one_pass(self, watcher: Watcher, load: Array, guess: Array | None = None) -> Array:
        """Return the KSP's last iterate for T₁·Y = load."""
        ksp, vectors = self._ksp, self.vectors
        first = np.zeros(vectors.shape) if guess is None else np.array(vectors.over_units(guess))
        x, b = vectors.vector(first), vectors.vector(vectors.times_units(load))
        ksp.setInitialGuessNonzero(guess is not None and ksp.getType() != "preonly")
        ksp.solve(b, x)
        watcher.iterations += ksp.getIterationNumber()
        found = vectors.unknown(x)
        x.destroy()
        b.destroy()
        raised, vectors.raised = vectors.raised, None
        if raised:
            raise raised
        return found

    def _correction(self, watcher: Watcher, defect: Array, rtol: float) -> tuple[Array, bool]:
        self._ksp.setTolerances(rtol=rtol, atol=0)
        return self._one_pass(watcher, defect), self._ksp.getConvergedReason() > 0

    def _first_pass(
        self,
        watcher: Watcher,
        side: RightHandSide,
        start: Array | None,
        tolerance: Callable[[Array], float],
    ) -> Array:
        """Return Y after one pass of the KSP, or raise a `ConvergenceError`.

        With a sampled rule, the `tolerance` for the iterate ends the pass.
        """
        watcher.has_fallback = cache(self._has_fallback)
        if (fraction := self._error_fraction) is not None:
            watcher.tolerance = tolerance
            self.is_rough = fraction > _ROUGH_FRACTION and self._has_own_pc
        try:
            return self._converge(watcher, side, start)
        finally:
            watcher.tolerance, watcher.has_fallback, self.is_rough = None, None, False

    def _converge(self, watcher: Watcher, side: RightHandSide, start: Array | None) -> Array:
        ksp = self._ksp
        ksp.setTolerances(*self._tolerances)
        if self._has_own_pc and not self._definite and self.order == "C":
            self.vectors.units = field_units(self._preconditioner, side.values)
        guess = None if start is None else self.equations.to_unknown(start)
        y = self._one_pass(watcher, side.values, guess)
        reason = ksp.getConvergedReason()
        if reason in _NOT_DEFINITE and self._definite and "ksp_type" not in PETSc.Options():
            # A(ξ) can be indefinite where its mean is not.
            self._configure(definite=False)
            return self._converge(watcher, side, start)
        # Round-off shows as a breakdown, and a slow solve would only be as slow again.
        is_slow = watcher.stagnated or reason == _Reason.DIVERGED_MAX_IT
        if reason <= 0 and self.is_rough and not is_slow:
            self.is_rough = False
            self._configure(definite=self._seems_definite())
            return self._converge(watcher, side, start)
        if reason == _Reason.CONVERGED_ITS or (reason > 0 and ksp.getType() == "preonly"):
            # PETSc has applied no test, so the residual has to be looked at.
            norms = self._model.norms
            allowed = max(self._tolerances[0], 1e-8) * norms(side.values).sum()
            if not norms(side.defect(y)).sum() <= allowed:
                reason = _Reason.DIVERGED_MAX_IT
        if reason <= 0:
            raise self._failure(watcher, reason)
        return y

    def _failure(self, watcher: Watcher, reason: int) -> ConvergenceError:
        cause = "stagnation" if watcher.stagnated else reason_name(reason)
        finding = (
            f"the coupled solve did not converge ({cause} after {watcher.iterations} iterations of "
            f"{self._ksp.getType()})"
        )
        if _has_ksp_options() or not self._has_own_pc:
            return ConvergenceError(f"{finding}. Try other PETSc options, or none")
        return ConvergenceError(ill_conditioned(self.equations, finding))
