"""The exact solution's expectations for a few variables, on a rule refined to a tolerance."""

from collections.abc import Callable, Sequence

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula, evaluate
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.chaos.rules.adaptive import Rule, Window
from slspg.solvers.chaos.rules.tensor import (
    axis_breaks,
    axis_rule,
    tempering,
    tensor_rule,
    with_polynomials,
)
from slspg.solvers.errors import InputError
from slspg.solvers.points.chebyshev import PiecewiseSolution
from slspg.solvers.points.reference import (
    Approximation,
    Coordinates,
    Errors,
    SolverReference,
    errors_of_rules,
    in_span_of_rule,
)
from slspg.solvers.points.termwise import TermwiseSolver
from slspg.solvers.runtime.checkpoint import ROWS, Entry, SampleTable, digest

# The paper's errors are compared to seven digits, so the rule keeps two more.
_TOLERANCE = 1e-9


class QuadratureReference(SolverReference):
    """The paper's quadrature (section 2.3), for polynomials up to `degrees`.

    With one variable the rule runs over an interpolant of the solves, and otherwise each node of a
    tensor rule is a solve.
    """

    def __init__(
        self,
        solver: TermwiseSolver,
        degrees: Array,
        windows: Sequence[Window],
    ) -> None:
        super().__init__(solver)
        variables, separated = self.model.variables, solver.central
        self._degrees = degrees
        self._scales = separated.outputs()[0]
        smooth = [*separated.matrices().factors, *(part.inner for part in separated.loads().parts)]
        formulas = [*smooth, *solver.factors, *self._scales]
        self._solution: Callable[[Array], Array] = solver
        self._central = solver(solver.centre)
        self._squares = SampleTable(self.model.checkpoint, f"deviations of {solver.name}")
        if len(variables) > 1 or variables.laws[0].atoms:
            self._floor = self._least_squares()
            rule = tensor_rule(variables, degrees, self._integrands, formulas, tolerance=_TOLERANCE)
        else:
            inside = self.model.admits(variables.from_normal(windows[0].z[:, None]))
            window = Window(windows[0].z[inside], windows[0].importance[inside])
            self._solution = interpolant = PiecewiseSolution(
                solver, window, axis_breaks(variables, 0, smooth)
            )
            self._floor = self._least_squares()
            breaks = np.append(interpolant.edges, axis_breaks(variables, 0, formulas))
            rule = axis_rule(variables, 0, int(degrees[0]), self._integrands, breaks, window)
            if not self.model.conditions:
                self._require_decay(rule, window, int(degrees[0]))
        inside = self.model.admits(rule.points)
        self._rule = Rule(rule.points[inside], rule.weights[inside])
        self.error = rule.error

    def __call__(self, samples: Array) -> Array:
        return self._solution(samples)

    def _deviations(self, points: Array) -> Array:
        """Return u − u(centre), with a column for each sample."""
        solutions = self._solution(points)
        return np.subtract(solutions, self._central, out=solutions)

    def _least_squares(self) -> Array:
        """Return what is added to each field's ‖u − u(centre)‖², to scale the rule's error.

        It is the square of the field or of ten times its std, unless round-off hides that.
        """
        solver, variables = self.solver, self.model.variables
        points = variables.from_normal(np.vstack([np.eye(len(variables)), -np.eye(len(variables))]))
        points = np.vstack([solver.centre, points[self.model.admits(points)]])
        std = np.sqrt(solver.norms.squares(self._deviations(points)).max(axis=1))
        noise = np.abs(evaluate(solver.factors, points)).max(axis=0) @ solver.noise
        resolved = np.minimum(solver.norms(self._central), 10 * std) ** 2
        return np.asarray(resolved + 10 * noise * (std + noise) / _TOLERANCE)

    def _squared_deviations(self, points: Array) -> Array:
        return self.solver.norms.squares(self._deviations(points)).T

    def _integrands(self, points: Array) -> Array:
        squares = np.zeros((len(points), len(self._floor)))
        inside = np.flatnonzero(self.model.admits(points))
        if len(inside):
            found = self._squares(points[inside], self._squared_deviations, self.chunk)
            squares[inside] = found + self._floor
        size = self.solver.central.matrices().norm(points)[:, None]
        scales, factors = evaluate(self._scales, points), evaluate(self.solver.factors, points)
        output = np.square(scales).sum(axis=1, keepdims=True)
        tempered = tempering(self.model.variables, self._degrees, points)
        squares *= np.square(tempered)
        columns = [np.ones_like(size), size, output, squares, size * squares, output * squares]
        return np.hstack([*columns, tempered * factors / size])

    def _require_decay(self, rule: Rule, window: Window, degree: int) -> None:
        law = self.model.variables.laws[0]
        t, density = law.from_normal(window.z[[0, -1]])
        ends, inner = (
            with_polynomials(law, degree, p[:, 0], self._integrands(p))
            for p in (t[:, None], rule.points)
        )
        if (density @ np.abs(ends) > 1e-6 * (rule.weights @ np.abs(inner))).any():
            raise InputError(
                "the solution, or an output, has no finite variance under this law, so "
                "'pseudospectral', 'goal' and errors = 'all' do not apply",
                "solve",
            )

    def project(self, basis: Basis) -> Array:
        def moments(part: Rule) -> Entry:
            weighted = part.weights[:, None] * basis(part.points)
            return {ROWS: self._deviations(part.points) @ weighted}

        name = f"projection on {digest(basis.indices)}"
        sums = self.model.checkpoint.total(name, self._rule, self.chunk, moments)
        # The rule's error then scales with the std, and not with the mean.
        return np.asarray(self._central * ~basis.indices.any(axis=1) + sums[ROWS])

    def in_span(
        self, coordinates: Coordinates, name: str, factors: Sequence[Formula], basis: Basis
    ) -> tuple[Array, Array]:
        def at(points: Array) -> Array:
            return coordinates(self._solution(points)).T

        table = SampleTable(self.model.checkpoint, f"coordinates in {name}")
        z = table(self._rule.points, at, self.chunk)
        return in_span_of_rule(self._rule, z.T, factors, basis)

    def errors(self, approximate: Approximation, definite: bool) -> tuple[Errors, Errors]:
        sums = self.summed_squares(self._rule, self.chunk, self._solution, approximate, definite)
        return errors_of_rules([sums])
