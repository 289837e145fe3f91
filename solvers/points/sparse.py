"""The exact solution for many variables: a sparse grid for projections, and samples for errors."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formulas.formula import Formula
from slspg.solvers.chaos.formulas.probe import wide_rule
from slspg.solvers.chaos.formulas.structure import exponent_of, polynomial_degree
from slspg.solvers.chaos.polynomials.basis import Basis
from slspg.solvers.chaos.polynomials.products import ProductMoments
from slspg.solvers.chaos.rules.adaptive import Rule
from slspg.solvers.chaos.rules.leja import SparseGrid
from slspg.solvers.errors import require_accuracy
from slspg.solvers.linalg.dense import dense
from slspg.solvers.model.assembled import shared
from slspg.solvers.points.reference import (
    Approximation,
    Coordinates,
    Errors,
    SolverReference,
    errors_of_rules,
)
from slspg.solvers.points.termwise import TermwiseSolver
from slspg.solvers.runtime import parallel

# The grid ends at so many solves, or so many numbers on a rank (1.6 GB), and states its error.
_MOST_SOLVES, _MOST_NUMBERS = 5000, 2e8
# Errors are measured on independent sets of Sobol points, whose scatter gives a standard error.
_SCRAMBLES, _SAMPLES = 8, 128
# Each costs a solve. So many are few beside the grid's own, and reach both tails of each variable.
_CHECK_SAMPLES = 64


class SparseReference(SolverReference):
    """A reference on a sparse grid, refined to a relative `tolerance` within a budget of solves."""

    def __init__(self, solver: TermwiseSolver, tolerance: float) -> None:
        super().__init__(solver)
        self._tolerance = tolerance
        self._moments = ProductMoments(self.model.variables)

    def _checks(self, active: frozenset[int]) -> Rule | None:
        """Return samples that show what the grid overlooks.

        Affine and exponential factors hide nothing, so they need none.
        """
        factors = self.solver.inner_factors
        if all(polynomial_degree(factor) in (0, 1) or exponent_of(factor) for factor in factors):
            return None
        rule = wide_rule(self.model.variables, active, _CHECK_SAMPLES)
        admitted = self.model.admits(rule.points)
        return Rule(rule.points[admitted], rule.weights[admitted])

    @shared("solve")
    def _expansion(self) -> tuple[Basis, Array]:
        """Return the w_g in the grid's basis, of shape (groups, length, modes)."""
        solver, comm = self.solver, self.model.comm
        shape = len(solver.factors), solver.length

        def parts(points: Array) -> Array:
            scaled, sizes = solver.scaled_parts(points, keep=False)
            return np.asarray(scaled.reshape(len(points), shape[0] * shape[1]) / sizes[:, None])

        def norms(rows: Array) -> Array:
            return solver.part_norms(rows.reshape(len(rows), *shape)).reshape(len(rows), -1)

        variables, noise = self.model.variables, solver.noise.ravel()
        active = frozenset().union(*(factor.variables for factor in solver.inner_factors))
        grid = SparseGrid(variables, active, parts, norms, noise, self._checks(active))
        room = _MOST_NUMBERS / parallel.longest(comm, shape[0] * shape[1])
        grid.refine(self._tolerance, int(min(_MOST_SOLVES, room)))
        # Past the budget, go on only as far as it takes to have a result at all.
        grid.refine(max(self._tolerance, 3e-4), int(min(10 * _MOST_SOLVES, room)))
        self.error = grid.error
        require_accuracy(grid.error, f"the sparse grid of {len(grid)} solves", self._tolerance)
        basis, coefficients = grid.expansion()
        return basis, coefficients.reshape(*shape, len(basis))

    def project(self, basis: Basis) -> Array:
        grid, parts = self._expansion()
        pairs = zip(parts, self.solver.factors, strict=True)
        projection = sum(w @ self._moments.galerkin([beta], grid, basis) for w, beta in pairs)
        return np.ascontiguousarray(projection)

    def in_span(
        self, coordinates: Coordinates, name: str, factors: Sequence[Formula], basis: Basis
    ) -> tuple[Array, Array]:
        grid, parts = self._expansion()
        # φ_k·z is a combination of the φ_k·β_g·ψ_α, over the groups g and the grid's modes α.
        z = np.hstack([coordinates(part) for part in parts])
        loads = [phi * beta for phi in factors for beta in self.solver.factors]
        span = self._moments.span(factors, loads, basis, load_basis=grid)
        starts = z.shape[1] * np.arange(len(factors) + 1)
        targets = [z @ span.loads[first:last] for first, last in pairwise(starts)]
        return dense(span.coupling).reshape(len(factors), len(basis), -1), np.array(targets)

    def errors(self, approximate: Approximation, definite: bool) -> tuple[Errors, Errors]:
        solver, sums = self.solver, []
        for seed in range(_SCRAMBLES):
            samples = self.model.variables.sample(_SAMPLES, seed)
            samples = samples[self.model.admits(samples)]
            rule = Rule(samples, np.ones(len(samples)))
            sums.append(self.summed_squares(rule, solver.batch, solver, approximate, definite))
        return errors_of_rules(sums)
