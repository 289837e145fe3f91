"""The normal equations T₁·ū = T₂ of a weighting, on a basis, and the models that give them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.basis import Basis
from slspg.solvers.errors import ConvergenceError
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.linalg.norms import EPSILON, round_off, row_squares
from slspg.solvers.spatial import SpatialSolver
from slspg.solvers.spatial.regularity import SingularError
from slspg.solvers.workspace import Workspace, shared

if TYPE_CHECKING:
    from petsc4py import PETSc


class Expectations(ABC):
    """The expectations of one system, or of that system times a weighting's matrix."""

    workspace: Workspace

    @abstractmethod
    def equations(self, power: int, basis: Basis) -> Equations:
        """T₁ = E[ψψᵀ ⊗ A] for power 1, and E[ψψᵀ ⊗ AᵀA] for power 2."""

    @abstractmethod
    def misfit(self, coefficients: Array, basis: Basis) -> tuple[float, float]:
        """E‖b − Aũ‖² and E‖b‖²."""

    @abstractmethod
    def mean(self) -> MatrixStack:
        """A₀ = E[A]."""

    @abstractmethod
    def residual_modes(self, coefficients: Array, basis: Basis, modes: Basis) -> Array:
        """E[(b − Aũ)·ψ_α] for each of the modes."""

    @abstractmethod
    def size_moments(self, basis: Basis) -> Array | None:
        """E[s·ψψᵀ] for the size s = ⟨A, A₀⟩/⟨A₀, A₀⟩, or None if s is nearly constant."""

    @shared("factorise")
    def mean_solver(self, rtol: float | None) -> SpatialSolver:
        mean = self.mean()
        return self.workspace.spatial(mean).solver(mean.values, rtol)

    def round_off(self, coefficients: Array) -> Array:
        """A column with the round-off of an expansion at each node, as solves with A₀ have it."""
        mean, sizes = self.mean(), np.sqrt(row_squares(coefficients))[:, None]
        if mean.pattern.is_square:
            with suppress(SingularError, ConvergenceError):
                return round_off(mean.pattern, mean.values, self.mean_solver(None).solve, sizes)
        return np.asarray(100 * EPSILON * sizes)


class Equations(ABC):
    """The unknown is Y, with U = Y·changeᵀ.

    With one variable, `change` makes E[sᵉ·ψψᵀ] the identity and E[sᵉ·ξ·ψψᵀ] diagonal, for e the
    power. High degrees are far too ill-conditioned without it. Otherwise it is None.
    """

    model: Expectations
    basis: Basis
    power: int
    is_symmetric: bool
    change: Array | None = None
    # With a change, the matrices A(z_k)/s(z_k) at the diagonal's entries z_k.
    collocation: Callable[[], MatrixStack] | None = None
    # The inverse of a weighting that is applied by solves, and is not part of the model's matrices.
    inverse_weight: MatrixStack | None = None
    may_be_singular = False

    @abstractmethod
    def apply(self, y: Array, out: Array) -> None:
        """T₁·y."""

    @abstractmethod
    def load(self) -> Array:
        """T₂."""

    @abstractmethod
    def size_moments(self) -> Array | None:
        """E[sᵉ·ψψᵀ] in the coordinates of Y, or None if it is nearly the identity."""

    def defect(self, y: Array, load: Array) -> Array:
        """T₂ − T₁·y, given T₂."""
        image = np.empty_like(y)
        self.apply(y, image)
        return np.subtract(load, image, out=image)

    def blocks(self) -> list[list[PETSc.Mat | None]]:
        """T₁ as explicit blocks, one for each pair of modes."""
        raise TypeError(f"{type(self).__name__} are matrix-free")

    @property
    def width(self) -> int:
        """The number of columns of Y."""
        return len(self.basis)

    def to_unknown(self, coefficients: Array) -> Array:
        if self.change is None:
            return coefficients
        return np.ascontiguousarray(np.linalg.solve(self.change, coefficients.T).T)

    def to_coefficients(self, y: Array) -> Array:
        return y if self.change is None else y @ self.change.T
