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
# A singular AᵀA gets this fraction of its largest diagonal entry added to the diagonal. That is far
# above round-off, and changes only the preconditioner.
_SINGULAR_SHIFT = 1e-4


class Preconditioner:
    """A preconditioner P = S ⊗ K for T₁, whose inverse takes a block R to K⁻¹·R·S⁻¹.

    K is a spatial matrix A, or AᵀA for least squares, and S couples the modes. A subclass overrides
    `matrices` or `coupling`. P must approximate T₁ in magnitude too, since P⁻¹ times the residual
    serves as the estimate of the error. This class itself is I ⊗ K, and takes blocks of any width.

    Args:
        equations: The coupled equations.
        rtol: The relative tolerance of iterative spatial solves, if they must be better than the
            default.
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
        """Return the spatial matrix A of all the modes, or one matrix for each mode."""
        return self.equations.expectations.mean()

    def coupling(self) -> Array | None:
        """Return S, of shape (n_ψ, n_ψ), or None for the identity."""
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
        """Return each AᵀA, plus `shift` times its largest diagonal entry on the diagonal."""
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
        """Write P⁻¹·R into `out`. Collective.

        Args:
            r: This rank's rows of R, with a column for each mode of the equations' unknown Y.
            out: A C-ordered array of the same shape.
        """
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
        """Free the spatial solver, unless it is the mean's, which others share."""
        if self._owned:
            self._owned.destroy()


class Mean(Preconditioner):
    """The mean-based preconditioner of Powell and Elman: I ⊗ A₀ in the chaos basis."""

    def coupling(self) -> Array | None:
        transform = self.equations.transform
        return None if transform is None else transform.T @ transform


class Kronecker(Preconditioner):
    """Ullmann's preconditioner E[s·ψψᵀ] ⊗ A₀, where s(ξ)·A₀ is the multiple nearest to A(ξ)."""

    def coupling(self) -> Array | None:
        return self.equations.scale_moments()


class Collocation(Preconditioner):
    """A preconditioner that solves for mode k of Y with A(z_k)/‖A(z_k)‖.

    The z_k are the nodes of `Equations.transform`.
    """

    needs_one_variable = True

    def matrices(self) -> MatrixStack:
        assert self.equations.collocation is not None
        return self.equations.collocation()
