"""The interface of a solver for the coupled equations."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

from slspg.solvers.arrays import Array
from slspg.solvers.equations.base import Equations
from slspg.solvers.equations.base import Monitor as Monitor
from slspg.solvers.settings import Plan


class CoupledSolver(ABC):
    """A solver of the coupled equations T₁ū = T₂, for any number of right-hand sides.

    All that does not depend on the right-hand side is set up once. Every method is collective.
    For example:

        with MatrixFreeSolver(equations, plan, rtol) as solver:
            coefficients, iterations = solver.solve()
            other, iterations = solver.solve(load)
    """

    # Whether it needs `Equations.blocks`, which not all expectations can give.
    needs_blocks: ClassVar[bool] = False

    def __init__(self, equations: Equations, plan: Plan, rtol: float | None) -> None:
        """Set up the solver.

        Args:
            equations: T₁, and the system's own T₂.
            plan: The choices of the run, such as the preconditioner.
            rtol: The relative tolerance. With None, it follows the accuracy of the equations.
        """
        self.equations, self.plan, self.rtol = equations, plan, rtol

    @abstractmethod
    def solve(
        self, load: Array | None = None, start: Array | None = None, monitor: Monitor | None = None
    ) -> tuple[Array, int]:
        """Solve T₁ū = T₂ for the coefficients U.

        Args:
            load: This rank's rows of T₂, of shape (n_local, n_ψ). The default is the system's own.
            start: A first guess of U, of the same shape. The default is zero.
            monitor: A function that takes the number of each iteration, the residual's norm, and a
                collective function that gives the iterate U.

        Returns:
            This rank's rows of U, of shape (n_local, n_ψ), and the number of iterations.

        Raises:
            ConvergenceError: If the solve does not reach its tolerance.
        """

    def guess(
        self, load: Array | None = None, monitor: Monitor | None = None, rtol: float | None = None
    ) -> Array | None:
        """Return a cheap U whose true residual is not checked, if the solver has one.

        An `rtol` replaces the solver's own from then on.
        """
        return None

    @property
    @abstractmethod
    def description(self) -> str:
        """A phrase for users that names the method and the preconditioner of the last solve."""

    @abstractmethod
    def destroy(self) -> None:
        """Free the solver's PETSc objects. A `with` block does this when it ends."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()
