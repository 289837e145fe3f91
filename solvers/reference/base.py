"""What the methods that weight by A⁻¹, and the errors, ask of the exact solution u(ξ)."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.basis import Basis
from slspg.solvers.chaos.formula import Formula, evaluate
from slspg.solvers.reference.points import PointSolver
from slspg.solvers.runtime import parallel
from slspg.solvers.separation.separated import outputs_of

# Takes this rank's rows of some solutions to a few coordinates of each, on every rank.
Coordinates = Callable[[Array], Array]
Errors = dict[str, float]


class Reference(ABC):
    """`guards` are functions of ξ that are positive wherever the system makes sense."""

    def __init__(self, solver: PointSolver, guards: Sequence[Formula]) -> None:
        self.solver, self.workspace, self.guards = solver, solver.workspace, guards
        longest = parallel.longest(self.workspace.comm, solver.length * len(solver.factors))
        self.chunk = int(np.clip(2e6 / longest, 16, 4096))

    def admissible(self, points: Array) -> Array:
        return np.asarray((evaluate(self.guards, points) > 0).all(axis=1))

    @property
    @abstractmethod
    def error(self) -> float:
        """The estimated relative error of the expectations."""

    @abstractmethod
    def project(self, basis: Basis) -> Array:
        """E[u·ψᵀ]."""

    @abstractmethod
    def in_frame(
        self, coordinates: Coordinates, factors: Sequence[Formula], basis: Basis
    ) -> tuple[Array, Array]:
        """The φ_k·ψ_i and the φ_k·z, for z the coordinates of u, in a frame that spans the first.

        Their shapes are (K, n_ψ, n) and (K, r, n).
        """

    @abstractmethod
    def errors(self, coefficients: Array, basis: Basis, definite: bool) -> tuple[Errors, Errors]:
        """The relative errors of an expansion, and their standard errors if they are sampled."""

    def squares(
        self, points: Array, exact: Array, approximate: Array, definite: bool
    ) -> dict[str, Array]:
        """The integrands of η_A, η_e and η_Q: numerator and denominator at each point, as two rows.

        These are eᵀAe and uᵀb, ‖e‖² and ‖u‖², and ‖Fe‖² and ‖Fu‖², for e = u − ũ.
        """
        separated, comm = self.solver.separated_at(points), self.workspace.comm
        pair = exact - approximate, exact
        found = {}
        if definite:
            matrices, loads = separated.matrices(), separated.loads()
            images = (
                matrices.stack.at(evaluate(matrices.factors, points), pair[0]),
                loads.columns @ evaluate(loads.factors, points).T,
            )
            energies = [np.einsum("ik,ik->k", v, w) for v, w in zip(pair, images, strict=True)]
            found["eta_A"] = parallel.total(comm, np.array(energies))
        found["eta_e"] = parallel.total(comm, np.array([np.einsum("ik,ik->k", v, v) for v in pair]))
        if self.workspace.system.outputs:
            found["eta_Q"] = np.array(
                [np.square(outputs_of(separated, points, v)).sum(0) for v in pair]
            )
        return found
