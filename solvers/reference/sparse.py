"""The exact solution for many variables: a sparse grid for projections, and samples for errors."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.basis import Basis
from slspg.solvers.chaos.formula import Formula
from slspg.solvers.chaos.leja import SparseGrid
from slspg.solvers.chaos.products import ProductMoments
from slspg.solvers.errors import require_accuracy
from slspg.solvers.reference.base import Coordinates, Errors, Reference, ratio
from slspg.solvers.reference.points import PointSolver
from slspg.solvers.runtime import parallel
from slspg.solvers.separation.separated import dense
from slspg.solvers.workspace import shared

_MOST_SOLVES = 5000
_MOST_NUMBERS = 2e8
_SCRAMBLES = 8
_SAMPLES = 128


class SparseReference(Reference):
    """The grid is refined to the relative `tolerance`, as far as a budget of solves allows."""

    def __init__(self, solver: PointSolver, guards: Sequence[Formula], tolerance: float) -> None:
        super().__init__(solver, guards)
        self._tolerance, self._error = tolerance, 0.0
        self._moments = ProductMoments(self.workspace.variables)

    @shared("solve")
    def _expansion(self) -> tuple[Basis, Array]:
        """The w_g in the grid's basis, of shape (groups, length, modes)."""
        solver, comm = self.solver, self.workspace.comm
        shape = len(solver.factors), solver.length

        def parts(points: Array) -> Array:
            scaled, sizes = solver.scaled_parts(points, keep=False)
            return np.asarray(scaled.reshape(len(points), shape[0] * shape[1]) / sizes[:, None])

        def norms(rows: Array) -> Array:
            return solver.part_norms(rows.reshape(len(rows), *shape)).reshape(len(rows), -1)

        variables, noise = self.workspace.variables, solver.noise.ravel()
        grid = SparseGrid(variables, solver.variables, parts, norms, noise)
        room = _MOST_NUMBERS / parallel.longest(comm, shape[0] * shape[1])
        grid.refine(self._tolerance, int(min(_MOST_SOLVES, room)))
        # Past the budget, go on only as far as it takes to have a result at all.
        grid.refine(max(self._tolerance, 3e-4), int(min(10 * _MOST_SOLVES, room)))
        self._error = grid.error
        require_accuracy(grid.error, f"the sparse grid of {len(grid)} solves", self._tolerance)
        basis, coefficients = grid.expansion()
        return basis, coefficients.reshape(*shape, len(basis))

    @property
    def error(self) -> float:
        return self._error

    def _against(self, parts: Sequence[Array], factor: Formula | float, basis: Basis) -> Array:
        """E[factor·Σ_g β_g·w_g·ψᵀ], for the w_g with these coefficients."""
        grid = self._expansion()[0]
        pairs = zip(parts, self.solver.factors, strict=True)
        return np.asarray(
            sum(w @ self._moments.galerkin([factor * beta], grid, basis) for w, beta in pairs)
        )

    def project(self, basis: Basis) -> Array:
        return np.ascontiguousarray(self._against(list(self._expansion()[1]), 1.0, basis))

    def frame(
        self, coordinates: Coordinates, factors: Sequence[Formula], basis: Basis
    ) -> tuple[Array, Array]:
        z = [coordinates(part) for part in self._expansion()[1]]
        gram = np.block(
            [
                [dense(self._moments.galerkin([f * g], basis, basis)) for g in factors]
                for f in factors
            ]
        )
        scales = np.sqrt(np.maximum(np.diag(gram), 1e-300))
        values, vectors = linalg.eigh(gram / scales / scales[:, None])
        kept = values > 1e-13 * values.max()
        roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
        products = np.array(
            [np.hstack([self._against(z, f * g, basis) for g in factors]) for f in factors]
        )
        coupling = scales[:, None] * vectors * roots
        return coupling.reshape(len(factors), len(basis), -1), products / scales @ (vectors / roots)

    def errors(self, coefficients: Array, basis: Basis, definite: bool) -> tuple[Errors, Errors]:
        sums: dict[str, Array] = {}
        for seed in range(_SCRAMBLES):
            samples = self.workspace.variables.sample(_SAMPLES, seed)
            samples = samples[self.admissible(samples)]
            for points in np.array_split(samples, -(-len(samples) // self.solver.batch)):
                squares = self.squares(
                    points, self.solver(points), coefficients @ basis(points).T, definite
                )
                for name, rows in squares.items():
                    sums.setdefault(name, np.zeros((2, _SCRAMBLES)))[:, seed] += rows.sum(axis=1)
        errors, spreads = {}, {}
        for name, (above, below) in sums.items():
            if (value := ratio(above.sum(), below.sum())) is not None:
                errors[name] = value
                spread = np.std(above - value * below, ddof=1) / np.sqrt(_SCRAMBLES)
                spreads[name] = float(spread / max(below.mean(), 1e-300))
        return errors, spreads
