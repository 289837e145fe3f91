"""A steady nonlinear system at the points of a rule, for all that the linear solvers measure."""

from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.rules.adaptive import Rule
from slspg.solvers.errors import ConvergenceError
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.model.assembled import shared
from slspg.solvers.model.system import States
from slspg.solvers.nonlinear.points import AUXILIARY, in_blocks, one_by_one, solve_once
from slspg.solvers.nonlinear.residuals import PointEquations, ResidualSampler
from slspg.solvers.runtime import parallel
from slspg.solvers.sampling.sampler import Batch

# Of the way from the medians to a point.
_SHORTEST_STRIDE = 1 / 32


class _NonlinearBatch(Batch):
    """A is the Jacobian at the solution of the medians, and b is −R(0). Each is made if needed."""

    def __init__(self, sampler: "SteadySampler", rule: Rule) -> None:
        self.rule, self._sampler = rule, sampler

    @cached_property
    def _equations(self) -> PointEquations:
        equations = PointEquations(self._sampler, self.rule.points)
        equations.move_to()
        return equations

    def _central(self) -> Array:
        return np.repeat(self._sampler.central(), len(self.rule), axis=1)

    def residuals(self, values: Array) -> Array:
        return self._equations.residuals(values)

    @cached_property
    def matrices(self) -> MatrixStack:  # type: ignore[override]
        return self._equations.jacobians(self._central())

    @cached_property
    def loads(self) -> Array:  # type: ignore[override]
        """Where R(0) is not finite, as with 1/u, that of the linearised system stands in."""
        found = self.residuals(0 * (central := self._central()))
        if parallel.everywhere(self._sampler.model.comm, np.isfinite(found.sum())):
            return found
        return np.asarray(self.residuals(central) + self.matrices.each_times(central))


class SteadySampler(ResidualSampler):
    def batch(self, rule: Rule) -> Batch:
        self.model.checkpoint.poll()
        return _NonlinearBatch(self, rule)

    @shared("solve")
    def central(self) -> Array:
        """A column with the solution at the medians. Some constants follow the user's guess."""
        system, comm = self.model.system, self.model.comm
        centre = system.variables.centre[None]
        total = float(parallel.total(comm, self.prescribed(centre).sum()))
        levels = dict.fromkeys([total / max(system.n_nodes - system.n_x, 1), 0.0, 1.0])
        guesses = [np.full((system.n_local, 1), level) for level in levels]
        if self.residual.start:
            guesses.insert(0, self.vectors(self.residual.start, centre, system.n_local))
        failures = []
        for guess in guesses:
            try:
                return solve_once(self, centre, guess)
            except ConvergenceError as error:
                failures.append(error)
        where = system.variables.describe(centre[0])
        raise ConvergenceError(
            f"Newton's method did not converge at the medians, {where} ({failures[0]}). There may "
            "be no solution. If there is one, start nearer to it: set pde.guess, or in Python the "
            "values of u"
        )

    def _by_continuation(self, points: Array, prefix: str, one: slice) -> Array:
        """u at one point, by way of points between it and the medians if need be."""
        centre, found = self.model.variables.centre, self.central()
        done, stride = 0.0, 1.0
        while done < 1:
            share = min(done + stride, 1.0)
            try:
                found = solve_once(self, centre + share * (points[one] - centre), found, prefix)
                done = share
            except ConvergenceError:
                if (stride := stride / 2) < _SHORTEST_STRIDE:
                    raise
        return found

    def solutions(self, points: Array, prefix: str = "") -> Array:
        """u, with a column for each point."""
        central, found = self.central(), []
        for some in in_blocks(self, len(points))[0]:
            self.model.checkpoint.poll()
            with suppress(ConvergenceError):
                guess = np.repeat(central, some.stop - some.start, axis=1)
                found.append(solve_once(self, points[some], guess, prefix))
                continue
            alone = partial(self._by_continuation, points, prefix)
            found.append(one_by_one(self, points, some, alone))
        return np.hstack(found)

    def state_at(self, point: Array) -> States:
        points = point[None]
        return States(
            points, np.vstack([self.solutions(points, AUXILIARY), self.prescribed(points)])
        )
