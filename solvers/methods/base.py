"""The methods. Each is a weighting M in the one problem: minimise E‖M(b − Aũ)‖² over ũ = Uψ."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from slspg.solvers.algebra.krylov import CoupledSolve, Monitor
from slspg.solvers.algebra.preconditioners import spd_inverse
from slspg.solvers.algebra.schur import reduced
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.basis import Basis
from slspg.solvers.chaos.formula import evaluate
from slspg.solvers.expectations.base import Expectations
from slspg.solvers.expectations.kronecker import EXACT
from slspg.solvers.linalg.row_space import least_correction
from slspg.solvers.methods.problem import SpectralProblem
from slspg.solvers.reference.base import ratio
from slspg.solvers.runtime import parallel


@dataclass(frozen=True)
class Solution:
    coefficients: Array
    iterations: int = 0
    quadrature_error: float = 0.0


class Method(ABC):
    # What to do besides raising the degree, if the spot check finds a large error.
    advice = ""

    def __init__(self, problem: SpectralProblem) -> None:
        self.problem, self.comm = problem, problem.workspace.comm

    @abstractmethod
    def solve(self, basis: Basis, start: Array | None, monitor: Monitor | None) -> Solution:
        """The minimiser in this basis."""

    @abstractmethod
    def estimate(self, coefficients: Array, basis: Basis, margin: Basis) -> tuple[float, Array]:
        """An estimate of the method's own η, and the squared weighted residual of each mode."""

    @abstractmethod
    def error_modes(self, coefficients: Array, basis: Basis, modes: Basis) -> Array:
        """An estimate of E[(u − ũ)·ψ_α] for each of the modes."""

    @property
    def gives_solution(self) -> bool:
        """Whether ũ approximates u, and not only its outputs."""
        return True

    def _squares(self, left: Array, right: Array) -> Array:
        return parallel.total(self.comm, np.einsum("ik,ik->k", left, right))


class _Coupled(Method):
    """The normal equations couple the modes, and a Krylov method solves them."""

    power: int

    def model(self) -> Expectations:
        return self.problem.model()

    def solve(self, basis: Basis, start: Array | None, monitor: Monitor | None) -> Solution:
        equations, settings = self.model().equations(self.power, basis), self.problem.settings
        if (settings.operator, settings.preconditioner) == ("kronecker", "auto"):
            equations = reduced(equations)
        return Solution(*CoupledSolve(equations, settings).solve(start, monitor))

    def error_modes(self, coefficients: Array, basis: Basis, modes: Basis) -> Array:
        """A⁻¹ times the residual, with A(ξ) taken as s(ξ)·A₀."""
        model = self.problem.model()
        errors = model.mean_solver(None).solve(model.residual_modes(coefficients, basis, modes))
        sizes = model.size_moments(modes)
        return errors if sizes is None else np.asarray(errors @ spd_inverse(sizes))


class Galerkin(_Coupled):
    """M = C⁻¹, with A = CCᵀ, so that AᵀMᵀMA = A."""

    power = 1

    def energy(self, coefficients: Array, basis: Basis) -> float:
        """E[ũᵀAũ]."""
        equations = self.model().equations(1, basis)
        y = equations.to_unknown(coefficients)
        image = np.empty_like(y)
        equations.apply(y, image)
        return float(self._squares(y, image).sum())

    def estimate(self, coefficients: Array, basis: Basis, margin: Basis) -> tuple[float, Array]:
        """The error's energy, with A(ξ) taken as s(ξ)·A₀. Without an energy, its ℓ² norm."""
        model, definite = self.model(), self.problem.is_definite()
        residual = model.residual_modes(coefficients, basis, margin)
        error = model.mean_solver(None if definite else EXACT).solve(residual)
        paired = residual if definite else error
        indicators = np.abs(self._squares(paired, error))
        total = indicators.sum()
        whole = Basis(basis.variables, np.concatenate([basis.indices, margin.indices]))
        if definite and (sizes := model.size_moments(whole)) is not None:
            inverse = spd_inverse(sizes)[len(basis) :, len(basis) :]
            total = self._squares(residual @ inverse, error).sum()
            indicators /= np.diag(sizes)[len(basis) :]
        found = (
            self.energy(coefficients, basis)
            if definite
            else self._squares(coefficients, coefficients).sum()
        )
        return ratio(total, found + total) or 0.0, indicators


class Residual(_Coupled):
    """M = I."""

    power = 2
    advice = (
        " If A is ill-conditioned, a small residual allows a large error: 'galerkin' and "
        "'pseudospectral' do not suffer from that"
    )

    def error(self, coefficients: Array, basis: Basis) -> float | None:
        """E‖M(b − Aũ)‖² / E‖Mb‖²."""
        return ratio(*self.model().misfit(coefficients, basis))

    def estimate(self, coefficients: Array, basis: Basis, margin: Basis) -> tuple[float, Array]:
        residual = self.model().residual_modes(coefficients, basis, margin)
        return self.error(coefficients, basis) or 0.0, self._squares(residual, residual)


class Weighted(Residual):
    """The user's M(ξ)."""

    def model(self) -> Expectations:
        return self.problem.weighted_model()


class Pseudospectral(Method):
    """M = A⁻¹. T₁ is the identity, so the modes decouple: U = E[uψᵀ]."""

    error_name = "eta_e"

    def solve(self, basis: Basis, start: Array | None, monitor: Monitor | None) -> Solution:
        reference = self.problem.reference()
        return Solution(reference.project(basis), 0, reference.error)

    def error_modes(self, coefficients: Array, basis: Basis, modes: Basis) -> Array:
        return np.asarray(
            self.problem.reference().project(modes) - modes.adopt(coefficients, basis)
        )

    def _weighted(self, modes: Array) -> Array:
        return self._squares(modes, modes)

    def estimate(self, coefficients: Array, basis: Basis, margin: Basis) -> tuple[float, Array]:
        reference = self.problem.reference()
        errors, _ = reference.errors(coefficients, basis, False)
        return errors.get(self.error_name, 0.0), self._weighted(reference.project(margin))


class Goal(Pseudospectral):
    """M = F·A⁻¹. Only the part of U in the row space of F is determined."""

    error_name = "eta_Q"

    @property
    def gives_solution(self) -> bool:
        return self.problem.settings.minimiser == "nearest"

    def solve(self, basis: Basis, start: Array | None, monitor: Monitor | None) -> Solution:
        problem = self.problem
        space, factors = problem.row_space(), problem.separated().outputs()[0]
        nearest, rank = self.gives_solution, space.vectors.shape[1]
        # The nearest minimiser needs u itself, and otherwise the fewer solves win.
        by_adjoints = not nearest and 0 < rank <= len(problem.system.load) + len(
            problem.system.prescribed
        )
        reference = problem.reference(by_adjoints)
        base = (
            reference.project(basis) if nearest else np.zeros((problem.system.n_local, len(basis)))
        )
        if rank:
            coordinates = self.comm.bcast if by_adjoints else space.coordinates
            coupling, targets = reference.frame(coordinates, factors, basis)
            defects = targets - space.coordinates(base) @ coupling
            base += space.vectors @ least_correction(space.output_rows, coupling, defects)
        return Solution(base, 0, reference.error)

    def _weighted(self, modes: Array) -> Array:
        space, factors = self.problem.row_space(), self.problem.separated().outputs()[0]
        sizes = np.square(evaluate(factors, self.problem.workspace.variables.sample(256))).mean(
            axis=0
        )
        return np.asarray(
            sizes @ np.square(space.output_rows @ space.coordinates(modes)).sum(axis=1)
        )


METHODS: dict[str, type[Method]] = {
    "galerkin": Galerkin,
    "residual": Residual,
    "pseudospectral": Pseudospectral,
    "goal": Goal,
    "weighted": Weighted,
}
