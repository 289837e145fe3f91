"""The two kinds of method. A new one writes `equations` or `fit`, and then serves every model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.polynomials.basis import Basis, Margin
from slspg.solvers.linalg.dense import spd_inverse

if TYPE_CHECKING:
    from slspg.solvers.equations.base import Equations, Expectations
    from slspg.solvers.methods.problem import Problem
    from slspg.solvers.points.reference import Reference


class Method(ABC):
    """A weighting M. Its traits come first: nothing else in the code tests a method's name."""

    # Its name in the paper, and the error that it minimises.
    label: ClassVar[str]
    measure: ClassVar[str]
    # What it needs besides A and b.
    needs_outputs: ClassVar[bool] = False
    needs_weighting: ClassVar[bool] = False
    # The highest power of A and b whose expectation must exist.
    highest_moment: ClassVar[int] = 1
    is_coupled: ClassVar[bool] = False
    # The entries of a block of T₁ over those of A, for the memory of a MATNEST.
    block_fill: ClassVar[int] = 0
    # What else to do than raise the degree, if the spot check finds a large error.
    advice: ClassVar[str] = ""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def estimate(self, coefficients: Array, basis: Basis, margin: Margin) -> tuple[float, Array]:
        """Return the method's own η in a steady problem, and each mode of the margin's part in it.

        By default both come from deterministic solves.
        """
        reference = self.problem.reference()
        errors, _ = reference.errors(lambda points: coefficients @ basis(points).T, definite=False)
        return errors.get(self.measure, 0.0), self.squared_norms(reference.project(margin))

    def error_modes(self, coefficients: Array, basis: Basis, modes: Basis) -> Array:
        """Return an estimate of E[(u − ũ)·ψ_α], with a column for each of the modes α."""
        exact = self.problem.reference().project(modes)
        return np.asarray(exact - modes.adopt(coefficients, basis))

    def squared_norms(self, columns: Array) -> Array:
        """Return ‖M·A·v‖² for each column v."""
        return self.problem.column_products(columns, columns)

    @property
    def gives_solution(self) -> bool:
        """Whether ũ approximates u, and not only its outputs."""
        return True


class SampleMethod(Method):
    """M holds A⁻¹, so the method works on the exact solution, which deterministic solves give."""

    def reference(self) -> Reference:
        """Return what `fit` gets in a steady problem."""
        return self.problem.reference()

    @abstractmethod
    def fit(self, solution: Reference, basis: Basis) -> Array:
        """Return the coefficients U, as a linear function of the exact solution.

        In a transient problem this is asked at every step, of u and perhaps of ∂u/∂t. It must then
        ask for the same samples each time, since their trajectories go along with the run.

        Args:
            solution: Gives u at any samples, or its projection E[u·ψᵀ].
            basis: The n_ψ orthonormal polynomials.

        Returns:
            Shape (n_local, n_ψ), for this rank's free nodes.
        """


class CoupledMethod(Method):
    """T₁ couples the modes, and the plan's algebra solves for them all at once."""

    is_coupled = True

    def expectations(self) -> Expectations:
        """Return those that `equations` gets: of A and b, or of MA and Mb."""
        return self.problem.expectations()

    @abstractmethod
    def equations(self, expectations: Expectations, basis: Basis) -> Equations:
        """Return T₁ū = T₂.

        Args:
            expectations: Those of a linear problem. For a nonlinear one they are of its
                linearisation at the iterate, and for a transient one of a stage.
            basis: The n_ψ orthonormal polynomials.
        """

    def error_modes(self, coefficients: Array, basis: Basis, modes: Basis) -> Array:
        """Return A⁻¹ times the residual, with A(ξ) taken as s(ξ)·A₀."""
        expectations = self.problem.expectations()
        residual = expectations.residual_modes(coefficients, basis, modes)
        errors = expectations.mean_solver(None).solve(residual)
        scales = expectations.scale_moments(modes)
        return errors if scales is None else np.asarray(errors @ spd_inverse(scales))
