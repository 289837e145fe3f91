"""Preconditioners for T₁, each a spatial solve for every mode."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.equations.base import Equations
from slspg.solvers.linalg.dense import spd_inverse
from slspg.solvers.linalg.kronecker_sum import KroneckerSum
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.linalg.pattern import local_rows
from slspg.solvers.spatial import SpatialSolver
from slspg.solvers.spatial.regularity import SingularError

# Two multigrid cycles are no robust inverse of AᵀA, so its solves iterate to this tolerance.
_INNER_RTOL = 1e-3
_SINGULAR_SHIFT = 1e-4


class Preconditioner:
    """P⁻¹ takes R to K⁻¹·R·S⁻¹, both this rank's rows by the modes of Y. So P = S ⊗ K.

    K is a spatial matrix A, or AᵀA for least squares, and S couples the modes. A subclass gives
    `matrices` or `coupling`. P must approximate T₁ in size too, since it also estimates the error.

    This class itself is I ⊗ K, and takes blocks of any width. `rtol` is that of spatial solves
    that iterate, if they must be better than the default.
    """

    needs_one_variable: ClassVar[bool] = False

    def __init__(self, equations: Equations, rtol: float | None = None) -> None:
        self.equations, self._model = equations, equations.expectations.model
        self._owned: SpatialSolver | None = None
        self._steps = "TN" if equations.is_least_squares else "N"
        self._rtol = rtol or (_INNER_RTOL if equations.is_least_squares else None)
        self.solver = self._spatial_solver()
        coupling = self.coupling()
        self._inverse = None if coupling is None else spd_inverse(coupling)

    def matrices(self) -> MatrixStack:
        """The spatial matrix of all the modes, or one for each."""
        return self.equations.expectations.mean()

    def coupling(self) -> Array | None:
        """S, or None for the identity."""
        return None

    def _spatial_solver(self) -> SpatialSolver:
        expectations, matrices = self.equations.expectations, self.matrices()
        try:
            if matrices.pattern.is_square and matrices is expectations.mean():
                return expectations.mean_solver(self._rtol)
            if matrices.pattern.is_square:
                return self._factorise(matrices)
        except SingularError:
            if not self.equations.may_be_singular:
                raise
        # A weighting that is rectangular or singular leaves only the normal matrix to solve with.
        self._steps = "N"
        try:
            return self._factorise(self._normal(matrices, 0.0))
        except SingularError:
            return self._factorise(self._normal(matrices, _SINGULAR_SHIFT))

    def _factorise(self, matrices: MatrixStack) -> SpatialSolver:
        spatial = self._model.spatial(matrices)
        self._owned = self._model.ledger.timed(
            "factorise", lambda: spatial.solver(matrices.values, self._rtol)
        )
        return self._owned

    def _normal(self, matrices: MatrixStack, shift: float) -> MatrixStack:
        """AᵀA for each matrix, plus this share of its largest entry on the diagonal."""
        products = []
        for values in matrices.values.T:
            matrix = matrices.pattern.to_petsc(values)
            normal = matrix.transposeMatMult(matrix)
            rows, first = local_rows(normal), normal.getOwnershipRange()[0]
            diagonal = normal.getDiagonal()
            size = shift * diagonal.max()[1]
            products.append(rows + size * sparse.eye_array(*rows.shape, k=first, format="csr"))
            for owned in (matrix, normal, diagonal):
                owned.destroy()
        return self._model.stack(products)

    def apply(self, r: Array, out: Array) -> None:
        if self._inverse is not None:
            r = np.matmul(r, self._inverse, out=out)
        inverse_weight = self.equations.inverse_weight
        if inverse_weight is None:
            self.solver.solve(r, out, self._steps)
            return
        # With M = A₀⁻¹ and K = AᵀMᵀMA, the inverse is A⁻¹·A₀·A₀ᵀ·A⁻ᵀ.
        weight = KroneckerSum(inverse_weight, sparse.eye_array(r.shape[1], format="csr"))
        inner = self.solver.solve(r, steps="T")
        weight.adjoint([(slice(0, len(inner)), inner)], out)
        self.solver.solve(weight.apply(out), out)

    def destroy(self) -> None:
        if self._owned:
            self._owned.destroy()


class Mean(Preconditioner):
    """I ⊗ A₀, in the chaos basis: the mean-based preconditioner of Powell and Elman."""

    def coupling(self) -> Array | None:
        transform = self.equations.transform
        return None if transform is None else transform.T @ transform


class Kronecker(Preconditioner):
    """E[s·ψψᵀ] ⊗ A₀, after Ullmann, where s(ξ)·A₀ is the multiple of A₀ nearest to A(ξ)."""

    def coupling(self) -> Array | None:
        return self.equations.scale_moments()


class Collocation(Preconditioner):
    """Mode k of Y solves with A(z_k)/‖A(z_k)‖, at the nodes z_k of `Equations.transform`."""

    needs_one_variable = True

    def matrices(self) -> MatrixStack:
        assert self.equations.collocation is not None
        return self.equations.collocation()
