"""Spatial solves by a PETSc KSP with the prefix `spatial_`: pivoting, multigrid or any other."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from slspg.solvers.chaos.common import Array, ConvergenceError, InputError

PREFIX = "spatial_"
# PETSc's codes for what is unsupported, out of range, of unknown type, or missing.
_OPTION_ERRORS = (56, 62, 63, 65, 73, 75, 86, 92)
_DIRECT = ("lu", "cholesky", "redundant", "svd", "qr")
# With MUMPS's own 0.01, a well-conditioned matrix can lose four digits.
_PIVOT_THRESHOLD = 0.1


@contextmanager
def refusing_bad_options() -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        if error.ierr not in _OPTION_ERRORS:
            raise
        detail = str(error).strip().splitlines()[-1].partition("] ")[2]
        raise InputError(f"PETSc cannot solve with these options: {detail}") from None


class SingularError(InputError):
    """A(ξ) has no inverse."""


def singular() -> SingularError:
    return SingularError(
        "the problem is singular: A(ξ) has no inverse. A PDE needs a Dirichlet boundary or a "
        "reaction, as Neumann conditions alone do not fix the level of the solution"
    )


class PetscSolve:
    """Solves with one matrix, which it then owns.

    An iterative solve goes to the relative residual `rtol`. With None it is one multigrid cycle.
    """

    def __init__(
        self, matrix: PETSc.Mat, symmetric: bool, direct: bool, rtol: float | None
    ) -> None:
        self.matrix, self.symmetric = matrix, symmetric
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
        self.is_definite = symmetric and matrix.getDiagonal().min()[1] > 0
        self.ksp = ksp = PETSc.KSP().create(matrix.comm)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(matrix)
        options = PETSc.Options(PREFIX)
        kind = options.getString("pc_type", "lu" if direct else "gamg")
        if kind in _DIRECT or rtol is None:
            ksp.setType("preonly")
        else:
            ksp.setType("cg" if self.is_definite else "gmres")
            # KSP tests the preconditioned residual, which the true one can exceed by far.
            ksp.setTolerances(rtol=max(rtol**2, min(rtol, 1e-13)), max_it=2000)
        with refusing_bad_options():
            ksp.pc.setType(kind)
            if kind in ("lu", "cholesky") and PETSc.Sys.hasExternalPackage("mumps"):
                ksp.pc.setFactorSolverType("mumps")
            ksp.setFromOptions()
            if kind in ("lu", "cholesky") and ksp.pc.getFactorSolverType() == "mumps":
                ksp.pc.setFactorSetUpSolverType()
                ksp.pc.getFactorMatrix().setMumpsCntl(1, _PIVOT_THRESHOLD)
            ksp.setUp()
        self.is_linear = ksp.getType() == "preonly"
        self._vectors = matrix.createVecs()
        if kind in _DIRECT:
            self._refuse_if_singular()
        elif self.is_linear and rtol is not None and rtol < 1e-9:
            raise InputError(
                f"-{PREFIX}ksp_type preonly with -{PREFIX}pc_type {kind} does not solve the "
                "spatial systems, as reference solutions need"
            )

    def _refuse_if_singular(self) -> None:
        known, b = self._vectors
        known.array[:] = np.random.default_rng(0).uniform(1, 2, known.getLocalSize())
        self.matrix.mult(known, b)
        x = known.duplicate()
        self.ksp.solve(b, x)
        x.axpy(-1, known)
        if self.ksp.getConvergedReason() < 0 or not x.norm(PETSc.NormType.INFINITY) < 1e-3:
            raise singular()

    def solve(self, b: Array, x: Array, steps: str) -> None:
        """As `Factor.solve`."""
        source, target = self._vectors
        for column in range(b.shape[1]):
            source.array[:] = b[:, column]
            for step in steps:
                transposed = step == "T" and not self.symmetric
                (self.ksp.solveTranspose if transposed else self.ksp.solve)(source, target)
                reason = self.ksp.getConvergedReason()
                # A user who limits the inner iterations asks for an inexact preconditioner.
                limited = reason == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
                if reason < 0 and not (limited and self.ksp.getTolerances()[0] >= 1e-9):
                    raise ConvergenceError(
                        f"a spatial solve did not converge: {reason_name(reason)}"
                    )
                source, target = target, source
            x[:, column] = source.array_r

    def destroy(self) -> None:
        for owned in (self.ksp, self.matrix, *self._vectors):
            owned.destroy()


def reason_name(reason: int) -> str:
    names = vars(PETSc.KSP.ConvergedReason)
    return next((name for name, value in names.items() if value == reason), str(reason))
