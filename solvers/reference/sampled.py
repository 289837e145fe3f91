"""The exact solution's expectations by weighted regression on solves at the points of a rule."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.adaptive import Rule
from slspg.solvers.chaos.basis import Basis
from slspg.solvers.chaos.formula import Formula
from slspg.solvers.chaos.point_rules import PointRules
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.reference.base import (
    Approximation,
    Coordinates,
    Errors,
    Reference,
    error_squares,
    in_frame_of_rule,
    relative_errors,
)
from slspg.solvers.sampling.sampler import Batch, Sampler
from slspg.solvers.settings import EXACT_RTOL
from slspg.solvers.workspace import Workspace, shared

_MOST_FACTORS_AT_ONCE = 32


class SampledReference(Reference):
    """The projection on the basis of the `rules` is the U that minimises Σ w_k·‖u − Uψ‖² at ξ_k."""

    error = 0.0

    def __init__(self, workspace: Workspace, rules: PointRules) -> None:
        self.workspace, self._rules, self._sampler = workspace, rules, Sampler.of(workspace)
        self._is_regular = False

    def _solve(self, batch: Batch) -> Array:
        """u, with a column for each point."""
        pattern, values = batch.matrices.pattern, batch.matrices.values
        spatial = self.workspace.spatial(MatrixStack(pattern, values[:, :3]))
        width = max(1, min(spatial.capacity, _MOST_FACTORS_AT_ONCE * self.workspace.comm.size))
        solutions = np.empty_like(batch.loads)
        for first in range(0, values.shape[1], width):
            some = slice(first, first + width)
            # A solve in a far tail need have no digits, so only the first ones are checked.
            factorise = spatial.unchecked_solver if self._is_regular else spatial.solver
            solver, self._is_regular = factorise(values[:, some], EXACT_RTOL), True
            solutions[:, some] = solver.solve(batch.loads[:, some])
            solver.destroy()
        return solutions

    def _solved(self, rule: Rule) -> Iterator[tuple[Batch, Array]]:
        return ((batch, self._solve(batch)) for batch in self._sampler.batches(rule))

    @shared("solve")
    def _solutions(self) -> Array:
        """u at the fitting points."""
        return np.hstack([solutions for _, solutions in self._solved(self._rules.fitting)])

    def project(self, basis: Basis) -> Array:
        own, rule = self._rules.basis, self._rules.fitting
        fitted = self._rules.fit(self._solutions() @ (rule.weights[:, None] * own(rule.points)))
        projection, beyond = basis.adopt(fitted, own), own.positions(basis) < 0
        if beyond.any():
            # These modes come from the error of the fit, whose noise is far less than that of u.
            modes = Basis(basis.variables, basis.indices[beyond])
            for batch, exact in self._solved(self._rules.exploring(modes)):
                points, weights = batch.rule.points, batch.rule.weights
                projection[:, beyond] += (exact - fitted @ own(points).T) * weights @ modes(points)
        return projection

    def in_frame(
        self, coordinates: Coordinates, factors: Sequence[Formula], basis: Basis
    ) -> tuple[Array, Array]:
        return in_frame_of_rule(self._rules.fitting, coordinates(self._solutions()), factors, basis)

    def errors(self, approximate: Approximation, definite: bool) -> tuple[Errors, Errors]:
        sums: dict[str, Array] = {}
        for k, rule in enumerate(self._rules.measuring):
            for batch, exact in self._solved(rule):
                points = batch.rule.points
                error = exact - approximate(points)
                images = (batch.matrices.each_times(error), batch.loads) if definite else None
                outputs = partial(self._sampler.outputs, points)
                for name, rows in error_squares(
                    self.workspace, error, exact, images, outputs
                ).items():
                    sums.setdefault(name, np.zeros((2, len(self._rules.measuring))))
                    sums[name][:, k] += rows @ batch.rule.weights
        return relative_errors(sums)
