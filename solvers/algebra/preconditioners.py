"""Preconditioners for the normal equations, each a spatial solve for every mode."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc
from scipy import linalg, sparse

from slspg.solvers.arrays import Array
from slspg.solvers.expectations.base import Equations
from slspg.solvers.linalg.kronecker_sum import KroneckerSum
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.linalg.pattern import local_rows
from slspg.solvers.spatial import SpatialSolver
from slspg.solvers.spatial.regularity import SingularError

# Two multigrid cycles are no robust inverse of AᵀA, so its solves iterate to this tolerance.
_INNER_RTOL = 1e-3
_SINGULAR_SHIFT = 1e-4


def spd_inverse(matrix: Array) -> Array:
    """The inverse of a symmetric matrix, with its eigenvalues made safely positive."""
    scales = 1 / np.sqrt(np.maximum(np.abs(np.diag(matrix)), 1e-300))
    values, vectors = linalg.eigh(matrix * scales * scales[:, None])
    root = scales[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-14 * values.max()))
    return np.asarray(root @ root.T)


class Preconditioner:
    """R ↦ K⁻¹·R·S⁻¹, where K is a spatial matrix A, or AᵀA for power 2, and S couples the modes."""

    name: str

    def __init__(self, equations: Equations) -> None:
        self.equations, self._workspace = equations, equations.model.workspace
        self._owned: SpatialSolver | None = None
        self._steps = "N" if equations.power == 1 else "TN"
        self._rtol = None if equations.power == 1 else _INNER_RTOL
        self.solver = self._spatial_solver()
        coupling = self.coupling()
        self._inverse = None if coupling is None else spd_inverse(coupling)

    def matrices(self) -> MatrixStack:
        """The spatial matrix of all the modes, or one for each."""
        return self.equations.model.mean()

    def coupling(self) -> Array | None:
        """S, or None for the identity."""
        return None

    def _spatial_solver(self) -> SpatialSolver:
        model, matrices = self.equations.model, self.matrices()
        try:
            if matrices.pattern.is_square and matrices is model.mean():
                return model.mean_solver(self._rtol)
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
        spatial = self._workspace.spatial(matrices)
        self._owned = self._workspace.ledger.timed(
            "factorise", lambda: spatial.solver(matrices.values, self._rtol)
        )
        return self._owned

    def _normal(self, matrices: MatrixStack, shift: float) -> MatrixStack:
        products = []
        for values in matrices.values.T:
            matrix = matrices.pattern.to_petsc(values)
            normal = matrix.transposeMatMult(matrix)
            rows, first = local_rows(normal), normal.getOwnershipRange()[0]
            size = shift * normal.getDiagonal().max()[1]
            products.append(rows + size * sparse.eye_array(*rows.shape, k=first, format="csr"))
            for owned in (matrix, normal):
                owned.destroy()
        return self._workspace.stack(products)

    def apply(self, r: Array, out: Array) -> None:
        if self._inverse is not None:
            r = np.matmul(r, self._inverse, out=out)
        inverse_weight = self.equations.inverse_weight
        if inverse_weight is None:
            self.solver.solve(r, out, self._steps)
            return
        weight = KroneckerSum(inverse_weight, sparse.eye_array(r.shape[1], format="csr"))
        inner = self.solver.solve(r, steps="T")
        weight.adjoint([(slice(0, len(inner)), inner)], out)
        self.solver.solve(weight.apply(out), out)

    def destroy(self) -> None:
        if self._owned:
            self._owned.destroy()


class Mean(Preconditioner):
    """I ⊗ A₀, in the chaos basis."""

    name = "mean"

    def coupling(self) -> Array | None:
        change = self.equations.change
        return None if change is None else change.T @ change


class Kronecker(Preconditioner):
    """E[sᵉψψᵀ] ⊗ A₀, where s(ξ)·A₀ is the multiple of A₀ nearest to A(ξ)."""

    name = "kronecker"

    def coupling(self) -> Array | None:
        return self.equations.size_moments()


class Collocation(Preconditioner):
    """Mode k solves with A(z_k)/s(z_k), at the Gauss nodes z_k of the law weighted by sᵉ."""

    name = "collocation"

    def matrices(self) -> MatrixStack:
        assert self.equations.collocation is not None
        return self.equations.collocation()


def _automatic(equations: Equations) -> Preconditioner:
    mean = equations.model.mean()
    if equations.collocation is not None:
        capacity = equations.model.workspace.spatial(mean).capacity if mean.pattern.is_square else 0
        # One factor that fits beats a multigrid hierarchy for each mode.
        if capacity == 0 or capacity >= len(equations.basis):
            return Collocation(equations)
    return Kronecker(equations)


PRECONDITIONERS: dict[str, Callable[[Equations], Preconditioner]] = {
    "auto": _automatic,
    **{kind.name: kind for kind in (Mean, Kronecker, Collocation)},
}


class PetscPreconditioner:
    """The context of a PETSc PC of type `python`."""

    def __init__(
        self, preconditioner: Preconditioner, apply: Callable[[PETSc.Vec, PETSc.Vec], None]
    ) -> None:
        self._preconditioner, self._apply = preconditioner, apply

    def apply(self, _: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec) -> None:
        self._apply(r, z)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"  slspg preconditioner: {self._preconditioner.name}\n")
        self._preconditioner.solver.view(viewer)
