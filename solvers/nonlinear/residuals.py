"""R = M·∂u/∂t + A·u − b + N(u), and its Jacobian, at many points at once."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import ONE
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.model.assembled import Model
from slspg.solvers.model.matrices import MatrixSampler
from slspg.solvers.model.system import FieldTerm, States, Term, Terms
from slspg.solvers.runtime.timing import logged
from slspg.solvers.sampling.sampler import Sampler


@dataclass(frozen=True)
class Stage:
    """An implicit stage at `time`, in which ∂u/∂t = shift·(u − known).

    `known` is Σ weight·u(time) over the pairs in `earlier`, which gives its prescribed values.
    """

    time: float
    shift: float
    earlier: tuple[tuple[float, float], ...]


def variables_of(terms: Terms[Any]) -> frozenset[int]:
    """Those on which any of the terms depends."""
    fields = (term.field.variables for term in terms if isinstance(term, FieldTerm))
    return frozenset().union(*(term.factor.variables for term in terms), *fields)


class ResidualSampler(Sampler):
    """That of a system with a `residual`. All its matrices have one pattern."""

    def __init__(self, model: Model) -> None:
        system = model.system
        assert system.residual is not None
        self.residual, self._zeros = system.residual, Term(ONE, system.residual.pattern)
        super().__init__(model)
        self.mass = self._sampler_of(self.residual.mass) if self.residual.mass else None
        time = len(system.variables) - 1
        terms = [*system.matrix, *self.residual.mass]
        self.matrices_move = self.residual.has_time and time in variables_of(terms)

    def _sampler_of(self, terms: Terms[sparse.csr_array]) -> MatrixSampler:
        return MatrixSampler(self.model, [self._zeros, *terms])

    def at_time(self, points: Array, time: float) -> Array:
        """The points with this time as their last coordinate."""
        coordinate = self.model.variables.laws[-1].standard(np.full(len(points), time))
        return np.column_stack([points, coordinate])

    def known_prescribed(self, points: Array, stage: Stage) -> Array:
        parts = (w * self.prescribed(self.at_time(points, time)) for w, time in stage.earlier)
        return np.asarray(sum(parts))


class PointEquations:
    """R at fixed `points` ξ. A and M are kept from stage to stage, unless they depend on time."""

    def __init__(self, sampler: ResidualSampler, points: Array) -> None:
        self.sampler, self.points = sampler, points
        self._nonlinear, self._system = sampler.residual.nonlinear, sampler.model.system
        # Each has the matrices on the free columns, and the entries in the others.
        self._stiffness: tuple[MatrixStack, Array] | None = None
        self._mass: tuple[MatrixStack, Array] | None = None

    def _sampled(self, sampler: MatrixSampler, terms: Terms[Any]) -> tuple[MatrixStack, Array]:
        """A single matrix serves all the points if it does not depend on them."""
        varies = any(m < self.points.shape[1] for m in variables_of(terms))
        return sampler.at(self._at if varies else self._at[:1])

    def move_to(self, stage: Stage | None = None, known: Array | None = None) -> None:
        """Take up a stage with the free rows of its `known`, or else the steady problem."""
        sampler, system = self.sampler, self._system
        self._at = sampler.at_time(self.points, stage.time) if stage else self.points
        self._prescribed, self._shift = sampler.prescribed(self._at), stage.shift if stage else 0.0
        self._loads, self._known = sampler.vectors(system.load, self._at, system.n_local), None
        if system.matrix:
            if self._stiffness is None or sampler.matrices_move:
                self._stiffness = self._sampled(sampler.matrix, system.matrix)
            self._loads -= sampler.matrix.lifted(self._stiffness[1], self._prescribed)
        if stage and known is not None:
            self._known = np.vstack([known, sampler.known_prescribed(self.points, stage)])
            if sampler.mass:
                if self._mass is None or sampler.matrices_move:
                    self._mass = self._sampled(sampler.mass, sampler.residual.mass)
                rates = self._shift * (self._prescribed - self._known[len(known) :])
                self._loads -= sampler.mass.lifted(self._mass[1], rates)
        sampler.require_finite(self._at, self._loads)

    def states(self, free: Array) -> States:
        return States(self._at, np.vstack([free, self._prescribed]), self._known, self._shift)

    @logged("Residual")
    def residuals(self, free: Array) -> Array:
        """−R, which for a linear system is b − A·u, with a column for each point."""
        found = self._loads.copy()
        if self._stiffness:
            found -= self._stiffness[0].each_times(free)
        if self._mass and self._known is not None:
            found -= self._mass[0].each_times(self._shift * (free - self._known[: len(free)]))
        if self._nonlinear:
            found -= self._nonlinear.vectors(self.states(free))
        return found

    @logged("Jacobian")
    def jacobians(self, free: Array) -> MatrixStack:
        """∂R/∂u: a matrix for each point, or a single one for them all."""
        parts = [self._nonlinear.jacobians(self.states(free))] if self._nonlinear else []
        if self._stiffness:
            parts.append(self._stiffness[0].values)
        if self._mass:
            parts.append(self._shift * self._mass[0].values)
        return MatrixStack(self.sampler.matrix.pattern, sum(parts[1:], parts[0]))
