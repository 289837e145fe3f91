"""The interface of a method, and what those that solve coupled equations share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.polynomials.basis import Basis, Margin
from slspg.solvers.linalg.dense import spd_inverse
from slspg.solvers.methods.solution import Solution

if TYPE_CHECKING:
    from slspg.solvers.algebra.base import Monitor
    from slspg.solvers.equations.base import Equations
    from slspg.solvers.methods.problem import Problem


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
    # Whether it uses the coupled solver. Otherwise it solves at points, and keeps those solutions.
    is_coupled: ClassVar[bool] = False
    # The entries of a block of T₁ over those of A, for the memory of a MATNEST.
    block_fill: ClassVar[int] = 0
    # What else to do than raise the degree, if the spot check finds a large error.
    advice: ClassVar[str] = ""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def solve(self, basis: Basis, start: Array | None, monitor: Monitor | None) -> Solution:
        """The minimiser in this basis. An iteration begins at `start`, and calls the `monitor`."""

    @abstractmethod
    def estimate(self, coefficients: Array, basis: Basis, margin: Margin) -> tuple[float, Array]:
        """An estimate of the method's own η, and how much of it each mode of the margin holds."""

    @abstractmethod
    def error_modes(self, coefficients: Array, basis: Basis, modes: Basis) -> Array:
        """An estimate of E[(u − ũ)·ψ_α], with a column for each of the modes α."""

    @property
    def gives_solution(self) -> bool:
        """Whether ũ approximates u, and not only its outputs."""
        return True


class CoupledMethod(Method):
    """T₁ couples the modes, and the plan's algebra solves for them all at once."""

    is_coupled = True

    @abstractmethod
    def equations(self, basis: Basis) -> Equations:
        """T₁ū = T₂."""

    def solve(self, basis: Basis, start: Array | None, monitor: Monitor | None) -> Solution:
        return self.problem.solve(self.equations(basis), start, monitor)

    def error_modes(self, coefficients: Array, basis: Basis, modes: Basis) -> Array:
        """A⁻¹ times the residual, with A(ξ) taken as s(ξ)·A₀."""
        expectations = self.problem.expectations()
        residual = expectations.residual_modes(coefficients, basis, modes)
        errors = expectations.mean_solver(None).solve(residual)
        scales = expectations.scale_moments(modes)
        return errors if scales is None else np.asarray(errors @ spd_inverse(scales))
