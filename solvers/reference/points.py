"""Solutions of the system at points ξ, which reuse factorisations and solves where they can."""

from collections.abc import Callable, Iterator

import numpy as np

from slspg.solvers.arrays import Array
from slspg.solvers.chaos.formula import ONE, Formula, evaluate
from slspg.solvers.chaos.rules import FEW_VARIABLES
from slspg.solvers.chaos.structure import polynomial_degree
from slspg.solvers.linalg.kernels import LANES
from slspg.solvers.linalg.norms import FieldNorms, round_off
from slspg.solvers.runtime import parallel
from slspg.solvers.separation.separated import Separated, SeparatedTerm, are_alike
from slspg.solvers.settings import EXACT_RTOL
from slspg.solvers.workspace import Workspace

_CACHE_NUMBERS = 1e8
_BATCH_ENTRIES = 2e6


class PointSolver:
    """u(ξ) = Σ_g factors[g](ξ)·w_g(ξ), where the w_g are smooth wherever A is.

    `separated_at(points)` holds at those points. With `functionals` Q, it is Qᵀu that is found,
    by solves with Aᵀ, and rank 0 holds it.

    `centre` is a point near the medians. `noise` is the round-off of the w_g there, in each of the
    `norms`, with a row for each g.
    """

    def __init__(
        self,
        workspace: Workspace,
        separated_at: Callable[[Array], Separated],
        functionals: Array | None = None,
    ) -> None:
        self.workspace, self.separated_at, self._functionals = workspace, separated_at, functionals
        self._many = len(workspace.variables) > FEW_VARIABLES
        self.centre = workspace.centre
        self.central = separated_at(self.centre)
        self.factors = list(dict.fromkeys(self._split(p)[0] for p in self.central.loads().parts))
        self.length, self.norms = workspace.system.n_local, workspace.norms
        if functionals is not None:
            self.length = functionals.shape[1] * (workspace.comm.rank == 0)
            self.norms = FieldNorms(workspace.comm, np.ones((1, self.length)))
        self._known: dict[bytes, Array] = {}
        stack = self.central.matrices().stack
        entries = parallel.total(workspace.comm, len(stack.values))
        lanes = LANES * workspace.comm.size
        batch = (
            int(np.clip(_BATCH_ENTRIES // (entries * lanes), 1, 4 if self._many else 32)) * lanes
        )
        self.batch = max(1, min(batch, workspace.spatial(stack).capacity))
        longest = parallel.longest(workspace.comm, self.length * len(self.factors))
        self._room = int(_CACHE_NUMBERS / longest)
        self.noise = self._solve_at_centre()

    def _split(self, part: SeparatedTerm[None]) -> tuple[Formula, Formula]:
        # With many variables, a vector for each term of an affine load would cost too much.
        if self._many and polynomial_degree(part.outer) in (0, 1):
            return ONE, part.factor
        return part.outer, part.inner

    @property
    def variables(self) -> frozenset[int]:
        """Those that the w_g depend on."""
        inner = [self._split(part)[1] for part in self.central.loads().parts]
        return frozenset().union(*(f.variables for f in [*self.central.matrices().factors, *inner]))

    def _sides(self, separated: Separated, inner: Array) -> list[Array]:
        """For each g, the right-hand side of w_g, with a column for each point."""
        loads = separated.loads()
        owners = np.array([self.factors.index(self._split(part)[0]) for part in loads.parts])
        return [
            loads.columns[:, owners == g] @ inner[:, owners == g].T
            for g in range(len(self.factors))
        ]

    def _solve_at_centre(self) -> Array:
        """Refuse a singular A, keep the solutions, and give their round-off."""
        sizes, theta, inner, (key,) = self._weights(self.central, self.centre)
        stack = self.central.matrices().stack
        values = stack.values @ theta.T
        solver = self.workspace.spatial(stack).solver(values, EXACT_RTOL)
        parts = solver.solve(np.hstack(self._sides(self.central, inner)))
        noise = round_off(stack.pattern, values, solver.solve, parts) / sizes
        noise += 0 if solver.is_exact else EXACT_RTOL * np.abs(parts) / sizes
        solver.destroy()
        if (q := self._functionals) is not None:
            both = parallel.total(self.workspace.comm, np.array([q.T @ parts, abs(q).T @ noise]))
            parts, noise = both[:, : self.length]
        self._known[key] = parts.T
        return np.sqrt(self.norms.squares(noise)).T

    def _solve(self, separated: Separated, theta: Array, inner: Array) -> Array:
        stack, sides = separated.matrices().stack, self._sides(separated, inner)
        values = stack.values @ (theta[:1] if are_alike(theta) else theta).T
        solver = self.workspace.spatial(stack).unchecked_solver(values, EXACT_RTOL)
        if self._functionals is None:
            found = np.array([solver.solve(side) for side in sides])
        else:
            columns = (np.repeat(q[:, None], len(theta), axis=1) for q in self._functionals.T)
            adjoints = [solver.solve(column, steps="T") for column in columns]
            found = np.einsum("rik,gik->grk", adjoints, sides)
            found = parallel.total(self.workspace.comm, found)[:, : self.length]
        solver.destroy()
        return np.asarray(np.moveaxis(found, 2, 0))

    def _weights(
        self, separated: Separated, points: Array
    ) -> tuple[Array, Array, Array, list[bytes]]:
        """‖A‖, the θ_l/‖A‖, the loads' smooth factors, and a key that equal solves share."""
        matrices, parts = separated.matrices(), separated.loads().parts
        sizes = np.ones(len(points)) if self._many else matrices.norm(points)
        theta = evaluate(matrices.factors, points) / sizes[:, None]
        inner = evaluate([self._split(part)[1] for part in parts], points)
        # Each weight is rounded by its own size: the least may be all that a field depends on.
        mantissas, exponents = np.frexp(theta)
        rounded = np.ldexp(np.round(mantissas, 14), exponents)
        rows = points if self._many else np.hstack([rounded, inner])
        return sizes, theta, inner, [row.tobytes() for row in rows]

    def scaled_parts(self, points: Array, keep: bool = True) -> tuple[Array, Array]:
        """‖A(ξ)‖·w_g(ξ), of shape (n, groups, length), and ‖A(ξ)‖, or 1 for many variables."""
        found = np.empty((len(points), len(self.factors), self.length))
        sizes = np.empty(len(points))
        for run in _runs(len(points), self.batch if self._many else len(points)):
            separated = self.separated_at(points[run])
            sizes[run], theta, inner, keys = self._weights(separated, points[run])
            new = list({key: k for k, key in enumerate(keys) if key not in self._known}.values())
            fresh: dict[bytes, Array] = {}
            for rows in (new[batch] for batch in _runs(len(new), self.batch)):
                solved = self._solve(separated, theta[rows], inner[rows])
                fresh.update(zip((keys[k] for k in rows), solved, strict=True))
            found[run] = [fresh[key] if key in fresh else self._known[key] for key in keys]
            if keep and len(self._known) + len(fresh) <= self._room:
                self._known.update(fresh)
        return found, sizes

    def part_norms(self, parts: Array) -> Array:
        """From an array (..., groups, length) to its norms, of shape (..., groups, fields)."""
        squares = np.square(parts) @ self.norms.weights.T
        return np.sqrt(parallel.total(self.workspace.comm, squares))

    def __call__(self, points: Array) -> Array:
        """u, with a column for each point."""
        parts, sizes = self.scaled_parts(points)
        return np.asarray(
            np.einsum(
                "kgi,kg->ik", parts, evaluate(self.factors, points) / sizes[:, None], order="C"
            )
        )


def _runs(count: int, size: int) -> Iterator[slice]:
    return (slice(first, first + size) for first in range(0, count, max(size, 1)))
