"""The interface of a solver for the coupled equations."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

from slspg.solvers.arrays import Array
from slspg.solvers.equations.base import Equations
from slspg.solvers.equations.base import Monitor as Monitor
from slspg.solvers.settings import Plan


class CoupledSolver(ABC):
    """Everything that does not depend on the right-hand side is set up once. It is collective.

    For example:

        with MatrixFreeSolver(equations, plan, rtol) as solver:
            coefficients, iterations = solver.solve()
            other, iterations = solver.solve(load)
    """

    # Whether it needs `Equations.blocks`, which not all expectations can give.
    needs_blocks: ClassVar[bool] = False

    def __init__(self, equations: Equations, plan: Plan, rtol: float | None) -> None:
        """With no `rtol`, the tolerance follows the accuracy of the equations."""
        self.equations, self.plan, self.rtol = equations, plan, rtol

    @abstractmethod
    def solve(
        self, load: Array | None = None, start: Array | None = None, monitor: Monitor | None = None
    ) -> tuple[Array, int]:
        """Return U and the number of iterations, for T₂ = `load`, or by default for the system's own.

        `load`, the first guess `start` and U are this rank's rows of n_x × n_ψ.
        """

    def guess(
        self, load: Array | None = None, monitor: Monitor | None = None, rtol: float | None = None
    ) -> Array | None:
        """Return a cheap U whose true residual is not checked, if the solver has one.

        An `rtol` takes the place of the solver's own from then on.
        """
        return None

    @property
    @abstractmethod
    def description(self) -> str:
        """What the last solve really used, for people."""

    @abstractmethod
    def destroy(self) -> None:
        """Free what PETSc holds."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()
