"""The exact solution's expectations by weighted regression on solves at the points of a rule."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.chaos.rules.adaptive import Rule
from slspg.solvers.chaos.rules.samples import SampleRules
from slspg.solvers.linalg.matrix_stack import MatrixStack
from slspg.solvers.model.assembled import Model, shared
from slspg.solvers.points.reference import (
    Approximation,
    Coordinates,
    Errors,
    Reference,
    error_squares,
    errors_of_rules,
    in_span_of_rule,
)
from slspg.solvers.runtime.checkpoint import ROWS, Entry, digest, of_step
from slspg.solvers.sampling.sampler import Batch, Sampler
from slspg.solvers.settings import EXACT_RTOL

_MOST_FACTORS_AT_ONCE = 32


class SampledReference(Reference):
    """The projection on the basis of the `rules` is the U that minimises Σ w_k·‖u − Uψ‖² at ξ_k."""

    error = 0.0

    def __init__(self, model: Model, rules: SampleRules) -> None:
        self.model, self._rules, self._sampler = model, rules, Sampler.of(model)
        self._is_regular = False

    def solutions(self, batch: Batch) -> Array:
        """u, with a column for each point."""
        pattern, values = batch.matrices.pattern, batch.matrices.values
        spatial = self.model.spatial(MatrixStack(pattern, values[:, :3]))
        width = max(1, min(spatial.capacity, _MOST_FACTORS_AT_ONCE * self.model.comm.size))
        solutions = np.empty_like(batch.loads)
        for first in range(0, values.shape[1], width):
            self.model.checkpoint.poll()
            some = slice(first, first + width)
            # A solve in a far tail need have no digits, so only the first ones are checked.
            factorise = spatial.unchecked_solver if self._is_regular else spatial.solver
            solver, self._is_regular = factorise(values[:, some], EXACT_RTOL), True
            solutions[:, some] = solver.solve(batch.loads[:, some])
            solver.destroy()
        return solutions

    @shared("solve")
    def _at_fitting_points(self) -> Array:
        """u at the fitting points."""
        checkpoint, rule = self.model.checkpoint, self._rules.fitting
        name, done = of_step(f"u at {digest(rule.points)}"), 0
        found = np.empty((self.model.system.n_local, len(rule)))
        if kept := checkpoint.get(name):
            done = kept[ROWS].shape[1]
            found[:, :done] = kept[ROWS]
            checkpoint.put(name, {ROWS: found[:, :done]}, is_progress=False)
        for batch in self._sampler.batches(Rule(rule.points[done:], rule.weights[done:])):
            found[:, done : done + len(batch.rule)] = self.solutions(batch)
            done += len(batch.rule)
            checkpoint.put(name, {ROWS: found[:, :done]})
        return found

    def project(self, basis: Basis) -> Array:
        own, rule = self._rules.basis, self._rules.fitting
        fitted = self._rules.fit(
            self._at_fitting_points() @ (rule.weights[:, None] * own(rule.points))
        )
        projection, beyond = basis.adopt(fitted, own), own.positions(basis) < 0
        if beyond.any():
            # These modes come from the error of the fit, whose noise is far less than that of u.
            modes = Basis(basis.variables, basis.indices[beyond])

            def moments(batch: Batch) -> Entry:
                points, weights = batch.rule.points, batch.rule.weights
                error = self.solutions(batch) - fitted @ own(points).T
                return {ROWS: error * weights @ modes(points)}

            name, exploring = f"error on {digest(modes.indices)}", self._rules.exploring(modes)
            projection[:, beyond] += self._sampler.total(name, exploring, moments)[ROWS]
        return projection

    def in_span(
        self, coordinates: Coordinates, name: str, factors: Sequence[Formula], basis: Basis
    ) -> tuple[Array, Array]:
        return in_span_of_rule(
            self._rules.fitting, coordinates(self._at_fitting_points()), factors, basis
        )

    def errors(self, approximate: Approximation, definite: bool) -> tuple[Errors, Errors]:
        def sums(batch: Batch) -> Entry:
            points, exact = batch.rule.points, self.solutions(batch)
            error = exact - approximate(points)
            images = (batch.matrices.each_times(error), batch.loads) if definite else None
            outputs = partial(self._sampler.outputs, points)
            squares = error_squares(self.model, error, exact, images, outputs)
            return {name: rows @ batch.rule.weights for name, rows in squares.items()}

        name, rules = f"errors {definite}", self._rules.measuring
        return errors_of_rules([self._sampler.total(name, rule, sums) for rule in rules])
