"""Spatial solves by a PETSc KSP with the prefix `spatial_`: pivoting, multigrid or any other."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
from petsc4py import PETSc

from slspg.solvers.arrays import Array
from slspg.solvers.errors import ConvergenceError, InputError
from slspg.solvers.linalg.layout import Layout
from slspg.solvers.linalg.pattern import Pattern
from slspg.solvers.linalg.scaling import Scaling, equilibrate
from slspg.solvers.runtime import parallel
from slspg.solvers.spatial.blocks import block_matrix
from slspg.solvers.spatial.defaults import (
    advice_for_mixed,
    gamg_options,
    is_saddle_point,
    schur_options,
    unless_given,
)
from slspg.solvers.spatial.regularity import Inertia
from slspg.solvers.spatial.splits import field_dm

PREFIX = "spatial_"
# PETSc's codes for what is unsupported, out of range, of unknown type, or missing.
_OPTION_ERRORS = (56, 62, 63, 65, 73, 75, 86, 92)
_DIRECT = ("lu", "cholesky", "redundant", "svd", "qr")
# With MUMPS's own 0.01, a well-conditioned matrix can lose four digits.
_PIVOT_THRESHOLD = 0.1
# From this tolerance up, a solve is only a preconditioner, and may stop short.
_INEXACT_TOLERANCE = 1e-9
# A solve with no `rtol` only preconditions, so a field split iterates just to three digits.
_PRECONDITIONER_RTOL = 1e-3
# A working preconditioner takes far fewer iterations, so this limit only ends a failure.
_MOST_ITERATIONS = 2000
# A Schur complement split can take more than PETSc's default of 30 steps, and restarts slow it.
_SPLIT_RESTART = 100
HAS_MUMPS = PETSc.Sys.hasExternalPackage("mumps")
# MUMPS's numbers for its controls (CNTL, then ICNTL), and for its findings (INFOG, RINFOG).
_RELATIVE_PIVOT = 1
_ROOM_FOR_PIVOTING, _FIND_DETERMINANT = 14, 33
_NEGATIVE_PIVOTS = _DETERMINANT = 12
_STATUS, _OUT_OF_ROOM = 1, (-8, -9)
# Delayed pivots add fill that no analysis foresees. MUMPS gets this percentage of room more for it,
# and then ten times as much while that is too little.
_EXTRA_ROOM, _MOST_EXTRA_ROOM = 200, 20_000


@contextmanager
def refusing_bad_options() -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        detail = str(error).strip().splitlines()[-1].partition("] ")[2]
        # PETSc takes a split of one field for a fault of its own.
        if error.ierr not in _OPTION_ERRORS and "at least two fields" not in detail:
            raise
        raise InputError(f"PETSc cannot solve with these options: {detail}") from None


def _by_field(pattern: Pattern, layout: Layout, scales: Array) -> Array:
    """Replace each scale by its field's geometric mean, which preserves the near-null space."""
    numbers, count = layout.numbers[layout.is_free], len(layout.fields)
    local = [np.bincount(numbers, weights, count) for weights in (np.log2(scales[:, 0]), None)]
    sums, sizes = parallel.total(pattern.comm, np.array(local))
    return np.asarray(np.exp2(sums[numbers] / sizes[numbers])[:, None])


class PetscSolve:
    """Solves with one matrix, on the ranks of its pattern.

    With scales R and C, it solves R·A·C·y = R·b, and x = C·y. For a factorisation they equilibrate
    A. Otherwise there is one for each field of a mixed space, and PETSc is told the `layout`.

    `direct` makes a factorisation the default. Otherwise that is a Schur complement for a saddle
    point, or else GAMG. An iterative solve goes to the relative residual `rtol`. With None it is
    one multigrid cycle, or a rough solve by a field split.
    """

    is_direct = is_sound = _takes_blocks = False

    def __init__(
        self,
        pattern: Pattern,
        values: Array,
        layout: Layout,
        *,
        symmetric: bool,
        direct: bool,
        rtol: float | None,
    ) -> None:
        self.symmetric = symmetric
        diagonal = pattern.diagonal(values)
        positive = parallel.everywhere(pattern.comm, (diagonal > 0).all())
        saddle = is_saddle_point(pattern, diagonal, layout)
        if direct:
            default = "cholesky" if symmetric and HAS_MUMPS else "lu"
        else:
            default = "fieldsplit" if saddle else "gamg"
        kind = PETSc.Options(PREFIX).getString("pc_type", default)
        if layout.is_mixed and not (direct or saddle or positive):
            cause = "this mixed problem is too large to factorise on a rank, and is not definite"
            raise InputError(f"{cause}. {advice_for_mixed(PREFIX, layout)}")
        self.is_exact, self.is_definite = kind in _DIRECT, symmetric and positive
        self._layout = Layout.scalar(pattern.n_rows) if self.is_exact else layout
        self.inertia: Inertia | None = None
        with ExitStack() as self._owned, refusing_bad_options():
            self.matrix = block_matrix(pattern, self._scaled(pattern, values), self._layout)
            self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
            self._vectors = self.matrix.createVecs()
            self.ksp = ksp = PETSc.KSP().create(self.matrix.comm)
            for made in (self.matrix, *self._vectors, ksp):
                self._owned.callback(made.destroy)
            ksp.setOptionsPrefix(PREFIX)
            ksp.setOperators(self.matrix)
            self._choose_iteration(kind, rtol)
            defaults = gamg_options(layout) if kind == "gamg" else {}
            if kind == "fieldsplit" and layout.is_mixed:
                fields = range(len(layout.fields))
                ksp.pc.setDM(field_dm(pattern.comm, layout, fields, self._owned))
                if saddle and not any("fieldsplit" in n for n in PETSc.Options(PREFIX).getAll()):
                    defaults = schur_options(layout)
            with unless_given(PREFIX, defaults):
                self._set_up(kind)
            # From here on `destroy` frees these, and not the end of this block.
            self._owned = self._owned.pop_all()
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

    def _scaled(self, pattern: Pattern, values: Array) -> Array:
        """Set R and C, and give the values of R·A·C."""
        self._row_scales = self._column_scales = np.ones(pattern.n_rows)
        if not (self.is_exact or self._layout.is_mixed):
            return values
        scaling = equilibrate(pattern, values[:, None])
        rows, columns = scaling.rows, scaling.rows if self.symmetric else scaling.columns
        if not self.is_exact:
            rows, columns = (_by_field(pattern, self._layout, own) for own in (rows, columns))
        self._row_scales, self._column_scales = rows[:, 0], columns[:, 0]
        return np.asarray(values * Scaling(rows, columns).of_entries(pattern))

    def _choose_iteration(self, kind: str, rtol: float | None) -> None:
        ksp = self.ksp
        if kind == "fieldsplit":
            # A split need be neither symmetric nor linear, nor near A⁻¹ in size.
            ksp.setType("fgmres")
            ksp.setGMRESRestart(_SPLIT_RESTART)
        elif self.is_exact or rtol is None:
            ksp.setType("preonly")
        else:
            ksp.setType("cg" if self.is_definite else "gmres")
        # KSP tests either the residual or the preconditioned one, and the other can be far larger.
        tolerance = _PRECONDITIONER_RTOL if rtol is None else max(rtol**2, min(rtol, 1e-13))
        ksp.setTolerances(rtol=tolerance, max_it=_MOST_ITERATIONS)

    def _set_up(self, kind: str, extra_room: int = _EXTRA_ROOM) -> None:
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
        factor.setMumpsIcntl(_ROOM_FOR_PIVOTING, extra_room)
        factor.setMumpsIcntl(_FIND_DETERMINANT, 1)
        self.ksp.setUp()
        if factor.getMumpsInfog(_STATUS) in _OUT_OF_ROOM and extra_room < _MOST_EXTRA_ROOM:
            self.ksp.reset()
            self.ksp.setOperators(self.matrix)
            pc.setType("none")
            self._set_up(kind, 10 * extra_room)
            return
        self._takes_blocks = factor.getMumpsInfog(_STATUS) >= 0 and self.ksp.getType() == "preonly"
        self._takes_blocks &= self.matrix.comm.size == 1
        # On several ranks, MUMPS's count leaves out the pivots of the last front.
        if kind == "cholesky" and self.matrix.comm.size == 1:
            self.inertia = Inertia(factor.getMumpsInfog(_NEGATIVE_PIVOTS), is_exact=True)
            self.is_definite = self.is_definite and not self.inertia.negative
        else:
            self.inertia = Inertia(int(factor.getMumpsRinfog(_DETERMINANT) < 0), is_exact=False)

    def solve(self, b: Array, x: Array, steps: str) -> None:
        """Solve as `ColumnSolver.solve` does. Only MUMPS takes more than one column at a time."""
        if self._takes_blocks and b.shape[1] > 1 and (self.symmetric or steps == "N"):
            for _ in steps:
                x[:] = b = self._solve_block(b)
            return
        for k in range(b.shape[1]):
            column = b[:, k]
            for step in steps:
                column = self._solve_once(column, transposed=step == "T" and not self.symmetric)
            x[:, k] = column

    def _solve_block(self, b: Array) -> Array:
        with ExitStack() as owned:
            sizes = (len(b), None), (None, b.shape[1])
            source = PETSc.Mat().createDense(sizes, comm=self.matrix.comm)
            owned.callback(source.destroy)
            source.getDenseArray()[:] = b * self._row_scales[:, None]
            source.assemble()
            owned.callback((target := source.duplicate()).destroy)
            self.ksp.matSolve(source, target)
            return np.asarray(target.getDenseArray() * self._column_scales[:, None])

    def _solve_once(self, b: Array, transposed: bool) -> Array:
        source, target = self._vectors
        if transposed:
            solve, before, after = self.ksp.solveTranspose, self._column_scales, self._row_scales
        else:
            solve, before, after = self.ksp.solve, self._row_scales, self._column_scales
        source.array[self._layout.is_free] = b * before
        solve(source, target)
        reason = self.ksp.getConvergedReason()
        # A user who limits the inner iterations asks for an inexact preconditioner.
        limited = reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
        rtol = self.ksp.getTolerances()[0]
        if reason < 0 and not (limited and rtol >= _INEXACT_TOLERANCE):
            hint = ". Is A(ξ) singular for some ξ?" if self.is_exact else ""
            if self._layout.is_mixed:
                hint = f". The problem is mixed. {advice_for_mixed(PREFIX, self._layout)}"
            raise ConvergenceError(f"a spatial solve did not converge: {reason_name(reason)}{hint}")
        return np.asarray(target.array_r[self._layout.is_free] * after)

    def destroy(self) -> None:
        self._owned.close()


def reason_name(reason: int, reasons: type = PETSc.KSP.ConvergedReason) -> str:
    names = vars(reasons)
    return next((name for name, value in names.items() if value == reason), str(reason))
