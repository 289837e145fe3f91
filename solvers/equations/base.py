"""The interface of expectations, and the equations T₁ū = T₂ that they give on a basis.

In the paper (section 5), T₁ = E[ψψᵀ ⊗ AᵀMᵀMA] and T₂ = E[ψ ⊗ AᵀMᵀMb]. Here ū is stored as a matrix
U of n_x × n_ψ, of which a rank holds its own rows, and T₂ likewise. The paper misprints MᵀM in T₁.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.chaos.rules.samples import SampleRules
from slspg.solvers.equations.march import State
from slspg.solvers.errors import ConvergenceError
from slspg.solvers.linalg.matnest import NestBlocks
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.linalg.norms import EPSILON, round_off, row_squares
from slspg.solvers.model.assembled import AssembledSystem, shared
from slspg.solvers.model.separation.separator import Separator
from slspg.solvers.settings import Weighting
from slspg.solvers.spatial import SpatialSolver
from slspg.solvers.spatial.regularity import SingularError

# E[s·ψψᵀ] is dense, so it is not formed for more modes than this.
MOST_DENSE_MODES = 2500
# So many samples tell apart rows whose scales vary in different ways.
FEATURE_POINTS = 32

# Takes the iteration, the residual's norm, and a collective function that gives the iterate U.
Monitor = Callable[[int, float, Callable[[], Array]], None]


def features_of(scales: Array) -> Array:
    """Return `Equations.row_features`, from each row's s_i at some samples."""
    return np.asarray(np.log(np.abs(scales) + 1e-2) / np.sqrt(scales.shape[1]))


class Expectations(ABC):
    """The expectations of one system A and b, or of a weighted one, MA and Mb.

    A₀ is E[A], and the scale s(ξ) makes s(ξ)·A₀ the multiple of A₀ that is nearest to A(ξ).
    """

    model: AssembledSystem
    # Where the model is not linear and steady, its Jacobian at this state stands for A.
    state: State | None = None
    # Whether they are sums over the samples of one basis's rules.
    uses_points: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def of(cls, separator: Separator, rules: SampleRules) -> Expectations:
        """Return the expectations of A and b, for the model of the `separator`.

        Args:
            separator: The source of separated forms. Expectations that use one serve every basis
                within its `largest`.
            rules: The samples and weights of one basis, for expectations that are sums over them.
        """

    @classmethod
    def of_weighted(
        cls,
        separator: Separator,
        rules: SampleRules,
        weighting: Weighting,
        plain: Callable[[], Expectations],
    ) -> Expectations:
        """Return the expectations of MA and Mb, for the `weighting` M.

        `plain` gives the expectations of A and b, from which M may be made. The other arguments are
        the same as for `of`.
        """
        raise TypeError(f"{cls.__name__} take no weighting")

    @abstractmethod
    def galerkin_equations(self, basis: Basis) -> Equations:
        """Return the equations of stochastic Galerkin (the paper, section 2.2).

        Args:
            basis: The n_ψ orthonormal polynomials ψ, which are both trial and test functions.

        Returns:
            The equations with T₁ = E[ψψᵀ ⊗ A] and T₂ = E[ψ ⊗ b].
        """

    @abstractmethod
    def least_squares_equations(self, basis: Basis) -> Equations:
        """Return the normal equations for the ũ that minimises E‖b − Aũ‖² (the paper, section 3).

        Args:
            basis: The n_ψ orthonormal polynomials ψ in which ũ is expanded.

        Returns:
            The equations with T₁ = E[ψψᵀ ⊗ AᵀA] and T₂ = E[ψ ⊗ Aᵀb].
        """

    @abstractmethod
    def residual_squares(self, coefficients: Array, basis: Basis) -> Array:
        """Return E‖b − Aũ‖² and E‖b‖², for the expansion ũ = U·ψ.

        Args:
            coefficients: This rank's rows of U, of shape (n_local, n_ψ).
            basis: The n_ψ polynomials ψ.

        Returns:
            Shape (2, k), on every rank, with a row for each of the two. Sampled expectations may
            give k independent estimates, and otherwise k is 1.
        """

    @abstractmethod
    def residual_modes(self, coefficients: Array, basis: Basis, modes: Basis) -> Array:
        """Return E[(b − Aũ)·ψ_α] for some modes α, and the expansion ũ = U·ψ.

        Args:
            coefficients: This rank's rows of U, of shape (n_local, n_ψ).
            basis: The n_ψ polynomials ψ.
            modes: The polynomials ψ_α, which may lie outside the basis.

        Returns:
            This rank's rows of the residual, with a column for each of the `modes`.
        """

    @abstractmethod
    def product_modes(self, coefficients: Array, basis: Basis, modes: Basis) -> Array:
        """Return E[Aũ·ψ_α] for some modes α, and the expansion ũ = U·ψ.

        Args:
            coefficients: This rank's rows of U, of shape (n_local, n_ψ).
            basis: The n_ψ polynomials ψ.
            modes: The polynomials ψ_α, which may lie outside the basis.

        Returns:
            This rank's rows of the product, with a column for each of the `modes`.
        """

    @abstractmethod
    def mean(self) -> MatrixStack:
        """Return the mean matrix A₀ = E[A], as a stack of one matrix with this rank's rows."""

    @abstractmethod
    def scale_moments(self, basis: Basis) -> Array | None:
        """Return E[s·ψψᵀ], with which E[s·ψψᵀ] ⊗ A₀ approximates E[ψψᵀ ⊗ A].

        Args:
            basis: The n_ψ polynomials ψ.

        Returns:
            Shape (n_ψ, n_ψ), on every rank, or None if the identity is to stand for it. That is so
            if s is nearly constant, with over `MOST_DENSE_MODES` modes, and for sums over samples.
        """

    @shared("factorise")
    def mean_solver(self, rtol: float | None) -> SpatialSolver:
        """Return a solver for A₀. `rtol` is as for `Spatial.solver`."""
        mean = self.mean()
        if rtol is not None and self.mean_solver(None).is_exact:
            return self.mean_solver(None)
        return self.model.spatial(mean).solver(mean.values, rtol)

    def round_off(self, coefficients: Array) -> Array:
        """Return a column with the round-off that solves with A₀ leave at each node of ũ."""
        mean, sizes = self.mean(), np.sqrt(row_squares(coefficients))[:, None]
        if mean.pattern.is_square:
            with suppress(SingularError, ConvergenceError):
                return round_off(mean.pattern, mean.values, self.mean_solver(None).solve, sizes)
        return np.asarray(100 * EPSILON * sizes)


@dataclass(frozen=True)
class RightHandSide:
    """A T₂ in the coordinates of Y, with the two functions of Y that depend on it."""

    values: Array
    # Takes Y to T₂ − T₁·Y.
    defect: Callable[[Array], Array]
    # Takes Y to U.
    coefficients: Callable[[Array], Array]
    # For a sampled rule: whether the last defect was much of the whole residual there. The error
    # is then the solver's, and not that of the basis.
    is_unsolved: Callable[[], bool] = bool
    # Where the defect is summed from b itself: T₂ with each entry of b times a random number. Its
    # size sets the round-off of the defect, even if T₂ cancels, as for a load of mean zero.
    scrambled: Callable[[np.random.Generator], Array] | None = None


class Equations(ABC):
    """The equations T₁·Y = T₂ of one method for one linear model, on one basis.

    The unknown Y has this rank's free rows and `width` columns, and U = Y·transformᵀ. For a
    nonlinear model, the equations of its linearisation at ũ give the step of Newton's method. For a
    transient one, those of a stage do. Every method is collective.

    With one variable, `transform` goes over to the polynomials that are orthonormal under the law
    weighted by ‖A(ξ)‖, or by its square for least squares, and cardinal at its Gauss nodes z_k.
    High degrees are far too ill-conditioned without it. With more variables it is None, and Y = U.
    """

    expectations: Expectations
    basis: Basis
    # Whether T₁ holds AᵀA, and not A.
    is_least_squares: bool
    is_symmetric: bool
    transform: Array | None = None
    # With a transform, the matrices A(z_k)/‖A(z_k)‖.
    collocation: Callable[[], MatrixStack] | None = None
    # The inverse of a weighting that is applied by solves, and so is not among the terms.
    inverse_weight: MatrixStack | None = None
    # A user's weighting may have a null space.
    may_be_singular = False
    # Whether `blocks` can form T₁.
    has_blocks = False
    # The fraction of the basis's error that a rule adds, if it is a sampled one. Solving far more
    # accurately than that gains nothing.
    error_fraction: float | None = None

    @abstractmethod
    def apply(self, y: Array, out: Array) -> None:
        """Write the product T₁·y into `out`.

        Args:
            y: This rank's rows of an unknown, of shape (n_local, width).
            out: An array of the same shape, which is overwritten.
        """

    def apply_roughly(self, y: Array, out: Array) -> None:
        """Apply T₁ to about six digits, if that is faster. The true residual must then decide."""
        self.apply(y, out)

    @abstractmethod
    def load(self) -> Array:
        """Return the system's own right-hand side T₂, in the coordinates of Y.

        Returns:
            Shape (n_local, width). Without a `transform`, column i is E[ψ_i·b] for Galerkin, and
            E[ψ_i·Aᵀb] for least squares.
        """

    @abstractmethod
    def scale_moments(self) -> Array | None:
        """Return the factor S in T₁ ≈ S ⊗ A₀, or in T₁ ≈ S ⊗ A₀ᵀA₀ for least squares.

        S is E[s·ψψᵀ], or E[s²·ψψᵀ] for least squares, with the scale s(ξ) of `Expectations`.

        Returns:
            Shape (width, width), in the coordinates of Y and on every rank. None stands for the
            identity.
        """

    def row_features(self) -> Array | None:
        """Return numbers for each row i that say how s_i(ξ) = ⟨row i of A, row i of A₀⟩ varies.

        The distance between two rows' numbers is about the relative distance between their s_i. The
        result is None if that is not known.
        """
        return None

    def row_scale_moments(self, averaging: sparse.csr_array) -> list[Array]:
        """Return E[s²·ψψᵀ] for each average s of the s_i, with weights in a row of `averaging`."""
        raise TypeError(f"{type(self).__name__} have no scales for their rows")

    def coarser(self) -> Equations | None:
        """Return far cheaper equations on a part of the basis, which give a good first guess."""
        return None

    def blocks(self) -> NestBlocks:
        """Return T₁ as explicit blocks, one for each pair of modes."""
        raise TypeError(f"{type(self).__name__} are matrix-free")

    @property
    def width(self) -> int:
        return len(self.basis)

    def to_unknown(self, coefficients: Array) -> Array:
        """Return the unknown Y for the coefficients U."""
        if self.transform is None:
            return coefficients
        return np.ascontiguousarray(np.linalg.solve(self.transform, coefficients.T).T)

    def right_hand_side(self, load: Array | None = None) -> RightHandSide:
        """Return the system's own T₂, or another one with a column for each ψ_i."""
        if load is None:
            load = self.load()
        elif self.transform is not None:
            load = load @ self.transform
        return RightHandSide(load, partial(self._defect, load), self._to_coefficients)

    def _to_coefficients(self, y: Array) -> Array:
        return y if self.transform is None else y @ self.transform.T

    def _defect(self, load: Array, y: Array) -> Array:
        image = np.empty_like(y)
        self.apply(y, image)
        return np.subtract(load, image, out=image)
