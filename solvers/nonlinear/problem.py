"""What a method can ask of a steady nonlinear system. Estimates use the mean Jacobian as A₀."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slspg.solvers.algebra.base import Monitor
from slspg.solvers.arrays import Array
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.equations.base import Equations
from slspg.solvers.equations.sampled import SampledEquations
from slspg.solvers.errors import ConvergenceError
from slspg.solvers.methods.problem import Problem
from slspg.solvers.methods.solution import Solution
from slspg.solvers.nonlinear.coupled import CoupledNewton
from slspg.solvers.nonlinear.steady import SteadySampler
from slspg.solvers.points.regression import SampledReference
from slspg.solvers.sampling.sampler import Batch


class _NewtonReference(SampledReference):
    def solutions(self, batch: Batch) -> Array:
        return SteadySampler.of(self.model).solutions(batch.rule.points)


@dataclass(eq=False)
class NonlinearProblem(Problem):
    def __post_init__(self) -> None:
        SteadySampler.of(self.model)  # Whoever asks for a sampler then finds this kind.

    @cached_property
    def sampled_reference(self) -> SampledReference:
        return _NewtonReference(self.model, self.plan.points)

    def is_definite(self) -> bool:
        return False

    def energy(self, coefficients: Array, basis: Basis) -> float:
        return math.nan

    def _starts(self, basis: Basis, given: Array | None) -> Iterator[Array]:
        """Ever dearer first guesses."""
        if given is not None:
            yield given
        yield np.pad(SteadySampler.of(self.model).central(), ((0, 0), (0, len(basis) - 1)))
        yield self.reference().project(basis)

    def solve(self, equations: Equations, start: Array | None, monitor: Monitor | None) -> Solution:
        assert isinstance(equations, SampledEquations)
        newton = CoupledNewton(
            self.model,
            SteadySampler.of(self.model),
            self.plan,
            self.settings.rtol,
            least_squares=equations.is_least_squares,
            weighting_of=lambda _: equations.expectations.weighting,
        )
        newton.move_to()
        name, failure = "Gauss–Newton" if equations.is_least_squares else "Newton", None
        for guess in self._starts(equations.basis, start):
            try:
                found = newton.solve(guess, monitor)
                return Solution(found, newton.steps, solver=f"{name}, by {newton.description}")
            except ConvergenceError as error:
                failure = error
            finally:
                newton.release()
        others = "'galerkin' or " * equations.is_least_squares + "'pseudospectral'"
        raise ConvergenceError(
            f"{name} did not converge for the {len(equations.basis)} coupled modes ({failure}), "
            f"although there is a solution at each point. Use {others}, or another degree"
        )
