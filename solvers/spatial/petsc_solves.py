"""Spatial solves by a PETSc KSP with the prefix `spatial_`: pivoting, multigrid or any other."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from slspg.solvers.arrays import Array
from slspg.solvers.errors import ConvergenceError, InputError
from slspg.solvers.linalg.pattern import Pattern
from slspg.solvers.linalg.scaling import Scaling, equilibrate
from slspg.solvers.runtime import parallel
from slspg.solvers.spatial.regularity import Inertia

PREFIX = "spatial_"
# PETSc's codes for what is unsupported, out of range, of unknown type, or missing.
_OPTION_ERRORS = (56, 62, 63, 65, 73, 75, 86, 92)
_DIRECT = ("lu", "cholesky", "redundant", "svd", "qr")
# With MUMPS's own 0.01, a well-conditioned matrix can lose four digits.
_PIVOT_THRESHOLD = 0.1
# From this tolerance up, a solve is only a preconditioner, and may stop short.
_INEXACT_TOLERANCE = 1e-9
HAS_MUMPS = PETSc.Sys.hasExternalPackage("mumps")
# MUMPS's numbers for its controls (CNTL, then ICNTL), and for its findings (INFOG, RINFOG).
_RELATIVE_PIVOT = 1
_ROOM_FOR_PIVOTING, _FIND_DETERMINANT = 14, 33
_NEGATIVE_PIVOTS = _DETERMINANT = 12


@contextmanager
def refusing_bad_options() -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        if error.ierr not in _OPTION_ERRORS:
            raise
        detail = str(error).strip().splitlines()[-1].partition("] ")[2]
        raise InputError(f"PETSc cannot solve with these options: {detail}") from None


class PetscSolve:
    """Solves with one matrix, on the ranks of its pattern. A factorisation is equilibrated first.

    With scales R and C, that solves R·A·C·y = R·b, and x = C·y. `direct` makes a factorisation the
    default, and GAMG is otherwise. An iterative solve goes to the relative residual `rtol`. With
    None it is one multigrid cycle.
    """

    is_direct = is_sound = False

    def __init__(
        self, pattern: Pattern, values: Array, *, symmetric: bool, direct: bool, rtol: float | None
    ) -> None:
        self.symmetric, self.matrix = symmetric, pattern.to_petsc(values)
        self._vectors = self.matrix.createVecs()
        factorisation = "cholesky" if symmetric and HAS_MUMPS else "lu"
        kind = PETSc.Options(PREFIX).getString("pc_type", factorisation if direct else "gamg")
        self.is_exact = kind in _DIRECT
        self._row_scales = self._column_scales = np.ones(pattern.n_rows)
        if self.is_exact:
            self._equilibrate(equilibrate(pattern, values[:, None]))
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        positive = parallel.everywhere(pattern.comm, (pattern.diagonal(values) > 0).all())
        self.is_definite = symmetric and positive
        self.inertia: Inertia | None = None
        self.ksp = ksp = PETSc.KSP().create(self.matrix.comm)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(self.matrix)
        if self.is_exact or rtol is None:
            ksp.setType("preonly")
        else:
            ksp.setType("cg" if self.is_definite else "gmres")
            # KSP tests the preconditioned residual, which the true one can exceed by far.
            ksp.setTolerances(rtol=max(rtol**2, min(rtol, 1e-13)), max_it=2000)
        with refusing_bad_options():
            self._set_up(kind)
        self.description = (
            f"PETSc, -{PREFIX}ksp_type {ksp.getType()} -{PREFIX}pc_type {ksp.pc.getType()}"
        )
        self.is_linear = ksp.getType() == "preonly"
        must_be_accurate = rtol is not None and rtol < _INEXACT_TOLERANCE
        if must_be_accurate and self.is_linear and not self.is_exact:
            raise InputError(
                f"-{PREFIX}ksp_type preonly with -{PREFIX}pc_type {kind} does not solve the "
                "spatial systems, as reference solutions need"
            )

    def _equilibrate(self, scaling: Scaling) -> None:
        self._row_scales = scaling.rows[:, 0]
        self._column_scales = self._row_scales if self.symmetric else scaling.columns[:, 0]
        left, right = self._vectors
        left.array[:], right.array[:] = self._row_scales, self._column_scales
        self.matrix.diagonalScale(left, right)

    def _set_up(self, kind: str) -> None:
        pc, factorises = self.ksp.pc, kind in ("lu", "cholesky")
        pc.setType(kind)
        if factorises and HAS_MUMPS:
            pc.setFactorSolverType("mumps")
        self.ksp.setFromOptions()
        if not (factorises and pc.getFactorSolverType() == "mumps"):
            self.ksp.setUp()
            return
        pc.setFactorSetUpSolverType()
        factor = pc.getFactorMatrix()
        factor.setMumpsCntl(_RELATIVE_PIVOT, _PIVOT_THRESHOLD)
        factor.setMumpsIcntl(_ROOM_FOR_PIVOTING, 200)
        factor.setMumpsIcntl(_FIND_DETERMINANT, 1)
        self.ksp.setUp()
        # On several ranks, MUMPS's count leaves out the pivots of the last front.
        if kind == "cholesky" and self.matrix.comm.size == 1:
            self.inertia = Inertia(factor.getMumpsInfog(_NEGATIVE_PIVOTS), is_exact=True)
            self.is_definite = self.is_definite and not self.inertia.negative
        else:
            self.inertia = Inertia(int(factor.getMumpsRinfog(_DETERMINANT) < 0), is_exact=False)

    def solve(self, b: Array, x: Array, steps: str) -> None:
        """As `ColumnSolver.solve`, one column at a time."""
        for k in range(b.shape[1]):
            column = b[:, k]
            for step in steps:
                column = self._solve_once(column, transposed=step == "T" and not self.symmetric)
            x[:, k] = column

    def _solve_once(self, b: Array, transposed: bool) -> Array:
        source, target = self._vectors
        if transposed:
            solve, before, after = self.ksp.solveTranspose, self._column_scales, self._row_scales
        else:
            solve, before, after = self.ksp.solve, self._row_scales, self._column_scales
        source.array[:] = b * before
        solve(source, target)
        reason = self.ksp.getConvergedReason()
        # A user who limits the inner iterations asks for an inexact preconditioner.
        limited = reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
        rtol = self.ksp.getTolerances()[0]
        if reason < 0 and not (limited and rtol >= _INEXACT_TOLERANCE):
            hint = ". Is A(ξ) singular for some ξ?" if self.is_exact else ""
            raise ConvergenceError(f"a spatial solve did not converge: {reason_name(reason)}{hint}")
        return np.asarray(target.array_r * after)

    def destroy(self) -> None:
        for owned in (self.ksp, self.matrix, *self._vectors):
            owned.destroy()


def reason_name(reason: int) -> str:
    names = vars(PETSc.KSP.ConvergedReason)
    return next((name for name, value in names.items() if value == reason), str(reason))
